"""Built-in memory experiments, in CZ and one-qubit gates and without noise."""

from .repetition import repetition_code
from .surface import surface_code

__all__ = ["repetition_code", "surface_code"]
