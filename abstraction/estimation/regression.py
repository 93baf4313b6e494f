"""The conditional mean, and the scale of the noise around it."""

import math
from dataclasses import dataclass

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.linear_model import GammaRegressor, LinearRegression
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError
from abstraction.sources.simulator import describe_failure

_DEGREES = (1, 2, 3, 5, 7, 9, 12)
_FOLDS = 5
_STRETCHES = 50
_MOST_FEATURES = 220
_SAMPLES_PER_FEATURE = 15
_SAMPLES_FOR_CHOICE = 40_000


@dataclass(frozen=True)
class Regression:
    """A regressor from states to next states. With a `frame`, it works in units in which the domain is [-1, 1]."""

    regressor: BaseEstimator
    name: str
    frame: Floats | None = None

    def _centre_and_radius(self) -> tuple[Floats | float, Floats | float]:
        return (0, 1) if self.frame is None else (self.frame.mean(axis=1), np.ptp(self.frame, axis=1) / 2)

    def fitted(self, states: Floats, following: Floats) -> "Regression":
        centre, radius = self._centre_and_radius()
        try:
            fitted = clone(self.regressor).fit((states - centre) / radius, (following - centre) / radius)
        except Exception as error:
            raise InputError(f"The regressor {self.name} could not be fitted: {describe_failure(error)}") from error
        return Regression(fitted, self.name, self.frame)

    def __call__(self, states: Floats) -> Floats:
        centre, radius = self._centre_and_radius()
        means = self.regressor.predict((states - centre) / radius).reshape(states.shape) * radius + centre
        if not np.isfinite(means).all():
            raise InputError(f"The regressor {self.name} predicts NaN or infinity.")
        return means

    def held_out_residuals(self, states: Floats, following: Floats) -> Floats:
        """Each from a fit that did not see it, since a flexible regressor would make its own look too small."""
        folds = np.arange(len(states)) * min(_STRETCHES, len(states)) // len(states) % _FOLDS
        residuals = np.empty_like(following)
        for held in (folds == fold for fold in range(_FOLDS)):
            residuals[held] = following[held] - self.fitted(states[~held], following[~held])(states[held])
        return residuals


def polynomial(degree: int, domain: Floats) -> Regression:
    if degree == 1:
        return Regression(LinearRegression(tol=1e-12), "linear", domain)
    steps = PolynomialFeatures(degree, include_bias=False), LinearRegression(tol=1e-12)
    return Regression(make_pipeline(*steps), f"polynomial of degree {degree}", domain)


def from_user(regressor: BaseEstimator, seed: int) -> Regression:
    """One copy for each axis, with any randomness of its own tied to the study's seed."""
    try:
        own = clone(regressor)
        unseeded = [key for key, value in own.get_params().items() if key.endswith("random_state") and value is None]
    except Exception:
        raise InputError(f"abstraction.mean must be a scikit-learn regressor, and it is {regressor!r}.") from None
    own.set_params(**dict.fromkeys(unseeded, seed % 2**32))
    return Regression(MultiOutputRegressor(own), type(regressor).__name__)


def best_polynomial(states: Floats, following: Floats, domain: Floats) -> Regression:
    """The degree with the least held-out error. The search ends after two degrees that do not help."""
    stride = -(-len(states) // _SAMPLES_FOR_CHOICE)
    states, following = states[::stride], following[::stride]
    losses: dict[int, float] = {}
    for degree in _DEGREES:
        features = math.comb(len(domain) + degree, degree)
        if losses and (features > min(_MOST_FEATURES, len(states) / _SAMPLES_PER_FEATURE)):
            break
        squares = (polynomial(degree, domain).held_out_residuals(states, following) ** 2).mean(axis=0)
        losses[degree] = float(np.log(squares + 1e-300).sum())
        if len(losses) - list(losses).index(min(losses, key=losses.__getitem__)) > 2:
            break
    return polynomial(min(losses, key=losses.__getitem__), domain)


@dataclass(frozen=True)
class NoiseScale:
    """A factor near 1 for each axis, whose logarithm is quadratic in the state. It stays in the range seen."""

    domain: Floats
    coefficients: Floats
    limits: Floats

    @staticmethod
    def _features(states: Floats, domain: Floats) -> Floats:
        return PolynomialFeatures(2).fit_transform((states - domain.mean(axis=1)) / np.ptp(domain, axis=1) * 2)

    @classmethod
    def is_called_for(cls, states: Floats, residuals: Floats, domain: Floats) -> bool:
        """A score test of whether the size of the residuals varies with the state."""
        features, sizes = cls._features(states, domain), np.abs(residuals) - np.abs(residuals).mean(axis=0)
        explained = (features @ np.linalg.lstsq(features, sizes)[0]).var(axis=0) / np.maximum(sizes.var(axis=0), 1e-300)
        freedom = features.shape[1] - 1
        enough = len(states) > _SAMPLES_PER_FEATURE * features.shape[1]
        return enough and bool((len(states) * explained > freedom + 3 * np.sqrt(2 * freedom)).any())

    @classmethod
    def fit(cls, states: Floats, residuals: Floats, domain: Floats) -> "NoiseScale":
        features, coefficients = cls._features(states, domain), []
        for sizes in np.abs(residuals).T:
            fitted = GammaRegressor(alpha=1e-6).fit(features[:, 1:], sizes / sizes.mean() + 1e-6)
            coefficients.append([fitted.intercept_, *fitted.coef_])
        logarithms = features @ np.transpose(coefficients)
        return cls(domain, np.transpose(coefficients), np.array([logarithms.min(axis=0), logarithms.max(axis=0)]))

    def __call__(self, states: Floats) -> Floats:
        return np.exp((self._features(states, self.domain) @ self.coefficients).clip(*self.limits))
