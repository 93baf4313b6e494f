"""Bounds on a log with memory, or on one that lies on a thin set, from runs of its fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from abstraction.discretise.abstraction import Abstraction
from abstraction.facts import NOT_APPLICABLE, Advice, Assumes, Assumption, Obstacle, Refusal, Remedy, Sharpening
from abstraction.imdp.guarantee import ESTIMATE, Guarantee, Kind
from abstraction.imdp.partition import Partition
from abstraction.methods.history.estimate import HistorySource
from abstraction.runtime.arrays import Floats
from abstraction.runtime.progress import warn
from abstraction.space.enclosure import Enclosure, Sheared
from checkers.logic.evaluate import Answer, verdicts
from checkers.logic.formula import Property, Query, Threshold, longest_horizon, queries_in, walk
from checkers.verifiers.on_boxes import RunEvaluator
from checkers.verifiers.verifier import Budget, Outcome, sharpening_on, warn_if_leaving_succeeds
from checkers.verifiers.width import NOTHING_LEFT, Sentences, WidthShares, longer_log, spans_strategies

if TYPE_CHECKING:
    from checkers.verifiers.history.checker import HistoryChecker


def is_answerable(formula: Property) -> bool:
    return all(query.is_pctl for query in formula.queries)


def _assumptions(source: HistorySource, partition: Partition) -> list[Assumption]:
    estimate, terms = source.estimate, source.estimate.fit.terms
    has_drivers, takes = len(terms.middle) > len(terms.pilot), ["the present reading"]
    takes += [f"the {terms.window} before it"] * bool(terms.window) + ["the actions or inputs"] * has_drivers
    takes += [f"a cycle of {cycle.period:.5g} steps" for cycle in terms.cycles]
    return [
        Assumption(Assumes.MARKOV if estimate.is_markov else Assumes.AVERAGE_OVER_PASTS),
        Assumption(Assumes.AUTOREGRESSION, " and ".join(takes)),
        Assumption(Assumes.BLOCK_BOOTSTRAP, source.resamples, source.confidence),
        *[Assumption(Assumes.STATED_PAST)] * (bool(source.pasts) and not estimate.is_markov),
        *[Assumption(Assumes.PERFECT_INFORMATION)] * (len(partition.actions) > 1),
    ]


class _AtPoints(NamedTuple):
    """A query's bounds on the nodes' boxes, the band's share of their width, and its bounds at the starts."""

    by_nodes: Sheared
    sampling: Floats
    starts: dict[str, tuple[float, float]]


def _at_points(query: Query, evaluator: RunEvaluator, checker: "HistoryChecker") -> _AtPoints:
    problems = [evaluator.problem(query, upper) for upper in (False, True)]
    # A negated path takes each end from the other end of its problem.
    values, ends = [checker.values(problem) for problem in problems], (1, 0) if query.path.negated else (0, 1)

    def oriented(bounds: Sequence[ArrayLike]) -> Floats:
        return 1 - np.array(bounds) if query.path.negated else np.array(bounds)

    lower, upper = oriented([value.by_nodes[end] for value, end in zip(values, ends, strict=True)])
    is_open, nodes = (problems[0].undecided & problems[1].undecided)[evaluator.within], checker.nodes
    starts = {}
    for name, point in checker.source.starts.items():
        if is_open[checker.lattice.boxes.locate(point)[0]]:
            least, most = oriented([value.starts[name][end] for value, end in zip(values, ends, strict=True)])
            starts[name] = float(least), float(most)
    by_nodes = Sheared(frame=nodes.frame, boxes=nodes.boxes, lower=lower, upper=upper, applies=is_open)
    return _AtPoints(by_nodes, (values[0].sampling + values[1].sampling) / 2, starts)


def _advice(source: HistorySource, partition: Partition, spans: bool, usual: float, by_sampling: float) -> Sentences:
    """The advice on the `usual` width at the log's own readings, of which that much is `by_sampling`."""
    advice = (Advice(Remedy.AT_READINGS, usual),)
    if by_sampling > usual / 2:
        return *advice, Advice(Remedy.MOSTLY_SAMPLING), longer_log(by_sampling, len(source.estimate.log.states))
    if len(partition.actions) > 1:
        return *advice, Advice(Remedy.DIRECTION if spans else Remedy.BETTER_INFORMED)
    return advice if source.starts else (*advice, Advice(Remedy.NAME_STARTS))


def _width(
    formula: Property, widths: Floats, enclosure: Enclosure, sampling: Floats, checker: "HistoryChecker"
) -> WidthShares:
    """The shares of each cell's width. `sampling` is the band's, and goes by the nodes' boxes."""
    lattice, nodes, readings = checker.lattice, checker.nodes, checker.source.estimate.readings
    is_open, spans = widths > 0, spans_strategies(checker.partition, formula)
    by_cell = np.minimum(lattice.mean_by_cell(nodes.on_boxes(sampling, sampling, lattice.boxes)[1]), widths)
    mean, share = (float(values[is_open].mean()) if is_open.any() else 0.0 for values in (widths, by_cell))
    readings = readings[lattice.boxes.locate(readings) < lattice.boxes.size]
    gaps = np.diff(enclosure.at(readings), axis=0)[0]
    by_sampling = np.minimum(np.append(sampling, 1)[nodes.boxes.locate(readings @ nodes.frame)], gaps)
    advice: Sentences = (Advice(Remedy.NO_READING),) if is_open.any() else NOTHING_LEFT
    if (gaps > 0).any():
        usual, of_sampling = np.array([gaps, by_sampling])[:, gaps > 0].mean(axis=1)
        advice = _advice(checker.source, checker.partition, spans, usual, of_sampling)
    return WidthShares(
        mean=mean, largest=float(widths.max()), sampling=share, grid=mean - share, spans_strategies=spans, advice=advice
    )


def _unknown(partition: Partition, formula: Property, kind: Kind, reason: Advice) -> Outcome:
    """The outcome with no bounds at all. It warns of the `reason`."""
    least, most = (-np.inf, np.inf) if formula.query and formula.query.reward is not None else (0.0, 1.0)
    cells, span, sure = partition.grid.size, most - least, np.zeros(partition.known_states, dtype=bool)
    lower, upper = np.full(cells, least), np.full(cells, most)
    verdict = None if isinstance(formula.formula, Query) else verdicts(sure[:cells], ~sure[:cells])
    warn(str(reason))
    return Outcome(
        answer=Answer(lower, upper, verdict, strategy=None, certified=True, converged=True),
        guarantee=Guarantee(kind),
        width=WidthShares(mean=span, largest=span, sampling=0.0, grid=span, spans_strategies=False, advice=(reason,)),
        sharpening=Sharpening(reason=str(Refusal(Obstacle.UNANSWERED))),
        thresholds={part: (sure, ~sure) for part in walk(formula.formula) if isinstance(part, Threshold)},
        enclosure=Enclosure.constant(partition.grid, lower, upper),
    )


def _outcome(
    formula: Property, kind: Kind, by_box: Answer, evaluator: RunEvaluator, checker: "HistoryChecker"
) -> Outcome:
    source, boxes = checker.source, checker.lattice.boxes
    enclosure = Enclosure.constant(boxes, by_box.lower[evaluator.within], by_box.upper[evaluator.within])
    answer, sampling = evaluator.by_cell(by_box), np.zeros(checker.nodes.boxes.size)
    starts: dict[str, tuple[float, float]] = {}
    # With several actions the two bounds come from different runs, so they may cross.
    excesses = [np.max(evaluator.bound(query, False) - evaluator.bound(query, True)) for query in formula.queries]
    if formula.query:
        by_nodes, sampling, starts = _at_points(formula.query, evaluator, checker)
        enclosure = replace(enclosure, sheared=by_nodes) if checker.nodes.is_sheared else enclosure
        excesses += [np.max(by_nodes.lower - by_nodes.upper), *(np.subtract(*bounds) for bounds in starts.values())]
    if (excess := max(excesses, default=0)) > 0:
        return _unknown(checker.partition, formula, ESTIMATE, Advice(Remedy.CROSSED, formula.text, excess))
    for name in () if source.estimate.is_markov else source.pasts.keys() - starts.keys():
        # Its box says nothing of one past, unless no step is needed to tell.
        least, most = (float(bound[0]) for bound in enclosure.at(source.starts[name][None]))
        is_settled = least == most and (formula.query is not None or not queries_in(formula.formula))
        starts[name] = (least, most) if is_settled else (0.0, 1.0)
    return Outcome(
        answer=answer,
        guarantee=Guarantee.given(kind, _assumptions(source, checker.partition)),
        width=_width(formula, answer.upper - answer.lower, enclosure, sampling, checker),
        sharpening={**sharpening_on(checker.lattice, "budget", "simulation"), "runs": checker.runs},
        thresholds=evaluator.thresholds_by_cell(),
        enclosure=enclosure,
        starts=starts,
    )


class HistoryVerifier:
    """No model on the grid holds a log's memory. So it takes every formula, and leaves some without bounds."""

    def refusal(self, abstraction: Abstraction, formula: Property) -> Refusal | None:
        return None if isinstance(abstraction.source, HistorySource) else NOT_APPLICABLE

    def verify(self, abstraction: Abstraction, formulas: Sequence[Property], budget: Budget) -> list[Outcome]:
        from checkers.verifiers.history.checker import HistoryChecker

        partition, source, kind = abstraction.partition, abstraction.source, abstraction.guarantee.kind
        assert isinstance(source, HistorySource)
        answerable = list(filter(is_answerable, formulas))
        checker = HistoryChecker(source, partition, longest_horizon(answerable), budget)
        evaluator = RunEvaluator(partition, checker.lattice, checker, {}, budget.strategy_states(partition))
        answers = dict(zip(answerable, evaluator.answers(answerable), strict=True))
        for formula in answerable:
            warn_if_leaving_succeeds(formula, evaluator)
        return [
            _outcome(formula, kind, answers[formula], evaluator, checker)
            if formula in answers
            else _unknown(partition, formula, kind, Advice(Remedy.UNANSWERED, formula.text))
            for formula in formulas
        ]
