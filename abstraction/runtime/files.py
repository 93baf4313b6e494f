"""Reading text as people save it, and writing files atomically."""

import codecs
import hashlib
import json
import os
import secrets
import signal
import threading
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import Any

from abstraction.runtime.errors import InputError
from abstraction.runtime.limits import MAX_SMALL_FILE_BYTES, require_at_most, require_memory
from abstraction.runtime.progress import warn

PathLike = str | os.PathLike[str]
JsonObject = dict[str, Any]

# All that NumPy and zipfile raise on a damaged .npy or .npz file.
NUMPY_FILE_FAULTS = (
    OSError,
    ValueError,
    KeyError,
    EOFError,
    MemoryError,
    RuntimeError,
    TokenError,
    zipfile.BadZipFile,
    zlib.error,
)

_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")


def size_of(path: Path, limit: int) -> int:
    """The size of a file that is about to be read."""
    if not path.is_file():
        raise InputError(f"{path}: {'this is not a regular file' if path.exists() else 'no such file'}.")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: no permission to read it.")
    size = path.stat().st_size
    require_at_most(size, limit, f"{path}: the size in bytes")
    return size


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def open_unpacked(path: Path) -> Iterator[Any]:
    """A binary stream of the file, decompressed if its content says so."""
    from xopen import xopen

    # Opened by its number, it has no suffix for xopen to trust. Browsers unpack a download and keep the name.
    with (
        path.open("rb") as named,
        open(named.fileno(), "rb", closefd=False) as numbered,
        xopen(numbered, "rb", threads=0) as stream,
    ):
        yield stream


def encoding_of(raw: bytes, otherwise: str = "utf-8") -> str:
    """The Unicode encoding that the bytes have, or the other one. Code pages cannot be told apart among numbers."""
    if raw.isascii() and b"\0" not in raw:
        return "utf-8"
    from chardet import detect

    guess = detect(raw, max_bytes=len(raw), include_encodings=[*_UNICODE, otherwise], no_match_encoding=otherwise)
    return codecs.lookup(guess["encoding"] or otherwise).name


def read_text(path: Path, limit: int = MAX_SMALL_FILE_BYTES, encoding: str | None = None) -> str:
    """The text of a file, with every kind of line end as a newline."""
    require_memory(4 * size_of(path, limit), f"Reading {path}")
    return decoded(path.read_bytes(), path, encoding)


def decoded(raw: bytes, path: object, encoding: str | None = None) -> str:
    """The text of a file's bytes, with every kind of line end as a newline. `path` names the file in messages."""
    codec = encoding or encoding_of(raw, "cp1252")
    is_guessed = codec == "cp1252" and not encoding
    try:
        text = raw.decode(codec, "replace" if is_guessed else "strict")
    except LookupError:
        raise InputError(f"{path}: {codec!r} is not a known text encoding.") from None
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"{path}:{line}: this is not valid {codec} text.") from None
    if "\0" in text:
        raise InputError(f"{path}: this is a binary file, and text was expected.")
    if is_guessed:
        line = raw.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
        warn(f"{path}:{line}: this is not UTF-8, so the file was read as Windows-1252.")
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def parse_json(text: str | bytes, place: object) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{place}:{error.lineno}: this is not valid JSON: {error.msg}.") from None
    except (RecursionError, ValueError):
        raise InputError(f"{place}: this is not valid JSON, or is nested too deeply.") from None


def finite_json(content: Any) -> Any:
    """The content with "inf" in place of each infinite number, which JSON cannot hold."""
    if isinstance(content, Mapping):
        return {key: finite_json(value) for key, value in content.items()}
    if isinstance(content, list):
        return list(map(finite_json, content))
    return str(content) if isinstance(content, float) and abs(content) == float("inf") else content


def json_text(content: Mapping[str, object]) -> str:
    """JSON with a line for each key, so that long arrays do not bury the rest."""
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in content.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def read_stored(path: Path, kind: str, newest: int, limit: int = MAX_SMALL_FILE_BYTES) -> JsonObject:
    """The content of one of our own JSON files, after a check of its kind and format version."""
    content = parse_json(read_text(path, limit), path)
    if not isinstance(content, dict) or content.get("format") != kind:
        raise InputError(f'{path}: this is not an {kind} file: it lacks "format": "{kind}".')
    version = content.get("version")
    if type(version) is not int or not 1 <= version <= newest:
        raise InputError(
            f"{path}: it has format version {version!r}, and this release reads up to {newest}. Upgrade imdpbridge."
        )
    return content


@contextmanager
def blaming(path: object) -> Iterator[None]:
    """Report whatever goes wrong while taking a parsed file apart as a fault of that file."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from None
    except KeyError as error:
        raise InputError(f"{path}: the entry {error} is missing.") from None
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise InputError(f"{path}: the content is malformed ({error}).") from None


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    deferred = signal.SIGINT, signal.SIGTERM
    previous = {number: signal.signal(number, lambda got, _: received.append(got)) for number in deferred}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


class Staging:
    """Files that replace their old versions together, and only once all of them are complete."""

    def __init__(self) -> None:
        self.drafts: dict[Path, Path] = {}
        self.obsolete: list[Path] = []

    def draft(self, path: Path) -> Path:
        """Where to write what is to become `path`."""
        if path.is_dir():
            raise InputError(f"{path}: this is a folder, and a file name was expected.")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise InputError(f"{path.parent}: a file is in the way of this folder.") from None
        return self.drafts.setdefault(path, path.with_name(f".{secrets.token_hex(4)}.{path.name}"))

    def write_text(self, path: Path, text: str) -> None:
        self.draft(path).write_text(text, encoding="utf-8", newline="")

    def __enter__(self) -> "Staging":
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        with _interrupts_deferred():
            try:
                if failure is None:
                    for path, draft in self.drafts.items():
                        draft.replace(path)
                    for path in self.obsolete:
                        path.unlink(missing_ok=True)
            finally:
                for draft in self.drafts.values():
                    draft.unlink(missing_ok=True)
