"""The borders of the domain: where a step lands when it goes past an edge.

An *exit* is the part of the outside that lies in one set of regions. Exit 0 lies in none, and is the state `outside`.
Where there are too many axes to tell the exits apart, it is the only one, and may lie in any region that goes beyond.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from abstraction.runtime.arrays import Floats, Ints, Mask, next_above, next_below
from abstraction.space.edges import WRAP, Edges, Warp
from abstraction.space.grid import Grid, HalfOpenGrid, even_edges, half_open
from abstraction.space.regions import Region, cover, joined_layers
from abstraction.space.shapes import Shape

# Beyond the domain a curved region is decided on about this many blocks, each of which may cost a column of a row.
_BLOCKS_FOR_A_SHAPE, _MOST_BLOCKS_ALONG = 4096, 64
# A curve within the ranges of its own axes gets fewer, since its cuts add to those of every lattice.
_MOST_BLOCKS_ALONG_WITHIN = 16
_MOST_BLOCKS = 300_000  # Three along each of eleven axes.
FAR = 1e101  # Beyond any number in a study.


class Strip(NamedTuple):
    """One axis of an unrolled grid.

    `sources` has each interval's position in the original grid, or -1, and `blocks` that among the blocks.
    `parts` has the stretch of the original interval that each stands for, as two fractions.
    """

    edges: Floats
    sources: Ints
    blocks: Ints
    parts: Floats


@dataclass(frozen=True, eq=False)
class Unrolled:
    """A `grid` that continues the `own` one past its edges, so that on it a step is simply a mean plus noise."""

    own: Grid
    grid: Grid
    strips: Sequence[Strip]
    borders: "Borders"

    def states(self, targets: Ints) -> Ints:
        """The model's state for each cell. As in a row, `outside` and `unknown` may follow the cells."""
        places = np.unravel_index(np.minimum(targets, self.grid.size - 1), self.grid.shape)
        sources = np.array([strip.sources[at] for strip, at in zip(self.strips, places, strict=True)])
        exits = self.borders.exit_of[tuple(strip.blocks[at] for strip, at in zip(self.strips, places, strict=True))]
        cells = np.ravel_multi_index(tuple(sources), self.own.shape, mode="clip")
        states = np.where((sources >= 0).all(axis=0), cells, self.own.size + exits)
        after = self.own.size + (targets - self.grid.size) * self.borders.exits
        return np.where(targets < self.grid.size, states, after)


@dataclass(frozen=True, eq=False)
class Borders:
    """The domain's edges, and the exits beyond them.

    Half-open `blocks` cut the domain and the regions that pass it. `exit_of` has each one's exit. Past them is exit 0.
    `labels` has, for each region, the exits that lie in it, and `cut` those that may in part. A step could land in the
    `open_exits`. Along an axis in `warps`, steps are taken on another scale than the grid's.
    """

    edges: Edges
    blocks: Sequence[Floats]
    exit_of: Ints
    open_exits: Ints
    labels: Mapping[str, Mask]
    cut: Mapping[str, Mask]
    warps: Mapping[int, Warp] = field(default_factory=dict)

    @classmethod
    def of(cls, edges: Edges, regions: Mapping[str, Region]) -> "Borders":
        cuts = {name: _cuts_for(region, edges) for name, region in regions.items()}
        blocks = [np.unique(np.concatenate(along)) for along in zip(edges.inside, *cuts.values(), strict=True)]
        if math.prod(len(along) - 1 for along in blocks) > _MOST_BLOCKS:
            passes = {name: np.array([_passes(of_region, edges)]) for name, of_region in cuts.items()}
            return replace(cls.of(edges, {}), labels=dict.fromkeys(regions, np.zeros(1, bool)), cut=passes)
        is_beyond = ~cover(blocks, edges.inside[None])[0]
        nowhere = np.zeros_like(is_beyond)
        covered = {name: region.cover(blocks) for name, region in regions.items()}
        held = np.array([nowhere, *(mask for pair in covered.values() for mask in pair)]) & is_beyond
        kinds, exit_of = np.unique(held, axis=1, return_inverse=True)
        has_an_end = (np.abs([along[[0, -1]] for along in blocks])[edges.is_open] < FAR).any()
        open_exits = np.union1d(exit_of.ravel()[is_beyond], np.zeros(int(has_an_end), int))
        labels, cut = (dict(zip(covered, kinds[first::2], strict=True)) for first in (1, 2))
        return cls(edges, blocks, exit_of.reshape([len(along) - 1 for along in blocks]), open_exits, labels, cut)

    @property
    def domain(self) -> Floats:
        return self.edges.domain

    @property
    def exits(self) -> int:
        return int(self.exit_of.max()) + 1

    @property
    def is_plain(self) -> bool:
        """Whether all that leaves the domain is simply outside, and the rest is where it seems to be."""
        return self.exits == 1 and not self.warps and bool(self.edges.is_open.all())

    @property
    def extent(self) -> Floats:
        """The box beyond which nothing changes any more, shape (axes, 2)."""
        extent = np.array([along[np.abs(along) < FAR][[0, -1]] for along in self.blocks])
        for axis, warp in self.warps.items():
            extent[axis] += -warp.greatest_shift, warp.greatest_shift
        return extent

    def states_at(self, grid: Grid, points: Floats) -> Ints:
        """The cell of each point, or its exit."""
        states = grid.locate(points)
        if self.exits > 1 and (left := states == grid.size).any():
            states[left] += self._exit_at(points[left])
        return states

    def landings(self, grid: Grid, points: Floats) -> Ints:
        """The cell or exit in which a step to each point ends. The points are on the scale that steps are taken on."""
        rows = self.edges.wrapped(points.reshape(-1, points.shape[-1])).clip(-FAR / 2, FAR / 2)
        margin = 1e-9 * (np.abs(rows).max(axis=0) + np.ptp(self.domain, axis=1))
        unrolled = self.unrolled(grid, rows.min(axis=0) - margin, rows.max(axis=0) + margin)
        return unrolled.states(unrolled.grid.locate(rows)).reshape(points.shape[:-1])

    def _exit_at(self, points: Floats) -> Ints:
        within = points.clip(-FAR / 2, FAR / 2)
        places = [np.searchsorted(along, column, "right") for along, column in zip(self.blocks, within.T, strict=True)]
        return np.pad(self.exit_of, 1)[tuple(places)]

    def _strip(self, axis: int, original: Floats, low: float, high: float) -> Strip:
        """One axis of the unrolled grid, from `low` to `high`. `original` are the grid's half-open edges."""
        cuts, kind, warp = self.blocks[axis], self.edges.kinds[axis], self.warps.get(axis)
        edges = np.union1d(original, np.append(cuts, np.array([-FAR, FAR])[self.edges.stops[axis]]))
        sources = np.where(edges[:-1] < original[-1], np.searchsorted(original, edges[:-1], "right") - 1, -1)
        blocks = np.searchsorted(cuts, edges[:-1], "right").clip(1, len(cuts) - 1) - 1
        within, ends = sources >= 0, np.column_stack([edges[:-1], edges[1:]])
        parts = np.tile([0.0, 1.0], (len(sources), 1))
        parts[within] = (ends[within] - original[sources[within], None]) / np.diff(original)[sources[within], None]
        if kind == WRAP:
            return _repeated(Strip(edges, sources, blocks, parts), self.edges.periods[axis], low, high)
        if warp:
            edges, parts = warp(edges), parts[:, :1] + np.diff(parts) * warp.parts(edges)
        for end in np.flatnonzero(self.edges.stops[axis]):  # What lies beyond stands for the end of the nearest cell.
            sources[-end], parts[-end] = end * (len(original) - 2), end
        first, last = self.extent[axis] + np.diff(original).max() * np.array([-1, 1])
        edges = edges.clip(min(low, first), max(high, last))
        kept = np.diff(edges) > 0
        return Strip(np.append(edges[:-1][kept], edges[-1]), sources[kept], blocks[kept], parts[kept])

    def unrolled(self, grid: Grid, low: Floats, high: Floats) -> Unrolled:
        """The grid, continued far enough to tell where every step between `low` and `high` lands."""
        strips = [self._strip(axis, along, low[axis], high[axis]) for axis, along in enumerate(half_open(grid))]
        edges = {axis: strip.edges for axis, strip in zip(grid.axes, strips, strict=True)}
        return Unrolled(grid, grid if self.is_plain else HalfOpenGrid(edges), strips, self)

    def window(self, noise: Floats) -> Floats:
        """The box that means can be folded into without changing where they lead, shape (axes, 2).

        `noise` is the range of the noise, shape (2, axes).
        """
        return self.extent - noise[::-1].T * ~self.edges.of_kind(WRAP)[:, None]

    def folded(self, means: Floats, noise: Floats) -> Floats:
        """Means within the `window` whose steps land as those of these means do."""
        return means if self.is_plain else self.edges.wrapped(means).clip(*self.window(noise).T)

    def folded_box(self, box: Floats, noise: Floats) -> Floats:
        """A box that holds the folded means of another. Both have shape (2, axes)."""
        return np.where(self.edges.of_kind(WRAP), self.domain.T, self.folded(box, noise))

    def around(self, grid: Grid, noise: Floats) -> Unrolled:
        """The grid, unrolled for all steps from a mean in the `window`."""
        return self.unrolled(grid, *(self.window(noise).T + noise))


def _repeated(strip: Strip, period: float, low: float, high: float) -> Strip:
    """The strip of an axis that wraps, repeated for as many periods as cover `low` to `high`."""
    first, last = np.floor((np.array([low, high]) - strip.edges[0]) / period)
    turns = np.arange(first, last + 1)
    edges = np.append(strip.edges[:-1] + period * turns[:, None], strip.edges[0] + period * (last + 1))
    # The domain's own turn keeps its edges. The others are rounded anyway, and make room for its ends.
    own_start = -int(first) * len(strip.sources)
    if 0 < own_start + len(strip.sources) < len(edges):
        edges[own_start + len(strip.sources)] = strip.edges[-1]
    while len(crowded := np.flatnonzero(np.diff(edges) <= 0)):
        below, above = crowded[crowded < own_start], crowded[crowded >= own_start]
        edges[below], edges[above + 1] = next_below(edges[below + 1]), next_above(edges[above])
    start, stop = (np.searchsorted(edges, [low, high], "right") - 1).clip(0, len(edges) - 2)
    intervals = np.arange(start, stop + 1) % len(strip.sources)
    return Strip(edges[start : stop + 2], strip.sources[intervals], strip.blocks[intervals], strip.parts[intervals])


def _passes(cuts: Sequence[Floats], edges: Edges) -> bool:
    """Whether some of a region's cuts lie beyond the domain."""
    return any(((along < low) | (along > high)).any() for along, (low, high) in zip(cuts, edges.inside, strict=True))


def _cuts_for(region: Region, edges: Edges) -> list[Floats]:
    """The edges, along each axis, of the blocks that tell where a region lies beyond the domain."""
    inside, boxes = edges.inside, region.possible_boxes
    if boxes is None:
        assert isinstance(region, Shape)
        return _cuts_for_curve(region, edges)
    passes = np.any((boxes[..., 0] < inside[:, 0]) | (boxes[..., 1] > inside[:, 1]), axis=1)
    return [ends.ravel() for ends in boxes[passes].clip(-FAR, FAR).transpose(1, 0, 2)]


def _cuts_for_curve(shape: Shape, edges: Edges) -> list[Floats]:
    """Cuts for a curved region: even ones within the domain, and layers that grow thicker beyond it."""
    inside, is_free = edges.inside, edges.is_open & shape.is_named[:, None]
    around = [np.unique([*ends, *np.array([-FAR, FAR])[free]]) for ends, free in zip(inside, is_free, strict=True)]
    passes = (np.any(shape.cover(around), axis=0) & ~cover(around, inside[None])[0]).any()
    if not passes and np.array_equal(is_free, edges.is_open):
        return list(inside)
    side = round(_BLOCKS_FOR_A_SHAPE ** (1 / shape.is_named.sum()))
    side, cuts = min(side, _MOST_BLOCKS_ALONG if passes else _MOST_BLOCKS_ALONG_WITHIN), []
    for axis, ((low, high), named, free) in enumerate(zip(edges.domain, shape.is_named, is_free, strict=True)):
        layers = np.append((high - low) * 2.0 ** -np.arange(1, np.log2(side) + 1), FAR)
        within = edges.discrete[axis].edges if axis in edges.discrete else even_edges(low, high, side if named else 1)
        beyond = np.array([low - layers, high + layers])[free & passes]
        cuts.append(np.unique([*within[:-1], inside[axis, 1], *beyond.ravel()]))
    wholly, partly = shape.cover(cuts)
    cuts, _ = joined_layers(cuts, (wholly + 2 * partly).reshape([len(along) - 1 for along in cuts]))
    # Along the axes that it leaves out, a condition goes on as far as a step can.
    goes_on = edges.is_open & ~is_free
    return [np.append(along, np.array([-FAR, FAR])[far]) for along, far in zip(cuts, goes_on, strict=True)]
