"""Built-in memory experiments, in CZ and one-qubit gates and without noise."""

from .color import color_code
from .repetition import repetition_code
from .surface import surface_code

__all__ = ["color_code", "repetition_code", "surface_code"]
