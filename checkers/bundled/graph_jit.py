"""Compiled searches on the graph of an interval MDP, whose edges the adversary can cut where a lower bound is 0."""

import numpy as np

from abstraction.imdp.transitions import FULL_MASS_TOLERANCE, Transitions
from abstraction.runtime.arrays import Ints, Mask
from abstraction.runtime.compiled import PLAIN, njit
from checkers.bundled.bellman_jit import leading_to
from checkers.bundled.row_jit import fetch_ahead

_STATES_BETWEEN_CHECKS = 2_000_000
_DONE = 2**31 - 1  # In place of a visit, once the component of a state is complete.
_ONE = np.uint64(1)  # An unsigned index needs no test for a negative one.


@njit(**PLAIN, forceinline=True)
def _hits(rows: Transitions, choice: int, inside: Mask, must: bool) -> bool:
    """Whether every distribution of a row (`must`), or some, gives the set `inside` a positive mass."""
    start, first = np.uint64(rows.entry_offsets[choice]), np.uint64(rows.target_starts[choice])
    count, touches = np.uint64(rows.entry_offsets[choice + _ONE]) - start, False
    for at in range(count):
        if inside[np.uint32(rows.target_pool[first + at])]:
            if rows.lower[start + at] > 0:
                return True
            touches |= rows.upper[start + at] > 0
    if not touches:
        return False
    # The most that the other targets can take, or the least. Compensated, so that the tolerance can be tight.
    total = lost = 0.0
    for at in range(count):
        if not inside[np.uint32(rows.target_pool[first + at])]:
            term = (rows.upper[start + at] if must else rows.lower[start + at]) - lost
            advanced = total + term
            lost, total = (advanced - total) - term, advanced
    return total < 1 - FULL_MASS_TOLERANCE


@njit(**PLAIN)
def mark_hitting(rows: Transitions, inside: Mask, must: bool, hits: Mask) -> None:
    for choice in range(np.uint64(len(hits))):
        hits[choice] = _hits(rows, choice, inside, must)


@njit(**PLAIN, forceinline=True)
def _is_attracted(
    rows: Transitions, state: int, enabled: Mask, every_choice: bool, must: bool, inside: Mask, witness: Ints
) -> bool:
    for choice in range(np.uint64(rows.choice_offsets[state]), np.uint64(rows.choice_offsets[state + _ONE])):
        if enabled[choice] and _hits(rows, choice, inside, must) != every_choice:
            witness[state] = choice
            return not every_choice
    return every_choice


@njit(**PLAIN)
def attract(
    rows: Transitions,
    states: Ints,
    is_reversed: bool,
    through: Mask,
    enabled: Mask,
    sides: tuple[bool, bool],
    inside: Mask,
    found: Mask,
    witness: Ints,
) -> int:
    """Add to `found` those `states` of `through` where some enabled choice hits `inside`. Returns how many.

    The `sides` say whether every choice must, and every distribution. `witness` gets the choice that hits, or else
    the one that does not. `found` may be `inside` itself, so that one sweep goes many steps.
    """
    (every_choice, must), count = sides, 0
    for at in range(len(states)):
        state = np.uint64(states[np.uint64(len(states) - 1 - at if is_reversed else at)])
        if found[state] or not through[state]:
            continue
        fetch_ahead(rows, states, len(states) if is_reversed else at)
        if _is_attracted(rows, state, enabled, every_choice, must, inside, witness):
            found[state] = True
            count += 1
    return count


@njit(**PLAIN)
def attract_sources(
    rows: Transitions,
    sources: tuple[Ints, Ints],
    fresh: int,
    lists: Ints,
    is_closed: Mask,
    enabled: Mask,
    sides: tuple[bool, bool],
    is_exact: bool,
    found: Mask,
    witness: Ints,
) -> int:
    """Rounds of `attract`, each on the states that lead to the `fresh` ones, which begin the first of two `lists`.

    A state `is_closed` if it is found, or may not be. Returns how many are fresh, if it stops early.
    """
    (every_choice, must), latest, active, work = sides, lists[0], lists[1], 0
    while fresh and work < _STATES_BETWEEN_CHECKS:
        listed = active[: leading_to(latest[:fresh], sources[0], sources[1], is_closed, active)]
        fresh, work = 0, work + len(listed)
        for at, signed in enumerate(listed):
            fetch_ahead(rows, listed, at)
            state = np.uint64(signed)
            first = np.uint64(rows.choice_offsets[state])
            # Without intervals, a state's only choice is the one that leads there.
            if is_exact and rows.choice_offsets[state + _ONE] - rows.choice_offsets[state] == 1 and enabled[first]:
                witness[state] = first
            elif not _is_attracted(rows, state, enabled, every_choice, must, found, witness):
                continue
            found[state] = is_closed[state] = True
            latest[np.uint64(fresh)], fresh = signed, fresh + 1
    return fresh


@njit(**PLAIN)
def components(
    rows: Transitions, among: Mask, room: tuple[Ints, Ints, Ints, Ints], states: Ints, offsets: Ints, is_cyclic: Mask
) -> int:
    """The number of strongly connected components `among` some states, by Tarjan's search.

    It fills in the `states` in post-order, the `offsets` of the components in them, and which have a cycle.
    A state's `earliest` is the first visit that it is known to lead to, or 0 before its own. Its `spans` say where its
    targets begin and end. A row of `path` has a state, its next target, its visit, and its successors' earliest.
    """
    (earliest, spans, path, waiting), pool, size = room, rows.target_pool, len(among)
    for node in range(np.uint64(size)):
        earliest[node] = 0 if among[node] else _DONE
        if among[node]:
            first, last = np.uint64(rows.choice_offsets[node]), np.uint64(rows.choice_offsets[node + _ONE])
            spans[node, 0] = begin = rows.target_starts[first]
            spans[node, 1] = begin + rows.entry_offsets[last] - rows.entry_offsets[first]
            for choice in range(first, last if len(pool) < size + len(rows.lower) else first):
                if rows.target_starts[choice] == 0:  # A dense row.
                    spans[node, 0], spans[node, 1] = 0, size
    visits = depth = waits = count = 0
    # Most models number a state before its successors. From the last, the search is then shallow and reads in order.
    for root in range(size - 1, -1, -1):
        fresh = root if earliest[np.uint64(root)] == 0 else -1
        while fresh >= 0 or depth:
            if fresh >= 0:
                visits += 1
                state, visit, least, fresh = np.uint64(fresh), visits, _DONE, -1
                entry, earliest[state] = spans[state, 0], visit
            else:
                depth -= 1
                state, entry, visit, least = np.uint64(path[depth, 0]), path[depth, 1], path[depth, 2], path[depth, 3]
            end = spans[state, 1]
            while entry < end and earliest[np.uint32(pool[np.uint64(entry)])]:
                least, entry = min(least, earliest[np.uint32(pool[np.uint64(entry)])]), entry + 1
            if entry < end:
                path[depth, 0], path[depth, 1], path[depth, 2], path[depth, 3] = state, entry, visit, least
                fresh, depth = pool[entry], depth + 1
                continue
            earliest[state], waiting[np.uint64(waits)], waits = min(least, visit), state, waits + 1
            if least >= visit:
                top, is_cyclic[count] = waits, least == visit
                while waits and earliest[np.uint32(waiting[waits - 1])] >= visit:
                    waits -= 1
                    earliest[np.uint32(waiting[waits])] = _DONE
                for at in range(waits, top):
                    states[offsets[count] + at - waits] = waiting[at]
                offsets[count + 1], count = offsets[count] + top - waits, count + 1
    return count


@njit(**PLAIN)
def copy_rows(rows: Transitions, order: Ints, count: int, places: Ints, into: Transitions, origins: Ints) -> int:
    """Copy the rows of the first `count` states of the `order`, and return the number of states in the copy.

    Any other state that they lead to is added to the order, and gets a loop. `places` is the inverse of the order, and
    -1 for a state that is not in it. `origins` gets each choice's old number. The copy's pool has the targets alone.
    """
    size, row, entry = count, np.uint64(0), np.uint64(0)
    for place in range(count):
        fetch_ahead(rows, order[:count], place)
        state = np.uint64(order[place])
        for choice in range(np.uint64(rows.choice_offsets[state]), np.uint64(rows.choice_offsets[state + _ONE])):
            start, first = np.uint64(rows.entry_offsets[choice]), np.uint64(rows.target_starts[choice])
            origins[row], row = choice, row + _ONE
            for at in range(np.uint64(rows.entry_offsets[choice + _ONE]) - start):
                target = np.uint32(rows.target_pool[first + at])
                if places[target] < 0:
                    places[target], order[size], size = size, target, size + 1
                into.target_pool[entry] = places[target]
                into.lower[entry], into.upper[entry] = rows.lower[start + at], rows.upper[start + at]
                entry += _ONE
            into.entry_offsets[row] = entry
        into.choice_offsets[place + 1] = row
    for place in range(count, size):
        origins[row], into.target_pool[entry] = rows.choice_offsets[order[place]], place
        into.lower[entry] = into.upper[entry] = 1.0
        row, entry = row + _ONE, entry + _ONE
        into.entry_offsets[row], into.choice_offsets[place + 1] = entry, row
    return size
