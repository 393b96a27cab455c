"""Which of a platform's channels and measurements play each channel of a schedule."""

import difflib
from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING

from ...core.checks import require_extra
from ...core.errors import InputError
from ...pulses.instructions import Channel

if TYPE_CHECKING:
    from qibolab import Platform, PulseSequence


def qibolab() -> ModuleType:
    return require_extra("qibolab", "qibolab")


def period_at(rate: float) -> float:
    """In seconds, for a rate in GS/s. A fractional rate divides no grid, and holds samples of 1 ns."""
    return 1e-9 / rate if float(rate).is_integer() else 1e-9


class Wiring:
    """`ids` has the platform's qubit for each of the circuit's indices."""

    def __init__(self, platform: "Platform", names: Mapping[int, str]) -> None:
        self._platform, known = platform, {str(each): each for each in platform.qubits}
        for name in (name for name in names.values() if name not in known):
            close = ", ".join(difflib.get_close_matches(name, known, n=5, cutoff=0))
            raise InputError(f"the platform {platform.name} has no qubit {name!r}; the closest are {close}")
        self.ids = {index: known[name] for index, name in names.items()}

    def channel(self, channel: Channel) -> str:
        """A pair's coupler is the one that its CZ plays on."""
        platform, ids = self._platform, [self.ids[qubit] for qubit in channel.qubits]
        if channel.port == "coupler":
            pairs = [gates for key, gates in platform.natives.two_qubit.items() if set(key) == set(ids)]
            used = (name for gates in pairs for name, _ in gates.CZ or ())
            found = next((name for name in used if name not in platform.qubit_channels), None)
        else:
            found = getattr(platform.qubits[ids[0]], channel.port)
        if found not in platform.channels:
            raise InputError(
                f"the controls play on the {channel.port} line of {'-'.join(map(str, ids))}, and the "
                f"platform {platform.name} has none; make the controls from the platform's own chip"
            )
        return str(found)

    def rate(self, name: str) -> float:
        """A channel's samples per nanosecond."""
        stated = getattr(self._platform.parameters.configs.get(name), "sampling_rate", None)
        return float(stated / 1e9 if stated else self._platform.sampling_rate)

    def period(self, name: str) -> float:
        """The sample period, in seconds, at which a channel's pulses are computed."""
        return period_at(self.rate(name))

    def periods(self) -> list[float]:
        """Those of all channels, with the platform's own first."""
        own = period_at(self._platform.sampling_rate)
        return [own, *sorted({self.period(name) for name in self._platform.channels} - {own})]

    def measurement(self, qubit: int) -> "PulseSequence":
        """The platform's own, for which its thresholds were set."""
        gates = self._platform.natives.single_qubit.get(self.ids[qubit])
        if gates is None or len((gates.MZ or qibolab().PulseSequence()).acquisitions) != 1:
            raise InputError(f"the qubit {self.ids[qubit]} needs an MZ gate with one acquisition")
        return gates.MZ
