"""The runs that a sweep has finished, kept until all of it is written."""

import hashlib
import json
import secrets
from contextlib import suppress
from functools import cache
from pathlib import Path

from abstraction.runtime.files import JsonObject, Staging, digest_of
from imdpbridge._jobs.sweep.plan import Combination, leaves
from imdpbridge._jobs.sweep.read_files import named_files, pickled
from imdpbridge._version import VERSION

_FOLDER = ".imdpbridge-sweep"


class Finished:
    """A run is taken up again only if its keys, the files that they lead to, and the options are the same."""

    def __init__(self, out: Path | None, options: object) -> None:
        self._folder, self._options = out and out / _FOLDER, options
        self._name, self._digest = cache(self._name_of), cache(digest_of)

    def _name_of(self, combination: Combination) -> str:
        assert combination.spec is not None
        spec, digest = combination.spec, hashlib.sha256(repr((VERSION, self._options, combination.number)).encode())
        digest.update(json.dumps(spec.settings()).encode())
        for leaf in (leaf for leaf in leaves(spec.keys) if not isinstance(leaf, int | float | None)):
            try:
                content, code = (b"", []) if isinstance(leaf, str | Path) else pickled(leaf)
                # The whole path counts, since the folders of a Parquet file hold some of its columns.
                read = named_files(leaf, spec.folder) + code
                files = [(str(file).removeprefix(str(spec.folder)), self._digest(file)) for file in read]
                digest.update(content + repr(files).encode())
            except Exception:  # What cannot be pickled or read cannot be told from another, so it is never resumed.
                digest.update(secrets.token_bytes())
        return f"{digest.hexdigest()[:32]}.json"

    def rows_of(self, combination: Combination) -> list[JsonObject] | None:
        if self._folder:
            with suppress(OSError, ValueError):
                rows = json.loads((self._folder / self._name(combination)).read_text(encoding="utf-8"))
                return rows if isinstance(rows, list) else None
        return None

    def add(self, rows: dict[Combination, list[JsonObject]]) -> None:
        """Those of one run appear together."""
        if self._folder:
            with Staging() as staging:
                for combination, own in rows.items():
                    staging.write_text(self._folder / self._name(combination), json.dumps(own))

    def discard(self) -> None:
        if self._folder:
            with suppress(OSError):
                for file in self._folder.glob("*.json"):
                    file.unlink()
                self._folder.rmdir()
