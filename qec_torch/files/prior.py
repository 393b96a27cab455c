"""Decoder priors, as Stim's `.dem` files."""

import re

import stim

from ..core.errors import InputError
from ..core.limits import MAX_NESTING, MAX_PRIOR_INSTRUCTIONS
from .circuit import TAG_OR_COMMENT
from .text import PathLike, read_text

_STIM_ERRORS = (ValueError, IndexError)


def read_prior(path: PathLike) -> stim.DetectorErrorModel:
    """Read a detector error model saved in any ordinary encoding or case."""
    text = re.sub(r"[ \t]+\(", "(", TAG_OR_COMMENT.sub(r"\1", read_text(path)))
    lines = [" ".join(line.split()) for line in text.split("\n")]
    _check_size(lines, path)
    try:
        return stim.DetectorErrorModel("\n".join(lines))
    except _STIM_ERRORS as error:
        raise InputError(_first_bad_line(lines, path) or f"{path}: {error}") from None


def _check_size(lines: list[str], path: PathLike) -> None:
    """Done before Stim parses, since its recursion has no limit."""
    repeats, total = [1], 0
    for line in lines:
        for count, brace in re.findall(r"(\d{0,20}) ?([{}])", line) if "{" in line or "}" in line else ():
            repeats = [*repeats, repeats[-1] * int(count or 1)] if brace == "{" else repeats[:-1] or [1]
            total += repeats[-1]
            if len(repeats) > MAX_NESTING:
                raise InputError(f"{path}: repeat blocks nest deeper than the limit of {MAX_NESTING}")
        total += repeats[-1]
    if total > MAX_PRIOR_INSTRUCTIONS:
        raise InputError(f"{path} unrolls to more than the limit of {MAX_PRIOR_INSTRUCTIONS:,} instructions")


def _first_bad_line(lines: list[str], path: PathLike) -> str | None:
    """Stim's errors have no line number, so try the lines one at a time."""
    for number, line in enumerate(lines, start=1):
        try:
            stim.DetectorErrorModel(line.lstrip("} ") + "\n}" * line.endswith("{"))
        except _STIM_ERRORS as error:
            cause = str(error).split("\n")[0] if line.isascii() else "a character is not ASCII"
            return f"{path}, line {number}: {cause} (in `{line[:80]}`)"
    return None
