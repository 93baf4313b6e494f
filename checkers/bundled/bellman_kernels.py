"""The compiled Bellman step."""

import numpy as np

from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.compiled import PLAIN, njit
from abstraction.transitions import Transitions
from checkers.bundled.row_kernels import Lanes, Spare, best_of, dense_value

_LONG_ROW, _STATES_IN_CACHE = 512, 64  # So many states' short rows stay in the cache from one lane to the next.


@njit(**PLAIN)
def _best_of_dense(
    rows: Transitions, state: int, values: Floats, lanes: Lanes, lane: int, order: Ints, rank: Ints, raised: Ints
) -> tuple[float, int]:
    """`raised` remembers the rank of the pivot of each choice in the state before, which is the best guess."""
    first, found = rows.choice_offsets[state], lanes.choice_values[lane]
    chosen = -1
    for choice in range(first, rows.choice_offsets[state + 1]):
        if len(lanes.is_ruled_out) and lanes.is_ruled_out[choice]:
            continue
        own, slot = slice(rows.entry_offsets[choice], rows.entry_offsets[choice + 1]), (choice - first) % len(raised)
        found[choice], raised[slot] = dense_value(rows.lower[own], rows.upper[own], values, order, rank, raised[slot])
        if len(lanes.costs):
            found[choice] -= lanes.costs[choice]
        lanes.pivots[lane, choice] = order[raised[slot]]
        if chosen < 0 or lanes.aims[lane] * (found[choice] - found[chosen]) > 0:
            chosen = choice
    return found[chosen], chosen


@njit(**PLAIN, forceinline=True)
def _is_dense(rows: Transitions, state: int, longest: int) -> bool:
    first, last = rows.choice_offsets[state], rows.choice_offsets[state + 1]
    return rows.entry_offsets[last] - rows.entry_offsets[first] == (last - first) * longest


@njit(**PLAIN)
def step(
    rows: Transitions,
    states: Ints,
    stretch: tuple[int, int],
    values: Floats,
    lanes: Lanes,
    ranking: tuple[Ints, Ints],
    spare: Spare,
    raised: Ints,
    best: Floats,
    chosen: Ints,
) -> None:
    """One step for a stretch of `states`, in each lane. A state's rows are read from memory once, and serve all lanes.

    `values`, `raised`, `best` and `chosen` have a row for each lane. If there are dense rows, `ranking` has each lane's
    targets from the best for the adversary to the worst, and the inverse of that.
    """
    (order, rank), together = ranking, 1 if lanes.longest > _LONG_ROW else _STATES_IN_CACHE
    raised[:] = 0
    for begin in range(stretch[0], stretch[1], together):
        for lane in range(len(values)):
            own, aim, adversary = values[lane], lanes.aims[lane], lanes.adversaries[lane]
            pivots, found = lanes.pivots[lane], lanes.choice_values[lane]
            for at in range(np.uint64(begin), np.uint64(min(begin + together, stretch[1]))):
                if order.size and _is_dense(rows, states[at], lanes.longest):
                    outcome = _best_of_dense(rows, states[at], own, lanes, lane, order[lane], rank[lane], raised[lane])
                else:
                    outcome = best_of(
                        rows, states[at], own, aim, adversary, pivots, found, spare, lanes.costs, lanes.is_exact
                    )
                best[lane, at], chosen[lane, at] = outcome


@njit(**PLAIN)
def store(
    states: Ints, first_choices: Ints, is_open: Mask, best: Floats, chosen: Ints, values: Floats, positions: Ints
) -> bool:
    """Put one lane of a step into `values`, and into `positions` unless that is empty. Returns whether any changed."""
    has_changed = False
    for at in range(len(states)):
        state = np.uint64(states[at])
        if is_open[state]:
            has_changed |= values[state] != best[at]
            values[state] = best[at]
            if len(positions):
                positions[state] = chosen[at] - first_choices[state]
    return has_changed


@njit(**PLAIN)
def relax(
    rows: Transitions, states: Ints, values: Floats, lanes: Lanes, spare: Spare, shift: float, sweeps: int
) -> None:
    """Gauss-Seidel sweeps in one lane, from the last state to the first, with that `shift` added to each step."""
    aim, adversary, pivots, found = lanes.aims[0], lanes.adversaries[0], lanes.pivots[0], lanes.choice_values[0]
    for _ in range(sweeps):
        for at in range(len(states) - 1, -1, -1):
            value, _ = best_of(
                rows, states[at], values, aim, adversary, pivots, found, spare, lanes.costs, lanes.is_exact
            )
            values[np.uint64(states[at])] = value + shift
