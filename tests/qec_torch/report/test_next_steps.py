"""The report's estimates, against Stim and against chips whose faults are known.

Run as a module, it prints the table of docs/report.md.
"""

import runpy
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import stim
import torch

import qec_torch
from qec_torch import Settings, adapters, circuits, pulses
from qec_torch.core.tape.reading import read
from qec_torch.report.budget import error_budget
from qec_torch.report.exposure import exposure
from qec_torch.report.next_steps import budget_of, next_steps

EXAMPLES = Path(__file__).parents[3] / "examples"
# Not in the proportions that the budget's prior has.
USUAL = {"CZ": 4e-3, "M": 8e-3, "R": 2e-3, "idle": 1e-2, "H": 7e-4, "X": 7e-4}
NOISE = {"CZ": "DEPOLARIZE2", "R": "X_ERROR", "H": "DEPOLARIZE1", "X": "DEPOLARIZE1"}


class StimMemory:
    """A surface code with an error probability for each gate, whose rates come from Stim's error model."""

    def __init__(self, distance):
        circuit, self.lines = circuits.surface_code(distance, 4), []
        self.component_of = qec_torch.FactorGraph.empty(read(circuit)).component_of
        self.counts = np.bincount(self.component_of)
        self.exposure = exposure(read(circuit), self.component_of, {})
        for op in circuit.flattened():
            if op.name not in USUAL:
                self.lines.append((str(op), ""))
                continue
            groups = [sorted(target.value for target in group) for group in op.target_groups()]
            for qubits in groups:
                targets = " ".join(map(str, qubits))
                noisy = "M" if op.name == "M" else f"{op.name} {targets}\n{NOISE[op.name]}"
                self.lines.append((f"{noisy}({{}}) {targets}", f"{op.name}({targets.replace(' ', '-')})"))
            waiting = [q for q in range(circuit.num_qubits) if op.name == "M" and [q] not in groups]
            self.lines += [(f"DEPOLARIZE1({{}}) {q}", f"idle({q})") for q in waiting]

    def errors(self, rng):
        names = self.exposure.names
        return {name: USUAL[name.partition("(")[0]] * rng.lognormal(0, 0.3) for name in names}

    def rates(self, errors):
        circuit = stim.Circuit("\n".join(line.format(errors.get(name, 0)) for line, name in self.lines))
        parities = np.ones(circuit.num_detectors)
        for line in str(circuit.detector_error_model()).splitlines():
            if line.startswith("error"):
                chance, targets = line[6:].split(")")
                parities[[int(x[1:]) for x in targets.split() if x[0] == "D"]] *= 1 - 2 * float(chance)
        return np.bincount(self.component_of, (1 - parities) / 2) / self.counts

    def trials(self, factor, count):
        """Of `count` chips with one CZ at `factor` times the usual error, in how many each thing happened."""
        rng, found = np.random.default_rng(0), defaultdict(float)
        for _ in range(count):
            errors = self.errors(rng)
            bad = rng.choice([name for name in errors if name.startswith("CZ")])
            errors[bad] = factor * USUAL["CZ"]
            rates = self.rates(errors)
            budget = error_budget(self.exposure, rates, self.counts, 0 * rates)
            found["any stands out"] += bool(budget.suspects)
            found["it is first"] += any(bad in budget.gates[group] for group in list(budget.suspects)[:1])
            held = dict(zip(errors, (self.counts @ self.exposure.flips) * list(errors.values()), strict=True))
            truth = np.array([sum(held[name] for name in group) for group in budget.gates]) / sum(
                held.values()
            )
            found["within 2σ"] += float(np.mean(abs(budget.shares - truth) < 2 * budget.errors))
        return dict(found)


@pytest.fixture(scope="module")
def memory():
    return StimMemory(3)


def test_exposures_give_stims_rates(memory):
    errors = memory.errors(np.random.default_rng(0))
    y = memory.exposure.flips @ np.array(list(errors.values()))
    # They agree to first order in errors of about 1%.
    np.testing.assert_allclose(-np.expm1(-2 * y) / 2, memory.rates(errors), rtol=0.02)


def test_a_bad_gate_stands_out_and_ordinary_ones_seldom_do(memory):
    bad, ordinary = memory.trials(10, 15), memory.trials(1, 15)
    assert bad["it is first"] >= 13
    assert ordinary["any stands out"] <= 2
    assert min(bad["within 2σ"], ordinary["within 2σ"]) > 0.85 * 15


def test_missing_and_stuck_rates_are_left_out(memory):
    rates = memory.rates(memory.errors(np.random.default_rng(0)))
    rates[:3] = np.nan, 0, 0.5
    budget = error_budget(memory.exposure, rates, memory.counts, 0 * rates)
    assert (budget.suspects, budget.shares.sum()) == ({}, pytest.approx(1, abs=0.02))
    assert error_budget(memory.exposure, np.nan * rates, memory.counts, rates) is None


def pulse_run(out, faults):
    """Errors at pulse level are not the depolarizing ones of the budget."""
    circuit = circuits.surface_code(3, 3)
    controls = pulses.Controls.for_circuit(circuit)
    controls.freeze("*")
    controls.freeze("SQRT_X*.amplitude", frozen=False)
    device = adapters.SimulatedDevice(circuit, controls, miscalibration=0)
    for name, size in faults.items():
        device.add_drift(name, adapters.drift.Step(size))
    # Steps are limited, so that a large offset is still there at the end.
    qec_torch.train(device, out, Settings(epochs=5, max_step=0.3, eval_shots=0))
    return device, qec_torch.read_run(out)


def test_a_mistuned_gate_comes_first_and_is_called_tunable(tmp_path):
    steps = next_steps(pulse_run(tmp_path, {"SQRT_X(4).amplitude": 0.055})[1])
    assert "H(4)" in steps.table[1][0]
    assert "Can tuning remove it? Perhaps" in steps.gates
    assert steps.tuning.startswith("More epochs should still help")


def test_a_faulty_gate_is_told_from_a_mistuned_one_and_gains_are_true(tmp_path):
    offsets = {"SQRT_X(12).amplitude": 0.045, "SQRT_X(16).amplitude": 0.016}
    device, record = pulse_run(tmp_path, {"pair_error(5-8)": 0.06} | offsets)
    steps = next_steps(record)
    answers = {row[0]: row[3] for row in steps.table if row[4].startswith("stands out")}
    assert answers.keys() == {"CZ(5-8)", "M(12), R(12) and H(12)"}
    assert answers["CZ(5-8)"].startswith("hardly")
    assert answers["M(12), R(12) and H(12)"].startswith("perhaps")
    assert "More epochs should still help" in steps.tuning
    assert "look first at CZ(5-8)" in steps.gates
    assert "Can tuning remove it? Hardly" in steps.gates
    truly_left = 1 - record.summary["edr"]["optimal"] / record.summary["edr"]["learned"]
    assert truly_left / 2 < record.chip.mean(record.chip.tunable) < 1.2 * truly_left
    assert budget_of(record).shares.sum() == pytest.approx(1, abs=0.02)

    table = record.parameters
    changed = [table.names.index(name) for name in offsets]
    assert np.argsort(-table.gain)[:2].tolist() == changed
    undone = np.tile(table.learned, (3, 1))
    undone[[1, 2], changed] = table.initial[changed]
    learned, *without = device.factor_graph.mean_rate(device.exact_rates(torch.from_numpy(undone))).tolist()
    np.testing.assert_allclose(table.gain[changed], np.subtract(without, learned), rtol=0.3)


def ion_run(out, plant, **settings):
    """Of the examples' trapped ions, which have no prior and share no physics with our simulations."""
    circuit = qec_torch.read_circuit(EXAMPLES / "ion_memory.stim")
    knobs = qec_torch.read_parameters(EXAMPLES / "ion_knobs.csv")
    lab = runpy.run_path(str(EXAMPLES / "ion_lab.py"))["Lab"](circuit)
    lab.trap.best = {knob.name: knob.value for knob in knobs}
    plant(lab.trap)
    device = adapters.ControllerDevice(adapters.TableController(lab, circuit, knobs))
    qec_torch.train(device, out, Settings(candidates=20, eval_shots=0, **settings))
    truly_left = 1 - lab.trap.detection_rate(lab.trap.best) / lab.trap.detection_rate(lab.loaded)
    return next_steps(qec_torch.read_run(out)), truly_left


def test_a_noisy_ion_gate_comes_first_and_is_beyond_tuning(tmp_path):
    def plant(trap):
        usual = trap.molmer_sorensen
        trap.molmer_sorensen = lambda knobs, rabi, ion: (
            usual(knobs, rabi, ion) + "\nDEPOLARIZE2(0.04) 3 4" * (ion == 3)
        )

    steps, truly_left = ion_run(tmp_path, plant, epochs=12, eval_every=6, shots=16_000)
    gates, _, times_the_usual, answer, _ = steps.table[1]
    assert (gates, answer.partition(":")[0]) == ("SQRT_XX(3-4)", "hardly")
    assert float(times_the_usual) == pytest.approx(0.044 / 0.004, rel=0.3)
    assert truly_left < 0.1


@pytest.mark.parametrize("eval_every", [3, 10])
def test_a_run_without_a_prior_is_not_called_done_while_a_gate_is_far_off(tmp_path, eval_every):
    def plant(trap):
        trap.best["MS 3-4 amplitude"] = 0.7

    steps, truly_left = ion_run(tmp_path, plant, epochs=6, max_step=0.2, eval_every=eval_every)
    assert truly_left > 0.3
    assert steps.tuning.startswith("More epochs may still help")
    assert not any(row[3].startswith("hardly") for row in steps.table)
    # The gate's error is XX, of which this code sees only the part on the check ion.
    assert "M(3)" in steps.table[1][0]
    assert "A two-qubit gate whose error falls on just that qubit" in steps.gates


if __name__ == "__main__":
    for distance in (3, 5):
        for factor in (1, 3, 5, 10):
            print(f"distance {distance}, factor {factor}, of 50:", StimMemory(distance).trials(factor, 50))
