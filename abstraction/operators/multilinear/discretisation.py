"""The discretisation of any kernel by multilinear functions on boxes. Resamples are compared at the boxes' centres."""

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
from abstraction.operators.multilinear.operator import MultilinearOperator, most_laws, with_common_error
from abstraction.operators.multilinear.table import Nodes, Smoothing
from abstraction.operators.multilinear.table_jit import MOST_NODES
from abstraction.operators.operator import Expectation, Extension, Level, Operator, Resampling
from abstraction.operators.smoothing import Table, reading_work
from abstraction.runtime import limits
from abstraction.runtime.arrays import Floats, Ints
from abstraction.space.borders import Borders
from abstraction.space.grid import Grid, usual_widths, with_edges
from abstraction.space.lattice import Lattice, Range, fits_in_memory, merged_edges, subdivided

# The first level takes a few milliseconds a step. Each next has enough more boxes that its gain shows.
_FIRST_BOXES, _FIRST_ON_A_LINE, _BOX_GROWTH, _LEAST_BOX_GROWTH = 8000, 500, 3, 1.2
# A box's image meets 3^axes nodes, so beyond this many axes no useful lattice fits the budget.
_MOST_AXES = 5
# Where no noise sets the scale on which a value changes along an axis, this many parts of its range do.
_PARTS_OF_RANGE = 40
_ROUNDS_FOR_A_FACTOR = 5
_STEEPEST = 1e9  # No lattice follows a steeper mean, and the squares of its slopes could overflow.
_STEPS_FELT = 4  # An axis that is only followed pushes the others for about this many steps.
_LEAST_DENSITY = 0.01  # Boxes for the whole range of a disturbance that has next to no effect.
# It leaves room on a machine of 4 GB, where a step holds about that many copies of a function and of a table.
_MOST_BYTES, _WORKING_COPIES, _TABLE_COPIES = 2.5e9, 10, 8
_MEAN_ROUND_OFF = 1e-13  # About, as a part of the mean's largest value.
_WORK_PER_LAW = 1e5  # Nanoseconds that Python spends on a table, however small.

# For all resamples together, in nanoseconds: about half of the default budget.
_RESAMPLING_WORK = 12e9
# Fewer boxes would blur the differences between resamples, and more would not change the band.
_FEWEST_BOXES, _MOST_BOXES, _BOXES_ON_A_LINE = 4000, 40_000, 500
# With no step bound a resample starts near its answer, and takes about this many sweeps.
_ASSUMED_STEPS = 30


def _whole_along(grid: Grid, axes: Sequence[int]) -> Grid:
    return with_edges(grid, [edges[[0, -1]] if axis in axes else edges for axis, edges in enumerate(grid.edges)])


def _collapsed(lattice: Lattice, axes: Sequence[int]) -> Lattice:
    """The lattice with a single box along each of those axes."""
    return Lattice(_whole_along(lattice.cells, axes), _whole_along(lattice.boxes, axes), lattice.degrees)


@dataclass(frozen=True)
class _DisturbedOperator:
    """An operator that first takes a function's maximum along the disturbances' `axes`."""

    operator: Operator
    lattice: Lattice
    axes: Sequence[int]

    @property
    def error(self) -> float:
        return self.operator.error

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        shape, terms = self.lattice.boxes.shape, np.add(self.lattice.degrees, 1)
        most = function.reshape(*shape, *terms)
        for axis in (*self.axes, *np.add(self.axes, len(shape))):
            most = most.max(axis=axis, keepdims=True)
        flattened = np.broadcast_to(most, (*most.shape[: len(shape)], *terms)).reshape(-1, self.lattice.terms)
        return self.operator(flattened, beyond, within)


def disturbed(make: Callable[[Lattice], Operator], lattice: Lattice, axes: Sequence[int]) -> Operator:
    """The operator that `make` gives for functions on a lattice, with the worst case taken along the `axes`."""
    return _DisturbedOperator(make(_collapsed(lattice, axes)), lattice, axes) if axes else make(lattice)


@dataclass(frozen=True, kw_only=True)
class Survey:
    """A rough picture of a kernel, to plan lattices by. `slopes[i, j]` is a usual large |d mean_i / d x_j|.

    `means` and `noise` are ranges, of shape (2, axes). A step has that many `interpolants`, `readings` of a table for
    each box, and `transforms` of a table along one axis. `breaks` are edges that the lattice should have.
    If the noise has `bins`, a step holds that many more `tables`. `scaled` has each law whose scale depends on the
    state, with the least scale along each axis. A mean's own uncertainty varies by about `ranges` over the domain.
    Only that part widens what a box reads, since the least of it, the `common_error`, goes into the tables.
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
    common_error: Floats | float = 0.0
    scaled: Sequence[tuple[Law, Floats]] = ()

    def densities(self, domain: Floats) -> Floats:
        """Boxes for each unit of length, up to a factor: the image of a box is then alike in all directions."""
        is_noisy, ranges = self.deviations > 0, np.ptp(domain, axis=1)
        slopes = np.fmin(self.slopes, _STEEPEST * ranges[:, None] / ranges)
        through_noise = np.linalg.norm(slopes[is_noisy] / self.deviations[is_noisy, None], axis=0)
        per_length = np.maximum(through_noise, _PARTS_OF_RANGE / ranges)
        per_length[is_noisy] = 1 / self.deviations[is_noisy]
        per_length[[*self.disturbances, *self.followed]] = 0
        pushes = np.linalg.norm(slopes * per_length[:, None], axis=0)
        per_length[list(self.followed)] = _STEPS_FELT * pushes[list(self.followed)]
        # The table's nodes are as far apart as the boxes, so those must follow the noise even if the mean is flat.
        least = np.maximum(per_length / 2, _LEAST_DENSITY / ranges)
        return np.maximum(np.linalg.norm(slopes * per_length[:, None], axis=0), least)


def _lattice_of(partition: Partition, cells: Grid, survey: Survey, boxes: float, degree: int) -> Lattice | None:
    """A lattice of about that many boxes, which divide the cells evenly and are then cut at the regions' edges."""
    domain, densities = cells.domain, survey.densities(cells.domain)
    factor = (boxes / math.prod(densities * np.ptp(domain, axis=1))) ** (1 / len(domain))
    # A lattice has all the cells of an axis that matters little, which leaves fewer boxes for the others.
    for _ in range(_ROUNDS_FOR_A_FACTOR * bool(survey.disturbances or survey.followed)):
        counts = np.maximum(factor * densities * np.ptp(domain, axis=1), cells.shape)
        factor *= (boxes / counts.prod()) ** (1 / max(np.sum(counts > cells.shape), 1))
    half_a_box = 0.5 / np.array([np.diff(edges).max() for edges in cells.edges])
    even = subdivided(cells, cells.edges, factor * densities - half_a_box, 1)
    if even is None:
        return None
    wanted = list(map(np.append, even.edges, survey.breaks))
    edges = merged_edges(cells, partition.region_edges, wanted)
    if math.prod(map(len, edges)) > limits.MAX_CELLS:
        return None
    return Lattice(cells, Grid(dict(zip(cells.axes, edges, strict=True))), (degree,) * len(domain))


def _slopes_of(corners: Floats, widths: Floats) -> Floats:
    """A `Survey`'s slopes, from means of shape (boxes, corners, axes). A quantile, as a few boxes may hold a jump."""
    boxes, _, axes = corners.shape
    cubes = corners.reshape(boxes, *[2] * axes, axes)
    rises = [np.abs(np.diff(cubes, axis=1 + axis)).reshape(boxes, -1, axes).max(axis=1) for axis in range(axes)]
    return np.quantile(np.stack(rises, axis=2) / widths[:, None], 0.9, axis=0)


def _work_on(lattice: Lattice, borders: Borders, survey: Survey) -> tuple[float, float] | None:
    """About the nanoseconds of one step, and those of its tables alone. None if it would not fit in memory."""
    axes, onto = len(lattice.degrees), _collapsed(lattice, survey.disturbances).boxes
    widths = usual_widths(onto)
    noise = with_common_error(survey.noise, survey.common_error, onto)
    nodes = Nodes.serving(onto, borders, survey.means, noise, bins=survey.bins).bins.size
    at_scales = [most_laws(law, least, widths) for law, least in survey.scaled]
    numbers = lattice.size * _WORKING_COPIES + lattice.boxes.size * axes * (2 * survey.interpolants + 4)
    numbers += nodes * (_TABLE_COPIES + survey.tables + 2 * max(at_scales, default=0))
    read = float(np.prod(3 + 2 * survey.ranges / widths))
    if 8 * numbers > min(_MOST_BYTES, limits.available_memory()) or read > max(MOST_NODES / 2, 3**axes):
        return None
    for_scales = sum(at_scales) * (40 * axes * nodes + _WORK_PER_LAW)
    tables = 10 * lattice.size + nodes * (10 + 15 * survey.transforms) + for_scales
    return lattice.boxes.size * survey.readings * (20 + 10 * read) + tables, tables


def _growing_lattices(partition: Partition, survey: Survey) -> Iterator[Lattice]:
    """The lattices of the levels. One with hardly more boxes than the last is skipped, as its gain says nothing."""
    grid, last = partition.grid, 0.0
    boxes = max(grid.size, _FIRST_BOXES if len(grid.axes) > 1 else _FIRST_ON_A_LINE)
    while lattice := _lattice_of(partition, grid, survey, boxes, 1):
        if lattice.size >= _LEAST_BOX_GROWTH * last:
            yield lattice
            last = lattice.size
        boxes *= _BOX_GROWTH


def _averaging(edges: Floats, nodes: Floats, step: float) -> Floats:
    """The share of each interval in the stretch around each node."""
    return np.diff(((edges - nodes[:, None]) / step).clip(-0.5, 0.5), axis=1)


class _CentreOperator:
    """An estimate, and no bound, that takes the mean at the centre of each box.

    Each action has one branch. It takes functions on `onto`, and gives their expectations on `lattice`.
    """

    error = 0.0

    def __init__(self, lattice: Lattice, borders: Borders, branches: Branches, onto: Lattice) -> None:
        means = [branch.mean(lattice.boxes.centres) for (branch,) in branches]
        mixtures = [branch.mixture(lattice.boxes.centres) for (branch,) in branches]
        laws = list(dict.fromkeys(law for mixture in mixtures for law, _ in mixture))
        noise = span_of(laws)
        folded = [borders.edges.wrapped(of_action).clip(*borders.window(noise).T) for of_action in means]
        enclosure = np.array([np.min(folded, axis=(0, 1)), np.max(folded, axis=(0, 1))])
        bins = Nodes.serving(onto.boxes, borders, enclosure, noise, turns=1).bins
        self._bins = bins = replace(bins, origin=bins.origin + bins.step / 2)
        unrolled = borders.unrolled(onto.boxes, bins.origin - bins.step, bins.origin + bins.step * bins.shape)
        self._extension = Extension(onto, unrolled)
        edges = self._extension.lattice.boxes.edges
        self._averages = [_averaging(along, bins.nodes(axis), bins.step[axis]) for axis, along in enumerate(edges)]
        self._means, self._mixtures = [np.ascontiguousarray(of_action[:, None]) for of_action in folded], mixtures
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
    """The discretisation of a kernel by multilinear functions, with a bootstrap of that many `resamples`.

    `steps` is the horizon, if there is one.
    """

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
        """The number of FFTs along one axis in a step. An action reuses the tables of the one before."""
        by_action = [{law for branch in of_action for law in branch.laws} for of_action in self.kernel.branches]
        pairs = zip(by_action, [set(), *by_action], strict=False)
        made = [law for of_action, before in pairs for law in of_action - before]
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
                slopes.append(_slopes_of(corners[known], (grid.highs - grid.lows)[known]))
                ends += [corners.min(axis=(0, 1)), corners.max(axis=(0, 1))]
        errors, means = np.array([branch.mean.error(grid.centres) for branch in every]), np.array(ends)
        return Survey(
            slopes=np.max(slopes, axis=0),
            deviations=np.min([np.mean([law.lengths for law in branch.laws], axis=0) for branch in every], axis=0),
            means=np.array([means.min(axis=0), means.max(axis=0)]),
            noise=span_of(kernel.laws),
            common_error=errors.min(axis=1).max(axis=0) + _MEAN_ROUND_OFF * np.abs(means).max(axis=0),
            interpolants=len(every),
            readings=sum(min(len(branch.laws), 2) * (3 if branch.scale else 1) for branch in every),
            transforms=self._transforms(),
            breaks=kernel.breaks,
            disturbances=kernel.disturbances,
            followed=kernel.followed,
            ranges=np.ptp(errors, axis=1).max(axis=0) * kernel.has_ranges,
            scaled=[
                (branch.laws[0], branch.scale.over(grid.lows, grid.highs)[0].min(axis=0))
                for branch in every
                if branch.scale
            ],
        )

    def _prepare(self, lattice: Lattice) -> Operator:
        make = partial(MultilinearOperator, lattice, self.kernel.borders, self.kernel.branches)
        operator = disturbed(make, lattice, self.kernel.disturbances)
        return contaminated(operator, self.partition.grid, self.kernel, lattice)

    def level(self, number: int, fewest: int) -> Level | None:
        grid = self.partition.grid
        if len(grid.axes) > _MOST_AXES or not fits_in_memory(Lattice(grid, grid, (0,) * len(grid.axes)), 1, 1):
            return None
        lattice = next(islice(_growing_lattices(self.partition, self.survey), number, None), None)
        if lattice is None or (work := _work_on(lattice, self.kernel.borders, self.survey)) is None:
            return None
        is_rough = lattice.boxes.size < math.prod(self.survey.densities(grid.domain) * np.ptp(grid.domain, axis=1))
        prepare = partial(self._prepare, lattice)
        return Level(lattice=lattice, work=work[0], table_work=work[1], prepare=prepare, is_rough=is_rough)

    def _at_centres(self, lattice: Lattice, branches: Branches) -> Operator:
        make = partial(_CentreOperator, lattice, self.kernel.borders, branches)
        return disturbed(make, lattice, self.kernel.disturbances)

    def resampling(self, by_cell: bool) -> Resampling | None:
        grid, kernel, resamples, survey = self.partition.grid, self.kernel, self.kernel.resamples, self.survey
        if resamples is None or kernel.is_deterministic:
            return None
        readings = self.resamples * (self.steps or _ASSUMED_STEPS) * (survey.readings + 3 * survey.transforms)
        boxes = np.clip(_RESAMPLING_WORK / (readings * 2 * reading_work(len(grid.axes))), _FEWEST_BOXES, _MOST_BOXES)
        cells = grid if by_cell else Grid(dict(zip(grid.axes, grid.domain, strict=True)))
        is_wide = len(grid.axes) - len(kernel.disturbances) > 1
        lattice = _lattice_of(self.partition, cells, survey, boxes if is_wide else _BOXES_ON_A_LINE, 0)
        assert lattice is not None  # It is no finer than the first level.
        by_action = contaminations(grid, kernel, lattice, False)

        def operator_of(branches: Branches) -> Operator:
            return Contaminated(self._at_centres(lattice, branches), by_action)

        return Resampling(
            lattice=lattice,
            replicate=lambda number: operator_of(resamples.draw(number)),
            alternative_fits=lambda: list(map(operator_of, resamples.alternative_fits())),
            contaminated=lambda: contaminated(self._at_centres(lattice, kernel.branches), grid, kernel, lattice),
            count=self.resamples,
            confidence=resamples.confidence,
            has_adversary=bool(kernel.disturbances)
            or (kernel.without_data is not None and bool(kernel.without_data.any())),
            has_fronts=not all(
                np.delete(law.lengths, kernel.disturbances).all() if kernel.disturbances else law.has_density
                for law in kernel.laws
            ),
        )
