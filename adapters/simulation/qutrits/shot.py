"""Turn one shot of a schedule into steps.

A pulse is one propagator. Damping and residual ZZ act up to its middle before it, and from its middle after
it, which is Strang's splitting. While a qutrit waits, both commute with its detuning, so a wait is
one step however long it is.

A step on two qutrits costs far more than a step on one. So a pair's ZZ is carried along through one-qutrit
pulses, W → U W U†, and becomes a step only when something else needs the pair.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ....core.errors import InputError
from ....core.tape.channels import channel_of
from ....core.tape.operation import PARKING, PHASE_CORRECTION, Kind, Operation
from ....core.tape.tape import Tape
from ..transmon.model import corrections_of
from .hamiltonian import OCCUPATIONS, Hamiltonian
from .noise import damping, depolarization, pauli_errors
from .ordering import narrow_order
from .steps import Channel, Measure, Reset, Step

_FEWEST_PIECES, _PHASE_PER_PIECE = 5, 0.002
"""With ZZ a pulse is split, into more pieces if each would gather more than so many radians of it."""
_SHORT_ENOUGH = 2e-9
"""For any ZZ. It is under half a period of the anharmonicity, so that the pieces do not beat with it."""
_MOST_CARRIED = 0.01
"""The phase of ZZ, in radians, that may be carried past noise and past the ZZ of other pairs."""
_NO_ZZ = torch.eye(9), 0.0


def steps_of(hamiltonian: Hamiltonian, *, longest_piece: float | None = None) -> list[Step]:
    """The steps in the order that needs the least room.

    Args:
        longest_piece: Split pulses into pieces of at most so many seconds, with damping and ZZ between
            them. Default: whole pulses, or what the strongest ZZ needs.
    """
    speed, fewest = math.tau * max(map(_strength, hamiltonian.crosstalk.zz.values()), default=0.0), 1
    if speed and not longest_piece:
        longest_piece, fewest = max(_PHASE_PER_PIECE / speed, _SHORT_ENOUGH), _FEWEST_PIECES
    return narrow_order(_Shot(hamiltonian, longest_piece or math.inf, fewest).steps, len(hamiltonian.line_of))


def check_operations(tape: Tape) -> None:
    """Refuse what has no model on qutrits."""
    for op in tape.operations:
        if op.kind == Kind.MEASURE and len(op.qubits) > 1:
            fault = "a measurement of several qubits at once; measure their parity through an ancilla"
        elif op.adds_record and not op.is_played and any(op.args):
            fault = f"the random result of {op.name}; remove it"
        elif op.kind == Kind.NOISE and len(op.qubits) > 2:
            fault = "noise on more than two qubits at once; split it"
        else:
            continue
        raise InputError(f"the simulator of qutrits has no model of {fault}, or use SimulatedDevice")


def _strength(zeta: Tensor | float) -> float:
    return float(torch.as_tensor(zeta).abs().max())


class _Shot:
    """Times are in samples. Each process has clocks that say how far it has acted."""

    def __init__(self, hamiltonian: Hamiltonian, longest_piece: float, fewest_pieces: int) -> None:
        self._hamiltonian, self._timeline = hamiltonian, hamiltonian.timeline
        self._hidden, self._longest_piece, self._fewest = hamiltonian.hidden, longest_piece, fewest_pieces
        self._has_floors, line_of = not self._timeline.tape.is_noisy, hamiltonian.line_of
        self._strays = {gate: index for index, gate in enumerate(corrections_of(self._timeline))}
        self._records = np.cumsum(self._timeline.tape.each(lambda op: op.is_played and op.adds_record)) - 1
        if unknown := {qubit for pair in hamiltonian.crosstalk.zz for qubit in pair} - set(line_of):
            raise InputError(f"there is ZZ with qubit {min(unknown)}, on which the circuit plays nothing")
        self._zz = {(line_of[a], line_of[b]): zeta for (a, b), zeta in hamiltonian.crosstalk.zz.items()}

        self._turned = [0] * len(line_of)
        self._damped = [0.0] * len(line_of)
        self._coupled = dict.fromkeys(self._zz, 0.0)
        self._carried: dict[tuple[int, int], tuple[Tensor, float]] = {}
        """A pair's ZZ [1 or B, 9, 9] that is not yet a step, and its phase."""
        self._partners = list[tuple[int, ...]]([()] * len(line_of))
        """The qutrits of each one's last step on two."""
        self._angles = [torch.zeros(1, dtype=torch.float64)] * len(line_of)
        """Z rotations that wait for the next propagator."""
        # Equal noise is one tensor, so that the simulators prepare it once.
        self._damping, self._floor = cache(self._new_damping), cache(self._new_floor)

        self.steps: list[Step] = []
        events, reached = [], [0.0] * len(line_of)
        for time, lines, action in self._events():
            # ZZ needs the order of time. What has no time of its own stays after its qutrits' last event.
            time = max(time, *(reached[line] for line in lines))
            for line in lines:
                reached[line] = time
            events.append((time, action))
        for _, action in sorted(events, key=lambda event: event[0]):
            action()

    def _events(self) -> Iterator[tuple[float, tuple[int, ...], Callable[[], None]]]:
        """Each with its time and its qutrits, in the circuit's order."""
        timeline, line_of = self._timeline, self._hamiltonian.line_of
        overheard = self._overheard()

        def pieces(
            lines: tuple[int, ...], start: int, stop: int, position: int | None
        ) -> Iterator[tuple[float, tuple[int, ...], Callable[[], None]]]:
            needed = math.ceil((stop - start) * timeline.dt / self._longest_piece - 1e-9)
            count = min(stop - start, max(self._fewest, needed))
            for a, b in pairwise(np.linspace(start, stop, count + 1).round().astype(int).tolist()):
                yield (a + b) / 2, lines, partial(self._pulse, lines, a, b, position)

        for position, gate in enumerate(timeline.gate_at.tolist()):
            op = timeline.tape.at(position)
            lines = tuple(line_of[qubit] for qubit in op.qubits if qubit in line_of)
            if op.kind == Kind.NOISE and lines and any(op.args):
                yield 0, lines, partial(self._circuit_noise, op, position)
            if gate < 0:
                continue
            start = int(timeline.start[position])
            stop = start + int(timeline.lengths[gate])
            for line in lines:
                while overheard[line] and overheard[line][0][0] < start:
                    yield from pieces((line,), *overheard[line].pop(0), None)
            if op.name == PHASE_CORRECTION:
                yield (
                    start,
                    lines,
                    partial(self._turn, lines[0], self._hidden["stray_phase"][:, self._strays[op]]),
                )
            if op.kind == Kind.MEASURE:
                yield start, lines, partial(self._measure, op, position, start, stop)
            elif op.kind == Kind.RESET:
                yield start, lines, partial(self._reset, lines[0], start, stop)
            elif stop > start:
                yield from pieces(lines, start, stop, position)

    def _overheard(self) -> dict[int, list[tuple[int, int]]]:
        """For each qutrit, when it has no pulse of its own and another's drive reaches it."""
        timeline, hamiltonian = self._timeline, self._hamiltonian
        layers: dict[int, dict[int, int]] = defaultdict(dict)
        for position in (
            np.flatnonzero(timeline.gate_at >= 0) if hamiltonian.crosstalk.drive is not None else ()
        ):
            start, length = int(timeline.start[position]), int(timeline.lengths[timeline.gate_at[position]])
            for qubit in timeline.tape.at(int(position)).qubits if length else ():
                layers[start][qubit] = start + length
        spans = defaultdict(list)
        for start, stops in sorted(layers.items()):
            for qubit, line in hamiltonian.line_of.items():
                if hamiltonian.hears(line, *(span := (stops.get(qubit, start), max(stops.values())))):
                    spans[line].append(span)
        return spans

    def _pulse(self, lines: tuple[int, ...], start: int, stop: int, position: int | None) -> None:
        hamiltonian, timeline = self._hamiltonian, self._timeline
        gate = None if position is None else timeline.tape.at(position)
        began = -1 if position is None else timeline.start[position]
        if gate and start == began:
            for line, angle in zip(lines, hamiltonian.fit_of(gate).before, strict=False):
                self._turn(line, angle)
            for pair in self._zz.keys() & {lines, lines[::-1]}:
                # A pair's ZZ rests during its own gate, whose coupling is simulated.
                self._couple(lines, start)
                self._coupled[pair] = start + int(timeline.lengths[timeline.gate_at[position]])
        self._wait(lines, (start + stop) / 2)
        waited = torch.ones(1, 1)
        for line in lines:
            waited = (waited[:, :, None] * self._take_phases(line, start)[:, None]).flatten(1)
            self._turned[line] = stop
        unitary = hamiltonian.evolve(lines, start, stop, position) * waited[:, None]
        if len(lines) == 1:
            self._carry(lines[0], unitary)
        else:
            self._release(lines)
        self._add(lines, unitary)
        if gate and stop == began + timeline.lengths[timeline.gate_at[position]]:
            for line, angle in zip(lines, hamiltonian.fit_of(gate).after, strict=False):
                self._turn(line, angle)
            if self._has_floors and gate.name != PARKING:
                floor = (
                    ("gate_error", lines[0]) if len(lines) == 1 else ("pair_error", hamiltonian.link_of(gate))
                )
                self.steps.append(Channel(lines, self._floor(*floor)))

    def _measure(self, op: Operation, position: int, start: int, stop: int) -> None:
        """Decay during the readout is part of its error."""
        line = self._hamiltonian.line_of[op.qubits[0]]
        self._wait((line,), start)
        self._release((line,))
        error = torch.tensor([sum(op.args)], dtype=torch.float64)
        if self._has_floors:
            error = self._hidden["readout_error"][:, line].clamp(0, 0.5)
        self.steps.append(Measure((line,), int(self._records[position]), error))
        self._damped[line] = stop

    def _reset(self, line: int, start: int, stop: int) -> None:
        self._couple((line,), start)
        self._release((line,))
        self.steps.append(Reset((line,)))
        if self._has_floors:
            self.steps.append(Channel((line,), self._floor("reset_error", line)))
        self._turned[line] = self._damped[line] = stop
        self._coupled |= {pair: stop for pair in self._zz if line in pair}

    def _circuit_noise(self, op: Operation, position: int) -> None:
        """Its Paulis are about the circuit's axes, which the frames have turned against the channels'."""
        line_of, channel = self._hamiltonian.line_of, channel_of(op)
        assert channel is not None
        kept = [index for index, qubit in enumerate(op.qubits) if qubit in line_of]
        lines = tuple(line_of[op.qubits[index]] for index in kept)
        self._release(lines)
        errors = ["".join(error[index] for index in kept) for error in channel.errors]
        kraus = pauli_errors(errors, torch.tensor([channel.probabilities], dtype=torch.float64))
        frames = self._hamiltonian.signals.frames[position][:, kept]
        # The rotations that wait come before the noise, though they act after it.
        frames = frames - torch.stack(torch.broadcast_tensors(*(self._angles[line] for line in lines)), dim=1)
        axes = torch.exp(1j * (frames @ OCCUPATIONS[len(lines)].T))[:, None]
        self.steps.append(Channel(lines, axes[..., None] * kraus * axes.conj()[:, :, None]))

    def _turn(self, line: int, angle: Tensor | float) -> None:
        self._angles[line] = self._angles[line] + angle

    def _take_phases(self, line: int, time: int) -> Tensor:
        """[B, 3]: what each level has gathered since the last propagator."""
        since, levels = self._turned[line], OCCUPATIONS[1][:, 0]
        angle = self._angles[line] + self._hamiltonian.idle_phase(line, since, time)
        self._angles[line] = torch.zeros(1, dtype=torch.float64)
        leaked = -math.tau * self._timeline.dt * (time - since) * self._hidden["anharmonicity"][:, line]
        return torch.exp(1j * (angle[:, None] * levels + leaked[:, None] * (levels == 2)))

    def _wait(self, lines: tuple[int, ...], time: float) -> None:
        self._couple(lines, time)
        self._damp(lines, time)

    def _damp(self, lines: tuple[int, ...], time: float) -> None:
        for line in lines:
            if self._has_floors and time > self._damped[line]:
                self.steps.append(Channel((line,), self._damping(line, time - self._damped[line])))
                self._damped[line] = time

    def _couple(self, lines: tuple[int, ...], time: float) -> None:
        """Gather the ZZ of these qutrits' pairs, halfway through the damping that goes with it."""
        for pair, since in self._coupled.items():
            if time > since and any(line in pair for line in lines):
                zeta = torch.as_tensor(self._zz[pair], dtype=torch.float64).reshape(-1, 1, 1)
                angle = -math.tau * self._timeline.dt * (time - since) * zeta
                unitary, phase = self._carried.get(pair, _NO_ZZ)
                if phase + _strength(angle) > _MOST_CARRIED:
                    self._release(pair)
                    unitary, phase = _NO_ZZ
                self._damp(pair, (since + time) / 2)
                unitary = torch.exp(1j * angle * OCCUPATIONS[2].prod(1)[:, None]) * unitary
                self._carried[pair], self._coupled[pair] = (unitary, phase + _strength(angle)), time
                if _strength(angle) > _MOST_CARRIED:
                    self._release(pair)

    def _carry(self, line: int, unitary: Tensor) -> None:
        """Move the gathered ZZ from before a qutrit's unitary [B, 3, 3] to after it."""
        for pair, (zz, phase) in self._carried.items():
            if line in pair:
                factors = (unitary, torch.eye(3)[None]) if line == pair[0] else (torch.eye(3)[None], unitary)
                wide = (factors[0][:, :, None, :, None] * factors[1][:, None, :, None, :]).view(-1, 9, 9)
                self._carried[pair] = wide @ zz @ wide.mH, phase

    def _release(self, lines: tuple[int, ...]) -> None:
        """Make steps of these qutrits' gathered ZZ, ordered so that most steps in a row share a pair."""

        def rank(pair: tuple[int, int]) -> tuple[bool, bool]:
            return set(pair) == set(lines), any(set(self._partners[line]) != set(pair) for line in pair)

        for pair in sorted((pair for pair in self._carried if set(pair) & set(lines)), key=rank):
            self._add(pair, self._carried.pop(pair)[0])

    def _add(self, lines: tuple[int, ...], unitary: Tensor) -> None:
        self.steps.append(Channel(lines, unitary[:, None]))
        for line in lines if len(lines) == 2 else ():
            self._partners[line] = lines

    def _new_damping(self, line: int, samples: float) -> Tensor:
        return damping(samples * self._timeline.dt, self._hidden["t1"][:, line], self._hidden["t2"][:, line])

    def _new_floor(self, kind: str, index: int) -> Tensor:
        probability = self._hidden[kind][:, index]
        if kind == "reset_error":
            return pauli_errors("X", probability.clamp(0, 0.5)[:, None])
        return depolarization(2 if kind == "pair_error" else 1, probability)
