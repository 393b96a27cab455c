from . import drift as drift
from . import export as export
from .simulated.pulse import SimulatedDevice as SimulatedDevice
from .simulated.quadratic import QuadraticDevice as QuadraticDevice
