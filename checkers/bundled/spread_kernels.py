"""Compiled steps for those states alone that a change has reached."""

import numpy as np

from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.compiled import PLAIN, njit
from abstraction.transitions import Transitions
from checkers.bundled.row_kernels import Lanes, Spare, best_of


@njit(cache=True, nogil=True)
def sources_of(rows: Transitions, among: Mask) -> tuple[Ints, Ints]:
    """For each state, those `among` some that lead to it: offsets, and the list."""
    offsets, sources = np.zeros(len(among) + 2, np.int64), np.empty(len(rows.lower), np.int32)
    for is_filling in (False, True):
        for state in np.flatnonzero(among):
            for choice in range(rows.choice_offsets[state], rows.choice_offsets[state + 1]):
                first = rows.target_starts[choice]
                for at in range(first, first + rows.entry_offsets[choice + 1] - rows.entry_offsets[choice]):
                    # The counts lie one place further on than the cursors, which end up as the offsets.
                    slot = np.uint32(rows.target_pool[np.uint64(at)] + 2 - is_filling)
                    if is_filling:
                        sources[np.uint64(offsets[slot])] = state
                    offsets[slot] += 1
        if not is_filling:
            offsets = np.cumsum(offsets)
    return offsets[:-1], sources


@njit(**PLAIN)
def leading_to(changed: Ints, offsets: Ints, sources: Ints, is_listed: Mask, active: Ints) -> int:
    """Fills `active`, and returns how many there are."""
    count = 0
    for target in changed:
        for at in range(np.uint64(offsets[target]), np.uint64(offsets[target + 1])):
            state = np.uint32(sources[at])
            active[np.uint64(count)] = state
            count += not is_listed[state]
            is_listed[state] = True
    for state in active[:count]:
        is_listed[np.uint64(state)] = False
    return count


@njit(**PLAIN)
def _step_in_place(
    rows: Transitions, active: Ints, values: Floats, lanes: Lanes, spare: Spare, stepped: Floats, choices: Ints
) -> int:
    """It moves the states whose value changed to the front of `active`, and returns how many there are."""
    aim, adversary, pivots, found = lanes.aims[0], lanes.adversaries[0], lanes.pivots[0], lanes.choice_values[0]
    for at, state in enumerate(active):
        stepped[at], choice = best_of(
            rows, state, values, aim, adversary, pivots, found, spare, lanes.costs, lanes.is_exact
        )
        if len(choices):
            choices[state] = choice - rows.choice_offsets[state]
    count = 0
    for at, state in enumerate(active):
        active[np.uint64(count)] = state
        count += stepped[at] != values[np.uint64(state)]
        values[np.uint64(state)] = stepped[at]
    return count


@njit(cache=True, nogil=True)
def spread(
    rows: Transitions,
    sources: tuple[Ints, Ints],
    changed: Ints,
    values: Floats,
    lanes: Lanes,
    spare: Spare,
    limits: tuple[int, int],
    steps: int,
    choices: Ints,
) -> tuple[int, Ints]:
    """Steps in one lane and in place, from the states whose value has `changed`. `choices` may have a row for each.

    It stops before a step for more states than the first of the `limits`, or once it has stepped the second in all.
    Returns the steps that are left, and what changed last.
    """
    (most_states, work), size = limits, len(values)
    is_listed, stepped, lists = np.zeros(size, np.bool_), np.empty(size), np.empty((2, size + 1), np.int64)
    while steps and len(changed) and work > 0:
        active = lists[steps % 2]
        count = leading_to(changed, sources[0], sources[1], is_listed, active)
        if count > most_states:
            break
        steps, work = steps - 1, work - count - choices[:1].size // 16
        if steps + 1 < len(choices):
            choices[steps] = choices[steps + 1]
        own = choices[steps : steps + 1].ravel()
        changed = active[: _step_in_place(rows, active[:count], values, lanes, spare, stepped, own)]
    return steps, changed
