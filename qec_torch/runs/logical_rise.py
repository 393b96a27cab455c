"""Notice when fewer detections have come with more logical errors."""

from .evaluator import Evaluation

AT_THE_CLOSE, DURING_THE_RUN = 1e-3, 1e-5
"""The chance that shot noise alone gives a warning. A run evaluates many times, and closes once."""


def logical_rise(initial: Evaluation, learned: Evaluation, false_alarms: float) -> str | None:
    """A warning, if Fisher's exact test finds that the learned policy fails more often, yet detects less."""
    before, after = initial.ler, learned.ler
    if before is None or after is None or not learned.edr < initial.edr:
        return None
    if after.failures * before.shots <= before.failures * after.shots:
        return None
    from scipy.stats import fisher_exact  # It takes long to import.

    counts = [[errors.failures, errors.shots - errors.failures] for errors in (after, before)]
    if fisher_exact(counts, alternative="greater").pvalue > false_alarms:
        return None
    return (
        f"the logical error rate rose while the detection rate fell from {initial.edr:.4g} to "
        f"{learned.edr:.4g}: {after.failures:,} of {after.shots:,} shots failed with the learned "
        f"calibration, and {before.failures:,} of {before.shots:,} with the initial one. Some parameter may "
        "hide errors from the detectors, as a readout threshold can; bound it or leave it out"
    )
