"""Tell one vendor's JSON file from another's."""

from pathlib import Path

from ....core.limits import MAX_CALIBRATION_BYTES
from ....files.text import read_text
from .json_reading import read_json


def top_level_keys(source: object) -> set[str]:
    """None for what is no JSON file. One that is meant to be, and does not parse, gets the cause."""
    if not isinstance(source, Path) or not source.is_file():
        return set()
    if source.suffix.lower() != ".json" and not read_text(source, MAX_CALIBRATION_BYTES).lstrip().startswith(
        "{"
    ):
        return set()
    value = read_json(source).value
    return set(value) if isinstance(value, dict) else set()
