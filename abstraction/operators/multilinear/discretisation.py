"""A kernel on lattices of multilinear functions. Its resamples are compared at the centres of boxes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import islice

import numpy as np

from abstraction.estimation.binning import apply_along_axes
from abstraction.facts import Assumption
from abstraction.imdp.partition import Partition
from abstraction.kernel.laws import Law, span_of
from abstraction.kernel.transition import Branches, TransitionKernel
from abstraction.operators.contamination import Contaminated, contaminated, contaminations
from abstraction.operators.multilinear.step import MultilinearStep, most_laws
from abstraction.operators.multilinear.table import Nodes, Smoothing
from abstraction.operators.multilinear.table_jit import MOST_NODES
from abstraction.operators.operator import Expectation, Extension, Level, Operator, Resampling
from abstraction.operators.smoothing import Table, reading_work
from abstraction.runtime import limits
from abstraction.runtime.arrays import Floats, Ints
from abstraction.space.borders import Borders
from abstraction.space.grid import Grid, usual_widths, with_edges
from abstraction.space.lattice import Lattice, Range, breaks, divided, fits

# The first level takes a few milliseconds a step. Each next has enough more boxes that its gain shows.
_FIRST_BOXES, _FIRST_ON_A_LINE, _GROWTH, _LEAST_GROWTH = 8000, 500, 3, 1.2
# A box's image meets 3^axes nodes, so beyond this many axes no useful lattice fits the budget.
_MOST_AXES = 5
# Where no noise sets the scale on which a value changes along an axis, this many parts of its range do.
_PARTS_OF_RANGE = 40
_ROUNDS_FOR_A_FACTOR = 5
_STEPS_FELT = 4  # An axis that is only followed pushes the others for about this many steps.
_LEAST_DENSITY = 0.01  # Boxes for the whole range of a disturbance that has next to no effect.
# It leaves room on a machine of 4 GB, where a step holds about that many copies of a function and of a table.
_MOST_BYTES, _WORKING_COPIES, _TABLE_COPIES = 2.5e9, 10, 8
_WORK_PER_LAW = 1e5  # Nanoseconds that Python spends on a table, however small.

# For all resamples together, in nanoseconds: about half of the default budget.
_RESAMPLING_WORK = 12e9
# Fewer boxes would blur the differences between resamples, and more would not change the band.
_FEWEST_BOXES, _MOST_BOXES, _BOXES_ON_A_LINE = 4000, 40_000, 500
# With no step bound a resample starts near its answer, and takes about this many sweeps.
_ASSUMED_STEPS = 30


def _whole_along(grid: Grid, axes: Sequence[int]) -> Grid:
    return with_edges(grid, [own[[0, -1]] if axis in axes else own for axis, own in enumerate(grid.edges)])


def collapsed(on: Lattice, axes: Sequence[int]) -> Lattice:
    """With one box along each of those."""
    return Lattice(_whole_along(on.cells, axes), _whole_along(on.boxes, axes), on.degrees) if axes else on


@dataclass(frozen=True)
class Disturbed:
    """`step` takes functions on the lattice that is collapsed along the `axes`."""

    step: Operator
    on: Lattice
    axes: Sequence[int]

    @property
    def allowance(self) -> float:
        return self.step.allowance

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        shape, terms = self.on.boxes.shape, np.add(self.on.degrees, 1)
        most = function.reshape(*shape, *terms)
        for axis in (*self.axes, *np.add(self.axes, len(shape))):
            most = most.max(axis=axis, keepdims=True)
        return self.step(
            np.broadcast_to(most, (*most.shape[: len(shape)], *terms)).reshape(-1, self.on.terms), beyond, within
        )


def disturbed(make: Callable[[Lattice], Operator], on: Lattice, axes: Sequence[int]) -> Operator:
    """`make` takes the lattice of the functions that it steps."""
    return Disturbed(make(collapsed(on, axes)), on, axes) if axes else make(on)


@dataclass(frozen=True, kw_only=True)
class Survey:
    """A rough picture of a system. `slopes[i, j]` is a usual large |d mean_i / d x_j|.

    `means` and `noise` are ranges, of shape (2, axes). A step has that many `interpolants`, `readings` of a table for
    each box, and `transforms` of a table along one axis. `breaks` are edges that the lattice should have.
    If the noise has `bins`, a step holds that many more `tables`. `scaled` has each law whose scale depends on the
    state, with the least scale along each axis. A mean may be anywhere within about `ranges`, however small its box.
    """

    slopes: Floats
    deviations: Floats
    means: Floats
    noise: Floats
    interpolants: int
    readings: int
    transforms: int
    breaks: list[Floats]
    bins: Floats | None = None
    tables: int = 0
    disturbances: Sequence[int] = ()
    followed: Sequence[int] = ()
    ranges: Floats | float = 0.0
    scaled: Sequence[tuple[Law, Floats]] = ()

    def densities(self, domain: Floats) -> Floats:
        """Boxes for each unit of length, up to a factor: the image of a box is then alike in all directions."""
        is_noisy, ranges = self.deviations > 0, np.ptp(domain, axis=1)
        through_noise = np.linalg.norm(self.slopes[is_noisy] / self.deviations[is_noisy, None], axis=0)
        own = np.maximum(through_noise, _PARTS_OF_RANGE / ranges)
        own[is_noisy] = 1 / self.deviations[is_noisy]
        own[[*self.disturbances, *self.followed]] = 0
        own[list(self.followed)] = _STEPS_FELT * np.linalg.norm(self.slopes * own[:, None], axis=0)[list(self.followed)]
        # The table's nodes are as far apart as the boxes, so those must follow the noise even if the mean is flat.
        return np.maximum(
            np.linalg.norm(self.slopes * own[:, None], axis=0), np.maximum(own / 2, _LEAST_DENSITY / ranges)
        )


def lattice_of(partition: Partition, cells: Grid, survey: Survey, boxes: float, degree: int) -> Lattice | None:
    """With about that many boxes. They divide the cells evenly, and are then cut at the edges of regions."""
    domain, densities = cells.domain, survey.densities(cells.domain)
    factor = (boxes / math.prod(densities * np.ptp(domain, axis=1))) ** (1 / len(domain))
    # A lattice has all the cells of an axis that matters little, which leaves fewer boxes for the others.
    for _ in range(_ROUNDS_FOR_A_FACTOR * bool(survey.disturbances or survey.followed)):
        counts = np.maximum(factor * densities * np.ptp(domain, axis=1), cells.shape)
        factor *= (boxes / counts.prod()) ** (1 / max(np.sum(counts > cells.shape), 1))
    half_a_box = 0.5 / np.array([np.diff(edges).max() for edges in cells.edges])
    even = divided(cells, cells.edges, factor * densities - half_a_box, 1)
    if even is None:
        return None
    wanted = list(map(np.append, even.edges, survey.breaks))
    edges = breaks(cells, partition.region_edges, wanted)
    if math.prod(map(len, edges)) > limits.MAX_CELLS:
        return None
    return Lattice(cells, Grid(dict(zip(cells.axes, edges, strict=True))), (degree,) * len(domain))


def can_survey(grid: Grid, means: int) -> bool:
    return len(grid.axes) <= _MOST_AXES and fits(Lattice(grid, grid, (0,) * len(grid.axes)), means, 1)


def slopes_of(corners: Floats, widths: Floats) -> Floats:
    """As a `Survey` has them, from means of shape (boxes, corners, axes). A few steep boxes may hold a jump."""
    boxes, _, axes = corners.shape
    cubes = corners.reshape(boxes, *[2] * axes, axes)
    rises = [np.abs(np.diff(cubes, axis=1 + axis)).reshape(boxes, -1, axes).max(axis=1) for axis in range(axes)]
    return np.quantile(np.stack(rises, axis=2) / widths[:, None], 0.9, axis=0)


def _work_on(on: Lattice, borders: Borders, survey: Survey) -> tuple[float, float] | None:
    """About the nanoseconds of one step, and those of its tables alone. None if it would not fit in memory."""
    axes, onto = len(on.degrees), collapsed(on, survey.disturbances).boxes
    widths = usual_widths(onto)
    nodes = Nodes.serving(onto, borders, survey.means, survey.noise, bins=survey.bins).bins.size
    at_scales = [most_laws(law, least, widths) for law, least in survey.scaled]
    numbers = on.size * _WORKING_COPIES + on.boxes.size * axes * (2 * survey.interpolants + 4)
    numbers += nodes * (_TABLE_COPIES + survey.tables + 2 * max(at_scales, default=0))
    read = float(np.prod(3 + 2 * survey.ranges / widths))
    if 8 * numbers > min(_MOST_BYTES, limits.available_memory()) or read > max(MOST_NODES / 2, 3**axes):
        return None
    tables = 10 * on.size + nodes * (10 + 15 * survey.transforms) + sum(at_scales) * (40 * axes * nodes + _WORK_PER_LAW)
    return on.boxes.size * survey.readings * (20 + 10 * read) + tables, tables


def _growing(partition: Partition, survey: Survey) -> Iterator[Lattice]:
    """Boxes divide the cells, so asking for more need not give more. Such a lattice's gain would say nothing."""
    grid, last = partition.grid, 0.0
    boxes = max(grid.size, _FIRST_BOXES if len(grid.axes) > 1 else _FIRST_ON_A_LINE)
    while on := lattice_of(partition, grid, survey, boxes, 1):
        if on.size >= _LEAST_GROWTH * last:
            yield on
            last = on.size
        boxes *= _GROWTH


def level_on(
    number: int, partition: Partition, borders: Borders, survey: Survey, prepare: Callable[[Lattice], Operator]
) -> Level | None:
    grid, on = partition.grid, next(islice(_growing(partition, survey), number, None), None)
    work = _work_on(on, borders, survey) if on else None
    if on is None or work is None:
        return None
    is_rough = on.boxes.size < math.prod(survey.densities(grid.domain) * np.ptp(grid.domain, axis=1))
    return Level(lattice=on, work=work[0], table_work=work[1], prepare=partial(prepare, on), is_rough=is_rough)


def _averaging(edges: Floats, nodes: Floats, step: float) -> Floats:
    """The share of each interval in the stretch around each node."""
    return np.diff(((edges - nodes[:, None]) / step).clip(-0.5, 0.5), axis=1)


class CentreStep:
    """It takes the mean at the centre of each box. Each action has one branch. Its functions lie on `onto`."""

    allowance = 0.0

    def __init__(self, on: Lattice, borders: Borders, branches: Branches, onto: Lattice) -> None:
        means = [branch.mean(on.boxes.centres) for (branch,) in branches]
        mixtures = [branch.mixture(on.boxes.centres) for (branch,) in branches]
        laws = list(dict.fromkeys(law for mixture in mixtures for law, _ in mixture))
        noise = span_of(laws)
        folded = [borders.edges.wrapped(own).clip(*borders.window(noise).T) for own in means]
        hull = np.array([np.min(folded, axis=(0, 1)), np.max(folded, axis=(0, 1))])
        bins = Nodes.serving(onto.boxes, borders, hull, noise, turns=1).bins
        self._bins = bins = replace(bins, origin=bins.origin + bins.step / 2)
        self._extension = Extension(
            onto, borders.unrolled(onto.boxes, bins.origin - bins.step, bins.origin + bins.step * bins.shape)
        )
        edges = self._extension.lattice.boxes.edges
        self._averages = [_averaging(along, bins.nodes(axis), bins.step[axis]) for axis, along in enumerate(edges)]
        self._means, self._mixtures = [np.ascontiguousarray(own[:, None]) for own in folded], mixtures
        self._smoothings = {law: Smoothing(bins, law, as_bound=False) for law in laws}

    def _expectation(self, action: int, tables: Sequence[Table], outside: float, boxes: Ints) -> Floats:
        total = np.full((len(boxes), 1), outside)
        for table, (_, weights) in zip(tables, self._mixtures[action], strict=True):
            readings = np.zeros_like(total)
            table.add_readings(self._means[action], boxes, 1.0, readings)
            total += readings * (weights[boxes, None] if isinstance(weights, np.ndarray) else weights)
        return total

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        landed = self._extension.function(function, beyond).reshape(self._extension.lattice.boxes.shape)
        table = apply_along_axes(landed, self._averages)
        smoothed = {law: Table(self._bins, smoothing(table)) for law, smoothing in self._smoothings.items()}
        return lambda action: partial(
            self._expectation, action, [smoothed[law] for law, _ in self._mixtures[action]], beyond[0]
        )


@dataclass
class Multilinear:
    """That many `resamples` are drawn. `steps` is the horizon, if there is one."""

    partition: Partition
    kernel: TransitionKernel
    resamples: int
    steps: int | None
    assumptions: list[Assumption] = field(default_factory=list)
    name: str = "planes"
    is_proven: bool = True  # For an estimate too. The band covers its distance from the real system.

    @staticmethod
    def serves(kernel: TransitionKernel) -> bool:
        return not any(law.depends_on_state for law in kernel.laws)

    def _transforms(self) -> int:
        """Of a table along one axis, in one step. An action reuses the tables of the one before."""
        by_action = [{law for branch in own for law in branch.laws} for own in self.kernel.branches]
        made = [law for own, before in zip(by_action, [set(), *by_action], strict=False) for law in own - before]
        widths = np.ptp(self.partition.grid.domain, axis=1)
        return sum(int(part.values.any(axis=0).sum()) for law in made for part in law.parts(widths))

    @cached_property
    def survey(self) -> Survey:
        grid, kernel, every = self.partition.grid, self.kernel, self.kernel.every_branch
        coarse, slopes, ends = Lattice(grid, grid, (0,) * len(grid.axes)), [], []
        for action, branches in enumerate(kernel.branches):
            lacking = np.zeros(grid.size, bool) if kernel.without_data is None else kernel.without_data[:, action]
            known = ~lacking | lacking.all()
            for corners, _ in (branch.mean.outline(coarse) for branch in branches):
                slopes.append(slopes_of(corners[known], (grid.highs - grid.lows)[known]))
                ends += [corners.min(axis=(0, 1)), corners.max(axis=(0, 1))]
        return Survey(
            slopes=np.max(slopes, axis=0),
            deviations=np.min([np.mean([law.lengths for law in branch.laws], axis=0) for branch in every], axis=0),
            means=np.array([np.min(ends, axis=0), np.max(ends, axis=0)]),
            noise=span_of(kernel.laws),
            interpolants=len(every),
            readings=sum(min(len(branch.laws), 2) * (3 if branch.scale else 1) for branch in every),
            transforms=self._transforms(),
            breaks=kernel.breaks,
            disturbances=kernel.disturbances,
            followed=kernel.followed,
            ranges=np.max([np.ptp(one.mean.error(grid.centres), axis=0) for one in every], axis=0) * kernel.has_ranges,
            scaled=[(one.laws[0], one.scale.over(grid.lows, grid.highs)[0].min(axis=0)) for one in every if one.scale],
        )

    def _prepare(self, on: Lattice) -> Operator:
        step = disturbed(
            partial(MultilinearStep, on, self.kernel.borders, self.kernel.branches), on, self.kernel.disturbances
        )
        return contaminated(step, self.partition.grid, self.kernel, on)

    def level(self, number: int, fewest: int) -> Level | None:
        if not can_survey(self.partition.grid, 1):
            return None
        return level_on(number, self.partition, self.kernel.borders, self.survey, self._prepare)

    def _at_centres(self, on: Lattice, branches: Branches) -> Operator:
        return disturbed(partial(CentreStep, on, self.kernel.borders, branches), on, self.kernel.disturbances)

    def resampling(self, by_cell: bool) -> Resampling | None:
        grid, kernel, resamples, survey = self.partition.grid, self.kernel, self.kernel.resamples, self.survey
        if resamples is None or kernel.is_deterministic:
            return None
        readings = self.resamples * (self.steps or _ASSUMED_STEPS) * (survey.readings + 3 * survey.transforms)
        boxes = np.clip(_RESAMPLING_WORK / (readings * 2 * reading_work(len(grid.axes))), _FEWEST_BOXES, _MOST_BOXES)
        cells = grid if by_cell else Grid(dict(zip(grid.axes, grid.domain, strict=True)))
        is_wide = len(grid.axes) - len(kernel.disturbances) > 1
        on = lattice_of(self.partition, cells, survey, boxes if is_wide else _BOXES_ON_A_LINE, 0)
        assert on is not None  # It is no finer than the first level.
        by_action = contaminations(grid, kernel, on, False)

        def step(branches: Branches) -> Operator:
            return Contaminated(self._at_centres(on, branches), by_action)

        return Resampling(
            lattice=on,
            replicate=lambda number: step(resamples.draw(number)),
            alternative_fits=lambda: list(map(step, resamples.alternative_fits())),
            contaminated=lambda: contaminated(self._at_centres(on, kernel.branches), grid, kernel, on),
            count=self.resamples,
            confidence=resamples.confidence,
            has_adversary=bool(kernel.disturbances)
            or (kernel.without_data is not None and bool(kernel.without_data.any())),
            has_fronts=not all(
                np.delete(law.lengths, kernel.disturbances).all() if kernel.disturbances else law.has_density
                for law in kernel.laws
            ),
        )
