"""What a QUAM state says of each pair of qubits."""

from dataclasses import replace

from ...pulses.chip.description import Pair, PhaseUnit
from ..shared.chips.imported import Account
from .macros import CZReading, Qubits, cz_macros, gate_names, gates_of
from .ports import flux_volts, note_sampling
from .pulses import Parameter
from .state import Node

_OF_A_CZ = ("flux*.amplitude", "coupler.amplitude", "phase*")

Key = tuple[str, str]


class PairReading:
    """The `pairs` of a state, and the fields that hold their `parameters`.

    Attributes:
        twins: Each pulse that is learned, with one that should stay like it.
    """

    def __init__(self, state: Node, qubits: Qubits, account: Account, phase_unit: PhaseUnit | None) -> None:
        self._qubits, self._account, self._phase_unit = qubits, account, phase_unit
        self.pairs: dict[Key, Pair] = {}
        self.parameters: list[Parameter] = []
        self.twins: list[tuple[Node, Node]] = []
        entries: dict[frozenset[str], list[tuple[str, Key, Node]]] = {}
        with account.leaving("all pairs"):
            for name, node in state["qubit_pairs"].entries():
                with account.leaving("a pair"):
                    if node.is_stated:
                        key = self._key_of(node)
                        entries.setdefault(frozenset(key), []).append((name, key, node))
        for alike in entries.values():
            self._add(alike)

    def _key_of(self, pair: Node) -> Key:
        pair.items()
        control, target = (self._member(pair, role) for role in ("qubit_control", "qubit_target"))
        if control == target:
            pair.fail(f"has {control} as both of its qubits")
        return control, target

    def _member(self, pair: Node, role: str) -> str:
        if (name := self._qubits.name_of(pair[role])) is None:
            if pair[role].fault:
                pair[role].fail("")
            stated = pair.field.get(role).value
            pair.fail(f"has the {role} {stated!s:.60}, which is no qubit of the chip")
        return name

    def _add(self, entries: list[tuple[str, Key, Node]]) -> None:
        """Of the entries for the same two qubits, the first with a CZ counts, or else the last."""
        reading, macros = None, []
        for _, key, node in entries:
            macros += (own := cz_macros(node))
            if own and (reading := self._reading(key, node, own[0][1])):
                break
        for other in (other for _, _, other in entries if other is not node):
            self._account.leave(f"{other.where}, a second entry for the same two qubits")
        self._note_other_gates(key, node, own[:1])
        if reading:
            pair = Pair(cz=reading.cz)
            self._note_cz(key, node, reading, own)
        else:
            pair = Pair(coupler="tunable" if node["coupler"] else "fixed")
            self._note_default(key, node, "no CZ that can be read" if macros else "no waveform of one")
        pulses = [pair.cz.coupler] if pair.cz and pair.cz.coupler else []
        self.pairs[key] = replace(pair, coupler_volts=flux_volts(node["coupler"], pulses, self._account, key))

    def _reading(self, key: Key, pair: Node, macro: Node) -> CZReading | None:
        with self._account.leaving("a CZ", key):
            return CZReading(key, pair, macro, self._qubits, self._phase_unit)
        return None

    def _note_cz(self, key: Key, pair: Node, reading: CZReading, macros: list[tuple[str, Node]]) -> None:
        account, (name, _) = self._account, macros[0]
        self.parameters += reading.parameters
        account.take(f"the CZ's flux pulses, and its phase shifts in {reading.unit}", key)
        if len(name) > 2 and sum(x.lower().startswith("cz") for x, _ in gates_of(pair)) > 1:
            account.assume(f"of several CZs, {name} is the one in use", key)
        for remark in reading.assumed:
            account.assume(remark, key)
        for remark in reading.left:
            account.leave(remark, key)
        if doubt := reading.cz.assumed:
            account.assume(f"a CZ's convention, which is written back only on your word: {doubt}", key)
        for owner, (pulse, stated) in reading.played.items():
            note_sampling(
                pulse, pair["coupler"] if owner is None else self._qubits.nodes[owner]["z"], account, key
            )
            self.twins += [(pulse, stated)] * (pulse.location != stated.location)

    def _note_default(self, key: Key, pair: Node, lacking: str) -> None:
        self._account.assume(f"a default CZ, which is not learned, since the state has {lacking}", key)
        self.parameters += [Parameter(key, ("cz",), gate_names(key), name, []) for name in _OF_A_CZ]
        if not (pair["coupler"].is_stated or any(self._qubits.nodes[name]["z"].is_stated for name in key)):
            self._account.assume(
                "the qubits have no flux line, so only a simulation can play the default CZ", key
            )

    def _note_other_gates(self, key: Key, pair: Node, chosen: list[tuple[str, Node]]) -> None:
        """Also the drives of a pair, such as its cross-resonance, which are lines with operations."""
        for name, gate in gates_of(pair):
            if not any(name == label or gate.location == macro.location for label, macro in chosen):
                is_idle = not isinstance(gate.value, dict) or not gate.value.keys() - {"__class__", "id"}
                why = f", which {gate.fault or 'has no pulses'}" * is_idle
                self._account.leave(f"the gate {name}{why}", key)
        for name, member in pair.items():
            if name != "coupler" and member["operations"]:
                what = "cross-resonance gate" if "cross" in name.lower() or name == "cr" else "gate"
                self._account.leave(f"the {what} of the drive {name}, since a chip has only CZs by flux", key)
