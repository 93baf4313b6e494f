"""The slope of the density estimate in x: at points, on a mesh, and at its greatest by compass search."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from abstraction.estimation.binning import Bins, apply_along_axes
from abstraction.lipschitz.error_bound import LEMMA_OVER_PROOF, ErrorBound, G
from abstraction.runtime.arrays import Floats, Mask

_FEWEST_EFFECTIVE_SAMPLES = 20  # With fewer, the asymptotic variance of a local linear fit is not to be trusted.

_TAIL_BANDWIDTHS = 4.5  # The kernel has fallen to 4e-5 of its peak there.
# Bins to a bandwidth, and the most bins for which that is used. Small tables stay in the processor's cache.
_FINENESS = ((8, 2**17), (5, 2**18), (3, 2**22), (2, 2**23), (1.5, 2**24))

# Each state that is tried costs a pass over all samples. So many are screened once, and only the best few are followed.
_CANDIDATE_STATES, _CANDIDATES_PER_STATE = 96, 48
_SEARCH_STARTS, _SEARCH_MOVES = 3, 60
_REACH_SQUARED = 30.0  # A sample further off has under 1e-6 of the nearest one's weight.


@dataclass(frozen=True)
class _Moments:
    """Sums over the samples of w, w u and w u u' at each of some states, where u = X_i - x in bandwidths."""

    total: Floats
    first: Floats
    second: Floats

    def around(self, centre: Floats) -> Floats:
        cross = self.first[:, :, None] * centre[:, None]
        shift = self.total[:, None, None] * centre[:, :, None] * centre[:, None]
        return self.second - cross - cross.transpose(0, 2, 1) + shift


@dataclass(frozen=True, kw_only=True)
class _Design:
    """How the samples lie around some states, and so how far the slope there can be off. Rows are states."""

    total: Floats
    centre: Floats
    to_slope: Floats
    deviation: Floats
    half_width: Floats
    supported: Mask

    @classmethod
    def of(
        cls, weights: _Moments, squares: _Moments, bound: ErrorBound, bandwidths: Floats, samples: int, inputs: Floats
    ) -> "_Design":
        """The design from the moments of the weights and of their squares, taken with the bandwidths `inputs`.

        Under "correct" the slope is that of a local linear fit, which stays right where the samples end.
        """
        total = np.maximum(weights.total, 1e-150)
        centre = weights.first / total[:, None]
        bias = np.broadcast_to(bound.bias(bandwidths), centre.shape)
        inverse: NDArray[np.floating] = np.broadcast_to(np.eye(len(inputs)), weights.second.shape)
        variance = np.broadcast_to(bound.variance(bandwidths, samples), centre.shape)
        supported = weights.total > 1e-150
        if bound.edges == "correct":
            inverse = np.linalg.inv(weights.around(centre) / total[:, None, None] + 1e-9 * inverse)
            sandwich = np.einsum("sja,sab,sjb->sj", inverse, squares.around(centre), inverse)
            spread = sandwich / (total[:, None] * inputs) ** 2
            variance = LEMMA_OVER_PROOF * spread * bound.smoothness.peak * (G / bandwidths[len(inputs) :]).prod()
            bias = bias + np.abs(centre * inputs) @ bound.smoothness.second.T  # The slope is that at the centre.
            supported &= (total**2 >= _FEWEST_EFFECTIVE_SAMPLES * squares.total) & (np.abs(centre).max(axis=1) < 1.5)
        variance = np.maximum(variance, 0)
        return cls(
            total=total,
            centre=centre,
            to_slope=inverse / inputs[:, None],
            deviation=np.sqrt(variance),
            half_width=np.sqrt(variance + bias**2),
            supported=supported,
        )

    def slopes(self, heights: Floats, moments: Floats) -> Floats:
        """The slopes, of shape (states, inputs, next states), from sums of w K_y and of w u K_y."""
        covariance = (moments - self.centre[:, :, None] * heights[:, None]) / self.total[:, None, None]
        return self.to_slope @ covariance


class Maximum(NamedTuple):
    """The greatest |slope| along each input: its `estimate`, and a range from `low` to `high`."""

    estimate: Floats
    low: Floats
    high: Floats
    supported_share: float

    @classmethod
    def of(cls, steepest: Floats, half_width: Floats, supported: Mask) -> "Maximum":
        """The maximum, from the greatest |slope| at each state. With no supported state nothing is known."""
        if not supported.any():
            nothing = np.zeros(steepest.shape[1])
            return cls(nothing, nothing, nothing + np.inf, 0.0)
        values, margins = steepest[supported], half_width[supported]
        ends = (values - margins).max(axis=0).clip(0), (values + margins).max(axis=0)
        return cls(values.max(axis=0), *ends, float(supported.mean()))


@dataclass(frozen=True)
class _Surface:
    """The estimate on a mesh, a row for each state: the density, and |slope| of shape (states, inputs, next states)."""

    design: _Design
    density: Floats
    steepness: Floats

    def steepest(self, states: Mask, less_deviations: float = 0.0) -> Floats:
        """The greatest |slope| along each input, among some states."""
        return (self.steepness.max(axis=2) - less_deviations * self.design.deviation)[states].max(axis=0, initial=0)


@dataclass(frozen=True)
class SlopeMesh:
    """The `bins` that collect samples of (x, y), and the `points` at which the estimate is read."""

    bins: Bins
    points: list[Floats]
    inputs: int

    @classmethod
    def plan(cls, sampled: Floats, read: Floats, bandwidths: Floats) -> "SlopeMesh | None":
        """The mesh for inputs in the box `sampled`, to be `read` in a box over (x, y). None if it is too large."""
        inputs = len(sampled)
        tails = _TAIL_BANDWIDTHS * bandwidths[inputs:, None] * np.array([-1, 1])
        low, high = np.vstack([sampled, read[inputs:] + tails]).T
        for fineness, most in _FINENESS:
            bins = Bins.spanning(low, high, bandwidths / fineness)
            if bins.size <= most and bins.shape.max() <= 4096:
                counts = np.ceil(np.ptp(read, axis=1) / bandwidths * min(fineness, 4)).astype(int) + 1
                return cls(bins, [np.linspace(a, b, n) for (a, b), n in zip(read, counts, strict=True)], inputs)
        return None

    def empty_counts(self) -> tuple[Floats, Floats]:
        """Flat counts of (x, y), and of x alone, which also has the samples whose y is off the mesh."""
        return np.zeros(self.bins.size), np.zeros(self.bins.part(slice(self.inputs)).size)

    def add(self, counts: tuple[Floats, Floats], samples: Floats) -> None:
        self.bins.add(counts[0], samples)
        self.bins.part(slice(self.inputs)).add(counts[1], samples)

    def _weighted(self, table: Floats, kernels: list[Floats], offsets: list[Floats], *along: int) -> Floats:
        """Sums of weight times the offsets along some axes, with a row for each state."""
        matrices = [kernels[k] * offsets[k] ** along.count(k) for k in range(self.inputs)]
        return apply_along_axes(table, matrices).reshape(math.prod(map(len, self.points[: self.inputs])), -1)

    def _moments(self, marginal: Floats, kernels: list[Floats], offsets: list[Floats]) -> _Moments:
        axes, weighted = range(self.inputs), partial(self._weighted, marginal, kernels, offsets)
        first = np.hstack([weighted(j) for j in axes])
        second = np.stack([np.hstack([weighted(j, k) for k in axes]) for j in axes], 1)
        return _Moments(weighted()[:, 0], first, second)

    def surface(self, counts: tuple[Floats, Floats], bandwidths: Floats, bound: ErrorBound, samples: int) -> _Surface:
        inputs = self.inputs
        narrowed = np.sqrt(bandwidths**2 - self.bins.step**2 / 6)  # Binning has done that much of the smoothing.
        offsets = [(self.bins.nodes(k) - points[:, None]) / narrowed[k] for k, points in enumerate(self.points)]
        kernels = [np.exp(-0.5 * np.minimum(offset**2, 400)) for offset in offsets]
        heights = [kernels[k] / (np.sqrt(2 * np.pi) * narrowed[k]) for k in range(inputs, len(kernels))]
        joint = apply_along_axes(counts[0].reshape(self.bins.shape), heights, inputs)
        marginal = counts[1].reshape(self.bins.shape[:inputs])
        kernels, offsets = kernels[:inputs], offsets[:inputs]
        weights = self._moments(marginal, kernels, offsets)
        squares = self._moments(marginal, [kernel**2 for kernel in kernels], offsets)
        design = _Design.of(weights, squares, bound, bandwidths, samples, narrowed[:inputs])
        sums = self._weighted(joint, kernels, offsets)
        moments = np.stack([self._weighted(joint, kernels, offsets, j) for j in range(inputs)], axis=1)
        return _Surface(design, sums / design.total[:, None], np.abs(design.slopes(sums, moments)))


@dataclass(frozen=True)
class _SlopeEstimator:
    """The exact estimate from samples in units of the bandwidths, with a row for each axis."""

    x: Floats
    y: Floats
    bandwidths: Floats
    bound: ErrorBound

    def _squared_distances(self, state: Floats) -> Floats:
        return ((self.x - state[:, None]) ** 2).sum(axis=0)

    def nearest_outcomes(self, state: Floats) -> Floats:
        count = min(_CANDIDATES_PER_STATE, self.x.shape[1] - 1)
        return self.y[:, np.argpartition(self._squared_distances(state), count)[:count]].T

    def at(self, state: Floats, following: Floats) -> tuple[_Design, Floats]:
        """|slope| at one state, of shape (inputs, next states)."""
        inputs, squared = len(state), self._squared_distances(state)
        near = np.flatnonzero(squared < _REACH_SQUARED + squared.min())
        offsets, weights = self.x[:, near] - state[:, None], np.exp(-0.5 * squared[near])
        plain, squares = (
            _Moments(w.sum()[None], (offsets @ w)[None], ((offsets * w) @ offsets.T)[None])
            for w in (weights, weights**2)
        )
        design = _Design.of(plain, squares, self.bound, self.bandwidths, self.x.shape[1], self.bandwidths[:inputs])
        distances = sum((row[near, None] - values) ** 2 for row, values in zip(self.y, following.T, strict=True))
        normaliser = (np.sqrt(2 * np.pi) * self.bandwidths[inputs:]).prod()
        heights = weights[:, None] * np.exp(-0.5 * np.minimum(distances, 200)) / normaliser
        slopes = np.abs(design.slopes(heights.sum(axis=0)[None], (offsets @ heights)[None])[0])
        return design, slopes * design.supported[0]

    def compass_search(self, start: Floats, axis: int, box: Floats) -> Floats:
        """A local maximum of |slope| along that axis. Moves of the next state share their weights, and so are cheap."""
        inputs, point, step = len(self.x), start, 1.0
        directions = np.vstack([np.zeros(len(start)), np.eye(len(start)), -np.eye(len(start))])
        keeps_state = ~directions[:, :inputs].any(axis=1)
        for _ in range(_SEARCH_MOVES):
            trials = (point + step * directions).clip(*box.T)
            values = np.zeros(len(trials))
            values[keeps_state] = self.at(point[:inputs], trials[keeps_state, inputs:])[1][axis]
            for at in np.flatnonzero(~keeps_state & (trials != point).any(axis=1)):
                values[at] = self.at(trials[at, :inputs], trials[[at], inputs:])[1][axis, 0]
            if values.max() > values[0] * (1 + 1e-4):
                point = trials[np.argmax(values)]
            elif (step := step / 2) < 0.2:
                break
        return point


def searched_maximum(
    samples: Floats, read: Floats, bandwidths: Floats, bound: ErrorBound, rng: np.random.Generator
) -> Maximum:
    """The maximum within the box `read`, by compass search. `samples` has inputs and then outputs as columns."""
    inputs, origin = len(bound.widths), read.mean(axis=1)
    scaled = np.ascontiguousarray(((samples - origin) / bandwidths).T)
    box = (read - origin[:, None]) / bandwidths[:, None]
    estimator = _SlopeEstimator(scaled[:inputs], scaled[inputs:], bandwidths, bound)
    # Partly beyond the box and then clipped, since the steepest point is often on a face.
    fractions = rng.uniform(-0.2, 1.2, (_CANDIDATE_STATES, inputs)).clip(0, 1)
    candidates, values, supported = [], [], []
    for state in box[:inputs, 0] + fractions * np.ptp(box[:inputs], axis=1):
        following = estimator.nearest_outcomes(state).clip(*box[inputs:].T)
        design, slopes = estimator.at(state, following)
        candidates.append([np.concatenate([state, following[best]]) for best in slopes.argmax(axis=1)])
        values.append(slopes.max(axis=1))
        supported.append(design.supported[0])
    order = np.argsort(-np.array(values), axis=0)[:_SEARCH_STARTS]
    starts = [(candidates[start][axis], axis) for axis in range(inputs) for start in order[:, axis]]
    maxima = [estimator.compass_search(start, axis, box) for start, axis in starts]
    designs, slopes_found = zip(*(estimator.at(point[:inputs], point[None, inputs:]) for point in maxima), strict=True)
    margins = np.vstack([design.half_width for design in designs])
    maximum = Maximum.of(np.hstack(slopes_found).T, margins, np.concatenate([design.supported for design in designs]))
    return maximum._replace(supported_share=float(np.mean(supported)))
