"""A staged model with a stage for each axis. A state between two holds only what the later ones depend on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from abstraction.discretise.staged.noise import Landings, states_of_slots
from abstraction.discretise.staged.stages import (
    BYTES_PER_ENTRY,
    FIRST_KEY,
    OUTSIDE,
    UNKNOWN,
    chained,
    from_windows,
    moved,
)
from abstraction.imdp.model import IMDP
from abstraction.imdp.partition import Partition
from abstraction.imdp.rows import labelled
from abstraction.kernel.laws import AXIS_TAIL
from abstraction.operators.by_axis import AxisKernel, effects_from, held_before, in_order
from abstraction.runtime.arrays import Floats, Ints, Mask, owners
from abstraction.runtime.limits import require_memory
from abstraction.space.borders import FAR

_NEGLIGIBLE, _MASS_ERROR = 1e-12, 1e-13
_MOST_IN_AN_AXIS = 20_000_000  # Entries, which are all worked out before any is dropped.


def _ranges(one: AxisKernel, partition: Partition) -> Floats:
    """Of the means, shape (2, effects, cells of the scope)."""
    cells, place = np.arange(one.part_of(partition.grid).size), one.scope.index(one.axis)
    ends = np.array([[end[:, place] for end in mean.enclosure(cells)[:2]] for mean in one.means]).transpose(1, 0, 2)
    if period := partition.borders.edges.periods[one.axis]:
        blur = 16 * np.spacing(np.abs(ends).max() + np.abs(partition.grid.domain[one.axis]).max())
        turns = period * np.floor((ends[0] - partition.grid.domain[one.axis, 0]) / period)
        return np.array([ends[0] - blur, np.minimum(ends[1], ends[0] + period) + blur]) - turns
    return ends


def _axis_rows(one: AxisKernel, means: Floats, landings: Landings, leads_outside: Mask) -> csr_array:
    """A row for each effect and each cell of the scope. Past each end of the strip lies `outside`, or a far tail."""
    edges, parts = landings.strip.edges, []
    for law, lows, highs in zip(one.laws, *means[..., None], strict=True):
        lower, upper = law.masses(edges[:-1], edges[1:], lows, highs)
        least, most = law.masses(edges[:1], edges[-1:], lows, highs)
        leaving = (1 - most - _MASS_ERROR).clip(0), np.minimum(1 - least + _MASS_ERROR * bool(law.length), 1)
        dropped = np.sum(upper * (upper < _NEGLIGIBLE), axis=1, keepdims=True)
        lower, upper = np.where(upper < _NEGLIGIBLE, 0, [lower, upper])
        tails = 2 * AXIS_TAIL * (not leads_outside.all())
        outside = (np.array([leaving[0] - tails, leaving[1]]) * leads_outside.any()).clip(0)
        first = [outside[0], 0 * dropped], [outside[1], dropped + tails]
        parts.append([np.hstack([*own, ends]) for own, ends in zip(first, (lower, upper), strict=True)])
    lower, upper = np.concatenate(parts, axis=1)
    columns = np.broadcast_to([OUTSIDE, UNKNOWN, *landings.columns[1:-1]], lower.shape)
    return from_windows(lower + 1j * upper, columns, FIRST_KEY + len(landings))


@dataclass(frozen=True)
class StagesByAxis:
    partition: Partition
    axes: Sequence[AxisKernel]

    @cached_property
    def order(self) -> list[AxisKernel]:
        return in_order(self.axes, self.partition.grid.shape)

    @cached_property
    def _means(self) -> list[Floats]:
        return [_ranges(one, self.partition) for one in self.axes]

    @cached_property
    def _landings(self) -> list[Landings]:
        grid, borders = self.partition.grid, self.partition.borders
        spans = [np.array([law.reach(AXIS_TAIL) for law in one.laws]) for one in self.axes]
        pairs = zip(self._means, spans, strict=True)
        low, high = np.array([[means.min() + span.min(), means.max() + span.max()] for means, span in pairs]).T
        margin = 1e-9 * np.ptp(grid.domain, axis=1)
        return [Landings(strip, None) for strip in borders.unrolled(grid, low - margin, high + margin).strips]

    @cached_property
    def _rows(self) -> list[csr_array]:
        borders = self.partition.borders
        leads_outside = borders.edges.is_open & (np.abs([along[[0, -1]] for along in borders.blocks]) < FAR)
        return list(map(_axis_rows, self.axes, self._means, self._landings, leads_outside))

    def _shape_before(self, stage: int) -> list[int]:
        """Of a stage's states: the effect of the action, the intervals that were drawn, and the cells that are kept."""
        drawn, kept = held_before(self.order, stage)
        effects = len(self.partition.actions) if stage == 0 else int(effects_from(self.order, stage).max()) + 1
        return [effects, *(len(self._landings[at]) for at in drawn), *(self.partition.grid.shape[at] for at in kept)]

    @cached_property
    def entries(self) -> float:
        """About how many there are, or infinity if the rows of one axis are too many to tell."""
        grid = self.partition.grid
        if any(len(one.means) * one.part_of(grid).size * grid.shape[one.axis] > _MOST_IN_AN_AXIS for one in self.axes):
            return math.inf
        lengths = [np.diff(self._rows[one.axis].indptr).mean() for one in self.order]
        return float(sum(math.prod(self._shape_before(stage)) * length for stage, length in enumerate(lengths)))

    def _stage(self, stage: int, states: Ints) -> csr_array:
        one, (drawn, kept), grid = self.order[stage], held_before(self.order, stage), self.partition.grid
        effect, *places = np.unravel_index(states, self._shape_before(stage))
        actions = effect if stage == 0 else np.unique(effects_from(self.order, stage), return_index=True)[1][effect]
        cells = dict(zip(kept, places[len(drawn) :], strict=True))
        own = np.ravel_multi_index(
            [one.effects[actions], *(cells[at] for at in one.scope)], [len(one.means), *one.part_of(grid).shape]
        )
        rows = self._rows[one.axis][own]
        is_interval, columns = rows.indices >= FIRST_KEY, rows.indices.astype(np.int64)
        owner = owners(rows.indptr)[is_interval]
        intervals = [*(place[owner] for place in places[: len(drawn)]), columns[is_interval] - FIRST_KEY]
        if stage + 1 == len(self.order):
            slots = [intervals[at] for at in np.argsort([*drawn, one.axis])]
            landed = states_of_slots(self._landings, grid.shape, self.partition.borders.exit_of)
            columns[is_interval] = FIRST_KEY + landed[np.ravel_multi_index(slots, list(map(len, self._landings)))]
            return moved(rows, columns, FIRST_KEY + self.partition.known_states)
        later = [
            effects_from(self.order, stage + 1)[actions[owner]],
            *intervals,
            *(cells[at][owner] for at in held_before(self.order, stage + 1)[1]),
        ]
        columns[is_interval] = FIRST_KEY + np.ravel_multi_index(later, self._shape_before(stage + 1))
        return moved(rows, columns, FIRST_KEY + math.prod(self._shape_before(stage + 1)))

    def assembled(self) -> IMDP:
        partition, cells = self.partition, self.partition.grid.size
        what = f"A staged model of {cells:,} cells and about {min(self.entries, 1e18):,.0f} entries"
        require_memory(BYTES_PER_ENTRY * min(self.entries, 1e18), what, "Use fewer cells.")
        first = self._stage(0, (np.arange(cells)[:, None] + cells * np.arange(len(partition.actions))).ravel())
        later = [partial(self._stage, stage) for stage in range(1, len(self.order))]
        return labelled(partition, *chained(partition, first, later))
