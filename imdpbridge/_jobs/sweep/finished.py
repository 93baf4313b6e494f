"""The runs that a sweep has finished, kept until all of it is written."""

import ast
import hashlib
import json
import secrets
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from abstraction.runtime.files import JsonObject, Staging
from imdpbridge._jobs.sweep.plan import Combination, leaves
from imdpbridge._study.functions import resolve_path
from imdpbridge._version import VERSION

_FOLDER = ".imdpbridge-sweep"


def _imported_by(code: Path) -> set[str]:
    """The first part of each module's name."""
    try:
        nodes = list(ast.walk(ast.parse(code.read_bytes())))
    except (OSError, SyntaxError):
        return set()
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module]
    return {name.partition(".")[0] for name in names}


def _with_imports(code: Path) -> list[Path]:
    """A Python file, and the modules and packages beside it that it imports, directly or not."""
    found = [code]
    for file in found:
        for name in _imported_by(file):
            own = code.with_name(f"{name}.py"), *code.with_name(name).rglob("*.py")
            found += [other for other in own if other not in found]
    return found


def _files(text: str, folder: Path) -> list[Path]:
    """Those that a value of a study may name: a log, a pattern or a folder of them, or FILE.py:NAME."""
    with suppress(OSError, ValueError, RuntimeError):
        path = resolve_path(text.rpartition(":")[0] if ".py:" in text else text, folder)
        if ".py:" in text:
            found: Iterable[Path] = _with_imports(path)
        elif path.is_dir() and text.strip():
            found = path.iterdir()
        else:
            found = [path] if path.exists() else path.parent.glob(path.name)
        return sorted({file for file in found if file.is_file()})
    return []


class Finished:
    """A run is taken up again only if its keys, the files that they name, and the options are the same."""

    def __init__(self, out: Path | None, options: object) -> None:
        self._folder, self._options = out and out / _FOLDER, options
        self._name = lru_cache(maxsize=None)(self._name_of)

    def _name_of(self, combination: Combination) -> str:
        import cloudpickle

        assert combination.spec is not None
        spec, digest = combination.spec, hashlib.sha256(repr((VERSION, self._options, combination.number)).encode())
        digest.update(json.dumps(spec.settings()).encode())
        for leaf in leaves(spec.keys):
            if isinstance(leaf, str | Path):
                stats = [
                    (file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in _files(str(leaf), spec.folder)
                ]
                digest.update(repr(stats).encode())
            elif not isinstance(leaf, int | float | None):
                try:
                    digest.update(cloudpickle.dumps(leaf))
                except Exception:  # What cannot be pickled cannot be told from another, so it is never resumed.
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
