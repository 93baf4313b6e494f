"""Logs with ties and their true probabilities, which come from simulation. It shares no code with the package."""

from dataclasses import dataclass

import numpy as np


def as_is(x, rng):
    return x


@dataclass(frozen=True)
class Recording:
    """`F<=steps "goal"` for a system on a line. `read` turns its states into readings. `starts` are readings."""

    domain: list
    cells: int
    goal: list
    steps: int
    step: object
    starts: list
    read: object = as_is

    def runs(self, count, length, rng):
        """Readings of shape (length, count), after the start is forgotten."""
        x, rows = np.full(count, float(self.starts[0])), []
        for _ in range(100 + length):
            rows.append(x := self.step(x, rng))
        return self.read(np.array(rows[100:]), rng)

    def keys(self, length, seed):
        return {
            "property": f'P=? [ F<={self.steps} "goal" ]',
            "state": {"x": self.domain},
            "grid": {"cells": self.cells},
            "regions": {"goal": {"x": self.goal}},
            "system": {"data": self.runs(1, length, np.random.default_rng(seed))[:, 0]},
        }

    def _share_reaching(self, readings):
        return np.mean(((self.goal[0] <= readings) & (readings < self.goal[1])).any(axis=0))

    def truth(self, runs=200_000):
        """From each start. Where readings hide the state, it is the frequency after such a reading in a long log."""
        rng, chances = np.random.default_rng(12345), []
        if self.read is not as_is:
            windows = np.lib.stride_tricks.sliding_window_view(self.runs(runs // 200, 2000, rng), self.steps + 1, 0)
            return np.array([self._share_reaching(windows[windows[..., 0] == start].T) for start in self.starts])
        for start in self.starts:
            rows = [np.full(runs, float(start))]
            for _ in range(self.steps):
                rows.append(self.step(rows[-1], rng))
            chances.append(self._share_reaching(np.array(rows)))
        return np.array(chances)


def _zeros(x, rng):
    return np.abs(0.5 * x + rng.standard_normal(x.shape)) * (rng.random(x.shape) > 0.4)


def _rain(x, rng):
    wet = rng.random(x.shape) < np.where(x > 0, 0.55 + 0.25 * np.tanh(x / 10), 0.2)
    return wet * rng.gamma(0.9, 5 + 0.15 * np.minimum(x, 20))


def _tank(x, rng):
    return (0.95 * x + 0.02 + 0.12 * rng.standard_normal(x.shape)).clip(0, 1)


def _snapping(x, rng):
    following = 0.7 * x + 0.5 * rng.standard_normal(x.shape)
    return np.where(np.abs(following) < 0.2, 0, following)


def _idling(x, rng):
    return np.where(rng.random(x.shape) < 0.5 / (1 + x**2), 0, 0.6 * x + 0.6 * rng.standard_normal(x.shape))


def _weather(x, rng):
    return 0.98 * x + 0.08 + 0.55 * rng.standard_normal(x.shape)


def _gusts(x, rng):
    return 0.6 * x + 3 + rng.gumbel(0, 1.2, x.shape)


def _whole(x, rng):
    return np.round(x)


def _heaped(x, rng):
    return np.where(rng.random(x.shape) < 0.6, np.round(x), np.round(x, 1))


def _fahrenheit(x, rng):
    return np.round(np.round(x * 1.8) / 1.8, 1)


def _knots(x, rng):
    return np.where(rng.random(x.shape) < 0.3, 2 * np.round(x / 2), np.round(x * 2) / 2)


ZEROS = Recording([0, 6], 120, [1, np.inf], 3, _zeros, [0, 0.025, 0.5, 0.9])
RAIN = Recording([0, 80], 80, [10, np.inf], 3, _rain, [0, 0.5, 3, 9])
TANK = Recording([0, 1], 50, [0.7, np.inf], 8, _tank, [0, 0.01, 0.3, 0.65])
SNAPPING = Recording([-4, 4], 80, [0.8, 4], 4, _snapping, [-1, 0, 0.3, 0.7])
IDLING = Recording([-4, 4], 80, [0.8, 4], 4, _idling, [-1, 0, 0.3, 0.7])
WHOLE = Recording([-15.5, 24.5], 200, [-15.5, -0.05], 6, _weather, [0, 1, 2, 4, 8], _whole)
HEAPED = Recording([-15.05, 24.95], 400, [-15.05, -0.05], 6, _weather, [0, 1, 2, 4, 8], _heaped)
FAHRENHEIT = Recording([-15, 25], 160, [-15, 0], 3, _weather, [0, 0.6, 1.1, 2.2, 5], _fahrenheit)
GUSTS = Recording([0, 30], 60, [12, np.inf], 4, _gusts, [6, 8, 10, 11], _knots)
