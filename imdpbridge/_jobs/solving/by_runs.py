"""The bounds of `empirical`, sharpened by whole runs."""

import numpy as np

from abstraction.discretise.abstraction import Abstraction
from abstraction.runtime.errors import NotSharpened
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import silenced, warn
from abstraction.space.enclosure import Enclosure
from checkers.logic.evaluate import Answer
from checkers.logic.formula import Property, queries_in
from checkers.problem import Next, Problem, Until
from checkers.settings import Settings
from checkers.verifiers.on_boxes import RunEvaluator
from checkers.verifiers.runs.checker import RunChecker, Runner, lattice_for
from checkers.verifiers.runs.experiment import Synthesis
from imdpbridge._jobs.solving import width
from imdpbridge._jobs.solving.found import Found, warn_if_leaving_succeeds
from imdpbridge._jobs.solving.on_model import OnModel
from imdpbridge._records import Sharpening


def _likely_problems(runner: Runner, properties: list[Property], on_model: OnModel) -> list[Problem]:
    """For each query that runs can bound, its problem on the model, undecided wherever the model cannot tell."""
    likely = []
    for query in dict.fromkeys(query for asked in properties for query in queries_in(asked.formula)):
        ends = [on_model.evaluator.problem(query, upper) for upper in (False, True)]
        paths, goal = [end.path for end in ends], ends[0].goal & ends[1].goal
        stays = [path.stay for path in paths if isinstance(path, Until)]
        path = Until(stays[0] | stays[1], goal, query.path.steps) if stays else Next(goal)
        widest = (end.with_path(path) for end in ends)
        likely += [end for end in widest if runner.can_bound(end, runner.partition.grid)][:1]
    if not likely:
        several = len(runner.partition.actions) > 1
        raise NotSharpened("whole runs follow one strategy, so they need Pmax or Pmin" if several else "all is settled")
    return likely


def _found(built: Abstraction, asked: Property, by_box: Answer, evaluator: RunEvaluator, checker: RunChecker) -> Found:
    lattice, query, lower, upper = evaluator.lattice, asked.query, by_box.lower, by_box.upper
    answer, sampling = evaluator.by_cell(by_box), np.zeros(len(lower))
    for is_upper in (False, True) if query else ():
        assert query is not None
        sampling += checker.sampling.get(evaluator.problem(query, is_upper).key, 0)
    shares = width.of_runs(built, asked, answer.upper - answer.lower, lattice.mean_by_cell(sampling[evaluator.within]))
    boxes, degrees = list(lattice.boxes.shape), list(lattice.degrees)
    return Found(
        answer=answer,
        width=shares,
        assumptions=built.assumptions,
        sharpening=Sharpening(
            boxes=boxes, degrees=degrees, stopped="budget", by="runs", runs=checker.runs, steps=checker.steps
        ),
        enclosure=Enclosure.constant(lattice.boxes, lower[evaluator.within], upper[evaluator.within]),
        thresholds=evaluator.thresholds_by_cell(),
        is_refuted=bool(checker.clashes),
    )


def by_runs(
    built: Abstraction, properties: list[Property], on_model: OnModel, settings: Settings, workers: Workers
) -> list[Found]:
    partition, source = built.partition, built.whole_runs
    assert source is not None
    with silenced():
        frequencies = source.frequencies() if len(partition.actions) > 1 else None
    runner = Runner(partition, source, Synthesis(on_model.model, on_model.certifier(), frequencies, settings))
    likely = _likely_problems(runner, properties, on_model)
    checker = RunChecker(runner, lattice_for(runner, likely), len(likely), workers)
    evaluator = RunEvaluator(partition, checker.lattice, checker, on_model.evaluator.thresholds, on_model.model.states)
    answers = evaluator.answers(properties)
    for clash in checker.clashes[:1]:
        warn(f"Whole runs contradict {source.continuity.name}, so the result has no guarantee: {clash}.")
    for asked in properties:
        warn_if_leaving_succeeds(asked, evaluator)
    return [_found(built, asked, by_box, evaluator, checker) for asked, by_box in zip(properties, answers, strict=True)]
