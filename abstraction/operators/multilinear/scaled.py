"""The operator on one axis for noise whose scale depends on the state, on boxes that shrink where that scale does.

Its errors are of second order, and in proportion to the values. See docs/theory/sharpening.md.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, takewhile

import numpy as np

from abstraction.kernel.laws import Law
from abstraction.kernel.tails import tails_of
from abstraction.kernel.transition import Branch, TransitionKernel
from abstraction.operators.multilinear.relative import SUM_ERROR, RelativeMultilinear
from abstraction.operators.operator import Expectation, Extension, Level
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.space.borders import FAR
from abstraction.space.grid import with_edges
from abstraction.space.lattice import Lattice, Range, merged_edges

_NODES, _NODES_PER_BLOCK = 2**17, 64  # Of the table of a law's tails. Noise is moved by up to one node.
# On the first level, the scale changes across a box by at most that part of itself plus that floor.
_FIRST_CHANGE, _FIRST_FLOOR = 1 / 32, 2e-4
_FIRST_BOXES, _MOST_BOXES, _MOST_HALVINGS = 128, 200_000, 30
_BOXES_PER_MATRIX, _MOST_NUMBERS = 32, 5e7  # The matrices then take 400 MB.
_WORK_PER_NUMBER, _WORK_TO_PREPARE = 0.8, 130  # Nanoseconds, for a number of the matrices.
_ASSUMED_STEPS = 60  # With no step bound, the preparation is shared among that many.
_POSITION_ERROR, _LEAST_SCALE = 64 * float(np.finfo(np.float64).eps), 1e-30


class _Tail:
    """Upper bounds on `sign` P(z > a), or on `sign` (P(z > a) - 1) where that keeps more digits."""

    def __init__(self, law: Law, sign: int) -> None:
        assert law.marginals is not None
        self.cuts, self.sign = np.linspace(law.span[0, 0], law.span[1, 0], _NODES), sign
        tails, errors = tails_of(law.marginals[0], self.cuts)
        tails[:, [0, -1]], errors[:, [0, -1]] = [[0, 1], [1, 0]], 0  # What lies beyond counts as missed.
        self.median = self.cuts[np.argmax(tails[0] >= 0.5)]
        table = sign * tails * [[-1], [1]] + errors
        table = np.maximum.accumulate(table[:, ::-sign], axis=1)[:, ::-sign].clip(max=[[sign < 0], [sign > 0]])
        bends = -np.diff(table, 2, prepend=table[:, :1], append=table[:, -1:])
        self._table, self._bends = table.ravel(), np.append(bends.reshape(-1, _NODES_PER_BLOCK).max(axis=1).clip(0), 0)

    def lines(self, offsets: Floats, scales: Floats, is_right: Mask) -> Floats:
        """For each box and segment, a line along the box above the tail's average over the segment.

        `offsets` are those of the segments' ends from the mean. Shapes are (ends of a box, boxes, segments), and
        `scales` has first the least and then the greatest.
        """
        places = offsets / np.where(self.sign * offsets > 0, scales[1], scales[0])
        places = (places - self.cuts[0]) * (_NODES - 1) / np.ptp(self.cuts[[0, -1]]) - self.sign
        along_box, along_segment = np.abs(places[1] - places[0]), np.diff(places).max(axis=0)
        places = places.clip(0, _NODES - 1)
        corners = np.array([places[..., :-1], places[..., 1:]]) + _NODES * is_right
        nodes = corners.astype(np.int64)
        values = self._table[nodes]
        values += (corners - nodes) * (self._table.take(nodes + 1, mode="clip") - values)
        blocks = np.stack([nodes[0].min(axis=0), nodes[1].max(axis=0) + _NODES_PER_BLOCK], -1) // _NODES_PER_BLOCK
        bends = np.maximum.reduceat(self._bends, blocks.ravel())[::2].reshape(is_right.shape)
        most, slant = values.max(axis=(0, 1)), np.minimum(np.ptp(scales[0], axis=0) / scales[0].min(axis=0) / 4, 1)
        spread, longest = most - values.min(axis=(0, 1)), np.maximum(along_box[:, :-1], along_box[:, 1:])
        lift = slant * spread + bends * (longest**2 / 8 + along_segment**2 / 12 + 1)
        return np.where(lift < spread / 4, values.mean(axis=0) + lift, most)


class _Step:
    """A branch on a lattice. It lands within `radius` of mean + scale z, both linear between the ends of each box.

    Where no line is close to the scale, as across a jump, it has a range instead.
    """

    def __init__(self, branch: Branch, lattice: Lattice, count: int) -> None:
        boxes, interpolant, span = lattice.boxes, branch.mean.interpolant(lattice, count), branch.laws[0].span[:, 0]
        self.branch, self.means = branch, interpolant.by_box(lattice)[..., 0].T
        self.scales, off = np.ones((2, *self.means.shape)), np.zeros(boxes.size)
        if scale := branch.scale:
            ranges, off = np.array(scale.over(boxes.lows, boxes.highs)), scale.bending(boxes.lows, boxes.highs)[:, 0]
            is_close = off * np.abs(span).max() < np.ptp(ranges[..., 0], axis=0)
            lines = np.hstack([scale(boxes.lows), scale(boxes.highs)]).T
            self.scales[:], off = np.where(is_close, lines, ranges.swapaxes(1, 2)).clip(_LEAST_SCALE), off * is_close
        rounding = _POSITION_ERROR * np.abs(self.means).max(axis=0)
        self.radius = interpolant.radius[:, 0] + rounding + (off + _POSITION_ERROR) * np.abs(span).max()
        landings = (self.means + np.multiply.outer(span, self.scales)).reshape(-1, boxes.size)
        self.reach = np.array([landings.min(axis=0) - self.radius, landings.max(axis=0) + self.radius])

    def blocks(self, points: Floats) -> Iterator[tuple[slice, slice]]:
        """Runs of boxes, each with the segments between the points that its steps can reach."""
        firsts = np.arange(0, len(self.radius), _BOXES_PER_MATRIX)
        starts = np.searchsorted(points, np.minimum.reduceat(self.reach[0], firsts)).clip(1, len(points) - 1) - 1
        stops = np.searchsorted(points, np.maximum.reduceat(self.reach[1], firsts), "right").clip(1, len(points) - 1)
        return zip(map(slice, firsts, firsts + _BOXES_PER_MATRIX), map(slice, starts, stops), strict=True)

    def prepared(self, points: Floats, tails: dict[Law, list[_Tail]]) -> Callable[[Floats, Floats], Floats]:
        """The map from a function's values at the points, and its rise and fall on each segment, to its bound."""
        own = tails[self.branch.laws[0]]
        middles = self.means + self.scales[1] * own[0].median
        anchors, matrices = np.searchsorted(points, middles.mean(axis=0)).clip(max=len(points) - 1), []
        for boxes, segments in self.blocks(points):
            offsets = points[segments.start : segments.stop + 1] - self.means[:, boxes, None]
            scales, radius = self.scales[..., boxes, None], self.radius[boxes, None]
            is_right = np.arange(segments.start, segments.stop) >= anchors[boxes, None]
            lines = np.stack([tail.lines(offsets - tail.sign * radius, scales, is_right) for tail in own], axis=-1)
            lines += SUM_ERROR * np.abs(lines)
            matrices.append((lines.swapaxes(0, 1).reshape(2 * len(radius), -1), segments))

        def bound(values: Floats, changes: Floats) -> Floats:
            sums = np.concatenate([matrix @ changes[segments].ravel() for matrix, segments in matrices])
            return self.branch.weight * (sums.reshape(-1, 2) + (values + SUM_ERROR * np.abs(values))[anchors, None])

        return bound


@dataclass(frozen=True)
class _ByParts:
    """An operator that takes E f(y) as f at one point, plus the integral of its slope times the tails of y.

    f is a broken line, whose points each take the greatest of the boxes' ends from one of the `firsts` to the next.
    """

    extension: Extension
    firsts: Ints
    steps: list[list[Callable[[Floats, Floats], Floats]]]
    error: float

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        ends = np.concatenate([beyond[:1], self.extension.function(function, beyond, 0.0).ravel(), beyond[:1]])
        values = np.maximum.reduceat(ends, self.firsts)
        changes, added = np.outer(np.diff(values), [1, -1]).clip(0), self.error * max(np.ptp(values), within.width)
        return lambda action: np.add(sum(step(values, changes) for step in self.steps[action]), added).__getitem__


class ScaledLine(RelativeMultilinear):
    """The discretisation of a stated kernel on one axis, some of whose noise has a scale that depends on the state."""

    @staticmethod
    def serves(kernel: TransitionKernel) -> bool:
        is_line = len(kernel.borders.domain) == 1 and not kernel.borders.edges.periods.any()
        is_scaled = any(branch.scale for branch in kernel.every_branch)
        return kernel.is_stated and is_line and is_scaled and all(law.lengths.all() for law in kernel.laws)

    def _edges(self) -> Iterator[Floats]:
        """Ever finer boxes, which are halved until they are narrow, and the scale is nearly constant on each."""
        scales = [branch.scale for branch in self.kernel.every_branch if branch.scale]
        (edges,) = merged_edges(self.partition.grid, self.partition.region_edges)
        for part in 0.5 ** np.arange(_MOST_HALVINGS):
            for _ in range(_MOST_HALVINGS):
                lows, highs = edges[:-1, None], edges[1:, None]
                is_wide = highs - lows > part * np.ptp(edges) / _FIRST_BOXES
                for least, most in (scale.over(lows, highs) for scale in scales):
                    is_wide |= most - least > part * _FIRST_CHANGE * (most + part**2 * _FIRST_FLOOR)
                if len(edges := np.union1d(edges, (lows + highs)[is_wide] / 2)) > _MOST_BOXES:
                    return
                if len(edges) == len(lows) + 1:
                    break
            yield edges

    def _level_on(self, edges: Floats) -> Level | None:
        kernel, grid, count = self.kernel, self.partition.grid, len(self.kernel.every_branch)
        lattice = Lattice(grid, with_edges(grid, [edges]), (1,))
        steps = [[_Step(branch, lattice, count) for branch in of_action] for of_action in kernel.branches]
        reach = 2 * np.max([np.abs(step.reach).max() for step in chain(*steps)], keepdims=True)
        extension = Extension(lattice, kernel.borders.unrolled(lattice.boxes, -reach, reach))
        # A jump is a segment with no length. Between two boxes of a like size and region it is too small to be kept.
        is_even = np.abs(np.diff(np.log(np.diff(edges)))) < 1
        joins, unrolled = (
            np.setdiff1d(edges[1:-1][is_even], self.partition.region_edges[0]),
            extension.lattice.boxes.edges[0],
        )
        firsts = np.delete(np.arange(2 * len(unrolled)), 2 * np.flatnonzero(np.isin(unrolled, joins)) + 1)
        points = unrolled[firsts // 2]
        reached = sum(along.stop - along.start for step in chain(*steps) for _, along in step.blocks(points))
        if (numbers := 4 * _BOXES_PER_MATRIX * reached) > _MOST_NUMBERS or not reach[0] < FAR:
            return None

        def prepare() -> _ByParts:
            tails = {law: [_Tail(law, sign) for sign in (1, -1)] for law in kernel.laws}
            prepared = [[step.prepared(points, tails) for step in of_action] for of_action in steps]
            return _ByParts(extension, firsts, prepared, self.least_allowance + max(law.missed for law in kernel.laws))

        return Level(
            lattice=lattice,
            work=numbers * (_WORK_PER_NUMBER + _WORK_TO_PREPARE / (2 * (self.steps or _ASSUMED_STEPS) + 8)),
            prepare=prepare,
            steps_all_boxes=True,
            is_rough=np.diff(edges).max() > min(law.lengths[0] for law in kernel.laws),
            tolerance=self.tolerance,
        )

    def level(self, number: int, fewest: int) -> Level | None:
        """Of lattices that cost about the same, as they do while the grid's cells are most of the boxes, the finest."""
        chosen, most_work = None, 0.0
        for level in takewhile(bool, map(self._level_on, self._edges())):
            assert level is not None
            if level.work > most_work:
                number, most_work = number - 1, 2 * level.work
            if number < -1:
                break
            chosen = level
        return chosen if number < 0 else None
