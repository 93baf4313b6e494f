"""The mean of a step: its interface, and a mean that is known from its values on a mesh."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from abstraction.kernel.laws import IntervalEnclosure
from abstraction.runtime.arrays import Bounds, Floats, Ints, Mask, cartesian_product
from abstraction.runtime.parallel import lazy
from abstraction.space.edges import nearest_turn
from abstraction.space.grid import Grid
from abstraction.space.lattice import Lattice

# Second differences measure the curvature at the points alone, and it may be half as large again between them.
_REMAINDER_SAFETY = 1.5

Resets = tuple[tuple[int, float], ...]

_VALUE_RELATIVE_ERROR = 64 * float(np.finfo(np.float64).eps)


def extremes(values: Floats) -> Bounds:
    """The range of a smooth function, from its values on a mesh along the middle axes.

    Between the points it strays by an eighth of its second difference.
    """
    flat = len(values), -1, values.shape[-1]
    if values.shape[1] == 1:
        return values.reshape(flat)[:, 0], values.reshape(flat)[:, 0]
    curvature = sum(np.abs(np.diff(values, 2, axis)).reshape(flat).max(axis=1) for axis in range(1, values.ndim - 1))
    remainder = _REMAINDER_SAFETY / 8 * curvature
    return values.reshape(flat).min(axis=1) - remainder, values.reshape(flat).max(axis=1) + remainder


@dataclass(frozen=True, kw_only=True)
class Interpolant:
    """A mean's multilinear interpolant on a lattice, by its values at the boxes' `corners`, with its error.

    The mean is off by `round_off` along each axis, and by the `remainder` of each box if it bends. The values may have
    been wrapped with the `periods` that are not 0. `constants` are the axes on which it has one exact value.
    """

    corners: Floats
    round_off: Floats
    periods: Floats
    remainder: Floats | None = None
    constants: Resets = ()

    def by_box(self, lattice: Lattice) -> Floats:
        """The values at each box's corners, with any wrapping within it undone. Shape (boxes, corners, axes)."""
        corners = self.corners[lattice.corners_of]
        return nearest_turn(corners, corners[:, :1], self.periods)

    @property
    def radius(self) -> Floats:
        """A bound on the mean's distance from the interpolant, with a row for each box or one for all."""
        return self.round_off[None] if self.remainder is None else self.remainder + self.round_off


class Mean(ABC):
    """The function m in x' = m(x) + noise."""

    @abstractmethod
    def __call__(self, states: Floats) -> Floats: ...

    @abstractmethod
    def enclosure(self, cells: Ints) -> IntervalEnclosure:
        """An interval enclosure of the mean over each of those cells of the study's grid."""

    @abstractmethod
    def interpolant(self, lattice: Lattice, means: int) -> Interpolant:
        """The multilinear interpolant p of the mean m on each box, and a bound on |m - p|.

        The effort is shared among that many `means`.
        """

    def outline(self, lattice: Lattice) -> tuple[Floats, Floats]:
        """A quick sketch for planning: the values at each box's corners, and how far the mean may pass their range."""
        interpolant = self.interpolant(lattice, 1)
        return interpolant.by_box(lattice), interpolant.radius.max(axis=0)

    def error(self, states: Floats) -> Floats:
        """How far an estimate, or the middle of a range, may be off. Its enclosure and interpolant include that."""
        return np.zeros_like(states)

    def sides(self, lows: Floats, highs: Floats, points: Floats) -> tuple[Ints, Floats]:
        """The boxes that a jump or a corner may cross, and the mean of each side at their points."""
        return np.empty(0, dtype=np.int64), points[None, :0]


def mesh_of(domain: Floats, cells: Sequence[int]) -> list[Floats]:
    return [np.linspace(low, high, count + 1) for (low, high), count in zip(domain, cells, strict=True)]


def _gaps(nodes: Floats, places: Floats) -> Ints:
    return (np.searchsorted(nodes, places, "right") - 1).clip(0, len(nodes) - 2)


def _interpolated(values: Floats, nodes: Sequence[Floats], onto: Sequence[Floats]) -> Floats:
    """A multilinear function's values on another mesh. Its components run along the first axis."""
    for axis, (mesh, places) in enumerate(zip(nodes, onto, strict=True), 1):
        gaps = _gaps(mesh, places)
        shares = ((places - mesh[gaps]) / np.diff(mesh)[gaps]).reshape(-1, *[1] * (values.ndim - axis - 1))
        low = values.take(gaps, axis)
        values = low + shares * (values.take(gaps + 1, axis) - low)
    return values


def _over_boxes(extreme: np.ufunc, values: Floats, nodes: Sequence[Floats], edges: Sequence[Floats]) -> Floats:
    """The extreme of the values at the nodes in each closed box. The edges are among the nodes."""
    for axis, (mesh, along) in enumerate(zip(nodes, edges, strict=True), 1):
        places = np.searchsorted(mesh, along)
        values = extreme(extreme.reduceat(values, places[:-1], axis), values.take(places[1:], axis))
    return values


def _rows(table: Floats) -> Floats:
    return np.ascontiguousarray(table.reshape(len(table), -1).T)


@dataclass(frozen=True, eq=False)
class MeanTable:
    """A mean on a mesh: in each cell, it is within the `remainder` of the multilinear interpolant of the `values`.

    Their shapes are (axes, *cells) and (axes, *nodes).
    """

    domain: Floats
    values: Floats
    remainder: Floats

    @classmethod
    def of_affine(cls, mean: Callable[[Floats], Floats], domain: Floats, size: Floats) -> "MeanTable":
        """The table of an affine mean, each of whose components is computed from numbers of that `size`."""
        axes = len(domain)
        values = mean(cartesian_product(list(domain))).T.reshape(axes, *[2] * axes)
        return cls(domain, values, (_VALUE_RELATIVE_ERROR * size).reshape(axes, *[1] * axes))

    def plus(self, shift: Floats) -> "MeanTable":
        column = (-1, *[1] * len(self.domain))
        # The sum may be far smaller than its terms, whose round-off it keeps.
        kept = (self.round_off + _VALUE_RELATIVE_ERROR * np.abs(shift) * ~self.is_constant).reshape(column)
        return MeanTable(self.domain, self.values + shift.reshape(column), self.remainder + kept)

    @property
    def nodes(self) -> list[Floats]:
        return mesh_of(self.domain, self.remainder.shape[1:])

    @property
    def is_constant(self) -> Mask:
        return (np.ptp(_rows(self.values), axis=0) == 0) & ~_rows(self.remainder).any(axis=0)

    def resets(self, is_noiseless: Mask) -> Resets:
        """The noiseless axes on which the mean has one exact value, each with that value."""
        axes = np.flatnonzero(self.is_constant & is_noiseless)
        return tuple((int(axis), float(self.values[axis].flat[0])) for axis in axes)

    @property
    def round_off(self) -> Floats:
        return _VALUE_RELATIVE_ERROR * np.abs(_rows(self.values)).max(axis=0) * ~self.is_constant

    @property
    def range(self) -> Floats:
        """The least and the greatest mean, shape (2, axes)."""
        values, radius = _rows(self.values), _rows(self.remainder).max(axis=0) + self.round_off
        return np.array([values.min(axis=0) - radius, values.max(axis=0) + radius])

    def at(self, states: Floats) -> Bounds:
        """The multilinear value at each state, and the remainder there."""
        from scipy.interpolate import interpn

        cells = tuple(map(_gaps, self.nodes, states.T))
        values = interpn(self.nodes, np.moveaxis(self.values, 0, -1), states.clip(*self.domain.T))
        return values, np.moveaxis(self.remainder, 0, -1)[cells]

    def remainder_over(self, edges: Sequence[Floats]) -> Floats:
        remainder = self.remainder
        for axis, (mesh, along) in enumerate(zip(self.nodes, edges, strict=True), 1):
            starts = np.union1d(mesh, along)[:-1]
            firsts = np.searchsorted(starts, along[:-1])
            remainder = np.maximum.reduceat(remainder.take(_gaps(mesh, starts), axis), firsts, axis)
        return remainder

    def on(self, edges: Sequence[Floats]) -> Bounds:
        """The values and the remainder of the same mean on another mesh of the domain."""
        corners, both = _interpolated(self.values, self.nodes, edges), list(map(np.union1d, self.nodes, edges))
        if self.remainder[0].size == 1:
            return corners, self.remainder_over(edges)
        apart = np.abs(_interpolated(self.values, self.nodes, both) - _interpolated(corners, edges, both))
        return corners, _over_boxes(np.maximum, apart, both, edges) + self.remainder_over(edges)


@dataclass(frozen=True, eq=False)
class TabulatedMean(Mean):
    table: MeanTable
    grid: Grid
    resets: Resets

    def __call__(self, states: Floats) -> Floats:
        return self.table.at(states)[0]

    @lazy
    def _enclosures(self) -> Bounds:
        table, edges = self.table, self.grid.edges
        both = list(map(np.union1d, table.nodes, edges))
        values = _interpolated(table.values, table.nodes, both)
        radius = _rows(table.remainder_over(edges)) + table.round_off
        least, most = (_rows(_over_boxes(extreme, values, both, edges)) for extreme in (np.minimum, np.maximum))
        return least - radius, most + radius

    def enclosure(self, cells: Ints) -> IntervalEnclosure:
        return IntervalEnclosure(self._enclosures[0][cells], self._enclosures[1][cells])

    def interpolant(self, lattice: Lattice, means: int) -> Interpolant:
        table = self.table
        corners, remainder = map(_rows, table.on(lattice.boxes.edges))
        periods = np.zeros(len(table.domain))
        return Interpolant(
            corners=corners, round_off=table.round_off, periods=periods, remainder=remainder, constants=self.resets
        )
