"""Reading text as people save it, writing files atomically, and replacing only those that are ours.

A folder's manifest has the writer and the digest of each file that we wrote there.
"""

import codecs
import hashlib
import json
import os
import secrets
import signal
import threading
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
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

_MANIFEST = ".imdpbridge.json"
_FORMAT = "imdpbridge-manifest"
_HEAD_BYTES = 1 << 20  # Far more than any header of ours.
_ADVICE = "Move it, choose another name, or replace it with --force (force=True in Python)."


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


def head_of(path: Path) -> bytes:
    """The first bytes of a file with plain line ends, or none if there is no such file."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES).replace(b"\r\n", b"\n")


class Outputs:
    """The guard of the files that one `writer`, a command or a kind of file, puts in the folder at `path`.

    `is_marked` says whether a file's content shows it to be ours, and of that kind. That alone decides for one that the
    manifest lacks, since earlier releases listed only results.
    """

    def __init__(self, path: Path, writer: str, is_marked: Callable[[Path], bool], force: bool = False) -> None:
        self.path, self._writer, self._is_marked, self._force = path, writer, is_marked, force

    def _manifest(self) -> dict[str, list[str]]:
        """The writer and the digest of each file, by its name. Another command may change it at any time."""
        if not (path := self.path / _MANIFEST).exists():
            return {}
        with blaming(path):
            files = read_stored(path, _FORMAT, 1)["files"]
            return {name: [writer, digest] for name, (writer, digest) in files.items() if Path(name).name == name}

    def _refusal(self, path: Path, advice: str) -> str:
        return f"{path} is not a file that imdpbridge wrote for a {self._writer}, or has been changed since. {advice}"

    def is_free(self, file: Path | str) -> bool:
        """Whether nothing of the user's is lost with a file in the folder, given by its path or its name."""
        path = self.path / Path(file).name
        if path.is_symlink() or not path.is_file():
            return not (path.is_symlink() or path.exists())
        if not path.stat().st_size:
            return True
        if (listed := self._manifest().get(path.name)) is None:
            return self._is_marked(path)
        return (listed[0] == self._writer or self._is_marked(path)) and listed[1] == digest_of(path)

    def require_free(self, files: Iterable[Path | str], advice: str = _ADVICE) -> None:
        for path in (self.path / Path(file).name for file in files):
            if path.is_dir():
                raise InputError(f"{path}: this is a folder, and a file name was expected.")
            if not (self._force or self.is_free(path)):
                raise InputError(self._refusal(path, advice))

    @contextmanager
    def writing(self) -> Iterator[Staging]:
        """A staging whose files replace only those that are free, and go into the manifest."""
        with Staging() as staging:
            yield staging
            self.require_free([*staging.drafts, *staging.obsolete])
            files = {
                name: entry
                for name, entry in self._manifest().items()
                if (path := self.path / name).is_file() and path.stat().st_size and path not in staging.obsolete
            }
            for path, draft in staging.drafts.items():
                # A result's model stays the result's, so that the next run may replace it.
                files[path.name] = [files.get(path.name, [self._writer])[0], digest_of(draft)]
            staging.write_text(self.path / _MANIFEST, json.dumps({"format": _FORMAT, "version": 1, "files": files}))
