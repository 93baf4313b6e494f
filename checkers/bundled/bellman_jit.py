"""The compiled Bellman step: by rows, by columns, where a change has reached, and with no intervals.

By duality, the greatest value of a row is the least, over its entries, of the value with that entry for a pivot.
With so few entries, trying all of them costs less than the branches that would find the right one.
"""

from typing import NamedTuple

import numpy as np

from abstraction.imdp.transitions import Transitions
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.compiled import PLAIN, njit, prefetch
from checkers.bundled.row_jit import Lanes, Spare, best_of, dense_value

_LONG_ROW, _STATES_IN_CACHE = 512, 64  # So many states' short rows stay in the cache from one lane to the next.

WIDTH = 4  # The kernel is written out for four, and its work grows with the square of this.
_ROWS_IN_CACHE = 256  # Their gathered values take 8 kB, which fits the first cache.
_ABOVE_ALL = np.finfo(np.float64).max
_FINITE = {"nsz", "nnan", "ninf"}
_ONE = np.uint64(1)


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
        if chosen < 0 or lanes.directions[lane] * (found[choice] - found[chosen]) > 0:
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
    ranking: tuple[Ints, Ints] | None,
    spare: Spare | None,
    raised: Ints,
    best: Floats,
    chosen: Ints,
) -> None:
    """One step for a stretch of `states`, in each lane. A state's rows are read from memory once, and serve all lanes.

    `values`, `raised`, `best` and `chosen` have a row for each lane. If there are dense rows, `ranking` has each lane's
    targets from the best for the adversary to the worst, and the inverse of that.
    """
    together = 1 if lanes.longest > _LONG_ROW else _STATES_IN_CACHE
    raised[:] = 0
    for begin in range(stretch[0], stretch[1], together):
        for lane in range(len(values)):
            own, direction, adversary = values[lane], lanes.directions[lane], lanes.adversaries[lane]
            pivots, found = lanes.pivots[lane], lanes.choice_values[lane]
            for at in range(np.uint64(begin), np.uint64(min(begin + together, stretch[1]))):
                state = states[at]
                if ranking is not None:  # noqa: SIM102 (alone, this test leaves the branch out of the compiled code)
                    if _is_dense(rows, state, lanes.longest):
                        order, rank = ranking[0][lane], ranking[1][lane]
                        outcome = _best_of_dense(rows, state, own, lanes, lane, order, rank, raised[lane])
                        best[lane, at], chosen[lane, at] = outcome
                        continue
                outcome = best_of(rows, state, own, direction, adversary, pivots, found, spare, lanes.costs)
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
    rows: Transitions, states: Ints, values: Floats, lanes: Lanes, spare: Spare | None, shift: float, sweeps: int
) -> None:
    """Gauss-Seidel sweeps in one lane, from the last state to the first, with that `shift` added to each step."""
    direction, adversary, pivots, found = lanes.directions[0], lanes.adversaries[0], lanes.pivots[0], values[:0]
    for _ in range(sweeps):
        for at in range(len(states) - 1, -1, -1):
            value, _ = best_of(rows, states[at], values, direction, adversary, pivots, found, spare, lanes.costs)
            values[np.uint64(states[at])] = value + shift


class Columns(NamedTuple):
    """The rows of some states, shape (WIDTH, rows). A shorter row repeats its last target, with no mass.

    `offsets` says where each state's rows begin here, and `first_choices` where they do in the model.
    """

    offsets: Ints
    first_choices: Ints
    targets: Ints
    lower: Floats
    upper: Floats


@njit(**PLAIN)
def fill_columns(columns: Columns, rows: Transitions) -> None:
    for state, first_choice in enumerate(columns.first_choices):
        for row in range(columns.offsets[state], columns.offsets[state + 1]):
            choice = first_choice + row - columns.offsets[state]
            start, first = rows.entry_offsets[choice], rows.target_starts[choice]
            length = rows.entry_offsets[choice + 1] - start
            for column in range(WIDTH):
                entry = min(column, length - 1)
                columns.targets[column, row] = rows.target_pool[first + entry]
                columns.lower[column, row] = rows.lower[start + entry] * (column < length)
                columns.upper[column, row] = rows.upper[start + entry] * (column < length)


@njit(**PLAIN, forceinline=True)
def _share(excess: float, low: float, high: float) -> float:
    return excess * (high if excess > 0 else low)


@njit(**PLAIN, fastmath=_FINITE)
def _greatest_values(columns: Columns, begin: int, values: Floats, sign: float, ahead: Floats, found: Floats) -> None:
    """For as many rows from `begin` on as `found` has room for. `ahead` is room for their targets' values."""
    own = slice(begin, begin + len(found))
    for column in range(WIDTH):
        targets, gathered = columns.targets[column][own], ahead[column]
        for row in range(len(found)):
            gathered[row] = values[np.uint32(targets[row])]
    low, high = columns.lower, columns.upper
    low_a, low_b, low_c, low_d = low[0][own], low[1][own], low[2][own], low[3][own]
    high_a, high_b, high_c, high_d = high[0][own], high[1][own], high[2][own], high[3][own]
    for row in range(len(found)):
        a, b, c, d = sign * ahead[0, row], sign * ahead[1, row], sign * ahead[2, row], sign * ahead[3, row]
        least = _ABOVE_ALL
        for pivot in (a, b, c, d):
            first_pair = _share(a - pivot, low_a[row], high_a[row]) + _share(b - pivot, low_b[row], high_b[row])
            second_pair = _share(c - pivot, low_c[row], high_c[row]) + _share(d - pivot, low_d[row], high_d[row])
            least = min(least, pivot + (first_pair + second_pair))
        found[row] = sign * least


@njit(**PLAIN, fastmath=_FINITE)
def _choose(
    offsets: Ints,
    first_choices: Ints,
    found: Floats,
    direction: float,
    choice_values: Floats,
    best: Floats,
    chosen: Ints,
) -> None:
    row, one = np.uint64(0), np.uint64(1)
    for state in range(len(offsets) - 1):
        end, choice = np.uint64(offsets[state + 1] - offsets[0]), np.uint64(first_choices[state])
        top, top_choice = direction * found[row], choice
        while row < end:
            choice_values[choice], gain = found[row], direction * found[row] - top
            top_choice += (choice - top_choice) * np.uint64(gain > 0)
            top, row, choice = max(top, direction * found[row]), row + one, choice + one
        best[state], chosen[state] = direction * top, top_choice


@njit(cache=True, nogil=True)
def step_columns(
    columns: Columns, stretch: tuple[int, int], values: Floats, lanes: Lanes, best: Floats, chosen: Ints
) -> None:
    """One step for a stretch of the states. `values`, `best` and `chosen` have a row for each lane."""
    offsets, own = columns.offsets[stretch[0] : stretch[1] + 1], slice(*stretch)
    ahead, found = np.empty((WIDTH, _ROWS_IN_CACHE)), np.empty(offsets[-1] - offsets[0])
    for lane in range(len(values)):
        for begin in range(0, len(found), _ROWS_IN_CACHE):
            part = found[begin : begin + _ROWS_IN_CACHE]
            _greatest_values(columns, offsets[0] + begin, values[lane], lanes.adversaries[lane], ahead, part)
        direction, choice_values = lanes.directions[lane], lanes.choice_values[lane]
        _choose(
            offsets, columns.first_choices[own], found, direction, choice_values, best[lane][own], chosen[lane][own]
        )


@njit(**PLAIN)
def list_sources(rows: Transitions, among: Mask, is_filling: bool, offsets: Ints, sources: Ints) -> None:
    """Counts the entries that lead to each state, or lists their sources if it `is_filling`."""
    for state in range(len(among)):
        for choice in range(rows.choice_offsets[state], rows.choice_offsets[state + among[state]]):
            first = rows.target_starts[np.uint64(choice)]
            for at in range(first, first + rows.entry_offsets[choice + 1] - rows.entry_offsets[choice]):
                # The counts lie one place further on than the cursors, which end up as the offsets.
                slot = np.uint32(rows.target_pool[np.uint64(at)] + 2 - is_filling)
                if is_filling:
                    sources[np.uint64(offsets[slot])] = state
                offsets[slot] += 1


@njit(**PLAIN)
def leading_to(changed: Ints, offsets: Ints, sources: Ints, is_listed: Mask, active: Ints) -> int:
    """Fills `active`, and returns how many there are."""
    count = 0
    for place, target in enumerate(changed):
        prefetch(offsets, changed[min(place + 16, len(changed) - 1)])
        prefetch(sources, offsets[changed[min(place + 8, len(changed) - 1)]])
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
    rows: Transitions, active: Ints, values: Floats, lanes: Lanes, spare: Spare | None, stepped: Floats, choices: Ints
) -> int:
    """It moves the states whose value changed to the front of `active`, and returns how many there are."""
    direction, adversary, pivots, found = lanes.directions[0], lanes.adversaries[0], lanes.pivots[0], values[:0]
    for at, state in enumerate(active):
        stepped[at], choice = best_of(rows, state, values, direction, adversary, pivots, found, spare, lanes.costs)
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
    spare: Spare | None,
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
        for state in range(size if steps + 1 < len(choices) else 0):
            choices[steps, state] = choices[steps + 1, state]
        own = choices[steps : steps + 1].ravel()
        changed = active[: _step_in_place(rows, active[:count], values, lanes, spare, stepped, own)]
    return steps, changed


class ExactRows(NamedTuple):
    """The rows of some states, in a third of the memory. A row's likeliest target takes the mass that others leave.

    `row_offsets` goes by state. `firsts`, `entry_offsets` and any `costs` go by row, and the rest by the other entries.
    """

    states: Ints
    row_offsets: Ints
    firsts: Ints
    entry_offsets: Ints
    costs: Floats
    targets: Ints
    probabilities: Floats


@njit(**PLAIN)
def fill_exact_rows(copy: ExactRows, rows: Transitions, choices: Ints) -> None:
    for row, choice in enumerate(choices):
        start, first, into = rows.entry_offsets[choice], rows.target_starts[choice], copy.entry_offsets[row]
        others, likeliest = copy.entry_offsets[row + 1] - into, 0
        for at in range(1, others + 1):
            likeliest = at if rows.lower[start + at] > rows.lower[start + likeliest] else likeliest
        copy.firsts[row] = rows.target_pool[first + likeliest]
        for at in range(others):
            entry = at + (at >= likeliest)
            copy.targets[into + at] = rows.target_pool[first + entry]
            copy.probabilities[into + at] = rows.lower[start + entry]


@njit(**PLAIN, fastmath=_FINITE)
def step_exact_rows(
    rows: ExactRows, stretch: tuple[int, int], direction: float, values: Floats, stepped: Floats, positions: Ints
) -> bool:
    """One step for a stretch of the states, into `stepped` and any `positions`. Returns whether a value changed."""
    row = np.uint64(rows.row_offsets[stretch[0]])
    entry, has_changed = np.uint64(rows.entry_offsets[row]), False
    for at in range(np.uint64(stretch[0]), np.uint64(stretch[1])):
        state, first, last = np.uint32(rows.states[at]), row, np.uint32(rows.row_offsets[at + _ONE])
        best, chosen = -1e300, row
        while row < last:
            pivot, total = values[np.uint32(rows.firsts[row])], 0.0
            while entry < np.uint32(rows.entry_offsets[row + _ONE]):
                total += rows.probabilities[entry] * (values[np.uint32(rows.targets[entry])] - pivot)
                entry += _ONE
            value = direction * (pivot + total - (rows.costs[row] if len(rows.costs) else 0.0))
            chosen, best, row = row if value > best else chosen, max(best, value), row + _ONE
        stepped[state] = direction * best
        has_changed |= direction * best != values[state]
        if len(positions):
            positions[state] = chosen - first
    return has_changed
