"""What all importers of a lab's own calibration share."""
