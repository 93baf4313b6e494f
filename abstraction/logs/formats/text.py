"""Delimited text as people save it: its separator, its header, its units and its rows."""

import csv
import io
import re
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from abstraction.logs.columns import Wanted, numbered_titles
from abstraction.logs.formats.table import CENSORED, EXACT_INTEGERS, HEADER_WITHIN_LINES, Table, is_missing, read_as
from abstraction.runtime.arrays import Column, Ints, Mask
from abstraction.runtime.errors import InputError
from abstraction.runtime.limits import require_memory
from abstraction.runtime.progress import warn

WORDS_WITHIN_ROWS = 16  # Room for a few rows of words under the header, and for the numbers that show them to be so.
_DELIMITERS = (",", ";", "\t", "|", " ")
_NUMBER = re.compile(r"[-+\u2212]?[\d.,]+(e.*)?|nan?", re.I)
_MOST_LINES_IN_A_ROW = 20  # A quoted note may span lines. One longer than this is taken for an open quote.
_BLOCK_LINES = 100_000  # It bounds the temporary arrays of a count.


@dataclass(frozen=True)
class _Header:
    """A table's titles. If it `has_labels`, each row starts with one that the header has no field for, as in R."""

    line: int
    delimiter: str
    fields: list[str]
    has_labels: bool = False
    units: dict[str, str] = field(default_factory=dict)  # If there are any, `line` is the last with words.
    named_in: int = 0  # The line of the titles.

    @property
    def titles(self) -> list[str]:
        return [""] * self.has_labels + [field.strip() for field in self.fields]

    @property
    def width(self) -> int:
        return max(at for at, title in enumerate(self.titles) if title) + 1


def _fields(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " or not line.strip(" \n") else line
    return next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])


def _cells(lines: list[str], delimiter: str) -> list[list[str]]:
    return [[cell.strip() for cell in _fields(line, delimiter)] for line in lines]


def _is_reading(cell: str) -> bool:
    """Whether a cell is a number, a date or the like, but no unit such as 1/s."""
    return bool(re.match(r"[-+\u2212]?[.,]?\d(?!/[^\W\d])|[-+]?inf$", cell, re.I) or CENSORED.fullmatch(cell))


def _has_word_for_number(row: list[str], later: list[list[str]]) -> bool:
    words = [at for at, cell in enumerate(row) if not is_missing(cell) and not _is_reading(cell)]
    columns = ([other[at] for other in later if at < len(other) and not is_missing(other[at])] for at in words)
    return any(column and all(map(_is_reading, column)) for column in columns)


def words_under(below: list[list[str]], titles: list[str], wanted: Wanted) -> tuple[int, dict[str, str]]:
    """How many rows below the header have no reading, if one has a word where later rows have numbers.

    And the units by title, which are the first of those rows.
    """
    count = next((at for at, row in enumerate(below) if any(map(_is_reading, row))), 0)
    later = [[cell * (cell not in (wanted.missing or ())) for cell in row] for row in below[count : count + 5]]
    wordy = [at for at in range(count) if _has_word_for_number(below[at], later)]
    units = (
        {title: cell for title, cell in zip(titles, below[0], strict=False) if cell and cell != title} if wordy else {}
    )
    # If it names the axes in other places, it may be the header, and the row above it a title.
    if not units or (not wanted.is_by_number and wanted.axes_in(list(units.values())) == len(wanted.axes)):
        return 0, {}
    return wordy[-1] + 1, units


def header_by_cells(rows: list[list[str]], name: str) -> tuple[int, list[str]]:
    """How many rows reach to the end of a header that no name shows, and its titles, or numbers if there is none."""
    filled = [at for at, row in enumerate(rows) if any(row)]
    later = [rows[at] for at in filled[len(filled) // 2 :]]
    if not later:
        raise InputError(f"{name}: the file is empty.")
    full = [at for at in filled if len(rows[at]) >= min(map(len, later[:-1] or later))]
    start = next(at for at in full if not _has_word_for_number(rows[at], later))
    titles = numbered_titles(max(map(len, later)))
    if any(_NUMBER.fullmatch(cell) for row in rows[:start] for cell in row):
        warn(f"{name}:{start + 1}: the readings were taken to start here, though there are numbers further up.")
    numbering = [str(at) for at in range(len(titles))]  # As pandas heads columns that have no names.
    if len(titles) > 1 and rows[start] in (numbering, ["", *numbering[:-1]]):
        warn(f"{name}:{start + 1}: this row was taken for readings. If it only numbers the columns, remove it.")
    if not (above := [at for at in full if at < start and len(rows[at]) <= len(titles)]):
        return start, titles
    header = max(above[-2:], key=lambda at: sum(map(bool, rows[at])))  # The other is a title, or has the units.
    return header + 1, [cell or title for cell, title in zip(rows[header], titles, strict=False)]


def _delimiter(lines: list[str], name: str, decimal: str | None) -> str:
    """The first delimiter that most of the later lines have. If all commas may be decimal ones, the study must say."""
    later = [line.strip() for line in lines[len(lines) // 2 :] if line.strip()]
    delimiter = next((each for each in ";\t|," if sum(each in line for line in later) > len(later) / 2), " ")
    words = [word for line in later for word in line.split() if "," in word]
    if delimiter != "," or decimal == "." or not all(re.fullmatch(r"[-+]?\d+,\d+", word) for word in words):
        return delimiter
    if decimal is None:
        raise InputError(f'{name}: its commas may mark decimals or part columns. Set decimal = "," or decimal = ".".')
    return " "


def _opens_table(below: list[str], width: int, wanted: Wanted) -> bool:
    """Whether the line below has as many words, some of them numbers. A title may name the axes too, but has none."""
    below = below[words_under(_cells(below[:WORDS_WITHIN_ROWS], " "), numbered_titles(width), wanted)[0] :]
    fields = _fields(below[0], " ") if below else []
    is_labelled = len(fields) == width + 1 and below[0].startswith('"')
    has_number = any(
        _NUMBER.fullmatch(field) or CENSORED.fullmatch(field) or field in (wanted.missing or ()) for field in fields
    )
    return (len(fields) == width or is_labelled) and has_number


def _has_labels(below: list[str], delimiter: str, width: int, place: str) -> bool:
    rows = [_fields(line, delimiter) for line in below]
    if not rows or any(len(row) != width + 1 for row in rows) or not any(row[-1].strip() for row in rows):
        return False
    if len({row[0] for row in rows}) < len(rows):
        return False
    # A decimal comma gives a field too many as well, but then no number has a point.
    may_be_split = delimiter == "," and not any(re.fullmatch(r"-?\d*\.\d+", field) for row in rows for field in row)
    may_be_split &= all(any(a.lstrip("-").isdigit() and b.isdigit() for a, b in pairwise(row[1:])) for row in rows)
    if all(line.startswith('"') for line in below):
        return not may_be_split or all(row[0].isdigit() for row in rows)
    if may_be_split or [row[0] for row in rows] != [str(number + 1) for number in range(len(rows))]:
        return False
    if delimiter == "," and all(row[1].isdigit() for row in rows):
        return False
    warn(f"{place}: the rows have one field more than the header. The first was taken for a row label.")
    return True


def _header(number: int, delimiter: str, fields: list[str], below: list[str], name: str) -> _Header:
    if len(fields) == 1:
        # With one column nothing is delimited but a row label, and a comma is a decimal one.
        label = re.match(r'"[^"]*"([,;\t ])\S', below[0]) if below else None
        delimiter = label[1] if label else ";"
    return _Header(number, delimiter, fields, _has_labels(below, delimiter, len(fields), f"{name}:{number}"))


def _header_by_names(lines: list[str], wanted: Wanted, name: str) -> _Header:
    """The first line that names every axis. Lines above it are a title."""
    nearest: tuple[tuple[int, int], int, list[str]] = ((-1, 0), 1, [])
    for number, line in enumerate(lines[:HEADER_WITHIN_LINES], 1):
        below = [row for row in lines[number:] if row.strip()]
        for delimiter in _DELIMITERS:
            fields = _fields(line.lstrip("#% "), delimiter)
            if delimiter == " " and not _opens_table(below, len(fields), wanted):
                continue
            named = wanted.axes_in(fields)
            if named == len(wanted.axes):
                return _header(number, delimiter, fields, [row for row in below if row[0] != "#"], name)
            nearest = max(nearest, ((named, min(len(fields), 2)), number, fields), key=lambda entry: entry[0])
    if not nearest[2]:
        raise InputError(f"{name}: the file is empty.")
    raise wanted.absent_axis(nearest[2], f"{name}:{nearest[1]}")


def _find_header(text: bytes, wanted: Wanted, name: str, decimal: str | None) -> _Header:
    lines = [line.decode() for line in islice(io.BytesIO(text), 2 * HEADER_WITHIN_LINES)]
    lines = ["\n" if number in wanted.skip else line for number, line in enumerate(lines, 1)]
    if wanted.is_by_number:
        # A comment may be the header, unless it has a number.
        bare = ["" if re.match(r"[#%].*(?<!\w)\d", line) else line.lstrip("#%") for line in lines]
        delimiter = _delimiter(bare, name, decimal)
        line, titles = header_by_cells(_cells(bare, delimiter), name)
        header = _Header(line, delimiter, titles)
    else:
        header = _header_by_names(lines, wanted, name)
    below = [at for at in range(header.line, len(lines)) if lines[at].strip(f"\n {header.delimiter}")[:1] not in "#"]
    rows = _cells([lines[at] for at in below[:WORDS_WITHIN_ROWS]], header.delimiter)
    count, units = words_under(rows, header.titles, wanted)
    return replace(header, line=below[count - 1] + 1 if count else header.line, units=units, named_in=header.line)


class _Lines:
    """The lines of a text. Line i, counted from 0, is text[starts[i] : starts[i + 1]]."""

    def __init__(self, text: bytes) -> None:
        self.text, self.codes = text, np.frombuffer(text, np.uint8)
        self.starts = np.append(0, np.flatnonzero(self.codes == ord("\n")) + 1)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def count(self, character: str) -> Ints:
        counts = np.zeros(len(self), np.int32)
        if character.encode() in self.text:
            for first in range(0, len(self), _BLOCK_LINES):
                starts = self.starts[first : first + _BLOCK_LINES + 1]
                hits = np.flatnonzero(self.codes[starts[0] : starts[-1]] == ord(character))
                counts[first : first + _BLOCK_LINES] = np.diff(np.searchsorted(hits, starts - starts[0]))
        return counts

    def onward(self, first: int) -> Iterator[str]:
        """More lines than a row may take, even at the end of the text, so that an open quote shows."""
        for line in range(first, first + _MOST_LINES_IN_A_ROW + 1):
            yield self.text[self.starts[line] : self.starts[line + 1]].decode() if line < len(self) else "\n"

    def only(self, kept: Mask, emptied: Mask) -> bytes:
        """The text of the kept lines. Those that are emptied keep their newline."""
        first = int(np.argmax(kept))
        if kept[first:].all() and not emptied.any():
            return self.text[self.starts[first] : self.starts[-1]]
        wanted = np.repeat(kept & ~emptied, np.diff(self.starts))
        wanted[self.starts[1:][emptied] - 1] = True
        return self.codes[wanted].tobytes()


def _suspects(lines: _Lines, header: _Header) -> list[int]:
    """The lines that may be comments, blank, a second header, too long, or the start of a field of several lines."""
    fields = lines.count(header.delimiter) + 1
    odd = (fields > len(header.titles)) | (lines.count('"') % 2 == 1)
    if header.delimiter == " ":
        odd |= (fields < header.width) | (lines.count('"') > 0)
    first_title = re.escape(next(title for title in header.titles if title).encode())
    filler = rb'(?:[ \t"' + header.delimiter.encode() + rb"]|\xc2\xa0|\xef\xbb\xbf)*+"
    ends = [match.end() for match in re.finditer(rb"\n(?=" + filler + rb"(?:[#\n]|" + first_title + b"))", lines.text)]
    odd[np.searchsorted(lines.starts, ends)] = True
    return (header.line + np.flatnonzero(odd[header.line :])).tolist()


def _row_at(lines: _Lines, line: int, delimiter: str, name: str) -> tuple[list[str], int]:
    """The fields of the row that starts in a line, and how many lines it takes."""
    reader = csv.reader(lines.onward(line), delimiter=delimiter, skipinitialspace=True)
    try:
        row = next(reader)
        if reader.line_num > _MOST_LINES_IN_A_ROW and line == len(lines) - 1:
            warn(f"{name}:{line + 1}: the last row breaks off inside a quote, and was left out.")
            return [], 1
        if reader.line_num > _MOST_LINES_IN_A_ROW:
            raise csv.Error("a quote is not closed")
    except csv.Error as error:
        raise InputError(f"{name}:{line + 1}: this row cannot be split into fields: {error}.") from None
    return (row if next(lines.onward(line)).strip(" \n") else []), reader.line_num


def _plain_rows(
    text: bytes, header: _Header, only_states: bool, skip: Collection[int], name: str
) -> tuple[bytes, Ints]:
    """The rows alone, with an empty line for each break in the recording, and their line numbers."""
    lines, width = _Lines(text), header.width
    kept = np.arange(len(lines)) >= header.line
    is_break, continued, blank = np.zeros_like(kept), np.zeros_like(kept), np.zeros_like(kept)
    is_skipped = np.isin(np.arange(len(lines)) + 1, list(skip))
    for line in _suspects(lines, header):
        if continued[line] or is_skipped[line]:
            continue
        row, taken = _row_at(lines, line, header.delimiter, name)
        continued[line + 1 : line + taken] = True
        # A comment may be a row that was struck out, or a spreadsheet's error. That is a break, like a second header.
        is_comment = bool(row) and row[0].startswith("#")
        if is_comment and (len(row) < width or (width == 1 and row[0].startswith("# "))):
            kept[line : line + taken] = False
        elif is_comment or [field.lstrip("\ufeff") for field in row] == header.fields:
            is_break[line], kept[line + 1 : line + taken] = True, False
        elif not "".join(row).strip():
            # Empty fields are a missing reading if the table holds nothing else, and otherwise a blank row.
            is_break[line] = only_states and (len(row) > 1 or row == [""] * width)
            kept[line : line + taken] = False
            kept[line], blank[line] = is_break[line], not is_break[line]
        elif "".join(row[len(header.titles) :]).strip() or (header.delimiter == " " and len(row) < width):
            hint = " With decimal commas, separate the fields by semicolons." if header.delimiter == "," else ""
            raise InputError(
                f"{name}:{line + 1}: the row has {len(row)} fields, and the header has {len(header.fields)}.{hint}"
            )
    # A line that is skipped among the rows may have been one.
    kept &= ~is_skipped
    is_break |= is_skipped & np.maximum.accumulate(kept) & np.maximum.accumulate(kept[::-1])[::-1]
    kept |= is_break
    numbers = np.flatnonzero(kept & ~continued) + 1
    if width == 1 and len(numbers) and len(within := numbers[0] + 1 + np.flatnonzero(blank[numbers[0] : numbers[-1]])):
        warn(
            f"{name}:{within[0]}: {len(within)} blank lines were skipped. If one is a missing reading, write NaN there."
        )
    return lines.only(kept, is_break), numbers


def _parsed(body: bytes, header: _Header, as_text: Collection[int], **options: Any) -> dict[int, Column]:
    everything = range(len(header.titles))
    with warnings.catch_warnings(action="ignore"):
        frame = pd.read_csv(
            io.BytesIO(body),
            sep=header.delimiter,
            header=0,
            index_col=False,
            dtype={str(at): object for at in as_text},
            keep_default_na=False,
            na_values={str(at): ["", "NaN", "nan", "NA"] for at in everything if at not in as_text},
            skip_blank_lines=False,
            skipinitialspace=True,
            float_precision="round_trip",  # The default is off by a bit now and then.
            **{"usecols": everything} | options,
        )
    return {int(title): frame[title].to_numpy() for title in frame}


def _is_plain(column: Column) -> bool:
    """Whether a column holds its numbers exactly. One empty cell makes floats of integers, which rounds large ids."""
    return column.dtype.kind == "i" or (column.dtype.kind == "f" and not (np.abs(column) >= EXACT_INTEGERS).any())


def _columns(body: bytes, header: _Header, as_text: set[int]) -> list[Column]:
    """Numbers where a whole column is plainly that, and else the text as it stands."""
    body = header.delimiter.join(map(str, range(len(header.titles)))).encode() + b"\n" + body
    sample = _parsed(body, header, as_text, nrows=1000)
    as_text = {at for at, column in sample.items() if column.dtype.kind not in "fi"}
    columns = _parsed(body, header, as_text)
    if mixed := [at for at, column in columns.items() if at not in as_text and not _is_plain(column)]:
        columns |= _parsed(body, header, mixed, usecols=mixed)
    return list(columns.values())


def text_table(text: bytes, name: str, wanted: Wanted, decimal: str | None) -> Table:
    header = _find_header(text, wanted, name, decimal)
    roles = wanted.find(header.titles, f"{name}:{max(header.named_in, 1)}")
    if header.delimiter == " ":
        text = re.sub(rb"(?m)^ | $", b"", re.sub(rb"(?:[ \t]|\xc2\xa0)+", b" ", text))
    require_memory(16 * len(header.titles) * text.count(b"\n"), f"Reading {name}")
    text, lines = _plain_rows(text, header, sum(map(bool, header.fields)) == len(wanted.axes), wanted.skip, name)
    as_text = {at for role, positions in roles.items() if role not in wanted.numeric for at in positions}
    if wanted.time_format is None:
        as_text -= set(roles.get("time", ()))
    # Where one cell has a decimal comma, 1.234 in another is no plain number.
    has_commas = b"," in text if header.delimiter != "," else b'"' in text and re.search(rb'\d,\d+"', text)
    if decimal == "," or has_commas:
        as_text = set(range(len(header.titles)))
    with read_as("text", name):
        columns = _columns(text, header, as_text)
    if len(columns[0]) != len(lines):
        raise InputError(f"{name}: its rows cannot be told apart, since a quote is not closed.")
    return Table(name=name, header=header.titles, columns=columns, roles=roles, lines=lines, units=header.units)
