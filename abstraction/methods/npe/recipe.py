"""Choosing how to estimate one action's density, in a form that can be fitted again to a resample."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from abstraction.estimation import bandwidths
from abstraction.estimation.binning import Bins
from abstraction.estimation.kernels import Kernel
from abstraction.estimation.misfit import shape_varies, size_varies
from abstraction.estimation.regression import NoiseScale, Regression
from abstraction.grid import Grid
from abstraction.methods.npe.latent import Latent
from abstraction.methods.npe.residual import ResidualEstimate, ResidualTable, shrunk, table_bins
from abstraction.methods.npe.trend import Trend
from abstraction.runtime.arrays import Bounds, Floats, Ints
from abstraction.sources.logs.log import Log

# Likelihood balances bias and noise in the density. Masses average the noise away and keep the bias, so smooth less.
_UNDERSMOOTHING = 0.7
_FALSE_FIND, _CLEAR_EVIDENCE = 0.005, 3.5
_UNEXPLAINED_SHARE = 0.1
_RIVAL_SMOOTHING = 0.6
_SHORTEST_LENGTH = 20


@dataclass(frozen=True)
class Recipe:
    """With no `mean` the residuals are the next states themselves, which is the plain estimator.

    `span`, of shape (2, axes), is the range of the scaled residuals that can lead into the domain.
    `hidden` says how much of the rounding is taken for an error of the reading that later steps do not inherit.
    """

    grid: Grid
    latent: Latent
    data: Log
    mean: Regression | None
    residuals: Floats
    scaled: bool
    bandwidths: tuple[Floats, Floats]
    kernel: Kernel
    bins: Bins
    span: Floats
    scale_degree: int = 2
    hidden: float = 0.5

    def fit_mean(self, rows: Ints | slice = slice(None)) -> tuple[Callable[[Floats], Floats], Floats]:
        """The mean of some rows of the data, and their residuals."""
        residuals = self.residuals[rows]
        if self.latent.variances.any():
            residuals = shrunk(residuals, self.latent.excess(self.residuals, self.data.following, self.hidden))
        if self.mean is None:
            return np.zeros_like, residuals
        mean = self.mean.fitted(self.data.states[rows], self.data.following[rows])
        # The new mean has taken up the resample's offset, which would otherwise count twice.
        return mean, residuals - residuals.mean(axis=0) + self.residuals.mean(axis=0)

    def within_span(self, residuals: Floats) -> Floats:
        """Those beyond it are lost to `outside`, unless it matters on which side a step leaves."""
        return residuals if self.latent.borders.is_plain else residuals.clip(*self.span)

    def fit(self, rows: Ints | slice = slice(None), onto: Bins | None = None) -> ResidualEstimate:
        states, (mean, residuals) = self.data.states[rows], self.fit_mean(rows)
        scale: Callable[[Floats], Floats] = np.ones_like
        if self.scaled:
            scale = NoiseScale.fit(states, residuals, self.grid.domain, self.scale_degree)
        scaled = self.within_span(residuals / scale(states))
        table = ResidualTable.fit(states, scaled, self.bins, self.bandwidths, self.kernel, onto)
        return ResidualEstimate(self.grid, self.latent.borders, mean, scale, table)

    def nodes_for(self, boxes: Grid) -> Bins | None:
        """The corners of even boxes, if they are fewer than the table's own nodes. Fitting onto them saves time."""
        steps = np.ptp(boxes.domain, axis=1) / boxes.shape
        is_even = all(np.allclose(np.diff(edges), step, atol=0) for edges, step in zip(boxes.edges, steps, strict=True))
        shape = np.add(boxes.shape, 1)
        return (
            Bins(boxes.domain[:, 0].copy(), steps, shape)
            if is_even and (shape < self.bins.shape[: len(shape)]).all()
            else None
        )

    def rivals(self) -> list["Recipe"]:
        """Other ways to fit, more flexible or nearly as good. What they change is a measure of this one's bias."""
        floors = _floors(self.data, self.latent)
        for_x, for_y = (
            np.maximum(_RIVAL_SMOOTHING * h, np.minimum(h, least))
            for h, least in zip(self.bandwidths, floors, strict=True)
        )
        finer = replace(self, bandwidths=(for_x, for_y), scale_degree=self.scale_degree + 1)
        unrounded = [replace(self, hidden=share) for share in (0, 1) if self.latent.variances.any()]
        if self.mean is None or np.isfinite(for_x).any():  # Such residuals make up for the mean's bias themselves.
            return [finer, *unrounded]
        return [*(replace(finer, mean=mean) for mean in self.mean.rivals(len(self.residuals))), *unrounded]

    @property
    def depends_on_state(self) -> bool:
        """Whether the residuals do."""
        return self.scaled or bool(np.isfinite(self.bandwidths[0]).any())

    @property
    def gaussian_bandwidths(self) -> Floats:
        """For the residuals: those at which a Gaussian kernel adds as much variance as this one."""
        return self.bandwidths[1] * math.sqrt(self.kernel.variance)

    @cached_property
    def noise_lengths(self) -> Floats:
        """The distance along each axis over which the density changes: for a Gaussian, its standard deviation.

        Separate modes or a sharp edge make it shorter, which shows in the bandwidth that they called for.
        """
        count, axes = self.residuals.shape
        fitted_axes = axes * (1 + np.isfinite(self.bandwidths[0]).any())
        implied = self.bandwidths[1] / _UNDERSMOOTHING * count ** (1 / (4 + fitted_axes))
        spread = bandwidths.robust_scale(self.residuals)
        return implied.clip(spread / _SHORTEST_LENGTH, spread)

    @property
    def knot_zones(self) -> list[Floats]:
        return [*(self.mean.zones if self.mean else []), *self.latent.zones]

    def unexplained(self, estimate: ResidualEstimate) -> Floats:
        """The residuals, less the mean that the estimate gives them at their states."""
        if not np.isfinite(self.bandwidths[0]).any():
            return self.residuals
        states = self.data.states
        return self.residuals - estimate.scale(states) * estimate.table.means(states)

    @property
    def is_coarse(self) -> bool:
        """Whether the table that fits in memory smooths more than the data asks for."""
        return bool((self.bins.step > 2.5 * np.concatenate(self.bandwidths)).any())

    def describe(self) -> dict[str, str]:
        return {"mean": self.mean.name if self.mean else "none", "noise_scale": "fitted" if self.scaled else "constant"}


def _floors(data: Log, latent: Latent) -> Bounds:
    """The least bandwidths, which blur the rounding."""
    for_x, for_y = bandwidths.rounding_floors(data.states, data.following)
    return np.maximum(for_x, 0.6 * latent.steps), np.maximum(for_y, 0.4 * latent.steps)


def reachable_span(extent: Floats, residuals: Floats, means: Floats, scales: Floats) -> Floats:
    """The range of the residuals, less those that would pass all of `extent` from anywhere."""
    low, high = extent.T
    size = high - low
    least, most = ((low - size - means) / scales).min(axis=0), ((high + size - means) / scales).max(axis=0)
    return np.array([residuals.min(axis=0), residuals.max(axis=0)]).clip(least, most)


def _cross_validate(domain: Floats, states: Floats, values: Floats, floors: Bounds) -> bandwidths.CrossValidation:
    """Likelihood alone finds a dependence on the state in one case of ten where there is none, and that costs dear."""
    evidence = 1 if shape_varies(domain, states, values, _FALSE_FIND) else _CLEAR_EVIDENCE
    return bandwidths.cross_validate(states, values, floors, evidence)


def choose(grid: Grid, latent: Latent, trend: Trend, rule: bandwidths.Rule | None, kernel: Kernel) -> Recipe:
    """Held-out likelihood decides what the trend leaves open."""
    data, curve, residuals, domain = trend.data, trend.mean, trend.residuals, grid.domain
    states, following = data.states, data.following
    ones = np.ones_like(states)
    options: list[tuple[Regression | None, Floats, Floats]] = [(curve, residuals, ones)]
    if size_varies(domain, states, residuals, _FALSE_FIND):
        options.append((curve, residuals, NoiseScale.fit(states, residuals, domain)(states)))
    # A mean that explains nearly all of the next state cannot be what misleads.
    if trend.is_optional and (residuals.var(axis=0) > _UNEXPLAINED_SHARE * following.var(axis=0)).any():
        options.append((None, following, ones))
    floors = _floors(data, latent)
    trials = [_cross_validate(domain, states, values / scales, floors) for _, values, scales in options]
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
    span = reachable_span(latent.borders.extent, values / scales, following - values, scales)
    return Recipe(
        grid, latent, data, chosen, values, scales is not ones, widths, kernel, table_bins(domain, span, widths), span
    )
