"""Linear systems in which each axis depends on a few others, and runs of them. It shares no code with the product."""

from dataclasses import dataclass

import numpy as np
from scipy import stats


@dataclass(frozen=True)
class Sparse:
    """x' = A x + B u + noise on [-1, 1] along each axis, with inputs of -1, 0 and 1. The last axis may clip."""

    A: np.ndarray
    deviations: np.ndarray
    B: np.ndarray | None = None
    clips: bool = False

    @classmethod
    def ring(cls, axes):
        return cls(0.7 * np.eye(axes) - 0.1 * np.roll(np.eye(axes), 1, axis=1), np.full(axes, 0.1))

    @classmethod
    def drawn(cls, axes, inputs, clips, rng):
        matrix = np.diag(rng.uniform(-0.8, 0.9, axes))
        matrix[np.arange(axes), (np.arange(axes) + rng.integers(1, axes, axes)) % axes] = rng.choice(
            [0, -0.2, 0.1], axes
        )
        gains = np.eye(axes)[:, :inputs] * 0.2 + rng.choice([0, 0, 0.05], (axes, inputs))
        return cls(matrix, rng.uniform(0.1, 0.35, axes), gains if inputs else None, clips)

    @property
    def names(self):
        return [f"x{axis + 1}" for axis in range(len(self.A))]

    def __call__(self, states, inputs, rng):
        pushed = 0 if self.B is None else inputs @ self.B.T
        following = states @ self.A.T + pushed + self.deviations * rng.standard_normal(states.shape)
        following[:, -1] = following[:, -1].clip(-1, 1) if self.clips else following[:, -1]
        return following

    def keys(self, formula, cells=2, **system):
        model = {"A": self.A, "covariance": np.diag(self.deviations**2)} | ({} if self.B is None else {"B": self.B})
        inputs = {} if self.B is None else {"inputs": {f"u{at}": [-1, 0, 1] for at in range(self.B.shape[1])}}
        last = {self.names[-1]: {"range": [-1, 1], "edge": "clip" if self.clips else "leave"}}
        return {
            "property": formula,
            "outside": "absorbing",
            "state": dict.fromkeys(self.names, (-1, 1)) | last,
            "grid": {"cells": cells},
            "starts": {"start": dict.fromkeys(self.names, 0.1)},
            "system": (system or {"model": model}) | inputs,
        }

    def share(self, start, steps, holds, control, is_goal=False, runs=20_000):
        """An interval for the probability that a condition holds throughout, or at some time, within the domain."""
        states, going, met, rng = (
            np.tile(start, (runs, 1)),
            np.ones(runs, bool),
            np.zeros(runs, bool),
            np.random.default_rng(0),
        )
        for step in range(steps + 1):
            going &= (np.abs(states) <= 1).all(axis=1)
            met |= going & holds(states)
            going &= holds(states) != is_goal
            if step < steps:
                states = self(states, control(states.clip(-1, 1), step), rng)
        found = stats.binomtest(int((met if is_goal else going).sum()), runs).proportion_ci(1 - 1e-7)
        return found.low, found.high
