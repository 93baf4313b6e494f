"""A rectangular grid over the state space, and regions on it."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from abstraction.runtime.arrays import Floats, Ints, Mask, as_points, lattice
from abstraction.runtime.errors import InputError
from abstraction.runtime.limits import MAX_AXES, MAX_CELLS, require_at_most


def even_edges(low: float, high: float, cells: int) -> Floats:
    """Evenly spaced edges, rounded so that the third of 0.1, 0.2, ... is the 0.3 that users write."""
    edges = np.linspace(low, high, cells + 1)
    digits = 14 - math.floor(math.log10(max(abs(low), abs(high))))
    if digits <= 22:
        edges[1:-1] = np.round(edges[1:-1], digits)
    return edges + 0.0


class Grid:
    """Cells in NumPy's C order over the axes. A cell holds its lower edges, and the last its upper too.

    `edges` maps each axis name to its increasing cell edges.
    """

    def __init__(self, edges: Mapping[str, ArrayLike]) -> None:
        if not edges:
            raise InputError("A grid needs at least one axis.")
        require_at_most(len(edges), MAX_AXES, "The number of axes")
        self.axes: tuple[str, ...] = tuple(edges)
        self.edges: tuple[Floats, ...] = tuple(np.array(e, dtype=np.float64) for e in edges.values())
        for axis, along in zip(self.axes, self.edges, strict=True):
            if along.ndim != 1 or len(along) < 2 or not np.isfinite(along).all() or min(np.diff(along)) <= 0:
                raise InputError(f"The edges of axis {axis!r} must be two or more finite, increasing numbers.")
        self.shape: tuple[int, ...] = tuple(len(along) - 1 for along in self.edges)
        self.size: int = math.prod(self.shape)
        require_at_most(self.size, MAX_CELLS, "The number of cells")

    def __repr__(self) -> str:
        return f"Grid({' x '.join(map(str, self.shape))} over {', '.join(self.axes)})"

    @cached_property
    def lows(self) -> Floats:
        """Lower corners, shape (cells, axes)."""
        return lattice([along[:-1] for along in self.edges])

    @cached_property
    def highs(self) -> Floats:
        """Upper corners, shape (cells, axes)."""
        return lattice([along[1:] for along in self.edges])

    @cached_property
    def centres(self) -> Floats:
        """Shape (cells, axes)."""
        return (self.lows + self.highs) / 2

    @cached_property
    def volumes(self) -> Floats:
        """Shape (cells,)."""
        return (self.highs - self.lows).prod(axis=1)

    @property
    def domain(self) -> Floats:
        """The low and high end of each axis, shape (axes, 2)."""
        return np.array([along[[0, -1]] for along in self.edges])

    def locate(self, points: ArrayLike) -> Ints:
        """The cell of each point. A point beyond the domain gets `size`, the index of `outside`."""
        from abstraction.estimation.binning_kernels import locate

        rows = np.ascontiguousarray(as_points(points, len(self.axes), "The state"))
        return locate(rows, np.concatenate(self.edges), np.array(self.shape))


Regions = Mapping[str, Floats]
"""Each region is a union of boxes, shape (boxes, axes, 2)."""


def _in_boxes(coordinates: Sequence[Floats], boxes: Floats) -> Mask:
    inside = np.zeros([len(along) for along in coordinates], dtype=bool)
    for box in boxes:
        spans = [(low <= along) & (along <= high) for along, (low, high) in zip(coordinates, box, strict=True)]
        inside[np.ix_(*spans)] = True
    return inside


def cover(grid: Grid, boxes: Floats) -> tuple[Mask, Mask]:
    """The cells wholly inside a union of boxes, and those that it cuts. Faces have no volume and do not count."""
    # Split at every box edge, so that each piece is wholly in or out even where boxes share a cell.
    pieces = []
    for axis, edges in enumerate(grid.edges):
        cuts = np.clip(boxes[:, axis].ravel(), edges[0], edges[-1])
        round_off = 8 * np.spacing(np.abs(edges).max())
        pieces.append(np.union1d(edges, cuts[np.abs(cuts[:, None] - edges).min(axis=1) > round_off]))
    require_at_most(math.prod(map(len, pieces)), 100 * MAX_CELLS, "The number of pieces that a region cuts")
    wholly = partly = _in_boxes([(along[:-1] + along[1:]) / 2 for along in pieces], boxes)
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
