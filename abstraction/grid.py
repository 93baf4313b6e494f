"""A rectangular grid over the state space."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from abstraction.runtime.arrays import Floats, Ints, as_points, lattice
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
    """A rectangular grid. Cells go in NumPy's C order. A cell holds its lower edges, and the last its upper too.

    Args:
        edges: For each axis name, its increasing cell edges, shape (cells along it + 1,).

    Attributes:
        axes: The names of the axes.
        edges: The edges along each axis.
        shape: The number of cells along each axis.
        size: The number of cells.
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
        """The middle of each cell, shape (cells, axes)."""
        return (self.lows + self.highs) / 2

    @cached_property
    def volumes(self) -> Floats:
        """The volume of each cell, shape (cells,)."""
        return (self.highs - self.lows).prod(axis=1)

    @property
    def domain(self) -> Floats:
        """The low and high end of each axis, shape (axes, 2)."""
        return np.array([along[[0, -1]] for along in self.edges])

    def locate(self, points: ArrayLike) -> Ints:
        """Find the cell of each point.

        Args:
            points: Shape (n, axes), or (axes,) for one point.

        Returns:
            Shape (n,). A point beyond the domain gets `size`, the index of `outside`.
        """
        from abstraction.grid_kernels import locate

        rows = np.ascontiguousarray(as_points(points, len(self.axes), "The state"))
        return locate(rows, np.concatenate(self.edges), np.array(self.shape))
