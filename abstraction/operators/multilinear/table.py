"""A function on a lattice as a table on even nodes, and that table smoothed by noise. Both lie above the truth."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import fft

from abstraction.estimation.binning import Bins
from abstraction.estimation.binning_jit import add_rows_to_bins
from abstraction.kernel.laws import Law
from abstraction.operators.multilinear.table_jit import raise_onto_nodes
from abstraction.runtime.arrays import Floats, Ints
from abstraction.space.borders import Borders
from abstraction.space.edges import WRAP
from abstraction.space.grid import Grid, usual_widths
from abstraction.space.lattice import Range

# Each part of the noise lets what is wrong at the table's ends creep in by two nodes.
_SPARE_NODES = 3


@dataclass(frozen=True)
class Nodes:
    """The even nodes of a table, and the `window` of means that it serves, shape (2, axes)."""

    bins: Bins
    window: Floats

    @classmethod
    def serving(
        cls, boxes: Grid, borders: Borders, means: Floats, noise: Floats, turns: int = 2, bins: Floats | None = None
    ) -> "Nodes":
        """Nodes for those ranges of the means and the noise, which lie on the boxes' edges if those are even.

        On an axis that wraps, the window holds that many `turns`. If the noise is one part, in `bins` of those widths,
        the nodes are 1, 2, 4 or more bins apart.
        """
        step, periods = usual_widths(boxes), borders.edges.periods
        is_flat = np.equal(boxes.shape, 1) & ~noise.any(axis=0)
        spare = np.where(is_flat, 1, _SPARE_NODES * (np.sum(~is_flat) + 1 if bins is None else 1))
        if bins is not None:
            step[bins > 0] = bins[bins > 0] * 2 ** np.floor(np.log2(step[bins > 0] / bins[bins > 0]) + 0.25).clip(0)
        around = borders.domain.T + np.array([-periods, periods]) * (turns - 1) / 2
        window = np.where(borders.edges.of_kind(WRAP), around, means.clip(*borders.window(noise).T))
        first, last = (window + noise - boxes.domain[:, 0]) / step
        first = np.floor(np.minimum(first, (window[0] - boxes.domain[:, 0]) / step)) - spare
        last = np.ceil(np.maximum(last, (window[1] - boxes.domain[:, 0]) / step)) + spare
        if bins is not None and borders.is_plain:  # Beyond the domain all is 0, so the two ends can share that room.
            (low, high), size = (window - boxes.domain[:, 0]) / step, np.ptp(boxes.domain, axis=1) / step
            count = np.max([last, size - first, np.maximum(high, size) - np.minimum(low, 0)], axis=0) + 2 * spare
            first = np.floor(np.minimum(low, 0)) - spare
            last = first + np.ceil(count)
        shape = np.array([fft.next_fast_len(int(min(count, 1e9)), real=True) for count in last - first + 1])
        return cls(Bins(boxes.domain[:, 0] + first * step, step, shape), window)

    @property
    def ends(self) -> Floats:
        return np.array([self.bins.origin, self.bins.origin + self.bins.step * (self.bins.shape - 1)])

    @property
    def round_off(self) -> Floats:
        """How far a place may be off, in steps."""
        return 1e-10 + 64 * np.spacing(np.abs(self.ends).max(axis=0)) / self.bins.step

    def places(self, points: Floats) -> Floats:
        return (points - self.bins.origin) / self.bins.step

    def edges_of(self, boxes: Grid, axis: int) -> Floats:
        """The boxes' edges along an axis, in steps. An edge that only round-off keeps from a node is on it."""
        edges = (boxes.edges[axis] - self.bins.origin[axis]) / self.bins.step[axis]
        return np.where(np.abs(edges - np.round(edges)) <= self.round_off[axis], np.round(edges), edges)


def _pieces(edges: Floats, nodes: int) -> tuple[Ints, Ints, Floats, Floats]:
    """One axis, cut at its nodes and at those edges, as `raise_onto_nodes` takes it. A box may have no width."""
    between = np.flatnonzero((edges > 0) & (edges < nodes - 1) & (edges % 1 != 0))
    cuts = np.append(np.arange(nodes), edges[between]).astype(np.float64)
    boxes = np.append(np.searchsorted(edges, np.arange(nodes), "right") - 1, between)
    order = np.argsort(cuts, kind="stable")
    cuts, boxes = cuts[order], boxes[order][:-1]
    ends, within = np.column_stack([cuts[:-1], cuts[1:]]), boxes.clip(0, len(edges) - 2)
    widths = np.diff(edges)[within, None]
    in_box = np.where(widths > 0, (ends - edges[within, None]) / np.where(widths > 0, widths, 1), [0, 1])
    offsets = np.searchsorted(cuts, np.arange(nodes))
    return offsets, np.where(boxes == within, boxes, -1), in_box, ends - np.floor(ends[:, :1])


def _on_nodes(edges: Floats, nodes: int) -> list[tuple[int, int]]:
    """The boxes that have no width and lie on a node, each with that node."""
    places = edges[:-1]
    boxes = np.flatnonzero((np.diff(edges) == 0) & (places % 1 == 0) & (places >= 0) & (places < nodes))
    return [(int(box), int(places[box])) for box in boxes]


def _lift_to_slivers(out: Floats, lines: Floats, slivers: Sequence[tuple[int, int]], apart: bool) -> None:
    """Raise each node to the value of a box of no width on it. Of two sides, the one that is nearer already rises."""
    for box, node in slivers:
        sliver = lines[:, 2 * box : 2 * box + 2].max(axis=1)
        sides = [max(2 * node - 1, 0), 2 * node] if apart else [node]
        side = sides[np.argmin([(sliver - out[:, side]).clip(0).sum() for side in sides])]
        out[:, side] = np.maximum(out[:, side], sliver)


class Majorant:
    """A map from multilinear functions on boxes, and 0 beyond them, to one on the nodes that is nowhere below.

    It is continuous, but along the axes that are `apart`. There each node has the two ends of the gap after it.
    If a function `is_padded`, it has one more box on each side, for all that lies beyond.
    """

    def __init__(self, boxes: Grid, nodes: Nodes, apart: Sequence[int] = (), is_padded: bool = False) -> None:
        self._shape, self._apart = nodes.bins.shape, apart
        edges = [nodes.edges_of(boxes, axis) for axis in range(len(self._shape))]
        for axis, along in enumerate(edges if is_padded else ()):
            edges[axis] = np.array([min(along[0], 0) - 1, *along, max(along[-1], self._shape[axis]) + 1])
        self._pieces, self._on_nodes = list(map(_pieces, edges, self._shape)), list(map(_on_nodes, edges, self._shape))

    def __call__(self, tensor: Floats) -> Floats:
        for axis in reversed(range(tensor.ndim)):
            before, after, apart = tensor.shape[:axis], tensor.shape[axis + 1 :], axis in self._apart
            out = np.empty((math.prod(before), self._shape[axis] * (1 + apart), math.prod(after)))
            lines, out[:, -2:] = np.ascontiguousarray(tensor).reshape(len(out), -1, out.shape[2]), 0
            raise_onto_nodes(lines, *self._pieces[axis], apart, out)
            _lift_to_slivers(out, lines, self._on_nodes[axis], apart)
            tensor = out.reshape(*before, -1, *after)
        return tensor


def fattened(table: Floats, axes: Sequence[int]) -> Floats:
    """A table that still lies above the function when both are shifted by part of a step along those axes.

    A shifted line has a corner between two nodes. Half of its downward bend, added at the corner's node, covers it.
    """
    table = table.copy()
    for axis in axes:
        along = np.moveaxis(table, axis, 0)
        along[1:-1] = np.maximum(along[1:-1], 2 * along[1:-1] - (along[:-2] + along[2:]) / 2)
    return table


def fft_round_off(nodes: int, chances: int) -> float:
    """A bound on the error of a convolution by FFT with that many chances, relative to the table's largest value.

    Each of the three transforms is off by 8 eps log2(nodes) in the 2-norm (Higham, Accuracy and Stability of Numerical
    Algorithms, theorem 24.2), and that norm of a table is at most sqrt(nodes) times its largest value.
    """
    return float(np.finfo(np.float64).eps) * (24 * math.log2(nodes) * math.sqrt(nodes) + chances)


def binned(places: Floats, chances: Floats) -> tuple[Ints, Floats]:
    """The first node, and from it on the chances, shared among the nodes around each place.

    That is exact for a multilinear function.
    """
    first = np.floor(places.min(axis=0)) - 1
    extent = (np.ceil(places.max(axis=0)) - first + 2).astype(np.int64)
    shared, rows = np.zeros((math.prod(extent), 1)), map(np.ascontiguousarray, (places, chances[:, None]))
    add_rows_to_bins(shared, *rows, first, np.ones(len(extent)), extent)
    return first.astype(np.int64), shared.reshape(extent)


class Smoothing:
    """The convolution of a table with one law. With `as_bound`, it lies above the true one between the nodes too."""

    def __init__(self, bins: Bins, law: Law, as_bound: bool) -> None:
        self._parts, self._as_bound = [], as_bound
        for values, chances, doubt in law.parts(bins.step):
            axes = np.flatnonzero(values.any(axis=0))
            if len(axes):
                spectrum = self._spectrum(bins, axes, values[:, axes], chances)
                round_off = fft_round_off(math.prod(bins.shape[axes]), len(chances))
                by_doubt = doubt and self._spectrum(bins, axes, doubt.values[:, axes], doubt.chances)
                round_off *= 1 + 2 * doubt.chances.sum() if doubt else 1
                self._parts.append((axes.tolist(), spectrum, by_doubt, round_off))

    @staticmethod
    def _spectrum(bins: Bins, axes: Ints, values: Floats, chances: Floats) -> Floats:
        """The FFT of the chances, on the nodes."""
        (first, shared), around = binned(values / bins.step[axes], chances), np.zeros(bins.shape[axes])
        by_axis = zip(first, shared.shape, around.shape, strict=True)
        np.add.at(around, np.ix_(*(-(start + np.arange(count)) % length for start, count, length in by_axis)), shared)
        return np.expand_dims(fft.rfftn(around), np.setdiff1d(np.arange(len(bins.shape)), axes).tolist())

    def __call__(self, table: Floats) -> Floats:
        for axes, spectrum, by_doubt, round_off in self._parts:
            source = fattened(table, axes) if self._as_bound else table
            smoothed = fft.rfftn(source, axes=axes) * spectrum
            if by_doubt is not None:  # By parts, a change of the distribution function meets the table's slope.
                smoothed += fft.rfftn(np.abs(np.roll(table, -1, axes) - table), axes=axes) * by_doubt
            table = fft.irfftn(smoothed, np.take(table.shape, axes), axes)
            if self._as_bound:
                table += round_off * max(source.max(), -source.min())
        return np.ascontiguousarray(table)


class Smoothed(NamedTuple):
    """One function's table `under` each law, and the `width` of the range of its own values."""

    under: Callable[[Law], Floats]
    width: float


class Tables(Protocol):
    """A map from a function on boxes to tables above its expectations, up to `error` times its width."""

    error: float

    def __call__(self, tensor: Floats, within: Range) -> Smoothed: ...


class Convolutions:
    """The `Tables` of laws that are known exactly. They serve any range of means."""

    def __init__(self, boxes: Grid, nodes: Nodes, laws: Sequence[Law], mean_range: Floats) -> None:
        self._majorant = Majorant(boxes, nodes)
        self._smoothings = {law: Smoothing(nodes.bins, law, as_bound=True) for law in laws}
        self.error = max(law.missed for law in laws)

    def __call__(self, tensor: Floats, within: Range) -> Smoothed:
        raised = self._majorant(tensor)
        return Smoothed(lambda law: self._smoothings[law](raised), float(np.ptp(raised)))
