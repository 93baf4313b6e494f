"""The greatest probability that the greatest priority seen infinitely often is even.

With the adversary's help, it is that of reaching the states where it is 1. Against the adversary it may be more, and
strategy improvement finds it. Each bound is the value of a game in which one player is held back, so neither rests on
that search.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from abstraction.imdp.model import IMDP
from abstraction.runtime.arrays import Ints, Mask
from checkers.bundled.bellman import Directions
from checkers.bundled.long_run.discounted import greatest_discounted
from checkers.bundled.long_run.games import (
    complemented,
    half_of,
    positions_of,
    trivial,
    under_best_responses,
    under_strategy,
    width_of,
    with_stops,
)
from checkers.bundled.qualitative import Search, choices_hitting
from checkers.bundled.unbounded.solve import solve_unbounded
from checkers.problem import MAX, MIN, Direction, Problem, Solution, Until
from checkers.settings import Deadline

_FINEST, _REFINEMENT = 1e-13, 100
_DISCOUNT, _ROUGH = 0.99, 1e-6  # They only tell quick choices from slow ones.


@dataclass(frozen=True)
class _Subgame:
    """The play keeps to the `states`, by the `enabled` choices. Searches write the strategy's into `choices`.

    In `sides`, MAX marks the strategy or the adversary as being on the side of the player in question.
    """

    search: Search
    priorities: Ints
    states: Mask
    enabled: Mask
    choices: Ints
    preferred: Mask | None = None

    def _without_attractor(self, seeds: Mask, sides: Directions) -> "_Subgame":
        """What is left without the states from which a player reaches the seeds with positive probability."""
        model, witness = self.search.model, self.choices if sides[0] is MAX else None
        # An adversary on the other side must avoid the seeds without leaving the subgame.
        reached = seeds | ~self.states if sides[1] is MIN else seeds
        if self.preferred is not None and witness is not None:
            reached = self.search.attractor(reached, self.states, *sides, self.enabled & self.preferred, witness)
        reached = self.search.attractor(reached, self.states, *sides, self.enabled, witness)
        states = self.states & ~reached
        enabled = self.enabled & ~choices_hitting(model, reached, sides[1]) if states.any() else self.enabled
        return replace(self, states=states, enabled=enabled)

    def _stay_from(self, states: Mask) -> None:
        sources = self.search.model._choice_states
        for allowed in (self.enabled, *([] if self.preferred is None else [self.enabled & self.preferred])):
            taken = np.flatnonzero(allowed & states[sources])
            self.choices[sources[taken]] = taken

    def almost_sure(self, parity: int, sides: Directions) -> Mask:
        """The states from which the player of that parity wins with probability 1, by Zielonka's recursion."""
        game, others = self, (sides[0].opposite, sides[1].opposite)
        while game.states.any():
            self.search.deadline.check()
            top = self.priorities[game.states].max()
            if top % 2 == parity:
                seeds = game.states & (self.priorities == top)
                if sides[0] is MAX:
                    game._stay_from(seeds)
                rest = game._without_attractor(seeds, sides)
                lost = rest.states & ~rest.almost_sure(parity, sides)
            else:
                lost = game.almost_sure(1 - parity, others)
            if not lost.any():
                break
            game = game._without_attractor(lost, others)
        return game.states


def almost_sure(
    model: IMDP,
    priorities: Ints,
    sides: Directions,
    deadline: Deadline,
    enabled: Mask | None = None,
    preferred: Mask | None = None,
) -> tuple[Mask, Ints]:
    """Where the probability is 1, and there the positions of a maximising strategy's choices. Raises TimeoutError."""
    firsts, everywhere = model._transitions.choice_offsets[:-1], np.ones(model.states, bool)
    search = Search(model, Search.among(model, everywhere).order, deadline.graced)
    enabled = np.ones(model.choices, bool) if enabled is None else enabled
    game = _Subgame(search, priorities, everywhere, enabled, firsts.copy(), preferred)
    return game.almost_sure(0, sides), game.choices - firsts


def _reaching(model: IMDP, won: Mask, sides: Directions, precision: float, deadline: Deadline) -> Solution:
    return solve_unbounded(model, Problem(Until(~won, won), *sides), precision, deadline)


def _by_reaching(model: IMDP, priorities: Ints, sides: Directions, precision: float, deadline: Deadline) -> Solution:
    """The probability of reaching the states where it is 1. That is the value if the two sides are one."""
    won, positions = almost_sure(model, priorities, sides, deadline)
    solution = _reaching(model, won, sides, precision, deadline)
    return replace(solution, choices=np.where(won, positions, positions_of(solution))[None])


def _value_of(model: IMDP, priorities: Ints, positions: Ints, precision: float, deadline: Deadline) -> Solution:
    """What a strategy achieves against the adversary."""
    worst = _by_reaching(under_strategy(model, positions), priorities + 1, (MAX, MAX), precision, deadline)
    return replace(complemented(worst), choices=positions[None])


def _improving(model: IMDP, priorities: Ints, best: Solution, precision: float, deadline: Deadline) -> Solution:
    """The bounds of `best`, closed by strategy improvement. Values that are nearly equal count as equal at first."""
    tolerance, own = precision / 8, None
    with suppress(TimeoutError):
        while width_of(best) > precision and tolerance >= _FINEST and not deadline.has_passed:
            own = own or _value_of(model, priorities, positions_of(best), tolerance / 4, deadline)
            # The best way to the values of the present strategy, which may take over at any time.
            states, prizes = np.arange(model.states), np.array([own.lower, own.lower])
            onward = with_stops(model, own.lower < 1, states, prizes, MIN, tolerance / 4, deadline)
            switches, positions = onward.lower > own.upper + tolerance, positions_of(onward)
            if not switches.any():
                # No step gains. But the adversary may have to give way, or lose by staying where it is.
                held, values = under_best_responses(model, own.lower, tolerance)
                won = almost_sure(held, priorities, (MAX, MIN), deadline)[0]
                upper = _reaching(held, won, (MAX, MAX), tolerance, deadline).upper
                best = replace(best, upper=np.minimum(best.upper, upper))
                keeps_value = values >= own.lower[model._choice_states] - tolerance
                keeps_value[model._transitions.choice_offsets[:-1] + positions_of(own)] = True
                won, positions = almost_sure(held, priorities, (MAX, MIN), deadline, keeps_value)
                switches = won & (own.lower < 1)
            positions, new = np.where(switches, positions, positions_of(own)), own
            if switches.any():
                new = _value_of(model, priorities, positions, tolerance / 4, deadline)
            if (new.lower > own.upper).any() and (new.upper >= own.lower).all():
                own = new
            else:
                tolerance, new, own = tolerance / _REFINEMENT, own, None
            if new.lower.sum() >= best.lower.sum():
                best = replace(new, upper=best.upper)
    return best


def greatest_parity(
    model: IMDP, priorities: Ints, adversary: Direction, precision: float, deadline: Deadline
) -> Solution:
    """An enclosure that is exact at 0 and 1, and a strategy that attains its lower end."""
    best = trivial(model)
    with suppress(TimeoutError):
        if adversary is MAX:
            return _by_reaching(model, priorities, (MAX, MAX), precision, deadline)
        best = replace(_by_reaching(model, priorities, (MAX, MIN), precision / 2, half_of(deadline)), upper=best.upper)
        lost = _by_reaching(model, priorities + 1, (MIN, MAX), precision / 2, deadline)
        best = _improving(model, priorities, replace(best, upper=complemented(lost).upper), precision, deadline)
    return best


def winning_soon(model: IMDP, priorities: Ints, adversary: Direction, best: Solution, deadline: Deadline) -> Solution:
    """The solution with choices that see even priorities often, where they keep the probability at 1.

    Any step in the right direction will do for the graph, however unlikely.
    """
    if model.choices == model.states or not (won := best.lower == 1).any():
        return best
    is_safe = ~choices_hitting(model, ~won, adversary.opposite)
    earned = np.where(is_safe, priorities[model._choice_states] % 2 == 0, -1 / (1 - _DISCOUNT))
    quick = positions_of(greatest_discounted(model, earned, _DISCOUNT, adversary, _ROUGH, deadline))
    preferred = np.zeros(model.choices, bool)
    preferred[model._transitions.choice_offsets[:-1] + quick] = True
    with suppress(TimeoutError):
        won, positions = almost_sure(model, priorities, (MAX, adversary), deadline, preferred=preferred)
        return replace(best, choices=np.where(won, positions, positions_of(best))[None])
    return best
