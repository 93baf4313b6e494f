"""Which files are ours to replace. A folder's manifest has the writer and the digest of each that we wrote there."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from abstraction.runtime.errors import InputError
from abstraction.runtime.files import Staging, blaming, digest_of, read_stored

MANIFEST = ".imdpbridge.json"
_FORMAT = "imdpbridge-manifest"
_HEAD_BYTES = 1 << 20  # Far more than any header of ours.
_ADVICE = "Move it, choose another name, or replace it with --force (force=True in Python)."


def read_manifest(folder: Path) -> dict[str, list[str]]:
    """The writer and the digest of each file, by its name."""
    if not (path := folder / MANIFEST).exists():
        return {}
    with blaming(path):
        files = read_stored(path, _FORMAT, 1)["files"]
        return {name: [writer, digest] for name, (writer, digest) in files.items() if Path(name).name == name}


def stage_manifest(staging: Staging, folder: Path, files: Mapping[str, list[str]]) -> None:
    staging.write_text(folder / MANIFEST, json.dumps({"format": _FORMAT, "version": 1, "files": files}))


def head_of(path: Path) -> bytes:
    """The first bytes of a file with plain line ends, or none if there is no such file."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES).replace(b"\r\n", b"\n")


class Outputs:
    """Files of one `kind`, in a folder that is the user's.

    `is_marked` says whether a file's content shows it to be ours, and of that kind. That alone decides for one that the
    manifest lacks, since earlier releases listed only results.
    """

    def __init__(self, folder: Path, kind: str, is_marked: Callable[[Path], bool], force: bool) -> None:
        self._folder, self._kind, self._is_marked, self._force = folder, kind, is_marked, force

    def is_free(self, path: Path) -> bool:
        """Whether nothing of the user's is lost with it."""
        if path.is_symlink() or not path.is_file():
            return not (path.is_symlink() or path.exists())
        if not path.stat().st_size:
            return True
        if (listed := read_manifest(self._folder).get(path.name)) is None:
            return self._is_marked(path)
        return (listed[0] == self._kind or self._is_marked(path)) and listed[1] == digest_of(path)

    def require_free(self, paths: Iterable[Path], advice: str = _ADVICE) -> None:
        for path in paths:
            if path.is_dir():
                raise InputError(f"{path}: this is a folder, and a file name was expected.")
            if not (self._force or self.is_free(path)):
                raise InputError(
                    f"{path} is not a file that imdpbridge wrote for a {self._kind}, "
                    f"or has been changed since. {advice}"
                )

    @contextmanager
    def writing(self) -> Iterator[Staging]:
        with Staging() as staging:
            yield staging
            self.require_free([*staging.drafts, *staging.obsolete])
            digests = {path.name: digest_of(draft) for path, draft in staging.drafts.items()}
            files = {
                name: entry
                for name, entry in read_manifest(self._folder).items()
                if (self._folder / name).exists() and self._folder / name not in staging.obsolete
            }
            # A result's model stays the result's, so that the next run may replace it.
            files |= {name: [files.get(name, [self._kind])[0], digest] for name, digest in digests.items()}
            stage_manifest(staging, self._folder, files)
