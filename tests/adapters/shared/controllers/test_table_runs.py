"""Whole runs on a lab's own parameters."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import stim
import torch

import qec_torch
from qec_torch import InputError, Settings, adapters, circuits, pulses
from qec_torch.adapters.shared.controllers.table import TableController
from qec_torch.cli.stored_run import learned_controls
from qec_torch.decoding import LogicalErrors
from qec_torch.graph.stated import Parameter
from qec_torch.runs.evaluator import Evaluation
from qec_torch.runs.logical_rise import AT_THE_CLOSE, logical_rise
from qec_torch.runs.summary_text import closing_table

EXAMPLES = Path(__file__).parents[4] / "examples"
CIRCUIT = stim.Circuit.generated("repetition_code:memory", distance=3, rounds=3)
PUMP = Parameter('=pump, "Δ"', -21.5, 0.2, "M(*) MR(*)", unit="dBm")
SMALL = Settings(epochs=2, candidates=10, shots=500, eval_shots=0)


class PumpLab:
    """Its readout is best at a pump power of -21.1 dBm. It has no `hold`."""

    def __init__(self, circuit=CIRCUIT):
        self.sampler, self.rng, self.calls = circuit.compile_sampler(seed=0), np.random.default_rng(0), []

    def play(self, candidates, shots):
        self.calls.append((candidates, shots))
        errors = np.array([0.02 + 0.2 * (each[PUMP.name] + 21.1) ** 2 for each in candidates])
        bits = self.sampler.sample(len(candidates) * shots).reshape(len(candidates), shots, -1)
        return bits ^ (self.rng.random(bits.shape) < errors[:, None, None])


def train(lab, parameters, out, settings=SMALL, circuit=CIRCUIT, **options):
    device = adapters.ControllerDevice(TableController(lab, circuit, parameters))
    return qec_torch.train(device, out, settings, **options)


def test_the_ion_lab_closes_its_gap_from_a_table_and_play(tmp_path):
    circuit = qec_torch.read_circuit(EXAMPLES / "ion_memory.stim")
    lab = runpy.run_path(str(EXAMPLES / "ion_lab.py"))["Lab"](circuit)
    settings = Settings(epochs=20, candidates=20, shots=2000, eval_shots=0)
    train(lab, EXAMPLES / "ion_knobs.csv", tmp_path, settings, circuit)
    stored = qec_torch.read_run(tmp_path).parameters
    assert lab.loaded == dict(zip(stored.names, stored.learned, strict=True))
    assert lab.trap.gap_closed(dict(zip(stored.names, stored.initial, strict=True)), lab.loaded) > 0.9


def test_a_global_knob_learns_and_is_played_last_by_a_lab_without_hold(tmp_path):
    lab, unseen = PumpLab(), Parameter("last flip", 1, 1, "X(0)")
    summary = train(lab, [PUMP, unseen], tmp_path, replace(SMALL, epochs=12), CIRCUIT + stim.Circuit("X 0"))
    (last,), shots = lab.calls[-1]
    stored = qec_torch.read_run(tmp_path)
    assert (shots, list(last), list(last.values())) == (
        1,
        stored.parameters.names,
        list(stored.parameters.learned),
    )
    assert last == {PUMP.name: pytest.approx(-21.1, abs=0.04), "last flip": 1}
    assert {type(x) for candidates, _ in lab.calls for each in candidates for x in each.values()} == {float}
    assert "cannot be learned: last flip" in summary["warnings"][0]
    assert "cannot be learned: last flip" in stored.events[0]


def test_start_up_does_not_grow_with_the_table(tmp_path):
    lab = PumpLab()
    table = [PUMP, *(Parameter(f"knob {i}", 0, 1 + i, str(i % 5)) for i in range(200))]
    train(lab, table, tmp_path, replace(SMALL, epochs=0))
    assert sum(len(candidates) for candidates, _ in lab.calls) < 40
    assert qec_torch.read_run(tmp_path).parameters.scale.tolist() == [each.scale for each in table]


@pytest.mark.parametrize(
    "start", [{}, {"value": -21.9}, {"value": -20.7}, {"upper": -21.5}, {"lower": -21.5}]
)
def test_the_check_passes_whichever_way_detuning_moves_the_rate(start):
    report = adapters.check_controller(
        TableController(PumpLab(), CIRCUIT, [replace(PUMP, **start)]), shots=3000
    )
    assert report, str(report)
    assert "no hold(values)" in str(report)


def test_a_resumed_run_refuses_another_table(tmp_path):
    train(PumpLab(), [PUMP], tmp_path)
    for change, message in (
        ({"name": "pump"}, "pump is new"),
        ({"affects": "MR(1)"}, "affects other detectors"),
        ({"unit": "mW"}, "has the unit 'mW', and had 'dBm'"),
        ({"upper": 0}, "has the bounds"),
    ):
        with pytest.raises(InputError, match=message):
            train(PumpLab(), [replace(PUMP, **change)], tmp_path, resume=True)
    respelled = replace(PUMP, affects="M*(*)", value=-20)
    assert train(PumpLab(), [respelled], tmp_path, replace(SMALL, epochs=3), resume=True)["epochs"] == 3


def test_a_table_mixes_with_pulse_modules(tmp_path):
    class Mixed(PumpLab):
        def __init__(self):
            super().__init__()
            self.controls = pulses.Controls.for_circuit(CIRCUIT)

        def hold(self, values):
            self.held = values

    lab = Mixed()
    train(lab, [PUMP], tmp_path, replace(SMALL, epochs=15, candidates=20))
    assert list(lab.held) == [*lab.controls.parameter_space().names, PUMP.name]
    assert lab.held[PUMP.name] == pytest.approx(-21.1, abs=0.1)
    assert learned_controls(tmp_path).gates["SQRT_X(1)"].amplitude.item() == lab.held["SQRT_X(1).amplitude"]
    assert (
        train(Mixed(), [PUMP], tmp_path, replace(SMALL, epochs=16, candidates=20), resume=True)["epochs"]
        == 16
    )
    lab.controls.gates["M(1)"].duration = 400e-9
    with pytest.raises(InputError, match="other pulses"):
        train(lab, [PUMP], tmp_path, resume=True)


def test_a_lab_can_play_through_a_queue(tmp_path):
    class Queued(PumpLab):
        def __init__(self):
            super().__init__()
            self.jobs = adapters.Jobs(self.submit)

        def submit(self, candidates, shots):
            bits = super().play(candidates, shots)
            return type("Job", (), {"id": str(len(self.calls)), "result": lambda _: bits})()

        def play(self, candidates, shots):
            return self.jobs.play(candidates, shots)

    train(lab := Queued(), [PUMP], tmp_path)
    assert (tmp_path / "events.log").read_text().count("collected job") == len(lab.calls) > 2
    assert min(shots for _, shots in lab.calls) > 1


def test_a_threshold_that_hides_errors_is_reported(tmp_path):
    """Signals are 0 or 1 with Gaussian noise. A high threshold quietens the checks, and misreads the ones."""
    memory = stim.Circuit.generated("repetition_code:memory", distance=3, rounds=10)
    circuit = memory[:1] + stim.Circuit("X 0 2 4") + memory[1:]

    class Lab(PumpLab):
        def play(self, candidates, shots):
            bits = self.sampler.sample(len(candidates) * shots).reshape(len(candidates), shots, -1)
            thresholds = np.array([each["threshold"] for each in candidates])
            return self.rng.normal(bits, 0.3) > thresholds[:, None, None]

    settings = Settings(epochs=10, candidates=10, shots=500, eval_shots=4000)
    summary = train(Lab(circuit), [Parameter("threshold", 0.5, 0.1, "M*(*)")], tmp_path, settings, circuit)
    assert summary["outcome"] == "worse"
    assert qec_torch.read_run(tmp_path).parameters.learned.tolist() == [0.5]
    (warning,) = summary["warnings"]
    assert "logical error rate rose while the detection rate fell" in warning
    assert warning in closing_table(summary)
    events = (tmp_path / "events.log").read_text()
    assert warning in events
    assert events.count("logical error rate rose") == 2


@pytest.mark.parametrize("chance", [1e-4, 1e-2, 0.3])
def test_shot_noise_raises_no_alarm(chance):
    def alarms(before, after):
        failures = np.random.default_rng(0).binomial(20_000, [before, after], (300, 2)).tolist()
        evaluations = [
            [
                Evaluation(torch.zeros(1), edr, 0, LogicalErrors(20_000, n))
                for edr, n in zip((0.2, 0.1), row, strict=True)
            ]
            for row in failures
        ]
        return sum(logical_rise(*pair, AT_THE_CLOSE) is not None for pair in evaluations)

    assert alarms(chance, chance) <= 2  # At most 0.3 are expected.
    assert alarms(2 * chance, chance) == 0
    assert alarms(chance, 2 * chance + 0.002) == 300


def test_a_device_of_public_names_learns_and_resumes(tmp_path):
    class Own:
        source = circuits.repetition_code(3, 3)

        def __init__(self, parameter=PUMP):
            self.factor_graph = qec_torch.FactorGraph.from_parameters(self.source, [parameter])
            self.rng = np.random.default_rng(0)

        def run(self, candidates, shots):
            chances = 0.02 + 0.2 * (candidates.numpy() + 21.1) ** 2
            fired = self.rng.binomial(shots, chances, (len(candidates), self.source.num_detectors))
            return self.factor_graph.component_rates(fired / shots).numpy()

    qec_torch.train(Own(), tmp_path, SMALL)
    summary = qec_torch.train(Own(), tmp_path, replace(SMALL, epochs=12), resume=True)
    assert qec_torch.read_run(tmp_path).parameters.learned[0] == pytest.approx(-21.1, abs=0.05)
    assert summary["edr"]["initial"] == pytest.approx(0.052, abs=0.015)
    with pytest.raises(InputError, match="affects other detectors"):
        qec_torch.train(Own(replace(PUMP, affects="R(0)")), tmp_path, replace(SMALL, epochs=13), resume=True)
