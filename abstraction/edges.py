"""What the ends of each axis do to a step that passes them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abstraction.runtime.arrays import Floats, Mask

LEAVE, WRAP, CLIP = "leave", "wrap", "clip"
# A study cannot state these, but samples can show them.
CLIP_LOW, CLIP_HIGH = "clip at the low end", "clip at the high end"


@dataclass(frozen=True, eq=False)
class Edges:
    """For each axis of the domain: a step leaves it, comes in at its other end, or stops at the end."""

    domain: Floats
    kinds: tuple[str, ...]

    @classmethod
    def plain(cls, domain: Floats) -> "Edges":
        return cls(domain, (LEAVE,) * len(domain))

    def that(self, kind: str) -> Mask:
        return np.array(self.kinds) == kind

    @cached_property
    def stops(self) -> Mask:
        """The ends that clip, shape (axes, 2)."""
        return self.that(CLIP)[:, None] | np.column_stack([self.that(CLIP_LOW), self.that(CLIP_HIGH)])

    @property
    def is_open(self) -> Mask:
        """The ends that a step can leave by."""
        return ~self.stops & ~self.that(WRAP)[:, None]

    @property
    def periods(self) -> Floats:
        """0 for an axis that does not wrap."""
        return np.ptp(self.domain, axis=1) * self.that(WRAP)

    def wrapped(self, points: Floats) -> Floats:
        if WRAP not in self.kinds:
            return points
        low, high = self.domain.T
        is_beyond = self.that(WRAP) & ((points < low) | (points > high))
        return np.where(is_beyond, np.minimum(low + (points - low) % (high - low), high), points)

    def applied(self, points: Floats) -> Floats:
        """Where steps to these points end."""
        if not self.stops.any():
            return self.wrapped(points)
        return self.wrapped(points).clip(*np.where(self.stops, self.domain, [-np.inf, np.inf]).T)

    def boxes_within(self, boxes: Floats) -> Floats:
        """A region's boxes, cut off at the edges that clip and carried around those that wrap."""
        for axis, (kind, (low, high)) in enumerate(zip(self.kinds, self.domain, strict=True)):
            if kind == LEAVE:
                continue
            turns = [-1, 1] if kind == WRAP else []
            is_finite = np.isfinite(boxes[:, axis]).all(axis=1)  # An infinite end stands for that of the range.
            shifts = [np.eye(len(self.kinds))[axis, :, None] * turn * (high - low) for turn in turns]
            copies = np.concatenate([boxes[:0], *(boxes[is_finite] + shift for shift in shifts)])
            overlap = np.minimum(copies[:, axis, 1], high) - np.maximum(copies[:, axis, 0], low)
            boxes = np.concatenate([boxes, copies[overlap > 1e-12 * (high - low)]])
            boxes[:, axis] = boxes[:, axis].clip(*np.where(self.is_open[axis], [-np.inf, np.inf], [low, high]))
        return boxes


def nearest_turn(values: Floats, to: Floats, periods: Floats) -> Floats:
    """The values, moved by whole periods to lie as near as they can to others. A period of 0 moves nothing."""
    if not np.any(periods):
        return values
    return values - periods * np.round((values - to) / np.where(periods > 0, periods, np.inf))
