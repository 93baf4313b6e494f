"""Between which rows of a log an episode ends, by its flags and its ids."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc

from abstraction.logs.columns import MARKS, NO_FLAGS, FlagName, Wanted, flag_name
from abstraction.logs.formats.table import Table, distinct_cells, is_missing, text_of
from abstraction.logs.log import counted
from abstraction.runtime.arrays import Column, Floats, Ints, Mask, spread_over
from abstraction.runtime.errors import InputError, clipped
from abstraction.runtime.progress import warn

# A jump is further from a linear fit than all but this share of the ordinary steps.
_JUMP_SHARE = 0.05
# Fewer steps do not show that share, and more do not show it better.
_FEWEST_STEPS, _MOST_STEPS = 40, 20_000
# Steps into a terminal state are a little larger than others, since noise took them there. Resets stand out more.
_LEAST_SHARE_AT_RESETS = 0.25
# Jumps may lead to a refusal, so chance must all but never explain them. Four jumps in four pairs are enough.
_MOST_P_OF_JUMPS = 1e-4
# Pairs pass for steps only if their jumps are well within chance.
_LEAST_P_OF_STEPS = 0.01

_FLOAT = re.compile(r"-?\d([.,]\d+)?[eE]\+\d\d|-?\d+[.,]0+")
_SPREADSHEET = re.compile(r"-?\d[.,]\d{5}E\+(\d\d)")

_NO, _YES, _BLANK, _OTHER = range(4)
# Spreadsheets write truth values in their own language.
_WORDS = dict.fromkeys(("false", "f", "no", "n", "off", "falsch", "nein", "faux", "falso"), _NO)
_WORDS |= dict.fromkeys(("true", "t", "yes", "y", "on", "x", "wahr", "ja", "vrai", "verdadero", "vero"), _YES)

# A pattern at the flags is a convention of the log if it has no more exceptions than stray missing rows would cause.
_LEAST_SHARE_OF_ENDS = 0.9
# With fewer ends, a pattern at all of them may be chance.
_FEWEST_ENDS = 3


def _rounded(cell: object) -> tuple[float, float] | None:
    """The id and the distance to the next that could be stored, if that leaves out whole numbers."""
    if isinstance(cell, float | np.floating):
        value, grain = float(cell), abs(float(np.spacing(cell)))
    elif _FLOAT.fullmatch(text := text_of(cell).replace(",", ".")):
        value, shortened = float(text), _SPREADSHEET.fullmatch(text)
        if "+" not in text and int(text.partition(".")[0]) != value:  # It has digits that no float has.
            return None
        grain = 10.0 ** (int(shortened[1]) - 5) if shortened else float(np.spacing(abs(value)))
    else:
        return None
    return (value, grain) if grain > 1 else None


def check_ids(columns: Sequence[tuple[Table, int]], series: int, is_sure: bool) -> None:
    """Report ids that floats have rounded, in `columns` of one title. The log was parted into that many `series`."""
    grains: dict[float, float] = {}
    for table, at in columns:
        if table.columns[at].dtype.kind not in "iub":
            grains.update(filter(None, map(_rounded, distinct_cells(table.columns[at])[1])))
    if not grains:
        return
    table, at = columns[0]
    ids = sorted(grains)
    fault = (
        f"{table.name}: {table.header[at]!r} holds ids such as {ids[-1]:.6g} as floats, which cannot tell apart ids "
        f"closer than {grains[ids[-1]]:.6g}"
    )
    fix = "Save them as integers or text, from where they came."
    are_neighbours = (np.diff(ids) < 1.5 * np.array([grains[each] for each in ids[1:]])).any()
    if series <= len(ids) and (are_neighbours or (is_sure and len(ids) == 1)):
        raise InputError(
            f"{fault}, so episodes may have run together. {fix} If the log is one series, set "
            "columns = { episode = false }."
        )
    warn(f"{fault}. Such episodes would be taken for one. {fix}")


@dataclass(frozen=True)
class Flag:
    """A column that `marks` the "last" row of an episode, the "first", or the one "before last".

    One that is not `sure` needs the states to bear it out.
    """

    at: int
    marks: str
    is_sure: bool
    is_set: Mask
    is_unknown: Mask


def _meaning(cell: object) -> int:
    # An array of one value is often written as it prints: [ True], or tensor(1.).
    text = re.sub(r"^(?:tensor|array)?[(\[ ]+|[)\] ]+$", "", text_of(cell).casefold())
    if is_missing(text_of(cell)):
        return _BLANK
    try:
        return {0.0: _NO, 1.0: _YES}.get(float(text.replace(",", ".")), _OTHER)
    except ValueError:
        return _WORDS.get(text, _OTHER)


def _meanings(column: Column) -> Ints:
    if column.dtype.kind in "fiub":
        return np.select([column == 0, column == 1, np.isnan(column)], [_NO, _YES, _BLANK], _OTHER)
    codes, cells = distinct_cells(column)
    return np.array([*map(_meaning, cells), _BLANK])[codes]


def _report_no_flag(table: Table, at: int, meanings: Ints, is_given: bool) -> None:
    row = int(np.argmax(meanings == _OTHER))
    cell, title = clipped(text_of(table.columns[at][row])), table.header[at]
    fault = f"{table.place(row)}: {cell} in {title!r} is neither true nor false"
    # Mostly unset, it may well mark ends by codes of its own, and to pass over those would count resets as steps.
    if is_given or np.isin(meanings, (_NO, _BLANK)).mean() > 0.5:
        raise InputError(f"{fault}, so it is not clear where episodes end. Write 0 or 1 there. {NO_FLAGS}")
    warn(f"{fault}, so that column was not taken to end episodes. If it does, write it as 0 and 1.")


def _flag(table: Table, at: int, name: FlagName, wanted: Wanted, is_given: bool) -> Flag | None:
    meanings = _meanings(table.columns[at])
    is_sure = is_given or (name.is_sure and not wanted.flag_names)
    if (meanings == _OTHER).any():
        if is_sure:
            _report_no_flag(table, at, meanings, is_given)
        return None
    yes, no = (_NO, _YES) if name.is_negated else (_YES, _NO)
    is_set, is_blank = meanings == yes, meanings == _BLANK
    if is_blank.all():
        if is_sure:
            warn(f"{table.name}: {table.header[at]!r} is empty, so it ends no episode.")
        return None
    if is_set.all() and len(table) > 1 and not is_given and wanted.ahead[0] not in table.roles:
        if is_sure:
            warn(f"{table.name}: {table.header[at]!r} is set in every row, so it was not taken to end episodes.")
        return None
    # Where no cell says no, a blank does.
    is_unknown = is_blank & (meanings == no).any()
    marks = (is_given and wanted.flag_marks) or name.marks
    return Flag(at=at, marks=marks, is_sure=is_sure, is_set=is_set, is_unknown=is_unknown)


def find_flags(table: Table, wanted: Wanted) -> list[Flag]:
    """The flags that the study names, and those that their own names give away."""
    if wanted.flag_names == ():
        return []
    given = table.roles["done"] if wanted.flag_names else ()
    flags = []
    for at in (*given, *table.spare()):
        name = flag_name(table.header[at]) or (FlagName("last") if at in given else None)
        if name and (flag := _flag(table, at, name, wanted, at in given)):
            flags.append(flag)
    return flags


def flagged_rows(flags: Sequence[Flag], rows: int) -> tuple[Mask, Mask]:
    """The rows that are surely flagged as the last of an episode, and as the first."""
    flagged = {"last": np.zeros(rows, dtype=bool), "first": np.zeros(rows, dtype=bool)}
    for flag in flags:
        if flag.is_sure and flag.marks in flagged:
            flagged[flag.marks] |= flag.is_set
    return flagged["last"], flagged["first"]


@dataclass(frozen=True)
class _Ends:
    """The rows, but for the last, `after` which an episode ends, and the `columns` of the flags that were used.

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


class _Jumps:
    """A test for jumps among the pairs (states[i], following[i]), judged by those that are `ordinary` steps."""

    def __init__(self, states: Floats, following: Floats, ordinary: Mask) -> None:
        self.states, self.following = states, following
        rows = np.flatnonzero(ordinary)
        self.can_tell = len(rows) >= _FEWEST_STEPS
        if self.can_tell:
            rows = rows[spread_over(len(rows), _MOST_STEPS)]
            self.centres = states[rows].mean(axis=0), following[rows].mean(axis=0)
            before, after = states[rows] - self.centres[0], following[rows] - self.centres[1]
            self.slopes = np.linalg.lstsq(before, after)[0]
            errors = np.abs(after - before @ self.slopes)
            # On an axis with no noise, round-off is no jump.
            round_off = 1e-9 * np.abs(after).max(axis=0)
            self.limits = np.quantile(errors, 1 - _JUMP_SHARE / states.shape[1], axis=0) + round_off

    def _count(self, pairs: Mask) -> tuple[int, float]:
        """How many of these pairs jump, and the p-value of that count if they are ordinary steps."""
        before, after = self.states[pairs] - self.centres[0], self.following[pairs] - self.centres[1]
        count = int((np.abs(after - before @ self.slopes) > self.limits).any(axis=1).sum())
        return count, float(bdtrc(count - 1, len(before), _JUMP_SHARE)) if count else 1.0

    def are_at(self, pairs: Mask) -> bool:
        if not self.can_tell:
            return False
        count, p_value = self._count(pairs)
        return bool(p_value < _MOST_P_OF_JUMPS and count > _LEAST_SHARE_AT_RESETS * pairs.sum())

    def are_not_at(self, pairs: Mask) -> bool:
        return bool(self.can_tell and pairs.any() and self._count(pairs)[1] > _LEAST_P_OF_STEPS)


class _Trajectory:
    """The `states` of some `rows` in order. `linked` has the pairs that nothing but a flag may part."""

    def __init__(self, table: Table, flags: Sequence[Flag], rows: Ints, states: Floats, linked: Mask) -> None:
        self.table, self.rows, self.states, self.linked = table, rows, states, linked
        flagged = _union(flags, rows)
        near_flag = np.any([_pairs_at(flagged, marks) for marks in MARKS], axis=0)
        self.jumps = _Jumps(states[:-1], states[1:], linked & ~near_flag)

    def place(self, marked: Mask) -> str:
        return self.table.place(int(self.rows[np.argmax(marked)]))

    def beyond_others(self, flagged: Mask) -> Mask:
        """The rows beyond the limits of the later ones that are not flagged, where terminal states lie."""
        others = self.states[1:][(~flagged & np.isfinite(self.states).all(axis=1))[1:]]
        low, high = others.min(axis=0, initial=np.inf), others.max(axis=0, initial=-np.inf)
        return ((self.states < low) | (self.states > high)).any(axis=1)

    def marks_by_breaks(self, flagged: Mask, marks: str) -> str:
        """The row that a flag marks, where ids or times show that it stands a row away from the end."""
        count = flagged.sum()
        breaks = {each: count - (_pairs_at(flagged, each) & self.linked).sum() for each in MARKS}
        best = max(MARKS, key=lambda each: (breaks[each], each == marks))
        return best if breaks[best] > _LEAST_SHARE_OF_ENDS * count else marks

    def check_marks(self, flags: Sequence[Flag], marks: str, ended: Mask) -> None:
        flagged = _union(flags, self.rows)
        if not self.jumps.are_not_at(_pairs_at(flagged, marks) & self.linked):
            return
        for other in MARKS:
            if self.jumps.are_at(_pairs_at(flagged, other) & self.linked & ~ended):
                columns = [flag.at for flag in flags]
                setting = self.table.setting("done", columns, f'marks = "{other}"')
                doubt = (
                    f"{self.place(flagged)}: {self.table.titles(columns)} should mark the {marks} row of an episode, "
                    f"but the states jump as if it marked the {other.replace('before', 'second to')} row. "
                    f'Say which under [system]: {setting}, or marks = "{marks}".'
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
) -> _Ends:
    """The ends in a log of states. The row after a last row is no successor, whatever that last row holds."""
    ended, used = np.zeros_like(linked), []
    if not flags or not len(rows):
        return _Ends(ended, (), np.zeros(len(rows), dtype=bool))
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
    return _Ends(ended | unknown, columns, np.zeros(len(rows), dtype=bool))


def _resets(table: Table, flags: Sequence[Flag], rows: Ints, values: Floats, ended: Mask) -> Mask:
    """The rows whose next state is a reset, as an environment that resets itself gives in its last step or one more."""
    states, following = np.hsplit(values, 2)
    whole, resets = np.isfinite(values).all(axis=1), np.zeros(len(rows), dtype=bool)
    chained = ended & (following[:-1] == states[1:]).all(axis=1)
    if chained.sum() < max(_FEWEST_ENDS, _LEAST_SHARE_OF_ENDS * ended.sum()):
        return resets
    last, first = np.append(chained, False) & whole, np.append(False, chained) & whole
    jumps = _Jumps(states, following, whole & ~last & ~first)
    seen = (
        f"{table.place(int(rows[np.argmax(chained)]))}: where {table.titles(flag.at for flag in flags)} ends an "
        "episode, the next one starts in the state in which it ended"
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


def transition_ends(table: Table, flags: Sequence[Flag], rows: Ints, values: Floats) -> _Ends:
    """The ends in a log of states and next states. A flagged row is a step too, but no run goes on from it."""
    flags = [flag for flag in flags if flag.is_sure]
    ended, unknown = np.zeros((2, len(rows[1:])), dtype=bool)
    for flag in flags:
        marks = "first" if flag.marks == "first" else "last"
        ended |= _pairs_at(flag.is_set[rows], marks)
        unknown |= _pairs_at(flag.is_unknown[rows], marks)
    resets = _resets(table, flags, rows, values, ended)
    return _Ends(ended | unknown, tuple(flag.at for flag in flags), resets)
