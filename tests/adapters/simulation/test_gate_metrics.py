"""A gate's infidelity and leakage against QuTiP, and pulses designed with them."""

import numpy as np
import pytest
import qutip
import stim
import torch
from manual import ROOT
from references import qutip_propagator, scipy_line
from torch.autograd import gradcheck

from qec_torch import InputError, circuits, pulses, read_chip
from qec_torch.adapters import SimulatedDevice
from qec_torch.adapters.simulation.transmon.fidelity import all_gate_metrics, gate_metrics

CHIP = read_chip(ROOT / "examples" / "chip.toml")
SHEET = pulses.Datasheet(anharmonicity=-180e6, drive_strength=140e6)
DT = 1e-9


def by_qutip(module, name, line=lambda flux: flux):
    """(infidelity, leakage). QuTiP's formula is for channels that lose nothing, so it lacks L / (d + 1)."""
    played = pulses.GatePulses(*(x if x is None else x.detach().numpy() for x in module(DT)))
    count = 1 + stim.gate_data(name).is_two_qubit_gate
    if count == 1:
        ports = {"drives": [SHEET.drive_strength * played.drive], "detunings": [0.0 * played.drive.real]}
    else:
        coupling = SHEET.coupling(SHEET.flux_range * played.coupler)
        ports = {"coupling": coupling, "detunings": [SHEET.flux_range * line(x) for x in played.flux]}
    whole = qutip_propagator(DT, anharmonicities=[SHEET.anharmonicity] * count, **ports)
    levels = [0, 1, 3, 4][: 2**count]
    before, after = (
        qutip.tensor(*(qutip.gates.rz(x) for x in np.atleast_1d(angles))).full()
        for angles in (played.phase_before, played.phase_after)
    )
    block = qutip.Qobj(after @ whole[np.ix_(levels, levels)] @ before)
    ideal = qutip.Qobj(stim.Tableau.from_named_gate(name).to_unitary_matrix(endian="big"))
    leakage = 1 - (block.dag() * block).tr().real / len(levels)
    return 1 - qutip.average_gate_fidelity([block], ideal) + leakage / (len(levels) + 1), leakage


@pytest.mark.parametrize(
    ("name", "module"),
    [
        ("X", pulses.Drag(8e-9, amplitude=0.9, alpha=0.1, phase_after=0.2)),
        ("sqrt_x", pulses.Drag(amplitude=0.19, detuning=3e6, phase_before=-0.1)),
        ("H", pulses.Drag(amplitude=0.18, phase_before=1.5, phase_after=1.6)),
        ("X", pulses.Drag(amplitude=0.0)),
        ("CZ", pulses.FlattopCZ.from_datasheet(SHEET)),
        ("CZ", pulses.FlattopCZ(coupler_detuning=-5e8, detunings=(-8e7, 9e7), phases_before=(0.1, -0.3))),
        ("ISWAP", pulses.FlattopCZ(coupler_detuning=-4.7e8, detunings=(0, 0))),
    ],
)
def test_a_modules_metrics_are_qutips(name, module):
    found = [x.item() for x in gate_metrics(module, name, datasheet=SHEET)]
    assert found == pytest.approx(by_qutip(module, name), rel=1e-5, abs=2e-7)


def test_each_gate_of_controls_plays_through_its_own_filters():
    controls = pulses.Controls.for_circuit(stim.Circuit("R 3\nS 3\nX 5\nCZ 3 5 5 8\nM 3"), datasheet=SHEET)
    controls.replace("FLUX", pulses.Predistortion(), qubits=[5, 8])
    controls.replace("X", pulses.Drag(amplitude=0.33))
    metrics = {key: [x.item() for x in each] for key, each in all_gate_metrics(controls).items()}
    assert set(metrics) == {"S(3)", "X(5)", "CZ(3-5)", "CZ(5-8)"}
    assert metrics["S(3)"] == pytest.approx([0, 0], abs=1e-20)
    assert metrics["X(5)"] == pytest.approx(by_qutip(controls.gates["X(5)"], "X"), abs=2e-7)
    distorted = by_qutip(
        controls.gates["CZ(5-8)"], "CZ", lambda x: scipy_line(x, DT, SHEET.settling, SHEET.reflections)
    )
    assert metrics["CZ(5-8)"] == pytest.approx(distorted, abs=2e-7)
    assert metrics["CZ(3-5)"] != pytest.approx(distorted, rel=0.1)


def test_a_chips_own_pulses_are_about_right_alone_and_in_controls():
    controls = pulses.Controls.for_circuit(
        stim.Circuit("X 0\nCZ 0 1\nM 2"), chip=CHIP, qubits=["D1", "Z1", "D2"]
    )
    metrics = all_gate_metrics(controls)
    assert any(key.startswith("PARK") for key in metrics)
    assert max(each.infidelity for each in metrics.values()) < 5e-3
    alone = gate_metrics(controls.gates["CZ(0-1)"], "CZ", chip=CHIP, qubits=["D1", "Z1"])
    assert alone.infidelity.item() == pytest.approx(metrics["CZ(0-1)"].infidelity.item())
    assert gate_metrics(controls.gates["X(0)"], "X", chip=CHIP, qubits=["Z1"]).infidelity > 0.1


@pytest.mark.parametrize("amplitude", [0.0, 0.22])
def test_gradcheck(amplitude):
    module = pulses.Drag(amplitude=amplitude)
    # It moves its inputs in place, so the module sees each step.
    assert gradcheck(lambda *_: gate_metrics(module, "SQRT_X"), (module.amplitude, module.alpha), atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((pulses.Drag, "X"), {}, "a gate's module"),
        ((pulses.Drag(), "X90"), {}, "not a Stim gate"),
        ((pulses.Readout(), "M"), {}, "not a Stim gate"),
        ((pulses.Drag(), "X"), {"chip": CHIP}, "qubits="),
        ((pulses.FlattopCZ.from_datasheet(SHEET), "X"), {}, "acts on 1 qubit"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(InputError, match=message):
        gate_metrics(*arguments, **options)


def test_adam_steps_every_unit_by_its_scale_and_descends():
    circuit = circuits.repetition_code(2, 2, basis="X")
    controls = pulses.Controls.for_circuit(circuit)
    device, space = SimulatedDevice(circuit, controls), controls.parameter_space()
    optimizer = torch.optim.Adam(controls.parameter_groups(lr=0.01))
    before = device.exact_rates(controls.parameter_values()).sum()
    before.backward()
    optimizer.step()
    steps = (controls.parameter_space().values - space.values).abs() / space.scale
    for pattern in ("CZ*coupler_detuning", "SQRT_X*amplitude", "*reflection_delay[0]"):
        assert steps[space.select(pattern)].max() == pytest.approx(0.01, rel=1e-3)
    assert device.exact_rates(controls.parameter_values()).sum() < before


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_parameters_are_kept_in_bounds(dtype):
    controls = pulses.Controls.for_circuit(stim.Circuit("X 0"))
    gate = controls.gates["X(0)"].to(dtype)
    with torch.no_grad():
        gate.phase_before += 4
        gate.phase_after -= 4
    controls.keep_in_bounds()
    assert controls.parameter_space().values[:3].tolist() == pytest.approx([np.pi, -np.pi, 0.4])
