"""Users' functions, named in a study as "file.py:name"."""

import hashlib
import linecache
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from numpy.typing import ArrayLike

from abstraction.runtime.calls import describe_failure
from abstraction.runtime.errors import InputError, suggest
from abstraction.runtime.files import PathLike, read_text
from imdpbridge._shadowing import PACKAGES


@cache
def _module(path: str, source: str) -> ModuleType:
    # A name of its own, so that a user's file can be called anything.
    module = ModuleType(f"imdpbridge_user_{hashlib.sha256((path + source).encode()).hexdigest()[:12]}")
    module.__file__ = path
    sys.modules[module.__name__] = module
    linecache.checkcache(path)
    if (folder := str(Path(path).parent)) not in sys.path:
        sys.path.append(folder)
    try:
        exec(compile(source, path, "exec"), module.__dict__)
    except (Exception, SystemExit) as error:
        raise InputError(f"{path} could not be run: {describe_failure(error)}") from error
    return module


@dataclass(frozen=True)
class FileFunction:
    """A function in a user's file. It carries the source, so that a worker needs no copy of the file."""

    path: str
    name: str
    source: str

    def target(self) -> Any:
        members = vars(_module(self.path, self.source))
        if self.name not in members:
            known = [name for name, member in members.items() if callable(member)]
            raise InputError(f"{self.path} has no {self.name!r}. {suggest(self.name, known)}")
        return members[self.name]

    def __call__(self, *arguments: object) -> ArrayLike:
        return self.target()(*arguments)


def from_file(reference: str, folder: Path, key: str) -> FileFunction:
    file, colon, name = reference.rpartition(":")
    if not colon or not name.strip().isidentifier():
        raise InputError(f'{key} must name a file and something in it, as in "plant.py:step". Found {reference!r}.')
    path = resolve_path(file, folder)
    source = read_text(path)
    for package in PACKAGES:
        namesake = path.with_name(f"{package}.py")
        if namesake.exists() and re.search(rf"^\s*(from|import)\s+{package}\b", source, re.MULTILINE):
            raise InputError(
                f"{namesake} has the name of imdpbridge's own package '{package}'. Give that file another name."
            )
    return FileFunction(str(path), name.strip(), source)


def resolve_function(value: "str | Callable[..., ArrayLike]", folder: Path, key: str) -> Callable[..., ArrayLike]:
    function = from_file(value, folder, key) if isinstance(value, str) else value
    if not callable(function.target() if isinstance(function, FileFunction) else function):
        raise InputError(f'{key} must be a function, or name one as in "plant.py:step". Found {value!r}.')
    return function


def resolve_path(text: PathLike, folder: Path) -> Path:
    """A path relative to the study. One that was written on Windows has backslashes."""
    path = folder / Path(str(text).strip()).expanduser()
    return path if path.exists() else folder / Path(str(text).strip().replace("\\", "/")).expanduser()
