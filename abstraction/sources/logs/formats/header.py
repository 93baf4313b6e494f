"""Where the header of delimited text is, and how its fields are separated."""

import csv
import io
import re
from dataclasses import dataclass
from itertools import islice, pairwise

from abstraction.runtime.errors import InputError
from abstraction.runtime.progress import warn
from abstraction.sources.logs.columns import Wanted
from abstraction.sources.logs.formats.table import HEADER_WITHIN_LINES

_DELIMITERS = (",", ";", "\t", "|", " ")


@dataclass(frozen=True)
class Header:
    """With `has_labels`, every row starts with a label that the header has no field for, as R writes it."""

    line: int
    delimiter: str
    fields: list[str]
    has_labels: bool = False

    @property
    def titles(self) -> list[str]:
        return [""] * self.has_labels + [field.strip() for field in self.fields]

    @property
    def width(self) -> int:
        return max(at for at, title in enumerate(self.titles) if title) + 1


def fields_of(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " or not line.strip(" \n") else line
    return next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])


def _opens_table(below: list[str], width: int) -> bool:
    """A title may name the axes too, but the line below it does not have as many words, some of them numbers."""
    fields = fields_of(below[0], " ") if below else []
    is_labelled = len(fields) == width + 1 and below[0].startswith('"')
    has_number = any(re.fullmatch(r"[-+\u2212]?[\d.,]+(e.*)?|nan?", field, re.I) for field in fields)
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


def find_header(text: bytes, wanted: Wanted, name: str) -> Header:
    """The first line that names every axis. Lines above it are a title."""
    lines = [line.decode() for line in islice(io.BytesIO(text), 2 * HEADER_WITHIN_LINES)]
    nearest: tuple[tuple[int, int], int, list[str]] = ((-1, 0), 1, [])
    for number, line in enumerate(lines[:HEADER_WITHIN_LINES], 1):
        below = [row for row in lines[number:] if row.strip()]
        for delimiter in _DELIMITERS:
            fields = fields_of(line.lstrip("#% "), delimiter)
            if delimiter == " " and not _opens_table(below, len(fields)):
                continue
            found = wanted.axes_in(fields)
            if found == len(wanted.axes):
                return _header(number, delimiter, fields, [row for row in below if row[0] != "#"], name)
            nearest = max(nearest, ((found, min(len(fields), 2)), number, fields), key=lambda entry: entry[0])
    if not nearest[2]:
        raise InputError(f"{name}: the file is empty.")
    raise wanted.absent_axis(nearest[2], f"{name}:{nearest[1]}")
