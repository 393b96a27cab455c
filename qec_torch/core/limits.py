"""The largest and deepest inputs that we accept. `docs/limits.md` states each one, and a test compares them.

Each is far above what a lab brings, and is checked before the work that it guards.
"""

MAX_TEXT_BYTES = 2**30
MAX_TOML_BYTES = 2**25
MAX_TABLE_BYTES = 2**26
MAX_TABLE_LINES = 2**20
"""As many as a spreadsheet has."""
MAX_TABLE_COLUMNS = 2**14
MAX_TABLE_CELLS = 2**24
MAX_TABLE_PARAMETERS = 200_000
MAX_DIGITS = 100
"""Of a whole number, or before a decimal mark."""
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
