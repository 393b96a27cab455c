"""The largest and deepest inputs that we accept. `docs/limits.md` states each one, and a test compares them.

Each is far above what a lab brings, and is checked before the work that it guards.
"""

MAX_TEXT_BYTES = 2**30
MAX_TOML_BYTES = 2**25
MAX_TOML_LIST = 2**17
MAX_CALIBRATION_BYTES = 2**25
"""Of a lab's JSON file, or of all the files of a QUAM state."""
MAX_JSON_DEPTH = 100
MAX_REFERENCES = 100
"""That are followed to find one field of a QUAM state."""
MAX_STATE_VALUES = 2_000_000
"""Fields that are read and samples that are made, for one QUAM state."""
MAX_IMPORTED_NS = 100_000
"""Of a readout or a delay in a lab's calibration."""
MAX_TABLE_BYTES = 2**26
MAX_TABLE_LINES = 2**20
"""As many as a spreadsheet has."""
MAX_TABLE_COLUMNS = 2**14
MAX_TABLE_CELLS = 2**23
MAX_TABLE_PARAMETERS = 200_000
MAX_DIGITS = 100
"""Of a whole number, or before a decimal mark."""
MAX_WHOLE = 2**63 - 1
"""Of a count or a seed that has no limit of its own."""
MAX_NESTING = 32
"""Of REPEAT blocks, and of TOML's tables and lists."""

MAX_QUBITS = 20_000
MAX_DETECTORS = 2_000_000
MAX_OBSERVABLES = 20_000
MAX_TARGETS = 50_000_000
"""Targets of all instructions, with loops unrolled. An instruction without any counts as one."""
MAX_ALTERNATIVES = 64
"""Members of one `E` / `ELSE_CORRELATED_ERROR` chain."""
MAX_REGION_ENTRIES = 500_000_000
MAX_PRIOR_INSTRUCTIONS = 50_000_000
"""With every `repeat` block unrolled."""

MAX_SAMPLE_RATE = 128_000_000_000
MAX_GATE_SAMPLES = 20_000
"""Of a drive pulse or a CZ, in a chip file or an import."""
MAX_PULSE_SAMPLES = 2**22
MAX_RESAMPLED = 2**27
"""A waveform's given samples times those at which it is played."""
MAX_DELAY_NS = 10_000_000
MAX_SIMULATED_SAMPLES = 2**14
"""Of one gate, whose Schrödinger equation is solved sample by sample."""
MAX_SIMULATED_PARAMETERS = 5_000_000
"""Of the quadratic device."""

MAX_CANDIDATES = 100_000
MAX_SHOTS = 10**12
"""Of one candidate."""
MAX_DECODED_SHOTS = 10**10
MAX_NETWORK_DEPTH = 256
MAX_NETWORK_WEIGHTS = 100_000_000
