"""Random systems with their values by Gauss-Legendre quadrature, which shares no code with the package."""

from dataclasses import dataclass

import numpy as np
from scipy import stats


def by_axis(values):
    return dict(zip("xy", values, strict=False))


@dataclass
class Part:
    """With that weight, x' = A x + b[action] + bend * sin(2 x) + noise, on [-1, 1] along each axis."""

    weight: float
    matrix: np.ndarray
    offsets: np.ndarray
    scales: np.ndarray
    bend: float = 0.0

    def mean(self, points, action):
        return points @ self.matrix.T + self.offsets[action] + self.bend * np.sin(2 * points)


@dataclass
class System:
    parts: list
    edges: list
    goal: np.ndarray
    bad: np.ndarray
    law: str = "norm"

    @classmethod
    def random(cls, rng, axes, actions=2, on_edges=True, edges=None, parts=1, bend=0.0, law="norm"):
        """Regions that are `on_edges` have their faces at multiples of 0.25."""
        weights = [1.0] if parts == 1 else [0.3, 0.7]
        scale = {"norm": 1, "uniform": 0.9}.get(law, 0.6)
        parts = [
            Part(
                weight,
                rng.uniform(-0.9, 0.9, (axes, axes)) / axes**0.5,
                rng.uniform(-0.5, 0.5, (actions, axes)),
                scale * rng.uniform(0.3, 0.5, axes),
                bend,
            )
            for weight in weights
        ]
        goal, bad = (
            np.array(box)[:axes] + (0 if on_edges else rng.uniform(-0.1, 0.1, (axes, 2)))
            for box in ([[0.25, 0.75], [-0.5, 0.75]], [[-0.75, -0.5], [-0.75, 0.25]])
        )
        return cls(parts, edges or list(rng.choice(["leave", "wrap", "clip"], axes)), goal, bad, law)

    @property
    def actions(self):
        return [f"a{number}" for number in range(len(self.parts[0].offsets))]

    def _arguments(self, scale):
        if self.law == "uniform":
            return {"loc": -1.5 * scale, "scale": 3 * scale}
        return {"scale": scale}

    def _by_action(self, values):
        return dict(zip(self.actions, values, strict=True)) if len(values) > 1 else values[0]

    def _stated(self, part):
        keys = {"weight": part.weight} if len(self.parts) > 1 else {}
        keys["noise"] = by_axis([{"distribution": self.law, **self._arguments(float(one))} for one in part.scales])
        if not part.bend:
            return keys | {"A": part.matrix, "b": self._by_action(part.offsets)}
        sums = [" + ".join(f"{factor} * {axis}" for axis, factor in by_axis(row).items()) for row in part.matrix]
        equations = [
            self._by_action([f"{total} + {shift} + {part.bend} * sin(2 * {axis})" for shift in shifts])
            for (axis, total), shifts in zip(by_axis(sums).items(), part.offsets.T, strict=True)
        ]
        return keys | {"next": by_axis(equations)}

    def keys(self, starts, entries, cells=8):
        return {
            "outside": "absorbing",
            "state": by_axis([{"range": [-1, 1], "edge": str(edge)} for edge in self.edges]),
            "grid": {"cells": cells},
            "regions": {"goal": by_axis(self.goal.tolist()), "bad": by_axis(self.bad.tolist())},
            "starts": {f"s{number}": by_axis(point.tolist()) for number, point in enumerate(starts)},
            "system": {"model": [self._stated(part) for part in self.parts]},
            "abstraction": {"form": "staged", "entries": entries},
        }

    def rule(self, axis, panel, cuts=()):
        """Places and weights. The ends come last, with no weight, for the steps that they clip."""
        cuts = np.unique([*np.linspace(-1, 1, round(2 / panel) + 1), *self.goal[axis], *self.bad[axis], *cuts])
        roots, shares = np.polynomial.legendre.leggauss(3)
        halves = np.diff(cuts)[:, None] / 2
        return np.append(cuts[:-1, None] + halves * (1 + roots), [-1, 1]), np.append(halves * shares, [0, 0])

    def chances(self, part, axis, means, rule):
        law, (places, weights) = getattr(stats, self.law)(**self._arguments(part.scales[axis])), rule
        turns = range(-4, 5) if self.edges[axis] == "wrap" else [0]
        found = sum(law.pdf(places + 2 * turn - means[:, None]) for turn in turns) * weights
        if self.edges[axis] == "clip":
            found[:, -2], found[:, -1] = law.cdf(-1 - means), law.sf(1 - means)
        return found


class Solver:
    """Values go by the quadrature's own points, and then by those that are `asked`."""

    def __init__(self, system, asked, panel, cuts=()):
        rules = [system.rule(axis, panel, cuts) for axis in range(len(system.edges))]
        mesh = np.stack(np.meshgrid(*(places for places, _ in rules), indexing="ij"), axis=-1)
        self.shape, self.points = mesh.shape[:-1], np.vstack([mesh.reshape(-1, len(rules)), asked])
        self.asked = slice(len(self.points) - len(asked), None)
        self.goal, self.bad = map(self.within, (system.goal, system.bad))
        self._chances = [
            [
                (part.weight, [system.chances(part, axis, means, rules[axis]) for axis, means in enumerate(own.T)])
                for part in system.parts
                for own in [part.mean(self.points, action)]
            ]
            for action in range(len(system.actions))
        ]

    def within(self, box):
        return ((box[:, 0] <= self.points) & (self.points < box[:, 1])).all(axis=1)

    def expected(self, values):
        """After one step under each action. A run that leaves has the value 0."""
        table = values[: self.asked.start].reshape(self.shape)

        def after(first, second=None):
            return first @ table if second is None else ((first @ table) * second).sum(axis=1)

        return np.array([sum(weight * after(*own) for weight, own in parts) for parts in self._chances])

    def until(self, stay, goal, steps, best):
        values = goal.astype(float)
        for _ in range(steps):
            values = np.where(goal, 1, stay * best(self.expected(values), axis=0))
        return values
