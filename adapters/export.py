"""Hand a calibration to a pulse compiler: `Playlist.of(controls)`, then one of the `to_*` functions."""

import lazy_loader

# The public names are in export.pyi. They load on first use, since each vendor's package is optional.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__package__, __file__)
