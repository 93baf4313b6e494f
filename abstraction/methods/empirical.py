"""The `empirical` abstraction: counted frequencies, widened for sampling error and for the size of a cell."""

import math
import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from abstraction.discretise.abstraction import Abstraction, Errors, SimulatorSource
from abstraction.estimation.confidence import LATEST_FACTOR, clopper_pearson, reaching_latest, unseen_mass
from abstraction.estimation.smoothing import resolution
from abstraction.facts import ESTIMATE, Assumes, Assumption, Guarantee, Kind, Obstacle, Refusal
from abstraction.imdp.model import IMDP
from abstraction.imdp.rows import DENSE_ENTRIES, Rows, RowSource, assemble, require_room
from abstraction.lipschitz.constants import error_per_step
from abstraction.lipschitz.variation import Continuity
from abstraction.logs.latest import is_latest
from abstraction.logs.log import Log
from abstraction.methods.request import Request
from abstraction.runtime.arrays import Floats, Ints, offsets_of, owners, spread_over
from abstraction.runtime.calls import CHUNK_ROWS, chunk_rows, stream
from abstraction.runtime.errors import InputError, NotStaged
from abstraction.runtime.limits import MAX_SAMPLES
from abstraction.runtime.parallel import Chunk, Workers
from abstraction.runtime.progress import log, warn
from abstraction.space.grid import Grid, discrete_axes
from abstraction.system.system import System

# In a log, how often a cell is visited depends on the outcomes. Counts are read at these numbers of visits alone,
# so that one bound can hold at all of them at once.
VISIT_MARKS = np.unique(np.floor(1.08 ** np.arange(300)).astype(np.int64))
_KEYS_BEFORE_MERGING = 5_000_000  # 80 MB with their counts. Merging each chunk would copy the matrix each time.
# A standard error of at most 0.005 for each frequency, unless the grid is so fine that it would take too long.
_SAMPLES_PER_CELL, _MOST_DEFAULT_SAMPLES = 10_000, 100_000_000

_CELLS_TO_CROSS_CHECK = 500  # Pairs are compared in a Python loop, so only a sample of them is.
_SLABS, _FALSE_ALARM = 32, 1e-6  # Slabs cap the memory. An alarm withdraws the guarantee, so few may be false.

_REACH_ERROR = 1e-9
# On fewer cells a dense model is tiny anyway, and needs no `unknown`.
_SMALLEST_SPARSE_GRID = 101


def _count(system: System, grid: Grid, per_cell: int, rows: int, seed: int, index: int) -> Chunk:
    """Keys `(action * cells + cell) * targets + target`, and their counts, for one run of the samples."""
    total, targets = per_cell * grid.size, grid.size + 1
    action, part = divmod(index, -(-total // rows))
    start, stop = part * rows, min((part + 1) * rows, total)
    first, last = start // per_cell, (stop - 1) // per_cell
    repeats = np.diff((np.arange(first, last + 2) * per_cell).clip(start, stop))
    states = np.repeat(grid.centres[first : last + 1], repeats, axis=0)
    keys = grid.locate(system.simulator(action)(states, stream(seed, "counts", action, part)))
    if last > first:
        keys += np.repeat(np.arange(len(repeats)) * targets, repeats)
    if len(repeats) * targets <= 4 * rows:
        tally = np.bincount(keys)
        keys = np.flatnonzero(tally)
        counts = tally[keys]
    else:
        keys, counts = np.unique(keys, return_counts=True)
    return keys + (action * grid.size + first) * targets, counts


def _matrix(chunks: list[Chunk], grid: Grid, actions: int) -> sparse.csr_array:
    keys, counts = map(np.concatenate, zip(*chunks, strict=True))
    return sparse.csr_array((counts, np.divmod(keys, grid.size + 1)), (actions * grid.size, grid.size + 1))


def _typical_targets(system: System, grid: Grid, per_cell: int, seed: int) -> int:
    """At least about how many cells a row will hit, from a few cells, so that a hopeless model is refused first."""
    cells = np.linspace(0, grid.size - 1, 4).astype(np.int64)
    states = np.repeat(grid.centres[cells], min(per_cell, CHUNK_ROWS // 8), axis=0)
    targets = grid.locate(system.simulator(0)(states, stream(seed, "size"))).reshape(len(cells), -1)
    return int(np.mean([len(np.unique(row)) for row in targets]))


def from_simulator(system: System, grid: Grid, per_cell: int, seed: int, workers: Workers) -> sparse.csr_array:
    """Sparse counts of steps from each cell's centre, a row for each action and cell."""
    actions, total = len(system.actions), per_cell * grid.size
    rows = chunk_rows(total)
    identity = [system.simulator(action).identity for action in range(actions)], grid.edges, per_cell, seed
    job = partial(_count, replace(system, log=None), grid, per_cell, rows, seed)
    counts, held = sparse.csr_array((actions * grid.size, grid.size + 1), dtype=np.int64), 0
    waiting: list[Chunk] = []
    for chunk in workers.sample(job, actions * -(-total // rows), "Sampling", identity):
        if held > _KEYS_BEFORE_MERGING:
            counts, waiting, held = counts + _matrix(waiting, grid, actions), [], 0
        waiting.append(chunk)
        held += len(chunk[0]) + 100
    return counts + _matrix(waiting, grid, actions)


def from_log(log: Log, grid: Grid) -> sparse.csr_array:
    """The same, from each row's earliest visits up to the last mark that it reached."""
    cells = grid.locate(log.states)
    inside = (cells < grid.size) & (log.action_indices >= 0)
    rows, targets = (log.action_indices * grid.size + cells)[inside], grid.locate(log.following)[inside]
    visits = np.bincount(rows, minlength=len(log.actions) * grid.size)
    order = np.argsort(rows, kind="stable")
    visit_number = np.arange(len(rows)) - offsets_of(visits)[rows[order]]
    marks = np.append(0, VISIT_MARKS)[np.searchsorted(VISIT_MARKS, visits, side="right")]
    used = order[visit_number < marks[rows[order]]]
    keys = rows[used] * (grid.size + 1) + targets[used]
    return _matrix([(keys, np.ones(len(keys), dtype=np.int64))], grid, len(log.actions))


def _samples_per_cell(samples: int | None, grid: Grid) -> int:
    """`samples` counts over all cells. None takes the default."""
    samples = samples or min(_SAMPLES_PER_CELL * grid.size, _MOST_DEFAULT_SAMPLES)
    if samples < grid.size:
        raise InputError(
            f"abstraction.samples is {samples:,} over all cells, and there are {grid.size:,} cells. Raise it."
        )
    return samples // grid.size


def _in_rows(model: IMDP, grid: Grid, actions: int) -> str | None:
    """Neighbouring cells share a face, so if the Lipschitz bound holds their intervals overlap."""
    some = spread_over(grid.size, _CELLS_TO_CROSS_CHECK)
    for axis, index in enumerate(np.unravel_index(some, grid.shape)):
        stride = math.prod(grid.shape[axis + 1 :])
        for cell in some[(index + 1 < grid.shape[axis]) & (axis not in discrete_axes(grid))]:
            action = cell % actions
            first, second = (model._transitions.row(state * actions + action) for state in (cell, cell + stride))
            shared, here, there = np.intersect1d(first[0], second[0], assume_unique=True, return_indices=True)
            apart = (first[1][here] > second[2][there]) | (second[1][there] > first[2][here])
            if apart.any():
                return f"cells {cell} and {cell + stride} differ too much in their chance of state {shared[apart][0]}"
    return None


def _set_frequencies(counts: csr_array, grid: Grid) -> Floats:
    """How often each row ended in the part of the domain below, or above, each of some cuts along each axis."""
    frequencies = []
    for count, places in zip(grid.shape, np.unravel_index(np.arange(grid.size), grid.shape), strict=True):
        slabs = min(count, _SLABS)
        in_slab = csr_array((np.ones(grid.size), places * slabs // count, np.arange(grid.size + 1)))
        hits = (counts[:, :-1] @ in_slab).toarray()
        frequencies += [np.cumsum(hits, axis=1), np.cumsum(hits[:, ::-1], axis=1)]
    return np.hstack(frequencies) / counts.sum(axis=1)[:, None]


def _in_counts(counts: csr_array, continuity: Continuity) -> str | None:
    """Between the centres of two cells, no set's probability can differ by more than the variation on the way.

    The margin is that of Dvoretzky, Kiefer and Wolfowitz, for two chains of sets along each axis of each row.
    """
    grid, axes = continuity.grid, len(continuity.grid.axes)
    margin = 2 * math.sqrt(math.log(4 * axes * counts.shape[0] / _FALSE_ALARM) / (2 * counts[[0]].sum()))
    for action, variation in enumerate(continuity.variations or ()):
        rows = counts[action * grid.size : (action + 1) * grid.size]
        frequencies = _set_frequencies(rows, grid).reshape(*grid.shape, -1)
        across = np.minimum(variation.on(grid) * (grid.highs - grid.lows).clip(1e-300), 2).reshape(*grid.shape, axes)
        for axis, count in (pair for pair in enumerate(grid.shape) if pair[0] not in discrete_axes(grid)):
            along, change = np.moveaxis(frequencies, axis, 0), np.moveaxis(across[..., axis], axis, 0)
            travelled = np.cumsum(change, axis=0) - change / 2
            for gap in 2 ** np.arange((count - 1).bit_length()):
                seen = np.abs(along[gap:] - along[:-gap]).max(axis=-1) - margin
                allowed = travelled[gap:] - travelled[:-gap]
                at = np.argmax(seen - allowed)
                if seen.flat[at] > allowed.flat[at]:
                    cell = np.moveaxis(np.arange(grid.size).reshape(grid.shape), axis, 0).flat[at]
                    return (
                        f"along {grid.axes[axis]}, from {grid.centres[cell].tolist()} on, a chance changes by at least "
                        f"{seen.flat[at]:.2g} where it allows {allowed.flat[at]:.2g}"
                    )
    return None


def _samples_for(system: System, grid: Grid, error: float, steps: int | None, confidence: float) -> int:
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


def _rows(grid: Grid, counts: csr_array, half_width: float, action: int, cells: Ints) -> Rows:
    hits = counts[action * grid.size + cells].toarray()
    frequency = hits / hits.sum(axis=1, keepdims=True)
    lower, upper = frequency - half_width, frequency + half_width
    return Rows.of(grid, np.arange(grid.size), (lower[:, :-1], upper[:, :-1]), (lower[:, -1], upper[:, -1]))


def _by_chebyshev(request: Request) -> Abstraction:
    partition, system, options, workers = request.partition, request.system, request.options, request.workers
    grid, confidence, samples = partition.grid, options.confidence, options.samples
    if system.from_log:
        raise InputError('abstraction.rule = "chebyshev" needs a simulator: it samples from the centres of cells.')
    if options.error:
        samples = _samples_for(system, grid, options.error, request.steps, confidence)
    constants = request.constants()
    require_room(partition, grid.size)
    per_cell = _samples_per_cell(samples, grid)
    counts = from_simulator(system, grid, per_cell, request.seed, workers)

    def model(half_width: float) -> IMDP:
        source = RowSource(partial(_rows, grid, counts, half_width), grid.size, tells_exits=False)
        return assemble(partition, source, workers)

    return Abstraction(
        partition=partition,
        model=model(1 / math.sqrt(4 * (1 - confidence) * per_cell)),
        guarantee=Guarantee.given(
            ESTIMATE, [Assumption(Assumes.PAPERS_RULE, confidence), *constants.guarantee.assumptions]
        ),
        details={"source": system.source, "samples": int(counts.sum())},
        errors=Errors(
            are_enclosed=False,
            without_sampling=lambda: model(0.0),
            per_step=error_per_step(grid, constants.upper.max(axis=0)),
        ),
    )


@dataclass(frozen=True)
class _CountedRows:
    """`reach` is how far a start can be from a point of its cell, in widths. With no `risk`, counts are exact.

    The intervals also reach to the counts of the `latest` stretch of a log.
    """

    grid: Grid
    counts: csr_array
    continuity: Continuity
    reach: float
    risk: float | None
    sparse: bool
    latest: csr_array | None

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
        if self.risk is not None and self.latest is not None:
            block = self.latest[action * self.grid.size + cells]
            visits, late = block.sum(axis=1), block[np.arange(len(cells))[:, None], targets].toarray() * listed
            late = np.column_stack([late, block[:, [-1]].toarray()])
            rises = (late / visits.clip(1)[:, None] - every / trials[:, None]) * (visits > 0)[:, None]
            lower, upper = reaching_latest((lower, upper), (rises, rises))
            unseen += LATEST_FACTOR * (visits - late.sum(axis=1)) / visits.clip(1)
        each, slip, unlisted = self.continuity.change(action, cells, targets, listed, self.reach * (1 + _REACH_ERROR))
        rest = np.where(listed.sum(axis=1) < self.grid.size, unseen + unlisted, 0)
        bounds = (lower[:, :-1] - each) * listed, (upper[:, :-1] + each) * listed
        return Rows.of(self.grid, targets, bounds, (lower[:, -1] - slip, upper[:, -1] + slip), rest)


def _is_sparse(counts: csr_array, grid: Grid) -> bool:
    """Rows that hit few cells because the noise is narrow, and not for want of samples; or too many to be dense."""
    hits, distinct = counts[:, :-1].data, np.diff(counts.indptr)
    if grid.size < _SMALLEST_SPARSE_GRID or distinct[distinct > 0].mean() >= grid.size / 4:
        return False
    return bool(np.count_nonzero(hits == 1) < hits.sum() / 5 or counts.shape[0] * grid.size > DENSE_ENTRIES)


def _guarantee(system: System, continuity: Continuity, model: IMDP, counts: csr_array) -> Kind:
    """The variation needs no density, as long as the noise goes in every direction."""
    if system.why_no_density and (continuity.slopes or system.lacks_noise):
        other = "" if system.lacks_noise else " state lipschitz.variation, or"
        warn(
            f"The system has no density, since {system.why_no_density}. So empirical has no guarantee:{other} use npe "
            "or model."
        )
    elif not system.from_log and (clash := _in_counts(counts, continuity)):
        warn(f"The samples contradict the variation, so the result has no guarantee: {clash}. Raise it.")
    elif clash := _in_rows(model, continuity.grid, len(system.actions)):
        warn(f"The samples contradict {continuity.name}, so the result has no guarantee: {clash}. Raise the bound.")
    else:
        return continuity.guarantee.kind
    return ESTIMATE


def _assumptions(logged: Log | None) -> list[Assumption]:
    if logged is None:
        return [Assumption(Assumes.INDEPENDENT_DRAWS)]
    is_rounded = bool(resolution(logged.following).any())
    return list(map(Assumption, [Assumes.MARKOV_LOG, Assumes.LATEST_STRETCH, *[Assumes.ROUNDED_STATES] * is_rounded]))


def build(request: Request) -> Abstraction:
    """Exact binomial intervals that hold all at once, with the discretisation error inside them."""
    if request.system.controller and request.system.from_log:
        raise InputError("empirical counts steps that were taken, so it cannot try a controller on a log. npe can.")
    if request.options.form == "staged":
        raise NotStaged("empirical counts each cell's steps on their own, and knows no noise that they share")
    if request.options.rule == "chebyshev":
        return _by_chebyshev(request)
    partition, system, workers, continuity = request.partition, request.system, request.workers, request.continuity()
    grid, logged, confidence = partition.grid, system.sampled_log, request.options.confidence
    if logged is None:
        per_cell = _samples_per_cell(request.options.samples, grid)
        require_room(partition, _typical_targets(system, grid, per_cell, request.seed))
        counts = from_simulator(system, grid, per_cell, request.seed, workers)
    else:
        counts = from_log(logged, grid)
    distinct = np.diff(counts.indptr)
    without_data = (distinct == 0).reshape(-1, grid.size).T
    sparse = _is_sparse(counts, grid)
    statements = counts.shape[0] * (2 * counts.shape[1] + 1) * (1 if logged is None else len(VISIT_MARKS))
    has_runs = logged is None and request.options.sharpen and not system.lacks_noise
    risk = (1 - confidence) / (2 if has_runs else 1)
    latest = None if logged is None else from_log(logged.select(is_latest(logged)), grid)
    rows = _CountedRows(grid, counts, continuity, 0.5 if logged is None else 1.0, risk / statements, sparse, latest)
    source = RowSource(rows, int(distinct.max()) if sparse else grid.size, 4, without_data, tells_exits=False)
    model, samples = assemble(partition, source, workers), int(counts.sum())

    def frequencies() -> IMDP:
        bare = replace(rows, reach=0, risk=None, sparse=True)
        return assemble(partition, replace(source, rows=bare, width=int(distinct.max())), workers)

    steps, seed = request.options.run_steps or samples, request.seed
    runs = SimulatorSource(
        system=system, continuity=continuity, frequencies=frequencies, steps=steps, risk=risk, seed=seed
    )
    return Abstraction(
        partition=partition,
        model=model,
        guarantee=Guarantee.given(
            _guarantee(system, continuity, model, counts), [*_assumptions(logged), *continuity.guarantee.assumptions]
        ),
        details={"source": system.source, "samples": samples, "confidence": confidence},
        without_data=without_data,
        errors=Errors(
            without_sampling=lambda: assemble(partition, replace(source, rows=replace(rows, risk=None)), workers)
        ),
        source=runs if has_runs else Refusal(Obstacle.NO_SIMULATOR),
    )
