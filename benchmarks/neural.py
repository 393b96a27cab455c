"""The neural decoder with its default settings, beside its rivals on the same shots.

python benchmarks/neural.py hardware FOLDER     # The five splits of benchmarks/decoding.py.
python benchmarks/neural.py chip --distance 3   # The realistic chip, with leakage, at 25 and 250 rounds.
python benchmarks/neural.py colour              # A distance-5 colour code with SI1000 noise.
python benchmarks/neural.py scaling             # The cost of training at distances 3, 5 and 7.

Times are CPU times. Set OMP_NUM_THREADS=1 for those of one core.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from decoding import splits

import qec_torch
from qec_torch import circuits, decoding
from qec_torch.core.bits import unpack
from qec_torch.experiments.shared.chips import CONVENTIONAL, PulseChip
from qec_torch.experiments.shared.probes import SET_ASIDE, Probe, take_shots

DEFAULTS = decoding.NeuralSettings(compare_shots=0)


def timed(function, *arguments, **options):
    started = time.process_time()
    return function(*arguments, **options), time.process_time() - started


def gain(fails, rival):
    """With its paired error. Failures are [repeats, shots], and a shot's repeats count as one sample."""
    saved = np.atleast_2d(rival.astype(int) - fails).sum(axis=0)
    return f"{saved.sum() / rival.sum():.1%} ± {np.sqrt(np.square(saved).sum()) / rival.sum():.1%}"


def guess_fails(network, events, flips):
    return (network.guesser()(events).flips != unpack(flips, 1)).any(axis=1)


def calibration(chances, flips):
    """The failures that the network expects and those that it has, by how sure it is."""
    doubt, fails = np.minimum(chances, 1 - chances).ravel(), ((chances > 0.5) != flips).ravel()
    bins = np.digitize(doubt, [0.01, 0.1, 0.3])
    pairs = zip(np.bincount(bins, doubt, 4), np.bincount(bins, fails, 4), strict=True)
    cells = ", ".join(f"{expected:.0f} and {found:.0f}" for expected, found in pairs)
    return f"Failures expected and found, at doubts to 1%, 10%, 30% and 50%: {cells}"


def hardware(arguments):
    circuit = qec_torch.read_circuit(arguments.folder / "circuit_noisy.stim")
    events = qec_torch.read_events(arguments.folder / "detection_events.b8", circuit)
    flips = qec_torch.read_observables(arguments.folder / "obs_flips_actual.b8", circuit)
    halves = splits(len(events))
    fails = {name: np.zeros((len(halves), len(events)), bool) for name in ("network", "guess", "tesseract")}
    seconds = {"network": 0.0, "tesseract": 0.0}
    for row, (split, (fitted, judged)) in enumerate(halves.items()):
        result, training = timed(
            decoding.fit_decoder, circuit, events[fitted], flips[fitted], settings=DEFAULTS
        )
        prior = decoding.fit_prior(circuit, events[fitted]).prior
        for name, kind in (("network", result.decoder), ("tesseract", "tesseract")):
            fails[name][row, judged], spent = timed(
                decoding.Decoder(prior, kind).fails, events[judged], flips[judged]
            )
            seconds[name] += spent
        fails["guess"][row, judged] = guess_fails(result.decoder, events[judged], flips[judged])
        cells = "   ".join(f"{name} {each[row, judged].mean():.4f}" for name, each in fails.items())
        saved = gain(fails["network"][row], fails["tesseract"][row])
        print(f"{split:<20}{cells}   fewer by {saved}   trained in {training:.0f} s")
        print(
            "  ",
            calibration(result.decoder.probabilities(events[judged]), unpack(flips[judged], 1)),
            flush=True,
        )
    shots = sum(len(judged) for _, judged in halves.values())
    print("Mean", "   ".join(f"{name} {each.sum() / shots:.4f}" for name, each in fails.items()))
    for rival in ("tesseract", "guess"):
        print(f"Fewer failures than {rival} by {gain(fails['network'], fails[rival])}")
    print("Shots a second:", "   ".join(f"{name} {shots / spent:,.0f}" for name, spent in seconds.items()))


def chip_shots(distance, rounds, shots, block):
    memory = PulseChip(
        name="realistic", distance=distance, rounds=rounds, miscalibration=CONVENTIONAL, seed=0
    )
    return memory.circuit(), *next(take_shots(Probe(chip=memory, shots=shots), [(block, shots)]))


def chip(arguments):
    circuit, events, flips = chip_shots(arguments.distance, 25, 100_000, SET_ASIDE)
    result, training = timed(decoding.fit_decoder, circuit, events, flips, settings=DEFAULTS)
    print(f"Trained in {training:.0f} s on 100,000 shots of 25 rounds, to correct `{result.decoder.guess}`")
    for rounds, shots in ((25, arguments.shots), (250, arguments.long_shots)):
        if rounds != 25:  # The rival's prior is fitted to shots of that length.
            circuit, events, _ = chip_shots(arguments.distance, rounds, 10_000, SET_ASIDE)
        prior, fails = decoding.fit_prior(circuit, events).prior, {}
        _, *judged = chip_shots(arguments.distance, rounds, shots, 0)
        for name, kind in (("network", result.decoder), ("correlated", "correlated")):
            fails[name], spent = timed(decoding.Decoder(prior, kind).fails, *judged)
            errors = decoding.LogicalErrors(shots, int(fails[name].sum()), rounds)
            print(
                f"{rounds} rounds, {name}: {errors.failures:,} of {shots:,} fail, {errors.rate:.3e} ± "
                f"{np.ptp(errors.interval) / 2:.1e} a cycle, {shots / spent:,.0f} shots a second"
            )
        if rounds == 25:
            print(f"Fewer failures than correlated matching by {gain(*fails.values())}")
            own = guess_fails(result.decoder, *judged)
            print(
                f"Fewer than its guess, which has {own.sum():,}, by {gain(fails['network'], own)}", flush=True
            )


def colour(arguments):
    circuit = decoding.with_si1000_noise(circuits.color_code(5, 10), 1.5e-3)
    result, training = timed(
        decoding.fit_decoder, circuit, settings=decoding.NeuralSettings(compare_shots=1000)
    )
    print(f"Trained in {training:.0f} s", *result.comparisons, sep="\n")


def scaling(arguments):
    """A short training, at each distance with the guess that distance 7 needs."""
    settings = decoding.NeuralSettings(guess="matchings", shots=0, passes=0, compare_shots=0)
    more = decoding.NeuralSettings(guess="matchings", shots=16_384, passes=0, compare_shots=0)
    for distance in (3, 3, 5, 7):  # The first time compiles the kernels.
        shots = chip_shots(distance, 10, 5000, SET_ASIDE)
        _, fixed = timed(decoding.fit_decoder, *shots, settings=settings)
        _, total = timed(decoding.fit_decoder, *shots, settings=more)
        cost = (total - fixed) / more.shots
        print(f"d={distance}: {fixed:.0f} s without training, and {1e6 * cost:.0f} µs a pretraining shot")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(required=True)
    for command in (hardware, chip, colour, scaling):
        options = commands.add_parser(command.__name__)
        options.set_defaults(command=command)
        if command is hardware:
            options.add_argument("folder", type=Path)
        if command is chip:
            options.add_argument("--distance", type=int, default=3)
            options.add_argument("--shots", type=int, default=100_000, help="Judged at 25 rounds.")
            options.add_argument("--long-shots", type=int, default=100_000, help="Judged at 250 rounds.")
    arguments = parser.parse_args()
    arguments.command(arguments)


if __name__ == "__main__":
    main()
