"""Noisy circuits whose true error probabilities Stim knows, for the tests of decoding."""

import re

import numpy as np
import stim

from qec_torch import decoding


def uneven(circuit, *, p=2e-3, spread=0.6, seed=0, factors=None):
    """SI1000, with each channel on each qubit or pair scaled by its own factor, the same in every cycle."""
    rng, drawn, lines = np.random.default_rng(seed), {}, []
    for line in str(decoding.with_si1000_noise(circuit, p).flattened()).splitlines():
        if not (noise := re.fullmatch(r"(DEPOLARIZE[12]|[XZ]_ERROR|M)\((.*)\) (.*)", line)):
            lines.append(line)
            continue
        name, qubits = noise[1], noise[3].split()
        size = 2 if name == "DEPOLARIZE2" else 1
        for start in range(0, len(qubits), size):
            targets = " ".join(qubits[start : start + size])
            factor = drawn.setdefault((name, targets), np.exp(spread * rng.standard_normal()))
            factor *= (factors or {}).get(f"{name} {targets}", 1)
            lines.append(f"{name}({float(noise[2]) * factor}) {targets}")
    return stim.Circuit("\n".join(lines))


def sample(circuit, shots, seed=0):
    return circuit.compile_detector_sampler(seed=seed).sample(shots, separate_observables=True)


def probabilities(model):
    """Of each set of detectors, read with Stim alone."""
    found = {}
    for error in model.flattened():
        if error.type == "error":
            detectors = set()
            for target in error.targets_copy():
                detectors ^= {target.val} if target.is_relative_detector_id() else set()
            key, (p,) = tuple(sorted(detectors)), error.args_copy()
            found[key] = found.get(key, 0) * (1 - 2 * p) + p
    found.pop((), None)
    return found


def is_clearly_better(fails, other_fails):
    """McNemar's test on the same shots, at three standard deviations."""
    gained, lost = np.sum(other_fails & ~fails), np.sum(fails & ~other_fails)
    return gained - lost > 3 * np.sqrt(gained + lost)


def truth_of(fitted, noisy):
    truth = probabilities(noisy.detector_error_model())
    return np.array([truth[detectors] for detectors in fitted.detectors])


def pulls(circuit, shots, *, devices):
    """(fitted - true) / stated error, for one error of each tied class on each of several devices."""
    found = []
    for seed in range(devices):
        noisy = uneven(circuit, seed=seed)
        fitted = decoding.fit_prior(circuit, sample(noisy, shots, seed)[0])
        one_per_class = np.unique(fitted.classes, return_index=True)[1]
        found.append(((fitted.probabilities - truth_of(fitted, noisy)) / fitted.errors)[one_per_class])
    return np.concatenate(found)
