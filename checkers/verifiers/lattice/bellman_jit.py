"""The compiled pass over the polynomials that one step has made."""

import numpy as np

from abstraction.runtime.arrays import Floats
from abstraction.runtime.compiled import PLAIN, njit


@njit(**PLAIN, fastmath={"reassoc", "nsz", "nnan", "ninf"})
def _limit(function: Floats, limits: Floats, ceiling: float, means: Floats, most: Floats) -> None:
    rows, terms = function.shape
    for row in range(rows):
        total, greatest = 0.0, function[row, 0]
        for term in range(terms):
            total += function[row, term]
            greatest = max(greatest, function[row, term])
        means[row], most[row] = total / terms, min(greatest, limits[row])
        if means[row] > limits[row] or greatest > ceiling:
            for term in range(terms):
                function[row, term] = means[row] = limits[row]


def limit(function: Floats, limits: Floats, ceiling: float) -> tuple[Floats, Floats]:
    """Replace each row by its limit if its mean is above that, or if a term is above `ceiling`.

    Returns each row's mean, and the lesser of its limit and its greatest term.
    """
    _limit(function, limits, ceiling, means := np.empty(len(function)), most := np.empty(len(function)))
    return means, most
