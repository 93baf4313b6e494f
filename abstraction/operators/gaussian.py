"""Operators on polynomials for Gaussian noise, with every error bounded. docs/theory/sharpening.md has the proof.

Every error here is relative to the range of the function, and lengths are in standard deviations.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from numpy.polynomial.hermite_e import HermiteE

from abstraction.estimation.binning import Bins
from abstraction.facts import Assumption
from abstraction.imdp.partition import Partition
from abstraction.kernel.gaussian import TAIL, Gaussian, correlation_of
from abstraction.kernel.transition import Branch, TransitionKernel
from abstraction.operators.contamination import contaminated
from abstraction.operators.operator import Expectation, Extension, Level, Operator
from abstraction.operators.smoothing import (
    AxisNoise,
    FourierFrame,
    Smoother,
    Table,
    reading_work,
    smoothing_work,
    table_over,
    table_work,
)
from abstraction.runtime.arrays import Bounds, Floats, Ints, cartesian_product
from abstraction.space.borders import Borders, Unrolled
from abstraction.space.grid import Grid
from abstraction.space.lattice import (
    Lattice,
    Range,
    fits_in_memory,
    interpolation_error,
    lebesgue_constant,
    merged_edges,
    subdivided,
)

# Cubic interpolation strays by 3/128 of the fourth derivative, and magnifies errors at its nodes by 5/4.
_CUBIC_ERROR, _CUBIC_AMPLIFICATION = 3 / 128, 5 / 4
# A table of this many nodes takes 67 MB, and a step holds a few.
_MOST_NODES = 2**23
# At this step a reading is already off by half a percent.
_WIDEST_STEP = 0.6
_EPSILON = float(np.finfo(np.float64).eps)
# For each axis: cut tails (8e-11 each time), quadrature (1e-12) and, by FFT, the sum in place of an integral (6e-9).
_NODE_ERROR, _NODE_ERROR_BY_FFT = 1e-9, 1e-8

# How far the mean may move across a box of the first level, in standard deviations, and the degree that it takes.
_FIRST_MOVE, _HIGHEST_DEGREE = 1.5, 3
# The slope of the smoothed function is measured this many standard deviations to either side.
_SLOPE_STEP = 0.125
# With more readings of one table than this, a finer one costs little beside them.
_READINGS_PER_TABLE = 12
# A cubic on more axes than this has over 16,000 terms a box.
_MOST_AXES = 6


@cache
def derivative_bound(order: int) -> float:
    """A bound on that derivative of any smoothed function: half the integral of the Gaussian's |derivative|."""
    turns = HermiteE.basis(order).roots().real
    heights = HermiteE.basis(order - 1)(turns) * np.exp(-(turns**2) / 2) / math.sqrt(2 * math.pi)
    return float(np.abs(np.diff(heights, prepend=0, append=0)).sum() / 2 * (1 + 1e-9))


def _reading_error(axes: int) -> float:
    """The error of cubic interpolation in a table whose nodes are one standard deviation apart."""
    return _CUBIC_ERROR * derivative_bound(4) * sum(_CUBIC_AMPLIFICATION**axis for axis in range(axes))


def _table_span(noise: Gaussian) -> Floats:
    """The range that the noise all but never leaves, shape (2, axes)."""
    return TAIL * np.array([-noise.lengths, noise.lengths])


def _independent_part(noise: Gaussian) -> Floats:
    """The deviations of independent noise that can be split off, leaving at least as much in every direction."""
    if not noise.is_correlated:
        return noise.lengths
    return noise.lengths * np.sqrt(np.linalg.eigvalsh(correlation_of(noise.covariance))[0] / 2)


def _mahalanobis_length(noise: Gaussian, moves: Floats) -> Floats:
    """The length of each move along the last axis, in standard deviations of the noise."""
    return np.sqrt(((moves @ noise.whitening.T) ** 2).sum(axis=-1))


@dataclass(frozen=True, eq=False)
class TablePlan:
    """The nodes of a table. With correlated noise, `bins` are those before the `rest` of the noise is added."""

    noise: Gaussian
    bins: Bins
    step: float

    @classmethod
    def within(cls, noise: Gaussian, domain: Floats, means: Bounds, error: float) -> "TablePlan | None":
        """A plan that is read within `error` at means in that box, or as nearly as memory allows. None if none fits."""
        unit = 1 / _mahalanobis_length(noise, np.eye(len(domain)))
        reach = TAIL * _independent_part(noise)
        low, high = domain[:, 0] - reach, domain[:, 1] + reach
        widest = _WIDEST_STEP
        if noise.is_correlated:  # Closer nodes than this make their sum as good as the integral.
            widest = min(widest, float((_independent_part(noise) / math.sqrt(2) / unit).min()))
        else:
            low, high = means[0].clip(low, high), means[1].clip(low, high)
        step = min((error / _reading_error(len(domain))) ** 0.25, widest)
        while step <= widest:
            plan = cls(noise, table_over(low, high, step * unit), step)
            if plan.nodes <= _MOST_NODES:
                return plan
            step *= 1.05
        return None

    @property
    def rest(self) -> Floats:
        """The covariance that is left once the independent part is split off."""
        return self.noise.covariance - np.diag(_independent_part(self.noise) ** 2)

    @property
    def reach(self) -> list[int]:
        """How many steps the rest of the noise reaches along each axis."""
        deviations = np.sqrt(np.diag(self.rest)) if self.noise.is_correlated else 0
        return [math.ceil(steps) for steps in TAIL * deviations / self.bins.step]

    @property
    def nodes(self) -> int:
        return math.prod(int(count) + 2 * steps for count, steps in zip(self.bins.shape, self.reach, strict=True))

    def work(self, lattice: Lattice) -> float:
        reach = TAIL * _independent_part(self.noise)
        return smoothing_work(lattice, self.bins, reach) + table_work(self.nodes, self.noise.is_correlated)


class GaussianSmoother:
    """The convolution of a function with the noise, as a table that is within `error` at every planned mean."""

    def __init__(self, lattice: Lattice, plan: TablePlan) -> None:
        noise, bins, axes = plan.noise, plan.bins, len(lattice.degrees)
        self.noise = noise
        noises = [AxisNoise.gaussian(deviation) for deviation in _independent_part(noise)]
        self._independent = Smoother(lattice, bins, noises)
        self._rest = None
        if noise.is_correlated:
            reach, rest = np.array(plan.reach), Gaussian(plan.rest)
            moves = cartesian_product([np.arange(-steps, steps + 1) for steps in reach]) * bins.step
            heights = np.exp(-0.5 * np.minimum(_mahalanobis_length(rest, moves) ** 2, 200))
            weights = heights * (bins.step / np.diag(rest.factor) / math.sqrt(2 * math.pi)).prod()
            self._frame = FourierFrame(bins, -reach, reach)
            self._rest = self._frame.shifts(weights.reshape(2 * reach + 1))
        # Far from 0, a position is itself rounded by a part of the noise. Long sums add a rounding for each term.
        far = (np.abs(lattice.boxes.domain).max(axis=1) / _independent_part(noise)).sum()
        longest = sum(count * (degree + 1) for count, degree in zip(lattice.boxes.shape, lattice.degrees, strict=True))
        at_nodes = axes * (_NODE_ERROR_BY_FFT if noise.is_correlated else _NODE_ERROR) + _EPSILON * (64 * far + longest)
        self.error: float = _reading_error(axes) * plan.step**4 + _CUBIC_AMPLIFICATION**axes * at_nodes

    def __call__(self, tensor: Floats) -> Table:
        table = self._independent(tensor)
        return table if self._rest is None else self._frame.table(self._frame.spectrum(table) * self._rest)


def _polynomial_error(degree: int, move: Floats | float) -> Floats | float:
    """The error of Chebyshev interpolation along one axis, if the mean moves that far across the box."""
    return interpolation_error(degree) * derivative_bound(degree + 1) * move ** (degree + 1)


def _amplification(degrees: Sequence[int]) -> float:
    return math.prod(map(lebesgue_constant, degrees))


def _noise_of(branch: Branch) -> Gaussian:
    (law,) = branch.laws
    assert isinstance(law, Gaussian)
    return law


def _moves(noise: Gaussian, corners: Floats) -> Floats:
    """The longest move of the mean along an edge of each box, shape (boxes, axes)."""
    boxes, _, axes = corners.shape
    # With the boxes last, each operation runs along a long axis.
    cube = (noise.whitening @ corners.T.reshape(axes, -1)).reshape(axes, *[2] * axes, boxes)
    squares = ((np.diff(cube, axis=1 + axis) ** 2).sum(axis=0).reshape(-1, boxes) for axis in range(axes))
    with np.errstate(over="ignore"):  # An infinite move only takes the polynomial's use away.
        return np.sqrt(np.column_stack([along.max(axis=0) for along in squares]))


@dataclass(frozen=True)
class _Remainder:
    """A nonlinear mean's `distance` from its interpolant in each box, and where to measure the table's slope."""

    distance: Floats
    ahead: Floats
    behind: Floats
    slope_margin: Floats

    def effect(self, table: Table, boxes: Ints, spread: float) -> Floats:
        """The most that this distance adds to the expectation in each box: distance times slope."""
        gradient = np.zeros((len(boxes), self.ahead.shape[1]))
        table.add_readings(self.ahead, boxes, 0.5 / _SLOPE_STEP, gradient)
        table.add_readings(self.behind, boxes, -0.5 / _SLOPE_STEP, gradient)
        slope = np.sqrt(np.einsum("bj,bj->b", gradient, gradient)) + spread * self.slope_margin[boxes]
        return self.distance[boxes] * np.minimum(slope, spread * derivative_bound(1))


class _BranchOnLattice:
    """The mean at each node, and for each box the error of the polynomial through the readings there."""

    def __init__(
        self, branch: Branch, smoother: GaussianSmoother, lattice: Lattice, borders: Borders, count: int
    ) -> None:
        self.weight, self.smoother, axes, noise = branch.weight, smoother, len(lattice.degrees), smoother.noise
        folded, interpolant = partial(borders.folded, noise=_table_span(noise)), branch.mean.interpolant(lattice, count)
        corners = interpolant.by_box(lattice)
        self.means, moves = folded(lattice.between_corners() @ corners), _moves(noise, corners)
        in_deviations = np.abs(noise.whitening).T
        rounded = np.linalg.norm(interpolant.round_off @ in_deviations)
        self.error = np.full(lattice.boxes.size, _amplification(lattice.degrees) * (smoother.error + rounded))
        for axis, degree in enumerate(lattice.degrees):
            self.error += _amplification(lattice.degrees[:axis]) * _polynomial_error(degree, moves[:, axis])
        self.remainder = None
        if interpolant.remainder is not None:
            distance = np.linalg.norm(interpolant.remainder @ in_deviations, axis=1)
            if derivative_bound(1) * distance.mean() < self.error.mean() / 4:  # Not worth measuring the slope.
                self.error += derivative_bound(1) * distance
                return
            centres = lattice.between_corners([np.array([0.5])] * axes) @ corners
            ahead, behind = (
                np.ascontiguousarray(folded(centres + way * _SLOPE_STEP * noise.factor.T)) for way in (1, -1)
            )
            measuring = derivative_bound(3) * _SLOPE_STEP**2 / 6 + (smoother.error + rounded) / _SLOPE_STEP
            margin = math.sqrt(axes) * measuring + derivative_bound(2) * (moves.sum(axis=1) / 2 + distance)
            self.remainder = _Remainder(distance, ahead, behind, margin)

    @property
    def mean_error(self) -> float:
        bent = (self.remainder.distance * self.remainder.slope_margin).mean() if self.remainder else 0
        return self.weight * float(self.error.mean() + bent)


class _GaussianOperator:
    def __init__(self, extension: Extension, branches: list[list[_BranchOnLattice]]) -> None:
        self.extension, self.lattice, self.branches = extension, extension.inner, branches
        self.error = max(sum(branch.mean_error for branch in of_action) for of_action in branches)

    def _expectation(self, action: int, tables: list[Table], outside: float, spread: float, boxes: Ints) -> Floats:
        branches, added = list(zip(self.branches[action], tables, strict=True)), np.full(len(boxes), outside)
        for branch, table in branches:
            added += branch.weight * spread * branch.error[boxes]
            if branch.remainder:
                added += branch.weight * branch.remainder.effect(table, boxes, spread)
        values = np.repeat(added, self.lattice.terms).reshape(len(boxes), -1)
        for branch, table in branches:
            table.add_readings(branch.means, boxes, branch.weight, values)
        return values @ self.lattice.from_values

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        tensor = self.extension.lattice.as_tensor(self.extension.function(function, beyond))
        # A range of 0 would leave nothing for the round-off of the last sum.
        spread = max(float(max(function.max(), *beyond) - min(function.min(), *beyond)), 1e-3 * within.width)
        tables: dict[GaussianSmoother, Table] = {}

        def under(action: int) -> Expectation:
            nonlocal tables
            smoothers = [branch.smoother for branch in self.branches[action]]
            tables = {smoother: tables.get(smoother) or smoother(tensor) for smoother in dict.fromkeys(smoothers)}
            return partial(self._expectation, action, [tables[smoother] for smoother in smoothers], beyond[0], spread)

        return under


class BoundedPolynomials:
    """The discretisation of a stated kernel with Gaussian noise, by polynomials of degree up to 3 on each box."""

    name = "polynomials"
    is_proven = True

    def __init__(self, partition: Partition, kernel: TransitionKernel) -> None:
        self.partition, self.kernel, self._every = partition, kernel, kernel.every_branch
        self.assumptions: list[Assumption] = []

    @staticmethod
    def serves(kernel: TransitionKernel) -> bool:
        """Whether all noise is Gaussian with a density and does not depend on the state, and the kernel is exact.

        The errors are bounded by the derivatives of a Gaussian. Resamples would need a cheaper operator. A range would
        cost its whole width times the steepest slope, however fine the lattice.
        """
        is_gaussian = all(isinstance(law, Gaussian) and law.has_density for law in kernel.laws)
        is_fixed = not any(b.noise_depends_on_state for b in kernel.every_branch)
        return is_gaussian and not (kernel.resamples or kernel.has_ranges) and is_fixed

    @cached_property
    def _survey(self) -> tuple[Floats, dict[Gaussian, Bounds]]:
        """How fast the means move along each axis at most, and for each noise a box that holds all its means."""
        grid = self.partition.grid
        coarse = Lattice(grid, grid, (0,) * len(grid.axes))
        widths, speeds = grid.highs - grid.lows, np.zeros(len(grid.axes))
        enclosures: dict[Gaussian, Bounds] = {}
        for branch in self._every:
            noise, (corners, margin) = _noise_of(branch), branch.mean.outline(coarse)
            speeds = np.maximum(speeds, (_moves(noise, corners) / widths).max(axis=0))
            means, margin = corners.reshape(-1, len(speeds)), margin + _SLOPE_STEP * noise.lengths
            box = np.array([means.min(axis=0) - margin, means.max(axis=0) + margin])
            ends = self.kernel.borders.folded_box(box, _table_span(noise))
            low, high = enclosures.get(noise, (np.inf, -np.inf))
            enclosures[noise] = np.minimum(low, ends[0]), np.maximum(high, ends[1])
        return speeds, enclosures

    def _unrolled(self, boxes: Grid) -> Unrolled:
        widest = np.max([_table_span(_noise_of(branch))[1] for branch in self._every], axis=0)
        return self.kernel.borders.around(boxes, np.array([-widest, widest]))

    def _prepare(self, lattice: Lattice, plans: list[TablePlan]) -> Operator:
        extension = Extension(lattice, self._unrolled(lattice.boxes))
        smoothers = {plan.noise: GaussianSmoother(extension.lattice, plan) for plan in plans}

        def placed(branch: Branch) -> _BranchOnLattice:
            smoother = smoothers[_noise_of(branch)]
            return _BranchOnLattice(branch, smoother, lattice, self.kernel.borders, len(self._every))

        operator = _GaussianOperator(extension, [list(map(placed, of_action)) for of_action in self.kernel.branches])
        return contaminated(operator, self.partition.grid, self.kernel, lattice)

    def level(self, number: int, fewest: int) -> Level | None:
        grid, move = self.partition.grid, _FIRST_MOVE / 2**number
        coarsest = Lattice(grid, grid, (0,) * len(grid.axes))
        if len(grid.axes) > _MOST_AXES or not fits_in_memory(coarsest, len(self._every), 1):
            return None
        speeds, enclosures = self._survey
        boxes = subdivided(
            grid, merged_edges(grid, self.partition.region_edges, self.kernel.breaks), speeds / move, fewest
        )
        if boxes is None:
            return None
        error = float(_polynomial_error(_HIGHEST_DEGREE, move))
        degrees = tuple(
            next((p for p in range(_HIGHEST_DEGREE) if _polynomial_error(p, longest) <= error), _HIGHEST_DEGREE)
            for longest in speeds * [np.diff(edges).max() for edges in boxes.edges]
        )
        lattice, axes = Lattice(grid, boxes, degrees), len(degrees)
        # Errors of lower order soon outweigh the tables', so those are refined more slowly.
        reading = error / _amplification(degrees) * 2 ** max(number - 1, 0)
        reading /= max(len(self._every) / len(enclosures) / _READINGS_PER_TABLE, 1)
        reached = self._unrolled(grid).grid.domain
        wanted = [TablePlan.within(noise, reached, means, reading) for noise, means in enclosures.items()]
        plans = [plan for plan in wanted if plan]
        longest = max((plan.bins.shape.max() for plan in plans), default=0)
        if len(plans) < len(wanted) or not fits_in_memory(lattice, len(self._every), longest):
            return None
        table_work = sum(plan.work(lattice) for plan in plans)
        work = lattice.size * len(self._every) * reading_work(axes) + table_work
        prepare = partial(self._prepare, lattice, plans)
        return Level(
            lattice=lattice, work=work, table_work=table_work, prepare=prepare, error=error * _amplification(degrees)
        )

    def resampling(self, by_cell: bool) -> None:
        """None, since nothing was sampled."""
