"""From a circuit with Pauli noise to detection rates: exactly, by a fast draw, or by real shots."""
