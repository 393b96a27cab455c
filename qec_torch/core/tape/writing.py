"""From a tape to Stim's text, with every digit of every probability."""

from collections.abc import Iterator, Mapping

import numpy as np
import stim

from ..arrays import distinct, hash_columns, intern, ranges
from .loops import find_loops
from .operation import PHASE_CORRECTION, Kind, Operation
from .tape import Tape

_NEVER_JOINED = ("TICK", "SHIFT_COORDS", "DETECTOR", "OBSERVABLE_INCLUDE", "E")


def to_circuit(tape: Tape) -> stim.Circuit:
    return stim.Circuit(to_text(tape))


def to_text(tape: Tape, labelled_args: Mapping[str, str] | None = None) -> str:
    """Write a tape, with repeated cycles as REPEAT blocks.

    Args:
        labelled_args: Text to put between the brackets of each labelled noise channel.
    """
    tape = tape.expand(lambda op: () if op.name == PHASE_CORRECTION else (op,))
    if len(tape) == 0:
        return ""
    head_of, heads = intern(_head(op, labelled_args or {}) for op in tape.operations)
    targets = [_targets(operation) for operation in tape.operations]

    head_at = head_of[tape.sequence]
    alone = tape.each(lambda operation: operation.name in _NEVER_JOINED)
    starts = np.flatnonzero(alone | (np.diff(head_at, prepend=-1) != 0))
    lengths = np.diff(starts, append=len(tape))
    hashes = hash_columns(tape.sequence, ranges(np.zeros_like(starts), lengths))
    line_of, first = distinct(np.add.reduceat(hashes, starts))
    lines = [
        heads[head_at[start]] + "".join(targets[i] for i in tape.sequence[start : start + length])
        for start, length in zip(starts[first].tolist(), lengths[first].tolist(), strict=True)
    ]

    text = []
    for start, length, repeats in find_loops(line_of):
        body = [lines[line] for line in line_of[start : start + length]]
        if repeats > 1:
            body = [f"REPEAT {repeats} {{", *("    " + line for line in body), "}"]
        text += body
    return "\n".join(text) + "\n"


def exact_text(circuit: stim.Circuit) -> str:
    """The circuit with all the digits of its arguments. Stim's own text, and so its pickle, keeps six."""
    return "\n".join(_lines(circuit))


def _lines(circuit: stim.Circuit) -> Iterator[str]:
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            header = stim.Circuit()
            header.append(stim.CircuitRepeatBlock(item.repeat_count, stim.Circuit("TICK"), tag=item.tag))
            yield from (str(header).splitlines()[0], *_lines(item.body_copy()), "}")
        elif arguments := item.gate_args_copy():
            # A tag can hold parentheses, but the targets cannot.
            head, _, targets = str(item).rpartition(")")
            yield f"{head.rpartition('(')[0]}({', '.join(map(repr, arguments))}){targets}"
        else:
            yield str(item)


def _head(operation: Operation, labelled_args: Mapping[str, str]) -> str:
    if operation.label:
        return f"{operation.name}({labelled_args[operation.label]})"
    args = operation.args[:1] if operation.name == "E" else operation.args
    if not args:
        return operation.name
    return f"{operation.name}({', '.join(repr(float(arg)).removesuffix('.0') for arg in args)})"


def _targets(operation: Operation) -> str:
    """The text after the head, starting with a space."""
    sign = "!" if operation.inverted else ""
    if operation.name == "MPAD":
        return f" {operation.inverted:d}"
    if operation.name == "MPP":
        return f" {sign}" + "*".join(_factors(operation, 0))
    if operation.name == "E":
        alternatives = [" ".join(["", *_factors(operation, i)]) for i in range(len(operation.args))]
        rest = zip(operation.args[1:], alternatives[1:], strict=True)
        return alternatives[0] + "".join(f"\nELSE_CORRELATED_ERROR({p!r}){text}" for p, text in rest)
    words = [f"rec[{look_back}]" for look_back in operation.records]
    if operation.sweep is not None:
        words.append(f"sweep[{operation.sweep}]")
    if operation.kind == Kind.ANNOTATION and operation.paulis:
        words += _factors(operation, 0)
    else:
        words += [f"{sign}{qubit}" for qubit in operation.qubits]
    return " ".join(["", *words])


def _factors(operation: Operation, index: int) -> list[str]:
    pairs = zip(operation.paulis[index], operation.qubits, strict=True)
    return [f"{pauli}{qubit}" for pauli, qubit in pairs if pauli != "I"]
