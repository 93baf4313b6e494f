"""Plain steps of both bounds on a set of states, and extrapolation from them."""

from functools import cached_property

import numpy as np

from abstraction.imdp import IMDP, choice_states, stage_offsets, transitions_of
from abstraction.runtime.arrays import Floats, Ints, ranges
from checkers.bundled.bellman import Pass, has_short_rows, side_by_side
from checkers.bundled.row_kernels import Lanes, Spare
from checkers.bundled.unbounded.bound import adopt
from checkers.bundled.unbounded.settle_kernels import sweep

_WIDEST_PROPOSAL = 0.5  # As a part of the gap. A wider one is not worth the sweep that it may waste.
_LEAST_MARGIN = 1e-4  # In the same unit.


class Sweeps:
    """`ends` and `choices` have a row for each bound, and change in place on the `states`, which are in order."""

    def __init__(self, model: IMDP, states: Ints, ends: Floats, choices: Ints, lanes: Lanes, error: float) -> None:
        self.model, self.states, self.ends, self.choices = model, states, ends, choices
        self.lanes, self.error = lanes, error
        is_in_place = has_short_rows(model) and model.stages == 1
        by_stage = [] if is_in_place else np.split(states, np.searchsorted(states, stage_offsets(model)[1:-1]))
        self._passes, self._backwards = [Pass(model, own, lanes) for own in reversed(by_stage)], states[::-1].copy()
        self._proposal: Floats | None = None
        self._pause, self._waits = 1, 0

    @property
    def _own_ends(self) -> Floats:
        return self.ends.take(self.states, axis=1)

    def _in_place(self, lane: int) -> bool:
        table, spare = transitions_of(self.model), Spare.for_rows_of(self.lanes)
        return bool(sweep(table, self._backwards, self.ends, self.choices, self.lanes, lane, spare, self.error))

    def plain(self) -> bool:
        """Each stage has its turn, from the last to the first. Returns whether that gained anything."""
        if not self._passes:
            return any(side_by_side(self._in_place, (0, 1), len(self.states)))
        has_moved = False
        for step in self._passes:
            for lane, (stepped, choices) in enumerate(zip(*step(self.ends), strict=True)):
                inward = 1 - 2 * lane
                candidate = stepped - inward * self.error
                has_moved |= adopt(self.ends[lane], self.choices[lane], inward, step.states, candidate, choices)
        return has_moved

    def _extrapolated(self, before: Floats, after: Floats) -> Floats | None:
        """Where both bounds converge at one rate, the value divides each gap as their last moves do."""
        rise = after[0] - before[0]
        both = rise + before[1] - after[1]
        if both.min() <= self.error:
            return None
        least, most = float((rise / both).min()), float((rise / both).max())
        margin = max((most - least) / 2, _LEAST_MARGIN, 10 * self.error / both.min())
        parts = np.array([[least - margin], [most + margin]]).clip(0, 1)
        return after[0] + parts * (after[1] - after[0]) if np.ptp(parts) < _WIDEST_PROPOSAL else None

    @cached_property
    def _own_choices(self) -> Ints:
        offsets = transitions_of(self.model).choice_offsets
        return ranges(offsets[self.states], offsets[self.states + 1] - offsets[self.states])

    def _rule_out_choices(self) -> None:
        """A choice whose best case is worse than its state's worst case is never taken."""
        aim, own = self.lanes.aims[0], self._own_choices
        hopeful = int(aim > 0)
        loss = aim * (self.ends[1 - hopeful][choice_states(self.model)[own]] - self.lanes.choice_values[hopeful][own])
        self.lanes.is_ruled_out[own[loss > 2 * self.error]] = True

    def _from(self, proposal: Floats) -> bool:
        """A proposal is a bound if a sweep moves it inward in every state. Returns whether both lanes were."""
        kept, kept_choices = self._own_ends, self.choices.take(self.states, axis=1)
        self.ends[:, self.states] = proposal
        self.plain()
        failed = np.flatnonzero((proposal == self._own_ends).any(axis=1))
        for lane in failed:
            self.ends[lane][self.states], self.choices[lane][self.states] = kept[lane], kept_choices[lane]
        return not len(failed)

    def accelerated(self) -> bool:
        """The same, from a proposal if the last sweep gave one. Each try in vain makes the next pause longer."""
        before, self._proposal, has_moved = self._proposal, None, True
        if before is None:
            before = None if self._waits else self._own_ends
            has_moved, self._waits = self.plain(), max(self._waits - 1, 0)
        elif not self._from(before):
            self._pause, self._waits = 2 * self._pause, self._pause
            return True
        if len(self.lanes.is_ruled_out):
            self._rule_out_choices()
        if before is not None:
            self._proposal = self._extrapolated(before, self._own_ends)
            if self._proposal is None:
                self._pause, self._waits = self._pause + 1, self._pause - 1
        return has_moved

    def forget(self) -> None:
        """After the bounds were moved in another way."""
        self._proposal = None
