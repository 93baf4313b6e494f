"""The greatest long-run average of rewards from 0 to 1.

With the adversary's help, each maximal end component has one average, and a run chooses where to stay. Against the
adversary, a discount near 1 proposes both strategies. Each then gives a bound, as the other player's problem alone.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from abstraction.imdp.model import IMDP
from abstraction.runtime.arrays import Floats, Ints, offsets_of, owners
from checkers.bundled.long_run.discounted import extremes, settled
from checkers.bundled.long_run.games import (
    OUTWARD,
    complemented,
    half_of,
    model_of,
    positions_of,
    rows_of,
    trivial,
    under_best_responses,
    under_strategy,
    width_of,
    with_stops,
)
from checkers.bundled.qualitative import Rows, maximal_components
from checkers.problem import MAX, MIN, Direction, Solution
from checkers.settings import Deadline

# A discount is as good as none once runs forget their start far sooner. Nearer to 1, round-off takes more digits.
_DISCOUNTS = 1 - np.array([1e-5, 1e-8, 1e-11, 1e-14])


def _gains(
    model: IMDP, earned: Floats, groups: Ints, values: Floats, precision: float, deadline: Deadline
) -> tuple[Floats, Ints]:
    """The two ends of the average in each of a model's closed `groups`, and choices that attain the lower."""
    within = extremes(earned, model._transitions.choice_offsets[groups])
    best, positions = within, positions_of(trivial(model))
    for discount in _DISCOUNTS[1:]:
        step = settled(model, earned, discount, MAX, groups, values, precision / 2, deadline)
        gains = (extremes(step.stepped - discount * step.values, groups) + OUTWARD * step.error).clip(*within)
        if np.ptp(gains, axis=0).max() <= np.ptp(best, axis=0).max():
            best, positions, values = gains, step.positions, step.values
        if np.ptp(best, axis=0).max() <= precision or deadline.has_passed:
            break
    return best, positions


def _with_help(model: IMDP, earned: Floats, guess: Floats, precision: float, deadline: Deadline) -> Solution:
    """The solution if the adversary maximises too. Raises TimeoutError."""
    rows = rows_of(model)
    component = maximal_components(rows, model.states, deadline.graced)
    (stays, within), row = rows.staying(component), owners(rows.offsets)
    is_open = np.zeros(component.max() + 1, bool)
    is_open[component[rows.sources[row[rows.usable() & ~within & (component >= 0)[rows.sources][row]]]]] = True
    # The components alone, one after another.
    members = np.argsort(component, kind="stable")[np.count_nonzero(component < 0) :]
    places, kept = np.zeros(model.states, np.int32), within & stays[row]
    places[members] = np.arange(len(members))
    choices = np.flatnonzero(stays)[np.argsort(places[rows.sources[stays]], kind="stable")]
    inner = model_of(
        Rows(
            sources=places[rows.sources[stays]],
            offsets=offsets_of(np.bincount(row[kept], minlength=model.choices)[stays]),
            targets=places[rows.targets[kept]],
            lower=rows.lower[kept],
            upper=rows.upper[kept],
        )
    )
    groups = offsets_of(np.bincount(component[members]))[:-1]
    gains, staying = _gains(inner, earned[choices], groups, guess[members], precision / 2, half_of(deadline))
    solution = with_stops(model, (component < 0) | is_open[component], component, gains, MAX, precision / 2, deadline)
    lower, positions, own = solution.lower, positions_of(solution), gains[0, component[members]]
    staying = choices[inner._transitions.choice_offsets[:-1] + staying] - model._transitions.choice_offsets[members]
    positions[members] = np.where(lower[members] <= own, staying, positions[members])
    lower[members] = np.maximum(lower[members], own)
    return replace(solution, lower=lower, choices=positions[None])


def greatest_average(
    model: IMDP, earned: Floats, adversary: Direction, precision: float, deadline: Deadline
) -> Solution:
    """An enclosure, and a strategy that attains its lower end."""
    best, values, everywhere = trivial(model), np.zeros(model.states), np.zeros(1, np.int64)
    with suppress(TimeoutError):
        if adversary is MAX:
            return _with_help(model, earned, values, precision, deadline)
        for discount in _DISCOUNTS:
            step = settled(model, earned, discount, MIN, everywhere, values, precision / 8, half_of(deadline))
            values, chosen = step.values, model._transitions.choice_offsets[:-1] + step.positions
            chain = under_strategy(model, step.positions)
            own = complemented(_with_help(chain, 1 - earned[chosen], -values, precision / 2, half_of(deadline)))
            if own.lower.sum() >= best.lower.sum():
                best = Solution(own.lower, best.upper, step.positions[None])
            if width_of(best) > precision:
                held = _with_help(under_best_responses(model, values)[0], earned, values, precision / 2, deadline)
                best = replace(best, upper=np.minimum(best.upper, held.upper))
            if width_of(best) <= precision or deadline.has_passed:
                break
    return best
