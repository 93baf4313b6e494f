"""Compiled searches on the graph of an interval MDP, whose edges nature can cut where a lower bound is 0."""

import numpy as np

from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.compiled import njit
from abstraction.transitions import FULL_MASS_TOLERANCE


@njit(cache=True, nogil=True)
def _hits(targets: Ints, lower: Floats, upper: Floats, inside: Mask, must: bool) -> bool:
    """Whether every distribution of a row (`must`), or some, gives the set `inside` a positive mass."""
    touches = False
    for entry in range(len(targets)):
        if inside[targets[entry]]:
            if lower[entry] > 0:
                return True
            touches |= upper[entry] > 0
    if not touches:
        return False
    # The most that the other targets can take, or the least. Compensated, so that the tolerance can be tight.
    total = lost = 0.0
    for entry in range(len(targets)):
        if not inside[targets[entry]]:
            term = (upper[entry] if must else lower[entry]) - lost
            advanced = total + term
            lost, total = (advanced - total) - term, advanced
    return total < 1 - FULL_MASS_TOLERANCE


@njit(cache=True, nogil=True)
def attract(
    choice_offsets: Ints,
    entry_offsets: Ints,
    target_starts: Ints,
    target_pool: Ints,
    lower: Floats,
    upper: Floats,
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
    for state in states:
        verdict = every_choice
        for choice in range(choice_offsets[state], choice_offsets[state + 1]):
            if not enabled[choice]:
                continue
            start, stop, first = entry_offsets[choice], entry_offsets[choice + 1], target_starts[choice]
            targets = target_pool[first : first + stop - start]
            if _hits(targets, lower[start:stop], upper[start:stop], inside, must) != every_choice:
                verdict, witness[state] = not every_choice, choice
                break
        if verdict:
            found[state] = True
            count += 1
    return count


@njit(cache=True, nogil=True)
def successors_first(
    choice_offsets: Ints, entry_offsets: Ints, target_starts: Ints, target_pool: Ints, among: Mask, order: Ints
) -> bool:
    """Fill `order` with the states `among`, each after those that it leads to. It stops with False at a cycle."""
    is_waiting, is_on_path = among.copy(), np.zeros(len(among), np.bool_)
    path = np.empty((len(order), 3), np.int64)  # A state, and the choice and the entry that it has got to.
    count = 0
    for root in range(len(among)):
        target, depth = root, 0
        while True:
            if is_on_path[target]:
                return False
            if is_waiting[target]:
                is_waiting[target], is_on_path[target] = False, True
                path[depth, 0], path[depth, 1], path[depth, 2] = target, choice_offsets[target], 0
                depth += 1
            while depth and path[depth - 1, 1] == choice_offsets[path[depth - 1, 0] + 1]:
                depth -= 1
                order[count], is_on_path[path[depth, 0]] = path[depth, 0], False
                count += 1
            if not depth:
                break
            choice, entry = path[depth - 1, 1], path[depth - 1, 2]
            target = target_pool[target_starts[choice] + entry]
            is_last = entry_offsets[choice] + entry + 1 == entry_offsets[choice + 1]
            path[depth - 1, 1], path[depth - 1, 2] = choice + is_last, 0 if is_last else entry + 1
    return True
