"""The cells of a grid cut into boxes, with a Bernstein polynomial on each, and the bounds that those give at a point.

The basis functions are positive and sum to 1. So a polynomial lies between its least and greatest coefficient, its
mean is the mean of its coefficients, and the greater of two polynomials lies below that of the greater coefficients.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import NamedTuple

import numpy as np

from abstraction.runtime import limits
from abstraction.runtime.arrays import Bounds, Column, Floats, Ints, Mask, cartesian_product, offsets_of, owners
from abstraction.space.grid import Grid, are_near, closed_cells, discrete_axes, touched_by, with_edges

# A lattice then fits a laptop beside the model.
_MOST_BYTES = 3e9
# Up to this many, copying term by term is quicker than one transposition.
_FEW_TERMS = 8
# How many arrays of each size a step holds at its peak, to tell whether a lattice fits.
_WORKING_COPIES, _QUADRATURE_COPIES, _BAND_ROWS = 12, 24, 128

_EVALUATION_ERROR = 1e-12  # A sum of a few hundred terms loses less of the greatest, or of 1.
_JOINT_ERROR = 1e-14  # Of a product or a sum over all axes.
_POINTS_PER_BLOCK = 20_000  # Their weights then take a few MB.


def bernstein_basis(degree: int, places: Floats) -> Floats:
    """The value of each basis function, along a new last axis."""
    terms = [math.comb(degree, k) * places**k * (1 - places) ** (degree - k) for k in range(degree + 1)]
    return np.stack(terms, axis=-1)


def chebyshev_nodes(degree: int) -> Floats:
    """Chebyshev's points, through which a polynomial strays least from the function that it interpolates."""
    return (1 - np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))) / 2


@cache
def interpolation_matrix(degree: int) -> Floats:
    """The matrix that takes the values at the nodes to the coefficients."""
    return np.linalg.inv(bernstein_basis(degree, chebyshev_nodes(degree))).astype(np.float64)


def lebesgue_constant(degree: int) -> float:
    """Rivlin's bound on the factor by which errors in the values at the nodes can move the polynomial."""
    return 1 + 2 / math.pi * math.log(degree + 1)


def interpolation_error(degree: int) -> float:
    """The constant c in |f - p| <= c max |f^(degree + 1)|, where p interpolates f at the Chebyshev nodes."""
    return 2 / 4 ** (degree + 1) / math.factorial(degree + 1)


def restriction_matrices(degree: int, starts: Floats, stops: Floats) -> Floats:
    """The matrices that give a polynomial's coefficients on each part [start, stop] of [0, 1]."""
    places = starts[:, None] + (stops - starts)[:, None] * chebyshev_nodes(degree)
    return interpolation_matrix(degree) @ bernstein_basis(degree, places)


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


def merged_edges(cells: Grid, needed: Sequence[Floats], wanted: Sequence[Floats] | None = None) -> list[Floats]:
    """The edges along each axis: the cells', those `needed`, and those `wanted` that are not next to one of these."""
    by_axis = []
    for axis, edges in enumerate(cells.edges):
        along = np.union1d(edges, needed[axis])
        others = np.empty(0) if wanted is None else np.ravel(wanted[axis]).clip(edges[0], edges[-1])
        by_axis.append(np.union1d(along, others[~are_near(others, along)]))
    return by_axis


def subdivided(cells: Grid, edges: Sequence[Floats], per_unit: Floats, fewest: int) -> Grid | None:
    """The grid that cuts the gaps between `edges` evenly, into at least `per_unit` boxes a unit and `fewest` a cell.

    None if that would be more boxes than a grid can have.
    """
    counts = []
    for along, coarse, density in zip(edges, cells.edges, per_unit, strict=True):
        cell_widths = np.diff(coarse)[np.searchsorted(coarse, along[:-1], "right") - 1]
        shares = np.diff(along) / cell_widths  # A cell may be one double wide, and its inverse overflows.
        counts.append(np.maximum(np.ceil(np.maximum(np.diff(along) * density, shares * fewest) - 1e-6), 1))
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


def _widths(boxes: Grid, chosen: Ints) -> Floats:
    """The widths of the chosen boxes. A function is constant along a discrete axis, so there 1 stands in for 0."""
    widths = boxes.highs[chosen] - boxes.lows[chosen]
    return np.where(widths > 0, widths, 1)


def _on_parts(boxes: Grid, degrees: tuple[int, ...], function: Floats, chosen: Ints, parts: Bounds) -> Floats:
    """The coefficients of a function on a part of each chosen box. A part is a box, or a single point."""
    lows, widths = boxes.lows[chosen], _widths(boxes, chosen)
    starts, stops = ((end - lows).clip(0, widths) / widths for end in parts)
    terms = function[chosen]
    for axis, degree in enumerate(degrees):
        # Each axis in turn comes first, is restricted, and goes last.
        matrices = restriction_matrices(degree, starts[:, axis], stops[:, axis])
        terms = (matrices @ terms.reshape(len(chosen), degree + 1, -1)).transpose(0, 2, 1).reshape(len(chosen), -1)
    return terms


def weights_at(boxes: Grid, degrees: tuple[int, ...], points: Floats) -> tuple[Ints, Floats]:
    """The box of each point of the domain, and the weight there of each of that box's coefficients."""
    chosen, weights = boxes.locate(points), np.ones((len(points), 1))
    places = (points - boxes.lows[chosen]) / _widths(boxes, chosen)
    for axis, degree in enumerate(degrees):
        product = weights[:, :, None] * bernstein_basis(degree, places[:, axis])[:, None]
        weights = product.reshape(len(points), weights.shape[1] * (degree + 1))
    return chosen, weights


def values_at(boxes: Grid, degrees: tuple[int, ...], function: Floats, points: Floats) -> Floats:
    """A function's value at points of the domain."""
    values = np.empty(len(points))
    for start in range(0, len(points), _POINTS_PER_BLOCK):
        block = slice(start, start + _POINTS_PER_BLOCK)
        chosen, weights = weights_at(boxes, degrees, points[block])
        values[block] = np.einsum("nk,nk->n", function[chosen], weights)
    return values


def joint_bounds(events: Sequence[Bounds], are_independent: bool) -> Bounds:
    """Bounds on the probability that all events occur: the product of their own, or the Fréchet bounds."""
    lowers, uppers = zip(*events, strict=True)
    if are_independent:
        lower, upper = (reduce(np.multiply, ends) for ends in (lowers, uppers))
        return lower * (1 - _JOINT_ERROR * (lower < 1)), np.minimum(upper * (1 + _JOINT_ERROR), 1)
    failing = reduce(np.add, [1 - lower for lower in lowers])
    return (1 - failing - _JOINT_ERROR * (failing > 0)).clip(0), reduce(np.minimum, uppers)


def or_leaving(upper: Floats, stays: Sequence[Floats | float]) -> Floats:
    """An upper bound on an event or on leaving the domain, from lower bounds on staying along some groups of axes."""
    return np.minimum(upper + sum(1 - lower + _JOINT_ERROR for lower in stays), 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Sheared:
    """Constant bounds on `boxes` in the coordinates x @ `frame`, which can follow a thin, slanted set.

    They hold within those boxes of a lattice to which it `applies`.
    """

    frame: Floats
    boxes: Grid
    lower: Floats
    upper: Floats
    applies: Mask

    def at(self, points: Floats, chosen: Ints) -> Bounds:
        """The bounds at points that lie in the `chosen` boxes of the lattice."""
        cells = np.where(self.applies[chosen], self.boxes.locate(points @ self.frame), self.boxes.size)
        return np.append(self.lower, 0)[cells], np.append(self.upper, 1)[cells]


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Bounds at every point: polynomials `lower` and `upper`, and constants `least` and `most`, on each box.

    Where a constant bound is infinite, the function on that side is no bound. If there are `factors`, each over some of
    the axes, they bound events that must all occur. That is so but for runs that leave the domain along the axes of one
    of the `stays`, each of which bounds the probability of not doing so. The bounds that are `sharper` hold too.
    """

    boxes: Grid
    degrees: tuple[int, ...]
    lower: Floats
    upper: Floats
    least: Floats
    most: Floats
    sheared: Sheared | None = None
    factors: Sequence[tuple[list[int], "Enclosure"]] = ()
    are_independent: bool = True
    stays: Sequence[tuple[list[int], "Enclosure"]] = ()
    sharper: Sequence["Enclosure"] = ()

    @classmethod
    def constant(cls, boxes: Grid, least: Floats, most: Floats) -> "Enclosure":
        return cls(boxes, (0,) * len(boxes.axes), least[:, None], most[:, None], least, most)

    def _rounded(self, chosen: Ints, lower: Floats, upper: Floats) -> Bounds:
        least, most = self.least[chosen], self.most[chosen]
        lower, upper = np.where(np.isinf(least), least, lower), np.where(np.isinf(most), most, upper)
        below, above = (_EVALUATION_ERROR * np.abs(end).clip(1, 1e300) for end in (lower, upper))
        return np.maximum(lower - below, least), np.minimum(upper + above, most)

    def at(self, points: Floats) -> Bounds:
        """The bounds at points of the domain."""
        lower, upper = (values_at(self.boxes, self.degrees, end, points) for end in (self.lower, self.upper))
        chosen = self.boxes.locate(points)
        if self.sheared:
            least, most = self.sheared.at(points, chosen)
            lower, upper = np.maximum(lower, least), np.minimum(upper, most)
        if self.factors:
            lower, upper = joint_bounds([part.at(points[:, axes]) for axes, part in self.factors], self.are_independent)
            upper = or_leaving(upper, [part.at(points[:, axes])[0] for axes, part in self.stays])
        lowers, uppers = zip(
            self._rounded(chosen, lower, upper), *(one.at(points) for one in self.sharper), strict=True
        )
        return np.max(lowers, axis=0), np.min(uppers, axis=0)

    def over(self, box: Floats) -> tuple[float, float]:
        """Bounds that hold at every point of a box within the domain."""
        chosen, parts = touched_by(self.boxes, box), (box[:, 0], box[:, 1])
        lower, upper = (_on_parts(self.boxes, self.degrees, end, chosen, parts) for end in (self.lower, self.upper))
        ends = lower.min(axis=1), upper.max(axis=1)
        if self.factors:
            by_factor = [np.array(part.over(box[axes])) for axes, part in self.factors]
            lower, upper = joint_bounds([(part[:1], part[1:]) for part in by_factor], self.are_independent)
            ends = lower, or_leaving(upper, [part.over(box[axes])[0] for axes, part in self.stays])
        least, most = self._rounded(chosen, *ends)
        lowers, uppers = zip((least.min(), most.max()), *(one.over(box) for one in self.sharper), strict=True)
        return float(max(lowers)), float(min(uppers))

    def gaps(self) -> Floats:
        """About the mean distance between the two bounds in each box."""
        lower, upper = (end.mean(axis=1).clip(self.least, self.most) for end in (self.lower, self.upper))
        return np.maximum(upper - lower, 0)
