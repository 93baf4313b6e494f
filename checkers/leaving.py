"""What runs that leave the domain do to a value."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from abstraction.imdp import IMDP, OUTSIDE, goes_on_outside, open_exits
from abstraction.runtime.arrays import Ints, Mask
from checkers.problem import MAX, Problem, Solution


class Outside(NamedTuple):
    """The states after that many `cells` lie beyond the domain, and a step can land in the `exits` among them.

    There a run stops, or else it `goes_on` in a way that is not known.
    """

    cells: int
    exits: Ints
    goes_on: bool

    @classmethod
    def of(cls, model: IMDP) -> "Outside":
        if model.grid is None or OUTSIDE not in model.labels:
            return cls(model.states, np.empty(0, np.int64), False)
        exits = model.grid.size + np.array(open_exits(model), np.int64)
        return cls(model.grid.size, exits, goes_on_outside(model))

    def loses_runs(self, problem: Problem) -> bool:
        """Whether a run can leave the domain undecided, and go on."""
        if not self.goes_on or problem.stay is None:
            return False
        if memory := problem.memory:
            return bool((memory.table[: memory.live, memory.letters[self.exits]] < memory.live).any())
        return bool(problem.undecided[self.exits].any())

    def unbounded(self, problem: Problem, beyond: tuple[float, float] | None) -> Mask:
        """The states whose value has no bound on the adversary's side, if the reward has that range `beyond`."""
        is_beyond = np.arange(len(problem.goal)) >= self.cells
        if beyond is None or not (problem.at_last_step or self.loses_runs(problem)):
            return np.zeros_like(is_beyond)
        end = beyond[problem.adversary is MAX]
        if problem.steps is None:  # With no last step, the least loss adds up without end.
            return problem.undecided & bool(np.isinf(end) or (problem.adversary is not MAX and end < 0))
        can_earn_there = problem.steps > (0 if problem.at_last_step else 1)
        return (is_beyond | can_earn_there) & bool(np.isinf(end))

    def uncapped(self, problem: Problem, beyond: tuple[float, float] | None, solution: Solution) -> Solution:
        """The solution of a reward, from one that was worked out with a cap on what runs earn beyond the domain."""
        is_unbounded = self.unbounded(problem, beyond)
        if problem.adversary is MAX:
            return replace(solution, upper=np.where(is_unbounded, np.inf, solution.upper))
        return replace(solution, lower=np.where(is_unbounded, -np.inf, solution.lower))

    def without_later_steps(self, problem: Problem) -> Problem:
        """The problem of a probability in which a run fails if it leaves the domain undecided."""
        assert problem.stay is not None
        stay = problem.stay.copy()
        stay[self.exits] = False
        return replace(problem, stay=stay, memory=problem.memory and problem.memory.lost_after(self.exits, False))
