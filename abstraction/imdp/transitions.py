"""The rows of an interval MDP in flat arrays, and what makes them valid."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from abstraction.runtime.arrays import Floats, Ints, offsets_of, owners, ranges
from abstraction.runtime.errors import InputError
from abstraction.runtime.progress import warn

# Bounds that sum to within this of 1 sum to 1: 0.1 + 0.2 + 0.7 leaves no room for another target.
FULL_MASS_TOLERANCE = 1e-15
_SUM_TOLERANCE = 1e-13  # Room for the round-off of summing a long row.
# Misses up to these are taken for digits that another tool left out, and the intervals are widened to fit.
BOUND_ROUND_OFF, SUM_ROUND_OFF = 1e-12, 1e-9
_ROUND_OFF_WIDTH = 1e-14  # What a few products leave, when each is rounded outward.


class RowError(InputError):
    """An invalid row. Readers turn `choice` and `target` into a line number."""

    def __init__(self, message: str, choice: int = 0, target: int | None = None) -> None:
        super().__init__(message)
        self.choice, self.target = choice, target


class Transitions(NamedTuple):
    """Rows of intervals in flat arrays, a row for each choice of each state.

    Entry j of choice c is at `entry_offsets[c] + j`, and leads to `target_pool[target_starts[c] + j]`.
    The pool begins with 0, 1, 2, ..., which all dense rows share: they take 16 bytes an entry, others 20.
    Dense rows list every state. If no row does, they may all lack the last, which only an exit may lead to.
    """

    choice_offsets: Ints
    entry_offsets: Ints
    target_starts: Ints
    target_pool: Ints
    lower: Floats
    upper: Floats

    @classmethod
    def pack(
        cls, choice_offsets: Ints, entry_offsets: Ints, sparse_targets: Ints, lower: Floats, upper: Floats
    ) -> "Transitions":
        """The table of those rows. `sparse_targets` has the increasing targets of the rows that lack some state."""
        states = len(choice_offsets) - 1
        lengths = np.diff(entry_offsets)
        sparse, lacks_one = lengths != states, lengths == states - 1
        if sparse.all() and lacks_one.any() and (sparse_targets[entry_offsets[1:][lacks_one] - 1] < states - 1).all():
            sparse, sparse_targets = ~lacks_one, sparse_targets[np.repeat(~lacks_one, lengths)]
        return cls(
            np.ascontiguousarray(choice_offsets, dtype=np.int64),
            np.ascontiguousarray(entry_offsets, dtype=np.int64),
            np.where(sparse, states + offsets_of(lengths * sparse)[:-1], 0),
            np.concatenate([np.arange(states), sparse_targets], dtype=np.int32, casting="unsafe"),
            np.require(lower, np.float64, ["C", "A", "W"]),
            np.require(upper, np.float64, ["C", "A", "W"]),
        )

    @classmethod
    def from_sparse(
        cls, choice_offsets: Ints, entry_offsets: Ints, targets: Ints, lower: Floats, upper: Floats
    ) -> "Transitions":
        """The table of compressed sparse rows, whose targets may be in any order."""
        states = len(choice_offsets) - 1

        def fail(entry: int, problem: str) -> RowError:
            choice = int(np.searchsorted(entry_offsets, entry, side="right")) - 1
            target = int(targets[entry])
            return RowError(f"{_place(choice_offsets, choice)}: target {target} {problem}.", choice, target)

        if len(targets) and (targets.min() < 0 or targets.max() >= states):
            raise fail(int(np.argmax((targets < 0) | (targets >= states))), f"is not among the {states} states")
        same_row = np.ones(len(targets) + 1, dtype=bool)
        same_row[entry_offsets] = False
        if (same_row[1:-1] & (targets[1:] <= targets[:-1])).any():
            order = np.lexsort((targets, owners(entry_offsets)))
            repeated = same_row[1:-1] & (np.diff(targets[order]) == 0)
            if repeated.any():
                raise fail(int(order[np.argmax(repeated) + 1]), "is listed twice")
            targets, lower, upper = targets[order], lower[order], upper[order]
        lengths = np.diff(entry_offsets)
        return cls.pack(choice_offsets, entry_offsets, targets[np.repeat(lengths != states, lengths)], lower, upper)

    @property
    def has_dense_rows(self) -> bool:
        return len(self.target_pool) < len(self.choice_offsets) - 1 + len(self.lower)

    def rows(self, choices: Ints) -> tuple[Ints, Ints, Floats, Floats]:
        """Offsets, targets, lower and upper bounds of some choices."""
        lengths = self.entry_offsets[choices + 1] - self.entry_offsets[choices]
        entries = ranges(self.entry_offsets[choices], lengths)
        targets = self.target_pool[ranges(self.target_starts[choices], lengths)]
        return offsets_of(lengths), targets, self.lower[entries], self.upper[entries]

    def entries_of(self, states: Ints) -> Ints:
        """How many entries each of those states has, over all its choices."""
        counts = self.entry_offsets[self.choice_offsets[1:][states]]
        counts -= self.entry_offsets[self.choice_offsets[states]]
        return counts

    def row(self, choice: int) -> tuple[Ints, Floats, Floats]:
        start, stop = self.entry_offsets[choice : choice + 2]
        first = self.target_starts[choice]
        return self.target_pool[first : first + stop - start], self.lower[start:stop], self.upper[start:stop]

    def blocks(self, entries: int) -> Iterator[range]:
        """Runs of choices with about that many entries each."""
        cuts = np.searchsorted(self.entry_offsets, np.arange(0, len(self.lower), entries))
        bounds = np.unique([*cuts, len(self.entry_offsets) - 1])
        return map(range, bounds[:-1], bounds[1:])

    def round_off_width(self) -> float | None:
        """The most that the widths of a row sum to, if that is only round-off and every entry is surely positive."""
        if (self.upper[:1000] - self.lower[:1000]).max() > _ROUND_OFF_WIDTH or not self.lower.all():
            return None
        if np.array_equal(self.lower, self.upper):
            return 0.0
        widest = float(np.add.reduceat(self.upper - self.lower, self.entry_offsets[:-1]).max())
        return widest if widest <= _ROUND_OFF_WIDTH else None

    def without_impossible_entries(self) -> "Transitions":
        """The table without its entries of [0, 0], which mean nothing, and which lifting would turn into edges."""
        kept = (self.lower != 0) | (self.upper != 0)
        if kept.all():
            return self
        lengths = np.diff(self.entry_offsets)
        row = np.searchsorted(self.entry_offsets, np.flatnonzero(~kept), side="right") - 1
        remaining = lengths - np.bincount(row, minlength=len(lengths))
        sparse = np.flatnonzero(remaining != len(self.choice_offsets) - 1)
        _, targets, lower, upper = self.rows(sparse)
        targets = targets[(lower != 0) | (upper != 0)]
        return self.pack(self.choice_offsets, offsets_of(remaining), targets, self.lower[kept], self.upper[kept])

    def absorb_round_off(self) -> None:
        """Widen, in place, the intervals that only round-off keeps from being valid."""
        lower, upper = self.lower, self.upper
        near = np.flatnonzero((lower > upper) | (lower < 0) | (upper > 1))
        low, high = np.minimum(lower[near], upper[near]), np.maximum(lower[near], upper[near])
        slight = (lower[near] <= upper[near] + BOUND_ROUND_OFF) & (low >= -BOUND_ROUND_OFF)
        slight &= high <= 1 + BOUND_ROUND_OFF
        lower[near[slight]], upper[near[slight]] = low[slight].clip(0, 1), high[slight].clip(0, 1)
        if not len(lower) or (np.diff(self.entry_offsets) < 1).any():
            return
        for bounds, sign in ((lower, 1), (upper, -1)):
            with np.errstate(all="ignore"):
                sums = np.add.reduceat(bounds, self.entry_offsets[:-1])
            excess = sign * (sums - 1)
            rows = np.flatnonzero((excess > FULL_MASS_TOLERANCE / 2) & (excess <= SUM_ROUND_OFF))
            lengths = np.diff(self.entry_offsets)[rows]
            entries = ranges(self.entry_offsets[rows], lengths)
            scaled = bounds[entries] / np.repeat(sums[rows], lengths)
            bounds[entries] = np.where(bounds[entries] <= 1, np.minimum(scaled, 1), bounds[entries])
            if (excess[rows] > _SUM_TOLERANCE).any():
                warn(f"Some rows miss a sum of 1 by up to {excess[rows].max():.1e}. They were widened to fit.")

    def validate(self) -> None:
        if len(self.choice_offsets) < 2:
            raise InputError("A model needs at least one state.")
        if (np.diff(self.choice_offsets) < 1).any():
            raise InputError(f"State {np.argmin(np.diff(self.choice_offsets))} has no choice.")
        lengths = np.diff(self.entry_offsets)
        if (lengths < 1).any():
            choice = int(np.argmin(lengths))
            raise RowError(f"{_place(self.choice_offsets, choice)} has no transition.", choice)
        valid = (self.lower >= 0) & (self.lower <= self.upper) & (self.upper <= 1)
        if not valid.all():
            entry = int(np.argmin(valid))
            choice = int(np.searchsorted(self.entry_offsets, entry, side="right")) - 1
            target = self.row(choice)[0][entry - self.entry_offsets[choice]]
            problem = f"[{self.lower[entry]}, {self.upper[entry]}] is not an interval with 0 <= lower <= upper <= 1."
            raise RowError(f"{_place(self.choice_offsets, choice)}, target {target}: {problem}", choice, int(target))
        for name, bounds, sign in (("lower", self.lower, 1), ("upper", self.upper, -1)):
            sums = np.add.reduceat(bounds, self.entry_offsets[:-1])
            wrong = sign * (sums - 1) > _SUM_TOLERANCE
            if wrong.any():
                choice = int(np.argmax(wrong))
                problem = f"the {name} bounds sum to {sums[choice]:.12g}, so no distribution fits them."
                raise RowError(f"{_place(self.choice_offsets, choice)}: {problem}", choice)


def _place(choice_offsets: Ints, choice: int) -> str:
    state = int(np.searchsorted(choice_offsets, choice, side="right")) - 1
    return f"State {state}, choice {choice - choice_offsets[state]}"
