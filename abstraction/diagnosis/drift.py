"""Whether the latest stretch of a series differs from what came before it, wherever that stretch begins."""

from typing import NamedTuple

import numpy as np

from abstraction.diagnosis.dependence import Correlation
from abstraction.runtime.arrays import Floats

# The lengths of the stretches grow by this factor, which costs a shift between two of them 8% of its standard errors.
_SHORTEST, _GROWTH = 16, 1.4
_EARLIEST = 0.05  # A start-up that is a smaller share of the series hardly moves a fit.
_WINDOWS = 40  # Sums over so many give a variance to about 20%.
# A window shows only part of a dependence that lasts for a good share of it. So a variance beyond what chance gives
# independent values counts this many times.
_BY_CHANCE, _UNSEEN_DEPENDENCE = 1.4, 2.5


class Change(NamedTuple):
    """The stretch from `start` on differs most. It gets that `share` of a test's risk, for the stretches it beat."""

    start: int
    link: Correlation
    share: float


def _long_run_variance(totals: Floats, window: int) -> float:
    """From running totals of values with variance 1. Allan's variance, which a trend hardly moves."""
    sums = totals[window:] - totals[:-window]
    variance = float(np.mean((sums[window:] - sums[:-window]) ** 2) / (2 * window))
    return max(variance, _BY_CHANCE + _UNSEEN_DEPENDENCE * (variance - _BY_CHANCE))


def latest_change(values: Floats, tolerated: float) -> Change:
    """NaN is a value that is missing. A shift of up to `tolerated` standard deviations is none."""
    rows = np.flatnonzero(np.isfinite(values))
    count, found = len(rows), [(-np.inf, 0, 0.0)]
    if count < 3 * _SHORTEST or not values[rows].std():
        return Change(0, Correlation(0.0, -np.inf), 1.0)
    scores = (values[rows] - values[rows].mean()) / values[rows].std()
    totals = np.append(0, np.cumsum(scores))
    lengths = (count / 2 / _GROWTH ** np.arange(np.log(count / 2 / _SHORTEST) / np.log(_GROWTH))).astype(int)
    for start in (*(count - lengths), *lengths[1:][lengths[1:] >= _EARLIEST * count]):
        weight, is_late = start * (count - start) / count, 2 * start >= count - 1
        shorter, longer = (scores[start:], totals[: start + 1]) if is_late else (scores[:start], totals[start:])
        variance = max(1, shorter.var(), _long_run_variance(longer, min(len(shorter), count // _WINDOWS)))
        errors = abs(totals[start]) / np.sqrt(weight * variance) * (abs(totals[start]) > tolerated * weight)
        found.append((errors, start, -totals[start] / np.sqrt(weight * count)))
    errors, start, correlation = max(found)
    return Change(int(rows[start]), Correlation(float(correlation), float(errors)), 1 / (len(found) - 1))
