"""Where the header and the units of a table are, if it has any, and how the fields of text are separated."""

import csv
import io
import re
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise

from abstraction.runtime.errors import InputError
from abstraction.runtime.progress import warn
from abstraction.sources.logs.columns import Wanted, numbered_titles
from abstraction.sources.logs.formats.table import HEADER_WITHIN_LINES
from abstraction.sources.logs.formats.values import CENSORED, is_missing

WORDS_WITHIN_ROWS = 16  # Room for a few rows of words under the header, and for the numbers that show them to be so.
_DELIMITERS = (",", ";", "\t", "|", " ")
_NUMBER = re.compile(r"[-+\u2212]?[\d.,]+(e.*)?|nan?", re.I)


@dataclass(frozen=True)
class Header:
    """With `has_labels`, every row starts with a label that the header has no field for, as R writes it."""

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


def fields_of(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " or not line.strip(" \n") else line
    return next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])


def _cells(lines: list[str], delimiter: str) -> list[list[str]]:
    return [[cell.strip() for cell in fields_of(line, delimiter)] for line in lines]


def _is_reading(cell: str) -> bool:
    """A number, a date or the like, but no unit such as 1/s."""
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
    """Where no name shows the header: how many rows reach to its end, and its titles, or numbers if there is none."""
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
    """The first that most of the later lines have. Commas that may all be decimal ones need the study's word."""
    later = [line.strip() for line in lines[len(lines) // 2 :] if line.strip()]
    found = next((each for each in ";\t|," if sum(each in line for line in later) > len(later) / 2), " ")
    words = [word for line in later for word in line.split() if "," in word]
    if found != "," or decimal == "." or not all(re.fullmatch(r"[-+]?\d+,\d+", word) for word in words):
        return found
    if decimal is None:
        raise InputError(f'{name}: its commas may mark decimals or part columns. Set decimal = "," or decimal = ".".')
    return " "


def _opens_table(below: list[str], width: int, wanted: Wanted) -> bool:
    """A title may name the axes too, but the line below it does not have as many words, some of them numbers."""
    below = below[words_under(_cells(below[:WORDS_WITHIN_ROWS], " "), numbered_titles(width), wanted)[0] :]
    fields = fields_of(below[0], " ") if below else []
    is_labelled = len(fields) == width + 1 and below[0].startswith('"')
    has_number = any(
        _NUMBER.fullmatch(field) or CENSORED.fullmatch(field) or field in (wanted.missing or ()) for field in fields
    )
    return (len(fields) == width or is_labelled) and has_number


def _has_labels(below: list[str], delimiter: str, width: int, place: str) -> bool:
    rows = [fields_of(line, delimiter) for line in below]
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


def _header(number: int, delimiter: str, fields: list[str], below: list[str], name: str) -> Header:
    if len(fields) == 1:
        # With one column nothing is delimited but a row label, and a comma is a decimal one.
        label = re.match(r'"[^"]*"([,;\t ])\S', below[0]) if below else None
        delimiter = label[1] if label else ";"
    return Header(number, delimiter, fields, _has_labels(below, delimiter, len(fields), f"{name}:{number}"))


def _header_by_names(lines: list[str], wanted: Wanted, name: str) -> Header:
    """The first line that names every axis. Lines above it are a title."""
    nearest: tuple[tuple[int, int], int, list[str]] = ((-1, 0), 1, [])
    for number, line in enumerate(lines[:HEADER_WITHIN_LINES], 1):
        below = [row for row in lines[number:] if row.strip()]
        for delimiter in _DELIMITERS:
            fields = fields_of(line.lstrip("#% "), delimiter)
            if delimiter == " " and not _opens_table(below, len(fields), wanted):
                continue
            found = wanted.axes_in(fields)
            if found == len(wanted.axes):
                return _header(number, delimiter, fields, [row for row in below if row[0] != "#"], name)
            nearest = max(nearest, ((found, min(len(fields), 2)), number, fields), key=lambda entry: entry[0])
    if not nearest[2]:
        raise InputError(f"{name}: the file is empty.")
    raise wanted.absent_axis(nearest[2], f"{name}:{nearest[1]}")


def find_header(text: bytes, wanted: Wanted, name: str, decimal: str | None) -> Header:
    lines = [line.decode() for line in islice(io.BytesIO(text), 2 * HEADER_WITHIN_LINES)]
    lines = ["\n" if number in wanted.skip else line for number, line in enumerate(lines, 1)]
    if wanted.is_by_number:
        # A comment may be the header, unless it has a number.
        bare = ["" if re.match(r"[#%].*(?<!\w)\d", line) else line.lstrip("#%") for line in lines]
        delimiter = _delimiter(bare, name, decimal)
        line, titles = header_by_cells(_cells(bare, delimiter), name)
        header = Header(line, delimiter, titles)
    else:
        header = _header_by_names(lines, wanted, name)
    below = [at for at in range(header.line, len(lines)) if lines[at].strip(f"\n {header.delimiter}")[:1] not in "#"]
    rows = _cells([lines[at] for at in below[:WORDS_WITHIN_ROWS]], header.delimiter)
    count, units = words_under(rows, header.titles, wanted)
    return replace(header, line=below[count - 1] + 1 if count else header.line, units=units, named_in=header.line)
