import numpy as np
import pytest
import torch
from references import qutip_propagator

from qec_torch import InputError, pulses


def pi_pulse_unitary(alpha, dt):
    waveform = pulses.Drag(20e-9, -210e6, 0.4, alpha).waveform(dt).detach().numpy()
    return qutip_propagator(
        dt, detunings=np.zeros((1, len(waveform))), anharmonicities=[-210e6], drives=[125e6 * waveform]
    )


@pytest.mark.parametrize(
    ("alpha", "leakage", "infidelity"),
    [(0, 3.07e-5, 1.063e-2), (0.5, 7.17e-6, 5.68e-5), (1, 1.26e-8, 1.108e-2)],
)
def test_drag_table(alpha, leakage, infidelity):
    u = pi_pulse_unitary(alpha, dt=0.025e-9)
    assert np.mean(abs(u[2, :2]) ** 2) == pytest.approx(leakage, rel=0.01)
    assert 1 - abs(u[0, 1] + u[1, 0]) ** 2 / 4 == pytest.approx(infidelity, rel=0.01)


def test_drag_samples_are_the_papers_formula():
    width, delta, amplitude, alpha, detuning = 24e-9, 2 * np.pi * -190e6, 0.3, 0.7, 4e6
    t = (np.arange(48) + 0.5) * 0.5e-9 - width / 2
    in_phase = amplitude / 2 * (1 + np.cos(2 * np.pi * t / width))
    quadrature = alpha / delta * amplitude * np.pi / width * np.sin(2 * np.pi * t / width)
    expected = (in_phase + 1j * quadrature) * np.exp(-2j * np.pi * detuning * (t - width / 2))
    waveform = pulses.Drag(width, -190e6, amplitude, alpha, detuning).waveform(0.5e-9)
    assert waveform.dtype == torch.complex128
    np.testing.assert_allclose(waveform.detach(), expected, atol=1e-14)


def test_a_width_between_samples_is_padded_with_zero():
    waveform = pulses.Drag(width=20.25e-9).waveform(1e-9)
    assert len(waveform) == 21
    assert waveform[-1] == 0


def test_cz_coupler_is_a_smoothstep_flattop():
    gate = pulses.FlattopCZ(
        coupler_detuning=-5e8, detunings=(-1e8, 2e8), duration=40e-9, ramp=8e-9, margin=4e-9
    )
    played = gate(1e-9)
    x = (np.arange(8) + 0.5) / 8
    ramp = 3 * x**2 - 2 * x**3
    expected = np.concatenate([np.zeros(4), ramp, np.ones(16), ramp[::-1], np.zeros(4)])
    np.testing.assert_allclose(played.coupler.detach(), -0.5 * expected, atol=1e-12)
    np.testing.assert_allclose(played.flux.detach()[:, 4:36], np.tile([[-0.1], [0.2]], 32), atol=1e-12)
    assert len(list(gate.parameters())) == 7


@pytest.mark.parametrize(
    ("module", "arguments"),
    [
        (pulses.Drag(detuning=2e6, phase_before=0.1), (1e-9,)),
        (pulses.FlattopCZ.from_datasheet(pulses.Datasheet()), (1e-9,)),
        (pulses.PhaseCorrection(0.3), (1e-9,)),
        (pulses.Readout(duration=64e-9), (1e-9,)),
        (pulses.Reset(width=32e-9), (1e-9,)),
        (
            pulses.Predistortion([(0.05, 8e7), (-0.02, 2e7)], [(0.04, 3.3e-9), (-0.02, 0.6e-9)]),
            (torch.linspace(0, 1, 30, dtype=torch.float64), 1e-9),
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_gradcheck(module, arguments):
    named = {name: value.detach() for name, value in module.named_parameters()}

    # In relative units, since hertz and seconds are 18 orders of magnitude apart.
    def outputs(*changes):
        values = {
            name: value + change * torch.where(value == 0, 1, value)
            for (name, value), change in zip(named.items(), changes, strict=True)
        }
        result = torch.func.functional_call(module, values, arguments)
        return tuple(x for x in result if x is not None) if isinstance(result, tuple) else result

    assert torch.autograd.gradcheck(
        outputs, [torch.zeros_like(x, requires_grad=True) for x in named.values()]
    )


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: pulses.Drag(width=0), "width"),
        (lambda: pulses.Drag(anharmonicity=0), "anharmonicity"),
        (lambda: pulses.Drag().waveform(-1e-9), "dt"),
        (lambda: pulses.FlattopCZ(coupler_detuning=0, detunings=(0, 0), ramp=20e-9), "exceed"),
        (lambda: pulses.Predistortion([(0.1, -1)]), "rate"),
        (lambda: pulses.Predistortion([(-1.0, 1e7)]), "stable"),
        (lambda: pulses.Predistortion([], [(1.0, 1e-9)]), "reflection"),
        (lambda: pulses.Predistortion()(torch.ones(3) * 1j, 1e-9), "real"),
    ],
)
def test_bad_arguments_are_named(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
