"""The `empirical` abstraction: counted frequencies, widened for sampling error and for the size of a cell."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from abstraction.assembly import DENSE_ENTRIES, Abstraction, RowSource, assemble, require_room
from abstraction.estimation.binomial import clopper_pearson, unseen_mass
from abstraction.grid import Grid
from abstraction.imdp import IMDP, transitions_of
from abstraction.lipschitz.constants import Constants
from abstraction.methods.empirical import chebyshev, counting
from abstraction.methods.request import Request
from abstraction.rows import Rows
from abstraction.runtime.arrays import Ints, owners, spread_over
from abstraction.runtime.errors import InputError
from abstraction.runtime.progress import warn
from abstraction.sources.logs.log import resolution

_ROUND_OFF = 1e-9
_SMALLEST_SPARSE_GRID = 101
_CELLS_TO_CROSS_CHECK = 500


@dataclass(frozen=True)
class _CountedRows:
    """`reach` is how far a start can be from a point of its cell, in widths. With no `risk`, counts are exact."""

    grid: Grid
    counts: csr_array
    constants: Constants
    reach: float
    risk: float | None
    sparse: bool

    def _listed(self, action: int, cells: Ints) -> tuple[Ints, Ints, Ints]:
        """Targets and their hits, of shape (rows, window) and padded with 0 hits, and the hits of `outside`."""
        block = self.counts[action * self.grid.size + cells]
        inner, leaving = block[:, :-1], block[:, [-1]].toarray()[:, 0]
        if not self.sparse:
            return np.arange(self.grid.size)[None], inner.toarray(), leaving
        inner.sort_indices()
        row = owners(inner.indptr)
        targets, hits = np.zeros((2, len(cells), np.diff(inner.indptr).max()), dtype=np.int64)
        column = np.arange(inner.nnz) - inner.indptr[row]
        targets[row, column], hits[row, column] = inner.indices, inner.data
        return targets, hits, leaving

    def __call__(self, action: int, cells: Ints) -> Rows:
        targets, hits, leaving = self._listed(action, cells)
        trials = hits.sum(axis=1) + leaving
        listed = hits > 0 if self.sparse else np.ones(hits.shape, dtype=bool)
        every = np.column_stack([hits, leaving])
        lower = upper = every / trials[:, None]
        unseen = np.zeros(len(cells))
        if self.risk is not None:
            lower, upper = clopper_pearson(every, trials[:, None], self.risk)
            unseen = unseen_mass(listed.sum(axis=1), self.grid.size, trials, self.risk)
        each, total = (
            self.reach * (1 + _ROUND_OFF) * x for x in self.constants.change(self.grid, action, cells, targets)
        )
        each = each * listed
        rest = np.where(listed.sum(axis=1) < self.grid.size, unseen + np.maximum(total - each.sum(axis=1), 0), 0)
        bounds = (lower[:, :-1] - each) * listed, (upper[:, :-1] + each) * listed
        return Rows.of(self.grid, targets, bounds, (lower[:, -1] - total, upper[:, -1] + total), rest)


def _contradiction(model: IMDP, grid: Grid, actions: int) -> str | None:
    """Neighbouring cells share a face, so if the Lipschitz bound holds their intervals overlap."""
    some = spread_over(grid.size, _CELLS_TO_CROSS_CHECK)
    for axis, index in enumerate(np.unravel_index(some, grid.shape)):
        stride = math.prod(grid.shape[axis + 1 :])
        for cell in some[index + 1 < grid.shape[axis]]:
            action = cell % actions
            first, second = (transitions_of(model).row(state * actions + action) for state in (cell, cell + stride))
            shared, here, there = np.intersect1d(first[0], second[0], assume_unique=True, return_indices=True)
            apart = (first[1][here] > second[2][there]) | (second[1][there] > first[2][here])
            if apart.any():
                return f"cells {cell} and {cell + stride} differ too much in their chance of state {shared[apart][0]}"
    return None


def _is_sparse(counts: csr_array, grid: Grid) -> bool:
    """Rows that hit few cells because the noise is narrow, and not for want of samples; or too many to be dense."""
    hits, distinct = counts[:, :-1].data, np.diff(counts.indptr)
    if grid.size < _SMALLEST_SPARSE_GRID or distinct[distinct > 0].mean() >= grid.size / 4:
        return False
    return bool(np.count_nonzero(hits == 1) < hits.sum() / 5 or counts.shape[0] * grid.size > DENSE_ENTRIES)


def build(request: Request) -> Abstraction:
    """Exact binomial intervals that hold all at once, with the discretisation error inside them."""
    if request.system.controller and request.system.from_log:
        raise InputError("empirical counts steps that were taken, so it cannot try a controller on a log. npe can.")
    if request.options.rule == "chebyshev":
        return chebyshev.build(request)
    layout, system, workers, constants = request.layout, request.system, request.workers, request.constants()
    grid, logged, confidence = layout.grid, system.sampled_log, request.options.confidence
    if logged is None:
        per_cell = counting.samples_per_cell(request.options.samples, grid)
        require_room(layout, counting.typical_targets(system, grid, per_cell, request.seed))
        counts = counting.from_simulator(system, grid, per_cell, request.seed, workers)
    else:
        counts = counting.from_log(logged, grid)
    distinct = np.diff(counts.indptr)
    blank = (distinct == 0).reshape(-1, grid.size).T
    sparse = _is_sparse(counts, grid)
    statements = counts.shape[0] * (2 * counts.shape[1] + 1) * (1 if logged is None else len(counting.VISIT_MARKS))
    rows = _CountedRows(grid, counts, constants, 0.5 if logged is None else 1.0, (1 - confidence) / statements, sparse)
    source = RowSource(rows, int(distinct.max()) if sparse else grid.size, 4, blank, tells_exits=False)
    assumptions = [
        "The simulator's draws are independent, and are those of the real system."
        if logged is None
        else "The log is of a Markov process in the stated axes, and readings are not missing because of their value.",
        *constants.assumptions,
    ]
    if logged is not None and resolution(logged.following).any():
        assumptions.append("The readings are rounded, and are taken for the true states.")
    model, guarantee = assemble(layout, source, workers), constants.guarantee
    if reason := system.why_no_density:
        warn(f"The system has no density, since {reason}. So empirical has no guarantee. Use npe or model.")
        guarantee = "estimate"
    elif clash := _contradiction(model, grid, len(layout.actions)):
        warn(f"The samples contradict the Lipschitz bound, so the result has no guarantee: {clash}. Raise the bound.")
        guarantee = "estimate"
    return Abstraction(
        layout,
        model,
        guarantee,
        assumptions,
        {"source": system.source, "samples": int(counts.sum()), "confidence": confidence},
        blank,
        without_sampling_error=lambda: assemble(layout, replace(source, rows=replace(rows, risk=None)), workers),
    )
