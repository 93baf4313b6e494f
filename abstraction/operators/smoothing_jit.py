"""Compiled loops: cubic interpolation in a table, and the greatest mixture of some polynomials."""

import numpy as np

from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.compiled import PLAIN, njit

_Weights = tuple[float, float, float, float]

_FASTMATH = {"contract", "nsz", "nnan", "ninf"}


@njit(**PLAIN, fastmath=_FASTMATH, forceinline=True)
def _stencil(position: float, count: int) -> tuple[int, _Weights]:
    """The first of the four nodes around a position, and Lagrange's weight of each. Positions are clamped."""
    position = min(max(position, 1.0), count - 2.0)
    below = min(int(position), count - 3)
    t = position - below
    left, right = t * (t - 1) * (1 / 6), (t + 1) * (t - 2) * 0.5
    return below - 1, (left * (2 - t), right * (t - 1), -right * t, left * (t + 1))


@njit(**PLAIN, fastmath=_FASTMATH, forceinline=True)
def _row(table: Floats, first: int, weights: _Weights) -> float:
    at, (a, b, c, d) = np.uint64(first), weights
    return a * table[at] + b * table[at + np.uint64(1)] + c * table[at + np.uint64(2)] + d * table[at + np.uint64(3)]


@njit(**PLAIN, fastmath=_FASTMATH, forceinline=True)
def _patch(table: Floats, first: int, length: int, rows: _Weights, columns: _Weights) -> float:
    near = rows[0] * _row(table, first, columns) + rows[1] * _row(table, first + length, columns)
    return (
        near + rows[2] * _row(table, first + 2 * length, columns) + rows[3] * _row(table, first + 3 * length, columns)
    )


@njit(**PLAIN, fastmath=_FASTMATH)
def add_readings_in_plane(
    table: Floats, origin: Floats, step: Floats, shape: Ints, points: Floats, chosen: Ints, weight: float, out: Floats
) -> None:
    """`add_readings` for two axes, where its book-keeping would double the time."""
    height, length, top, left, per_row, per_column = shape[0], shape[1], origin[0], origin[1], 1 / step[0], 1 / step[1]
    for row in range(len(chosen)):
        group = np.uint64(chosen[row])
        for k in range(points.shape[1]):
            first, rows = _stencil((points[group, k, 0] - top) * per_row, height)
            column, columns = _stencil((points[group, k, 1] - left) * per_column, length)
            out[row, k] += weight * _patch(table, first * length + column, length, rows, columns)


@njit(cache=True, nogil=True, fastmath=_FASTMATH)
def add_readings(
    table: Floats, origin: Floats, step: Floats, shape: Ints, points: Floats, chosen: Ints, weight: float, out: Floats
) -> None:
    """Add `weight` times the flat table's value at `points[chosen]` to `out`. Points are (groups, points, axes).

    The last two axes are read as 4 x 4 patches. The axes before them list which patches, and with what shares.
    """
    axes, per_unit = len(shape), 1 / step
    firsts, shares = np.zeros(4 ** max(axes - 2, 0), np.int64), np.ones(4 ** max(axes - 2, 0))
    last, length = axes - 1, shape[axes - 1]
    for row in range(len(chosen)):
        group = points[chosen[row]]
        for k in range(len(group)):
            column, columns = _stencil((group[k, last] - origin[last]) * per_unit[last], length)
            if axes == 1:
                out[row, k] += weight * _row(table, column, columns)
                continue
            firsts[0], shares[0], patches = 0, weight, 1
            for axis in range(axes - 2):
                first, along = _stencil((group[k, axis] - origin[axis]) * per_unit[axis], shape[axis])
                for patch in range(patches - 1, -1, -1):
                    start, share = firsts[patch] * shape[axis] + first, shares[patch]
                    for node in range(4):
                        firsts[4 * patch + node], shares[4 * patch + node] = start + node, share * along[node]
                patches *= 4
            first, rows = _stencil((group[k, last - 1] - origin[last - 1]) * per_unit[last - 1], shape[last - 1])
            total = 0.0
            for patch in range(patches):
                at = (firsts[patch] * shape[last - 1] + first) * length + column
                total += shares[patch] * _patch(table, at, length, rows, columns)
            out[row, k] += total


@njit(cache=True, nogil=True)
def mix(order: Ints, rows: Ints, least: Floats, most: Floats, functions: Floats, top: float, out: Floats) -> None:
    """Write the greatest mixture of each row to `out`. `order` lists the functions row by row.

    For each coefficient, the spare weight goes to the greatest function first.
    """
    room, start = np.empty(len(order)), 0
    while start < len(order):
        row, stop = rows[order[start]], start + 1
        while stop < len(order) and rows[order[stop]] == row:
            stop += 1
        for term in range(out.shape[1]):
            total, spare = 0.0, 1.0
            for at in order[start:stop]:
                total, spare = total + least[at] * functions[at, term], spare - least[at]
                room[at] = most[at] - least[at]
            while spare > 0:
                best = -1
                for at in order[start:stop]:
                    if room[at] > 0 and (best < 0 or functions[at, term] > functions[best, term]):
                        best = at
                if best < 0:
                    break
                taken = min(spare, room[best])
                total, spare, room[best] = total + taken * functions[best, term], spare - taken, 0.0
            out[row, term] = total + max(spare, 0.0) * top
        start = stop
