"""Compiled sweeps in place, and over small components one after another."""

from typing import NamedTuple

import numpy as np

from abstraction.imdp.transitions import Transitions
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.compiled import PLAIN, njit
from checkers.bundled.row_jit import Lanes, Spare, best_of

_SMALLEST_SCALE = 1e-280  # Below this, products underflow.
_MOST_SWEEPS = 200  # A component that needs more is left to interval iteration with Newton's method.
_SWEEPS_TO_JUDGE, _STATES_WORTH_STOPPING = 8, 300  # With fewer states, sweeping on is cheaper than setting that up.
FAR_FROM_DONE = 0.01  # After one that is left this wide, sweeps over those that lead to it would be in vain.


@njit(**PLAIN, forceinline=True)
def sweep(
    rows: Transitions, states: Ints, ends: Floats, choices: Ints, lanes: Lanes, lane: int, spare: Spare, error: float
) -> bool:
    """One Gauss-Seidel sweep of the lower end, which is lane 0, or of the upper. Returns whether it moved."""
    inward, direction, adversary = 1.0 - 2.0 * lane, lanes.directions[lane], lanes.adversaries[lane]
    values, pivots, found, has_moved = ends[lane], lanes.pivots[lane], lanes.choice_values[lane], False
    for state in states:
        value, choice = best_of(
            rows, state, values, direction, adversary, pivots, found, spare, lanes.costs, lanes.is_exact
        )
        value -= inward * error
        # A choice changes only with a strict gain. So one that loops never displaces one that makes progress.
        if inward * (value - values[np.uint64(state)]) > 0:
            values[np.uint64(state)], choices[lane, np.uint64(state)], has_moved = value, choice, True
    return has_moved


@njit(**PLAIN, forceinline=True)
def _greatest_at_targets(rows: Transitions, states: Ints, values: Floats | Mask) -> float:
    """At least 0. Dense rows share one list of targets, which is read once."""
    greatest, seen = 0.0, (np.int64(-1), np.int64(-1))
    for state in states:
        for choice in range(rows.choice_offsets[state], rows.choice_offsets[state + 1]):
            first = np.int64(rows.target_starts[choice])
            last = first + np.int64(rows.entry_offsets[choice + 1] - rows.entry_offsets[choice])
            if (first, last) != seen:
                for target in rows.target_pool[first:last]:
                    greatest = max(greatest, np.float64(values[np.uint32(target)]))
            seen = first, last
    return greatest


@njit(**PLAIN, forceinline=True)
def _cap_at_best_exit(rows: Transitions, states: Ints, upper: Floats) -> float:
    """No state of a component is worth more than the best state that it leads to. Returns that bound."""
    for state in states:
        upper[np.uint64(state)] = 0.0
    best = _greatest_at_targets(rows, states, upper)
    for state in states:
        upper[np.uint64(state)] = best
    return best


@njit(**PLAIN, forceinline=True)
def _gap(state: int, ends: Floats, relative: float) -> float:
    """That `relative` part of what a run pays does not count. Where a run gains instead, it is negative."""
    lower, upper = ends[0, np.uint64(state)], ends[1, np.uint64(state)]
    return max(upper - lower - max(relative * (1 - upper), -relative * lower), 0.0)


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


@njit(**PLAIN, forceinline=True)
def _swept(
    rows: Transitions,
    own: Ints,
    is_cyclic: bool,
    ends: Floats,
    choices: Ints,
    lanes: Lanes,
    spare: Spare,
    margins: tuple[float, float, float],
    may_stop: bool,
) -> tuple[float, bool]:
    """The gap that is left of one component, and whether sweeps are stuck or too slow."""
    (error, target, relative), gap, before = margins, 1.0, np.inf
    for sweeps in range(1, 1 + _MOST_SWEEPS):
        has_moved, gap = False, 0.0
        for lane in range(2):
            has_moved |= sweep(rows, own, ends, choices, lanes, lane, spare, error)
        for state in own:
            gap = max(gap, _gap(state, ends, relative))
        if gap <= target or not has_moved or not is_cyclic:
            return gap, is_cyclic and gap > target + FAR_FROM_DONE
        if sweeps > 1 and sweeps & (sweeps - 1) == 0:
            is_slow = sweeps >= _SWEEPS_TO_JUDGE and gap * (gap / before) ** (2 * _MOST_SWEEPS / sweeps) > target
            if is_slow and may_stop and len(own) > _STATES_WORTH_STOPPING:
                break
            before = gap
            _sort_best_first(own, ends[0])
    return gap, True


class Marks(NamedTuple):
    """Of one pass over the components.

    One that `is_left` to interval iteration counts as done. Its states are `held` until then, like all before them.
    """

    is_done: Mask
    is_left: Mask
    held: Mask


@njit(**PLAIN)
def settle(
    rows: Transitions,
    components: tuple[Ints, Ints, Mask, Mask],
    stretch: tuple[int, int],
    marks: Marks,
    ends: Floats,
    choices: Ints,
    lanes: Lanes,
    spare: Spare,
    margins: tuple[float, float, float],
    widest: float,
    leaves_slow: bool,
) -> float:
    """Narrow the lower and the upper `ends` in place, on each component of a stretch in turn. Returns the widest gap.

    The `margins` are a step's round-off, a component's share of the precision, and the part of what a run pays that
    does not count as a gap. A cyclic one is swept until its gap is within its share of the `widest`, or it proves slow.
    """
    (states, offsets, is_cyclic, is_large), (error, share, relative) = components, margins
    for component in range(stretch[0], stretch[1]):
        if marks.is_done[component]:
            continue
        own = states[offsets[component] : offsets[component + 1]]
        is_left, waits = False, _greatest_at_targets(rows, own, marks.held) > 0
        if not waits:
            best = 1.0 if relative < 0 else _cap_at_best_exit(rows, own, ends[1])  # Gains add to the best exit.
            # Round-off is in proportion to the values, so tiny ones keep their digits.
            scale = max(best, 2.0 if len(lanes.costs) else _SMALLEST_SCALE)
            marks.is_done[component], is_left = True, is_large[component]
            if not is_left:
                limits = error * scale, widest + share, relative
                gap, is_slow = _swept(rows, own, is_cyclic[component], ends, choices, lanes, spare, limits, leaves_slow)
                is_left = is_slow and leaves_slow
                if not is_left:
                    widest = 1.0 if is_slow and gap > widest + FAR_FROM_DONE else max(widest, gap)
        if is_left or waits:
            marks.is_left[component] = is_left
            for state in own:
                marks.held[np.uint64(state)] = True
    return widest
