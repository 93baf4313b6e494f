"""Rows as a file has them, with their lower bounds of 0 lifted or restored, and the model that PRISM makes of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from abstraction.imdp.model import DEADLOCK, IMDP, model_from, with_rewards
from abstraction.imdp.rewards import Reward
from abstraction.imdp.transitions import BOUND_ROUND_OFF, RowError, Transitions
from abstraction.runtime.arrays import Column, Floats, Ints, Mask, offsets_of, owners

LIFT = 1e-300  # Near the least normal double, so it moves no sum, and still parses as positive.


def write_bounds(pairs: Floats, lower: Floats, upper: Floats, lift: bool) -> None:
    """Fill `pairs`, of shape (entries, 2), with the bounds as a file is to hold them."""
    pairs[:, 0], pairs[:, 1] = lower, upper
    if lift and lower.min() < LIFT:
        np.maximum(pairs, LIFT, out=pairs)


def _outward(ends: Floats) -> Floats:
    lower, upper = ends
    is_tiny = np.abs(ends) < LIFT
    return np.where(is_tiny, [np.where(lower < 0, -LIFT, 0), np.where(upper > 0, LIFT, 0)], ends)


def reward_for_storm(reward: Reward) -> Reward:
    """The reward with each end that is nearer to 0 than `LIFT` rounded outward, since Storm cannot parse it."""
    return Reward(_outward(reward.by_state), _outward(reward.by_choice), reward.beyond)


def _unlift(lower: Floats) -> None:
    """Set lifted lower bounds to 0. This only widens, and allows for Storm's parser moving the last digits."""
    lower[(lower > 0) & (lower <= LIFT * (1 + 1e-9))] = 0


def lifted_entries(model: IMDP) -> int:
    return int(np.count_nonzero(model._transitions.lower < LIFT))


def effect_per_step(model: IMDP) -> float:
    """The most mass that lifting moves in a row. So k steps change a probability by at most k times it."""
    return 2 * LIFT * float(np.diff(model._transitions.entry_offsets).max())


def _sums(rows: Ints, targets: Ints, lower: Floats, upper: Floats, is_first: Mask) -> tuple[Floats, Floats]:
    """The lower and upper sum of each run of entries with one row and one target."""
    from exporters.raw_rows_jit import sums_towards

    is_interval = (lower >= 0) & (lower <= upper + BOUND_ROUND_OFF) & (upper <= 1 + BOUND_ROUND_OFF)
    if not is_interval.all():  # The sum could hide it.
        at = int(np.argmin(is_interval))
        problem = f"target {targets[at]}: [{lower[at]}, {upper[at]}] is not an interval within [0, 1]."
        raise RowError(problem, int(rows[at]), int(targets[at]))
    offsets = np.append(np.flatnonzero(is_first), len(is_first))
    return sums_towards(lower, offsets, -np.inf), np.minimum(sums_towards(upper, offsets, np.inf), 1)


def choice_rewards(offsets: Ints, lower: Floats, upper: Floats, by_entry: Floats) -> Floats:
    """Each choice's reward, from one for each entry. NaN where a row has intervals and it depends on the target."""
    starts = offsets[:-1]
    least, most = np.minimum.reduceat(by_entry, starts), np.maximum.reduceat(by_entry, starts)
    is_exact = np.maximum.reduceat(upper - lower, starts) <= 1e-15
    return np.where(least == most, least, np.where(is_exact, np.add.reduceat(lower * by_entry, starts), np.nan))


@dataclass(frozen=True)
class RawRows:
    """Rows as a file has them. A state may have no choice, and a row may name a target more than once."""

    choice_offsets: Ints
    entry_offsets: Ints
    targets: Ints
    lower: Floats
    upper: Floats
    actions: Sequence[str]
    rewards: Mapping[str, Reward] = field(default_factory=dict)

    def _merged(self) -> "RawRows":
        """The rows with the entries of each target added up."""
        same_row = np.ones(len(self.targets) + 1, dtype=bool)
        same_row[self.entry_offsets] = False
        if not (same_row[1:-1] & (self.targets[1:] <= self.targets[:-1])).any():
            return self
        rows = owners(self.entry_offsets)
        order = np.argsort((rows << 32) + self.targets.clip(-1, 2**31), kind="stable")  # Faster than two sorts.
        targets, lower, upper = self.targets[order], self.lower[order], self.upper[order]
        is_first = np.append(True, ~same_row[1:-1] | (np.diff(targets) != 0))
        if not is_first.all():
            is_summed = ~(is_first & np.append(is_first[1:], True))
            lower[is_summed & is_first], upper[is_summed & is_first] = _sums(
                *(column[is_summed] for column in (rows, targets, lower, upper, is_first))
            )
        offsets = offsets_of(is_first)[self.entry_offsets]
        targets, lower, upper = targets[is_first], lower[is_first], upper[is_first]
        return replace(self, entry_offsets=offsets, targets=targets, lower=lower, upper=upper)

    def _with_loops(self, stuck: Ints) -> "RawRows":
        choices = self.choice_offsets[stuck]
        entries = self.entry_offsets[choices]
        return RawRows(
            choice_offsets=offsets_of(np.maximum(np.diff(self.choice_offsets), 1)),
            entry_offsets=offsets_of(np.insert(np.diff(self.entry_offsets), choices, 1)),
            targets=np.insert(self.targets, entries, stuck),
            lower=np.insert(self.lower, entries, 1),
            upper=np.insert(self.upper, entries, 1),
            actions=np.insert(np.array(self.actions, dtype=object), choices, "").tolist(),
            rewards={
                name: Reward(one.by_state, np.insert(one.by_choice, choices, 0, axis=1))
                for name, one in self.rewards.items()
            },
        )

    def model(self, labels: Mapping[str, Column], initial: Column | None) -> IMDP:
        """The model, in which a state with no choice is an absorbing deadlock. A `RowError` counts given choices."""
        _unlift(self.lower)
        rows, is_stuck = self._merged(), np.diff(self.choice_offsets) == 0
        stuck = np.flatnonzero(is_stuck)
        if len(stuck):
            rows = rows._with_loops(stuck)
            is_stuck[labels.get(DEADLOCK, stuck)] = True
            labels = {**labels, DEADLOCK: is_stuck}
        try:
            offsets = rows.choice_offsets, rows.entry_offsets
            table = Transitions.from_sparse(*offsets, rows.targets, rows.lower, rows.upper)
            return with_rewards(model_from(table, rows.actions, labels, initial), rows.rewards)
        except RowError as error:
            error.choice -= int(np.searchsorted(rows.choice_offsets[stuck], error.choice))
            raise
