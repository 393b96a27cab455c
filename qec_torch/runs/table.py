"""The table of a lab's own parameters that a run keeps."""

import logging
from pathlib import Path

from ..core.errors import InputError
from ..files.parameters import read_affects, read_parameters
from ..graph.stated import Parameter
from .checkpoint import load_checkpoint
from .directory import PARAMETERS

_logger = logging.getLogger("qec_torch")


def kept_table(run: Path) -> list[Parameter]:
    """If today's reader refuses the run's copy, its numbers come from the checkpoint, as they were read."""
    try:
        return read_parameters(run / PARAMETERS)
    except InputError as refusal:
        saved, affects = load_checkpoint(run), read_affects(run / PARAMETERS)
        if saved is None or affects.keys() != (stated := saved["device"].get("table", {})).keys():
            raise
        _logger.warning(
            "A new run would refuse this table: %s. This one goes on with the values and bounds that it "
            "began with, and with no others",
            refusal,
        )
    numbers = zip(saved["initial"].tolist(), saved["scale"].tolist(), strict=True)
    starts = dict(zip(saved["names"].split("\n"), numbers, strict=True))
    table = []
    for name, own in stated.items():
        (value, scale), (lower, upper) = starts[name], own["bounds"]
        value = min(max(value, lower), upper)  # Bounds may have come to hold only on resuming.
        table.append(Parameter(name, value, scale, affects[name], unit=own["unit"], lower=lower, upper=upper))
    return table
