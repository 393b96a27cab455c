"""Tell from its bits whether a binary file of detection events has the observables appended.

Its size often fits both ways. Read the right way, each column is one detector and has a rate of its own,
and the padding of a shot is empty. Read the wrong way, the columns are mixed.
"""

import math

import numpy as np
import scipy.special

from ..core.arrays import Array
from ..core.bits import count_ones

SUGGESTIVE, CONCLUSIVE = 2.0, 6.0


def evidence_for(likelier: Array, width: int, other: Array, other_width: int) -> float:
    """How much better one reading of a file fits than the other, in standard deviations of chance.

    The readings are packed shots. This is their log-likelihood ratio with a rate for each column, less what
    a reading gains by merely having more columns.
    """
    gain = _log_likelihood(likelier, width) - _log_likelihood(other, other_width) - (width - other_width) / 2
    return gain / math.sqrt((width + other_width) / 2)


def _log_likelihood(shots: Array, width: int) -> float:
    ones = count_ones(shots, width)
    counts = np.stack([ones, len(shots) - ones])
    return float(scipy.special.xlogy(counts, counts / len(shots)).sum())
