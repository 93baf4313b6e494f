"""Sparse matrices of intervals, and the table of a model that is chained from one for each stage.

An entry is a complex number, whose real part is the lower bound and whose imaginary part the upper. So sums, and
products with weights that are not negative, act on both at once. In every stage the columns are `outside`, `unknown`,
and then the *keys* of the next stage's states. Only keys that some row leads to become states.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_array, vstack

from abstraction.imdp.partition import Partition
from abstraction.imdp.rows import sink_targets
from abstraction.imdp.transitions import Transitions
from abstraction.runtime.arrays import Floats, Ints, offsets_of, require_ordered

OUTSIDE, UNKNOWN, FIRST_KEY = 0, 1, 2
BYTES_PER_ENTRY = 120  # An entry is held several times while the stages are joined.
_RELATIVE_ERROR = 1e-13

Stage = Callable[[Ints], csr_array]
"""From increasing keys to their rows."""


def from_windows(values: Floats, columns: Ints, width: int) -> csr_array:
    """The matrix with a row of `values` at those `columns`, both of shape (rows, window). Repeated columns add up."""
    offsets = values.shape[1] * np.arange(len(values) + 1)
    matrix = csr_array((values.flatten(), columns.flatten(), offsets), (len(values), width))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def certain(columns: Ints, width: int) -> csr_array:
    """The rows that each lead to one of those columns with probability 1."""
    return from_windows(np.full((len(columns), 1), 1 + 1j), columns[:, None], width)


def moved(rows: csr_array, columns: Ints, width: int) -> csr_array:
    """The rows with each entry in its new column. They may share their numbers with the old."""
    matrix = csr_array((rows.data, columns, rows.indptr), (rows.shape[0], width))
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def scaled(rows: csr_array, least: Floats, most: Floats) -> csr_array:
    """The rows, each times a weight from `least` to `most`."""
    lengths = np.diff(rows.indptr)
    data = rows.data.real * np.repeat(least, lengths) + 1j * rows.data.imag * np.repeat(most, lengths)
    return csr_array((data, rows.indices, rows.indptr), rows.shape)


def stacked(parts: Sequence[csr_array]) -> csr_array:
    """The rows of all parts, in as many columns as the widest has."""
    width = max(part.shape[1] for part in parts)
    return vstack([csr_array((part.data, part.indices, part.indptr), (part.shape[0], width)) for part in parts], "csr")


def _in_use(rows: csr_array) -> tuple[Ints, Ints]:
    """The keys that the rows lead to, and each entry's column if there were no others."""
    if rows.shape[1] > 4 * rows.nnz:
        used = np.union1d(rows.indices, [OUTSIDE, UNKNOWN])
        return used[FIRST_KEY:] - FIRST_KEY, np.searchsorted(used, rows.indices)
    occurs = np.zeros(rows.shape[1], bool)
    occurs[rows.indices], occurs[:FIRST_KEY] = True, True
    return np.flatnonzero(occurs[FIRST_KEY:]), (np.cumsum(occurs, dtype=np.int32) - 1)[rows.indices]


def chained(partition: Partition, first: csr_array, later: Sequence[Stage]) -> tuple[Transitions, list[int]]:
    """The table of a staged model, and the first state of each later stage.

    `first` has a row for each action of the cells, and then of any inner states. The last stage's keys are the states
    of the first. Each later stage begins with a state for each exit and for `unknown`, which only passes the time.
    """
    cells, sinks, actions = partition.grid.size, partition.borders.exits + 1, len(partition.actions)
    inner = first.shape[0] // actions - cells
    parts: list[csr_array] = []
    begins, rows = [cells + sinks + inner], first
    for stage in later:
        keys, columns = _in_use(rows)
        states = begins[-1] + np.append([0, sinks - 1], sinks + np.arange(len(keys))).astype(np.int32)
        rows = moved(rows, states[columns], begins[-1] + sinks + len(keys))
        if parts:
            parts += [certain(begins[-1] + np.arange(sinks), rows.shape[1]), rows]
        else:
            passing = certain(begins[0] - cells + sink_targets(partition, cells + sinks), rows.shape[1])
            parts += [rows[: cells * actions], passing, rows[cells * actions :]]
        begins.append(rows.shape[1])
        rows = stage(keys)
    states = np.append([cells, cells + sinks - 1], np.arange(begins[0]))
    parts += [certain(cells + np.arange(sinks), begins[0]), moved(rows, states[rows.indices], begins[0])]
    table = stacked(parts)
    del parts, rows
    table.eliminate_zeros()
    lower, upper = table.data.real, table.data.imag
    lower = np.where((lower == 1) & (upper == 1), 1, (lower * (1 - _RELATIVE_ERROR)).clip(0, 1))
    require_ordered(lower, upper := np.minimum(upper * (1 + _RELATIVE_ERROR), 1), "A transition")
    choices = np.repeat([actions, 1, actions, 1], [cells, sinks, inner, begins[-1] - begins[0]])
    return Transitions.pack(offsets_of(choices), table.indptr, table.indices, lower, upper), begins[:-1]
