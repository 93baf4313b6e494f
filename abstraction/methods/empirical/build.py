"""The `empirical` abstraction: counted frequencies, widened for sampling error and for the size of a cell."""

import math
import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import betainccinv, betaincinv, gammaln

from abstraction.assembly import DENSE_ENTRIES, Abstraction, Layout, Rows, RowSource, assemble, require_room
from abstraction.grid import Grid
from abstraction.imdp import IMDP
from abstraction.lipschitz.constants import Constants
from abstraction.lipschitz.planning import error_per_step
from abstraction.methods.empirical import counting
from abstraction.runtime.arrays import Floats, Ints, owners, spread_over
from abstraction.runtime.errors import InputError
from abstraction.runtime.limits import MAX_SAMPLES
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import log, warn
from abstraction.sources.logs.log import resolution
from abstraction.sources.simulator import stream
from abstraction.sources.system import System

_ROUND_OFF = 1e-9
_SMALLEST_SPARSE_GRID = 101
_CELLS_TO_CROSS_CHECK = 500


def clopper_pearson(hits: Ints, trials: Ints, risk: float) -> tuple[Floats, Floats]:
    """Exact binomial bounds. Each of the two fails with probability at most `risk`."""
    hits, trials = np.broadcast_arrays(hits, trials)
    pairs, inverse = np.unique(hits + 1j * trials, return_inverse=True)  # Few distinct pairs; the inverse is slow.
    k, n = pairs.real, pairs.imag
    lower = np.where(k > 0, betaincinv(np.maximum(k, 1), n - k + 1, risk), 0) * (1 - _ROUND_OFF)
    upper = np.where(k < n, betainccinv(k + 1, np.maximum(n - k, 1), risk), 1) * (1 + _ROUND_OFF)
    return lower[inverse].reshape(hits.shape), np.minimum(upper, 1)[inverse].reshape(hits.shape)


def unseen_mass(distinct: Ints, cells: int, trials: Ints, risk: float) -> Floats:
    """A bound on the joint mass of all cells that were never hit, when `distinct` cells were.

    The data chose that set, so the risk is shared among all sets that it could have chosen.
    """
    sets = gammaln(cells + 1) - gammaln(distinct + 1) - gammaln(cells - distinct + 1) + np.log(cells + 1)
    return -np.expm1((np.log(risk) - sets) / trials) * (1 + _ROUND_OFF)


@dataclass(frozen=True)
class _CountedRows:
    """`reach` is how far a start can be from a point of its cell, in widths. With no `risk`, counts are exact."""

    grid: Grid
    counts: Any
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
            first, second = (model._transitions.row(state * actions + action) for state in (cell, cell + stride))
            shared, here, there = np.intersect1d(first[0], second[0], assume_unique=True, return_indices=True)
            apart = (first[1][here] > second[2][there]) | (second[1][there] > first[2][here])
            if apart.any():
                return f"cells {cell} and {cell + stride} differ too much in their chance of state {shared[apart][0]}"
    return None


def _is_sparse(counts: Any, grid: Grid) -> bool:
    """Rows that hit few cells because the noise is narrow, and not for want of samples; or too many to be dense."""
    hits, distinct = counts[:, :-1].data, np.diff(counts.indptr)
    if grid.size < _SMALLEST_SPARSE_GRID or distinct[distinct > 0].mean() >= grid.size / 4:
        return False
    return bool(np.count_nonzero(hits == 1) < hits.sum() / 5 or counts.shape[0] * grid.size > DENSE_ENTRIES)


def _per_cell(samples: int, grid: Grid) -> int:
    if samples < grid.size:
        raise InputError(
            f"abstraction.samples is {samples:,} over all cells, and there are {grid.size:,} cells. Raise it."
        )
    return samples // grid.size


def build(
    layout: Layout, system: System, constants: Constants, samples: int, confidence: float, seed: int, workers: Workers
) -> Abstraction:
    """Exact binomial intervals that hold all at once, with the discretisation error inside them."""
    grid, logged = layout.grid, system.sampled_log
    if logged is None:
        require_room(layout, counting.typical_targets(system, grid, _per_cell(samples, grid), seed))
        counts = counting.from_simulator(system, grid, _per_cell(samples, grid), seed, workers)
    else:
        counts = counting.from_log(logged, grid)
    distinct = np.diff(counts.indptr)
    blank = (distinct == 0).reshape(-1, grid.size).T
    sparse = _is_sparse(counts, grid)
    statements = counts.shape[0] * (2 * counts.shape[1] + 1) * (1 if logged is None else len(counting.VISIT_MARKS))
    rows = _CountedRows(grid, counts, constants, 0.5 if logged is None else 1.0, (1 - confidence) / statements, sparse)
    source = RowSource(rows, int(distinct.max()) if sparse else grid.size, 4, blank)
    assumptions = [
        "The simulator's draws are independent, and are those of the real system."
        if logged is None
        else "The log is of a Markov process in the stated axes, and readings are not missing because of their value.",
        *constants.assumptions,
    ]
    if logged is not None and resolution(logged.following).any():
        assumptions.append("The readings are rounded, and are taken for the true states.")
    model, guarantee = assemble(layout, source, workers), constants.guarantee
    if clash := _contradiction(model, grid, len(layout.actions)):
        warn(f"The samples contradict the Lipschitz bound, so the result has no guarantee: {clash}. Raise the bound.")
        guarantee = "estimate"
    return Abstraction(
        model,
        guarantee,
        assumptions,
        {"source": system.source, "samples": int(counts.sum()), "confidence": confidence},
        blank,
        without_sampling_error=lambda: assemble(layout, replace(source, rows=replace(rows, risk=None)), workers),
    )


def chebyshev_samples(system: System, grid: Grid, error: float, steps: int | None, confidence: float) -> int:
    """The paper's sample size for an error e_g, over all cells. It says what that will cost."""
    if steps is None:
        raise InputError("abstraction.error needs a property with a step bound: the paper's rule divides by it.")
    half_width = error / (2 * max(steps, 1) * grid.size)
    samples = math.ceil(1 / (4 * (1 - confidence) * half_width**2) - 1e-6) * grid.size
    start = time.perf_counter()
    system.simulator(0).draw(system.domain, 1000, stream(0, "cost"))
    hours = (time.perf_counter() - start) / 1000 * samples * len(system.actions) / 3600
    cost = f"The paper's rule needs {samples:.3g} samples for each action: about {hours:.2g} hours on one core."
    if samples > MAX_SAMPLES:
        raise InputError(f"{cost} The limit is {MAX_SAMPLES:.0e} samples. The default rule needs far fewer.")
    log.info(cost)
    return samples


def _chebyshev_rows(grid: Grid, counts: Any, half_width: float, action: int, cells: Ints) -> Rows:
    hits = counts[action * grid.size + cells].toarray()
    frequency = hits / hits.sum(axis=1, keepdims=True)
    lower, upper = frequency - half_width, frequency + half_width
    return Rows.of(grid, np.arange(grid.size), (lower[:, :-1], upper[:, :-1]), (lower[:, -1], upper[:, -1]))


def build_chebyshev(
    layout: Layout, system: System, constants: Constants, samples: int, confidence: float, seed: int, workers: Workers
) -> Abstraction:
    """The paper's rule: frequency +- e with N >= 1 / (4 beta e^2), and the discretisation error added afterwards."""
    grid = layout.grid
    require_room(layout, grid.size)
    per_cell = _per_cell(samples, grid)
    counts = counting.from_simulator(system, grid, per_cell, seed, workers)

    def model(half_width: float) -> IMDP:
        return assemble(layout, RowSource(partial(_chebyshev_rows, grid, counts, half_width), grid.size), workers)

    return Abstraction(
        model(1 / math.sqrt(4 * (1 - confidence) * per_cell)),
        "estimate",
        [
            f"By the paper's rule each interval holds with confidence {confidence:g} on its own, not all at once.",
            *constants.assumptions,
        ],
        {"source": system.source, "samples": int(counts.sum())},
        without_sampling_error=lambda: model(0.0),
        error_per_step=error_per_step(grid, constants.upper.max(axis=0)),
    )
