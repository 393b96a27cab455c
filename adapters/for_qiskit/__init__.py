"""Gate-level backends through Qiskit: circuit conversion, and a controller on any `SamplerV2`."""
