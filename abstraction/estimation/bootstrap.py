"""From resamples to a band that holds everywhere at once."""

import math

import numpy as np

from abstraction.runtime.arrays import Floats

# A spread measured as nearly 0 should not make one cell set the band of all.
_SPREAD_FLOOR = 0.25


def simultaneous_band(deviations: Floats, confidence: float) -> Floats:
    """Half-widths that hold a resample's deviations in all states at once. Rows are resamples."""
    squares, count = deviations**2, len(deviations)
    total = squares.sum(axis=0)
    spread = np.sqrt(total / count)
    if not spread.any():
        return spread
    floor = _SPREAD_FLOOR * spread[spread > 0].mean()
    # The real error had no part in the spread that it is measured by. So no resample has either.
    of_others = np.sqrt(np.maximum(total - squares, 0) / (count - 1))
    largest = np.sort((np.abs(deviations) / (of_others + floor)).max(axis=1))
    return largest[min(math.ceil(confidence * (count + 1) - 1e-9), count) - 1] * (spread + floor)
