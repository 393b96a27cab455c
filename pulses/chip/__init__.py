"""What a lab believes of its own chip, and the gate modules that follow from it."""

REALISTIC = "realistic"
"""The built-in chip's name. It is here so that the command line reads it without loading torch."""
