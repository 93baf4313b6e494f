"""Which columns of a log hold its time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from abstraction.runtime.arrays import Column, Floats
from abstraction.runtime.errors import InputError
from abstraction.sources.logs.formats import stamps
from abstraction.sources.logs.formats.dates import DAY, month_number
from abstraction.sources.logs.formats.stamps import Times
from abstraction.sources.logs.formats.table import Table
from abstraction.sources.logs.formats.titles import (
    calendar_part,
    is_date_name,
    is_unit,
    trust_in_name,
    unit_of,
    with_minutes,
)
from abstraction.sources.logs.formats.values import distinct_cells, loose_numbers, text_of
from abstraction.sources.logs.reading import listed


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
    return stamps.parsed_times(column) if column.dtype.kind in "OUSmM" else []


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
            return [replace(stamps.from_parts(years + 5000, values, np.ones(len(values))), wrap=True)]
        times = stamps.from_numbers(self.table.columns[at], values, unit_of(title), is_date)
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
            return [stamps.from_parts(year, month, known.get("day", one))]
        start = stamps.from_parts(year, one, one)
        return [replace(start, values=start.values + DAY * (known.get("doy", known.get("day", one)) - 1))]

    def _added(self, readings: list[Times], at: int, unit: float | None) -> list[Times]:
        """With a clock time or a finer unit from another column."""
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
            cells = zip(*(map(stamps.plain_text, self.table.columns[at]) for at in positions), strict=True)
            joined = self.table.columns[rest[0]] if len(rest) == 1 else np.array([*map(" ".join, cells)], dtype=object)
            readings, rest = [stamps.with_format(joined, spelling)], []
        elif "year" in parts and len(parts) > 1:
            readings, rest = self._calendar(parts), [at for at in rest if at not in parts.values()]
        else:
            readings = self._alone(rest.pop(0))
            if rest and readings and readings[0].kind == "number":
                readings = []
        for at, usual in zip(rest, (None, 60, 1, *[None] * len(rest)), strict=False):
            readings = self._added(readings, at, unit_of(self.header[at]) or usual)
        if not any(np.isfinite(times.values).mean() > 0.5 for times in readings):
            title = listed([self.table.header[at] for at in positions])
            raise InputError(
                f"{self.table.place(0)}: most of {title} cannot be read as times"
                + (f" of the format {spelling!r}." if spelling else f". Give the format: {self.advice(positions)}.")
            )
        return Clock(tuple(positions), readings, "sure")

    def advice(self, positions: Sequence[int], spelling: str = "%d/%m/%Y") -> str:
        names = ", ".join(f'"{self.table.header[at]}"' for at in positions)
        column = names if len(positions) == 1 else f"[{names}]"
        return f'columns = {{ time = {{ column = {column}, format = "{spelling}" }} }}'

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
        """The most trustworthy first. Each is parsed only when it is asked for."""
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
            if values is not None and (trust[at] or (np.nanmin(values) > 1e7 and stamps.compact_dates(values))):
                yield from self._refined(Clock((at,), self._alone(at), trust[at] or "doubtful"))
