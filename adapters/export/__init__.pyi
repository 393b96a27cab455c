from .arrays import to_arrays as to_arrays
from .limits import Limits as Limits
from .openqasm import to_openpulse as to_openpulse
from .playlist import Playlist as Playlist
from .plot import plot_schedule as plot_schedule
from .qblox import to_qblox as to_qblox
from .qiskit_pulse import to_qiskit_calibrations as to_qiskit_calibrations
from .qiskit_pulse import to_qiskit_schedule as to_qiskit_schedule
