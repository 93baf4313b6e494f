"""A fitted mean and a kernel estimate of the noise, for one action."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from abstraction.estimation.knots import Atom
from abstraction.estimation.predictive import DRAWS, shape_varies, size_varies
from abstraction.estimation.regression import NoiseScale, Regression
from abstraction.estimation.smoothing import (
    CrossValidation,
    Rule,
    SmoothingKernel,
    choose_bandwidths,
    clearly_better,
    cross_validate,
    robust_scale,
    rounding_floors,
)
from abstraction.kernel.estimated import DensitySettings, KernelDensity, shrunk, table_bins
from abstraction.kernel.transition import Branch
from abstraction.logs.log import Log
from abstraction.methods.npe.mean import FittedMean, MeanChoice, reachable_span
from abstraction.methods.npe.samples import FALSE_ALARM, Latent, centred_like, unseen_chance
from abstraction.runtime.arrays import Bounds, Floats, Ints
from abstraction.runtime.files import JsonObject
from abstraction.runtime.parallel import lazy
from abstraction.space.grid import Grid

# Likelihood balances bias and noise in the density. Masses average the noise away and keep the bias, so smooth less.
_UNDERSMOOTHING = 0.7
# A dependence on the state that no direct test finds needs a gain in likelihood of this many standard errors.
_CLEAR_EVIDENCE = 3.5
# Doing without a mean is tried only if it leaves this share of the variance.
_LEAST_UNEXPLAINED_SHARE = 0.1
# In deviations of the state. Such a fit follows it by its bandwidth alone, and a faint dependence passes any test.
_WIDEST_WITHOUT_MEAN = 0.5
# Bias goes as the bandwidth squared, so an alternative fit has about a third of it.
_ALTERNATIVE_SMOOTHING = 0.6
# Knots follow a narrow feature too well for a test to tell, but not when blurred over this share of each axis.
_BLUR_SHARE = 0.04
# However sharp the density, a lattice resolves no more than this many lengths in its spread.
_MOST_LENGTHS_PER_SPREAD = 20
# The scale's logarithm is quadratic, so that it may be least or greatest inside the domain.
_SCALE_DEGREE = 2


@dataclass(frozen=True, kw_only=True)
class DensityFit:
    """A fit to some `rows` of the data. With no `mean`, the residuals are the next states themselves.

    `hidden` says how much of the rounding is taken for an error of the reading that later steps do not inherit.
    """

    grid: Grid
    latent: Latent
    data: Log
    mean: Regression | None
    residuals: Floats
    settings: DensitySettings
    rows: Ints | slice
    hidden: float = 0.5

    def refitted(self, rows: Ints) -> "DensityFit":
        return replace(self, rows=rows)

    def alternative_fits(self) -> list["DensityFit"]:
        """Other ways to fit, more flexible or nearly as good. What they change is a measure of this one's bias."""
        settings, floors = self.settings, _least_bandwidths(self.data, self.latent)
        for_x, for_y = (
            np.maximum(_ALTERNATIVE_SMOOTHING * h, np.minimum(h, least))
            for h, least in zip(settings.bandwidths, floors, strict=True)
        )
        degree = settings.scale_degree and settings.scale_degree + 1
        finer = replace(self, settings=replace(settings, bandwidths=(for_x, for_y), scale_degree=degree))
        unrounded = [replace(self, hidden=share) for share in (0, 1) if self.latent.variances.any()]
        if self.mean is None or settings.varies_in_shape:  # Such residuals make up for the mean's bias themselves.
            return [finer, *unrounded]
        return [*(replace(finer, mean=mean) for mean in self.mean.alternative_fits(len(self.residuals))), *unrounded]

    @lazy
    def law(self) -> KernelDensity:
        residuals = self.residuals[self.rows]
        if self.latent.variances.any():
            residuals = shrunk(residuals, self.latent.excess(self.residuals, self.data.following, self.hidden))
        residuals = centred_like(residuals, self.residuals) if self.mean else residuals
        return KernelDensity(self.settings, self.data.states[self.rows], residuals)

    def branch(self, inputs: Callable[[Floats], Floats]) -> Branch:
        """The fitted mean and noise, as a kernel holds them. A density fit has no inputs."""
        states, following, every = self.data.states, self.data.following, np.ones(len(self.grid.axes), dtype=bool)
        fits = [(every, self.mean.fitted(states[self.rows], following[self.rows]))] if self.mean else []
        return Branch(1.0, FittedMean(grid=self.grid, edges=self.latent.borders.edges, fits=fits), [self.law])

    def _drawn(self, rng: np.random.Generator) -> Floats:
        """Noise for each half of the samples from a fit to the other half, shape (DRAWS, samples, axes)."""
        states, whole = self.data.states, replace(self, settings=replace(self.settings, keeps_sides=True))
        is_first, noise = rng.permutation(len(states)) % 2 == 0, np.empty((DRAWS, *states.shape))
        for held in (is_first, ~is_first):
            law, at = whole.refitted(np.flatnonzero(~held)).law, np.tile(states[held], (DRAWS, 1))
            noise[:, held] = (law.scale(at) * law.table.drawn(at, rng)).reshape(DRAWS, -1, states.shape[1])
        return noise

    def _blur(self) -> Floats:
        """At each sample, what averaging the mean over its surroundings changes, if it has knots to blur."""
        states = self.data.states
        if not (self.mean and any(not isinstance(knot, Atom) for knot in self.mean.knots)):
            return np.zeros_like(states)
        mean, steps = (
            self.mean.fitted(states, self.data.following),
            np.diag(_BLUR_SHARE * np.ptp(self.grid.domain, axis=1)),
        )
        return np.mean([mean(states + step) for step in (*steps, *-steps)], axis=0) - mean(states)

    def predicted(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """For each sample: its held-out mean, and the draws around it that a `PredictiveCheck` takes."""
        noise, blur = self._drawn(rng), self._blur()
        return self.data.following - self.residuals, np.concatenate([noise, noise + blur]) if blur.any() else noise

    @cached_property
    def _unseen(self) -> Floats:
        return unseen_chance(self.grid, self.data.states, self.settings.bandwidths[0])

    def contamination(self, states: Floats) -> Floats:
        return self._unseen[self.grid.locate(states)]

    @property
    def zones(self) -> list[Floats]:
        return self.mean.zones if self.mean else []

    @property
    def table_size(self) -> int:
        return self.settings.bins.size

    @property
    def is_coarse(self) -> bool:
        """Whether the table that fits in memory smooths more than the data asks for."""
        return bool((self.settings.bins.step > 2.5 * np.concatenate(self.settings.bandwidths)).any())

    def describe(self) -> JsonObject:
        scale = "constant" if self.settings.scale_degree is None else "fitted"
        return {"mean": self.mean.name if self.mean else "none", "noise_scale": scale} | described_bandwidths(
            self.settings.bandwidths
        )


def described_bandwidths(widths: Bounds) -> JsonObject:
    """The bandwidths under their names in a result, with None for an infinite one."""
    pairs = zip(("bandwidth_x", "bandwidth_y"), widths, strict=True)
    return {name: [h if h < np.inf else None for h in own.tolist()] for name, own in pairs}


def _lengths(residuals: Floats, widths: Bounds) -> Floats:
    """The distances over which the density changes. Modes or a sharp edge make them short, as the bandwidth shows."""
    count, axes = residuals.shape
    implied = widths[1] / _UNDERSMOOTHING * count ** (1 / (4 + axes * (1 + np.isfinite(widths[0]).any())))
    spread = robust_scale(residuals)
    return implied.clip(spread / _MOST_LENGTHS_PER_SPREAD, spread)


def _least_bandwidths(data: Log, latent: Latent) -> Bounds:
    """The least bandwidths, which blur the rounding."""
    for_x, for_y = rounding_floors(data.states, data.following)
    return np.maximum(for_x, 0.6 * latent.steps), np.maximum(for_y, 0.4 * latent.steps)


def _cross_validate(domain: Floats, states: Floats, values: Floats, floors: Bounds) -> CrossValidation:
    """The best bandwidths, with a dependence on the state only on good evidence.

    Likelihood alone finds one in one case of ten where there is none, and that costs much width.
    """
    evidence = 1 if shape_varies(domain, states, values, FALSE_ALARM) else _CLEAR_EVIDENCE
    return cross_validate(states, values, floors, evidence)


def choose(
    grid: Grid, latent: Latent, choice: MeanChoice, rule: Rule | None, kernel: SmoothingKernel, risk: float
) -> DensityFit:
    """The fit with the best held-out likelihood: with or without a scale, and with or without a mean."""
    data, curve, residuals, domain = choice.data, choice.mean, choice.residuals, grid.domain
    states, following = data.states, data.following
    ones = np.ones_like(states)
    options: list[tuple[Regression | None, Floats, Floats]] = [(curve, residuals, ones)]
    if size_varies(domain, states, residuals, FALSE_ALARM):
        options.append((curve, residuals, NoiseScale.fit(states, residuals, domain)(states)))
    # A mean that explains nearly all of the next state cannot be what misleads.
    if choice.is_optional and (residuals.var(axis=0) > _LEAST_UNEXPLAINED_SHARE * following.var(axis=0)).any():
        options.append((None, following, ones))
    floors = _least_bandwidths(data, latent)
    trials = [_cross_validate(domain, states, values / scales, floors) for _, values, scales in options]
    scores = [
        t.scores - np.log(scales[t.held_out]).sum(axis=1) for t, (_, _, scales) in zip(trials, options, strict=True)
    ]
    best = 0
    for number, (fitted, _, _) in enumerate(options):
        if clearly_better(scores[number], scores[best], 0 if fitted else 2):
            best = number
    chosen, values, scales = options[best]
    if rule is None or (isinstance(rule, str) and rule == "cv"):
        widest = _WIDEST_WITHOUT_MEAN * states.std(axis=0) if chosen is None else np.inf
        widths = (
            np.maximum(np.minimum(_UNDERSMOOTHING * trials[best].inputs, widest), floors[0]),
            np.maximum(_UNDERSMOOTHING * trials[best].outputs, floors[1]),
        )
    else:
        widths = choose_bandwidths(rule, states, values / scales)
    span = reachable_span(latent.borders.extent, values / scales, following - values, scales)
    settings = DensitySettings(
        domain=domain,
        bandwidths=widths,
        kernel=kernel,
        bins=table_bins(domain, span, widths),
        span=span,
        keeps_sides=not latent.borders.is_plain,
        scale_degree=None if scales is ones else _SCALE_DEGREE,
        lengths=_lengths(values, widths),
        risk=risk,
    )
    return DensityFit(
        grid=grid, latent=latent, data=data, mean=chosen, residuals=values, settings=settings, rows=slice(None)
    )
