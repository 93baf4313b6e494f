"""From a log to all that simulates it: two fits, the pasts to start from, and where it has data."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from abstraction.grid import Grid, usual_widths
from abstraction.history.autoregression import Autoregression
from abstraction.history.least_squares import Design
from abstraction.history.pasts import Pasts, bandwidth
from abstraction.history.selection import chosen_terms
from abstraction.history.sensor import Sensor
from abstraction.history.series import Series, blocks_of, drivers_of, time_step
from abstraction.history.terms import Summary
from abstraction.runtime.arrays import Floats, Ints, Mask, spread_over
from abstraction.runtime.errors import NotSharpened
from abstraction.runtime.files import JsonObject
from abstraction.sources.logs.log import Log
from abstraction.sources.system import System

# The fewest carry a line through a few lags. The most give a band of under 0.01, and keep the time bounded.
_FEWEST_ROWS, _MOST_ROWS = 60, 100_000
_MARGIN = 0.1  # Of the domain. As for a Markov fit, transitions that start this near it still count.
# What a split among the donors must gain: for the chosen fit, more than the best of many splits gains by chance.
_SPLIT_PRICES = (10.0, 5.0)
_TIED_TO_THE_PAST = 1e-3  # A driver that the past leaves less than this share of has no effect that could be measured.


@dataclass(frozen=True, kw_only=True)
class HistoryEstimate:
    """`fit` and its more flexible `rival` are from some `rows` of the `usable` ones, which have a whole window."""

    system: System
    log: Log
    series: Series
    usable: Ints
    rows: Ints
    sensor: Sensor
    fit: Autoregression
    rival: Autoregression

    @property
    def window(self) -> int:
        """How many earlier readings a run needs. The rival takes no fewer than the fit."""
        return self.rival.terms.window

    @property
    def is_markov(self) -> bool:
        return not self.window

    @cached_property
    def readings(self) -> Floats:
        return self.log.states[self.rows]

    @cached_property
    def pasts(self) -> Pasts:
        """Given the present reading alone."""
        return Pasts.of(self.series, self.rows, self.window, self.readings)

    @cached_property
    def summary(self) -> Summary:
        return self.fit.terms.summary(self.series.values, self.series.places[self.rows], self.series.clock[self.rows])

    @property
    def unseen(self) -> float:
        """The chance of a step that is unlike all logged ones, by the rule of three."""
        return 3 / len(self.rows)

    def drivers(self, action: int, readings: Floats) -> Floats:
        if self.log.inputs is not None:
            return self.system.inputs_at(action, readings)
        return np.tile(np.eye(len(self.log.actions))[action, 1:], (len(readings), 1))

    def without_data(self, boxes: Grid) -> Mask:
        """By box and action: no transition starts within a bandwidth of it, with drivers like the action's."""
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
    """Under a controller with no randomness, the effect of an input cannot be told from that of what set it."""
    summary, axes = estimate.summary, estimate.series.axes
    without = summary._replace(present=np.hstack([summary.present[:, :axes], 0 * summary.present[:, axes:]]))
    drivers = summary.present[:, axes:]
    left = Design.of(estimate.fit.terms.linear(without)).residuals(drivers)
    if (left.std(axis=0) < _TIED_TO_THE_PAST * drivers.std(axis=0)).any():
        raise NotSharpened("the log's inputs follow from its readings, so it does not show what other inputs would do")


def estimated(system: System, most_lags: int, may_bend: bool, stated: int = 0) -> HistoryEstimate:
    """From the system's log, for pasts of up to `stated` readings. Raises NotSharpened if that cannot carry a fit."""
    log = system.sampled_log
    assert log is not None
    series, (low, high) = Series.of(log, system.edges.periods), system.domain.T
    usable = np.flatnonzero((np.abs(log.states - (low + high) / 2) <= (0.5 + _MARGIN) * (high - low)).all(axis=1))
    if len(usable) < _FEWEST_ROWS:
        raise NotSharpened(
            f"it has {len(usable)} transitions in the domain, and a fit with memory needs {_FEWEST_ROWS}"
        )
    is_fitted = ~np.isin(np.arange(series.axes), list(system.copies))
    choices = chosen_terms(series, usable, system.edges, is_fitted, most_lags, stated, time_step(log), may_bend)
    usable = usable[series.depths[usable] >= choices[1].window]
    rows = usable[spread_over(len(usable), _MOST_ROWS)]
    sensor = Sensor.of(log.states[rows], log.following[rows], system.edges, system.copies)
    atoms, blocks = sensor.atoms_among(log.following[rows]), blocks_of(log)[rows]
    fit, rival = (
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
        rival=rival,
    )
    _require_free_drivers(estimate)
    return estimate
