"""Compiled loops that put points into bins."""

import numpy as np
from numpy.typing import NDArray

from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.compiled import PLAIN, njit


@njit(**PLAIN, forceinline=True)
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


@njit(**PLAIN, fastmath={"contract"}, error_model="numpy")
def add_to_bins(
    totals: Floats, points: Floats, origin: Floats, step: Floats, shape: Ints, places: NDArray[np.uint64], parts: Floats
) -> None:
    """Linear binning into flat `totals`. An axis of one node takes every value.

    This is `corners` turned inside out, a block of points at a time, so that all but the last loop vectorise.
    `places` and `parts` are scratch, with a column for each point of a block.
    """
    first, offsets, fraction, shares = places[0], places[1], parts[0], parts[1:]
    for start in range(0, len(points), len(first)):
        size, count, offsets[0] = min(len(first), len(points) - start), 1, 0
        for row in range(size):
            first[row], shares[0, row] = 0, 1.0
        for axis in range(len(shape)):
            nodes, low, per_unit = shape[axis], origin[axis], 1 / step[axis]
            if nodes == 1:
                continue
            for row in range(size):
                fraction[row] = (points[np.uint64(start + row), axis] - low) * per_unit
            for row in range(size):
                inside = (fraction[row] >= 0) & (fraction[row] <= nodes - 1)
                position = fraction[row] if inside else 0.0
                below = min(np.floor(position), nodes - 2.0)
                first[row] = first[row] * np.uint64(nodes) + np.uint64(np.int32(below))
                fraction[row] = position - below if inside else -1.0
            for corner in range(count):
                offsets[corner] *= np.uint64(nodes)
                offsets[count + corner] = offsets[corner] + np.uint64(1)
                near, far = shares[corner], shares[count + corner]
                for row in range(size):
                    share = near[row] if fraction[row] >= 0 else 0.0
                    far[row] = share * fraction[row]
                    near[row] = share - share * fraction[row]
            count *= 2
        for corner in range(count):
            whole, offset = shares[corner], offsets[corner]
            for row in range(size):
                totals[first[row] + offset] += whole[row]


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
