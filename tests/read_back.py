"""Export a playlist, and ask the vendor's own tool what it would play.

Each reader returns `Played`. Microwave outputs are the Ω of the signal Re[Ω exp(-iωt)].
"""

import io
import operator
import os
import tempfile
from collections import defaultdict
from importlib.util import find_spec
from itertools import count
from typing import NamedTuple

import numpy as np
import pytest
from qat_dialect import on_qat

from qec_torch.adapters import export


def _needs(module):
    reason = f"{module} needs an environment of its own: run `make test-stacks`"
    return pytest.mark.skipif(find_spec(module) is None, reason=reason)


needs_qblox, needs_dynamics, needs_qat = _needs("q1simulator"), _needs("qiskit_dynamics"), _needs("qat")
needs_oqpy = pytest.mark.skipif(find_spec("oqpy") is None, reason="needs the openpulse extra")


class Played(NamedTuple):
    outputs: dict
    """Samples by channel name."""
    acquisitions: dict
    """The starts of each qubit's acquisitions, in samples."""


def from_npz(playlist):
    file = io.BytesIO()
    np.savez(file, **export.to_arrays(playlist))
    arrays = dict(np.load(io.BytesIO(file.getvalue())))
    return Played(
        {name: array for name, array in arrays.items() if array.ndim and array.dtype != bool},
        {int(n.split("_")[1]): np.flatnonzero(a).tolist() for n, a in arrays.items() if a.dtype == bool},
    )


def from_openpulse(playlist):
    return OpenPulseRun(export.to_openpulse(playlist)).played()


def from_qat(playlist):
    return Played(*on_qat(export.to_openpulse(playlist)))


class OpenPulseRun:
    """Follows the reference parser's tree, with a clock and a phase per frame as the standard says.

    Only a defcal may play or capture. It aligns the frames that it uses when it starts, and with
    `qubits_wait` it also waits for the defcals before it on its qubits.
    """

    def __init__(self, text, qubits_wait=True):
        import openpulse

        self.tree = openpulse.parse(text)
        self.values, self.port_of, self.definitions, self.bits = {}, {}, {}, {}
        self.clocks, self.phases = defaultdict(int), defaultdict(float)
        self.plays = defaultdict(list)
        self._qubits_wait, self._busy_until, self._is_in_defcal = qubits_wait, defaultdict(int), False
        self._run(self.tree.statements)
        if type(last := self.tree.statements[-1]).__name__ == "CalibrationDefinition":
            captured = self._apply(last.name.name, last.qubits)
            self.bits = {0: captured} if captured else {}

    def played(self):
        length = max(self.clocks.values())
        outputs = {port: np.zeros(length, complex) for port in self.plays}
        for port, plays in self.plays.items():
            for start, samples in plays:
                outputs[port][start : start + len(samples)] += samples
        acquisitions = defaultdict(list)
        for _, (port, start) in sorted(self.bits.items()):
            acquisitions[int(port.split("_")[1])].append(start)
        return Played(outputs, dict(acquisitions))

    def _run(self, statements):
        for node in statements:
            match type(node).__name__:
                case "Pragma":
                    self.sample_rate = float(node.command.split()[-1])
                case "CalibrationStatement":
                    self._run(node.body)
                case "CalibrationDefinition":
                    self.definitions[node.name.name, *(qubit.name for qubit in node.qubits)] = node.body
                case "ForInLoop":
                    first, last = map(self._value, (node.set_declaration.start, node.set_declaration.end))
                    for self.values[node.identifier.name] in range(first, last + 1):
                        self._run(node.block)
                case "ClassicalDeclaration" if type(node.type).__name__ == "FrameType":
                    self.port_of[node.identifier.name] = node.init_expression.arguments[0].name
                case "ClassicalDeclaration" if node.init_expression is not None:
                    self.values[node.identifier.name] = self._value(node.init_expression)
                case "DelayInstruction":
                    self.clocks[node.qubits[0].name] += self._value(node.duration)
                case "QuantumBarrier":
                    frames = [frame.name for frame in node.qubits]
                    self.clocks.update(dict.fromkeys(frames, max(self.clocks[frame] for frame in frames)))
                case "QuantumMeasurementStatement":
                    bit = self._value(node.target.indices[0][0])
                    self.bits[bit] = self._apply("measure", [node.measure.qubit])
                case "QuantumGate":
                    self._apply(node.name.name, node.qubits)
                case "ReturnStatement":
                    return self._call(node.expression)
                case "ExpressionStatement":
                    self._call(node.expression)
                case other:
                    assert other.endswith("Declaration"), other
        return None

    def _apply(self, name, operands):
        qubits = [qubit.name for qubit in operands]
        body = self.definitions[name, *qubits]
        frames = {(s.qubits if hasattr(s, "duration") else s.expression.arguments)[0].name for s in body}
        waits = [self._busy_until[qubit] for qubit in qubits] if self._qubits_wait else []
        self.clocks.update(dict.fromkeys(frames, max([0, *waits, *(self.clocks[f] for f in frames)])))
        self._is_in_defcal = True
        result = self._run(body)
        self._is_in_defcal = False
        self._busy_until.update(dict.fromkeys(qubits, max([0, *waits, *(self.clocks[f] for f in frames)])))
        return result

    def _call(self, node):
        assert self._is_in_defcal or node.name.name == "shift_phase", f"{node.name.name} outside a defcal"
        frame, argument = node.arguments[0].name, node.arguments[1]
        port, start = self.port_of[frame], self.clocks[frame]
        if node.name.name == "shift_phase":
            self.phases[frame] += self._value(argument)
        elif node.name.name == "play":
            samples = self._value(argument)
            self.plays[port].append((start, samples * np.exp(1j * self.phases[frame])))
            self.clocks[frame] += len(samples)
        else:
            assert node.name.name == "capture_v2"
            self.clocks[frame] += self._value(argument.arguments[1])
        return port, start

    def _value(self, node):
        match type(node).__name__:
            case "Identifier":
                return self.values[node.name]
            case "ArrayLiteral":
                return np.array([self._value(value) for value in node.values])
            case "UnaryExpression":
                return -self._value(node.expression)
            case "BinaryExpression":
                apply = {"+": operator.add, "-": operator.sub, "*": operator.mul}[node.op.name]
                return apply(self._value(node.lhs), self._value(node.rhs))
            case "DurationLiteral":
                samples = node.value * {"ns": 1e-9, "us": 1e-6}[node.unit.name] * self.sample_rate
                assert samples == pytest.approx(round(samples), abs=1e-6)
                return round(samples)
            case "ImaginaryLiteral":
                return 1j * node.value
        return node.value


def from_qiskit(playlist):
    from qiskit import pulse, qpy
    from qiskit_dynamics.pulse import InstructionToSignals

    file = io.BytesIO()
    qpy.dump(export.to_qiskit_schedule(playlist), file)
    (block,) = qpy.load(io.BytesIO(file.getvalue()))
    schedule = pulse.transforms.block_to_schedule(block)
    names = {f"u{index}": name for name, index in block.metadata["control_channels"].items()}
    outputs, acquisitions = {}, defaultdict(list)
    playing = {item.channel.name for _, item in schedule.instructions if isinstance(item, pulse.Play)}
    for signal in InstructionToSignals(1 / playlist.sample_rate).get_signals(schedule):
        if signal.name in playing:
            name = (
                names.get(signal.name)
                or f"{'drive' if signal.name[0] == 'd' else 'readout'}_{signal.name[1:]}"
            )
            # A signal is Re[s exp(+iωt)].
            outputs[name] = np.pad(signal.samples.conj(), (0, schedule.duration - len(signal.samples)))
    for start, instruction in schedule.instructions:
        if isinstance(instruction, pulse.Acquire):
            acquisitions[instruction.channel.index].append(start)
    return Played(outputs, dict(acquisitions))


def from_qblox(playlist):
    from qblox_scheduler.schedules.schedule import TimeableSchedule

    return replay_qblox(TimeableSchedule.from_json(export.to_qblox(playlist).to_json()), playlist)


_INTERMEDIATE_FREQUENCY = 70e6
_ACQUISITION_DELAY = 4
_PHASE_RESET, _PREAMBLE = 8, 12
"""When a compiled program resets its oscillator, and when it starts the schedule, in ns."""
_simulators = count()


def compile_qblox(schedule, channels):
    """The settings of each channel's sequencer, on a dummy cluster with a module per channel."""
    from qblox_scheduler import ClockResource, HardwareAgent

    modules, graph, frequencies = {}, [], {}
    for slot, channel in enumerate(channels, 1):
        element = "_".join(f"q{qubit}" for qubit in channel.qubits)
        kind, port, clock = {"drive": ("QCM_RF", "mw", "01"), "readout": ("QRM_RF", "res", "ro")}.get(
            channel.port, ("QCM", "fl", None)
        )
        modules[str(slot)] = {"instrument_type": kind}
        paths = {"QCM": ["real_output"], "QCM_RF": ["complex_output"]}.get(
            kind, ["complex_output", "complex_input"]
        )
        graph += [[f"cluster0.module{slot}.{path}_0", f"{element}:{port}"] for path in paths]
        if clock:
            schedule.add_resource(ClockResource(f"{element}.{clock}", 6e9))
            frequencies[f"{element}:{port}-{element}.{clock}"] = {"interm_freq": _INTERMEDIATE_FREQUENCY}
        else:
            frequencies[f"{element}:fl-cl0.baseband"] = {"interm_freq": 0}
    hardware = {
        "config_type": "QbloxHardwareCompilationConfig",
        "hardware_description": {
            "cluster0": {"instrument_type": "Cluster", "ref": "internal", "ip": None, "modules": modules}
        },
        "hardware_options": {"modulation_frequencies": frequencies},
        "connectivity": {"graph": graph},
    }
    with tempfile.TemporaryDirectory() as folder:
        agent = HardwareAgent(hardware, create_dummy_connections=True, output_dir=folder)
        cluster = agent.compile(schedule).compiled_instructions["cluster0"]
    return {
        channel: cluster[f"cluster0_module{slot}"]["sequencers"]["seq0"]
        for slot, channel in enumerate(channels, 1)
        if f"cluster0_module{slot}" in cluster
    }


def replay_qblox(schedule, playlist):
    """Run each sequencer's Q1ASM in q1simulator, and demodulate what comes out."""
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    from q1simulator import Q1Simulator

    outputs, acquisitions = {}, {}
    for channel, settings in compile_qblox(schedule, playlist.channels).items():
        is_microwave = channel.port in ("drive", "readout")
        module = Q1Simulator(f"q1_{next(_simulators)}", 1, "QRM" if channel.port == "readout" else "QCM")
        sequencer = module.sequencers[0]
        sequencer.sync_en(True)
        sequencer.connect_sequencer("out0_1")
        sequencer.mod_en_awg(settings.nco_en)
        sequencer.nco_freq(settings.modulation_freq or 0)
        if channel.port == "readout":
            sequencer.integration_length_acq(settings.integration_length_acq)
        sequencer.sequence({"weights": {}, "acquisitions": {}, **settings.sequence})
        module.arm_sequencer(0)
        module.start_sequencer()
        status = sequencer.get_sequencer_status(timeout=1)
        assert (str(status.state), status.err_flags) == ("STOPPED", []), status
        paths = sequencer.get_output()
        volts = paths["I"].data + 1j * paths["Q"].data
        samples = volts / (0.5 if channel.port == "readout" else 2.5)
        if is_microwave:
            # I + iQ = s exp(+iωt) / √2, with t from the reset of the oscillator.
            times = (np.arange(len(samples)) - _PHASE_RESET) * 1e-9
            samples = (np.sqrt(2) * samples * np.exp(-2j * np.pi * _INTERMEDIATE_FREQUENCY * times)).conj()
        outputs[str(channel)] = samples[_PREAMBLE:]
        if channel.port == "readout":
            (acquired,) = sequencer.get_acquisitions().values()
            assert set(acquired["acquisition"]["bins"]["avg_cnt"]) == {1}, "each bit needs a bin of its own"
            starts = [int(times[1]) for times, _, _ in sequencer.get_acquisition_windows()]
            acquisitions[channel.qubits[0]] = [start - _PREAMBLE - _ACQUISITION_DELAY for start in starts]
    return Played(outputs, acquisitions)


class Target(NamedTuple):
    read: object
    tolerance: float


TARGETS = [
    pytest.param(Target(from_npz, 1e-12), id="npz"),
    pytest.param(Target(from_openpulse, 1e-12), id="openpulse", marks=needs_oqpy),
    pytest.param(Target(from_qat, 1e-6), id="qat", marks=needs_qat),
    pytest.param(Target(from_qblox, 1e-3), id="qblox", marks=needs_qblox),
    pytest.param(Target(from_qiskit, 1e-12), id="qiskit", marks=needs_dynamics),
]
