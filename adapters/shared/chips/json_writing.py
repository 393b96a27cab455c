"""Change some fields of a JSON file and keep every other byte, so that a diff shows just those."""

import codecs
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from ....core.errors import InputError
from ....files.text import PathLike, write_atomically
from .json_reading import JsonPath, spelt

_SPACE = re.compile(r"[\s\ufeff]*")
_DECODER = json.JSONDecoder(parse_int=float)


def write_json_copy(original: PathLike, out: PathLike, changes: Mapping[JsonPath, object]) -> list[str]:
    """Write a copy with the given fields changed, and return their names."""
    write_atomically(out, changed_json(Path(original), changes))
    return [spelt(path) for path in changes]


def changed_json(original: Path, changes: Mapping[JsonPath, object]) -> bytes:
    """The last key of a path may be new to its object, or be the index just past the end of its list."""
    data = original.read_bytes()
    encoding = json.detect_encoding(data).removesuffix("-sig")
    if encoding in ("utf-16", "utf-32"):
        encoding += "-le" if data.startswith(codecs.BOM_UTF16_LE) else "-be"
    # This carries a byte that is no UTF-8, as in a comment saved on Windows, through unchanged.
    text = data.decode(encoding, errors="surrogateescape")
    for path, value in changes.items():
        try:
            text = _with_value(text, _skip(text, 0), path, json.dumps(value, allow_nan=False))
        except (LookupError, ValueError) as error:
            raise InputError(f"{original}: cannot set {spelt(path)}: {error}") from None
    return text.encode(encoding, errors="surrogateescape")


def _with_value(text: str, start: int, path: JsonPath, literal: str) -> str:
    """`path` leads on from the value that begins at `start`."""
    if not path:
        return text[:start] + literal + text[_DECODER.raw_decode(text, start)[1] :]
    key = path[0]
    if text[start] != ("[" if isinstance(key, int) else "{"):
        raise LookupError(f"nothing there can hold {key!r}")
    members = list(_members(text, start))
    # Of a key that is given twice, readers take the last.
    if starts := [begin for name, begin, _ in members if name == key]:
        return _with_value(text, starts[-1], path[1:], literal)
    if len(path) > 1 or (isinstance(key, int) and key != len(members)):
        raise LookupError(f"{key!r} is missing")
    entry = literal if isinstance(key, int) else f"{json.dumps(key)}: {literal}"
    end = members[-1][2] if members else start + 1
    separator = f",{text[start + 1 : _skip(text, start + 1)]}" if members else ""
    return text[:end] + separator + entry + text[end:]


def _members(text: str, start: int) -> Iterator[tuple[str | int, int, int]]:
    """The key of each member of an object or a list, and where its value begins and ends."""
    position, index = _skip(text, start + 1), 0
    while text[position] not in "]}":
        key: str | int = index
        if text[start] == "{":
            key, position = _DECODER.raw_decode(text, position)
            position = _skip(text, _skip(text, position) + 1)
        end = _DECODER.raw_decode(text, position)[1]
        yield key, position, end
        position, index = _skip(text, end), index + 1
        position = _skip(text, position + (text[position] == ","))


def _skip(text: str, position: int) -> int:
    space = _SPACE.match(text, position)
    assert space is not None
    return space.end()
