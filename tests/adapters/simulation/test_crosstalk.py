"""ZZ and crosstalk, against closed forms and the exact simulator of qutrits."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import stim
import torch

from qec_torch import circuits
from qec_torch.adapters import SimulatedDevice
from qec_torch.adapters.simulation.qutrits.device import QutritDevice
from qec_torch.pulses import Chip, Controls, Pair, Qubit, ResetPulse, Tone

NO_FLOOR = "X_ERROR(1e-30) 0\n"


def chain(count, *, zz=0.0, flux=0.0, drive=0.0, gap=None, **fields):
    """Neighbours in a row. Odd qubits idle `gap` above even ones."""
    names = "abcdefg"[:count]

    def qubit(index):
        neighbours = [name for other, name in enumerate(names) if abs(other - index) == 1]
        return Qubit(
            frequency=gap and 5e9 + gap * (index % 2),
            flux_crosstalk=dict.fromkeys(neighbours, flux),
            drive_crosstalk=dict.fromkeys(neighbours, drive),
            **{"readout": Tone(duration=96e-9), "reset": ResetPulse(duration=48e-9), **fields},
        )

    pairs = dict.fromkeys(pairwise(names), Pair(zz=zz))
    return Chip(qubits={name: qubit(index) for index, name in enumerate(names)}, pairs=pairs)


def device_of(circuit, chip, kind=SimulatedDevice, miscalibration=0.0):
    circuit = stim.Circuit(NO_FLOOR + circuit) if isinstance(circuit, str) else circuit
    controls = Controls.for_circuit(circuit, chip=chip, qubits=list(chip.qubits)[: circuit.num_qubits])
    return kind(circuit, controls, miscalibration=miscalibration)


def rates(device, **moves):
    """With all parameters that match a pattern moved."""
    space = device.program.space
    values = space.values.clone()
    for pattern, move in moves.items():
        values[space.select(pattern)] += move
    return device.exact_rates(values)[0].numpy()


def ramsey(before="", middle=""):
    """Qubit 0 waits through two readouts of qubit 2, beside a qubit 1 that it is never entangled with."""
    layers = ["R 0 1", before, "H 0", "M 2", middle, "M 2", "H 0\nM 0 1\nDETECTOR rec[-2]"]
    return "\nTICK\n".join(layers)


@pytest.mark.parametrize("zz", [200e3, -200e3])
def test_zz_detunes_a_qubit_while_its_neighbour_is_excited(zz):
    chip = chain(3, zz=zz)
    excited, ground = device_of(ramsey("X 1"), chip), device_of(ramsey(), chip)
    # From the middle of one pulse of 20 ns, in its 24 ns, to the middle of the next.
    angle = 2 * np.pi * zz * (2 * 96e-9 + 24e-9)
    assert rates(excited) == pytest.approx(np.sin(angle / 2) ** 2, rel=0.01)
    assert rates(excited, **{"PHASE(a:*": angle / np.pi}) < 1e-4
    assert rates(ground) < 1e-4
    assert rates(device_of(ramsey("H 1"), chip)) == pytest.approx(np.sin(angle / 2) ** 2 / 2, rel=0.02)


def test_an_echo_cancels_zz_and_one_on_both_qubits_does_not():
    chip = chain(3, zz=200e3)
    assert rates(device_of(ramsey("H 1", "X 0"), chip)) < 1e-4
    h = 2 * np.pi * 200e3 * (2 * 96e-9 + 48e-9) / 4
    assert rates(device_of(ramsey("H 1", "X 0 1"), chip)) == pytest.approx(np.sin(h) ** 2, rel=0.03)


def test_a_resonant_stray_drive_turns_its_victim_by_its_share():
    flipped = rates(device_of("X 0\nM 0 1\nDETECTOR rec[-1]", chain(2, drive=0.1)))
    assert flipped == pytest.approx(np.sin(0.1 * np.pi / 2) ** 2, rel=0.02)


@pytest.mark.parametrize("gap", [40e6, -40e6, 70e6])
def test_a_detuned_stray_drive_is_as_weak_as_on_qutrits(gap):
    circuit, chip = "X 0\nM 0 1\nDETECTOR rec[-1]", chain(2, drive=0.05, gap=gap)
    exact = rates(device_of(circuit, chip, QutritDevice))
    assert rates(device_of(circuit, chip)) == pytest.approx(exact, rel=0.03)
    assert exact < 0.7 * np.sin(0.05 * np.pi / 2) ** 2


@pytest.mark.parametrize(
    ("effect", "fields"),
    [
        ({"zz": 30e3}, {}),
        ({"flux": -0.0005}, {"flux_bias": 0.1, "reset": ResetPulse(amplitude=0.02, duration=48e-9)}),
        ({"flux": 0.015}, {"reset": ResetPulse(amplitude=0.1, duration=48e-9)}),
    ],
    ids=["zz", "flux on the arch's side", "flux at its top"],
)
def test_a_code_pays_what_it_does_on_qutrits_beside_phases_of_either_sign(effect, fields):
    circuit = NO_FLOOR + str(circuits.repetition_code(2, 2, basis="X"))

    def cost(kind):
        devices = [device_of(circuit, chain(3, **each, **fields), kind) for each in (effect, {})]
        return np.array(
            [np.subtract(*(rates(x, **{"PHASE(*": off}) for x in devices)) for off in (0.01, -0.01)]
        )

    exact, ours = cost(QutritDevice), cost(SimulatedDevice)
    assert abs(ours - exact).sum() < 0.15 * abs(exact).sum()
    assert abs(exact[0] - exact[1]).sum() > 0.3 * abs(exact).sum()


ALL = chain(5, zz=60e3, flux=0.02, drive=0.1, gap=60e6)


def test_the_optimum_is_stationary_and_gradients_are_right():
    device = device_of(circuits.repetition_code(3, 3, basis="X"), ALL, miscalibration=1.0)
    space = device.program.space

    def mean_rate(moves):
        return device.factor_graph.mean_rate(device.exact_rates(space.values + moves * space.scale))[0]

    start = torch.zeros(len(space), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(mean_rate, start, eps=1e-4, atol=1e-8, rtol=1e-4, fast_mode=True)
    best = ((device.optimal_values() - space.values) / space.scale).requires_grad_()
    first, last = (torch.autograd.grad(mean_rate(x), x)[0].norm() for x in (start, best))
    assert last < 0.01 * first


def test_the_jacobian_has_every_dependence():
    device = device_of(circuits.repetition_code(3, 2, basis="X"), ALL)
    space, hidden = device.program.space, device.truth.split(device.truth.values[None])

    def errors_of(values):
        return device._transmons.errors(device.program.schedule(values), hidden)

    generators, local = device._linearize(space.values, errors_of)
    amplitudes = device._channels.amplitudes
    residuals, jacobian = amplitudes.residuals(generators[None]), amplitudes.jacobian @ local
    moved = device._channels.residuals(errors_of(space.values + 1e-3 * torch.diag(space.scale)))
    np.testing.assert_allclose(jacobian.toarray().T, (moved - residuals) / 1e-3, atol=5e-5)


def test_the_work_does_not_grow_with_the_rounds():
    def sizes(rounds):
        device = device_of(circuits.repetition_code(3, rounds, basis="X"), ALL)
        return device._channels.amplitudes.jacobian.shape, device.noisy_tape.width

    assert sizes(8) == sizes(30)


def test_the_hidden_values_scatter_and_drift():
    circuit = circuits.repetition_code(2, 2, basis="X")
    device = device_of(circuit, ALL, miscalibration=1.0)
    hidden = dict(zip(device.truth.names, device.truth.values.tolist(), strict=True))
    stated = {"zz(a-b)": 60e3, "flux_crosstalk(c from b)": 0.02, "drive_crosstalk(c from b)": 0.1}
    assert all(0.05 <= abs(hidden[name] / value - 1) <= 0.15 for name, value in stated.items())
    assert device.truth.kinds[:-3] == device_of(circuit, chain(5)).truth.kinds

    for name, value in stated.items():
        before = rates(device)
        device.add_drift(name, lambda times, value=value: value + 0 * times, within_epoch=True)
        assert abs(rates(device) - before).max() > 1e-5
    nominal = device.program.space.values
    assert device.run(nominal.expand(3, -1), 10**9).numpy() == pytest.approx(
        np.tile(rates(device), (3, 1)), abs=1e-4
    )


def test_sorting_by_time_keeps_a_circuit_without_ticks_the_same():
    circuit = stim.Circuit(
        "R 0 1 2\nH 0\nX_ERROR(0.1) 0\nCZ 0 1\nH 0\nM 0\nDETECTOR rec[-1]\nHERALDED_ERASE(0.2) 2\nH 2\n"
        "DEPOLARIZE2(0.1) 1 2\nH 2\nCX rec[-2] 1\nM 2 1\nDETECTOR rec[-2]\nDETECTOR rec[-1]\nDETECTOR rec[-3]"
    )
    plain, faint = (device_of(circuit, chain(3, zz=zz)) for zz in (0.0, 1e-3))
    assert rates(faint) == pytest.approx(rates(plain), abs=1e-9)
    late = "X 0\nCZ 0 1\nX 0\nH 2\nH 2\nM 0 1 2\nDETECTOR rec[-1]"
    chip = replace(chain(3), pairs={("a", "b"): Pair(), ("b", "c"): Pair(), ("a", "c"): Pair(zz=300e3)})
    # Qubit 2's second H comes early in time. A third of the ZZ acts within pulses, where it is approximate.
    assert rates(device_of(late, chip)) == pytest.approx(rates(device_of(late, chip, QutritDevice)), rel=0.1)
