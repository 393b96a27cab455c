"""Qibolab's real drivers without instruments, and what the programs that they compile would play.

Only the connection, the upload and the run are replaced. No driver is given an address that it could dial.
"""

import re
from collections import defaultdict
from copy import deepcopy
from importlib.util import find_spec
from itertools import count
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
from qibolab_platforms import delay, pulse, virtual_z

needs_drivers = pytest.mark.skipif(
    not all(map(find_spec, ("qibolab", "qblox_instruments", "qm", "qibosoq"))),
    reason="Qibolab's drivers need their vendors' packages: run `make test-stacks`",
)
_names = count()


class Compiled(NamedTuple):
    """One shot of a program, by line, in nanoseconds."""

    plays: dict
    """The start of each waveform, and its I + iQ in full scales, turned by the line's phase so far."""
    acquisitions: dict
    """The start of each one's probe tone, and when its line is free again."""
    size: int
    """How many samples and instructions were uploaded."""


def chain(count, readout=500.0):
    """The native gates of a row of qubits. Each CZ pulses both qubits' flux lines."""
    return natives(count, [(qubit, qubit + 1) for qubit in range(count - 1)], readout)


def natives(count, pairs, readout=500.0):
    qubits, gates = {}, {}
    for qubit in range(count):
        acquisition = {"kind": "acquisition", "duration": readout}
        measurement = {"kind": "readout", "acquisition": acquisition, "probe": pulse(400, 0.05 + qubit / 1e3)}
        qubits[str(qubit)] = {
            "RX": [[f"{qubit}/drive", pulse(24, 0.3 + qubit / 100, "drag", rel_sigma=0.25, beta=-0.5)]],
            "MZ": [[f"{qubit}/acquisition", measurement]],
        }
    for a, b in pairs:
        flux = [
            [f"{a}/flux", pulse(32 + 4 * (a % 3), 0.3 + a / 100)],
            [f"{b}/flux", pulse(32, 0.05 + b / 1e3)],
        ]
        turns = [[f"{a}/drive", delay(40)], [f"{a}/drive", virtual_z(0.9)], [f"{b}/drive", virtual_z(5.1)]]
        gates[f"{a}-{b}"] = {"CZ": flux + turns}
    return {"single_qubit": qubits, "two_qubit": gates}


def _platform(instrument, gates, configs):
    import qibolab

    parameters = qibolab.Parameters(native_gates=gates, settings={"relaxation_time": 100_000})
    qubits = {int(name): qibolab.Qubit.default(int(name)) for name in gates["single_qubit"]}
    return qibolab.Platform("lab", parameters.model_copy(update={"configs": configs}), instrument, qubits)


def _wired(gates, ports, kinds, flux):
    """Channels and their configurations. `ports` gives a line's address, and `kinds` the vendor's classes."""
    import qibolab

    channels, configs = {}, {}
    for qubit in map(int, gates["single_qubit"]):
        for role, frequency in (("drive", 5e9 + qubit % 2 * 6e8), ("probe", 7e9)):
            line = f"{qubit}/{role}"
            channels[line] = qibolab.IqChannel(**ports(qubit, role), lo=f"{line}/lo")
            configs[line] = qibolab.IqConfig(frequency=frequency + 1e7 * (1 + qubit))
            configs[f"{line}/lo"] = kinds.oscillator(frequency=frequency, power=-8)
        channels[f"{qubit}/flux"] = qibolab.DcChannel(**ports(qubit, "flux"))
        configs[f"{qubit}/flux"] = kinds.flux(**{"offset": 0.05} | flux)
        line = f"{qubit}/acquisition"
        channels[line] = qibolab.AcquisitionChannel(**ports(qubit, "acquisition"), probe=f"{qubit}/probe")
        configs[line] = kinds.acquisition(delay=220, smearing=0, threshold=0.001, iq_angle=0.3)
    return channels, configs


def bits_of(line, index, shots):
    """What the `index`-th acquisition of a line gives: a pattern that no other one has."""
    return (np.arange(shots) >> (int(line.partition("/")[0]) + 3 * index) % 7) & 1


class Qblox:
    """The driver on qblox_instruments' in-process cluster.

    Attributes:
        runs: A `Compiled` for each program that has run.
        is_down: Whether the link has dropped. A new connection mends it.
    """

    def __init__(self, monkeypatch, gates, **flux):
        import qblox_instruments as qblox
        import qibolab
        from qblox_instruments.native import Cluster as Native
        from qibolab._core.instruments.qblox import cluster as driver

        size, lab = len(gates["single_qubit"]), self
        slots = {"drive": (1, 2), "flux": (2 + size // 2, 4), "probe": (3 + size // 2 + size // 4, 6)}
        slots["acquisition"] = slots["probe"]
        types = {"drive": "QCM_RF", "flux": "QCM", "probe": "QRM_RF"}

        def slot(qubit, role):
            return slots[role][0] + qubit // slots[role][1]

        def ports(qubit, role):
            port = {"probe": "o1", "acquisition": "i1"}.get(role, f"o{1 + qubit % slots[role][1]}")
            return {"path": f"{slot(qubit, role)}/{port}"}

        modules = {slot(q, x): qblox.ClusterType[f"CLUSTER_{types[x]}"] for q in range(size) for x in types}

        class Cluster(qblox.Cluster):
            def __init__(self, name, identifier):
                lab.is_down, lab.connections = False, lab.connections + 1
                super().__init__(name, dummy_cfg=modules)

            def reset(self):
                lab.require_link()
                super().reset()

            def close(self):
                lab.require_link()
                super().close()

        def upload(_cluster, slot, sequencer, sequence, *_, **__):
            self._uploaded[slot, sequencer] = sequence

        def set_offsets(instrument, original=driver.Cluster._set_dc_offsets_to_0):
            self.require_link()
            original(instrument)
            self.are_offsets_off = True

        self.runs, self._uploaded = [], {}
        self.is_down, self.are_offsets_off, self.connections = False, False, 0
        monkeypatch.setattr(driver.qblox, "Cluster", Cluster)
        monkeypatch.setattr(Native, "_set_sequence", upload)
        monkeypatch.setattr(driver.Cluster, "_execute", lambda _, sequencers, *__: self.run(sequencers))
        monkeypatch.setattr(driver.Cluster, "_set_dc_offsets_to_0", set_offsets)
        kinds = SimpleNamespace(
            oscillator=qibolab.OscillatorConfig, flux=qibolab.DcConfig, acquisition=qibolab.AcquisitionConfig
        )
        channels, configs = _wired(gates, ports, kinds, flux)
        self.instrument = driver.Cluster(name=f"cluster{next(_names)}", address="", channels=channels)
        self.platform = _platform({"qblox": self.instrument}, gates, configs)

    def require_link(self):
        if self.is_down:
            raise ConnectionResetError("the link is down")

    def exponentials(self, qubit):
        """The amplitude and time constant of each exponential filter that the flux port has switched on."""
        slot, port = self.instrument.channels[f"{qubit}/flux"].path.split("/o")
        settings = self.instrument.cluster.modules[int(slot) - 1].parameters
        stems = [f"out{int(port) - 1}_exp{index}" for index in range(4)]
        return [
            (settings[f"{stem}_amplitude"](), settings[f"{stem}_time_constant"]())
            for stem in stems
            if settings[f"{stem}_config"]() == "enabled"
        ]

    def run(self, sequencers):
        run, data, size = Compiled(defaultdict(list), defaultdict(list), 0), {}, 0
        for slot, lines in sequencers.items():
            assert sum(x["num_bins"] for i in lines.values() for x in self._bins(slot, i).values()) <= 3e6
            for line, index in lines.items():
                size += _read_q1asm(self._uploaded[slot, index], run.plays[line], run.acquisitions[line])
                data[line] = {
                    key: {"acquisition": {"bins": {"threshold": bits_of(line, x["index"], x["num_bins"])}}}
                    for key, x in self._bins(slot, index).items()
                }
        self.runs.append(run._replace(size=size))
        return data

    def _bins(self, slot, index):
        return self._uploaded[slot, index]["acquisitions"]


def _read_q1asm(sequence, plays, acquisitions):
    """From the `wait_sync` that starts a shot to the `reset_ph` that ends it."""
    waveforms = {x["index"]: np.array(x["data"]) for x in sequence["waveforms"].values()}
    lines = [re.sub(r"#.*|^\s*\w+:", "", line).split(None, 1) for line in sequence["program"].splitlines()]
    lines = [(name, "".join(rest).split(",")) for name, *rest in filter(None, lines)]
    names, time, turns = [name for name, _ in lines], 0, 0.0
    for name, arguments in lines[names.index("wait_sync") + 1 : names.index("reset_ph")]:
        if name == "move":  # A long wait is a loop, whose count is set just before it.
            counter, looped = arguments[0], time
        elif name == "loop":
            time += (int(counter) - 1) * (time - looped)
        elif name == "set_ph_delta":
            turns += int(arguments[0]) / 1e9
        elif name == "play":
            i, q = (waveforms[int(x)] for x in arguments[:2])
            samples = np.zeros(max(len(i), len(q)), complex)
            samples[: len(i)] += i
            samples[: len(q)] += 1j * q
            plays.append((time, samples * np.exp(2j * np.pi * turns)))
        elif name == "acquire":
            acquisitions.append((plays.pop()[0], time + int(arguments[2])))
        else:
            assert name == "wait", name
        if name in ("play", "acquire", "wait"):
            assert int(arguments[-1]) >= 4, "a sequencer cannot take less than 4 ns"
            time += int(arguments[-1])
    return len(lines) + sum(map(len, waveforms.values()))


class QuantumMachines:
    """The driver with a manager that keeps what it is sent, and reads the times from the QUA program.

    Attributes:
        runs: A `Compiled` for each program that has run.
        faults: Exceptions for the next uploads to raise.
    """

    def __init__(self, monkeypatch, gates, **flux):
        from qibolab import ConfigKinds
        from qibolab._core.instruments.qm import components
        from qibolab._core.instruments.qm import controller as driver

        def ports(qubit, role):
            fem = {"drive": 1, "flux": 4}.get(role, 7) + qubit // 8 * (role in ("drive", "flux"))
            return {"device": f"con1/{fem}", "path": str(1 + qubit % 8 * (role in ("drive", "flux")))}

        def connect(**_):
            self.connections += 1
            return SimpleNamespace(open_qm=self._open)

        def cache(machine, program_id, acquisitions):
            return SimpleNamespace(run=lambda: self.run(program_id, acquisitions), acquisitions=acquisitions)

        self.runs, self.faults, self.connections = [], [], 0
        monkeypatch.setattr(driver, "QuantumMachinesManager", connect)
        monkeypatch.setattr(driver, "Cache", cache)
        monkeypatch.setattr(ConfigKinds, "_registered", [*ConfigKinds.registered(), components.QmConfigs])
        kinds = SimpleNamespace(
            oscillator=components.MwFemOscillatorConfig,
            flux=components.OpxOutputConfig,
            acquisition=components.QmAcquisitionConfig,
        )
        channels, configs = _wired(gates, ports, kinds, flux)
        fems = {f"con1/{fem}": "LF" if 4 <= fem < 7 else "MW" for fem in range(1, 8)}
        self.instrument = driver.QmController(address=":0", channels=channels, fems=fems)
        self.platform = _platform({"qm": self.instrument}, gates, configs)

    def exponentials(self, qubit):
        controller, fem, port = self.config["elements"][f"{qubit}/flux"]["singleInput"]["port"]
        return self.config["controllers"][controller]["fems"][fem]["analog_outputs"][port]["filter"][
            "exponential"
        ]

    def _open(self, config):
        if self.faults:
            raise self.faults.pop()
        self.config = deepcopy(config)
        return SimpleNamespace(compile=lambda program: program)

    def run(self, program, acquisitions):
        run, shots = _read_qua(program, self.config)
        self.runs.append(run)
        streams = {
            f"{x.name}_shots": np.stack([bits_of(x.element, k, shots) for k in range(x.npulses)], -1)
            for x in acquisitions.values()
        }

        def get(name):
            return SimpleNamespace(
                fetch_all=lambda: streams[name][:, 0] if streams[name].shape[1] == 1 else streams[name]
            )

        job = SimpleNamespace(result_handles=SimpleNamespace(get=get, wait_for_all_values=lambda: None))
        return SimpleNamespace(wait_for_execution=lambda: job)


def _read_qua(program, config):
    """The loop over shots, and their number. Each element has a clock, and a statement takes no time."""
    (loop,) = (x for x in program.qua_program.script.body.statements if x.HasField("for"))
    loop, clocks, turns = getattr(loop, "for"), defaultdict(int), defaultdict(float)
    run = Compiled(defaultdict(list), defaultdict(list), 0)
    for statement in loop.body.statements:
        ((field, node),) = statement.ListFields()
        if field.name == "align":
            lines = [x.name for x in node.qe] or list(clocks)
            clocks.update(dict.fromkeys(lines, max((clocks[x] for x in lines), default=0)))
        elif field.name == "wait":
            assert int(node.time.literal.value) >= 4, "an element cannot wait less than 4 cycles"
            for line in node.qe:
                clocks[line.name] += 4 * int(node.time.literal.value)
        elif field.name == "zRotation":
            turns[node.qe.name] += float(node.value.literal.value)
        elif field.name in ("play", "measure"):
            line, name = node.qe.name, (node.namedPulse if field.name == "play" else node.pulse).name
            own = config["pulses"][config["elements"][line]["operations"][name]]
            start, clocks[line] = clocks[line], clocks[line] + own["length"]
            if field.name == "measure":
                run.acquisitions[line].append((start, clocks[line]))
                continue
            assert own["length"] >= 16
            parts = [config["waveforms"][x] for x in own["waveforms"].values()]
            parts = [np.array(x.get("samples") or [x["sample"]] * own["length"]) / 0.5 for x in parts]
            samples = parts[0] + 1j * sum(parts[1:])
            run.plays[line].append((start, samples * np.exp(2j * np.pi * turns[line])))
        else:
            assert field.name in ("assign", "save"), field.name
    samples = sum(len(x.get("samples", [0])) for x in config["waveforms"].values())
    shots = int(loop.condition.binaryOperation.right.literal.value)
    return run._replace(size=samples + len(loop.body.statements)), shots


def rfsoc(gates):
    import qibolab
    from qibolab.instruments.qibosoq import RFSoC

    def ports(qubit, role):
        return {"path": str(3 * qubit + {"drive": 0, "flux": 1}.get(role, 2))}

    kinds = SimpleNamespace(
        oscillator=qibolab.OscillatorConfig, flux=qibolab.DcConfig, acquisition=qibolab.AcquisitionConfig
    )
    channels, configs = _wired(gates, ports, kinds, {})
    return _platform({"board": RFSoC(address="", channels=channels)}, gates, configs)
