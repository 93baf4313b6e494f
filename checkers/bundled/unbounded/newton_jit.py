"""Compiled loops for the linear equations of Newton's method."""

import heapq

import numpy as np

from abstraction.imdp.transitions import FULL_MASS_TOLERANCE, Transitions
from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.compiled import PLAIN, njit

_REORDERED = {"reassoc", "contract", "nsz"}
# Substitution gives up after that many operations for each entry so far, with some in advance.
_OPERATIONS_AN_ENTRY, _OPERATIONS_IN_ADVANCE = 40, 200_000


@njit(**PLAIN)
def best_responses(
    rows: Transitions,
    choices: Ints,
    values: Floats,
    adversary: float,
    pivots: Ints,
    places: Ints,
    into: tuple[Ints, Ints, Floats],
) -> None:
    """As sparse rows with no zeros. The targets that tie with a row's pivot share what the others leave."""
    (offsets, targets, probabilities), count = into, np.uint64(0)
    for row, choice in enumerate(choices):
        if choice >= 0:
            start, stop, first = rows.entry_offsets[choice], rows.entry_offsets[choice + 1], rows.target_starts[choice]
            own = rows.target_pool[first : first + stop - start]
            lower, upper = rows.lower[start:stop], rows.upper[start:stop]
            pivot, left, room = values[own[pivots[choice]]], 1.0, 0.0
            for at in range(len(own)):
                excess = adversary * (values[np.uint32(own[at])] - pivot)
                left -= upper[at] if excess > 0 else lower[at]
                room += (upper[at] - lower[at]) * (excess == 0)
            share = left / max(room, left) if left > FULL_MASS_TOLERANCE else 0.0
            for at in range(len(own)):
                excess = adversary * (values[np.uint32(own[at])] - pivot)
                targets[count] = places[np.uint32(own[at])]
                probabilities[count] = lower[at] + (upper[at] - lower[at]) * ((excess > 0) + share * (excess == 0))
                count += np.uint64((targets[count] >= 0) & (probabilities[count] > 0))
        offsets[row + 1] = count


@njit(cache=True, nogil=True)
def before_cycles(offsets: Ints, columns: Ints) -> Ints:
    """The states of a graph that no cycle leads to, each before its successors."""
    size = len(offsets) - 1
    sources, found, count = np.zeros(size, np.int32), np.empty(size + 1, np.int32), 0
    for target in columns:
        sources[np.uint32(target)] += 1
    for state in range(size):
        found[count] = state
        count += sources[state] == 0
    done = 0
    while done < count:
        row, done = np.uint32(found[done]), done + 1
        for at in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            found[count] = column = np.uint32(columns[at])
            sources[column] -= 1
            count += sources[column] == 0
    return found[:count]


@njit(cache=True, nogil=True)
def fill_in(offsets: Ints, columns: Ints, entries: Floats, diagonal: float, states: Ints, solution: Floats) -> None:
    """For (diagonal - P) x = right, on `states` from the last to the first. There `solution` holds `right` at first."""
    for place in range(len(states) - 1, -1, -1):
        state = np.uint32(states[place])
        total = solution[state]
        for at in range(np.uint64(offsets[state]), np.uint64(offsets[state + 1])):
            total += entries[at] * solution[np.uint32(columns[at])]
        solution[state] = total / diagonal


@njit(**PLAIN)
def triangles(offsets: Ints, columns: Ints, entries: Floats, into: tuple[Ints, Ints, Floats, Floats]) -> None:
    """A matrix with each row's entries left of the diagonal first, after where the others begin. Adds the diagonal."""
    middles, own_columns, own_entries, diagonal = into
    for row in range(len(diagonal)):
        left, right = offsets[row], offsets[row + 1] - 1
        for at in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            is_left, is_diagonal = columns[at] < row, columns[at] == row
            place = np.uint64(left if is_left else right)
            own_columns[place], own_entries[place] = columns[at], 0.0 if is_diagonal else entries[at]
            diagonal[row] += entries[at] if is_diagonal else 0.0
            left, right = left + is_left, right - (not is_left)
        middles[row] = left


@njit(**PLAIN, fastmath=_REORDERED)
def solve_upper(begins: Ints, ends: Ints, columns: Ints, entries: Floats, diagonal: Floats, solution: Floats) -> None:
    """For (diagonal - U) x = right, where U is a strict upper triangle. `solution` holds `right` at first."""
    for row in range(len(solution) - 1, -1, -1):
        total = solution[row]
        for at in range(ends[row] - 1, begins[row] - 1, -1):  # Backwards too, so that memory is read in one stream.
            total += entries[np.uint64(at)] * solution[np.uint32(columns[np.uint64(at)])]
        solution[row] = total / diagonal[row]


@njit(**PLAIN, fastmath=_REORDERED)
def subtract_product(begins: Ints, ends: Ints, columns: Ints, entries: Floats, vector: Floats, rest: Floats) -> None:
    """Take the product of one triangle of a matrix with a vector off the `rest`."""
    for row in range(len(vector)):
        total = 0.0
        for at in range(np.uint64(begins[row]), np.uint64(ends[row])):
            total += entries[at] * vector[np.uint32(columns[at])]
        rest[row] -= total


@njit(cache=True, nogil=True)
def substituted(offsets: Ints, columns: Ints, entries: Floats, diagonal: float, right: Floats) -> Floats:
    """The solution of (diagonal - P) x = right by Gaussian elimination from the last row, or nothing if that fills in.

    It suits a graph with few edges back to an earlier state. Each row is left with such edges alone.
    """
    size, allowance = len(right), _OPERATIONS_IN_ADVANCE
    solution, row, seen_in = right.copy(), np.zeros(size), np.full(size, -1)
    ends, kept_columns, kept = np.zeros(size + 1, np.int64), [0][:0], [0.0][:0]
    later = [0][:0]  # A heap, with the last column first.
    for state in range(size - 1, -1, -1):
        allowance += _OPERATIONS_AN_ENTRY * (offsets[state + 1] - offsets[state])
        source, factor, row[state], seen_in[state] = state, 1.0, 0.0, state
        first, last = np.int64(offsets[state]), np.int64(offsets[state + 1])
        while True:
            for at in range(first, last):
                column = int(columns[at]) if source == state else kept_columns[at]
                if seen_in[column] != state:
                    seen_in[column], row[column] = state, 0.0
                    if column > state:
                        heapq.heappush(later, -column)
                    else:
                        kept_columns.append(column)
                row[column] += factor * (entries[at] if source == state else kept[at])
            allowance -= last - first
            if allowance < 0:
                return np.empty(0)
            if not later:
                break
            source = -heapq.heappop(later)
            factor, first, last = row[source], ends[source + 1], ends[source]
            solution[state] += factor * solution[source]
        pivot, ends[state] = diagonal - row[state], len(kept_columns)
        if pivot <= 0:
            return np.empty(0)
        solution[state] /= pivot
        for at in range(ends[state + 1], ends[state]):
            kept.append(row[kept_columns[at]] / pivot)
    for state in range(size):
        for at in range(ends[state + 1], ends[state]):
            solution[state] += kept[at] * solution[kept_columns[at]]
    return solution
