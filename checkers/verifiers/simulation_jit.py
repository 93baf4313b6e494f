"""The compiled loop that sorts runs by their fate, and those that go on by their next action."""

from abstraction.runtime.arrays import Ints
from abstraction.runtime.compiled import PLAIN, njit

FAILED, MET = -2, -1


@njit(**PLAIN, forceinline=True)
def _group(fate: int, choices: Ints) -> int:
    return int(min(fate, 0) - FAILED + (fate >= 0) * choices[max(fate, 0)])


@njit(**PLAIN)
def sort_runs(states: Ints, fates: Ints, choices: Ints, offsets: Ints, order: Ints) -> None:
    """Fill in the `order` of the runs: those that FAILED, those that are MET, and then those of each action.

    `fates` has for each state FAILED, MET or its cell. `offsets` come as zeros, and get where each group starts.
    """
    # The decided runs are sorted too, so that no branch depends on chance.
    for run in range(len(states)):
        offsets[_group(fates[states[run]], choices)] += 1
    for group in range(1, len(offsets)):
        offsets[group] += offsets[group - 1]
    for run in range(len(states) - 1, -1, -1):
        group = _group(fates[states[run]], choices)
        offsets[group] -= 1
        order[offsets[group]] = run
