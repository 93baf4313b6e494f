"""Compiled loops: from boxes to a table that lies above them, and from that table to a plane over each image."""

import numpy as np

from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.compiled import PLAIN, njit

_FASTMATH = {"contract", "nsz", "nnan", "ninf"}
# An image that meets more nodes than this gets the table's greatest value: no plane would lie close over it.
MOST_NODES = 4096
_PLANE_ERROR = 1e-14  # As a part of the block's largest value.
_at = np.uint64  # An index with no sign is not tested for counting from the end, which saves a fifth of the time.


@njit(cache=True, nogil=True, fastmath=_FASTMATH)
def raise_onto_nodes(
    lines: Floats, offsets: Ints, boxes: Ints, in_box: Floats, in_gap: Floats, apart: bool, out: Floats
) -> None:
    """Write values at the nodes of the middle axis to `out`, such that each chord lies above the function.

    `lines` has the two ends of each box. The gap after node k is made of the pieces from `offsets[k]` on. Each has
    its box, or -1 where the function is 0, and its two ends as fractions of that box and of the gap.
    If the gaps are kept `apart`, `out` has the two ends of each, and so may jump at a node.
    """
    inner = lines.shape[2]
    left, right, excess, greatest = np.empty(inner), np.empty(inner), np.empty(inner), np.empty(inner)
    values = np.empty(inner)
    for outer in range(lines.shape[0]):
        out[outer, 0] = -1e300
        for gap in range(len(offsets) - 1):
            first, last = offsets[gap], offsets[gap + 1] - 1
            _read(lines[outer], boxes[first], in_box[first, 0], left)
            _read(lines[outer], boxes[last], in_box[last, 1], right)
            if last > first:
                excess[:], greatest[:] = 0.0, -1e300
                for piece in range(first, last + 1):
                    for end in range(2):
                        _read(lines[outer], boxes[piece], in_box[piece, end], values)
                        for k in range(inner):
                            chord = left[k] + in_gap[piece, end] * (right[k] - left[k])
                            excess[k], greatest[k] = max(excess[k], values[k] - chord), max(greatest[k], values[k])
                for k in range(inner):
                    is_level = 2 * greatest[k] < left[k] + right[k] + 2 * excess[k]
                    left[k] = greatest[k] if is_level else left[k] + excess[k]
                    right[k] = greatest[k] if is_level else right[k] + excess[k]
            for k in range(inner):
                if apart:
                    out[outer, 2 * gap, k], out[outer, 2 * gap + 1, k] = left[k], right[k]
                else:
                    out[outer, gap, k], out[outer, gap + 1, k] = max(out[outer, gap, k], left[k]), right[k]


@njit(**PLAIN, fastmath=_FASTMATH, forceinline=True, error_model="numpy")
def _read(lines: Floats, box: int, fraction: float, out: Floats) -> None:
    for k in range(len(out)):
        out[k] = 0.0 if box < 0 else lines[2 * box, k] + fraction * (lines[2 * box + 1, k] - lines[2 * box, k])


@njit(**PLAIN, fastmath=_FASTMATH, forceinline=True, error_model="numpy")
def _gather(table: Floats, shape: Ints, firsts: Ints, counts: Ints, indices: Ints, block: Floats) -> int:
    """Copy a block of the table, with its first axis running fastest. Returns its size."""
    indices[0], size, stride = 0, 1, len(table)
    for axis in range(len(shape)):
        stride //= shape[axis]
        for node in range(counts[axis] - 1, -1, -1):
            for k in range(size):
                indices[_at(node * size + k)] = indices[_at(k)] + (firsts[axis] + node) * stride
        size *= counts[axis]
    for k in range(size):
        block[_at(k)] = table[_at(indices[k])]
    return size


@njit(**PLAIN, fastmath=_FASTMATH, forceinline=True, error_model="numpy")
def _trim(block: Floats, size: int, stride: int, count: int, start: float, stop: float) -> float:
    """Move the first and last nodes of one axis in to those places. Returns the mean rise between them."""
    rise, last = 0.0, (count - 1) * stride
    for outer in range(0, size, count * stride):
        for k in range(outer, outer + stride):
            low = block[_at(k)] + start * (block[_at(k + stride)] - block[_at(k)])
            high = block[_at(k + last)] - (count - 1 - stop) * (block[_at(k + last)] - block[_at(k + last - stride)])
            block[_at(k)], block[_at(k + last)] = low, high
            rise += high - low
    return rise * count / size


@njit(cache=True, nogil=True, fastmath=_FASTMATH, error_model="numpy")
def add_planes(
    table: Floats,
    shape: Ints,
    window: Floats,
    periods: Floats,
    corners: Floats,
    corners_of: Ints,
    remainder: Floats,
    boxes: Ints,
    weights: Floats,
    top: float,
    flat: float,
    out: Floats,
) -> None:
    """Add to each row of `out` its weight times a bound on the flat table, at the means of that row's box.

    All is in units of the table's steps. The means are within `remainder` of multilinear between the `corners`. Beyond
    the `window` the table is constant along an axis, or else has the first of the `periods`. The means themselves may
    wrap with the second. A block that varies by no more than `flat` gets no plane.
    """
    axes, terms = len(shape), corners_of.shape[1]
    means, lows, highs, slopes = np.empty((terms, axes)), np.empty(axes), np.empty(axes), np.empty(axes)
    firsts, counts, is_free = np.empty(axes, np.int64), np.empty(axes, np.int64), np.empty(axes, np.bool_)
    indices, block = np.empty(MOST_NODES, np.int64), np.empty(MOST_NODES)
    greatest = -1e300  # Of the table, once it is needed.
    for row in range(len(boxes)):
        if weights[row] == 0:
            continue
        box, nodes = boxes[row], 1.0
        strays = min(box, len(remainder) - 1)
        for axis in range(axes):
            low, high, shift = 1e300, -1e300, 0.0
            for k in range(terms):
                mean = corners[_at(corners_of[_at(box), k]), axis]
                if periods[1, axis] > 0 and k > 0:
                    mean -= periods[1, axis] * np.rint((mean - means[0, axis]) / periods[1, axis])
                means[k, axis], low, high = mean, min(low, mean), max(high, mean)
            if periods[0, axis] > 0:
                shift = periods[0, axis] * np.rint(
                    (low + high - window[0, axis] - window[1, axis]) / 2 / periods[0, axis]
                )
                for k in range(terms):
                    means[k, axis] -= shift
            low, high = low - shift - remainder[strays, axis], high - shift + remainder[strays, axis]
            is_free[axis] = window[0, axis] <= low and high <= window[1, axis] and high > low + 1e-9
            lows[axis] = min(max(low, window[0, axis]), window[1, axis])
            highs[axis] = min(max(high, window[0, axis]), window[1, axis])
            firsts[axis] = int(lows[axis])
            counts[axis] = max(int(np.ceil(highs[axis])) - firsts[axis], 1) + 1
            nodes *= counts[axis]
        least, most, size = greatest, greatest, 0
        if nodes > MOST_NODES and greatest == -1e300:
            for k in range(len(table)):
                least = most = greatest = max(greatest, table[k])
        elif nodes <= MOST_NODES:
            size = _gather(table, shape, firsts, counts, indices, block)
            least = most = block[0]
            for k in range(size):
                least, most = min(least, block[_at(k)]), max(most, block[_at(k)])
        if most - least > flat:
            error = _PLANE_ERROR * max(most, -least)
            most, height = _fit(block, size, firsts, counts, lows, highs, is_free, slopes)
            height += error
            for axis in range(axes):
                height += abs(slopes[axis]) * remainder[strays, axis]
            total = 0.0
            for k in range(terms):
                block[_at(k)] = height
                for axis in range(axes):
                    block[_at(k)] += slopes[axis] * (means[k, axis] - firsts[axis])
                total += block[_at(k)]
            if total < most * terms:
                for k in range(terms):
                    out[row, k] += weights[row] * block[_at(k)]
                continue
        for k in range(terms):
            out[row, k] += weights[row] * min(most, top)


@njit(**PLAIN, fastmath=_FASTMATH, forceinline=True, error_model="numpy")
def _fit(
    block: Floats, size: int, firsts: Ints, counts: Ints, lows: Floats, highs: Floats, is_free: Mask, slopes: Floats
) -> tuple[float, float]:
    """The block's greatest value from `lows` to `highs`, and the height at its first node of a plane above it."""
    stride = 1
    for axis in range(len(counts)):
        rise = _trim(block, size, stride, counts[axis], lows[axis] - firsts[axis], highs[axis] - firsts[axis])
        slopes[axis] = rise / (highs[axis] - lows[axis]) if is_free[axis] else 0.0
        stride *= counts[axis]
    most = block[0]
    for k in range(size):
        most = max(most, block[_at(k)])
    for axis in range(len(counts) - 1, -1, -1):
        size //= counts[axis]
        for node in range(counts[axis]):
            drop = slopes[axis] * (min(max(firsts[axis] + node, lows[axis]), highs[axis]) - firsts[axis])
            for k in range(size):
                block[_at(k)] = max(block[_at(k)], block[_at(node * size + k)] - drop) if node else block[_at(k)] - drop
    return most, block[0]
