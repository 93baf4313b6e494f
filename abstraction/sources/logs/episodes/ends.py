"""Between which rows the flags of a log end an episode."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.errors import InputError
from abstraction.runtime.progress import warn
from abstraction.sources.logs.columns import MARKS, NO_FLAGS, Wanted
from abstraction.sources.logs.episodes.flags import Flag
from abstraction.sources.logs.episodes.jumps import Jumps
from abstraction.sources.logs.formats.table import Table
from abstraction.sources.logs.reading import counted, listed

# A pattern at the flags is a convention of the log if it has no more exceptions than stray missing rows would cause.
_NEARLY_ALL = 0.9
# With fewer ends, a pattern at all of them may be chance.
_FEWEST_ENDS = 3


@dataclass(frozen=True)
class Ends:
    """`after` says of each row but the last that it ends an episode. `columns` are the flags that were used.

    `resets` are the rows of a log of transitions that hold a reset, and no step.
    """

    after: Mask
    columns: tuple[int, ...]
    resets: Mask


def _pairs_at(flagged: Mask, marks: str) -> Mask:
    """The pairs of neighbouring rows that an end lies between, if the flagged rows are what `marks` says."""
    start = 1 - MARKS[marks]
    return np.append(False, flagged)[start : start + len(flagged) - 1]


def _union(flags: Sequence[Flag], rows: Ints) -> Mask:
    return np.any([flag.is_set[rows] for flag in flags], axis=0)


def _titles(table: Table, flags: Sequence[Flag]) -> str:
    return listed([table.header[flag.at] for flag in flags])


def _setting(table: Table, flags: Sequence[Flag], marks: str) -> str:
    names = ", ".join(f'"{table.header[flag.at]}"' for flag in flags)
    column = names if len(flags) == 1 else f"[{names}]"
    return f'columns = {{ done = {{ column = {column}, marks = "{marks}" }} }}'


class _Trajectory:
    """`states` are those of `rows`, which are in order. `linked` has the pairs that nothing but a flag may part."""

    def __init__(self, table: Table, flags: Sequence[Flag], rows: Ints, states: Floats, linked: Mask) -> None:
        self.table, self.rows, self.states, self.linked = table, rows, states, linked
        flagged = _union(flags, rows)
        near_flag = np.any([_pairs_at(flagged, marks) for marks in MARKS], axis=0)
        self.jumps = Jumps(states[:-1], states[1:], linked & ~near_flag)

    def place(self, marked: Mask) -> str:
        return self.table.place(int(self.rows[np.argmax(marked)]))

    def beyond_others(self, flagged: Mask) -> Mask:
        """The rows beyond the limits of the later ones that are not flagged, where terminal states lie."""
        others = self.states[1:][(~flagged & np.isfinite(self.states).all(axis=1))[1:]]
        low, high = others.min(axis=0, initial=np.inf), others.max(axis=0, initial=-np.inf)
        return ((self.states < low) | (self.states > high)).any(axis=1)

    def marks_by_breaks(self, flagged: Mask, marks: str) -> str:
        """Ids or times may show that the flag stands a row away from the end. Then the step beside it is a real one."""
        count = flagged.sum()
        breaks = {each: count - (_pairs_at(flagged, each) & self.linked).sum() for each in MARKS}
        best = max(MARKS, key=lambda each: (breaks[each], each == marks))
        return best if breaks[best] > _NEARLY_ALL * count else marks

    def check_marks(self, flags: Sequence[Flag], marks: str, ended: Mask) -> None:
        flagged = _union(flags, self.rows)
        if not self.jumps.are_not_at(_pairs_at(flagged, marks) & self.linked):
            return
        for other in MARKS:
            if self.jumps.are_at(_pairs_at(flagged, other) & self.linked & ~ended):
                doubt = (
                    f"{self.place(flagged)}: {_titles(self.table, flags)} should mark the {marks} row of an episode, "
                    f"but the states jump as if it marked the {other.replace('before', 'second to')} row. "
                    f'Say which under [system]: {_setting(self.table, flags, other)}, or marks = "{marks}".'
                )
                # A large step into a terminal state looks like a reset, but the log does not begin in such a state.
                beyond = self.beyond_others(flagged)
                into_usual = _pairs_at(flagged & ~beyond, other) & self.linked
                if other != "first" or flagged[0] or beyond[0] or self.jumps.are_at(into_usual):
                    raise InputError(doubt)
                warn(f"{doubt} It was taken to mark the {marks} row, since the jumps lead beyond all other states.")

    def is_borne_out(self, flag: Flag, ended: Mask) -> bool:
        flagged, title = flag.is_set[self.rows], self.table.header[flag.at]
        added = _pairs_at(flagged, self.marks_by_breaks(flagged, flag.marks)) & self.linked & ~ended
        if not added.any():
            return False
        if self.jumps.are_at(added):
            warn(
                f"{self.place(flagged)}: the states jump where {title!r} is set, so it was taken to mark the "
                f"{flag.marks} row of an episode. {NO_FLAGS}"
            )
            return True
        warn(f"{self.place(flagged)}: {title!r} was not taken to end episodes. If it does, name it in columns.done.")
        return False

    def unknown_ends(self, flag: Flag, marks: str, ended: Mask) -> Mask:
        """The pairs that a missing flag may part. A row with no step before or after it has no flag to miss."""
        unknown, goes_on = flag.is_unknown[self.rows], self.linked & ~ended
        if unknown[0] and marks != "first":
            unknown = unknown & np.append(False, goes_on)
        if marks != "last":
            unknown = unknown & np.append(goes_on, False)
        pairs = _pairs_at(unknown, marks) & goes_on
        if pairs.any():
            warn(
                f"{self.place(unknown)}: {self.table.header[flag.at]!r} is missing, so an episode may end here. "
                f"Left out {counted(int(pairs.sum()), 'such transition')}."
            )
        return pairs

    def note_stretches(self, flag: Flag) -> None:
        flagged = flag.is_set[self.rows]
        again = flagged[:-1] & flagged[1:] & self.linked
        if again.sum() >= max(_FEWEST_ENDS, flagged.sum() / 3):
            warn(
                f"{self.place(again)}: {self.table.header[flag.at]!r} stays set from one row to the next, "
                f"{again.sum():,} times in all. No transition joins such rows. {NO_FLAGS}"
            )


def trajectory_ends(
    table: Table, wanted: Wanted, flags: Sequence[Flag], rows: Ints, states: Floats, linked: Mask
) -> Ends:
    """Whether the last row holds the last state or the start of the last step, the row after it is no successor."""
    ended, used = np.zeros_like(linked), []
    if not flags or not len(rows):
        return Ends(ended, (), np.zeros(len(rows), dtype=bool))
    trajectory = _Trajectory(table, flags, rows, states, linked)
    for named in MARKS:
        if group := [flag for flag in flags if flag.is_sure and flag.marks == named]:
            flagged = _union(group, rows)
            marks = named if wanted.flag_marks else trajectory.marks_by_breaks(flagged, named)
            ended |= _pairs_at(flagged, marks)
            used.append((group, marks))
    for group, marks in used:
        if not wanted.flag_marks:
            trajectory.check_marks(group, marks, ended)
    for flag in flags:
        if not flag.is_sure and trajectory.is_borne_out(flag, ended):
            ended |= _pairs_at(flag.is_set[rows], flag.marks)
            used.append(([flag], flag.marks))
    unknown = np.zeros_like(linked)
    for group, marks in used:
        for flag in group:
            trajectory.note_stretches(flag)
            unknown |= trajectory.unknown_ends(flag, marks, ended)
    columns = tuple(sorted(flag.at for group, _ in used for flag in group))
    return Ends(ended | unknown, columns, np.zeros(len(rows), dtype=bool))


def _resets(table: Table, flags: Sequence[Flag], rows: Ints, values: Floats, ended: Mask) -> Mask:
    """An environment that resets itself gives the reset as the next state, of the last step or of one more."""
    states, following = np.hsplit(values, 2)
    whole, resets = np.isfinite(values).all(axis=1), np.zeros(len(rows), dtype=bool)
    chained = ended & (following[:-1] == states[1:]).all(axis=1)
    if chained.sum() < max(_FEWEST_ENDS, _NEARLY_ALL * ended.sum()):
        return resets
    last, first = np.append(chained, False) & whole, np.append(False, chained) & whole
    jumps = Jumps(states, following, whole & ~last & ~first)
    seen = (
        f"{table.place(int(rows[np.argmax(chained)]))}: where {_titles(table, flags)} ends an episode, the next one "
        "starts in the state in which it ended"
    )
    if jumps.are_at(first):
        warn(f"{seen}, and its first row jumps. Left out {counted(int(first.sum()), 'such row')} as resets.")
        return first
    if jumps.are_at(last):
        warn(
            f"{seen}, after a jump. Left out {counted(int(last.sum()), 'such row')} as resets. If episodes end by "
            "their state, the bounds understate the chance of that: log the true last state in its place."
        )
        return last
    warn(f"{seen}. If a row there holds the reset and no step, write NaN for its next state.")
    return resets


def transition_ends(table: Table, flags: Sequence[Flag], rows: Ints, values: Floats) -> Ends:
    """`values` are the states and next states of `rows`. A flagged row is a step too, but no run goes on from it."""
    flags = [flag for flag in flags if flag.is_sure]
    ended, unknown = np.zeros((2, len(rows[1:])), dtype=bool)
    for flag in flags:
        marks = "first" if flag.marks == "first" else "last"
        ended |= _pairs_at(flag.is_set[rows], marks)
        unknown |= _pairs_at(flag.is_unknown[rows], marks)
    resets = _resets(table, flags, rows, values, ended)
    return Ends(ended | unknown, tuple(flag.at for flag in flags), resets)
