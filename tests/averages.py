"""True averages and discounted rewards of random systems of one axis, by Gauss-Legendre quadrature of the kernel."""

import numpy as np
from scipy import stats

CELLS, PANELS, ORDER = 16, 128, 5
PUSHES = {"left": -0.4, "right": 0.5}
# Where the best action changes, the value has a kink, which costs up to about 6e-6. As a part of the range.
QUADRATURE = 2e-5


class Line:
    """x' = 2 + slope (x - 2) + bend sin(2 x) + push + noise on [0, 4], whose `edge` clips, wraps or ends the run."""

    def __init__(self, seed, edge="clip", noise="norm"):
        rng = np.random.default_rng(seed)
        self.slope, self.bend = np.round(rng.uniform([-0.9, -0.3], [0.9, 0.3]), 2).tolist()
        self.edge, self.noise, self.scale = edge, noise, round(rng.uniform(0.25, 0.5), 2)
        self.law = getattr(stats, noise)(scale=self.scale)
        roots, weights = np.polynomial.legendre.leggauss(ORDER)
        nodes = (np.arange(PANELS)[:, None] + (roots + 1) / 2).ravel() * 4 / PANELS
        self.points = x = np.concatenate([[0], nodes, [4]])
        means = np.array([self.mean(x, action) for action in PUSHES])[..., None]
        turns = range(-16, 17, 4) if edge == "wrap" else [0]
        inside = sum(self.law.pdf(nodes + turn - means) for turn in turns) * np.tile(weights, PANELS) * 2 / PANELS
        clips = edge == "clip"
        self.matrices = np.concatenate([clips * self.law.cdf(-means), inside, clips * self.law.sf(4 - means)], axis=2)
        self.cost = np.array([x - 2.5, (x - 2) ** 2 - 0.5])
        self.middle = np.tile((x >= 1.5) & (x < 2.75), (2, 1)) * 1.0

    def mean(self, x, action):
        return 2 + self.slope * (x - 2) + self.bend * np.sin(2 * x) + PUSHES[action]

    def step(self, x, action, rng):
        return self.mean(x, action) + self.law.rvs(x.shape, rng)

    def keys(self, formula, method="model", **abstraction):
        law = {"distribution": self.noise, "scale": self.scale}
        mean = f"2 + {self.slope} * (x - 2) + {self.bend} * sin(2 * x)"
        model = {"next": {"x": {action: f"{mean} + {push}" for action, push in PUSHES.items()}}, "noise": {"x": law}}
        return {
            "property": formula,
            "outside": "absorbing",
            "seed": 0,
            "state": {"x": {"range": [0, 4], "edge": self.edge}},
            "grid": {"cells": CELLS},
            "regions": {"middle": {"x": [1.5, 2.75]}},
            "starts": {"low": {"x": 0.5}},
            "rewards": {"cost": {"left": "x - 2.5", "right": "(x - 2)^2 - 0.5"}},
            "system": {"model": model} if method == "model" else {"simulator": self.step, "actions": list(PUSHES)},
            "abstraction": {"method": method, "start_runs": 500, "budget": 0.3} | abstraction,
        }

    def under(self, earned, discount, actions):
        """The value at each point with an action for each, and a function that is greater where more is to come."""
        rows, eye = (actions, np.arange(len(self.points))), np.eye(len(self.points))
        if discount < 1:
            values = np.linalg.solve(eye - discount * self.matrices[rows], earned[rows])
            return values, discount * values
        bias = np.linalg.solve(eye - self.matrices[rows] + 1 / len(eye), earned[rows])
        return np.full(len(eye), bias.mean()), bias

    def best(self, earned, discount, sign):
        """The greatest value for a `sign` of 1 and the least for -1, by policy iteration."""
        actions = np.zeros(len(self.points), int)
        for _ in range(8):
            values, to_come = self.under(earned, discount, actions)
            actions = np.argmax(sign * (earned + self.matrices @ to_come), axis=0)
        return values

    def judged(self, result, earned, discount, sign):
        """Whether the bounds hold the optimum and the strategy's value, and their width, as a part of the range."""
        inner, span = slice(1, -1), np.ptp(earned) / (1 - discount or 1)
        actions = np.array([list(PUSHES).index(result.strategy([x])) for x in self.points.clip(0, 4 - 1e-9)])
        truths = np.array([self.best(earned, discount, sign), self.under(earned, discount, actions)[0]])[:, inner]
        lower, upper = result.at(self.points[inner, None])
        holds = (lower <= truths + QUADRATURE * span).all() and (truths - QUADRATURE * span <= upper).all()
        return bool(holds), float((upper - lower).max() / span)

    def questions(self):
        """Formulas, each with what `judged` takes."""
        asked = {"Rmin=? [ Cdiscount=0.9 ]": (self.cost, 0.9, -1), "Rmax=? [ Cdiscount=0.6 ]": (self.cost, 0.6, 1)}
        averages = {'Smax=? [ "middle" ]': (self.middle, 1, 1), "Rmin=? [ S ]": (self.cost, 1, -1)}
        return asked | (averages if self.edge != "leave" else {})
