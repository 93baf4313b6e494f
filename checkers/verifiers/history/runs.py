"""Runs of a fit, each with its own window of readings, and a strategy for them by policy iteration."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter

from abstraction.imdp.partition import Partition
from abstraction.methods.history.autoregression import Autoregression
from abstraction.methods.history.estimate import MOST_STEPS, HistoryEstimate
from abstraction.runtime.arrays import Floats, Ints, Mask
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
