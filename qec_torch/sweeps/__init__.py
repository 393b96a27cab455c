"""Run many independent points on any `concurrent.futures` executor, and keep those that finish."""

from .executors import open_executor
from .points import grid, sweep

__all__ = ["grid", "open_executor", "sweep"]
