"""The estimate y = mean(x) + scale(x) * r, with the density of r given x as a table."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.ndimage import map_coordinates

from abstraction.borders import Borders
from abstraction.estimation.binning import Bins, apply_along_axes
from abstraction.estimation.kernels import Kernel
from abstraction.estimation.regression import sides_of
from abstraction.grid import Grid
from abstraction.methods.npe.table_kernels import box_masses
from abstraction.rows import Rows, Window
from abstraction.runtime.arrays import Bounds, Floats, Ints, lattice, offsets_of

_TAIL_BANDWIDTHS = 3.5
_ROUND_OFF = 1e-12
_REMAINDER_SAFETY = 1.5
_MOST_POINTS_PER_CELL = 81
_MASSES_PER_BLOCK = 500_000
_MOST_NODES, _CACHED_NODES, _MOST_NODES_ALONG = 2**24, 2**18, 2048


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
    """Smoothing adds variance. Shrinking the residuals first takes it out again, and most of the bias with it."""
    columns = np.ascontiguousarray(residuals.T)
    centre, variance = columns.mean(axis=1), np.maximum(columns.var(axis=1), 1e-300)
    return centre + np.sqrt(np.maximum(1 - added / variance, 0.25)) * (residuals - centre)


@dataclass(frozen=True)
class ResidualTable:
    """For each node over the state, the cumulative distribution of the residual at each of its nodes."""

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
        kernel: Kernel,
        onto: Bins | None = None,
    ) -> "ResidualTable":
        """Residuals beyond the lattice cannot land in the domain, and count for `outside`.

        `onto` are the nodes over the state that the table is wanted at, if not those of `bins`.
        """
        dimension = states.shape[1]
        across, along = bins.part(slice(dimension)), bins.part(slice(dimension, None))
        # Binning and interpolation smooth as well, each with a variance of step^2 / 6.
        for_x, for_y = (
            np.sqrt(np.maximum(h**2 - b.step**2 / 3, (0.3 * b.step) ** 2))
            for h, b in zip(bandwidths, (across, along), strict=True)
        )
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

    def means(self, states: Floats) -> Floats:
        """The mean residual at each state."""
        along, across = self.residuals, self.states
        cumulative, axes = self.cumulative.reshape(-1, *along.shape), range(len(along.shape))
        places = ((_within(across, states) - across.origin) / across.step * (across.shape > 1)).T
        columns = []
        for axis in axes:
            below = cumulative[(slice(None), *(slice(None) if other == axis else -1 for other in axes))]
            means = np.diff(below) @ (along.nodes(axis)[:-1] + along.step[axis] / 2) / np.maximum(below[:, -1], 1e-9)
            columns.append(map_coordinates(means.reshape(across.shape), places, order=1, mode="nearest"))
        return np.column_stack(columns)

    def masses(self, states: Floats, edges: list[Floats]) -> Floats:
        """For each state, the mass of each box between residual edges. Those have shape (states, edges) an axis."""
        along, across = self.residuals, self.states
        positions = [((e - along.origin[k]) / along.step[k]).clip(0, along.shape[k] - 1) for k, e in enumerate(edges)]
        window = np.array([e.shape[1] - 1 for e in edges])
        lookup = _within(across, states), across.origin, across.step, across.shape
        return box_masses(self.cumulative, along.shape, *lookup, np.hstack(positions), window)


def _within(bins: Bins, points: Floats) -> Floats:
    return np.ascontiguousarray(
        points.clip(bins.origin + 1e-6 * bins.step, bins.origin + (bins.shape - 1 - 1e-6) * bins.step)
    )


@dataclass(frozen=True)
class ResidualEstimate:
    grid: Grid
    borders: Borders
    mean: Callable[[Floats], Floats]
    scale: Callable[[Floats], Floats]
    table: ResidualTable

    def width(self, cells: Ints) -> int:
        means, scales = (function(self.grid.centres[cells]) for function in (self.mean, self.scale))
        return Window.covering(self.grid, *(means + scales * end for end in self.table.span)).size

    def pieces(self, cells: Ints, bandwidths: tuple[Floats, Floats]) -> list[int]:
        """Into how many pieces each axis of a cell is cut, so that the estimate is smooth across each."""
        grid, counts = self.grid, []
        most = max(int(_MOST_POINTS_PER_CELL ** (1 / len(grid.axes)) + 1e-9) - 1, 2)
        for step in np.eye(len(grid.axes)):
            half = step * (grid.highs - grid.lows)[cells] / 2
            shift = np.abs(self.mean(grid.centres[cells] + half) - self.mean(grid.centres[cells] - half))
            lengths = (
                (shift / self.scale(grid.centres[cells]) / (2 * bandwidths[1])).max(),
                (2 * half / bandwidths[0]).max(),
            )
            counts.append(int(np.clip(np.ceil(max(lengths)), 2, most)))
        return counts

    def hull(self, cells: Ints) -> Bounds:
        """A box for each cell that holds its means, on either side of a knot that may cross it."""
        grid, side = self.grid, [3] * len(self.grid.axes)
        points = grid.lows[cells, None] + (grid.highs[cells] - grid.lows[cells])[:, None] * lattice(
            [[0, 0.5, 1]] * len(side)
        )
        low, high = _extremes(self.mean(points.reshape(-1, len(side))).reshape(len(cells), *side, -1))
        crossed, sides = sides_of(self.mean, grid.lows[cells], grid.highs[cells], points)
        if len(crossed):
            ends = np.array([_extremes(means.reshape(len(crossed), *side, -1)) for means in sides])
            low[crossed], high[crossed] = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
        return low, high

    def masses_from(self, points: Floats, targets: Grid, noise: Floats) -> sparse.csr_array:
        """The mass of each target from each point. The targets are unrolled for noise within that range."""
        means, scales, blocks = self.borders.folded(self.mean(points), noise), self.scale(points), []
        low, high = (means + scales * end for end in self.table.span)
        step = max(_MASSES_PER_BLOCK // Window.covering(targets, low, high).size, 1)
        for rows in (slice(start, start + step) for start in range(0, len(points), step)):
            window = Window.covering(targets, low[rows], high[rows])
            edges = [(window.edges(k) - means[rows, k, None]) / scales[rows, k, None] for k in range(points.shape[1])]
            masses = self.table.masses(points[rows], edges)
            kept = masses > 0
            offsets = offsets_of(np.count_nonzero(kept, axis=1)).astype(np.int32)
            entries = masses[kept], window.targets.astype(np.int32)[kept], offsets
            blocks.append(sparse.csr_array(entries, shape=(len(masses), targets.size)))
        return sparse.vstack(blocks, format="csr")

    def _ranges(
        self, points: Floats, means: Floats, scales: Floats, edges: list[Floats], shape: list[int]
    ) -> list[Floats]:
        """Over each cell's points, a lattice of that shape: the least and most of each mass, and then of leaving."""
        cells, per_cell, dimension = points.shape
        points, means, scales = (values.reshape(-1, dimension) for values in (points, means, scales))
        residuals = [
            (np.repeat(edges[k], per_cell, axis=0) - means[:, k, None]) / scales[:, k, None] for k in range(dimension)
        ]
        masses = self.table.masses(points, residuals).reshape(cells, *shape, -1)
        return [*_extremes(masses), *_extremes(1 - masses.sum(axis=-1, keepdims=True))]

    def rows(self, cells: Ints, pieces: list[int] | None) -> Rows:
        """The extremes on a lattice in each cell, widened by its second differences. With no pieces, at the centre.

        The mean is not smooth across a knot. A cell that one may cross holds the extremes of each side's mean.
        """
        grid, dimension = self.grid, len(self.grid.axes)
        fractions = [np.linspace(0, 1, count + 1) for count in pieces] if pieces else [np.array([0.5])] * dimension
        points = grid.lows[cells, None] + (grid.highs[cells] - grid.lows[cells])[:, None] * lattice(fractions)
        means, scales = (f(points.reshape(-1, dimension)).reshape(points.shape) for f in (self.mean, self.scale))
        crossed, sides = sides_of(self.mean if pieces else None, grid.lows[cells], grid.highs[cells], points)
        least, most = means.copy(), means.copy()
        least[crossed], most[crossed] = sides.min(axis=0), sides.max(axis=0)
        low, high = least + scales * self.table.span[0], most + scales * self.table.span[1]
        unrolled = self.borders.unrolled(grid, low.min(axis=(0, 1)), high.max(axis=(0, 1)))
        window = Window.covering(unrolled.grid, low.min(axis=1), high.max(axis=1))
        edges, shape = [window.edges(k) for k in range(dimension)], [len(along) for along in fractions]
        ranges = self._ranges(points, means, scales, edges, shape)
        if len(crossed):
            near = [along[crossed] for along in edges]
            by_side = [self._ranges(points[crossed], side, scales[crossed], near, shape) for side in sides]
            for number, extreme in enumerate((np.min, np.max, np.min, np.max)):
                ranges[number][crossed] = extreme([side[number] for side in by_side], axis=0)
        lower, upper, least_leaving, most_leaving = ranges
        outside = least_leaving[:, 0] - _ROUND_OFF, most_leaving[:, 0] + _ROUND_OFF
        return Rows.of(unrolled.grid, window.targets, (lower, upper), outside).landed(unrolled)


def _extremes(values: Floats) -> tuple[Floats, Floats]:
    """Over the middle axes. Between lattice points a smooth function strays by an eighth of its second difference."""
    flat = len(values), -1, values.shape[-1]
    if values.shape[1] == 1:
        return values.reshape(flat)[:, 0], values.reshape(flat)[:, 0]
    curvature = sum(np.abs(np.diff(values, 2, axis)).reshape(flat).max(axis=1) for axis in range(1, values.ndim - 1))
    remainder = _REMAINDER_SAFETY / 8 * curvature
    return values.reshape(flat).min(axis=1) - remainder, values.reshape(flat).max(axis=1) + remainder
