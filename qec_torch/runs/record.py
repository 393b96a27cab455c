"""Read a run's folder, also while the run goes on."""

import json
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..files.text import PathLike, read_text
from .checkpoint import require_checkpoint
from .description import Setup
from .directory import EVENTS, LEARNED_RATES, MEANS, RATES, SUMMARY
from .logs import read_history
from .outcome import Verdict, unchecked
from .timed_logs import Span, read_times

_NOISE_RANGE = 4.0
"""In final uncertainties: how far a steady parameter typically ranges."""


class Parameters(NamedTuple):
    """Arrays are [P], in each parameter's own units, and `trajectory` is [len(epochs), P].

    Attributes:
        uncertainty: One standard deviation of `learned`; NaN where the learner gives none.
        is_seen: Whether any detector depends on the parameter.
        gain: How much the parameter's change has lowered the mean detection rate, by the learner's model.
            None where the learner has no model.
    """

    names: list[str]
    units: list[str]
    initial: Array
    learned: Array
    uncertainty: Array
    scale: Array
    lower: Array
    upper: Array
    is_seen: Array
    epochs: Array
    trajectory: Array
    gain: Array | None = None

    @property
    def moved(self) -> Array:
        """The size of the change, in scales."""
        moved: Array = abs(self.learned - self.initial) / self.scale
        return moved

    @property
    def importance(self) -> Array:
        """`gain`, or else `moved`."""
        return self.moved if self.gain is None else self.gain

    @property
    def drift(self) -> Array:
        """The range over the last three quarters of the run, in scales, beyond what noise would give.

        The first quarter is mostly convergence. It is NaN if fewer than two policies are stored since.
        """
        late = self.trajectory[self.epochs >= self.epochs[-1] / 4]
        if len(late) < 2:
            return np.full(len(self.names), np.nan)
        drift: Array = (np.ptp(late, axis=0) - _NOISE_RANGE * np.nan_to_num(self.uncertainty)).clip(
            min=0
        ) / self.scale
        return drift

    @property
    def is_at_bound(self) -> Array:
        near: Array = np.minimum(self.learned - self.lower, self.upper - self.learned) < 0.01 * self.scale
        return near


class Components(NamedTuple):
    """The reward components, and where to draw them.

    Attributes:
        initial_rates: [O]: of the initial policy, before the first epoch.
        rates: [len(epochs), O]: the mean over each epoch's candidates, so exploration is included.
        learned_rates: [len(evaluated_epochs), O]: of the learned policy itself, also at the close.
        qubit_names: The lab's name for each of `qubits`; empty without a chip.
        tunable: [O]: what the learner expects tuning to remove yet, as a share of the mean over all
            detectors. None where it has no model.
    """

    component_of: Array
    component_positions: Array
    qubits: Array
    qubit_positions: Array
    couplers: Array
    has_coordinates: bool
    initial_rates: Array
    epochs: Array
    rates: Array
    evaluated_epochs: Array
    learned_rates: Array
    qubit_names: tuple[str, ...] = ()
    tunable: Array | None = None

    @property
    def counts(self) -> Array:
        """[O]: the detectors in each component."""
        return np.bincount(self.component_of)

    def mean(self, rates: Array) -> float:
        """Over all detectors that have a rate, from rates [O]. NaN if none has."""
        is_read = np.isfinite(rates)
        return float(np.average(rates[is_read], weights=self.counts[is_read])) if is_read.any() else np.nan

    @property
    def is_last_epoch_evaluated(self) -> bool:
        return bool(self.evaluated_epochs.max(initial=-1) >= self.epochs.max(initial=0))


class Waveform(NamedTuple):
    """One gate or line. Each trace is [2, n]: before and after, sampled at (k + 1/2) dt."""

    dt: float
    traces: dict[str, Array]


@dataclass(frozen=True, eq=False)
class RunRecord:
    """All that a run has stored.

    Attributes:
        epoch: That of the last checkpoint. `parameters` and `waveforms` have what the run held then.
        history: The columns of `history.csv`.
        summary: `summary.json`; None until the run has finished.
        ler_per: `cycle` or `shot`.
        times: The rows of `times.csv`: when start-up, each epoch and each evaluation started and ended.
        cycles_note: What to know of the count of cycles, such as that it is a guess.
        settings: Those that cannot change during a run, by the keys of `settings.toml`.
        setup: What the run was made on; None for a run of the first release.
        cycles: The QEC cycles of a shot; None where the circuit has no repeating cycle.
        start_up_candidates: How many start-up played; None for a run of the first release.
        behind_bounds: The share of the detection rate that only wider bounds could remove, by the learner.
        has_prior: Whether the learner's estimates rest on a model of the chip.
        verdict: Of the run's latest check, which says what calibration it holds.
    """

    path: Path
    epoch: int
    history: dict[str, Array]
    summary: dict[str, Any] | None
    events: list[str]
    ler_per: str
    parameters: Parameters
    chip: Components
    waveforms: dict[str, Waveform]
    times: list[Span] = field(default_factory=list)
    cycles_note: str | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    setup: Setup | None = None
    cycles: int | None = None
    start_up_candidates: int | None = None
    behind_bounds: float = 0.0
    has_prior: bool = False
    verdict: Verdict = field(default_factory=lambda: unchecked(0))

    @property
    def is_start_estimated(self) -> bool:
        """Without a start-up, `chip.initial_rates` are inferred from the first epoch's candidates."""
        return self.start_up_candidates == 0

    def evaluations(self, policy: str) -> dict[str, Array]:
        """Of `learned` or `fixed`: its figures at the start, at each evaluation, and at the close."""
        names = ("edr", "edr_error", "ler", "ler_low", "ler_high")
        history = self.history
        table = np.column_stack([history["epoch"], *(history[f"{policy}_{name}"] for name in names)])
        start = self.chip.mean(self.chip.initial_rates)
        rows = [[0, start, 0, *[np.nan] * 3], *table[np.isfinite(table[:, 1])]]
        if (summary := self.summary) and summary["edr"]["initial"] is not None:
            key = "initial" if policy == "fixed" else policy
            ler = summary["ler_statistics"].get(key, {})
            edr = summary["edr"][key], summary["edr_error"].get(key)
            rows = [row for row in rows if row[0] < summary["epochs"]]
            rows.append([summary["epochs"], *edr, summary["ler"][key], ler.get("low"), ler.get("high")])
        return dict(zip(("epoch", *names), np.array(rows, float).T, strict=True))


def read_run(path: PathLike) -> RunRecord:
    """Read a run, finished or not. It takes no lock and changes nothing."""
    run = Path(path)
    saved = require_checkpoint(run)
    described = {name: x.numpy() if hasattr(x, "numpy") else x for name, x in saved["description"].items()}
    initial, learned = saved["initial"].numpy(), saved["mean"].numpy()
    means = _table(run / MEANS, "<f8", len(initial))
    means = np.vstack(
        [np.append(0, initial), means[means[:, 0] < saved["epoch"]], np.append(saved["epoch"], learned)]
    )
    uncertainty, appraisal = saved["uncertainty"], saved["appraisal"]
    parameters = Parameters(
        names=saved["names"].split("\n"),
        units=described["units"].split("\0"),
        initial=initial,
        learned=learned,
        uncertainty=np.full(len(initial), np.nan) if uncertainty is None else uncertainty.numpy(),
        scale=saved["scale"].numpy(),
        epochs=means[:, 0],
        trajectory=means[:, 1:],
        gain=appraisal and appraisal["gains"].numpy(),
        **{name: described[name] for name in ("lower", "upper", "is_seen")},
    )
    rates, evaluated = (
        _table(run / name, "<f4", len(saved["initial_rates"])) for name in (RATES, LEARNED_RATES)
    )
    evaluated = evaluated[np.diff(evaluated[:, 0], append=np.inf) > 0]  # The close may repeat the last one.
    names = saved["chip"] and saved["chip"]["names"]
    chip = Components(
        initial_rates=saved["initial_rates"].numpy(),
        epochs=rates[:, 0],
        rates=rates[:, 1:],
        evaluated_epochs=evaluated[:, 0],
        learned_rates=evaluated[:, 1:],
        qubit_names=tuple(names[qubit] for qubit in described["qubits"].tolist()) if names else (),
        tunable=appraisal and appraisal["tunable"].numpy(),
        **{name: described[name] for name in Components._fields if name in described},
    )
    waveforms = {
        name: Waveform(
            group["dt"], {label: trace[:, row].numpy() for label, trace in group["traces"].items()}
        )
        for group in saved["waveforms"]
        for row, name in enumerate(group["names"])
    }
    summary = None
    with suppress(InputError, ValueError):
        summary = json.loads(read_text(run / SUMMARY))
    events = read_text(run / EVENTS).splitlines() if (run / EVENTS).exists() else []
    ler_per = summary["ler_per"] if summary else "cycle" if saved["cycles"] else "shot"
    return RunRecord(
        run, saved["epoch"], read_history(run), summary, events, ler_per, parameters, chip, waveforms,
        times=read_times(run), settings=saved["identity"]["settings"],
        behind_bounds=appraisal["behind_bounds"] if appraisal else 0.0,
        has_prior=bool(appraisal and saved["learner"]["algorithm"]["loss"]["_extra_state"].get("prior")),
        verdict=saved["verdict"],
        **{name: saved[name] for name in ("cycles_note", "setup", "cycles", "start_up_candidates")},
    )  # fmt: skip


def _table(path: Path, dtype: str, width: int) -> Array:
    """Rows of an epoch and `width` numbers. A row still being written is left out."""
    numbers = np.fromfile(path, dtype) if path.exists() else np.zeros(0)
    return numbers[: len(numbers) - len(numbers) % (width + 1)].reshape(-1, width + 1)
