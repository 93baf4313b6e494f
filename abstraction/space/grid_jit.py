"""The compiled loop that puts points into cells."""

import numpy as np

from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.compiled import PLAIN, njit


@njit(**PLAIN)
def locate_along(points: Floats, axis: int, edges: Floats, total: int, cells: Ints) -> None:
    """Take one more axis into the flat cell of each point. A point that has no cell gets the `total` of cells."""
    low, high, count = edges[0], edges[-1], len(edges) - 1
    per_unit = count / (high - low)
    for row in range(len(cells)):
        given = points[row, axis]
        value = (given if given < high else high) if given > low else low
        # The guess is right on even grids, but for round-off, and often one off where a region adds an edge.
        index, first, last, tries = min(int((value - low) * per_unit), count - 1), 0, count - 1, 0
        while True:
            if value < edges[np.uint64(index)]:
                last = index - 1
                index = (first + last) // 2 if tries else last
            elif index < last and value >= edges[np.uint64(index + 1)]:
                first = index + 1
                index = (first + last) // 2 if tries else first
            else:
                break
            tries += 1
        cells[row] = min(cells[row] * count + index + total * (value != given), total)
