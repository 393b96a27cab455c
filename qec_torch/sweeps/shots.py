"""Spread the shots of one evaluation over an executor."""

from collections.abc import Sequence
from concurrent.futures import Executor

import stim

from ..core.checks import require_whole
from ..core.tape.writing import exact_text
from ..decoding.evaluation import DEFAULT_BLOCK, Blocks, decode_blocks, decoder_for, seeded_blocks
from ..decoding.logical_errors import LogicalErrors
from ..decoding.names import load_decoder
from ..files.text import PathLike
from .points import sweep


def sweep_logical_errors(
    circuit: stim.Circuit,
    *,
    shots: int,
    cycles: int = 1,
    seed: int | Sequence[int] = 0,
    decoder: str | None = None,
    prior: stim.DetectorErrorModel | None = None,
    block: int = DEFAULT_BLOCK,
    executor: Executor | None = None,
    folder: PathLike | None = None,
    leaky_text: str | None = None,
) -> LogicalErrors:
    """The very result of `measure_logical_errors`, as a sweep with a point for each block of shots.

    Args:
        decoder: A built-in decoder's name, or a `sinter.Decoder` as `FILE.py:NAME` or `MODULE:NAME`.
    """
    require_whole("cycles", cycles, 1)
    shared = {"text": exact_text(circuit), "decoder": decoder, "prior": prior}
    if leaky_text is not None:  # Otherwise the points are those that earlier releases stored.
        shared["leaky_text"] = leaky_text
    points = [shared | {"blocks": [each]} for each in seeded_blocks(shots, block, seed)]
    counts = sweep(_decode, points, executor=executor, folder=folder)
    totals = {name: sum(each[name] for each in counts) for name in counts[0]}
    return LogicalErrors(cycles=cycles, observables=circuit.num_observables, **totals)


def _decode(
    text: str,
    blocks: Blocks,
    decoder: str | None,
    prior: stim.DetectorErrorModel | None,
    leaky_text: str | None = None,
) -> dict[str, int]:
    circuit = stim.Circuit(text)
    return decode_blocks(
        circuit, blocks, decoder_for(circuit, load_decoder(decoder), prior), leaky_text=leaky_text
    )
