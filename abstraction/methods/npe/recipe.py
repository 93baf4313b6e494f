"""Choosing how to estimate one action's density, in a form that can be fitted again to a resample."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from sklearn.base import BaseEstimator

from abstraction.estimation import bandwidths, regression
from abstraction.estimation.binning import Bins
from abstraction.estimation.kernels import Kernel
from abstraction.estimation.regression import NoiseScale, Regression
from abstraction.grid import Grid
from abstraction.methods.npe.residual import ResidualEstimate, ResidualTable, table_bins
from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.errors import InputError
from abstraction.sources.logs.log import Log

# Likelihood balances bias and noise in the density. Masses average the noise away and keep the bias, so smooth less.
_UNDERSMOOTHING = 0.7


@dataclass(frozen=True)
class Recipe:
    """With no `mean` the residuals are the next states themselves, which is the plain estimator."""

    grid: Grid
    data: Log
    mean: Regression | None
    residuals: Floats
    scaled: bool
    bandwidths: tuple[Floats, Floats]
    kernel: Kernel
    bins: Bins

    def fit(self, rows: Ints | slice = slice(None)) -> ResidualEstimate:
        states, residuals = self.data.states[rows], self.residuals[rows]
        mean: Callable[[Floats], Floats] = np.zeros_like
        if self.mean is not None:
            mean = self.mean.fitted(states, self.data.following[rows])
            # The new mean has taken up the resample's offset, which would otherwise count twice.
            residuals = residuals - residuals.mean(axis=0) + self.residuals.mean(axis=0)
        scale: Callable[[Floats], Floats] = np.ones_like
        if self.scaled:
            scale = NoiseScale.fit(states, residuals, self.grid.domain)
        table = ResidualTable.fit(states, residuals / scale(states), self.bins, self.bandwidths, self.kernel)
        return ResidualEstimate(self.grid, mean, scale, table)

    @property
    def is_coarse(self) -> bool:
        """Whether the table that fits in memory smooths more than the data asks for."""
        return bool((self.bins.step > 2.5 * np.concatenate(self.bandwidths)).any())

    def describe(self) -> dict[str, str]:
        return {"mean": self.mean.name if self.mean else "none", "noise_scale": "fitted" if self.scaled else "constant"}


def _require_noise(grid: Grid, residuals: Floats) -> None:
    silent = np.abs(residuals).max(axis=0) <= 1e-9 * np.ptp(grid.domain, axis=1) + 1e-13 * np.abs(grid.domain).max(
        axis=1
    )
    if silent.any():
        raise InputError(
            f"The next value of {grid.axes[np.argmax(silent)]!r} has no noise, so there is no density to estimate. "
            "Take that axis out of the state, or add its noise."
        )


def _reachable_span(grid: Grid, residuals: Floats, means: Floats, scales: Floats) -> Floats:
    """The range of the residuals, less those that would leave the domain from anywhere."""
    low, high = grid.domain.T
    size = high - low
    least, most = ((low - size - means) / scales).min(axis=0), ((high + size - means) / scales).max(axis=0)
    return np.array([residuals.min(axis=0), residuals.max(axis=0)]).clip(least, most)


def choose(
    grid: Grid, data: Log, mean: "str | BaseEstimator", rule: bandwidths.Rule | None, kernel: Kernel, seed: int
) -> Recipe:
    """`mean` is "auto", "linear" or a regressor. Held-out likelihood decides the rest, and under "auto" that too."""
    states, following, domain = data.states, data.following, grid.domain
    automatic = isinstance(mean, str) and mean == "auto"
    if isinstance(mean, str):
        curve = regression.best_polynomial(states, following, domain) if automatic else regression.polynomial(1, domain)
    else:
        curve = regression.from_user(mean, seed)
    residuals = curve.held_out_residuals(states, following)
    _require_noise(grid, residuals)
    ones = np.ones_like(states)
    options: list[tuple[Regression | None, Floats, Floats]] = [(curve, residuals, ones)]
    if NoiseScale.is_called_for(states, residuals, domain):
        options.append((curve, residuals, NoiseScale.fit(states, residuals, domain)(states)))
    if automatic:
        options.append((None, following, ones))
    floors = bandwidths.rounding_floors(states, following)
    trials = [bandwidths.cross_validate(states, values / scales, floors) for _, values, scales in options]
    scores = [
        t.scores - np.log(scales[t.held_out]).sum(axis=1) for t, (_, _, scales) in zip(trials, options, strict=True)
    ]
    best = 0
    for number, (fitted, _, _) in enumerate(options):
        if bandwidths.clearly_better(scores[number], scores[best], 0 if fitted else 2):
            best = number
    chosen, values, scales = options[best]
    if rule is None or (isinstance(rule, str) and rule == "cv"):
        widths = (
            np.maximum(_UNDERSMOOTHING * trials[best].inputs, floors[0]),
            np.maximum(_UNDERSMOOTHING * trials[best].outputs, floors[1]),
        )
    else:
        widths = bandwidths.choose(rule, states, values / scales)
    span = _reachable_span(grid, values / scales, following - values, scales)
    return Recipe(grid, data, chosen, values, scales is not ones, widths, kernel, table_bins(domain, span, widths))
