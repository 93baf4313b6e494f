"""Which files are ours to replace. A folder's manifest has the writer and the digest of each that we wrote there."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from abstraction.runtime.errors import InputError
from abstraction.runtime.files import Staging, blaming, digest_of, read_stored

_MANIFEST = ".imdpbridge.json"
_FORMAT = "imdpbridge-manifest"
_HEAD_BYTES = 1 << 20  # Far more than any header of ours.
_ADVICE = "Move it, choose another name, or replace it with --force (force=True in Python)."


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
