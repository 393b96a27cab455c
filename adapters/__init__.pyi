from . import drift as drift
from .simulated.pulse import SimulatedDevice as SimulatedDevice
from .simulated.quadratic import QuadraticDevice as QuadraticDevice
