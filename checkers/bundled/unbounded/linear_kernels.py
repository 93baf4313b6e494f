"""Compiled loops for the linear equations of Newton's method."""

import numpy as np

from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.compiled import njit
from abstraction.transitions import FULL_MASS_TOLERANCE, Transitions


@njit(cache=True, nogil=True)
def replies(
    rows: Transitions, choices: Ints, values: Floats, nature: float, pivots: Ints, places: Ints
) -> tuple[Ints, Ints, Floats]:
    """As sparse rows with no zeros. The targets that tie with a row's pivot share what the others leave."""
    size = 0
    for choice in choices:
        size += rows.entry_offsets[choice + 1] - rows.entry_offsets[choice] if choice >= 0 else 0
    offsets, count = np.zeros(len(choices) + 1, np.int64), np.uint64(0)
    targets, probabilities = np.empty(size + 1, np.int32), np.empty(size + 1)
    for row, choice in enumerate(choices):
        if choice >= 0:
            start, stop, first = rows.entry_offsets[choice], rows.entry_offsets[choice + 1], rows.target_starts[choice]
            own = rows.target_pool[first : first + stop - start]
            lower, upper = rows.lower[start:stop], rows.upper[start:stop]
            pivot, left, room = values[own[pivots[choice]]], 1.0, 0.0
            for at in range(len(own)):
                excess = nature * (values[np.uint32(own[at])] - pivot)
                left -= upper[at] if excess > 0 else lower[at]
                room += (upper[at] - lower[at]) * (excess == 0)
            share = left / max(room, left) if left > FULL_MASS_TOLERANCE else 0.0
            for at in range(len(own)):
                excess = nature * (values[np.uint32(own[at])] - pivot)
                targets[count] = places[np.uint32(own[at])]
                probabilities[count] = lower[at] + (upper[at] - lower[at]) * ((excess > 0) + share * (excess == 0))
                count += np.uint64((targets[count] >= 0) & (probabilities[count] > 0))
        offsets[row + 1] = count
    return offsets, targets[:count], probabilities[:count]


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract", "nsz"})
def swept(offsets: Ints, columns: Ints, entries: Floats, diagonal: Floats, right: Floats) -> Floats:
    """One Gauss-Seidel sweep from 0 for x = P x + right, from the last row to the first. `diagonal` is 1 less P's."""
    solution = np.zeros(len(right))
    for row in range(len(right) - 1, -1, -1):
        total = right[row]
        for at in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            total += entries[at] * solution[np.uint32(columns[at])]
        solution[row] = total / diagonal[row]
    return solution
