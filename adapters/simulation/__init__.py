"""Simulated devices, with their physics and their sampling."""
