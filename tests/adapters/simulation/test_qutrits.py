"""The exact simulator of qutrits, against QuTiP, Stim and closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
import qutip
import stim
import torch
from manual import ROOT
from whole_shot import record_probabilities

import qec_torch
from qec_torch import circuits
from qec_torch.adapters.simulation.qutrits.density import expected_signs
from qec_torch.adapters.simulation.qutrits.device import QutritDevice
from qec_torch.adapters.simulation.qutrits.hamiltonian import Crosstalk, Hamiltonian
from qec_torch.adapters.simulation.qutrits.optimum import descend
from qec_torch.adapters.simulation.qutrits.ordering import largest_state
from qec_torch.adapters.simulation.qutrits.shot import steps_of
from qec_torch.adapters.simulation.qutrits.signals import signals_of
from qec_torch.adapters.simulation.qutrits.trajectories import sample_bits
from qec_torch.core.errors import InputError
from qec_torch.pulses import Channel, Controls, Readout, Reset, realistic_chip, render

CHIP = qec_torch.read_chip(ROOT / "examples" / "chip.toml")
PARITY = """
    R 0 1 2
    H 1 2
    X 0
    CZ 0 1 1 2
    H 1
    MR 1
    H 1
    CZ 0 1
    H 1 2
    M 0 1 2
    DETECTOR rec[-2]
    DETECTOR rec[-3]
"""


def quick_device(circuit, **options):
    """With short readouts and resets, which spare the reference most of its samples."""
    controls = Controls.for_circuit(circuit)
    controls.replace("M", Readout(duration=8e-9, ramp=0))
    controls.replace("R", Reset(width=4e-9, wait=4e-9, ramp=0))
    return QutritDevice(circuit, controls, **options)


def scattered(device, spread, count=1):
    space = device.program.space
    noise = torch.from_numpy(np.random.default_rng(0).standard_normal((count, len(space))))
    return (space.values + spread * space.scale * noise).clamp(space.lower, space.upper)


def hamiltonian_of(device, values, **crosstalk):
    hidden = device.truth.split(device.truth.values[None])
    return Hamiltonian(device.program.schedule(values), device.model, hidden, Crosstalk(**crosstalk))


def fired(device, values, shots):
    events, _ = device.detection_events(values, shots)
    return np.unpackbits(events, axis=1, count=device.source.detector_count, bitorder="little")


def assert_counts_agree(frequencies, probabilities, shots):
    assert (
        abs(frequencies - probabilities) <= 4.5 * np.sqrt(probabilities * (1 - probabilities) / shots)
    ).all()


CROSSTALK = {
    "zz": {(0, 1): 300e3, (1, 2): -200e3},
    "drive": np.array([[1, 0.05j, 0], [-0.04, 1, 0.03], [0.02, 0.06 - 0.03j, 1]]),
    "flux": np.array([[1, 0.02, 0], [-0.03, 1, 0.01], [0.015, 0.02, 1]]),
}


@pytest.mark.parametrize(
    "crosstalk",
    [{}, CROSSTALK, {"zz": {(0, 1): 30e3, (1, 2): -20e3}}],
    ids=["alone", "with crosstalk", "with weak ZZ"],
)
def test_every_record_is_as_likely_as_in_qutip(crosstalk):
    device = quick_device(stim.Circuit(PARITY), miscalibration=2, seed=3)
    (values,) = scattered(device, 1.0)
    expected = record_probabilities(device, values, **crosstalk)
    records, probabilities = np.array(list(expected)), np.array(list(expected.values()))
    signs = (-1) ** (records @ records.T) @ probabilities

    def error(longest_piece=None, without=None):
        given = {k: x if k == "zz" else torch.from_numpy(x) for k, x in crosstalk.items() if k != without}
        steps = steps_of(hamiltonian_of(device, values, **given), longest_piece=longest_piece)
        ours = expected_signs(steps, records.T.astype(bool), 3, 1)[0].numpy()
        return abs(ours - signs).max() / 2, steps

    default, steps = error()
    assert default < 2e-4
    assert (default if crosstalk is CROSSTALK else error(longest_piece=2e-9)[0]) < 2e-5
    assert all(
        error(8e-9, without=name)[0] > (5e-3 if crosstalk is CROSSTALK else 1e-3) for name in crosstalk
    )
    bits = sample_bits(steps, 3, 1, 20_000, np.random.default_rng(0))[0]
    assert_counts_agree((bits[:, None] == records).all(-1).mean(0), probabilities, len(bits))


def test_carrying_zz_through_pulses_and_long_waits_changes_nothing(monkeypatch):
    circuit = stim.Circuit(
        "H 0 1 2\nTICK\nSQRT_X 1\nTICK\nM 3\nTICK\nH 0 2\nSQRT_X 1\nTICK\nM 0 1 2\nDETECTOR rec[-1]"
    )
    device, parities = QutritDevice(circuit, seed=1), np.array(list(np.ndindex(2, 2, 2, 2)), bool).T
    hamiltonian = hamiltonian_of(device, scattered(device, 1.0), zz={(0, 1): 300e3, (1, 2): -30e3})
    carried = steps_of(hamiltonian)
    monkeypatch.setattr("qec_torch.adapters.simulation.qutrits.shot._MOST_CARRIED", 0)
    in_place = steps_of(hamiltonian)
    assert len(carried) < len(in_place)
    ours, expected = (expected_signs(steps, parities, 4, 1) / 2 for steps in (carried, in_place))
    torch.testing.assert_close(ours, expected, atol=2e-6, rtol=0)


def test_single_precision_is_within_a_tenth_of_a_count():
    circuit = circuits.repetition_code(2, 4)
    device = QutritDevice(circuit, Controls.for_circuit(circuit, chip=realistic_chip(circuit)))
    steps = device._steps(scattered(device, 1.0, 3), device.truth.values[None])
    error = (device._rates(steps, 3, torch.float32) - device._rates(steps, 3)).abs().max()
    assert 0 < error < 0.1 / 100_000


def test_a_detuned_pair_and_a_stray_drive_evolve_as_in_qutip():
    circuit = stim.Circuit("X 0\nCZ 0 1\nM 0 1\nDETECTOR rec[-1]")
    device = QutritDevice(
        circuit, Controls.for_circuit(circuit, chip=CHIP, qubits=["D1", "Z1"]), miscalibration=0
    )
    values, timeline, model = device.program.space.values, device.program.timeline, device.model
    hamiltonian = hamiltonian_of(device, values, drive=torch.tensor([[1, 0, 0], [0.5, 1, 0], [0, 0, 1]]))
    sent = render(device.program.schedule(values))
    a, gap = qutip.destroy(3), 4.81e9 - 5.43e9
    n, leaked = a.dag() * a, -220e6 * qutip.fock_dm(3, 2)

    def evolved(hamiltonians, dt):
        return np.linalg.multi_dot([(-2j * np.pi * dt * h).expm().full() for h in hamiltonians][::-1])

    # In the frame of the stray drive, its samples stand still.
    omegas = 0.5 * model.lines[1].drive_strength * sent[Channel("drive", (0,))].numpy()[:32]
    stray = evolved([leaked - gap * n + (x * a.dag() + np.conj(x) * a) / 2 for x in omegas], 1e-9)
    stray = (-2j * np.pi * gap * 32e-9 * n).expm().full() @ stray
    assert abs(stray - np.diag(stray.diagonal())).max() > 1e-4
    np.testing.assert_allclose(hamiltonian.evolve((1,), 0, 32, None)[0], stray, atol=3e-6)

    position = next(t for t in range(len(timeline.tape)) if timeline.tape.at(t).name == "CZ")
    start, fit, one = int(timeline.start[position]), model.fits["CZ(0-1)"], qutip.qeye(3)
    g = model.links[0].coupling.fixed
    idle = ((gap * n + leaked) & one) + (one & leaked) + g * ((a.dag() & a) + (a & a.dag()))
    flux = torch.stack([torch.zeros(40), sent[Channel("flux", (1,))][start : start + 40]])
    moves = fit.stretch * model.detuning(flux, np.arange(2))[1].numpy()
    bare = evolved([idle + fit.shift * (n & one) + x * (one & n) for x in moves], 1e-9)
    energies, states = np.linalg.eigh(idle.full().real)
    order = abs(states).argmax(1)
    energies, states = energies[order], states[:, order] * np.sign(states[np.arange(9), order])
    first, second = np.divmod(np.arange(9), 3)
    before = np.exp(2j * np.pi * gap * first * start * 1e-9)
    after = before * np.exp(2j * np.pi * (energies[3] * first + energies[1] * second) * 40e-9)
    expected = after[:, None] * (states.T @ bare @ states) * before.conj()
    np.testing.assert_allclose(
        hamiltonian.evolve((0, 1), start, start + 40, position)[0], expected, atol=1e-6
    )


def test_channels_are_those_of_render():
    circuit = stim.Circuit("H 0\nS 1\nISWAP 0 1\nH 0 1\nCZ 0 1\nH 1\nMR 0 1\nH 0\nM 0")
    controls = Controls.for_circuit(circuit)
    controls.replace("ISWAP", Controls.for_circuit(circuit).gates["CZ(0-1)"])
    program = controls.compile()
    space = program.space
    schedule = program.schedule(
        space.values + space.scale * torch.linspace(-1, 1, 2 * len(space)).view(2, -1)
    )
    drive = signals_of(schedule).drive
    for candidate, qubit in np.ndindex(2, 2):
        expected = render(schedule, candidate)[Channel("drive", (qubit,))]
        torch.testing.assert_close(drive[candidate, qubit], expected[: drive.shape[-1]])


@pytest.mark.parametrize("task", ["repetition_code:memory", "surface_code:rotated_memory_x"])
def test_good_gates_with_pauli_noise_agree_with_stim(task):
    circuit = stim.Circuit.generated(
        task, distance=2, rounds=2, after_clifford_depolarization=0.02, before_measure_flip_probability=0.03,
        after_reset_flip_probability=0.01,
    )  # fmt: skip
    device = QutritDevice(circuit, miscalibration=0)
    values = device.program.space.values
    signs = np.ones(circuit.num_detectors)
    for error in circuit.detector_error_model().flattened():
        if error.type == "error":
            flipped = [target.val for target in error.targets_copy() if target.is_relative_detector_id()]
            signs[flipped] *= 1 - 2 * error.args_copy()[0]
    np.testing.assert_allclose(device.detector_rates(values)[0], (1 - signs) / 2, atol=2e-4)

    shots = 10_000
    events, flips = device.detection_events(values, shots)
    theirs = circuit.compile_detector_sampler(seed=0).sample(
        100 * shots, separate_observables=True, bit_packed=True
    )
    outcomes = [2 * x[0][:, 0].astype(int) + x[1][:, 0] for x in ((events, flips), theirs)]
    ours, expected = (np.bincount(x, minlength=512) / len(x) for x in outcomes)
    assert_counts_agree(ours[expected > 2e-3], expected[expected > 2e-3], shots)


def test_pauli_noise_is_about_the_circuits_axes():
    circuit = stim.Circuit("H 0\nS 0\nPAULI_CHANNEL_1(0.1, 0.2, 0.03) 0\nMY(0.01) !0\nDETECTOR rec[-1]")
    device = QutritDevice(circuit, miscalibration=1)
    rate = device.detector_rates(device.twirled.optimal_values())
    assert float(rate) == pytest.approx(0.13 * 0.99 + 0.87 * 0.01, abs=1e-4)


def test_over_rotations_add_as_angles():
    device = QutritDevice(
        stim.Circuit("X_ERROR(1e-30) 0\n" + "X 0\n" * 4 + "M 0\nDETECTOR rec[-1]"), miscalibration=0
    )
    angles = []
    for gain in (0.97, 1.03):
        device.truth["drive_gain"][:] = gain
        angles.append(2 * float(device.exact_rates(device.program.space.values).sqrt().arcsin()))
    assert sum(angles) == pytest.approx(4 * 0.06 * np.pi, rel=0.02)


def test_only_excited_qubits_decay():
    circuit = stim.Circuit("X 0\nTICK\nM 2\nTICK\nM 0 1\nDETECTOR rec[-2]\nDETECTOR rec[-1]")
    device = QutritDevice(circuit, miscalibration=0)
    device.truth["t1"][:], device.truth["gate_error"][:], device.truth["readout_error"][:] = 5e-6, 0, 0
    excited, ground = device.detector_rates(device.program.space.values)[0].tolist()
    assert excited == pytest.approx(1 - np.exp(-520e-9 / 5e-6), rel=0.02)
    assert ground == pytest.approx(0, abs=1e-12)


def test_leakage_reads_as_1_and_lasts_until_a_reset():
    circuit = stim.Circuit("""
        X_ERROR(1e-30) 0
        X 0 1
        CZ 0 1
        M 0 1
        X 0 1
        M 0 1
        R 0 1
        M 0 1
        DETECTOR rec[-6] rec[-5]
        DETECTOR rec[-4] rec[-6]
        DETECTOR rec[-3] rec[-5]
        DETECTOR rec[-2]
        DETECTOR rec[-1]
    """)
    device = QutritDevice(circuit, miscalibration=0)
    values = device.twirled.optimal_values()
    device.truth["coupler_offset"][:] = 600e6
    leaked, *stuck, first, second = device.detector_rates(values)[0].tolist()
    assert leaked > 0.1
    assert sorted(stuck) == pytest.approx([0, leaked], abs=2e-3)
    assert first == second == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("has_reset", [True, False])
def test_a_labs_chip_is_the_twirled_devices(has_reset, tmp_path):
    text = (ROOT / "examples" / "chip.toml").read_text("utf-8")
    (path := tmp_path / "chip.toml").write_text(
        text if has_reset else text.replace("reset = {", "# {"), "utf-8"
    )
    circuit = circuits.repetition_code(3, 3)
    device = QutritDevice(circuit, Controls.for_circuit(circuit, chip=qec_torch.read_chip(path)), seed=1)
    values = device.twirled.optimal_values()
    ours, twirled = (device.factor_graph.mean_rate(x.exact_rates(values)) for x in (device, device.twirled))
    assert float(ours) == pytest.approx(float(twirled), rel=0.1)
    assert_counts_agree(fired(device, values, 4000).mean(0), device.detector_rates(values)[0].numpy(), 4000)


def test_runs_scatter_as_real_shots_do():
    device = quick_device(circuits.repetition_code(2, 4), miscalibration=2, seed=1)
    device.truth["readout_error"][:] = 0.1
    (values,), graph, shots = scattered(device, 0.5), device.factor_graph, 1000
    weights = np.eye(len(graph.detector_counts))[graph.component_of] / graph.detector_counts.numpy()
    expected = np.cov((fired(device, values, 50_000) @ weights).T)
    rates = torch.cat([device.run(values.expand(100, -1), shots) for _ in range(6)]).numpy()
    deviations = np.sqrt(expected.diagonal())
    assert (expected / np.outer(deviations, deviations))[0, 1:].max() > 0.15
    assert abs((shots * np.cov(rates.T) - expected) / np.outer(deviations, deviations)).max() < 0.15
    bias = rates.mean(0) - device.exact_rates(values)[0].numpy()
    assert (abs(bias) < 4 * deviations / np.sqrt(shots * len(rates))).all()
    assert set(device.run(values.expand(50, -1), 1)[:, 0].tolist()) == {0, 1}


def test_gradients_agree_with_differences_and_vanish_at_the_optimum():
    device = quick_device(circuits.repetition_code(2, 2), seed=1)
    space = device.program.space

    def slopes(values):
        point = values.clone().requires_grad_()
        return torch.autograd.grad(device.detector_rates(point).mean(), point)[0] * space.scale

    (values,), steps = scattered(device, 0.5), 1e-4 * torch.diag(space.scale)
    differences = (device.detector_rates(values + steps) - device.detector_rates(values - steps)).mean(
        1
    ) / 2e-4
    torch.testing.assert_close(slopes(values), differences, atol=1e-6, rtol=1e-3)
    best = device.optimal_values()
    rate = device.detector_rates(best).mean()
    assert rate < device.detector_rates(device.twirled.optimal_values()).mean()
    nearby = (best + 1000 * torch.cat([steps, -steps])).clamp(space.lower, space.upper)
    assert device.detector_rates(nearby).mean(1).min() > rate * (1 - 1e-3)


def test_the_search_follows_a_flat_curved_valley_to_its_bound():
    """Rosenbrock's valley falls towards x = 1, and the model knows only its steep side."""
    zeros = torch.zeros(2, dtype=torch.float64)
    space = SimpleNamespace(
        values=zeros - 1, scale=zeros + 1, lower=zeros - torch.inf, upper=torch.tensor([0.8, torch.inf])
    )

    def rate(values):
        x, y = values
        return 0.02 + 0.01 * (y - x**2) ** 2 + 1e-4 * (1 - x) ** 2

    best = descend(rate, space, zeros, np.diag([0, 0.02]))
    assert best.tolist() == pytest.approx([0.8, 0.64], abs=1e-3)


def test_drift_moves_the_truth_and_the_best_values():
    circuit = stim.Circuit("X 0\nM 0\nDETECTOR rec[-1]")
    steady, drifting = QutritDevice(circuit), QutritDevice(circuit)
    space = steady.program.space
    drifting.add_drift("X(0).amplitude", lambda times: 0.01 * times)
    drifting.add_drift("readout_error(*)", lambda times: 0.2 * times, within_epoch=True)
    rates = drifting.run(space.values.expand(2, -1), 10**8)
    before = steady.exact_rates(space.values)
    steady.truth["readout_error"][:] += 0.1
    torch.testing.assert_close(
        rates, torch.cat([before, steady.exact_rates(space.values)]), atol=2e-4, rtol=0
    )
    steady.truth["readout_error"][:] += 0.1
    shift = 0.01 * torch.eye(len(space), dtype=torch.float64)[space.names.index("X(0).amplitude")]
    torch.testing.assert_close(drifting.exact_rates(space.values + shift), steady.exact_rates(space.values))


def test_a_run_learns_decodes_and_resumes_exactly(tmp_path):
    def train(folder, epochs, **options):
        device = quick_device(circuits.repetition_code(2, 2), miscalibration=2, seed=1)
        device.optimal_values = device.twirled.optimal_values  # The search has a test of its own.
        settings = qec_torch.Settings(epochs=epochs, candidates=40, shots=20_000, eval_shots=3000)
        return qec_torch.train(device, tmp_path / folder, settings, **options)

    whole = train("whole", 4)
    train("halves", 2)
    resumed = train("halves", 4, resume=True)
    assert (resumed["edr"], resumed["ler"]) == (whole["edr"], whole["ler"])
    assert whole["edr_is_exact"]
    assert whole["gap_closed"] > 0.5
    assert whole["decoder_prior"] == "si1000"
    assert 0 < whole["ler"]["learned"] < 0.5
    assert not (tmp_path / "whole" / "learned.stim").exists()
    assert qec_torch.write_report(tmp_path / "whole")


def test_a_state_is_refused_by_another_device():
    circuit = stim.Circuit("X 0\nM 0\nDETECTOR rec[-1]")
    device = QutritDevice(circuit)
    with pytest.raises(InputError, match="not a QutritDevice's"):
        device.load_state_dict(device.twirled.state_dict())
    with pytest.raises(InputError, match="another simulated chip"):
        device.load_state_dict(QutritDevice(circuit, seed=1).state_dict())


@pytest.mark.parametrize(
    ("circuit", "width"), [(circuits.repetition_code(3, 4), 4), (circuits.surface_code(2, 3), 5)]
)
def test_one_ancilla_is_held_at_a_time(circuit, width):
    device = QutritDevice(circuit)
    assert largest_state(steps_of(hamiltonian_of(device, device.program.space.values))) == 9**width


@pytest.mark.parametrize(
    ("circuit", "message"),
    [
        (circuits.surface_code(3, 2), "has 17 qubits.* at most 13"),
        (circuits.repetition_code(7, 2), "43,046,721 entries.* at most 7"),
        (stim.Circuit("X 0\nMZZ 0 1\nDETECTOR rec[-1]"), "several qubits at once"),
        (stim.Circuit("X 0\nHERALDED_ERASE(0.1) 0\nM 0\nDETECTOR rec[-1]"), "HERALDED_ERASE"),
        (stim.Circuit("X 0\nE(0.1) X0 X1 X2\nM 0 1 2\nDETECTOR rec[-1]"), "more than two qubits"),
    ],
)
def test_what_it_cannot_simulate_is_refused(circuit, message):
    with pytest.raises(InputError, match=message):
        QutritDevice(circuit)
