"""Known dynamics: a mean, affine or not, plus Gaussian noise; or a mixture of such modes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from abstraction.runtime.arrays import Floats, lattice
from abstraction.runtime.errors import InputError
from abstraction.sources.simulator import call_on_states

_POINTS_PER_CELL = 64
_ROUND_OFF = 64 * np.finfo(np.float64).eps


@dataclass(frozen=True)
class AffineMean:
    matrix: Floats
    offset: Floats

    def __call__(self, states: Floats) -> Floats:
        return states @ self.matrix.T + self.offset

    def hull(self, lows: Floats, highs: Floats, mixing: Floats) -> tuple[Floats, Floats]:
        """Bounds on `mixing @ mean(x)` over each box."""
        centre = self((lows + highs) / 2) @ mixing.T
        size = (np.maximum(np.abs(lows), np.abs(highs)) @ np.abs(self.matrix).T + np.abs(self.offset)) @ np.abs(
            mixing
        ).T
        radius = (highs - lows) / 2 @ np.abs(mixing @ self.matrix).T + _ROUND_OFF * size
        return centre - radius, centre + radius


@dataclass(frozen=True)
class NonlinearMean:
    """`slope[i, j]` bounds |d mean_i / d x_j| on the domain."""

    function: Callable[[Floats, str | None], ArrayLike]
    action: str | None
    slope: Floats

    def __call__(self, states: Floats) -> Floats:
        return call_on_states(lambda x: self.function(x, self.action), states, "The mean", self.action)

    def hull(self, lows: Floats, highs: Floats, mixing: Floats) -> tuple[Floats, Floats]:
        """The values on a lattice in each box, widened by what the slope allows between its points."""
        boxes, dimension = lows.shape
        side = max(int(_POINTS_PER_CELL ** (1 / dimension) + 1e-9), 1)
        spacing = (highs - lows) / side
        points = lows[:, None] + spacing[:, None] * lattice([np.arange(side) + 0.5] * dimension)
        means = self(points.reshape(-1, dimension)).reshape(points.shape)
        noise = _ROUND_OFF * (np.abs(means).max(axis=1) + np.abs(points).max(axis=1) @ self.slope.T)
        self._check_slope(means.reshape(boxes, *[side] * dimension, dimension), spacing, noise, lows)
        mixed, radius = means @ mixing.T, (spacing / 2 @ self.slope.T + noise) @ np.abs(mixing).T
        return mixed.min(axis=1) - radius, mixed.max(axis=1) + radius

    def _check_slope(self, means: Floats, spacing: Floats, noise: Floats, lows: Floats) -> None:
        for axis in range(lows.shape[1]):
            changes = np.abs(np.diff(means, axis=1 + axis)).reshape(len(lows), -1, lows.shape[1])
            seen = (changes.max(axis=1, initial=0) - noise) / spacing[:, axis, None]
            if (seen > self.slope[:, axis]).any():
                box, output = np.unravel_index(np.argmax(seen - self.slope[:, axis]), seen.shape)
                raise InputError(
                    f"The mean's component {output + 1} has slope {seen[box, output]:.4g} along axis {axis + 1} near "
                    f"{lows[box].tolist()}, above the stated bound {self.slope[output, axis]:g}."
                )


@dataclass(frozen=True)
class Mode:
    weight: float
    mean: AffineMean | NonlinearMean
    covariance: Floats

    def __post_init__(self) -> None:
        variances = np.diag(self.covariance)
        if variances.min() > 0:
            correlation = self.covariance / np.sqrt(np.outer(variances, variances))
            if (
                np.allclose(correlation, correlation.T, rtol=0, atol=1e-12)
                and np.linalg.eigvalsh(correlation)[0] > 1e-8
            ):
                return
        raise InputError(f"The covariance {self.covariance.tolist()} must be symmetric and positive definite.")

    def conditioning(self) -> tuple[Floats, Floats]:
        """A unit lower triangular matrix that makes the noise independent, and the deviations that are left."""
        factor = np.linalg.cholesky(self.covariance)
        deviations: Floats = factor.diagonal().astype(np.float64)
        return np.tril(np.linalg.inv(factor / deviations), -1) + np.eye(len(factor)), deviations


@dataclass(frozen=True)
class GaussianDynamics:
    """The modes of each action. It is a simulator too."""

    modes: Mapping[str | None, tuple[Mode, ...]]

    def __call__(self, states: Floats, action: str | None, rng: np.random.Generator) -> Floats:
        modes, noise = self.modes[action], rng.standard_normal(states.shape)
        outcomes = [mode.mean(states) + noise @ np.linalg.cholesky(mode.covariance).T for mode in modes]
        if len(modes) == 1:
            return outcomes[0]
        chosen = rng.choice(len(modes), len(states), p=[mode.weight for mode in modes])
        return np.stack(outcomes)[chosen, np.arange(len(states))]
