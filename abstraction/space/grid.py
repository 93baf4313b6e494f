"""A rectangular grid over the state space, whose axes may be discrete."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from abstraction.runtime.arrays import Bounds, Floats, Ints, Mask, as_points, cartesian_product, next_above, next_below
from abstraction.runtime.errors import InputError, clipped, suggest
from abstraction.runtime.limits import MAX_AXES, MAX_CELLS, require_at_most

# Of the gap to the next value. It allows for single precision, and for sums such as 0.1 + 0.2.
_DISCRETE_VALUE_TOLERANCE = 1e-5

# An edge that is rounded to 15 digits moves by up to this many doubles.
_EDGE_TOLERANCE_IN_ULPS = 32


@dataclass(frozen=True)
class DiscreteAxis:
    """An axis with a few increasing `values`. If they have `names`, they are the positions of those names."""

    values: tuple[float, ...]
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: Sequence[Any]) -> "DiscreteAxis":
        """The axis with those names, or with those numbers."""
        if isinstance(given[0], str):
            return cls(tuple(map(float, range(len(given)))), tuple(map(str, given)))
        return cls(tuple(sorted(map(float, given))))

    @cached_property
    def edges(self) -> Floats:
        """The edges of its cells. Each value has one cell, which reaches half way to the next value."""
        values = np.array(self.values)
        gaps = np.diff(values) if len(values) > 1 else np.array([max(abs(values[0]), 1)])
        return np.concatenate([values[:1] - gaps[0] / 2, (values[:-1] + values[1:]) / 2, values[-1:] + gaps[-1] / 2])

    @property
    def labels(self) -> tuple[str, ...]:
        return self.names or tuple(f"{value:.12g}" for value in self.values)

    def positions(self, numbers: Floats) -> Ints:
        """The position of the value that is nearest to each number."""
        return np.searchsorted(self.edges[1:-1], numbers, "right")

    def nearest(self, numbers: Floats) -> Floats:
        return np.take(self.values, self.positions(numbers))

    @property
    def tolerance(self) -> float:
        """How far a number may be from the value that it stands for."""
        return float(_DISCRETE_VALUE_TOLERANCE * np.diff(self.edges).min())

    def has(self, numbers: Floats) -> Mask:
        return np.abs(numbers - self.nearest(numbers)) <= self.tolerance

    def within(self, edges: Floats) -> Bounds:
        """The first and the last value in each half-open interval between the edges."""
        counts = np.searchsorted(self.values, edges)
        return np.take(self.values, counts[:-1], mode="clip"), np.take(self.values, counts[1:] - 1, mode="clip")

    def number_of(self, given: str | float, key: str) -> float:
        """The value that a user means by a name or a number. `key` is for the error if there is none."""
        if isinstance(given, str) and given in self.labels:
            return self.values[self.labels.index(given)]
        if isinstance(given, str) or not self.has(np.array(given)):
            shown = clipped(given) if isinstance(given, str) else f"{given:g}"
            raise InputError(f"{key}: that axis has no value {shown}. {suggest(str(given), self.labels)}")
        return float(self.nearest(np.array(given)))


def named_values(axes: Iterable[DiscreteAxis]) -> dict[str, float]:
    """The names as constants, but for those that stand for different numbers on two axes."""
    pairs = {(name, float(at)) for axis in axes for at, name in enumerate(axis.names)}
    counts = Counter(name for name, _ in pairs)
    return {name: number for name, number in sorted(pairs) if counts[name] == 1}


def even_edges(low: float, high: float, cells: int) -> Floats:
    """Evenly spaced edges, rounded so that the third of 0.1, 0.2, ... is the 0.3 that users write."""
    edges = np.linspace(low, high, cells + 1)
    digits = 14 - math.floor(math.log10(max(abs(low), abs(high))))
    if digits <= 22:
        edges[1:-1] = np.round(edges[1:-1], digits)
    return edges + 0.0


def _nearest(values: Floats, edges: Floats) -> Floats:
    above = np.searchsorted(edges, values).clip(1, len(edges) - 1)
    return edges[above - (values - edges[above - 1] < edges[above] - values)]


def are_near(values: Floats, edges: Floats) -> Mask:
    """Whether each value is one of the increasing edges, but for round-off."""
    return np.abs(values - _nearest(values, edges)) <= _EDGE_TOLERANCE_IN_ULPS * np.spacing(np.abs(edges).max())


def snapped(edges: Floats, to: Floats) -> Floats:
    """Even edges, with each inner one moved onto a region's edge that only round-off keeps it from."""
    to = np.union1d(edges[[0, -1]], to.clip(edges[0], edges[-1]))
    stays = ~are_near(edges, to) | np.isin(next_above(edges), to)
    return np.union1d(np.where(stays, edges, _nearest(edges, to)), edges[[0, -1]])


class Grid:
    """A rectangular grid. Cells go in NumPy's C order. A cell holds its lower edges, and the last its upper too.

    Along a discrete axis of a study, each cell is one value. Its corners and its centre have that value, and the
    edges lie half way between the values.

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
        self._discrete: Mapping[int, DiscreteAxis] = {}

    def __repr__(self) -> str:
        return f"Grid({' x '.join(map(str, self.shape))} over {', '.join(self.axes)})"

    @cached_property
    def lows(self) -> Floats:
        """Lower corners, shape (cells, axes)."""
        return _points_of(self, [along[:-1] for along in self.edges])

    @cached_property
    def highs(self) -> Floats:
        """Upper corners, shape (cells, axes)."""
        return _points_of(self, [along[1:] for along in self.edges])

    @cached_property
    def centres(self) -> Floats:
        """The middle of each cell, shape (cells, axes)."""
        middles = [(along[:-1] + along[1:]) / 2 for along in self.edges]
        ends = ends_of(half_open(self))
        return _points_of(self, [middle.clip(*end) for middle, end in zip(middles, ends, strict=True)])

    @cached_property
    def volumes(self) -> Floats:
        """The volume of each cell along the continuous axes, shape (cells,)."""
        return np.delete(self.highs - self.lows, list(discrete_axes(self)), axis=1).prod(axis=1)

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
        from abstraction.space.grid_jit import locate_along

        rows = np.ascontiguousarray(points_on(self, points, "The state"))
        cells = np.zeros(len(rows), np.int64)
        for axis, edges in enumerate(self._firsts):
            locate_along(rows, axis, edges, self.size, cells)
        return cells

    @cached_property
    def _firsts(self) -> list[Floats]:
        """Along each axis, the first value of each cell and then the domain's upper end."""
        return [np.minimum(along, high) for along, high in zip(half_open(self), self.domain[:, 1], strict=True)]


class HalfOpenGrid(Grid):
    """A grid whose last cells lack their upper edges, as the others do."""


def discrete_axes(grid: Grid) -> Mapping[int, DiscreteAxis]:
    return grid._discrete


def grid_of(edges: Mapping[str, ArrayLike], discrete: Mapping[int, DiscreteAxis]) -> Grid:
    """The grid with those edges. The `discrete` axes have their own, whatever is given for them."""
    grid = Grid({name: discrete[at].edges if at in discrete else edges[name] for at, name in enumerate(edges)})
    grid._discrete = discrete
    return grid


def with_edges(grid: Grid, edges: Sequence[ArrayLike]) -> Grid:
    """The same axes, with other edges along the continuous ones."""
    return grid_of(dict(zip(grid.axes, edges, strict=True)), discrete_axes(grid))


def lows_and_highs(grid: Grid) -> list[Bounds]:
    """The low ends and the high ends of the cells along each axis."""
    values = {at: np.array(axis.values) for at, axis in discrete_axes(grid).items()}
    return [(values.get(at, along[:-1]), values.get(at, along[1:])) for at, along in enumerate(grid.edges)]


def _points_of(grid: Grid, coordinates: Sequence[Floats]) -> Floats:
    discrete = discrete_axes(grid)
    return cartesian_product(
        [np.array(discrete[at].values) if at in discrete else along for at, along in enumerate(coordinates)]
    )


def points_on(grid: Grid, given: ArrayLike, what: str) -> Floats:
    """A user's points as an array of shape (n, axes). Along a discrete axis each has a value of it, or its name."""
    discrete = discrete_axes(grid)
    if discrete and not (isinstance(given, np.ndarray) and given.dtype.kind in "fiub"):
        given = np.array(given, dtype=object)
        for at, axis in discrete.items() if given.shape[-1:] == (len(grid.axes),) else ():
            column = given.reshape(-1, len(grid.axes))[:, at]
            column[:] = [axis.number_of(value, grid.axes[at]) if isinstance(value, str) else value for value in column]
    points = as_points(given, len(grid.axes), what)
    for at, axis in discrete.items():
        for number in points[~axis.has(points[:, at]) & ~np.isnan(points[:, at]), at][:1]:
            axis.number_of(number, grid.axes[at])
    return points


def usual_widths(grid: Grid) -> Floats:
    """The width, along each axis, of the cell that holds a typical point. Thin cells do not count, however many."""
    widths = [np.diff(along) for along in grid.edges]
    return np.array([np.quantile(along, 0.5, weights=along, method="inverted_cdf") for along in widths])


def half_open(grid: Grid) -> list[Floats]:
    """Edges for each axis such that every cell has exactly the doubles in [low, high), the last one too.

    A last cell that is one double wide has the domain's upper end alone, so that a condition can tell that end apart.
    """
    if isinstance(grid, HalfOpenGrid):
        return list(grid.edges)
    by_axis = []
    for along in grid.edges:
        edges = np.append(along[:-1], next_above(along[-1]))
        if len(along) > 2 and next_above(along[-2]) == along[-1]:
            edges[-2] = along[-1]
        by_axis.append(edges)
    return by_axis


def touched_by(grid: Grid, box: Floats) -> Ints:
    """The cells that meet a box of shape (axes, 2). Like a cell it lacks its upper faces, unless it is flat."""
    spans = []
    for edges, (low, high), top in zip(half_open(grid), box, grid.domain[:, 1], strict=True):
        stop = np.searchsorted(edges, high, "right" if high in (low, top) else "left")
        spans.append(np.arange(np.searchsorted(edges, low, "right") - 1, stop))
    return np.ravel_multi_index(np.ix_(*spans), grid.shape).ravel()


def ends_of(edges: Sequence[Floats]) -> list[Bounds]:
    """The first and the last double of each half-open interval, along each axis."""
    return [(along[:-1], next_below(along[1:])) for along in edges]


def closed_cells(grid: Grid) -> Bounds:
    """The least and the greatest point of each cell, each of shape (cells, axes)."""
    firsts, lasts = zip(*ends_of(half_open(grid)), strict=True)
    return _points_of(grid, firsts), _points_of(grid, lasts)
