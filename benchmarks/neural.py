"""The neural decoder with its default settings, beside its rivals on the same shots.

python benchmarks/neural.py hardware FOLDER     # The five splits of benchmarks/decoding.py.
python benchmarks/neural.py chip --distance 3   # The realistic chip, with leakage, at 25 and 250 rounds.
python benchmarks/neural.py colour              # A distance-5 colour code with SI1000 noise.
python benchmarks/neural.py scaling             # The cost of training at distances 3, 5 and 7.

The row `guess` is the fast decoder that the network corrects, with the network's prior but without the
network. Times are CPU times. Set OMP_NUM_THREADS=1 for those of one core.
"""

import argparse
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from decoding import splits
from scipy.special import expit

import qec_torch
from qec_torch import circuits, decoding
from qec_torch.core.bits import unpack
from qec_torch.decoding.mechanisms import Mechanisms
from qec_torch.decoding.neural.guesses import Guesser
from qec_torch.decoding.neural.memory import Memory
from qec_torch.experiments.shared.chips import CONVENTIONAL, PulseChip
from qec_torch.experiments.shared.probes import SET_ASIDE, Probe, take_shots

DOUBTS = (0.01, 0.1, 0.3)


def timed(function, *arguments, **options):
    started = time.process_time()
    return function(*arguments, **options), time.process_time() - started


def fit(arguments, *data):
    settings = decoding.NeuralSettings(guess=arguments.guess, shots=arguments.pretraining, compare_shots=0)
    result, seconds = timed(decoding.fit_decoder, *data, settings=settings)
    losses = ", ".join(f"{stage} {result.losses[stage]:.4f}" for stage in ("untrained", "pretrained", "best"))
    print(f"Trained in {seconds:.0f} s to correct `{result.decoder.guess}`. Validation loss: {losses}")
    return result.decoder


def gain(fails, rival):
    """With its paired error. Failures are [repeats, shots], and a shot's repeats count as one sample."""
    saved = np.atleast_2d(rival.astype(int) - fails).sum(axis=0)
    return f"{saved.sum() / rival.sum():.1%} ± {np.sqrt(np.square(saved).sum()) / rival.sum():.1%}"


def guess_fails(guesser, events, flips):
    return (guesser(events).flips != unpack(flips, 1)).any(axis=1)


def calibration(chances, flips):
    """The failures that the network expects and those that it has, by how sure it is."""
    doubt, fails = np.minimum(chances, 1 - chances).ravel(), ((chances > 0.5) != unpack(flips, 1)).ravel()
    bins = np.digitize(doubt, DOUBTS)
    pairs = zip(*(np.bincount(bins, each, len(DOUBTS) + 1) for each in (doubt, fails)), strict=True)
    cells = ", ".join(f"{expected:.0f} and {found:.0f}" for expected, found in pairs)
    return f"Failures expected and found, at doubts split by {DOUBTS}: {cells}"


def hardware(arguments):
    circuit = qec_torch.read_circuit(arguments.folder / "circuit_noisy.stim")
    events = qec_torch.read_events(arguments.folder / "detection_events.b8", circuit)
    flips = qec_torch.read_observables(arguments.folder / "obs_flips_actual.b8", circuit)
    halves = [*splits(len(events)).items()][: arguments.splits]
    fails, seconds = defaultdict(lambda: np.zeros((len(halves), len(events)), bool)), defaultdict(float)
    for row, (split, (fitted, judged)) in enumerate(halves):
        network, shots = (
            fit(arguments, circuit, events[fitted], flips[fitted]),
            (events[judged], flips[judged]),
        )
        prior = decoding.fit_prior(circuit, events[fitted]).prior
        decoders = {"network": (prior, network), "tesseract": (prior, "tesseract")}
        if network.guess == "exact":  # It refits the prior, and these two set that gain apart.
            decoders["tesseract, network's prior"] = network.prior, "tesseract"
            memory = Memory(Mechanisms.of(prior), network.memory.layout)
            fails["guess, tesseract's prior"][row, judged] = guess_fails(
                Guesser("exact", memory, memory), *shots
            )
        for name, decoder in decoders.items():
            fails[name][row, judged], spent = timed(decoding.Decoder(*decoder).fails, *shots)
            seconds[name] += spent
        fails["guess"][row, judged], spent = timed(guess_fails, network.guesser(), *shots)
        seconds["guess"] += spent
        print(
            f"{split}:", "   ".join(f"{name} {each[row, judged].mean():.4f}" for name, each in fails.items())
        )
        print("  Fewer than tesseract by", gain(fails["network"][row], fails["tesseract"][row]))
        print("  " + calibration(network.probabilities(shots[0]), shots[1]), flush=True)
    count = sum(len(judged) for _, (_, judged) in halves)
    for name, each in fails.items():
        print(
            f"{name}: mean {each.sum() / count:.4f}, fewer than tesseract by {gain(each, fails['tesseract'])}"
        )
    print(f"The network has fewer failures than its guess by {gain(fails['network'], fails['guess'])}")
    print("Shots a second:", "   ".join(f"{name} {count / spent:,.0f}" for name, spent in seconds.items()))


def chip_shots(distance, rounds, shots, block):
    memory = PulseChip(
        name="realistic", distance=distance, rounds=rounds, miscalibration=CONVENTIONAL, seed=0
    )
    return memory.circuit(), *next(take_shots(Probe(chip=memory, shots=shots), [(block, shots)]))


def judge(network, prior, rival, rounds, events, flips):
    guesser = network.guesser(network.memory.fitted_to(Mechanisms.of(prior)))
    guess, guessing = timed(guesser, events)
    log_odds, correcting = timed(network.log_odds, guess, guesser.present)
    results = {
        "network": (((log_odds > 0) != unpack(flips, 1)).any(axis=1), guessing + correcting),
        "guess": ((guess.flips != unpack(flips, 1)).any(axis=1), guessing),
        rival: timed(decoding.Decoder(prior, rival).fails, events, flips),
    }
    for name, (fails, spent) in results.items():
        errors = decoding.LogicalErrors(len(events), int(fails.sum()), rounds)
        print(
            f"{rounds} rounds, {name}: {errors.failures:,} of {len(events):,} fail, {errors.rate:.3e} ± "
            f"{np.ptp(errors.interval) / 2:.1e} a cycle, {len(events) / spent:,.0f} shots a second"
        )
    for one, other in (("network", rival), ("guess", rival), ("network", "guess")):
        print(f"  {one} has fewer failures than {other} by {gain(results[one][0], results[other][0])}")
    print("  " + calibration(expit(log_odds), flips), flush=True)


def chip(arguments):
    circuit, events, flips = chip_shots(arguments.distance, 25, 100_000, SET_ASIDE)
    network = fit(arguments, circuit, events, flips)
    for rounds, shots in ((25, arguments.shots), (250, arguments.long_shots)):
        if rounds != 25:  # The rival's prior is fitted to as many cycles, in shots of that length.
            circuit, events, _ = chip_shots(arguments.distance, rounds, 10_000, SET_ASIDE)
        _, *judged = chip_shots(arguments.distance, rounds, shots, 0)
        judge(network, decoding.fit_prior(circuit, events).prior, "correlated", rounds, *judged)


def colour(arguments):
    circuit = decoding.with_si1000_noise(circuits.color_code(5, 10), 1.5e-3)
    network, prior = fit(arguments, circuit), decoding.default_prior(circuit)
    sampler = circuit.compile_detector_sampler(seed=1)
    events, flips = sampler.sample(50_000, separate_observables=True, bit_packed=True)
    judge(network, prior, "tesseract", 10, events[:2000], flips[:2000])
    judge(network, prior, "chromobius", 10, events, flips)


def scaling(arguments):
    """A short training, at each distance with the guess that distance 7 needs."""
    settings = decoding.NeuralSettings(guess="matchings", shots=0, passes=0, compare_shots=0)
    for distance in (3, 3, 5, 7):  # The first time compiles the kernels.
        circuit, events, flips = chip_shots(distance, 10, 5000, SET_ASIDE)
        result, fixed = timed(decoding.fit_decoder, circuit, events, flips, settings=settings)
        _, total = timed(
            decoding.fit_decoder, circuit, events, flips, settings=replace(settings, shots=16_384)
        )
        _, decoding_time = timed(result.decoder.probabilities, events)
        print(
            f"d={distance}: {fixed:.0f} s without training, {1e6 * (total - fixed) / 16_384:.0f} µs a "
            f"pretraining shot, and {1e6 * decoding_time / len(events):.0f} µs a decoded shot",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(required=True)
    for command in (hardware, chip, colour, scaling):
        options = commands.add_parser(command.__name__)
        options.set_defaults(command=command)
        if command is not scaling:
            options.add_argument("--guess", help="Instead of the default.")
            options.add_argument("--pretraining", type=int, help="Shots, instead of the default.")
        if command is hardware:
            options.add_argument("folder", type=Path)
            options.add_argument("--splits", type=int, default=5, help="Take only this many.")
        if command is chip:
            options.add_argument("--distance", type=int, default=3)
            options.add_argument("--shots", type=int, default=100_000, help="Judged at 25 rounds.")
            options.add_argument("--long-shots", type=int, default=100_000, help="Judged at 250 rounds.")
    arguments = parser.parse_args()
    arguments.command(arguments)


if __name__ == "__main__":
    main()
