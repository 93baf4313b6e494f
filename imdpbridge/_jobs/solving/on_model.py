"""Properties on the interval MDP of a run: its own values, and the bounds on the system that follow from them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from abstraction.discretise.abstraction import Abstraction
from abstraction.imdp.model import IMDP, OUTSIDE, own_states, reward_of
from abstraction.imdp.strategy import with_ties
from abstraction.runtime.arrays import Bounds, Floats, widths
from abstraction.runtime.errors import InputError, Unsupported
from abstraction.runtime.parallel import Workers
from checkers import selection
from checkers.logic.evaluate import Answer, Evaluator, ModelEvaluator
from checkers.logic.formula import Property, Query
from checkers.problem import MAX, MIN, Problem, Until
from checkers.selection import require_answerable
from checkers.settings import Settings
from imdpbridge._jobs.solving import width
from imdpbridge._jobs.solving.margins import with_margins
from imdpbridge._records import (
    Width,
)

# For figures that inform and promise nothing: the chance of leaving, and the split of the width.
_ROUGH = Settings(precision=1e-4, timeout=20)


class OnModel:
    """`answers` are the named checker's values on the model itself."""

    def __init__(
        self, built: Abstraction, model: IMDP, properties: Sequence[Property], checker: str, settings: Settings
    ) -> None:
        self.built, self.model, self.cells = built, model, built.partition.grid.size
        self.name, self.reason = selection.choose(checker, properties)
        self.checker = selection.NamedChecker(self.name, model, settings)
        self.evaluator = ModelEvaluator(model, self.checker)
        for asked in properties:
            try:
                require_answerable(self.evaluator, asked, checker, settings)
            except Unsupported as error:
                raise InputError(f"{asked.text}: {error.reason}") from None
        self.answers = self.evaluator.answers(properties)
        self._leaving: dict[int | None, Bounds] = {}

    def certifier(self) -> selection.NamedChecker:
        """The bundled solver, with what it has solved already if it is the named one."""
        own = self.checker
        return own if self.name == "bundled" else selection.NamedChecker("bundled", self.model, own.settings)

    def leaving(self, steps: int | None) -> Bounds:
        """The chance of reaching `outside` within the horizon, over all strategies."""
        if steps not in self._leaving:
            model, own = self.model, self.evaluator.space
            outside, anywhere = own.labels[OUTSIDE], np.ones(own.states, dtype=bool)
            may_have_left = outside | (own.unknown & bool(len(self.evaluator.outside.exits)))
            ends = [
                Problem(Until(anywhere, outside, steps), MIN, MIN),
                Problem(Until(anywhere, may_have_left, steps), MAX, MAX),
            ]
            least, most = selection.NamedChecker("bundled", model, _ROUGH)(ends)
            self._leaving[steps] = least.lower[: self.cells], most.upper[: self.cells]
        return self._leaving[steps]

    def cost_of_leaving(self, query: Query, points: Floats) -> Floats:
        """About how much of the width at each point is due to runs that leave the domain."""
        return self._cost_by_cell(query)[self.built.partition.grid.locate(points)]

    def _cost_by_cell(self, query: Query) -> Floats:
        outside, built, (least, most) = self.evaluator.outside, self.built, self.leaving(query.path.steps)
        problem = self.evaluator.problem(query, not query.path.negated)
        if query.reward is not None:
            beyond = reward_of(self.model, query.reward).beyond
            if not (beyond and problem.steps and (problem.at_last_step or outside.goes_on)):
                return np.zeros(self.cells)
            steps_outside = 1 if problem.at_last_step else (problem.steps - 1) / 2
            return (least + most) / 2 * steps_outside * np.nan_to_num(np.ptp(beyond), posinf=0)
        if not outside.loses_runs(problem) or most.max() < _ROUGH.precision:
            return np.zeros(self.cells)
        # Intervals that hold sampling error would hide it, so the estimate itself is taken where there is one.
        model = built.whole_runs.frequencies() if built.whole_runs else self.model
        model = built.bootstrap.replicate(0) if built.bootstrap else model
        both = [one.on_first(own_states(model)) for one in (problem, outside.without_later_steps(problem))]
        hopeful, failing = selection.NamedChecker("bundled", model, _ROUGH)(both)
        return (hopeful.lower - failing.upper)[: self.cells].clip(0)

    def _without_sampling_error(self, properties: Sequence[Property], workers: Workers) -> list[Answer]:
        if self.built.without_sampling_error is None:
            return self.evaluator.answers(properties, False)
        model = self.built.without_sampling_error()
        checker = selection.NamedChecker("bundled", model, _ROUGH)
        return ModelEvaluator(model, with_margins(checker, self.built, model, workers) or checker).answers(
            properties, False
        )

    def bounds(self, properties: Sequence[Property], workers: Workers) -> tuple[list[tuple[Answer, Width]], Evaluator]:
        """On the real system, by cell; and the evaluator that holds what the inner thresholds came to."""
        if plain := self.built.plain_model:
            built = replace(self.built, model=plain, encloses=False, plain_model=None)
            return OnModel(built, plain, properties, self.name, self.checker.settings).bounds(properties, workers)
        evaluator, cells, found = self.evaluator, self.cells, []
        if real := with_margins(self.checker, self.built, self.model, workers):
            evaluator = ModelEvaluator(self.model, real, trust_graph=False)
        answers, ideals = evaluator.answers(properties), self._without_sampling_error(properties, workers)
        for asked, answer, ideal in zip(properties, answers, ideals, strict=True):
            verdict = None if answer.verdict is None else answer.verdict[:cells]
            on_cells = replace(answer, lower=answer.lower[:cells], upper=answer.upper[:cells], verdict=verdict)
            if answer.strategy and asked.query:
                on_cells = replace(on_cells, strategy=with_ties(answer.strategy, self.evaluator.ties(asked.query)))
            own = widths(on_cells.lower, on_cells.upper), widths(ideal.lower, ideal.upper)[:cells]
            found.append((on_cells, width.of_model(self.built, asked, *own)))
        return found, evaluator
