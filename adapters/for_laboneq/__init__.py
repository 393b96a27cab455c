"""Zurich Instruments' LabOne Q: an export, and a controller that swaps pulses without recompiling."""
