"""Which row of a table follows which, by its times."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from abstraction.logs.clock import Step, change_of_step, find_step, unlike_series, working_days
from abstraction.logs.columns import DAY, is_series_name
from abstraction.logs.formats.table import Table, distinct_cells
from abstraction.logs.formats.times import Times, past_midnight
from abstraction.logs.log import counted, listed
from abstraction.logs.series import Series, SeriesColumns, unused_note
from abstraction.runtime.arrays import Floats, Mask
from abstraction.runtime.errors import InputError

IN_FILE_ORDER = "To take the rows as they stand, set columns = { time = false } under [system]."
_MOST_REPEATED_SHARE = 0.05  # Of times, that slips may explain. Two series would repeat half of them.


def _copied_rows(table: Table, series: Series, times: Floats) -> Mask:
    """The rows that repeat an earlier one of their series in every column but a row label.

    Runs that start alike, or a coarse clock, give equal rows too. Those count only among times that repeat otherwise.
    """
    none = np.zeros(len(series.rows), dtype=bool)
    repeats = series.repeats(times)
    if not repeats:
        return none
    keys = pd.factorize(series.numbers * len(table) + pd.factorize(times)[0][series.rows])[0]
    used = {at for positions in table.roles.values() for at in positions}
    for at in sorted(range(len(table.header)), key=lambda at: at not in used):
        codes, cells = distinct_cells(table.columns[at])
        is_label = table.columns[at].dtype.kind != "f" and len(cells) == len(table) and at == 0
        if at in used or not is_label:
            keys = pd.factorize(keys * (len(cells) + 1) + codes[series.rows] + 1)[0]
            if len(keys) - keys.max() - 1 < 0.9 * repeats:
                return none
    return pd.Series(keys).duplicated().to_numpy()


def _restarts(series: Series, times: Times) -> Mask | None:
    """Where the time goes back because another run begins. None if the rows are merely out of order."""
    differences = series.differences(times.values)
    back, forward = differences < 0, differences[differences > 0]
    if not back.any() or not len(forward):
        return None
    runs, step = series.cut(back), find_step(forward)
    size = step.size if step else float(np.median(forward))
    starts = times.values[runs.rows[np.append(True, ~runs.same)]]
    are_long = back.sum() <= len(forward) / 4
    if times.wrap and are_long:
        return back
    ordered = series.sorted(times.values)
    between = ordered.differences(times.values)
    if not are_long and np.ptp(starts) >= size / 2:
        finest = find_step(between)
        if not (step and finest and step.agrees_with(finest) and step.fits(forward).mean() > 0.9):
            return None
    # Sorted, separate runs would crowd each other.
    run_of = np.zeros(len(times.values), dtype=np.int64)
    run_of[runs.rows] = runs.numbers
    meeting = between[np.diff(run_of[ordered.rows]) != 0]
    is_crowded = (meeting == 0).any() or (len(series.rows) >= 30 and (meeting < 0.6 * size).any())
    return back if is_crowded or (meeting < 0.2 * size).sum() > 1 else None


def _at_clock_change(times: Times, values: Floats) -> Mask:
    """Which of these times lie in a weekend night of a season in which some country puts its clocks back."""
    if times.kind != "date":
        return np.zeros(len(values), dtype=bool)
    days, seconds = np.divmod(times.origin + values + 3600, DAY)
    months = days.astype(np.int64).astype("M8[D]").astype("M8[M]").astype(np.int64) % 12 + 1
    return ((days + 3) % 7 == 6) & (seconds <= 5 * 3600) & np.isin(months, (2, 3, 4, 9, 10, 11))


def _is_summer_time(times: Times, repeated: Floats) -> bool:
    """Whether these repeated times are the one hour that comes twice in a year."""
    if not len(repeated) or not _at_clock_change(times, repeated).all():
        return False
    nights = pd.Series(repeated).groupby((times.origin + repeated + 3600) // DAY)
    return bool((nights.max() - nights.min() <= 3600).all())


def _coarse_links(series: Series, times: Floats, states: Floats) -> Mask | None:
    """Which rows follow each other, if many share a time and yet the states show that they are one series."""
    differences = series.differences(times)
    stamps = series.cut(differences != 0)
    crowd = np.bincount(stamps.numbers)
    usual = max(int(np.median(crowd)), 2)
    if len(series.rows) < max(50, 2 * usual) or (differences < 0).any():
        return None
    # Several series that take turns are closer to themselves a turn later, or jump when the time moves on.
    within, across = (series.roughness(states, among=pairs) for pairs in (differences == 0, differences > 0))
    leeway = 1.5 + 4 / np.sqrt(len(crowd))
    if not series.roughness(states) < 0.92 * series.roughness(states, usual) or not across < leeway * within:
        return None
    step = find_step(differences)
    linked = (differences == 0) | (step.fits(differences) if step else series.same)
    # Where nearly every time has as many rows, one with fewer has lost some, and there is no telling which.
    least = usual if (crowd == usual).mean() > 0.8 else usual - 1 - usual // 10
    if (crowd >= least).mean() > 0.8:
        is_inner = np.append(False, series.same[~stamps.same]) & np.append(series.same[~stamps.same], False)
        short = ((crowd < least) & is_inner)[stamps.numbers]
        linked &= ~short[:-1] & ~short[1:]
    return linked


class UnlikeSteps(InputError):
    """Series of one log have different steps."""


@dataclass(frozen=True)
class Order:
    """The rows of a table in order. `linked` says of each row of `series` but the last that the next one follows it.

    `notes` are warnings, which also tell of the rows that were `dropped`.
    """

    series: Series
    linked: Mask
    notes: list[str] = field(default_factory=list)
    times: Times | None = None
    time_columns: tuple[int, ...] = ()
    step: Step | None = None
    step_text: str | None = None
    by_time: bool = False
    gaps: int = 0
    dropped: list[int] = field(default_factory=list)


class _Ordering:
    """An order in the making. Each stage parts or trims `series`, and says what it did."""

    def __init__(self, columns: SeriesColumns, series: Series, times: Times, positions: tuple[int, ...]) -> None:
        self.columns, self.table, self.series, self.positions = columns, columns.table, series, positions
        self.times = past_midnight(times)
        self.values = self.times.values
        self.title = self.table.titles(positions)
        self.notes: list[str] = []
        self.dropped: list[int] = []
        self.is_reversed = False

    def place(self, marked: Mask) -> str:
        """The place of the first marked row, or of the second row of the first marked pair."""
        return self.table.place(int(self.series.rows[len(self.series.rows) - len(marked) :][marked].min()))

    def note(self, marked: Mask, text: str) -> None:
        if marked.any():
            self.notes.append(f"{self.place(marked)}: {text}")

    def drop(self, marked: Mask, cause: str) -> None:
        self.note(marked, f"{cause}. Dropped {counted(int(marked.sum()), 'such row')}.")
        self.dropped += self.series.rows[marked].tolist()
        self.series = self.series.only(~marked)

    def face_forward(self) -> None:
        differences = self.series.differences(self.values)
        if (differences < 0).sum() > (differences > 0).sum():
            self.series, self.is_reversed = self.series.reversed(), not self.is_reversed

    def use(self, split: Series | None) -> None:
        if split is not None:
            added = [self.table.header[at] for at in split.columns if at not in self.series.columns]
            if not all(map(is_series_name, added)):
                self.notes.append(
                    f"{self.table.name}: its times show several series, and {listed(added)} was taken to tell them "
                    'apart. If that is wrong, set columns = { episode = "NAME" }.'
                )
            self.series = split
            self.face_forward()

    def part_runs(self) -> None:
        back = _restarts(self.series, self.times)
        if back is None:
            return
        differences = self.series.differences(self.values)
        autumn = back & (differences >= -3600)
        autumn[autumn] = _at_clock_change(self.times, self.values[self.series.rows[1:][autumn]])
        self.note(autumn, "the clock goes back, as when summer time ends. No transition spans that.")
        if (back & ~autumn).any() and (split := self.columns.at_restarts(self.series, back & ~autumn)):
            self.use(split)
            back = self.series.differences(self.values) < 0
        else:
            count = counted(int((back & ~autumn).sum()), "time")
            self.note(back & ~autumn, f"{self.title} starts again, {count} in all. Each was taken to begin a new run.")
        self.series = self.series.cut(back)

    def part_at_resets(self) -> None:
        """Cut where a reset takes no time. The rows on both sides of it share a time, and neither is in doubt."""
        (last, first), rows = self.columns.flagged, self.series.rows
        tied = self.series.differences(self.values) == 0
        resets = tied & (last[rows[:-1]] | first[rows[1:]])
        # Series that take turns share their times too, but not only at flags.
        if resets.sum() > tied.sum() / 2:
            self.series = self.series.cut(resets)

    def is_crowded(self) -> bool:
        """Whether more times repeat than a slip or the end of summer time explains."""
        ordered = self.series.sorted(self.values)
        repeated = self.values[ordered.rows[1:][ordered.differences(self.values) == 0]]
        return len(repeated) > _MOST_REPEATED_SHARE * len(ordered.rows) and not _is_summer_time(self.times, repeated)

    def drop_copies(self) -> None:
        self.drop(_copied_rows(self.table, self.series, self.values), "this row repeats an earlier one exactly")

    def find_series(self) -> None:
        self.drop(np.isnan(self.values[self.series.rows]), f"the time in {self.title} is missing or cannot be read")
        self.face_forward()
        self.series, unused = self.columns.by_name(self.series, self.values)
        self.notes += unused_note(self.table, unused)
        self.face_forward()
        self.drop_copies()
        self.part_at_resets()
        self.part_runs()
        if self.is_crowded():
            self.use(self.columns.by_repeats(self.series, self.values))
            self.drop_copies()
            self.part_runs()
        elif self.series.regular_pairs(self.values) < 0.8 * self.series.same.sum():
            self.use(self.columns.by_turns(self.series, self.values))

    def result(self, linked: Mask, gaps: int = 0) -> Order:
        return Order(
            series=self.series,
            linked=linked,
            notes=self.notes,
            times=self.times,
            time_columns=self.positions,
            by_time=self.is_reversed,
            gaps=gaps,
            dropped=self.dropped,
        )

    def several_series(self, marked: Mask, what: str) -> InputError:
        return InputError(
            f"{self.place(marked)}: {counted(int(marked.sum()), 'row')} have {what} as another in {self.title}, so the "
            "log seems to hold several series, and no column clearly tells them apart. Name the one that does: "
            f'columns = {{ episode = "NAME" }}, or all that make up the time: time = ["NAME", "NAME"]. {IN_FILE_ORDER}'
        )

    def coarse(self) -> Order:
        linked = _coarse_links(self.series, self.values, self.columns.states)
        if linked is None:
            self.series = self.series.sorted(self.values)
            raise self.several_series(self.series.differences(self.values) == 0, "the same time")
        self.notes.append(
            f"{self.table.name}: many rows share a time in {self.title}, and their states run on as one series. They "
            "were taken in the order of the rows, as evenly spaced. If they are several series, name the column "
            'that tells them apart: columns = { episode = "NAME" }.'
        )
        gaps = self.series.same & ~linked
        self.note(gaps, f"rows seem to be missing. {counted(int(gaps.sum()), 'pair')} of rows were not joined.")
        return self.result(linked, int(gaps.sum()))

    def irregular(self) -> Order:
        differences = self.series.differences(self.values)
        if self.is_reversed and (differences < 0).sum() > (differences > 0).sum() / 4:
            self.series, self.is_reversed = self.series.reversed(), False
            differences = self.series.differences(self.values)
        back, linked = differences < 0, self.series.same
        how = "from the last to the first, since the times run backwards" if self.is_reversed else "in their own order"
        self.notes.append(
            f"{self.table.name}: the times in {self.title} have no regular step, so the rows were taken {how}. "
            f"Each transition counts as one step, however long it took. {IN_FILE_ORDER}"
        )
        if back.sum() <= (differences > 0).sum() / 4:
            self.note(back, f"the time goes back. {counted(int(back.sum()), 'such pair')} of rows were not joined.")
            linked = linked & ~back
        else:
            self.note(back, f"the time goes back, as in {back.sum():,} transitions. If it is the time, sort the rows.")
        return self.result(linked)

    def check_steps(self, ordered: Series, differences: Floats, step: Step | None) -> None:
        if unlike := unlike_series(differences, ordered.numbers[1:]):
            usual, other = (
                (self.table.place(int(ordered.rows[ordered.numbers == number][0])), Step(size, 0, 1e-4))
                for number, size in unlike[:2]
            )
            text = (
                f"{other[0]}: this series has a step of {other[1].text(self.times.kind)}, and the one at {usual[0]} "
                f"has {usual[1].text(self.times.kind)}. Transitions of different lengths do not make one model."
            )
            if unlike[2] >= 20:
                raise UnlikeSteps(f"{text} Keep the series of one step. {IN_FILE_ORDER}")
            if step is None or step.fits(np.array([usual[1].size, other[1].size])).all():
                self.notes.append(text)

    def regular(self, step: Step) -> Order:
        kind, differences = self.times.kind, self.series.differences(self.values)
        if (days := working_days(self.times, self.values[self.series.rows], step)) is not None:
            kind, differences = "working", np.where(self.series.same, np.diff(days), np.nan)
        text, linked, tied = step.text(kind), step.fits(differences), differences == 0
        close = (differences > 0) & (differences < step.size) & ~linked
        if (differences[close] < step.size / 4).sum() > max(len(differences) / 4, 5):
            raise self.several_series(close, "nearly the same time")
        if change := change_of_step(differences[linked]):
            before, after = (Step(size, 0, 5e-3).text(kind) for size in change[1:])
            raise UnlikeSteps(
                f"{self.table.place(int(self.series.rows[np.flatnonzero(linked)[change[0]]]))}: near here the "
                f"step changes from {before} to {after}. Transitions of different lengths do not make one model. "
                f"Keep the rows of one step. {IN_FILE_ORDER}"
            )
        gaps = (differences > step.size) & ~linked
        # Of two rows with one time, there is no telling which belongs to its neighbours.
        doubtful = np.append(tied, False) | np.append(False, tied)
        linked &= ~doubtful[:-1] & ~doubtful[1:]
        cause = "a time comes twice, as when summer time ends or a clock is set"
        self.note(tied, f"{cause}. The {doubtful.sum():,} rows with such a time are in no transition.")
        for pairs, what in ((gaps, "further apart"), (close, "closer")):
            count = f"{counted(int(pairs.sum()), 'pair')} of rows {'is' if pairs.sum() == 1 else 'are'}"
            self.note(pairs, f"{count} {what} than the step of {text}, first here. No transition joins them.")
        return replace(self.result(linked, int(gaps.sum())), step=step, step_text=text, by_time=True)


def order_by_time(columns: SeriesColumns, series: Series, times: Times, positions: tuple[int, ...]) -> Order:
    ordering = _Ordering(columns, series, times, positions)
    ordering.find_series()
    if ordering.is_crowded():
        return ordering.coarse()
    ordered = ordering.series.sorted(ordering.values)
    differences = ordered.differences(ordering.values)
    step = find_step(differences)
    ordering.check_steps(ordered, differences, step)
    if step is None:
        return ordering.irregular()
    ordering.series = ordered
    return ordering.regular(step)
