"""A mean that is known from its values on an even mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from abstraction.grid import Grid
from abstraction.kernel.laws import Hull
from abstraction.kernel.mean import Image, Mean, Resets
from abstraction.lattice.boxes import Lattice
from abstraction.runtime.arrays import Bounds, Floats, Ints, Mask, lattice
from abstraction.runtime.lazy import lazy

_ROUND_OFF = 64 * float(np.finfo(np.float64).eps)


def mesh_of(domain: Floats, cells: Sequence[int]) -> list[Floats]:
    return [np.linspace(low, high, count + 1) for (low, high), count in zip(domain, cells, strict=True)]


def _gaps(nodes: Floats, places: Floats) -> Ints:
    return (np.searchsorted(nodes, places, "right") - 1).clip(0, len(nodes) - 2)


def interpolated(values: Floats, nodes: Sequence[Floats], onto: Sequence[Floats]) -> Floats:
    """A multilinear function on another mesh. Its components run along the first axis."""
    for axis, (own, places) in enumerate(zip(nodes, onto, strict=True), 1):
        gaps = _gaps(own, places)
        shares = ((places - own[gaps]) / np.diff(own)[gaps]).reshape(-1, *[1] * (values.ndim - axis - 1))
        low = values.take(gaps, axis)
        values = low + shares * (values.take(gaps + 1, axis) - low)
    return values


def over_boxes(extreme: np.ufunc, values: Floats, nodes: Sequence[Floats], edges: Sequence[Floats]) -> Floats:
    """Of the values at the nodes in each closed box. The edges are among the nodes."""
    for axis, (own, along) in enumerate(zip(nodes, edges, strict=True), 1):
        places = np.searchsorted(own, along)
        values = extreme(extreme.reduceat(values, places[:-1], axis), values.take(places[1:], axis))
    return values


def _rows(table: Floats) -> Floats:
    return np.ascontiguousarray(table.reshape(len(table), -1).T)


@dataclass(frozen=True, eq=False)
class MeanTable:
    """In each cell of a mesh on the domain, the mean is within the `slack` of multilinear between the `values`.

    Their shapes are (axes, *cells) and (axes, *nodes).
    """

    domain: Floats
    values: Floats
    slack: Floats

    @classmethod
    def of_affine(cls, mean: Callable[[Floats], Floats], domain: Floats, size: Floats) -> "MeanTable":
        """Each component is computed from numbers of that `size`."""
        axes = len(domain)
        values = mean(lattice(list(domain))).T.reshape(axes, *[2] * axes)
        return cls(domain, values, (_ROUND_OFF * size).reshape(axes, *[1] * axes))

    def plus(self, shift: Floats) -> "MeanTable":
        column = (-1, *[1] * len(self.domain))
        # The sum may be far smaller than its terms, whose round-off it keeps.
        kept = (self.round_off + _ROUND_OFF * np.abs(shift) * ~self.is_constant).reshape(column)
        return MeanTable(self.domain, self.values + shift.reshape(column), self.slack + kept)

    @property
    def nodes(self) -> list[Floats]:
        return mesh_of(self.domain, self.slack.shape[1:])

    @property
    def is_constant(self) -> Mask:
        return (np.ptp(_rows(self.values), axis=0) == 0) & ~_rows(self.slack).any(axis=0)

    def resets(self, is_noiseless: Mask) -> Resets:
        """Those of the axes with no noise on which it has one exact value, each with that value."""
        axes = np.flatnonzero(self.is_constant & is_noiseless)
        return tuple((int(axis), float(self.values[axis].flat[0])) for axis in axes)

    @property
    def round_off(self) -> Floats:
        return _ROUND_OFF * np.abs(_rows(self.values)).max(axis=0) * ~self.is_constant

    @property
    def range(self) -> Floats:
        """Shape (2, axes)."""
        values, radius = _rows(self.values), _rows(self.slack).max(axis=0) + self.round_off
        return np.array([values.min(axis=0) - radius, values.max(axis=0) + radius])

    def at(self, states: Floats) -> Bounds:
        """The multilinear value at each state, and the slack there."""
        from scipy.interpolate import interpn

        cells = tuple(map(_gaps, self.nodes, states.T))
        values = interpn(self.nodes, np.moveaxis(self.values, 0, -1), states.clip(*self.domain.T))
        return values, np.moveaxis(self.slack, 0, -1)[cells]

    def slack_over(self, edges: Sequence[Floats]) -> Floats:
        slack = self.slack
        for axis, (own, along) in enumerate(zip(self.nodes, edges, strict=True), 1):
            starts = np.union1d(own, along)[:-1]
            slack = np.maximum.reduceat(slack.take(_gaps(own, starts), axis), np.searchsorted(starts, along[:-1]), axis)
        return slack

    def on(self, edges: Sequence[Floats]) -> Bounds:
        """The values and the slack of the same mean on another mesh of the domain."""
        corners, both = interpolated(self.values, self.nodes, edges), list(map(np.union1d, self.nodes, edges))
        if self.slack[0].size == 1:
            return corners, self.slack_over(edges)
        apart = np.abs(interpolated(self.values, self.nodes, both) - interpolated(corners, edges, both))
        return corners, over_boxes(np.maximum, apart, both, edges) + self.slack_over(edges)


@dataclass(frozen=True, eq=False)
class TabulatedMean(Mean):
    table: MeanTable
    grid: Grid
    resets: Resets

    def __call__(self, states: Floats) -> Floats:
        return self.table.at(states)[0]

    @lazy
    def _hulls(self) -> Bounds:
        table, edges = self.table, self.grid.edges
        both = list(map(np.union1d, table.nodes, edges))
        values, radius = interpolated(table.values, table.nodes, both), _rows(table.slack_over(edges)) + table.round_off
        least, most = (_rows(over_boxes(extreme, values, both, edges)) for extreme in (np.minimum, np.maximum))
        return least - radius, most + radius

    def hull(self, cells: Ints) -> Hull:
        return Hull(self._hulls[0][cells], self._hulls[1][cells])

    def image(self, on: Lattice, means: int) -> Image:
        table = self.table
        corners, slack = map(_rows, table.on(on.boxes.edges))
        periods = np.zeros(len(table.domain))
        return Image(corners=corners, round_off=table.round_off, periods=periods, slack=slack, constants=self.resets)
