"""Bounds on a log with memory, or on one that lies on a thin set, from runs of its fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from abstraction.discretise.abstraction import Abstraction
from abstraction.facts import (
    ESTIMATE,
    NOT_APPLICABLE,
    Advice,
    Assumes,
    Assumption,
    Guarantee,
    Kind,
    Obstacle,
    Refusal,
    Remedy,
    Sharpening,
)
from abstraction.imdp.partition import Partition
from abstraction.methods.history.estimate import HistorySource, whitening
from abstraction.runtime.arrays import Bounds, Floats, Ints, Mask
from abstraction.runtime.calls import stream
from abstraction.runtime.progress import warn
from abstraction.space.grid import Grid, closed_cells, half_open, usual_widths, with_edges
from abstraction.space.lattice import Enclosure, Lattice, Sheared, merged_edges, subdivided
from checkers.logic.evaluate import Answer, verdicts
from checkers.logic.formula import Property, Query, Threshold, longest_horizon, queries_in, walk
from checkers.problem import Problem, Solution
from checkers.verifiers.history.runs import (
    Estimates,
    Experiment,
    Group,
    Origins,
    RangeQuery,
    Runs,
    Task,
    outcomes,
    strategy,
)
from checkers.verifiers.on_boxes import RunEvaluator
from checkers.verifiers.verifier import (
    NOTHING_LEFT,
    Budget,
    Outcome,
    Sentences,
    WidthShares,
    longer_log,
    sharpening_on,
    spans_strategies,
    warn_if_leaving_succeeds,
)

# Readings are thin if some axis has less than this share of its spread left, given those before it. Boxes along the
# axes would then have most of their corners far from the log.
_THIN = 0.3
_MOST_BOXES = 250_000  # Of the lattice. It needs no runs, only memory.
_MOST_TOUCHED = 3  # A box of the lattice that spans more nodes along an axis would have useless bounds anyway.

# Simulated steps for each problem at a budget of 1. They grow as its cube root, as the log soon limits the gain.
_STEPS = 4e6
_USUAL_STEPS = 20  # Of a run with no step bound, to choose the nodes by.
# Along each axis, by the number of axes: fewer nodes would miss whole features. In more axes only starts get runs.
_FEWEST_NODES, _MOST_NODES = {1: 48, 2: 16, 3: 8, 4: 5}, 256
# For each origin and resample. With the most, the runs' own noise is well below that of any log.
_FEWEST_RUNS, _USUAL_RUNS, _MOST_RUNS = 20, 150, 1500
_PILOT_RUNS = 300

_Starts = dict[str, tuple[float, float]]


def _image(lows: Floats, highs: Floats, matrix: Floats) -> Bounds:
    """Boxes that hold the images of others."""
    rising, falling = matrix.clip(0), matrix.clip(None, 0)
    return lows @ rising + highs @ falling, highs @ rising + lows @ falling


@dataclass(frozen=True)
class Nodes:
    """The corners of some `boxes`, in the coordinates x @ `frame`. They cover the readings of a log."""

    frame: Floats
    boxes: Grid

    @classmethod
    def covering(cls, readings: Floats, cells: Grid, side: int) -> "Nodes":
        """About that many nodes along each axis. Unless the readings are thin, they lie on the edges of cells."""
        white = whitening(readings)
        if (np.diag(white) * readings.std(axis=0) > 1 / _THIN).any():
            frame = white / np.diag(white)
            ends = zip((readings @ frame).min(axis=0), (readings @ frame).max(axis=0), strict=True)
            slack = 1e-9 * np.abs(readings).max() + 1e-300
            even = [np.linspace(low - slack, high + slack, side) for low, high in ends]
            return cls(frame, with_edges(cells, even))
        edges = []
        for column, (low, high), width in zip(readings.T, cells.domain, usual_widths(cells), strict=True):
            first, last = np.clip([column.min(), column.max()], low, high)
            spacing = width * 2.0 ** round(math.log2(max(last - first, width) / side / width))
            along = np.arange(math.floor((first - low) / spacing) - 1, math.ceil((last - low) / spacing) + 2)
            edges.append(np.unique((low + spacing * along).clip(low, high)))
        return cls(np.eye(len(cells.axes)), with_edges(cells, edges))

    @property
    def is_sheared(self) -> bool:
        return not np.array_equal(self.frame, np.eye(len(self.frame)))

    @cached_property
    def own(self) -> Lattice:
        return Lattice(self.boxes, self.boxes, (0,) * len(self.frame))

    @cached_property
    def points(self) -> Floats:
        """The nodes, in the study's coordinates."""
        return self.own.corner_points() @ np.linalg.inv(self.frame)

    @cached_property
    def extents(self) -> Bounds:
        """The corners of a box around each of the boxes, in the study's coordinates."""
        return _image(*closed_cells(self.boxes), np.linalg.inv(self.frame).astype(np.float64))

    def lattice(self, partition: Partition) -> Lattice:
        """Boxes along the study's axes, as fine as these, that no region of boxes cuts."""
        cells, degrees = partition.grid, (0,) * len(self.frame)
        edges = merged_edges(cells, partition.region_edges, None if self.is_sheared else self.boxes.edges)
        boxes = with_edges(cells, edges)
        if self.is_sheared or partition.has_curves:
            per_unit = 2 * (np.abs(self.frame) / usual_widths(self.boxes)).max(axis=1)
            finer = (subdivided(cells, edges, per_unit / 2**halvings, 1) for halvings in range(40))
            boxes = next((one for one in finer if one and one.size <= _MOST_BOXES), boxes)
        return Lattice(cells, boxes, degrees)

    def between(self, values: Floats) -> Floats:
        """How far a function may go in each box beyond its values at the corners. NaN is a node without one.

        That is where the values turn: twice what a parabola through three of them would allow.
        """
        table, total = values.reshape(np.add(self.boxes.shape, 1)), np.zeros(self.boxes.size)
        for axis in range(table.ndim):
            rises = np.diff(table, axis=axis, prepend=np.nan, append=np.nan)
            before, after = np.delete(rises, -1, axis), np.delete(rises, 0, axis)
            turns = np.where(before * after < 0, np.abs(after - before) / 4, 0)
            total += turns.ravel()[self.own.corners_of].max(axis=1)
        return total

    def on_boxes(self, lower: Floats, upper: Floats, boxes: Grid) -> Bounds:
        """Bounds on other boxes, along the study's axes, from bounds on these."""
        lows, highs = _image(*closed_cells(boxes), self.frame)
        # Round-off alone must not make a box reach into the next.
        slack = np.minimum(1e-9 * usual_widths(self.boxes), (highs - lows) / 2)
        edges = half_open(self.boxes)
        firsts, lasts = (
            np.array([np.searchsorted(along, column, "right") for along, column in zip(edges, ends.T, strict=True)])
            for ends in (lows + slack, highs - slack)
        )
        tables = [
            np.pad(end.reshape(self.boxes.shape), 1, constant_values=beyond)
            for beyond, end in enumerate((lower, upper))
        ]
        is_small = (lasts - firsts < _MOST_TOUCHED).all(axis=0)
        least, most = is_small.astype(np.float64), (~is_small).astype(np.float64)
        for offsets in np.ndindex(*np.minimum((lasts - firsts).max(axis=1) + 1, _MOST_TOUCHED)):
            places = tuple(np.minimum(firsts + np.array(offsets)[:, None], lasts))
            least, most = np.minimum(least, tables[0][places]), np.maximum(most, tables[1][places])
        return least, most


@dataclass(frozen=True, kw_only=True)
class Values:
    """One problem's `solution` on the lattice. The rest holds where it is undecided: bounds on the nodes' boxes, and at
    the starts. `sampling` is the part of the former's width that the band makes.
    """

    solution: Solution
    by_nodes: Bounds
    starts: _Starts
    sampling: Floats


class HistoryChecker:
    """`steps` is the longest horizon, if all properties have one."""

    def __init__(self, source: HistorySource, partition: Partition, steps: int | None, budget: Budget) -> None:
        self.source, self.partition = source, partition
        self._workers, self._work = budget.workers, _STEPS * math.cbrt(budget.work)
        estimate, cells = source.estimate, self.partition.grid
        affordable = self._work / (source.resamples * _USUAL_RUNS * max(steps or _USUAL_STEPS, 1))
        side = min(max(round(affordable ** (1 / len(cells.axes))), _FEWEST_NODES.get(len(cells.axes), 2)), _MOST_NODES)
        self.nodes = Nodes.covering(estimate.readings, cells, side)
        self.lattice = self.nodes.lattice(self.partition)
        self._without_data = estimate.without_data(self.lattice.boxes)
        self._solved_values: dict[object, Values] = {}
        self.runs = 0

    def __call__(self, problems: Sequence[Problem]) -> list[Solution]:
        solutions = [self.values(problem).solution for problem in problems]
        return [
            one if problem.wants_strategy else replace(one, choices=None)
            for problem, one in zip(problems, solutions, strict=True)
        ]

    def _has_perfect_information(self, problem: Problem) -> bool:
        """The end of a range that lies on the side of the aim must hold for any controller."""
        return self._without_data.shape[1] > 1 and problem.direction is problem.adversary

    def values(self, problem: Problem) -> Values:
        direction = problem.direction if self._without_data.shape[1] > 1 else None
        key = problem.path.key, direction, self._has_perfect_information(problem)
        if key not in self._solved_values:
            self._solved_values[key] = self._solved(problem)
        return self._solved_values[key]

    def _steps_per_run(self, task: Task, choices: Ints, rng: np.random.Generator) -> float:
        estimate = task.estimate
        is_open = np.append(task.problem.undecided[: self.lattice.boxes.size], False)
        rows = np.flatnonzero(is_open[self.lattice.boxes.locate(estimate.readings)])
        if not len(rows):
            return task.steps
        picks = rng.choice(rows, _PILOT_RUNS)
        points = estimate.readings[picks]
        runs = Runs(estimate, estimate.fit, *estimate.pasts.moved(picks, points), int(rng.integers(2**63)))
        return outcomes(task, runs, points, choices[task.partition.grid.locate(points)], choices)[1] / _PILOT_RUNS

    def _start_groups(self, choices: Ints, runs: int) -> list[Group]:
        estimate, groups = self.source.estimate, []
        for name, point in self.source.starts.items():
            origins = Origins.at(estimate, point[None], np.zeros(len(point)))
            if name in self.source.pasts and not estimate.is_markov:
                origins = Origins.after(estimate, point, self.source.pasts[name])
            groups.append(Group(origins, choices[self.partition.grid.locate(point)], runs))
        return groups

    def _on_node_boxes(self, needed: Ints, corners: Ints, estimates: Estimates) -> Floats:
        """Three rows by box: the lower and the upper bounds, and the band's part of their distance.

        Each of the `needed` boxes has its `corners` among the origins, once for each first action in it.
        """
        size, middles = self.nodes.boxes.size, np.full(len(self.nodes.points), np.nan)
        middles[self.nodes.own.corners_of[needed]] = estimates.middle[corners]
        lower, upper, sampling = np.where(
            np.isin(np.arange(size), needed), [[1.0], [0.0], [0.0]], [[0.0], [1.0], [1.0]]
        )
        np.minimum.at(lower, needed, estimates.lower[corners].min(axis=1))
        np.maximum.at(upper, needed, estimates.upper[corners].max(axis=1))
        np.maximum.at(sampling, needed, (estimates.upper - estimates.lower)[corners].max(axis=1))
        between = self.nodes.between(middles)
        return np.array([lower - between, upper + between, sampling]).clip(0, 1)

    def _groups(self, task: Task, choices: Ints, nodes: Ints, first: Ints, rng: np.random.Generator) -> list[Group]:
        """The groups of runs: the nodes with their first actions, and then each start. Starts get half as much work."""
        source, spacing = self.source, usual_widths(self.nodes.boxes) * (not self.nodes.is_sheared)
        origins = Origins.at(source.estimate, self.nodes.points[nodes], spacing)
        # With perfect information a run tries every action, and is seldom decided early.
        tries = self._without_data.shape[1] * task.steps
        steps = tries if self._has_perfect_information(task.problem) else self._steps_per_run(task, choices, rng)
        per_resample = self._work / source.resamples / max(steps, 1)
        node_runs, start_runs = (
            int(np.clip(per_resample / max(count, 1), _FEWEST_RUNS, _MOST_RUNS))
            for count in (origins.are_supported.sum(), 2 * len(source.starts))
        )
        return [Group(origins, first, node_runs), *self._start_groups(choices, start_runs)]

    def _estimates(
        self, task: Task, choices: Ints, is_wanted: Mask, rng: np.random.Generator
    ) -> tuple[Floats, list[Estimates]]:
        """The rows of `_on_node_boxes` for the nodes' boxes that meet a wanted one, and what each start gets."""
        source, boxes, nodes = self.source, self.lattice.boxes, self.nodes
        first, count = choices[self.lattice.cell_of], len(nodes.points)
        actions = np.unique(first)
        meets = [RangeQuery(boxes, is_wanted & (first == action))(*nodes.extents) for action in actions]
        taken, needed = np.nonzero(meets)
        pairs, corners = np.unique(actions[taken, None] * count + nodes.own.corners_of[needed], return_inverse=True)
        groups = self._groups(task, choices, pairs % count, pairs // count, rng)
        self.runs += source.resamples * sum(int(group.origins.are_supported.sum()) * group.runs for group in groups)
        followed = None if self._has_perfect_information(task.problem) else choices
        experiment = Experiment(task, groups, followed, source.seed, key=len(self._solved_values))
        at_nodes, *at_starts = experiment.estimates(source.resamples, source.confidence, self._workers)
        return self._on_node_boxes(needed, corners.reshape(len(needed), 2 ** len(boxes.axes)), at_nodes), at_starts

    def _solved(self, problem: Problem) -> Values:
        source, boxes, without_data = self.source, self.lattice.boxes, self._without_data
        task = Task(source.estimate, self.partition, self.lattice, without_data, problem)
        rng = stream(source.seed, "history strategy", len(self._solved_values))
        choices: Ints = np.zeros(self.partition.grid.size, dtype=np.int64)
        lacks_data, is_open = np.asarray(without_data.any(axis=1)), problem.undecided[: boxes.size]
        if without_data.shape[1] > 1 and not self._has_perfect_information(problem) and task.steps:
            choices = strategy(task, self._work / 2, rng)
            lacks_data = without_data[np.arange(boxes.size), choices[self.lattice.cell_of]]
        is_wanted = is_open & ~lacks_data & (len(boxes.axes) in _FEWEST_NODES)
        (lower, upper, sampling), at_starts = self._estimates(task, choices, is_wanted, rng)
        ends = np.tile(problem.goal.astype(np.float64), (2, 1))
        on_boxes = np.where(lacks_data, [[0.0], [1.0]], self.nodes.on_boxes(lower, upper, boxes))
        ends[:, np.flatnonzero(is_open)] = on_boxes[:, is_open]
        starts = {
            name: (0.0, 1.0) if lacks_data[boxes.locate(point)[0]] else (float(least[0]), float(most[0]))
            for (name, point), (least, most, _) in zip(source.starts.items(), at_starts, strict=True)
        }
        by_step = np.tile(choices, (1 if problem.steps is None else problem.steps, 1))
        solution = Solution(ends[0], ends[1], by_step)
        return Values(solution=solution, by_nodes=(lower, upper), starts=starts, sampling=sampling)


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
        Assumption(Assumes.LATEST_STRETCH),
        *[Assumption(Assumes.STATED_PAST)] * (bool(source.pasts) and not estimate.is_markov),
        *[Assumption(Assumes.PERFECT_INFORMATION)] * (len(partition.actions) > 1),
    ]


def _at_points(query: Query, evaluator: RunEvaluator, checker: HistoryChecker) -> tuple[Sheared, Floats, _Starts]:
    """A query's bounds on the nodes' boxes, the band's share of their width, and its bounds at the starts."""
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
    return by_nodes, (values[0].sampling + values[1].sampling) / 2, starts


def _advice(source: HistorySource, partition: Partition, spans: bool, usual: float, by_sampling: float) -> Sentences:
    """The advice on the `usual` width at the log's own readings, of which that much is `by_sampling`."""
    advice = (Advice(Remedy.AT_READINGS, usual),)
    if by_sampling > usual / 2:
        return *advice, Advice(Remedy.MOSTLY_SAMPLING), longer_log(by_sampling, len(source.estimate.log.states))
    if len(partition.actions) > 1:
        return *advice, Advice(Remedy.DIRECTION if spans else Remedy.BETTER_INFORMED)
    return advice if source.starts else (*advice, Advice(Remedy.NAME_STARTS))


def _width(
    formula: Property, widths: Floats, enclosure: Enclosure, sampling: Floats, checker: HistoryChecker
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
    formula: Property, kind: Kind, by_box: Answer, evaluator: RunEvaluator, checker: HistoryChecker
) -> Outcome:
    source, boxes = checker.source, checker.lattice.boxes
    enclosure = Enclosure.constant(boxes, by_box.lower[evaluator.within], by_box.upper[evaluator.within])
    answer, sampling = evaluator.by_cell(by_box), np.zeros(checker.nodes.boxes.size)
    starts: _Starts = {}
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
