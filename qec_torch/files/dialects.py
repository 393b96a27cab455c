"""Circuits that are not quite Stim's: links from its editor Crumble, and other programs' instructions."""

import re
from functools import cache
from urllib.parse import unquote

import stim

from ..core.errors import InputError

_LINK = re.compile(r"(?:https?|file):/\S*?(?:[#?&]circuit=(?P<circuit>.*))?", re.IGNORECASE | re.DOTALL)
_SHORTCUT = re.compile(r"(?im)\A\s*\[InternetShortcut\].*?^URL=(\S+)", re.DOTALL)
_ABBREVIATIONS = {"Q": "QUBIT_COORDS", "DT": "DETECTOR", "OI": "OBSERVABLE_INCLUDE"}
_DRAWING = re.compile(r"(#|(POLYGON|ERR|(REV)?MARK[XYZ]?)(?![A-Z]))")

_LEAKAGE_REMEDY = (
    "Qubits here have two levels. Remove the leakage noise, write RL as R if the qubit is to be reset, and "
    "replace each herald by `MPAD 0`, once for each of its qubits, which keeps the records in place"
)
_DIALECTS = {
    "LEAKAGE RELAX RL HERALD_LEAKAGE_EVENT": f"is from Deltakit's dialect of Stim. {_LEAKAGE_REMEDY}",
    "LOSS LEVEL_TRANSITION LEAKAGE_INTERACTION LOSS_INTERACTION HERALD_LOSS_EVENT": (
        f"is from Clifft's dialect of Stim. {_LEAKAGE_REMEDY}"
    ),
    "T T_DAG TPP TPP_DAG R_X R_Y R_Z R_XX R_YY R_ZZ R_PAULI U3 CCX CCZ": (
        "is a non-Clifford gate, from a dialect of Stim such as Tsim's or Clifft's. "
        "Put a Clifford gate in its place, such as S for T"
    ),
    "Q DT OI POLYGON ERR MARK MARKX MARKY MARKZ REVMARKX REVMARKY REVMARKZ": (
        "is Crumble's. Save Crumble's whole link in the file, or the Stim circuit that it exports"
    ),
    "OPENQASM QREG CREG INCLUDE": (
        "is OpenQASM, which has no detectors. Load it with Qiskit, and convert it with adapters.from_qiskit"
    ),
    "ERROR SHIFT_DETECTORS LOGICAL_OBSERVABLE": (
        "is from a detector error model. Give the circuit here, and the model as --prior"
    ),
}


def dialect_of(statement: str) -> str | None:
    """Where an instruction that Stim lacks comes from, and the remedy, if we know it."""
    name = re.split(r"\W", statement.strip().upper(), maxsplit=1)[0]
    return next((f"{name} {origin}" for names, origin in _DIALECTS.items() if name in names.split()), None)


def linked_circuit(text: str, source: str) -> str | None:
    """The circuit's text, if `text` is a link. The link itself holds the circuit, and is never opened."""
    if shortcut := _SHORTCUT.match(text):
        text = shortcut[1]
    text = re.sub(r"\A(\s*#.*\n)*", "", text).strip().strip("<>\"'")
    if not re.match(r"(?i)(https?|file):/", text):
        return None
    link = _LINK.fullmatch(re.sub(r"\s*\n\s*", "", re.sub(r"(?m)^\s*#(?!circuit=).*", "", text)))
    if link is None or link["circuit"] is None:
        raise InputError(
            f"{source} is a link without a circuit in it, and links are never opened; save the circuit's "
            "text, or Crumble's link, which has `#circuit=`"
        )
    circuit = unquote(link["circuit"].partition("&")[0])
    if circuit.startswith("{"):
        raise InputError(
            f"{source} is a link to Quirk, whose circuits have no detectors; save the Stim circuit's text, "
            "or the link from its to_crumble_url()"
        )
    return "\n".join(_statement(each.strip("_ ")) for each in re.split("[;\n]", circuit))


def _statement(text: str) -> str:
    """A link writes spaces as underscores, which gates' names have too. It has none after a `)`."""
    if _DRAWING.match(text):
        return ""
    known = _known_name().match(text)
    name = known[0] if known else re.split(r"_?[^A-Z_]", text, maxsplit=1)[0]
    rest = text[len(name) :].replace("_", " ").replace(")", ") ")
    return _ABBREVIATIONS.get(name, name) + rest


@cache
def _known_name() -> re.Pattern[str]:
    names = [alias for gate in stim.gate_data().values() for alias in gate.aliases] + [*_ABBREVIATIONS]
    return re.compile(f"(?:{'|'.join(sorted(names, key=len, reverse=True))})(?![A-Z0-9])")
