"""Regular lattices that samples are binned on, so that kernels apply one axis at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abstraction.estimation import binning_jit
from abstraction.runtime.arrays import Floats, Ints

_POINTS_PER_BLOCK = 256  # Points: enough to vectorise, with 2 kB of shares for each corner.


@dataclass(frozen=True)
class Bins:
    """Nodes at origin + step * index. An axis with a single node is ignored."""

    origin: Floats
    step: Floats
    shape: Ints

    @classmethod
    def spanning(cls, low: Floats, high: Floats, step: Floats) -> "Bins":
        """Nodes that are centred on a box, and reach just past it. An infinite step gives a single node."""
        finite = np.isfinite(step)
        step = np.where(finite, step, 1.0)
        gaps = np.where(finite, np.floor(np.minimum((high - low) / step, 1e9) + 1.001), 0)
        return cls((low + high - gaps * step) / 2, step, gaps.astype(np.int64) + 1)

    @property
    def size(self) -> int:
        return math.prod(map(int, self.shape))

    def nodes(self, axis: int) -> Floats:
        return self.origin[axis] + self.step[axis] * np.arange(self.shape[axis])

    def part(self, axes: slice) -> "Bins":
        return Bins(self.origin[axes], self.step[axes], self.shape[axes])

    def count(self, points: Floats) -> Floats:
        """Counts by linear binning: each point is shared among the nodes around it, adding a variance of step^2 / 6."""
        totals = np.zeros(self.size)
        self.add(totals, points)
        return totals.reshape(self.shape)

    def add(self, totals: Floats, points: Floats) -> None:
        block = max(_POINTS_PER_BLOCK, corners := 2 ** len(self.shape))
        scratch = np.empty((2, block), np.uint64), np.empty((1 + corners, block))
        binning_jit.add_to_bins(totals, np.ascontiguousarray(points), self.origin, self.step, self.shape, *scratch)


def apply_along_axes(table: Floats, matrices: Sequence[Floats | None], first_axis: int = 0) -> Floats:
    """Multiply consecutive axes of a table by matrices of shape (new length, old length). None skips one."""
    for axis, matrix in enumerate(matrices, first_axis):
        if matrix is None:
            continue
        before, length, after = table.shape[:axis], table.shape[axis], table.shape[axis + 1 :]
        if math.prod(after) == 1:
            product = table.reshape(-1, length) @ matrix.T
        else:
            product = matrix @ table.reshape(math.prod(before), length, -1)
        table = product.reshape(*before, len(matrix), *after)
    return table
