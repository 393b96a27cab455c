"""What all vendors' controllers, exports and imports of chips share."""
