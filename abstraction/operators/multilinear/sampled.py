"""The multilinear discretisation of sampled noise, with concentration bounds. docs/theory/additive.md has the proof."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import fft

from abstraction.estimation.confidence import LATEST_FACTOR
from abstraction.kernel.laws import Law
from abstraction.kernel.sampled import Sampled
from abstraction.kernel.transition import Branches
from abstraction.operators.multilinear.discretisation import Multilinear, Survey, disturbed
from abstraction.operators.multilinear.operator import MultilinearOperator
from abstraction.operators.multilinear.table import Majorant, Nodes, Smoothed, fft_round_off
from abstraction.operators.operator import MOST_LEVELS, Level, Operator
from abstraction.runtime.arrays import Bounds, Column, Floats
from abstraction.space.grid import Grid, usual_widths
from abstraction.space.lattice import Lattice, Range

# The bets are tried on a grid of this ratio. That loses the factor below.
_BET_RATIO = 1.2
_GRID_LOSS = (_BET_RATIO + 1) / (2 * math.sqrt(_BET_RATIO))
# The net of means has this many boxes to a strip of the histogram, or to a step of the table where there is no noise.
_NET_PER_STRIP, _NET_PER_STEP = 8, 1e6

# The table is no finer than the bins, so boxes narrower than this share of one gain nothing.
_NARROWEST_BOX = 0.75
# Divided by the root of the number of draws, it is about a quarter of the greatest margin of one step.
_SWEEP_TOLERANCE = 1.0


def bet_count(draws: float) -> float:
    return math.log(draws) / math.log(_BET_RATIO) + 3


def concentration_margin(deviations: Floats, rate: float, width: float) -> Floats:
    """How far a true mean can be above that of n draws with such a deviation, if the values have that `width`.

    It fails with probability at most `bet_count(n)` exp(-n rate), if n rate >= 1. It is convex in the deviation.
    """
    square, least = 2 * _GRID_LOSS**2 * rate, rate * width
    if square > 0.9:
        return np.full_like(deviations, width)
    return (least + np.sqrt(square * (least**2 + (1 - square) * deviations**2))) / (1 - square)


def _with_next(extreme: np.ufunc, table: Floats, axes: Sequence[int], way: int = 1) -> Floats:
    """The extreme of each entry and its next neighbours, that `way` along those axes. The axes wrap around."""
    for axis in axes:
        along, table = np.moveaxis(table, axis, 0)[::way], np.empty_like(table)
        out = np.moveaxis(table, axis, 0)[::way]
        extreme(along[:-1], along[1:], out=out[:-1])
        extreme(along[-1:], along[:1], out=out[-1:])
    return table


def _bends(corners: Floats, axes: Sequence[int], net: float) -> list[Floats]:
    """The factors of a bound on the average's distance from multilinear, in each cell of the table.

    That bound is a sum over the bins: the first factor times a bin's share of the draws, and one more for each axis
    times the bin's unevenness on that axis.
    """
    by_share, by_unevenness = np.zeros(corners.shape[len(axes) :]), []
    for at, axis in enumerate(axes):
        left, right = np.moveaxis(corners, at, 0).reshape(2, -1, *by_share.shape)
        others, slope = [other for other in axes if other != axis], right - left
        jump = np.roll(left, -1, 1 + axis) - right
        most, least = _with_next(np.maximum, jump.max(axis=0), others), _with_next(np.minimum, jump.min(axis=0), others)
        kink = _with_next(np.maximum, np.abs(np.roll(slope, -1, 1 + axis) - slope).max(axis=0), others)
        steepest, radius = _with_next(np.maximum, np.abs(slope).max(axis=0), axes), (most - least) / 2
        by_unevenness.append(np.abs(most + least) / 2 + 3 * radius + kink / 2)
        by_share += radius / 2 + kink / 8 + steepest * net
    return [by_share, *by_unevenness]


@dataclass(frozen=True)
class _Spectra:
    """The Fourier transforms of the draws' shares at each corner of a bin, and of the terms that `_bends` weighs."""

    corners: list[Column]
    bends: list[Column]
    rate: float


class Concentration:
    """Tables of the average of a function over the draws, plus a margin for their sampling error.

    The `nodes` are a whole number of bins apart. `log_tests` is log(tests / risk). The means lie in `mean_range`.
    Unless `as_bound`, what happens between the nodes is left out.
    """

    def __init__(
        self, boxes: Grid, nodes: Nodes, laws: Sequence[Law], mean_range: Floats, *, log_tests: float, as_bound: bool
    ) -> None:
        sampled = [law for law in laws if isinstance(law, Sampled)]
        histogram, step = sampled[0].histogram, nodes.bins.step
        self._axes, self._shape, self._as_bound = histogram.axes, nodes.bins.shape, as_bound
        self._majorant = Majorant(boxes, nodes, apart=self._axes)
        self._factors = np.round(step[self._axes] / histogram.step[self._axes]).astype(np.int64)
        strip = histogram.step / histogram.strips.shape[-1]
        sides = np.where(histogram.step > 0, strip / _NET_PER_STRIP, step / _NET_PER_STEP)
        lengths = np.maximum(np.ptp(mean_range, axis=0), np.ptp(nodes.window, axis=0))
        log_tests += float(np.log(lengths / sides + 2).sum())
        self._net = 1.5 * float((sides / step)[self._axes].max())  # With a draw's own blur, which is less than a third.
        self._spectra = {one: self._spectra_of(one, log_tests) for law in sampled for one in (law, law.latest) if one}
        terms, size = 2 ** len(self._axes) + 8 * len(self._axes), math.prod(self._shape[self._axes])
        self._round_off = terms * fft_round_off(size, 1) + sampled[0].missed
        self.error = 4 * (len(step) - len(self._axes)) / _NET_PER_STEP

    def _spectrum(self, law: Sampled, shares: Floats) -> Column:
        shape, firsts = self._shape[self._axes], law.histogram.first // self._factors
        around = np.zeros(shape)
        by_axis = zip(firsts, shares.shape, shape, strict=True)
        places = [-(first + np.arange(count)) % size for first, count, size in by_axis]
        np.add.at(around, np.ix_(*places), shares / max(law.histogram.draws, 1))
        return np.expand_dims(fft.rfftn(around), np.setdiff1d(np.arange(len(self._shape)), self._axes).tolist())

    def _spectra_of(self, law: Sampled, log_tests: float) -> _Spectra:
        weights, count = law.histogram.merged_weights(self._factors), len(self._axes)
        weights = weights.reshape(2**count, *weights.shape[count:])
        bends = [weights.sum(axis=0)]
        bends += [law.histogram.unevenness(self._factors, at) for at in range(count) if self._as_bound]
        corners, by_bend = ([self._spectrum(law, shares) for shares in parts] for parts in (weights, bends))
        return _Spectra(corners, by_bend, (log_tests + math.log(bet_count(max(law.histogram.draws, 1)))) / law.draws)

    def _corners(self, tensor: Floats) -> Floats:
        """The function at the corners of the cell that follows each node, shape (2, ..., 2, *nodes)."""
        split = [side for axis, count in enumerate(self._shape) for side in (count, 1 + (axis in self._axes))]
        corners = np.moveaxis(self._majorant(tensor).reshape(split), range(1, len(split), 2), range(len(self._shape)))
        return np.ascontiguousarray(corners).reshape((2,) * len(self._axes) + tuple(self._shape))

    def _convolved(self, tables: Sequence[Column], spectra: Sequence[Column]) -> Floats:
        total = sum(table * spectrum for table, spectrum in zip(tables, spectra, strict=True))
        return fft.irfftn(total, self._shape[self._axes], self._axes)

    def _averaging(self, corners: Floats) -> Callable[[_Spectra], Bounds]:
        """The average over the draws at each node, and how far it may be from multilinear on the way to the next."""
        tables = [fft.rfftn(table, axes=self._axes) for table in corners.reshape(-1, *self._shape)]
        factors = _bends(corners, self._axes, self._net) if self._as_bound else []
        bends = [fft.rfftn(factor, axes=self._axes) for factor in factors]
        round_off = self._round_off * max(corners.max(), -corners.min())

        def averaged(spectra: _Spectra) -> Bounds:
            strays = self._convolved(bends, spectra.bends).clip(0) if bends else np.zeros(self._shape)
            return self._convolved(tables, spectra.corners), strays + 2 * round_off

        return averaged

    def _deviations(self, means: Floats, squares: Floats, strays: Floats, squares_stray: Floats) -> Floats:
        """Values at the nodes whose multilinear interpolant is nowhere below the draws' standard deviation."""
        variances, axes = (squares - means**2).clip(0), self._axes
        if not self._as_bound:
            return np.sqrt(variances)
        added = squares_stray + 2 * strays * _with_next(np.maximum, np.abs(means), axes)
        for table in (means, np.sqrt(variances)):
            added += (_with_next(np.maximum, table, axes) - _with_next(np.minimum, table, axes)) ** 2 / 4
        return np.sqrt(variances + _with_next(np.maximum, added, axes, -1))

    def __call__(self, tensor: Floats, within: Range) -> Smoothed:
        corners = self._corners(tensor)
        of_values, of_squares = self._averaging(corners), self._averaging(corners**2)

        def smoothed(law: Law) -> Floats:
            assert isinstance(law, Sampled)
            spectra, lost = self._spectra[law], law.share_in_no_bin
            (means, strays), (squares, squares_stray) = of_values(spectra), of_squares(spectra)
            means, squares = means + lost * within.most, squares + lost * within.most**2
            deviations = self._deviations(means, squares, strays, squares_stray)
            added = concentration_margin(deviations, spectra.rate, within.width)
            if late := law.latest:
                rise = of_values(self._spectra[late])[0] + late.share_in_no_bin * within.most - means
                added += LATEST_FACTOR * rise.clip(0)
            return np.ascontiguousarray(means + _with_next(np.maximum, strays, self._axes, -1) + added)

        return Smoothed(smoothed, float(np.ptp(corners)))


@dataclass
class SampledMultilinear(Multilinear):
    """The multilinear discretisation of a kernel whose laws are `Sampled`."""

    @property
    def _laws(self) -> list[Sampled]:
        return [law for law in self.kernel.laws if isinstance(law, Sampled)]

    @property
    def _bins(self) -> Floats:
        return self._laws[0].histogram.step

    def _transforms(self) -> int:
        """The number of FFTs: a function and its square have a table for each corner of a bin, and for each bend."""
        axes = np.count_nonzero(self._bins)
        return int(2 * axes * (2**axes + axes + 1 + 2 * len(self.kernel.laws)))

    @cached_property
    def survey(self) -> Survey:
        axes = np.count_nonzero(self._bins)
        tables = (2**axes + axes + 1) * (3 + 2 * len(self.kernel.laws)) + 4 * 2**axes
        return replace(super().survey, bins=self._bins, tables=int(tables))

    def _operator(self, lattice: Lattice, branches: Branches, as_bound: bool) -> Operator:
        assert self.kernel.sampling is not None
        # Each level has strategies of its own.
        log_tests = self.kernel.sampling.log_tests + math.log(MOST_LEVELS)
        tables = partial(Concentration, log_tests=log_tests, as_bound=as_bound)
        make = partial(MultilinearOperator, lattice, self.kernel.borders, branches, tables=tables, bins=self._bins)
        return disturbed(make, lattice, self.kernel.disturbances)

    def _prepare(self, lattice: Lattice) -> Operator:
        return self._operator(lattice, self.kernel.branches, True)

    def level(self, number: int, fewest: int) -> Level | None:
        level, sampling, branches = super().level(number, fewest), self.kernel.sampling, self.kernel.branches
        if level is None:
            return None
        if number and fewest == 1 and (usual_widths(level.lattice.boxes) < _NARROWEST_BOX * self._bins).all():
            return None
        assert sampling is not None
        quick = partial(self._operator, level.lattice, as_bound=False)
        return replace(
            level,
            tolerance=_SWEEP_TOLERANCE / math.sqrt(min(law.draws for law in self._laws)),
            pilot=partial(quick, sampling.pilot),
            with_and_without_margins=lambda: (quick(branches), quick(sampling.plain)),
        )
