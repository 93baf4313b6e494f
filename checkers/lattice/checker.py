"""A checker whose states are the boxes of one lattice, and then the exits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import NotSharpened
from checkers.lattice.band import at_nodes
from checkers.lattice.recursion.solver import Solver
from checkers.lattice.recursion.value_iteration import Solved
from checkers.problem import MAX, Problem, Solution


@dataclass(frozen=True)
class End:
    """One end of a value: a function on the lattice, and a plain `bound` for each box.

    Of its distance from the estimate, `sampling` is for the samples and `lattice` is the measured error of the lattice.
    """

    function: Floats
    bound: Floats
    sampling: Floats
    lattice: Floats
    solved: Solved


class LatticeChecker:
    """Each solution is one-sided: it has the end towards the problem's `adversary` as both `lower` and `upper`.

    If the steps are estimates, `coarser` is the solver whose distance from this one stands for the lattice's error.
    """

    def __init__(self, solver: Solver, coarser: Solver | None) -> None:
        self.solver, self.coarser, self.lattice = solver, coarser, solver.lattice
        self.ends: dict[object, End] = {}

    def _lattice_error(self, problem: Problem, solved: Solved) -> Floats:
        if self.coarser is None:
            return np.zeros(self.lattice.boxes.size)
        if not solved.settled:
            raise NotSharpened("runs last too long for an estimate to settle on a lattice")
        coarse, fine = self.coarser.lattice, self.lattice
        objective = self.solver.objective(problem).moved(fine, coarse)
        rough = at_nodes(self.coarser.solve(objective, solved.choices).bound.function, coarse, fine)
        distance = np.abs(rough - solved.bound.function @ fine.to_values).max(axis=1)
        return distance * objective.is_open[0, coarse.boxes.locate(fine.boxes.centres)]

    def _solve(self, problems: Sequence[Problem]) -> None:
        # A reward's upper end comes first, since it gives the lower one its range. A step bound goes on from a smaller.
        in_order = sorted(problems, key=lambda problem: (problem.steps or 0, problem.adversary is not MAX))
        solved_as = {problem: self.solver(problem) for problem in in_order}
        solutions = [solved_as[problem] for problem in problems]
        objectives = list(map(self.solver.objective, problems))
        errors = [self._lattice_error(*pair) for pair in zip(problems, solutions, strict=True)]
        band, none = self.solver.context.band, np.zeros(self.lattice.boxes.size)
        margins = [(none, none)] * len(problems)
        if band:
            margins = band.margins(self.lattice, list(map(self.solver.capped, objectives)), solutions)
        for problem, objective, solved, error, (margin, contamination) in zip(
            problems, objectives, solutions, errors, margins, strict=True
        ):
            undecided = problem.undecided[: self.lattice.boxes.size]
            added = (margin + error) * undecided
            bound = (objective.sign * (solved.bound.most + added)).clip(*objective.within) + 0.0
            function = objective.sign * (solved.bound.function + added[:, None])
            self.ends[problem.key] = End(
                function, bound, (margin + contamination) * undecided, error * undecided, solved
            )

    def _solution(self, problem: Problem) -> Solution:
        end = self.ends[problem.key]
        values, choices = (
            np.append(end.bound, self.solver.objective(problem).final[0, len(end.bound) :]),
            end.solved.choices,
        )
        if problem.reward is not None and problem.steps is None:
            values[len(end.bound) :] = np.where(problem.goal[len(end.bound) :], 0, np.inf)
        if choices is None:
            rows = problem.memory.live if problem.memory else 1 if problem.steps is None else problem.steps
            choices = np.zeros((rows * problem.wants_strategy, self.lattice.cells.size), dtype=np.int32)
        return Solution(values, values, choices if problem.wants_strategy else None)

    def __call__(self, problems: Sequence[Problem]) -> list[Solution]:
        fresh = {problem.key: replace(problem, wants_strategy=False) for problem in problems}
        self._solve([problem for key, problem in fresh.items() if key not in self.ends])
        return [self._solution(problem) for problem in problems]
