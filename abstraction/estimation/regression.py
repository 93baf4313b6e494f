"""The conditional mean, and the scale of the noise around it.

A bootstrap fits it thousands of times. scikit-learn's pipeline would spend most of that time checking its input.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations_with_replacement, product
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, clone

from abstraction.estimation.knots import EXACT_FIT, MOST_KNOTS, Knot, KnotSearch
from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.calls import USER_CODE, describe_failure
from abstraction.runtime.errors import InputError

_FEW_FEATURES = 30  # Up to here the more accurate SVD is cheap enough.
_TRIMMINGS, _TRIMMED_BEYOND = 8, 6  # Six median errors are four standard deviations. The cap ends a cycle.
_ROWS_PER_BLOCK = 8192  # The features of a block then take 64 kB for each term.

_DEGREES = (1, 2, 3, 5, 7, 9, 12, 16, 21)  # Ever wider apart, since high degrees that are close fit alike.
_DEGREES_WITH_KNOTS = (1, 2, 3, 5)  # Each costs a search, and a higher degree can mimic a knot by itself.
_NEARLY_AS_GOOD = 25.0  # In twice the log-likelihood. It is generous, since an alternative fit only widens the band.
PLAIN_GAIN = math.log(2)  # For each sample: terms that halve the variance of the residuals stand well out of the noise.
_MOST_SCORING_STEPS = 100  # Only a safeguard: scoring stops when it has converged.
_FOLDS, _FOLD_BLOCKS = 5, 50  # Folds are made of blocks of rows, since neighbours in a log are dependent.
_MOST_FEATURES = 220  # Degree 9 in three axes. The cost of a fit grows with the square of this.
_SAMPLES_PER_FEATURE = 15  # A fit then absorbs at most a fifteenth of the noise's variance.
_SAMPLES_FOR_CHOICE, _SAMPLES_FOR_TRIMMING = 40_000, 10_000  # A choice takes many fits, so it sees a subsample.
_CLEARLY_CLOSER = 0.2  # In the mean log error, so errors must be about a fifth smaller.


def in_unit_box(states: Floats, domain: Floats) -> Floats:
    """The states in units in which the domain is [-1, 1]."""
    return (states - domain.mean(axis=1)) / np.ptp(domain, axis=1) * 2


def monomials(states: Floats, degree: int) -> Floats:
    """Every product of up to `degree` coordinates, with the constant first. Shape (states, terms)."""
    coordinates = np.ascontiguousarray(states.T)
    products: dict[tuple[int, ...], Floats] = {(): np.ones(len(states))}
    for order in range(1, degree + 1):
        for axes in combinations_with_replacement(range(len(coordinates)), order):
            products[axes] = products[axes[:-1]] * coordinates[axes[-1]]
    return np.array(list(products.values())).T


def least_squares(features: Floats, values: Floats) -> Floats:
    """The coefficients by the normal equations, which are fast. A second pass wins back the digits that they lose."""
    solving = np.linalg.pinv(features.T @ features, 1e-14, hermitian=True)
    first = solving @ (features.T @ values)
    return first + solving @ (features.T @ (values - features @ first))


def _smooth_features(states: Floats, degree: int, angles: Sequence[int]) -> Floats:
    """Monomials, in which an axis that wraps enters by its cosine and sine, and once more as it is."""
    if not angles:
        return monomials(states, degree)
    turns = np.pi * states[:, angles]
    variables = np.hstack([np.delete(states, angles, axis=1), np.cos(turns), np.sin(turns)])
    return np.hstack([monomials(variables, degree), states[:, angles]])


class Polynomial(BaseEstimator):
    """A least-squares polynomial with any `knots`, as a scikit-learn regressor. `angles` are the axes that wrap."""

    def __init__(self, degree: int, knots: Sequence[Knot] = (), angles: Sequence[int] = ()) -> None:
        self.degree = degree
        self.knots = knots
        self.angles = angles

    def __sklearn_clone__(self) -> Self:
        return type(self)(self.degree, self.knots, self.angles)

    def features(self, states: Floats) -> Floats:
        smooth = _smooth_features(states, self.degree, self.angles)
        return np.hstack([smooth, *(knot.features(states) for knot in self.knots)]) if self.knots else smooth

    def fit(self, states: Floats, following: Floats) -> "Polynomial":
        features = self.features(states)
        if features.shape[1] > _FEW_FEATURES:
            self.coefficients_ = least_squares(features, following)
        else:
            self.coefficients_ = np.linalg.lstsq(features, following, rcond=1e-12)[0].astype(np.float64)
        return self

    def predict(self, states: Floats) -> Floats:
        blocks = np.array_split(states, len(states) // _ROWS_PER_BLOCK + 1)
        return np.concatenate([self.features(block) @ self.coefficients_ for block in blocks])

    def alternatives(self, lows: Floats, highs: Floats, points: Floats) -> tuple[Ints, Floats]:
        """The boxes that a knot may cross, and the predictions at their points for each side that they may be on.

        `points` has shape (boxes, points, axes), and the predictions (sides, crossed boxes, points, axes).
        """
        crossings = np.array([knot.may_cross(lows, highs) for knot in self.knots])
        crossed = np.flatnonzero(crossings.any(axis=0))
        states, means = points[crossed].reshape(-1, points.shape[2]), []
        in_doubt = np.repeat(crossings[:, crossed], points.shape[1], axis=1)[..., None]
        for sides in product((False, True), repeat=len(self.knots)):
            pieces = zip(self.knots, in_doubt, sides, strict=True)
            added = (np.where(doubt, side * knot.terms(states), knot.features(states)) for knot, doubt, side in pieces)
            means.append(np.hstack([_smooth_features(states, self.degree, self.angles), *added]) @ self.coefficients_)
        return crossed, np.reshape(means, (len(means), len(crossed), points.shape[1], self.coefficients_.shape[1]))


class _TrimmedPolynomial(Polynomial):
    """A trimmed least-squares polynomial for values with no noise. It follows most closely, and gives up the rest."""

    def fit(self, states: Floats, following: Floats) -> "_TrimmedPolynomial":
        features, columns = self.features(states), []
        for values in following.T:
            kept = np.ones(len(values), dtype=bool)
            for _ in range(_TRIMMINGS):
                coefficients = least_squares(features[kept], values[kept])
                errors = np.abs(values - features @ coefficients)
                kept, before = errors <= _TRIMMED_BEYOND * np.median(errors) + 1e-9 * values.std(), kept
                if np.array_equal(kept, before):
                    break
            columns.append(coefficients)
        self.coefficients_ = np.column_stack(columns)
        return self


@dataclass(frozen=True)
class Form:
    """What every polynomial for one system has: a `frame` that holds its arguments, `angles` among them, and `knots`.

    The first arguments are the axes, and any inputs follow.
    """

    frame: Floats
    angles: tuple[int, ...] = ()
    knots: tuple[Knot, ...] = ()

    def can_carry(self, degree: int, samples: int) -> bool:
        terms = math.comb(len(self.frame) + len(self.angles) + degree, degree)
        return terms <= min(_MOST_FEATURES, samples / _SAMPLES_PER_FEATURE)

    def degrees(self, samples: int) -> list[int]:
        return [degree for degree in _DEGREES if degree == 1 or self.can_carry(degree, samples)]

    def design(self, scaled: Floats, degree: int) -> Floats:
        return Polynomial(degree, self.knots, self.angles).features(scaled)

    def polynomial(self, degree: int, more: Sequence[Knot] = ()) -> "Regression":
        knots, name = (*self.knots, *more), "linear" if degree == 1 else f"polynomial of degree {degree}"
        name += " with sines and cosines" * bool(self.angles)
        name = ", ".join([name, *dict.fromkeys(knot.described(self.frame) for knot in knots)])
        return Regression(regressor=Polynomial(degree, knots, self.angles), name=name, frame=self.frame)


@dataclass(frozen=True)
class Regression:
    """A regressor from states to next states. With a `frame`, it works in units in which that is [-1, 1]."""

    regressor: BaseEstimator
    name: str
    frame: Floats | None = None
    # A mean that was nearly as good: one with knots if this has none, and otherwise a smooth one.
    runner_up: "Regression | None" = None
    # The mean of the next states that it was fitted to, which is taken off them so that an offset costs no digits.
    offset: Floats | float = 0.0

    @property
    def knots(self) -> Sequence[Knot]:
        return self.regressor.knots if isinstance(self.regressor, Polynomial) else ()

    def _centre_and_radius(self) -> tuple[Floats | float, Floats | float]:
        return (0, 1) if self.frame is None else (self.frame.mean(axis=1), np.ptp(self.frame, axis=1) / 2)

    def _lock(self) -> AbstractContextManager[object]:
        return nullcontext() if isinstance(self.regressor, Polynomial) else USER_CODE

    def fitted(self, states: Floats, following: Floats) -> "Regression":
        centre, radius = self._centre_and_radius()
        offset = 0.0 if self.frame is None else following.mean(axis=0)
        try:
            with self._lock():
                fitted = clone(self.regressor).fit((states - centre) / radius, following - offset)
        except Exception as error:
            raise InputError(f"The regressor {self.name} could not be fitted: {describe_failure(error)}") from error
        return replace(self, regressor=fitted, offset=offset)

    def __call__(self, states: Floats) -> Floats:
        centre, radius = self._centre_and_radius()
        with self._lock():
            means = self.regressor.predict((states - centre) / radius).reshape(len(states), -1) + self.offset
        if not np.isfinite(means).all():
            raise InputError(f"The regressor {self.name} predicts NaN or infinity.")
        return means

    @property
    def zones(self) -> list[Floats]:
        """The box in which each knot across an axis may lie, shape (axes, 2)."""
        centre, radius = self._centre_and_radius()
        zones = []
        for knot in (knot for knot in self.knots if not knot.is_slanted):
            ends = np.tile([-1.0, 1.0], (np.size(centre), 1))
            ends[knot.axis] = knot.low, knot.high
            zones.append((centre + radius * ends.T).T)
        return zones

    def alternatives(self, lows: Floats, highs: Floats, points: Floats) -> tuple[Ints, Floats]:
        """`Polynomial.alternatives` of a fitted mean with knots, in the units of the states."""
        centre, radius = self._centre_and_radius()
        crossed, means = self.regressor.alternatives(*((values - centre) / radius for values in (lows, highs, points)))
        return crossed, means + self.offset

    def alternative_fits(self, samples: int) -> list["Regression"]:
        """The next degree, if the samples can carry it, and any runner-up. A user's regressor has only itself."""
        if not isinstance(self.regressor, Polynomial) or self.frame is None:
            return [self]
        degree = self.regressor.degree + (1 if self.regressor.degree < 3 else 2)
        form = Form(self.frame, tuple(self.regressor.angles), tuple(self.knots))
        richer = form.polynomial(degree) if form.can_carry(degree, samples) else self
        return [richer, self.runner_up] if self.runner_up else [richer]

    def held_out_residuals(self, states: Floats, following: Floats) -> Floats:
        """Cross-validated residuals, since a flexible regressor would make its own look too small."""
        folds = np.arange(len(states)) * min(_FOLD_BLOCKS, len(states)) // len(states) % _FOLDS
        residuals = np.empty_like(following)
        for held in (folds == fold for fold in range(_FOLDS)):
            residuals[held] = following[held] - self.fitted(states[~held], following[~held])(states[held])
        return residuals


def sides_of(
    mean: Callable[[Floats], Floats] | None, lows: Floats, highs: Floats, points: Floats
) -> tuple[Ints, Floats]:
    """`Regression.alternatives` for any mean. Without knots, or with None, no box is crossed."""
    if isinstance(mean, Regression) and mean.knots:
        return mean.alternatives(lows, highs, points)
    return np.empty(0, dtype=np.int64), points[None, :0]


def from_user(regressor: BaseEstimator, seed: int) -> Regression:
    """A regression with one copy of a user's regressor for each axis, seeded by the study unless it has a seed."""
    from sklearn.multioutput import MultiOutputRegressor

    try:
        copied = clone(regressor)
        unseeded = [key for key, value in copied.get_params().items() if key.endswith("random_state") and value is None]
    except Exception:
        raise InputError(f"abstraction.mean must be a scikit-learn regressor, and it is {regressor!r}.") from None
    copied.set_params(**dict.fromkeys(unseeded, seed % 2**32))
    return Regression(regressor=MultiOutputRegressor(copied), name=type(regressor).__name__)


def _loss(mean: Regression, states: Floats, following: Floats) -> float:
    errors = (mean.held_out_residuals(states, following) ** 2).mean(axis=0)
    return float(np.log(errors + EXACT_FIT * following.var(axis=0) + 1e-300).sum())


def best_degree(states: Floats, following: Floats, form: Form, patience: int = 2) -> int:
    """The degree with the least held-out error. The search ends after `patience` degrees that do not help."""
    losses: dict[int, float] = {}
    for degree in form.degrees(len(states)):
        # Where two fits are both exact, the simpler one wins.
        losses[degree] = _loss(form.polynomial(degree), states, following) + 1e-6 * degree
        if len(losses) - list(losses).index(min(losses, key=losses.__getitem__)) > patience:
            break
    return min(losses, key=losses.__getitem__)


def best_mean(states: Floats, following: Floats, form: Form, most_samples: int = _SAMPLES_FOR_CHOICE) -> Regression:
    """A polynomial of that form, with jumps and corners if they explain the samples better than more degrees do."""
    stride = -(-len(states) // most_samples)
    states, following = states[::stride], following[::stride]
    best, scaled = best_degree(states, following, form), in_unit_box(states, form.frame)
    search, smooth = KnotSearch(scaled, following - following.mean(axis=0)), cache(partial(form.design, scaled))
    is_curved = best > 1 and search.criterion(smooth(best), []) < search.criterion(smooth(1), [])
    # A curve can be bending around a knot and so hide it, and then the search starts from lower degrees too.
    if not is_curved and best <= 3 and not search.next_knot(smooth(1), [], search.directions(slanted=best > 1)):
        return form.polynomial(best)
    if len(form.frame) == 1:  # A ripple shows only at a high degree, and on a line those are cheap to try.
        best = best_degree(states, following, form, len(_DEGREES))
    unknotted = min(search.criterion(smooth(degree), []) for degree in _DEGREES if degree <= best)
    score, knotted = unknotted + _NEARLY_AS_GOOD, None
    for degree in (degree for degree in _DEGREES_WITH_KNOTS if degree <= best):
        knots = search.knots(smooth(degree), score)
        if knots and (criterion := search.criterion(smooth(degree), knots)) < score:
            score, knotted = criterion, form.polynomial(degree, knots)
    plain = form.polynomial(best)
    # The criterion favours few terms, so a corner could stand in for a smooth bend. A real one has a clear place.
    if not knotted or score >= unknotted or not all(knot.is_located for knot in knotted.knots):
        return replace(plain, runner_up=knotted)
    gain = len(states) * (_loss(plain, states, following) - _loss(knotted, states, following))
    # A search that ends at its limit has left features out. Unless they are plain to see, its knots only hide them.
    is_cut_short = len(knotted.knots) - len(form.knots) == MOST_KNOTS
    if gain <= is_cut_short * PLAIN_GAIN * len(states):
        return replace(plain, runner_up=knotted)
    # Fewer terms predict better by about their number, even if they are the wrong ones.
    could_be_smooth = gain < _NEARLY_AS_GOOD + smooth(best).shape[1] * following.shape[1]
    return replace(knotted, runner_up=plain if could_be_smooth else None)


def _mean_log_error(mean: Regression, states: Floats, following: Floats) -> float:
    """The mean logarithm of the error on every other sample. Unlike a sum of squares, it forgives a few large ones."""
    errors = np.abs(following[1::2] - mean.fitted(states[::2], following[::2])(states[1::2]))
    return float(np.log(errors + math.sqrt(EXACT_FIT) * following.std(axis=0) + 1e-300).mean())


def closest_mean(states: Floats, following: Floats, form: Form, plain: Regression) -> Regression:
    """The `plain` fit of values with no noise, unless a trimmed one is clearly closer in most places."""
    rows = slice(None, None, -(-len(states) // _SAMPLES_FOR_TRIMMING))
    states, following = states[rows], following[rows]
    best, least, last = plain, _mean_log_error(plain, states, following), np.inf
    for degree in form.degrees(len(states) // 2):
        trimmed = replace(form.polynomial(degree), regressor=_TrimmedPolynomial(degree, form.knots, form.angles))
        error = _mean_log_error(trimmed, states, following)
        if error < least - _CLEARLY_CLOSER:
            best, least = trimmed, error
        if degree > 3 and error > last - _CLEARLY_CLOSER:
            break
        last = error
    return best


@dataclass(frozen=True)
class NoiseScale:
    """A factor near 1 for each axis, whose logarithm is a polynomial in the state. It stays in the range seen."""

    domain: Floats
    degree: int
    coefficients: Floats
    limits: Floats

    @classmethod
    def fit(cls, states: Floats, residuals: Floats, domain: Floats, degree: int = 2) -> "NoiseScale":
        """A gamma regression of the residuals' sizes. By Fisher scoring, which needs one factorisation."""
        features, sizes = monomials(in_unit_box(states, domain), degree), np.abs(residuals)
        sizes, solving = sizes / sizes.mean(axis=0) + 1e-6, np.linalg.pinv(features, 1e-10)
        coefficients = np.zeros((features.shape[1], sizes.shape[1]))
        for _ in range(_MOST_SCORING_STEPS):
            step = solving @ (sizes * np.exp(-features @ coefficients) - 1)
            largest = np.abs(features @ step).max()
            coefficients += step / max(largest, 1)
            if largest < 1e-6:
                break
        logarithms = features @ coefficients
        return cls(domain, degree, coefficients, np.array([logarithms.min(axis=0), logarithms.max(axis=0)]))

    def __call__(self, states: Floats) -> Floats:
        features = monomials(in_unit_box(states, self.domain), self.degree)
        return np.exp((features @ self.coefficients).clip(*self.limits))
