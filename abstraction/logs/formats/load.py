"""From what a study gives as `data` to a table for each run."""

import glob
import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from abstraction.logs.columns import Wanted
from abstraction.logs.formats.binary import matlab_tables, numpy_table, parquet_frame, partitioned_table, sheet_tables
from abstraction.logs.formats.objects import object_table
from abstraction.logs.formats.table import Table, read_as
from abstraction.logs.formats.text import text_table
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import decoded, open_unpacked, size_of
from abstraction.runtime.limits import MAX_FILE_BYTES, require_memory

_BYTES_PER_CHARACTER = 12  # An allowance for the text, its decoded copies and the parsed columns together.
_BLOCK_BYTES = 2**24  # An archive can unpack only 16 MB past the last check of memory.
_ADVICE = "Save it as Parquet or .npz."
_SPREADSHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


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
