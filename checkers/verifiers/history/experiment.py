"""Runs from some origins, under resamples of the fit and of the pasts.

With its noise fixed, the readings that a run can reach at a step lie in a box. For a linear fit that is its path under
one action, plus the sum of the largest responses to another: to its mean effect, and to the noise that it would have
brought. For any other fit, it is the hull of such boxes around the paths under the extreme actions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from abstraction.estimation.confidence import band
from abstraction.logs.log import BLOCKS, Past, time_step
from abstraction.methods.history.autoregression import Autoregression
from abstraction.methods.history.estimate import HistoryEstimate, Neighbours, Pasts
from abstraction.methods.history.selection import Design
from abstraction.methods.history.terms import cycle_terms
from abstraction.runtime.arrays import Floats, Ints, Mask, spread_over
from abstraction.runtime.calls import stream
from abstraction.runtime.parallel import Workers
from abstraction.space.edges import nearest_turn
from checkers.problem import MAX
from checkers.verifiers.history.runs import RangeQuery, Runs, Task, outcomes

# Beside its neighbours, a reading takes pasts from all the log, as if they were this many more blocks. By the rule of
# three, that is how much its few visits may have missed.
_PRIOR_BLOCKS = 3
_READINGS_FOR_A_SIZE = 4  # Fewer say next to nothing of how large the noise has been.

_PROBES = 32  # Runs over which a response is averaged. It is the same in all of them if the fit is linear.
_NUDGE = 1e-3  # Of the usual innovation. So little seldom changes which residual a step draws.

# Resamples take turns among three variants, which stand for the bias: the chosen fit; its rival, from the nearer half
# of the pasts; and the chosen fit with some pasts from all the log.
_CHOSEN, _RIVAL, _WITH_PRIOR = _VARIANTS = range(3)
_RUNS_AT_ONCE = 8192  # Their windows then take a few MB.


@dataclass(frozen=True, kw_only=True)
class Origins:
    """Where runs start, each with a row of what is `known`. Any `times` replace those of the logged pasts."""

    pasts: Pasts
    known: Floats
    neighbours: Neighbours
    blocks: Ints
    times: Floats | None = None

    @classmethod
    def at(cls, estimate: HistoryEstimate, points: Floats, least_reach: Floats) -> "Origins":
        """Origins of which only the present reading is known. For a Markov fit any one transition serves."""
        neighbours = Neighbours(np.zeros(len(points), np.int64), np.arange(len(points) + 1))
        if not estimate.is_markov:
            neighbours = Neighbours.of(estimate.readings, points, np.maximum(least_reach, estimate.sensor.steps))
        return cls(pasts=estimate.pasts, known=points, neighbours=neighbours, blocks=estimate.fit.blocks)

    @classmethod
    def after(cls, estimate: HistoryEstimate, point: Floats, past: Past) -> "Origins":
        """Neighbours are alike in the reading, in the change that the stated past predicts, and in its roughness."""
        series, rows, axes, step = estimate.series, estimate.rows, len(point), time_step(estimate.log)
        stated = past.values[len(past.values) - min(estimate.window, len(past.values)) :]
        lags, columns = np.nonzero(np.isfinite(stated))
        logged = series.values[series.places[rows, None] + lags - len(stated), columns]
        # As differences from the present reading, they do not depend on the turns of an axis that wraps.
        present = np.pad(series.values[series.places[rows], :axes], ((0, 0), (0, stated.shape[1] - axes)))
        stated_past = past.unwrapped(point, estimate.sensor.edges.periods)[lags - len(stated), columns]
        known = np.vstack([np.hstack([estimate.readings, logged - present[:, columns]]), np.append(point, stated_past)])
        times = None if past.time is None or step is None else np.array([past.time / step])
        if times is not None:
            known = np.hstack([known, cycle_terms(estimate.fit.terms.cycles, np.append(series.clock[rows], times))])
        terms = np.column_stack([np.ones(len(known)), known - known.mean(axis=0)])
        predicted = terms @ Design.of(terms[:-1]).coefficients(series.changes[rows])
        keys = [known[:, :axes], predicted]
        for axis in range(axes if len(estimate.fit.terms.spans) else 0):
            if (columns == axis).sum() >= _READINGS_FOR_A_SIZE:
                readings = np.pad(known[:, axes + np.flatnonzero(columns == axis)], ((0, 0), (0, 1)))
                keys.append(np.sqrt(np.abs(np.diff(readings, 2)).mean(axis=1, keepdims=True)))
        alike = np.hstack(keys)
        return cls(
            pasts=Pasts.of(series, rows, estimate.window, known[:-1]),
            known=known[-1:],
            neighbours=Neighbours.of(alike[:-1], alike[-1:], np.pad(estimate.sensor.steps, (0, alike.shape[1] - axes))),
            blocks=estimate.fit.blocks,
            times=times,
        )

    @property
    def points(self) -> Floats:
        return self.known[:, : self.pasts.series.axes]

    @property
    def are_supported(self) -> Mask:
        return self.neighbours.are_enough | (not self.pasts.lags)

    @property
    def effective_blocks(self) -> Floats:
        """How many independent stretches of the log tell the pasts of each."""
        if not self.pasts.lags:
            return np.full(len(self.known), float(BLOCKS))
        return self.neighbours.effective_blocks(self.blocks)

    def drawn(self, which: Ints, weights: Floats, with_prior: bool, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """A window and a time for each of `which`, with those `weights` on the blocks of the log."""
        picks = self.neighbours.drawn(weights[self.blocks], which, rng.random(len(which)))
        if with_prior:
            shares = _PRIOR_BLOCKS / (_PRIOR_BLOCKS + self.effective_blocks)
            is_prior = rng.random(len(which)) < shares[which]
            picks = np.where(is_prior, rng.integers(len(self.blocks), size=len(which)), picks)
        windows, clock = self.pasts.moved(picks, self.known[which])
        return windows, clock if self.times is None else self.times[which]


def _responses(task: Task, fit: Autoregression, windows: Floats, clock: Floats, seed: int) -> tuple[Floats, Floats]:
    """What one step with each action, in place of the first action, adds to later readings: (steps, actions, axes).

    And what a unit of noise in each axis adds, from its own step on: (steps, axes, axes).
    """
    some, axes = spread_over(len(windows), _PROBES), len(task.partition.grid.axes)

    def path(action: int, nudge: Floats) -> Floats:
        nudged = windows[some]
        nudged[:, -1, :axes] += nudge
        runs, points = Runs(task.estimate, fit, nudged, clock[some], seed), [nudged[:, -1, :axes]]
        for step in range(task.steps):
            points.append(runs.move(step, 0 if step else action, np.arange(len(some)), points[-1]))
        return np.array(points)

    periods = task.estimate.sensor.edges.periods
    sizes = _NUDGE * (fit.terms.usual + _NUDGE * task.estimate.readings.std(axis=0))
    paths = np.array([path(action, np.zeros(axes)) for action in range(task.without_data.shape[1])])
    by_noise = [np.median(path(0, nudge) - paths[0], axis=1) / nudge.sum() for nudge in np.diag(sizes)]
    by_action = (nearest_turn(paths, paths[0], periods) - paths[0]).mean(axis=2)[:, 1:]
    return by_action.swapaxes(0, 1), np.stack(by_noise, axis=1)


class _Reach:
    """The boxes around the path of some runs under one `action`."""

    def __init__(self, runs: Runs, points: Floats, action: int, by_action: Floats, by_noise: Floats):
        self._runs, self._points, self._action, self._by_noise = runs, points.copy(), action, by_noise
        self._effects = by_action - by_action[:, [action]]
        # For each step, axis and run: the middle and half the range of what other actions would add to its noise.
        self._middles, self._halves = np.zeros((2, len(by_action), *points.T.shape))

    def box(self, step: int, going: Ints) -> tuple[Floats, Floats]:
        """The lows and highs after that step, for the runs that are still going."""
        actions, points = np.arange(self._effects.shape[1]), self._points[going]
        order = np.roll(actions, -1 - self._action)  # A run goes on from its last move.
        ends = np.array([self._runs.move(step, action, going, points) for action in order.tolist()])
        noise = nearest_turn(ends, ends[-1], self._runs.periods) - ends[-1] - self._effects[0, order, None]
        self._points[going], least, most = ends[-1], noise.min(axis=0).T, noise.max(axis=0).T
        self._middles[step][:, going], self._halves[step][:, going] = (most + least) / 2, (most - least) / 2
        earlier, carried = self._effects[1 : step + 1], self._by_noise[step:0:-1]
        middle, half = (
            np.tensordot(table[:step], weights, ((0, 1), (0, 1)))[going]
            for table, weights in ((self._middles, carried), (self._halves, np.abs(carried)))
        )
        latest = ends[-1] + middle + self._effects[0, order, None] + noise
        lows = latest.min(axis=0) + earlier.min(axis=1).sum(axis=0) - half
        highs = latest.max(axis=0) + earlier.max(axis=1).sum(axis=0) + half
        return lows, highs


class PerfectInformation:
    """The `direction` of the task's problem says which way the actions push.

    A run is won once its box meets a state that the aim wants, or one without data, and lost once it meets none from
    which it could go on. At the horizon it has failed, which a minimum wants.
    """

    def __init__(self, task: Task) -> None:
        self._task, boxes, problem = task, task.lattice.boxes, task.problem
        self._exits, self._wants_goal = task.partition.borders.open_exits + boxes.size, problem.direction is MAX
        goes_on = np.pad(task.goes_on, (0, task.partition.borders.exits))
        lost = goes_on & np.pad(task.without_data.any(axis=1), (0, task.partition.borders.exits))
        wanted = (problem.goal if self._wants_goal else ~problem.goal & ~goes_on) | lost
        self._wanted, self._goes_on = (
            (RangeQuery(boxes, one[: boxes.size]), one[self._exits].any()) for one in (wanted, goes_on)
        )

    def _meets(self, states: tuple[RangeQuery, np.bool_], lows: Floats, highs: Floats) -> Mask:
        (within, in_an_exit), edges = states, self._task.partition.borders.edges
        low, high = edges.domain.T
        is_beyond = np.stack([lows < low, highs > high], axis=-1)
        # A box that passes the seam of an axis that wraps may be anywhere along it.
        turns = is_beyond.any(axis=2) & (edges.periods > 0)
        stops = np.where(edges.stops, edges.domain, [-np.inf, np.inf]).T
        lows, highs = np.where(turns, low, lows).clip(*stops), np.where(turns, high, highs).clip(*stops)
        return within(lows, highs) | (in_an_exit & (is_beyond & edges.is_open).any(axis=(1, 2)))

    def outcomes(self, fit: Autoregression, windows: Floats, clock: Floats, seed: int) -> Floats:
        """Shape (2, runs): the bound that each run gives, on the side of the aim, twice."""
        task, axes = self._task, len(self._task.partition.grid.axes)
        by_action, by_noise = _responses(task, fit, windows, clock, seed)
        extremes = np.unique([by_action.sum(axis=0).argmin(axis=0), by_action.sum(axis=0).argmax(axis=0)])
        paths = [
            _Reach(Runs(task.estimate, fit, windows, clock, seed), windows[:, -1, :axes], action, by_action, by_noise)
            for action in extremes
        ]
        going, chances, half_step = np.arange(len(windows)), np.ones(len(windows)), task.estimate.sensor.steps / 2
        for step in range(task.steps):
            boxes = np.array([path.box(step, going) for path in paths])
            lows, highs = boxes[:, 0].min(axis=0) - half_step, boxes[:, 1].max(axis=0) + half_step
            is_won, is_open = self._meets(self._wanted, lows, highs), self._meets(self._goes_on, lows, highs)
            is_open &= not (self._wants_goal and step + 1 == task.problem.steps)
            chances[going[~is_won & ~is_open]] = 1 - task.surely_as_fitted(step + 1)
            going = going[is_open & ~is_won]
            if not len(going):
                break
        return np.tile(chances if self._wants_goal else 1 - chances, (2, 1))


class Group(NamedTuple):
    """Some `origins`, each of which takes its `first` action, in that many `runs` of each resample."""

    origins: Origins
    first: Ints
    runs: int


class Estimates(NamedTuple):
    """Bounds for each origin of a group. NaN is the `middle` of one that the log does not support."""

    lower: Floats
    upper: Floats
    middle: Floats


@dataclass(frozen=True)
class Experiment:
    """Runs follow the `choices` of the cells, or without any have perfect information. `key` sets them apart."""

    task: Task
    groups: Sequence[Group]
    choices: Ints | None
    seed: int
    key: int

    def resample(self, number: int) -> Floats:
        """The shares of all origins that have support, shape (2, origins)."""
        estimate, variant = self.task.estimate, number % len(_VARIANTS)
        rng = stream(self.seed, "history", self.key, number)
        weights, shares = rng.exponential(size=BLOCKS), []
        fit = (estimate.rival if variant == _RIVAL else estimate.fit).reweighted(weights, rng)
        bound = PerfectInformation(self.task) if self.choices is None else None
        for origins, first, runs in self.groups:
            if variant == _RIVAL:
                origins = replace(origins, neighbours=origins.neighbours.nearer_half())
            owners, ends = np.repeat(np.flatnonzero(origins.are_supported), runs), [np.empty((2, 0))]
            for at in range(0, len(owners), _RUNS_AT_ONCE):
                which, seed = owners[at : at + _RUNS_AT_ONCE], int(rng.integers(2**63))
                windows, clock = origins.drawn(which, weights, variant == _WITH_PRIOR, rng)
                if bound:
                    ends.append(bound.outcomes(fit, windows, clock, seed))
                elif self.choices is not None:
                    simulated = Runs(estimate, fit, windows, clock, seed)
                    ends.append(outcomes(self.task, simulated, origins.points[which], first[which], self.choices)[0])
            shares.append(np.hstack(ends).reshape(2, -1, runs).mean(axis=2))
        return np.hstack(shares)

    def estimates(self, resamples: int, confidence: float, workers: Workers) -> list[Estimates]:
        """The estimates of each group. The band holds in all of them at once."""
        supported = np.concatenate([group.origins.are_supported for group in self.groups])
        rows = np.tile([[0.0], [1.0], [np.nan]], len(supported))
        if supported.any():
            shares = np.array(list(workers.compute(self.resample, range(resamples), "Simulating the fit")))
            runs = np.concatenate([np.full(len(group.first), group.runs) for group in self.groups])
            blocks = np.concatenate([group.origins.effective_blocks for group in self.groups])
            variants, rng = np.arange(resamples) % len(_VARIANTS), stream(self.seed, "band", self.key)
            ends = band(shares, variants, runs[supported], blocks[supported], confidence, rng)
            rows[:, supported] = *ends, shares.mean(axis=(0, 1))
        cuts = np.cumsum([len(group.first) for group in self.groups])[:-1]
        return [Estimates(*of_group) for of_group in np.split(rows, cuts, axis=1)]
