"""Noise of which nothing is known but independent draws, and an estimate of a system that adds it last."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from abstraction.estimation.confidence import reaching_latest
from abstraction.facts import Advice, Guarantee
from abstraction.kernel.laws import IntervalEnclosure, Law, Part, products
from abstraction.kernel.mean import MeanTable, Resets
from abstraction.runtime.arrays import Bounds, Floats, Ints, Mask, cartesian_product
from abstraction.runtime.parallel import lazy

# A table of counts this large still fits the cache, and its bins are far narrower than a cell.
_MOST_BINS, _MOST_BINS_ALONG = 2**17, 2048
# Differences of cumulative shares below this are round-off: one residual in a billion is a thousand times more.
_SHARE_ERROR = 1e-12

# Of the sums in a histogram, as a share of all draws.
_HISTOGRAM_SUM_ERROR = 1e-10


@dataclass(frozen=True)
class Counts:
    """A cumulative histogram: `below` has the share of the residuals in all bins before each corner.

    An axis with no noise has one thin bin.
    """

    edges: list[Floats]
    below: Floats

    @classmethod
    def of(cls, residuals: Floats) -> "Counts":
        span = residuals.min(axis=0), residuals.max(axis=0)
        is_noisy = span[1] > span[0]
        side = min(int(_MOST_BINS ** (1 / max(is_noisy.sum(), 1))), _MOST_BINS_ALONG)
        edges = [
            np.linspace(low, high, side + 1 if noisy else 2) for low, high, noisy in zip(*span, is_noisy, strict=True)
        ]
        places = [
            np.searchsorted(along[1:-1], column, "right") for along, column in zip(edges, residuals.T, strict=True)
        ]
        shape = [len(along) - 1 for along in edges]
        counts = np.bincount(np.ravel_multi_index(tuple(places), shape), minlength=np.prod(shape))
        return cls.from_bins(edges, counts, len(residuals))

    @classmethod
    def from_bins(cls, edges: list[Floats], counts: Ints, draws: int) -> "Counts":
        below = np.pad(counts.reshape([len(along) - 1 for along in edges]), (1, 0))
        for axis in range(len(edges)):
            below = below.cumsum(axis)
        return cls(edges, below / draws)

    def _between(self, ends: Sequence[tuple[Ints, Ints]], sign: float) -> Floats:
        """The greatest share of each target over the pieces, or with a negative `sign` the least.

        `ends` has two arrays of corners for each axis, of shape (rows, pieces, targets).
        """
        from abstraction.kernel.cumulative_jit import extreme_shares

        rows, (pieces, targets) = len(ends[0][0]), np.array([starts.shape[1:] for starts, _ in ends]).T.copy()
        offsets = np.zeros((rows, len(ends), pieces.max(), targets.max(), 2), np.int64)
        for axis, (starts, stops) in enumerate(ends):
            corners = np.stack([starts, np.maximum(starts, stops)], axis=-1)
            offsets[:, axis, : pieces[axis], : targets[axis]] = corners * math.prod(self.below.shape[axis + 1 :])
        out = np.full((rows, targets.prod()), -np.inf)
        extreme_shares(self.below.ravel(), offsets, pieces, targets, sign, out)
        out *= sign
        return np.where(out > _SHARE_ERROR, out, 0)

    def masses(self, edges: Sequence[Floats], cuts: Iterable[Floats]) -> Bounds:
        """The share that must land in each target between `edges`, and that may.

        Along each axis the means lie between the first and the last of the `cuts`, of shape (rows, pieces + 1).
        """
        must, may = [], []
        for bins, targets, means in zip(self.edges, edges, cuts, strict=True):
            offsets = targets[:, None] - means[..., None]
            by_start, by_stop = np.searchsorted(bins[:-1], offsets), np.searchsorted(bins[1:], offsets)
            must.append((by_start[:, :-1, :-1], by_stop[:, 1:, 1:]))
            may.append((by_stop[:, 1:, :-1], by_start[:, :-1, 1:]))
        return self._between(must, -1.0) * (1 - _SHARE_ERROR), self._between(may, 1.0) * (1 + _SHARE_ERROR)

    def masses_from(self, edges: Sequence[Floats], means: Floats) -> Floats:
        """An estimate, and no bound, of the share of each target: each bin counts where its middle lands."""
        places = [
            np.searchsorted((bins[:-1] + bins[1:]) / 2, targets - means[:, axis, None])[:, None]
            for axis, (bins, targets) in enumerate(zip(self.edges, edges, strict=True))
        ]
        return self._between([(along[..., :-1], along[..., 1:]) for along in places], 1.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Histogram:
    """Draws of noise in even bins. Bin i along an axis starts at (`first` + i) * `step`.

    An axis whose step is 0 has no noise, and no bins. Each draw is shared among its bin's corners by multilinear
    `weights`, of shape (2, ..., 2, *bins). For each axis, `strips` counts the draws in even parts of each bin: shape
    (axes, *bins, parts). Some `draws` may be in no bin.
    """

    step: Floats
    first: Ints
    weights: Floats
    strips: Ints
    draws: int

    @property
    def axes(self) -> list[int]:
        return np.flatnonzero(self.step).tolist()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.strips.shape[1:-1]

    @property
    def counts(self) -> Ints:
        return self.strips[0].sum(axis=-1, dtype=np.int64)

    @property
    def edges(self) -> list[Floats]:
        """The edges of the bins along every axis. One with no noise has a single bin, of no width."""
        edges = [np.zeros(2)] * len(self.step)
        for axis, first, count in zip(self.axes, self.first, self.shape, strict=True):
            edges[axis] = (first + np.arange(count + 1)) * self.step[axis]
        return edges

    def within(self, starts: Ints, stops: Ints) -> "Histogram":
        """The histogram of those bins alone. The draws of all others are then in no bin."""
        part = list(map(slice, starts, stops))
        weights, strips = self.weights[(*[slice(None)] * len(part), *part)].copy(), self.strips[:, *part].copy()
        return replace(self, first=self.first + starts, weights=weights, strips=strips)

    def trimmed(self) -> "Histogram":
        used = np.argwhere(self.counts)
        used = used if len(used) else np.zeros((1, len(self.shape)), np.int64)
        return self.within(used.min(axis=0), used.max(axis=0) + 1)

    def merged_weights(self, factors: Ints) -> Floats:
        """The weights of bins that are `factors` times as wide, of which the first is `first // factors`."""
        weights, count = self.weights, len(factors)
        for axis, (first, factor) in enumerate(zip(self.first, factors, strict=True)):
            low, high = np.moveaxis(weights, (axis, count + axis), (0, -1))
            places = first + np.arange(low.shape[-1])
            upper = (places % factor * (low + high) + high) / factor
            merged = np.add.reduceat(np.array([low + high - upper, upper]), _starts(places, factor), axis=-1)
            weights = np.moveaxis(merged, (0, -1), (axis, count + axis))
        return weights

    def unevenness(self, factors: Ints, axis: int) -> Floats:
        """The most by which each merged bin's count below a place along that axis can be from an even share.

        It is the Kolmogorov distance from the uniform law, in draws. Those in the place's own strip count either way.
        """
        strips, factor = self.strips[axis], int(factors[axis])
        for other in (other for other in range(len(factors)) if other != axis and factors[other] > 1):
            places = self.first[other] + np.arange(strips.shape[other])
            strips = np.add.reduceat(strips, _starts(places, factors[other]), axis=other)
        strips, before = np.moveaxis(strips, axis, -2), self.first[axis] % factor
        padding = [*[(0, 0)] * (strips.ndim - 2), (before, -(before + strips.shape[-2]) % factor), (0, 0)]
        strips = np.pad(strips, padding).reshape(*strips.shape[:-2], -1, factor * strips.shape[-1])
        excess = strips.cumsum(axis=-1, dtype=np.float64)
        even = excess[..., -1:] / strips.shape[-1]
        excess -= even * np.arange(strips.shape[-1])
        return np.moveaxis(np.maximum(excess.max(axis=-1), (even + strips - excess).max(axis=-1)), -1, axis)


def _starts(places: Ints, factor: int) -> Ints:
    return np.union1d([0], np.flatnonzero(places % factor == 0))


@dataclass(frozen=True, kw_only=True)
class Binning:
    """The bins of a `Histogram`: they hold the `limits`, of shape (2, axes), with one more at each end for the rest.

    A draw is known only to within `blur`. If that leaves its strip in doubt, it goes in no bin.
    """

    step: Floats
    limits: Floats
    parts: int
    blur: Floats

    @property
    def _is_noisy(self) -> Mask:
        return self.step > 0

    @property
    def _ends(self) -> Ints:
        """The first bin and the last, along each axis that has noise."""
        inner = np.floor(self.limits[:, self._is_noisy] / self.step[self._is_noisy]).astype(np.int64)
        return inner + np.array([[-1], [1]])

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple((np.ptp(self._ends, axis=0) + 1).tolist())

    def empty(self, most_draws: int) -> Histogram:
        axes, shape = len(self.shape), self.shape
        strips = np.zeros((axes, *shape, self.parts), np.int32 if most_draws < 2**31 else np.int64)
        weights = np.zeros((2,) * axes + shape)
        return Histogram(step=self.step, first=self._ends[0], weights=weights, strips=strips, draws=0)

    def _places(self, noise: Floats) -> Floats:
        """The places of the draws that go in a bin, in bins from the first. NaN is a draw that is not known."""
        is_noisy, (first, last) = self._is_noisy, self._ends
        is_quiet = (np.abs(noise[:, ~is_noisy]) <= self.blur[~is_noisy]).all(axis=1)
        draws, step, (low, high) = noise[:, is_noisy], self.step[is_noisy], self.limits[:, is_noisy]
        middle = (self.parts // 2 + 0.5) / self.parts
        places = np.where(draws < low, first + middle, np.where(draws > high, last + middle, draws / step)) - first
        strips = places * self.parts
        is_clear = np.abs(strips - np.round(strips)) > self.blur[is_noisy] * self.parts / step
        return places[is_quiet & is_clear.all(axis=1)]

    def added(self, noise: Floats, to: Histogram) -> Histogram:
        """The histogram with those draws added. It shares the old one's arrays, which are changed."""
        places, size = self._places(noise), math.prod(to.shape)
        along = places.astype(np.int64)
        bins, within = np.ravel_multi_index(tuple(along.T), to.shape), places - along
        if len(bins):
            shares = products([np.column_stack([1 - fractions, fractions]) for fractions in within.T])
            for total, share in zip(to.weights.reshape(-1, size), shares.T, strict=True):
                total += np.bincount(bins, share, size)
        for strips, fractions in zip(to.strips, within.T, strict=True):
            chosen = bins * self.parts + (fractions * self.parts).astype(np.int64)
            np.add.at(strips.reshape(-1), chosen, strips.dtype.type(1))
        return replace(to, draws=to.draws + len(noise))


def chernoff_bounds(least: Floats | float, most: Floats | float, rate: float) -> Bounds:
    """Bounds on a probability, from bounds on its frequency in n draws. Each has a risk of at most exp(-n rate)."""
    lower, upper = least - np.sqrt(2 * rate * least), most + rate + np.sqrt(rate * (rate + 2 * most))
    return lower.clip(0, 1), upper.clip(0, 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampled(Law):
    """The empirical law of n `draws`. Each mass has a Chernoff interval, of width 0 if n is infinite.

    All intervals hold at once if `log_tests` is log(boxes / risk). An enclosure of means is searched in up to that many
    `pieces`. `scales` are the law's lengths. The intervals also reach to the law of the `latest` rows of a record,
    which has the same bins.
    """

    histogram: Histogram
    scales: Floats
    draws: float
    log_tests: float = 0.0
    pieces: int = 1
    latest: "Sampled | None" = None
    has_density, is_bounded = False, True

    @property
    def lengths(self) -> Floats:
        return self.scales

    @property
    def marginals(self) -> None:
        return None

    @lazy
    def span(self) -> Floats:
        return np.array([along[[0, -1]] for along in self.histogram.edges]).T

    @property
    def missed(self) -> float:
        return _HISTOGRAM_SUM_ERROR

    @property
    def effort(self) -> int:
        return 2 ** len(self.scales)

    @lazy
    def share_in_no_bin(self) -> float:
        draws = self.histogram.draws
        return (draws - int(self.histogram.counts.sum())) / draws if draws else 1.0

    def _intervals(self, frequencies: Callable[["Sampled"], Bounds]) -> Bounds:
        """Bounds on some probabilities, from bounds on their frequencies under a law."""
        own = frequencies(self)
        bounds, late = chernoff_bounds(*own, self.log_tests / self.draws), self.latest and frequencies(self.latest)
        return reaching_latest(bounds, (late[0] - own[0], late[1] - own[1])) if late else bounds

    @property
    def unplaced(self) -> float:
        _, most = self._intervals(lambda law: (np.zeros(1), np.full(1, law.share_in_no_bin)))
        return most.item() + _HISTOGRAM_SUM_ERROR

    @lazy
    def _counts(self) -> Counts:
        return Counts.from_bins(self.histogram.edges, self.histogram.counts, max(self.histogram.draws, 1))

    def reach(self, tail: float) -> Floats:
        return self.span

    def _cuts(self, means: IntervalEnclosure) -> list[Floats]:
        """The ends of the pieces of each row's enclosure, by axis. A piece narrower than a bin would gain little."""
        counts, axes = np.ones(len(self.scales), np.int64), self.histogram.axes
        in_bins = (means.high - means.low).max(axis=0)[axes] / self.histogram.step[axes]
        counts[axes] = np.ceil(in_bins).clip(1, math.floor(self.pieces ** (1 / len(axes)) + 1e-9))
        return [cuts.T for cuts in map(np.linspace, means.low.T, means.high.T, counts + 1)]

    def masses(self, edges: Sequence[Floats], means: IntervalEnclosure) -> Bounds:
        return self._intervals(lambda law: law._counts.masses(edges, self._cuts(means)))

    @property
    def grain(self) -> Floats:
        return self.histogram.step

    def _merged(self, widths: Floats) -> tuple[list[Floats], Floats, Floats]:
        """The edges of blocks of whole bins, and their frequencies as both bounds, since they are known exactly."""
        histogram, counts, edges = self.histogram, self.histogram.counts, self.histogram.edges
        for at, axis in enumerate(histogram.axes):
            factor = min(round(widths[axis] / histogram.step[axis]), counts.shape[at])
            counts = np.add.reduceat(counts, np.arange(0, counts.shape[at], factor), axis=at)
            edges[axis] = (histogram.first[at] + factor * np.arange(counts.shape[at] + 1)) * histogram.step[axis]
        shares = counts.ravel() / max(histogram.draws, 1)
        return edges, shares, shares

    def blocks(self, widths: Floats) -> tuple[list[Floats], Floats, Floats]:
        return self._merged(widths)[0], *self._intervals(lambda law: law._merged(widths)[1:])

    def parts(self, step: Floats) -> Sequence[Part]:
        histogram, count = self.histogram, len(self.histogram.axes)
        chances = np.zeros(np.add(histogram.shape, 1))
        for corner in np.ndindex((2,) * count):
            chances[tuple(map(slice, corner, np.add(corner, histogram.shape)))] += histogram.weights[corner]
        edges = [along if width else along[:1] for along, width in zip(histogram.edges, histogram.step, strict=True)]
        return [Part(cartesian_product(edges), chances.ravel() / max(histogram.draws, 1))]


class NoiseSample(NamedTuple):
    """The draws of one noise: a `histogram`, and a `pilot` of other draws, which gave the `scales` and `limits`.

    A record also has a histogram of its `latest` rows. The outermost bins of each have the draws beyond those limits.
    """

    histogram: Histogram
    pilot: Histogram
    scales: Floats
    limits: Floats
    latest: Histogram | None = None


class AdditiveComponent(NamedTuple):
    """A mixture component of an additive estimate: a `mean`, plus the noise at the position `noise`.

    A `weight` of None is that noise's share of the action's draws. The `mean` is shifted against the noise, so the axes
    that a step sets to one exact value are kept as its `resets`.
    """

    weight: float | None
    mean: MeanTable
    noise: int
    resets: Resets = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Additive:
    """An estimate of a system that adds its noise last: mixture components, and the draws of their noises.

    `modes` are those of each action. `hint` is a sentence on what would tighten it.
    """

    modes: Sequence[Sequence[AdditiveComponent]]
    noises: Sequence[NoiseSample]
    source: str
    guarantee: Guarantee
    hint: Advice | None
