"""The rows of a flat interval MDP: enclosed over each cell or from a single point, and joined across modes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from abstraction.imdp.partition import ContinuousPartition, Partition, whole_of
from abstraction.imdp.rows import DENSE_ENTRIES, Rows, RowSource, Window
from abstraction.kernel.estimated import KernelDensity
from abstraction.kernel.laws import MASS_ERROR, AxisLaw, Independent, IntervalEnclosure, Law, products, span_of
from abstraction.kernel.mean import extremes
from abstraction.kernel.transition import Branch, Branches, Scale, TransitionKernel, cells_to_try
from abstraction.runtime.arrays import (
    Bounds,
    Floats,
    Ints,
    Mask,
    cartesian_product,
    next_above,
    next_below,
    offsets_of,
    owners,
)
from abstraction.space.borders import Borders
from abstraction.space.grid import Grid, half_open
from abstraction.space.modes import Switching, Weight

_NO_NOISE = 1e-300  # It stands for a scale of 0, from which it differs by far less than the means are widened.
_FARTHEST = 1e100  # In units of the scale. An interval beyond it has no end, or no noise.
_LENGTH_ERROR = 1e-15  # Of a difference and a quotient.

# The tail along each axis that a sparse row leaves to `unknown`: a Gaussian's beyond 7.5 deviations.
_SPARSE_TAIL = 6.4e-14
# An exit with no end is cut off where this much is left, 9 deviations out. A dense row adds that to every entry.
EXIT_TAIL = 2.3e-19
# A sparse row leaves entries below the first to `unknown`. Below the second, a double has lost digits.
_LEAST_SPARSE_ENTRY, _LEAST_EXACT_ENTRY = 1e-14, 1e-300
# It covers the sum of a row's entries, for rows of up to a few thousand.
_ROW_SUM_ERROR = 1e-12
# Rows that reach this share of the cells are no larger if dense, since those need no list of targets.
_DENSE_SHARE = 0.7
_CELLS_AT_ONCE = 10_000
# Nine to a side in a plane. Each point costs as much as a row.
_MOST_POINTS_PER_CELL = 81

_WEIGHT_ERROR = 1e-14  # Of a product with a weight, and of a sum of a few weights.


@dataclass(frozen=True, eq=False)
class _WithinScales(AxisLaw):
    """`least` and `most` have shape (rows, 1)."""

    law: AxisLaw
    least: Floats
    most: Floats

    def __post_init__(self) -> None:
        vars(self).update(length=self.law.length, is_bounded=self.law.is_bounded, error=self.law.error)

    def _below(self, offsets: Floats) -> Floats:
        """At both ends of the scales, between which it is monotone."""
        with np.errstate(over="ignore"):
            return self.law.below(offsets / np.array([self.least, self.most]).clip(_NO_NOISE))

    def below(self, offsets: Floats) -> Floats:
        return self._below(offsets).mean(axis=0)

    def reach(self, tail: float) -> tuple[float, float]:
        low, high = self.law.reach(tail)
        return min(low, 0) * float(self.most.max()), max(high, 0) * float(self.most.max())

    def masses(self, starts: Floats, stops: Floats, lows: Floats, highs: Floats) -> Bounds:
        blur = 8 * np.spacing(np.maximum(np.abs(lows), np.abs(highs)) + np.abs(self.law.span).max())
        lows, highs = lows - blur, highs + blur
        least = self._below(stops - highs).min(axis=0) - self._below(starts - lows).max(axis=0)
        most = self._below(stops - lows).max(axis=0) - self._below(starts - highs).min(axis=0)
        # Those take each end at its own mean and scale, so their sum over a row does not shrink with the cells.
        inner, outer = self._of_moved_intervals(starts, stops, lows, highs)
        return np.maximum(least - self.error, inner), np.minimum(most + self.error, outer)

    def _of_moved_intervals(self, starts: Floats, stops: Floats, lows: Floats, highs: Floats) -> Bounds:
        """The masses of the shortest and the longest interval in the law's own units, from any place it may start."""
        scales = np.array([self.least, self.most]).clip(_NO_NOISE)
        with np.errstate(over="ignore", invalid="ignore"):
            ends = np.array([*((lows - starts) / scales), *((highs - starts) / scales), *((stops - starts) / scales)])
        is_finite = (np.abs(ends) < _FARTHEST).all(axis=0)
        *means, longest, shortest = np.where(is_finite, ends, 0)
        lengths = np.array([shortest * (1 - _LENGTH_ERROR), longest * (1 + _LENGTH_ERROR)])
        least, most = self.law.masses(np.zeros_like(lengths), lengths, np.min(means, axis=0), np.max(means, axis=0))
        return np.where(is_finite, least[0], 0), np.where(is_finite, most[1], 1)


def _within_scales(law: Law, scale: Scale, lows: Floats, highs: Floats) -> Law:
    """The law under any scale in each of those closed boxes, with a row for each."""
    assert law.marginals is not None
    along = zip(law.marginals, scale.varies, *(ends.T[..., None] for ends in scale.over(lows, highs)), strict=True)
    return Independent(
        tuple(_WithinScales(marginal, *ends) if varies else marginal for marginal, varies, *ends in along)
    )


class Term(NamedTuple):
    """A step with that `weight`, a number or one for each row: one of the `means` plus noise of that `law`.

    The weight may be greater by as much as `spare`.
    """

    weight: Floats | float
    means: IntervalEnclosure
    law: Law
    spare: float = 0.0


def _reached(terms: Sequence[Term], tail: float) -> Bounds:
    """The box that each row's steps stay in, but for that tail along each axis."""
    boxes = np.array([np.array([means.low, means.high]) + law.reach(tail)[:, None] for _, means, law, _ in terms])
    return boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)


def _support(terms: Sequence[Term]) -> Bounds:
    """The box that each row's steps stay in, if the noise is bounded."""
    first, last = _reached(terms, 0)
    return next_below(first), next_above(last)


def _is_bounded(kernel: TransitionKernel) -> bool:
    """Whether the kernel is the system's own, and all its noise is bounded."""
    return not (kernel.is_estimate or kernel.sampling) and all(law.is_bounded for law in kernel.laws)


def enclosed_rows(grid: Grid, borders: Borders, terms: Sequence[Term], dense: bool, is_bounded: bool) -> Rows:
    """If the noise `is_bounded`, what it cannot reach gets no allowance for round-off. That adds up in the long run."""
    first, last = _reached(terms, EXIT_TAIL)
    # Every cell of a dense row has some mass, so along an axis that wraps each must be met on its nearest turn.
    margin = np.maximum(borders.edges.periods / 2 * dense, 1e-9 * np.ptp(grid.domain, axis=1))
    unrolled = borders.unrolled(grid, first.min(axis=0) - margin, last.max(axis=0) + margin)
    targets, everywhere = unrolled.grid, np.full_like(first, np.inf)
    window = Window.covering(targets, *((-everywhere, everywhere) if dense else _reached(terms, _SPARSE_TAIL)))
    edges, inside = window.edges, np.array([along[[0, -1]] for along in half_open(targets)])
    (lower, upper), staying = np.zeros((2, len(first), window.size)), np.zeros((2, len(first)))
    slack = _ROW_SUM_ERROR * (len(terms) > 1)  # A weight of nearly 1 must leave room for the others.
    unplaced = np.zeros(len(first))
    for term in terms:
        weight, means, law, spare = term
        least, most = law.masses(edges, means)
        if is_bounded:
            along = zip(edges, *(end.T[..., None] for end in _support([term])), strict=True)
            most = most * products([(low < own[:, 1:]) & (own[:, :-1] <= high) for own, low, high in along])
        lower += np.reshape(weight, (-1, 1)) * (1 - slack) * least
        upper += np.reshape(weight + spare, (-1, 1)) * (1 + slack) * most
        least, most = law.mass_within(inside, means)
        staying += [weight * least, (weight + spare) * (most + law.unplaced)]
        unplaced += (weight + spare) * law.unplaced
    lower[lower < _LEAST_EXACT_ENTRY], rest = 0, unplaced
    if dense:
        upper = np.maximum(upper, _LEAST_EXACT_ENTRY) + (0 if targets is grid else len(grid.axes) * EXIT_TAIL)
    elif not all(term.law.is_bounded for term in terms):
        dropped = upper < _LEAST_SPARSE_ENTRY
        rest += sum(axis.error - MASS_ERROR for term in terms for axis in term.law.marginals or ())
        rest += len(grid.axes) * _SPARSE_TAIL + (upper * dropped).sum(axis=1)
        upper[dropped] = lower[dropped] = 0
    least = np.maximum(1 - staying[1], 1 - upper.sum(axis=1) - rest) - _ROW_SUM_ERROR
    most = np.minimum(1 - staying[0], 1 - lower.sum(axis=1)) + _ROW_SUM_ERROR
    if is_bounded:
        low, high = _support(terms)
        most[((inside[:, 0] <= low) & (high < inside[:, 1])).all(axis=1)] = 0
    return Rows.of(targets, window.targets, (lower, upper), (least, most), rest).landed(unrolled)


def _terms(grid: Grid, kernel: TransitionKernel, action: int, cells: Ints) -> list[Term]:
    terms = []
    for branch in kernel.branches[action]:
        low, high, mixed = branch.mean.enclosure(cells)
        means = IntervalEnclosure(*kernel.borders.edges.with_round_off(low, high, span_of(branch.laws)), mixed)
        for law, weight in branch.mixture(grid.centres[cells]):
            scaled = _within_scales(law, branch.scale, grid.lows[cells], grid.highs[cells]) if branch.scale else law
            terms.append(Term(weight, means, scaled, branch.spare))
    return terms


def _rows(grid: Grid, kernel: TransitionKernel, dense: bool, action: int, cells: Ints) -> Rows:
    return enclosed_rows(grid, kernel.borders, _terms(grid, kernel, action, cells), dense, _is_bounded(kernel))


def never_leaves(grid: Grid, kernel: TransitionKernel) -> bool:
    """Whether the kernel is the system's own, and its noise is too small for any step to leave the domain."""
    if not _is_bounded(kernel) or grid.size * len(kernel.branches) > DENSE_ENTRIES:
        return False
    low, high = np.where(kernel.borders.edges.is_open, kernel.borders.domain, [-np.inf, np.inf]).T
    for cells in np.array_split(np.arange(grid.size), 1 + grid.size // _CELLS_AT_ONCE):
        for action in range(len(kernel.branches)):
            first, last = _support(_terms(grid, kernel, action, cells))
            if (first < low).any() or (last > high).any():
                return False
    return True


def enclosing_source(grid: Grid, kernel: TransitionKernel) -> RowSource:
    reached = (_reached(_terms(grid, kernel, *pair), _SPARSE_TAIL) for pair in cells_to_try(grid, kernel))
    width = max(Window.covering(grid, *box).size for box in reached)
    reaches_all = all(law.has_density and not law.is_bounded for law in kernel.laws)
    dense = reaches_all and (grid.size**2 * len(kernel.branches) <= DENSE_ENTRIES or width > _DENSE_SHARE * grid.size)
    effort = max(law.effort for law in kernel.laws)
    return RowSource(partial(_rows, grid, kernel, dense), grid.size if dense else width, effort, kernel.without_data)


def _ranges(branch: Branch, points: Floats, means: Floats, edges: list[Floats], shape: list[int]) -> Floats:
    """The least and the most of each mass, and last of leaving, over each cell's lattice of points."""
    cells, per_cell, dimension = points.shape
    states, means = points.reshape(-1, dimension), means.reshape(-1, dimension)
    edges, (first, *others) = [np.repeat(along, per_cell, axis=0) for along in edges], branch.mixture(states)
    masses = first[0].masses_at(states, edges, means)
    if others:
        masses *= np.reshape(first[1], (-1, 1))
        masses += sum(np.reshape(weight, (-1, 1)) * law.masses_at(states, edges, means) for law, weight in others)
    masses = masses.reshape(cells, *shape, -1)
    return np.concatenate([extremes(masses), extremes(1 - masses.sum(axis=-1, keepdims=True))], axis=2)


def _reached_from_points(branch: Branch, points: Floats, least: Floats, most: Floats) -> Bounds:
    """The box that holds all steps from each cell's points, given the range of the mean at each."""
    spans = [law.span_at(points.reshape(-1, points.shape[2])) for law in branch.laws]
    low, high = (np.reshape(end, (-1, points.shape[2])) for end in (least, most))
    low, high = np.min([low + span[0] for span in spans], axis=0), np.max([high + span[1] for span in spans], axis=0)
    return low.reshape(points.shape).min(axis=1), high.reshape(points.shape).max(axis=1)


def _pointwise_rows(
    grid: Grid, borders: Borders, branches: Branches, pieces: list[int] | None, action: int, cells: Ints
) -> Rows:
    """The extremes on a lattice in each cell, widened by its second differences. With no pieces, at the centre.

    The mean is not smooth across a knot. A cell that one may cross holds the extremes of each side's mean.
    """
    (branch,), lows, highs = branches[action], grid.lows[cells], grid.highs[cells]
    fractions = [np.linspace(0, 1, count + 1) for count in pieces] if pieces else [np.array([0.5])] * len(grid.axes)
    points = lows[:, None] + (highs - lows)[:, None] * cartesian_product(fractions)
    means = branch.mean(points.reshape(-1, len(grid.axes))).reshape(points.shape)
    crossed, sides = branch.mean.sides(*(ends[: len(cells) * bool(pieces)] for ends in (lows, highs, points)))
    if not pieces:  # Then a wild fit unrolls no more than a few turns.
        means = borders.edges.wrapped(means)
    least, most = means.copy(), means.copy()
    least[crossed], most[crossed] = sides.min(axis=0), sides.max(axis=0)
    (low, high), margin = _reached_from_points(branch, points, least, most), 1e-9 * np.ptp(grid.domain, axis=1)
    unrolled = borders.unrolled(grid, low.min(axis=0) - margin, high.max(axis=0) + margin)
    window, shape = Window.covering(unrolled.grid, low, high), [len(along) for along in fractions]
    lower, upper = _ranges(branch, points, means, window.edges, shape)
    if len(crossed):
        near = [along[crossed] for along in window.edges]
        by_side = np.array([_ranges(branch, points[crossed], side, near, shape) for side in sides])
        lower[crossed], upper[crossed] = by_side[:, 0].min(axis=0), by_side[:, 1].max(axis=0)
    outside = lower[:, -1] - _ROW_SUM_ERROR, upper[:, -1] + _ROW_SUM_ERROR
    return Rows.of(unrolled.grid, window.targets, (lower[:, :-1], upper[:, :-1]), outside).landed(unrolled)


def _pieces(grid: Grid, branch: Branch, cells: Ints) -> list[int]:
    """Into how many pieces each axis of a cell is cut, so that the estimate is smooth across each."""
    (law,), centres, counts = branch.laws, grid.centres[cells], []
    assert isinstance(law, KernelDensity)
    for_state, for_noise = law.settings.bandwidths
    most = max(int(_MOST_POINTS_PER_CELL ** (1 / len(grid.axes)) + 1e-9) - 1, 2)
    for step in np.eye(len(grid.axes)):
        half = step * (grid.highs - grid.lows)[cells] / 2
        shift = np.abs(branch.mean(centres + half) - branch.mean(centres - half))
        needed = max((shift / law.scale(centres) / (2 * for_noise)).max(), (2 * half / for_state).max())
        counts.append(int(np.clip(np.ceil(needed), 2, most)))
    return counts


def _width(grid: Grid, branches: Sequence[Branch], cells: Ints) -> int:
    (branch,), points = branches, grid.centres[cells]
    means = branch.mean(points)
    return Window.covering(grid, *_reached_from_points(branch, points[:, None], means, means)).size


def pointwise_source(grid: Grid, kernel: TransitionKernel) -> RowSource:
    """The rows of a kernel with one branch to an action, whose noise has a kernel estimate."""
    tried = cells_to_try(grid, kernel)
    pieces = np.max([_pieces(grid, kernel.branches[action][0], cells) for action, cells in tried], axis=0).tolist()
    width = max(_width(grid, kernel.branches[action], cells) for action, cells in tried)
    rows = partial(_pointwise_rows, grid, kernel.borders, kernel.branches, pieces)
    return RowSource(rows, width, math.prod(count + 1 for count in pieces) // 2, kernel.without_data)


def centre_source(grid: Grid, kernel: TransitionKernel, branches: Branches, width: int) -> RowSource:
    """No bounds: the steps from the centres of the cells, by the branches of one resample."""
    return RowSource(partial(_pointwise_rows, grid, kernel.borders, branches, None), width, 1, kernel.without_data)


class Taken(NamedTuple):
    """A `step` from those continuous `cells` to the mode `target`, with a weight from `least` to `most` in `rows`.

    A step of None may lead anywhere.
    """

    rows: Ints
    cells: Ints
    least: Floats
    most: Floats
    target: int
    step: int | None

    def where(self, kept: Mask) -> "Taken":
        return Taken(self.rows[kept], self.cells[kept], self.least[kept], self.most[kept], self.target, self.step)


def _weights(partition: Partition, weight: Weight, cells: Ints, at_centres: bool) -> Bounds:
    if at_centres:
        return (weight(partition.grid.centres[cells]),) * 2
    lows, highs = partition.closed_cells
    least, most = weight.over(lows[cells], highs[cells])
    return least * (1 - _WEIGHT_ERROR * (least < 1)), np.minimum(most * (1 + _WEIGHT_ERROR), 1)


def _switches(
    partition: Partition, switching: Switching | None, action: int, cells: Ints, at_centres: bool
) -> Iterator[Taken]:
    """The rows are positions among the `cells`, which are those of the whole."""
    if switching is None:
        yield Taken(np.arange(len(cells)), cells, np.ones(len(cells)), np.ones(len(cells)), 0, action)
        return
    centres = whole_of(partition).grid.centres[cells]
    modes, continuous = switching.modes.of(centres), partition.grid.locate(centres[:, switching.modes.continuous])
    for mode in np.unique(modes).tolist():
        rows = np.flatnonzero(modes == mode)
        left = np.ones(len(rows))
        for weight, target, step in switching.switches[action][mode]:
            least, most = _weights(partition, weight, continuous[rows], at_centres)
            left -= most
            yield Taken(rows, continuous[rows], least, most, target, step)
        yield Taken(rows, continuous[rows], 0 * left, np.where(left > _WEIGHT_ERROR, left, 0), 0, None)


def steps_taken(
    partition: Partition,
    switching: Switching | None,
    without_data: Mask | None,
    cells: Ints,
    actions: Sequence[int] | None = None,
    at_centres: bool = False,
) -> Iterator[Taken]:
    """The rows go by those cells of the whole, and within each by those actions: by default, all.

    Weights `at_centres` bound nothing.
    """
    actions = range(len(whole_of(partition).actions)) if actions is None else actions
    for place, action in enumerate(actions):
        for one in _switches(partition, switching, action, cells, at_centres):
            one = one._replace(rows=one.rows * len(actions) + place).where(one.most > 0)
            is_lacking = np.zeros(len(one.rows), bool)
            if without_data is not None and one.step is not None:
                is_lacking = without_data[one.cells, one.step]
            parts = one.where(~is_lacking), one.where(is_lacking)._replace(step=None)
            yield from (part for part in parts if len(part.rows))


def averaged(
    part: ContinuousPartition, switching: Switching, values: Floats, without_data: Mask | None, unknown: float
) -> Floats:
    """Values by cell and action, from `values` by continuous cell and step, and one for an `unknown` step."""
    whole = part.whole
    total = np.zeros(whole.grid.size * len(whole.actions))
    for one in steps_taken(part, switching, without_data, np.arange(whole.grid.size), at_centres=True):
        total[one.rows] += one.most * (unknown if one.step is None else values[one.cells, one.step])
    return total.reshape(whole.grid.size, -1)


def _switched_rows(
    part: ContinuousPartition, switching: Switching, steps: RowSource, at_centres: bool, action: int, cells: Ints
) -> Rows:
    entries: list[tuple[Ints, Ints, Floats, Floats]] = []
    for rows, continuous, least, most, target, step in steps_taken(
        part, switching, steps.without_data, cells, [action], at_centres
    ):
        if step is None:
            entries.append((rows, np.full(len(rows), part.whole.known_states), least, most))
            continue
        stepped = steps.rows(step, continuous)
        owner, targets = owners(offsets_of(stepped.lengths)), part.states[target, stepped.targets]
        entries.append((rows[owner], targets, least[owner] * stepped.lower, most[owner] * stepped.upper))
    return Rows.gathered(len(cells), *map(np.concatenate, zip(*entries, strict=True)))


def switched_source(part: ContinuousPartition, switching: Switching, steps: RowSource, at_centres: bool) -> RowSource:
    """`steps` has the rows of the continuous steps."""
    targets = max(len({switch.target for switch in switches}) for by_mode in switching.switches for switches in by_mode)
    rows = partial(_switched_rows, part, switching, steps, at_centres)
    return RowSource(rows, steps.width * max(targets, 1), steps.effort)
