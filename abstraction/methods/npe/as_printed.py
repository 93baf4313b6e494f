"""The paper's estimator as it was printed. It has no mean, and so no kernel: it goes straight to a flat model.

A target's mass is N / (N + M), where N and M are kernel-weighted sums of each sample's mass in the target and beyond
it. Bounds on the kernel give bounds on both. Samples are binned, so the kernel applies one axis at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from abstraction.discretise.abstraction import Abstraction, Bootstrap, Errors
from abstraction.estimation.binning import Bins, apply_along_axes
from abstraction.estimation.binning_jit import add_rows_to_bins
from abstraction.estimation.smoothing import SmoothingKernel, choose_bandwidths
from abstraction.facts import ASYMPTOTIC, ESTIMATE, Assumes, Assumption, Guarantee, Obstacle, Refusal
from abstraction.imdp.model import IMDP
from abstraction.imdp.partition import Partition
from abstraction.imdp.rows import Rows, RowSource, assemble
from abstraction.logs.log import Log
from abstraction.methods.npe.density_fit import described_bandwidths
from abstraction.methods.npe.samples import Neighbours, resample_count, resampled_rows, unseen_chance, with_some_data
from abstraction.methods.request import Request
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.errors import NotStaged
from abstraction.runtime.parallel import Workers
from abstraction.space.borders import FAR, Unrolled
from abstraction.space.grid import Grid

# A table of bins fits the cache, and the matrix along one axis takes at most 134 MB.
_MOST_NODES, _MOST_NODES_ALONG = 2**18, 4096
# A task's arrays then fit the cache too.
_ELEMENTS_PER_TASK = 400_000
_MASS_ROUND_OFF = 1e-12


@dataclass(frozen=True)
class _Axis:
    """Bounds on the weight of each bin at each node, and `per_cell` nodes to a cell. Cells may share end nodes."""

    least: Floats
    most: Floats
    per_cell: int
    shares_ends: bool

    def reduce(self, table: Floats, axis: int, extreme: np.ufunc) -> Floats:
        moved = np.moveaxis(table, axis, 0)
        cells = len(moved) // self.per_cell if not self.shares_ends else (len(moved) - 1) // self.per_cell
        result = moved[: cells * self.per_cell : self.per_cell].copy(order="K")
        for node in range(1, self.per_cell + self.shares_ends):
            extreme(result, moved[node :: self.per_cell][:cells], out=result)
        return np.moveaxis(result, 0, axis)


def nodes_along(edges: Floats, per_cell: int) -> Floats:
    return np.append(np.linspace(edges[:-1], edges[1:], per_cell, endpoint=False, axis=1), edges[-1])


def _enclosing_axis(kernel: SmoothingKernel, edges: Floats, per_cell: int, bins: Floats, bandwidth: float) -> _Axis:
    nodes = nodes_along(edges, per_cell)
    gap, step = np.diff(nodes).max() / bandwidth, (bins[1] - bins[0]) / bandwidth
    if not kernel.is_gaussian:  # Each node stands for a whole piece of the cell, and each bin for all it collects.
        distance = np.abs((nodes[:-1, None] + nodes[1:, None]) / 2 - bins) / bandwidth
        reach = gap / 2 + step
        return _Axis(kernel.density(distance + reach), kernel.density(np.maximum(distance - reach, 0)), per_cell, False)
    # Up to a factor common to all samples a Gaussian weight is exponential in x. By Hoeffding's lemma it lies
    # between its linear interpolation and exp(-z^2 / 8) times that, where z is its log-ratio across the gap.
    # That holds between nodes and between bins. A ratio of multilinear forms has its extremes at the nodes.
    distance = np.abs(nodes[:, None] - bins) / bandwidth
    loss = (gap * (distance + step + gap / 2)) ** 2 + (step * (distance + step / 2)) ** 2
    weights = kernel.density(distance)
    return _Axis(weights * np.exp(-loss / 8), weights * np.exp(min(step**2 / 8, 40)), per_cell, True)


@dataclass(frozen=True)
class PlainEstimate:
    """The conditional kernel estimate of the masses of the `targets`, from the cells of the `grid`."""

    grid: Grid
    states: Floats
    following: Floats
    bandwidths: tuple[Floats, Floats]
    kernel: SmoothingKernel
    targets: Grid

    @property
    def _most_along(self) -> float:
        return min(_MOST_NODES ** (1 / len(self.grid.axes)), _MOST_NODES_ALONG)

    def _bins(self, fineness: float) -> Bins:
        low, high = self.states.min(axis=0), self.states.max(axis=0)
        coarsest = (high - low) / max(self._most_along - 2, 1)
        return Bins.spanning(low, high, np.maximum(self.bandwidths[0] / fineness, coarsest))

    def nodes_per_cell(self) -> list[int]:
        grid, most = self.grid, self._most_along
        fineness = 6 if self.kernel.is_gaussian else 32
        wanted = [
            np.ceil(fineness * np.diff(edges).max() / h)
            for edges, h in zip(grid.edges, self.bandwidths[0], strict=True)
        ]
        return [int(max(min(count, most / cells), 1)) for count, cells in zip(wanted, grid.shape, strict=True)]

    def _axis_masses(self) -> list[Floats]:
        """For each axis: each sample's mass in each of its intervals, and last in all of them."""
        masses = []
        for edges, values, bandwidth in zip(self.targets.edges, self.following.T, self.bandwidths[1], strict=True):
            below = self.kernel.cdf((edges - values[:, None]) / bandwidth)
            masses.append(np.column_stack([np.diff(below, axis=1), below[:, -1] - below[:, 0]]))
        return masses

    def _binned(self, bins: Bins, masses: list[Floats], targets: range) -> Floats:
        """The samples' masses by bin, shape (*bins, targets). The target after the last cell is all together."""
        numbers = np.arange(targets.start, targets.stop)
        indices = np.unravel_index(np.minimum(numbers, self.targets.size - 1), self.targets.shape)
        columns = [np.where(numbers < self.targets.size, index, -1) for index in indices]
        totals = np.zeros((bins.size, len(numbers)))
        step = max(_ELEMENTS_PER_TASK // len(numbers), 1)
        for start in range(0, len(self.states), step):
            part = slice(start, start + step)
            product = masses[0][part].take(columns[0], axis=1)
            for mass, column in zip(masses[1:], columns[1:], strict=True):
                product *= mass[part].take(column, axis=1)
            add_rows_to_bins(
                totals, np.ascontiguousarray(self.states[part]), product, bins.origin, bins.step, bins.shape
            )
        return totals.reshape(*bins.shape, len(numbers))

    def _enclose(
        self, bins: Bins, masses: list[Floats], axes: list[_Axis], weights: list[Floats], targets: range
    ) -> Floats:
        binned = self._binned(bins, masses, targets)
        least = apply_along_axes(binned, [axis.least for axis in axes])
        most = apply_along_axes(binned, [axis.most for axis in axes])
        with np.errstate(invalid="ignore", divide="ignore"):
            spread = most - least
            ends = [np.divide(least, weights[1] - spread, out=least), np.divide(most, weights[0] + spread, out=most)]
        starved = weights[0][..., 0] < 1e-200
        ends[0][starved], ends[1][starved] = 0, 1
        for number, axis in enumerate(axes):
            ends = [axis.reduce(ends[0], number, np.minimum), axis.reduce(ends[1], number, np.maximum)]
        return np.array(ends).reshape(2, self.grid.size, -1)

    def _spans(self, nodes: int) -> list[range]:
        step, total = max(_ELEMENTS_PER_TASK // nodes, 8), self.targets.size + 1
        return [range(start, min(start + step, total)) for start in range(0, total, step)]

    def enclosure(self, workers: Workers) -> Floats:
        """Lower and upper bounds, shape (2, cells, targets + 1). The last is for all targets together."""
        bins, masses = self._bins(8 if self.kernel.is_gaussian else 40), self._axis_masses()
        axes = [
            _enclosing_axis(self.kernel, self.grid.edges[axis], per_cell, bins.nodes(axis), self.bandwidths[0][axis])
            for axis, per_cell in enumerate(self.nodes_per_cell())
        ]
        counts = bins.count(self.states)[..., None]
        weights = [apply_along_axes(counts, [getattr(axis, end) for axis in axes]) for end in ("least", "most")]
        job = partial(self._enclose, bins, masses, axes, weights)
        bounds = np.concatenate(
            list(workers.compute(job, self._spans(max(bins.size, weights[0].size)), "Building")), axis=2
        )
        return bounds + np.array([-_MASS_ROUND_OFF, _MASS_ROUND_OFF])[:, None, None]

    def at_centres(self) -> Floats:
        """The estimate itself, in the shape of `enclosure`."""
        bins, masses = self._bins(3), self._axis_masses()
        kernels = [
            self.kernel.density(((edges[:-1, None] + edges[1:, None]) / 2 - bins.nodes(axis)) / h) + 1e-30
            for axis, (edges, h) in enumerate(zip(self.grid.edges, self.bandwidths[0], strict=True))
        ]
        weights = apply_along_axes(bins.count(self.states)[..., None], kernels)
        parts = [
            apply_along_axes(self._binned(bins, masses, span), kernels) / weights for span in self._spans(bins.size)
        ]
        values = np.concatenate(parts, axis=-1).reshape(self.grid.size, -1)
        return np.broadcast_to(values, (2, *values.shape))


def _rows(unrolled: Unrolled, bounds_by_action: list[Floats], action: int, cells: Ints) -> Rows:
    grid, (lower, upper) = unrolled.grid, bounds_by_action[action][:, cells]
    rows = Rows.of(grid, np.arange(grid.size), (lower[:, :-1], upper[:, :-1]), (1 - upper[:, -1], 1 - lower[:, -1]))
    return rows.landed(unrolled)


def _unrolled(partition: Partition) -> Unrolled:
    periods = partition.borders.edges.periods
    reach = np.where(periods > 0, periods, FAR)
    return partition.borders.unrolled(
        partition.grid, partition.grid.domain[:, 0] - reach, partition.grid.domain[:, 1] + reach
    )


def _source(partition: Partition, bounds: list[Floats], without_data: Mask) -> RowSource:
    return RowSource(partial(_rows, _unrolled(partition), bounds), partition.grid.size, 1, without_data)


def _replicate(
    partition: Partition,
    logs: Sequence[Log],
    fits: Sequence[PlainEstimate],
    without_data: Mask,
    seed: int,
    from_log: bool,
    number: int,
) -> IMDP:
    masses, number = [], number if from_log else max(number, 0)
    for action, fit in enumerate(fits):
        rows = resampled_rows(logs[action], 1.0, seed, number, action)
        masses.append(replace(fit, states=fit.states[rows], following=fit.following[rows]).at_centres())
    return assemble(partition, _source(partition, masses, without_data), None)


def as_printed(request: Request, logs: Sequence[Log]) -> Abstraction:
    partition, grid, options = request.partition, request.partition.grid, request.options
    if options.form == "staged":
        raise NotStaged(Refusal(Obstacle.PAPERS_ESTIMATOR))
    rule, kernel = "scott" if options.bandwidth is None else options.bandwidth, SmoothingKernel(options.kernel)
    nearby = (Neighbours.for_cells(grid, data.states, np.zeros(len(grid.axes))) for data in logs)
    without_data = with_some_data(np.column_stack([one.are_too_few(grid.centres) for one in nearby]))
    targets = _unrolled(partition).grid
    fits = [
        PlainEstimate(grid, d.states, d.following, choose_bandwidths(rule, d.states, d.following), kernel, targets)
        for d in logs
    ]
    model = assemble(
        partition, _source(partition, [fit.enclosure(request.workers) for fit in fits], without_data), request.workers
    )
    bootstrap = None
    if count := resample_count(options, 0, model.entries):
        bootstrap = Bootstrap(
            replicate=partial(_replicate, partition, logs, fits, without_data, request.seed, request.system.from_log),
            count=count,
            confidence=options.confidence,
            samples=logs,
            find_misfits=partial(np.zeros, without_data.shape),
            unseen=np.column_stack([unseen_chance(grid, fit.states, fit.bandwidths[0]) for fit in fits]),
        )
    pairs = zip(partition.actions, fits, strict=True)
    sampling = bootstrap.assumption(Assumes.BOOTSTRAP_WITHOUT_BIAS) if bootstrap else Assumption(Assumes.TRUE_DENSITY)
    return Abstraction(
        partition=partition,
        model=model,
        guarantee=Guarantee.given(
            ASYMPTOTIC if bootstrap else ESTIMATE, [Assumption(Assumes.SMOOTH_DENSITY), sampling]
        ),
        details={
            "estimators": [
                {"action": action, "mean": "none"} | described_bandwidths(fit.bandwidths) for action, fit in pairs
            ]
        },
        without_data=without_data,
        errors=Errors(are_enclosed=False, bootstrap=bootstrap),
        source=Refusal(Obstacle.PAPERS_ESTIMATOR),
    )
