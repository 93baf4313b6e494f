"""Compiled sweeps in place, and over small components one after another."""

from typing import NamedTuple

import numpy as np

from abstraction.imdp.transitions import Transitions
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.compiled import PLAIN, njit, prefetch
from checkers.bundled.row_jit import UNDERFLOW, Lanes, Spare, best_of, fetch_ahead
from checkers.settings import Precision

_ONE = np.uint64(1)
_SMALLEST_SCALE = 1e-280  # Below this, products underflow.
_MOST_SWEEPS = 200  # A component that needs more is left to interval iteration with Newton's method.
_SWEEPS_TO_JUDGE, _STATES_WORTH_STOPPING = 8, 300  # With fewer states, sweeping on is cheaper than setting that up.
_STATES_TOGETHER = 1000  # They are still in the cache when their gaps are read.
FAR_FROM_DONE = 0.01  # After one that is left this wide, sweeps over those that lead to it would be in vain.


@njit(**PLAIN, forceinline=True)
def _tighten(
    ends: Floats, choices: Ints, lane: int, state: int, value: float, choice: int, error: float, relative_error: float
) -> bool:
    """Whether a step's value, rounded outward, improves on the lower end in lane 0, or on the upper in lane 1."""
    inward = 1.0 - 2.0 * lane
    value -= inward * (min(error, relative_error * value + UNDERFLOW) if relative_error else error)
    # A choice changes only with a strict gain. So one that loops never displaces one that makes progress.
    is_better = inward * (value - ends[lane, state]) > 0
    if is_better:
        ends[lane, state], choices[lane, state] = value, choice
    return is_better


@njit(**PLAIN, forceinline=True)
def sweep(
    rows: Transitions,
    states: Ints,
    ends: Floats,
    choices: Ints,
    lanes: Lanes,
    lane: int,
    spare: Spare | None,
    error: float,
) -> bool:
    """One Gauss-Seidel sweep of one end. Returns whether it moved."""
    direction, adversary = lanes.directions[lane], lanes.adversaries[lane]
    values, pivots, found, has_moved = ends[lane], lanes.pivots[lane], lanes.choice_values[lane], False
    for state in states:
        value, choice = best_of(rows, state, values, direction, adversary, pivots, found, spare, lanes.costs)
        has_moved |= _tighten(ends, choices, lane, np.uint64(state), value, choice, error, lanes.relative_error)
    return has_moved


@njit(**PLAIN, forceinline=True)
def _fetch_ahead(rows: Transitions, states: Ints, place: int, ends: Floats, choices: Ints) -> None:
    coming = fetch_ahead(rows, states, place)
    for lane in range(2 if coming >= 0 else 0):
        prefetch(ends[lane], coming)
        prefetch(choices[lane], coming)


@njit(**PLAIN, error_model="numpy")
def _sweep_exact(rows: Transitions, states: Ints, ends: Floats, choices: Ints, lanes: Lanes, error: float) -> bool:
    """The same for both ends at once, which reads each exact row once."""
    direction, has_moved = lanes.directions[0], False
    for place, signed in enumerate(states):
        _fetch_ahead(rows, states, place, ends, choices)
        state, lower, upper, of_lower, of_upper = np.uint64(signed), -np.inf, -np.inf, 0, 0
        for choice in range(rows.choice_offsets[state], rows.choice_offsets[state + _ONE]):
            row, mass, least, most = np.uint64(choice), 0.0, 0.0, 0.0
            entry, at = np.uint64(rows.entry_offsets[row]), np.uint64(rows.target_starts[row])
            while entry < np.uint64(rows.entry_offsets[row + _ONE]):
                part, target = rows.lower[entry], np.uint32(rows.target_pool[at])
                mass, least, most = mass + part, least + part * ends[0, target], most + part * ends[1, target]
                entry, at = entry + _ONE, at + _ONE
            scale, cost = direction / mass, direction * lanes.costs[row] if len(lanes.costs) else 0.0
            least, most = scale * least - cost, scale * most - cost
            of_lower, of_upper = choice if least > lower else of_lower, choice if most > upper else of_upper
            lower, upper = max(lower, least), max(upper, most)
        for lane in range(2):
            value, chosen = (upper, of_upper) if lane else (lower, of_lower)
            has_moved |= _tighten(ends, choices, lane, state, direction * value, chosen, error, lanes.relative_error)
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
        upper[np.uint64(state)] = -upper[np.uint64(state)]  # So that its own states do not count.
    best = _greatest_at_targets(rows, states, upper)
    for state in states:
        upper[np.uint64(state)] = min(-upper[np.uint64(state)], best)
    return best


@njit(**PLAIN, forceinline=True, error_model="numpy")
def _gap(state: int, ends: Floats, precision: Precision) -> float:
    """A state's gap, scaled down as far as the relative part of the precision allows more than the absolute one.

    The divisor is concave in the value, so an average of values has no greater gap than they have.
    """
    lower, upper = ends[0, np.uint64(state)], ends[1, np.uint64(state)]
    distance = max(min(lower - precision.least, precision.most - upper), 0.0)
    return (upper - lower) / (1 + distance * (precision.relative / precision.absolute))


@njit(**PLAIN)
def fill_gaps(states: Ints, ends: Floats, precision: Precision, gaps: Floats) -> None:
    for at in range(len(states)):
        gaps[at] = _gap(states[at], ends, precision)


def gaps_of(states: Ints, ends: Floats, precision: Precision) -> Floats:
    fill_gaps(states, ends, precision, gaps := np.empty(len(states)))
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
    spare: Spare | None,
    precision: Precision,
    margins: tuple[float, float],
    may_stop: bool,
) -> tuple[float, bool]:
    """The gap that is left of one component, and whether sweeps are stuck or too slow."""
    (error, target), gap, before, widest = margins, 1.0, np.inf, own[0]
    for sweeps in range(1, 1 + _MOST_SWEEPS):
        has_moved, is_judged = False, sweeps & (sweeps - 1) == 0 or sweeps == _MOST_SWEEPS
        if spare is None:
            has_moved = _sweep_exact(rows, own, ends, choices, lanes, error)
        else:
            for lane in range(2):
                has_moved |= sweep(rows, own, ends, choices, lanes, lane, spare, error)
        if has_moved and not is_judged and _gap(widest, ends, precision) > target:
            continue
        gap = 0.0
        for state in own:
            own_gap = _gap(state, ends, precision)
            gap, widest = max(gap, own_gap), state if own_gap > gap else widest
        if gap <= target or not has_moved or not is_cyclic:
            return gap, is_cyclic and gap > target + FAR_FROM_DONE
        if is_judged and 1 < sweeps < _MOST_SWEEPS:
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
    spare: Spare | None,
    precision: Precision,
    margins: tuple[float, float, float],
    flags: tuple[bool, bool, bool],
) -> float:
    """Narrow the lower and the upper `ends` in place, on each component of a stretch in turn. Returns the widest gap.

    The `margins` are a step's round-off, a component's share of the precision, and the widest gap so far. A cyclic one
    is swept until its gap is within its share of the widest, or it proves slow. The `flags` say whether to leave a
    slow one, whether any state is held, and whether steps gain, so that a state may be worth more than its exits.
    """
    (states, offsets, is_cyclic, is_large), (error, share, widest), (leaves_slow, holds, gains) = (
        components,
        margins,
        flags,
    )
    following, last = np.uint64(stretch[0]), np.uint64(stretch[1])
    while following < last:
        component, following = following, following + _ONE
        if marks.is_done[component]:
            continue
        loops = is_cyclic[component]
        if lanes.is_exact and not (loops or holds):  # Such states need one step each, so one sweep takes many.
            most = min(last, component + np.uint64(_STATES_TOGETHER))
            while following < most and not (is_cyclic[following] or marks.is_done[following]):
                marks.is_done[following], following = True, following + _ONE
        _fetch_ahead(rows, states, offsets[component], ends, choices)
        own = states[offsets[component] : offsets[following]]
        is_left, waits = False, holds and _greatest_at_targets(rows, own, marks.held) > 0
        if not waits:
            best = 1.0 if gains or (lanes.is_exact and not loops) else _cap_at_best_exit(rows, own, ends[1])
            # Round-off is in proportion to the values, so tiny ones keep their digits.
            scale = max(best, 2.0 if len(lanes.costs) else _SMALLEST_SCALE)
            marks.is_done[component], is_left = True, is_large[component]
            if not is_left:
                limits = error * scale, widest + share
                gap, is_slow = _swept(rows, own, loops, ends, choices, lanes, spare, precision, limits, leaves_slow)
                is_left = is_slow and leaves_slow
                if not is_left:
                    widest = 1.0 if is_slow and gap > widest + FAR_FROM_DONE else max(widest + loops * share, gap)
        if is_left or waits:
            marks.is_left[component], holds = is_left, True
            for state in own:
                marks.held[np.uint64(state)] = True
    return widest
