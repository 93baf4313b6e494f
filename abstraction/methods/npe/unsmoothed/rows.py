"""Rows from the residuals as they are: how many of them must, and how many may, take a cell into each target."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from abstraction.borders import Borders
from abstraction.grid import Grid
from abstraction.lattice.boxes import Lattice, divided
from abstraction.methods.npe.unsmoothed.noise import SampledLaw
from abstraction.methods.npe.unsmoothed.plant import Plant
from abstraction.methods.npe.unsmoothed.steering import Steering
from abstraction.planes.step import noise_range
from abstraction.rows import Rows, Window
from abstraction.runtime.arrays import Bounds, Floats, Ints

_MOST_BINS, _MOST_ALONG = 2**17, 2048
_ROUND_OFF = 1e-12
_BOXES_FOR_HULLS = 4096


@dataclass(frozen=True)
class Counts:
    """`below` has the share of the residuals in all bins before each corner. An axis with no noise has one thin bin."""

    edges: list[Floats]
    below: Floats

    @classmethod
    def of(cls, law: SampledLaw) -> "Counts":
        is_noisy = np.ptp(law.span, axis=0) > 0
        side = min(int(_MOST_BINS ** (1 / max(is_noisy.sum(), 1))), _MOST_ALONG)
        edges = [
            np.linspace(low, high, side + 1 if noisy else 2)
            for low, high, noisy in zip(*law.span, is_noisy, strict=True)
        ]
        places = [
            np.searchsorted(along[1:-1], column, "right") + 1
            for along, column in zip(edges, law.residuals.T, strict=True)
        ]
        shape = [len(along) for along in edges]
        below = np.bincount(np.ravel_multi_index(tuple(places), shape), minlength=np.prod(shape)).reshape(shape)
        for axis in range(len(edges)):
            below = below.cumsum(axis)
        return cls(edges, below / len(law.residuals))

    def _between(self, ends: Sequence[tuple[Ints, Ints]]) -> Floats:
        """Each axis has two arrays of corners, of shape (rows, targets along it). The result is (rows, targets)."""
        rows, axes, total = len(ends[0][0]), len(ends), np.zeros(())
        for sides in product((0, 1), repeat=axes):
            places = tuple(
                (np.maximum(*pair) if side else pair[0]).reshape(
                    rows, *(-1 if other == axis else 1 for other in range(axes))
                )
                for axis, (pair, side) in enumerate(zip(ends, sides, strict=True))
            )
            total = total + (-1) ** (axes - sum(sides)) * self.below[places]
        return np.where(total > _ROUND_OFF, total, 0).reshape(rows, -1)

    def masses(self, edges: Sequence[Floats], low: Floats, high: Floats) -> Bounds:
        """For means from `low` to `high`: the share that must land in each target between `edges`, and that may."""
        must, may = [], []
        for axis, (own, targets) in enumerate(zip(self.edges, edges, strict=True)):
            from_low, from_high = targets - low[:, axis, None], targets - high[:, axis, None]
            must.append((np.searchsorted(own[:-1], from_low[:, :-1]), np.searchsorted(own[1:], from_high[:, 1:])))
            may.append((np.searchsorted(own[1:], from_high[:, :-1]), np.searchsorted(own[:-1], from_low[:, 1:])))
        return self._between(must), self._between(may)

    def masses_from(self, edges: Sequence[Floats], means: Floats) -> Floats:
        """No bounds: each bin goes by its middle."""
        places = [
            np.searchsorted((own[:-1] + own[1:]) / 2, targets - means[:, axis, None])
            for axis, (own, targets) in enumerate(zip(self.edges, edges, strict=True))
        ]
        return self._between([(along[:, :-1], along[:, 1:]) for along in places])


def counted_rows(
    grid: Grid,
    borders: Borders,
    laws: Sequence[tuple[Floats | float, Counts]],
    span: Floats,
    low: Floats,
    high: Floats,
    encloses: bool = True,
) -> Rows:
    """For means from `low` to `high`, or else at `low` alone. Each law comes with its weight in each row."""
    first, last = np.array([low, high]) + span[:, None]
    margin = 1e-9 * np.ptp(grid.domain, axis=1)
    unrolled = borders.unrolled(grid, first.min(axis=0) - margin, last.max(axis=0) + margin)
    window = Window.covering(unrolled.grid, first, last)
    targets = [window.edges(axis) for axis in range(len(grid.axes))]
    everywhere = [np.tile(ends, (len(low), 1)) for ends in unrolled.grid.domain]
    bounds, staying = (
        sum(
            weight * np.array(counts.masses(edges, low, high) if encloses else [counts.masses_from(edges, low)] * 2)
            for weight, counts in laws
        )
        for edges in (targets, everywhere)
    )
    lower, upper = np.asarray(bounds) * np.array([1 - _ROUND_OFF, 1 + _ROUND_OFF])[:, None, None]
    least, most = np.asarray(staying)[..., 0]
    outside = 1 - most - _ROUND_OFF, 1 - least + _ROUND_OFF * window.size
    return Rows.of(unrolled.grid, window.targets, (lower, upper), outside).landed(unrolled)


def hulls_of(grid: Grid, steering: Steering) -> Bounds:
    """For each cell, a box that holds its means. A copied axis leaves out its upper face, as a cell does."""
    pieces = max(int((_BOXES_FOR_HULLS / grid.size) ** (1 / len(grid.axes))), 2)
    on = Lattice(grid, divided(grid, grid.edges, np.zeros(len(grid.axes)), pieces) or grid, (1,) * len(grid.axes))
    image = steering.image(on)
    ends = []
    for extreme, way in ((np.minimum, -1), (np.maximum, 1)):
        by_box = extreme.reduce([image.corners[corner] for corner in on.corners_of.T]) + way * image.slack
        ends.append(np.column_stack([on.by_cell(extreme, column) for column in by_box.T]))
    copies = list(steering.plant.copies)
    ends[1][:, copies] = np.nextafter(ends[1][:, copies], -np.inf)
    return ends[0], ends[1]


class SampledRows:
    """With `hulls`, one for each action, the rows hold over each cell. Without, they are those of its centre."""

    def __init__(
        self, grid: Grid, borders: Borders, steerings: Sequence[Steering], hulls: Sequence[Bounds] | None
    ) -> None:
        self.grid, self.borders, self.steerings, self.hulls = grid, borders, steerings, hulls
        plants: dict[int, Plant] = {id(steering.plant): steering.plant for steering in steerings}
        counts = {key: [Counts.of(law) for law in plant.noise.laws] for key, plant in plants.items()}
        self._counts = [counts[id(steering.plant)] for steering in steerings]

    def _means(self, action: int, cells: Ints) -> Bounds:
        """Moved by whole turns, so that a wild fit unrolls no more than a few."""
        steering = self.steerings[action]
        if self.hulls is None:
            low = high = steering.plant.means(steering.arguments(self.grid.centres[cells]))
        else:
            low, high = (end[cells] for end in self.hulls[action])
        periods = self.borders.edges.periods
        turned = self.borders.edges.wrapped(low)
        return turned, np.where(periods > 0, turned + np.minimum(high - low, periods), high)

    def width(self, action: int, cells: Ints) -> int:
        (low, high), noise = self._means(action, cells), noise_range(self.steerings[action].plant.noise.laws)
        return Window.covering(self.grid, low + noise[0], high + noise[1]).size

    def __call__(self, action: int, cells: Ints) -> Rows:
        steering = self.steerings[action]
        weights = steering.plant.noise.weights(steering.arguments(self.grid.centres[cells]))
        laws, span = (
            list(zip(weights[..., None], self._counts[action], strict=True)),
            noise_range(steering.plant.noise.laws),
        )
        return counted_rows(self.grid, self.borders, laws, span, *self._means(action, cells), encloses=bool(self.hulls))
