"""Compiled loops that put points into cells and bins."""

import numpy as np
from numba import njit

from abstraction.arrays import Floats, Ints


@njit(cache=True, nogil=True)
def locate(points: Floats, edges: Floats, shape: Ints) -> Ints:
    """The flat cell of each point, or the number of cells if it has none. `edges` is joined over the axes."""
    cells = np.zeros(len(points), dtype=np.int64)
    inside = np.ones(len(points), dtype=np.bool_)
    start = 0
    for axis in range(len(shape)):
        along = edges[start : start + shape[axis] + 1]
        start += len(along)
        low, high, last = along[0], along[-1], shape[axis] - 1
        per_unit = shape[axis] / (high - low)
        for row in range(len(points)):
            given = points[row, axis]
            inside[row] &= (given >= low) & (given <= high)
            value = min(given, high) if given > low else low
            # A guess that is right on even grids; the walk makes it right on all.
            index = min(int((value - low) * per_unit), last)
            while value < along[index]:
                index -= 1
            while (index < last) & (value >= along[index + 1]):
                index += 1
            cells[row] = cells[row] * shape[axis] + index
    return np.where(inside, cells, np.prod(shape))


@njit(cache=True, nogil=True, inline="always")
def corners(point: Floats, origin: Floats, step: Floats, shape: Ints, bins: Ints, shares: Floats) -> int:
    """Fill in the nodes around a point and its multilinear shares. Returns their number: 0 off the lattice."""
    for axis in range(len(shape)):
        position = (point[axis] - origin[axis]) / step[axis]
        if shape[axis] > 1 and not 0 <= position <= shape[axis] - 1:
            return 0
    bins[0], shares[0], count = 0, 1.0, 1
    for axis in range(len(shape)):
        if shape[axis] == 1:
            continue
        position = (point[axis] - origin[axis]) / step[axis]
        below = min(int(position), shape[axis] - 2)
        for corner in range(count):
            bins[corner] = bins[corner] * shape[axis] + below
            bins[count + corner] = bins[corner] + 1
            shares[count + corner] = shares[corner] * (position - below)
            shares[corner] -= shares[count + corner]
        count *= 2
    return count


@njit(cache=True, nogil=True)
def add_to_bins(totals: Floats, points: Floats, origin: Floats, step: Floats, shape: Ints) -> None:
    """Linear binning into flat `totals`. An axis of one node takes every value."""
    bins, shares = np.empty(1 << len(shape), np.int64), np.empty(1 << len(shape))
    for row in range(len(points)):
        for corner in range(corners(points[row], origin, step, shape, bins, shares)):
            totals[bins[corner]] += shares[corner]


@njit(cache=True, nogil=True)
def add_rows_to_bins(totals: Floats, points: Floats, rows: Floats, origin: Floats, step: Floats, shape: Ints) -> None:
    """Linear binning of a row of values for each point, into `totals` of shape (nodes, values)."""
    bins, shares = np.empty(1 << len(shape), np.int64), np.empty(1 << len(shape))
    for row in range(len(points)):
        values = rows[row]
        for corner in range(corners(points[row], origin, step, shape, bins, shares)):
            total, share = totals[bins[corner]], shares[corner]
            for column in range(len(values)):
                total[column] += share * values[column]


@njit(cache=True, nogil=True)
def interpolate(table: Floats, points: Floats, origin: Floats, step: Floats, shape: Ints) -> Floats:
    """Multilinear interpolation in a flat table, and 0 off the lattice."""
    bins, shares = np.empty(1 << len(shape), np.int64), np.empty(1 << len(shape))
    values = np.zeros(len(points))
    for row in range(len(points)):
        for corner in range(corners(points[row], origin, step, shape, bins, shares)):
            values[row] += shares[corner] * table[bins[corner]]
    return values
