"""Physics that judges samples without any of the package's own simulation."""

import numpy as np
import stim
import torch
from scipy import linalg, signal

from qec_torch import pulses

DATASHEET = pulses.Datasheet()


def controls_for(text, **datasheet):
    return pulses.Controls.for_circuit(stim.Circuit(text), datasheet=pulses.Datasheet(**datasheet))


def scattered(controls, seed=0):
    """Move every parameter off its nominal value, as learning does."""
    space = controls.parameter_space()
    noise = torch.randn(len(space), dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    controls.assign(torch.clamp(space.values + noise * space.scale, space.lower, space.upper))
    return controls


def without_drag(controls):
    """For a two-level qubit, on which the nominal pulses are then exact."""
    for module in controls.gates.values():
        if isinstance(module, pulses.Drag):
            module.alpha.data.zero_()
    return controls


def evolve(envelope, dt, levels=2):
    """The propagator of H = Δ|2⟩⟨2| + (Ω a† + Ω* a)/2, for samples Ω in fractions of full scale."""
    raising = np.diag(np.sqrt(np.arange(1, levels)), -1)
    drive = DATASHEET.drive_strength * np.asarray(envelope)[:, None, None] * raising / 2
    hamiltonians = drive + drive.conj().transpose(0, 2, 1) + np.diag([0, 0, DATASHEET.anharmonicity][:levels])
    total = np.eye(levels)
    for step in linalg.expm(-2j * np.pi * dt * hamiltonians):
        total = step @ total
    return total


def unitary_of(text):
    """Stim's answer, in double precision."""
    rough = stim.Circuit(text).to_tableau().to_unitary_matrix(endian="big")
    return linalg.polar(rough.astype(complex))[0]


def infidelity(actual, ideal):
    size = len(ideal)
    return 1 - abs(np.trace(ideal.conj().T @ actual[:size, :size]) / size) ** 2


def through_line(samples, line, dt):
    """What reaches the qubit through the line that a `Predistortion` describes, by SciPy's recursions."""
    settled = np.array(samples)
    for amplitude, rate in zip(line.settling_amplitude.tolist(), line.settling_rate.tolist(), strict=True):
        settled += signal.lfilter(*signal.bilinear([amplitude, 0], [1, rate * dt], fs=1), samples)
    for echo, delay in zip(line.reflection_amplitude.tolist(), line.reflection_delay.tolist(), strict=True):
        whole, fraction = divmod(delay / dt, 1)
        feedback = np.zeros(int(whole) + 2)
        feedback[int(whole) :] = -echo * (1 - fraction), -echo * fraction
        feedback[0] += 1
        settled = signal.lfilter([1 - echo], feedback, settled)
    return settled


def padded(samples, length):
    return np.pad(samples, (0, length - len(samples)))
