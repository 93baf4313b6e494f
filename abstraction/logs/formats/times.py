"""A column as times. Libraries guess at local spellings cell by cell, and here a whole column must agree."""

import re
import unicodedata
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd

from abstraction.logs.columns import DAY
from abstraction.logs.formats.table import distinct_cells, is_missing, text_of
from abstraction.runtime.arrays import Column, Floats, spread_over
from abstraction.runtime.errors import InputError, clipped

_MONTHS = (
    "january januar janvier enero gennaio januari janeiro janner",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz maerz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTH_NUMBERS = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, 11)
    if name[:length] != "jui"
}
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|t|at|of|de|um|uhr|mo|di|mi|do|fr|sa|so")
# Hours east of Greenwich. Some of these names have two meanings, but only a change within one log matters.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}
_CLOCK = re.compile(
    r"(?<!\d)(?P<hour>\d{1,2}|^\d+)"
    r"(?:[:h](?P<minute>\d\d?)(?:[:m](?P<second>\d\d?))?(?P<fraction>[.,:]\d+)?|(?=\s*[ap]\.?m\b))"
    r"\s*(?:(?P<half>[ap])\.?\s?m\b\.?)?"
    rf"\s*(?P<zone>(?:{'|'.join(_ZONES)})\b)?\s*(?:(?P<sign>[-+])(?P<east>\d\d?):?(?P<more>\d\d)?\b)?(?:\s*[(\[].*[)\]])?",
    re.I,
)
_DOTTED_CLOCK = re.compile(r"(\d{1,4}[-./]\d\d?[-./]\d{1,4}[ T_]+)(\d\d?)[-.](\d\d)(?:[-.](\d\d))?$")
_COMPACT = re.compile(r"(\d{8})[ T_-]?(\d\d)(\d\d)?(\d\d(?:\.\d+)?)?(Z|[-+]\d\d:?\d\d)?$")
_ORDERS = ("dmy", "mdy", "ymd", "my", "ym", "md", "dm")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:?\d\d)?)?")
_BLOCK_ROWS = 500_000  # For one call of pandas, which bounds its temporary memory.
_ZONES |= {"eet": 2, "eest": 3, "msk": 3, "ist": 1, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "hst": -10}
_ZONES |= {"ast": -4, "adt": -3, "akst": -9, "akdt": -8, "awst": 8, "sgt": 8, "hkt": 8, "sast": 2}


@dataclass(frozen=True, kw_only=True)
class Times:
    """A column's times. `values` count from `origin`, so that floats hold them well, and are NaN where there is none.

    `kind` is "date" for seconds since 1970, "clock" for seconds since midnight, "seconds", or "number" if the unit is
    unknown. Times that `wrap` start again, as days without a year do. `order` is that of day, month and year.
    """

    values: Floats
    kind: str
    origin: float = 0
    wrap: bool = False
    order: str = ""

    @property
    def absolute(self) -> Floats:
        return self.origin + self.values


def _words(text: str) -> list[str]:
    plain = "".join(char for char in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(char))
    return re.findall(r"[0-9]+|[a-z]+", plain)


def month_number(text: str) -> float:
    return _MONTH_NUMBERS.get("".join(_words(text)), np.nan)


def _split_clock(text: str) -> tuple[str, str]:
    """The date and the clock time of a cell. Either may be empty."""
    if ":" not in text and (match := _DOTTED_CLOCK.match(text) or _COMPACT.match(text)):
        day, hour, minute, second, *zone = match.groups("")
        return day, f"{hour}:{minute or 0}:{second or 0}{''.join(zone)}"
    match = _CLOCK.search(text)
    return (f"{text[: match.start()]} {text[match.end() :]}".strip(), match[0]) if match else (text, "")


def _clock_seconds(text: str) -> tuple[float, float]:
    """The time of day, and how far that clock is ahead of UTC. Either is NaN if the text does not tell."""
    match = _CLOCK.match(text)
    if not match or len(match["hour"]) > 6:
        return (np.nan if text else 0), np.nan
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    fraction = float(f"0.{match['fraction'][1:]}") if match["fraction"] else 0
    if minute > 59 or second > 60 or (match["half"] and hour > 12):
        return np.nan, np.nan
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] in "pP")
    ahead = 3600.0 * _ZONES[match["zone"].lower()] if match["zone"] else np.nan
    if match["sign"]:
        ahead = int(match["sign"] + "1") * (3600 * int(match["east"]) + 60 * int(match["more"] or 0))
    if fraction and not match["second"]:  # Minutes and seconds, as a spreadsheet shows them.
        return 60 * hour + minute + fraction, ahead
    return 3600 * hour + 60 * minute + second + fraction, ahead


def _period(words: list[str]) -> date | None:
    """A quarter, month or week that is marked by a letter, or a date without separators."""
    text = " ".join(words)
    match = re.fullmatch(r"(?P<year>\d{4}) ([qmw]) (?P<number>\d\d?)", text)
    if match := match or re.fullmatch(r"()(q) (?P<number>\d) (?P<year>\d{4})", text):
        year, number = int(match["year"]), int(match["number"])
        if match[2] == "w":
            return date.fromisocalendar(year, number, 1)
        return date(year, 3 * number - 2 if match[2] == "q" else number, 1)
    return date(int(text[:4]), int(text[4:6]), int(text[6:])) if re.fullmatch(r"\d{8}", text) else None


def _date(words: list[str], order: str, usual_year: int) -> date | None:
    if len(words) != len(order):
        return None
    parts = {"y": usual_year, "d": 1}
    for part, word in zip(order, words, strict=True):
        if part == "m" and word in _MONTH_NUMBERS:
            parts[part] = _MONTH_NUMBERS[word]
        elif not word.isdigit() or len(word) not in ((2, 4) if part == "y" else (1, 2)):
            return None
        elif part == "y" and len(word) == 2:
            parts[part] = int(word) + (2000 if int(word) < 69 else 1900)
        else:
            parts[part] = int(word)
    return date(parts["y"], parts["m"], parts["d"])


def _day_numbers(texts: list[str]) -> dict[str, Floats]:
    """Days since 1970 under each order of day, month and year, with NaN where a text is no date under it."""
    days = {order: np.full(len(texts), np.nan) for order in _ORDERS}
    split = [
        [word for word in _words(text[:80]) if word in _MONTH_NUMBERS or not _FILLER.fullmatch(word)] for text in texts
    ]
    # Without a year, the weekdays are unknown, and February is as long as the log shows.
    has_leap_day = any(len(words) == 2 and "29" in words and {"2", "02", "feb"} & set(words) for words in split)
    for at, words in enumerate(split):
        for order in _ORDERS:
            with suppress(ValueError):
                # A spelling that shows its own order fits whichever order the other cells have.
                spelling = "ymd" if len(words) == 3 and len(words[0]) == 4 and words[0].isdigit() else order
                if len(words) == 3 and words[0] in _MONTH_NUMBERS:
                    spelling = "mdy"
                if day := _date(words, spelling, 2000 if has_leap_day else 2001) or _period(words):
                    days[order][at] = day.toordinal() - date(1970, 1, 1).toordinal()
    return days


def _from_datetimes(column: Column) -> Times:
    known = ~np.isnat(column)
    if np.datetime_data(column.dtype)[0] in ("Y", "M", "generic"):
        column = column.astype(f"{column.dtype.kind}8[s]")
    if column.dtype.kind == "m":
        return Times(values=column / np.timedelta64(1, "s"), kind="seconds")
    first = column[np.argmax(known)].astype("M8[D]") if known.any() else np.datetime64(0, "D")
    origin = float(first.astype(np.int64) * DAY)
    return Times(values=(column - first) / np.timedelta64(1, "s"), kind="date", origin=origin)


def _by_pandas(column: Column, spelling: str) -> Times:
    """The times on the clock of the first row throughout: that keeps the weekdays, and has no summer time."""
    with warnings.catch_warnings(action="ignore"):
        blocks = [
            pd.to_datetime(column[at : at + _BLOCK_ROWS], format=spelling, utc=True, errors="coerce").tz_convert(None)
            for at in range(0, len(column), _BLOCK_ROWS)
        ]
    times = _from_datetimes(np.concatenate([block.to_numpy() for block in blocks]))
    ahead = _clock_seconds(_split_clock(text_of(column[np.argmax(np.isfinite(times.values))]))[1])[1]
    return replace(times, origin=times.origin + np.nan_to_num(ahead))


def plain_text(cell: object) -> str:
    return re.sub(r"^(\d+)\.0$", r"\1", text_of(cell))


def with_format(column: Column, spelling: str) -> Times:
    if column.dtype.kind == "M":
        return _from_datetimes(column)
    texts = np.array([plain_text(cell) for cell in column], dtype=object)
    try:
        if "%" not in spelling:
            raise ValueError("it has no field such as %d")
        times = _by_pandas(texts, spelling)
    except (ValueError, re.error) as error:
        raise InputError(f"columns.time: {clipped(spelling)} is no format for times: {error}.") from None
    if re.search("%[YyGcx]", spelling):
        return times
    if re.search("%[djmbB]", spelling):
        return replace(times, kind="seconds", wrap=True)
    return Times(values=times.absolute % DAY, kind="clock")


def _disorder(days: Floats) -> int:
    moves = np.diff(days[np.isfinite(days)])
    return int(min((moves > 0).sum(), (moves < 0).sum()))


def _likely_orders(days: dict[str, Floats]) -> dict[str, Floats]:
    """The orders that read the most dates, and differ. `days` are of the distinct dates, in order of appearance."""
    most = max(np.isfinite(each).sum() for each in days.values())
    likely: dict[str, Floats] = {}
    for order, each in days.items():
        is_new = not any(np.array_equal(each, other, equal_nan=True) for other in likely.values())
        if is_new and np.isfinite(each).sum() == most > 0:
            likely[order] = each
    # A short year comes first, as in 24/01/31, only if the log is in better order that way.
    if "ymd" in likely and len(likely) > 1:
        year_first = likely.pop("ymd")
        if _disorder(year_first) < min(map(_disorder, likely.values())):
            return {"ymd": year_first}
    # Jan-24 is a month or a day, and under the wrong one the log jumps back and forth.
    if likely.keys() & {"my", "ym"} and likely.keys() & {"md", "dm"}:
        least = min(map(_disorder, likely.values()))
        return {order: each for order, each in likely.items() if _disorder(each) == least}
    return likely


def _parsed(column: Column) -> list[Times]:
    codes, cells = distinct_cells(column)
    dates: dict[str, int] = {}
    clocks: dict[str, int] = {}
    date_of, clock_of = np.full((2, len(cells) + 1), -1)
    for at, text in enumerate(map(text_of, cells)):
        if not is_missing(text):
            day, clock = _split_clock(text[:100])
            date_of[at], clock_of[at] = dates.setdefault(day, len(dates)), clocks.setdefault(clock, len(clocks))
    date_of, clock_of = date_of[codes], clock_of[codes]
    seconds, ahead = np.array([*map(_clock_seconds, clocks), (np.nan, np.nan)]).T
    if np.isfinite(ahead).any():
        seconds -= np.nan_to_num(ahead - ahead[np.isfinite(ahead)][0])
    seconds = seconds[clock_of]
    spans = [re.fullmatch(r"(?:(\d{1,6}) days?,?)?", text) for text in dates]
    elapsed = np.array([*(int(span[1] or 0) if span else np.nan for span in spans), np.nan])[date_of]
    if np.isfinite(elapsed).sum() > (date_of >= 0).sum() / 2:
        values = DAY * elapsed + seconds
        return [Times(values=values, kind="seconds" if (values > DAY).any() else "clock")]
    days = _day_numbers(list(dates))
    if len(clocks) > 1:  # A month has no time of day.
        del days["my"], days["ym"]
    likely = _likely_orders(days)
    if any((np.isfinite(days[order]) & np.isnan(each)).any() for each in likely.values() for order in ("dmy", "mdy")):
        # Some dates fit one order alone, and some the other. Neither is to be trusted.
        likely = {order: days[order] for order in ("dmy", "mdy")}
    readings = []
    for order, each in likely.items():
        first, has_year = np.nan_to_num(each[np.argmax(np.isfinite(each))]), "y" in order
        values = DAY * (np.append(each, np.nan)[date_of] - first) + seconds
        kind = "date" if has_year else "seconds"
        readings.append(Times(values=values, kind=kind, origin=DAY * first, wrap=not has_year, order=order))
    return readings


def _readable(times: Times) -> float:
    return float(np.isfinite(times.values).mean())


def parsed_times(column: Column) -> list[Times]:
    """Each way in which a column of dates or clock times can be read: none, one, or more if it is ambiguous."""
    if column.dtype.kind in "mM":
        return [_from_datetimes(column)]
    sample = column[spread_over(len(column), 200)]
    texts = [text for text in map(text_of, sample) if not is_missing(text)]
    if not any(_readable(times) > 0.3 for times in _parsed(np.array([*texts, ""], dtype=object))):
        return []
    if all(isinstance(cell, str) for cell in sample) and all(map(_ISO.fullmatch, texts)):
        times = _by_pandas(column, "ISO8601")
        # pandas does not take 24:00, or a cell in another spelling.
        if not any(_readable(other) for other in _parsed(np.append(column[np.isnan(times.values)], ""))):
            return [times]
    return _parsed(column)


def from_parts(year: Floats, month: Floats, day: Floats) -> Times:
    valid = (year >= 0) & (year < 10_000) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    valid &= (year % 1 == 0) & (month % 1 == 0)
    months = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype(np.int64).astype("M8[M]")
    days = months.astype("M8[D]").astype(np.int64) + day - 1
    valid &= days < (months + 1).astype("M8[D]").astype(np.int64)
    return Times(values=np.where(valid, DAY * days, np.nan), kind="date")


def compact_dates(values: Floats) -> Times | None:
    """The dates in numbers such as 195803, 19580329 or 19580329235959, if nearly all are such."""
    known = values[np.isfinite(values)]
    digits = len(f"{np.median(known):.0f}") if len(known) else 0
    if digits not in (6, 8, 10, 12, 14) or (known % 1).any():
        return None
    year = values // 10 ** (digits - 4)
    month, day, hour, minute, second = (
        values // 10 ** (digits - end) % 100 if end <= digits else np.full(len(values), float(end == 8))
        for end in (6, 8, 10, 12, 14)
    )
    valid = (year >= 1600) & (year <= 2200) & (hour <= 24) & (minute < 60) & (second < 60)
    times = np.where(valid, from_parts(year, month, day).values + 3600 * hour + 60 * minute + second, np.nan)
    return Times(values=times, kind="date") if np.isfinite(times).sum() >= 0.99 * len(known) else None


def from_numbers(column: Column, values: Floats, unit: float | None, is_date: bool) -> Times:
    """Times from numbers. `unit` is in seconds. An epoch's size shows its unit; a day number must be called a date."""
    known = np.isfinite(values)
    first, middle = values[np.argmax(known)], np.median(values[known])
    if unit in (None, DAY) and (dates := compact_dates(values)):
        return dates
    # Nanoseconds since 1970 have more digits than a float.
    since = (column.astype(np.int64) - np.int64(column[0])) * 1.0 if column.dtype.kind in "iu" else values - first
    for scale in (1, 1e-3, 1e-6, 1e-9):
        if unit in (None, scale) and 6e8 < middle * scale < 4e9:
            return Times(values=since * scale, kind="date", origin=first * scale)
    for start in (25_569, 719_529):  # 1970 for Excel and for MATLAB.
        if is_date and unit in (None, DAY) and -15_000 < middle - start < 40_000:
            return Times(values=since * DAY, kind="date", origin=(first - start) * DAY)
    return Times(values=since * (unit or 1), kind="seconds" if unit else "number", origin=first * (unit or 1))


def past_midnight(times: Times) -> Times:
    """Clock times with the days added, if the rows are in order but for that."""
    known = np.isfinite(times.values)
    moves = np.diff(times.values[known])
    days = -np.round(moves / DAY)
    forward, backward = (moves + DAY * days > 0).sum(), (moves + DAY * days < 0).sum()
    if times.kind != "clock" or min(forward, backward) > max(forward, backward) / 4:
        return times
    values = times.values.copy()
    values[np.flatnonzero(known)[1:]] += DAY * np.cumsum(days)
    return replace(times, values=values)
