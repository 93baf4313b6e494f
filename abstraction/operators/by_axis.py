"""Steps of a kernel whose axes move independently, by one sum for each axis. See docs/theory/structure.md."""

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
from abstraction.space.lattice import Lattice, Range, breaks, divided

_MOST_KEPT = 30_000_000  # Numbers of one stage, kept for the actions that share it.
_NUMBERS_PER_BLOCK = 200_000  # They then stay in the cache.
_ROUND_OFF = 9e-14  # Of each edge's term in the sum.

# The starts are followed but for this tail of the noise in each step, and for at most that many steps.
_TAIL, _MOST_STEPS = 1e-3, 200
_GROWTH = 3  # Of the boxes, from level to level.
# Nanoseconds: for each number that a sum reads, for each product in it, and for each box and action afterwards.
_PER_NUMBER, _PER_PRODUCT, _PER_BOX = 8, 0.15, 25
# It leaves room on a machine of 4 GB, where a step holds about that many copies of a function and of its largest table.
_MOST_BYTES, _WORKING_COPIES, _TABLE_COPIES = 2.5e9, 16, 4
_MOST_CORNERS = 50_000_000  # Of the boxes of one scope.


@dataclass(frozen=True, kw_only=True)
class AxisKernel:
    """The step of one `axis`. Each action has one of the `effects`, and each of those a law and a mean on `scope`."""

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
        on, place = Lattice(part, part, (1,) * len(self.scope)), self.scope.index(self.axis)
        interpolant = self.means[effect].interpolant(on, len(self.means))
        corners = interpolant.corners[on.corners_of, place]
        corners, radius = (
            nearest_turn(corners, corners[:, :1], interpolant.periods[place]),
            interpolant.radius[:, place],
        )
        return np.array([corners.min(axis=1) - radius, corners.max(axis=1) + radius])

    def at_centres(self, boxes: Grid, effect: int) -> Floats:
        return self.means[effect](self.part_of(boxes).centres)[:, self.scope.index(self.axis)]


def held_before(order: Sequence[AxisKernel], stage: int) -> tuple[list[int], list[int]]:
    """The axes whose next values are known before that stage, and those whose present values are still needed."""
    return [one.axis for one in order[:stage]], sorted({at for one in order[stage:] for at in one.scope})


def size_before(order: Sequence[AxisKernel], stage: int, shape: Sequence[int]) -> int:
    """How many combinations of those there are."""
    return math.prod(shape[at] for axes in held_before(order, stage) for at in axes)


def effects_from(order: Sequence[AxisKernel], stage: int) -> Ints:
    """For each action, a number for what it does to the axes from that stage on."""
    effects = np.array([np.zeros_like(order[0].effects), *(one.effects for one in order[stage:])])
    return np.unique(effects, axis=1, return_inverse=True)[1].ravel()


def in_order(axes: Sequence[AxisKernel], shape: Sequence[int]) -> list[AxisKernel]:
    """The order in which they step, so that little must be held between two. It is chosen greedily from the last."""
    later: list[AxisKernel] = []
    while left := [one for one in axes if all(one is not other for other in later)]:

        def held(last: AxisKernel) -> int:
            order = [*(one for one in left if one is not last), last, *later]
            return size_before(order, len(left) - 1, shape) * (int(effects_from(order, len(left) - 1).max()) + 1)

        later.insert(0, min(left, key=held))
    return later


def _beyond(law: AxisLaw, edges: Floats, means: Floats) -> Floats:
    """The probability of reaching each edge, shape (means, edges)."""
    return 1 - law.below(edges - means[:, None]) if law.length else (means[:, None] >= edges).astype(np.float64)


@dataclass(frozen=True)
class _Table:
    """Its dimensions are the next values of some axes, as ("next", axis), and the present values of some."""

    values: Floats
    dimensions: list[tuple[str, int]]


def _summed(table: _Table, one: AxisKernel, shape: Sequence[int], weights: Floats, is_bound: bool) -> _Table:
    """Over the next value of one axis. `weights` has a row for each box of its scope."""
    own, scope = ("next", one.axis), [("now", at) for at in one.scope]
    shared, new = ([name for name in scope if (name in table.dimensions) == is_in] for is_in in (True, False))
    rest = [name for name in table.dimensions if name != own and name not in shared]
    values = table.values.transpose([table.dimensions.index(name) for name in (*shared, *rest, own)])
    sizes, batches = [*values.shape[:-1], *(shape[at] for _, at in new)], math.prod(values.shape[: len(shared)])
    values = values.reshape(batches, -1, values.shape[-1])
    weights = weights.reshape(*(shape[at] for at in one.scope), -1)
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


class ByAxisStep:
    """The axes step in that `order`. Unless it `is_bound`, it takes the means at the centres of the boxes."""

    def __init__(self, on: Lattice, borders: Borders, order: Sequence[AxisKernel], is_bound: bool) -> None:
        self._shape, self._order, self._is_bound = on.boxes.shape, order, is_bound
        means = {one.axis: [self._means(one, on, borders, effect) for effect in range(len(one.means))] for one in order}
        reach = np.empty((2, len(order)))
        for one in order:
            spans = np.array([law.reach(AXIS_TAIL) for law in one.laws])
            reach[:, one.axis] = np.min(means[one.axis]) + spans.min(), np.max(means[one.axis]) + spans.max()
        margin = 1e-9 * np.ptp(borders.domain, axis=1)
        self._extension = Extension(on, borders.unrolled(on.boxes, reach[0] - margin, reach[1] + margin))
        edges = half_open(self._extension.lattice.boxes)
        self._weights = [
            [self._weighed(law, edges[one.axis], ends) for law, ends in zip(one.laws, means[one.axis], strict=True)]
            for one in order
        ]
        self._effects = [effects_from(order, stage) for stage in range(len(order))]
        per_edge = _ROUND_OFF + max(law.error for one in order for law in one.laws)
        self.allowance = sum(2 * AXIS_TAIL * (not borders.is_plain) + per_edge * len(along) for along in edges)

    def _means(self, one: AxisKernel, on: Lattice, borders: Borders, effect: int) -> Floats:
        ends = one.ranges(on.boxes, effect) if self._is_bound else one.at_centres(on.boxes, effect)[None]
        if borders.edges.kinds[one.axis] == WRAP:
            period = borders.edges.periods[one.axis]
            ends = np.minimum(ends, ends[0] + period) - period * np.floor(
                (ends[0] - borders.domain[one.axis, 0]) / period
            )
        blur = one.laws[effect].blur + 16 * np.spacing(np.abs(ends).max() + np.abs(borders.domain[one.axis]).max())
        return ends + blur * np.array([[-1], [1]]) if self._is_bound else ends

    def _weighed(self, law: AxisLaw, edges: Floats, means: Floats) -> Floats:
        """A function gains most where it rises by the greatest mean, and loses least where it falls by the least."""
        if self._is_bound:
            return np.hstack([_beyond(law, edges, means[1]), _beyond(law, edges, means[0])])
        return -np.diff(_beyond(law, edges, means[0]))

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        landed, order = self._extension.function(function, beyond), self._order
        last = _Table(landed.reshape(self._extension.lattice.boxes.shape), [("next", at) for at in range(len(order))])
        kept: dict[tuple[int, int], _Table] = {}

        def before(stage: int, action: int) -> _Table:
            if stage == len(order):
                return last
            key, one = (stage, int(self._effects[stage][action])), order[stage]
            if (found := kept.get(key)) is None:
                weights = self._weights[stage][one.effects[action]]
                found = _summed(before(stage + 1, action), one, self._shape, weights, self._is_bound)
                count = int(self._effects[stage].max()) + 1
                if count < len(one.effects) and count * size_before(order, stage, self._shape) <= _MOST_KEPT:
                    kept[key] = found
            return found

        def under(action: int) -> Expectation:
            table = before(0, action)
            values = table.values.transpose(np.argsort([at for _, at in table.dimensions])).reshape(-1, 1)
            added = beyond[0] + self.allowance * within.width * len(order)
            return lambda boxes: np.minimum(values[boxes] + added, within.most)

        return under


@dataclass
class ByAxis:
    """`starts` are boxes, and `steps` is the horizon if there is one."""

    partition: Partition
    axes: Sequence[AxisKernel]
    starts: Sequence[Floats]
    steps: int | None
    assumptions: list[Assumption] = field(default_factory=list)
    name: str = "axes"
    is_proven: bool = True

    @cached_property
    def _reached(self) -> list[Mask]:
        """For each axis, the cells along it that the starts can get to. With no starts, all."""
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
            np.array([one.ranges(grid, at) + np.reshape(law.reach(_TAIL), (2, 1)) for at, law in enumerate(one.laws)])
            for one in self.axes
        ]
        for _ in range(min(self.steps or _MOST_STEPS, _MOST_STEPS)):
            held = [
                np.ravel_multi_index(
                    np.ix_(*(now[at] for at in one.scope)), [grid.shape[at] for at in one.scope]
                ).ravel()
                for one in self.axes
            ]
            now = [
                cells(at, own[:, 0, rows].min(), own[:, 1, rows].max())
                for at, (own, rows) in enumerate(zip(ranges, held, strict=True))
            ]
            ever = list(map(np.logical_or, ever, now))
        return ever

    def _boxes(self, number: int, fewest: int) -> Grid | None:
        """Each level cuts in two or more the axes whose boxes are widest beside their noise."""
        grid, parts = self.partition.grid, np.ones(len(self.axes), np.int64)
        edges, lengths = (
            breaks(grid, self.partition.region_edges),
            [min(law.length for law in one.laws) for one in self.axes],
        )
        widths = np.array([np.diff(own).max() for own in grid.edges]) / np.maximum(
            lengths, np.ptp(grid.domain, axis=1) / 200
        )

        def size() -> float:
            return math.prod(
                float(np.where(reached, count, 1).sum()) for reached, count in zip(self._reached, parts, strict=True)
            )

        for _ in range(number):
            wanted = _GROWTH * size()
            while size() < wanted:
                parts[np.argmax(widths / parts)] += 1
        for axis, (own, reached) in enumerate(zip(grid.edges, self._reached, strict=True)):
            cuts = np.linspace(own[:-1][reached], own[1:][reached], parts[axis] + 1)[1:-1]
            edges[axis] = breaks(Grid({"": edges[axis]}), [edges[axis]], [cuts])[0]
        return divided(grid, edges, np.zeros(len(edges)), 1)

    def _work(self, boxes: Grid, order: Sequence[AxisKernel]) -> float | None:
        """None if it would not fit in memory. Beyond the edges of the domain there may be a few more boxes."""
        shape = [count + 2 * (not self.partition.borders.is_plain) for count in boxes.shape]
        sizes, work = [size_before(order, stage, shape) for stage in range(len(order) + 1)], 0.0
        for stage, one in enumerate(order):
            each = _PER_NUMBER * sizes[stage + 1] + sizes[stage] * (1 + _PER_PRODUCT * 2 * shape[one.axis])
            work += each * (effects_from(order, stage).max() + 1)
        corners = max(math.prod(2 * shape[at] for at in one.scope) for one in order)
        weights = sum(2 * len(one.means) * math.prod(shape[at] for at in (*one.scope, one.axis)) for one in order)
        numbers = _WORKING_COPIES * boxes.size + _TABLE_COPIES * max(sizes) + 2 * weights
        if corners > _MOST_CORNERS or 8 * numbers > min(_MOST_BYTES, limits.available_memory()):
            return None
        return float(work + _PER_BOX * boxes.size * len(self.partition.actions))

    def level(self, number: int, fewest: int) -> Level | None:
        grid = self.partition.grid
        if self._work(grid, in_order(self.axes, grid.shape)) is None or (boxes := self._boxes(number, fewest)) is None:
            return None
        on, order = Lattice(grid, boxes, (0,) * len(grid.axes)), in_order(self.axes, boxes.shape)
        if (work := self._work(boxes, order)) is None:
            return None
        step = partial(ByAxisStep, on, self.partition.borders, order)
        # Its bounds may be too wide to tell actions apart, so its estimates choose them.
        return Level(
            lattice=on,
            work=work,
            prepare=partial(step, True),
            pilot=partial(step, False),
            is_rough=True,
            steps_all_boxes=True,
        )

    def resampling(self, by_cell: bool) -> None:
        """Nothing was sampled."""
