"""Hand a calibration to a pulse compiler: `Playlist.of(controls)`, then one of the `to_*` functions."""

import lazy_loader

# The public names are in __init__.pyi. They load on first use, so the command line starts without torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
