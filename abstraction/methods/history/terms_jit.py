"""The compiled loop that sums up a window of readings, for the fit and for each step of a run."""

import numpy as np

from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.compiled import njit


@njit(cache=True, nogil=True, fastmath=True)
def summarise(values: Floats, places: Ints, lags: Ints, spans: Ints, pilot: Floats) -> tuple[Floats, Floats]:
    """The block means and the mean sizes of recent innovations, for each window.

    `values` has a column for each axis and driver, and each window ends at its row of `places`. Returns the mean of
    each column between one of the `lags` and the next, shape (windows, lags, columns); for an axis, less its present
    value. And the mean size of each axis's last `spans` innovations, shape (windows, spans, axes). An innovation is
    what the `pilot` leaves of a reading: it has a constant and two coefficients for each axis.
    """
    axes, columns = len(pilot), values.shape[1]
    means, sizes = np.empty((len(places), len(lags), columns)), np.empty((len(places), len(spans), axes))
    for window, place in enumerate(places):
        for column in range(columns):
            present, done = values[place, column] if column < axes else 0.0, 0
            for block, lag in enumerate(lags):
                total = 0.0
                for row in range(place - lag, place - done):
                    total += values[row, column] - present
                means[window, block, column], done = total / (lag - done), lag
        for axis in range(axes):
            constant, first, second = pilot[axis]
            total, done = 0.0, 0
            for block, span in enumerate(spans):
                for row in range(place - span + 1, place - done + 1):
                    expected = constant + first * values[row - 1, axis] + second * values[row - 2, axis]
                    total += abs(values[row, axis] - expected)
                sizes[window, block, axis], done = total / span, span
    return means, sizes
