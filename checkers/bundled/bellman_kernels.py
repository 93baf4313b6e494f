"""Compiled Bellman steps.

The best distribution within a row gives each target above some pivot value its upper bound, each below it its
lower bound, and the pivot what is left. From a guess at the pivot, that is one branch-free pass in storage
order and a short correction. So no row is sorted or copied.
"""

import numpy as np

from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.compiled import njit

_VECTORISED = {"reassoc", "contract", "nsz", "nnan", "ninf"}
_SLACK = 4e-16
_REMEMBERED_CHOICES = 256
_SMALLEST_SCALE = 1e-280  # Below this, products underflow.


@njit(cache=True, nogil=True, fastmath=_VECTORISED)
def _dense_pass(lower: Floats, upper: Floats, values: Floats, rank: Ints, raised: int) -> tuple[float, float]:
    """The mass and the expected value, if that many of the best targets get their upper bound."""
    mass = total = 0.0
    for target in range(len(lower)):
        low, room = lower[target], upper[target] - lower[target]
        bound = low + (room if rank[target] < raised else 0.0)
        mass += bound
        total += bound * values[target]
    return mass, total


@njit(cache=True, nogil=True)
def _dense_value(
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


@njit(cache=True, nogil=True, fastmath=_VECTORISED)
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


@njit(cache=True, nogil=True)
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


@njit(cache=True, nogil=True)
def step(
    choice_offsets: Ints,
    entry_offsets: Ints,
    target_starts: Ints,
    target_pool: Ints,
    lower: Floats,
    upper: Floats,
    states: Ints,
    values: Floats,
    order: Ints,
    rank: Ints,
    nature: float,
    aim: float,
    longest: int,
    pivots: Ints,
    choice_values: Floats,
    best_values: Floats,
    best_choices: Ints,
) -> None:
    """One step for `states`. `nature` and `aim` are 1 to maximise and -1 to minimise.

    `values` is already multiplied by `nature`; `order` sorts it downwards and `rank` inverts that, for dense
    rows alone. `pivots` holds each row's pivot entry, and is the guess for the next step.
    """
    gathered, candidates = np.empty(longest), np.empty(longest, np.int64)
    raised = np.zeros(_REMEMBERED_CHOICES, np.int64)  # The same choice in the state before is the best guess.
    for at, state in enumerate(states):
        best, chosen = -np.inf, choice_offsets[state]
        for choice in range(choice_offsets[state], choice_offsets[state + 1]):
            start, stop = entry_offsets[choice], entry_offsets[choice + 1]
            low, high = lower[start:stop], upper[start:stop]
            if stop - start == len(values):
                slot = (choice - choice_offsets[state]) % _REMEMBERED_CHOICES
                value, raised[slot] = _dense_value(low, high, values, order, rank, raised[slot])
                pivots[choice] = order[raised[slot]]
            else:
                targets = target_pool[target_starts[choice] : target_starts[choice] + stop - start]
                for entry in range(len(targets)):
                    gathered[entry] = values[np.uint32(targets[entry])]
                value, pivots[choice] = _sparse_value(low, high, gathered, np.int64(pivots[choice]), candidates)
            choice_values[choice] = nature * value
            if aim * nature * value > best:
                best, chosen = aim * nature * value, choice
        best_values[at], best_choices[at] = aim * best, chosen


@njit(cache=True, nogil=True)
def sweep(
    choice_offsets: Ints,
    entry_offsets: Ints,
    target_starts: Ints,
    target_pool: Ints,
    lower: Floats,
    upper: Floats,
    states: Ints,
    nature: float,
    aim: float,
    margin: float,
    values: Floats,
    best_choices: Ints,
) -> None:
    """One step for `states` in turn and in place, so that each sees the new values of those before it.

    Round-off is in proportion to the values in a row. So is the `margin`, and tiny values keep their digits.
    """
    gathered, candidates = np.empty(len(values)), np.empty(len(values), np.int64)
    for state in states:
        best, largest = -np.inf, _SMALLEST_SCALE
        for choice in range(choice_offsets[state], choice_offsets[state + 1]):
            start, stop = entry_offsets[choice], entry_offsets[choice + 1]
            for entry in range(stop - start):
                gathered[entry] = nature * values[target_pool[target_starts[choice] + entry]]
                largest = max(largest, abs(gathered[entry]))
            value = (
                aim * nature * _sparse_value(lower[start:stop], upper[start:stop], gathered, np.int64(0), candidates)[0]
            )
            if value > best:
                best, best_choices[state] = value, choice
        values[state] = min(max(aim * best + margin * largest, 0.0), 1.0)
