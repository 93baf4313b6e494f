"""Compiled sweeps in place, and over small components one after another."""

import numpy as np

from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.compiled import PLAIN, njit
from abstraction.transitions import Transitions
from checkers.bundled.row_kernels import Lanes, Spare, best_of

_SMALLEST_SCALE = 1e-280  # Below this, products underflow.
_MOST_SWEEPS = 200  # A component that needs more is left to interval iteration with Newton's method.
_SWEEPS_TO_JUDGE, _STATES_WORTH_STOPPING = 8, 300  # With fewer states, sweeping on is cheaper than setting that up.
FAR_FROM_DONE = 0.01  # After one that is left this wide, sweeps over those that lead to it would be in vain.


@njit(**PLAIN, forceinline=True)
def sweep(
    rows: Transitions, states: Ints, ends: Floats, choices: Ints, lanes: Lanes, lane: int, spare: Spare, error: float
) -> bool:
    """One Gauss-Seidel sweep of the lower end, which is lane 0, or of the upper. Returns whether it moved."""
    inward, aim, adversary = 1.0 - 2.0 * lane, lanes.aims[lane], lanes.adversaries[lane]
    values, pivots, found, has_moved = ends[lane], lanes.pivots[lane], lanes.choice_values[lane], False
    for state in states:
        value, choice = best_of(rows, state, values, aim, adversary, pivots, found, spare, lanes.costs, lanes.is_exact)
        value -= inward * error
        # A choice changes only with a strict gain. So one that loops never displaces one that makes progress.
        if inward * (value - values[np.uint64(state)]) > 0:
            values[np.uint64(state)], choices[lane, np.uint64(state)], has_moved = value, choice, True
    return has_moved


@njit(**PLAIN, forceinline=True)
def cap_at_best_exit(rows: Transitions, states: Ints, upper: Floats) -> float:
    """No state of a component is worth more than the best state that it leads to. Returns that bound."""
    best = 0.0
    for state in states:
        upper[np.uint64(state)] = 0.0
    for state in states:
        for choice in range(rows.choice_offsets[state], rows.choice_offsets[state + 1]):
            first = rows.target_starts[choice]
            for target in rows.target_pool[first : first + rows.entry_offsets[choice + 1] - rows.entry_offsets[choice]]:
                best = max(best, upper[np.uint32(target)])
    for state in states:
        upper[np.uint64(state)] = best
    return best


@njit(**PLAIN, forceinline=True)
def _gap(state: int, ends: Floats, relative: float) -> float:
    """That `relative` part of what a run pays does not count."""
    lower, upper = ends[0, np.uint64(state)], ends[1, np.uint64(state)]
    return max(upper - lower - relative * (1 - upper), 0.0)


@njit(cache=True, nogil=True)
def gaps_of(states: Ints, ends: Floats, relative: float) -> Floats:
    gaps = np.empty(len(states))
    for at, state in enumerate(states):
        gaps[at] = _gap(state, ends, relative)
    return gaps


@njit(**PLAIN)
def _sort_best_first(states: Ints, values: Floats) -> None:
    """Shell's sort, which needs no memory. Values spread from the best states, so a sweep then carries them far."""
    stride = 1
    while 9 * stride < len(states):
        stride = 3 * stride + 1
    while stride:
        for at in range(stride, len(states)):
            state, place = states[at], at
            while place >= stride and values[states[place - stride]] < values[state]:
                states[place], place = states[place - stride], place - stride
            states[place] = state
        stride //= 3


@njit(**PLAIN)
def settle(
    rows: Transitions,
    components: tuple[Ints, Ints, Mask],
    ends: Floats,
    choices: Ints,
    lanes: Lanes,
    spare: Spare,
    margins: tuple[float, float, float],
    widest: float,
    stops_at_slow: bool,
) -> tuple[float, int]:
    """Narrow the lower and the upper `ends` in place, on each component in turn.

    The `margins` are a step's round-off, a component's share of the precision, and the part of what a run pays that
    does not count as a gap. A cyclic one is swept until its gap is within its share of the `widest`, or it proves slow.
    Returns the widest gap so far, and how many components are done.
    """
    (states, offsets, is_cyclic), (error, share, relative) = components, margins
    for component in range(len(is_cyclic)):
        own, gap, before = states[offsets[component] : offsets[component + 1]], 1.0, np.inf
        # Round-off is in proportion to the values, so tiny ones keep their digits.
        scale = max(cap_at_best_exit(rows, own, ends[1]), 2.0 if len(lanes.costs) else _SMALLEST_SCALE)
        for sweeps in range(1, 1 + (_MOST_SWEEPS if is_cyclic[component] else 1)):
            has_moved, gap = False, 0.0
            for lane in range(2):
                has_moved |= sweep(rows, own, ends, choices, lanes, lane, spare, error * scale)
            for state in own:
                gap = max(gap, _gap(state, ends, relative))
            if gap <= widest + share or not has_moved:
                break
            if sweeps > 1 and sweeps & (sweeps - 1) == 0:
                is_slow = (
                    sweeps >= _SWEEPS_TO_JUDGE and gap * (gap / before) ** (2 * _MOST_SWEEPS / sweeps) > widest + share
                )
                if is_slow and stops_at_slow and len(own) > _STATES_WORTH_STOPPING:
                    return widest, component
                before = gap
                _sort_best_first(own, ends[0])
        else:
            if is_cyclic[component] and stops_at_slow:
                return widest, component
            gap = 1.0 if is_cyclic[component] and gap > widest + FAR_FROM_DONE else gap
        widest = max(widest, gap)
    return widest, len(is_cyclic)
