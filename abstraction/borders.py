"""Where a step lands when it goes past the domain's edge.

An *exit* is the part of the outside that lies in one set of regions. Exit 0 lies in none, and is the state `outside`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from abstraction.grid import Grid
from abstraction.regions import Regions, in_boxes, merged_edges
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.warp import Warp

FAR = 1e101  # Beyond any number in a study.


class Strip(NamedTuple):
    """One axis of an `Unrolled`. Each interval has its place among the grid's own, or -1, and among the blocks.

    `parts` has the stretch of its own interval that each stands for, as two fractions. None means all of it.
    """

    edges: Floats
    sources: Ints
    blocks: Ints
    parts: Floats | None


@dataclass(frozen=True, eq=False)
class Unrolled:
    """A grid that goes on past the edges of `own`, so that a step is simply a mean plus noise on it."""

    own: Grid
    grid: Grid
    strips: Sequence[Strip]
    borders: "Borders"

    def states(self, targets: Ints) -> Ints:
        """The state that each cell stands for. As in a row, `outside` and `unknown` may follow the cells."""
        places = np.unravel_index(np.minimum(targets, self.grid.size - 1), self.grid.shape)
        sources = np.array([strip.sources[at] for strip, at in zip(self.strips, places, strict=True)])
        exits = self.borders.exit_of[tuple(strip.blocks[at] for strip, at in zip(self.strips, places, strict=True))]
        cells = np.ravel_multi_index(tuple(sources), self.own.shape, mode="clip")
        states = np.where((sources >= 0).all(axis=0), cells, self.own.size + exits)
        after = self.own.size + (targets - self.grid.size) * self.borders.exits
        return np.where(targets < self.grid.size, states, after)


@dataclass(frozen=True, eq=False)
class Borders:
    """`blocks` cut the domain and the regions that pass it, and `exit_of` has their shape. Past them lies exit 0.

    `labels` has, for each region, the exits that lie in it. `open_exits` are those that a step could land in.
    Along an axis in `warps`, steps are taken on another scale than the grid's.
    """

    domain: Floats
    blocks: Grid
    exit_of: Ints
    open_exits: Ints
    labels: Mapping[str, Mask]
    warps: Mapping[int, Warp] = field(default_factory=dict)

    @classmethod
    def of(cls, domain: Floats, regions: Regions) -> "Borders":
        """`regions` are as the study gives them, not yet cut to the domain."""
        passing = [boxes[_passes(domain, boxes)].clip(-FAR, FAR) for boxes in regions.values()]
        ends = np.concatenate([domain[None], *passing])
        blocks = Grid({str(axis): np.unique(ends[:, axis]) for axis in range(len(domain))})
        is_beyond = ~_holds_centres(blocks, domain[None])
        held = np.array([np.zeros_like(is_beyond), *(_holds_centres(blocks, boxes) & is_beyond for boxes in passing)])
        kinds, exit_of = np.unique(held, axis=1, return_inverse=True)
        open_exits = np.union1d(exit_of.ravel()[is_beyond], np.zeros(int(np.abs(blocks.domain).min() < FAR), int))
        labels = dict(zip(regions, kinds[1:], strict=True))
        return cls(domain, blocks, exit_of.reshape(blocks.shape), open_exits, labels)

    @property
    def exits(self) -> int:
        return int(self.exit_of.max()) + 1

    @property
    def is_plain(self) -> bool:
        """Whether all that leaves the domain is simply outside, and the rest is where it seems to be."""
        return self.exits == 1 and not self.warps

    @property
    def extent(self) -> Floats:
        """The box beyond which nothing changes any more, shape (axes, 2)."""
        extent = np.array([along[np.abs(along) < FAR][[0, -1]] for along in self.blocks.edges])
        for axis, warp in self.warps.items():
            extent[axis] += -warp.slack, warp.slack
        return extent

    def exit_at(self, points: Floats) -> Ints:
        return np.append(self.exit_of, 0)[self.blocks.locate(points.clip(-FAR, FAR))]

    def _strip(self, axis: int, own: Floats, low: float, high: float) -> Strip:
        cuts = self.blocks.edges[axis]
        edges = merged_edges(own, cuts)
        middles = (edges[:-1] + edges[1:]) / 2
        sources = np.where(middles < own[-1], np.searchsorted(own, middles) - 1, -1)
        blocks = np.searchsorted(cuts, middles).clip(1, len(cuts) - 1) - 1
        first, last = self.extent[axis] + np.diff(own).min() * np.array([-1, 1])
        parts = None
        if warp := self.warps.get(axis):
            edges = np.where(edges == own[-1], np.nextafter(edges, np.inf), edges)  # The last cell holds both edges.
            edges, parts = warp(edges), warp.parts(edges)
        edges = edges.clip(min(low, first), max(high, last))
        kept = np.diff(edges) > 0
        return Strip(
            np.append(edges[:-1][kept], edges[-1]), sources[kept], blocks[kept], None if parts is None else parts[kept]
        )

    def unrolled(self, grid: Grid, low: Floats, high: Floats) -> Unrolled:
        """It tells where every step lands that stays between `low` and `high`."""
        strips = [self._strip(axis, own, low[axis], high[axis]) for axis, own in enumerate(grid.edges)]
        edges = {axis: strip.edges for axis, strip in zip(grid.axes, strips, strict=True)}
        return Unrolled(grid, grid if self.is_plain else Grid(edges), strips, self)

    def window(self, noise: Floats) -> Floats:
        """A mean beyond this box fares as one on its edge does. `noise` has the range of the noise, shape (2, axes)."""
        return self.extent - noise[::-1].T

    def folded(self, means: Floats, noise: Floats) -> Floats:
        """Means within the `window` that fare as these do."""
        return means if self.is_plain else means.clip(*self.window(noise).T)

    def around(self, grid: Grid, noise: Floats) -> Unrolled:
        """For all steps from a mean in the `window`."""
        return self.unrolled(grid, *(self.window(noise).T + noise))


def _passes(domain: Floats, boxes: Floats) -> Mask:
    """Which boxes go beyond the domain."""
    return np.any((boxes[..., 0] < domain[:, 0]) | (boxes[..., 1] > domain[:, 1]), axis=1)


def _holds_centres(blocks: Grid, boxes: Floats) -> Mask:
    return in_boxes([(along[:-1] + along[1:]) / 2 for along in blocks.edges], boxes).ravel()
