"""Decoders of detection events, behind one interface."""
