"""Compiled steps on odds v / (1 - v), in which a probability near 0 or near 1 keeps its digits.

A row's value and its complement are each a sum of terms that are not negative, so their round-off is relative.
"""

import numpy as np

from abstraction.imdp.transitions import FULL_MASS_TOLERANCE, Transitions
from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.compiled import njit

_LEAST_ODDS = 1e-280  # Smaller ones that are not 0 are raised to this, before they underflow.


@njit(cache=True, nogil=True, error_model="numpy")
def _row_odds(rows: Transitions, choice: int, odds: Floats, sign: float, spare: float, pivots: Ints) -> float:
    """The odds under the adversary's best distribution of the mass 1 + `spare`.

    Its pivot is found by quickselect, from the last one.
    """
    start, first = rows.entry_offsets[choice], rows.target_starts[choice]
    entry, floor, ceiling = np.int64(pivots[choice]), -np.inf, np.inf
    has_floor = has_ceiling = False
    while True:
        pivot = odds[rows.target_pool[first + entry]]
        left, lost, least, most, value, complement = 1.0, spare, 0.0, 0.0, 0.0, 0.0
        better = worse = better_rank = worse_rank = np.int64(-1)
        is_positive = is_uncertain = False
        for at in range(rows.entry_offsets[choice + 1] - start):
            own, rank = odds[rows.target_pool[first + at]], (np.int64(at) * 40503) & 0xFFFF
            if own == pivot:
                least, most = least + rows.lower[start + at], most + rows.upper[start + at]
                continue
            if sign * own > sign * pivot:
                mass = rows.upper[start + at]
                if rank > better_rank and not (has_ceiling and sign * own >= ceiling):
                    better, better_rank = np.int64(at), rank
            else:
                mass = rows.lower[start + at]
                if rank > worse_rank and not (has_floor and sign * own <= floor):
                    worse, worse_rank = np.int64(at), rank
            # Knuth's two-sum, since the pivot may be left a mass far below the round-off of 1.
            rest = left - mass
            taken = rest - left
            left, lost = rest, lost + ((left - (rest - taken)) - (mass + taken))
            value, complement = value + mass / (1 + 1 / own), complement + mass / (1 + own)
            is_positive, is_uncertain = (
                is_positive or (mass > 0 and own > 0),
                is_uncertain or (mass > 0 and own < np.inf),
            )
        if (left - least) + lost < 0 and better >= 0:
            entry, floor, has_floor = better, sign * pivot, True
        elif (left - most) + lost > 0 and worse >= 0:
            entry, ceiling, has_ceiling = worse, sign * pivot, True
        else:
            break
    pivots[choice], mass = entry, min(max(left + lost, least), most)
    found = (value + mass / (1 + 1 / pivot)) / (complement + mass / (1 + pivot))
    if is_positive or (mass > 0 and pivot > 0):
        found = max(found, _LEAST_ODDS)
    return min(found, 1 / _LEAST_ODDS) if is_uncertain or (mass > 0 and pivot < np.inf) else found


@njit(cache=True, nogil=True)
def step(
    rows: Transitions,
    states: Ints,
    signs: tuple[float, float],
    pivots: Ints,
    by_choice: Floats,
    margin: float,
    only_tightens: bool,
    odds: Floats,
    into: Floats,
    choices: Ints,
) -> bool:
    """Write the new odds of the states `into` a vector, with their best `choices`. Returns whether any changed.

    The `signs` are the strategy's and the adversary's. Odds are rounded outward by the part `margin`, which is
    negative for a lower bound. If it `only_tightens`, a state keeps its odds and its choice unless they improve.
    """
    has_changed = False
    for state in states:
        chosen = rows.choice_offsets[state]
        for choice in range(chosen, rows.choice_offsets[state + 1]):
            # Doubles tell the sum of a row's bounds only to within the tolerance, which may be much of a tiny mass.
            short = _row_odds(rows, choice, odds, signs[1], -FULL_MASS_TOLERANCE, pivots[0])
            full = _row_odds(rows, choice, odds, signs[1], FULL_MASS_TOLERANCE, pivots[1])
            found = max(short, full) if margin > 0 else min(short, full)
            if margin > 0:
                by_choice[choice] = np.inf if found >= 1 / _LEAST_ODDS else found * (1 + margin)
            else:
                by_choice[choice] = 0.0 if found <= _LEAST_ODDS else found * (1 + margin)
            if signs[0] * by_choice[choice] > signs[0] * by_choice[chosen]:
                chosen = choice
        best = by_choice[chosen]
        if not only_tightens or (best < odds[state] if margin > 0 else best > odds[state]):
            has_changed |= best != odds[state]
            into[state], choices[state] = best, chosen
    return has_changed
