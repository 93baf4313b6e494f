"""Which columns of a log hold its time, and the step between its rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from abstraction.logs.columns import DAY, calendar_part, is_date_name, is_unit, trust_in_name, unit_of, with_minutes
from abstraction.logs.formats.table import Table, distinct_cells, loose_numbers, text_of
from abstraction.logs.formats.times import (
    Times,
    compact_dates,
    from_numbers,
    from_parts,
    month_number,
    parsed_times,
    plain_text,
    with_format,
)
from abstraction.runtime.arrays import Column, Floats, Ints, Mask, spread_over
from abstraction.runtime.errors import InputError

_MONTH = 365.25 / 12 * DAY
_FEWEST_ROWS_IN_A_STRETCH = 12  # Enough to average out jitter.
_MOST_STRETCHES = 50  # Enough to place a change of step within 2%.
_UNITS = {"week": 7 * DAY, "day": DAY, "hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3}
# Days off, with Monday as 0, and how many weeks it takes to show that their rows are not just missing.
_WEEKENDS = {(5, 6): 2, (4, 5): 4, (6,): 8}


@dataclass(frozen=True)
class Step:
    """The time from row to row, within `tolerance`. That and `error`, the doubt about `size`, are shares of it."""

    size: float
    tolerance: float
    error: float

    def fits(self, differences: Floats) -> Mask:
        return np.abs(differences - self.size) < self.tolerance * self.size

    def agrees_with(self, other: "Step") -> bool:
        return abs(np.log(self.size / other.size)) <= 0.02 + self.error + other.error

    def text(self, kind: str) -> str:
        months = round(self.size / _MONTH)
        is_fixed = self.error < 1e-5 and months == 1 and self.size < 31 * DAY
        if kind == "date" and months and abs(self.size / _MONTH - months) < 0.09 and not is_fixed:
            return _amount(months // 12, "year") if months % 12 == 0 else _amount(months, "month")
        if kind == "working":
            return "1 working day"
        if kind == "number":
            return f"{self._rounded():.12g}"
        for unit, seconds in _UNITS.items():
            whole = round(self.size / seconds)
            if whole and abs(whole * seconds / self.size - 1) <= self.error:
                return _amount(whole, unit)
        return _amount(self._rounded(), "second")

    def _rounded(self) -> float:
        roundings = (float(f"{self.size:.{digits}g}") for digits in range(1, 17))
        return next(value for value in roundings if abs(value / self.size - 1) <= self.error)


def _amount(count: float, unit: str) -> str:
    return f"{count:.12g} {unit}{'' if count == 1 else 's'}"


def _step_near(guess: float, differences: Floats) -> Step | None:
    """The step, if most differences are near a multiple of it."""
    size = guess
    for _ in range(3):
        single = differences[np.abs(differences / size - 1) < 0.499]
        size = float(single.mean())
    # A few rows off the beat must not move the step of an exact clock.
    if (np.abs(single / guess - 1) < 1e-4).mean() > 0.8:
        single = single[np.abs(single / guess - 1) < 1e-4]
        size = float(single.mean())
    ratios = differences / size
    # Far apart, a small error in the step hides the beat.
    judged = ratios[(ratios > 0.25) & (ratios < 10.5)]
    on_beat = (np.abs(judged - np.maximum(np.round(judged), 1)) < 0.25).mean()
    share = len(single) / len(differences)
    if on_beat < (0.7 if share > 0.9 else 0.75 if share > 0.5 else 0.85) or share < 0.02:
        return None
    if len(single) == 1 and np.abs(ratios - np.round(ratios)).max() > 0.1:
        return None
    jitter = np.abs(single / size - 1)
    error = 1e-6 + 3 * float(np.sqrt((jitter**2).mean() / len(single)))
    return Step(size, float(np.clip(3 * np.quantile(jitter, 0.9), 0.25, 0.499)), error)


def find_step(differences: Floats) -> Step | None:
    """The smallest difference that is about as common as any, if the others are its multiples."""
    positive = differences[differences > 0]
    if len(positive) > 200_000:
        positive = np.random.default_rng(0).choice(positive, 200_000)
    positive = np.sort(positive)
    if not len(positive):
        return None
    probes = positive[spread_over(len(positive), 1000)]
    near = np.searchsorted(positive, 1.15 * probes) - np.searchsorted(positive, probes / 1.15)
    common = near >= 0.4 * near.max()
    while common.any():
        around = common & (probes < 1.6 * probes[common][0])
        best = probes[around & (near == near[around].max())]
        if step := _step_near(float(best[len(best) // 2]), positive):
            return step
        common &= ~around
    return None


def change_of_step(differences: Floats) -> tuple[int, float, float] | None:
    """Where a stretch keeps to another step, and the two steps, among differences that all passed for one."""
    if len(differences) < 4 * _FEWEST_ROWS_IN_A_STRETCH:
        return None
    size = max(len(differences) // _MOST_STRETCHES, _FEWEST_ROWS_IN_A_STRETCH)
    stretches = differences[: len(differences) // size * size].reshape(-1, size)
    means, jitter = stretches.mean(axis=1), np.median(stretches.std(axis=1))
    apart = np.abs(means - means[0]) > 0.05 * means[0] + 8 * jitter / np.sqrt(size)
    first = int(np.argmax(apart))
    return (first * size, float(means[0]), float(means[min(first + 1, len(means) - 1)])) if apart.any() else None


def working_days(times: Times, values: Floats, step: Step) -> Floats | None:
    """Times of daily rows as if there were no weekends, if no row ever falls on one."""
    if times.kind != "date" or abs(step.size / DAY - 1) > 0.05:
        return None
    first = values.min()
    days = np.round((values - first) / DAY).astype(np.int64) + int((times.origin + first) // DAY)
    weeks, weekdays = np.divmod(days + 3, 7)
    absent = tuple(np.flatnonzero(np.bincount(weekdays, minlength=7) == 0).tolist())
    if absent not in _WEEKENDS or len(np.unique(weeks)) <= _WEEKENDS[absent]:
        return None
    return values - DAY * len(absent) * (weeks - weeks.min() + (weekdays > absent[-1]))


def unlike_series(differences: Floats, series: Ints) -> tuple[tuple[int, float], tuple[int, float], int] | None:
    """Two series that each keep a steady step, but not the same one, with their steps, and the rows of the shorter."""
    kept = differences > 0
    if not kept.any() or series[0] == series[-1]:
        return None
    differences, series = differences[kept], series[kept]
    medians = pd.Series(differences).groupby(series).median().reindex(range(series.max() + 1)).to_numpy()
    off = np.abs(differences / medians[series] - 1)
    counts = np.bincount(series)
    steady = np.flatnonzero((counts >= 3) & (np.bincount(series, off < 0.15) >= 0.85 * counts))
    if len(steady) < 2:
        return None
    usual = steady[np.argmax(counts[steady])]
    doubt = 0.02 + 4 * np.quantile(off[off < 0.15], 0.9) / np.sqrt(counts[steady])
    odd = steady[np.abs(np.log(medians[steady] / medians[usual])) > np.maximum(doubt, 0.035)]
    if not len(odd):
        return None
    other = odd[np.argmax(counts[odd])]
    return (int(usual), medians[usual]), (int(other), medians[other]), int(counts[other])


@dataclass(frozen=True)
class Clock:
    """Columns that may hold the time, and each way to read them; there is none if they cannot be read."""

    positions: tuple[int, ...]
    readings: list[Times]
    trust: str


def _time_of_day(values: Floats, unit: float | None) -> Floats | None:
    """Seconds from numbers beside a date: in their unit, or hours, shares of a day, 2359 or 235959."""
    top = np.nanmax(values, initial=0)
    if unit and (unit != 3600 or top <= 24):
        return values * unit
    if top <= 24:
        return values * (DAY if top < 1 else 3600)
    digits = values * 100 if top <= 2400 else values
    if top > 240_000 or (digits % 100 >= 60).any() or (digits // 100 % 100 >= 60).any():
        return None
    return digits // 10_000 * 3600 + digits // 100 % 100 * 60 + digits % 100


def _numbers(column: Column, decimal: str | None) -> Floats | None:
    values = loose_numbers(column, decimal)
    return values if values is not None and np.isfinite(values).any() else None


def _parsed(column: Column) -> list[Times]:
    return parsed_times(column) if column.dtype.kind in "OUSmM" else []


class ClockFinder:
    def __init__(self, table: Table, decimal: str | None) -> None:
        self.table, self.header, self.decimal = table, with_minutes(table.header), decimal
        # Not methods: a cache of those would keep the whole table in memory, in a cycle.
        self.numbers = numbers = cache(lambda at: _numbers(table.columns[at], decimal))
        self.parsed = cache(lambda at: _parsed(table.columns[at]) if numbers(at) is None else [])

    def _alone(self, at: int) -> list[Times]:
        title, values = self.header[at], self.numbers(at)
        if values is None:
            return self.parsed(at)
        if calendar_part(title) == "year" and np.nanmin(values) > 1000 and np.nanmax(values) < 10_000:
            return [Times(values=365.25 * DAY * (values - 1970), kind="date")]
        is_date, bounds = is_date_name(title), (np.nanmin(values), np.nanmax(values))
        if is_unit(title) and unit_of(title) == 3600 and bounds in ((0, 23), (1, 24)):
            return [Times(values=3600 * values, kind="clock")]
        if calendar_part(title) == "month" and bounds == (1, 12):
            years = np.append(0, np.cumsum(np.diff(values) == -11) - np.cumsum(np.diff(values) == 11))
            return [replace(from_parts(years + 5000, values, np.ones(len(values))), wrap=True)]
        times = from_numbers(self.table.columns[at], values, unit_of(title), is_date)
        return [replace(times, wrap=times.kind != "date" and bool(is_unit(title) or calendar_part(title)))]

    def _calendar(self, parts: dict[str, int]) -> list[Times]:
        values = {part: self.numbers(at) for part, at in parts.items()}
        if "month" in parts and values["month"] is None:
            codes, cells = distinct_cells(self.table.columns[parts["month"]])
            values["month"] = np.array([*(month_number(text_of(cell)) for cell in cells), np.nan])[codes]
        known = {part: each for part, each in values.items() if each is not None}
        if len(known) < len(parts):
            return []
        year, one = known["year"], np.ones(len(self.table))
        year = np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))
        if "month" in known or "quarter" in known:
            month = known["month"] if "month" in known else 3 * known["quarter"] - 2
            return [from_parts(year, month, known.get("day", one))]
        start = from_parts(year, one, one)
        return [replace(start, values=start.values + DAY * (known.get("doy", known.get("day", one)) - 1))]

    def _added(self, readings: list[Times], at: int, unit: float | None) -> list[Times]:
        """The readings with a clock time or a finer unit from another column."""
        if (values := self.numbers(at)) is not None:
            seconds = _time_of_day(values, unit)
        else:
            # A spreadsheet puts a clock time on a day of its own choosing.
            clocks = [each for each in self.parsed(at)[:1] if np.nanmax(each.values) - np.nanmin(each.values) <= DAY]
            seconds = next((each.absolute % DAY if each.kind == "date" else each.values for each in clocks), None)
        return [] if seconds is None else [replace(times, values=times.values + seconds) for times in readings]

    def given(self, positions: Sequence[int], spelling: str | None) -> Clock:
        """The time from the columns that the study names."""
        rest = sorted(positions, key=lambda at: [each.kind for each in self.parsed(at)] == ["clock"])
        parts = {part: at for at in positions if (part := calendar_part(self.header[at]))}
        first = self.numbers(rest[0])
        if "year" not in parts and len(rest) > 1 and first is not None and 1000 < np.nanmedian(first) < 3000:
            parts = dict(zip(("year", "month", "day"), rest, strict=False)) | parts
        if spelling is not None:
            cells = zip(*(map(plain_text, self.table.columns[at]) for at in positions), strict=True)
            joined = self.table.columns[rest[0]] if len(rest) == 1 else np.array([*map(" ".join, cells)], dtype=object)
            readings, rest = [with_format(joined, spelling)], []
        elif "year" in parts and len(parts) > 1:
            readings, rest = self._calendar(parts), [at for at in rest if at not in parts.values()]
        else:
            readings = self._alone(rest.pop(0))
            if rest and readings and readings[0].kind == "number":
                readings = []
        for at, usual in zip(rest, (None, 60, 1, *[None] * len(rest)), strict=False):
            readings = self._added(readings, at, unit_of(self.header[at]) or usual)
        if not any(np.isfinite(times.values).mean() > 0.5 for times in readings):
            raise InputError(
                f"{self.table.place(0)}: most of {self.table.titles(positions)} cannot be read as times"
                + (f" of the format {spelling!r}." if spelling else f". Give the format: {self.advice(positions)}.")
            )
        return Clock(tuple(positions), readings, "sure")

    def advice(self, positions: Sequence[int], spelling: str = "%d/%m/%Y") -> str:
        return self.table.setting("time", positions, f'format = "{spelling}"')

    def _refined(self, clock: Clock) -> Iterator[Clock]:
        """A coarse time with the columns that make it finer, and then without them."""
        finer = clock
        others = [at for at in self.table.spare() if at not in clock.positions]
        named = [at for at in others if trust_in_name(self.header[at]) == "sure"]
        clocks = [at for at in sorted(others, key=lambda at: at not in named) if self.numbers(at) is None]
        units = [at for at in others if is_unit(self.header[at])]
        units.sort(key=lambda at: -(unit_of(self.header[at]) or 0))
        for at in dict.fromkeys([*clocks, *units, *named]):
            if not finer.readings or finer.readings[0].kind == "number":
                break
            times, unit = finer.readings[0], unit_of(self.header[at])
            known = times.absolute[np.isfinite(times.values)]
            larger = next((size for size in (1, 60, 3600) if at in units and unit and size > unit), DAY)
            if unit == DAY or (known % larger).any():
                continue
            is_stated = at in clocks and at in named
            if is_stated or len(np.unique(known)) < 0.9 * len(known):
                readings = self._added(finer.readings, at, unit if at in units else None)
                if readings and np.nanmax(readings[0].values - times.values, initial=0) <= larger:
                    finer = Clock((*finer.positions, at), readings, "sure" if is_stated else clock.trust)
        yield from [clock] if finer is clock else [finer, clock]

    def candidates(self) -> Iterator[Clock]:
        """Every clock that the table may have, the most trustworthy first. Each is parsed only when it is needed."""
        spare = self.table.spare()
        trust = {at: trust_in_name(self.header[at]) for at in spare}
        parts = {part: at for at in reversed(spare) if (part := calendar_part(self.header[at]))}
        sure = [at for at in spare if trust[at] == "sure"]
        for at in sorted(sure, key=lambda at: not is_date_name(self.header[at])):
            yield from self._refined(Clock((at,), self._alone(at), "sure"))
        for at in spare:
            if trust[at] != "sure" and self.parsed(at) and (trust[at] or not self.parsed(at)[0].wrap):
                yield from self._refined(Clock((at,), self.parsed(at), "likely"))
        if "year" in parts and len(parts) > 1:
            names = ("doy",) if "doy" in parts else ("month", "day") if "month" in parts else ("quarter", "day")
            used = {part: parts[part] for part in ("year", *names) if part in parts}
            yield from self._refined(Clock(tuple(used.values()), self._calendar(used), "likely"))
        for at in sorted(spare, key=lambda at: (trust[at] != "likely", at in parts.values())):
            values = self.numbers(at) if trust[at] != "sure" else None
            if values is not None and (trust[at] or (np.nanmin(values) > 1e7 and compact_dates(values))):
                yield from self._refined(Clock((at,), self._alone(at), trust[at] or "doubtful"))
