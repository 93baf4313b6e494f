"""The operator of a kernel whose axes move independently: one sum for each axis. See docs/theory/structure.md."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from abstraction.facts import Assumption
from abstraction.imdp.partition import Partition
from abstraction.kernel.laws import AXIS_TAIL, AxisLaw
from abstraction.kernel.mean import Mean
from abstraction.operators.operator import Expectation, Extension, Level
from abstraction.runtime import limits
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.space.borders import Borders
from abstraction.space.edges import WRAP, nearest_turn
from abstraction.space.grid import Grid, half_open
from abstraction.space.lattice import Lattice, Range, merged_edges, subdivided

_MOST_KEPT = 30_000_000  # Numbers of one stage, kept for the actions that share it.
_NUMBERS_PER_BLOCK = 200_000  # They then stay in the cache.
_EDGE_TERM_ERROR = 9e-14  # Of each edge's term in the sum.

# The starts are followed but for this tail of the noise in each step, and for at most that many steps.
_UNFOLLOWED_TAIL, _MOST_STEPS = 1e-3, 200
_BOX_GROWTH = 3  # Of the boxes, from level to level.
# Nanoseconds: for each number that a sum reads, for each product in it, and for each box and action afterwards.
_WORK_PER_NUMBER, _WORK_PER_PRODUCT, _WORK_PER_BOX = 8, 0.15, 25
# It leaves room on a machine of 4 GB, where a step holds about that many copies of a function and of its largest table.
_MOST_BYTES, _WORKING_COPIES, _TABLE_COPIES = 2.5e9, 16, 4
_MOST_CORNERS = 50_000_000  # Of the boxes of one scope.


@dataclass(frozen=True, kw_only=True)
class AxisKernel:
    """The kernel of one `axis`. Each action has one of the `effects`, and each effect a law and a mean on `scope`."""

    axis: int
    scope: list[int]
    effects: Ints
    means: Sequence[Mean]
    laws: Sequence[AxisLaw]

    def part_of(self, grid: Grid) -> Grid:
        return Grid({grid.axes[at]: grid.edges[at] for at in self.scope})

    def ranges(self, boxes: Grid, effect: int) -> Floats:
        """The least and the greatest mean from each box of the scope, shape (2, boxes)."""
        part = self.part_of(boxes)
        lattice, place = Lattice(part, part, (1,) * len(self.scope)), self.scope.index(self.axis)
        interpolant = self.means[effect].interpolant(lattice, len(self.means))
        corners = interpolant.corners[lattice.corners_of, place]
        corners = nearest_turn(corners, corners[:, :1], interpolant.periods[place])
        radius = interpolant.radius[:, place]
        return np.array([corners.min(axis=1) - radius, corners.max(axis=1) + radius])

    def at_centres(self, boxes: Grid, effect: int) -> Floats:
        return self.means[effect](self.part_of(boxes).centres)[:, self.scope.index(self.axis)]


def held_before(order: Sequence[AxisKernel], stage: int) -> tuple[list[int], list[int]]:
    """The axes whose next values are known before that stage, and those whose present values are still needed."""
    return [part.axis for part in order[:stage]], sorted({at for part in order[stage:] for at in part.scope})


def _size_before(order: Sequence[AxisKernel], stage: int, shape: Sequence[int]) -> int:
    """The size of the table before that stage: the number of combinations of the values that it holds."""
    return math.prod(shape[at] for axes in held_before(order, stage) for at in axes)


def effects_from(order: Sequence[AxisKernel], stage: int) -> Ints:
    """A number for what each action does to the axes from that stage on."""
    effects = np.array([np.zeros_like(order[0].effects), *(part.effects for part in order[stage:])])
    return np.unique(effects, axis=1, return_inverse=True)[1].ravel()


def in_order(axes: Sequence[AxisKernel], shape: Sequence[int]) -> list[AxisKernel]:
    """The axes in an order that keeps the tables between them small. It is chosen greedily from the last."""
    later: list[AxisKernel] = []
    while left := [part for part in axes if all(part is not other for other in later)]:

        def held(last: AxisKernel) -> int:
            order = [*(part for part in left if part is not last), last, *later]
            return _size_before(order, len(left) - 1, shape) * (int(effects_from(order, len(left) - 1).max()) + 1)

        later.insert(0, min(left, key=held))
    return later


def _survival(law: AxisLaw, edges: Floats, means: Floats) -> Floats:
    """P(mean + noise >= edge), shape (means, edges)."""
    return 1 - law.below(edges - means[:, None]) if law.length else (means[:, None] >= edges).astype(np.float64)


@dataclass(frozen=True)
class _Table:
    """A partial sum. Each dimension is the next value of an axis, ("next", axis), or its present one, ("now", axis)."""

    values: Floats
    dimensions: list[tuple[str, int]]


def _summed(table: _Table, part: AxisKernel, shape: Sequence[int], weights: Floats, is_bound: bool) -> _Table:
    """The table, summed over the next value of one axis. `weights` has a row for each box of that axis's scope."""
    summed_over, scope = ("next", part.axis), [("now", at) for at in part.scope]
    shared, new = ([name for name in scope if (name in table.dimensions) == is_in] for is_in in (True, False))
    rest = [name for name in table.dimensions if name != summed_over and name not in shared]
    values = table.values.transpose([table.dimensions.index(name) for name in (*shared, *rest, summed_over)])
    sizes, batches = [*values.shape[:-1], *(shape[at] for _, at in new)], math.prod(values.shape[: len(shared)])
    values = values.reshape(batches, -1, values.shape[-1])
    weights = weights.reshape(*(shape[at] for at in part.scope), -1)
    weights = weights.transpose([*map(scope.index, shared), len(scope), *map(scope.index, new)])
    weights = np.ascontiguousarray(weights).reshape(batches, weights.shape[len(shared)], -1)
    if not is_bound:
        return _Table((values @ weights).reshape(sizes), [*shared, *rest, *new])
    out, rows = np.empty((*values.shape[:2], weights.shape[2])), max(_NUMBERS_PER_BLOCK // weights.shape[1], 1)
    together = max(rows // values.shape[1], 1)
    for batch in (slice(start, start + together) for start in range(0, batches, together)):
        for block in (slice(start, start + rows) for start in range(0, values.shape[1], rows)):
            rises = np.diff(values[batch, block], prepend=0, append=0)
            sums = np.concatenate([rises.clip(0), rises.clip(max=0)], axis=2) @ weights[batch]
            np.minimum(sums, values[batch, block].max(axis=2, keepdims=True, initial=0), out=out[batch, block])
    return _Table(out.reshape(sizes), [*shared, *rest, *new])


class _ByAxisOperator:
    """An operator that sums over the axes in that `order`. Unless it `is_bound`, means are taken at box centres."""

    def __init__(self, lattice: Lattice, borders: Borders, order: Sequence[AxisKernel], is_bound: bool) -> None:
        self._shape, self._order, self._is_bound = lattice.boxes.shape, order, is_bound
        means = {
            part.axis: [self._means(part, lattice, borders, effect) for effect in range(len(part.means))]
            for part in order
        }
        reach = np.empty((2, len(order)))
        for part in order:
            spans = np.array([law.reach(AXIS_TAIL) for law in part.laws])
            reach[:, part.axis] = np.min(means[part.axis]) + spans.min(), np.max(means[part.axis]) + spans.max()
        margin = 1e-9 * np.ptp(borders.domain, axis=1)
        self._extension = Extension(lattice, borders.unrolled(lattice.boxes, reach[0] - margin, reach[1] + margin))
        edges = half_open(self._extension.lattice.boxes)
        self._weights = [
            [self._weighed(law, edges[part.axis], ends) for law, ends in zip(part.laws, means[part.axis], strict=True)]
            for part in order
        ]
        self._effects = [effects_from(order, stage) for stage in range(len(order))]
        per_edge = _EDGE_TERM_ERROR + max(law.error for part in order for law in part.laws)
        self.error = sum(2 * AXIS_TAIL * (not borders.is_plain) + per_edge * len(along) for along in edges)

    def _means(self, part: AxisKernel, lattice: Lattice, borders: Borders, effect: int) -> Floats:
        ends = part.ranges(lattice.boxes, effect) if self._is_bound else part.at_centres(lattice.boxes, effect)[None]
        if borders.edges.kinds[part.axis] == WRAP:
            period = borders.edges.periods[part.axis]
            turns = np.floor((ends[0] - borders.domain[part.axis, 0]) / period)
            ends = np.minimum(ends, ends[0] + period) - period * turns
        size = np.abs(ends).max() + np.abs(borders.domain[part.axis]).max()
        blur = part.laws[effect].blur + 16 * np.spacing(size)
        return ends + blur * np.array([[-1], [1]]) if self._is_bound else ends

    def _weighed(self, law: AxisLaw, edges: Floats, means: Floats) -> Floats:
        """The weights of one axis's sum: masses of boxes, or for a bound, survival probabilities at the edges.

        Summed by parts, a function's rises count most under the greatest mean, and its falls least under the least.
        """
        if self._is_bound:
            return np.hstack([_survival(law, edges, means[1]), _survival(law, edges, means[0])])
        return -np.diff(_survival(law, edges, means[0]))

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        landed, order = self._extension.function(function, beyond), self._order
        last = _Table(landed.reshape(self._extension.lattice.boxes.shape), [("next", at) for at in range(len(order))])
        kept: dict[tuple[int, int], _Table] = {}

        def before(stage: int, action: int) -> _Table:
            if stage == len(order):
                return last
            key, part = (stage, int(self._effects[stage][action])), order[stage]
            if (summed := kept.get(key)) is None:
                weights = self._weights[stage][part.effects[action]]
                summed = _summed(before(stage + 1, action), part, self._shape, weights, self._is_bound)
                count = int(self._effects[stage].max()) + 1
                if count < len(part.effects) and count * _size_before(order, stage, self._shape) <= _MOST_KEPT:
                    kept[key] = summed
            return summed

        def under(action: int) -> Expectation:
            table = before(0, action)
            values = table.values.transpose(np.argsort([at for _, at in table.dimensions])).reshape(-1, 1)
            added = beyond[0] + self.error * within.width * len(order)
            return lambda boxes: np.minimum(values[boxes] + added, within.most)

        return under


@dataclass
class ByAxis:
    """The discretisation of independent axes by constants on boxes, finer where runs from the `starts` can get.

    `starts` are boxes, and `steps` is the horizon if there is one.
    """

    partition: Partition
    axes: Sequence[AxisKernel]
    starts: Sequence[Floats]
    steps: int | None
    assumptions: list[Assumption] = field(default_factory=list)
    name: str = "axes"
    is_proven: bool = True

    @cached_property
    def _reached(self) -> list[Mask]:
        """The cells along each axis that runs from the starts can get to. With no starts, all."""
        grid, wraps = self.partition.grid, self.partition.borders.edges.periods > 0
        if not self.starts:
            return [np.ones(count, bool) for count in grid.shape]

        def cells(axis: int, low: float, high: float) -> Mask:
            return wraps[axis] | (
                (grid.edges[axis][1:] >= min(low, grid.domain[axis, 1]))
                & (grid.edges[axis][:-1] <= max(high, grid.domain[axis, 0]))
            )

        now = ever = [np.any([cells(at, *box[at]) for box in self.starts], axis=0) for at in range(len(grid.axes))]
        ranges = [
            np.array(
                [
                    part.ranges(grid, at) + np.reshape(law.reach(_UNFOLLOWED_TAIL), (2, 1))
                    for at, law in enumerate(part.laws)
                ]
            )
            for part in self.axes
        ]
        for _ in range(min(self.steps or _MOST_STEPS, _MOST_STEPS)):
            rows_reached = [
                np.ravel_multi_index(
                    np.ix_(*(now[at] for at in part.scope)), [grid.shape[at] for at in part.scope]
                ).ravel()
                for part in self.axes
            ]
            now = [
                cells(at, by_effect[:, 0, rows].min(), by_effect[:, 1, rows].max())
                for at, (by_effect, rows) in enumerate(zip(ranges, rows_reached, strict=True))
            ]
            ever = list(map(np.logical_or, ever, now))
        return ever

    def _boxes(self, number: int, fewest: int) -> Grid | None:
        """The boxes of a level. Each level cuts further the axes whose boxes are widest beside their noise."""
        grid, parts = self.partition.grid, np.ones(len(self.axes), np.int64)
        edges = merged_edges(grid, self.partition.region_edges)
        lengths = [min(law.length for law in part.laws) for part in self.axes]
        widest = np.array([np.diff(along).max() for along in grid.edges])
        widths = widest / np.maximum(lengths, np.ptp(grid.domain, axis=1) / 200)

        def size() -> float:
            counts = zip(self._reached, parts, strict=True)
            return math.prod(float(np.where(reached, count, 1).sum()) for reached, count in counts)

        for _ in range(number):
            wanted = _BOX_GROWTH * size()
            while size() < wanted:
                parts[np.argmax(widths / parts)] += 1
        for axis, (along, reached) in enumerate(zip(grid.edges, self._reached, strict=True)):
            cuts = np.linspace(along[:-1][reached], along[1:][reached], parts[axis] + 1)[1:-1]
            edges[axis] = merged_edges(Grid({"": edges[axis]}), [edges[axis]], [cuts])[0]
        return subdivided(grid, edges, np.zeros(len(edges)), 1)

    def _work(self, boxes: Grid, order: Sequence[AxisKernel]) -> float | None:
        """The nanoseconds of a step, or None if it would not fit in memory."""
        shape = [count + 2 * (not self.partition.borders.is_plain) for count in boxes.shape]
        sizes, work = [_size_before(order, stage, shape) for stage in range(len(order) + 1)], 0.0
        for stage, part in enumerate(order):
            each = _WORK_PER_NUMBER * sizes[stage + 1] + sizes[stage] * (1 + _WORK_PER_PRODUCT * 2 * shape[part.axis])
            work += each * (effects_from(order, stage).max() + 1)
        corners = max(math.prod(2 * shape[at] for at in part.scope) for part in order)
        weights = sum(2 * len(part.means) * math.prod(shape[at] for at in (*part.scope, part.axis)) for part in order)
        numbers = _WORKING_COPIES * boxes.size + _TABLE_COPIES * max(sizes) + 2 * weights
        if corners > _MOST_CORNERS or 8 * numbers > min(_MOST_BYTES, limits.available_memory()):
            return None
        return float(work + _WORK_PER_BOX * boxes.size * len(self.partition.actions))

    def level(self, number: int, fewest: int) -> Level | None:
        grid = self.partition.grid
        if self._work(grid, in_order(self.axes, grid.shape)) is None or (boxes := self._boxes(number, fewest)) is None:
            return None
        lattice, order = Lattice(grid, boxes, (0,) * len(grid.axes)), in_order(self.axes, boxes.shape)
        if (work := self._work(boxes, order)) is None:
            return None
        operator = partial(_ByAxisOperator, lattice, self.partition.borders, order)
        # Its bounds may be too wide to tell actions apart, so its estimates choose them.
        return Level(
            lattice=lattice,
            work=work,
            prepare=partial(operator, True),
            pilot=partial(operator, False),
            is_rough=True,
            steps_all_boxes=True,
        )

    def resampling(self, by_cell: bool) -> None:
        """None, since nothing was sampled."""
