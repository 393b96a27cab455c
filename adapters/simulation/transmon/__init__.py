"""The physics of the pulse-level device: from a schedule to Pauli error probabilities."""
