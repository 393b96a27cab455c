"""Answers that come from outside the package: QuTiP, SciPy and Stim."""

import numpy as np
import qutip
import scipy.signal
import stim


def qutip_propagator(dt, *, detunings, anharmonicities, drives=None, coupling=None):
    """Of three-level transmons under held samples. Detunings and drives are [k, n], in hertz."""
    count, length = np.shape(detunings)
    ladders = [
        qutip.tensor(*(qutip.destroy(3) if i == q else qutip.qeye(3) for i in range(count)))
        for q in range(count)
    ]
    total = qutip.qeye([3] * count)
    for t in range(length):
        h = 0 * total
        for q, a in enumerate(ladders):
            h += detunings[q][t] * a.dag() * a + anharmonicities[q] / 2 * a.dag() * a.dag() * a * a
            if drives is not None:
                h += (drives[q][t] * a.dag() + np.conj(drives[q][t]) * a) / 2
        if coupling is not None:
            h += coupling[t] * (ladders[0].dag() * ladders[1] + ladders[0] * ladders[1].dag())
        total = (-2j * np.pi * dt * h).to("dense").expm() * total
    return total.full()


def scipy_line(samples, dt, settling, reflections):
    """The paper's H_settling · H_reflection."""
    output = np.array(samples, dtype=float)
    for amplitude, rate in settling:
        output += scipy.signal.lfilter(*scipy.signal.bilinear([amplitude, 0], [1, rate * dt]), samples)
    for r, delay in reflections:
        whole, fraction = divmod(delay / dt, 1)
        denominator = np.zeros(int(whole) + 2)
        denominator[0] = 1
        denominator[-2:] -= r * np.array([1 - fraction, fraction])
        output = scipy.signal.lfilter([1 - r], denominator, output)
    return output


def error_model_rates(circuit):
    """Each detector's rate from Stim's error model, which is exact for independent mechanisms."""
    parities = np.ones(circuit.num_detectors)
    for error in circuit.detector_error_model(approximate_disjoint_errors=True).flattened():
        if error.type == "error":
            flipped = [target.val for target in error.targets_copy() if target.is_relative_detector_id()]
            parities[flipped] *= 1 - 2 * error.args_copy()[0]
    return (1 - parities) / 2


def component_means(values, components):
    """Average the last axis over each component's detectors."""
    return np.stack([np.asarray(values)[..., members].mean(axis=-1) for members in components], axis=-1)


def matching_failures(circuit: stim.Circuit, shots):
    import pymatching

    model = circuit.detector_error_model(decompose_errors=True, approximate_disjoint_errors=True)
    events, actual = circuit.compile_detector_sampler(seed=1).sample(shots, separate_observables=True)
    return (pymatching.Matching(model).decode_batch(events) != actual).any(axis=1).mean()
