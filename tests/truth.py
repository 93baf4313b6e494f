"""True probabilities by Gauss-Legendre quadrature, and systems to ask about. It shares no code with the package."""

from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np
from scipy import stats

# The Lipschitz constants of the paper's cheap examples, and the keys that take the paper's hints out of their studies.
PAPER_CONSTANTS = {
    "lipschitz-1": 0.1210,
    "lipschitz-2": 0.0968,
    "lipschitz-3-case-1": 0.0588,
    "lipschitz-3-shifted": 0.0925,
}
NO_HELP = {"bandwidth_scale": None, "density_bound": None, "third_derivative_bound": None}


def gaussian(y, mean, covariance):
    """The density of each y, of shape (m, d), under each mean, of shape (n, d)."""
    whiten = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(covariance)))
    y, mean = y @ whiten.T, mean @ whiten.T
    squared = sum((y[:, k] - mean[:, k, None]) ** 2 for k in range(y.shape[1]))
    return np.exp(-squared / 2) * np.linalg.det(whiten) / (2 * np.pi) ** (y.shape[1] / 2)


@dataclass(frozen=True)
class Case:
    """`!"obstacle" U<=steps "goal"` under the strategy that is best for `direction`. Boxes are lists of [low, high].

    `steps` may be None. `breaks` are places on the first axis where the dynamics are not smooth.
    """

    domain: list
    goal: list
    obstacle: list
    steps: int
    density: object
    step: object
    actions: tuple = (None,)
    panel: float = 0.5
    direction: str = "max"
    breaks: tuple = ()

    def keys(self, cells):
        """The keys of a study of this case."""
        axes = [f"x{k + 1}" for k in range(len(self.domain))]
        query = "P" if self.actions == (None,) else f"P{self.direction}"
        bound = "" if self.steps is None else f"<={self.steps}"
        return {
            "property": f'{query}=? [ !"obstacle" U{bound} "goal" ]',
            "outside": "absorbing",
            "state": dict(zip(axes, self.domain, strict=True)),
            "grid": {"cells": cells},
            "regions": {name: dict(zip(axes, getattr(self, name), strict=True)) for name in ("goal", "obstacle")},
            "system": {"simulator": self.step, "actions": None if query == "P" else self.actions},
        }

    def _nodes(self, edges):
        roots, shares = np.polynomial.legendre.leggauss(6)
        axes = []
        for axis, spans in enumerate(zip(self.domain, self.goal, self.obstacle, strict=True)):
            cuts = np.unique([*np.ravel(spans), *(edges[axis] if edges else ()), *(() if axis else self.breaks)])
            pieces = [np.linspace(a, b, int(np.ceil((b - a) / self.panel)) + 1) for a, b in pairwise(cuts)]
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

    def probability(self, points, strategy=None):
        """Under a given `strategy`, if there is one: it has a `grid`, and `control(points, step)`."""
        nodes, weights = self._nodes(strategy and strategy.grid.edges)

        def within(box, x):
            return ((np.array(box)[:, 0] <= x) & (x <= np.array(box)[:, 1])).all(axis=1)

        def stepper(x):
            masses, goal = [self.density(x, nodes, a) * weights for a in self.actions], within(self.goal, x)
            undecided = ~goal & ~within(self.obstacle, x)

            def backed_up(values, step):
                options = [matrix @ values for matrix in masses]
                if strategy is None:
                    return goal + undecided * getattr(np, self.direction)(options, axis=0)
                chosen = strategy.control(x, step)
                return goal + undecided * sum(
                    option * (chosen == a) for option, a in zip(options, self.actions, strict=True)
                )

            return backed_up

        backed_up, values = stepper(nodes), within(self.goal, nodes).astype(float)
        for step in reversed(range(1, self.steps or 20_000)):
            values, before = backed_up(values, step), values
            if self.steps is None and np.abs(values - before).max() < 1e-13:
                break
        return np.concatenate([stepper(block)(values, 0) for block in np.array_split(points, len(points) // 500 + 1)])


def points_in_cells(grid, count, rng):
    """Shape (count, cells, axes): random points, every other one pushed close to a corner."""
    fractions = rng.random((count, *grid.lows.shape))
    fractions[::2] = np.round(fractions[::2]) * (1 - 2e-9) + 1e-9
    return grid.lows + fractions * (grid.highs - grid.lows)


def true_range(case, grid, count=12):
    """The least and greatest true probability at some points of each cell."""
    points = points_in_cells(grid, count, np.random.default_rng(0))
    values = case.probability(points.reshape(-1, points.shape[2])).reshape(count, -1)
    return values.min(axis=0), values.max(axis=0)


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


def on_line(domain, goal, obstacle, steps, mean, noise, panel, breaks=()):
    """x' = mean(x) + noise, for a frozen distribution of scipy.stats."""

    def step(x, action, rng):
        return mean(x) + noise.rvs(x.shape, random_state=rng)

    return Case(
        [domain], [goal], [obstacle], steps, lambda x, y, a: noise.pdf(y.T - mean(x)), step, panel=panel, breaks=breaks
    )


def _thermostat(x):
    return 0.85 * x + np.where(x < 0.3, 0.5, -0.5)


def _dead_zone(x):
    return x - 0.6 * np.sign(x) * np.maximum(np.abs(x) - 0.7, 0)


_ROOM = [-2, 2], [1, 2], [-2, -1.9], 5
JUMP = on_line(*_ROOM, _thermostat, stats.norm(0, 0.3), 0.1, (0.3,))
CORNER = on_line(*_ROOM, _dead_zone, stats.norm(0, 0.15), 0.05, (-0.7, 0.7))
HEAVY_TAILS = on_line(*_ROOM, lambda x: 0.8 * x + 0.1, stats.t(3, 0, 0.2), 0.05)
SKEWED = on_line(*_ROOM, lambda x: 0.8 * x + 0.1, stats.gamma(3, -0.45, 0.15), 0.02)


def _relay(x, action):
    return 0.7 * x + 0.3 + np.where(x[:, :1] < 1.13, [0.35, 0], [-0.3, 0.2])


def _slanted_relay(x, action):
    return 0.7 * x + 0.3 + np.where(x[:, :1] + 0.6 * x[:, 1:] < 1.7, [0.25, 0], [-0.2, 0.1])


SATURATION = on_line(*_ROOM, lambda x: 1.1 * np.tanh(2.5 * x) - 0.2, stats.laplace(0, 0.25), 0.02)
RIPPLE = on_line(*_ROOM, lambda x: 0.8 * x + 0.15 * np.sin(7 * x), stats.logistic(0, 0.15), 0.05)
RELAY = replace(additive(*PAPER, _relay, [[0.16, 0.08], [0.08, 0.12]]), breaks=(1.13,))
SLANTED_RELAY = additive(*PAPER, _slanted_relay, 0.16 * np.eye(2), panel=0.25)
TIED_ACTIONS = additive(
    *([span] for span in _ROOM[:3]), 5, lambda x, a: 0.8 * x + 0.002 * int(a), 0.16, tuple("012345"), 0.1
)


FRICTION = on_line(*_ROOM, lambda x: 0.9 * x - 0.2 * np.sign(x) + 0.25, stats.gumbel_r(0, 0.2), 0.05, (0,))
CUSP = on_line(*_ROOM, lambda x: np.sqrt(np.abs(x + 0.5)) - 0.4, stats.norm(0, 0.35), 0.02, (-0.5,))
UNBOUNDED = on_line([-2, 2], [1, 2], [-2, -1.2], None, lambda x: 0.9 * x, stats.norm(0, 0.35), 0.1)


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


def variation(case, points=41):
    """For each axis, the greatest half integral of |d density / d x_j|, on lattices, plus 2% for what lies between."""
    axes, spans = len(case.domain), np.ptp(case.domain, axis=1)
    states = np.array(list(product(*(np.linspace(*span, points if axes > 1 else 10 * points) for span in case.domain))))
    reach = np.array(case.domain) + np.array([-5, 5])
    along = [np.linspace(*span, 121 if axes > 1 else 7001) for span in reach]
    following, volume = np.array(list(product(*along))), np.prod([a[1] - a[0] for a in along])

    def steepest(action, h):
        changes = (
            np.abs(case.density(block + h, following, action) - case.density(block - h, following, action)).sum(axis=1)
            for block in np.array_split(states, len(states) // 100 + 1)
        )
        return max(change.max() for change in changes) * volume / (4 * h.sum())

    return 1.02 * np.array([max(steepest(a, h) for a in case.actions) for h in 1e-7 * np.diag(spans)])
