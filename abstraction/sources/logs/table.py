"""Columns of a log, from delimited text as people save it, from NumPy files, or from Python objects."""

import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from abstraction.runtime.arrays import as_points
from abstraction.runtime.errors import InputError, clipped, suggest
from abstraction.runtime.files import NUMPY_FILE_FAULTS, read_text, size_of
from abstraction.runtime.limits import MAX_FILE_BYTES, require_memory
from abstraction.runtime.progress import warn

if TYPE_CHECKING:
    from _csv import Reader

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN_LINES = 200
_BYTES_PER_CHARACTER = 12


@dataclass(frozen=True)
class Table:
    """The wanted columns that were found. `lines` numbers the rows, if they came from text."""

    name: str
    columns: dict[str, ArrayLike]
    lines: Sequence[int] | None = None

    def place(self, row: int) -> str:
        return f"{self.name}, row {row}" if self.lines is None else f"{self.name}:{self.lines[row]}"


def folded(name: object) -> str:
    """A name without letter case, spacing or the like."""
    return re.sub(r"[\s_\-]+", "", unicodedata.normalize("NFKC", str(name))).strip("#%'\"").casefold()


def _wanted(axes: Sequence[str]) -> list[str]:
    return [*axes, *(f"{axis}_next" for axis in axes), "action", "episode"]


def _match(header: Sequence[object], axes: Sequence[str], place: str) -> dict[str, int]:
    """The position of each wanted column. An exact name wins over a loose one."""
    wanted, found = _wanted(axes), {}
    names = [str(name).strip() for name in header]
    for name in wanted:
        exact = [at for at, given in enumerate(names) if given == name]
        loose = [at for at, given in enumerate(names) if folded(given) == folded(name) and given not in wanted]
        if len(exact or loose) > 1:
            raise InputError(f"{place}: {len(exact or loose)} columns could be {name!r}. Rename all but one.")
        if exact or loose:
            found[name] = (exact or loose)[0]
    return found


def _missing_column(place: str, header: Sequence[object], axes: Sequence[str]) -> InputError:
    axis = next(axis for axis in axes if axis not in _match(header, axes, place))
    known = [str(name).strip() for name in header if str(name).strip() not in _wanted(axes)]
    return InputError(
        f"{place}: no column is called {axis!r}, as that axis is. {suggest(axis, known or map(str, header))}"
    )


def _reader(lines: Iterable[str], delimiter: str) -> "Reader":
    lines = (" ".join(line.split()) if delimiter == " " or not line.strip(" \n") else line for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _fields(line: str, delimiter: str) -> list[str]:
    return next(_reader([line[:100_000]], delimiter), [])


def _find_header(text: str, axes: Sequence[str], name: str) -> tuple[int, str, list[str]]:
    """Its line number, the delimiter and its fields. Lines above it are a title."""
    nearest: tuple[tuple[int, int], int, list[str]] = ((-1, 0), 1, [])
    for number, line in enumerate(islice(io.StringIO(text), _HEADER_WITHIN_LINES), 1):
        for delimiter in _DELIMITERS:
            fields = _fields(line.lstrip("#% "), delimiter)
            if delimiter == " " and not _opens_table(text, number, len(fields)):
                continue
            found = sum(axis in map(str.strip, fields) or folded(axis) in map(folded, fields) for axis in axes)
            if found == len(axes):
                # With one column nothing is delimited, and a comma is a decimal one.
                return number, ";" if len(fields) == 1 else delimiter, fields
            nearest = max(nearest, ((found, min(len(fields), 2)), number, fields), key=lambda entry: entry[0])
    if not nearest[2]:
        raise InputError(f"{name}: the file is empty.")
    raise _missing_column(f"{name}:{nearest[1]}", nearest[2], axes)


def _opens_table(text: str, number: int, width: int) -> bool:
    """A title may name the axes too, but the line below it does not have as many words, some of them numbers."""
    below = next((line for line in islice(io.StringIO(text), number, None) if line.strip()), "")
    fields = _fields(below, " ")
    return len(fields) == width and any(re.fullmatch(r"[-+\u2212]?[\d.,]+(e.*)?|nan?", f, re.I) for f in fields)


def _rows(text: str, start: int, delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    reader = _reader(islice(io.StringIO(text), start, None), delimiter)
    reader_start = start
    try:
        for row in reader:
            if start + reader.line_num - reader_start > 20:
                raise csv.Error("a quote is not closed")
            reader_start = start + reader.line_num
            yield reader_start, row
    except csv.Error as error:
        raise InputError(f"{name}:{reader_start + 1}: this row cannot be split into fields: {error}.") from None


def _from_text(path: Path, axes: Sequence[str], encoding: str | None) -> Table:
    require_memory(_BYTES_PER_CHARACTER * size_of(path, MAX_FILE_BYTES), f"Reading {path}", "Save it as .npz.")
    text, name = read_text(path, MAX_FILE_BYTES, encoding), str(path)
    start, delimiter, header = _find_header(text, axes, name)
    positions = _match(header, axes, f"{name}:{start}")
    width = max(at for at, title in enumerate(header) if title.strip()) + 1
    only_states = sum(map(bool, header)) == len(axes)
    rows, lines, blank = [], [], []
    for line, row in _rows(text, start, delimiter, name):
        # A comment may be a row that was struck out, or a spreadsheet's error. Then it is a gap, like a second header.
        is_comment = bool(row) and row[0].startswith("#")
        if is_comment and (len(row) < width or (width == 1 and row[0].startswith("# "))):
            continue
        if is_comment or row == header:
            rows.append([""] * len(positions))
            lines.append(line)
            continue
        # Empty fields are a missing reading if the table holds nothing else, and otherwise a blank row.
        if not "".join(row).strip() and not (only_states and (len(row) > 1 or row == [""] * width)):
            blank.append(line)
            continue
        if "".join(row[len(header) :]).strip() or (delimiter == " " and len(row) < width):
            hint = " With decimal commas, separate the fields by semicolons." if delimiter == "," else ""
            raise InputError(f"{name}:{line}: the row has {len(row)} fields, and the header has {len(header)}.{hint}")
        row += [""] * (width - len(row))
        rows.append([row[at] for at in positions.values()])
        lines.append(line)
    within = [line for line in blank if lines and lines[0] < line < lines[-1]]
    if width == 1 and within:
        warn(
            f"{name}:{within[0]}: {len(within)} blank lines were skipped. If one is a missing reading, write NaN there."
        )
    return Table(name, {column: [row[at] for row in rows] for at, column in enumerate(positions)}, lines)


def _from_arrays(arrays: Sequence[ArrayLike], axes: Sequence[str], name: str) -> dict[str, ArrayLike]:
    """States alone, or states and next states, or those and actions."""
    if not 1 <= len(arrays) <= 3:
        raise InputError(f"{name}: expected (states, next_states) or (states, next_states, actions).")
    shape: tuple[int, ...] = getattr(arrays[0], "shape", ())
    if len(arrays) == 1 and len(shape) == 2 and len(axes) not in shape and shape[1] == 2 * len(axes):
        warn(f"{name}: its {shape[1]} columns were read as the states, then the next states.")
        arrays = np.hsplit(arrays[0], 2)
    columns: dict[str, ArrayLike] = {} if len(arrays) < 3 else {"action": arrays[2]}
    for suffix, array in zip(("", "_next"), arrays, strict=False):
        columns |= zip((axis + suffix for axis in axes), as_points(array, len(axes), name).T, strict=True)
    return columns


def _from_object(data: Any, axes: Sequence[str], name: str) -> Table:
    header = getattr(data, "columns", None)
    if header is None:
        header = list(data) if isinstance(data, Mapping) else getattr(getattr(data, "dtype", None), "names", None)
    if header is None:
        return Table(name, _from_arrays(data if isinstance(data, tuple) else (data,), axes, name))
    header = list(header)
    columns = {column: data[header[at]] for column, at in _match(header, axes, name).items()}
    if "states" in header and not set(axes) <= columns.keys():
        columns |= _from_arrays([data[key] for key in ("states", "next_states") if key in header], axes, name)
        columns |= {key: data[f"{key}s"] for key in ("action", "episode") if f"{key}s" in header}
    if not set(axes) <= columns.keys():
        raise _missing_column(name, header, axes)
    return Table(name, columns)


def _from_numpy(path: Path, axes: Sequence[str]) -> Table:
    size_of(path, MAX_FILE_BYTES)
    try:
        if not zipfile.is_zipfile(path):
            # Mapped, so that a header that lies about the size allocates nothing.
            return _from_object(np.load(path, mmap_mode="r", allow_pickle=False), axes, str(path))
        with np.load(path, allow_pickle=False) as stored:
            require_memory(4 * sum(member.file_size for member in stored.zip.infolist()), f"Unpacking {path}")
            only = stored[stored.files[0]] if stored.files == ["arr_0"] else stored
            return _from_object(only, axes, str(path))
    except InputError:
        raise
    except NUMPY_FILE_FAULTS as error:
        problem = (
            "it holds pickled objects, which could run code" if "pickle" in str(error) else clipped(str(error), 100)
        )
        raise InputError(f"{path}: this is not a readable NumPy file: {problem}.") from None


def load_table(data: object, axes: Sequence[str], encoding: str | None = None) -> Table:
    if not isinstance(data, Path):
        return _from_object(data, axes, "The data")
    if data.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{data}: spreadsheets are not read. Save it as CSV.")
    return _from_numpy(data, axes) if data.suffix.lower() in (".npy", ".npz") else _from_text(data, axes, encoding)
