"""The files that a value of a study leads a run to read."""

import ast
import io
import os
import sys
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from abstraction.runtime.errors import InputError
from abstraction.sources.logs.formats.load import sources_of
from imdpbridge._shadowing import PACKAGES
from imdpbridge._study.functions import resolve_path


def _nodes(code: Path) -> list[ast.AST]:
    try:
        return list(ast.walk(ast.parse(code.read_bytes())))
    except (OSError, SyntaxError, ValueError):
        return []


def _used_by(code: Path, root: Path) -> list[Path]:
    """A Python file, the modules in `root` that it imports, directly or not, and the files that their strings name."""
    modules, data = [code], []
    for file in modules:
        nodes = _nodes(file)
        names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
        names += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module]
        for name in sorted({name.partition(".")[0] for name in names} - set(PACKAGES)):
            own = root / f"{name}.py", *sorted((root / name).rglob("*.py"))
            modules += [other for other in own if other not in modules]
        texts = [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]
        data += [folder / text for text in texts for folder in (file.parent, Path.cwd())]
    return [file for file in modules + data if os.path.isfile(file)]  # noqa: PTH113  Path's raises on a long name.


def named_files(value: object, folder: Path) -> list[Path]:
    """Those that it may name: logs, by file, pattern or Parquet folder, or the code behind FILE.py:NAME."""
    if isinstance(value, tuple):
        return [file for item in value for file in named_files(item, folder)]
    found: list[Path] = []
    if isinstance(value, str | os.PathLike):
        with suppress(InputError, OSError, ValueError, RuntimeError):
            for path in (Path(source.name) for source in sources_of(value, 1, folder)):
                found += [file for file in (path, *sorted(path.rglob("*.parquet"))) if file.is_file()]
        with suppress(OSError, ValueError, RuntimeError):
            if (code := resolve_path(str(value).rpartition(":")[0], folder)).is_file():
                found += _used_by(code, code.parent)
    return found


def _own_code(name: str) -> list[Path]:
    """The files behind a module, unless it is installed. A pickle holds the code of `__main__` itself."""
    package = name.partition(".")[0]
    file = getattr(sys.modules.get(name), "__file__", None)
    if not file or package in (*sys.stdlib_module_names, *PACKAGES, "imdpbridge", "__main__"):
        return []
    if {"site-packages", "dist-packages"} & set((code := Path(file)).parts):
        return []
    root = code.parents[name.count(".") + (code.stem == "__init__")]
    return [*_used_by(code, root), *sorted((root / package).rglob("*.py"))]


def pickled(value: object) -> tuple[bytes, list[Path]]:
    """A Python object's pickle, and the files of the user's code that the pickle has by name alone."""
    import cloudpickle

    modules = set()

    class Noting(cloudpickle.Pickler):
        def reducer_override(self, part: object) -> Any:
            modules.add(part.__name__ if isinstance(part, ModuleType) else getattr(part, "__module__", None))
            return super().reducer_override(part)

    Noting(stream := io.BytesIO()).dump(value)
    return stream.getvalue(), [file for name in sorted(map(str, modules)) for file in _own_code(name)]
