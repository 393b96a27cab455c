"""Judge fitted priors on held-out hardware shots, over several splits.

python benchmarks/decoding.py FOLDER [--decoders matching correlated tesseract] [--method correlations]

The folder holds circuit_noisy.stim, detection_events.b8 and obs_flips_actual.b8.
"""

import argparse
from pathlib import Path

import numpy as np
import pymatching
import stim

import qec_torch
from qec_torch import decoding
from qec_torch.core.bits import unpack
from qec_torch.files.shots import read_events, read_observables

METHODS = {
    "correlations": lambda circuit, events, _: decoding.fit_prior(circuit, events).prior,
    "steering": decoding.steer_decoder,
    "frequencies": decoding.calibrate_frequencies,
}


def pairwise_failures(
    start: stim.DetectorErrorModel, fitted: np.ndarray, judged: np.ndarray, actual: np.ndarray
) -> np.ndarray:
    """The usual baseline: matching with each edge's p_ij, and boundary edges that take up the rest."""
    events = unpack(fitted, start.num_detectors).astype(float)
    means, products = events.mean(0), events.T @ events / len(events)
    matching, unexplained = pymatching.Matching(), 1 - 2 * means
    edges = pymatching.Matching.from_detector_error_model(start).edges()
    for i, j, edge in sorted(edges, key=lambda edge: edge[1] is None):
        if j is None:
            p = max((1 - unexplained[i]) / 2, 1e-5)
            matching.add_boundary_edge(i, edge["fault_ids"], np.log((1 - p) / p))
            continue
        parity = 1 - 2 * means[i] - 2 * means[j] + 4 * products[i, j]
        p = max(0.5 - 0.5 * np.sqrt(1 - 4 * (products[i, j] - means[i] * means[j]) / parity), 1e-5)
        matching.add_edge(i, j, edge["fault_ids"], np.log((1 - p) / p))
        unexplained[[i, j]] /= 1 - 2 * p
    return (matching.decode_batch(judged, bit_packed_shots=True, bit_packed_predictions=True) != actual).any(
        1
    )


def splits(shots: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The shots to fit, and those to judge."""
    order = np.arange(shots)
    first, second = np.array_split(order, 2)
    one, other = map(np.sort, np.array_split(np.random.default_rng(0).permutation(shots), 2))
    return {
        "even, odd": (order[::2], order[1::2]),
        "odd, even": (order[1::2], order[::2]),
        "first half, second": (first, second),
        "second half, first": (second, first),
        "random half, rest": (one, other),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--decoders", nargs="+", default=["matching", "correlated", "tesseract"])
    parser.add_argument("--method", choices=METHODS, default="correlations")
    parser.add_argument("--splits", type=int, default=5, help="Take only this many.")
    arguments = parser.parse_args()
    circuit = qec_torch.read_circuit(arguments.folder / "circuit_noisy.stim")
    events = read_events(arguments.folder / "detection_events.b8", circuit)
    actual = read_observables(arguments.folder / "obs_flips_actual.b8", circuit)
    start = decoding.default_prior(circuit)
    before = {kind: decoding.Decoder(start, kind).fails(events, actual) for kind in arguments.decoders}
    print("Failures with the circuit's prior -> with the fitted one (the error of their difference)")
    for name, (fitted, judged) in [*splits(len(events)).items()][: arguments.splits]:
        prior = METHODS[arguments.method](circuit, events[fitted], actual[fitted])
        pairwise = pairwise_failures(start, events[fitted], events[judged], actual[judged])
        cells = [f"p_ij matching {pairwise.mean():.4f}"]
        for kind in arguments.decoders:
            old = before[kind][judged]
            new = decoding.Decoder(prior, kind).fails(events[judged], actual[judged])
            error = np.sqrt(np.sum(old != new)) / len(judged)
            cells.append(f"{kind} {old.mean():.4f} -> {new.mean():.4f} ({error:.4f})")
        print(f"{name:<20}", "   ".join(cells), flush=True)


if __name__ == "__main__":
    main()
