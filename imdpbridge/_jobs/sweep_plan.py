"""The combinations of a sweep, which of them one run can answer together, and those that are finished."""

import ast
import hashlib
import io
import json
import math
import os
import re
import secrets
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from pathlib import Path
from types import ModuleType
from typing import Any

from abstraction.logs.formats.load import sources_of
from abstraction.methods.table import METHODS
from abstraction.runtime.errors import InputError, clipped
from abstraction.runtime.files import JsonObject, Staging, digest_of
from checkers.logic.formula import Property, horizon, longest_of_each, without_horizon
from checkers.settings import MAX_BUDGET
from imdpbridge._jobs.build import choose_method
from imdpbridge._shadowing import PACKAGES
from imdpbridge._study.functions import resolve_path
from imdpbridge._study.study import Spec, with_values
from imdpbridge._version import VERSION

_MOST_COMBINATIONS = 10_000

_FOLDER = ".imdpbridge-sweep"


@dataclass(frozen=True, eq=False)
class Combination:
    """The study under the choice of values with that `number`."""

    number: int
    spec: Spec
    method: str


@dataclass(frozen=True, eq=False)
class Run:
    """One run for some combinations. `answers` has, for the number of each, its places among the run's properties."""

    spec: Spec
    method: str
    answers: dict[int, list[int]]

    @classmethod
    def of(cls, members: list[Combination]) -> "Run":
        specs = [member.spec for member in members]
        wanted = {_identity(formula): formula for spec in specs for formula in spec.properties}
        places = {key: at for at, key in enumerate(sorted(wanted, key=lambda key: horizon(wanted[key].formula) or 0))}
        properties = [wanted[key] for key in places]
        # Each gets as fine a lattice as it would alone.
        factor = max(len(longest_of_each(properties)) / max(len(longest_of_each(specs[0].properties)), 1), 1)
        spec = specs[0].with_abstraction(budget=min(factor * specs[0].table.abstraction.budget, MAX_BUDGET))
        answers = {
            member.number: [places[_identity(formula)] for formula in own.properties]
            for member, own in zip(members, specs, strict=True)
        }
        return cls(replace(spec, properties=properties).loaded_as(specs[0]), members[0].method, answers)

    @property
    def tested(self) -> set[int]:
        """The properties to test by simulation: of those that differ in their horizon alone, the longest."""
        properties = enumerate(self.spec.properties)
        return {*{formula.query and without_horizon(formula.query): at for at, formula in properties}.values()}


def _identity(formula: Property) -> object:
    return formula.text, formula.name, formula.formula


def _listed(key: object, values: object) -> list[Any]:
    if not isinstance(key, str) or not all(key.split(".")):
        raise InputError(f"{key!r} is not a key of a study, such as abstraction.samples.")
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"{key} needs a list of values, and has {clipped(str(values))}.")
    if not (listed := list(values)):
        raise InputError(f"{key} has no value.")
    return listed


def choices_of(values: Mapping[str, Iterable[object]]) -> list[dict[str, Any]]:
    """Each choice of one value for every key. The last key changes fastest."""
    lists = {key: _listed(key, of_key) for key, of_key in values.items()}
    if (count := math.prod(map(len, lists.values()))) > _MOST_COMBINATIONS:
        raise InputError(f"That is {count:,} combinations, and a sweep takes at most {_MOST_COMBINATIONS:,}.")
    return [dict(zip(lists, chosen, strict=True)) for chosen in product(*lists.values())]


def combinations(spec: Spec, choices: Iterable[dict[str, Any]]) -> tuple[dict[int, Combination], dict[int, str]]:
    """The valid combinations, and the error of each other one, by their numbers from 1."""
    valid, errors = {}, {}
    for number, choice in enumerate(choices, 1):
        try:
            changed = with_values(spec, choice)
            valid[number] = Combination(number, changed, choose_method(changed, None))
        except InputError as error:
            errors[number] = str(error)
    return valid, errors


def leaves(value: object) -> Iterator[object]:
    """The values that lie in tables and lists."""
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from leaves(item)
    else:
        yield value


def _frozen(value: object) -> object:
    """What Python passed, such as a function or a log, goes by its identity."""
    if isinstance(value, dict):
        return tuple((key, _frozen(item)) for key, item in value.items())
    if isinstance(value, list):
        return tuple(map(_frozen, value))
    return repr(value) if isinstance(value, str | int | float | None) else id(value)


def _shared_by(combination: Combination) -> object:
    """A key of all that the abstraction depends on. Combinations that share it differ only in what they ask."""
    spec, method = combination.spec, METHODS[combination.method]
    assert spec.table.grid is not None
    keys, given = dict(spec.keys), spec.table.abstraction
    own = {key: value for key, value in keys.get("abstraction", {}).items() if key != "samples"}
    keys["abstraction"] = own | {"samples": given.samples.get(combination.method)}
    # Whole runs are drawn for each property, and these two keys go by the properties.
    if method.has_kernel and not (given.width or spec.table.grid.error):
        constants, _ = keys.pop("constants", {}), keys.pop("property", None)
        texts = [leaf for leaf in leaves([keys, constants]) if isinstance(leaf, str)]
        words = {word for text in texts for word in re.findall(r"\w+", text)} | spec.table.uncertain_constants().keys()
        keys["constants"] = {name: value for name, value in constants.items() if name in words}
    # A condition on the axes shapes the grid.
    return _frozen(keys), frozenset(atom for formula in spec.properties for atom in formula.atoms)


def grouped(valid: Iterable[Combination]) -> list[list[Combination]]:
    groups: dict[object, list[Combination]] = {}
    for combination in valid:
        groups.setdefault(_shared_by(combination), []).append(combination)
    return list(groups.values())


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


def _named_files(value: object, folder: Path) -> list[Path]:
    """The files that it may name: logs, by file, pattern or Parquet folder, or the code behind FILE.py:NAME."""
    if isinstance(value, tuple):
        return [file for item in value for file in _named_files(item, folder)]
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


class Finished:
    """A run is taken up again only if its keys, the files that they lead to, and the options are the same."""

    def __init__(self, out: Path | None, options: object) -> None:
        self._folder, self._options = out and out / _FOLDER, options
        self._name, self._digest = cache(self._name_of), cache(digest_of)

    def _name_of(self, combination: Combination) -> str:
        spec, digest = combination.spec, hashlib.sha256(repr((VERSION, self._options, combination.number)).encode())
        digest.update(json.dumps(spec.settings()).encode())
        for leaf in (leaf for leaf in leaves(spec.keys) if not isinstance(leaf, int | float | None)):
            try:
                content, code = (b"", []) if isinstance(leaf, str | Path) else pickled(leaf)
                # The whole path counts, since the folders of a Parquet file hold some of its columns.
                read = _named_files(leaf, spec.folder) + code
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
        """Store the rows of one run, which appear together."""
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
