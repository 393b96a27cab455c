"""Our OpenPulse programs on QAT, Oxford Quantum Circuits' compiler, which reads only part of the language."""

import re
from functools import cache

import numpy as np


def respelt(text, ports, frequencies):
    """The same statements in the same order. No time, sample or phase is touched."""

    def unrolled(loop):
        return "".join(loop[2].replace("cycle", str(cycle)) for cycle in range(int(loop[1]) + 1))

    def index(match):
        return f"bits[{sum(np.prod([int(x) for x in term.split('*')]) for term in match[1].split('+'))}]"

    for pattern, replacement in (
        (r"(?ms)^for int cycle in \[0:(\d+)\] \{\n(.*?)^\}\n", unrolled),
        (r"bits\[(.*?)\]", index),
        (r"(?m)^\s*(pragma|input|extern) .*\n", ""),
        (r"\w+_frequency", lambda match: repr(frequencies[match[0].removesuffix("_frequency")])),
        (r"frame readout_(\d+)_capture_frame = .*", r"extern frame r\1_acquire;"),
        (r"readout_(\d+)_capture_frame", r"r\1_acquire"),
        (r"port (\w+);", lambda match: f"extern port {ports[match[1]]};"),
        (r"newframe\((\w+), (.*?),", lambda m: f"newframe({ports[m[1]]}, {frequencies[m[1]]!r},"),
        (r"(waveform \w+ = )\{(.*?)\}", r"\1[\2]"),
        (r"constant\(1\.0, (.*?)\)", r"\1"),
        (r" -> bit \{", " {"),
    ):
        text = re.sub(pattern, replacement, text)
    return text


@cache
def _chip():
    """Without a time of flight, which QAT would add to each capture."""
    from qat.model.loaders.lucy import LucyModelLoader

    model = LucyModelLoader(qubit_count=16).load()
    for qubit in model.qubits.values():
        qubit.acquire_pulse_channel.acquire.delay = 0.0
    return model


def compiled(text, sample_rate=1e9):
    from qat import QAT
    from qat.model.target_data import QubitDescription, ResonatorDescription, TargetData
    from qat.pipelines.waveform import WaveformCompilePipeline

    limits = {"sample_time": 1 / sample_rate, "pulse_duration_min": 1e-10}
    target = TargetData(
        default_shots=1,
        QUBIT_DATA=QubitDescription(**limits, passive_reset_time=0),
        RESONATOR_DATA=ResonatorDescription(**limits),
    )
    pipeline = WaveformCompilePipeline(config={"name": "waveforms"}, model=_chip(), target_data=target)
    return QAT().compile(text, pipeline=pipeline)[0]


def on_qat(text, detuning=0.0):
    """What each port puts out, and the starts of each qubit's acquisitions in the order of `bits`.

    Each drive frame is `detuning` hertz above its port's oscillator. QAT's chips have no flux lines, so the
    drive ports of the highest qubits stand in for them. A program that only defines a gate gets a call of it.
    """
    if text.rindex("defcal ") > text.rfind("\ncal {"):
        name, qubits = re.findall(r"defcal (\w+) ([$\d, ]+)", text)[-1]
        text += f"bit[1] bits;\nbits[0] = measure {qubits};" if name == "measure" else f"{name} {qubits};"
    model, lines = _chip(), {}
    unused = sorted(model.qubits)
    for name in re.findall(r"port (\w+);", text):
        role, _, index = name.partition("_")
        qubit = model.qubits[int(index) if role in ("drive", "readout") else unused.pop()]
        lines[name] = (qubit.resonator if role == "readout" else qubit).physical_channel
    numbers = {line.uuid: number for number, line in model.physical_channel_map.items()}
    ports = {name: f"channel_{numbers[line.uuid]}" for name, line in lines.items()}
    frequencies = {x: line.baseband.frequency + detuning * x.startswith("drive") for x, line in lines.items()}
    executable = compiled(respelt(text, ports, frequencies), float(re.search(r"sample_rate (.*)", text)[1]))
    data = {name: executable.programs[0].channel_data[line.uuid] for name, line in lines.items()}
    starts = {x.output_variable: (name, x.position) for name, own in data.items() for x in own.acquires}
    acquisitions = {}
    (bits,) = [x.value for x in executable.assigns] or [[]]
    for name, start in (starts[bit.name] for bit in bits):
        acquisitions.setdefault(int(name.partition("_")[2]), []).append(start)
    return {name: np.array(own.buffer) for name, own in data.items() if len(own.buffer)}, acquisitions
