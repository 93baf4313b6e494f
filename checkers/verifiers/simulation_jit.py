"""The compiled loop that ends the runs which are decided, and sorts the others by their next action."""

import numpy as np

from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.compiled import njit

FAILED, MET = -2, -1


@njit(cache=True, nogil=True)
def settle(
    points: Floats, owners: Ints, states: Ints, fates: Ints, choices: Ints, actions: int, met: Ints
) -> tuple[Floats, Ints, Ints]:
    """`fates` has for each state FAILED, MET or its cell. Runs that are MET add to `met` of their owners.

    Returns the points and owners of those that go on, and the offsets of each action's among them.
    """
    # The decided runs are sorted too, ahead of the others, so that no branch depends on chance.
    groups, offsets = np.empty(len(states), np.int32), np.zeros(actions + 3, np.int64)
    for run in range(len(states)):
        fate = fates[states[run]]
        group = min(fate, 0) - FAILED + (fate >= 0) * choices[max(fate, 0)]
        groups[run] = group
        offsets[group + 1] += 1
    offsets = np.cumsum(offsets)
    free, order = offsets.copy(), np.empty(len(states), np.uint32)
    for run in range(len(states)):
        order[free[groups[run]]] = run
        free[groups[run]] += 1
    for run in order[offsets[1] : offsets[2]]:
        met[owners[run]] += 1
    going = order[offsets[2] :]
    kept = np.empty((len(going), points.shape[1]))
    for axis in range(points.shape[1]):
        for at in range(len(going)):
            kept[at, axis] = points[going[at], axis]
    return kept, owners[going], offsets[2:] - offsets[2]
