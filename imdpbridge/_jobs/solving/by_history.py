"""Bounds on a log with memory, or on one that lies on a thin set, from runs of its fit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from abstraction.history.estimate import HistoryEstimate, estimated
from abstraction.lattice.enclosure import Enclosure, Sheared
from abstraction.layout import Layout
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import NotSharpened
from abstraction.runtime.parallel import Workers
from abstraction.sources.system import System
from checkers.history.checker import HistoryChecker, Request
from checkers.lattice.on_boxes import BoxEvaluator
from checkers.logic.evaluate import Answer
from checkers.logic.formula import Property, Query, longest_horizon, queries_in
from imdpbridge._jobs.solving import width
from imdpbridge._jobs.solving.found import Found, warn_if_leaving_succeeds
from imdpbridge._records import Sharpening, Width
from imdpbridge._study.spec import Spec

# Twenty for each variant of the fit. More would leave each too few runs.
_RESAMPLES = 60
_QUANTITY = (
    "The log has memory. Each bound is on the probability given the present reading, averaged over the pasts with "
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
    return sentences + [_OWN_PAST] * has_past + [_FORESIGHT] * (len(request.layout.actions) > 1)


class _AtPoints(NamedTuple):
    """A query's bounds on the nodes' boxes, the band's share of their width, and its bounds at the starts."""

    by_nodes: Sheared
    sampling: Floats
    starts: dict[str, tuple[float, float]]


def _at_points(query: Query, request: Request, evaluator: BoxEvaluator, checker: HistoryChecker) -> _AtPoints:
    problems = [evaluator.problem(query, upper) for upper in (False, True)]
    # A negated path takes each end from the other end of its problem.
    values, ends = [checker.values(problem) for problem in problems], (1, 0) if query.path.negated else (0, 1)

    def oriented(bounds: Sequence[ArrayLike]) -> Floats:
        return np.sort(1 - np.array(bounds) if query.path.negated else np.array(bounds), axis=0)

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
        request.layout,
        asked,
        by_cell,
        np.minimum(lattice.mean_by_cell(nodes.on_boxes(sampling, sampling, lattice.boxes)[1]), by_cell),
        np.array([widths, shares])[:, widths > 0],
        len(request.estimate.log.states),
        bool(request.starts),
    )


def _found(
    request: Request, asked: Property, by_box: Answer, evaluator: BoxEvaluator, checker: HistoryChecker
) -> Found:
    boxes = checker.lattice.boxes
    # The two ends of a range are estimated apart, so chance may cross them.
    lower, upper = np.minimum(by_box.lower, by_box.upper), np.maximum(by_box.lower, by_box.upper)
    answer = evaluator.by_cell(replace(by_box, lower=lower, upper=upper))
    enclosure = Enclosure.constant(boxes, lower[evaluator.within], upper[evaluator.within])
    sampling = np.zeros(checker.nodes.boxes.size)
    starts: dict[str, tuple[float, float]] = {}
    if asked.query:
        by_nodes, sampling, starts = _at_points(asked.query, request, evaluator, checker)
        enclosure = replace(enclosure, sheared=by_nodes) if checker.nodes.is_sheared else enclosure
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


def history_of(spec: Spec, system: System, lags: int) -> HistoryEstimate:
    """Raises NotSharpened if the study cannot be answered by simulating its log's fit."""
    if any(query.adversary for asked in spec.properties for query in queries_in(asked.formula)):
        raise NotSharpened("a query that names both directions is about the interval MDP itself")
    if not all(query.is_pctl for asked in spec.properties for query in asked.queries):
        raise NotSharpened("runs of a log's fit bound only next and until")
    if system.discrete:
        raise NotSharpened("a fit with memory takes no discrete axis")
    mean = spec.table.abstraction.mean
    return estimated(system, lags, may_bend=not (isinstance(mean, str) and mean == "linear"))


def by_history(
    spec: Spec, layout: Layout, states: int, estimate: HistoryEstimate, seed: int, workers: Workers
) -> list[Found]:
    """For each of the study's properties. A strategy covers that many `states`."""
    given = spec.table.abstraction
    request = Request(
        estimate=estimate,
        layout=layout,
        starts={name: box[:, 0] for name, box in spec.starts.items() if not np.ptp(box, axis=1).any()},
        pasts=spec.pasts,
        steps=longest_horizon(spec.properties),
        budget=given.budget,
        resamples=given.bootstrap or max(_RESAMPLES, 2 * math.ceil(given.confidence / (1 - given.confidence))),
        confidence=given.confidence,
        seed=seed,
    )
    checker = HistoryChecker(request, workers)
    evaluator = BoxEvaluator(layout, checker.lattice, checker, {}, states)
    answers = evaluator.answers(spec.properties)
    for asked in spec.properties:
        warn_if_leaving_succeeds(asked, evaluator, checker.lattice.boxes.size, layout)
    return [
        _found(request, asked, by_box, evaluator, checker)
        for asked, by_box in zip(spec.properties, answers, strict=True)
    ]
