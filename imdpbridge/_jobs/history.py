"""Bounds on a log with memory, or on one that lies on a thin set, from runs of its fit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from abstraction.imdp.partition import Partition
from abstraction.methods.history.estimate import HistoryEstimate, estimated
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import NotSharpened
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import warn
from abstraction.space.enclosure import Enclosure, Sheared
from abstraction.system.system import System
from checkers.logic.evaluate import Answer, verdicts
from checkers.logic.formula import Property, Query, Threshold, longest_horizon, queries_in, walk
from checkers.verifiers.history.checker import HistoryChecker, Request
from checkers.verifiers.history.runs import MOST_STEPS
from checkers.verifiers.on_boxes import RunEvaluator
from imdpbridge._jobs.solving import width
from imdpbridge._jobs.solving.found import Found, warn_if_leaving_succeeds
from imdpbridge._records import Sharpening, Width
from imdpbridge._study.spec import Spec

# Twenty for each variant of the fit. More would leave each too few runs.
_RESAMPLES = 60
_MOST_AUTO_LAGS = 256  # Each step of each run goes over them all.
_QUANTITY = (
    "Each bound is on the probability given the present reading, averaged over the pasts with "
    "which the log came to that reading. It does not hold for every past, and the readings are not taken to be Markov."
)
_OWN_PAST = "At a start that states its past, the bound is on the probability given that past too."
_FORESIGHT = (
    "A strategy sees only the present cell. The end that holds for any controller lets it know the noise in advance, "
    "and takes the effects of its actions to add up, between the paths under the extreme ones."
)


def _assumptions(request: Request) -> list[str]:
    estimate, terms = request.estimate, request.estimate.fit.terms
    has_drivers, takes = len(terms.middle) > len(terms.pilot), ["the present reading"]
    takes += [f"the {terms.window} before it"] * bool(terms.window) + ["the actions or inputs"] * has_drivers
    takes += [f"a cycle of {cycle.period:.5g} steps" for cycle in terms.cycles]
    sentences = [
        "The system is Markov in the stated axes." if estimate.is_markov else _QUANTITY,
        f"The system goes on as it did in the log. A step is a smooth function of {' and '.join(takes)}, plus noise "
        "like the residuals of similar steps.",
        f"The bounds come from simulating that fit. A block bootstrap of {request.resamples} resamples stands for the "
        f"sampling error, at {request.confidence:g} over all cells, and a more flexible fit for the bias.",
    ]
    has_past = bool(request.pasts) and not estimate.is_markov
    return sentences + [_OWN_PAST] * has_past + [_FORESIGHT] * (len(request.partition.actions) > 1)


class _AtPoints(NamedTuple):
    """A query's bounds on the nodes' boxes, the band's share of their width, and its bounds at the starts."""

    by_nodes: Sheared
    sampling: Floats
    starts: dict[str, tuple[float, float]]


def _at_points(query: Query, request: Request, evaluator: RunEvaluator, checker: HistoryChecker) -> _AtPoints:
    problems = [evaluator.problem(query, upper) for upper in (False, True)]
    # A negated path takes each end from the other end of its problem.
    values, ends = [checker.values(problem) for problem in problems], (1, 0) if query.path.negated else (0, 1)

    def oriented(bounds: Sequence[ArrayLike]) -> Floats:
        return 1 - np.array(bounds) if query.path.negated else np.array(bounds)

    lower, upper = oriented([own.by_nodes[end] for own, end in zip(values, ends, strict=True)])
    is_open, nodes = (problems[0].undecided & problems[1].undecided)[evaluator.within], checker.nodes
    starts = {}
    for name, point in request.starts.items():
        if is_open[checker.lattice.boxes.locate(point)[0]]:
            least, most = oriented([own.starts[name][end] for own, end in zip(values, ends, strict=True)])
            starts[name] = float(least), float(most)
    by_nodes = Sheared(frame=nodes.frame, boxes=nodes.boxes, lower=lower, upper=upper, applies=is_open)
    return _AtPoints(by_nodes, (values[0].sampling + values[1].sampling) / 2, starts)


def _width(
    request: Request, asked: Property, by_cell: Floats, enclosure: Enclosure, sampling: Floats, checker: HistoryChecker
) -> Width:
    """`sampling` goes by the nodes' boxes."""
    lattice, nodes, readings = checker.lattice, checker.nodes, request.estimate.readings
    readings = readings[lattice.boxes.locate(readings) < lattice.boxes.size]
    widths = np.diff(enclosure.at(readings), axis=0)[0]
    shares = np.minimum(np.append(sampling, 1)[nodes.boxes.locate(readings @ nodes.frame)], widths)
    return width.of_history(
        request.partition,
        asked,
        by_cell,
        np.minimum(lattice.mean_by_cell(nodes.on_boxes(sampling, sampling, lattice.boxes)[1]), by_cell),
        np.array([widths, shares])[:, widths > 0],
        len(request.estimate.log.states),
        bool(request.starts),
    )


def _unknown(partition: Partition, asked: Property, reason: str) -> Found:
    """With no bounds at all."""
    cells, ends = (
        partition.grid.size,
        (-np.inf, np.inf) if asked.query and asked.query.reward is not None else (0.0, 1.0),
    )
    lower, upper, span = np.full(cells, ends[0]), np.full(cells, ends[1]), ends[1] - ends[0]
    sure = np.zeros(partition.known_states, dtype=bool)
    verdict = None if isinstance(asked.formula, Query) else verdicts(sure[:cells], ~sure[:cells])
    warn(reason)
    return Found(
        answer=Answer(lower, upper, verdict, strategy=None, certified=True, converged=True),
        width=Width(mean=span, largest=span, sampling=0.0, grid=span, spans_strategies=False, advice=reason),
        assumptions=[],
        sharpening=Sharpening(reason="it was not answered"),
        enclosure=Enclosure.constant(partition.grid, lower, upper),
        thresholds={part: (sure, ~sure) for part in walk(asked.formula) if isinstance(part, Threshold)},
    )


def _found(
    request: Request, asked: Property, by_box: Answer, evaluator: RunEvaluator, checker: HistoryChecker
) -> Found:
    boxes = checker.lattice.boxes
    enclosure = Enclosure.constant(boxes, by_box.lower[evaluator.within], by_box.upper[evaluator.within])
    answer = evaluator.by_cell(by_box)
    sampling = np.zeros(checker.nodes.boxes.size)
    starts: dict[str, tuple[float, float]] = {}
    # With several actions the two ends come from different runs, so they may cross.
    excesses = [np.max(evaluator.bound(query, False) - evaluator.bound(query, True)) for query in asked.queries]
    if asked.query:
        by_nodes, sampling, starts = _at_points(asked.query, request, evaluator, checker)
        enclosure = replace(enclosure, sheared=by_nodes) if checker.nodes.is_sheared else enclosure
        excesses += [np.max(by_nodes.lower - by_nodes.upper), *(np.subtract(*ends) for ends in starts.values())]
    if (excess := max(excesses, default=0)) > 0:
        reason = (
            f"{asked.text} has no bounds and no guarantee: its lower end came out {excess:.2g} above its upper one. "
            "So the actions of the log's fit do not add up, as the end for any controller takes them to."
        )
        return replace(_unknown(request.partition, asked, reason), is_refuted=True)
    for name in () if request.estimate.is_markov else request.pasts.keys() - starts.keys():
        # Its box says nothing of one past, unless no step is needed to tell.
        least, most = (float(end[0]) for end in enclosure.at(request.starts[name][None]))
        is_settled = least == most and (asked.query is not None or not queries_in(asked.formula))
        starts[name] = (least, most) if is_settled else (0.0, 1.0)
    degrees = list(checker.lattice.degrees)
    return Found(
        answer=answer,
        width=_width(request, asked, answer.upper - answer.lower, enclosure, sampling, checker),
        assumptions=_assumptions(request),
        sharpening=Sharpening(
            boxes=list(boxes.shape), degrees=degrees, stopped="budget", by="simulation", runs=checker.runs
        ),
        enclosure=enclosure,
        starts=starts,
        thresholds=evaluator.thresholds_by_cell(),
    )


def refusal_of(asked: Property) -> str:
    """Why runs of a log's fit cannot answer a property, and what would. It is empty if they can."""
    if any(query.adversary for query in asked.queries):
        cause = "a query that names both directions is about the interval MDP itself"
    elif not all(query.is_pctl for query in asked.queries):
        cause = "runs of its fit bound only next and until"
    else:
        return ""
    return (
        f"{asked.text} cannot be answered with the log's history, since {cause}. A previous axis may make the log "
        "Markov, and abstraction.history = 0 takes it to be, without a guarantee. Neither goes with a stated past."
    )


def _answerable(spec: Spec) -> list[Property]:
    return [asked for asked in spec.properties if not refusal_of(asked)]


def _longest_past(spec: Spec) -> int:
    return max((len(past.values) for past in spec.pasts.values()), default=0)


def reach(spec: Spec, unbounded: int = MOST_STEPS) -> int:
    """The longest lag between two readings of a run, or of the past that it states. Longer ones are averaged over."""
    steps = longest_horizon(_answerable(spec))
    return _longest_past(spec) + (unbounded if steps is None else steps)


def most_lags(spec: Spec) -> int:
    """How many earlier readings a fit of the log may use."""
    is_auto = not isinstance(spec.table.abstraction.history, int)
    return max(spec.most_lags, is_auto * min(reach(spec, unbounded=0), _MOST_AUTO_LAGS))


def history_of(spec: Spec, system: System, lags: int) -> HistoryEstimate:
    """Raises NotSharpened if the study cannot be answered by simulating its log's fit."""
    if not _answerable(spec):
        raise NotSharpened("runs of a log's fit bound only next and until, on the system itself")
    if system.discrete:
        raise NotSharpened("a fit with memory takes no discrete axis")
    mean = spec.table.abstraction.mean
    return estimated(system, lags, not (isinstance(mean, str) and mean == "linear"), _longest_past(spec))


def by_history(
    spec: Spec, partition: Partition, states: int, estimate: HistoryEstimate, seed: int, workers: Workers
) -> list[Found]:
    """For each of the study's properties. A strategy covers that many `states`."""
    given, wanted = spec.table.abstraction, _answerable(spec)
    request = Request(
        estimate=estimate,
        partition=partition,
        starts={name: box[:, 0] for name, box in spec.starts.items() if not np.ptp(box, axis=1).any()},
        pasts=spec.pasts,
        steps=longest_horizon(wanted),
        budget=given.budget,
        resamples=given.bootstrap or max(_RESAMPLES, 2 * math.ceil(given.confidence / (1 - given.confidence))),
        confidence=given.confidence,
        seed=seed,
    )
    checker = HistoryChecker(request, workers)
    evaluator = RunEvaluator(partition, checker.lattice, checker, {}, states)
    answers = dict(zip(wanted, evaluator.answers(wanted), strict=True))
    for asked in wanted:
        warn_if_leaving_succeeds(asked, evaluator)
    return [
        _found(request, asked, answers[asked], evaluator, checker)
        if asked in answers
        else _unknown(partition, asked, refusal_of(asked))
        for asked in spec.properties
    ]


def outcomes_without_starts(
    spec: Spec, system: System, partition: Partition, lags: int, seed: int, workers: Workers
) -> list[Found]:
    """The bounds by cell on each of the study's properties, from a fit on at most that many earlier readings."""
    estimate, spec = history_of(spec, system, lags), replace(spec, starts={}, pasts={})
    return by_history(spec, partition, partition.known_states, estimate, seed, workers)
