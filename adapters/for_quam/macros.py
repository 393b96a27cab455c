"""A pair's CZ, as the class of its macro plays it: on which lines, with which pulses, and in which unit."""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from ...pulses.chip.description import CZ, Flux, PhaseUnit
from ..shared.chips.json_reading import JsonPath
from ..shared.chips.plausible import require_plausible_peak
from .pulses import NANOSECONDS, Parameter, Slot, flux_of, parameters_of
from .shapes import doubt_about
from .state import Node

_GROUPS = ("macros", "gates")
_MOVING = ("flux_pulse_qubit", "flux_pulse", "flux_pulse_control")
_PULSES = (*_MOVING, "flux_pulse_target", "coupler_flux_pulse")
_SHIFTS = ("phase_shift_control", "phase_shift_target")
_READ = (*_PULSES, *_SHIFTS, "spectator_qubits_phase_shift")
_RADIANS = {"turns": math.tau, "radians": 1.0}
_PUBLIC_PACKAGES = ("quam.", "quam_builder.", "quam_libs.", "iqcc_calibration_tools.")


class Qubits:
    """The qubits of a state that the chip has, by name."""

    def __init__(self, nodes: Mapping[str, Node]) -> None:
        self.nodes = nodes
        self._names = {node.location: name for name, node in nodes.items()}
        self._lines = {node["z"].location: name for name, node in nodes.items()}

    def name_of(self, qubit: Node) -> str | None:
        """From a reference to one, or from its name."""
        is_name = isinstance(qubit.value, str) and qubit.value in self.nodes
        return str(qubit.value) if is_name else self._names.get(qubit.location)

    def on_line(self, location: JsonPath) -> str | None:
        return self._lines.get(location)


def gates_of(pair: Node) -> list[tuple[str, Node]]:
    """Its macros and its gates, by name."""
    groups = [pair[group] for group in _GROUPS if isinstance(pair[group].value, dict)]
    return [(name, gate) for group in groups for name, gate in group.items() if gate.is_stated]


def cz_macros(pair: Node) -> list[tuple[str, Node]]:
    """Those called cz that have flux pulses, or else those whose names begin so. The first is in use."""
    named = [(name, _behind(pair, gate)) for name, gate in gates_of(pair) if name.lower().startswith("cz")]
    played = [(name, gate) for name, gate in named if _has_pulses(gate)]
    return [(name, gate) for name, gate in played if len(name) == 2] or played


def _has_pulses(gate: Node) -> bool:
    return any(gate[field].is_stated for field in _PULSES)


def _behind(pair: Node, macro: Node) -> Node:
    """The gate that a macro without pulses of its own hands on to, by a reference or by name."""
    if _has_pulses(macro):
        return macro
    for member in [member for _, member in macro.items()] if isinstance(macro.value, dict) else [macro]:
        named = (
            [pair[group][member.value] for group in _GROUPS] if isinstance(member.value, str) else [member]
        )
        for gate in filter(_has_pulses, named):
            return gate
    return macro


class Played(NamedTuple):
    """A pulse of a CZ, and the macro's own copy of it, which is another if the line's plays in its place."""

    pulse: Node
    stated: Node


class CZReading:
    """One macro as a `cz`. A phase shift turns the frame, which with QUA's carrier is an Rz by as much.

    Attributes:
        played: By qubit, and under None for the coupler.
        assumed, left: Remarks for the account.
    """

    def __init__(
        self, key: tuple[str, str], pair: Node, macro: Node, qubits: Qubits, unit: PhaseUnit | None
    ) -> None:
        self._key, self._pair, self._macro, self._qubits = key, pair, macro, qubits
        self._kind = macro.class_name.rpartition(".")[2]
        self.played: dict[str | None, Played] = {}
        self.parameters: list[Parameter] = []
        self.assumed: list[str] = []
        self.left: list[str] = []
        self._shifts = {name: macro[field] for name, field in zip(key, _SHIFTS, strict=True)}
        if macro["duration_qubit"] or macro["duration_control"]:
            macro.fail("stretches its pulse")
        self._add_own_pulses()
        self._add_spectators()
        flux, length = self._flux()
        flux |= self._compensations(length)
        # A spectator's virtual Z needs a parking pulse to belong to.
        flux |= {name: Flux(amplitude=0.0) for name in self._shifts if name not in (*key, *flux)}
        self.unit, doubts = self._convention(unit)
        doubts += filter(None, (doubt_about(each.pulse) for each in self.played.values()))
        for name, shift in self._shifts.items():
            has_place = shift.parent is not None and isinstance(shift.parent.value, dict)
            slots = [Slot(shift, partial(_in_unit, name, self.unit))] * has_place
            self.parameters.append(
                Parameter(key, ("cz", "phases", name), gate_names(key, name), "phase*", slots)
            )
        with macro.field.blamed():
            self.cz = CZ(
                duration=max(length / NANOSECONDS, *(pulse.duration or 0 for pulse in flux.values())),
                flux={name: pulse for name, pulse in flux.items() if name is not None},
                coupler=flux.get(None),
                phases={name: _RADIANS[self.unit] * x.number(0.0) for name, x in self._shifts.items()},
                assumed="; ".join(dict.fromkeys(doubts)) or None,
            )

    @property
    def _is_cz_gate(self) -> bool:
        """Whether it is the CZGate of quam-builder or quam_libs, or a public class that plays alike."""
        is_iqcc = self._kind == "CZMacro" and self._macro.class_name.startswith("iqcc_calibration_tools.")
        return is_iqcc or self._kind in ("CZGate", "CZWithCompensationGate")

    def _convention(self, stated: PhaseUnit | None) -> tuple[PhaseUnit, list[str]]:
        """The unit of its phase shifts, and what is only a guess about its class."""
        macro, name = self._macro, self._macro.class_name
        doubts = [
            f"its field {field} is not known here, and is not played"
            for field, member in macro.items()
            if field not in _READ and member.value and ("phase" in field or member["amplitude"])
        ]
        if stated:
            return stated, doubts
        if self._kind == "CZImplementation" and name.startswith("quam."):
            return "radians", doubts
        has_only_its_fields = not name and not macro["flux_pulse"]
        if not (self._is_cz_gate or has_only_its_fields):
            unknown = f"its class {name} is not known here" if name else "it names no class"
            return "turns", [
                f"{unknown}, and its phase shifts are taken to be in turns, not radians",
                *doubts,
            ]
        if not name.startswith(_PUBLIC_PACKAGES):
            self.assumed.append(
                f"{name or 'a CZ of no class'} plays as QUAM's CZGate, with phase shifts in turns"
            )
        return "turns", doubts

    def _add_own_pulses(self) -> None:
        macro, pair, (control, target) = self._macro, self._pair, self._key
        pulsed = target if macro["pulsed_qubit"].value == "target" else control
        mover = target if pair["moving_qubit"].value == "target" else pulsed
        for field, owner in zip(_PULSES, (mover, mover, pulsed, target, None), strict=True):
            if macro[field].is_stated:
                self._add(macro[field], owner)
        shared = macro["flux_pulse"].value
        if isinstance(shared, str) and None not in self.played and pair["coupler"]["operations"][shared]:
            self._add(macro["flux_pulse"], None)

    def _add_spectators(self) -> None:
        macro = self._macro
        for label, spectator in macro["spectator_qubits"].items():
            pulse, shift = (macro[f"spectator_qubits_{field}"][label] for field in ("control", "phase_shift"))
            if (pulse.is_stated or shift.value) and (name := self._spectator(spectator)):
                self._shifts[name] = shift
                if pulse.is_stated:
                    self._add(pulse, name)

    def _spectator(self, qubit: Node) -> str | None:
        if (name := self._qubits.name_of(qubit)) is None:
            self.left.append("a CZ's pulse and phase shift on a spectator that the chip lacks")
        elif name in self._shifts:
            self._macro.fail(f"has {name} as a spectator, and in another role too")
        return name

    def _operations(self, owner: str | None) -> Node:
        return (self._pair["coupler"] if owner is None else self._qubits.nodes[owner]["z"])["operations"]

    def _add(self, named: Node, owner: str | None) -> None:
        """Find what plays where. `owner` is whose line the macro's field is meant for.

        QUA plays an operation of a line by name, which is the pulse's id if it has one. A CZGate gives
        that name to its own line, and other macros play on the line that holds the pulse. The older gates,
        which are no macros, register their own pulses.
        """
        stated = self._operations(owner)[named.value] if isinstance(named.value, str) else named
        name = str(stated["id"].value or stated.key)
        is_macro = self._macro.location[-2:-1] != ("gates",)
        if not (self._is_cz_gate and (not is_macro or self._operations(owner)[name])):
            line = stated.location[:-2]
            owner = None if line == self._pair["coupler"].location else self._qubits.on_line(line) or owner
        if owner in self.played:
            self._macro.fail(f"has two pulses for the line of {owner or 'its coupler'}")
        on_line = self._operations(owner)[name]
        self.played[owner] = Played(on_line if is_macro and stated and on_line else stated, stated)
        if is_macro and self._is_cz_gate and not on_line:
            self.assumed.append(
                "a CZ plays its macro's own pulse, though the line has no operation of that name"
            )

    def _flux(self) -> tuple[dict[str | None, Flux], int]:
        """With the length of the longest, in nanoseconds."""
        key, read = self._key, {owner: flux_of(each.pulse) for owner, each in self.played.items()}
        if not any(flux.amplitude for owner, (flux, _, _) in read.items() if owner in (*key, None)):
            self._macro.fail("has no flux pulse on the pair, or one with an amplitude of 0")
        for owner, (_, _, slots) in read.items():
            if owner is None:
                self.parameters += parameters_of(key, ("cz", "coupler"), slots, gate_names(key), "coupler.")
            else:
                self.parameters += parameters_of(
                    key, ("cz", "flux", owner), slots, gate_names(key, owner), "flux*."
                )
                self._shifts.setdefault(owner, self._macro["spectator_qubits_phase_shift"][owner])
        for pulse, stated in self.played.values():
            if pulse.location != stated.location and pulse["amplitude"].value != stated["amplitude"].value:
                self.left.append(f"{stated.where}, since {pulse.where} has its id and plays in its place")
        return {owner: flux for owner, (flux, _, _) in read.items()}, max(x[1] for x in read.values())

    def _compensations(self, length: int) -> dict[str | None, Flux]:
        """Each holds a neighbour at its `shift` for ten clock cycles longer than the gate's own pulse."""
        flux: dict[str | None, Flux] = {}
        for each in self._macro["compensations"].elements():
            if name := self._spectator(each["qubit"]):
                self._shifts[name], duration = each["phase"], 4 * (length // 4 + 10) / NANOSECONDS
                flux[name] = Flux(amplitude=each["shift"].number(), duration=duration)
                require_plausible_peak(flux[name], each.field)
                self.assumed.append("a CZ's compensations start with its own pulse")
        return flux


def gate_names(key: tuple[str, str], name: str | None = None) -> list[str]:
    """The pair's CZ, or the gate that parks a qubit outside it, in both orders of the pair."""
    head = "CZ(" if name is None or name in key else f"PARK({name}:"
    return [f"{head}{a}-{b})" for a, b in (key, key[::-1])]


def _in_unit(name: str, unit: PhaseUnit, phases: Mapping[str, float]) -> float:
    return phases.get(name, 0.0) / _RADIANS[unit]
