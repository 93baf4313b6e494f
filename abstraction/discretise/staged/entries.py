"""Sparse rows of intervals, on their way into a staged model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from abstraction.runtime.arrays import Floats, Ints, offsets_of, owners, ranges, require_ordered

_ROUND_OFF = 1e-13


class Entries(NamedTuple):
    offsets: Ints
    targets: Ints
    lower: Floats
    upper: Floats

    @classmethod
    def gathered(cls, count: int, rows: Ints, targets: Ints, lower: Floats, upper: Floats) -> "Entries":
        """From entries in any order. Those of one row with the same target add up, and all are rounded outward."""
        require_ordered(lower, upper, "A transition")
        kept = upper > 0
        pairs = (lower + 1j * upper)[kept]  # One matrix for both bounds.
        matrix = csr_array((pairs, (rows[kept], targets[kept])), (count, int(targets.max(initial=0)) + 1))
        matrix.sum_duplicates()
        least, most = matrix.data.real * (1 - _ROUND_OFF), matrix.data.imag * (1 + _ROUND_OFF)
        return cls(matrix.indptr, matrix.indices, np.minimum(least, 1), np.minimum(most, 1))

    @classmethod
    def certain(cls, targets: Ints) -> "Entries":
        """A row for each."""
        return cls(np.arange(len(targets) + 1), targets, np.ones(len(targets)), np.ones(len(targets)))

    def leading_to(self, targets: Ints) -> "Entries":
        return Entries(self.offsets, targets, self.lower, self.upper)

    def weighted(self, least: Floats, most: Floats) -> "Entries":
        """With a weight for each row."""
        rows = owners(self.offsets)
        return Entries(self.offsets, self.targets, least[rows] * self.lower, most[rows] * self.upper)

    @classmethod
    def joined(cls, parts: Sequence["Entries"]) -> "Entries":
        _, *columns = zip(*parts, strict=True)
        return cls(offsets_of(np.concatenate([np.diff(part.offsets) for part in parts])), *map(np.concatenate, columns))

    def taken(self, rows: Ints) -> "Entries":
        lengths = np.diff(self.offsets)[rows]
        entries = ranges(self.offsets[rows], lengths)
        return Entries(offsets_of(lengths), self.targets[entries], self.lower[entries], self.upper[entries])
