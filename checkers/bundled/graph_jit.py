"""Compiled searches on the graph of an interval MDP, whose edges the adversary can cut where a lower bound is 0."""

import numpy as np

from abstraction.imdp.transitions import FULL_MASS_TOLERANCE, Transitions
from abstraction.runtime.arrays import Ints, Mask
from abstraction.runtime.compiled import PLAIN, njit
from checkers.bundled.bellman_jit import leading_to
from checkers.bundled.row_jit import fetch_ahead

_STATES_BETWEEN_CHECKS = 2_000_000
_DONE = 2**62  # In place of a visit, once the component of a state is complete.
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
        state, verdict = np.uint64(states[np.uint64(len(states) - 1 - at if is_reversed else at)]), every_choice
        if found[state] or not through[state]:
            continue
        fetch_ahead(rows, states, len(states) if is_reversed else at)
        for choice in range(np.uint64(rows.choice_offsets[state]), np.uint64(rows.choice_offsets[state + _ONE])):
            if enabled[choice] and _hits(rows, choice, inside, must) != every_choice:
                verdict, witness[state] = not every_choice, choice
                break
        if verdict:
            found[state] = True
            count += 1
    return count


@njit(**PLAIN)
def _keep(states: Ints, through: Mask, found: Mask, is_found: bool) -> int:
    """Moves those that fit to the front, and returns how many there are."""
    count = 0
    for state in states:
        states[np.uint64(count)] = state
        count += through[np.uint64(state)] & (found[np.uint64(state)] == is_found)
    return count


@njit(cache=True, nogil=True)
def attract_sources(
    rows: Transitions,
    sources: tuple[Ints, Ints],
    fresh: Ints,
    through: Mask,
    enabled: Mask,
    sides: tuple[bool, bool],
    found: Mask,
    witness: Ints,
) -> Ints:
    """Rounds of `attract`, each on the states that lead to what is `fresh`. Returns that, if it stops early."""
    is_listed, lists = np.zeros(len(found), np.bool_), np.empty((2, len(found) + 1), np.int64)
    work = turn = 0
    while len(fresh) and work < _STATES_BETWEEN_CHECKS:
        active, turn = lists[turn], 1 - turn
        count = _keep(active[: leading_to(fresh, sources[0], sources[1], is_listed, active)], through, found, False)
        attract(rows, active[:count], False, through, enabled, sides, found, found, witness)
        fresh, work = active[: _keep(active[:count], through, found, True)], work + count
    return fresh


@njit(**PLAIN)
def components(
    rows: Transitions, among: Mask, nodes: Ints, path: Ints, waiting: Ints, states: Ints, offsets: Ints, is_cyclic: Mask
) -> int:
    """The number of strongly connected components `among` some states, by Tarjan's search.

    It fills in the `states` in post-order, the `offsets` of the components in them, and which have a cycle.
    A row of `nodes` has the earliest visit that a state is known to lead to, which is 0 before its own, and where its
    targets begin and end. A row of `path` has a state, its next target, its visit, and its successors' earliest.
    """
    pool, size, visits, depth, waits, count = rows.target_pool, len(among), 0, 0, 0, 0
    for node in range(size):
        first, last = np.uint64(rows.choice_offsets[node]), np.uint64(rows.choice_offsets[node + 1])
        nodes[node, 0], nodes[node, 1] = 0 if among[node] else _DONE, rows.target_starts[first]
        nodes[node, 2] = rows.target_starts[first] + rows.entry_offsets[last] - rows.entry_offsets[first]
        for choice in range(first, last if len(pool) < size + len(rows.lower) else first):
            if rows.target_starts[choice] == 0:  # A dense row.
                nodes[node, 1], nodes[node, 2] = 0, size
    # Most models number a state before its successors. From the last, the search is then shallow and reads in order.
    for root in range(size - 1, -1, -1):
        fresh = root if nodes[root, 0] == 0 else -1
        while fresh >= 0 or depth:
            if fresh >= 0:
                visits += 1
                state, entry, visit, least, fresh = np.uint64(fresh), nodes[fresh, 1], visits, _DONE, -1
                nodes[state, 0] = visit
            else:
                depth -= 1
                state, entry, visit, least = np.uint64(path[depth, 0]), path[depth, 1], path[depth, 2], path[depth, 3]
            while entry < nodes[state, 2] and nodes[np.uint32(pool[np.uint64(entry)]), 0]:
                least, entry = min(least, nodes[np.uint32(pool[np.uint64(entry)]), 0]), entry + 1
            if entry < nodes[state, 2]:
                path[depth, 0], path[depth, 1], path[depth, 2], path[depth, 3] = state, entry, visit, least
                fresh, depth = pool[entry], depth + 1
                continue
            nodes[state, 0], waiting[np.uint64(waits)], waits = min(least, visit), state, waits + 1
            if least >= visit:
                end, is_cyclic[count] = waits, least == visit
                while waits and nodes[np.uint32(waiting[waits - 1]), 0] >= visit:
                    waits -= 1
                    nodes[np.uint32(waiting[waits]), 0] = _DONE
                for at in range(waits, end):
                    states[offsets[count] + at - waits] = waiting[at]
                offsets[count + 1], count = offsets[count] + end - waits, count + 1
    return count


@njit(**PLAIN)
def copy_rows(rows: Transitions, order: Ints, places: Ints, into: Transitions, origins: Ints) -> None:
    """State i of the copy is state order[i], and `places` is the inverse. `origins` gets each choice's old number."""
    states, row, entry = np.uint64(len(order)), np.uint64(0), np.uint64(0)
    for place, state in enumerate(order):
        fetch_ahead(rows, order, place)
        for choice in range(np.uint64(rows.choice_offsets[state]), np.uint64(rows.choice_offsets[state + 1])):
            start, first = np.uint64(rows.entry_offsets[choice]), np.uint64(rows.target_starts[choice])
            origins[row], into.target_starts[row], row = choice, states + entry, row + _ONE
            for at in range(np.uint64(rows.entry_offsets[choice + _ONE]) - start):
                into.target_pool[states + entry] = places[np.uint32(rows.target_pool[first + at])]
                into.lower[entry], entry = rows.lower[start + at], entry + _ONE
                into.upper[entry - _ONE] = rows.upper[start + at]
            into.entry_offsets[row] = entry
        into.choice_offsets[place + 1] = row
