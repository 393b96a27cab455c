"""OpenQASM 3 with OpenPulse, written by oqpy.

The specification's rule for `play` allows it only in a `defcal`, so a circuit's blocks are defcals too.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from itertools import count
from typing import Any

from ...core.checks import require_extra, require_whole
from ...core.errors import InputError
from ...core.tape.operation import Operation
from ...pulses.instructions import Acquire, Block, Channel, Delay, Play, ShiftPhase
from ..shared.exports.limits import Limits
from ..shared.exports.playlist import Playlist, check_channel_names, standard_name, waveform_key
from ..shared.exports.shared_lines import check_sums, lines_by_output

OPENPULSE = Limits(name="OpenPulse", takes_volts=True, joint_measurements=False)

_BITS, _CYCLE, _CAPTURE, _KERNEL = "bits", "cycle", "capture_v2", "constant"
_BUILT_IN = ("newframe", "play", "shift_phase", "pi", "tau", "euler")
_SIGNS = {
    False: "a carrier of exp(-i 2 pi f t). For exp(+i 2 pi f t), export with --conjugate",
    True: "a carrier of exp(+i 2 pi f t). For exp(-i 2 pi f t), export without --conjugate",
}


def to_openpulse(
    playlist: Playlist,
    *,
    ports: Mapping[str, str] | None = None,
    frequencies: Mapping[str, float] | None = None,
    spare_qubit: int | None = None,
) -> str:
    """A gate as a `defcal`, or a circuit as a `defcal` for each block, with cycles as `for` loops.

    The samples and phase shifts are the playlist's own, so Rz(θ) is a shift by -θ, as in the
    specification's `rz` example. A compiler that puts out Re[s·exp(+i(2πft + θ))], the specification's
    carrier, needs `playlist.conjugated()`. Bit k of `bits` is acquisition k.

    Args:
        ports: Port names by channel, such as `{"drive_3": "xy3"}`. Default: the channel's name.
            Channels on one port must stay within full scale together.
        frequencies: Carriers in hertz, by channel. A drive or readout without one takes it as an `input`.
        spare_qubit: The qubit that a circuit's blocks are defined on. A defcal occupies its qubits, and
            would hold back their measurements. Default: the lowest that the circuit does not measure.
    """
    playlist.require_standalone()
    playlist = OPENPULSE.fit(playlist)
    ports, frequencies = ports or {}, frequencies or {}
    check_channel_names([*ports, *frequencies])
    check_sums(
        playlist,
        lines_by_output({channel: ports.get(str(channel), str(channel)) for channel in playlist.channels}),
        modulated={channel for channel in playlist.channels if frequencies.get(str(channel))},
    )
    return _Writer(playlist, ports, frequencies).text(_spare_qubit(playlist, spare_qubit))


def _spare_qubit(playlist: Playlist, chosen: int | None) -> int:
    measured = {channel.qubits[0] for channel in playlist.channels if channel.port == "readout"}
    if chosen is None:
        return next(qubit for qubit in count() if qubit not in measured)
    require_whole("spare_qubit", chosen, 0)
    return chosen


class _Writer:
    def __init__(
        self, playlist: Playlist, ports: Mapping[str, str], frequencies: Mapping[str, float]
    ) -> None:
        self._oqpy = oqpy = require_extra("oqpy", "openpulse")
        self._playlist, self._dt = playlist, 1 / playlist.sample_rate
        # Simplifying would round a sample near a multiple of π/4.
        self._program = oqpy.Program(simplify_constants=False)
        self._inputs: list[Any] = []
        self._ports: dict[str, Any] = {}
        self._frames: dict[Channel, Any] = {}
        self._listeners: dict[Channel, Any] = {}
        self._waveforms: dict[tuple[bool, bytes], Any] = {}
        self._name_counts: Counter[str] = Counter()
        for channel in playlist.channels:
            name = ports.get(str(channel), str(channel))
            port = self._ports.setdefault(name, oqpy.PortVar(name))
            carrier = self._carrier(channel, frequencies)
            self._frames[channel] = oqpy.FrameVar(port, carrier, name=f"{channel}_frame")
            if channel.port == "readout":
                # A capture advances its frame's clock, so it needs one apart from the tone's.
                self._listeners[channel] = oqpy.FrameVar(port, carrier, name=f"{channel}_capture_frame")
        self._capture = oqpy.declare_extern(
            _CAPTURE, [("source", oqpy.frame), ("kernel", oqpy.waveform)], oqpy.bit
        )
        self._kernel = oqpy.declare_waveform_generator(
            _KERNEL, [("amplitude", oqpy.complex128), ("length", oqpy.duration)]
        )

    def text(self, spare_qubit: int) -> str:
        oqpy, body = self._oqpy, self._program
        size = self._playlist.measurement_count
        bits = [oqpy.BitVar[size](name=_BITS)] if size and self._playlist.gate is None else []
        if self._playlist.gate is None:
            self._circuit(spare_qubit, *bits)
        else:
            self._gate(self._playlist.gate)
        pulse_variables = [*self._frames.values(), *self._listeners.values(), *self._waveforms.values()]
        taken = {variable.name for variable in (*self._inputs, *pulse_variables)}
        taken |= {name for _, name, _ in body.defcals}
        for name in self._ports:
            _check_port_name(name, {*taken, _BITS, _CYCLE, _CAPTURE, _KERNEL, *_BUILT_IN})

        program = oqpy.Program(simplify_constants=False)
        program.pragma(f"qec_torch sample_rate {float(self._playlist.sample_rate)!r}")
        program.declare([*self._inputs, *bits])
        program.declare([*self._ports.values(), *pulse_variables], encal=True)
        program += body
        version, _, rest = program.to_qasm(encal_declarations=True).partition("\n")
        return f"{version}\n// Written for {_SIGNS[self._playlist.is_conjugated]}.\n{rest}\n"

    def _circuit(self, spare_qubit: int, bits: Any = None) -> None:
        oqpy, program, recorded = self._oqpy, self._program, 0
        # The reference parser fails on an assignment within `cal`, so captures go through `measure`.
        items = (item for block in self._playlist.blocks for item in block.instructions)
        for channel, item in {i.channels[0]: i for i in items if isinstance(i, Acquire)}.items():
            with oqpy.defcal(program, self._qubits(channel.qubits), "measure", return_type=oqpy.bit):
                self._return_capture(item)
        spare = self._qubits((spare_qubit,))
        for index, block in enumerate(self._playlist.blocks):
            with oqpy.defcal(program, spare, f"block_{index}"):
                self._pulses(block)
        for index, block in enumerate(self._playlist.blocks):
            captures = [item for item in block.instructions if isinstance(item, Acquire)]
            loop = oqpy.ForIn(program, range(block.repeats), _CYCLE) if block.repeats > 1 else nullcontext(0)
            with loop as cycle:
                with oqpy.Cal(program):
                    program.barrier([*self._frames.values(), *self._listeners.values()])
                program.gate(spare, f"block_{index}")
                places = (cycle * len(captures) + (recorded + k) for k in range(len(captures)))
                self._measure(captures, (bits[place] for place in places))
            recorded += len(captures) * block.repeats

    def _measure(self, captures: list[Acquire], bits: Iterator[Any]) -> None:
        """No block uses a capture frame, so its clock is still at the block's start."""
        program, listening_until = self._program, dict.fromkeys(self._listeners, 0)
        for item in captures:
            (channel,) = item.channels
            if wait := item.start - listening_until[channel]:
                with self._oqpy.Cal(program):
                    program.delay(wait * self._dt, self._listeners[channel])
            program.measure(*self._qubits(channel.qubits), next(bits))
            listening_until[channel] = item.start + item.length

    def _gate(self, gate: Operation) -> None:
        items = [item for block in self._playlist.blocks for item in block.instructions]
        captures = [item for item in items if isinstance(item, Acquire)]
        returned = self._oqpy.bit if captures else None
        with self._oqpy.defcal(
            self._program, self._qubits(gate.qubits), standard_name(gate), return_type=returned
        ):
            for block in self._playlist.blocks:
                self._pulses(block)
            for capture in captures:
                self._return_capture(capture)

    def _pulses(self, block: Block) -> None:
        for item in self._playlist.steps(block):
            if isinstance(item, Play):
                self._program.play(self._frames[item.channel], self._waveform(item))
            elif isinstance(item, ShiftPhase):
                self._program.shift_phase(self._frames[item.channel], float(item.phase))
            elif isinstance(item, Delay):
                self._program.delay(item.length * self._dt, self._frames[item.channel])

    def _return_capture(self, item: Acquire) -> None:
        kernel = self._kernel(1.0, item.length * self._dt)
        self._program.returns(self._capture(self._listeners[item.channels[0]], kernel))

    def _qubits(self, qubits: tuple[int, ...]) -> list[Any]:
        return [self._oqpy.PhysicalQubits[qubit] for qubit in qubits]

    def _carrier(self, channel: Channel, frequencies: Mapping[str, float]) -> Any:
        if str(channel) in frequencies:
            if not math.isfinite(frequency := float(frequencies[str(channel)])):
                raise InputError(f"the frequency of {channel} is {frequency}")
            return frequency
        if channel.port not in ("drive", "readout"):
            return 0.0
        self._inputs.append(self._oqpy.FloatVar("input", f"{channel}_frequency"))
        return self._inputs[-1]

    def _waveform(self, play: Play) -> Any:
        key = (play.samples.is_complex(), waveform_key(play.samples))
        if key not in self._waveforms:
            stem = f"{play.channel}_{play.gate.partition('(')[0].lower()}"
            name = f"{stem}_{self._name_counts[stem]}"
            self._name_counts[stem] += 1
            self._waveforms[key] = self._oqpy.WaveformVar(play.samples.tolist(), name)
        return self._waveforms[key]


def _check_port_name(name: str, taken: set[str]) -> None:
    """OpenQASM cannot quote a name, so anything but a free identifier would be read as code."""
    lexer = require_extra("openpulse._antlr.openpulseLexer", "openpulse").openpulseLexer
    keywords = {literal.strip("'") for literal in lexer.literalNames} | {"true", "false", "pragma"}
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) or name in taken or name in keywords:
        raise InputError(
            f"{name!r} cannot name an OpenPulse port: use letters, digits and underscores, "
            "and no word that the language or the program already has"
        )
