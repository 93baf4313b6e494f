"""A fitted mean and the residuals as they are, for one action or for all levels of the inputs."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter
from sklearn.tree import DecisionTreeRegressor

from abstraction.estimation.predictive import DRAWS, shapes_of, size_varies, stand_out
from abstraction.estimation.regression import NoiseScale, Regression
from abstraction.kernel.estimated import Residuals, shrunk
from abstraction.kernel.transition import Branch
from abstraction.methods.npe.mean import FittedMean, MeanChoice, reachable_span
from abstraction.methods.npe.samples import FALSE_ALARM, Latent, centred_like
from abstraction.runtime.arrays import Floats, Ints, Mask, offsets_of
from abstraction.runtime.files import JsonObject
from abstraction.space.grid import Grid

# Two sizes this close mix to nearly the law between them. Each size costs a table in every step.
_LARGEST_LEVEL_RATIO, _MOST_LEVELS = 1.25, 7
# A patch of this many samples has a contamination of 3 / 300, a percent a step.
_MOST_PATCHES, _FEWEST_IN_A_PATCH = 16, 300
# If the law differs for fewer of the samples than this, an allowance where it does costs less than patches.
_SHARE_WORTH_PATCHES = 0.05

# A bin and its neighbours hold some dozens of held-out errors, so their largest is near the worst. Half is added for
# what lies between the samples.
_SAMPLES_PER_BIN, _MOST_BINS, _ERROR_SAFETY = 12, 2**16, 1.5


@dataclass(frozen=True)
class ScaledNoise:
    """Noise of one law, whose size may change. It is then a mixture over a few `levels`, shape (levels, axes).

    `noise` has the residuals at the `arguments`, divided by their `scale` on the `noisy` axes.
    """

    arguments: Floats
    noise: Floats
    noisy: Mask
    scale: NoiseScale | None
    levels: Floats
    name: str

    @classmethod
    def of(cls, frame: Floats, arguments: Floats, residuals: Floats, noisy: Mask) -> "ScaledNoise":
        if not (noisy.any() and size_varies(frame, arguments, residuals[:, noisy], FALSE_ALARM)):
            return cls(arguments, residuals, noisy, None, np.ones((1, len(noisy))), "constant")
        scale, noise = NoiseScale.fit(arguments, residuals[:, noisy], frame), residuals.copy()
        noise[:, noisy] /= scale(arguments)
        sizes = _levels(np.log(scale(arguments)))
        levels = np.ones((len(sizes), len(noisy)))
        levels[:, noisy] = sizes
        return cls(arguments, noise, noisy, scale, levels, "fitted")

    def refitted(self, rows: Ints, is_alternative: bool) -> "ScaledNoise":
        arguments, noise, scale = self.arguments[rows], self.noise[rows], self.scale
        if scale:
            residuals = noise[:, self.noisy] * scale(arguments)
            scale = NoiseScale.fit(arguments, residuals, scale.domain, scale.degree + is_alternative)
            noise[:, self.noisy] = residuals / scale(arguments)
        return replace(self, arguments=arguments, noise=centred_like(noise, self.noise), scale=scale)

    @cached_property
    def samples(self) -> list[Floats]:
        """The residuals that stand for each law."""
        return [self.noise * level for level in self.levels]

    def weights(self, arguments: Floats) -> Floats:
        """The weight of each law, shape (laws, arguments). The two levels around the size mix to its variance."""
        if self.scale is None or len(self.levels) == 1:
            return np.ones((1, len(arguments)))
        variances, marks = (
            np.exp(2 * np.log(sizes).mean(axis=1)) for sizes in (self.scale(arguments), self.levels[:, self.noisy])
        )
        return np.array([np.interp(variances, marks, heights) for heights in np.eye(len(marks))])

    def shapes(self) -> Floats:
        """The scores of shape of each sample, within the law that stands for it."""
        sizes = (
            self.scale(self.arguments) / (self.weights(self.arguments).T @ self.levels[:, self.noisy])
            if self.scale
            else 1
        )
        return shapes_of(self.noise[:, self.noisy] * sizes)


@dataclass(frozen=True)
class PatchedNoise:
    """Noise whose law changes: a `tree` cuts the states and inputs into patches, each with its own residuals."""

    arguments: Floats
    residuals: Floats
    noisy: Mask
    tree: DecisionTreeRegressor
    leaves: Ints
    patch_of_sample: Ints
    name = "by patch"

    @staticmethod
    def _features(arguments: Floats, reference: Floats) -> Floats:
        """The arguments, and their principal components: a state and its past differ across the diagonal."""
        centre, sizes = reference.mean(axis=0), reference.std(axis=0) + 1e-300
        scaled = (arguments - centre) / sizes
        return np.hstack([scaled, scaled @ np.linalg.eigh(np.atleast_2d(np.cov(((reference - centre) / sizes).T)))[1]])

    @classmethod
    def of(cls, arguments: Floats, residuals: Floats, noisy: Mask, fewest: int = _FEWEST_IN_A_PATCH) -> "PatchedNoise":
        most = _MOST_PATCHES * _FEWEST_IN_A_PATCH // fewest
        tree = DecisionTreeRegressor(min_samples_leaf=fewest, max_leaf_nodes=most, random_state=0)
        features = cls._features(arguments, arguments)
        leaves, patches = np.unique(
            tree.fit(features, shapes_of(residuals[:, noisy])).apply(features), return_inverse=True
        )
        return cls(arguments, residuals, noisy, tree, leaves, patches)

    def refitted(self, rows: Ints, is_alternative: bool) -> "PatchedNoise":
        """The noise of a resample, with a sample of each patch for sure, or an alternative with smaller patches."""
        if is_alternative:
            return self.of(self.arguments, self.residuals, self.noisy, _FEWEST_IN_A_PATCH // 2)
        rows = np.append(rows, np.unique(self.patch_of_sample, return_index=True)[1])
        residuals = centred_like(self.residuals[rows], self.residuals)
        return replace(self, residuals=residuals, patch_of_sample=self.patch_of_sample[rows])

    @cached_property
    def samples(self) -> list[Floats]:
        return [self.residuals[self.patch_of_sample == patch] for patch in range(len(self.leaves))]

    def weights(self, arguments: Floats) -> Floats:
        return (self.tree.apply(self._features(arguments, self.arguments)) == self.leaves[:, None]).astype(np.float64)


Noise = ScaledNoise | PatchedNoise


def _fitted_noise(frame: Floats, arguments: Floats, residuals: Floats, noisy: Mask) -> Noise:
    scaled = ScaledNoise.of(frame, arguments, residuals, noisy)
    if not noisy.any():
        return scaled
    differs = stand_out(frame, arguments, scaled.shapes()[:, noisy.sum() :], FALSE_ALARM)
    if differs.mean() < _SHARE_WORTH_PATCHES or len(arguments) < 4 * _FEWEST_IN_A_PATCH:
        return scaled
    return PatchedNoise.of(arguments, residuals, noisy)


def _levels(logarithms: Floats) -> Floats:
    """Sizes of the noise on each axis, from the least to the greatest by their mean over the axes."""
    index = logarithms.mean(axis=1)
    count = min(math.ceil(np.ptp(index) / math.log(_LARGEST_LEVEL_RATIO)) + 1, _MOST_LEVELS)
    slopes, heights = np.polyfit(index, logarithms, 1)
    return np.exp(np.outer(np.linspace(index.min(), index.max(), count), slopes) + heights)


@dataclass(frozen=True)
class _MeanErrors:
    """For each bin of the states: a little more than the largest error of the fit in it, or next to it."""

    bins: Grid
    sizes: Floats

    @classmethod
    def of(cls, domain: Floats, states: Floats, errors: Floats) -> "_MeanErrors":
        side = max(int(min(len(states) / _SAMPLES_PER_BIN, _MOST_BINS) ** (1 / len(domain))), 1)
        bins = Grid({str(axis): np.linspace(low, high, side + 1) for axis, (low, high) in enumerate(domain)})
        places, largest = bins.locate(states.clip(*domain.T)), np.zeros((bins.size, errors.shape[1]))
        np.maximum.at(largest, places, np.abs(errors))
        largest[np.bincount(places, minlength=bins.size) == 0] = np.abs(errors).max(axis=0)
        nearby = maximum_filter(largest.reshape(*bins.shape, -1), [3] * len(domain) + [1], mode="nearest")
        return cls(bins, _ERROR_SAFETY * nearby.reshape(bins.size, -1))

    def __call__(self, states: Floats) -> Floats:
        return self.sizes[self.bins.locate(states.clip(*self.bins.domain.T))]


@dataclass(frozen=True, kw_only=True)
class ResidualFit:
    """A fitted mean, plus noise that is drawn from its residuals.

    Each of the `fits` gives the mean of some axes. `risk` is that of finding the noise's axes dependent.
    """

    grid: Grid
    latent: Latent
    choice: MeanChoice
    copies: Mapping[int, int]
    fits: Sequence[tuple[Mask, Regression]]
    noise: Noise
    risk: float

    @classmethod
    def of(
        cls, grid: Grid, latent: Latent, choice: MeanChoice, copies: Mapping[int, int], risk: float
    ) -> "ResidualFit":
        data, noisy = choice.data, ~choice.deterministic
        # Earlier readings among the axes make up for what a reading hides.
        noise = shrunk(choice.residuals, latent.excess(choice.residuals, data.following, 0 if copies else 0.5)) * noisy
        noise = noise.clip(*reachable_span(latent.borders.extent, noise, data.following - noise, np.ones_like(noise)))
        forms = (
            [(~noisy, choice.mean), (noisy, choice.noisy_mean)] if choice.noisy_mean else [(noisy | True, choice.mean)]
        )
        fits = [(axes, form.fitted(data.regressors, data.following[:, axes])) for axes, form in forms]
        laws = _fitted_noise(choice.form.frame, data.regressors, noise, noisy)
        return cls(grid=grid, latent=latent, choice=choice, copies=copies, fits=fits, noise=laws, risk=risk)

    def refitted(self, rows: Ints, alternative: Regression | None = None) -> "ResidualFit":
        """The fit to some rows of the data, perhaps with an `alternative` form for the mean of the noisy axes."""
        if self.choice.deterministic.all():  # Then the mean's own error is all that there is.
            return self
        data, (axes, form) = self.choice.data, self.fits[-1]
        fit = (alternative or form).fitted(data.regressors[rows], data.following[rows][:, axes])
        return replace(
            self, fits=[*self.fits[:-1], (axes, fit)], noise=self.noise.refitted(rows, alternative is not None)
        )

    def alternative_fits(self) -> list["ResidualFit"]:
        rows = np.arange(len(self.choice.residuals))
        return [self.refitted(rows, alternative) for alternative in self.fits[-1][1].alternative_fits(len(rows))]

    @cached_property
    def _laws(self) -> list[Residuals]:
        has_density = self.choice.has_density
        return [Residuals(own, self.risk, has_density) for own in self.noise.samples]

    def branch(self, inputs: Callable[[Floats], Floats]) -> Branch:
        edges = self.latent.borders.edges
        mean = FittedMean(
            grid=self.grid, edges=edges, fits=self.fits, copies=self.copies, inputs=inputs, errors=self._mean_error
        )
        return Branch(1.0, mean, self._laws, lambda states: self.noise.weights(mean.arguments(states)))

    @property
    def zones(self) -> list[Floats]:
        return [zone for _, fit in self.fits for zone in fit.zones]

    @property
    def table_size(self) -> int | None:
        """The size that a resample costs: 0 on a line, and None, which stands for a large one, in more axes."""
        return 0 if len(self.grid.axes) == 1 else None

    @cached_property
    def _errors(self) -> _MeanErrors:
        choice = self.choice
        is_fitted = choice.deterministic & ~np.isin(np.arange(len(choice.deterministic)), list(self.copies))
        return _MeanErrors.of(choice.form.frame[: len(is_fitted)], choice.data.states, choice.residuals * is_fitted)

    def _mean_error(self, arguments: Floats) -> Floats:
        """How far the mean may be off, along each axis."""
        return self._errors(arguments[:, : len(self.choice.deterministic)])

    def contamination(self, arguments: Floats) -> Floats:
        """The probability of a step that is too rare to have shown."""
        return np.minimum([3 / len(own) for own in self.noise.samples] @ self.noise.weights(arguments), 1)

    def predicted(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """For each sample: its held-out mean, and draws of the noise. An axis without noise keeps the real value."""
        data, laws = self.choice.data, self.noise.samples
        totals, sizes = self.noise.weights(data.regressors).cumsum(axis=0), np.array([len(own) for own in laws])
        chosen = (totals[:-1, None] <= rng.random((DRAWS, len(data.states)))).sum(axis=0)
        noise = np.concatenate(laws)[offsets_of(sizes)[chosen] + rng.integers(sizes[chosen])]
        return data.following - self.choice.residuals * self.noise.noisy, noise

    def describe(self) -> JsonObject:
        errors = zip(self.grid.axes, self._errors.sizes.max(axis=0).tolist(), self.choice.deterministic, strict=True)
        return {
            "mean": self.fits[-1][1].name,
            "noise_scale": self.noise.name,
            "error_without_noise": {axis: error for axis, error, is_deterministic in errors if is_deterministic},
        }
