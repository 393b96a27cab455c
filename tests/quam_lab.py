"""A lab's own QUAM classes, which its state names."""

from dataclasses import field
from typing import Union

from quam.components import MWChannel, Qubit, QubitPair, SingleChannel
from quam.components.macro import QubitPairMacro
from quam.components.ports import FEMPortsContainer
from quam.components.pulses import Pulse
from quam.core import QuamRoot, quam_dataclass
from quam.examples.superconducting_qubits import cz_implementation as quam_cz


@quam_dataclass
class Transmon(Qubit):
    xy: MWChannel = None
    z: SingleChannel = None
    anharmonicity: float = None
    T1: float = None


@quam_dataclass
class CZGate(QubitPairMacro):
    """As quam-builder's does, it plays its pulse by name on the control's line, and shifts in turns."""

    flux_pulse_qubit: Union[Pulse, str] = None  # noqa: UP007 (quam cannot load the other spelling)
    phase_shift_control: float = 0.0
    phase_shift_target: float = 0.0

    def apply(self):
        pulse = self.flux_pulse_qubit
        pulse = self.qubit_control.get_pulse(pulse) if isinstance(pulse, str) else pulse
        self.qubit_control.z.play(pulse.id or pulse.parent.get_attr_name(pulse))
        self.qubit_control.xy.frame_rotation_2pi(self.phase_shift_control)
        self.qubit_target.xy.frame_rotation_2pi(self.phase_shift_target)


@quam_dataclass
class CZImplementation(quam_cz.CZImplementation):
    """A class that the import cannot know. It shifts in radians."""


@quam_dataclass
class TransmonPair(QubitPair):
    pass


@quam_dataclass
class Lab(QuamRoot):
    qubits: dict[str, Transmon] = field(default_factory=dict)
    qubit_pairs: dict[str, TransmonPair] = field(default_factory=dict)
    ports: FEMPortsContainer = None
    wiring: dict = field(default_factory=dict)
