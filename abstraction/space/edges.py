"""What the ends of each axis do to a step that passes them, and the scale on which tied readings have no ties."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from abstraction.runtime.arrays import Bounds, Floats, Ints, Mask, next_above, next_below
from abstraction.space.grid import DiscreteAxis, Grid, discrete_axes
from abstraction.space.regions import Boxes, clipped

LEAVE, WRAP, CLIP = "leave", "wrap", "clip"
# A study cannot state these, but samples can show them.
CLIP_LOW, CLIP_HIGH = "clip at the low end", "clip at the high end"


@dataclass(frozen=True, eq=False)
class Warp:
    """A monotone change of scale that spreads out tied readings: each covers the values from `lowest` to `highest`."""

    readings: Floats
    counts: Ints
    lowest: Floats
    highest: Floats

    def __call__(self, edges: Floats) -> Floats:
        """The edges on the new scale. A reading on an edge counts as above it, as it does in a grid."""
        below = np.searchsorted(self.readings, edges)
        return edges.clip(np.append(-np.inf, self.highest)[below], np.append(self.lowest, np.inf)[below])

    def parts(self, edges: Floats) -> Floats:
        """The stretch of each interval that its image stands for, as two fractions of its width.

        That is a straight line through its readings, so with one reading it is that point.
        """
        count, ends = len(edges) - 1, self(edges)
        interval = np.searchsorted(edges, self.readings, "right") - 1
        used = (interval >= 0) & (interval < count) & np.isfinite(self.highest - self.lowest)
        interval, weights, spans = interval[used], self.counts[used], (self.highest - self.lowest)[used]
        totals = np.bincount(interval, weights, count)

        def mean(values: Floats) -> Floats:
            return np.bincount(interval, weights * values, count) / np.maximum(totals, 1)

        readings, images = self.readings[used], self.lowest[used] + spans / 2
        reading, image = mean(readings), mean(images)
        variance = mean((images - image[interval]) ** 2 + spans**2 / 12)
        is_known = (variance > 0) & np.isfinite(ends[:-1]) & np.isfinite(ends[1:])
        slope = mean((images - image[interval]) * (readings - reading[interval]))[is_known] / variance[is_known]
        places = reading[is_known] + slope * (np.array([ends[:-1], ends[1:]])[:, is_known] - image[is_known])
        parts = np.tile([0.0, 1.0], (count, 1))
        widths = np.diff(edges)[is_known]
        parts[is_known] = ((places - edges[:-1][is_known]).clip(-0.5 * widths, 1.5 * widths) / widths).T
        return parts

    @property
    def greatest_shift(self) -> float:
        """The farthest that it moves an edge which stays finite."""
        moves = np.abs(np.array([self.lowest, self.highest]) - self.readings)
        return float(moves[np.isfinite(moves)].max())


@dataclass(frozen=True, eq=False)
class Edges:
    """What each axis of the domain does to a step past its end: it leaves, wraps around, or is clipped.

    No step passes the ends of a `discrete` axis.
    """

    domain: Floats
    kinds: tuple[str, ...]
    discrete: Mapping[int, DiscreteAxis] = field(default_factory=dict)

    @classmethod
    def plain(cls, domain: Floats) -> "Edges":
        return cls(domain, (LEAVE,) * len(domain))

    @classmethod
    def of(cls, grid: Grid) -> "Edges":
        """The edges of a grid alone: a step leaves by every continuous axis."""
        return cls(grid.domain, (LEAVE,) * len(grid.axes), discrete_axes(grid))

    @property
    def is_discrete(self) -> Mask:
        return np.isin(np.arange(len(self.kinds)), list(self.discrete))

    def of_kind(self, kind: str) -> Mask:
        return np.array(self.kinds) == kind

    @cached_property
    def stops(self) -> Mask:
        """The ends that clip, shape (axes, 2)."""
        return self.of_kind(CLIP)[:, None] | np.column_stack([self.of_kind(CLIP_LOW), self.of_kind(CLIP_HIGH)])

    @property
    def is_open(self) -> Mask:
        """The ends that a step can leave by."""
        return ~self.stops & ~(self.of_kind(WRAP) | self.is_discrete)[:, None]

    @property
    def periods(self) -> Floats:
        """The period of each axis, or 0 if it does not wrap."""
        return np.ptp(self.domain, axis=1) * self.of_kind(WRAP)

    @property
    def inside(self) -> Floats:
        """The domain as a half-open box."""
        return np.column_stack([self.domain[:, 0], next_above(self.domain[:, 1])])

    @property
    def reach(self) -> Floats:
        """The half-open box in which every step ends."""
        return np.where(self.is_open, [-np.inf, np.inf], self.inside)

    def wrapped(self, points: Floats, keeps_top: bool = False) -> Floats:
        """The points, wrapped into the domain along periodic axes. The high end wraps too, unless it `keeps_top`."""
        if WRAP not in self.kinds:
            return points
        low, high = self.domain.T
        is_beyond = self.of_kind(WRAP) & ((points < low) | (points > high if keeps_top else points >= high))
        return np.where(is_beyond, np.minimum(low + (points - low) % (high - low), next_below(high)), points)

    def with_round_off(self, lows: Floats, highs: Floats, noise: Floats) -> Bounds:
        """Boxes of means, widened along the axes that wrap by what a shift of whole turns can round.

        `noise` has its range, shape (2, axes). One exact value with no noise is put where it lands instead.
        """
        size = np.maximum(np.abs(lows), np.abs(highs)) + np.abs(self.domain).max(axis=1)
        blur = 8 * np.spacing(size) * self.of_kind(WRAP)
        is_exact, landed = (lows == highs) & ~noise.any(axis=0), self.wrapped(lows)
        return np.where(is_exact, landed, lows - blur), np.where(is_exact, landed, highs + blur)

    def applied(self, points: Floats) -> Floats:
        """The points at which steps to these end, once the edges have wrapped or clipped them."""
        if not self.stops.any():
            return self.wrapped(points)
        return self.wrapped(points).clip(*np.where(self.stops, self.domain, [-np.inf, np.inf]).T)

    def region(self, boxes: Floats) -> Boxes:
        """The region of some boxes as a study states them.

        Like a cell, each box lacks its upper faces, except from the domain's end on. They are carried around the edges
        that wrap, and cut off at those that clip.
        """
        for axis in np.flatnonzero(self.periods):
            low, high = self.domain[axis]
            is_finite = np.isfinite(boxes[:, axis]).all(axis=1)  # An infinite end stands for that of the range.
            shift = np.eye(len(self.kinds))[axis, :, None] * (high - low)
            copies = np.concatenate([boxes[is_finite] - shift, boxes[is_finite] + shift])
            overlap = np.minimum(copies[:, axis, 1], high) - np.maximum(copies[:, axis, 0], low)
            # A box that ends where the range does must not come round by the round-off of the shift.
            boxes = np.concatenate([boxes, copies[overlap > 4 * np.spacing(high - low + abs(low))]])
        lows, highs = boxes[..., 0], boxes[..., 1]
        closed = np.where(highs >= self.domain[:, 1], next_above(highs), highs)
        return Boxes(self.over_whole_values(clipped(np.stack([lows, closed], axis=-1), self.reach)), self.domain)

    def over_whole_values(self, boxes: Floats) -> Floats:
        """Half-open boxes that have, along each discrete axis, the whole cells of the values that these have."""
        boxes = boxes.copy()
        for at, axis in self.discrete.items():
            boxes[:, at] = np.append(axis.edges[:-1], self.inside[at, 1])[np.searchsorted(axis.values, boxes[:, at])]
        return boxes[(boxes[..., 0] < boxes[..., 1]).all(axis=1)]

    def on_values(self, points: Floats) -> Floats:
        """The points, with the nearest value along each discrete axis."""
        points = points.copy() if self.discrete else points
        for at, axis in self.discrete.items():
            points[..., at] = axis.nearest(points[..., at])
        return points


def with_tops_wrapped(points: Floats, domain: Floats, wraps: ArrayLike) -> Floats:
    """The points, with the high end of each axis that `wraps` as its low end. Points beyond the domain stay there."""
    return np.where((points == domain[:, 1]) & np.asarray(wraps), domain[:, 0], points)


def nearest_turn(values: Floats, to: Floats, periods: Floats) -> Floats:
    """The values, moved by whole periods to lie as near `to` the others as they can. A period of 0 moves nothing."""
    if not np.any(periods):
        return values
    return values - periods * np.round((values - to) / np.where(periods > 0, periods, np.inf))
