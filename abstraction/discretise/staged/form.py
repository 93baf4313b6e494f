"""A kernel as a staged model sees it: how fine the model can be, and how large it then is."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from abstraction.discretise.staged.nodes import CUBIC, Means
from abstraction.imdp.closed_loop import MealyMachine
from abstraction.imdp.partition import Partition, whole_of
from abstraction.kernel.laws import AXIS_TAIL, AxisLaw, Law, SmoothAxisLaw
from abstraction.kernel.transition import Branch, TransitionKernel
from abstraction.runtime.arrays import Floats, Ints, Mask, spread_over
from abstraction.space.grid import Grid, usual_widths
from abstraction.space.lattice import merged_edges, subdivided

_SLIVER, _DOUBLES_AT_A_CLIPPED_END = 1e-9, 4  # The first is a share of a box's usual width.

# In lengths of the noise: the widest boxes that splines serve, and hats under a smooth or another density.
_WIDEST_FOR_SPLINES, _WIDEST_FOR_HATS, _WIDEST_FOR_FLAT_HATS = 1.5, 0.8, 0.35
# Likewise the narrowest boxes and pieces that repay their cost, and the step between splines for each such density.
_NARROWEST_BOX, _NARROWEST_PIECE, _SMOOTH_STEP, _OTHER_STEP = 1 / 32, 1 / 12, 0.45, 0.3
_MOST_AXES_FOR_SPLINES = 3  # A row has over four nodes along each.
# A range of means is a quarter of the noise's length, or a share of a box that goes by the number of axes.
_RANGE, _MOST_RANGES_TO_A_BOX = 0.25, {1: 16, 2: 6, 3: 3}
_MOST_BOXES_TO_A_CELL, _PIECES_TO_A_BOX, _JOINT_STEPS = 256, (1, 2, 3, 4, 6, 8), (4, 3, 2, 1, 0.5, 0.25)
_MOST_WEIGHTS = 5.5e6  # Of all pieces, for one mean. Each is held some twenty times.
_CELLS_FOR_A_FORECAST = 200
_FEW_ENTRIES = 5e5  # Up to this size, even the plainest model of a joint law has nodes that are finer than its cells.


def _widths_at_clipped_ends(grid: Grid) -> Floats:
    """Along each axis, the width of the box that a clipped step ends in."""
    return _DOUBLES_AT_A_CLIPPED_END * np.spacing(np.abs(grid.domain).max(axis=1))


@dataclass(frozen=True, eq=False)
class Resolution:
    """Boxes along the continuous axes, with their usual `widths`. Along the `hat_axes` each is that many pieces.

    The nodes of noise whose axes depend on each other are `joint_step` boxes apart.
    """

    boxes: Grid
    widths: Floats
    hat_axes: tuple[int, ...] = ()
    pieces_to_a_box: int = 1
    has_points: bool = False
    joint_step: float = 1.0

    @property
    def has_hats(self) -> Mask:
        return np.array([axis in self.hat_axes for axis in range(len(self.widths))])

    @property
    def slivers(self) -> Floats:
        """The width along each axis below which no hat goes on across a box, and no mean slopes over it."""
        return np.maximum(_SLIVER * self.widths, 2 * _widths_at_clipped_ends(self.boxes))

    @property
    def parts(self) -> Ints:
        return np.where(self.has_hats, self.pieces_to_a_box, 1)

    @cached_property
    def pieces(self) -> Grid:
        return (
            subdivided(self.boxes, self.boxes.edges, self.has_hats * (self.parts - 0.01) / self.widths, 1) or self.boxes
        )


@lru_cache(maxsize=64)
def _has_jump(law: AxisLaw) -> bool:
    """Whether the density is far from 0 at an end of its range."""
    places = np.add.outer(law.span, np.array([-1e-3, 1e-3]) * law.length)
    return bool(np.diff(law.below(places)).max() > 1e-5)


def _spacing(law: AxisLaw, width: float, axes: int) -> tuple[float, int]:
    takes_splines = law.has_floor and axes <= _MOST_AXES_FOR_SPLINES and width <= _WIDEST_FOR_SPLINES * law.length
    if takes_splines and not _has_jump(law):
        step = _SMOOTH_STEP if isinstance(law, SmoothAxisLaw) else _OTHER_STEP
        return step * law.length * min(4 * width / law.length, 1) ** (1 / 3), CUBIC
    return min(width, max(_RANGE * law.length, width / _MOST_RANGES_TO_A_BOX.get(axes, 2))) if law.length else width, 0


def spacings(law: Law, resolution: Resolution) -> list[tuple[float, int]]:
    """For each axis, the step between two nodes, and the degree of their splines."""
    widths = resolution.widths
    if law.marginals:
        return [_spacing(axis, width, len(widths)) for axis, width in zip(law.marginals, widths, strict=True)]
    pairs = zip(widths * np.where(law.lengths > 0, resolution.joint_step, 1), law.grain, strict=True)
    return [(max(round(step / grain), 1) * grain if grain else step, 0) for step, grain in pairs]


def span_of(law: Law) -> Floats:
    """The range of the noise that the stages add, shape (2, axes)."""
    return law.reach(AXIS_TAIL) if law.marginals is None else np.array([axis.span for axis in law.marginals]).T


def _takes_hats(law: AxisLaw, width: float) -> bool:
    widest = _WIDEST_FOR_HATS if isinstance(law, SmoothAxisLaw) else _WIDEST_FOR_FLAT_HATS
    return law.has_floor and width <= widest * law.length


class _Sample(NamedTuple):
    """The means of a law over some cells: how wide each is, how wide all are, and the rows that each cell has of it."""

    widths: Floats
    extent: Floats
    rows: int


@dataclass(frozen=True)
class StagedForm:
    """A kernel whose noise is the same at every state, and the partition of its steps.

    For an estimate, a share of each step may lead `anywhere`, by cell and step. So may a step into one of the
    `unreached` states, which are the cells and exits of the whole.
    """

    partition: Partition
    kernel: TransitionKernel
    anywhere: Floats | None = None
    unreached: Mask | None = None

    @classmethod
    def of(cls, partition: Partition, kernel: TransitionKernel) -> "StagedForm | None":
        """None if the noise depends on the state."""
        return None if any(one.noise_depends_on_state for one in kernel.every_branch) else cls(partition, kernel)

    @cached_property
    def branches(self) -> list[Sequence[Branch]]:
        """Those of each step, or none if it has no data."""
        lacking = self.kernel.without_data
        return [
            own if lacking is None or not lacking[:, at].all() else () for at, own in enumerate(self.kernel.branches)
        ]

    @cached_property
    def laws(self) -> list[Law]:
        return list(dict.fromkeys(branch.laws[0] for own in self.branches for branch in own))

    @property
    def is_by_axis(self) -> bool:
        return all(law.marginals for law in self.laws)

    @cached_property
    def _cell_widths(self) -> Floats:
        return usual_widths(self.partition.grid)

    def folded(self, means: Means, law: Law) -> Means:
        """The means, moved by whole turns, or in to where all that lies further fares the same."""
        borders, edges = self.kernel.borders, self.kernel.borders.edges
        lows, highs = edges.with_round_off(means.low, means.high, law.span)
        turns = np.trunc((lows - edges.domain.mean(axis=1)) / np.where(edges.periods > 0, edges.periods, np.inf))
        lows, highs = lows - turns * edges.periods, highs - turns * edges.periods
        # The row of a node reaches one step between nodes further than the noise does.
        margin = np.maximum(2 * self._cell_widths, 1.1 * _SMOOTH_STEP * law.lengths)
        window = borders.window(span_of(law)) + np.outer(margin, [-1, 1])
        return Means(lows, highs, means.slopes).within(
            np.where(edges.periods > 0, lows, lows.clip(*window.T)),
            np.where(edges.periods > 0, np.minimum(highs, lows + edges.periods), highs.clip(*window.T)),
        )

    @cached_property
    def _samples(self) -> dict[Law, _Sample]:
        some, switching = spread_over(self.partition.grid.size, _CELLS_FOR_A_FORECAST), self.kernel.switching
        taken, samples = [one.step for *_, one in switching] if switching else list(range(len(self.branches))), {}
        for law in self.laws:
            own = [(step, one) for step, branches in enumerate(self.branches) for one in branches if one.laws[0] is law]
            ends = np.hstack([self.folded(Means.flat(*one.mean.enclosure(some)[:2]), law)[:2] for _, one in own])
            samples[law] = _Sample(
                ends[1] - ends[0], np.ptp(ends, axis=(0, 1)), sum(taken.count(step) for step, _ in own)
            )
        return samples

    def forecast(self, resolution: Resolution, share: float = 1.0) -> float:
        """About how many entries the model has, if it keeps that `share` of the actions."""
        cells, boxes, widths = np.array(self.partition.grid.shape), np.array(resolution.boxes.shape), resolution.widths
        # Each kind of state: how many boxes or pieces lie along each axis, and how many of those one state spans.
        kinds: list[tuple[Ints, Ints | int]] = [(cells, 1), *[(boxes, 1)] * bool((boxes > cells).any())]
        kinds += [(boxes, 1 + resolution.has_hats)] * bool(resolution.hat_axes)
        kinds += [(boxes * resolution.parts, 1)] * resolution.has_points
        landed, first = boxes * (1 + resolution.has_hats), 0.0
        later = bool(resolution.hat_axes) * (3 * landed.prod() + 4 * resolution.has_points * kinds[-1][0].prod())
        for law, sample in self._samples.items():
            (steps, degrees), reach = np.array(spacings(law, resolution)).T, np.ptp(span_of(law), axis=0)
            for shape, span in kinds:
                lengths = (sample.widths * (span * cells / shape / steps) + 1 + degrees).prod(axis=1)
                first += sample.rows * math.prod(shape + span - 1.0) * (lengths.mean() + (len(self.laws) > 1))
            nodes = sample.extent / steps + 1 + degrees
            if law.marginals is None:
                sums = np.minimum(sample.extent + reach, boxes * widths) / steps + 2
                # Near the domain's ends, the blocks that lead beyond it share an entry.
                shared = np.minimum(reach / steps / sums, 1) / 5
                later += (nodes * np.minimum(reach / steps + 1, sums) * (1 - shared)).prod()
                later += 2 * nodes.prod() * (reach / np.maximum(law.lengths, steps) + 1).prod() * law.grain.any()
                nodes, reach = sums, 2 * steps
            reached = (np.minimum(reach / widths, boxes) + 2) * landed / boxes
            later += reached @ [math.prod([*landed[:at], *nodes[at:]]) for at in range(len(boxes))]
        return float(share * first + later * (self.kernel.switching.modes.count if self.kernel.switching else 1))

    def first_order(self, refinement: int = 1) -> Resolution:
        """The resolution with no hats, on the cells or on a grid that many times as fine."""
        cells = self.partition.grid
        boxes = subdivided(cells, cells.edges, np.zeros(len(cells.axes)), refinement) if refinement > 1 else cells
        plain = Resolution(boxes or cells, self._cell_widths / refinement)
        finer = (replace(plain, joint_step=step) for step in sorted(_JOINT_STEPS) if step < 1 and not self.is_by_axis)
        return next((one for one in finer if self.forecast(one) <= _FEW_ENTRIES), plain)

    @cached_property
    def _units(self) -> Floats:
        """Boxes are about equally wide in these: the lengths of the noise, or with little or none, the cells' shape."""
        widths, lengths = self._cell_widths, np.min([law.lengths for law in self.laws], axis=0)
        typical = widths * np.exp(np.log((lengths / widths)[lengths > 0]).mean() if lengths.any() else 0)
        return np.where(lengths > 0, lengths.clip(typical / 4), typical)

    def _with_boxes(self, boxes: Grid, chooses: bool) -> Iterator[Resolution]:
        """The resolutions with those boxes that are worth their work."""
        widths, by_axis = usual_widths(boxes), [law.marginals for law in self.laws if law.marginals]
        axes = set(range(len(widths))) - set(self.kernel.borders.warps) if len(widths) <= _MOST_AXES_FOR_SPLINES else ()
        hat_axes = tuple(at for at in sorted(axes) if any(_takes_hats(own[at], widths[at]) for own in by_axis))
        plain = Resolution(boxes, widths)
        is_smooth = len(hat_axes) == len(widths) and all(own[1] for law in self.laws for own in spacings(law, plain))
        yield from [plain] if self.is_by_axis else (replace(plain, joint_step=step) for step in _JOINT_STEPS)
        for count in _PIECES_TO_A_BOX if hat_axes else ():
            found = Resolution(boxes, widths, hat_axes, count)
            if count > 1 and boxes.size * found.parts.prod() * (CUBIC + 2) ** len(widths) > _MOST_WEIGHTS:
                return
            yield from (found, replace(found, has_points=True)) if chooses and is_smooth else (found,)
            if (widths < _NARROWEST_PIECE * count * self._units)[found.has_hats].all():
                return

    def _error(self, resolution: Resolution, chooses: bool) -> float:
        """A rough measure of the width that a step adds, to compare resolutions by."""
        boxes = resolution.widths / self._units
        is_first_order = chooses and not resolution.has_points
        with_hats = 1.5 * boxes**4 + 0.4 * (boxes / resolution.parts) ** 2 + boxes * is_first_order
        joint = 0 if self.is_by_axis else 1.5 * resolution.joint_step * boxes
        return float((np.where(resolution.has_hats, with_hats, 1.2 * boxes) + joint).sum())

    def _edges(self, machine: MealyMachine | None) -> list[Floats]:
        """Those of the cells, the regions, the borders' blocks and a strategy. An end that clips gets a sliver."""
        partition, axes, cuts = self.partition, whole_of(self.partition).grid.axes, []
        for axis, (name, ends) in enumerate(zip(partition.grid.axes, partition.grid.domain, strict=True)):
            inward = _widths_at_clipped_ends(partition.grid)[axis] * np.array([1, -1])
            slivers = (ends + inward)[self.kernel.borders.edges.stops[axis]]
            own = machine.edges[axes.index(name)] if machine else np.empty(0)
            cuts.append(
                np.hstack([partition.region_edges[axis], partition.borders.blocks[axis], slivers, own]).clip(*ends)
            )
        return merged_edges(partition.grid, cuts)

    def resolution(self, entries: float, refines: bool, machine: MealyMachine | None = None) -> Resolution | None:
        """The best one that has about that many entries at most, if there is one. It may be for a closed loop.

        Unless it `refines`, the boxes are the cells, cut only where they must be.
        """
        whole, cells, edges = whole_of(self.partition), self.partition.grid, self._edges(machine)
        chooses, copies = machine is None and len(whole.actions) > 1, machine.memories if machine else 1

        def fits(one: Resolution) -> bool:
            return self.forecast(one) <= entries and (
                copies == 1 or copies * self.forecast(one, 1 / len(whole.actions)) <= entries
            )

        finest = np.minimum(1 / (_NARROWEST_BOX * self._units), _MOST_BOXES_TO_A_CELL / self._cell_widths)
        densities = np.ceil(np.outer(0.9 ** np.arange(60), finest * self._cell_widths) * refines).clip(1)
        found: list[Resolution] = []
        for density in np.unique(densities, axis=0):
            if (boxes := subdivided(cells, edges, (density - 0.01) / self._cell_widths * (density > 1), 1)) is None:
                break
            smallest, *others = self._with_boxes(boxes, chooses)
            if self.forecast(smallest) > entries and found and (self.is_by_axis or boxes.size > entries):
                break
            found += [smallest, *others]
        return next(filter(fits, sorted(found, key=lambda one: self._error(one, chooses))), None)
