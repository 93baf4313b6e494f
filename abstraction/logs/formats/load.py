"""From what a study gives as `data` to a table for each run: NumPy, Parquet and MATLAB files, workbooks and text."""

import glob
import math
import os
import pickle
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import scipy.io
from numpy.lib import format as npy

from abstraction.logs.columns import Wanted, array_names
from abstraction.logs.formats.objects import arrow_frame, is_needed_flag, object_table
from abstraction.logs.formats.table import HEADER_WITHIN_LINES, Table, optional_library, read_as, text_of
from abstraction.logs.formats.text import WORDS_WITHIN_ROWS, header_by_cells, text_table, words_under
from abstraction.logs.log import listed
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import decoded, open_unpacked, size_of
from abstraction.runtime.limits import MAX_FILE_BYTES, require_memory
from abstraction.runtime.progress import warn

_Variables = dict[str, Any]
_Rows = list[list[object]]
_MI_COMPRESSED = 15  # MATLAB's tag for a compressed variable.

_BYTES_PER_CHARACTER = 12  # An allowance for the text, its decoded copies and the parsed columns together.
_BLOCK_BYTES = 2**24  # An archive can unpack only 16 MB past the last check of memory.
_ADVICE = "Save it as Parquet or .npz."
_SPREADSHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


def _refuse_objects(file: IO[bytes], name: str) -> None:
    """Refuse a pickle, and an array that has objects by its header."""
    if file.read(1) != pickle.PROTO:
        file.seek(0)
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        if not read_header(file)[2].hasobject:
            return
    raise InputError(f"{name}: this is not a readable NumPy file: it holds pickled objects, which could run code.")


def numpy_table(path: Path, name: str, wanted: Wanted) -> Table:
    with read_as("NumPy", name):
        if not zipfile.is_zipfile(path):
            with path.open("rb") as file:
                _refuse_objects(file, name)
            # Mapped, so that a header that lies about the size allocates nothing.
            return object_table(np.load(path, mmap_mode="r", allow_pickle=False), name, wanted)
        with np.load(path, allow_pickle=False) as stored:
            require_memory(4 * sum(member.file_size for member in stored.zip.infolist()), f"Unpacking {name}")
            arrays, parts = {}, array_names(stored.files)
            has_axes = wanted.axes_in(stored.files) == len(wanted.axes)
            has_next = bool({*wanted.ahead} & {*stored.files}) or ("next" in parts and not has_axes)
            needed = ["arr_0", "action", "actions", "episode", "episodes", *wanted.numeric]
            needed += [] if has_axes else parts.values()
            for key, member in zip(stored.files, stored.zip.namelist(), strict=True):
                try:
                    arrays[key] = stored[key]
                except ValueError:
                    # Pickled notes beside the readings do no harm, as long as they stay packed.
                    is_flag = is_needed_flag(key, wanted) and not has_next
                    if key in needed or wanted.axes_in([key]) or is_flag:
                        _refuse_objects(stored.zip.open(member), name)
                        raise
                    arrays[key] = None
        return object_table(arrays["arr_0"] if list(arrays) == ["arr_0"] else arrays, name, wanted)


def parquet_frame(path: Path, name: str) -> pd.DataFrame:
    parquet = optional_library("pyarrow.parquet", name)
    with read_as("Parquet", name), parquet.ParquetFile(path) as file:
        facts = file.metadata
        unpacked = sum(facts.row_group(at).total_byte_size for at in range(facts.num_row_groups))
        require_memory(4 * unpacked + 32 * facts.num_rows * facts.num_columns, f"Unpacking {name}")
        return arrow_frame(file.read())


def partitioned_table(folder: Path, files: list[str], name: str, wanted: Wanted) -> Table:
    """One table from Parquet files within a folder. Each folder key=value on the way to a file adds a column."""
    frames = []  # pyarrow.dataset would drop or round whatever does not fit the first file's columns.
    for file in files:
        pairs = (part.split("=", 1) for part in Path(file).parent.parts if "=" in part)
        keys = {key: None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value) for key, value in pairs}
        frame = parquet_frame(folder / file, str(folder / file))
        frames.append(frame.assign(**{key: value for key, value in keys.items() if key not in frame}))
    parts = np.repeat(np.arange(len(frames)), [len(frame) for frame in frames])
    with read_as("Parquet", name):
        return replace(object_table(pd.concat(frames), name, wanted), parts=parts)


def _matlab_size(path: Path) -> int:
    """The unpacked bytes of a version 5 file. Each variable starts with its size, and SciPy reads no further."""
    total = 0
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(128).endswith(b"IM") else ">II")
        while len(head := file.read(8)) == 8:
            kind, size = tag.unpack(head)
            end = file.tell() + size
            if kind == _MI_COMPRESSED:
                _, size = tag.unpack(zlib.decompressobj().decompress(file.read(1024), 8))
            total += size
            file.seek(end)
    return total


def _hdf5_value(item: Any, h5py: Any, name: str) -> Any:
    """A version 7.3 item as SciPy gives older ones, or None for an object. Links to other files are not followed."""
    if isinstance(item, h5py.Group):
        keys = [key for key in item if key[0] != "#" and isinstance(item.get(key, getlink=True), h5py.HardLink)]
        fields = {key: _hdf5_value(item[key], h5py, name) for key in keys}
        # Each field of a struct array is a list of references that, unlike a cell array, has no class.
        if keys and all(isinstance(fields[key], list) and "MATLAB_class" not in item[key].attrs for key in keys):
            return [dict(zip(keys, values, strict=True)) for values in zip(*fields.values(), strict=True)]
        return fields
    if {"MATLAB_object_decode", "MATLAB_empty"} & set(item.attrs) or item.external or item.is_virtual:
        return None
    require_memory(32 * math.prod(item.shape), f"Unpacking {name}")
    if h5py.check_ref_dtype(item.dtype) is h5py.Reference and sum(size > 1 for size in item.shape) < 2:
        return [_hdf5_value(item.file[reference], h5py, name) for reference in item[()].ravel()]
    if item.attrs.get("MATLAB_class") == b"char":
        texts = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in np.atleast_2d(item[()].T)]
        return texts[0] if len(texts) == 1 else np.array(texts)
    return np.squeeze(item[()].T)[()] if item.dtype.kind in "fiub" else None


def _matlab_variables(path: Path, name: str) -> _Variables:
    with read_as("MATLAB", name), path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        version, _ = scipy.io.matlab.matfile_version(file)
        if version == 2:
            h5py = optional_library("h5py", name)
            with h5py.File(path, "r") as stored:
                return _hdf5_value(stored, h5py, name)
        require_memory(16 * (_matlab_size(path) if version else path.stat().st_size), f"Unpacking {name}")
        loaded = scipy.io.loadmat(file, simplify_cells=True)
    if any(isinstance(value, scipy.io.matlab.MatlabOpaque) for value in loaded.values()):
        warn(f"{name}: its tables, datetimes and other objects cannot be read. Save them as plain arrays.")
    return {key: value for key, value in loaded.items() if not key.startswith("__")}


def _is_structs(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, dict) for item in value)


def _scopes(variables: _Variables, place: str, outer: _Variables) -> Iterator[tuple[str, _Variables, _Variables]]:
    """The file and each struct in it, with the arrays that stand outside it."""
    arrays = {key: value for key, value in variables.items() if not isinstance(value, dict) and not _is_structs(value)}
    yield place, arrays, outer
    for key, value in variables.items():
        if isinstance(value, dict):
            yield from _scopes(value, f"{place}[{key}]", outer | arrays)
        elif _is_structs(value) and all(np.isscalar(cell) or np.size(cell) < 2 for cell in value[0].values()):
            yield f"{place}[{key}]", {field: [_cell(item.get(field)) for item in value] for field in value[0]}, {}
        elif _is_structs(value):
            for number, item in enumerate(value, 1):
                yield from _scopes(item, f"{place}[{key}({number})]", outer | arrays)


def _cell(value: Any) -> Any:
    return value if np.isscalar(value) else None


def matlab_tables(path: Path, name: str, wanted: Wanted) -> list[Table]:
    """A table for each struct that has the axes. A lone matrix is read as an array."""
    variables = _matlab_variables(path, name)
    with read_as("MATLAB", name):
        scopes = list(_scopes(variables, name, {}))
    if wanted.positions:
        matrices = [each for scope in scopes for each in scope[1].values() if len(getattr(each, "shape", ())) == 2]
        if len(matrices) != 1:
            raise InputError(f"{name}: `columns` has numbers, so one matrix was expected, and it has {len(matrices)}.")
        return [object_table(matrices[0], name, wanted)]
    chosen = [scope for scope in scopes if wanted.axes_in(list(scope[1])) == len(wanted.axes) or "states" in scope[1]]
    chosen = chosen or [scope for scope in scopes if "states" in array_names(scope[1])]
    tables = [object_table(outer | arrays, place, wanted) for place, arrays, outer in chosen]
    if len(tables) > 1:
        warn(f"{name}: read {listed([table.name for table in tables])}, each as a run of its own.")
    if tables:
        return tables
    if len(variables) == 1 and not wanted.given and isinstance(only := next(iter(variables.values())), np.ndarray):
        return [object_table(only, name, wanted)]
    place, arrays, _ = max(scopes, key=lambda scope: (wanted.axes_in(list(scope[1])), len(scope[1])))
    raise wanted.absent_axis(list(arrays), place) if arrays else InputError(f"{name}: the file holds no arrays.")


def _sheets(path: Path, name: str) -> dict[str, _Rows]:
    calamine = optional_library("python_calamine", name)
    # It warns that it will stop listing merged cells, which are not used here. Only its newest versions can be told so.
    with read_as("spreadsheet", name), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        size = path.stat().st_size
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
        require_memory(8 * size, f"Unpacking {name}")
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        sheets = {}
        for title in book.sheet_names:
            sheet = book.get_sheet_by_name(title)
            last_row, last_column = sheet.end or (0, 0)
            require_memory(64 * (last_row + 1) * (last_column + 1), f"Unpacking {name}")
            sheets[title] = sheet.to_python(skip_empty_area=False)
        return sheets


def _titles(row: list[object]) -> list[str]:
    return [text_of(cell).removesuffix(".0") if isinstance(cell, float) else text_of(cell) for cell in row]


def _sheet_table(rows: _Rows, start: int, header: list[str], name: str, wanted: Wanted) -> Table:
    roles = wanted.find(header, f"{name}:{max(start, 1)}")
    cells = np.array(rows[start:], dtype=object).reshape(-1, len(header))
    # As in text, an empty row is a missing reading if the table holds nothing else, and a second header is a break.
    kept = (cells != "").any(axis=1)
    first = np.flatnonzero(kept)[:WORDS_WITHIN_ROWS]
    count, units = words_under([_titles(row) for row in cells[first].tolist()], header, wanted)
    kept[first[:count]] = False
    is_gap = np.isin(start + 1 + np.arange(len(kept)), list(wanted.skip)) | (sum(map(bool, header)) == len(wanted.axes))
    kept |= is_gap & np.maximum.accumulate(kept) & np.maximum.accumulate(kept[::-1])[::-1]
    cells[(cells == np.array(rows[start - 1] if start else header, dtype=object)).all(axis=1)] = ""
    lines = start + 1 + np.flatnonzero(kept)
    return Table(name=name, header=header, columns=list(cells[kept].T), roles=roles, lines=lines, units=units)


def sheet_tables(path: Path, name: str, wanted: Wanted) -> list[Table]:
    """A table for each sheet that has the axes."""
    sheets = {title: rows for title, rows in _sheets(path, name).items() if rows}
    tables: dict[str, Table] = {}
    nearest: tuple[tuple[int, int], str, list[str]] = ((-1, 0), name, [])
    for title, rows in sheets.items():
        place = name if len(sheets) == 1 else f"{name}[{title}]"
        rows[:] = [[""] * len(row) if number in wanted.skip else row for number, row in enumerate(rows, 1)]
        first = [_titles(row) for row in rows[:HEADER_WITHIN_LINES]]
        for number, header in [header_by_cells(first, place)] if wanted.is_by_number else enumerate(first, 1):
            named = wanted.axes_in(header)
            if named == len(wanted.axes):
                tables[title] = _sheet_table(rows, number, header, place, wanted)
                break
            score = (named, min(sum(map(bool, header)), 2))
            nearest = max(nearest, (score, f"{place}:{max(number, 1)}", header), key=lambda entry: entry[0])
    if not tables:
        raise wanted.absent_axis(nearest[2], nearest[1]) if sheets else InputError(f"{name}: the file is empty.")
    if len(sheets) > 1:
        others = [title for title in sheets if title not in tables]
        warn(
            f"{name}: read {listed(list(tables))} of its {len(sheets)} sheets"
            + (", each as a run of its own." if len(tables) > 1 else ".")
            + (f" The axes are not all in {listed(others)}." if others else "")
        )
    return list(tables.values())


@dataclass(frozen=True)
class Source:
    """A path or a Python object. `name` is for messages, and `written` is a file's name as the user would write it."""

    data: object
    name: str
    written: str | None = None


def _natural(name: str) -> list[str | int]:
    return [int(part) if at % 2 else part.casefold() for at, part in enumerate(re.split(r"([0-9]+)", name))]


def _files(written: str, folder: Path) -> list[Source]:
    spellings = [written, written.replace("\\", "/")]
    paths = [Path(os.path.expanduser(spelling)) for spelling in spellings]  # noqa: PTH111  Path's raises on "~nobody".
    literal = next((folder / path for path in paths if os.path.exists(folder / path)), None)  # noqa: PTH110
    if literal or not re.search(r"[*?\[]", written):
        path = literal or folder / paths[1]
        return [Source(path, str(path), written)]
    matches = glob.glob(str(paths[1]), root_dir=folder, recursive=True)  # noqa: PTH207  It takes absolute patterns.
    # Excel keeps a lock file beside each open workbook.
    matches = [match for match in matches if (folder / match).is_file() and not Path(match).name.startswith("~$")]
    if not matches:
        raise InputError(f"{folder / paths[1]}: no file matches this pattern.")
    home = str(Path.home()) if written.startswith("~") else None
    return [
        Source(folder / match, str(folder / match), match.replace(home, "~", 1) if home else match)
        for match in sorted(sorted(matches), key=_natural)
    ]


def _is_run(item: object, axes: int) -> bool:
    """Whether an item of a list is a log of its own, and not a row or a column of one array."""
    if isinstance(item, str):
        return not re.fullmatch(r"\s*([-+]?[\d.]+(e[-+]?\d+)?|nan)\s*", item, re.I)
    if isinstance(item, os.PathLike | Mapping) or hasattr(item, "columns"):
        return True
    if isinstance(item, tuple):
        return any(isinstance(part, list) or getattr(part, "ndim", 0) for part in item)
    shape: tuple[int, ...] = getattr(item, "shape", ())
    has_fields = bool(getattr(getattr(item, "dtype", None), "names", None))
    return len(shape) > 1 or (len(shape) == 1 and (has_fields or (axes == 1 and shape[0] > 1)))


def sources_of(data: object, axes: int, folder: Path) -> list[Source]:
    is_list = isinstance(data, list) and any(_is_run(item, axes) for item in data[:1000])
    is_paths = isinstance(data, tuple) and bool(data) and all(isinstance(item, str | os.PathLike) for item in data)
    items = list(data) if isinstance(data, list | tuple) and (is_list or is_paths) else [data]
    sources: dict[object, Source] = {}
    for number, item in enumerate(items):
        if not isinstance(item, str | os.PathLike):
            sources[number] = Source(item, f"The data[{number}]" if is_list else "The data")
        elif "\0" in str(item) or not str(item).strip():
            raise InputError(f"data: {str(item)!r} is not the name of a file.")
        else:
            for source in _files(str(item).strip(), folder):
                sources.setdefault(os.path.realpath(source.name), source)
    return list(sources.values())


@contextmanager
def _open_only_member(path: Path, name: str) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive:
        hidden = re.compile(r"(^|/)(__MACOSX/|\.[^./])")
        members = [each for each in archive.infolist() if not each.is_dir() and not hidden.search(each.filename)]
        if len(members) != 1:
            raise InputError(
                f"{name}: the archive holds {len(members)} files, and one was expected. "
                'Unpack it, and name the logs by a pattern such as "runs/*.csv".'
            )
        with archive.open(members[0]) as stream:
            yield stream


def _utf8_lines(path: Path, name: str, is_zip: bool, encoding: str | None) -> bytes:
    """The file's text, unpacked, as UTF-8 in which every line ends with a newline."""
    require_memory(_BYTES_PER_CHARACTER * path.stat().st_size, f"Reading {name}", _ADVICE)
    blocks: list[bytes] = []
    with read_as("compressed", name), _open_only_member(path, name) if is_zip else open_unpacked(path) as stream:
        # A stream does not tell its size truthfully, so memory is checked block by block.
        while block := stream.read(_BLOCK_BYTES):
            blocks.append(block)
            require_memory(_BYTES_PER_CHARACTER * sum(map(len, blocks)), f"Unpacking {name}", _ADVICE)
    raw = b"".join(blocks)
    del blocks
    if encoding or not raw.isascii() or b"\0" in raw or b"\r" in raw:
        raw = decoded(raw, name, encoding).encode(errors="replace")
    return raw if raw.endswith(b"\n") else raw + b"\n"


def tables_of(source: Source, wanted: Wanted, decimal: str | None, encoding: str | None) -> Iterator[Table]:
    path, name = source.data, source.name
    if not isinstance(path, Path):
        yield object_table(path, name, wanted)
        return
    # Writers keep their notes, and files that are not finished, under names that start with _ or a dot.
    files = [file.relative_to(path).as_posix() for file in path.rglob("*.parquet") if file.is_file()]
    if files := [file for file in files if not re.search(r"(^|/)[_.][^=/]*(/|$)", file)]:
        yield partitioned_table(path, sorted(sorted(files), key=_natural), name, wanted)
        return
    try:
        size_of(path, MAX_FILE_BYTES)
        with path.open("rb") as file:
            head = file.read(16)
    except OSError as error:
        raise InputError(f"{name}: it cannot be read: {error.strerror}.") from None
    suffix = path.suffix.lower()
    if suffix in (".npy", ".npz"):
        yield numpy_table(path, name, wanted)
    elif suffix in (".parquet", ".pq") or head.startswith(b"PAR1\x15"):
        yield object_table(parquet_frame(path, name), name, wanted)
    elif suffix == ".mat":
        yield from matlab_tables(path, name, wanted)
    # Many loggers write text, and call it .xls.
    elif suffix in _SPREADSHEETS and (suffix != ".xls" or head.startswith((b"\xd0\xcf", b"PK"))):
        yield from sheet_tables(path, name, wanted)
    else:
        yield text_table(_utf8_lines(path, name, head.startswith(b"PK\x03\x04"), encoding), name, wanted, decimal)
