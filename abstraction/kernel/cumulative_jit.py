"""Compiled look-ups in tables of cumulative probabilities."""

import numpy as np

from abstraction.estimation.binning_jit import corners
from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.compiled import PLAIN, njit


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


@njit(**PLAIN, fastmath={"contract", "nnan", "ninf"}, error_model="numpy")
def box_masses(
    tables: Floats,
    table_shape: Ints,
    states: Floats,
    origin: Floats,
    step: Floats,
    nodes: Ints,
    positions: Floats,
    window: Ints,
    room: tuple[Floats, Ints, Floats],
    masses: Floats,
) -> None:
    """Fill in the mass of each box of a window, for each state. `tables` has a cumulative table for each node.

    `positions` has the edges of the boxes for each state, axis after axis, in units of the table's step. Along one axis
    after another, the differences between those go into the two rows of `scratch` in turn. The `room` has that, and a
    bin and a share for each node around a state.
    """
    scratch, bins, shares = room
    for row in range(len(masses)):
        outer, inner, at, sources = 1, tables.shape[1], 0, tables
        used = corners(states[row], origin, step, nodes, bins, shares)
        for axis in range(len(window)):
            length, count, target = table_shape[axis], window[axis], scratch[axis % 2]
            inner //= length
            for box in range(outer * count * inner):
                target[np.uint64(box)] = 0
            for corner in range(used):
                source, share = sources[bins[corner]], shares[corner]
                for interval in range(count):
                    first, last = positions[row, at + interval], positions[row, at + interval + 1]
                    start, stop = min(int(first), length - 2), min(int(last), length - 2)
                    for block in range(outer * (first != last)):
                        a, b = (block * length + start) * inner, (block * length + stop) * inner
                        for item in range(inner):
                            i, j, k = np.uint64(a + item), np.uint64(b + item), np.uint64(inner)
                            high = source[j] + (last - stop) * (source[j + k] - source[j])
                            low = source[i] + (first - start) * (source[i + k] - source[i])
                            target[np.uint64((block * count + interval) * inner + item)] += share * (high - low)
            outer, at, sources, used, bins[0], shares[0] = outer * count, at + count + 1, scratch, 1, axis % 2, 1.0
        for box in range(outer):
            masses[row, box] = target[box] if target[box] > 1e-14 else 0.0  # Below that it is round-off.
