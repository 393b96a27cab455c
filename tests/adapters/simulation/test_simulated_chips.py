"""A lab's chip in simulation, against QuTiP."""

import numpy as np
import pytest
import stim
import torch
from manual import ROOT
from references import qutip_propagator

from qec_torch import circuits, read_chip
from qec_torch.adapters import SimulatedDevice
from qec_torch.adapters.simulation.transmon.evolution import Hamiltonian, Idle, propagate, qubit_levels
from qec_torch.pulses import CZ, Chip, Controls, Drive, Flux, Pair, Qubit

CHIP = read_chip(ROOT / "examples" / "chip.toml")
DT = 1e-9


def dressed_by_qutip(detunings, anharmonicities, gap, g):
    """The propagator among the idle eigenstates, less what idling would do to each qubit alone."""
    n = np.diag([0.0, 1, 2])
    a, eye = np.diag(np.sqrt([1.0, 2]), 1), np.eye(3)
    own = [gap * n + anharmonicities[0] * (n == 2), anharmonicities[1] * (n == 2)]
    energies, vectors = np.linalg.eigh(
        np.kron(own[0], eye) + np.kron(eye, own[1]) + g * (np.kron(a.T, a) + np.kron(a, a.T))
    )
    order = abs(vectors).argmax(1)
    vectors, energies = vectors[:, order] * np.sign(vectors[np.arange(9), order]), energies[order]
    length = detunings.shape[1]
    u = qutip_propagator(
        DT,
        detunings=detunings + np.array([[gap], [0]]),
        anharmonicities=anharmonicities,
        drives=None,
        coupling=np.full(length, g),
    )
    frame = np.diag(np.kron(energies[3] * n, eye) + np.kron(eye, energies[1] * n))
    return (np.exp(2j * np.pi * frame * length * DT)[:, None] * (vectors.T @ u @ vectors))[:, qubit_levels(2)]


def test_a_fixed_coupling_acts_among_the_idle_eigenstates():
    detunings = np.array([[0.0] * 2 + [-400e6] * 12 + [0.0], [3e6] * 15])
    parts = (torch.tensor(np.array([x])) for x in (detunings, [-200e6, -230e6], np.full(15, 12e6), 6e8, 12e6))
    detuning, anharmonicity, coupling, *idle = parts
    ours = propagate(Hamiltonian(detuning, anharmonicity, None, coupling, Idle(*idle)), DT)[0]
    np.testing.assert_allclose(ours, dressed_by_qutip(detunings, [-200e6, -230e6], 6e8, 12e6), atol=1e-5)
    driven = Hamiltonian(detuning, anharmonicity, 0j * detuning, coupling, Idle(*idle))
    np.testing.assert_allclose(propagate(driven, DT)[0], ours, atol=1e-6)


def cz_error(chip, *, miscalibration=0.0):
    """The rate of a detector that sees one CZ's leakage and its conditional phase, with no floor."""
    circuit = stim.Circuit(
        "X_ERROR(1e-30) 0\nRX 0 1\nTICK\nCZ 0 1\nTICK\nMX 0\nM 1\nDETECTOR rec[-1] rec[-2]"
    )
    controls = Controls.for_circuit(circuit, chip=chip, qubits=["a", "b"])
    device = SimulatedDevice(circuit, controls, miscalibration=miscalibration)
    return device.exact_rates(controls.parameter_space().values).item(), controls


def stated_pair(flux, **arch):
    """Nothing is left to infer but the phases."""
    a = Qubit(frequency=5.5e9, anharmonicity=-200e6, flux_period=2.0, **arch)
    return Chip(
        qubits={"a": a, "b": Qubit(frequency=4.8e9)},
        pairs={("a", "b"): Pair(coupling=11e6, cz=CZ(flux={"a": flux}))},
    )


RESONANT = 2.0 / np.pi * np.arccos((5.2 / 5.7) ** 2)


def test_a_net_zero_cz_works_at_the_top_of_the_arch_and_not_on_its_side():
    def net_zero(step):
        return Flux(shape="net-zero", amplitude=RESONANT, duration=35e-9, idle=1e-9, step=step)

    def infidelity(step):
        flux = RESONANT * np.array([*[1.0] * 16, step, 0, -step, *[-1.0] * 16])
        detunings = np.array([5.7e9 * (np.sqrt(np.cos(np.pi * flux / 2)) - 1), 0 * flux])
        d = dressed_by_qutip(detunings, [-200e6, -210e6], 7e8, 11e6)[qubit_levels(2), range(4)]
        return abs(d[3] / (d[1] * d[2]) * abs(d[1] * d[2]) + 1) ** 2

    errors = {step: cz_error(stated_pair(net_zero(step)))[0] for step in np.linspace(0, 1, 21)}
    best = min(errors, key=errors.get)
    assert errors[best] < 0.01 < 0.1 < max(errors.values())
    assert infidelity(best) < 0.05 < 1 < infidelity(max(errors, key=errors.get))
    assert cz_error(stated_pair(net_zero(best), flux_bias=0.05))[0] > 0.1


@pytest.mark.parametrize(
    "cz",
    [
        CZ(flux={"a": Flux(amplitude=-0.2, duration=25e-9)}, phases={"a": 2.0, "b": 6.1}),
        CZ(flux={"b": Flux(shape="net-zero", amplitude=0.3, duration=48e-9, idle=5e-9, step=0.5)}),
        CZ(flux={"b": Flux(amplitude=0.1)}, coupler=Flux(amplitude=0.3, ramp=6e-9), duration=36e-9),
        CZ(coupler=Flux(amplitude=-0.2, duration=44e-9, ramp=10e-9)),
        None,
    ],
)
def test_what_a_file_omits_is_inferred_from_its_pulses_being_right(cz):
    drive = Drive(shape="cosine", duration=48e-9, amplitude=0.08, beta=1.2, detuning=-4e6)
    chip = Chip(qubits=dict.fromkeys("ab", Qubit(x=drive)), pairs={("a", "b"): Pair(cz=cz)}, conjugate=True)
    assert cz_error(chip)[0] < 0.01
    assert cz_error(chip, miscalibration=1.0)[0] < 0.1


def test_a_stated_drive_strength_is_believed():
    circuit = stim.Circuit("X_ERROR(1e-30) 0\nX 0\nM 0\nDETECTOR rec[-1]")
    qubit = Qubit(drive_strength=50e6, x=Drive(duration=80e-9, amplitude=0.2))
    controls = Controls.for_circuit(circuit, chip=Chip(qubits={"a": qubit}))
    rate = SimulatedDevice(circuit, controls, miscalibration=0).exact_rates(controls.parameter_space().values)
    assert rate.item() == pytest.approx(np.cos(np.pi * 50e6 * 0.2 * 40e-9) ** 2, rel=0.01)


def test_one_seed_is_one_chip_wherever_a_circuit_is_placed():
    def truth(distance, qubits):
        circuit = circuits.repetition_code(distance, 2)
        hidden = SimulatedDevice(circuit, Controls.for_circuit(circuit, chip=CHIP, qubits=qubits)).truth
        return dict(zip(hidden.names, hidden.values.tolist(), strict=True))

    whole, part = truth(3, ["D1", "Z1", "D2", "Z2", "D3"]), truth(2, ["D3", "Z2", "D2"])
    assert all(whole[name] == value for name, value in part.items() if not name.startswith("stray"))
    assert whole["t1(D2)"] == pytest.approx(20e-6, rel=0.2)
    assert whole["t1(D1)"] == pytest.approx(45e-6, rel=0.2)
