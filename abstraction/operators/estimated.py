"""Operators on polynomials for a kernel density estimate. Their error is measured against a coarser lattice."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from abstraction.estimation.binning import Bins
from abstraction.estimation.predictive import look_independent
from abstraction.facts import Assumes, Assumption
from abstraction.imdp.partition import Partition
from abstraction.imdp.rows import Window
from abstraction.kernel.estimated import KernelDensity, shrunk
from abstraction.kernel.mean import Mean
from abstraction.kernel.transition import Branches, TransitionKernel, cells_to_try
from abstraction.operators.contamination import Contaminated, contaminated, contaminations
from abstraction.operators.operator import Expectation, Extension, Level, Operator, Resampling
from abstraction.operators.smoothing import (
    AxisNoise,
    FourierFrame,
    Smoother,
    Spectrum,
    Table,
    reading_work,
    table_over,
    table_work,
)
from abstraction.runtime.arrays import Bounds, Floats, Ints, offsets_of
from abstraction.space.borders import Borders
from abstraction.space.grid import Grid
from abstraction.space.lattice import Lattice, Range, fits_in_memory, merged_edges, subdivided

# Beyond this many bandwidths a Gaussian kernel has 6e-7, far less than any sample's error.
_BLUR_REACH = 5.0
# Linear interpolation then follows a kernel estimate to under a percent.
_NODES_PER_BANDWIDTH = 4
# A block's masses then take 4 MB.
_MASSES_PER_BLOCK = 500_000

# On the first level, in lengths of the noise: how far the mean moves across a box, and the step of a table.
_FIRST_MOVE, _FIRST_STEP = 1.5, 0.5
# Where the residuals depend on the state, the function is flat on each box, so boxes are this small too.
_FIRST_WIDTH, _FIRST_WIDTH_ON_A_LINE = 1.0, 0.25
# Where they change in shape, that many bandwidths of the state count as one length of the noise.
_BANDWIDTHS_PER_LENGTH = 3
# In steps of a table. A narrower kernel would fall between its nodes.
_LEAST_BLUR = 0.7
# Where the mean moves by less than this many lengths across a box, a line is as good as a parabola.
_LINEAR_BELOW = 0.1
# A table then takes 67 MB, and the masses 600.
_MOST_TABLE_NODES, _MOST_MASSES = 2**23, 50_000_000
# Each resample integrates its own density at every node along an axis, which is slow.
_LONGEST_TABLE = 10_000
# Finding independent axes dependent costs time and no guarantee, so that risk need not be tiny.
_INDEPENDENCE_TEST_RISK = 0.01
_CELLS_FOR_SPEEDS = 2000  # Enough for a quantile.
# Sweeps stop at about twice this, which is far below any sampling error.
_ITERATION_ERROR = 5e-5


class _NextValues:
    """The function after the step, less its value outside, in each form that an averaging needs."""

    def __init__(self, extension: Extension, function: Floats, beyond: Floats, blur: "_KernelBlur | None") -> None:
        landed, lattice = extension.function(function, beyond), extension.lattice
        self.tensor, self.means = lattice.as_tensor(landed), landed @ np.full(lattice.terms, 1 / lattice.terms)
        self.spectrum: Spectrum = blur.frame.spectrum(blur.smoother(self.tensor)) if blur else np.empty(0, complex)


_Averaging = Callable[[_NextValues], Expectation]


class _NodeMeans:
    """A fitted mean at a lattice's nodes. `with_doubts`, a box that a knot may cross has the means of both sides."""

    def __init__(self, lattice: Lattice, mean: Mean, points: Floats, with_doubts: bool) -> None:
        self.lattice = lattice
        self.at_nodes = np.ascontiguousarray(mean(points.reshape(lattice.size, -1))).reshape(points.shape)
        tried = slice(None if with_doubts else 0)
        self.crossed, self.sides = mean.sides(lattice.boxes.lows[tried], lattice.boxes.highs[tried], points[tried])

    def fold(self, borders: Borders, noise: Floats) -> None:
        self.at_nodes, self.sides = (borders.folded(means, noise) for means in (self.at_nodes, self.sides))

    def enclosure(self) -> Bounds:
        every = np.concatenate([self.at_nodes, *self.sides]).reshape(-1, len(self.lattice.degrees))
        return every.min(axis=0), every.max(axis=0)

    def doubts(self) -> Floats:
        """How far apart the sides are in each box, shape (boxes, axes)."""
        doubts = np.zeros(self.lattice.boxes.lows.shape)
        if len(self.crossed):
            doubts[self.crossed] = np.ptp(self.sides, axis=0).max(axis=1)
        return doubts

    def _through(self, table: Table, means: Floats, rows: Ints) -> Floats:
        values = np.zeros((len(rows), self.lattice.terms))
        table.add_readings(means, rows, 1.0, values)
        return values @ self.lattice.from_values

    def read(self, table: Table, boxes: Ints) -> Floats:
        """The polynomials through the table's values. Where the side is in doubt, the greater holds."""
        function = self._through(table, self.at_nodes, boxes)
        if len(self.crossed):
            in_doubt = np.flatnonzero(np.isin(boxes, self.crossed))
            rows = np.searchsorted(self.crossed, boxes[in_doubt])
            function[in_doubt] = np.max([self._through(table, side, rows) for side in self.sides], axis=0)
        return function


def _smoothed_span(span: Floats, bandwidths: Floats) -> Floats:
    """The range of residuals within `span`, once they are smoothed."""
    return span + _BLUR_REACH * np.array([-bandwidths, bandwidths])


def _kernel_estimate(residuals: Floats, span: Floats, bandwidth: float) -> AxisNoise:
    step, reach = np.array([bandwidth / _NODES_PER_BANDWIDTH]), _BLUR_REACH * bandwidth
    bins = Bins.spanning(span[:1] - reach, span[1:] + reach, step)
    counts = bins.count(shrunk(residuals[:, None], bandwidth**2 + step**2 / 3))
    heights = gaussian_filter1d(counts, _NODES_PER_BANDWIDTH, mode="constant", truncate=_BLUR_REACH)
    nodes, heights = bins.nodes(0), heights / (len(residuals) * step)

    def density(offsets: Floats) -> Floats:
        return np.interp(offsets, nodes, heights, left=0, right=0)

    return AxisNoise(density, span[0] - reach, span[1] + reach, bandwidth)


def _averaging_by_axis(
    extension: Extension, means: _NodeMeans, residuals: Floats, span: Floats, bandwidths: Floats, step: Floats
) -> _Averaging:
    """The averaging over residuals that depend neither on the state nor, across the axes, on each other."""
    noises = list(map(_kernel_estimate, residuals.T, span.T, bandwidths))
    reached = extension.lattice.boxes.domain - [[noise.high, noise.low] for noise in noises]
    low, high = (end.clip(*reached.T) for end in means.enclosure())
    smoother = Smoother(extension.lattice, table_over(low, high, step), noises)
    return lambda following: partial(means.read, smoother(following.tensor))


class _KernelBlur:
    """The smoothing kernel's part of the noise, which all actions share. `span` holds all their residuals."""

    def __init__(self, lattice: Lattice, span: Floats, bandwidths: Floats, step: Floats) -> None:
        low, high = lattice.boxes.domain.T
        bins = table_over(low - _BLUR_REACH * bandwidths, high + _BLUR_REACH * bandwidths, step)
        self.smoother = Smoother(lattice, bins, [AxisNoise.gaussian(bandwidth) for bandwidth in bandwidths])
        first, last = np.floor(span[0] / step).astype(np.int64) - 1, np.ceil(span[1] / step).astype(np.int64) + 1
        self.shifts = Bins(first * step, step, last - first + 1)
        self.frame = FourierFrame(bins, first, last)
        self.added_variance = bandwidths**2 + step**2 / 6


def _averaging_jointly(means: _NodeMeans, residuals: Floats, blur: _KernelBlur) -> _Averaging:
    """The averaging, by FFT, over residuals that do not depend on the state."""
    shifts = blur.frame.shifts(blur.shifts.count(shrunk(residuals, blur.added_variance)) / len(residuals))
    return lambda following: partial(means.read, blur.frame.table(following.spectrum * shifts))


def _masses_from(points: Floats, means: Floats, law: KernelDensity, targets: Grid) -> sparse.csr_array:
    (low, high), blocks = means + law.span_at(points), []
    step = max(_MASSES_PER_BLOCK // Window.covering(targets, low, high).size, 1)
    for rows in (slice(start, start + step) for start in range(0, len(points), step)):
        window = Window.covering(targets, low[rows], high[rows])
        masses = law.masses_at(points[rows], window.edges, means[rows])
        kept = masses > 0
        offsets = offsets_of(np.count_nonzero(kept, axis=1)).astype(np.int32)
        entries = masses[kept], window.targets.astype(np.int32)[kept], offsets
        blocks.append(sparse.csr_array(entries, shape=(len(masses), targets.size)))
    return sparse.vstack(blocks, format="csr")


def _averaging_by_state(extension: Extension, means: Floats, noise: KernelDensity) -> _Averaging:
    """The averaging over any residuals: by the mass of each box from each corner, and multilinear between."""
    lattice = extension.inner
    masses = _masses_from(lattice.corner_points(), means, noise, extension.lattice.boxes)
    from_corners = lattice.between_corners().T @ lattice.from_values

    def averaging(following: _NextValues) -> Expectation:
        at_corners = masses @ following.means
        return lambda boxes: at_corners[lattice.corners_of[boxes]] @ from_corners

    return averaging


@dataclass(frozen=True)
class _EstimatedOperator:
    extension: Extension
    averagings: list[_Averaging]
    blur: _KernelBlur | None
    error: float = _ITERATION_ERROR

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        following = _NextValues(self.extension, function, beyond, self.blur)

        def under(action: int) -> Expectation:
            expectation = self.averagings[action](following)
            return (lambda boxes: expectation(boxes) + beyond[0]) if beyond[0] else expectation

        return under


def _laws_of(branches: Branches) -> list[KernelDensity]:
    return [law for parts in branches for branch in parts for law in branch.laws if isinstance(law, KernelDensity)]


def _onto_corners(law: KernelDensity, boxes: Grid) -> KernelDensity:
    """The law with its table on the boxes' corners, if those are even and fewer than its nodes, which saves time."""
    steps, shape = np.ptp(boxes.domain, axis=1) / boxes.shape, np.add(boxes.shape, 1)
    is_even = all(np.allclose(np.diff(edges), step, atol=0) for edges, step in zip(boxes.edges, steps, strict=True))
    is_fewer = (shape < law.settings.bins.shape[: len(shape)]).all()
    return replace(law, onto=Bins(boxes.domain[:, 0].copy(), steps, shape)) if is_even and is_fewer else law


class EstimatedPolynomials:
    """The discretisation of a kernel density estimate by polynomials, with a bootstrap of that many `resamples`."""

    name = "polynomials"
    is_proven = False

    def __init__(self, partition: Partition, kernel: TransitionKernel, resamples: int) -> None:
        self.partition, self.kernel, self.resamples, self._borders = partition, kernel, resamples, kernel.borders
        self.axes, self._laws = len(partition.grid.axes), _laws_of(kernel.branches)
        self._is_flat, risk = any(law.depends_on_state for law in self._laws), _INDEPENDENCE_TEST_RISK / len(self._laws)
        # In a plane the joint density is cheap, and so nothing is assumed of it.
        self._is_separable = self.axes == 1 or (
            self.axes > 2 and all(look_independent(law.residuals, risk) for law in self._laws)
        )
        self._lengths = np.quantile([law.lengths for law in self._laws], 0.25, axis=0, method="lower")
        independent = Assumption(Assumes.INDEPENDENT_RESIDUALS)
        self.assumptions = [independent] * (self._is_separable and self.axes > 1)
        self.assumptions += [Assumption(Assumes.COARSER_LATTICE)] * bool(resamples)

    @staticmethod
    def serves(kernel: TransitionKernel) -> bool:
        return len(_laws_of(kernel.branches)) == len(kernel.laws) == len(kernel.branches)

    @cached_property
    def _speeds(self) -> Floats:
        """How fast the estimate changes along each axis, in lengths of the noise. A few steep cells hold a jump."""
        grid, speeds = self.partition.grid, []
        for action, cells in cells_to_try(grid, self.kernel, _CELLS_FOR_SPEEDS):
            (branch,), law = self.kernel.branches[action], self._laws[action]
            centres, widths = grid.centres[cells], (grid.highs - grid.lows)[cells]
            halves = widths[:, None] * np.eye(self.axes) / 2
            faces = np.array([centres[:, None] + halves, centres[:, None] - halves])
            ahead, behind = branch.mean(faces.reshape(-1, self.axes)).reshape(faces.shape)
            moves = np.quantile(np.linalg.norm((ahead - behind) / self._lengths, axis=2) / widths, 0.9, axis=0)
            speeds.append(np.maximum(moves, 1 / (_BANDWIDTHS_PER_LENGTH * law.settings.bandwidths[0])))
        return np.max(speeds, axis=0)

    @cached_property
    def _span(self) -> Floats:
        spans = np.array([law.settings.span for law in self._laws])
        return np.array([spans[:, 0].min(axis=0), spans[:, 1].max(axis=0)])

    @cached_property
    def _noise(self) -> Floats:
        """A range that holds the noise on every level."""
        widest = np.max([law.settings.gaussian_bandwidths for law in self._laws], axis=0)
        unscaled = _smoothed_span(self._span, np.maximum(widest, self._table_step(0)))
        scaled = unscaled * np.max([law.scale(law.states).max(axis=0) for law in self._laws], axis=0)
        return np.array([np.minimum(unscaled, scaled)[0], np.maximum(unscaled, scaled)[1]])

    def _table_step(self, level: int) -> Floats:
        return self._lengths * _FIRST_STEP / 1.5**level

    def _blur(self, laws: Sequence[KernelDensity], level: int) -> Floats:
        least = np.min([law.settings.gaussian_bandwidths for law in laws], axis=0)
        return np.maximum(least, _LEAST_BLUR * self._table_step(level))

    def _lattice(self, cells: Grid, level: int, fewest: int) -> Lattice | None:
        edges, per_unit = (
            merged_edges(cells, self.partition.region_edges, self.kernel.breaks),
            self._speeds / _FIRST_MOVE,
        )
        if self._is_flat:
            width = _FIRST_WIDTH_ON_A_LINE if self.axes == 1 else _FIRST_WIDTH
            per_unit = np.maximum(_FIRST_MOVE * per_unit, 1 / self._lengths) / width
        boxes = subdivided(cells, edges, per_unit * 2**level, fewest * 2 ** (level * self._is_flat))
        if boxes is None:
            return None
        moves = self._speeds * [np.diff(along).max() for along in boxes.edges]
        degrees = tuple(1 if self._is_flat or move < _LINEAR_BELOW / 2**level else 2 for move in moves)
        return Lattice(cells, boxes, degrees)

    def _work(self, lattice: Lattice, level: int) -> float | None:
        """The nanoseconds of a step, or None if the tables or the masses would not fit."""
        sizes = np.ptp(self._borders.around(lattice.cells, self._noise).grid.domain, axis=1)
        step = self._table_step(level)
        beyond = 0 if self._is_separable else np.ptp(self._span, axis=0) + 10 * self._blur(self._laws, level)
        nodes, work, masses = math.prod((sizes + beyond) / step + 4), 0.0, 0.0
        for law in self._laws:
            if law.depends_on_state:
                shares = np.minimum((np.ptp(law.settings.span, axis=0) + 7 * law.settings.bandwidths[1]) / sizes, 1)
                masses += lattice.boxes.size**2 * shares.prod()
            elif nodes > _MOST_TABLE_NODES or (sizes / step).max() > _LONGEST_TABLE:
                return None
            else:
                work += table_work(nodes, not self._is_separable)
        if masses > _MOST_MASSES or not fits_in_memory(lattice, len(self._laws), int((sizes / step).max())):
            return None
        return work + 2 * masses + lattice.size * len(self._laws) * reading_work(self.axes)

    def _operator(self, lattice: Lattice, level: int, branches: Branches, doubts_knots: bool) -> _EstimatedOperator:
        points, step, laws = lattice.points(), self._table_step(level), _laws_of(branches)
        is_joint = not self._is_separable and not all(law.depends_on_state for law in laws)
        extension = Extension(lattice, self._borders.around(lattice.boxes, self._noise))
        blur = _KernelBlur(extension.lattice, self._span, self._blur(laws, level), step) if is_joint else None
        averagings = []
        for (branch,), law in zip(branches, laws, strict=True):
            if law.depends_on_state:
                at_corners = self._borders.folded(branch.mean(lattice.corner_points()), self._noise)
                density = law if branches is self.kernel.branches else _onto_corners(law, lattice.boxes)
                averagings.append(_averaging_by_state(extension, at_corners, density))
                continue
            means = _NodeMeans(lattice, branch.mean, points, doubts_knots)
            means.fold(self._borders, self._noise)
            if blur:
                averagings.append(_averaging_jointly(means, law.scaled, blur))
            else:
                bandwidths = np.maximum(law.settings.gaussian_bandwidths, _LEAST_BLUR / 2 * step)
                averagings.append(_averaging_by_axis(extension, means, law.scaled, law.settings.span, bandwidths, step))
        return _EstimatedOperator(extension, averagings, blur)

    def _contaminated(self, lattice: Lattice, level: int) -> Operator:
        kernel, shifts = self.kernel, []
        for (branch,), law in zip(kernel.branches, self._laws, strict=True) if kernel.resamples else ():
            # The masses of such a law are for one side of a knot alone.
            doubts = (
                _NodeMeans(lattice, branch.mean, lattice.points(), True).doubts()
                if law.depends_on_state
                else np.zeros((1, 1))
            )
            shifts.append(np.linalg.norm(doubts / law.lengths, axis=1))
        operator = self._operator(lattice, level, kernel.branches, bool(kernel.resamples))
        return contaminated(operator, self.partition.grid, kernel, lattice, shifts)

    def level(self, number: int, fewest: int) -> Level | None:
        lattice = self._lattice(self.partition.grid, number, fewest)
        if lattice is None or not (work := self._work(lattice, number)):
            return None
        return Level(lattice=lattice, work=work, prepare=partial(self._contaminated, lattice, number))

    def resampling(self, by_cell: bool) -> Resampling | None:
        grid, resamples, lacking = self.partition.grid, self.kernel.resamples, self.kernel.without_data
        if resamples is None:
            return None
        lacks_data = lacking is not None and bool(lacking.any())
        cells = grid if by_cell or lacks_data else Grid(dict(zip(grid.axes, grid.domain, strict=True)))
        lattice = self._lattice(cells, 0, 1)
        assert lattice is not None  # It is no finer than the first level.
        by_action = contaminations(grid, self.kernel, lattice, False)

        def operator_of(branches: Branches) -> Operator:
            return Contaminated(self._operator(lattice, 0, branches, False), by_action)

        return Resampling(
            lattice=lattice,
            replicate=lambda number: operator_of(resamples.draw(number)),
            alternative_fits=lambda: list(map(operator_of, resamples.alternative_fits())),
            contaminated=partial(self._contaminated, lattice, 0),
            count=self.resamples,
            confidence=resamples.confidence,
            has_adversary=lacks_data,
        )
