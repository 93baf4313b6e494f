"""The compiled step for short rows with no intervals."""

from typing import NamedTuple

import numpy as np

from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.compiled import PLAIN, njit
from abstraction.transitions import Transitions

_FINITE = {"nsz", "nnan", "ninf"}
_ONE = np.uint64(1)


class ExactRows(NamedTuple):
    """The rows of some states, in a third of the memory. A row's first target takes the mass that the others leave.

    `row_offsets` goes by state. `firsts`, `entry_offsets` and any `costs` go by row, and the rest by the other entries.
    """

    states: Ints
    row_offsets: Ints
    firsts: Ints
    entry_offsets: Ints
    costs: Floats
    targets: Ints
    probabilities: Floats


@njit(**PLAIN)
def fill(copy: ExactRows, rows: Transitions, choices: Ints) -> None:
    for row, choice in enumerate(choices):
        start, first, into = rows.entry_offsets[choice], rows.target_starts[choice], copy.entry_offsets[row]
        copy.firsts[row] = rows.target_pool[first]
        for at in range(copy.entry_offsets[row + 1] - into):
            copy.targets[into + at] = rows.target_pool[first + 1 + at]
            copy.probabilities[into + at] = rows.lower[start + 1 + at]


@njit(**PLAIN, fastmath=_FINITE)
def step(
    rows: ExactRows, stretch: tuple[int, int], aim: float, values: Floats, stepped: Floats, positions: Ints
) -> bool:
    """One step for a stretch of the states, into `stepped` and any `positions`. Returns whether a value changed."""
    row = np.uint64(rows.row_offsets[stretch[0]])
    entry, has_changed = np.uint64(rows.entry_offsets[row]), False
    for at in range(np.uint64(stretch[0]), np.uint64(stretch[1])):
        state, first, last = np.uint32(rows.states[at]), row, np.uint32(rows.row_offsets[at + _ONE])
        best, chosen = -1e300, row
        while row < last:
            pivot, total = values[np.uint32(rows.firsts[row])], 0.0
            while entry < np.uint32(rows.entry_offsets[row + _ONE]):
                total += rows.probabilities[entry] * (values[np.uint32(rows.targets[entry])] - pivot)
                entry += _ONE
            value = aim * (pivot + total - (rows.costs[row] if len(rows.costs) else 0.0))
            chosen, best, row = row if value > best else chosen, max(best, value), row + _ONE
        stepped[state] = aim * best
        has_changed |= aim * best != values[state]
        if len(positions):
            positions[state] = chosen - first
    return has_changed
