"""A fitted mean and the residuals as they are, for one action or for all levels of the inputs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter

from abstraction.estimation.predictive import DRAWS
from abstraction.estimation.regression import Regression
from abstraction.grid import Grid
from abstraction.kernel.density import shrunk
from abstraction.kernel.residuals import Residuals
from abstraction.kernel.transition import Branch
from abstraction.methods.npe.latent import Latent
from abstraction.methods.npe.mean import FittedMean
from abstraction.methods.npe.mean_choice import MeanChoice, reachable_span
from abstraction.methods.npe.residual_laws import Noise, fit_noise
from abstraction.runtime.arrays import Floats, Ints, Mask, offsets_of
from abstraction.runtime.files import JsonObject

# A bin and its neighbours hold some dozens of held-out errors, so their largest is near the worst. Half is added for
# what lies between the samples.
_SAMPLES_PER_BIN, _MOST_BINS, _ERROR_SAFETY = 12, 2**16, 1.5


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


@dataclass(frozen=True, kw_only=True)
class ResidualFit:
    """Each of the `fits` gives the mean of some axes. `risk` is that of finding the noise's axes dependent."""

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
        laws = fit_noise(choice.form.frame, data.regressors, noise, noisy)
        return cls(grid=grid, latent=latent, choice=choice, copies=copies, fits=fits, noise=laws, risk=risk)

    def refitted(self, rows: Ints, rival: Regression | None = None) -> "ResidualFit":
        """To some rows of the data, and perhaps with another form for the last fit. An earlier one has no noise."""
        if self.choice.deterministic.all():  # Then the mean's own error is all that there is.
            return self
        data, (axes, own) = self.choice.data, self.fits[-1]
        fit = (rival or own).fitted(data.regressors[rows], data.following[rows][:, axes])
        return replace(self, fits=[*self.fits[:-1], (axes, fit)], noise=self.noise.refitted(rows, rival is not None))

    def rivals(self) -> list["ResidualFit"]:
        rows = np.arange(len(self.choice.residuals))
        return [self.refitted(rows, rival) for rival in self.fits[-1][1].rivals(len(rows))]

    @cached_property
    def _laws(self) -> list[Residuals]:
        has_density = self.choice.has_density
        return [Residuals(own, self.risk, has_density) for own in self.noise.samples]

    def branch(self, inputs: Callable[[Floats], Floats]) -> Branch:
        edges = self.latent.borders.edges
        mean = FittedMean(
            grid=self.grid, edges=edges, fits=self.fits, copies=self.copies, inputs=inputs, errors=self._off
        )
        return Branch(1.0, mean, self._laws, lambda states: self.noise.weights(mean.arguments(states)))

    @property
    def zones(self) -> list[Floats]:
        return [zone for _, fit in self.fits for zone in fit.zones]

    @property
    def table_size(self) -> int | None:
        """None stands for a large one: in a plane, a resample takes as long as a large model's."""
        return 0 if len(self.grid.axes) == 1 else None

    @cached_property
    def _errors(self) -> _Errors:
        choice = self.choice
        is_fitted = choice.deterministic & ~np.isin(np.arange(len(choice.deterministic)), list(self.copies))
        return _Errors.of(choice.form.frame[: len(is_fitted)], choice.data.states, choice.residuals * is_fitted)

    def _off(self, arguments: Floats) -> Floats:
        """How far the mean may be off, along each axis."""
        return self._errors(arguments[:, : len(self.choice.deterministic)])

    def contamination(self, arguments: Floats) -> Floats:
        """The chance of a step that is too rare to have shown."""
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
