"""Algorithm 1 for one factor of one action's density: the greatest slope of its estimate, on a mesh or by search."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from abstraction.estimation.binning import Bins, apply_along_axes
from abstraction.lipschitz.constants import SlopeMap
from abstraction.lipschitz.error_bound import LEMMA_OVER_PROOF, PADDING, ErrorBound, G
from abstraction.runtime.arrays import Floats, Mask
from abstraction.runtime.calls import CHUNK_ROWS, stream
from abstraction.runtime.limits import require_memory
from abstraction.runtime.parallel import Chunk, Workers
from abstraction.system.simulator import Simulator

_FEWEST_EFFECTIVE_SAMPLES = 20  # With fewer, the asymptotic variance of a local linear fit is not to be trusted.

_TAIL_BANDWIDTHS = 4.5  # The kernel has fallen to 4e-5 of its peak there.
# Bins to a bandwidth, and the most bins for which that is used. Small tables stay in the processor's cache.
_FINENESS = ((8, 2**17), (5, 2**18), (3, 2**22), (2, 2**23), (1.5, 2**24))

# Each state that is tried costs a pass over all samples. So many are screened once, and only the best few are followed.
_CANDIDATE_STATES, _CANDIDATES_PER_STATE = 96, 48
_SEARCH_STARTS, _SEARCH_MOVES = 3, 60
_REACH_SQUARED = 30.0  # A sample further off has under 1e-6 of the nearest one's weight.

_BIAS_SAFETY = 2.5  # The bias at a peak grows more slowly than h^2, so the measured difference understates it.
_SUSPECT_GROWTH = 1.25  # Room over a Gaussian's growth, and still below the doubling that a jump gives.

_SAMPLES_PER_TASK = 1 << 22  # Enough to outweigh sending back a table of counts. The seeds depend on it.
_MESH_REPEATS, _SEARCH_REPEATS = 20, 4  # A search passes over its samples many times, so it gets fewer repeats.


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


@dataclass(frozen=True, kw_only=True)
class Factor:
    """The density of some `outputs` given some `inputs`, as the factor with that `number` under an `action`.

    The maximum is taken over `states` and `next_states`, which are boxes over all axes. `flaw` says why it has no
    density, if the pilot shows that.
    """

    action: int
    number: int
    inputs: list[int]
    outputs: list[int]
    states: Floats
    next_states: Floats
    bound: ErrorBound
    fitted_peak: float
    flaw: str | None

    @property
    def read(self) -> Floats:
        return np.vstack([self.states[self.inputs], self.next_states[self.outputs]])

    def columns(self, states: Floats, following: Floats) -> Floats:
        joined = np.empty((len(states), len(self.inputs) + len(self.outputs)))
        for at, column in enumerate([*(states[:, k] for k in self.inputs), *(following[:, k] for k in self.outputs)]):
            joined[:, at] = column
        return joined


@dataclass(frozen=True)
class FactorResult:
    factor: Factor
    maximum: Maximum
    bandwidths: Floats
    samples: int
    repeats: int
    keeps_growing: bool = False
    slope_map: SlopeMap | None = None
    # The density on the mesh of `slope_map`.
    density: Floats | None = None


def _diagnose(
    mesh: SlopeMesh, counts: tuple[Floats, Floats], bandwidths: Floats, bound: ErrorBound, samples: int
) -> tuple[Floats, bool]:
    """The bias along each input beyond what a fitted bound allows, and whether the estimate keeps growing."""
    corrected = replace(bound, edges="correct")  # The padding is too thin for a wider kernel.
    plain = mesh.surface(counts, bandwidths, corrected, samples)
    excess_bias = np.zeros(mesh.inputs)
    if bound.smoothness.third_is_fitted:
        # The bias goes as h^2, so doubling h^2 adds as much again. What noise adds is no bias.
        wide = mesh.surface(counts, np.sqrt(2) * bandwidths, corrected, samples)
        usable = plain.design.supported
        measured = plain.steepest(usable, less_deviations=0.75) - wide.steepest(usable)
        excess_bias = np.maximum(_BIAS_SAFETY * measured - bound.bias(bandwidths), 0)
    narrow = mesh.surface(counts, bandwidths / 2, corrected, samples)
    usable = plain.design.supported & narrow.design.supported
    blur = ((bandwidths / bound.smoothness.lengths) ** 2).mean()
    if_gaussian = ((1 + 2 * blur) / (1 + blur / 2)) ** ((len(bandwidths) - mesh.inputs + 1) / 2)
    growing = bool((narrow.steepest(usable, 1.5) > _SUSPECT_GROWTH * if_gaussian * plain.steepest(usable)).any())
    return excess_bias, growing


def _draw(
    simulator: Simulator, factor: Factor, box: Floats, mesh: SlopeMesh | None, samples: int, seed: int, index: int
) -> Chunk:
    """One part of one repeat: its samples, or their counts where those are smaller."""
    repeat, part = divmod(index, -(-samples // _SAMPLES_PER_TASK))
    count = min(_SAMPLES_PER_TASK, samples - part * _SAMPLES_PER_TASK)
    rng = stream(seed, "lipschitz", factor.action, factor.number, repeat, part)
    sizes = np.diff([*range(0, count, CHUNK_ROWS), count])
    batches = (factor.columns(*simulator.draw(box, size, rng)) for size in sizes)
    if mesh is None or count * len(factor.read) <= mesh.bins.size:
        return (np.concatenate(list(batches)),)
    counts = mesh.empty_counts()
    for batch in batches:
        mesh.add(counts, batch)
    return counts


def _counted(mesh: SlopeMesh, chunks: Iterator[Chunk]) -> tuple[Floats, Floats]:
    joint, marginal = counts = mesh.empty_counts()
    for chunk in chunks:
        if len(chunk) == 1:
            mesh.add(counts, chunk[0])
        else:
            joint += chunk[0]
            marginal += chunk[1]
    return counts


def _mean(maxima: list[Maximum]) -> Maximum:
    return Maximum(*(np.mean(values, axis=0) for values in zip(*maxima, strict=True)))


def _on_mesh(
    factor: Factor, mesh: SlopeMesh, repeats: Iterator[Iterator[Chunk]], bandwidths: Floats, samples: int
) -> FactorResult:
    maxima, pooled = [], mesh.empty_counts()
    upper: Floats = np.zeros(())
    density: Floats = np.zeros(())
    for chunks in repeats:
        counts = _counted(mesh, chunks)
        surface = mesh.surface(counts, bandwidths, factor.bound, samples)
        maxima.append(Maximum.of(surface.steepness.max(axis=2), surface.design.half_width, surface.design.supported))
        margin = np.where(surface.design.supported[:, None], surface.design.half_width, np.inf)
        upper, density = upper + surface.steepness + margin[:, :, None], density + surface.density
        pooled = pooled[0] + counts[0], pooled[1] + counts[1]
    maximum, shape = _mean(maxima), tuple(map(len, mesh.points))
    excess_bias, growing = _diagnose(mesh, pooled, bandwidths, factor.bound, samples * len(maxima))
    local = np.minimum(upper / len(maxima), maximum.high[:, None]) + excess_bias[:, None]
    maximum = maximum._replace(high=maximum.high + excess_bias)
    slope_map = SlopeMap(mesh.points, local.transpose(1, 0, 2).reshape(-1, *shape))
    density = density.reshape(shape) / len(maxima)
    return FactorResult(factor, maximum, bandwidths, samples, len(maxima), growing, slope_map, density)


def _result(
    factor: Factor,
    mesh: SlopeMesh | None,
    repeats: Iterator[Iterator[Chunk]],
    bandwidths: Floats,
    samples: int,
    seed: int,
) -> FactorResult:
    if mesh is not None:
        return _on_mesh(factor, mesh, repeats, bandwidths, samples)
    require_memory(64 * samples * len(bandwidths), f"Searching {samples:,} samples", "Declare lipschitz.depends_on.")
    rng = stream(seed, "search", factor.action, factor.number)
    drawn = (np.concatenate([chunk[0] for chunk in chunks]) for chunks in repeats)
    maxima = [searched_maximum(points, factor.read, bandwidths, factor.bound, rng) for points in drawn]
    return FactorResult(factor, _mean(maxima), bandwidths, samples, len(maxima))


def from_simulator(
    factor: Factor, simulator: Simulator, samples: int, repeats: int | None, seed: int, workers: Workers
) -> FactorResult:
    bandwidths, box = factor.bound.bandwidths(samples), factor.states.copy()
    if factor.bound.edges == "pad":
        box[factor.inputs] += PADDING * bandwidths[: len(factor.inputs), None] * np.array([-1, 1])
    mesh = SlopeMesh.plan(box[factor.inputs], factor.read, bandwidths)
    repeats = repeats or (_MESH_REPEATS if mesh else _SEARCH_REPEATS)
    parts = -(-samples // _SAMPLES_PER_TASK)
    identity = simulator.identity, box, factor.read, bandwidths, samples, (factor.action, factor.number), seed
    job = partial(_draw, simulator, factor, box, mesh, samples, seed)
    with closing(workers.sample(job, repeats * parts, "Sampling for the Lipschitz constant", identity)) as chunks:
        return _result(factor, mesh, (islice(chunks, parts) for _ in range(repeats)), bandwidths, samples, seed)


def from_samples(factor: Factor, states: Floats, following: Floats, seed: int) -> FactorResult:
    samples, bandwidths = factor.columns(states, following), factor.bound.bandwidths(len(states))
    inputs = samples[:, : len(factor.inputs)]
    mesh = SlopeMesh.plan(np.column_stack([inputs.min(axis=0), inputs.max(axis=0)]), factor.read, bandwidths)
    return _result(factor, mesh, iter([iter([(samples,)])]), bandwidths, len(states), seed)
