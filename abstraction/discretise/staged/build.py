"""A staged model: one stage to the nodes around the mean, and then those that add the noise.

With hats, a last stage settles where the step has ended. If there are also several actions, the adversary chooses
before that whether the strategy sees only the hat, or the point within it. docs/theory/staged.md has the argument.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from abstraction.discretise.staged.form import Resolution, StagedForm, spacings, span_of
from abstraction.discretise.staged.nodes import Means, Nodes, Weights
from abstraction.discretise.staged.noise import Landings, along, axis_rows, joint_stages, states_of_slots
from abstraction.discretise.staged.stages import (
    BYTES_PER_ENTRY,
    FIRST_KEY,
    UNKNOWN,
    Stage,
    certain,
    chained,
    from_windows,
    moved,
    scaled,
    stacked,
)
from abstraction.discretise.staged.states import InnerStates
from abstraction.imdp.closed_loop import MealyMachine, closed_loop
from abstraction.imdp.model import IMDP, corner_cells, with_start_states
from abstraction.imdp.partition import whole_of
from abstraction.imdp.rows import labelled
from abstraction.kernel.laws import Law
from abstraction.kernel.transition import Branch
from abstraction.runtime.arrays import Floats, Ints, offsets_of
from abstraction.runtime.errors import NotSharpened, TooLarge
from abstraction.runtime.limits import require_memory
from abstraction.space.grid import Grid, closed_cells
from abstraction.space.lattice import Lattice

_WEIGHT_SUM_ERROR = 1e-14  # Of a sum of a few weights.
# Where no size is stated, hats and points may take this much.
_TIMES_THE_FIRST_ORDER, _USUAL_ENTRIES = 8, 1e7
_FORECAST_MARGIN = 0.93


class _BranchMeans(NamedTuple):
    """Over the cells, the pieces of the starts and any boxes; and if there are hats, over the pieces."""

    anywhere: list[Means]
    pieces: Means | None


@dataclass(frozen=True)
class _Builder:
    """The keys of a stage go by *blocks*, which are each a law and the next mode, or in the last stages a mode."""

    form: StagedForm
    inner: InnerStates
    chooses: bool

    @property
    def _resolution(self) -> Resolution:
        return self.inner.resolution

    @cached_property
    def _spacings(self) -> dict[Law, list[tuple[float, int]]]:
        return {law: spacings(law, self._resolution) for law in self.form.laws}

    def _means_of(self, branch: Branch) -> _BranchMeans:
        form, own, law, cells = self.form, self._resolution, branch.laws[0], self.form.partition.grid
        by_cell = Means.flat(*branch.mean.enclosure(np.arange(cells.size))[:2])
        is_cut = np.array([not degree for _, degree in self._spacings[law]]) & (form.kernel.borders.edges.periods == 0)

        def over(boxes: Grid) -> tuple[Means, Ints]:
            on = Lattice(cells, boxes, (1,) * len(cells.axes))
            with suppress(NotSharpened):  # The mean has no value on an edge.
                return Means.of(branch.mean.interpolant(on, len(form.kernel.every_branch)), on), on.cell_of
            return Means.flat(by_cell.low[on.cell_of], by_cell.high[on.cell_of]), on.cell_of

        def tightened(means: Means, within: Ints) -> Means:
            """A cell's own range is exact on its faces, where a mean may jump or have no noise."""
            low, high = by_cell.low[within], by_cell.high[within]
            is_better = 2 * (high - low) < means.high - means.low
            ends = ((low, means.low), (high, means.high))
            low, high = (np.where(is_better, end, np.where(is_cut, old.clip(low, high), old)) for end, old in ends)
            return form.folded(means.within(low, high), law)

        anywhere = [form.folded(by_cell, law)]
        if len(self.inner.source_boxes):
            (means, within), (boxes, *fractions) = over(own.boxes), self.inner.start_parts()
            anywhere += [tightened(means.on_parts(boxes, *fractions), within[boxes])] if len(boxes) else []
            anywhere += [tightened(means, within)] if self.inner.is_refined else []
        if not own.hat_axes:
            return _BranchMeans(anywhere, None)
        low, high, slopes = tightened(*over(own.pieces))
        has_slope = own.has_hats & (own.pieces.highs - own.pieces.lows > own.slivers)
        return _BranchMeans(anywhere, Means(low, high, slopes * has_slope.T[..., None]))

    @cached_property
    def _means(self) -> list[tuple[Branch, _BranchMeans]]:
        """The branches of all steps in turn."""
        return [(branch, self._means_of(branch)) for own in self.form.branches for branch in own]

    def _means_under(self, law: Law) -> list[_BranchMeans]:
        return [means for branch, means in self._means if branch.laws[0] is law]

    @cached_property
    def _ranges(self) -> dict[Law, Floats]:
        """The least and the greatest mean under each law, shape (2, axes)."""
        found = {}
        for law in self.form.laws:
            every = [one for anywhere, pieces in self._means_under(law) for one in (*anywhere, pieces) if one]
            lows, highs = zip(*((one.low.min(axis=0), one.high.max(axis=0)) for one in every), strict=True)
            found[law] = np.array([np.min(lows, axis=0), np.max(highs, axis=0)])
        return found

    @cached_property
    def _landings(self) -> list[Landings]:
        boxes = self._resolution.boxes
        reached = np.array([ends + span_of(law) for law, ends in self._ranges.items()])
        margin = 3 * np.max(
            [self._resolution.widths, *(np.array(own)[:, 0] for own in self._spacings.values())], axis=0
        )
        low, high = reached[:, 0].min(axis=0) - margin, reached[:, 1].max(axis=0) + margin
        strips = self.form.kernel.borders.unrolled(boxes, low, high).strips
        return [Landings(strip, self.inner.hats_along(axis)) for axis, strip in enumerate(strips)]

    def _nodes_along(self, law: Law, axis: int) -> Nodes:
        if not span_of(law)[:, axis].any():
            return Nodes(np.concatenate([[-np.inf], self._landings[axis].strip.edges, [np.inf]]), 0)
        (step, degree), (low, high) = self._spacings[law][axis], self._ranges[law][:, axis]
        slopes = (means.pieces.slopes[..., axis] for means in self._means_under(law) if means.pieces and degree)
        spread = max((2 * float(np.abs(own).sum(axis=0).max()) for own in slopes), default=0.0)
        return Nodes.even(low, high, step, degree, min(spread, step))

    @cached_property
    def _nodes(self) -> dict[Law, list[Nodes]]:
        return {law: [self._nodes_along(law, axis) for axis in range(len(law.lengths))] for law in self.form.laws}

    @cached_property
    def _block(self) -> int:
        """Enough keys for a block of any stage. Under a joint law they also tell the groups of its noise apart."""
        counts = [list(map(len, self._landings))]
        for law, nodes in self._nodes.items():
            parts = 1 if law.marginals else np.ptp(span_of(law), axis=0) // np.array(self._spacings[law])[:, 0] + 4
            counts.append(np.multiply(list(map(len, nodes)), parts).astype(int).tolist())
        return 2 * math.prod(np.max(counts, axis=0).tolist()) + len(self.inner.states_in(0))

    def _into(self, block: int, rows: csr_array, first_key: int = FIRST_KEY) -> csr_array:
        """The rows with their keys in that block. Their own keys begin at the column `first_key`."""
        columns = rows.indices.astype(np.int64)
        columns += (columns >= first_key) * (block * self._block + FIRST_KEY - first_key)
        return moved(rows, columns, FIRST_KEY + len(self.form.laws) * self.inner.modes.count * self._block)

    def _entered(self, law: Law, means: _BranchMeans) -> csr_array:
        """For each source, its weights on the nodes of that law."""
        parts, inner = [Weights(self._nodes[law], one).anywhere() for one in means.anywhere], self.inner
        if means.pieces:
            weights = Weights(self._nodes[law], means.pieces)
            corners = weights.at_corners(self._resolution.hat_axes)
            parts.append(weights.of_hats(corners, inner.shares))
            parts += [weights.of_points(corners, inner.point_at, inner.piece_at)] if self._resolution.has_points else []
        return stacked(parts)

    @cached_property
    def _corners(self) -> tuple[Floats, Floats]:
        """The least and the greatest point of each source."""
        cells, boxes = closed_cells(self.form.partition.grid), closed_cells(self._resolution.boxes)
        lows, highs = (np.vstack([cells[end], boxes[end][self.inner.source_boxes[:, end]]]) for end in (0, 1))
        return lows, highs

    def _anywhere(self, step: int) -> Floats:
        """For each source, the greatest share of that step that may lead anywhere."""
        cells, shares = self.form.partition.grid, (self.form.kernel.without_data, self.form.anywhere)
        by_cell = np.max([np.zeros(cells.size), *(own[:, step] for own in shares if own is not None)], axis=0)
        supports = Lattice(cells, self._resolution.boxes, ()).cell_of[self.inner.source_boxes]
        return np.append(by_cell, by_cell[corner_cells(cells, supports)].max(axis=0))

    def _switches(self, action: int, mode: int, sources: Ints) -> Iterator[tuple[Floats, Floats, int, int | None]]:
        """The least and the most weight at each of the sources, the next mode, and the step. None may lead anywhere."""
        if (switching := self.form.kernel.switching) is None:
            yield np.ones(len(sources)), np.ones(len(sources)), 0, action
            return
        left = np.ones(len(sources))
        for weight, target, step in switching.switches[action][mode]:
            least, most = weight.over(*(end[sources] for end in self._corners))
            left -= most
            yield least, most, target, step
        yield 0 * left, np.where(left > _WEIGHT_SUM_ERROR, left + _WEIGHT_SUM_ERROR, 0), 0, None

    @cached_property
    def _mixes(self) -> bool:
        """Whether a stage of its own picks the branch. In one row, the adversary could move weight between branches."""
        switching = self.form.kernel.switching
        several = switching and any(len(own) > 1 for by_mode in switching.switches for own in by_mode)
        return bool(several) or any(len(own) > 1 for own in self.form.branches)

    def _to_nodes(self, branch: int, mode: int, sources: Ints) -> csr_array:
        (own, means), modes = self._means[branch], self.inner.modes.count
        block = self.form.laws.index(own.laws[0]) * modes + mode
        return self._into(block, self._entered(own.laws[0], means)[sources], 0)

    def _from_branches(self, keys: Ints) -> csr_array:
        """The stage whose keys are a branch, the next mode and a source."""
        pairs, sources = np.divmod(keys, len(self._corners[0]))
        modes = self.inner.modes.count
        parts = [self._to_nodes(one // modes, one % modes, sources[pairs == one]) for one in np.unique(pairs)]
        return stacked(parts or [certain(keys, FIRST_KEY)])

    def _to_branch(self, first_key: int, width: int, sources: Ints, least: Floats, most: Floats) -> csr_array:
        """The rows that take a branch with a weight from `least` to `most`. Its keys begin at that column.

        A weight that varies over a hat changes its density. So the hat keeps the least, and its boxes get the rest.
        """
        areas = self.inner.hat_areas[sources]
        own = scaled(certain(first_key + sources, width), least, np.where(np.diff(areas.indptr), least, most))
        rest = moved(areas * (1 + 1j), first_key + areas.indices.astype(np.int64), width)
        return own + scaled(rest, 0 * least, most - least)

    def _first_rows(self, action: int, mode: int, sources: Ints) -> csr_array:
        firsts, modes, count = (
            offsets_of(list(map(len, self.form.branches))),
            self.inner.modes.count,
            len(self._corners[0]),
        )
        width = FIRST_KEY + modes * (len(self._means) * count if self._mixes else len(self.form.laws) * self._block)
        parts, lost = [], np.zeros(len(sources), complex)
        for least, most, target, step in self._switches(action, mode, sources):
            anywhere = np.ones(len(sources)) if step is None else self._anywhere(step)[sources]
            lost += (least + 1j * most) * anywhere
            for at in () if step is None else range(firsts[step], firsts[step + 1]):
                first_key, branch = FIRST_KEY + (at * modes + target) * count, self._means[at][0]
                weights = [
                    own * (1 - anywhere) for own in (least * branch.weight, most * (branch.weight + branch.spare))
                ]
                if self._mixes:
                    parts.append(self._to_branch(first_key, width, sources, *weights))
                else:
                    parts.append(scaled(self._to_nodes(at, target, sources), *weights))
        return sum(parts, from_windows(lost[:, None], np.full((len(lost), 1), UNKNOWN), width))

    def _first_stage(self) -> csr_array:
        (modes, sources), actions = self.inner.choosers, len(whole_of(self.form.partition).actions)
        groups = [
            (action, mode, np.flatnonzero(modes == mode)) for action in range(actions) for mode in np.unique(modes)
        ]
        rows = stacked([self._first_rows(action, int(mode), sources[own]) for action, mode, own in groups])
        return rows[np.argsort(np.concatenate([own * actions + action for action, _, own in groups]))]

    def _noise_stages(self, law: Law) -> list[Stage]:
        nodes, landings = self._nodes[law], self._landings
        if law.marginals is None:
            return joint_stages(law, nodes, landings, self.form.kernel.borders)
        by_axis = enumerate(map(axis_rows, law.marginals, nodes, landings))
        stages: list[Stage] = [] if self.form.is_by_axis else [self._waiting] * 2
        for axis, rows in by_axis:
            stages.append(partial(along, axis, rows, [*map(len, landings[:axis]), *map(len, nodes[axis:])]))
        return stages

    def _waiting(self, keys: Ints) -> csr_array:
        return certain(FIRST_KEY + keys, FIRST_KEY + self._block)

    def _by_block(self, stages: Sequence[Stage], blocks: Sequence[int], keys: Ints) -> csr_array:
        """The stage that takes each block's own, into that one of the next `blocks`."""
        own = np.split(keys % self._block, np.searchsorted(keys, self._block * np.arange(1, len(stages))))
        parts = [self._into(to, stage(some)) for stage, to, some in zip(stages, blocks, own, strict=True) if len(some)]
        return stacked(parts or [certain(keys, FIRST_KEY)])

    def _choosing(self, keys: Ints) -> csr_array:
        """The stage in which the adversary may reveal a hat."""
        hat_of = self.inner.hat_of_landings(self._landings)
        values, revealed = np.where(hat_of[keys, None] < 0, [1 + 1j, 0], 1j), len(hat_of) + hat_of[keys]
        return from_windows(values, FIRST_KEY + np.column_stack([keys, revealed]), FIRST_KEY + self._block)

    def _to_states(self, rows: csr_array, states: Ints) -> csr_array:
        """From the keys of each mode's block to the `states` that those are."""
        modes, keys = np.divmod((rows.indices - FIRST_KEY).clip(0), self._block)
        columns = np.where(rows.indices < FIRST_KEY, rows.indices, FIRST_KEY + states[modes, keys])
        rows = moved(rows, columns, FIRST_KEY + int(states.max()) + 1)
        if (unreached := self.form.unreached) is None:
            return rows
        grid = whole_of(self.form.partition).grid
        of_inner = unreached[corner_cells(grid, self.inner.supports)].any(axis=0)
        is_denied = np.concatenate([[unreached[grid.size], False], unreached, [False], of_inner])[rows.indices]
        denied = csr_array((1j * rows.data.imag * is_denied, rows.indices, rows.indptr), rows.shape)
        rows.data.real[is_denied] = 0
        return rows + moved(denied, np.full(rows.nnz, UNKNOWN), rows.shape[1])

    def _later_stages(self) -> list[Stage]:
        laws, own, borders = self.form.laws, self._resolution, self.form.kernel.borders
        modes = list(range(self.inner.modes.count))
        stages: list[Stage] = [self._from_branches] * self._mixes
        by_stage = list(zip(*map(self._noise_stages, laws), strict=True))
        for by_law in by_stage:
            blocks = modes * len(laws) if by_law is by_stage[-1] else range(len(modes) * len(laws))
            stages.append(partial(self._by_block, [one for one in by_law for _ in modes], blocks))
        states = np.array(list(map(self.inner.states_in, modes)))
        if own.hat_axes:
            settling = self.inner.settling(self._landings)
            settling = moved(settling, FIRST_KEY + settling.indices, FIRST_KEY + settling.shape[1])
            last = [*[self._choosing] * self.chooses, settling.__getitem__]
            stages += [partial(self._by_block, [stage] * len(modes), modes) for stage in last]
        else:
            states = states[:, states_of_slots(self._landings, own.boxes.shape, borders.exit_of)]
        return [*stages[:-1], lambda keys: self._to_states(stages[-1](keys), states)]

    def model(self) -> IMDP:
        whole, inner = whole_of(self.form.partition), self.inner
        table, later = chained(whole, self._first_stage(), self._later_stages())
        return with_start_states(inner.described(labelled(whole, table, later, inner.supports)), inner.start_states())


def assemble_in_stages(
    form: StagedForm, resolution: Resolution, starts: Mapping[str, Floats], machine: MealyMachine | None = None
) -> IMDP:
    """The staged model of that resolution, or its closed loop."""
    whole, entries = whole_of(form.partition), form.forecast(resolution)
    what = f"A staged model of {whole.grid.size:,} cells and about {entries:,.0f} entries"
    require_memory(BYTES_PER_ENTRY * entries, what, "Use fewer cells.")
    inner = InnerStates(form.partition, resolution, starts, machine)
    model = _Builder(form, inner, chooses=machine is None and len(whole.actions) > 1).model()
    return closed_loop(model, machine.strategy, inner.points) if machine else model


def finest_model(
    form: StagedForm, starts: Mapping[str, Floats], entries: float | None, machine: MealyMachine | None = None
) -> IMDP:
    """The best staged model with at most that many entries. With no number, the boxes are about the cells."""
    if entries is None:
        plain, copies = form.first_order(), machine.memories if machine else 1
        most = copies * min(_TIMES_THE_FIRST_ORDER * form.forecast(plain), _USUAL_ENTRIES)
        found = form.resolution(most, False, machine) or plain
        return assemble_in_stages(form, found if found.hat_axes or not form.is_by_axis else plain, starts, machine)
    aim = entries * _FORECAST_MARGIN
    while resolution := form.resolution(aim, True, machine):
        if (model := assemble_in_stages(form, resolution, starts, machine)).entries <= entries:
            return model
        aim *= _FORECAST_MARGIN * entries / model.entries
        del model
    plain = replace(form.first_order(), joint_step=1)
    require_entries(form.forecast(plain) * _FORECAST_MARGIN, entries)
    return assemble_in_stages(form, plain, starts, machine)


def require_entries(needed: float, allowed: float | None) -> None:
    if allowed is not None and needed > allowed:
        raise TooLarge(
            f"On these cells a staged model needs about {needed:,.0f} entries, and {allowed:,.0f} are allowed."
        )
