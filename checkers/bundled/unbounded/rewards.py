"""The expected reward until a goal, or in total, as a certified enclosure.

It is infinite where the goal may be missed, which the graph tells. Elsewhere, for a ceiling M, 1 - value / M obeys the
equation of a probability from which each step takes its reward over M. So the solver of probabilities encloses it. If
that stays above 0 everywhere, no run gains by giving up at the price M, and the bounds are those of the value itself.

A total is the reward until the states that earn no more, unless a run can loop for ever before those and earn nothing.
Such a loop is then worth 0, as it is to a probability. So there value / M itself is enclosed, and each step gains.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abstraction.imdp.model import IMDP, by_choice
from abstraction.runtime.arrays import Floats, Ints, Mask
from checkers.bundled.qualitative import (
    Components,
    Rows,
    Search,
    can_stay_forever,
    choices_hitting,
    maximal_components,
    qualitative_analysis,
)
from checkers.bundled.unbounded.elimination import eliminate
from checkers.bundled.unbounded.interval_iteration import Costs, TooCostly
from checkers.bundled.unbounded.renumbering import Renumbering
from checkers.bundled.unbounded.solve import FAR_BELOW_CEILING, narrow
from checkers.problem import MAX, MIN, Accrual, Direction, Problem, Solution, Until
from checkers.settings import Deadline, Precision

# In greatest rewards of a step. A ceiling that is a thousand times too high costs little, and one too low a new start.
_FIRST_CEILING, _GROWTH, _MOST_CEILINGS = 2.0**12, 2.0**10, 5
_LEAST_UNIT = 1e-250  # A part of a lower ceiling could underflow.
_CEILINGS_LEFT_TO_ELIMINATE = 3  # Runs of millions of steps suggest a rare exit.
# A choice that may lead to an infinite value costs this many ceilings, and so is never taken.
_FORBIDDEN = 2.0
# With less mass than this on `lost` states, it does not matter how far the ceiling lies above the values.
_NEGLIGIBLE_LOST_MASS = 1e-11
_OUTWARD = 1 + np.array([[-2.0], [2.0]]) * np.finfo(np.float64).eps


@dataclass(frozen=True)
class _Totals:
    """Searches for a strategy with that `direction`. They write into `choices` those that achieve 0 or infinity."""

    search: Search
    direction: Direction
    adversary: Direction
    choices: Ints

    def _with_one_of(self, some: Mask, among: Mask) -> Mask:
        """The states `among` those given that have one of `some` choices, which they then take."""
        states, has_one = self.search.model._choice_states, np.zeros_like(among)
        taken = np.flatnonzero(some & among[states])
        has_one[states[taken]], self.choices[states[taken]] = True, taken
        return has_one

    def earning(self, earns: Mask, seeds: Mask, through: Mask, allowed: Mask | bool = True) -> Mask:
        """The states that may come to the `seeds`, or to a choice that `earns`, by `allowed` choices alone."""
        if self.direction is MAX:
            seeds = seeds | self._with_one_of(earns & allowed, through)
        return self.search.attractor(seeds, through, self.direction, self.adversary, ~earns & allowed, self.choices)

    def _repeatable(self, earns: Mask) -> Mask:
        """The choices that earn and can be taken without end, as only those of an end component can."""
        model, repeats = self.search.model, np.zeros_like(earns)
        sources, is_sink = model._choice_states, np.diff(model._transitions.entry_offsets) == 1
        is_sink &= model._transitions.target_pool[model._transitions.target_starts] == sources
        goes_on = np.bincount(sources, ~is_sink) > 0
        if len(looping := np.flatnonzero(can_stay_forever(model, goes_on, self.search)[sources])):
            rows = Rows.of(model, looping)
            repeats[looping] = rows.staying(maximal_components(rows, model.states, self.search.deadline))[0]
        return earns & (repeats | is_sink)

    def finite(self, earns: Mask) -> Mask:
        """The states from which whoever minimises can see to it that a run almost surely stops earning.

        That is the almost-sure winning region of a co-Büchi game. `ends` grows by the states that earn nothing unless
        they have a chance to come to it. From the rest a run may earn without end, as may any that can be led there.
        """
        model, (direction, adversary), earns = (
            self.search.model,
            (self.direction, self.adversary),
            self._repeatable(earns),
        )
        finite = np.ones(model.states, bool)
        while True:
            safe, ends = ~choices_hitting(model, ~finite, adversary), np.zeros_like(finite)
            while True:
                allowed = safe & ~choices_hitting(model, ends, adversary.opposite)
                free = ~self.earning(earns, ~finite, finite & ~ends, allowed)
                if np.array_equal(free, ends):
                    break
                ends = self.search.attractor(free, finite, direction.opposite, adversary.opposite, safe)
            if np.array_equal(ends, finite):
                return finite
            finite = ~self.search.attractor(~ends, ends, direction, adversary, witness=self.choices)


def _may_idle(search: Search, among: Mask, earns: Mask) -> bool:
    """Whether strategy and adversary together can keep a run among some states for ever, and earn nothing."""
    return not search.attractor(~among, among, MIN, MIN, ~earns).all()


class Anywhere(NamedTuple):
    """A step to a `lost` state really leads to one of the `possible` states, and it is not known to which."""

    lost: Mask
    possible: Mask


def _power_of_two(least: float) -> float:
    return 2.0 ** math.ceil(math.log2(least))


@dataclass(frozen=True)
class _Finite:
    """The states that `is_open` have finite values. They reach the goal of `reach` surely, unless it `gains`.

    The others have the value 0 if they are `finite`, and keep their `choices`.
    """

    model: IMDP
    reach: Problem
    rewards: Floats
    lost: Mask
    is_open: Mask
    is_forbidden: Mask
    parts: Components
    finite: Mask
    choices: Ints
    gains: bool

    def under(
        self, ceiling: float, precision: float, unit: float, deadline: Deadline, may_stop: bool
    ) -> Solution | None:
        """The solution, or None if the ceiling proves too low. Below the `unit`, the precision is absolute."""
        paid = self.rewards / (-ceiling if self.gains else ceiling)
        paid[self.is_forbidden] = -_FORBIDDEN if self.gains else _FORBIDDEN
        at_goal, offsets = self.reach.goal & ~self.lost, self.model._transitions.choice_offsets[:-1]
        sides = [~(at_goal | self.is_open), ~at_goal] if self.gains else [at_goal, at_goal | self.is_open]
        ends, choices = np.array(sides, np.float64), np.array([self.choices, self.choices])
        aim = Precision(precision * unit / ceiling, precision, *((0.0, np.inf) if self.gains else (-np.inf, 1.0)))
        try:
            with suppress(TimeoutError):
                guess, costs = ends[0 if self.gains else 1], Costs(paid, self.gains, may_stop)
                narrow(self.model, self.reach, self.parts, ends, choices, aim, deadline, guess, costs)
        except TooCostly:
            return None
        lower, upper = shares = ends if self.gains else np.subtract(1, ends, out=ends)[::-1]
        is_bounded = not ((upper >= 1) & self.is_open).any()
        if not is_bounded and may_stop and not deadline.has_passed:
            return None
        np.minimum(lower, 1, out=lower)
        shares *= ceiling * _OUTWARD
        shares[:, (closed := np.flatnonzero(~self.is_open))] = 0
        is_narrow = Precision(precision * unit, precision).is_met(lower, upper)
        if not is_bounded:
            upper[:] = np.inf
        lower[closed] = upper[closed] = np.where(self.finite[closed], 0, np.inf)
        positions = choices[int(self.reach.direction is MIN)] - offsets
        return Solution(lower, upper, positions[None], converged=bool(is_bounded and is_narrow))

    def _eliminated(self, precision: float, unit: float) -> Solution | None:
        """The solution by elimination, which needs no ceiling, or None unless it is narrow."""
        if self.lost.any() or self.gains:
            return None
        offsets, states = self.model._transitions.choice_offsets[:-1], np.flatnonzero(self.is_open)
        ends = np.where([self.finite, self.finite & ~self.is_open], 0, np.inf)
        choices = np.array([self.choices, self.choices])
        eliminate(self.model, states, self.reach.direction.opposite, ends, choices, self.rewards)
        least, most = ends[:, states]
        if not (np.isfinite(most).all() and Precision(precision * unit, precision).is_met(least, most)):
            return None
        return Solution(ends[0], ends[1], (choices[int(self.reach.direction is MAX)] - offsets)[None])

    def solved(self, precision: float, deadline: Deadline) -> Solution:
        counts = by_choice(self.model, self.is_open) & ~self.is_forbidden
        largest = float(self.rewards.max(initial=0, where=counts)) or 1.0
        ceiling, unit = _FIRST_CEILING * _power_of_two(largest := max(largest, _LEAST_UNIT)), min(largest, 1.0)
        for left in reversed(range(_MOST_CEILINGS)):
            if solution := self.under(ceiling, precision, unit, deadline, may_stop=left > 0):
                break
            if left == _CEILINGS_LEFT_TO_ELIMINATE and (exact := self._eliminated(precision, unit)):
                return exact
            ceiling *= _GROWTH
        assert solution is not None
        is_too_high = not solution.converged or self._is_often_lost()
        if is_too_high and (highest := solution.upper[self.is_open].max()) < FAR_BELOW_CEILING * ceiling:
            again = self.under(_power_of_two(1.5 * highest + unit), precision, unit, deadline, may_stop=True)
            solution = (
                again
                if again and np.isfinite(again.upper[self.is_open]).all() and not deadline.has_passed
                else solution
            )
        if not solution.converged and not deadline.has_passed and (exact := self._eliminated(precision, unit)):
            return exact
        if self.lost.any():
            solution.upper[self.lost] = solution.upper[self.is_open].max()
        return solution

    def _is_often_lost(self) -> bool:
        if not self.lost.any():
            return False
        table = self.model._transitions
        last = table.target_pool[table.target_starts + np.diff(table.entry_offsets) - 1]
        return bool((table.upper[table.entry_offsets[1:] - 1][self.lost[last]] > _NEGLIGIBLE_LOST_MASS).any())


def _leaving_all_cycles(problem: Problem, search: Search, parts: Components) -> Ints | None:
    """Choices under which every run leaves the undecided states, if there are such. Only cycles can hold it back."""
    model, states = search.model, parts.states_of(np.flatnonzero(parts.is_cyclic))
    in_cycles, choices = np.zeros(model.states, bool), model._transitions.choice_offsets[:-1].copy()
    in_cycles[states], attractor = True, Search(model, states, search.deadline).attractor
    leaves = attractor(~in_cycles, in_cycles, problem.direction, problem.adversary, witness=choices)
    return choices if leaves.all() else None


def _on_graph(
    problem: Problem, search: Search, parts: Components, rewards: Floats, lost: Mask
) -> tuple[Mask, Mask, Ints]:
    """Where nothing more is earned, where the value is finite, and choices that achieve 0 or infinity."""
    model, direction, adversary = search.model, problem.direction, problem.adversary
    if problem.accrual is not Accrual.TOTAL:
        reach = Problem(Until(problem.undecided, problem.goal | lost), direction.opposite, adversary.opposite)
        is_mostly_acyclic = 2 * len(parts.is_cyclic) > len(parts.states)
        ends_at_goal = is_mostly_acyclic and (reach.undecided | reach.goal).all()
        if ends_at_goal and (choices := _leaving_all_cycles(reach, search, parts)) is not None:
            return reach.goal, np.ones(model.states, bool), choices
        qualitative = qualitative_analysis(model, reach, search)
        return reach.goal, qualitative.certain, qualitative.choices
    firsts, earns = model._transitions.choice_offsets[:-1], (rewards > 0) & ~lost[model._choice_states]
    some, endless = (_Totals(search, direction, adversary, firsts.copy()) for _ in range(2))
    done, finite = ~some.earning(earns, lost & earns.any(), ~lost), endless.finite(earns)
    return done | lost, finite, np.where(finite, some.choices, endless.choices)


def _solved(
    model: IMDP,
    problem: Problem,
    parts: Components,
    rewards: Floats,
    precision: float,
    deadline: Deadline,
    anywhere: Anywhere | None,
) -> Solution | None:
    """The solution, or None if a step to `anywhere` may earn without end."""
    table, lost = model._transitions, anywhere.lost if anywhere else np.zeros(model.states, bool)
    search = Search(model, parts.states, deadline.graced)
    try:
        done, finite, choices = _on_graph(problem, search, parts, rewards, lost)
        is_open = finite & problem.undecided & ~done
        gains = problem.accrual is Accrual.TOTAL and _may_idle(search, is_open, rewards > 0)
    except TimeoutError:
        choices = np.zeros((1, model.states), np.int32)
        return Solution(np.zeros(model.states), np.where(problem.goal, 0, np.inf), choices, converged=False)
    if anywhere and not finite[anywhere.possible].all():
        return None
    if not is_open.any():
        values = np.where(finite, 0, np.inf)
        return Solution(values, values, (choices - table.choice_offsets[:-1])[None])
    is_forbidden = np.zeros(model.choices, bool) if finite.all() else choices_hitting(model, ~finite, problem.adversary)
    if not np.array_equal(is_open, problem.undecided & ~lost):
        parts = parts.within(model, is_open)
    direction, adversary = (way if gains else way.opposite for way in (problem.direction, problem.adversary))
    reach = Problem(Until(problem.undecided, done), direction, adversary)
    solution = _Finite(model, reach, rewards, lost, is_open, is_forbidden, parts, finite, choices, gains).solved(
        precision, deadline
    )
    if anywhere and np.isinf(solution.upper[is_open]).any() and not deadline.has_passed:
        return None
    return solution


def solve_reward(
    model: IMDP,
    problem: Problem,
    rewards: Floats,
    precision: float,
    deadline: Deadline,
    anywhere: Anywhere | None,
    renumbering: Renumbering,
) -> Solution:
    """`rewards` are those of the choices, and none is negative. The precision is relative."""
    if anywhere:
        parts = Components.among(model, problem.undecided & ~anywhere.lost)
        if solution := _solved(model, problem, parts, rewards, precision, deadline, anywhere):
            return solution
    renumbered = renumbering(model, problem)
    solution = _solved(*renumbered.posed(problem), rewards[renumbered.choices], precision, deadline, None)
    assert solution is not None
    if renumbered.model is model:
        return solution
    ends = np.where(problem.goal, 0, np.full((2, 1), np.inf))
    return renumbered.back(solution, Solution(ends[0], ends[1], np.zeros((1, model.states), np.int64)))
