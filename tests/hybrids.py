"""Systems on a line with modes, and their true values by the midpoint rule. It shares no code with the product."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import expit

BINS = 2000
# The midpoint rule errs by a bin's width squared, as every threshold lies on an edge.
QUADRATURE = 1e-4


@dataclass(frozen=True)
class Hybrid:
    """`outcomes(x, mode)` lists each way to go on: its probability, the next mode, and the mean and scale of x.

    The property is to stay in `safe` for that many `steps`, which the modes in `failed` do not.
    """

    ends: tuple[float, float]
    values: tuple
    outcomes: Callable
    safe: tuple[float, float]
    steps: int
    equations: list
    failed: tuple[int, ...] = ()
    noise: object = stats.norm

    @property
    def edges(self):
        return np.linspace(*self.ends, BINS + 1)

    @property
    def points(self):
        return (self.edges[:-1] + self.edges[1:]) / 2

    @property
    def states(self):
        """Each point in each mode, as `truth` has them."""
        return np.column_stack([np.tile(self.points, len(self.values)), np.repeat(range(len(self.values)), BINS)])

    def __call__(self, states, action, rng):
        following, draws = np.empty_like(states), rng.random(len(states))
        noise = self.noise.rvs(size=len(states), random_state=rng)
        for mode in range(len(self.values)):
            total = np.zeros(len(states))
            for weight, target, mean, scale in self.outcomes(states[:, 0], mode):
                taken, total = (states[:, 1] == mode) & (draws >= total), total + weight
                following[taken] = np.column_stack([mean + scale * noise, np.full(len(states), target)])[taken]
        return following

    def log(self, runs, length, rng):
        """Series from uniform starts, with the mode as text."""
        states = np.column_stack([rng.uniform(*self.ends, runs), rng.integers(len(self.values), size=runs)])
        rows = [states := self(states, None, rng) if step else states for step in range(length)]
        x, mode = np.stack(rows, axis=1).reshape(-1, 2).T
        return {"episode": np.repeat(range(runs), length), "x": x, "mode": np.take(self.values, mode.astype(int))}

    def keys(self, cells=20, **system):
        working = "".join(f" & mode!={self.values[mode]}" for mode in self.failed)
        return {
            "property": f"P=? [ G<={self.steps} x>={self.safe[0]} & x<={self.safe[1]}{working} ]",
            "outside": "absorbing",
            "state": {"x": list(self.ends), "mode": {"values": list(self.values)}},
            "grid": {"cells": cells},
            "starts": {"middle": {"x": self.points[BINS // 2], "mode": self.values[0]}},
            "system": system or {"model": self.equations},
        }

    def truth(self):
        x, modes = self.points, range(len(self.values))
        is_safe = np.array([(self.safe[0] <= x) & (x <= self.safe[1]) & (mode not in self.failed) for mode in modes])
        terms = [
            [
                (weight, target, np.diff(self.noise.cdf((self.edges - mean[:, None]) / np.reshape(scale, (-1, 1)))))
                for weight, target, mean, scale in self.outcomes(x, mode)
            ]
            for mode in modes
        ]
        values = is_safe * 1.0
        for _ in range(self.steps):
            values = is_safe * [sum(weight * (masses @ values[to]) for weight, to, masses in own) for own in terms]
        return values.ravel()


def _thermostat(x, mode):
    is_on = np.where(x < 19.5, 1, np.where(x > 20.5, 0, mode))
    return [(is_on == on, on, x + 0.1 * (15 + 10 * on - x), 0.2) for on in (0, 1)]


def _machine(x, mode):
    """It fails more often when hot, and then cools until it is repaired."""
    if mode == 1:
        return [(0.3, 0, 0.7 * x, 0.15), (0.7, 1, 0.5 * x, 0.1)]
    failure = 0.4 * expit(4 * (x - 1))
    return [(failure, 1, 0.8 * x, 0.3), (1 - failure, 0, 0.85 * x + 0.25, 0.2)]


def _gears(x, mode):
    """It may shift up above a speed, and does shift down below one."""
    up, down = 0.6 * (x > 0.4) * (mode < 2), (x < -0.6) * (mode > 0)
    ways = [(up, min(mode + 1, 2)), (down, max(mode - 1, 0)), (1 - up - down, mode)]
    return [(weight, gear, 0.8 * x + 0.2 * np.sin(2 * x) + 0.3 * (1 - gear), 0.25) for weight, gear in ways]


def _normal(scale):
    return {"x": {"distribution": "norm", "scale": scale}}


_HEATER = "(x < 19.5 ? on : x > 20.5 ? off : mode)"
_FAILURE = "0.4 / (1 + exp(4 * (1 - x)))"
THERMOSTAT = Hybrid(
    (18, 22),
    ("off", "on"),
    _thermostat,
    (19, 21),
    20,
    [{"next": {"x": f"x + 0.1 * (15 + 10 * {_HEATER} - x)", "mode": _HEATER}, "covariance": 0.04}],
)
MACHINE = Hybrid(
    (-2, 2),
    ("working", "broken"),
    _machine,
    (-1, 1.6),
    8,
    [
        {
            "weight": f"mode = broken ? 0.7 : {_FAILURE}",
            "next": {"x": "mode = broken ? 0.5 * x : 0.8 * x", "mode": "broken"},
            "noise": _normal("mode = broken ? 0.1 : 0.3"),
        },
        {
            "weight": f"mode = broken ? 0.3 : 1 - {_FAILURE}",
            "next": {"x": "mode = broken ? 0.7 * x : 0.85 * x + 0.25", "mode": "working"},
            "noise": _normal("mode = broken ? 0.15 : 0.2"),
        },
    ],
)
GEARS = Hybrid(
    (-2, 2),
    ("low", "middle", "high"),
    _gears,
    (-1.2, 1.2),
    6,
    [
        {
            "weight": weight,
            "next": {"x": f"0.8 * x + 0.2 * sin(2 * x) + 0.3 * (1 - ({gear}))", "mode": gear},
            "noise": {"x": {"distribution": "logistic", "scale": 0.25}},
        }
        for weight, gear in [
            ("x > 0.4 ? 0.6 : 0", "min(mode + 1, high)"),
            ("x > 0.4 ? 0.4 : 1", "x < -0.6 ? max(mode - 1, low) : mode"),
        ]
    ],
    noise=stats.logistic,
)
SYSTEMS = {"thermostat": THERMOSTAT, "machine": MACHINE, "gears": GEARS}
