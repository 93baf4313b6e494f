"""The compiled loop that puts points into cells."""

import numpy as np

from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.compiled import PLAIN, njit


@njit(**PLAIN, forceinline=True)
def _holds(along: Floats, index: int, value: float) -> bool:
    return (value >= along[np.uint64(index)]) & ((value < along[np.uint64(index + 1)]) | (index == len(along) - 2))


@njit(cache=True, nogil=True)
def locate(points: Floats, edges: Floats, shape: Ints) -> Ints:
    """The flat cell of each point, or the number of cells if it has none. `edges` is joined over the axes."""
    cells, total = np.zeros(len(points), dtype=np.int64), np.prod(shape)
    start = 0
    for axis in range(len(shape)):
        along, column = edges[start : start + shape[axis] + 1], points[:, axis]
        start += len(along)
        low, high, count = along[0], along[-1], shape[axis]
        per_unit = count / (high - low)
        for row in range(len(points)):
            given = column[row]
            value = min(given, high) if given > low else low
            # The guess is right on even grids, but for round-off, and often one off where a region adds an edge.
            index = min(int((value - low) * per_unit), count - 1)
            if not _holds(along, index, value):
                index += 1 if value >= along[np.uint64(index)] else -1
                if not _holds(along, index, value):
                    index = min(np.searchsorted(along, value, side="right") - 1, count - 1)
            cells[row] = min(cells[row] * count + index + total * (value != given), total)
    return cells
