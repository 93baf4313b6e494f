"""A staged model: one stage for the mean, and then those that add the noise.

Column 0 is for leaving all that the strip tells apart, and column 1 for `unknown`. Each later one is a cell's
interval or none, within one block of the borders.

First come the states of the system, as in a flat model with `unknown`. Each later stage has a state for each exit and
for `unknown`, which only passes the time, and then those of each law. Every transition leads to the next stage.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from abstraction.discretise.flat import Term, enclosed_rows
from abstraction.discretise.staged.form import Nodes, StagedForm, cell_widths, spacings, span_of
from abstraction.discretise.switched import Taken, steps_taken
from abstraction.imdp.model import IMDP, with_stages
from abstraction.imdp.partition import ContinuousPartition, Partition, whole_of
from abstraction.imdp.rows import Rows, labelled, sink_targets
from abstraction.imdp.transitions import Transitions
from abstraction.kernel.laws import AxisLaw, IntervalEnclosure, Law, SmoothAxisLaw, products
from abstraction.kernel.transition import Branch
from abstraction.runtime.arrays import Bounds, Floats, Ints, lattice, offsets_of, owners, ranges, require_ordered
from abstraction.runtime.limits import require_memory
from abstraction.space.borders import Strip

_ENTRY_RELATIVE_ERROR = 1e-13

GONE, UNKNOWN, FIRST_INTERVAL = 0, 1, 2
_NOISE_MASS_ERROR = 1e-14

# A chunk's rows then fit the cache.
_BOXES_PER_CHUNK = 256

# An entry is held several times while the stages are joined.
_BYTES_PER_ENTRY = 120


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
        least, most = matrix.data.real * (1 - _ENTRY_RELATIVE_ERROR), matrix.data.imag * (1 + _ENTRY_RELATIVE_ERROR)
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


class AxisRows(NamedTuple):
    """`sources` and `blocks` are those of each interval, as a `Strip` has them."""

    rows: Entries
    sources: Ints
    blocks: Ints


class _Bounds(NamedTuple):
    """Of shape (nodes, window), and for `unknown` (nodes,)."""

    lower: Floats
    upper: Floats
    unknown: Floats


def _from_ranges(law: AxisLaw, starts: Floats, stops: Floats, lows: Floats, highs: Floats) -> _Bounds:
    """What must land in an interval from anywhere in the range of means, and what may."""
    must, may = AxisLaw.masses(law, starts, stops, lows, highs)  # The plain rule takes intervals with no end too.
    is_near = (stops - lows > law.span[0]) & (starts - highs < law.span[1])
    return _Bounds(must * is_near, may * is_near, np.full(len(lows), law.missed))


def _between(law: SmoothAxisLaw, starts: Floats, stops: Floats, pair: Floats, own: int, blur: float) -> _Bounds:
    """What the row of one of two neighbouring nodes must allow, for the means between them.

    The true masses are the blend of the two nodes' plus an error. So both rows may take that error on, and their blend
    is then the truth. Where that could make a mass negative, the interval goes to `unknown` in both, and the others
    are scaled down by that much, so that the row still sums to 1.
    """
    masses = [law.below(stops - mean) - law.below(starts - mean) for mean in pair]
    below, above = law.interpolation_error(starts - pair[0], stops - pair[0], float((pair[1] - pair[0]).max()))
    below, above = below - blur, above + blur
    is_near = (stops - pair[0] > law.span[0]) & (starts - pair[1] < law.span[1])
    is_kept = is_near & ((np.minimum(*masses) + below >= 0) | (not law.is_proven))
    lost = law.missed + ((np.maximum(*masses) + above) * (is_near & ~is_kept)).sum(axis=1)
    return _Bounds(
        (masses[own] + below).clip(0) * is_kept * (1 - lost[:, None]), (masses[own] + above) * is_kept, 3 * lost
    )


def _interpolated(law: SmoothAxisLaw, starts: Floats, stops: Floats, places: Floats, blur: float) -> _Bounds:
    step = places[1] - places[0]
    around = np.concatenate([[places[0] - step], places, [places[-1] + step]])[:, None]
    left = _between(law, starts, stops, np.array([around[:-2], around[1:-1]]), 1, blur)
    right = _between(law, starts, stops, np.array([around[1:-1], around[2:]]), 0, blur)
    return _Bounds(np.minimum(left[0], right[0]).clip(0), np.maximum(left[1], right[1]), np.maximum(left[2], right[2]))


def axis_rows(law: AxisLaw, nodes: Nodes, strip: Strip) -> AxisRows:
    """With no noise, the ranges of means must be the strip's intervals, and one more at each end."""
    intervals, interval_of = np.unique(np.array([strip.sources, strip.blocks]), axis=1, return_inverse=True)
    columns = np.concatenate([[GONE], FIRST_INTERVAL + interval_of.ravel(), [GONE]])
    if law.length == 0:
        ones = np.ones(len(columns))
        return AxisRows(Entries(np.arange(len(columns) + 1), columns, ones, ones), *intervals)
    places, edges = nodes.places, np.concatenate([[-np.inf], strip.edges, [np.inf]])
    step, count = places[1] - places[0], len(nodes)
    first, last = (
        np.searchsorted(edges, places[:count] + end, "right") - 1
        for end in np.add(law.span, [-1.01 * step, 1.01 * step])
    )
    width = int((last - first).max()) + 1
    window = np.minimum(first, len(columns) - width)[:, None] + np.arange(width)
    blur = _NOISE_MASS_ERROR + 8 * float(np.spacing(np.abs(places).max())) / law.length
    if nodes.interpolates:
        assert isinstance(law, SmoothAxisLaw)
        bounds = _interpolated(law, edges[window], edges[window + 1], places, blur)
    else:
        bounds = _from_ranges(law, edges[window], edges[window + 1], places[:-1, None], places[1:, None])
    offsets = offsets_of(np.full(count, width + 1))
    rows = Entries.gathered(
        count,
        owners(offsets),
        np.column_stack([columns[window], np.full(count, UNKNOWN)]).ravel(),
        np.column_stack([bounds.lower, np.zeros(count)]).ravel(),
        np.column_stack([bounds.upper, bounds.unknown]).ravel(),
    )
    return AxisRows(rows, *intervals)


def in_use(targets: Ints, count: int) -> tuple[Ints, Ints]:
    """Those of `count` numbers that occur, and the position of each target among them."""
    require_memory(5 * count, "The nodes of a staged model", "Use fewer cells.")
    occurs = np.zeros(count, dtype=bool)
    occurs[targets] = True
    return np.flatnonzero(occurs), (np.cumsum(occurs, dtype=np.int32) - 1)[targets]


@dataclass(frozen=True)
class LawStages:
    """Its nodes are numbered in C order over the axes."""

    form: StagedForm
    law: Law
    nodes: Sequence[Nodes]
    strips: Sequence[Strip]

    @classmethod
    def of(cls, form: StagedForm, law: Law, low: Floats, high: Floats) -> "LawStages":
        """For means from `low` to `high`."""
        widths, span, nodes = cell_widths(form.grid), span_of(law), []
        strips = form.kernel.borders.unrolled(form.grid, low + span[0] - 3 * widths, high + span[1] + 3 * widths).strips
        for axis, (step, interpolates) in enumerate(spacings(law, widths)):
            if law.marginals and law.marginals[axis].length == 0:
                nodes.append(Nodes(np.concatenate([[-np.inf], strips[axis].edges, [np.inf]]), False))
            else:
                nodes.append(Nodes.even(low[axis], high[axis], step, interpolates))
        return cls(form, law, nodes, strips)

    @property
    def shape(self) -> list[int]:
        return [len(along) for along in self.nodes]

    def entered(self, means: Bounds) -> Entries:
        """For each box of means, its weights on the nodes."""
        starts, *bounds = zip(
            *(own.weights(means[0][:, axis], means[1][:, axis]) for axis, own in enumerate(self.nodes)), strict=True
        )
        window = [weights.shape[1] for weights in bounds[0]]
        require_memory(48 * len(means[0]) * math.prod(window), "A staged model", "Use fewer cells.")
        lower, upper = map(products, bounds)
        within = np.ravel_multi_index(
            tuple(lattice([np.arange(count) for count in window]).astype(np.int64).T), self.shape
        )
        targets, kept = np.ravel_multi_index(starts, self.shape)[:, None] + within, upper > 0
        return Entries(offsets_of(kept.sum(axis=1)), targets[kept], lower[kept], upper[kept])

    def _landings(self, by_axis: Sequence[AxisRows]) -> Ints:
        """The cell or exit of each combination of intervals."""
        grid, borders = self.form.grid, self.form.kernel.borders
        sources = np.ix_(*(rows.sources for rows in by_axis))
        is_within = reduce(np.logical_and, [along >= 0 for along in sources])
        exits = grid.size + borders.exit_of[np.ix_(*(rows.blocks for rows in by_axis))]
        return np.where(is_within, np.ravel_multi_index(sources, grid.shape, mode="clip"), exits).ravel()

    def _by_axis(self, used: Ints) -> list[Entries]:
        assert self.law.marginals
        by_axis, shape, stages = list(map(axis_rows, self.law.marginals, self.nodes, self.strips)), self.shape, []
        cells, exits = self.form.grid.size, self.form.kernel.borders.exits
        for axis, own in enumerate(by_axis):
            after = math.prod(shape[axis + 1 :])
            before, node, behind = np.unravel_index(used, (math.prod(shape[:axis]), shape[axis], after))
            rows, shape[axis] = own.rows.taken(node), len(own.sources)
            is_interval = rows.targets >= FIRST_INTERVAL
            intervals = np.repeat((before * shape[axis] - FIRST_INTERVAL) * after + behind, np.diff(rows.offsets))
            intervals = (intervals + rows.targets.astype(np.int64) * after)[is_interval]
            if axis + 1 < len(by_axis):
                used, following = in_use(intervals, math.prod(shape))
                targets = np.where(rows.targets == 0, -exits - 1, -1)
            else:
                following, targets = self._landings(by_axis)[intervals], cells + exits * rows.targets.astype(np.int64)
            targets[is_interval] = following
            stages.append(rows.leading_to(targets))
        last = stages.pop()
        return [*stages, Entries.gathered(len(last.offsets) - 1, owners(last.offsets), *last[1:])]

    def _jointly(self, used: Ints) -> Entries:
        places = np.unravel_index(used, self.shape)
        lows, highs = (
            np.column_stack([own.places[at + side] for own, at in zip(self.nodes, places, strict=True)])
            for side in (0, 1)
        )
        chunks = (slice(start, start + _BOXES_PER_CHUNK) for start in range(0, len(used), _BOXES_PER_CHUNK))
        terms = (Term(1.0, IntervalEnclosure(lows[chunk], highs[chunk]), self.law) for chunk in chunks)
        rows = Rows.joined([enclosed_rows(self.form.grid, self.form.kernel.borders, [term]) for term in terms])
        return Entries(offsets_of(rows.lengths), rows.targets, rows.lower, rows.upper)

    def stages(self, used: Ints) -> list[Entries]:
        """The rows of each stage after the first, from the nodes that are `used`.

        The last stage's targets are states of the system. The others' are positions among this law's own states in the
        next stage, or, if negative, count back from the end of the exits and `unknown`.
        """
        if self.law.marginals:
            return self._by_axis(used)
        return [*[Entries.certain(np.arange(len(used)))] * (self.form.stages - 2), self._jointly(used)]


def _entrance(form: StagedForm, law: Law, taken: Sequence[Taken]) -> tuple[LawStages, Ints, Entries]:
    """A law's stages, and the weights that its branches put on the nodes, each with the number of its row."""
    found = [(one, branch, form.means(branch, one.cells)) for one in taken for branch in _branches(form, one, law)]
    low = np.min([means[0].min(axis=0) for *_, means in found], axis=0)
    high = np.max([means[1].max(axis=0) for *_, means in found], axis=0)
    own = LawStages.of(form, law, low, high)
    entries = Entries.joined(
        [own.entered(means).weighted(b.weight * one.least, (b.weight + b.spare) * one.most) for one, b, means in found]
    )
    return own, np.concatenate([one.rows for one, *_ in found])[owners(entries.offsets)], entries


def _branches(form: StagedForm, taken: Taken, law: Law) -> list[Branch]:
    return [] if taken.step is None else [one for one in form.kernel.branches[taken.step] if one.laws[0] is law]


def _into_mode(stages: list[Entries], partition: Partition, mode: int) -> list[Entries]:
    """From the states of the continuous axes to those of the system."""
    if not isinstance(partition, ContinuousPartition):
        return stages
    *inner, last = stages
    outside = -partition.whole.borders.exits - 1
    inner = [rows.leading_to(np.where(rows.targets < -1, outside, rows.targets)) for rows in inner]
    return [
        *inner,
        Entries.gathered(len(last.offsets) - 1, owners(last.offsets), partition.states[mode, last.targets], *last[2:]),
    ]


def _first_stage(partition: Partition, form: StagedForm, sinks: int) -> tuple[Entries, list[list[Entries]]]:
    """The rows of the cells, with positions in the second stage for targets; and the later stages, by law and mode."""
    whole, by_law, count = whole_of(partition), [], sinks
    every = list(steps_taken(partition, form.kernel.switching, form.kernel.without_data, np.arange(whole.grid.size)))
    unknown = [one for one in every if one.step is None]
    columns = [(one.rows, np.full(len(one.rows), sinks - 1), one.least, one.most) for one in unknown]
    for law, mode in product(form.laws, sorted({one.target for one in every})):
        if taken := [one for one in every if one.target == mode and _branches(form, one, law)]:
            own, rows, entries = _entrance(form, law, taken)
            used, positions = in_use(entries.targets, math.prod(own.shape))
            columns.append((rows, count + positions, entries.lower, entries.upper))
            by_law.append(_into_mode(own.stages(used), partition, mode))
            count += len(used)
    rows_in_all = whole.grid.size * len(whole.actions)
    return Entries.gathered(rows_in_all, *map(np.concatenate, zip(*columns, strict=True))), by_law


def assemble_in_stages(own: Partition, form: StagedForm) -> IMDP:
    """`own` is the layout of the kernel's steps."""
    (entries,), partition = form.forecasts([1]), whole_of(own)
    what = f"A staged model of {partition.grid.size:,} cells and about {entries:,} entries"
    require_memory(_BYTES_PER_ENTRY * entries, what, "Use fewer cells.")
    cells, sinks = partition.grid.size, partition.borders.exits + 1
    first, by_law = _first_stage(own, form, sinks)
    # For each later stage: where its states start, then those of each law, and then the next stage's.
    sizes = [[sinks, *(len(rows.offsets) - 1 for rows in stage)] for stage in zip(*by_law, strict=True)]
    starts = cells + sinks + offsets_of(np.ravel(sizes))
    begins, states = starts[:-1].reshape(len(sizes), -1), int(starts[-1])
    parts = [first.leading_to(first.targets + begins[0, 0]), Entries.certain(begins[0, 0] + np.arange(sinks))]
    for ahead, stage in zip(begins[1:], zip(*by_law, strict=True), strict=False):
        parts.append(Entries.certain(ahead[0] + np.arange(sinks)))
        for begin, rows in zip(ahead[1:], stage, strict=True):
            parts.append(rows.leading_to(rows.targets + np.where(rows.targets < 0, ahead[1], begin)))
    parts += [Entries.certain(sink_targets(partition, cells + sinks)), *(stages[-1] for stages in by_law)]
    choice_offsets = offsets_of(np.repeat([len(partition.actions), 1], [cells, states - cells]))
    table = Transitions.pack(choice_offsets, *Entries.joined(parts))
    return with_stages(labelled(partition, table, cells + sinks), begins[:, 0].tolist())
