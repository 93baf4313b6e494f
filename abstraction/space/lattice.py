"""The lattice: the cells of a grid cut into boxes, with a polynomial on each box.

The basis functions are positive and sum to 1. So a polynomial lies between its least and greatest coefficient, its
mean is the mean of its coefficients, and the greater of two polynomials lies below that of the greater coefficients.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from abstraction.runtime import limits
from abstraction.runtime.arrays import Column, Floats, Ints, offsets_of, owners
from abstraction.runtime.arrays import lattice as cartesian_product
from abstraction.space.bernstein import bernstein_basis, chebyshev_nodes, interpolation_matrix
from abstraction.space.grid import Grid, are_near, closed_cells, discrete_axes, with_edges

# A lattice then fits a laptop beside the model.
_MOST_BYTES = 3e9
# Up to this many, copying term by term is quicker than one transposition.
_FEW_TERMS = 8
# How many arrays of each size a step holds at its peak, to tell whether a lattice fits.
_WORKING_COPIES, _QUADRATURE_COPIES, _BAND_ROWS = 12, 24, 128


class Range(NamedTuple):
    """An interval that holds all values of a function."""

    least: float
    most: float

    @property
    def width(self) -> float:
        return self.most - self.least


def _product(matrices: Iterable[Floats]) -> Floats:
    """The matrix that applies one of them along each axis."""
    product = np.ones((1, 1))
    for matrix in matrices:
        product = np.kron(product, matrix).astype(np.float64)
    return product


@dataclass(frozen=True, eq=False)
class Lattice:
    """The `cells` of a grid cut into `boxes`, with a polynomial of those `degrees` on each box.

    A function on it is an array of shape (boxes, terms): Bernstein coefficients, in C order over the axes.
    Each box has its own polynomial, so a function may jump between boxes, as it does at the edge of a region.
    """

    cells: Grid
    boxes: Grid
    degrees: tuple[int, ...]

    @property
    def terms(self) -> int:
        return math.prod(degree + 1 for degree in self.degrees)

    @property
    def size(self) -> int:
        return self.boxes.size * self.terms

    @cached_property
    def cell_of(self) -> Ints:
        """The cell that holds each box."""
        pairs = zip(self.cells.edges, self.boxes.edges, strict=True)
        along = [np.searchsorted(coarse, fine[:-1], "right") - 1 for coarse, fine in pairs]
        return np.ravel_multi_index(np.ix_(*along), self.cells.shape).ravel()

    def by_cell(self, combine: np.ufunc, values: Column) -> Column:
        """One value for each cell, from one for each box."""
        table = values.reshape(self.boxes.shape)
        for axis, (coarse, fine) in enumerate(zip(self.cells.edges, self.boxes.edges, strict=True)):
            table = combine.reduceat(table, np.searchsorted(fine, coarse[:-1]), axis=axis)
        return table.ravel()

    def mean_by_cell(self, values: Floats) -> Floats:
        return self.by_cell(np.add, values * self.boxes.volumes) / self.cells.volumes

    def points(self, boxes: Ints | slice = slice(None), fractions: Floats | None = None) -> Floats:
        """The points at the same `fractions` of each box, by default its nodes. Shape (boxes, points, axes)."""
        lows, highs = self.boxes.lows[boxes, None], self.boxes.highs[boxes, None]
        if fractions is not None:
            return np.minimum(lows + (highs - lows) * fractions, highs)
        points = lows + (highs - lows) * cartesian_product([chebyshev_nodes(degree) for degree in self.degrees])
        # In a box that is one double wide, they would round into the next.
        return points.clip(*(end[boxes, None] for end in closed_cells(self.boxes)))

    @cached_property
    def from_values(self) -> Floats:
        """The matrix M for which values at the nodes @ M are coefficients."""
        return np.ascontiguousarray(_product(map(interpolation_matrix, self.degrees)).T)

    @cached_property
    def to_values(self) -> Floats:
        return np.linalg.inv(self.from_values).astype(np.float64)

    def corner_points(self) -> Floats:
        """The corners of all boxes, each once, shape (corners, axes)."""
        return cartesian_product(self.boxes.edges)

    @cached_property
    def corners_of(self) -> Ints:
        """The rows of `corner_points` that belong to each box, shape (boxes, 2^axes)."""
        shape, axes = np.add(self.boxes.shape, 1), len(self.degrees)
        first = np.ravel_multi_index(np.ix_(*map(np.arange, self.boxes.shape)), shape).ravel()
        return first[:, None] + np.ravel_multi_index(np.ix_(*[np.arange(2)] * axes), shape).ravel()

    def between_corners(self, fractions: Sequence[Floats] | None = None) -> Floats:
        """Multilinear weights of shape (points, 2^axes), for fractions along each axis: by default the nodes."""
        fractions = fractions or [chebyshev_nodes(degree) for degree in self.degrees]
        return _product(bernstein_basis(1, along) for along in fractions)

    def as_tensor(self, function: Floats) -> Floats:
        """The coefficients with one array axis for each axis, which runs over boxes and, within each, over terms."""
        terms = np.add(self.degrees, 1)
        tensor = np.empty(self.boxes.shape * terms)
        if self.terms > _FEW_TERMS:
            order = [position for axis in range(len(terms)) for position in (axis, len(terms) + axis)]
            return function.reshape(*self.boxes.shape, *terms).transpose(order).reshape(tensor.shape)
        # A transpose would copy two or three numbers at a time.
        for column, term in zip(function.T, np.ndindex(*terms), strict=True):
            tensor[tuple(map(slice, term, tensor.shape, terms))] = column.reshape(self.boxes.shape)
        return tensor


def breaks(cells: Grid, needed: Sequence[Floats], wanted: Sequence[Floats] | None = None) -> list[Floats]:
    """The edges along each axis: the cells', those `needed`, and those `wanted` that are not next to one of these."""
    by_axis = []
    for axis, edges in enumerate(cells.edges):
        along = np.union1d(edges, needed[axis])
        others = np.empty(0) if wanted is None else np.ravel(wanted[axis]).clip(edges[0], edges[-1])
        by_axis.append(np.union1d(along, others[~are_near(others, along)]))
    return by_axis


def divided(cells: Grid, edges: Sequence[Floats], per_unit: Floats, fewest: int) -> Grid | None:
    """The grid that cuts the gaps between `edges` evenly, into at least `per_unit` boxes a unit and `fewest` a cell.

    None if that would be more boxes than a grid can have.
    """
    counts = []
    for along, coarse, density in zip(edges, cells.edges, per_unit, strict=True):
        cell_widths = np.diff(coarse)[np.searchsorted(coarse, along[:-1], "right") - 1]
        counts.append(np.maximum(np.ceil(np.diff(along) * np.maximum(density, fewest / cell_widths) - 1e-6), 1))
    for axis in discrete_axes(cells):
        counts[axis][:] = 1
    if math.prod(float(along.sum()) for along in counts) > limits.MAX_CELLS:
        return None
    finer = []
    for along, parts in zip(edges, counts, strict=True):
        offsets = offsets_of(parts.astype(np.int64))
        gap = owners(offsets)
        fractions = (np.arange(len(gap)) - offsets[gap]) / parts[gap]
        finer.append(np.unique(np.append(along[gap] + np.diff(along)[gap] * fractions, along[-1])))
    return with_edges(cells, finer)


def fits_in_memory(lattice: Lattice, means: int, table_length: int) -> bool:
    """Whether there is memory for that many means at each node, and for the matrices that lead to a table."""
    axes = len(lattice.degrees)
    at_nodes = lattice.size * (means * axes + _WORKING_COPIES)
    at_boxes = lattice.boxes.size * (means * (2 * axes * axes + 3) + 3 * axes * 2**axes)
    matrices = _QUADRATURE_COPIES * min(table_length, _BAND_ROWS) * sum(lattice.boxes.shape)
    return 8 * (at_nodes + at_boxes + matrices) <= min(_MOST_BYTES, limits.available_memory())
