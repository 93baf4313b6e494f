"""Compiled searches on the graph of an interval MDP, whose edges the adversary can cut where a lower bound is 0."""

import numpy as np

from abstraction.imdp.transitions import FULL_MASS_TOLERANCE, Transitions
from abstraction.runtime.arrays import Ints, Mask
from abstraction.runtime.compiled import PLAIN, njit
from checkers.bundled.bellman_jit import leading_to

_STATES_BETWEEN_CHECKS = 2_000_000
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
def attract(
    rows: Transitions,
    states: Ints,
    enabled: Mask,
    every_choice: bool,
    must: bool,
    inside: Mask,
    found: Mask,
    witness: Ints,
) -> int:
    """Mark in `found` those `states` where some enabled choice, or every one, hits `inside`. Returns how many.

    `witness` gets the choice that hits, or under `every_choice` the one that does not.
    `found` may be `inside` itself, so that one sweep goes many steps.
    """
    count = 0
    for signed in states:
        state, verdict = np.uint64(signed), every_choice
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
        attract(rows, active[:count], enabled, sides[0], sides[1], found, found, witness)
        fresh, work = active[: _keep(active[:count], through, found, True)], work + count
    return fresh


@njit(cache=True, nogil=True)
def _successors(rows: Transitions) -> Ints:
    """For each state, where the targets of all its rows begin and end in the pool."""
    states = len(rows.choice_offsets) - 1
    stretches = np.empty((states, 2), np.int64)
    for state in range(states):
        first, last = rows.choice_offsets[state], rows.choice_offsets[state + 1]
        start = rows.target_starts[first]
        stop = start + rows.entry_offsets[last] - rows.entry_offsets[first]
        for choice in range(first, last):
            if rows.target_starts[choice] == 0:  # A dense row.
                start, stop = 0, states
        stretches[state, 0], stretches[state, 1] = start, stop
    return stretches


@njit(cache=True, nogil=True)
def components(rows: Transitions, among: Mask) -> tuple[Ints, Ints, Mask]:
    """The strongly connected components `among` some states, each after those that it leads to, by Tarjan's search.

    Returns the states in post-order, the offsets of the components in them, and which have a cycle.
    """
    size, done = np.count_nonzero(among), np.int32(len(among) + 1)
    # 0 for a state not yet seen. Otherwise the earliest visit that it is known to lead to, until its component is done.
    earliest, successors, pool = np.where(among, np.int32(0), done), _successors(rows), rows.target_pool
    states, offsets, is_cyclic = np.empty(size, np.int64), np.zeros(size + 1, np.int64), np.zeros(size, np.bool_)
    # For each state on the path: it, its next entry, its own visit, and the earliest that a successor has.
    on_path, entries, own_visits, lowest = np.empty((4, size), np.int64)
    waiting = np.empty(size, np.int64)
    visits = depth = waits = count = 0
    for root in range(len(among)):
        fresh = root if earliest[root] == 0 else -1
        while fresh >= 0 or depth:
            if fresh >= 0:
                visits += 1
                earliest[fresh] = visits
                on_path[depth], entries[depth] = fresh, successors[fresh, 0]
                own_visits[depth], lowest[depth] = visits, done
                depth, fresh = depth + 1, -1
            top = depth - 1
            state, entry, visit, least = on_path[top], entries[top], own_visits[top], lowest[top]
            while entry < successors[state, 1] and earliest[np.uint32(pool[np.uint64(entry)])]:
                least, entry = min(least, earliest[np.uint32(pool[np.uint64(entry)])]), entry + 1
            if entry < successors[state, 1]:
                entries[top], lowest[top], fresh = entry, least, pool[entry]
                continue
            depth, earliest[state] = depth - 1, min(least, visit)
            waiting[waits], waits = state, waits + 1
            if least >= visit:
                end, is_cyclic[count] = waits, least == visit
                while waits and earliest[waiting[waits - 1]] >= visit:
                    waits -= 1
                    earliest[waiting[waits]] = done
                for at in range(waits, end):
                    states[offsets[count] + at - waits] = waiting[at]
                offsets[count + 1], count = offsets[count] + end - waits, count + 1
    return states, offsets[: count + 1], is_cyclic[:count]


@njit(**PLAIN)
def copy_rows(rows: Transitions, order: Ints, places: Ints, into: Transitions, origins: Ints) -> None:
    """State i of the copy is state order[i], and `places` is the inverse. `origins` gets each choice's old number."""
    states, row, entry = np.uint64(len(order)), np.uint64(0), np.uint64(0)
    for place, state in enumerate(order):
        for choice in range(np.uint64(rows.choice_offsets[state]), np.uint64(rows.choice_offsets[state + 1])):
            origins[row], row = choice, row + _ONE
        into.choice_offsets[place + 1] = row
    for at_row, choice in enumerate(origins):
        start, first = np.uint64(rows.entry_offsets[choice]), np.uint64(rows.target_starts[choice])
        into.target_starts[at_row] = states + entry
        for at in range(np.uint64(rows.entry_offsets[choice + 1]) - start):
            into.target_pool[states + entry] = places[np.uint32(rows.target_pool[first + at])]
            into.lower[entry], into.upper[entry], entry = rows.lower[start + at], rows.upper[start + at], entry + _ONE
        into.entry_offsets[at_row + 1] = entry
