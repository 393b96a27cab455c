"""The two simulated devices, and what they share."""
