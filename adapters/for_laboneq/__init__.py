"""Zurich Instruments' LabOne Q: a controller that swaps pulses without recompiling."""
