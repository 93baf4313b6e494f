"""From each method's rows to a model, and what the methods say about it."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from abstraction.grid import Grid
from abstraction.imdp import IMDP, OUTSIDE
from abstraction.lattice.motion import Motion
from abstraction.regions import Regions, cover
from abstraction.runtime.arrays import Floats, Ints, Mask, offsets_of, ranges
from abstraction.runtime.errors import TooLarge
from abstraction.runtime.files import JsonObject
from abstraction.runtime.limits import BUILD_BYTES_PER_ENTRY, require_memory
from abstraction.runtime.parallel import Workers
from abstraction.transitions import Transitions

# Up to this size rows stay dense, and the model needs no `unknown` state for the mass that sparse rows leave out.
DENSE_ENTRIES = 8_000_000
_ELEMENTS_PER_CHUNK = 500_000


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
        kept = upper > 0
        return cls(kept.sum(axis=1), every[kept], lower[kept].clip(0, 1), np.minimum(upper[kept], 1))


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

    def edges(self, axis: int) -> Floats:
        return self.grid.edges[axis][self.starts[:, axis, None] + np.arange(self.shape[axis] + 1)]

    @property
    def targets(self) -> Ints:
        within = np.ravel_multi_index(tuple(np.indices(self.shape).reshape(len(self.shape), -1)), self.grid.shape)
        return np.ravel_multi_index(tuple(self.starts.T), self.grid.shape)[:, None] + within


@dataclass(frozen=True)
class Layout:
    """All of a model but its transitions."""

    grid: Grid
    regions: Regions
    actions: tuple[str | None, ...]
    outside_unknown: bool = False
    properties: tuple[str, ...] = ()

    @property
    def action_names(self) -> tuple[str, ...]:
        """As a model has them: with "" for the choice that has no action."""
        return tuple(dict.fromkeys([*(action or "" for action in self.actions), ""]))


@dataclass(frozen=True)
class RowSource:
    """`rows(action, cells)` gives about `width` entries a row, and works on `effort` times as many numbers.

    Rows that `blank`, of shape (cells, actions), marks have no data, and may lead anywhere.
    """

    rows: Callable[[int, Ints], Rows]
    width: int
    effort: int = 1
    blank: Mask | None = None


@dataclass(frozen=True)
class Abstraction:
    """A model, and what its values are worth. One that can be sharpened may be TooLarge to build."""

    layout: Layout
    model: IMDP | TooLarge
    guarantee: str
    assumptions: list[str]
    details: JsonObject = field(default_factory=dict)
    blank: Mask | None = None
    # Whether the intervals hold every error, so that the model's own values are bounds on the system.
    encloses: bool = True
    # The same model as if the samples were infinitely many, to tell the grid's share of the width.
    without_sampling_error: Callable[[], IMDP] | None = None
    # An error for each step that the intervals do not hold.
    error_per_step: float = 0.0
    bootstrap: "Bootstrap | None" = None
    # What sharpening needs, or why it cannot be done.
    motion: Motion | str = "this method has none"


@dataclass(frozen=True)
class Bootstrap:
    """`replicate(i)` is the estimate at the cells' centres from resample i, and from the data itself for i = 0.

    `unseen` is the probability, for each action and step, of what no sample and so no resample shows.
    """

    replicate: Callable[[int], IMDP]
    count: int
    confidence: float
    unseen: Sequence[float]


def _blank_rows(grid: Grid, count: int, dense: bool) -> Rows:
    width = grid.size if dense else 0
    bounds = np.zeros((count, width)), np.ones((count, width))
    return Rows.of(grid, np.arange(width), bounds, (np.zeros(count), np.full(count, float(dense))), float(not dense))


def _joined(parts: Sequence[Rows]) -> Rows:
    return Rows(*(np.concatenate([getattr(part, name) for part in parts]) for name in Rows.__dataclass_fields__))


def _chunk(layout: Layout, source: RowSource, dense_blanks: bool, span: range) -> Rows:
    """The rows of some cells, cell by cell and action by action."""
    cells, count = np.arange(span.start, span.stop), len(layout.actions)
    parts, keys = [], []
    for action in range(count):
        blank = np.zeros(len(cells), bool) if source.blank is None else source.blank[cells, action]
        if not blank.all():
            parts.append(source.rows(action, cells[~blank]))
        parts.append(_blank_rows(layout.grid, int(blank.sum()), dense_blanks and bool(blank.any())))
        keys += [cells[~blank] * count + action, cells[blank] * count + action]
    rows, order = _joined(parts), np.argsort(np.concatenate(keys))
    if (np.diff(order) > 0).all():
        return rows
    entries = ranges(offsets_of(rows.lengths)[order], rows.lengths[order])
    return Rows(rows.lengths[order], rows.targets[entries], rows.lower[entries], rows.upper[entries])


def _model(layout: Layout, chunks: Iterable[Rows]) -> IMDP:
    grid, parts = layout.grid, list(chunks)
    sinks = 2 if any(part.targets.max() > grid.size for part in parts) else 1
    states = grid.size + sinks
    parts.append(Rows(np.ones(sinks, np.int64), np.arange(grid.size, states), np.ones(sinks), np.ones(sinks)))
    rows = _joined([replace(p, targets=p.targets[np.repeat(p.lengths != states, p.lengths)]) for p in parts])
    del parts
    choice_offsets = offsets_of([len(layout.actions)] * grid.size + [1] * sinks)
    table = Transitions.pack(choice_offsets, offsets_of(rows.lengths), rows.targets, rows.lower, rows.upper)
    actions = layout.action_names
    choice_actions = np.append(np.tile(np.arange(len(layout.actions)), grid.size), [actions.index("")] * sinks)
    covered = {name: np.pad(cover(grid, boxes), ((0, 0), (0, sinks))) for name, boxes in layout.regions.items()}
    return IMDP(
        table,
        choice_actions,
        actions,
        labels={name: masks[0] for name, masks in covered.items()} | {OUTSIDE: np.arange(states) == grid.size},
        initial=np.ones(states, dtype=bool),
        unknown=np.arange(states) >= grid.size + (not layout.outside_unknown),
        cut={name: masks[1] for name, masks in covered.items() if masks[1].any()},
        grid=grid,
        regions=layout.regions,
        properties=layout.properties,
    )


def require_room(layout: Layout, width: int) -> None:
    entries = layout.grid.size * len(layout.actions) * (width + 1)
    what = f"A model of {layout.grid.size:,} cells and about {entries:,} entries"
    require_memory(BUILD_BYTES_PER_ENTRY * entries, what, "Use fewer cells.")


def assemble(layout: Layout, source: RowSource, workers: Workers | None) -> IMDP:
    """With no `workers` it runs on the calling thread."""
    require_room(layout, source.width)
    size = layout.grid.size
    step = max(_ELEMENTS_PER_CHUNK // (source.width * max(source.effort, len(layout.actions) // 8)), 1)
    spans = [range(start, min(start + step, size)) for start in range(0, size, step)]
    dense_blanks = source.blank is None or int(source.blank.sum()) * size <= DENSE_ENTRIES
    job = partial(_chunk, layout, source, dense_blanks)
    return _model(layout, map(job, spans) if workers is None else workers.compute(job, spans, "Building"))


def assemble_if_room(layout: Layout, source: RowSource, workers: Workers) -> IMDP | TooLarge:
    try:
        return assemble(layout, source, workers)
    except TooLarge as refusal:
        return refusal
