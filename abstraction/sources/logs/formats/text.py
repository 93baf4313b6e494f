"""Delimited text as people save it. pandas reads the rows, once the few lines that are no plain rows are sorted out."""

import csv
import io
import re
import warnings
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from abstraction.runtime.arrays import Column, Ints, Mask
from abstraction.runtime.errors import InputError
from abstraction.runtime.limits import require_memory
from abstraction.runtime.progress import warn
from abstraction.sources.logs.columns import Wanted
from abstraction.sources.logs.formats.header import Header, find_header
from abstraction.sources.logs.formats.table import EXACT_INTEGERS, Table, read_as

_MOST_LINES_IN_A_ROW = 20  # A quoted note may span lines. One longer than this is taken for an open quote.
_BLOCK_LINES = 100_000  # It bounds the temporary arrays of a count.


class _Lines:
    """Line i, counted from 0, is text[starts[i] : starts[i + 1]]."""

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
                found = np.flatnonzero(self.codes[starts[0] : starts[-1]] == ord(character))
                counts[first : first + _BLOCK_LINES] = np.diff(np.searchsorted(found, starts - starts[0]))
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


def _suspects(lines: _Lines, header: Header) -> list[int]:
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
    """Its fields, and how many lines it takes."""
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


def _plain_rows(text: bytes, header: Header, only_states: bool, skip: Collection[int], name: str) -> tuple[bytes, Ints]:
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


def _parsed(body: bytes, header: Header, as_text: Collection[int], **options: Any) -> dict[int, Column]:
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
    """One empty cell makes floats of a column of integers, and large ids do not survive that."""
    return column.dtype.kind == "i" or (column.dtype.kind == "f" and not (np.abs(column) >= EXACT_INTEGERS).any())


def _columns(body: bytes, header: Header, as_text: set[int]) -> list[Column]:
    """Numbers where a whole column is plainly that, and else the text as it stands."""
    body = header.delimiter.join(map(str, range(len(header.titles)))).encode() + b"\n" + body
    sample = _parsed(body, header, as_text, nrows=1000)
    as_text = {at for at, column in sample.items() if column.dtype.kind not in "fi"}
    columns = _parsed(body, header, as_text)
    if mixed := [at for at, column in columns.items() if at not in as_text and not _is_plain(column)]:
        columns |= _parsed(body, header, mixed, usecols=mixed)
    return list(columns.values())


def text_table(text: bytes, name: str, wanted: Wanted, decimal: str | None) -> Table:
    header = find_header(text, wanted, name, decimal)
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
