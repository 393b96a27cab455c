"""Stim circuit files."""

import re

import stim

from ..core.errors import InputError
from ..core.limits import MAX_NESTING
from ..core.tape.delays import DELAY_TAG
from ..core.tape.reading import instruction_operations, read
from ..core.tape.size import check_size
from .dialects import dialect_of, linked_circuit
from .text import PathLike, read_text

TAG_OR_COMMENT = re.compile(rf"(?m)^(?![ \t]*[Ii]\[{DELAY_TAG})([ \t]*\w+)\[[^\]\n]*\]|#.*")
_BIT_TARGET = re.compile(r"\b(rec|sweep)[ \t]*\[[ \t]*(-?\d+)[ \t]*\]", re.IGNORECASE)
_SPACE_BEFORE_ARGUMENTS = re.compile(r"(?m)^([ \t]*\w+)[ \t]+\(")
_STIM_ERRORS = (ValueError, IndexError)


def read_circuit(path: PathLike) -> stim.Circuit:
    """Read a circuit in any ordinary encoding or case, or a link from Crumble. Only delays keep tags."""
    if str(path).lower().startswith(("http:/", "https:/")):
        return parse_circuit(str(path), "the circuit given")
    return parse_circuit(read_text(path), str(path))


def parse_circuit(text: str, source: str) -> stim.Circuit:
    if (linked := linked_circuit(text, source)) is not None:
        text, source = linked, f"the link in {source}"
    text = TAG_OR_COMMENT.sub(r"\1", text)
    text = _SPACE_BEFORE_ARGUMENTS.sub(r"\1(", text)
    if _BIT_TARGET.subn("", text)[1] != len(re.findall(r"\b(?:rec|sweep)\[-?\d+\]", text)):
        text = _BIT_TARGET.sub(lambda match: f"{match[1].lower()}[{match[2]}]", text)
    _check_blocks(text, source)
    try:
        circuit = stim.Circuit(text)
    except _STIM_ERRORS as error:
        raise InputError(_first_bad_line(text, source) or f"{source}: {error}") from None
    try:
        check_size(circuit)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    try:
        read(circuit)
    except InputError as error:
        raise InputError(_first_bad_line(text, source) or f"{source}: {error}") from None
    return circuit


def _check_blocks(text: str, source: str) -> None:
    """Done before Stim parses, since its recursion has no limit."""
    opened: list[int] = []

    def fault(position: int, cause: str) -> InputError:
        return InputError(f"{source}, line {text.count(chr(10), 0, position) + 1}: {cause}")

    for brace in re.finditer("[{}]", text):
        if brace[0] == "{":
            opened.append(brace.start())
            if len(opened) > MAX_NESTING:
                raise fault(brace.start(), f"REPEAT blocks nest deeper than the limit of {MAX_NESTING}")
        elif opened:
            opened.pop()
        else:
            raise fault(brace.start(), "this } closes no REPEAT block")
    if opened:
        raise fault(opened[-1], "this { is never closed")


def _first_bad_line(text: str, source: str) -> str | None:
    """Stim's errors have no line number, so try the lines one at a time."""
    measured, previous = 0, ""
    blocks: list[tuple[int, int]] = []
    for number, line in enumerate(text.split("\n"), start=1):
        for statement in re.findall(r"[^{}]+\{?|[{}]", line):
            try:
                if statement == "}":
                    before, repeats = blocks.pop()
                    measured, previous = before + (measured - before) * repeats, ""
                    continue
                for item in stim.Circuit(statement + "\n}" * statement.endswith("{")):
                    if isinstance(item, stim.CircuitRepeatBlock):
                        blocks.append((measured, item.repeat_count))
                    else:
                        _check_instruction(item, measured, previous)
                        measured += item.num_measurements
                    previous = item.name
            except _STIM_ERRORS as error:
                cause = "a character is not ASCII" if not statement.isascii() else str(error).split("\n")[0]
                cause = dialect_of(statement) or cause
                return f"{source}, line {number}: {cause} (in `{line.strip()[:80]}`)"
    return None


def _check_instruction(instruction: stim.CircuitInstruction, measured: int, previous: str) -> None:
    if instruction.name == "ELSE_CORRELATED_ERROR" and previous not in ("E", instruction.name):
        raise InputError("ELSE_CORRELATED_ERROR must directly follow E or ELSE_CORRELATED_ERROR")
    for operation in instruction_operations(instruction):
        if (reach := -min(operation.records, default=0)) > measured:
            raise InputError(f"rec[-{reach}] reaches back past the {measured} measurements so far")
