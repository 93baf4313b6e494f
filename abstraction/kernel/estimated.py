"""Noise that is estimated from residuals: one of them at random, or with a kernel estimate for its density."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from abstraction.estimation.binning import Bins, apply_along_axes
from abstraction.estimation.predictive import look_independent
from abstraction.estimation.regression import NoiseScale
from abstraction.estimation.smoothing import SmoothingKernel, robust_scale
from abstraction.kernel.cumulative_jit import box_masses
from abstraction.kernel.gaussian import GaussianAxis
from abstraction.kernel.laws import AxisLaw, IntervalEnclosure, Law, Part
from abstraction.kernel.sampled import Counts
from abstraction.runtime.arrays import Bounds, Floats, cartesian_product
from abstraction.runtime.parallel import lazy

# A histogram of one axis: fine enough to follow the density, and coarse enough to average some samples.
_BINS_PER_LENGTH, _MOST_BINS_OF_AN_AXIS = 8, 4096

# A Gaussian kernel has 2e-4 of its mass beyond this many bandwidths, which the table puts back within them.
_TAIL_BANDWIDTHS = 3.5
# The most nodes of a table: for the memory, for the cache, and for the square matrix that smooths one axis.
_MOST_NODES, _CACHED_NODES, _MOST_NODES_ALONG = 2**24, 2**18, 2048


@dataclass(frozen=True, eq=False)
class _TabulatedAxis(AxisLaw):
    """A law on a line whose distribution function is `cumulative` at the `nodes`, and linear between them."""

    nodes: Floats
    cumulative: Floats
    length: float
    is_bounded = True

    def below(self, offsets: Floats) -> Floats:
        return np.interp(offsets, self.nodes, self.cumulative)

    def reach(self, tail: float) -> tuple[float, float]:
        return float(self.nodes[0]), float(self.nodes[-1])


def _histogram(residuals: Floats) -> AxisLaw:
    if not (width := np.ptp(residuals)):
        return GaussianAxis(0.0)
    length = max(float(robust_scale(residuals[:, None])[0]), width * _BINS_PER_LENGTH / _MOST_BINS_OF_AN_AXIS)
    counts, edges = np.histogram(residuals, int(width / length * _BINS_PER_LENGTH) + 1)
    return _TabulatedAxis(edges, np.append(0, np.cumsum(counts)) / len(residuals), length)


@dataclass(frozen=True, eq=False)
class Residuals(Law):
    """The empirical law of some residuals. It `has_density` if the noise that they sample has one.

    A test tells whether its axes are independent. `risk` is that of finding them dependent when they are not.
    """

    residuals: Floats
    risk: float
    has_density: bool = False
    is_bounded = True

    @lazy
    def counts(self) -> Counts:
        return Counts.of(self.residuals)

    @lazy
    def lengths(self) -> Floats:
        return self.residuals.std(axis=0)

    @lazy
    def span(self) -> Floats:
        return np.array([self.residuals.min(axis=0), self.residuals.max(axis=0)])

    @property
    def effort(self) -> int:
        return 2 ** len(self.lengths)

    @lazy
    def marginals(self) -> tuple[AxisLaw, ...] | None:
        is_independent = look_independent(self.residuals[:, self.span[1] > self.span[0]], self.risk)
        return tuple(map(_histogram, self.residuals.T)) if is_independent else None

    def reach(self, tail: float) -> Floats:
        return self.span

    def masses(self, edges: Sequence[Floats], means: IntervalEnclosure) -> Bounds:
        return self.counts.masses(edges, means.ends)

    def masses_at(self, states: Floats, edges: Sequence[Floats], means: Floats) -> Floats:
        return self.counts.masses_from(edges, means)

    def parts(self, step: Floats) -> Sequence[Part]:
        return [Part(self.residuals, np.full(len(self.residuals), 1 / len(self.residuals)))]


def table_bins(domain: Floats, span: Floats, bandwidths: tuple[Floats, Floats]) -> Bins:
    """A lattice over the state and the residual: as fine as is useful, or as memory and time allow."""
    wide = np.concatenate(bandwidths)
    low = np.concatenate([domain[:, 0], span[0] - _TAIL_BANDWIDTHS * bandwidths[1]])
    high = np.concatenate([domain[:, 1], span[1] + _TAIL_BANDWIDTHS * bandwidths[1]])
    step = wide / 3
    is_residual = np.arange(len(wide)) >= len(domain)
    while True:
        bins = Bins.spanning(low, high, step)
        coarsen = bins.shape > _MOST_NODES_ALONG
        if bins.part(slice(len(domain), None)).size > _CACHED_NODES:  # Every look-up reads this part.
            coarsen |= is_residual
        elif bins.size > (_MOST_NODES if (step > 0.9 * wide)[bins.shape > 2].all() else _CACHED_NODES):
            coarsen[:] = True
        coarsen &= bins.shape > 2
        if not coarsen.any():
            return bins
        step = np.where(coarsen, 1.1 * step, step)


def shrunk(residuals: Floats, added: Floats) -> Floats:
    """The residuals, shrunk toward their mean to cancel the variance `added` by smoothing, and most of its bias."""
    columns = np.ascontiguousarray(residuals.T)
    centre, variance = columns.mean(axis=1), np.maximum(columns.var(axis=1), 1e-300)
    return centre + np.sqrt(np.maximum(1 - added / variance, 0.25)) * (residuals - centre)


@dataclass(frozen=True)
class _ResidualTable:
    """A table of the residual's distribution function, at each node over the state."""

    states: Bins
    residuals: Bins
    cumulative: Floats

    @classmethod
    def fit(
        cls,
        states: Floats,
        residuals: Floats,
        bins: Bins,
        bandwidths: tuple[Floats, Floats],
        kernel: SmoothingKernel,
        onto: Bins | None = None,
    ) -> "_ResidualTable":
        """The kernel estimate on those `bins`. Residuals beyond them leave the domain, and count for `outside`.

        `onto` are the nodes over the state that the table is wanted at, if not those of `bins`.
        """
        dimension = states.shape[1]
        across, along = bins.part(slice(dimension)), bins.part(slice(dimension, None))
        # Binning and interpolation smooth as well, each with a variance of step^2 / 6.
        pairs = zip(bandwidths, (across, along), strict=True)
        for_x, for_y = (np.sqrt(np.maximum(h**2 - b.step**2 / 3, (0.3 * b.step) ** 2)) for h, b in pairs)
        states = _within(across, states)
        counts = bins.count(np.hstack([states, shrunk(residuals, kernel.variance * for_y**2 + along.step**2 / 3)]))
        onto = onto or across
        smoothers = [
            kernel.density((onto.nodes(axis)[:, None] - across.nodes(axis)) / for_x[axis]) + 1e-30
            if across.shape[axis] > 1
            else None
            for axis in range(dimension)
        ]
        integrators = []
        for axis in range(dimension):
            integral = kernel.cdf((along.nodes(axis)[:, None] - along.nodes(axis)) / for_y[axis])
            integrators.append((integral - integral[0]) / (integral[-1] - integral[0]))
        table = apply_along_axes(counts, [*smoothers, *integrators]).reshape(onto.size, -1)
        table /= apply_along_axes(across.count(states), smoothers).reshape(-1, 1)
        return cls(onto, along, table)

    @property
    def span(self) -> tuple[Floats, Floats]:
        return self.residuals.origin, self.residuals.origin + self.residuals.step * (self.residuals.shape - 1)

    def drawn(self, states: Floats, rng: np.random.Generator) -> Floats:
        """A residual at each state. They are stratified, so that their sum adds little noise to a comparison."""
        along, across = self.residuals, self.states
        places = (_within(across, states) - across.origin) / across.step + rng.random(states.shape)
        nodes = np.ravel_multi_index(tuple(places.astype(np.int64).T), across.shape, mode="clip")
        chances = self.cumulative.reshape(-1, *along.shape)
        for axis in range(len(along.shape)):
            chances = np.diff(chances, axis=axis + 1)
        totals = np.append(0, np.cumsum(chances.clip(0)))
        first, last = totals[nodes * chances[0].size], totals[(nodes + 1) * chances[0].size]
        levels = (rng.permutation(len(nodes)) + rng.random(len(nodes))) / len(nodes)
        chosen = np.searchsorted(totals, first + (last - first) * levels, "right") - 1
        bins = np.column_stack(np.unravel_index(chosen % chances[0].size, chances.shape[1:]))
        return along.origin + along.step * (bins + rng.random(bins.shape))

    def masses(self, states: Floats, edges: list[Floats]) -> Floats:
        """The mass of each box of residuals at each state. The `edges` of each axis have shape (states, edges)."""
        along, across = self.residuals, self.states
        positions = [((e - along.origin[k]) / along.step[k]).clip(0, along.shape[k] - 1) for k, e in enumerate(edges)]
        window = np.array([e.shape[1] - 1 for e in edges])
        lookup = _within(across, states), across.origin, across.step, across.shape
        scratch, masses = np.empty((2, np.maximum(window, along.shape).prod())), np.empty((len(states), window.prod()))
        room = scratch, np.empty(2 ** len(across.shape), np.int64), np.empty(2 ** len(across.shape))
        box_masses(self.cumulative, along.shape, *lookup, np.hstack(positions), window, room, masses)
        return masses


def _within(bins: Bins, points: Floats) -> Floats:
    high = bins.origin + (bins.shape - 1 - 1e-6) * bins.step
    return np.ascontiguousarray(points.clip(bins.origin + 1e-6 * bins.step, high))


@dataclass(frozen=True, kw_only=True)
class DensitySettings:
    """The settings of a `KernelDensity`.

    `bandwidths` are for the state, infinite where it does not matter, and for the scaled residual. Only scaled
    residuals within `span`, of shape (2, axes), can lead into the domain. The others are lost to `outside`, or if it
    `keeps_sides`, are moved to its ends. The scale's logarithm is a polynomial of `scale_degree`, if any. `risk` is
    that of finding the axes dependent when they are not.
    """

    domain: Floats
    bandwidths: tuple[Floats, Floats]
    kernel: SmoothingKernel
    bins: Bins
    span: Floats
    keeps_sides: bool
    scale_degree: int | None
    lengths: Floats
    risk: float

    @property
    def gaussian_bandwidths(self) -> Floats:
        """The residuals' bandwidths at which a Gaussian kernel adds as much variance as this one."""
        return self.bandwidths[1] * math.sqrt(self.kernel.variance)

    @property
    def varies_in_shape(self) -> bool:
        return bool(np.isfinite(self.bandwidths[0]).any())


@dataclass(frozen=True, eq=False)
class KernelDensity(Law):
    """A kernel estimate of the density of the `residuals`, given the `states`.

    `onto` are the nodes over the state at which it is tabulated, if not those of its settings.
    """

    settings: DensitySettings
    states: Floats
    residuals: Floats
    onto: Bins | None = None
    is_bounded = True

    def __post_init__(self) -> None:
        vars(self)["depends_on_state"] = self.settings.scale_degree is not None or self.settings.varies_in_shape

    @lazy
    def scale(self) -> Callable[[Floats], Floats]:
        if self.settings.scale_degree is None:
            return np.ones_like
        return NoiseScale.fit(self.states, self.residuals, self.settings.domain, self.settings.scale_degree)

    @property
    def scaled(self) -> Floats:
        scaled = self.residuals if self.settings.scale_degree is None else self.residuals / self.scale(self.states)
        return scaled.clip(*self.settings.span) if self.settings.keeps_sides else scaled

    @lazy
    def table(self) -> _ResidualTable:
        bins, bandwidths, kernel = self.settings.bins, self.settings.bandwidths, self.settings.kernel
        return _ResidualTable.fit(self.states, self.scaled, bins, bandwidths, kernel, self.onto)

    @lazy
    def _counts(self) -> Counts:
        assert not self.depends_on_state
        bins = self.table.residuals
        edges = [bins.nodes(axis) for axis in range(len(bins.shape))]
        return Counts(edges, self.table.cumulative[0].reshape(bins.shape))

    @property
    def lengths(self) -> Floats:
        return self.settings.lengths

    @lazy
    def marginals(self) -> tuple[AxisLaw, ...] | None:
        below, axes = self._counts.below, range(len(self.lengths))
        # A table may lack residuals that leave the domain from anywhere, and along which axis is not known.
        if below.flat[-1] < 1 - 1e-9 or not look_independent(self.residuals, self.settings.risk):
            return None
        margins = (below[tuple(slice(None) if other == axis else -1 for other in axes)] for axis in axes)
        cumulative = (np.maximum.accumulate(margin / margin[-1]).clip(0, 1) for margin in margins)
        return tuple(map(_TabulatedAxis, self._counts.edges, cumulative, self.lengths.tolist()))

    def reach(self, tail: float) -> Floats:
        return np.array(self.table.span)

    def span_at(self, states: Floats) -> Floats:
        return self.scale(states) * self.span[:, None]

    def masses(self, edges: Sequence[Floats], means: IntervalEnclosure) -> Bounds:
        return self._counts.masses(edges, means.ends)

    def masses_at(self, states: Floats, edges: Sequence[Floats], means: Floats) -> Floats:
        offsets = zip(edges, means.T, self.scale(states).T, strict=True)
        return self.table.masses(states, [(along - mean[:, None]) / scale[:, None] for along, mean, scale in offsets])

    def parts(self, step: Floats) -> Sequence[Part]:
        """One part, with the mass of each bin of the table at its middle."""
        chances = self._counts.below
        for axis in range(len(step)):
            chances = np.diff(chances, axis=axis)
        return [
            Part(
                cartesian_product([(along[:-1] + along[1:]) / 2 for along in self._counts.edges]),
                chances.ravel().clip(0),
            )
        ]
