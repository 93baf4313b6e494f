"""The answers of the lattice's checker: the bounds at each point, and where their width comes from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from abstraction.imdp.partition import Partition
from abstraction.imdp.strategy import Strategy, with_ties
from abstraction.runtime.arrays import Floats, Mask
from abstraction.space.lattice import Enclosure, values_at
from checkers.logic.evaluate import Answer, Truths
from checkers.logic.formula import Property, Query, queries_in
from checkers.problem import MAX, MIN, Problem, Solution
from checkers.verifiers.lattice.checker import End, LatticeChecker, Pilot
from checkers.verifiers.lattice.value_iteration import Solved
from checkers.verifiers.on_boxes import BoxEvaluator


@dataclass(frozen=True, kw_only=True)
class Shares:
    """The shares of a cell's width. All but the `variation` are in the width at a point too.

    `outside` is what counts both ways after a run has left the domain.
    """

    variation: float
    sampling: float
    actions: float
    outside: float
    lattice: float

    @property
    def at_a_point(self) -> float:
        return self.sampling + self.actions + self.outside + self.lattice

    @property
    def total(self) -> float:
        return self.variation + self.at_a_point


class Irreducible(NamedTuple):
    """The shares that no finer lattice takes away. `leaving` gives that of `outside` at some points."""

    actions: float = 0.0
    outside: float = 0.0
    leaving: Callable[[Floats], Floats] | None = None


def split(width: float, gap: float, sampling: float, irreducible: Irreducible, lattice: float | None) -> Shares:
    """The shares of a cell's `width` and of the `gap` at a point. The lattice has what nothing else explains.

    If its error was measured and added instead, that is given as `lattice`, and the rest is from the samples.
    """
    gap = min(max(gap, sampling), width)
    outside = min(irreducible.outside, gap - sampling)
    actions = min(irreducible.actions, gap - sampling - outside)
    rest = gap - sampling - actions - outside
    by_lattice = rest if lattice is None else min(lattice, rest)
    return Shares(
        variation=width - gap,
        sampling=sampling + rest - by_lattice,
        actions=actions,
        outside=outside,
        lattice=by_lattice,
    )


def _distance(first: Solved, second: Solved) -> Floats:
    """The distance in each box between a lower and an upper bound. The lower one is held as its negative."""
    return np.add(*(np.minimum(end.bound.means, end.bound.most) for end in (first, second))).clip(0)


def irreducible(checker: LatticeChecker, ends: list[Problem], mean: Callable[[Floats], float]) -> Irreducible:
    """What the two ends of a query gain when they agree on runs that have left, and then also follow one strategy.

    `mean` takes a value for each cell.
    """
    solver, by_cell = checker.solver, checker.lattice.mean_by_cell
    achieved, other = sorted(
        ends, key=lambda problem: (problem.direction is problem.adversary, problem.adversary is MAX)
    )
    first, second = (checker.ends[problem.key].solved for problem in (achieved, other))
    apart = agreed = by_cell(_distance(first, second))
    shares, after_leaving = Irreducible(), achieved.adversary
    if solver.objective(other, after_leaving).key != solver.objective(other).key:
        alike_beyond = solver(other, after_leaving=after_leaving)
        agreed, gain = by_cell(_distance(first, alike_beyond)), second.bound.function - alike_beyond.bound.function
        leaving = partial(values_at, checker.lattice.boxes, checker.lattice.degrees, gain)
        shares = Irreducible(0.0, mean((apart - agreed).clip(0)), leaving)
    # One end's strategy need not fit the other's memory, nor give it a finite reward.
    if achieved.automaton and other.automaton and achieved.automaton.table.shape != other.automaton.table.shape:
        return shares
    if solver.context.actions == 1 or (other.may_diverge and other.adversary is MAX):
        return shares
    if achieved.direction is achieved.adversary:  # Over all strategies neither end has one, so that of Pmax stands in.
        first = solver(replace(achieved, direction=MAX))
    if first.choices is None:
        return shares
    alike = by_cell(_distance(first, solver(other, first, after_leaving)))
    return shares._replace(actions=max(mean(agreed - alike), 0))


@dataclass(frozen=True, kw_only=True)
class Sharpened:
    """A property's `answer` by cell, its bounds at each point, and the `shares` of their width.

    `allowance` is about what the steps add for their own errors. `passes` counts the steps that it took, and `piled_up`
    is the most that their errors could sum to. `without_data` is the part of the unsettled cells that has no data.
    Widths are judged beside the `scale`: 1 for a probability, and the usual size of a reward. Where an end is infinite
    for want of a bound on the reward beyond the domain, the shares are those of the `capped` enclosure.
    """

    answer: Answer
    enclosure: Enclosure
    capped: Enclosure
    shares: Shares
    irreducible: Irreducible
    allowance: float
    passes: float
    piled_up: float
    settled: bool
    without_data: float
    scale: float
    stopped: str = ""  # Why this level may be the last.


class LatticeEvaluator(BoxEvaluator):
    def __init__(self, partition: Partition, checker: LatticeChecker, known: Truths, states: int) -> None:
        super().__init__(partition, checker.lattice, checker, known, states)
        self._boxes, solver = checker, checker.solver
        self._pilot = (
            Pilot(partition, solver.level, solver.context)
            if solver.level.pilot and len(partition.actions) > 1
            else None
        )

    def problem(self, query: Query, upper: bool) -> Problem:
        holds_ranges = query.ranges is (MIN if upper else MAX) and self._boxes.solver.level.held is not None
        problem = replace(super().problem(query, upper), holds_ranges=holds_ranges)
        if self._pilot is None or problem.direction is problem.adversary:
            return problem
        return replace(problem, given=self._pilot.choices(query, upper))

    def strategy_from(self, problem: Problem, solution: Solution) -> Strategy:
        ties = self._pilot.ties.get(id(problem.given)) if self._pilot else self._boxes.ends[problem.key].solved.ties
        return with_ties(super().strategy_from(problem, solution), ties)

    def _ends(self, query: Query) -> list[End]:
        return [self._boxes.ends[self.problem(query, upper).key] for upper in (False, True)]

    def bound(self, query: Query, upper: bool) -> Floats:
        """A complement keeps the digits that the lattice has of it."""
        values = super().bound(query, upper)
        if query.path.negated:
            values[self.within] = self._ends(query)[upper].of_path(True, upper)[1]
        return values

    def _enclosure(self, formula: Property, answer: Answer) -> Enclosure:
        boxes, least, most = self.lattice.boxes, answer.lower[self.within], answer.upper[self.within]
        if formula.query is None:
            return Enclosure.constant(boxes, least, most)
        lower, upper = (end.of_path(formula.query.path.negated, False)[0] for end in self._ends(formula.query))
        return Enclosure(boxes, self.lattice.degrees, lower, upper, least, most)

    def _without_sampling(self, formula: Property, enclosure: Enclosure) -> Floats:
        """Each cell's width, had there been no margin for the samples."""
        lower, upper = enclosure.least, enclosure.most
        if formula.query is not None:
            below, above = (end.sampling for end in self._ends(formula.query))
            within = self.problem(formula.query, False).within
            lower = np.where(below > 0, np.maximum(lower, (enclosure.lower.min(axis=1) + below).clip(*within)), lower)
            upper = np.where(above > 0, np.minimum(upper, (enclosure.upper.max(axis=1) - above).clip(*within)), upper)
        return np.maximum(self.lattice.by_cell(np.maximum, upper) - self.lattice.by_cell(np.minimum, lower), 0)

    def sharpened(
        self, formula: Property, by_box: Answer, is_without_data: Mask, known: Irreducible | None
    ) -> Sharpened:
        """The irreducible shares take further steps to measure, unless they are `known`."""
        finite = by_box
        if formula.query and formula.query.reward is not None:
            lower, upper = (end.bound for end in self._ends(formula.query))
            finite = replace(by_box, lower=lower, upper=upper, verdict=None)
        answer, enclosure = self.by_cell(finite), self._enclosure(formula, finite)
        widths = answer.upper - answer.lower

        def mean(by_cell: Floats) -> float:
            return float(by_cell[widths > 0].mean()) if (widths > 0).any() else 0.0

        ends = [end for query in queries_in(formula.formula) for end in self._ends(query)]
        outermost = self._ends(formula.query) if formula.query else []
        settled, allowance = all(end.solved.settled for end in ends), self._boxes.solver.step.error
        if known is None and formula.query and settled:  # What is unsettled says nothing of the actions.
            problems = [self.problem(formula.query, upper) for upper in (False, True)]
            known = irreducible(self._boxes, problems, mean)
        measured = (
            sum(mean(self.lattice.mean_by_cell(end.lattice)) for end in outermost) if self._boxes.coarser else None
        )
        gap = mean(self.lattice.mean_by_cell(enclosure.gaps()))
        sampling = max(mean(widths - self._without_sampling(formula, enclosure) * ~is_without_data), 0)
        is_reward = formula.query and formula.query.reward is not None
        scale = (mean(np.maximum(answer.upper, -answer.lower)) or 1.0) if is_reward else 1.0
        return Sharpened(
            scale=scale,
            answer=self.by_cell(by_box),
            enclosure=self._enclosure(formula, by_box),
            capped=enclosure,
            irreducible=known or Irreducible(),
            shares=split(mean(widths), gap, sampling, known or Irreducible(), measured),
            allowance=scale * allowance * sum(end.solved.duration for end in outermost)
            if measured is None
            else measured,
            passes=sum(end.solved.passes for end in ends),
            piled_up=allowance * max((end.solved.sweeps for end in ends), default=0),
            settled=settled,
            without_data=mean(is_without_data.astype(np.float64)),
        )
