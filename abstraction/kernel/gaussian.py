"""Gaussian noise of any covariance, singular too."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np
from numpy.polynomial import HermiteE
from scipy.special import ndtr, ndtri

from abstraction.kernel.laws import IntervalEnclosure, Law, Part, SmoothAxisLaw
from abstraction.runtime.arrays import Bounds, Floats

# Beyond this many deviations lies 8e-11, which is far below every other error of a step on a lattice.
TAIL = 6.5
# SciPy's distribution function is right to about 1e-13 of its value, however far out.
_CDF_RELATIVE_ERROR = 1e-12
# A target of correlated noise is cut into about this many slices. More cost as much again, and gain little.
_SLICES = 12
# Eight Gauss-Legendre points on panels of half a deviation integrate the density to within 1e-12.
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANELS, _QUADRATURE_ERROR = 26, 1e-12
# With less than this share of the variance in some direction, whitening would lose half of the digits.
_LEAST_EIGENVALUE = 1e-8


def _deviations_for(tail: float) -> float:
    return -float(ndtri(tail / 2)) * (1 + _CDF_RELATIVE_ERROR)


def _range_of(function: Callable[[Floats], Floats], turns: list[float], low: Floats, high: Floats) -> Bounds:
    """The range over each interval of a function that is monotone between its `turns`."""
    values = [function(low), function(high), *(function(np.clip(turn, low, high)) for turn in turns)]
    return np.minimum.reduce(values), np.maximum.reduce(values)


def _density(z: Floats) -> Floats:
    return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class GaussianAxis(SmoothAxisLaw):
    length: float
    mode = 0.0

    def below(self, offsets: Floats) -> Floats:
        return ndtr(offsets / self.length)

    def reach(self, tail: float) -> tuple[float, float]:
        return -_deviations_for(tail) * self.length, _deviations_for(tail) * self.length

    def masses(self, starts: Floats, stops: Floats, lows: Floats, highs: Floats) -> Bounds:
        """The extreme masses of each interval, which fall with the mean's distance from the interval's middle."""
        if self.length == 0:
            return super().masses(starts, stops, lows, highs)
        middle, half = (starts + stops) / 2, (stops - starts) / 2
        blur = 4 * np.spacing(np.maximum(np.abs(starts), np.abs(stops)))
        nearest = np.maximum(np.maximum(lows - middle, middle - highs) - blur, 0)
        farthest = np.maximum(middle - lows, highs - middle) + blur
        least, most = (
            self.below(half - distance) * (1 + sign * _CDF_RELATIVE_ERROR) - self.below(-half - distance)
            for distance, sign in ((farthest, -1), (nearest, 1))
        )
        return np.maximum(least, 0), np.minimum(most, 1)

    def density_range(self, order: int, lows: Floats, highs: Floats) -> Bounds:
        polynomial, turns = HermiteE.basis(order), HermiteE.basis(order + 1).roots().real.tolist()
        ends = _range_of(lambda z: polynomial(-z) * _density(z), turns, lows / self.length, highs / self.length)
        return ends[0] / self.length ** (order + 1), ends[1] / self.length ** (order + 1)


def correlation_of(covariance: Floats) -> Floats:
    scales = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    return covariance / np.outer(scales, scales)


@dataclass(frozen=True, eq=False)
class Gaussian(Law):
    covariance: Floats

    def __post_init__(self) -> None:
        vars(self)["has_density"] = bool(np.linalg.eigvalsh(correlation_of(self.covariance))[0] > _LEAST_EIGENVALUE)
        vars(self)["is_bounded"] = not self.covariance.any()

    @cached_property
    def _decomposition(self) -> tuple[Floats, Floats, Floats]:
        """L, its inverse and the deviations d, with covariance = L diag(d^2) L^T.

        It is exact for the decimals that were written, so no variance is taken for round-off, however small.
        """
        size = len(self.covariance)
        left = np.array([[Fraction(repr(value)) for value in row] for row in self.covariance.tolist()])
        lower, inverse = np.eye(size, dtype=object), np.eye(size, dtype=object)
        variances = np.zeros(size)
        for axis in (axis for axis in range(size) if left[axis, axis] > 0):
            variances[axis] = left[axis, axis]
            for later in range(axis + 1, size):
                # A computed matrix may miss being semidefinite by round-off, which a tiny variance would blow up.
                if left[later, axis] ** 2 <= (1 + 1e-9) * left[axis, axis] * self.covariance[later, later]:
                    lower[later, axis] = left[later, axis] / left[axis, axis]
                inverse[later] -= lower[later, axis] * inverse[axis]
            left -= left[axis, axis] * np.outer(lower[:, axis], lower[:, axis])
        return lower.astype(np.float64), inverse.astype(np.float64), np.sqrt(variances)

    @cached_property
    def factor(self) -> Floats:
        """The Cholesky factor, with a column of zeros for each axis that has no noise of its own."""
        if self.has_density:
            return np.linalg.cholesky(self.covariance).astype(np.float64)
        return self._decomposition[0] * self._decomposition[2]

    @cached_property
    def whitening(self) -> Floats:
        return np.linalg.inv(self.factor).astype(np.float64)

    @property
    def is_correlated(self) -> bool:
        return bool(np.tril(self.covariance, -1).any())

    @property
    def lengths(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    @property
    def marginals(self) -> tuple[GaussianAxis, ...] | None:
        return None if self.is_correlated else tuple(map(GaussianAxis, self.lengths.tolist()))

    def reach(self, tail: float) -> Floats:
        return (0 if self.is_bounded else _deviations_for(tail)) * np.array([-self.lengths, self.lengths])

    @cached_property
    def _slices(self) -> list[int]:
        """How many slices each axis of a target is cut into. Only axes that later ones depend on need any."""
        informative = np.count_nonzero(np.tril(self._decomposition[1], -1), axis=0) > 0
        return [int(_SLICES ** (1 / informative.sum())) if needed else 1 for needed in informative]

    @property
    def effort(self) -> int:
        return math.prod(self._slices)

    def masses(self, edges: Sequence[Floats], means: IntervalEnclosure) -> Bounds:
        """Bounds on the mass of each box, as a product of the masses of each axis given the earlier ones.

        Within a slice of the target those earlier values lie in known intervals, and so each conditional mean does.
        """
        (_, mixing, deviations), (rows, dimension) = self._decomposition, means.low.shape
        enclosure = np.array([means.low, means.high])
        if (
            self.is_correlated
        ):  # An axis with no noise is not mixed, and its own enclosure allows for an edge that wraps.
            enclosure = np.where(self.lengths > 0, means.after(mixing), enclosure)
        spans: list[Bounds] = []
        lower = upper = np.ones([rows] + [1] * dimension)
        for axis, count in enumerate(self._slices):
            cuts = np.linspace(edges[axis][:, :-1], edges[axis][:, 1:], count + 1, axis=-1)
            shape = [rows] + [-1 if other == axis else 1 for other in range(dimension)]
            spans.append((cuts[..., :-1].reshape(shape), cuts[..., 1:].reshape(shape)))
            low, high = (end[:, axis].reshape([rows] + [1] * dimension) for end in enclosure)
            for earlier in np.flatnonzero(mixing[axis, :axis]):
                shifts = [-mixing[axis, earlier] * end for end in spans[earlier]]
                blur = _CDF_RELATIVE_ERROR * np.abs(shifts).max(axis=0)
                low, high = low + np.minimum(*shifts) - blur, high + np.maximum(*shifts) + blur
            least, most = GaussianAxis(deviations[axis]).masses(*spans[axis], low, high)
            lower, upper = lower * least, upper * most
        sides = (n for along, count in zip(edges, self._slices, strict=True) for n in (along.shape[1] - 1, count))
        split = [rows, *sides]
        within = tuple(range(2, 2 * dimension + 1, 2))
        return lower.reshape(split).sum(within).reshape(rows, -1), upper.reshape(split).sum(within).reshape(rows, -1)

    def mass_within(self, box: Floats, means: IntervalEnclosure) -> Bounds:
        """Bounds on one box from the marginals alone: exact for independent noise, and otherwise Fréchet's."""
        by_axis = zip(self.lengths, box, means.low.T, means.high.T, strict=True)
        masses = [GaussianAxis(length).masses(*ends, *enclosure) for length, ends, *enclosure in by_axis]
        least, most = np.stack(masses, axis=1)
        if self.is_correlated:
            return 1 - (1 - least).sum(axis=0), most.min(axis=0)
        return least.prod(axis=0), most.prod(axis=0)

    @property
    def span(self) -> Floats:
        return np.outer([-TAIL, TAIL], np.abs(self.factor).sum(axis=1))

    @property
    def missed(self) -> float:
        return len(self.factor) * (2 * ndtr(-TAIL) + _QUADRATURE_ERROR)

    def parts(self, step: Floats) -> Sequence[Part]:
        """A quadrature rule for each column of the factor, along which the function is piecewise polynomial."""
        parts = []
        for direction in self.factor.T[self.factor.any(axis=0)]:
            rates = np.abs(direction / step)[direction != 0]
            crossings = [np.arange(-int(TAIL * rate), int(TAIL * rate) + 1) / rate for rate in rates]
            cuts = np.unique(np.concatenate([np.linspace(-TAIL, TAIL, _PANELS + 1), *crossings]))
            halves = np.diff(cuts)[:, None] / 2
            places = (cuts[:-1, None] + halves * (1 + _GAUSS_POINTS)).ravel()
            parts.append(Part(np.outer(places, direction), (halves * _GAUSS_WEIGHTS).ravel() * _density(places)))
        return parts
