"""True probabilities by Gauss-Legendre quadrature, and systems to ask about. It shares no code with the package."""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np


def gaussian(y, mean, covariance):
    """The density of each y, of shape (m, d), under each mean, of shape (n, d)."""
    whiten = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(covariance)))
    y, mean = y @ whiten.T, mean @ whiten.T
    squared = sum((y[:, k] - mean[:, k, None]) ** 2 for k in range(y.shape[1]))
    return np.exp(-squared / 2) * np.linalg.det(whiten) / (2 * np.pi) ** (y.shape[1] / 2)


@dataclass(frozen=True)
class Case:
    """`!"obstacle" U<=steps "goal"` under the best strategy. Boxes are lists of [low, high]."""

    domain: list
    goal: list
    obstacle: list
    steps: int
    density: object
    step: object
    actions: tuple = (None,)
    panel: float = 0.5

    def keys(self, cells):
        """The keys of a study of this case."""
        axes = [f"x{k + 1}" for k in range(len(self.domain))]
        query = "P" if self.actions == (None,) else "Pmax"
        return {
            "property": f'{query}=? [ !"obstacle" U<={self.steps} "goal" ]',
            "state": dict(zip(axes, self.domain, strict=True)),
            "grid": {"cells": cells},
            "regions": {name: dict(zip(axes, getattr(self, name), strict=True)) for name in ("goal", "obstacle")},
            "system": {"simulator": self.step, "actions": None if query == "P" else self.actions},
        }

    def _nodes(self):
        roots, shares = np.polynomial.legendre.leggauss(6)
        axes = []
        for spans in zip(self.domain, self.goal, self.obstacle, strict=True):
            pieces = [np.linspace(a, b, int(np.ceil((b - a) / self.panel)) + 1) for a, b in pairwise(np.unique(spans))]
            panels = list(pairwise(np.unique(np.concatenate(pieces))))
            axes.append(
                [
                    ((a + b) / 2 + r * (b - a) / 2, s * (b - a) / 2)
                    for a, b in panels
                    for r, s in zip(roots, shares, strict=True)
                ]
            )
        nodes = np.array(list(product(*axes)))
        return nodes[..., 0], nodes[..., 1].prod(axis=1)

    def probability(self, points):
        nodes, weights = self._nodes()

        def within(box, x):
            return ((np.array(box)[:, 0] <= x) & (x <= np.array(box)[:, 1])).all(axis=1)

        def backed_up(x, values):
            best = np.max([self.density(x, nodes, a) @ (weights * values) for a in self.actions], axis=0)
            return np.where(within(self.goal, x), 1, np.where(within(self.obstacle, x), 0, best))

        values = within(self.goal, nodes).astype(float)
        for _ in range(self.steps - 1):
            values = backed_up(nodes, values)
        return backed_up(points, values)


def points_in_cells(grid, count, rng):
    """Shape (count, cells, axes): random points, every other one pushed close to a corner."""
    fractions = rng.random((count, *grid.lows.shape))
    fractions[::2] = np.round(fractions[::2]) * (1 - 2e-9) + 1e-9
    return grid.lows + fractions * (grid.highs - grid.lows)


def true_range(case, grid, count=12):
    """The least and greatest true probability at some points of each cell."""
    values = [case.probability(points) for points in points_in_cells(grid, count, np.random.default_rng(0))]
    return np.min(values, axis=0), np.max(values, axis=0)


def additive(domain, goal, obstacle, steps, mean, covariance, actions=(None,), panel=0.5):
    factor = np.linalg.cholesky(np.atleast_2d(covariance))

    def step(x, action, rng):
        return mean(x, action) + rng.standard_normal(x.shape) @ factor.T

    return Case(
        domain, goal, obstacle, steps, lambda x, y, a: gaussian(y, mean(x, a), covariance), step, actions, panel
    )


MATRICES = {None: [[0.4, 0.1], [0, 0.5]], "a1": [[0.4, 0.1], [0, 0.5]], "a2": [[0.4, 0.1], [-0.2, 0.5]]}
PAPER = [[0, 2], [0, 2]], [[0, 0.8], [0, 0.4]], [[1.2, 2], [1.6, 2]], 3


def linear_mean(x, action):
    return x @ np.transpose(MATRICES[action])


def curved_mean(x, action):
    return np.column_stack([1 + 0.6 * np.sin(2 * x[:, 0]), 0.3 * x[:, 0] * x[:, 1] + 0.4])


def _two_modes_density(x, y, action):
    return 0.7 * gaussian(y, 0.6 * x + 0.8, 0.04) + 0.3 * gaussian(y, 0.3 * x - 0.7, 0.09)


def _two_modes_step(x, action, rng):
    noise = rng.standard_normal(x.shape)
    return np.where(rng.random(x.shape) < 0.7, 0.6 * x + 0.8 + 0.2 * noise, 0.3 * x - 0.7 + 0.3 * noise)


def _growing_deviation(x):
    return 0.15 + 0.15 * x


def _growing_density(x, y, action):
    return np.exp(-(((y.T - 0.7 * x - 0.4) / _growing_deviation(x)) ** 2) / 2) / (
        np.sqrt(2 * np.pi) * _growing_deviation(x)
    )


def _growing_step(x, action, rng):
    return 0.7 * x + 0.4 + _growing_deviation(x) * rng.standard_normal(x.shape)


LINEAR = additive(*PAPER, linear_mean, np.eye(2))
SWITCHED = additive(*PAPER, linear_mean, np.eye(2), ("a1", "a2"))
NONLINEAR = additive(*PAPER, curved_mean, 0.16 * np.eye(2))
TWO_MODES = Case([[-2, 3]], [[-1.5, -0.5]], [[2, 3]], 4, _two_modes_density, _two_modes_step, panel=0.2)
GROWING_NOISE = Case([[0, 3]], [[1.8, 2.4]], [[0, 0.3]], 4, _growing_density, _growing_step, panel=0.1)


def lipschitz_constant(case, points=60):
    """The greatest |d density / d x_j| on a fine lattice, by central differences, plus 2% for what lies between."""
    count = points if len(case.domain) > 1 else points**2 // 4
    lattice = np.array(list(product(*(np.linspace(*span, count) for span in case.domain))))
    steps = 1e-5 * np.eye(len(case.domain))
    changes = (
        case.density(lattice + h, lattice, a) - case.density(lattice - h, lattice, a)
        for a in case.actions
        for h in steps
    )
    return 1.02 * max(np.abs(change).max() for change in changes) / 2e-5
