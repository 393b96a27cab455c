"""Tell one vendor's JSON file from another's."""

from pathlib import Path

from ....files.chip import read_description
from .json_reading import read_json


def top_level_keys(source: object) -> set[str]:
    """None for what is no JSON file. One that is meant to be, and does not parse, gets the cause."""
    if not isinstance(source, Path) or not source.is_file():
        return set()
    if source.suffix.lower() != ".json" and not read_description(source).lstrip().startswith("{"):
        return set()
    value = read_json(source).value
    return set(value) if isinstance(value, dict) else set()
