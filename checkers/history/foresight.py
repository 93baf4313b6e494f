"""A bound on what any controller can do: each run may choose its actions knowing all its noise in advance.

With its noise fixed, the readings that a run can reach at a step lie in a box. For a linear fit that is its path under
one action, plus the sum of the largest responses to another: to its mean effect, and to the noise that it would have
brought. For any other fit, it is the hull of such boxes around the paths under the extreme actions.
"""

import numpy as np

from abstraction.edges import nearest_turn
from abstraction.history.autoregression import Autoregression
from abstraction.runtime.arrays import Floats, Ints, Mask, spread_over
from checkers.history.nodes import RangeQuery
from checkers.history.runs import Runs, Task
from checkers.problem import MAX

_PROBES = 32  # Runs over which a response is averaged. It is the same in all of them if the fit is linear.


_NUDGE = 1e-3  # Of the usual innovation. So little seldom changes which residual a step draws.


def _responses(task: Task, fit: Autoregression, windows: Floats, clock: Floats, seed: int) -> tuple[Floats, Floats]:
    """What one step with each action, in place of the first action, adds to later readings: (steps, actions, axes).

    And what a unit of noise in each axis adds, from its own step on: (steps, axes, axes).
    """
    some, axes = spread_over(len(windows), _PROBES), len(task.layout.grid.axes)

    def path(action: int, nudge: Floats) -> Floats:
        nudged = windows[some]
        nudged[:, -1, :axes] += nudge
        own, points = Runs(task.estimate, fit, nudged, clock[some], seed), [nudged[:, -1, :axes]]
        for step in range(task.steps):
            points.append(own.move(step, 0 if step else action, np.arange(len(some)), points[-1]))
        return np.array(points)

    periods = task.estimate.sensor.edges.periods
    sizes = _NUDGE * (fit.terms.usual + _NUDGE * task.estimate.readings.std(axis=0))
    paths = np.array([path(action, np.zeros(axes)) for action in range(task.without_data.shape[1])])
    by_noise = [np.median(path(0, nudge) - paths[0], axis=1) / nudge.sum() for nudge in np.diag(sizes)]
    by_action = (nearest_turn(paths, paths[0], periods) - paths[0]).mean(axis=2)[:, 1:]
    return by_action.swapaxes(0, 1), np.stack(by_noise, axis=1)


class _Reach:
    """The boxes around the path of some runs under one `action`."""

    def __init__(self, runs: Runs, points: Floats, periods: Floats, action: int, by_action: Floats, by_noise: Floats):
        self._periods = periods
        self._runs, self._points, self._action, self._by_noise = runs, points.copy(), action, by_noise
        self._effects = by_action - by_action[:, [action]]
        # For each step, axis and run: the middle and half the range of what other actions would add to its noise.
        self._middles, self._halves = np.zeros((2, len(by_action), *points.T.shape))

    def box(self, step: int, going: Ints) -> tuple[Floats, Floats]:
        """The lows and highs after that step, for the runs that are still going."""
        actions, points = np.arange(self._effects.shape[1]), self._points[going]
        order = np.roll(actions, -1 - self._action)  # A run goes on from its last move.
        ends = np.array([self._runs.move(step, action, going, points) for action in order.tolist()])
        noise = nearest_turn(ends, ends[-1], self._periods) - ends[-1] - self._effects[0, order, None]
        self._points[going], least, most = ends[-1], noise.min(axis=0).T, noise.max(axis=0).T
        self._middles[step][:, going], self._halves[step][:, going] = (most + least) / 2, (most - least) / 2
        earlier, carried = self._effects[1 : step + 1], self._by_noise[step:0:-1]
        middle, half = (
            np.tensordot(own[:step], weights, ((0, 1), (0, 1)))[going]
            for own, weights in ((self._middles, carried), (self._halves, np.abs(carried)))
        )
        latest = ends[-1] + middle + self._effects[0, order, None] + noise
        lows = latest.min(axis=0) + earlier.min(axis=1).sum(axis=0) - half
        highs = latest.max(axis=0) + earlier.max(axis=1).sum(axis=0) + half
        return lows, highs


class Foresight:
    """The `aim` of the task's problem says which way the actions push.

    A run is won once its box meets a state that the aim wants, or one without data, and lost once it meets none from
    which it could go on. At the horizon it has failed, which a minimum wants.
    """

    def __init__(self, task: Task) -> None:
        self._task, boxes, problem = task, task.lattice.boxes, task.problem
        self._exits, self._wants_goal = task.layout.borders.open_exits + boxes.size, problem.aim is MAX
        goes_on = np.pad(task.goes_on, (0, task.layout.borders.exits))
        lost = goes_on & np.pad(task.without_data.any(axis=1), (0, task.layout.borders.exits))
        wanted = (problem.goal if self._wants_goal else ~problem.goal & ~goes_on) | lost
        self._wanted, self._goes_on = (
            (RangeQuery(boxes, one[: boxes.size]), one[self._exits].any()) for one in (wanted, goes_on)
        )

    def _meets(self, states: tuple[RangeQuery, np.bool_], lows: Floats, highs: Floats) -> Mask:
        (within, in_an_exit), edges = states, self._task.layout.borders.edges
        low, high = edges.domain.T
        is_beyond = np.stack([lows < low, highs > high], axis=-1)
        # A box that passes the seam of an axis that wraps may be anywhere along it.
        turns = is_beyond.any(axis=2) & (edges.periods > 0)
        stops = np.where(edges.stops, edges.domain, [-np.inf, np.inf]).T
        lows, highs = np.where(turns, low, lows).clip(*stops), np.where(turns, high, highs).clip(*stops)
        return within(lows, highs) | (in_an_exit & (is_beyond & edges.is_open).any(axis=(1, 2)))

    def outcomes(self, fit: Autoregression, windows: Floats, clock: Floats, seed: int) -> Floats:
        """Shape (2, runs): the bound that each run gives, on the side of the aim, twice."""
        task, axes = self._task, len(self._task.layout.grid.axes)
        (by_action, by_noise), periods = _responses(task, fit, windows, clock, seed), task.estimate.sensor.edges.periods
        paths = [
            _Reach(
                Runs(task.estimate, fit, windows, clock, seed),
                windows[:, -1, :axes],
                periods,
                action,
                by_action,
                by_noise,
            )
            for action in np.unique([by_action.sum(axis=0).argmin(axis=0), by_action.sum(axis=0).argmax(axis=0)])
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
