"""Lipschitz bounds in the form that the abstractions use: global, by cell, or by pair of cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abstraction.grid import Grid
from abstraction.runtime.arrays import Floats, Ints


def _pooled(table: Floats, axis: int, points: Floats, lows: Floats, highs: Floats) -> Floats:
    """Along one axis, the greatest value at the points in each interval and at the nearest on either side."""
    first = np.maximum(np.searchsorted(points, lows, "right") - 1, 0)
    last = np.minimum(np.searchsorted(points, highs, "left"), len(points) - 1)
    pieces = [table.take(range(a, max(a, b) + 1), axis).max(axis) for a, b in zip(first, last, strict=True)]
    return np.stack(pieces, axis)


@dataclass(frozen=True)
class SlopeMap:
    """Upper bounds on |dt/dx_j| on a lattice, shape (axes, *state points, *next-state points)."""

    points: Sequence[Floats]
    upper: Floats

    def _over(self, table: Floats, grid: Grid, sides: int) -> Floats:
        for axis, edges in reversed(list(enumerate(grid.edges * sides))):
            table = _pooled(table, 1 + axis, self.points[axis], edges[:-1], edges[1:])
        return np.moveaxis(table.reshape(len(table), *[grid.size] * sides), 0, -1)

    def by_cell(self, grid: Grid) -> Floats:
        """Shape (cells, axes)."""
        return self._over(self.upper.reshape(*self.upper.shape[: 1 + len(grid.axes)], -1).max(axis=-1), grid, 1)

    def by_pair(self, grid: Grid) -> Floats:
        """Shape (cells, targets, axes)."""
        return self._over(self.upper, grid, 2)


@dataclass(frozen=True)
class Constants:
    """`upper`, of shape (actions, axes), bounds |dt/dx_j|. `local` has one array an action, by cell or by pair."""

    upper: Floats
    guarantee: str
    assumptions: list[str]
    local: list[Floats] | None = None

    def change(self, grid: Grid, action: int, cells: Ints, targets: Ints) -> tuple[Floats, Floats]:
        """How much the mass of each target, and of all cells together, can differ between two points of a cell."""
        widths = grid.highs[cells] - grid.lows[cells]
        slopes = self.upper[action] if self.local is None else self.local[action][cells]
        if slopes.ndim == 3:
            each = np.einsum("ctj,cj->ct", slopes, widths) * grid.volumes
            return np.take_along_axis(each, targets, axis=1), each.sum(axis=1)
        per_volume = (slopes * widths).sum(axis=1)
        return per_volume[:, None] * grid.volumes[targets], per_volume * np.ptp(grid.domain, axis=1).prod()

    def weighted(self, action: int, weights: Floats) -> Floats:
        """For each cell and axis, the sum over the targets of their slopes times their weights."""
        slopes = np.tile(self.upper[action], (len(weights), 1)) if self.local is None else self.local[action]
        return np.einsum("ctj,t->cj", slopes, weights) if slopes.ndim == 3 else slopes * weights.sum()
