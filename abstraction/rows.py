"""Some rows of a model, as a method makes them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abstraction.borders import Borders, Unrolled
from abstraction.grid import Grid, half_open
from abstraction.runtime.arrays import Floats, Ints, offsets_of, owners, require_ordered

_EPSILON = float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Rows:
    lengths: Ints
    targets: Ints
    lower: Floats
    upper: Floats

    @classmethod
    def of(
        cls,
        grid: Grid,
        targets: Ints,
        bounds: tuple[Floats, Floats],
        outside: tuple[Floats, Floats],
        rest: Floats | float = 0.0,
    ) -> "Rows":
        """From arrays of shape (rows, window). `rest` bounds the mass of all cells beyond a row's window."""
        count, window = bounds[0].shape
        lower, upper = np.zeros((2, count, window + 2))
        every = np.empty((count, window + 2), dtype=np.int32)
        every[:, :-2], every[:, -2:] = targets, (grid.size, grid.size + 1)
        (lower[:, :-2], upper[:, :-2]), (lower[:, -2], upper[:, -2]), upper[:, -1] = bounds, outside, rest
        require_ordered(lower, upper, "A transition")
        kept = upper > 0
        return cls(kept.sum(axis=1), every[kept], lower[kept].clip(0, 1), np.minimum(upper[kept], 1))

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in cls.__dataclass_fields__))

    @classmethod
    def gathered(cls, count: int, rows: Ints, states: Ints, lower: Floats, upper: Floats) -> "Rows":
        """From entries in any order. Those of one row with the same state add up."""
        width = int(states.max(initial=0)) + 1
        keys, entry, counts = np.unique(rows * width + states, return_inverse=True, return_counts=True)
        slack = (counts - 1) * _EPSILON
        lengths = np.bincount(keys // width, minlength=count)
        least, most = np.bincount(entry, lower) * (1 - slack), np.bincount(entry, upper) * (1 + slack)
        return cls(lengths, (keys % width).astype(np.int32), np.minimum(least, 1), np.minimum(most, 1))

    def normalised(self) -> "Rows":
        """For estimates that bound nothing, and so may miss a sum of 1: scaled until a distribution fits each row."""
        rows = owners(offsets_of(self.lengths))
        least, most = (np.bincount(rows, end)[rows] for end in (self.lower, self.upper))
        return Rows(self.lengths, self.targets, self.lower / np.maximum(least, 1), self.upper / np.minimum(most, 1))

    def landed(self, unrolled: Unrolled) -> "Rows":
        """From rows over an unrolled grid to rows over the model's states."""
        if unrolled.grid is unrolled.own:
            return self
        states, borders = unrolled.states(self.targets), unrolled.borders
        # Where no step can leave, all that `outside` has is an allowance for round-off.
        kept = (states != unrolled.own.size) | (0 in borders.open_exits)
        return self.gathered(
            len(self.lengths), owners(offsets_of(self.lengths))[kept], states[kept], self.lower[kept], self.upper[kept]
        )

    def through_any_exit(self, cells: int, borders: Borders) -> "Rows":
        """From rows that know only the chance of leaving, and not the way."""
        if borders.exits == 1 == len(borders.open_exits):
            return self
        exits, leaving = borders.open_exits, self.targets == cells
        copies = np.where(leaving, len(exits), 1)
        states = np.repeat(np.where(self.targets > cells, cells + borders.exits, self.targets), copies)
        states[np.repeat(leaving, copies)] += np.tile(exits, leaving.sum()).astype(states.dtype)
        rows, lower, upper = owners(offsets_of(self.lengths)), self.lower * (copies == 1), self.upper
        return self.gathered(
            len(self.lengths), np.repeat(rows, copies), states, np.repeat(lower, copies), np.repeat(upper, copies)
        )


@dataclass(frozen=True)
class Window:
    """For each row, a block of target cells of one shape, from `starts` of shape (rows, axes)."""

    grid: Grid
    starts: Ints
    shape: tuple[int, ...]

    @classmethod
    def covering(cls, grid: Grid, lows: Floats, highs: Floats) -> "Window":
        starts, shape = np.empty(lows.shape, dtype=np.int64), []
        for axis, (edges, cells) in enumerate(zip(grid.edges, grid.shape, strict=True)):
            first, last = ((np.searchsorted(edges, e[:, axis], "right") - 1).clip(0, cells - 1) for e in (lows, highs))
            shape.append(int((last - first).max()) + 1)
            starts[:, axis] = np.minimum(first, cells - shape[-1])
        return cls(grid, starts, tuple(shape))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def edges(self) -> list[Floats]:
        """For each axis, those of each row's targets. They are half-open."""
        along = zip(half_open(self.grid), self.starts.T, self.shape, strict=True)
        return [edges[starts[:, None] + np.arange(count + 1)] for edges, starts, count in along]

    @property
    def targets(self) -> Ints:
        within = np.ravel_multi_index(tuple(np.indices(self.shape).reshape(len(self.shape), -1)), self.grid.shape)
        return np.ravel_multi_index(tuple(self.starts.T), self.grid.shape)[:, None] + within
