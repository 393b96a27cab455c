"""OpenQASM 3 with OpenPulse."""
