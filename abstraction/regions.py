"""Regions, and the cells and points that lie in them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from abstraction.grid import Grid
from abstraction.runtime.arrays import Floats, Mask
from abstraction.runtime.limits import MAX_CELLS, require_at_most

Regions = Mapping[str, Floats]
"""Each region is a union of boxes, shape (boxes, axes, 2)."""


def in_boxes(coordinates: Sequence[Floats], boxes: Floats) -> Mask:
    """For each combination of the coordinates."""
    inside = np.zeros([len(along) for along in coordinates], dtype=bool)
    for box in boxes:
        spans = [(low <= along) & (along <= high) for along, (low, high) in zip(coordinates, box, strict=True)]
        inside[np.ix_(*spans)] = True
    return inside


def merged_edges(edges: Floats, cuts: Floats) -> Floats:
    """Both, in order. A cut that only round-off keeps apart from an edge is that edge."""
    round_off = 8 * np.spacing(np.abs(edges).max())
    return np.union1d(edges, cuts[np.abs(cuts[:, None] - edges).min(axis=1) > round_off])


def cut_edges(grid: Grid, boxes: Floats) -> list[Floats]:
    """For each axis, the edges of the cells and of the boxes."""
    return [
        merged_edges(edges, boxes[:, axis].ravel().clip(edges[0], edges[-1])) for axis, edges in enumerate(grid.edges)
    ]


def cover(grid: Grid, boxes: Floats) -> tuple[Mask, Mask]:
    """The cells wholly inside a union of boxes, and those that it cuts. Faces have no volume and do not count."""
    # Split at every box edge, so that each piece is wholly in or out even where boxes share a cell.
    pieces = cut_edges(grid, boxes)
    require_at_most(math.prod(map(len, pieces)), 100 * MAX_CELLS, "The number of pieces that a region cuts")
    wholly = partly = in_boxes([(along[:-1] + along[1:]) / 2 for along in pieces], boxes)
    for axis, (edges, along) in enumerate(zip(grid.edges, pieces, strict=True)):
        starts = np.searchsorted(along, edges[:-1])
        wholly = np.logical_and.reduceat(wholly, starts, axis=axis)
        partly = np.logical_or.reduceat(partly, starts, axis=axis)
    return wholly.ravel(), (partly & ~wholly).ravel()


def contains(grid: Grid, boxes: Floats, points: Floats) -> Mask:
    """Which points lie in a union of boxes. Like cells, boxes leave out upper faces inside the domain."""
    low, high = boxes[:, None, :, 0], boxes[:, None, :, 1]
    below = (points < high) | ((points == high) & (high >= grid.domain[:, 1]))
    return ((low <= points) & below).all(axis=2).any(axis=0)
