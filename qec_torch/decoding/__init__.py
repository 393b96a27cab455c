"""Decoders behind one interface, and the priors that they decode with.

A prior is a `stim.DetectorErrorModel`. Shots are arrays with a row per shot, either boolean or
bit-packed as Stim packs them.
"""

import lazy_loader

# The public names are in __init__.pyi. They load on first use, so decoding starts without torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
