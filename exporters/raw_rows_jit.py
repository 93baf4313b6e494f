"""Compiled sums that round outward."""

import numpy as np

from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.compiled import PLAIN, njit


@njit(**PLAIN)
def _two_sum(first: float, second: float) -> tuple[float, float]:
    """The rounded sum, and exactly what it lost (Knuth)."""
    total = first + second
    part = total - first
    return total, (first - (total - part)) + (second - part)


@njit(**PLAIN)
def _add_towards(first: float, second: float, end: float) -> float:
    total, lost = _two_sum(first, second)
    return np.nextafter(total, end) if lost != 0 and (lost > 0) == (end > total) else total


@njit(cache=True, nogil=True)
def sums_towards(values: Floats, offsets: Ints, end: float) -> Floats:
    """The sum of each group, rounded towards an infinite `end`."""
    sums = np.empty(len(offsets) - 1)
    for group in range(len(sums)):
        total = lost = 0.0
        for value in values[offsets[group] : offsets[group + 1]]:
            total, more = _two_sum(total, value)
            lost = _add_towards(lost, more, end)
        sums[group] = _add_towards(total, lost, end)
    return sums
