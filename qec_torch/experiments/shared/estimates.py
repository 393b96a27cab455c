"""Numbers with their uncertainty, which is always one standard deviation."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from ...core.arrays import Array
from ...decoding.logical_errors import LogicalErrors


class Estimate(NamedTuple):
    """NaN stands for what the data cannot give."""

    value: float
    error: float

    def show(self, unit: str = "", times: float = 1.0) -> str:
        """With as many digits as the error warrants."""
        value, error = self.value * times, abs(self.error * times)
        if not math.isfinite(value):
            return "not measurable"
        if not 0 < error < math.inf:
            return f"{value:.3g}{unit}"
        digits = max(0, -math.floor(math.log10(error / 3)))
        return f"{value:.{digits}f} ± {error:.{digits}f}{unit}"

    def percent(self) -> str:
        return self.show("%", 100)


UNKNOWN = Estimate(math.nan, math.nan)


class Finding(NamedTuple):
    quantity: str
    paper: str
    ours: str


def mean_of(values: Any) -> Estimate:
    """The mean of independent repeats, with its standard error."""
    values = np.asarray(values, float)
    error = scipy.stats.sem(values) if len(values) > 1 else math.nan
    return Estimate(float(values.mean()), float(error)) if len(values) else UNKNOWN


def average(estimates: Sequence[Estimate]) -> Estimate:
    """The plain mean of independent estimates, with their own errors."""
    values, errors = np.array(estimates).T
    return Estimate(float(values.mean()), float(np.linalg.norm(errors) / len(errors)))


def reduction(before: Estimate, after: Estimate) -> Estimate:
    """1 - after / before, of independent estimates."""
    ratio = after.value / before.value
    return Estimate(1 - ratio, math.hypot(after.error, ratio * before.error) / before.value)


def rate_of(errors: LogicalErrors) -> Estimate:
    """Unknown if there was no failure, so that a bound never enters a mean or a fit."""
    low, high = errors.interval
    return UNKNOWN if errors.is_upper_bound else Estimate(errors.rate, (high - low) / 2)


def rate_series(counts: Sequence[LogicalErrors]) -> dict[str, Array]:
    """Logical error rates as columns. Where `is_bound`, the rate is a 95% upper bound."""
    return {
        "rate": np.array([each.rate for each in counts]),
        "error": np.array([rate_of(each).error for each in counts]),
        "is_bound": np.array([each.is_upper_bound for each in counts]),
        "shots": np.array([each.shots for each in counts]),
        "failures": np.array([each.failures for each in counts]),
    }


def sampled(series: dict[str, Array]) -> Array:
    """The rates of a series, with NaN in place of bounds."""
    return np.where(series["is_bound"], np.nan, series["rate"])


def fit(
    model: Callable[..., Array], x: Any, y: Any, guess: Sequence[float], errors: Any = None
) -> list[Estimate]:
    """Least squares over the finite points. Given errors are enlarged if the scatter exceeds them.

    SciPy's `curve_fit` would give a small error to a parameter that the data leave open.
    """
    x, y = np.asarray(x, float), np.asarray(y, float)
    sigma = np.ones_like(y) if errors is None else np.asarray(errors, float)
    known = np.isfinite(y) & (sigma > 0)
    freedom, unknown = int(known.sum()) - len(guess), [UNKNOWN] * len(guess)
    if freedom < (errors is None):
        return unknown
    with np.errstate(all="ignore"):
        best = scipy.optimize.least_squares(
            lambda values: (model(x[known], *values) - y[known]) / sigma[known], guess, x_scale="jac"
        )
    scatter = 2 * best.cost / max(freedom, 1)
    try:
        variances = np.linalg.inv(best.jac.T @ best.jac).diagonal()
    except np.linalg.LinAlgError:
        return unknown
    deviations = np.sqrt(abs(variances) * (scatter if errors is None else max(scatter, 1.0)))
    return list(map(Estimate, best.x.tolist(), deviations.tolist())) if best.success else unknown


def fit_line(x: Any, y: Any, errors: Any = None) -> list[Estimate]:
    """The slope and the intercept."""
    return fit(lambda x, slope, intercept: slope * x + intercept, x, y, (1.0, 1.0), errors)
