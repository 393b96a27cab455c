"""Brings the instruments from one candidate to the next, sending only what differs."""

from collections import defaultdict
from contextlib import suppress
from typing import Any

from scipy.cluster.hierarchy import DisjointSet

from ...core.checks import require_extra
from .export import Contents


class Swapper:
    """Follows what the instruments hold through a run of a compiled experiment."""

    def __init__(self, compiled: Any, contents: Contents) -> None:
        self._compiled, self._compiled_contents, self._loaded = compiled, contents, contents
        self._tables = require_extra("laboneq.core.utilities.replace_phase_increment", "laboneq")
        self._written: dict[str, float] = {}
        self._write_phases(contents)
        self._groups = _sharing_waveforms(compiled, contents)

    def restart(self) -> None:
        """Each run begins by uploading the compiled waveforms, and the command tables as they are then."""
        self._loaded = self._compiled_contents

    def load(self, context: Any, contents: Contents) -> None:
        """In a near-time callback."""
        # LabOne Q 26.7 would send all of the run's earlier replacements again, which is slow but harmless.
        with suppress(AttributeError):
            context._controller._neartime_replacements.clear()
        changed = contents.differing(self._loaded)
        for group in self._groups:
            if not changed.isdisjoint(group):
                for uid in group:
                    context.replace_pulse(uid, contents.pulses[uid])
        # It makes each replacement in a fresh copy of the compiled command table, so that only a
        # channel's last would play. All go into the compiled table, and one per channel uploads it.
        for uid in {uid.partition(":")[0]: uid for uid in self._write_phases(contents)}.values():
            context.replace_phase_increment(uid, contents.increments[uid])
        self._loaded = contents

    def _write_phases(self, contents: Contents) -> list[str]:
        changed = [uid for uid, angle in contents.increments.items() if angle != self._written.get(uid)]
        for uid in changed:
            self._tables.replace_phase_increment(self._compiled, uid, contents.increments[uid])
            self._written[uid] = contents.increments[uid]
        return changed


def _sharing_waveforms(compiled: Any, contents: Contents) -> list[list[str]]:
    """Groups of pulses that must be sent together.

    One waveform can hold several pulses, such as those of an HDAWG's two channels. LabOne Q rebuilds it
    from the compiled samples, so the pulses that were left out would go back to those.
    """
    pulse_map, holding = compiled.scheduled_experiment.artifacts.pulse_map, defaultdict(list)
    groups = DisjointSet(contents.pulses)
    for uid in contents.pulses:
        for waveform in pulse_map[uid].waveforms if uid in pulse_map else ():
            holding[waveform].append(uid)
            groups.merge(holding[waveform][0], uid)
    return [sorted(group) for group in groups.subsets()]
