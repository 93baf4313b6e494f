"""Mechanical systems, and their true probabilities by simulation. It shares no code with the package."""

from dataclasses import dataclass

import numpy as np

TURN = [-np.pi, np.pi]


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


@dataclass(frozen=True)
class Mechanism:
    """`F<=steps "goal"`. `step(x, u, rng)` applies the `edges` itself. u is the value of any `policy`."""

    domain: list
    edges: list
    cells: list
    goal: list
    steps: int
    step: object
    policy: object = None

    @property
    def axes(self):
        return [f"x{k + 1}" for k in range(len(self.domain))]

    def keys(self):
        driven = {"controller": self.policy, "inputs": {"u": {}}} if self.policy else {}
        return {
            "property": f'P=? [ F<={self.steps} "goal" ]',
            "outside": "absorbing",
            "state": {a: {"range": r, "edge": e} for a, r, e in zip(self.axes, self.domain, self.edges, strict=True)},
            "grid": {"cells": self.cells},
            "regions": {"goal": dict(zip(self.axes, self.goal, strict=True))},
            "system": {"simulator": self.step} | driven,
        }

    def points(self, count):
        return np.random.default_rng(0).uniform(*np.transpose(self.domain), (count, len(self.domain)))

    def truth(self, points, runs=40_000):
        """A range for each point, of four standard errors to either side."""
        rng, shares = np.random.default_rng(1), []
        for point in points:
            x, reached = np.tile(point, (runs, 1)), 0
            for number in range(self.steps + 1):
                in_goal, in_domain = (
                    ((np.transpose(b)[0] <= x) & (x <= np.transpose(b)[1])).all(axis=1)
                    for b in (self.goal, self.domain)
                )
                x, reached = x[in_domain & ~in_goal], reached + in_goal.sum()
                x = self.step(x, self.policy and self.policy(x), rng) if number < self.steps else x
            shares.append(reached / runs)
        shares = np.array(shares)
        errors = 4 * np.sqrt((shares * (1 - shares) + 1 / runs) / runs)
        return shares - errors, shares + errors


def _phase(x, u, rng):
    return wrapped(x + 0.5 + 0.6 * np.sin(x) + 0.35 * rng.standard_normal(x.shape))


def _tank(x, u, rng):
    return (x - 0.25 * np.sqrt(x + 0.1) + 0.2 + 0.15 * rng.standard_normal(x.shape)).clip(0, 2)


def _cart(x, u, rng):
    speed = 0.85 * x[:, 1] - 0.4 * np.tanh(x[:, 0]) + 0.25 * rng.standard_normal(len(x))
    return np.column_stack([x[:, 0] + 0.4 * x[:, 1], speed])


def pendulum_mean(x, u):
    speed = x[:, 1] + 1.5 * np.sin(x[:, 0]) + 0.3 * u[:, 0]
    return np.column_stack([x[:, 0] + 0.1 * speed, speed])


def _pendulum(x, u, rng):
    angle, speed = pendulum_mean(x, u).T
    return np.column_stack([wrapped(angle), (speed + 0.1 * rng.standard_normal(len(x))).clip(-8, 8)])


def _balancing(x):
    return (-9 * x[:, :1] - 1.6 * x[:, 1:]).clip(-2, 2)


def _shaken(x, u, rng):
    speed = (0.9 * x[:, 1] - 0.6 * np.sin(x[:, 0]) + 0.4 * rng.standard_normal(len(x))).clip(-2.5, 2.5)
    return np.column_stack([wrapped(x[:, 0] + 0.5 * speed), speed])


def _gusty(x, u, rng):
    speed = 0.8 * x[:, 1] - 0.3 * x[:, 0] + (0.15 + 0.08 * x[:, 1] ** 2) * rng.logistic(0, 0.6, len(x))
    return np.column_stack([x[:, 0] + 0.4 * x[:, 1], speed])


def _sticking(x, u, rng):
    speed = 0.9 * x[:, 1] - 0.4 * x[:, 0] - 0.15 * np.sign(x[:, 1]) + 0.2 * rng.gumbel(0, 1, len(x))
    return np.column_stack([x[:, 0] + 0.4 * np.sin(x[:, 1]), speed])


_TRACK = [[-2, 2], [-2, 2]], ["leave", "leave"], [20, 20], [[0.6, 2], [-2, 2]], 6
PHASE = Mechanism([TURN], ["wrap"], [60], [[-0.5, 0.3]], 5, _phase)
TANK = Mechanism([[0, 2]], ["clip"], [50], [[1.2, 2]], 12, _tank)
CART = Mechanism(*_TRACK, _cart)
GUSTY = Mechanism(*_TRACK, _gusty)
STICKING = Mechanism(*_TRACK, _sticking)
SHAKEN = Mechanism([TURN, [-2.5, 2.5]], ["wrap", "clip"], [24, 20], [[1.2, 2.6], [-2.5, 2.5]], 6, _shaken)
BALANCED = Mechanism(
    [TURN, [-8, 8]], ["wrap", "clip"], [100, 50], [[-0.1, 0.1], [-0.4, 0.4]], 12, _pendulum, _balancing
)
