"""Gates as torch modules, and the compiler from a Stim circuit to their schedule.

Units are seconds, hertz and radians, in float64. Samples are fractions of full scale, taken at
(k + 1/2) dt.
"""

import lazy_loader

# The public names are in __init__.pyi. They load on first use, so the command line starts without torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
