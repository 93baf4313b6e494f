"""Regions, and the cells and points that lie in them.

A state is a double, so x <= 3 is x < the next double above 3. Every box is therefore half-open, [low, high), and says
exactly where a comparison holds. So are the `edges` that are passed here: see `grid.half_open`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from abstraction.runtime.arrays import Column, Floats, Mask
from abstraction.runtime.limits import MAX_CELLS, require_at_most

Regions = Mapping[str, Floats]
"""Each region as a union of boxes, shape (boxes, axes, 2): as a study states it, or as a result shows it."""


class Region(Protocol):
    @property
    def boxes(self) -> Floats | None:
        """The half-open boxes that it is the union of, shape (boxes, axes, 2). None if it is curved."""

    @property
    def possible_boxes(self) -> Floats | None:
        """The boxes in which it may hold, or None if it is curved. Within the domain they cover only the `boxes`."""

    def contains(self, points: Floats) -> Mask:
        """Whether each point lies in the region as it was written."""

    def cover(self, edges: Sequence[Floats]) -> tuple[Mask, Mask]:
        """The cells that lie wholly in it, and the others that may have a point in it."""

    def outline(self) -> Floats:
        """Boxes that look like it within the domain, for results and figures."""


def _in_boxes(coordinates: Sequence[Floats], boxes: Floats) -> Mask:
    """Whether each combination of the coordinates lies in one of the boxes."""
    inside = np.zeros([len(along) for along in coordinates], dtype=bool)
    for box in boxes:
        spans = [(low <= along) & (along < high) for along, (low, high) in zip(coordinates, box, strict=True)]
        inside[np.ix_(*spans)] = True
    return inside


def cover(edges: Sequence[Floats], boxes: Floats) -> tuple[Mask, Mask]:
    """The cells wholly inside a union of boxes, and those that it cuts, if only by a face."""
    # Split at every box edge, so that each piece is wholly in or out even where boxes share a cell.
    pieces = [np.union1d(along, boxes[:, axis].clip(along[0], along[-1])) for axis, along in enumerate(edges)]
    require_at_most(math.prod(map(len, pieces)), 100 * MAX_CELLS, "The number of pieces that a region cuts")
    wholly = partly = _in_boxes([along[:-1] for along in pieces], boxes)
    for axis, (coarse, fine) in enumerate(zip(edges, pieces, strict=True)):
        starts = np.searchsorted(fine, coarse[:-1])
        wholly = np.logical_and.reduceat(wholly, starts, axis=axis)
        partly = np.logical_or.reduceat(partly, starts, axis=axis)
    return wholly.ravel(), (partly & ~wholly).ravel()


def joined_layers(edges: Sequence[Floats], values: Column) -> tuple[list[Floats], Column]:
    """The edges across which some value changes, and the values between those, from a value for each cell."""
    kept = []
    for axis, along in enumerate(edges):
        layers = np.moveaxis(values, axis, 0).reshape(len(along) - 1, -1)
        starts = np.flatnonzero(np.append(True, (layers[1:] != layers[:-1]).any(axis=1)))
        values = values.take(starts, axis)
        kept.append(np.append(along[starts], along[-1]))
    return kept, values


def clipped(boxes: Floats, to: Floats) -> Floats:
    """The parts of half-open boxes that lie in the box `to`, of shape (axes, 2). Empty ones are dropped."""
    boxes = boxes.clip(*to.T[..., None])
    return boxes[(boxes[..., 0] < boxes[..., 1]).all(axis=1)]


@dataclass(frozen=True, eq=False)
class Boxes:
    """A region that a study states by its boxes. Beyond the domain it may also hold in the `doubtful` ones."""

    boxes: Floats
    domain: Floats
    doubtful: Floats | None = None

    @property
    def possible_boxes(self) -> Floats:
        return self.boxes if self.doubtful is None else np.concatenate([self.boxes, self.doubtful])

    def contains(self, points: Floats) -> Mask:
        low, high = self.boxes[:, None, :, 0], self.boxes[:, None, :, 1]
        return np.logical_or.reduce(((low <= points) & (points < high)).all(axis=2))

    def cover(self, edges: Sequence[Floats]) -> tuple[Mask, Mask]:
        wholly, partly = cover(edges, self.boxes)
        return wholly, partly if self.doubtful is None else np.any(cover(edges, self.possible_boxes), axis=0) & ~wholly

    def outline(self) -> Floats:
        return self.boxes.clip(*self.domain.T[..., None])
