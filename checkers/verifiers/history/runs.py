"""Runs of a fit with memory: a strategy for them, and their outcomes under resamples of the fit and of the pasts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from abstraction.estimation.confidence import LATEST_FACTOR, LATEST_SHARE, simulation_band
from abstraction.imdp.partition import Partition
from abstraction.logs.log import BLOCKS, Past, time_step
from abstraction.methods.history.autoregression import LEAST_WEIGHT, Autoregression
from abstraction.methods.history.estimate import MOST_STEPS, HistoryEstimate, Neighbours, Pasts
from abstraction.methods.history.terms import Design, cycle_terms
from abstraction.runtime.arrays import Floats, Ints, Mask, spread_over
from abstraction.runtime.calls import stream
from abstraction.runtime.parallel import Workers
from abstraction.space.edges import nearest_turn
from abstraction.space.grid import Grid, half_open
from abstraction.space.lattice import Lattice
from checkers.problem import MAX, Problem, Until
from checkers.verifiers.simulation import Fates, simulate
from checkers.verifiers.simulation_jit import FAILED

_ROOM = 32  # Steps that a window can slide before it is copied back.
_FAR = 1e50  # A fit may diverge far from its data. This keeps its squares finite.

_FEWEST_RUNS, _MOST_RUNS = 1000, 20_000  # A few for each cell; and enough to tell values 0.01 apart.
# With inertia, one step of an action may show no effect. So it is first held for the whole horizon, then for less.
_HELD = (1, 0.3, 0.1, 0)
_BLUR = 0.7  # In cells. It lends a cell the runs of its neighbours.

# Beside its neighbours, a reading takes pasts from all the log, as if they were this many more blocks. By the rule of
# three, that is how much its few visits may have missed.
_PRIOR_BLOCKS = 3
_READINGS_FOR_A_SIZE = 4  # Fewer say next to nothing of how large the noise has been.

_PROBES = 32  # Runs over which a response is averaged. It is the same in all of them if the fit is linear.
_NUDGE = 1e-3  # Of the usual innovation. So little seldom changes which residual a step draws.

# Resamples take turns among four variants, which stand for the bias: the chosen fit; its rival, from the nearer half
# of the pasts; the chosen fit with some pasts from all the log; and the chosen fit at the end of the log.
_CHOSEN, _RIVAL, _WITH_PRIOR, _AT_THE_END = _VARIANTS = range(4)
_RUNS_AT_ONCE = 8192  # Their windows then take a few MB.


class RangeQuery:
    """Whether any of some cells of a grid meets a box, by a summed-area table."""

    def __init__(self, grid: Grid, cells: Mask) -> None:
        self._edges, self._sums = half_open(grid), np.pad(cells.reshape(grid.shape), (1, 0)).astype(np.int64)
        for axis in range(len(grid.axes)):
            self._sums = self._sums.cumsum(axis)

    def __call__(self, lows: Floats, highs: Floats) -> Mask:
        ends = [
            (np.searchsorted(edges[1:], low, "right"), np.searchsorted(edges[:-1], high, "right"))
            for edges, low, high in zip(self._edges, lows.T, highs.T, strict=True)
        ]
        total = np.zeros(len(lows), dtype=np.int64)
        for corner in product((0, 1), repeat=len(ends)):
            places = tuple(limits[end] for limits, end in zip(ends, corner, strict=True))
            total += (-1) ** corner.count(0) * self._sums[places]
        return total > 0


class Runs:
    """Runs of a fit. Under the same `seed` they meet the same noise, run by run and step by step."""

    def __init__(self, estimate: HistoryEstimate, fit: Autoregression, windows: Floats, clock: Floats, seed: int):
        self._estimate, self._fit, self._clock, self.periods = estimate, fit, clock, estimate.sensor.edges.periods
        self._values = np.empty((len(windows), windows.shape[1] + _ROOM, windows.shape[2]))
        self._values[:, : windows.shape[1]] = windows
        self._present, self._step, self._rng = windows.shape[1] - 2, -1, np.random.default_rng(seed)

    def _begin_step(self) -> None:
        self._present, self._step = self._present + 1, self._step + 1
        self._uniform = self._rng.random(len(self._values))
        if self._present + 1 == self._values.shape[1]:
            self._values[:, :-_ROOM] = self._values[:, _ROOM:]
            self._present -= _ROOM

    def move(self, step: int, action: int, runs: Ints, points: Floats) -> Floats:
        """The next states of some runs, as `simulate` takes them."""
        if step > self._step:
            self._begin_step()
        estimate, axes = self._estimate, points.shape[1]
        values, places = self._values.reshape(-1, self._values.shape[2]), runs * self._values.shape[1] + self._present
        if values.shape[1] > axes:
            values[places, axes:] = estimate.drivers(action, points)
        summary = self._fit.terms.summary(values, places, self._clock[runs] + step)
        following = self._fit.following(summary, self._uniform[runs]).clip(-_FAR, _FAR)
        following = estimate.sensor.within_limits(points, following)
        values[places + 1, :axes] = nearest_turn(following, values[places, :axes], self.periods)
        return following


@dataclass(frozen=True)
class Task:
    """A `problem` on the boxes of a lattice and the exits. `without_data` goes by box and action."""

    estimate: HistoryEstimate
    partition: Partition
    lattice: Lattice
    without_data: Mask
    problem: Problem

    @property
    def steps(self) -> int:
        return min(MOST_STEPS if self.problem.steps is None else self.problem.steps, MOST_STEPS)

    @property
    def goes_on(self) -> Mask:
        """The boxes from which a run takes another step, after its first."""
        return self.problem.undecided[: self.lattice.boxes.size] & isinstance(self.problem.path, Until)

    def surely_as_fitted(self, step: int) -> float:
        """The chance that none of that many steps is unlike all logged ones."""
        return (1 - self.estimate.unseen) ** step


def outcomes(task: Task, runs: Runs, points: Floats, first: Ints, choices: Ints, held: int = 1) -> tuple[Floats, int]:
    """The least and the greatest chance that each run stands for, shape (2, runs); and the steps of all.

    Whatever its start lies in, a run takes its `first` action, and keeps it for `held` steps. Then it takes the
    `choices` of the cells. It is lost, and counts both ways, where the log has no data.
    """
    boxes, problem, actions = task.lattice.boxes, task.problem, task.without_data.shape[1]
    ends, goes_on = np.tile([[0.0], [1.0]], len(points)), np.pad(task.goes_on, (0, task.partition.borders.exits))

    def decide(step: int, owners: Ints, at: Floats) -> Fates:
        fates = first[owners]
        if step:
            states = task.partition.borders.states_at(boxes, task.estimate.sensor.shown(at))
            is_met, is_open = problem.goal[states], goes_on[states] & (step != problem.steps)
            ends[0, owners[is_met]] = task.surely_as_fitted(step)
            ends[1, owners[~is_met & ~is_open]] = 1 - task.surely_as_fitted(step)
            box = np.minimum(states, boxes.size - 1)
            fates = fates if step < held else choices[task.lattice.cell_of[box]]
            fates = np.where(is_open & ~task.without_data[box, fates], fates, FAILED)
        return Fates(np.arange(len(owners)), fates, np.arange(actions))

    steps = simulate(points, np.arange(len(points)), actions, task.steps, runs.move, decide).going
    return ends, sum(steps)


def strategy(task: Task, work: float, rng: np.random.Generator) -> Ints:
    """An action for each cell, by policy iteration with about that many simulated steps."""
    estimate, cells, actions = task.estimate, task.partition.grid, task.without_data.shape[1]
    boxes = task.lattice.boxes.locate(estimate.readings)
    starts = np.flatnonzero(np.append(task.problem.undecided[: task.lattice.boxes.size], False)[boxes])
    if not len(starts):
        return np.zeros(cells.size, dtype=np.int64)
    holds = dict.fromkeys(max(round(share * task.steps), 1) for share in _HELD)
    count = int(np.clip(work / (len(holds) * (actions + 1) * task.steps), _FEWEST_RUNS, _MOST_RUNS))
    # Each cell that the log visits gets as many runs.
    visited = task.lattice.cell_of[boxes[starts]]
    shares = 1 / np.bincount(visited)[visited]
    picks = rng.choice(starts, count, p=shares / shares.sum())
    points, seed = estimate.readings[picks], int(rng.integers(2**63))
    (windows, clock), cell = estimate.pasts.moved(picks, points), cells.locate(points)
    lacks_data = np.column_stack([task.lattice.by_cell(np.logical_and, column) for column in task.without_data.T])

    def gains(first: Ints, choices: Ints, held: int = 1) -> Floats:
        ends = outcomes(task, Runs(estimate, estimate.fit, windows, clock, seed), points, first, choices, held)[0]
        return ends[0] if task.problem.direction is MAX else -ends[1]

    candidates: dict[float, Ints] = {}
    choices = np.zeros(cells.size, dtype=np.int64)
    for held in holds:
        by_action = np.array([gains(np.full(count, action), choices, held) for action in range(actions)])
        totals = np.array(
            [gaussian_filter(np.bincount(cell, gain, cells.size).reshape(cells.shape), _BLUR) for gain in by_action]
        )
        # Where the runs cannot tell, a cell keeps its action, or takes the one that is best on the whole.
        habit = np.eye(actions)[choices] if candidates else by_action.mean(axis=1)
        choices = np.where(lacks_data, -np.inf, totals.reshape(actions, -1).T + 1e-6 * habit).argmax(axis=1)
        if not candidates:
            best = int(by_action.mean(axis=1).argmax())
            candidates[by_action[best].mean()] = np.where(lacks_data[:, best], choices, best)
        candidates[gains(choices[cell], choices).mean()] = choices
    return candidates[max(candidates)]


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
        picks = self.neighbours.drawn(weights.clip(LEAST_WEIGHT)[self.blocks], which, rng.random(len(which)))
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
    """The boxes around the path of some runs under one `action`.

    With its noise fixed, the readings that a run can reach at a step lie in a box. For a linear fit that is its path
    under one action, plus the sum of the largest responses to another: to its mean effect, and to the noise that it
    would have brought. For any other fit, it is the hull of such boxes around the paths under the extreme actions.
    """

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
        if variant == _AT_THE_END:  # The weight of the earlier blocks moves to the latest stretch.
            weights += LATEST_FACTOR * ((np.arange(BLOCKS) >= (1 - LATEST_SHARE) * BLOCKS) / LATEST_SHARE - 1)
        fit = (estimate.alternative if variant == _RIVAL else estimate.fit).reweighted(weights, rng)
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
            ends = simulation_band(shares, variants, runs[supported], blocks[supported], confidence, rng)
            rows[:, supported] = *ends, shares.mean(axis=(0, 1))
        cuts = np.cumsum([len(group.first) for group in self.groups])[:-1]
        return [Estimates(*of_group) for of_group in np.split(rows, cuts, axis=1)]
