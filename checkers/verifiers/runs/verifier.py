"""The bounds of `empirical`, sharpened by whole runs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from abstraction.discretise.abstraction import Abstraction, SimulatorSource
from abstraction.facts import NOT_APPLICABLE, Advice, Obstacle, Refusal, Remedy
from abstraction.imdp.guarantee import ESTIMATE
from abstraction.imdp.partition import Partition
from abstraction.runtime.errors import NotSharpened
from abstraction.runtime.progress import silenced, warn
from abstraction.space.enclosure import Enclosure
from checkers.logic.evaluate import Answer
from checkers.logic.formula import Property, queries_in
from checkers.problem import Next, Problem, Until
from checkers.verifiers.checked_model import CheckedModel
from checkers.verifiers.on_boxes import RunEvaluator
from checkers.verifiers.runs.checker import RunChecker, Runner, lattice_for
from checkers.verifiers.runs.experiment import Synthesis
from checkers.verifiers.verifier import Budget, Outcome, sharpening_on, warn_if_leaving_succeeds
from checkers.verifiers.width import Sentences, first_advice, shares_by_cell


def _likely_problems(runner: Runner, properties: Sequence[Property], imdp: CheckedModel) -> list[Problem]:
    """A problem on the model for each query that runs can bound, undecided wherever the model cannot tell."""
    likely = []
    for query in dict.fromkeys(query for formula in properties for query in queries_in(formula.formula)):
        ends = [imdp.evaluator.problem(query, upper) for upper in (False, True)]
        paths, goal = [end.path for end in ends], ends[0].goal & ends[1].goal
        stays = [path.stay for path in paths if isinstance(path, Until)]
        path = Until(stays[0] | stays[1], goal, query.path.steps) if stays else Next(goal)
        widest = (end.with_path(path) for end in ends)
        likely += [end for end in widest if runner.can_bound(end, runner.partition.grid)][:1]
    if not likely:
        several = len(runner.partition.actions) > 1
        raise NotSharpened(Refusal(Obstacle.RUNS_NEED_DIRECTION if several else Obstacle.ALL_SETTLED))
    return likely


def _advice(source: SimulatorSource, partition: Partition) -> Sentences:
    return (
        Advice(Remedy.MORE_RUNS, source.steps, 4 * source.steps),
        *[Advice(Remedy.STATE_VARIATION)] * (source.continuity.variations is None),
        *[Advice(Remedy.RUNS_BOUND_ONE_END)] * (len(partition.actions) > 1),
    )


def _outcome(
    abstraction: Abstraction, formula: Property, by_box: Answer, evaluator: RunEvaluator, checker: RunChecker
) -> Outcome:
    lattice, answer, sampling = evaluator.lattice, evaluator.by_cell(by_box), np.zeros(len(by_box.lower))
    if formula.query:
        for upper in (False, True):
            sampling += checker.sampling.get(evaluator.problem(formula.query, upper).key, 0)
    widths, sampling = answer.upper - answer.lower, lattice.mean_by_cell(sampling[evaluator.within])
    shares = shares_by_cell(abstraction, formula, widths, np.maximum(widths - sampling, 0))
    advice = first_advice(abstraction, widths) or _advice(checker.runner.source, abstraction.partition)
    return Outcome(
        answer=answer,
        guarantee=replace(abstraction.guarantee, kind=ESTIMATE) if checker.clashes else abstraction.guarantee,
        width=replace(shares, advice=advice),
        sharpening={**sharpening_on(lattice, "budget", "runs"), "runs": checker.runs, "steps": checker.steps},
        thresholds=evaluator.thresholds_by_cell(),
        enclosure=Enclosure.constant(lattice.boxes, by_box.lower[evaluator.within], by_box.upper[evaluator.within]),
    )


class RunsVerifier:
    def refusal(self, abstraction: Abstraction, formula: Property) -> Refusal | None:
        if not isinstance(abstraction.source, SimulatorSource):
            return NOT_APPLICABLE
        return None if all(query.is_pctl for query in formula.queries) else Refusal(Obstacle.RUNS_NEED_PCTL)

    def verify(self, abstraction: Abstraction, formulas: Sequence[Property], budget: Budget) -> list[Outcome]:
        partition, source, imdp = abstraction.partition, abstraction.source, budget.imdp
        assert isinstance(source, SimulatorSource) and imdp is not None
        with silenced():
            frequencies = source.frequencies() if len(partition.actions) > 1 else None
        runner = Runner(partition, source, Synthesis(imdp.model, imdp.certifier(), frequencies, budget.settings))
        likely = _likely_problems(runner, formulas, imdp)
        checker = RunChecker(runner, lattice_for(runner, likely), len(likely), budget.workers)
        evaluator = RunEvaluator(partition, checker.lattice, checker, imdp.evaluator.thresholds, imdp.model.states)
        answers = evaluator.answers(formulas)
        for clash in checker.clashes[:1]:
            warn(f"Whole runs contradict {source.continuity.name}, so the result has no guarantee: {clash}.")
        for formula in formulas:
            warn_if_leaving_succeeds(formula, evaluator)
        return [
            _outcome(abstraction, formula, by_box, evaluator, checker)
            for formula, by_box in zip(formulas, answers, strict=True)
        ]
