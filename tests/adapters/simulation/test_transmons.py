"""The simulator's physics, against QuTiP."""

import numpy as np
import pytest
import stim
import torch
from references import qutip_propagator, scipy_line

from qec_torch import pulses
from qec_torch.adapters import SimulatedDevice
from qec_torch.adapters.simulation.transmon.evolution import Hamiltonian, propagate, qubit_levels

SHEET = pulses.Datasheet()
DT = 1e-9
NO_FLOOR = "X_ERROR(1e-30) 0\n"


def assert_matches_qutip(detunings, anharmonicities, drives=None, coupling=None, dt=DT):
    parts = (detunings, anharmonicities, drives, coupling)
    ours = propagate(Hamiltonian(*(x if x is None else torch.tensor(np.array(x))[None] for x in parts)), dt)
    theirs = qutip_propagator(
        dt, detunings=detunings, anharmonicities=anharmonicities, drives=drives, coupling=coupling
    )
    np.testing.assert_allclose(ours[0], theirs[:, qubit_levels(len(detunings))], atol=1e-6)
    return theirs


@pytest.mark.parametrize("dt", [0.5e-9, 4e-9])
def test_one_qubit_unitary(dt):
    drive = 125e6 * pulses.Drag(alpha=0.8, detuning=3e6).waveform(dt).detach().numpy()
    assert_matches_qutip(np.full((1, len(drive)), 2e6), [-205e6], drives=[drive], dt=dt)


def test_cz_unitary():
    played = pulses.FlattopCZ.from_datasheet(SHEET)(DT)
    coupling = SHEET.coupling(SHEET.flux_range * played.coupler.detach()).numpy()
    u = assert_matches_qutip(SHEET.flux_range * played.flux.detach().numpy(), [-210e6] * 2, coupling=coupling)
    a, b = played.phase_after.detach().numpy()
    diagonal = np.diag(u)[qubit_levels(2)] * np.exp(1j * np.array([0, b, a, a + b]))
    assert 1 - abs(diagonal @ [1, 1, 1, -1] / 4) ** 2 < 3e-4


def test_driven_pair_unitary():
    rng = np.random.default_rng(0)
    drives = 3e7 * (rng.normal(size=(2, 9)) + 1j * rng.normal(size=(2, 9)))
    assert_matches_qutip(1e8 * rng.normal(size=(2, 9)), [-2e8, -2.2e8], drives, 2e7 * rng.normal(size=9))


def excited_by_qutip(device, controls, qubit_count):
    """Integrate the whole rendered schedule, with no twirl. Returns P(qubit 0 is not in |0⟩)."""
    truth = {name: float(value) for name, value in zip(device.truth.names, device.truth.values, strict=True)}
    with torch.no_grad():
        schedule = controls()
        channels = {str(channel): samples.numpy() for channel, samples in pulses.render(schedule).items()}
    length = int(np.flatnonzero(channels["readout_0"])[0])
    silence = np.zeros(length)
    detunings, drives = [], []
    for q in range(qubit_count):
        settling, reflections = (
            [(truth[f"{first}[{i}]({q})"], truth[f"{second}[{i}]({q})"]) for i in (0, 1)]
            for first, second in (
                ("settling_amplitude", "settling_rate"),
                ("reflection_amplitude", "reflection_delay"),
            )
        )
        flux = scipy_line(channels.get(f"flux_{q}", silence)[:length], DT, settling, reflections)
        detunings.append(truth[f"frequency({q})"] + 1e9 * (1 + truth[f"flux_offset({q})"] / 0.25) * flux)
        drives.append(125e6 * truth[f"drive_gain({q})"] * channels.get(f"drive_{q}", silence)[:length])
    coupling = None
    if qubit_count == 2:
        coupler = 1e9 * channels["coupler_0_1"][:length]
        coupling = 35e6 * coupler / (2e9 + truth["coupler_offset(0-1)"] + coupler)
    anharmonicities = [truth[f"anharmonicity({q})"] for q in range(qubit_count)]
    u = qutip_propagator(
        DT, detunings=detunings, anharmonicities=anharmonicities, drives=drives, coupling=coupling
    )
    return 1 - (abs(u[: 3 ** (qubit_count - 1), 0]) ** 2).sum()


@pytest.mark.parametrize(
    ("text", "hidden", "changed"),
    [
        ("H 0\nTICK\nX 1\nTICK\nH 0", {"frequency": 2e6}, {}),
        ("H 0\nTICK\nX 1\nTICK\nH 0", {"frequency": 2e6}, {"PHASE*": 0.1}),
        ("H 0\nTICK\nX 1 1\nTICK\nY 0\nTICK\nH 0", {"frequency": 2e6}, {"X(0).phase_before": 0.3}),
        ("H 0\nS 0\nSQRT_X_DAG 0", {"frequency": -1e6}, {"SQRT_X(0).detuning": 6e6}),
        ("R 0\nH 0\nTICK\nM 1\nTICK\nH 0", {"settling_amplitude[1]": 0.02}, {"PHASE*": -0.15}),
        (
            "H 0\nCZ 0 1\nTICK\nX 0\nH 0",
            {},
            {"FLUX(0).settling_amplitude[1]": 0.02, "FLUX(1).settling_amplitude[1]": -0.02},
        ),
        ("H 0\nCZ 0 1\nH 0", {"flux_offset": [3e-3, -3e-3]}, {"CZ(0-1).phase_after_0": 0.2}),
        ("H 0\nCZ 0 1\nX 0\nCZ 0 1\nCZ 0 1\nH 0", {"frequency": 1e6}, {"CZ*phase_before_0": -0.1}),
    ],
)
def test_detection_rate_is_that_of_the_whole_schedule(text, hidden, changed):
    """With one dominant coherent error, the twirl is exact, so any wrong sign shows."""
    circuit = stim.Circuit(f"{NO_FLOOR}{text}\nM 0\nDETECTOR rec[-1]")
    controls = pulses.Controls.for_circuit(circuit)
    device = SimulatedDevice(circuit, controls, miscalibration=0)
    for kind, value in hidden.items():
        device.truth[kind][:] = torch.tensor(value)
    values = device.factor_graph.space.values.clone()
    for pattern, change in changed.items():
        values[device.factor_graph.space.select(pattern)] += change
    controls.assign(values)
    excited = excited_by_qutip(device, controls, 2 if "CZ" in text else 1)
    expected = 1 - excited if circuit.reference_sample()[0] else excited
    assert expected > 0.01
    assert float(device.exact_rates(values)) == pytest.approx(expected, rel=0.06)


def rate_of(text, changes=(), **hidden):
    device = SimulatedDevice(stim.Circuit(f"{NO_FLOOR}{text}\nDETECTOR rec[-1]"), miscalibration=0)
    for kind, value in hidden.items():
        device.truth[kind][:] = value
    values = device.factor_graph.space.values.clone()
    for pattern, change in changes:
        values[device.factor_graph.space.select(pattern)] += change
    return float(device.exact_rates(values))


def test_a_correction_cancels_a_stray_phase():
    ramsey = "H 0\nH 0\nM 0"
    assert rate_of(ramsey, stray_phase=0.5) == pytest.approx(np.sin(0.25) ** 2, abs=5e-4)
    assert rate_of(ramsey, [("PHASE*", -0.5 / np.pi)], stray_phase=0.5) < 1e-4


def test_an_echo_cancels_a_detuning_and_a_measurement_drops_it():
    wait = "TICK\nM 1\nTICK\n"
    assert rate_of(f"H 0\n{wait}{wait}H 0\nM 0", frequency=2e5) > 0.3
    assert rate_of(f"H 0\n{wait}X 0\n{wait}H 0\nM 0", frequency=2e5) < 2e-4
    assert rate_of(f"X 0\n{wait}M 0", frequency=2e5) < 2e-4


def test_a_phase_survives_the_measurement_of_a_product():
    bell_pair = "H 0\nCX 0 1\nX 0 1\nMZZ 0 1\nMXX 0 1"
    assert rate_of(bell_pair, [("X(0).phase_after", 1.0)]) == pytest.approx(np.sin(0.5) ** 2, abs=0.01)


def test_leakage_costs_detections():
    both_excited = "X 0 1\nCZ 0 1\nM 0"
    assert rate_of(both_excited) < 3e-4
    # Half the swing would leave all of |11⟩ in |02⟩: which flips each qubit half the time.
    gate = pulses.FlattopCZ.from_datasheet(SHEET)
    rates = [
        rate_of(both_excited, [("*coupler_detuning", x * -gate.coupler_detuning.item())])
        for x in (0.3, 0.4, 0.5)
    ]
    assert max(rates) == pytest.approx(1 / 2, rel=0.05)


def test_the_floor_is_twirled_decay_with_readout_and_reset_errors():
    circuit = stim.Circuit("R 0\nX 0\nTICK\nM 1\nTICK\nM 0\nDETECTOR rec[-1]")
    device = SimulatedDevice(circuit, miscalibration=0)
    t1, gate, readout, reset = (
        float(device.truth[k][0]) for k in ("t1", "gate_error", "readout_error", "reset_error")
    )
    parity = np.exp(-528e-9 / t1) * (1 - 4 * gate / 3) * (1 - 2 * readout) * (1 - 2 * reset)
    assert float(device.exact_rates(device.factor_graph.space.values)) == pytest.approx(
        (1 - parity) / 2, abs=1e-4
    )


def test_a_users_iswap_carries_phases_to_the_other_qubit():
    circuit = stim.Circuit(f"{NO_FLOOR}H 0\nISWAP 0 1\nS_DAG 1\nH 1\nM 1\nDETECTOR rec[-1]")
    controls = pulses.Controls.for_circuit(circuit)
    controls.replace("ISWAP", pulses.FlattopCZ(coupler_detuning=-4.7e8, detunings=(0, 0)))
    device = SimulatedDevice(circuit, controls, miscalibration=0)
    space = device.factor_graph.space
    values = space.values.repeat(3, 1)
    values[1:, space.select("ISWAP*phase_before_0")] = 0.6
    values[2, space.select("PHASE(1:*")] = -0.6 / np.pi
    plain, spoiled, corrected = device.exact_rates(values).flatten().tolist()
    assert spoiled > plain + 0.03
    # The phase also turns what the gate fails to swap, which no later correction undoes.
    assert abs(corrected - plain) < 1e-7 * (spoiled - plain)
