"""The compiled value of one row, and of one state.

The best distribution within a row gives each target above some pivot value its upper bound, each below it its
lower bound, and the pivot what is left. From a guess at the pivot, that is one branch-free pass in storage
order and a short correction. So no row is sorted or copied.
"""

from typing import NamedTuple

import numpy as np

from abstraction.imdp.transitions import Transitions
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.compiled import PLAIN, njit, prefetch

_VECTORISED = {"reassoc", "contract", "nsz", "nnan", "ninf"}
_SLACK = 4e-16  # About two units in the last place of 1, so that round-off does not reject a pivot.
UNDERFLOW = 1e-290  # More than all products that underflow can lose together.
_AHEAD, _SCATTERED = 6, 64
_SHORT_ROW = 8  # Too few entries to repay gathering them for a vectorised pass.


class Lanes(NamedTuple):
    """A lane is one vector of values that is stepped. `directions` and `adversaries` are 1 for max and -1 for min.

    `pivots` and `choice_values` have a row for each lane and a column for each choice. A pivot is the guess for the
    next step. `longest` is the length of the longest row. Any `costs` are taken off the value of each choice.
    If the model `is_exact`, its intervals are only round-off. A dense row that `is_ruled_out` is not read.
    Unless it is 0, `relative_error` bounds a row's round-off as a part of its value.
    """

    directions: Floats
    adversaries: Floats
    pivots: Ints
    choice_values: Floats
    longest: int
    costs: Floats
    is_exact: bool
    is_ruled_out: Mask
    relative_error: float


class Spare(NamedTuple):
    """Room for one thread to work on a row."""

    gathered: Floats
    candidates: Ints

    @classmethod
    def for_rows_of(cls, lanes: Lanes) -> "Spare | None":
        """None for exact rows. Kernels are then compiled without the code for intervals."""
        return None if lanes.is_exact else cls(np.empty(lanes.longest), np.empty(lanes.longest, np.int64))


@njit(**PLAIN, forceinline=True)
def fetch_ahead(rows: Transitions, states: Ints, at: int) -> int:
    """Fetches the rows of the states that follow, if they lie scattered. Returns one of those, or else -1.

    A row is three reads away, each of which waits for the one before. So three states are each taken one further.
    """
    if at + 3 * _AHEAD >= len(states):
        return -1
    near, middle, far = states[at + _AHEAD], states[at + 2 * _AHEAD], states[at + 3 * _AHEAD]
    if abs(far - middle) < _SCATTERED:
        return -1
    sooner, later = np.uint64(rows.choice_offsets[np.uint64(near)]), rows.choice_offsets[np.uint64(middle)]
    prefetch(rows.choice_offsets, far)
    prefetch(rows.entry_offsets, later)
    prefetch(rows.target_starts, later)
    prefetch(rows.lower, rows.entry_offsets[sooner])
    prefetch(rows.target_pool, rows.target_starts[sooner])
    return middle


@njit(**PLAIN, fastmath=_VECTORISED)
def _dense_pass(lower: Floats, upper: Floats, values: Floats, rank: Ints, raised: int) -> tuple[float, float]:
    """The mass and the expected value, if that many of the best targets get their upper bound."""
    mass = total = 0.0
    for target in range(len(lower)):
        low, room = lower[target], upper[target] - lower[target]
        bound = low + (room if rank[target] < raised else 0.0)
        mass += bound
        total += bound * values[target]
    return mass, total


@njit(**PLAIN)
def dense_value(
    lower: Floats, upper: Floats, values: Floats, order: Ints, rank: Ints, raised: int
) -> tuple[float, int]:
    """A row's value and the rank of its pivot, by a walk from a guess at that rank."""
    mass, total = _dense_pass(lower, upper, values, rank, raised)
    if mass > 2:  # Walking down from a large sum would lose digits.
        raised = 0
        mass, total = _dense_pass(lower, upper, values, rank, raised)
    while mass > 1 and raised > 0:
        raised -= 1
        target = np.uint64(order[raised])
        room = upper[target] - lower[target]
        mass, total = mass - room, total - room * values[target]
    while True:
        target = np.uint64(order[raised])
        room = upper[target] - lower[target]
        if mass + room >= 1 or raised == len(order) - 1:
            return total + (1 - mass) * values[target], raised
        mass, total, raised = mass + room, total + room * values[target], raised + 1


@njit(**PLAIN, fastmath=_VECTORISED)
def _sparse_pass(lower: Floats, upper: Floats, values: Floats, pivot: float) -> tuple[float, float, float]:
    """The mass with ties at their lower bound, the room that ties have left, and the excess over the pivot."""
    mass = room = total = 0.0
    for entry in range(len(lower)):
        low, high, excess = lower[entry], upper[entry], values[entry] - pivot
        bound = high if excess > 0 else low
        mass += bound
        room += high - low if excess == 0 else 0.0
        total += excess * bound
    return mass, room, total


@njit(**PLAIN)
def _sparse_value(lower: Floats, upper: Floats, values: Floats, entry: int, candidates: Ints) -> tuple[float, int]:
    """A row's value and pivot entry, by quickselect from a guess."""
    count, scramble = -1, np.uint64(entry + 1)
    while True:
        pivot = values[entry]
        mass, room, total = _sparse_pass(lower, upper, values, pivot)
        if mass <= 1 + _SLACK and mass + room >= 1 - _SLACK:
            return pivot + total, entry
        side, kept = 1.0 if mass > 1 else -1.0, 0
        for at in range(len(lower) if count < 0 else count):
            candidate = at if count < 0 else candidates[at]
            candidates[np.uint64(kept)] = candidate
            kept += side * (values[np.uint64(candidate)] - pivot) > 0
        if kept == 0:  # Only round-off kept this pivot from fitting.
            return pivot + total, entry
        count = kept
        scramble = (scramble * np.uint64(1664525) + np.uint64(1013904223)) & np.uint64(0xFFFFFFFF)
        entry = candidates[(scramble * np.uint64(count)) >> np.uint64(32)]


@njit(**PLAIN, forceinline=True)
def _short_value(rows: Transitions, choice: int, values: Floats, sign: float, entry: int) -> tuple[float, int]:
    """The same for a few entries, where setting up costs more than the sums: the pivot moves one place at a time."""
    start, first = np.uint64(rows.entry_offsets[choice]), np.uint64(rows.target_starts[choice])
    count, last_side = np.uint64(rows.entry_offsets[choice + 1]) - start, 0.0
    while True:
        pivot = sign * values[np.uint32(rows.target_pool[first + np.uint64(entry)])]
        mass = room = total = 0.0
        at = np.uint64(0)
        while at < count:
            low, high = rows.lower[start + at], rows.upper[start + at]
            excess = sign * values[np.uint32(rows.target_pool[first + at])] - pivot
            bound = high if excess > 0 else low
            mass, room, total = mass + bound, room + (high - low if excess == 0 else 0.0), total + excess * bound
            at += np.uint64(1)
        side = 1.0 if mass > 1 + _SLACK else -1.0 if mass + room < 1 - _SLACK else 0.0
        if side == 0 or side == -last_side:
            return pivot + total, entry
        nearest, last_side = np.inf, side
        for other in range(np.int64(count)):
            distance = side * (sign * values[np.uint32(rows.target_pool[first + np.uint64(other)])] - pivot)
            if 0 < distance < nearest:
                nearest, entry = distance, other
        if nearest == np.inf:
            return pivot + total, entry


@njit(**PLAIN)
def _long_value(
    rows: Transitions, choice: int, values: Floats, sign: float, entry: int, spare: Spare
) -> tuple[float, int]:
    start, stop, first = rows.entry_offsets[choice], rows.entry_offsets[choice + 1], rows.target_starts[choice]
    targets, gathered = rows.target_pool[first : first + stop - start], spare.gathered
    for at in range(len(targets)):
        gathered[at] = sign * values[np.uint32(targets[at])]
    return _sparse_value(rows.lower[start:stop], rows.upper[start:stop], gathered, entry, spare.candidates)


@njit(**PLAIN, forceinline=True, fastmath=_VECTORISED, error_model="numpy")
def _exact_value(rows: Transitions, choice: int, values: Floats) -> float:
    """The upper bounds need not be read. Nothing is subtracted, so a tiny value keeps its digits."""
    start, first = np.uint64(rows.entry_offsets[choice]), np.uint64(rows.target_starts[choice])
    count, value = (
        np.uint64(rows.entry_offsets[choice + np.uint64(1)]) - start,
        values[np.uint32(rows.target_pool[first])],
    )
    if count == 1:
        return value
    mass, total = rows.lower[start], rows.lower[start] * value
    for at in range(np.uint64(1), count):
        mass += rows.lower[start + at]
        total += rows.lower[start + at] * values[np.uint32(rows.target_pool[first + at])]
    return total * (1 / mass)  # The division then need not wait for the values.


@njit(**PLAIN, forceinline=True)
def best_of(
    rows: Transitions,
    state: int,
    values: Floats,
    direction: float,
    adversary: float,
    pivots: Ints,
    found: Floats,
    spare: Spare | None,
    costs: Floats,
) -> tuple[float, int]:
    """A state's value and best choice. Any `found` gets each choice's value, and `pivots` its pivot entry."""
    best, chosen = -np.inf, 0
    for choice in range(rows.choice_offsets[np.uint64(state)], rows.choice_offsets[np.uint64(state + 1)]):
        at = np.uint64(choice)
        if spare is None:
            value = adversary * _exact_value(rows, at, values)
        elif rows.entry_offsets[at + np.uint64(1)] - rows.entry_offsets[at] <= _SHORT_ROW:
            value, pivots[at] = _short_value(rows, choice, values, adversary, np.int64(pivots[at]))
        else:
            value, pivots[at] = _long_value(rows, choice, values, adversary, np.int64(pivots[at]), spare)
        if len(costs):
            value -= adversary * costs[at]
        if len(found):
            found[at] = adversary * value
        if direction * adversary * value > best:
            best, chosen = direction * adversary * value, choice
    return direction * best, chosen
