"""All the pulse modules of one circuit."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy

import stim
import torch
from torch import Tensor, nn

from ..core.aliases import Values
from ..core.checks import require_positive
from ..core.errors import InputError
from ..core.tape.operation import OWN_IDENTITIES, PHASE_CORRECTION, Kind, Operation
from ..core.tape.reading import read
from ..core.tape.tape import Tape
from .batching import signature
from .chip.calibrated import calibrated
from .chip.description import Chip
from .chip.patch import Patch
from .chip.placement import place
from .compiler.cliffords import VIRTUAL_Z
from .compiler.corrections import add_phase_corrections
from .compiler.lowering import lower_tape
from .compiler.parking import Parked, add_parking, parked_by
from .compiler.resets import without_resets
from .datasheet import Datasheet
from .discovery import Learned, Owner, find_learned, refuse_strays, space_of
from .gates.defaults import default_gate
from .parameters import ParameterSpace, matches, matching
from .predistortion import Predistortion
from .program import DEFAULT_DT, DEFAULT_FILTER_MEMORY, Program
from .schedule import Schedule

FLUX_LINE = "FLUX"
_ADAM_EPS = 1e-10
"""Per scale: far below the gradient of a rate or an infidelity, and far above its rounding."""

ModuleSource = nn.Module | Callable[[tuple[int, ...]], nn.Module]
Targets = Iterable[int | Sequence[int]]


class Controls(nn.Module):
    """One module per physical gate, in `gates`, and one filter per flux line, in `lines`.

    Keys look like `SQRT_X(3)`, `CZ(3-7)`, `PHASE(3:CZ7+CZ9)` and `FLUX(3)`. Every `nn.Parameter`
    that requires a gradient is learned, and one that two modules hold is learned once. On a chip, keys keep
    the circuit's indices, and parameters have the names of the chip's qubits.

    Attributes:
        source: The circuit; on a chip without reset, in the form that needs none.
        patch: Where on a chip the circuit is, if it is on one.
    """

    def __init__(self, source: Tape, datasheet: Datasheet, patch: Patch | None = None) -> None:
        super().__init__()
        self.source, self._as_written, self.datasheet, self.patch = source, source, datasheet, patch
        if patch and not patch.chip.has_reset:
            self.source = without_resets(source, patch.names.__getitem__)
        self.gates, self.lines = nn.ModuleDict(), nn.ModuleDict()
        self._parked: Parked = patch.parked if patch else {}
        self._replaced: set[str] = set()
        self._defaults: dict[str, nn.Module] = {}
        self._use(*self._lowered(lambda operation: False))

    @staticmethod
    def for_circuit(
        circuit: stim.Circuit,
        *,
        datasheet: Datasheet | None = None,
        chip: Chip | None = None,
        qubits: Sequence[str] | None = None,
    ) -> "Controls":
        """A module for every gate that the circuit needs: the chip's own pulses, or else the paper's.

        Args:
            datasheet: Nominal values for the paper's pulses, the same on all qubits.
            chip: A lab's chip, from `qec_torch.read_chip`.
            qubits: The chip's qubit for each of the circuit's, in ascending order. Default: where the
                circuit's pairs fit, with the least stated error.
        """
        source = read(circuit)
        if chip is None:
            if qubits is not None:
                raise InputError("qubits names a chip's qubits, so it needs a chip")
            return Controls(source, datasheet or Datasheet())
        if not isinstance(chip, Chip):
            raise InputError(
                f"chip must be a Chip, as qec_torch.read_chip gives, not a {type(chip).__name__}"
            )
        if datasheet is not None:
            raise InputError("a chip has its own values, so it cannot go with a datasheet")
        return Controls(source, Datasheet(grid=chip.grid), Patch(chip, place(source, chip, qubits), source))

    @property
    def qubit_names(self) -> dict[int, str]:
        """The chip's name for each qubit that plays; empty without a chip."""
        return dict(self.patch.names) if self.patch else {}

    def is_for(self, circuit: stim.Circuit) -> bool:
        tape = read(circuit)
        return self.source.equals(tape) or self._as_written.equals(tape)

    def calibrated_chip(self) -> Chip:
        """The chip, with the values that its modules hold now.

        A chip has no place for phase corrections, which belong to a circuit, nor for modules of your own.
        """
        if self.patch is None:
            raise InputError("these controls are of no chip; make them with Controls.for_circuit(chip=...)")
        gates = {op: self.gates[key] for key, op in self._played.items() if self._is_default(key)}
        lines = {
            op.qubits[0]: self.lines[key]
            for key, op in _flux_lines(self.native).items()
            if self._is_default(key)
        }
        return calibrated(self.patch, gates, lines)

    def replace(self, name: str, module: ModuleSource, *, qubits: Targets | None = None) -> None:
        """Play a gate with your own module. A gate that would have been lowered is then native.

        Args:
            name: A Stim gate such as `SQRT_X`, `H`, `CZ` or `ISWAP`; `M`, `MPP` or `R`; `PHASE` for
                the phase corrections; or `FLUX` for the line filters.
            module: A module, of which each gate gets a copy, or a function from a gate's qubits to
                its module.
            qubits: The qubits, or pairs for a two-qubit gate, on which to replace it. Default: all.
        """
        name = _canonical(name)
        chosen = None if qubits is None else {_unordered(target) for target in qubits}

        def is_chosen(operation: Operation) -> bool:
            return operation.name == name and (chosen is None or _unordered(operation.qubits) in chosen)

        native, played = self._lowered(lambda op: is_chosen(op) or op.gate_name in self._replaced)
        present = _flux_lines(native) if name == FLUX_LINE else played
        replaced = {key: op.qubits for key, op in present.items() if is_chosen(op)}
        missing = (chosen or set()) - set(map(_unordered, replaced.values()))
        if missing or not replaced:
            place = f" on {', '.join(str(list(target)) for target in sorted(missing))}" if missing else ""
            names = ", ".join(sorted({operation.name for operation in played.values()}))
            raise InputError(f"the circuit plays no {name}{place}; it plays {names}")
        modules = {key: _instantiate(module, targets) for key, targets in replaced.items()}
        (self.lines if name == FLUX_LINE else self.gates).update(modules)
        self._replaced |= set(modules)
        self._use(native, played)

    def adopt(self, modules: Mapping[str, nn.Module], *, kept_whole: Iterable[str]) -> None:
        """Take a module for every gate and line, by key. See `Program.kept_whole`."""
        self._replaced, self._parked = set(kept_whole), parked_by(list(modules))
        if not any(key.startswith("R(") for key in modules):
            self.source = without_resets(self.source)
        self._use(*self._lowered(lambda operation: operation.gate_name in self._replaced))
        if differing := sorted({*self.gates, *self.lines} ^ set(modules)):
            raise InputError(f"the stored pulses are of another circuit, which differs in {differing[0]}")
        for table in (self.gates, self.lines):
            table.update({key: modules[key] for key in table})

    @property
    def assumed(self) -> dict[str, str]:
        """The gates and lines whose pulses come from no description of the lab's chip, and why."""
        keys = [key for key, op in self._played.items() if op.name not in (*VIRTUAL_Z, PHASE_CORRECTION)]
        if self.patch is None:
            return {
                key: "it is the simulated chip's" for key in (*keys, *self.lines) if self._is_default(key)
            }
        reasons = {key: self.patch.assumption(self._played[key]) for key in keys if self._is_default(key)}
        return {key: reason for key, reason in reasons.items() if reason}

    def freeze(self, pattern: str, *, frozen: bool = True) -> None:
        """Stop, or with `frozen=False` start, learning the parameters that match, such as `*.alpha`."""
        for _, module, path in self._find(pattern):
            module.get_parameter(path).requires_grad_(not frozen)

    def share(self, pattern: str) -> None:
        """Make the parameters that match one parameter, with the name and value of the first."""
        found = self._find(pattern)
        first_name, shared = found[0][0], found[0][1].get_parameter(found[0][2])
        for name, module, path in found:
            if (shape := module.get_parameter(path).shape) != shared.shape:
                raise InputError(
                    f"{name} {list(shape)} and {first_name} {list(shared.shape)} differ in shape"
                )
        for _, module, path in found:
            prefix, _, attribute = path.rpartition(".")
            module.get_submodule(prefix).register_parameter(attribute, shared)

    def parameter_space(self) -> ParameterSpace:
        """The learned parameters, with the values that they have now."""
        return space_of(self._learned(), self.qubit_names)

    def parameter_values(self) -> Tensor:
        """The values [P] that the modules hold now, differentiable with respect to their parameters."""
        tensors = [item.tensor.flatten().double() for item in self._learned()]
        return torch.cat([torch.zeros(0, dtype=torch.float64), *tensors])

    def parameter_groups(self, lr: float) -> list[dict[str, object]]:
        """The learned parameters for `torch.optim.Adam`, which then steps each by about `lr` of its scale.

        No one learning rate suits hertz, seconds and radians, and Adam's own `eps` exceeds a gradient per
        hertz. So each parameter gets its own of both. A vector goes by the smallest of its scales.
        """
        require_positive(lr=lr)
        learned = [item for item in self._learned() if item.columns]
        scales = space_of(learned, self.qubit_names).scale.split([len(item.columns) for item in learned])
        return [
            {"params": [item.tensor], "lr": lr * float(scale.min()), "eps": _ADAM_EPS / float(scale.min())}
            for item, scale in zip(learned, scales, strict=True)
        ]

    @torch.no_grad()
    def keep_in_bounds(self) -> None:
        """Move each learned parameter that has left its bounds, as in an optimizer's step, back onto them."""
        for item in self._learned():
            tensor = item.tensor
            lower, upper = (torch.tensor(x, dtype=torch.float64) for x in (item.spec.lower, item.spec.upper))
            tensor.copy_(tensor.double().clamp(lower, upper))
            # The float32 nearest to a bound may lie outside it.
            for outside, inwards in (
                (tensor.double() < lower, torch.inf),
                (tensor.double() > upper, -torch.inf),
            ):
                tensor[outside] = tensor[outside].nextafter(tensor.new_tensor(inwards))

    def assign(self, values: Values) -> None:
        """Write values [P], such as a policy's mean, into the modules."""
        learned = self._learned()
        candidates = space_of(learned, {}).as_candidates(values)
        if len(candidates) != 1:
            raise InputError(f"assign takes one set of values, not {len(candidates)}")
        with torch.no_grad():
            for item in learned:
                item.tensor.copy_(candidates[0, item.columns].reshape(item.tensor.shape))

    def compile(  # type: ignore[override]
        self, dt: float = DEFAULT_DT, *, filter_memory: float = DEFAULT_FILTER_MEMORY
    ) -> Program:
        """Fix the timing and the structure, for many schedules to be made cheaply.

        Args:
            dt: The sample period, which must divide the datasheet's grid.
            filter_memory: How much of each line filter's impulse response a schedule holds.
        """
        gates, lines = self._owners()
        return Program(
            self.native,
            gates,
            lines,
            dt=dt,
            grid=self.datasheet.grid,
            filter_memory=filter_memory,
            kept_whole=self._replaced,
            qubit_names=self.qubit_names,
        )

    def forward(self, dt: float = DEFAULT_DT) -> Schedule:
        """The schedule of the current values, differentiable with respect to them."""
        return self.compile(dt).schedule(self.parameter_values())

    def has_default_pulses(self) -> bool:
        """Whether the circuit and a calibration are enough to rebuild the pulses."""
        sheet, played = Datasheet(), self._played
        defaults = {name: _form(default_gate(name, sheet)) for name in {op.name for op in played.values()}}
        line = Predistortion(sheet.settling, sheet.reflections)
        lines = [_form(line), _form(line.requires_grad_(False))]
        return (
            self.patch is None
            and self.datasheet == sheet
            and all(_form(self.gates[key]) == defaults[op.name] for key, op in played.items())
            and all(_form(module) in lines for module in self.lines.values())
        )

    def _lowered(self, has_module: Callable[[Operation], bool]) -> tuple[Tape, dict[str, Operation]]:
        native = add_phase_corrections(add_parking(lower_tape(self.source, has_module), self._parked))
        played = sorted((op for op in native.operations if op.is_played), key=_reading_order)
        return native, {operation.gate_name: operation for operation in played}

    def _use(self, native: Tape, played: dict[str, Operation]) -> None:
        """Adopt a lowering, keeping the modules that it still needs."""
        self.native, self._played = native, played
        new = {key: op for key, op in played.items() if key not in self.gates}
        for key, op in new.items():
            own = self.patch.gate(op) if self.patch else None
            self.gates[key] = self._defaults[key] = own or default_gate(op.name, self.datasheet)
        self.gates = nn.ModuleDict({key: self.gates[key] for key in played})
        coupled = {qubit for op in played.values() if op.kind == Kind.GATE_2 for qubit in op.qubits}
        for key, line in _flux_lines(native).items():
            if key not in self.lines:
                (qubit,), sheet, new[key] = line.qubits, self.datasheet, line
                module = (
                    self.patch.line(qubit) if self.patch else Predistortion(sheet.settling, sheet.reflections)
                )
                # Without a two-qubit gate a line carries only resets, which have nothing to tune.
                self.lines[key] = self._defaults[key] = (
                    module if qubit in coupled else module.requires_grad_(False)
                )
        if self.patch:
            self.patch.connect({op: self._defaults[key] for key, op in new.items()})

    def _is_default(self, key: str) -> bool:
        return (self.gates if key in self.gates else self.lines)[key] is self._defaults.get(key)

    def _owners(self) -> tuple[list[Owner], list[Owner]]:
        lines = _flux_lines(self.native)
        refuse_strays(self, [(self.gates, self._played), (self.lines, lines)])

        def owner(key: str, op: Operation, module: nn.Module) -> Owner:
            labels = self.patch.labels(op, borrowing=self._is_default(key)) if self.patch else {}
            return Owner(key, op.qubits, module, labels)

        return (
            [owner(key, op, self.gates[key]) for key, op in self._played.items()],
            [owner(key, op, self.lines[key]) for key, op in lines.items()],
        )

    def _learned(self) -> list[Learned]:
        gates, lines = self._owners()
        return find_learned(gates + lines)

    def _find(self, pattern: str) -> list[tuple[str, nn.Module, str]]:
        if pattern.endswith("]"):
            whole = pattern.rpartition("[")[0]
            raise InputError(f"an nn.Parameter is frozen or shared whole: write {whole!r}, not {pattern!r}")
        gates, lines = self._owners()
        found = [
            (owner, path)
            for owner in gates + lines
            for path, _ in owner.module.named_parameters(remove_duplicate=False)
        ]
        names = [f"{owner.label(path)}.{path}" for owner, path in found]
        keys = [f"{owner.name}.{path}" for owner, path in found]
        is_by_key = (
            self.patch
            and not any(matches(x, pattern) for x in names)
            and any(matches(x, pattern) for x in keys)
        )
        return [
            (names[i], found[i][0].module, found[i][1])
            for i in matching(keys if is_by_key else names, pattern)
        ]


def _flux_lines(native: Tape) -> dict[str, Operation]:
    qubits = sorted({qubit for op in native.operations if op.is_played for qubit in op.qubits})
    lines = [Operation(FLUX_LINE, Kind.ANNOTATION, (qubit,)) for qubit in qubits]
    return {line.gate_name: line for line in lines}


def _form(module: nn.Module) -> tuple[object, ...]:
    """All that decides a module's pulses, except for the learned values."""
    tensors = [*module.parameters(), *module.buffers()]
    return signature(module), [None if tensor.requires_grad else tensor.tolist() for tensor in tensors]


def _reading_order(operation: Operation) -> tuple[object, ...]:
    return operation.kind, operation.name, operation.qubits, operation.label, operation.paulis


def _canonical(name: str) -> str:
    if name.upper() in (FLUX_LINE, *OWN_IDENTITIES):
        return name.upper()
    try:
        return str(stim.gate_data(name).name)
    except IndexError:
        raise InputError(f"{name!r} is not a Stim gate, {PHASE_CORRECTION} or {FLUX_LINE}") from None


def _unordered(target: int | Sequence[int]) -> tuple[int, ...]:
    return tuple(sorted(target)) if isinstance(target, Iterable) else (target,)


def _instantiate(source: ModuleSource, qubits: tuple[int, ...]) -> nn.Module:
    if isinstance(source, type):
        raise InputError(f"give an instance, such as {source.__name__}(), and not the class")
    module = deepcopy(source) if isinstance(source, nn.Module) else source(qubits)
    if not isinstance(module, nn.Module):
        raise InputError(f"expected a torch.nn.Module for {list(qubits)}, got {type(module).__name__}")
    return module
