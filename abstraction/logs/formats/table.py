"""The cells of a log, whatever they came from, and as numbers and names. A censored reading is put at its limit."""

import importlib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from types import ModuleType

import numpy as np
import pandas as pd

from abstraction.logs.columns import Wanted
from abstraction.logs.log import listed
from abstraction.runtime.arrays import Column, Floats, Ints
from abstraction.runtime.errors import InputError, clipped, suggest
from abstraction.runtime.files import JsonObject
from abstraction.runtime.progress import warn
from abstraction.space.grid import DiscreteAxis

HEADER_WITHIN_LINES = 200  # Room for a logger's preamble, without searching a whole file that has no header.
EXACT_INTEGERS = 2**53  # From here on, a float stands for several integers.

_FEWEST_IN_A_HEAP, _FEWEST_VALUES = 3, 6
_FEW_LEVELS, _FAR_AMONG_LEVELS = 20, 4  # The levels of an input may well double from one to the next.
_MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "-", "--", "?", "."])
_NOT_A_NAME = frozenset(["", "n/a", "#n/a", "<na>", "nan", "na"])
_TIDY = str.maketrans({"\u2212": "-", "\u00a0": None, "\u202f": None, "\u2009": None, "'": None, "\u2019": None})
_SPELLINGS = {
    mark: re.compile(rf"[-+]?(\d+|[1-9]\d{{0,2}}([{group} ]\d{{3}})+)?([{mark}]\d*)?([eE][-+]?\d+)?")
    for mark, group in (".,", ",.")
}
CENSORED = re.compile(
    r"(?P<low>low?|under ?(range)?|bdl|< ?l?lo[dq])|hi(gh)?|over ?(range)?|"
    r"((?P<less><=?|\u2264)|>=?|\u2265)\s*(?P<limit>[-+\u2212]?[.,]?\d.*)",
    re.I,
)
_PLAIN = {mark: str.maketrans({",": None, ".": None, " ": None, mark: "."}) for mark in ".,"}


@dataclass(frozen=True)
class Table:
    """Columns of one length. `roles` has the positions of those that the study uses; `lines` numbers a file's rows."""

    name: str
    header: list[str]
    columns: list[Column]
    roles: Mapping[str, tuple[int, ...]]
    lines: Ints | None = None
    reserved: tuple[int, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    parts: Ints | None = None  # For each row its file, if the table was put together from several.

    def __len__(self) -> int:
        return len(self.columns[0])

    @property
    def prefix(self) -> str:
        """What stands before a row's number in a message."""
        return f"{self.name}, row " if self.lines is None else f"{self.name}:"

    def place(self, row: int) -> str:
        return f"{self.prefix}{self.number(row)}"

    def number(self, rows: Ints | int) -> Ints | int:
        return rows if self.lines is None else self.lines[rows]

    def titles(self, positions: Iterable[int]) -> str:
        """The names of some columns, for a message."""
        return listed([self.header[at] for at in positions])

    def setting(self, role: str, positions: Sequence[int], option: str) -> str:
        """The line of a study that gives some columns a part, with an `option`."""
        names = ", ".join(f'"{self.header[at]}"' for at in positions)
        column = names if len(positions) == 1 else f"[{names}]"
        return f"columns = {{ {role} = {{ column = {column}, {option} }} }}"

    def spare(self) -> list[int]:
        """The columns that have no part yet, and are not `reserved` for one."""
        used = {at for positions in self.roles.values() for at in positions}
        return [at for at in range(len(self.header)) if at not in used and at not in self.reserved]


def optional_library(module: str, path: object) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0].replace("_", "-")
        raise InputError(
            f'{path}: reading this kind of file needs {package}. Install it with pip install ".[logs]" '
            "in imdpbridge's folder, or save the log as CSV."
        ) from None


@contextmanager
def read_as(kind: str, path: object) -> Iterator[None]:
    """Report any failure as an unreadable file of that kind. A library in Rust may panic, which is no Exception."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise InputError(f"{path}: this is not a readable {kind} file: {clipped(str(error), 100)}.") from None


@dataclass(frozen=True)
class Labels:
    """A column of names. `codes` has the index of each row's name, or -1 where it has none."""

    codes: Ints
    names: list[str]


def text_of(cell: object) -> str:
    return (cell.decode(errors="replace") if isinstance(cell, bytes) else "" if cell is None else str(cell)).strip()


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING or (text[0] == "#" and bool(re.fullmatch(r"#[A-Z/0]+[!?]", text)))


def distinct_cells(column: Column) -> tuple[Ints, Column]:
    """Each row's index among the distinct cells, which come in order of appearance. It is -1 for None and NaN."""
    try:
        return pd.factorize(column)
    except (TypeError, ValueError):
        return pd.factorize(np.array([text_of(cell) for cell in column], dtype=object))


def _marked_numbers(marks: Sequence[str | float]) -> Floats:
    """The marks as numbers, also as single precision has them, where -999.9 is another number."""
    values = pd.to_numeric(np.array(marks, dtype=object), errors="coerce").astype(np.float64)
    return np.append(values, values[np.abs(values) < np.finfo(np.float32).max].astype(np.float32))


def without_marks(table: Table, positions: Sequence[int], marks: Sequence[str | float]) -> Table:
    """The table with nothing in those cells of some columns that are one of the `marks` for no reading."""
    columns, values = list(table.columns), _marked_numbers(marks)
    words = {text_of(mark).casefold() for mark in marks}
    words |= {f"{value:{form}}" for value in values for form in ("", ".17g")}
    for at in positions if marks else ():
        if (column := columns[at]).dtype.kind in "fiu":
            columns[at] = np.where(np.isin(column, values), np.nan, column)
        elif column.dtype.kind in "OUS":
            codes, cells = distinct_cells(column)
            columns[at] = column.astype(object)
            columns[at][np.array([*(text_of(cell).casefold() in words for cell in cells), False])[codes]] = None
    return replace(table, columns=columns)


def check_heaps(columns: Sequence[tuple[Table, Floats]], name: str, marks: Sequence[str | float] | None) -> None:
    """Refuse a value that repeats far from all others in one column of some tables, since it may mark no reading.

    A study that lists its `marks` vouches for the rest, but may have overlooked a row of nines unless it lists none.
    """
    pooled = np.concatenate([column for _, column in columns])
    values, counts = np.unique(pooled[~np.isnan(pooled)], return_counts=True)
    if len(values) < _FEWEST_VALUES or (marks is not None and not marks):
        return
    gaps, spread = np.diff(values, prepend=-np.inf, append=np.inf), np.ptp(np.quantile(values, [0.25, 0.75]))
    far = spread * (_FAR_AMONG_LEVELS if len(values) < _FEW_LEVELS else 1)
    for at in np.flatnonzero((counts >= _FEWEST_IN_A_HEAP) & (np.minimum(gaps[:-1], gaps[1:]) > far)):
        text = f"{values[at]:.7g}" if np.float32(f"{values[at]:.7g}") == values[at] else str(values[at])
        if marks is None or re.fullmatch(r"-?9[9.]+", text):
            table, column = next(pair for pair in columns if values[at] in pair[1])
            raise InputError(
                f"{table.place(int(np.argmax(column == values[at])))}: {name} is {text} in {counts[at]:,} rows, far "
                f"from all its other values. If that marks no reading, list it under [system], as in "
                f"missing = [{text}]. If every value is a reading, set missing = []."
            )


def labels(column: Column) -> Labels:
    """A column as names. The number 1.0 is the name "1", and two encodings of one letter are the same."""
    codes, cells = distinct_cells(column)
    index: dict[str, int] = {}
    names: list[str] = []
    merged = np.full(len(cells) + 1, -1, dtype=np.int64)
    for at, text in enumerate(map(text_of, cells)):
        if text.casefold() not in _NOT_A_NAME:
            name = re.sub(r"^(-?\d+)[.,]0+$", r"\1", text)
            merged[at] = index.setdefault(unicodedata.normalize("NFKC", name), len(index))
            if len(index) > len(names):
                names.append(name)
    return Labels(merged[codes], names)


class _TextColumn:
    """The distinct cells of a column. Those that are numbers already have no spelling to get wrong."""

    def __init__(self, column: Column) -> None:
        self.codes, cells = distinct_cells(column)
        self.values = np.full(len(cells) + 1, np.nan)
        self.texts: dict[int, str] = {}
        for at, cell in enumerate(cells):
            if isinstance(cell, float | np.floating):
                self.values[at] = cell
                continue
            text = text_of(int(cell) if isinstance(cell, bool) else cell).translate(_TIDY).strip()
            if not is_missing(text):
                self.texts[at] = text

    def row(self, at: int) -> int:
        return int(np.argmax(self.codes == at))

    def parsed(self, mark: str) -> tuple[Floats, list[int]]:
        """The column, and which of the distinct cells are no numbers."""
        values, wrong = self.values.copy(), []
        for at, text in self.texts.items():
            try:
                if not _SPELLINGS[mark].fullmatch(text) and "inf" not in text.casefold():
                    raise ValueError
                values[at] = float(text.translate(_PLAIN[mark]))
            except ValueError:
                wrong.append(at)
        return values[self.codes], wrong


def _evidence(column: _TextColumn) -> dict[str, tuple[int, str]]:
    """The row and text of the first cell that is a number under one decimal mark alone, by that mark."""
    cells: dict[str, tuple[int, str]] = {}
    for mark, other in (".,", ",."):
        for at, text in column.texts.items():
            if not _SPELLINGS[other].fullmatch(text) and _SPELLINGS[mark].fullmatch(text):
                cells[mark] = (column.row(at), text)
                break
    return cells


def _decimal_mark(table: Table, columns: Sequence[_TextColumn]) -> str:
    """The mark under which every cell is a number. Some cell must show that it is not the other one."""
    commas = ((each.row(at), text) for each in columns for at, text in each.texts.items() if "," in text)
    with_comma = next(commas, None)
    if with_comma is None:
        return "."
    evidence: dict[str, tuple[int, str]] = {}
    for column in columns:
        evidence = _evidence(column) | evidence
    if len(evidence) == 1:
        return next(iter(evidence))
    row, text = max(evidence.values()) if evidence else with_comma
    if evidence:
        raise InputError(f"{table.place(row)}: {clipped(text)} has another decimal mark than the rows before it.")
    raise InputError(
        f"{table.place(row)}: the comma in {clipped(text)} may mark decimals or thousands. "
        'Say which: under [system], set decimal = "," or decimal = ".".'
    )


def _plain(column: Column, decimal: str | None) -> Floats | None:
    """The column, if it needs no second look."""
    if column.dtype.kind in "fiub" or (column.dtype.kind in "OUS" and decimal != ","):
        with suppress(TypeError, ValueError, OverflowError):
            return np.asarray(column, dtype=np.float64)
    return None


def numbers(table: Table, positions: Sequence[int], decimal: str | None, marks: Sequence[str | float]) -> Floats:
    """Some columns as numbers, with NaN where a value is missing, or is one of the `marks` in any spelling."""
    plain = {at: _plain(table.columns[at], decimal) for at in positions}
    if any(column is None for column in plain.values()):
        texts = {at: _TextColumn(table.columns[at]) for at in positions if table.columns[at].dtype.kind not in "fiub"}
        mark = decimal or _decimal_mark(table, list(texts.values()))
        for at, column in texts.items():
            plain[at], wrong = column.parsed(mark)
            if wrong:
                row, text = column.row(wrong[0]), clipped(column.texts[wrong[0]])
                remedy = f"If it marks no reading, list it under [system], as in missing = [{text}]."
                remedy += f" skip = [{table.number(row)}] leaves out the line." * (table.lines is not None)
                raise InputError(f"{table.place(row)}: {text} in column {table.header[at]!r} is not a number. {remedy}")
    values = np.array([plain[at] for at in positions]).T
    values = np.where(np.isin(values, _marked_numbers(marks)), np.nan, values) if marks else values
    if np.isinf(values).any():
        row, at = np.argwhere(np.isinf(values))[0]
        name = table.header[positions[at]]
        raise InputError(f"{table.place(row)}: {name!r} is infinite. Write NaN there to drop the row.")
    return values


def _discrete_values(table: Table, at: int, axis: DiscreteAxis, decimal: str | None) -> Floats:
    """A column of a discrete axis, with NaN where it has none. It may have names in any letter case, or numbers."""
    codes, cells = distinct_cells(table.columns[at])
    exact, values = dict(zip(axis.names, axis.values, strict=False)), np.full(len(cells) + 1, np.nan)
    loose = {"false": 0.0, "true": 1.0} | {name.casefold(): value for name, value in exact.items()}
    if len({name.casefold() for name in exact}) < len(exact):
        loose = {}
    for code, text in enumerate(map(text_of, cells)):
        number = exact.get(re.sub(r"[.,]0+$", "", text), loose.get(text.casefold()))
        if number is None and is_missing(text):
            continue
        with suppress(ValueError):
            number = float(text.replace(decimal or ",", ".").translate(_TIDY)) if number is None else number
        if number is None or not axis.has(np.array(number)):
            raise InputError(
                f"{table.place(int(np.argmax(codes == code)))}: {clipped(text)} in column {table.header[at]!r} is no "
                f"value of that axis. {suggest(text, axis.labels)}"
            )
        values[code] = axis.nearest(np.array(number))
    return values[codes]


def loose_numbers(column: Column, decimal: str | None) -> Floats | None:
    """A column as numbers with NaN for junk, or None if most of it is no numbers. It never refuses."""
    values = _plain(column, decimal)
    if values is None:
        if column.dtype.kind in "cmM":
            return None
        if len(column) > 2000 and loose_numbers(column[:: len(column) // 500], decimal) is None:
            return None
        texts = _TextColumn(column)
        values, wrong = texts.parsed(decimal or ("," if list(_evidence(texts)) == [","] else "."))
        if np.isin(texts.codes, wrong).sum() > np.isfinite(values).sum():
            return None
    return np.where(np.isinf(values), np.nan, values)


def _sides(column: Column) -> tuple[Ints, Column]:
    """-1 for a cell below the range and 1 for one above, and the column with the limit, or nothing, in those cells."""
    codes, cells = distinct_cells(column)
    matches = [*(CENSORED.fullmatch(text_of(cell)) for cell in cells), None]
    sides = np.array([0 if not match else -1 if match["low"] or match["less"] else 1 for match in matches])[codes]
    return sides, np.where(sides, np.array([match and match["limit"] for match in matches], object)[codes], column)


def _limit(values: Floats, sides: Ints, side: int) -> float:
    """A sensor's limit: the innermost that is written, or else the outermost reading."""
    written = values[(sides == side) & np.isfinite(values)]
    return float(side * (np.min(side * written) if len(written) else np.nanmax(side * values, initial=-np.inf)))


def parse_readings(table: Table, wanted: Wanted, decimal: str | None) -> tuple[Floats, Ints]:
    """The axes, any next states and the inputs as columns, and the side of each cell. An input is never censored."""
    places = [table.roles[role][0] for role in wanted.numeric if role in table.roles]
    columns, sides = list(table.columns), np.zeros((len(table), len(places) - len(wanted.inputs)), dtype=np.int8)
    for number, at in enumerate(places[: sides.shape[1]]):
        if axis := wanted.discrete.get(wanted.axes[number % len(wanted.axes)]):
            columns[at] = _discrete_values(table, at, axis, decimal)
        elif columns[at].dtype.kind in "OUS":
            sides[:, number], columns[at] = _sides(columns[at])
    return numbers(replace(table, columns=columns), places, decimal, wanted.missing or ()), sides


def put_at_limits(readings: list[tuple[Floats, Ints]], wanted: Wanted) -> JsonObject:
    """Put censored readings at their limit, in place and alike in all runs. Return each side's limit and count."""
    censored: JsonObject = {}
    for number, axis in enumerate(wanted.axes):
        columns = [(v[:, at], s[:, at]) for v, s in readings for at in range(number, s.shape[1], len(wanted.axes))]
        values, sides = map(np.concatenate, zip(*columns, strict=True))
        limits = {side: _limit(values, sides, side) if side in sides else side * np.inf for side in (-1, 1)}
        if not limits[-1] < limits[1]:
            raise InputError(f"The log's censored readings of {axis!r} leave no range for its other readings.")
        for word, side in (("below", -1), ("above", 1)):
            if count := int(np.sum((sides == side) | (side * values > side * limits[side]))):
                censored.setdefault(axis, {})[word] = {"limit": limits[side], "readings": count}
                warn(
                    f"{axis} is censored {word} {limits[side]:g}, and was put at that limit in {count:,} of its "
                    "readings. The bounds are about the readings, and cannot tell how far beyond it the state goes."
                )
                for column, column_sides in columns:
                    column[(column_sides == side) | (side * column > side * limits[side])] = limits[side]
    return censored
