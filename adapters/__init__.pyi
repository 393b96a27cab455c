from . import drift as drift
from .controllers.conformance import check_controller as check_controller
from .controllers.device import ControllerDevice as ControllerDevice
from .controllers.protocol import Controller as Controller
from .controllers.protocol import Shots as Shots
from .controllers.rack import SimulatedRack as SimulatedRack
from .simulated.pulse import SimulatedDevice as SimulatedDevice
from .simulated.quadratic import QuadraticDevice as QuadraticDevice
