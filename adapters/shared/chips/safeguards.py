"""What keeps learned values out of a lab's calibration, where they would not play as they were learned.

Throughout, `now` is the chip that the lab's original gives today.
"""

from collections.abc import Sequence

from ....core.errors import InputError
from ....pulses.chip.description import Chip
from ....pulses.chip.outputs import FULL_SCALE, peak_of, pulses_of, share_of
from .changes import Change, changes_between, listed

_PULSES = ("x", "x90", "cz")
_FILTERS = (("settling",), ("reflections",), ("fir",))
_ROUNDING = 1e-12


def assumed_in(now: Chip, changes: Sequence[Change]) -> list[Change]:
    """The changes of each CZ whose convention is assumed, and of the filters that were learned with it."""
    czs = {key: pair.cz for key, pair in now.pairs.items() if pair.cz and pair.cz.assumed}
    lines = {name for cz in czs.values() for name in cz.flux}
    return [x for x in changes if x.owner in czs or (x.owner in lines and x.field in _FILTERS)]


def require_same_pulses(chip: Chip, now: Chip, learned: Sequence[Change]) -> None:
    """What was learned suits the pulses that it was learned with. One may have been added by hand."""
    fields = {change[:2] for change in learned}
    qubits = {name for change in learned for name in _qubits_of(change)}
    stale = [
        change
        for change in changes_between(chip, now)
        if qubits.issuperset(_qubits_of(change))
        and change.field[-1:] != ("assumed",)
        and (
            (len(change.field) > 1 and change.field[0] in _PULSES)
            or change.field in _FILTERS
            or (change[:2] in fields and change.new is not None)
        )
    ]
    if stale:
        raise InputError(
            f"the original's pulses are no longer those of the chip: {listed(stale)} differ, so nothing "
            "was written. If the original has changed, give it as it was imported. If not, an earlier "
            "release misread them, and what was learned suits other pulses: import it anew and train again"
        )


def _qubits_of(change: Change) -> tuple[str, ...]:
    return (change.owner,) if isinstance(change.owner, str) else change.owner or ()


def require_within_spans(now: Chip, calibrated: Chip, learned: Sequence[Change]) -> None:
    """No pulse may grow past the end of its output, as the chip states it, or else as the original does."""
    before = {place: (output, pulse) for place, output, pulse in pulses_of(now)}
    changed = {str(change).rpartition(".")[0] for change in learned}
    for place, _, pulse in pulses_of(calibrated):
        if place in changed and place in before:
            output, old = before[place]
            span = (volts := output.volts(calibrated) or output.volts(now)) or FULL_SCALE
            # One that is already beyond full scale is in some unit that the source does not state.
            most = max(1, share_of(old, span)) if volts or share_of(old, span) <= 1 else float("inf")
            if share_of(pulse, span) > most + _ROUNDING:
                raise InputError(
                    f"the learned {place} reaches {peak_of(pulse):.5g}{' V' * bool(volts)}, and its output "
                    f"plays from {span[0]:.4g} to {span[1]:.4g}; nothing was written. Import the original "
                    "anew, and resume the run for a few epochs with that chip, which keeps it within that"
                )
