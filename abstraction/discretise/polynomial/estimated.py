"""Steps on polynomials for noise with a kernel estimate. Their error is measured against a coarser lattice."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from abstraction.discretise.contamination import Contaminated, contaminated, contaminations
from abstraction.discretise.flat import cells_to_try
from abstraction.discretise.polynomial import density_tables as tables
from abstraction.discretise.polynomial.density_tables import Blur, Means, Next, Operator
from abstraction.estimation.binning import Bins
from abstraction.estimation.misfit import look_independent
from abstraction.grid import Grid
from abstraction.kernel.density import KernelDensity
from abstraction.kernel.transition import Branches, TransitionKernel
from abstraction.lattice.boxes import Lattice, breaks, divided, fits
from abstraction.lattice.discretisation import Expectation, Level, Range, Resampling, Step
from abstraction.lattice.extension import Extension
from abstraction.lattice.smoothing import reading_work, table_work
from abstraction.layout import Layout
from abstraction.runtime.arrays import Floats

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
_FALSE_FIND = 0.01
_CELLS_FOR_SPEEDS = 2000  # Enough for a quantile.
# Sweeps stop at about twice this, which is far below any sampling error.
_ITERATION_ERROR = 5e-5


@dataclass(frozen=True)
class _Step:
    extension: Extension
    operators: list[Operator]
    blur: Blur | None
    allowance: float = _ITERATION_ERROR

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        following = Next(self.extension, function, beyond, self.blur)

        def under(action: int) -> Expectation:
            expectation = self.operators[action](following)
            return (lambda boxes: expectation(boxes) + beyond[0]) if beyond[0] else expectation

        return under


def _laws_of(branches: Branches) -> list[KernelDensity]:
    return [law for own in branches for branch in own for law in branch.laws if isinstance(law, KernelDensity)]


def _onto_corners(law: KernelDensity, boxes: Grid) -> KernelDensity:
    """If even boxes have fewer corners than the table has nodes, fitting onto them saves time."""
    steps, shape = np.ptp(boxes.domain, axis=1) / boxes.shape, np.add(boxes.shape, 1)
    is_even = all(np.allclose(np.diff(edges), step, atol=0) for edges, step in zip(boxes.edges, steps, strict=True))
    is_fewer = (shape < law.settings.bins.shape[: len(shape)]).all()
    return replace(law, onto=Bins(boxes.domain[:, 0].copy(), steps, shape)) if is_even and is_fewer else law


class EstimatedPolynomials:
    """That many `resamples` are drawn."""

    name = "polynomials"
    is_proven = False

    def __init__(self, layout: Layout, kernel: TransitionKernel, resamples: int) -> None:
        self.layout, self.kernel, self.resamples, self._borders = layout, kernel, resamples, kernel.borders
        self.axes, self._laws = len(layout.grid.axes), _laws_of(kernel.branches)
        self._is_flat, risk = any(law.depends_on_state for law in self._laws), _FALSE_FIND / len(self._laws)
        # In a plane the joint density is cheap, and so nothing is assumed of it.
        self._is_separable = self.axes == 1 or (
            self.axes > 2 and all(look_independent(law.residuals, risk) for law in self._laws)
        )
        self._lengths = np.quantile([law.lengths for law in self._laws], 0.25, axis=0, method="lower")
        independent = "The noise is independent across the axes. A test of the residuals found it so."
        self.assumptions = [independent] * (self._is_separable and self.axes > 1)
        self.assumptions += ["A coarser lattice stands for the error of this one."] * bool(resamples)

    @staticmethod
    def serves(kernel: TransitionKernel) -> bool:
        return len(_laws_of(kernel.branches)) == len(kernel.laws) == len(kernel.branches)

    @cached_property
    def _speeds(self) -> Floats:
        """How fast the estimate changes along each axis, in lengths of the noise. A few steep cells hold a jump."""
        grid, speeds = self.layout.grid, []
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
        """A range that holds it on every level."""
        widest = np.max([law.settings.gaussian_bandwidths for law in self._laws], axis=0)
        unscaled = tables.noise_range(self._span, np.maximum(widest, self._table_step(0)))
        scaled = unscaled * np.max([law.scale(law.states).max(axis=0) for law in self._laws], axis=0)
        return np.array([np.minimum(unscaled, scaled)[0], np.maximum(unscaled, scaled)[1]])

    def _table_step(self, level: int) -> Floats:
        return self._lengths * _FIRST_STEP / 1.5**level

    def _blur(self, laws: Sequence[KernelDensity], level: int) -> Floats:
        least = np.min([law.settings.gaussian_bandwidths for law in laws], axis=0)
        return np.maximum(least, _LEAST_BLUR * self._table_step(level))

    def _lattice(self, cells: Grid, level: int, fewest: int) -> Lattice | None:
        edges, per_unit = breaks(cells, self.layout.region_edges, self.kernel.breaks), self._speeds / _FIRST_MOVE
        if self._is_flat:
            width = _FIRST_WIDTH_ON_A_LINE if self.axes == 1 else _FIRST_WIDTH
            per_unit = np.maximum(_FIRST_MOVE * per_unit, 1 / self._lengths) / width
        boxes = divided(cells, edges, per_unit * 2**level, fewest * 2 ** (level * self._is_flat))
        if boxes is None:
            return None
        moves = self._speeds * [np.diff(along).max() for along in boxes.edges]
        degrees = tuple(1 if self._is_flat or move < _LINEAR_BELOW / 2**level else 2 for move in moves)
        return Lattice(cells, boxes, degrees)

    def _work(self, on: Lattice, level: int) -> float | None:
        """None if the tables or the masses would not fit."""
        sizes, step = np.ptp(self._borders.around(on.cells, self._noise).grid.domain, axis=1), self._table_step(level)
        beyond = 0 if self._is_separable else np.ptp(self._span, axis=0) + 10 * self._blur(self._laws, level)
        nodes, work, masses = math.prod((sizes + beyond) / step + 4), 0.0, 0.0
        for law in self._laws:
            if law.depends_on_state:
                shares = np.minimum((np.ptp(law.settings.span, axis=0) + 7 * law.settings.bandwidths[1]) / sizes, 1)
                masses += on.boxes.size**2 * shares.prod()
            elif nodes > _MOST_TABLE_NODES or (sizes / step).max() > _LONGEST_TABLE:
                return None
            else:
                work += table_work(nodes, not self._is_separable)
        if masses > _MOST_MASSES or not fits(on, len(self._laws), int((sizes / step).max())):
            return None
        return work + 2 * masses + on.size * len(self._laws) * reading_work(self.axes)

    def _step(self, on: Lattice, level: int, branches: Branches, doubts_knots: bool) -> _Step:
        points, step, laws = on.points(), self._table_step(level), _laws_of(branches)
        is_joint = not self._is_separable and not all(law.depends_on_state for law in laws)
        extension = Extension(on, self._borders.around(on.boxes, self._noise))
        blur, found = Blur(extension.lattice, self._span, self._blur(laws, level), step) if is_joint else None, []
        for (branch,), law in zip(branches, laws, strict=True):
            if law.depends_on_state:
                at_corners = self._borders.folded(branch.mean(on.corner_points()), self._noise)
                own = law if branches is self.kernel.branches else _onto_corners(law, on.boxes)
                found.append(tables.by_state(extension, at_corners, own))
                continue
            means = Means(on, branch.mean, points, doubts_knots)
            means.fold(self._borders, self._noise)
            if blur:
                found.append(tables.jointly(means, law.scaled, blur))
            else:
                bandwidths = np.maximum(law.settings.gaussian_bandwidths, _LEAST_BLUR / 2 * step)
                found.append(tables.by_axis(extension, means, law.scaled, law.settings.span, bandwidths, step))
        return _Step(extension, found, blur)

    def _with_allowances(self, on: Lattice, level: int) -> Step:
        kernel, shifts = self.kernel, []
        for (branch,), law in zip(kernel.branches, self._laws, strict=True) if kernel.resamples else ():
            # The masses of such a law are for one side of a knot alone.
            doubts = Means(on, branch.mean, on.points(), True).doubts() if law.depends_on_state else np.zeros((1, 1))
            shifts.append(np.linalg.norm(doubts / law.lengths, axis=1))
        step = self._step(on, level, kernel.branches, bool(kernel.resamples))
        return contaminated(step, self.layout.grid, kernel, on, shifts)

    def level(self, number: int, fewest: int) -> Level | None:
        on = self._lattice(self.layout.grid, number, fewest)
        work = self._work(on, number) if on else None
        return Level(lattice=on, work=work, prepare=partial(self._with_allowances, on, number)) if on and work else None

    def resampling(self, by_cell: bool) -> Resampling | None:
        grid, resamples, lacking = self.layout.grid, self.kernel.resamples, self.kernel.without_data
        if resamples is None:
            return None
        lacks_data = lacking is not None and bool(lacking.any())
        on = self._lattice(
            grid if by_cell or lacks_data else Grid(dict(zip(grid.axes, grid.domain, strict=True))), 0, 1
        )
        assert on is not None  # It is no finer than the first level.
        by_action = contaminations(grid, self.kernel, on, False)

        def step(branches: Branches) -> Step:
            return Contaminated(self._step(on, 0, branches, False), by_action)

        return Resampling(
            lattice=on,
            replicate=lambda number: step(resamples.draw(number)),
            rivals=lambda: list(map(step, resamples.rivals())),
            contaminated=partial(self._with_allowances, on, 0),
            count=self.resamples,
            confidence=resamples.confidence,
            has_adversary=lacks_data,
        )
