"""Where the width of sharpened bounds comes from. Every share is a mean over the cells that are not settled."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from abstraction.lattice.enclosure import values_at
from abstraction.runtime.arrays import Floats
from checkers.lattice.checker import LatticeChecker
from checkers.lattice.recursion.value_iteration import Solved
from checkers.problem import MAX, Problem


@dataclass(frozen=True, kw_only=True)
class Shares:
    """They sum to the width of a cell. All but the `variation` are in the width at a point too.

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
    """From a cell's `width`, and the `gap` at a point. The lattice has whatever is not shown to come from elsewhere.

    If its error was measured and added instead, that is given as `lattice`, and the rest is from the samples.
    """
    gap = min(max(gap, sampling), width)
    outside = min(irreducible.outside, gap - sampling)
    actions = min(irreducible.actions, gap - sampling - outside)
    rest = gap - sampling - actions - outside
    own = rest if lattice is None else min(lattice, rest)
    return Shares(variation=width - gap, sampling=sampling + rest - own, actions=actions, outside=outside, lattice=own)


def _distance(first: Solved, second: Solved) -> Floats:
    """For each box, between a lower and an upper bound. The lower one is held as its negative."""
    return np.add(*(np.minimum(end.bound.means, end.bound.most) for end in (first, second))).clip(0)


def irreducible(checker: LatticeChecker, ends: list[Problem], mean: Callable[[Floats], float]) -> Irreducible:
    """What the two ends of a query gain when they agree on runs that have left, and then also follow one strategy.

    `mean` takes a value for each cell.
    """
    solver, by_cell = checker.solver, checker.lattice.mean_by_cell
    achieved, other = sorted(ends, key=lambda problem: (problem.aim is problem.adversary, problem.adversary is MAX))
    first, second = (checker.ends[problem.key].solved for problem in (achieved, other))
    apart = agreed = by_cell(_distance(first, second))
    found, after_leaving = Irreducible(), achieved.adversary
    if solver.objective(other, after_leaving).key != solver.objective(other).key:
        alike_beyond = solver(other, after_leaving=after_leaving)
        agreed, gain = by_cell(_distance(first, alike_beyond)), second.bound.function - alike_beyond.bound.function
        leaving = partial(values_at, checker.lattice.boxes, checker.lattice.degrees, gain)
        found = Irreducible(0.0, mean((apart - agreed).clip(0)), leaving)
    # One end's strategy need not fit the other's memory, nor give it a finite reward.
    if achieved.memory and other.memory and achieved.memory.table.shape != other.memory.table.shape:
        return found
    if solver.context.actions == 1 or (other.reward is not None and other.steps is None and other.adversary is MAX):
        return found
    if achieved.aim is achieved.adversary:  # Over all strategies neither end has one, so that of Pmax stands in.
        first = solver(replace(achieved, aim=MAX))
    if first.choices is None:
        return found
    alike = by_cell(_distance(first, solver(other, first, after_leaving)))
    return found._replace(actions=max(mean(agreed - alike), 0))
