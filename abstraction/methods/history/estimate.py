"""From a log to all that simulates it: two fits, the pasts to start from, and tests of what the fits leave."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from abstraction.discretise.abstraction import Source
from abstraction.estimation.independence import TOLERATED, Residuals, link, normal_scores
from abstraction.estimation.predictive import has_fine_structure
from abstraction.estimation.regression import PLAIN_GAIN
from abstraction.facts import Obstacle, Refusal
from abstraction.logs.diagnosis import LATEST, Finding, drifts, earlier_steps, ignored_columns, strongest
from abstraction.logs.log import BLOCKS, Log, Past, TimeSeries, blocks_of, drivers_of, time_step
from abstraction.methods.history.autoregression import Autoregression, Sensor
from abstraction.methods.history.terms import LEVELS, Design, Summary, chosen_terms
from abstraction.runtime.arrays import Floats, Ints, Mask, offsets_of, owners, spread_over
from abstraction.runtime.errors import NotSharpened
from abstraction.runtime.files import JsonObject
from abstraction.space.grid import Grid, usual_widths
from abstraction.system.system import System

MOST_STEPS = 1000  # A run of the fit that is still undecided then counts both ways.
# Neighbours lie within this many bandwidths of Scott's rule. What distance does to a past is taken out to first order.
_BANDWIDTHS = 1.5
_MOST_NEIGHBOURS, _FEWEST_NEIGHBOURS = 2000, 5
_ROWS_FOR_SLOPES = 20_000  # More would not change them.
_FLAT = 1e-12  # No direction is taken to have less than this share of the largest variance.

# The fewest carry a line through a few lags. The most give a band of under 0.01, and keep the time bounded.
_FEWEST_ROWS, _MOST_ROWS = 60, 100_000
_MARGIN = 0.1  # Of the domain. As for a Markov fit, transitions that start this near it still count.
# What a split among the donors must gain: for the chosen fit, more than the best of many splits gains by chance.
_SPLIT_PRICES = (10.0, 5.0)
_TIED_TO_THE_PAST = 1e-3  # A driver that the past leaves less than this share of has no effect that could be measured.

_EXPLAINED = 1e-6  # Less than this share of a covariate is round-off of the terms that hold it.
_LEAST_NOISE = 0.01  # As a share of a usual step. Smaller residuals are errors of the fit, and have a pattern anyway.


def whitening(points: Floats) -> Floats:
    """The matrix that gives the points unit covariance, and mixes each axis only with those before it."""
    spread = points.std(axis=0) + 1e-300
    scaled = (points - points.mean(axis=0)) / spread
    factor = np.linalg.cholesky(scaled.T @ scaled / len(points) + _FLAT * np.eye(len(spread)))
    return np.linalg.inv(factor).T / spread[:, None]


def bandwidth(points: Floats) -> float:
    """The radius of a neighbourhood by Scott's rule, in standard deviations."""
    return _BANDWIDTHS * len(points) ** (-1 / (points.shape[1] + 4))


class Neighbours(NamedTuple):
    """The neighbouring `rows` of each of some points, nearest first, end to end as `offsets` says."""

    rows: Ints
    offsets: Ints

    @classmethod
    def of(cls, keys: Floats, points: Floats, least_reach: Floats) -> "Neighbours":
        """The points' neighbours among `keys`, by Mahalanobis distance, to at least `least_reach` along each key."""
        matrix, origin = whitening(keys), keys.mean(axis=0)
        tree, whitened = KDTree((keys - origin) @ matrix), (points - origin) @ matrix
        reach = max(bandwidth(keys), float(np.linalg.norm(least_reach / (keys.std(axis=0) + 1e-300))))
        most = min(max(round(len(keys) ** 0.8 / 2), 2 * _FEWEST_NEIGHBOURS), len(keys))
        radii = np.minimum(tree.query(whitened, [most])[0][:, 0] * (1 + 1e-9) + 1e-9, reach)
        by_point = []
        for point, radius in zip(whitened, radii, strict=True):
            rows = np.array(tree.query_ball_point(point, radius, return_sorted=True), dtype=np.int64)
            rows = rows[spread_over(len(rows), _MOST_NEIGHBOURS)] if len(rows) else rows
            # Equal readings come in an order that favours no part of the log.
            by_point.append(rows[np.lexsort((rows * 0.618 % 1, np.linalg.norm(tree.data[rows] - point, axis=1)))])
        return cls(np.concatenate([np.empty(0, np.int64), *by_point]), offsets_of([len(rows) for rows in by_point]))

    @property
    def are_enough(self) -> Mask:
        return np.diff(self.offsets) >= _FEWEST_NEIGHBOURS

    def nearer_half(self) -> "Neighbours":
        counts, point = np.diff(self.offsets), owners(self.offsets)
        halves = np.minimum(np.maximum(counts // 2, _FEWEST_NEIGHBOURS), counts)
        return Neighbours(self.rows[np.arange(len(point)) - self.offsets[point] < halves[point]], offsets_of(halves))

    def effective_blocks(self, blocks: Ints) -> Floats:
        """About how many blocks of the log each point's neighbours come from, by Kish's formula."""
        points = len(self.offsets) - 1
        counts = np.bincount(owners(self.offsets) * BLOCKS + blocks[self.rows], minlength=points * BLOCKS)
        return np.diff(self.offsets) ** 2 / np.maximum((counts.reshape(points, BLOCKS) ** 2).sum(axis=1), 1)

    def drawn(self, weights: Floats, points: Ints, uniform: Floats) -> Ints:
        """A row for each of the `points`, in proportion to the rows' weights."""
        ends = np.append(0, np.cumsum(weights[self.rows]))
        first, last = self.offsets[points], self.offsets[points + 1]
        places = np.searchsorted(ends, ends[first] + uniform * (ends[last] - ends[first]), "right") - 1
        return self.rows[places.clip(first, last - 1)]


@dataclass(frozen=True, kw_only=True)
class Pasts:
    """The windows of those `rows` of a series. Each row has something that is `known` of it, the present reading first.

    `slopes` says how the rest of a window goes with that, shape (known, lags + 1, columns).
    """

    series: TimeSeries
    rows: Ints
    lags: int
    known: Floats
    slopes: Floats

    @classmethod
    def of(cls, series: TimeSeries, rows: Ints, lags: int, known: Floats) -> "Pasts":
        some = spread_over(len(rows), _ROWS_FOR_SLOPES)
        windows = _at_reading(series.windows(rows[some], lags), known[some, : series.axes])
        design = Design.of(np.column_stack([np.ones(len(some)), known[some] - known[some].mean(axis=0)]))
        slopes = design.coefficients(windows.reshape(len(some), -1))[1:].reshape(-1, *windows.shape[1:])
        return cls(series=series, rows=rows, lags=lags, known=known, slopes=slopes)

    def moved(self, picks: Ints, known: Floats) -> tuple[Floats, Floats]:
        """The windows of some of the rows as they would be with other things `known`, and their times."""
        rows, axes = self.rows[picks], self.series.axes
        windows = _at_reading(self.series.windows(rows, self.lags), self.known[picks, :axes])
        windows += np.tensordot(known - self.known[picks], self.slopes, 1)
        windows[:, -1, :axes] = known[:, :axes]
        return windows, self.series.clock[rows]


def _at_reading(windows: Floats, readings: Floats) -> Floats:
    """The windows, moved by whole turns of the axes that wrap, so that they end in those readings."""
    turns = readings - windows[:, -1, : readings.shape[1]]
    if turns.any():
        windows[:, :, : readings.shape[1]] += turns[:, None]
    return windows


@dataclass(frozen=True, kw_only=True)
class HistoryEstimate:
    """A `fit` and a more flexible `alternative`, from some `rows` of the `usable` ones, which have a whole window."""

    system: System
    log: Log
    series: TimeSeries
    usable: Ints
    rows: Ints
    sensor: Sensor
    fit: Autoregression
    alternative: Autoregression

    @property
    def window(self) -> int:
        """How many earlier readings a run needs. The alternative takes no fewer than the fit."""
        return self.alternative.terms.window

    @property
    def is_markov(self) -> bool:
        return not self.window

    @cached_property
    def readings(self) -> Floats:
        return self.log.states[self.rows]

    @cached_property
    def pasts(self) -> Pasts:
        """The pasts to start from when only the present reading is known."""
        return Pasts.of(self.series, self.rows, self.window, self.readings)

    @cached_property
    def summary(self) -> Summary:
        return self.fit.terms.summary(self.series.values, self.series.places[self.rows], self.series.clock[self.rows])

    def lacks_fit(self, risk: float) -> bool:
        """Whether the residuals change with the present reading or input faster than the fit can follow."""
        terms, changes, residuals = self.fit.terms, self.series.changes[self.rows], self.fit.donors.residuals
        if terms.bends and len(terms.bends.knots) == len(LEVELS[-1][0]):
            # The finest splines may follow a part of a faint feature, and so hide it.
            plain, bent = (Design.of(of(self.summary)).residuals(changes) for of in (terms.linear, terms.of_mean))
            residuals = np.where(plain.var(axis=0) < np.exp(PLAIN_GAIN) * bent.var(axis=0), plain, residuals)
        is_noisy = self.fit.largest > _LEAST_NOISE * changes.std(axis=0)
        is_noisy[list(self.system.copies)] = False
        return has_fine_structure(self.log.regressors[self.rows], residuals[:, is_noisy], risk)

    @property
    def unseen(self) -> float:
        """The chance of a step that is unlike all logged ones, by the rule of three."""
        return 3 / len(self.rows)

    def drivers(self, action: int, readings: Floats) -> Floats:
        if self.log.inputs is not None:
            return self.system.inputs_at(action, readings)
        return np.tile(np.eye(len(self.log.actions))[action, 1:], (len(readings), 1))

    def without_data(self, boxes: Grid) -> Mask:
        """Whether no transition starts within a bandwidth of each box, with drivers like each action's."""
        logged, axes = np.hstack([self.readings, drivers_of(self.log)[self.rows]]), len(boxes.axes)
        reach = bandwidth(logged) * logged.std(axis=0) + 1e-9 * np.abs(logged).max(axis=0) + 1e-300
        reach[:axes] = np.maximum(reach[:axes], self.sensor.steps) + usual_widths(boxes) / 2
        tree, columns = KDTree(np.unique(np.round((logged - logged[0]) / reach, 1), axis=0)), []
        for action in range(len(self.system.actions)):
            points = (np.hstack([boxes.centres, self.drivers(action, boxes.centres)]) - logged[0]) / reach
            columns.append(np.isinf(tree.query(points, p=np.inf, distance_upper_bound=1)[0]))
        return np.column_stack(columns)

    def describe(self) -> JsonObject:
        terms = self.fit.terms
        return {
            "lags": int(terms.lags.max(initial=0)),
            "noise_lags": int(terms.spans.max(initial=0)),
            "window": self.window,
            "cycles": [float(f"{cycle.period:.5g}") for cycle in terms.cycles],
            "mean": "nonlinear" if terms.bends else "linear",
            "transitions": len(self.rows),
        }


def _require_free_drivers(estimate: HistoryEstimate) -> None:
    """Refuse inputs that follow from the readings, whose effect cannot be told from that of what set them."""
    summary, axes = estimate.summary, estimate.series.axes
    without = summary._replace(present=np.hstack([summary.present[:, :axes], 0 * summary.present[:, axes:]]))
    drivers = summary.present[:, axes:]
    left = Design.of(estimate.fit.terms.linear(without)).residuals(drivers)
    if (left.std(axis=0) < _TIED_TO_THE_PAST * drivers.std(axis=0)).any():
        raise NotSharpened(Refusal(Obstacle.TIED_INPUTS))


def estimated(system: System, most_lags: int, may_bend: bool, stated: int = 0) -> HistoryEstimate:
    """The estimate from the system's log, for pasts of up to `stated` readings, or else it raises NotSharpened."""
    log = system.sampled_log
    assert log is not None
    series, (low, high) = TimeSeries.of(log, system.edges.periods), system.domain.T
    usable = np.flatnonzero((np.abs(log.states - (low + high) / 2) <= (0.5 + _MARGIN) * (high - low)).all(axis=1))
    if len(usable) < _FEWEST_ROWS:
        raise NotSharpened(Refusal(Obstacle.SHORT_LOG, len(usable), _FEWEST_ROWS))
    is_fitted = ~np.isin(np.arange(series.axes), list(system.copies))
    choices = chosen_terms(series, usable, system.edges, is_fitted, most_lags, stated, time_step(log), may_bend)
    usable = usable[series.depths[usable] >= choices[1].window]
    rows = usable[spread_over(len(usable), _MOST_ROWS)]
    sensor = Sensor.of(log.states[rows], log.following[rows], system.edges, system.copies)
    atoms, blocks = sensor.atoms_among(log.following[rows]), blocks_of(log)[rows]
    fit, alternative = (
        Autoregression.of(
            terms,
            terms.summary(series.values, series.places[rows], series.clock[rows]),
            series.changes[rows],
            atoms,
            blocks,
            price,
        )
        for terms, price in zip(choices, _SPLIT_PRICES, strict=True)
    )
    estimate = HistoryEstimate(
        system=replace(system, step=None, log=None, dynamics=None),
        log=log,
        series=series,
        usable=usable,
        rows=rows,
        sensor=sensor,
        fit=fit,
        alternative=alternative,
    )
    _require_free_drivers(estimate)
    return estimate


def _left_of(design: Design, values: Floats) -> Residuals:
    known = np.isfinite(values)
    filled = np.where(known, values, values[known].mean() if known.any() else 0)
    left = design.residuals(filled)
    return Residuals(np.where(known & (left.std() > _EXPLAINED * filled.std()), left, np.nan), 0.0)


def _outcomes(
    estimate: HistoryEstimate, residuals: Floats, of_mean: Design, of_size: Design
) -> dict[str, tuple[Residuals, Residuals]]:
    """The location and the scale of the residuals, for each axis that is no copy of another."""
    system = estimate.system
    scores = {axis: normal_scores(residuals[:, at]) for at, axis in enumerate(system.axes) if at not in system.copies}
    return {axis: (_left_of(of_mean, outcome), _left_of(of_size, np.abs(outcome))) for axis, outcome in scores.items()}


def _drifts(estimate: HistoryEstimate) -> list[Finding]:
    """The drifts in what the fit leaves without its long averages, which would follow a drift and so hide it."""
    series, terms = estimate.series, replace(estimate.fit.terms, spans=estimate.fit.terms.spans[:0])
    rows = np.union1d(estimate.rows, estimate.usable[-LATEST:])
    summary = terms.summary(series.values, series.places[rows], series.clock[rows])
    summary = summary._replace(means=summary.means[:, np.diff(terms.lags, prepend=0) == 1])
    of_mean, of_size = Design.of(terms.linear(summary)), Design.of(terms.of_size(summary))
    outcomes = _outcomes(estimate, of_mean.residuals(series.changes[rows]), of_mean, of_size)
    return list(drifts(estimate.log, rows, outcomes))


def examine_residuals(estimate: HistoryEstimate, lags: int) -> list[Finding]:
    """The findings of `examine`, but given all that the fit takes, and for memory of up to that many `lags`."""
    terms, log, rows, links = estimate.fit.terms, estimate.log, estimate.rows, _drifts(estimate)
    designs = Design.of(terms.of_mean(estimate.summary)), Design.of(terms.of_size(estimate.summary))
    outcomes = _outcomes(estimate, estimate.fit.donors.residuals, *designs)
    for covariate in chain(earlier_steps(log, estimate.system.axes, rows, outcomes, lags), ignored_columns(log, rows)):
        left = [_left_of(design, covariate.values) for design in designs]
        for axis, outcome in outcomes.items():
            links += [covariate.finding(axis, link(*pair, TOLERATED)) for pair in zip(outcome, left, strict=True)]
    return strongest(links)


@dataclass(frozen=True, kw_only=True)
class HistorySource(Source):
    """The fit of a log, to be simulated under that many `resamples`. `starts` are points, some with their `pasts`."""

    estimate: HistoryEstimate
    starts: Mapping[str, Floats]
    pasts: Mapping[str, Past]
    resamples: int
    confidence: float
    seed: int
