"""Run many independent points on any `concurrent.futures` executor, and keep those that finish."""

import lazy_loader

# Loaded on first use, so that a worker imports no more than its points need.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
