"""Read TOML within the limits on size, nesting and digits."""

import re
import tomllib
from typing import Any

from ..core.errors import InputError
from ..core.limits import MAX_DIGITS, MAX_NESTING, MAX_TOML_BYTES, MAX_TOML_LIST
from .text import PathLike, read_text

_TEXT_OR_COMMENT = re.compile(
    r'''#.*|"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?'''
    r"""|'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?"""
)
_TOO_DEEP = f"tables and lists nest deeper than the limit of {MAX_NESTING}"
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_NESTING}}}")
_LONG_NUMBER = re.compile(rf"(?<![\d._])\d[\d_]{{{MAX_DIGITS}}}|\b0x\w{{{MAX_DIGITS + 1}}}")


def read_toml(path: PathLike) -> tuple[dict[str, Any], str]:
    """The file's table, and its text."""
    text = read_text(path, MAX_TOML_BYTES)
    _check_size(text, path)
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        cause = str(error).replace("end of document", f"line {len(text.splitlines())}")
        raise InputError(f"{path} is not valid TOML: {cause}") from None
    level: list[Any] = [table]
    for _ in range(MAX_NESTING + 1):  # Dotted keys and brackets, each within the limit, add up.
        members = (each.values() if isinstance(each, dict) else each for each in level)
        level = [member for each in members for member in each if isinstance(member, dict | list)]
    if level:
        raise InputError(f"{path}: {_TOO_DEEP}")
    return table, text


def _check_size(text: str, path: PathLike) -> None:
    """Done before parsing, which recurses into each list and takes a time quadratic in a key's parts."""

    def fault(within: str, position: int, cause: str) -> InputError:
        return InputError(f"{path}, line {within.count(chr(10), 0, position) + 1}: {cause}")

    # A number may stand in quotes, as in "40 ns".
    uncommented = _TEXT_OR_COMMENT.sub(lambda match: match[0] * (match[0][0] != "#"), text)
    if found := _LONG_NUMBER.search(uncommented):
        raise fault(uncommented, found.start(), f"a number has more than the limit of {MAX_DIGITS} digits")
    bare = _TEXT_OR_COMMENT.sub(lambda match: "x" + "\n" * match[0].count("\n"), uncommented)
    if found := _DEEP_KEY.search(bare):
        raise fault(bare, found.start(), _TOO_DEEP)
    commas: list[int] = []
    for sign in re.finditer(r"[][{},]", bare):
        if sign[0] in "[{":
            commas.append(0)
            if len(commas) > MAX_NESTING:
                raise fault(bare, sign.start(), _TOO_DEEP)
        elif commas and sign[0] != ",":
            commas.pop()
        elif commas:
            commas[-1] += 1
            if commas[-1] > MAX_TOML_LIST:
                raise fault(bare, sign.start(), f"a list has more than the limit of {MAX_TOML_LIST:,} items")
