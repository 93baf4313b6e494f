"""The interval MDP of a run with its own values, on which the verifiers build."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from abstraction.discretise.abstraction import Abstraction, SimulatorSource
from abstraction.imdp.model import OUTSIDE, own_states, reward_of
from abstraction.runtime.arrays import Bounds, Floats
from abstraction.runtime.errors import InputError, Unsupported
from checkers import selection
from checkers.logic.evaluate import Answer, ModelEvaluator, verdicts
from checkers.logic.formula import Property, Query
from checkers.problem import MAX, MIN, Problem, Until
from checkers.selection import require_answerable
from checkers.settings import Settings

# For figures that inform and promise nothing: the chance of leaving, and the split of the width.
ROUGH_SETTINGS = Settings(precision=1e-4, timeout=20)


class CheckedModel:
    """`answers` are the named checker's values on the model itself."""

    def __init__(
        self, abstraction: Abstraction, properties: Sequence[Property], checker: str, settings: Settings
    ) -> None:
        assert abstraction.model is not None
        self.abstraction, self.model, self.cells = abstraction, abstraction.model, abstraction.partition.grid.size
        self.name, self.reason = selection.choose(checker, properties)
        self.checker = selection.NamedChecker(self.name, self.model, settings)
        self.evaluator = ModelEvaluator(self.model, self.checker)
        for formula in properties:
            try:
                require_answerable(self.evaluator, formula, checker, settings)
            except Unsupported as error:
                raise InputError(f"{formula.text}: {error.reason}") from None
        self.answers = self.evaluator.answers(properties)
        self._leaving: dict[int | None, Bounds] = {}

    def certifier(self) -> selection.NamedChecker:
        """The bundled solver, with what it has solved already if it is the named one."""
        checker = self.checker
        return checker if self.name == "bundled" else selection.NamedChecker("bundled", self.model, checker.settings)

    def by_cell(self, answer: Answer) -> Answer:
        """The answer for each cell, from that for each state."""
        (lower, upper), verdict = self.abstraction.by_cell(answer.lower, answer.upper), answer.verdict
        if verdict is not None:
            verdict = verdicts(*self.abstraction.by_cell(verdict == "yes", verdict != "no"))
        return replace(answer, lower=lower, upper=upper, verdict=verdict)

    def leaving(self, steps: int | None) -> Bounds:
        """The chance of reaching `outside` within the horizon, over all strategies."""
        if steps not in self._leaving:
            model, space = self.model, self.evaluator.space
            outside, anywhere = space.labels[OUTSIDE], np.ones(space.states, dtype=bool)
            may_have_left = outside | (space.unknown & bool(len(self.evaluator.outside.exits)))
            ends = [
                Problem(Until(anywhere, outside, steps), MIN, MIN),
                Problem(Until(anywhere, may_have_left, steps), MAX, MAX),
            ]
            least, most = selection.NamedChecker("bundled", model, ROUGH_SETTINGS)(ends)
            self._leaving[steps] = self.abstraction.by_cell(least.lower, most.upper)
        return self._leaving[steps]

    def cost_of_leaving(self, query: Query, points: Floats) -> Floats:
        """About how much of the width at each point is due to runs that leave the domain."""
        return self._cost_by_cell(query)[self.abstraction.partition.grid.locate(points)]

    def _cost_by_cell(self, query: Query) -> Floats:
        outside, abstraction, (least, most) = self.evaluator.outside, self.abstraction, self.leaving(query.path.steps)
        problem = self.evaluator.problem(query, not query.path.negated)
        if query.reward is not None:
            beyond = reward_of(self.model, query.reward).beyond
            if not (beyond and problem.steps and (problem.at_last_step or outside.goes_on)):
                return np.zeros(self.cells)
            steps_outside = 1 if problem.at_last_step else (problem.steps - 1) / 2
            return (least + most) / 2 * steps_outside * np.nan_to_num(np.ptp(beyond), posinf=0)
        if not outside.loses_runs(problem) or most.max() < ROUGH_SETTINGS.precision:
            return np.zeros(self.cells)
        # Intervals that hold sampling error would hide it, so the estimate itself is taken where there is one.
        model = abstraction.source.frequencies() if isinstance(abstraction.source, SimulatorSource) else self.model
        model = abstraction.errors.bootstrap.replicate(0) if abstraction.errors.bootstrap else model
        both = [one.on_first(own_states(model)) for one in (problem, outside.without_later_steps(problem))]
        hopeful, failing = selection.NamedChecker("bundled", model, ROUGH_SETTINGS)(both)
        return np.subtract(*abstraction.by_cell(hopeful.lower, failing.upper)).clip(0)
