"""Compiled look-ups in tables of cumulative probabilities."""

import numpy as np

from abstraction.estimation.binning_jit import corners
from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.compiled import njit


@njit(cache=True, nogil=True)
def extreme_shares(below: Floats, ends: Ints, pieces: Ints, targets: Ints, sign: float, out: Floats) -> None:
    """Raise `out` to the greatest share of each box over all pieces, times the `sign`.

    `ends` has shape (rows, axes, pieces, targets, 2), and holds offsets into `below`. Along each axis, only that many
    `pieces` and `targets` are used.
    """
    last, length = len(targets) - 1, targets[-1]
    corners, signs, piece = np.empty(2**last, np.int64), np.empty(2**last), np.empty(last + 1, np.int64)
    for row in range(len(ends)):
        for number in range(pieces.prod()):
            for axis in range(last + 1):
                number, piece[axis] = divmod(number, pieces[axis])
            along = ends[row, last, piece[last]]
            for line in range(out.shape[1] // length):
                corners[0], signs[0], count, rest = 0, sign, 1, line
                for axis in range(last - 1, -1, -1):
                    rest, target = divmod(rest, targets[axis])
                    for k in range(count):
                        corners[count + k] = corners[k] + ends[row, axis, piece[axis], target, 0]
                        corners[k] += ends[row, axis, piece[axis], target, 1]
                        signs[count + k] = -signs[k]
                    count *= 2
                for target in range(length):
                    share = 0.0
                    for k in range(count):
                        share += signs[k] * (
                            below[corners[k] + along[target, 1]] - below[corners[k] + along[target, 0]]
                        )
                    out[row, line * length + target] = max(out[row, line * length + target], share)


@njit(cache=True, nogil=True, fastmath={"contract", "nnan", "ninf"})
def _difference(
    source: Floats, target: Floats, outer: int, length: int, inner: int, positions: Floats, share: float
) -> None:
    """Add to `target` the differences of `source` between `positions`, along the middle of (outer, length, inner)."""
    count = len(positions) - 1
    for interval in range(count):
        start, stop = min(int(positions[interval]), length - 2), min(int(positions[interval + 1]), length - 2)
        past_start, past_stop = positions[interval] - start, positions[interval + 1] - stop
        if positions[interval] == positions[interval + 1]:
            continue
        for block in range(outer):
            a = (block * length + start) * inner
            b = (block * length + stop) * inner
            to = (block * count + interval) * inner
            for item in range(inner):
                i, j, k = np.uint64(a + item), np.uint64(b + item), np.uint64(inner)
                high = source[j] + past_stop * (source[j + k] - source[j])
                low = source[i] + past_start * (source[i + k] - source[i])
                target[np.uint64(to + item)] += share * (high - low)


@njit(cache=True, nogil=True)
def box_masses(
    tables: Floats,
    table_shape: Ints,
    states: Floats,
    origin: Floats,
    step: Floats,
    nodes: Ints,
    positions: Floats,
    window: Ints,
) -> Floats:
    """The mass of each box of a window, for each state. `tables` has a cumulative table for each node.

    `positions` has the edges of the boxes for each state, axis after axis, in units of the table's step.
    """
    bins, shares = np.empty(1 << len(nodes), np.int64), np.empty(1 << len(nodes))
    largest = 1
    for axis in range(len(window)):
        largest = max(largest, int(np.prod(window[: axis + 1]) * np.prod(table_shape[axis + 1 :])))
    source, target = np.empty(largest), np.empty(largest)
    masses = np.empty((len(states), np.prod(window)))
    for row in range(len(states)):
        outer, inner, at = 1, tables.shape[1], 0
        for axis in range(len(window)):
            length, edges = table_shape[axis], positions[row, at : at + window[axis] + 1]
            inner //= length
            target[: outer * window[axis] * inner] = 0
            if axis == 0:
                for corner in range(corners(states[row], origin, step, nodes, bins, shares)):
                    _difference(tables[bins[corner]], target, outer, length, inner, edges, shares[corner])
            else:
                _difference(source, target, outer, length, inner, edges, 1.0)
            source, target, outer, at = target, source, outer * window[axis], at + len(edges)
        for box in range(outer):
            masses[row, box] = source[box] if source[box] > 1e-14 else 0.0  # Below that it is round-off.
    return masses
