"""What a backend plays, and what fitting a circuit to it has changed."""

from collections.abc import Collection, Iterator

from qiskit import QuantumCircuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import PassManager, Target, TranspilerError

from ...core.errors import InputError
from ...core.tape.operation import PHASE_CORRECTION
from ...core.tape.tape import Tape

_VARIED_BY = {"SQRT_X": {"rx", "r"}, "X": {"rx", "r"}, "CZ": {"cp", "rzz"}}
"""The operations that play a gate with any angle as one pulse."""
_DRIVE_PULSES = {
    "sx": 1,
    "sxdg": 1,
    "x": 1,
    "y": 1,
    "h": 1,
    "rx": 1,
    "ry": 1,
    "r": 1,
    "u2": 1,
    "u3": 2,
    "u": 2,
}


def operations_of(pass_manager: object, backend: object) -> set[str]:
    """The names of the operations that the circuit will be made of. Empty if no target says."""
    return next((set(target.operation_names) for target in _targets(pass_manager, backend)), set())


def native_kinds(operations: Collection[str]) -> list[str]:
    """The kinds of gate whose angle can be tuned without more pulses. A virtual Z always can."""
    return [*(kind for kind, names in _VARIED_BY.items() if names.intersection(operations)), PHASE_CORRECTION]


def require_reset(written: QuantumCircuit, pass_manager: object, backend: object) -> None:
    resets = written.count_ops().get("reset", 0)
    if resets and any("reset" not in target.operation_names for target in _targets(pass_manager, backend)):
        raise InputError(
            f"the backend has no reset, and the circuit has {resets}. Choose a backend with reset, or write "
            "the circuit without R and MR: every shot starts in |0⟩, and a measure qubit that is not reset "
            "needs detectors that compare results two rounds apart"
        )


def transpile(written: QuantumCircuit, pass_manager: PassManager | None) -> QuantumCircuit:
    """Raises InputError if the circuit had to be routed."""
    if pass_manager is None:
        return written
    swaps = [0]

    def count_swaps(dag: DAGCircuit, **_: object) -> None:
        swaps.append(dag.count_ops().get("swap", 0))

    # Swaps are watched for between the passes, since translation disguises them and they may undo each other.
    options = {"callback": count_swaps} if isinstance(pass_manager, PassManager) else {}
    try:
        fitted = pass_manager.run(written, **options)
    except TranspilerError as error:
        raise InputError(
            f"the pass manager cannot fit the circuit to its backend: {error.message}"
        ) from error
    order = fitted.layout.routing_permutation() if fitted.layout else []
    if max(swaps) or order != sorted(order):
        raise InputError(
            f"the pass manager routed the circuit with swaps, from {_pulses(written)[1]} two-qubit gates to "
            f"{_pulses(fitted)[1]}, so its errors would not be where the factor graph expects them. Give an "
            "initial_layout in which the qubits of every two-qubit gate are coupled, or use a circuit that "
            "fits the backend's coupling map"
        )
    return fitted


def physical_qubits(written: QuantumCircuit, fitted: QuantumCircuit) -> list[int]:
    """The backend's qubit for each of the circuit's."""
    if fitted.layout is None:
        return list(range(written.num_qubits))
    return [int(qubit) for qubit in fitted.layout.initial_index_layout(filter_ancillas=True)]


def added_pulses(native: Tape, fitted: QuantumCircuit) -> str:
    """In words, where the fitted circuit has more pulses than the lowered one; empty if nowhere."""
    needed = (
        int(native.each(lambda op: op.name in ("SQRT_X", "X")).sum()),
        int(native.each(lambda op: op.name == "CZ").sum()),
    )
    return ", and ".join(
        f"it plays {after} {name} where the circuit has {before}"
        for name, before, after in zip(
            ("drive pulses", "two-qubit gates"), needed, _pulses(fitted), strict=True
        )
        if after > before
    )


def _pulses(circuit: QuantumCircuit) -> tuple[int, int]:
    """How many drive pulses, and how many two-qubit gates."""
    drives = sum(_DRIVE_PULSES.get(name, 0) * count for name, count in circuit.count_ops().items())
    return drives, sum(len(item.qubits) == 2 and item.name != "barrier" for item in circuit.data)


def _targets(pass_manager: object, backend: object) -> Iterator[Target]:
    """A pass manager does not keep its target, but its passes do."""
    passes = _passes(pass_manager.to_flow_controller()) if isinstance(pass_manager, PassManager) else ()
    for owner in (*passes, backend):
        target = getattr(owner, "target", None) or getattr(owner, "_target", None)
        # One that was made from a coupling map alone names no real gates, and not even `measure`.
        if isinstance(target, Target) and "measure" in target.operation_names:
            yield target


def _passes(task: object) -> Iterator[object]:
    yield task
    for inner in getattr(task, "tasks", ()):
        yield from _passes(inner)
