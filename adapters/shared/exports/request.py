"""What a user asked `qec-torch export` for, from which each format takes its playlists."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from ....core.tape.operation import PARKING, PHASE_CORRECTION
from ....pulses.chip.patch import Patch
from ....pulses.controls import Controls
from .limits import Limits
from .playlist import Playlist


@dataclass(frozen=True, kw_only=True)
class Request:
    """See `Playlist.of`. `limits` are the user's, and a format adds its own. `suffix` is the file's.

    `patch` is the part of a chip that the run was on, which its recorded controls do not hold.
    """

    controls: Controls
    patch: Patch | None = None
    gate: str | None
    sample_rate: float
    predistort: bool
    tail_tolerance: float
    conjugate: bool
    limits: Limits | None
    suffix: str

    def playlist(self) -> Playlist:
        """The gate that was asked for, or else the whole circuit."""
        return self._playlist(self.gate)

    def gate_playlists(self) -> Iterator[Playlist]:
        """The gate that was asked for, or else each that is the same in every context."""
        if self.gate is None and self.limits is not None and self.limits.shared_lines:
            # Only the circuit says which gates play together, and its sample period must divide the grid.
            grid = self.controls.datasheet.grid
            rate = math.ceil(grid * self.sample_rate) / grid
            circuit = Playlist.of(self.controls, sample_rate=rate, predistort=self.predistort)
            self.limits.check_shared_lines(circuit)
        names = [
            key for key in self.controls.gates if key.partition("(")[0] not in (PHASE_CORRECTION, PARKING)
        ]
        return map(self._playlist, names if self.gate is None else [self.gate])

    def _playlist(self, gate: str | None) -> Playlist:
        playlist = Playlist.of(
            self.controls,
            gate=gate,
            sample_rate=self.sample_rate,
            predistort=self.predistort,
            tail_tolerance=self.tail_tolerance,
        ).with_ports_of(self.patch)
        playlist = playlist.conjugated() if self.conjugate else playlist
        return playlist if self.limits is None else self.limits.fit(playlist)
