"""Which circuit runs on which device, as flags and as settings."""

import math
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import click

from ..core.checks import require_whole
from ..core.errors import InputError
from .chip_option import Placement, resolve_chip, split_names
from .controller_option import make_controller
from .controls_option import CONTROLS_HELP, load_controls, require_placed
from .drift_option import add_drift

if TYPE_CHECKING:
    import stim

    from ..adapters.shared.controllers.device import ControllerDevice
    from ..adapters.shared.controllers.protocol import Controller
    from ..adapters.simulation.base import PauliDevice
    from ..adapters.simulation.qutrits.device import QutritDevice
    from ..graph.stated import Parameter
    from ..pulses.controls import Controls

Command = TypeVar("Command", bound=Callable[..., Any])

BUILT_IN_ONLY = ("code", "distance", "rounds", "basis")
SIMULATION_ONLY = ("model", "params_per_gate", "sampler", "miscalibration", "drift", "controls")
CONNECTION = ("controller", "timeout", "retries", "allow_assumed_pulses")
"""They may change when a run on a controller is resumed."""
CHANGEABLE = (*CONNECTION, "controls")
"""The controls' code may move, since a resumed run checks what they play."""
PLACEMENT = ("chip", "qubits")
"""A resumed run compares the chip and the placement themselves, and not how they are spelt."""


@dataclass(frozen=True, kw_only=True)
class DeviceSettings:
    """`circuit`, `chip`, `parameters`, `start` and `edges` are paths. See the flags' help for the rest."""

    circuit: str | None = None
    code: Literal["surface", "repetition", "color"] = "surface"
    distance: int = 3
    rounds: int = 10
    basis: Literal["X", "Z"] = "Z"
    chip: str | None = None
    qubits: tuple[str, ...] | None = None
    model: Literal["pulse", "quadratic", "qutrits"] = "pulse"
    params_per_gate: int = 1
    sampler: Literal["fast", "stim"] = "fast"
    miscalibration: float = 1.0
    drift: tuple[str, ...] = ()
    controls: str | None = None
    parameters: str | None = None
    start: str | None = None
    edges: str | None = None
    controller: str | None = None
    timeout: float | None = None
    retries: int | None = None
    allow_assumed_pulses: bool = False

    def __post_init__(self) -> None:
        if self.qubits is not None:
            object.__setattr__(self, "qubits", split_names(self.qubits))
        for name, least in {"distance": 2, "rounds": 1, "params_per_gate": 1}.items():
            require_whole(name, getattr(self, name), least)
        if not 0 <= self.miscalibration < math.inf:
            raise InputError(f"miscalibration must be finite and not negative, not {self.miscalibration!r}")
        if self.retries is not None:
            require_whole("retries", self.retries, 0)
        if self.timeout is not None and not self.timeout > 0:
            raise InputError(f"timeout must be a positive number of seconds, not {self.timeout!r}")

    def check_consistent(self) -> None:
        """Refuse a setting that would be ignored."""
        for name in CONNECTION if self.controller is None else SIMULATION_ONLY:
            if getattr(self, name) != getattr(DeviceSettings, name):
                fault = "needs" if name in CONNECTION else "describes a simulated device, and cannot go with"
                raise InputError(f"{name} {fault} --controller")
        for name in (*SIMULATION_ONLY, "chip") if self.parameters and self.controller is None else ():
            if getattr(self, name) != getattr(DeviceSettings, name):
                raise InputError(f"{name} describes a simulated device, and cannot go with --parameters")
        if self.model == "qutrits" and self.sampler != DeviceSettings.sampler:
            raise InputError("sampler chooses how Pauli errors are drawn, and --model qutrits has none")
        for name in BUILT_IN_ONLY if self.circuit else ():
            if getattr(self, name) != getattr(DeviceSettings, name):
                raise InputError(f"{name} describes a built-in code, and cannot go with a circuit file")
        if self.model == "quadratic" and self.controls is not None:
            raise InputError("controls are pulses, which --model quadratic does not have")
        if self.model == "quadratic" and self.chip is not None:
            raise InputError("a chip has pulses, which --model quadratic does not have")
        if self.qubits is not None and self.chip is None:
            raise InputError("qubits names a chip's qubits, so it needs --chip")
        if self.model != "quadratic" and self.params_per_gate != 1:
            raise InputError("params_per_gate needs --model quadratic; pulses have their own parameters")

    def make_circuit(self) -> "stim.Circuit":
        from .. import circuits
        from ..files.circuit import read_circuit

        if self.circuit:
            return read_circuit(self.circuit)
        if self.parameters:  # A table is written for one circuit, which has probably been forgotten.
            click.echo(f"No circuit file was given, so this is the built-in {self.code} code.", err=True)
        circuit: stim.Circuit = getattr(circuits, f"{self.code}_code")(
            self.distance, self.rounds, basis=self.basis
        )
        return circuit

    def placement(self, circuit: "stim.Circuit") -> Placement | None:
        return None if self.chip is None else Placement(resolve_chip(self.chip, circuit), self.qubits)

    def make_controls(self, circuit: "stim.Circuit", placement: Placement | None = None) -> "Controls | None":
        """Those of a simulation, if it has pulses."""
        return load_controls(self.controls, circuit, placement) if self.model != "quadratic" else None

    def make_device(
        self, circuit: "stim.Circuit", seed: int, controls: "Controls | None" = None
    ) -> "PauliDevice | QutritDevice":
        from ..adapters import QuadraticDevice, SimulatedDevice

        options: dict[str, Any] = {"miscalibration": self.miscalibration, "seed": seed}
        device: PauliDevice | QutritDevice
        if self.model == "qutrits":
            from ..adapters.simulation.qutrits import device as qutrits

            device = qutrits.QutritDevice(circuit, controls, **options)
        elif self.model == "pulse":
            device = SimulatedDevice(circuit, controls, sampler=self.sampler, **options)
        else:
            device = QuadraticDevice(
                circuit, params_per_gate=self.params_per_gate, sampler=self.sampler, **options
            )
        for description in self.drift:
            add_drift(device, description)
        return device

    def make_controller(
        self,
        circuit: "stim.Circuit",
        placement: Placement | None = None,
        table: "list[Parameter] | None" = None,
    ) -> "Controller":
        """It refuses to send assumed pulses to a session that is not emulated, unless they are allowed.

        Args:
            table: The rows of `parameters`, if they have been read.
        """
        from ..adapters.shared.controllers.assumed import on_assumed_pulses
        from ..runs.chip import pulse_controls

        assert self.controller is not None
        named = placement if placement and placement.is_named else None
        with on_assumed_pulses("allow" if self.allow_assumed_pulses else "refuse"):
            controls = named.controls(circuit) if named else None
            controller = make_controller(
                self.controller, circuit, parameters=self.parameters, controls=controls, table=table
            )
        if named:
            require_placed(pulse_controls(controller.controls), named, circuit, self.controller)
        return controller

    def device_on(self, controller: "Controller") -> "ControllerDevice":
        from ..adapters import ControllerDevice

        options: dict[str, Any] = {"timeout": self.timeout, "retries": self.retries}
        return ControllerDevice(controller, **{name: x for name, x in options.items() if x is not None})


def option(schema: type, name: str, help_text: str, **overrides: Any) -> Callable[[Command], Command]:
    """A flag for a field. It is None unless given, so that it overrides a settings file only then."""
    kind, default = typing.get_type_hints(schema)[name], getattr(schema, name)
    flag = "--" + name.replace("_", "-")
    if kind is bool:
        return click.option(f"{flag}/--no-{flag[2:]}", default=None, help=help_text)
    if typing.get_origin(kind) is Literal:
        overrides["type"] = click.Choice(typing.get_args(kind), case_sensitive=False)
    shown = "" if default in (None, ()) else f"  [default: {default}]"
    return click.option(flag, **{"type": kind, "help": help_text + shown, **overrides})


def circuit_options(command: Command) -> Command:
    """The flags that decide the factor graph."""
    decorators: list[Callable[[Command], Command]] = [
        click.argument("circuit", required=False, metavar="[CIRCUIT.stim]"),
        option(DeviceSettings, "code", "The built-in memory to use without a file."),
        option(DeviceSettings, "distance", "Its distance."),
        option(DeviceSettings, "rounds", "Its rounds."),
        option(DeviceSettings, "basis", "Its basis."),
        option(
            DeviceSettings,
            "chip",
            "Your chip, with its pulses; or realistic, the built-in one.",
            type=str,
            metavar="FILE.toml",
        ),
        option(
            DeviceSettings,
            "qubits",
            "The chip's qubit for each of the circuit's, in ascending order.  [default: where it fits]",
            type=str,
            metavar="NAME,NAME,...",
        ),
        option(DeviceSettings, "model", "The simulated device. qutrits is exact, and for a few qubits only."),
        option(DeviceSettings, "params_per_gate", "For the quadratic device."),
        option(
            DeviceSettings,
            "controls",
            f"Simulate your own gates. {CONTROLS_HELP}",
            type=str,
            metavar="FILE.py:NAME",
        ),
        option(
            DeviceSettings,
            "parameters",
            "A table of your own parameters, for a controller that plays them.",
            type=str,
            metavar="FILE.csv",
        ),
    ]
    for decorator in reversed(decorators):
        command = decorator(command)
    return command


def given(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The flags that the user typed."""
    values = {name: value for name, value in flags.items() if value is not None and value != ()}
    for name in BUILT_IN_ONLY:
        if name in values and "circuit" in values:
            raise InputError(f"--{name} describes a built-in code, and cannot go with a circuit file")
    return values
