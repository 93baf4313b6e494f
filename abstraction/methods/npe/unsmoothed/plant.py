"""The fit for one action, or for all levels of the inputs, and how far it may be off."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter

from abstraction.estimation.misfit import Misfit, shapes_of, size_varies
from abstraction.estimation.regression import NoiseScale, Regression
from abstraction.grid import Grid
from abstraction.methods.npe.latent import Latent
from abstraction.methods.npe.recipe import reachable_span
from abstraction.methods.npe.residual import shrunk
from abstraction.methods.npe.trend import Trend
from abstraction.planes.table import Part
from abstraction.runtime.arrays import Floats, Ints

_FALSE_FIND = 0.005
_LEVEL_RATIO, _MOST_LEVELS = 1.25, 7
_SAMPLES_PER_BIN, _MOST_BINS, _ERROR_SAFETY = 12, 2**16, 1.5


@dataclass(frozen=True, eq=False)
class SampledLaw:
    """Each of the residuals with the same chance."""

    residuals: Floats
    missed = 1e-12

    @cached_property
    def span(self) -> Floats:
        return np.array([self.residuals.min(axis=0), self.residuals.max(axis=0)])

    def parts(self, step: Floats) -> Sequence[Part]:
        return [Part(self.residuals, np.full(len(self.residuals), 1 / len(self.residuals)))]


@dataclass(frozen=True)
class _Errors:
    """For each bin of the states: a little more than the largest error of the fit in it, or next to it."""

    bins: Grid
    sizes: Floats

    @classmethod
    def of(cls, domain: Floats, states: Floats, errors: Floats) -> "_Errors":
        side = max(int(min(len(states) / _SAMPLES_PER_BIN, _MOST_BINS) ** (1 / len(domain))), 1)
        bins = Grid({str(axis): np.linspace(low, high, side + 1) for axis, (low, high) in enumerate(domain)})
        places, largest = bins.locate(states.clip(*domain.T)), np.zeros((bins.size, errors.shape[1]))
        np.maximum.at(largest, places, np.abs(errors))
        largest[np.bincount(places, minlength=bins.size) == 0] = np.abs(errors).max(axis=0)
        nearby = maximum_filter(largest.reshape(*bins.shape, -1), [3] * len(domain) + [1], mode="nearest")
        return cls(bins, _ERROR_SAFETY * nearby.reshape(bins.size, -1))

    def __call__(self, states: Floats) -> Floats:
        return self.sizes[self.bins.locate(states.clip(*self.bins.domain.T))]


@dataclass(frozen=True)
class Plant:
    """Its methods take *arguments*: a state, and then any inputs. `noise` has the residuals, divided by `scale`.

    Noise whose size changes is a blend of the same noise at a few `levels`, of shape (levels, axes).
    """

    trend: Trend
    copies: Mapping[int, int]
    mean: Regression
    noise: Floats
    scale: NoiseScale | None
    levels: Floats

    @classmethod
    def of(cls, trend: Trend, latent: Latent, copies: Mapping[int, int]) -> "Plant":
        data, noisy, frame = trend.data, ~trend.silent, trend.form.frame
        # Earlier readings among the axes make up for what a reading hides.
        noise = shrunk(trend.residuals, latent.excess(trend.residuals, data.following, 0 if copies else 0.5)) * noisy
        noise = noise.clip(*reachable_span(latent.borders.extent, noise, data.following - noise, np.ones_like(noise)))
        scale, levels = None, np.ones((1, len(noisy)))
        if noisy.any() and size_varies(frame, data.regressors, noise[:, noisy], _FALSE_FIND):
            scale = NoiseScale.fit(data.regressors, noise[:, noisy], frame)
            sizes = scale(data.regressors)
            noise[:, noisy] /= sizes
            levels = np.ones((len(found := _levels(np.log(sizes))), len(noisy)))
            levels[:, noisy] = found
        return cls(trend, copies, trend.mean.fitted(data.regressors, data.following), noise, scale, levels)

    def refitted(self, rows: Ints, mean: Regression | None = None) -> "Plant":
        """To some rows of the data, and perhaps with another form of the mean."""
        data, noise, scale, noisy = self.trend.data, self.noise[rows], self.scale, ~self.trend.silent
        arguments = data.regressors[rows]
        if scale:
            residuals = noise[:, noisy] * scale(arguments)
            scale = NoiseScale.fit(arguments, residuals, scale.domain, scale.degree + (mean is not None))
            noise[:, noisy] = residuals / scale(arguments)
        # The new mean has taken up the resample's offset, which would otherwise count twice.
        noise = noise - noise.mean(axis=0) + self.noise.mean(axis=0)
        return replace(self, mean=(mean or self.mean).fitted(arguments, data.following[rows]), noise=noise, scale=scale)

    def means(self, arguments: Floats) -> Floats:
        means = self.mean(arguments)
        means[:, list(self.copies)] = arguments[:, list(self.copies.values())]
        return means

    @cached_property
    def laws(self) -> list[SampledLaw]:
        return [SampledLaw(self.noise * level) for level in self.levels]

    def weights(self, arguments: Floats) -> Floats:
        """Of each law, shape (laws, arguments). The two levels around the noise's size are blended to its variance."""
        if self.scale is None or len(self.levels) == 1:
            return np.ones((1, len(arguments)))
        own, marks = (
            np.exp(2 * np.log(sizes).mean(axis=1))
            for sizes in (self.scale(arguments), self.levels[:, ~self.trend.silent])
        )
        return np.array([np.interp(own, marks, heights) for heights in np.eye(len(marks))])

    @cached_property
    def _errors(self) -> _Errors:
        trend = self.trend
        is_fitted = trend.silent & ~np.isin(np.arange(len(trend.silent)), list(self.copies))
        return _Errors.of(trend.form.frame[: len(is_fitted)], trend.data.states, trend.residuals * is_fitted)

    @cached_property
    def _misfits(self) -> tuple[Misfit, Misfit]:
        """Of the residuals' place, and of the rest of their law."""
        trend, noisy, arguments = self.trend, ~self.trend.silent, self.trend.data.regressors
        if not noisy.any():
            return Misfit([], len(noisy)), Misfit([], 1)
        by_level = trend.residuals[:, noisy] / (self.weights(arguments).T @ self.levels[:, noisy])
        place = Misfit.of(trend.form.frame, arguments, trend.residuals * noisy, _FALSE_FIND)
        return place, Misfit.of(trend.form.frame, arguments, shapes_of(by_level)[:, noisy.sum() :], _FALSE_FIND)

    def slack(self, arguments: Floats) -> Floats:
        """How far the mean may be off, along each axis."""
        return self._errors(arguments[:, : len(self.trend.silent)]) + self._misfits[0](arguments)

    def doubt(self, arguments: Floats) -> Floats:
        """The chance of a step that the noise lacks: it is too rare to have shown, or the law differs here."""
        return np.minimum(3 / len(self.noise) + self._misfits[1](arguments).max(axis=1), 1)

    def describe(self, axes: Sequence[str]) -> dict[str, object]:
        errors = zip(axes, self._errors.sizes.max(axis=0).tolist(), self.trend.silent, strict=True)
        return {
            "mean": self.mean.name,
            "noise_scale": "fitted" if self.scale else "constant",
            "error_without_noise": {axis: error for axis, error, is_silent in errors if is_silent},
        }


def _levels(logarithms: Floats) -> Floats:
    """Sizes of the noise on each axis, from the least to the greatest by their mean over the axes."""
    index = logarithms.mean(axis=1)
    count = min(math.ceil(np.ptp(index) / math.log(_LEVEL_RATIO)) + 1, _MOST_LEVELS)
    slopes, heights = np.polyfit(index, logarithms, 1)
    return np.exp(np.outer(np.linspace(index.min(), index.max(), count), slopes) + heights)
