"""All of PCTL on the boxes of a lattice, and its answers by cell."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from abstraction.lattice.boxes import Lattice
from abstraction.lattice.enclosure import Enclosure
from abstraction.layout import Layout
from abstraction.runtime.arrays import Floats, Mask
from checkers.lattice.checker import End, LatticeChecker
from checkers.logic.evaluate import Answer, Evaluator, Truths, verdicts
from checkers.logic.formula import Property, Query, Threshold, queries_in
from checkers.problem import Problem, Solution
from checkers.strategy import Strategy, strategy_by_cell


@dataclass(frozen=True)
class _Boxes:
    states: int
    labels: Mapping[str, Mask]
    cut: Mapping[str, Mask]
    unknown: Mask
    initial: Mask

    @classmethod
    def of(cls, lattice: Lattice, layout: Layout) -> "_Boxes":
        states = lattice.boxes.size + layout.borders.exits
        unknown = (np.arange(states) == lattice.boxes.size) & layout.outside_unknown
        return cls(states, *layout.labels_on(lattice.boxes, states), unknown, np.ones_like(unknown))


@dataclass(frozen=True)
class Sharpened:
    """A property's `answer` by cell, and its bounds at each point. The rest are means over the unsettled cells.

    `width` is that of a cell's bounds and `gap` that of a point's. `sampling` is the width that the samples add, and
    `lattice` is about what the lattice adds. `passes` counts the steps that it took, and `piled_up` is the most that
    their errors could sum to. `blank` is the share of those cells that have no data, whose width is in `sampling`.
    """

    answer: Answer
    enclosure: Enclosure
    width: float
    gap: float
    sampling: float
    lattice: float
    passes: float
    piled_up: float
    settled: bool
    blank: float


class BoxEvaluator(Evaluator):
    """`known` are thresholds as the interval MDP decides them, by state. `states` is how many a strategy covers."""

    def __init__(self, layout: Layout, checker: LatticeChecker, known: Truths, states: int) -> None:
        super().__init__(_Boxes.of(checker.lattice, layout), checker)
        self.layout, self.lattice, self._boxes = layout, checker.lattice, checker
        self._known, self._states = known, states
        self._within, self._beyond = slice(self.lattice.boxes.size), slice(self.lattice.boxes.size, None)

    def problem(self, query: Query, upper: bool) -> Problem:
        """On a lattice a run ends in an exit. So where nothing is known of what follows, that is settled here."""
        problem = super().problem(query, upper)
        if not self.layout.outside_unknown or problem.stay is None or problem.steps == 0:
            return problem
        goal = problem.goal.copy()
        goal[self._beyond] |= problem.stay[self._beyond] & goal[self._beyond][0]
        return replace(problem, goal=goal)

    def passes(self, threshold: Threshold, upper: bool) -> Mask:
        own = super().passes(threshold, upper)
        if self.layout.outside_unknown:
            own[self._beyond] = upper
        if threshold not in self._known:
            return own
        exits = np.arange(self.layout.grid.size, self.layout.known_states)
        known = self._known[threshold][upper][np.append(self.lattice.cell_of, exits)]
        return own & known if upper else own | known

    def strategy_from(self, problem: Problem, solution: Solution) -> Strategy:
        assert solution.choices is not None
        decided = ~self.lattice.by_cell(np.logical_or, problem.undecided[self._within])
        return strategy_by_cell(self.layout, self._states, solution.choices, decided, problem.steps is None)

    def thresholds_by_cell(self) -> Truths:
        """Where each holds surely, and possibly, in all of a cell; and last in each exit."""
        return {
            threshold: (
                np.append(self.lattice.by_cell(np.logical_and, sure[self._within]), sure[self._beyond]),
                np.append(self.lattice.by_cell(np.logical_or, possible[self._within]), possible[self._beyond]),
            )
            for threshold, (sure, possible) in self.thresholds.items()
        }

    def _ends(self, query: Query) -> list[End]:
        return [self._boxes.ends[self.problem(query, upper).key] for upper in (False, True)]

    def _enclosure(self, asked: Property, answer: Answer) -> Enclosure:
        boxes, least, most = self.lattice.boxes, answer.lower[self._within], answer.upper[self._within]
        if asked.query is None:
            return Enclosure.constant(boxes, least, most)
        lower, upper = (
            1 - end.function if asked.query.path.negated else end.function for end in self._ends(asked.query)
        )
        return Enclosure(boxes, self.lattice.degrees, lower, upper, least, most)

    def _by_cell(self, answer: Answer) -> Answer:
        by_cell, verdict = self.lattice.by_cell, None
        if answer.verdict is not None:
            sure, possible = answer.verdict[self._within] == "yes", answer.verdict[self._within] != "no"
            verdict = verdicts(by_cell(np.logical_and, sure), by_cell(np.logical_or, possible))
        lower, upper = by_cell(np.minimum, answer.lower[self._within]), by_cell(np.maximum, answer.upper[self._within])
        return replace(answer, lower=lower, upper=upper, verdict=verdict)

    def _without_sampling(self, asked: Property, enclosure: Enclosure) -> Floats:
        """Each cell's width, had there been no margin for the samples."""
        lower, upper = enclosure.least, enclosure.most
        if asked.query is not None:
            below, above = (end.sampling for end in self._ends(asked.query))
            lower = np.maximum(lower, (enclosure.lower.min(axis=1) + below).clip(0, 1) * (below > 0))
            upper = np.minimum(upper, np.where(above > 0, (enclosure.upper.max(axis=1) - above).clip(0, 1), 1))
        return np.maximum(self.lattice.by_cell(np.maximum, upper) - self.lattice.by_cell(np.minimum, lower), 0)

    def sharpened(self, asked: Property, by_box: Answer, is_blank: Mask) -> Sharpened:
        answer, enclosure = self._by_cell(by_box), self._enclosure(asked, by_box)
        widths = answer.upper - answer.lower

        def mean(by_cell: Floats) -> float:
            return float(by_cell[widths > 0].mean()) if (widths > 0).any() else 0.0

        ends = [end for query in queries_in(asked.formula) for end in self._ends(query)]
        own = self._ends(asked.query) if asked.query else []
        allowed = self._boxes.solver.step.allowance * sum(end.solved.duration for end in own)
        measured = sum(mean(self.lattice.mean_by_cell(end.lattice)) for end in own)
        return Sharpened(
            answer,
            enclosure,
            width=mean(widths),
            gap=mean(self.lattice.mean_by_cell(enclosure.gaps())),
            sampling=mean(widths - self._without_sampling(asked, enclosure) * ~is_blank),
            lattice=measured if self._boxes.coarser else allowed,
            passes=sum(end.solved.passes for end in ends),
            piled_up=self._boxes.solver.step.allowance * max((end.solved.sweeps for end in ends), default=0),
            settled=all(end.solved.settled for end in ends),
            blank=mean(is_blank.astype(np.float64)),
        )
