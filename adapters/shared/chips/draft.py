"""A calibrated copy of a lab's description, before and as it is written."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from itertools import count
from pathlib import Path
from typing import NamedTuple

from ....files.chip import chip_text
from ....files.text import write_atomically, writing
from ....pulses.chip.description import Chip
from .changes import changes_between


class Draft(NamedTuple):
    """A copy that is not yet written.

    Attributes:
        fields: The old and the new value of each that changes, under its name in the format. A value is a
            number or a list of samples, and None if the original does not state it.
        save: Writes it, and returns a remark on each file that was in the way.
        unmatched: The operations that were like a learned pulse, and stay as they were.
        assumed: What the import assumed of the pairs whose fields change.
    """

    fields: Mapping[str, tuple[object, object]]
    save: Callable[[Path], list[str]]
    unmatched: Sequence[str] = ()
    assumed: Sequence[str] = ()


def write_keeping_old(path: Path, content: bytes) -> list[str]:
    """Write a file, and say where another that was there is kept. quam would load one that ends in .json."""
    with writing(path):
        if not path.is_file() or path.read_bytes() in (b"", content):
            write_atomically(path, content)
            return []
    names = (path.with_name(f"{path.name}.bak{number if number > 1 else ''}") for number in count(1))
    kept = next(name for name in names if not name.exists())
    write_atomically(path, content, keep_old_as=kept)
    return [f"{path} was there already, and the old file is kept as {kept}."]


def chip_file_draft(chip: Chip, calibrated: Chip, *, comment: str) -> Draft:
    numbers: dict[str, tuple[object, object]] = {}
    for change in changes_between(chip, calibrated):
        old = dict(_numbers(str(change), change.old))
        numbers |= {
            name: (old.get(name), x) for name, x in _numbers(str(change), change.new) if old.get(name) != x
        }
    return Draft(numbers, lambda out: write_keeping_old(out, chip_text(calibrated, comment=comment).encode()))


def _numbers(name: str, value: object) -> Iterator[tuple[str, float]]:
    """Those within a value, such as a whole pulse, except for a record's defaults."""
    if is_dataclass(value):
        value = {x.name: own for x in fields(value) if (own := getattr(value, x.name)) != x.default}
    if isinstance(value, Mapping):
        for key, member in value.items():
            yield from _numbers(f"{name}.{key}", member)
    elif isinstance(value, tuple):
        for index, member in enumerate(value):
            yield from _numbers(f"{name}[{index}]", member)
    elif isinstance(value, float):
        yield name, value
