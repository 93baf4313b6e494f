"""The operator on multilinear functions, for any additive noise or none. See docs/theory/sharpening.md."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter, maximum_filter1d, minimum_filter1d

from abstraction.kernel.laws import AxisLaw, Independent, Law, Part, span_of
from abstraction.kernel.mean import Resets
from abstraction.kernel.transition import Branch, Branches, Mixture, Scale
from abstraction.operators.multilinear.table import Convolutions, Nodes, Smoothed, Tables
from abstraction.operators.multilinear.table_jit import add_planes
from abstraction.operators.operator import Expectation, Extension
from abstraction.operators.smoothing import Component, greatest_mixture
from abstraction.runtime.arrays import Floats, Ints
from abstraction.space.borders import Borders
from abstraction.space.grid import Grid, half_open, usual_widths
from abstraction.space.lattice import Lattice, Range

# The error between two scales falls with the square of their distance, and that of a box with its width.
_DISTANCE_PER_ROOT_WIDTH, _GREATEST_DISTANCE = 0.5, 0.5
# The distribution function is read this often between two scales, in four blocks. The gaps add 0.1% of that distance.
_READINGS, _READING_BLOCKS = 512, 4
_NEAR_ZERO = 1e-4  # In lengths of the noise. All nearer offsets share one bound.
_FLAT_BLOCK_RANGE = 1e-10  # Over a block that varies by less, a plane would only fit the round-off of the FFT.
_WEIGHTS_ERROR = 1e-12  # The weights of a mixture sum to 1 to well within this.


@cache
def _deviations(law: AxisLaw, distance: float, side: int) -> tuple[Floats, Floats]:
    """Offsets on one side of 0, and between each two, how far a distribution function is from that of its mixture.

    Along the logarithm of the offset, the mixture interpolates it. That errs by a quarter of the distance times the
    spread of the slopes, and by the rise between two readings, twice.
    """
    first, last = math.log(_NEAR_ZERO * law.length) - 2 * distance, math.log(np.abs(law.span).max()) + 4 * distance
    blocks, size = math.ceil((last - first) / distance * _READING_BLOCKS), _READINGS // _READING_BLOCKS
    offsets = np.exp(first + np.arange(blocks * size + 1) * distance / _READINGS)
    rises = np.abs(np.diff(below := law.below(side * offsets))).reshape(blocks, size)
    most = maximum_filter1d(rises.max(axis=1), _READING_BLOCKS + 1)
    least = minimum_filter1d(rises.min(axis=1), _READING_BLOCKS + 1)
    errors = maximum_filter1d(_READINGS / 4 * (most - least) + 2 * most, _READING_BLOCKS + 1)[2 * _READING_BLOCKS :]
    near_zero = abs(below[3 * _READINGS] - law.below(np.zeros(1))[0])
    return np.append(0, offsets[2 * _READINGS :: size]), np.concatenate([[near_zero], errors, [0]])


@dataclass(frozen=True)
class _AtScale(AxisLaw):
    """A `law` times a `factor`. In a mixture it serves for scales up to `distance` away in their logarithm.

    If it `is_least`, it serves for all smaller ones too.
    """

    law: AxisLaw
    factor: float
    distance: float
    is_least: bool

    def __post_init__(self) -> None:
        vars(self).update(length=self.law.length * self.factor, is_bounded=self.law.is_bounded, error=self.law.error)

    def below(self, offsets: Floats) -> Floats:
        return self.law.below(offsets / self.factor)

    def reach(self, tail: float) -> tuple[float, float]:
        low, high = self.law.reach(tail)
        return low * self.factor, high * self.factor

    def quantiles(self, chances: Floats) -> Floats:
        return self.law.quantiles(chances) * self.factor

    @property
    def span(self) -> tuple[float, float]:
        return self.law.span[0] * self.factor, self.law.span[1] * self.factor

    @property
    def missed(self) -> float:
        """The probability of its own tails, and in the `doubt` that of the mixture's and the true law's."""
        return 3 * self.law.missed

    def _doubts_on(self, side: int, nodes: Floats) -> Floats:
        """A bound on the distribution function's error in each gap between the nodes, which go outward from 0."""
        offsets, errors = _deviations(self.law, self.distance, side)
        holders = np.searchsorted(offsets, nodes / self.factor, "right") - 1
        doubts = np.maximum(np.maximum.reduceat(errors, holders)[:-1], errors[holders[1:]])
        return doubts + self.is_least * np.abs((side > 0) - self.below(side * nodes[:-1]))

    def doubt(self, step: float) -> tuple[Floats, Floats]:
        """Nodes, and a bound for the gap after each that holds for a mean up to one step away."""
        widest = min(self.factor * math.exp(self.distance), 1)
        ends = zip((-1, 1), self.law.span, strict=True)
        below, above = (math.ceil(max(side * end, 0) * widest / step) + 1 for side, end in ends)
        sides = [self._doubts_on(side, step * np.arange(count + 1.0)) for side, count in ((-1, below), (1, above))]
        doubts = maximum_filter1d(np.pad(np.append(sides[0][::-1], sides[1]), 1), 3)
        return step * np.arange(-below - 1.0, above + 1), doubts


@dataclass(frozen=True)
class _AtScales(Independent):
    """A law with each axis at one scale of its ladder. `whole` is the law at a scale of 1."""

    whole: Law

    @property
    def span(self) -> Floats:
        """The range of the whole law and of 0. The doubts pass it by two nodes at most."""
        return np.array([self.whole.span[0].clip(max=0), self.whole.span[1].clip(0)])

    def parts(self, step: Floats) -> Sequence[Part]:
        parts = list(super().parts(step))
        for number, axis in enumerate(np.flatnonzero(self.lengths)):
            if isinstance(law := self.axes[axis], _AtScale):
                nodes, doubts = law.doubt(step[axis])
                parts[number] = parts[number]._replace(doubt=Part(np.outer(nodes, np.eye(len(step))[axis]), doubts))
        return parts


class _ScaleShare(NamedTuple):
    """A law at fixed scales, with a weight from `least` to `most` in each of the `boxes`."""

    law: Law
    boxes: Ints
    least: Floats
    most: Floats


class _Ladder(NamedTuple):
    """The fixed scales of one axis: exp(-k `distance`) for k up to `last`."""

    distance: float
    last: int
    is_cut_short: bool


def _ladder(law: AxisLaw, width: float, least: float) -> _Ladder:
    """The ladder for boxes that wide and scales down to `least`. Noise far narrower than a box needs no rung."""
    off_centre = law.length / (law.length + abs(float(law.quantiles(np.array([0.5]))[0])))
    distance = min(_DISTANCE_PER_ROOT_WIDTH * math.sqrt(width / law.length * off_centre), _GREATEST_DISTANCE)
    floor = min(width / law.length / 2, 1)
    return _Ladder(distance, math.ceil(-math.log(min(max(least, floor), 1)) / distance), least <= floor)


def with_common_error(noise: Floats, error: Floats | float, boxes: Grid) -> Floats:
    """The range that tables serve: the noise's, and what every mean may be off by, if that is a box or more."""
    return noise + np.outer([-1, 1], error * (error >= usual_widths(boxes)))


def most_laws(law: Law, least: Floats, widths: Floats) -> int:
    """About how many laws at fixed scales there are for boxes that wide, if the scales go down to `least`."""
    along = zip(law.marginals or (), widths, least, strict=True)
    return math.prod(_ladder(marginal, width, end).last + 1 for marginal, width, end in along if end < 1)


def _scale_shares(law: Law, scale: Scale, boxes: Grid) -> list[_ScaleShare]:
    """The laws at fixed scales whose mixture stands for a scale that depends on the state.

    Each scale shares its weight between the two rungs around it, by its logarithm.
    """
    assert law.marginals is not None
    (least, most), widths = scale.over(boxes.lows, boxes.highs), usual_widths(boxes)
    by_axis: list[Sequence[tuple[AxisLaw, Ints, Floats, Floats]]] = []
    for axis, marginal in enumerate(law.marginals):
        if not scale.varies[axis]:
            by_axis.append([(marginal, np.arange(boxes.size), np.ones(boxes.size), np.ones(boxes.size))])
            continue
        ladder, rungs = _ladder(marginal, widths[axis], least[:, axis].min()), []
        first, last = (
            (-np.log(end[:, axis].clip(1e-300)) / ladder.distance).clip(0, ladder.last) for end in (most, least)
        )
        for rung in range(ladder.last + 1):
            near = np.flatnonzero((first < rung + 1) & (last > rung - 1))
            low, high = first[near] - rung, last[near] - rung
            is_least = ladder.is_cut_short and rung == ladder.last
            at_scale = _AtScale(marginal, math.exp(-rung * ladder.distance), ladder.distance, is_least)
            rungs.append((at_scale, near, (1 - np.maximum(-low, high)).clip(0), 1 - np.abs(np.clip(0, low, high))))
        by_axis.append(rungs)
    shares = []
    for chosen in product(*by_axis):
        _, kept, lower, upper = chosen[0]
        for _, others, low, high in chosen[1:]:
            _, here, there = np.intersect1d(kept, others, assume_unique=True, return_indices=True)
            kept, lower, upper = kept[here], lower[here] * low[there], upper[here] * high[there]
        if len(kept):
            shares.append(_ScaleShare(_AtScales(tuple(part[0] for part in chosen), law), kept, lower, upper))
    return shares


def _ends(rows: Floats) -> Floats:
    """The least and the greatest of each column. NumPy is several times slower to reduce short rows together."""
    return np.array([(column.min(), column.max()) for column in rows.T]).T


@dataclass(frozen=True)
class _BranchOnTable:
    """A branch on the table: its mean at the lattice's `corners`, and how far it may be off in each box.

    `resets` are the axes that it sets to one exact value, with no noise, each with that value.
    If the scale of its noise depends on the state, the `shares` stand for the one law of its `mixture`.
    Its tables have the greatest value within `dilation` nodes, which takes that much off the radius.
    """

    corners: Floats
    radius: Floats
    periods: Floats
    resets: Resets
    mixture: Mixture
    shares: Sequence[_ScaleShare]
    dilation: tuple[int, ...] = ()

    @classmethod
    def of(cls, branch: Branch, lattice: Lattice, mean_count: int, borders: Borders) -> "_BranchOnTable":
        """The branch, still in the units of the state.

        A function is read at a reset's very value, and not at the table's nodes. So that mean may be anywhere.
        """
        interpolant, mixture = branch.mean.interpolant(lattice, mean_count), branch.mixture(lattice.boxes.centres)
        shares = _scale_shares(branch.laws[0], branch.scale, lattice.boxes) if branch.scale else []
        point, (low, high), radius = borders.domain.mean(axis=1), borders.domain.T, interpolant.radius
        exact = [
            (axis, value) for axis, value in interpolant.constants if not any(law.lengths[axis] for law, _ in mixture)
        ]
        for axis, value in exact:
            point[axis] = value
        point = borders.edges.applied(point)
        resets = tuple((axis, point[axis]) for axis, _ in exact if low[axis] <= point[axis] <= high[axis])
        for axis, _ in resets:
            interpolant.corners[:, axis], radius[:, axis] = (low[axis] + high[axis]) / 2, 0
        return cls(interpolant.corners, radius, interpolant.periods, resets, mixture, shares)

    @property
    def laws(self) -> list[Law]:
        return [share.law for share in self.shares] or [law for law, _ in self.mixture]

    def table_of(self, law: Law) -> "_TableKey":
        return law, self.resets, self.dilation

    def on_table(self, nodes: Nodes) -> "_BranchOnTable":
        """The same branch, in units of the table's steps."""
        radius = self.radius / nodes.bins.step
        dilation = np.floor(_ends(radius)[0]).clip(max=nodes.bins.shape).astype(np.int64)
        counts = tuple(dilation.tolist()) if dilation.any() else ()
        return replace(self, corners=nodes.places(self.corners), radius=radius - dilation, dilation=counts)

    @property
    def enclosure(self) -> Floats:
        return _ends(self.corners) + np.outer([-1, 1], _ends(self.radius)[1])


_TableKey = tuple[Law, Resets, tuple[int, ...]]


def _dilated(table: Floats, nodes: Nodes, dilation: tuple[int, ...]) -> Floats:
    """A table that lies above this one at every shift by up to `dilation` nodes, within the window."""
    if not dilation:
        return table
    first, last = nodes.places(nodes.window)
    window = tuple(slice(int(start), int(np.ceil(stop)) + 1) for start, stop in zip(first, last, strict=True))
    table = table.copy()
    table[window] = maximum_filter(table[window], [2 * count + 1 for count in dilation], mode="nearest")
    return table


def _at_resets(tensor: Floats, boxes: Grid, resets: Resets) -> Floats:
    for axis, value in resets:
        box, edges = np.searchsorted(half_open(boxes)[axis], value, "right") - 1, boxes.edges[axis]
        share = (value - edges[box]) / (edges[box + 1] - edges[box])
        line = (1 - share) * tensor.take([2 * box], axis) + share * tensor.take([2 * box + 1], axis)
        tensor = np.broadcast_to(line, tensor.shape)
    return tensor


class MultilinearOperator:
    """An operator that takes functions on `onto`, and bounds their expectations on `lattice` by planes.

    `tables` are made for some boxes, nodes, laws and a range of means. `bins` are those of sampled noise.
    If it `is_relative`, the tables allow for all round-off, and get the function as it is, with its value outside.
    """

    is_relative = False

    def __init__(
        self,
        lattice: Lattice,
        borders: Borders,
        given: Branches,
        onto: Lattice,
        tables: Callable[[Grid, Nodes, Sequence[Law], Floats], Tables] = Convolutions,
        bins: Floats | None = None,
    ) -> None:
        count = sum(map(len, given))
        branches = [[_BranchOnTable.of(branch, lattice, count, borders) for branch in of_action] for of_action in given]
        every = [branch for of_action in branches for branch in of_action]
        laws = list(dict.fromkeys(law for branch in every for law in branch.laws))
        enclosures = np.array([branch.enclosure for branch in every])
        mean_range = np.array([enclosures[:, 0].min(axis=0), enclosures[:, 1].max(axis=0)])
        common = np.max([_ends(branch.radius)[0] for branch in every], axis=0)
        noise = with_common_error(span_of(laws), common, onto.boxes)
        self.nodes = nodes = Nodes.serving(onto.boxes, borders, mean_range, noise, bins=bins)
        self.lattice, self._periods = lattice, borders.edges.periods
        self._extension = Extension(onto, borders.unrolled(onto.boxes, *nodes.ends))
        self._tables = tables(self._extension.lattice.boxes, nodes, laws, mean_range)
        del every
        self._spares = [max(branch.spare for branch in of_action) for of_action in given]
        for of_action in branches:
            for at, branch in enumerate(of_action):  # One at a time, as each is large.
                of_action[at] = branch.on_table(nodes)
        self.branches = branches
        self.error = self._tables.error + 4 * float(nodes.round_off.sum()) * (not self.is_relative)

    def _add(
        self, branch: _BranchOnTable, table: Floats, weights: Floats, top: float, boxes: Ints, out: Floats
    ) -> None:
        bins, window = self.nodes.bins, self.nodes.places(self.nodes.window)
        on_table = table.reshape(-1), bins.shape, window, np.array([self._periods, branch.periods]) / bins.step
        flat = 0.0 if self.is_relative else _FLAT_BLOCK_RANGE
        add_planes(*on_table, branch.corners, self.lattice.corners_of, branch.radius, boxes, weights, top, flat, out)

    def _at_scales(self, branch: _BranchOnTable, tables: dict[_TableKey, Floats], top: float, boxes: Ints) -> Floats:
        row_of, components = np.full(self.lattice.boxes.size, -1), []
        row_of[boxes] = np.arange(len(boxes))
        for law, held, least, most in branch.shares:
            if (is_wanted := row_of[held] >= 0).any():
                planes = np.zeros((is_wanted.sum(), self.lattice.terms))
                self._add(branch, tables[branch.table_of(law)], np.ones(len(planes)), top, held[is_wanted], planes)
                components.append(Component(row_of[held[is_wanted]], least[is_wanted], most[is_wanted], planes))
        return greatest_mixture(components, (len(boxes), self.lattice.terms), top)

    def _expectation(
        self, action: int, tables: dict[_TableKey, Floats], added: float, top: float, boxes: Ints
    ) -> Floats:
        out, planes = np.zeros((len(boxes), self.lattice.terms)), []
        for branch in self.branches[action]:
            for law, weight in branch.mixture:
                weights = weight[boxes] if isinstance(weight, np.ndarray) else np.full(len(boxes), weight)
                if branch.shares:
                    out += weights[:, None] * self._at_scales(branch, tables, top, boxes)
                elif self._spares[action]:
                    planes.append(np.zeros_like(out))
                    self._add(branch, tables[branch.table_of(law)], np.ones(len(boxes)), top, boxes, planes[-1])
                    out += weights[:, None] * planes[-1]
                else:
                    self._add(branch, tables[branch.table_of(law)], weights, top, boxes, out)
        out += added + self._spares[action] * np.max(planes, axis=0) if planes else added
        return out

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        origin = 0.0 if self.is_relative else beyond[0]
        landed, shifted = self._extension.lattice, Range(within.least - origin, within.most - origin)
        tensor = landed.as_tensor(self._extension.function(function, beyond, origin))
        held: dict[_TableKey, Floats] = {}

        @cache
        def smoothed(resets: Resets) -> Smoothed:
            own = _at_resets(tensor, landed.boxes, resets)
            return self._tables(np.pad(own, 2, constant_values=beyond[0]) if self.is_relative else own, shifted)

        def under(action: int) -> Expectation:
            nonlocal held
            needed = [branch.table_of(law) for branch in self.branches[action] for law in branch.laws]
            held = {
                key: held[key] if key in held else _dilated(smoothed(key[1]).under(key[0]), self.nodes, key[2])
                for key in needed
            }
            return partial(self._expectation, action, held, added, top)

        added = origin + self.error * max(smoothed(()).width, within.width)
        # A relative error is too small to make up for weights that fall short of 1, where a value is the top.
        top = shifted.most + _WEIGHTS_ERROR * abs(shifted.most) * self.is_relative
        return under
