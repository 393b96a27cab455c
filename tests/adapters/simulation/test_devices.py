import numpy as np
import pytest
import stim
import torch
from references import matching_failures

import qec_torch
from qec_torch import InputError, circuits, pulses
from qec_torch.adapters import QuadraticDevice, SimulatedDevice


def mean_rate(device, values):
    return device.factor_graph.mean_rate(device.exact_rates(values))


@pytest.mark.parametrize(("distance", "per_gate", "count"), [(3, 1, 41), (15, 30, 38_670)])
def test_the_quadratic_device_has_the_papers_parameter_counts(distance, per_gate, count):
    device = QuadraticDevice(circuits.surface_code(distance, 3), params_per_gate=per_gate)
    assert device.factor_graph.mask.shape[1] == count


def test_quadratic_noise_is_the_papers_formula_and_goes_between_fused_gates():
    circuit = stim.Circuit("I 2\nCX 0 1\nCX 1 2\nCZ 1 0\nM 2\nCX rec[-1] 0 sweep[0] 1\nDETECTOR rec[-1]")
    device = QuadraticDevice(circuit, params_per_gate=2)
    assert device.factor_graph.space.names == ("PAIR(0-1).p0", "PAIR(0-1).p1", "PAIR(1-2).p0", "PAIR(1-2).p1")
    assert ((device.truth["sensitivity"] >= 0.25e-2) & (device.truth["sensitivity"] <= 0.75e-2)).all()
    a, b = (
        3e-3 + (device.truth["sensitivity"] * (1 - device.truth["optimum"]) ** 2).view(2, 2).sum(1)
    ).tolist()
    expected = f"""
        I 2
        CX 0 1
        DEPOLARIZE2({a}) 0 1
        CX 1 2
        DEPOLARIZE2({b}) 1 2
        CZ 0 1
        DEPOLARIZE2({a}) 0 1
        M(0.005) 2
        CX rec[-1] 0 sweep[0] 1
        DETECTOR rec[-1]
    """
    assert device.noisy_circuit(torch.ones(4)).approx_equals(stim.Circuit(expected), atol=1e-15)


@pytest.mark.parametrize("make", [QuadraticDevice, SimulatedDevice])
def test_a_circuits_own_noise_replaces_the_floor(make):
    device = make(stim.Circuit("R 0\nX 0\nX_ERROR(0.0123456789) 0\nM 0\nDETECTOR rec[-1]"))
    assert float(mean_rate(device, device.optimal_values())) == pytest.approx(0.0123456789, abs=1e-5)
    assert "X_ERROR(0.0123456789)" in device.noisy_text(device.optimal_values())


@pytest.mark.parametrize(("distance", "willow"), [(3, 5.0e-3), (5, 2.5e-3), (7, 1.4e-3)])
def test_a_calibrated_chip_is_within_a_factor_of_three_of_willow(distance, willow):
    device = SimulatedDevice(circuits.surface_code(distance, 10), miscalibration=0)
    failures = matching_failures(device.noisy_circuit(device.factor_graph.space.values), shots=8000)
    assert willow / 3 < (1 - (1 - 2 * failures) ** 0.1) / 2 < willow * 3


def test_one_seed_is_one_chip_for_every_circuit():
    whole, patch = (
        SimulatedDevice(circuit, seed=4).truth
        for circuit in (
            circuits.surface_code(5, 3),
            circuits.surface_code(3, 2, basis="X", within=5, offset=(2, 0)),
        )
    )
    known = dict(zip(whole.names, whole.values.tolist(), strict=True))
    shared = [
        (known[name], value)
        for name, value in zip(patch.names, patch.values.tolist(), strict=True)
        if name in known
    ]
    assert len(shared) > 300
    assert all(a == b for a, b in shared)


@pytest.fixture(scope="module")
def calibrated():
    device = SimulatedDevice(circuits.repetition_code(2, 4, basis="X"), seed=1)
    return device, device.optimal_values()


def test_the_optimum_is_a_minimum_and_near_the_floor(calibrated):
    device, best = calibrated
    space, lowest = device.factor_graph.space, mean_rate(device, best)
    gap = mean_rate(device, space.values) - lowest
    steps = 0.1 * torch.diag(space.scale)
    assert (mean_rate(device, torch.cat([best + steps, best - steps])) > lowest - 1e-4 * gap).all()
    nominal = SimulatedDevice(circuits.repetition_code(2, 4, basis="X"), seed=1, miscalibration=0)
    assert lowest < mean_rate(nominal, space.values) + 0.01 * gap


def test_spoiling_each_kind_raises_the_rate_and_training_brings_it_back():
    circuit = circuits.surface_code(2, 4)
    device = SimulatedDevice(circuit, seed=1)
    graph, space, best = device.factor_graph, device.factor_graph.space, device.optimal_values()
    lowest, kinds = mean_rate(device, best), np.array(space.kinds)
    assert len(set(kinds)) == 5 + 5 + 7 + 8 + 1
    scale = qec_torch.measure_sensitivity(device, values=best)
    spoiled = torch.stack(
        [best + 5 * scale * torch.from_numpy(kinds == k) for k in dict.fromkeys(space.kinds)]
    )
    rises = mean_rate(device, spoiled) - lowest
    assert (rises > 0.1 * lowest).all()

    # No learner is told which kind was spoiled. One device call serves them all.
    bounds = {"lower": space.lower, "upper": space.upper}
    learners = [qec_torch.Learner(graph.mask, start, scale, **bounds) for start in spoiled]
    for _ in range(60):
        rates = device.run(torch.cat([learner.ask(20) for learner in learners]), shots=100_000)
        for learner, own_rates in zip(learners, rates.split(20), strict=True):
            learner.tell(own_rates, graph.detector_counts * 100_000)
    left = (mean_rate(device, torch.stack([learner.mean for learner in learners])) - lowest) / rises
    assert (left < 0.1).all(), dict(zip(dict.fromkeys(space.kinds), left.tolist(), strict=True))


class Exploding(pulses.Drag):
    def waveform(self, dt):
        return super().waveform(dt) / self.alpha


def test_bad_input_is_named(calibrated):
    device, best = calibrated
    with pytest.raises(InputError, match="shape"):
        device.run(best[1:], 10)
    with pytest.raises(InputError, match="not finite"):
        device.run(best * torch.nan, 10)
    with pytest.raises(InputError, match="shots"):
        device.run(best, 0)
    circuit = stim.Circuit("X 0\nM 0\nDETECTOR rec[-1]")
    controls = pulses.Controls.for_circuit(circuit)
    with pytest.raises(InputError, match="another circuit"):
        SimulatedDevice(circuits.surface_code(), controls)
    controls.replace("X", Exploding(alpha=0))
    with pytest.raises(InputError, match=r"drive of X\(0\) is not finite"):
        SimulatedDevice(circuit, controls).run(controls.parameter_space().values, 10)


@pytest.mark.parametrize("within_epoch", [False, True])
def test_candidates_that_are_simulated_a_few_at_a_time_get_the_same_rates(monkeypatch, within_epoch):
    def rates():
        device = SimulatedDevice(circuits.repetition_code(2, 2))
        device.add_drift("frequency(*)", lambda t: 2e6 * t, within_epoch=within_epoch)
        space = device.factor_graph.space
        return device.run(space.values + torch.linspace(-1, 1, 5)[:, None] * space.scale, shots=10**9)

    together = rates()
    monkeypatch.setattr("qec_torch.adapters.simulation.pulse._QUBITS_AT_ONCE", 6)
    torch.testing.assert_close(rates(), together, rtol=0, atol=1e-8)
