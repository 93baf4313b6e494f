"""The rows that a method makes, and the model that is assembled from them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from abstraction.imdp.model import IMDP, with_open_exits, with_rewards
from abstraction.imdp.partition import Partition
from abstraction.imdp.transitions import RowError, Transitions
from abstraction.runtime.arrays import Floats, Ints, Mask, offsets_of, owners, ranges, require_ordered
from abstraction.runtime.errors import CrossedBounds
from abstraction.runtime.limits import BUILD_BYTES_PER_ENTRY, require_memory
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import warn
from abstraction.space.borders import Borders, Unrolled
from abstraction.space.grid import Grid, half_open

_EPSILON = float(np.finfo(np.float64).eps)

# Up to this size rows stay dense, and the model needs no `unknown` state for the mass that sparse rows leave out.
DENSE_ENTRIES = 8_000_000
_ELEMENTS_PER_CHUNK = 500_000  # A few MB for each array, so that workers share the rows evenly.


@dataclass(frozen=True)
class Rows:
    """Sparse rows of intervals: the number of entries in each, and their targets and bounds end to end."""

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
        """The rows in arrays of shape (rows, window). `rest` bounds the mass of all cells beyond a row's window."""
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
        """The rows of entries in any order. Entries of one row with the same state add up."""
        width = int(states.max(initial=0)) + 1
        keys, entry, counts = np.unique(rows * width + states, return_inverse=True, return_counts=True)
        round_off = (counts - 1) * _EPSILON
        lengths = np.bincount(keys // width, minlength=count)
        least, most = np.bincount(entry, lower) * (1 - round_off), np.bincount(entry, upper) * (1 + round_off)
        return cls(lengths, (keys % width).astype(np.int32), np.minimum(least, 1), np.minimum(most, 1))

    def normalised(self) -> "Rows":
        """The rows, scaled until a distribution fits each. Estimates that bound nothing may miss a sum of 1."""
        rows = owners(offsets_of(self.lengths))
        least, most = (np.bincount(rows, end)[rows] for end in (self.lower, self.upper))
        return Rows(self.lengths, self.targets, self.lower / np.maximum(least, 1), self.upper / np.minimum(most, 1))

    def landed(self, unrolled: Unrolled) -> "Rows":
        """The rows over the model's states, from these over an unrolled grid."""
        if unrolled.grid is unrolled.own:
            return self
        states, borders = unrolled.states(self.targets), unrolled.borders
        # Where no step can leave, all that `outside` has is an allowance for round-off.
        kept = (states != unrolled.own.size) | (0 in borders.open_exits)
        rows = owners(offsets_of(self.lengths))[kept]
        return self.gathered(len(self.lengths), rows, states[kept], self.lower[kept], self.upper[kept])

    def through_any_exit(self, cells: int, borders: Borders) -> "Rows":
        """The rows with their mass of `outside` free to go to any exit, as they know only the chance of leaving."""
        if borders.exits == 1 == len(borders.open_exits):
            return self
        exits, leaving = borders.open_exits, self.targets == cells
        copies = np.where(leaving, len(exits), 1)
        states = np.repeat(np.where(self.targets > cells, cells + borders.exits, self.targets), copies)
        states[np.repeat(leaving, copies)] += np.tile(exits, leaving.sum()).astype(states.dtype)
        rows = np.repeat(owners(offsets_of(self.lengths)), copies)
        lower, upper = np.repeat(self.lower * (copies == 1), copies), np.repeat(self.upper, copies)
        return self.gathered(len(self.lengths), rows, states, lower, upper)


@dataclass(frozen=True)
class Window:
    """A block of target cells for each row. All have one `shape`, and `starts` has shape (rows, axes)."""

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
        """The half-open edges of each row's targets, for each axis."""
        along = zip(half_open(self.grid), self.starts.T, self.shape, strict=True)
        return [edges[starts[:, None] + np.arange(count + 1)] for edges, starts, count in along]

    @property
    def targets(self) -> Ints:
        within = np.ravel_multi_index(tuple(np.indices(self.shape).reshape(len(self.shape), -1)), self.grid.shape)
        return np.ravel_multi_index(tuple(self.starts.T), self.grid.shape)[:, None] + within


@dataclass(frozen=True)
class RowSource:
    """A maker of rows: `rows(action, cells)` gives about `width` entries each, from `effort` times as many numbers.

    Rows `without_data`, a mask of shape (cells, actions), may lead anywhere. Unless it `tells_exits`,
    its rows have all that leaves the domain under `outside`.
    """

    rows: Callable[[int, Ints], Rows]
    width: int
    effort: int = 1
    without_data: Mask | None = None
    tells_exits: bool = True
    has_unknown: bool = False


def _unknown_rows(partition: Partition, count: int, dense: bool) -> Rows:
    grid = partition.grid
    width = grid.size if dense else 0
    bounds = np.zeros((count, width)), np.ones((count, width))
    rows = Rows.of(grid, np.arange(width), bounds, (np.zeros(count), np.full(count, float(dense))), float(not dense))
    return rows.through_any_exit(grid.size, partition.borders) if count else rows


def _chunk(partition: Partition, source: RowSource, dense_unknown: bool, span: range) -> Rows:
    """The rows of some cells, cell by cell and action by action."""
    cells, count = np.arange(span.start, span.stop), len(partition.actions)
    parts, keys = [], []
    for action in range(count):
        without_data = np.zeros(len(cells), bool) if source.without_data is None else source.without_data[cells, action]
        if not without_data.all():
            known = source.rows(action, cells[~without_data])
            parts.append(
                known if source.tells_exits else known.through_any_exit(partition.grid.size, partition.borders)
            )
        parts.append(_unknown_rows(partition, int(without_data.sum()), dense_unknown and bool(without_data.any())))
        keys += [cells[~without_data] * count + action, cells[without_data] * count + action]
    rows, order = Rows.joined(parts), np.argsort(np.concatenate(keys))
    if (np.diff(order) > 0).all():
        return rows
    entries = ranges(offsets_of(rows.lengths)[order], rows.lengths[order])
    return Rows(rows.lengths[order], rows.targets[entries], rows.lower[entries], rows.upper[entries])


def sink_targets(partition: Partition, states: int) -> Ints:
    """The target of each state after the cells: itself, or `unknown` if runs go on beyond the domain."""
    targets = np.arange(partition.grid.size, states)
    return np.full_like(targets, partition.known_states) if partition.goes_on_outside else targets


def labelled(partition: Partition, table: Transitions, later: Sequence[int] = (), supports: Ints | None = None) -> IMDP:
    """The model with those rows, the first states of any `later` stages, and the `supports` of any inner states."""
    grid, counts, actions = partition.grid, np.diff(table.choice_offsets), partition.action_names
    numbers, supports = np.arange(len(counts)), np.empty((0, 2), np.int64) if supports is None else supports
    own = later[0] if later else len(counts)
    acts = (numbers < grid.size) | ((own - len(supports) <= numbers) & (numbers < own))
    labels, cut = partition.labels_on(grid, len(counts))
    try:
        model = IMDP(
            table,
            np.where(np.repeat(acts, counts), ranges(0 * counts, counts), actions.index("")),
            actions,
            labels=labels,
            initial=np.ones(len(counts), dtype=bool),
            unknown=(partition.known_states <= numbers) & (numbers < own - len(supports)),
            cut=cut,
            grid=grid,
            regions=partition.outlines,
            properties=partition.properties,
            _inputs=partition.inputs,
            _later_stages=tuple(later),
            _supports=supports,
        )
    except RowError as error:  # These rows are ours, and no input of the user's.
        raise CrossedBounds(str(error).rstrip(".")) from error
    return with_open_exits(with_rewards(model, partition.rewards_on(model)), partition.borders.open_exits)


def model_of(partition: Partition, chunks: Iterable[Rows], has_unknown: bool = False) -> IMDP:
    """The model with the rows of all cells. It has the state `unknown` if that is asked for or needed."""
    grid, parts = partition.grid, list(chunks)
    leaves_out_mass = any(part.targets.max() >= partition.known_states for part in parts)
    states = partition.known_states + (has_unknown or leaves_out_mass or partition.goes_on_outside)
    sinks = states - grid.size
    parts.append(Rows(np.ones(sinks, np.int64), sink_targets(partition, states), np.ones(sinks), np.ones(sinks)))
    rows = Rows.joined([replace(p, targets=p.targets[np.repeat(p.lengths != states, p.lengths)]) for p in parts])
    del parts
    choice_offsets = offsets_of([len(partition.actions)] * grid.size + [1] * sinks)
    table = Transitions.pack(choice_offsets, offsets_of(rows.lengths), rows.targets, rows.lower, rows.upper)
    return labelled(partition, table)


def require_room(partition: Partition, width: int) -> None:
    entries = partition.grid.size * len(partition.actions) * (width + 1)
    what = f"A model of {partition.grid.size:,} cells and about {entries:,} entries"
    require_memory(BUILD_BYTES_PER_ENTRY * entries, what, "Use fewer cells.")


def assemble(partition: Partition, source: RowSource, workers: Workers | None) -> IMDP:
    """The model of all the source's rows. With no `workers` it is built on the calling thread."""
    require_room(partition, source.width)
    if not source.tells_exits and len(partition.borders.open_exits) > 1:
        warn(
            "This method bounds the chance of leaving the domain, but not of landing in a region beyond it, so such a "
            "step counts both ways. A wider domain would narrow the bounds."
        )
    size = partition.grid.size
    step = max(_ELEMENTS_PER_CHUNK // (source.width * max(source.effort, len(partition.actions) // 8)), 1)
    spans = [range(start, min(start + step, size)) for start in range(0, size, step)]
    dense_unknown = source.without_data is None or int(source.without_data.sum()) * size <= DENSE_ENTRIES
    job = partial(_chunk, partition, source, dense_unknown)
    chunks = map(job, spans) if workers is None else workers.compute(job, spans, "Building")
    return model_of(partition, chunks, source.has_unknown)
