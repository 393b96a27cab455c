"""Gradients of the simulated chip, against finite differences."""

import math

import numpy as np
import pytest
import stim
import torch
from manual import ROOT
from torch import nn
from torch.autograd import gradcheck

from qec_torch import InputError, circuits, pulses, read_chip
from qec_torch.adapters import SimulatedDevice, drift
from qec_torch.adapters.simulation.transmon.evolution import Hamiltonian, propagate
from qec_torch.adapters.simulation.transmon.flux_lines import Echoes, flux_areas, flux_windows, step_responses

CHIP = read_chip(ROOT / "examples" / "chip.toml")
PARITY = stim.Circuit("""
    R 0 1
    H 0 1
    TICK
    CZ 0 1
    TICK
    X 0 1
    TICK
    CZ 0 1
    TICK
    H 0 1
    M 0 1
    DETECTOR rec[-1]
    DETECTOR rec[-2]
""")


def normal(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


def assert_gradients(device, values=None, *, step=1e-4, atol=1e-8):
    """Every entry of the Jacobian, in units of the scales, against one batch of central differences."""
    space = device.factor_graph.space
    values = space.values if values is None else values
    jacobian = torch.autograd.functional.jacobian(lambda x: device.exact_rates(x)[0], values) * space.scale
    moves = torch.diag(step * space.scale)
    up, down = device.exact_rates(torch.cat([values + moves, values - moves])).chunk(2)
    assert jacobian.abs().max() > 1e3 * atol
    torch.testing.assert_close(jacobian, (up - down).T / (2 * step), rtol=1e-4, atol=atol)
    return jacobian


@pytest.mark.parametrize("size", [0.0, 1.0])
@pytest.mark.parametrize(("qubits", "is_driven"), [(1, True), (2, False), (2, True)])
def test_the_propagators_adjoint(qubits, is_driven, size):
    """At size 1, samples are cut into pieces. At size 0, H = 0 and the series has no terms."""

    def propagator(detuning, anharmonicity, drive, coupling):
        parts = 1e8 * drive if is_driven else None, 1e8 * coupling if qubits == 2 else None
        return propagate(Hamiltonian(4e8 * detuning, 2e8 * anharmonicity, *parts), 2e-9)

    inputs = normal(1, qubits, 2), normal(1, qubits), normal(1, qubits, 2, dtype=torch.cdouble), normal(1, 2)
    inputs = [(size * x).requires_grad_() for x in inputs]
    assert gradcheck(propagator, inputs, eps=1e-5, atol=1e-4, fast_mode=qubits == 2 and is_driven)


def test_the_flux_adjoints_on_plateaus_and_past_the_memory():
    line = {"settling_amplitude": 0.2, "settling_rate": 0.3, "reflection_amplitude": 0.1}
    hidden = {f"{kind}[0]": torch.full((1, 2), x).double() for kind, x in line.items()}
    hidden["reflection_delay[0]"] = torch.tensor([[0.4, 2.7]]).double()
    past = Echoes(*np.array([[0, 0, 1], [0, 0, 1], [0, 5, 5], [5, 3, 3], [5, 8, 3]]))

    def felt(packed, taps):
        steps = step_responses(taps, hidden, 1.0)
        windows = flux_windows(packed, steps, past._replace(lag=np.array([0, 6, 3])), 2, 5)
        return windows, flux_areas(packed, steps, past, np.array([2, 9]))

    packed = torch.tensor([[0, 1, 1, 1, -2, 0, 0, 0], [0, 0, 3, 3, 3, 3, 2, 2]]).double()
    assert gradcheck(felt, (packed.requires_grad_(), normal(2, 2, 7).requires_grad_()))


def test_gradcheck_passes_in_scales():
    device = SimulatedDevice(PARITY)
    space = device.factor_graph.space
    offsets = (0.3 * normal(2, len(space))).requires_grad_()
    assert gradcheck(lambda x: device.exact_rates(space.values + x * space.scale), offsets, fast_mode=True)


def test_gradcheck_passes_in_own_units_but_for_seconds():
    """Its step of 1e-6 would be a microsecond on a delay of nanoseconds."""
    controls = pulses.Controls.for_circuit(PARITY)
    controls.freeze("*.reflection_delay")
    assert gradcheck(SimulatedDevice(PARITY, controls).exact_rates, controls.parameter_values())


def test_a_drifting_surface_code():
    device = SimulatedDevice(circuits.surface_code(2, 2))
    device.add_drift("SQRT_X(*).amplitude", drift.Sinusoid(0.01, 7))
    device.add_drift("frequency(*)", drift.Sinusoid(1e5, 5))
    device.time = 1.0
    assert_gradients(device)


def test_a_chip_file_with_parking_and_a_filter_of_taps(tmp_path):
    text = (ROOT / "examples" / "chip.toml").read_text()
    (tmp_path / "chip.toml").write_text(text.replace("0.133 }", "0.133, fir = [1.01, -0.02, 0.01] }"))
    detectors = "".join(f"DETECTOR rec[-{back}]\n" for back in (1, 2, 3, 4))
    circuit = stim.Circuit(f"RX 0 2\nR 1 3\nTICK\nCZ 0 1\nTICK\nCZ 2 3\nTICK\nMX 0 2\nM 1 3\n{detectors}")
    chip = read_chip(tmp_path / "chip.toml")
    controls = pulses.Controls.for_circuit(circuit, chip=chip, qubits=["D1", "Z1", "D2", "Z2"])
    controls.freeze("*.taps", frozen=False)
    controls.freeze("PARK*.amplitude", frozen=False)
    device = SimulatedDevice(circuit, controls)
    jacobian = assert_gradients(device, step=1e-5)
    for pattern in ("PARK*.amplitude", "*.taps*", "*.step"):
        assert jacobian[:, device.factor_graph.space.select(pattern)].abs().max() > 1e-6


class SampledCZ(pulses.Gate):
    """The default CZ, plus flux samples and perhaps drive samples that start at zero."""

    specs = {"flux": pulses.Spec(1e-3), "drive": pulses.Spec(1e-2)}  # noqa: RUF012

    def __init__(self, is_driven):
        super().__init__()
        self.base = pulses.FlattopCZ.from_datasheet(pulses.Datasheet()).requires_grad_(False)
        self.flux = pulses.parameter([0.0] * 5)
        self.drive = pulses.parameter([0.0] * 2) if is_driven else None

    def forward(self, dt):
        played = self.base(dt)
        drive = None if self.drive is None else (1 + 1j) * self.drive[:, None].expand(2, 40)
        return played._replace(flux=played.flux + self.flux.repeat_interleave(8), drive=drive)


class Echo(pulses.LineFilter):
    def __init__(self):
        super().__init__()
        self.size = pulses.parameter(0.0)

    def impulse_response(self, length, dt):
        ages = torch.arange(length, dtype=torch.float64)
        return (ages == 0) + self.size * torch.exp(-ages / 30) / 30


@pytest.mark.parametrize("is_driven", [False, True])
def test_a_users_pair_gate_and_filter(is_driven):
    controls = pulses.Controls.for_circuit(PARITY).requires_grad_(False)
    controls.replace("CZ", SampledCZ(is_driven))
    controls.replace("FLUX", Echo())
    assert (assert_gradients(SimulatedDevice(PARITY, controls), step=1e-5).abs().amax(0) > 1e-7).all()


class Network(pulses.DriveGate):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 2))

    def waveform(self, dt):
        phase = pulses.sample_times(20e-9, dt) / 20e-9
        corrections = 0.02 * self.layers(phase[:, None])
        return torch.sin(math.pi * phase) ** 2 * (0.2 + corrections[:, 0] + 1j * corrections[:, 1])


def test_float32_layers():
    torch.manual_seed(0)
    controls = pulses.Controls.for_circuit(PARITY).requires_grad_(False)
    controls.replace("SQRT_X", Network())
    device = SimulatedDevice(PARITY, controls)
    assert_gradients(device, step=1e-2, atol=1e-6)
    (expected,) = torch.autograd.grad(device.exact_rates(x := controls.parameter_values()).sum(), x)
    device.exact_rates(controls.parameter_values()).sum().backward()
    found = torch.cat([p.grad.flatten() for p in controls.parameters() if p.requires_grad])
    torch.testing.assert_close(found.float(), expected.float())


@pytest.mark.parametrize("chip", [None, CHIP])
@pytest.mark.parametrize("miscalibration", [0, 1])
def test_silent_pulses_have_finite_gradients(chip, miscalibration):
    controls = pulses.Controls.for_circuit(PARITY, chip=chip)
    device = SimulatedDevice(PARITY, controls, miscalibration=miscalibration)
    space = device.factor_graph.space
    values = space.values.repeat(4, 1)
    for row, pattern in enumerate(["X(*).amplitude", "SQRT_X(*).amplitude", "CZ*", "*"]):
        values[row, [i for i, name in enumerate(space.names) if pulses.parameters.matches(name, pattern)]] = 0
    (gradient,) = torch.autograd.grad(device.exact_rates(values.requires_grad_()).sum(), values)
    assert (gradient * space.scale).abs().max() < 10


def test_the_slope_of_a_rate_of_one_half():
    """One gate's flip chance is the rate, so the slope is 1 even where the parity's only factor is 0."""
    device = SimulatedDevice(stim.Circuit("X_ERROR(1e-30) 0\nX 0\nM 0\nDETECTOR rec[-1]"))
    probabilities = torch.zeros(device.noisy_tape.width, 3, dtype=torch.float64)
    probabilities[0] = torch.tensor([0.25, 0.5, 0.75])
    device.moments.rates(probabilities.requires_grad_()).sum().backward()
    assert probabilities.grad[0].tolist() == pytest.approx([1, 1, 1])


def test_only_exact_rates_of_tracked_values_have_a_graph():
    device = SimulatedDevice(PARITY)
    plain = device.factor_graph.space.values
    tracked = plain.clone().requires_grad_()
    assert torch.allclose(device.exact_rates(tracked), device.exact_rates(plain), rtol=1e-12, atol=0)
    with torch.autograd.graph.saved_tensors_hooks(lambda _: pytest.fail("a graph was built"), lambda x: x):
        assert not device.exact_rates(plain).requires_grad
        assert not device.run(tracked, shots=100).requires_grad
        assert device.noisy_text(tracked) == device.noisy_text(plain)
        with torch.no_grad():
            assert not device.exact_rates(tracked).requires_grad


def test_second_derivatives_are_refused():
    device = SimulatedDevice(PARITY)
    with pytest.raises(InputError, match="first derivatives only"):
        torch.autograd.functional.hessian(lambda x: device.exact_rates(x).sum(), device.program.space.values)
