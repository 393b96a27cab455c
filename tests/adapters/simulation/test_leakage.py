"""Leakage that lasts: real shots against closed forms, and exact rates against real shots."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import stim
import torch
from leaky_chips import HEATING, LIFETIME, leaky_device
from references import component_means, error_model_rates

import qec_torch
from qec_torch import adapters, circuits, decoding, pulses
from qec_torch.adapters.shared.controllers.rack import SimulatedRack
from qec_torch.decoding.leaky import simulator
from qec_torch.experiments.shared import probes
from qec_torch.runs.evaluator import Evaluator

deltakit_stim = pytest.importorskip("deltakit_stim")

NO_LEAKAGE = {"leakage_lifetime": None, "heating": 0.0, "pair": {}}
REPETITION = circuits.repetition_code(3, 6)


def nominal(device):
    return device.factor_graph.space.values


def off_swing(device, pattern="CZ(*).coupler.amplitude", by=0.015):
    values = nominal(device).clone()
    values[pulses.parameters.matching(device.factor_graph.space.names, pattern)] *= 1 + by
    return values


def final_populations(device, values, shots=200_000):
    """Of each qubit, just after the circuit's last measurement."""
    circuit = deltakit_stim.Circuit(device.leaky_text(values))
    circuit.append("HERALD_LEAKAGE_EVENT", range(circuit.num_qubits))
    return circuit.compile_sampler(seed=0).sample(shots)[:, -circuit.num_qubits :].mean(axis=0)


def assert_within_shot_noise(measured, expected, shots, tolerance=0.0):
    np.testing.assert_array_less(
        abs(measured - expected), 4 * np.sqrt(expected / shots) + tolerance * expected
    )


@pytest.mark.parametrize("removal", [0.0, 0.6])
@pytest.mark.parametrize("rounds", [2, 20])
def test_a_waiting_qubit_follows_the_closed_form(removal, rounds):
    circuit = stim.Circuit(
        f"R 0 1\nREPEAT {rounds} {{\nX 1\nTICK\nM 1\nDETECTOR rec[-1]\nR 1\nTICK\n}}\nM 0\nDETECTOR rec[-1]"
    )
    device = leaky_device(circuit, heating=5000.0, leakage_removal=removal)
    timeline = device.program.timeline
    starts = timeline.start[timeline.tape.each(lambda op: op.name == "M")] * timeline.dt
    cycle, heating = starts[1] - starts[0], float(device.truth["heating"][0])
    decay = np.exp(-cycle / LIFETIME)
    gained, kept = heating * LIFETIME * (1 - decay) * (1 - removal), decay * (1 - removal)
    expected = gained * (1 - kept**rounds) / (1 - kept)
    # The closed form is of first order in the population, which is at most 2.5%.
    assert_within_shot_noise(final_populations(device, nominal(device))[0], expected, 200_000, 0.015)


def test_removal_gives_the_published_population_and_reset_spares_only_measure_qubits():
    circuit = circuits.surface_code(3, 12)
    removed, reset, kept = (
        leaky_device(circuit, miscalibration=0.0, **options)
        for options in ({"leakage_removal": 0.9}, {}, {"has_reset": False})
    )
    removed, reset, kept = (final_populations(x, nominal(x), 50_000) for x in (removed, reset, kept))
    is_data = np.array([x % 2 == 1 for x, _ in circuit.get_final_qubit_coordinates().values()])
    assert is_data.sum() == 9
    assert 3e-4 < removed[is_data].mean() < 3e-3
    assert reset[is_data].mean() > 3 * removed[is_data].mean()
    assert kept[~is_data].mean() > 3 * reset[~is_data].mean()


@pytest.mark.parametrize("order", [["low", "high"], ["high", "low"]])
@pytest.mark.parametrize("floor", [0.0, 0.1])
def test_the_higher_qubit_leaks_and_passes_it_on(order, floor):
    qubits = {
        name: pulses.Qubit(frequency=frequency, leakage_lifetime=1e-2)
        for name, frequency in (("low", 4.8e9), ("high", 5.4e9))
    }
    pair = pulses.Pair(coupler="fixed", leakage=floor, leakage_transport=0.25)
    circuit = stim.Circuit("R 0 1\nX 0 1\nCZ 0 1\nM 0 1\nDETECTOR rec[-1]\nDETECTOR rec[-2]")
    chip = pulses.Chip(qubits=qubits, pairs={("low", "high"): pair})
    controls = pulses.Controls.for_circuit(circuit, chip=chip, qubits=order)
    device = adapters.SimulatedDevice(circuit, controls, miscalibration=0.0)
    values = nominal(device) if floor else off_swing(device, "CZ(*).flux*amplitude", 0.02)
    leaked = dict(zip(order, final_populations(device, values), strict=True))
    assert leaked["high"] > 0.02
    assert_within_shot_noise(leaked["low"], 0.25 * leaked["high"], 200_000, 0.02)
    if floor:
        assert_within_shot_noise(leaked["high"], float(device.truth["cz_leakage"]), 200_000, 0.02)


@pytest.mark.parametrize(
    "options", [{"leakage_removal": 0.9}, {}, {"has_reset": False}], ids=["removal", "reset", "neither"]
)
def test_exact_rates_agree_with_real_shots(options):
    circuit, shots = circuits.surface_code(3, 8), 300_000
    device = leaky_device(circuit, sampler="stim", miscalibration=0.0, **options)
    candidates = torch.stack([nominal(device), off_swing(device)])
    exact, real = device.exact_rates(candidates).numpy(), device.run(candidates, shots).numpy()
    counts = device.factor_graph.detector_counts.numpy()
    assert_within_shot_noise(real, exact, shots * counts, 0.01)
    cost, real_cost = exact[1] - exact[0], real[1] - real[0]
    assert abs(cost - real_cost) @ counts < 0.03 * real_cost @ counts

    # Far from calibration, leaks overlap, which the exact rates leave out.
    far = off_swing(device, by=0.07)
    np.testing.assert_allclose(device.exact_rates(far), device.run(far, 50_000), rtol=0.06, atol=0.003)

    plain = leaky_device(circuit, miscalibration=0.0, has_reset=options.get("has_reset", True), **NO_LEAKAGE)
    before = np.diff(plain.exact_rates(candidates).numpy(), axis=0)[0]
    assert cost @ counts > 1.1 * before @ counts


@pytest.mark.parametrize(
    "circuit",
    [
        stim.Circuit.generated(
            "repetition_code:memory", distance=3, rounds=4, after_clifford_depolarization=1e-3
        ),
        stim.Circuit.generated("surface_code:rotated_memory_x", distance=2, rounds=4),
        stim.Circuit("R 3 70\nREPEAT 3 {\nCX 3 70\nMPAD 0\nM 70\nDETECTOR rec[-1]\nCX rec[-1] 70\n}"),
    ],
    ids=["own noise", "X basis", "gaps and feedback"],
)
def test_other_circuits_agree_too(circuit):
    device = leaky_device(circuit, sampler="stim", heating=2000.0)
    exact, real = device.exact_rates(nominal(device)).numpy(), device.run(nominal(device), 200_000).numpy()
    assert_within_shot_noise(real, exact, 200_000 * device.factor_graph.detector_counts.numpy()[None], 0.02)


def test_leakage_goes_with_zz_and_crosstalk():
    qubits = {
        f"q{i}": pulses.Qubit(
            leakage_lifetime=LIFETIME,
            heating=2000.0,
            drive_crosstalk={f"q{(i + 1) % 5}": 0.02},
            flux_crosstalk={f"q{(i + 2) % 5}": 0.002},
        )
        for i in range(5)
    }
    pairs = {(f"q{i}", f"q{i + 1}"): pulses.Pair(zz=30e3, leakage=1e-3) for i in range(4)}
    controls = pulses.Controls.for_circuit(REPETITION, chip=pulses.Chip(qubits=qubits, pairs=pairs))
    device = adapters.SimulatedDevice(REPETITION, controls, sampler="stim")
    exact, real = device.exact_rates(nominal(device)).numpy(), device.run(nominal(device), 200_000).numpy()
    assert_within_shot_noise(real, exact, 200_000 * device.factor_graph.detector_counts.numpy()[None], 0.02)


def test_stim_confirms_the_exact_rates():
    device = leaky_device(REPETITION, heating=5000.0)
    circuit, graph = device.noisy_circuit(nominal(device)), device.factor_graph
    members = [np.flatnonzero(graph.component_of == index) for index in range(len(graph.detector_counts))]
    expected = component_means(error_model_rates(circuit), members)
    np.testing.assert_allclose(device.exact_rates(nominal(device))[0], expected, rtol=5e-3)


def test_leakage_that_is_gone_by_the_next_cycle_costs_what_depolarizing_does():
    circuit = stim.Circuit("REPEAT 3 {\nR 0 1\nX 0 1\nCZ 0 1\nM 0 1\nDETECTOR rec[-1]\nDETECTOR rec[-2]\n}")
    brief = leaky_device(circuit, **NO_LEAKAGE | {"leakage_lifetime": 1e-7})
    plain = leaky_device(circuit, **NO_LEAKAGE)
    np.testing.assert_allclose(*(x.exact_rates(off_swing(x)) for x in (brief, plain)), rtol=1e-3)
    assert plain.leaky_text(nominal(plain)) is None
    assert brief.truth.kinds == [*plain.truth.kinds, "heating", "cz_leakage"]


def test_rates_are_differentiable():
    device = leaky_device(circuits.repetition_code(2, 3))
    values, scale = off_swing(device), device.factor_graph.space.scale
    steps = torch.zeros_like(values, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: device.exact_rates(values + x * scale), steps, fast_mode=True)


@pytest.mark.parametrize("removal", [0.0, 0.9])
def test_the_cost_stops_growing_with_the_rounds(removal):
    short, long = (leaky_device(circuits.repetition_code(3, n), leakage_removal=removal) for n in (80, 160))
    assert short.noisy_tape.width == long.noisy_tape.width


def test_heating_can_drift():
    device = leaky_device(REPETITION)
    before = device.exact_rates(nominal(device))
    device.add_drift("heating(*)", lambda times: 20 * HEATING + 0 * times)
    assert (device.exact_rates(nominal(device)) > before).all()


@pytest.mark.parametrize(
    "stated",
    [
        {"heating": 1.0},
        {"leakage_removal": 0.5},
        {"pair": {"leakage": 1e-4}},
        {"pair": {"leakage_transport": 0.1}},
    ],
)
def test_leakage_without_a_lifetime_is_refused(stated):
    device = leaky_device(REPETITION, **NO_LEAKAGE | stated)
    with pytest.raises(qec_torch.InputError, match="has no leakage_lifetime"):
        device.run(nominal(device), 10)


def test_a_missing_simulator_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "deltakit_stim", None)
    with pytest.raises(qec_torch.InputError, match="pip install deltakit-stim"):
        simulator(leaky=True)


def test_evaluations_and_probes_decode_leaky_shots(monkeypatch):
    device = leaky_device(REPETITION, heating=2e4)
    values = nominal(device)
    circuit, text = device.noisy_circuit(values), device.leaky_text(values)
    # Only shots of this circuit flip the observable without a trace.
    marked = f"{text}\nMPAD(1) 0\nOBSERVABLE_INCLUDE(0) rec[-1]"
    monkeypatch.setattr(device, "leaky_text", lambda _: marked)
    settings = qec_torch.Settings(eval_shots=2000)
    with ThreadPoolExecutor(1) as executor:
        alone, spread = (
            Evaluator(device, settings, x)(values, name="a", epoch=0).ler for x in (None, executor)
        )
    assert alone == spread
    assert alone.failures > 1200
    fitting = Evaluator(device, qec_torch.Settings(eval_shots=2000, prior_window=1000))
    assert fitting(values, name="a", epoch=0).ler.failures > 1200

    monkeypatch.setattr(probes, "_device", lambda chip, thread: device)
    ((_, flips),) = probes.take_shots(probes.Probe(chip=None, shots=2000), [(0, 2000)])
    assert flips.mean() > 0.55
    with pytest.raises(qec_torch.InputError, match="leaky_text has 0 detectors"):
        decoding.measure_logical_errors(circuit, shots=10, leaky_text="M 0")


def test_a_rack_reads_a_leaked_qubit_at_random_and_its_partner_too():
    circuit = stim.Circuit("R 0 1\nREPEAT 2 {\nCZ 0 1\nM 0 1\nDETECTOR rec[-1]\nDETECTOR rec[-2]\n}")
    qubits = {"hot": pulses.Qubit(leakage_lifetime=1e-2), "cold": pulses.Qubit(leakage_lifetime=1e-2)}
    chip = pulses.Chip(qubits=qubits, pairs={("hot", "cold"): pulses.Pair(leakage=0.3)})
    rack = SimulatedRack(pulses.Controls.for_circuit(circuit, chip=chip))
    bits = rack.acquire(rack.chip.program.schedule(nominal(rack.chip)), 100_000)[0]
    leak = float(rack.chip.truth["cz_leakage"])
    # A leak in the first CZ makes both results random, where independent errors would leave them unrelated.
    assert (bits[:, 0] & bits[:, 1]).mean() == pytest.approx(leak / 4, abs=0.01)
    # And it is still there in the second.
    assert (bits[:, :2] ^ bits[:, 2:]).mean(axis=0).max() == pytest.approx(
        (1 - (1 - leak) ** 2) / 2, abs=0.02
    )
