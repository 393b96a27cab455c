"""Spread the shots of one evaluation over an executor."""

from concurrent.futures import Executor
from typing import Any

import stim

from ..decoding.evaluation import measure_logical_errors
from ..decoding.logical_errors import LogicalErrors
from ..files.text import PathLike
from ..pulses.checks import require_whole
from .points import sweep


def blocks_of(shots: int, block: int) -> list[int]:
    """Whole blocks and then the rest, so that asking for more shots later reuses the stored blocks."""
    require_whole("shots", shots, 1)
    require_whole("block", block, 1)
    return [min(block, shots - done) for done in range(0, shots, block)]


def sweep_logical_errors(
    circuit: stim.Circuit,
    *,
    shots: int,
    cycles: int = 1,
    seed: int = 0,
    decoder: str | None = None,
    prior: stim.DetectorErrorModel | None = None,
    block: int = 100_000,
    executor: Executor | None = None,
    folder: PathLike | None = None,
) -> LogicalErrors:
    """`measure_logical_errors`, as a sweep over blocks of shots that each have their own seed."""
    require_whole("seed", seed, 0)
    require_whole("cycles", cycles, 1)
    shared = {"circuit": circuit, "decoder": decoder, "prior": prior}
    points = [
        shared | {"shots": size, "seed": (seed, index)} for index, size in enumerate(blocks_of(shots, block))
    ]
    failures = sweep(_failures, points, executor=executor, folder=folder)
    return LogicalErrors(shots, sum(failures), cycles, circuit.num_observables)


def _failures(**arguments: Any) -> int:
    return measure_logical_errors(**arguments).failures
