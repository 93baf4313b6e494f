"""For steps with margins for their samples: strategies from other samples, and the margins' share of the width."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from abstraction.lattice.boxes import Lattice
from abstraction.lattice.discretisation import Level
from abstraction.layout import Layout
from abstraction.runtime.arrays import Bounds, Floats, Ints, Mask
from checkers.lattice.checker import LatticeChecker
from checkers.lattice.on_boxes import BoxEvaluator
from checkers.lattice.recursion.objective import Objective
from checkers.lattice.recursion.solver import Context, Solver
from checkers.lattice.recursion.value_iteration import Solved
from checkers.logic.formula import Query


class Pilot(BoxEvaluator):
    """It must see nothing of the samples that bound its strategies: neither their interval MDP nor their thresholds."""

    def __init__(self, layout: Layout, level: Level, context: Context) -> None:
        assert level.pilot is not None
        solver = Solver(
            replace(level, prepare=level.pilot), replace(context, guide=None, band=None, evaluates_strategy=False)
        )
        self._boxes = LatticeChecker(solver, None)
        super().__init__(layout, level.lattice, self._boxes, {}, 0)
        self.ties: dict[int, Mask | None] = {}  # By the identity of the choices.
        self._choices: dict[tuple[Query, bool], Ints | None] = {}

    def choices(self, query: Query, upper: bool) -> Ints | None:
        """Always the same array for one end of a query."""
        if (query, upper) not in self._choices:
            problem = self.problem(query, upper)
            (solution,) = self.checker([replace(problem, wants_strategy=True)])
            self._choices[query, upper] = solution.choices
            self.ties[id(solution.choices)] = self._boxes.ends[problem.key].solved.ties
        return self._choices[query, upper]


class MarginShare:
    """It is measured on one coarse level, and once for each objective, since it informs and bounds nothing."""

    def __init__(self, level: Level, context: Context) -> None:
        assert level.with_and_without_margins is not None
        self._solvers = [Solver(level, context), Solver(level, context)]
        self._solvers[0].step, self._solvers[1].step = level.with_and_without_margins()
        self._lattice, self._known = level.lattice, dict[object, Floats]()

    def margins(self, fine: Lattice, objectives: Sequence[Objective], ends: Sequence[Solved]) -> list[Bounds]:
        holder, found = self._lattice.boxes.locate(fine.boxes.centres), []
        for objective, end in zip(objectives, ends, strict=True):
            coarse = objective.moved(fine, self._lattice)
            if coarse.key not in self._known:
                wide, plain = (solver.solve(coarse, end.choices).bound.means for solver in self._solvers)
                self._known[coarse.key] = (wide - plain).clip(0)
            found.append((np.zeros(len(holder)), self._known[coarse.key][holder]))
        return found
