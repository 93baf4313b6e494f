"""A study: the system, the grid and the question, from a file or from Python."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any

from abstraction.estimation import bandwidths
from abstraction.estimation.kernels import Kernel
from abstraction.imdp import OUTSIDE
from abstraction.runtime.errors import InputError, suggest
from abstraction.runtime.files import PathLike, read_text
from abstraction.runtime.limits import MAX_AXES, require_at_most
from abstraction.runtime.progress import collect_warnings, warn
from abstraction.sources.logs.log import read_log
from abstraction.sources.system import System
from checkers.logic.formula import Property
from checkers.logic.parser import parse_properties
from imdpbridge._jobs.check import read_properties
from imdpbridge._study import dynamics, geometry
from imdpbridge._study.examples import STUDY_FILE
from imdpbridge._study.functions import from_file, resolve_function, resolve_path
from imdpbridge._study.schema import plain, validate

_MEANS = ("auto", "linear", "none")


class Study:
    """The keywords are the keys of a study file, with dictionaries for its tables.

    Where a file names a function or a log, Python may pass the callable, the arrays or the data frame itself.
    """

    def __init__(self, **keys: Any) -> None:
        self._read(keys, None)

    @classmethod
    def load(cls, path: PathLike) -> "Study":
        """From a TOML file, or a folder that has study.toml. Running the study will run the code that it names."""
        file = Path(path) / STUDY_FILE if Path(path).is_dir() else Path(path)
        with collect_warnings() as warnings:
            text = read_text(file)
        try:
            content = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            line = re.search(r"at line (\d+)", str(error))
            curly = line and re.search("[\u2018\u2019\u201c\u201d]", text.split("\n")[int(line[1]) - 1])
            raise InputError(
                f"{file}: this is not valid TOML: {error}.{' Use straight quotes.' if curly else ''}"
            ) from None
        except (RecursionError, ValueError):
            raise InputError(f"{file}: this is not valid TOML, or is nested too deeply.") from None
        study = cls.__new__(cls)
        study._read(content, file)
        study._text, study._warnings = text, warnings
        return study

    def updated(self, **keys: Any) -> "Study":
        """A copy with some keys changed. `system`, `abstraction` and `lipschitz` are merged; the rest is replaced."""
        merged = {
            key: self._keys.get(key, {}) | dict(value) if key in ("system", "abstraction", "lipschitz") else value
            for key, value in keys.items()
        }
        study = Study.__new__(Study)
        study._read(self._keys | merged, self._file, self._folder)
        study._warnings = self._warnings
        return study

    def _read(self, keys: Mapping[str, Any], file: Path | None, folder: Path | None = None) -> None:
        self._file, self._folder = file, folder or (file.parent if file else Path()).absolute()
        self._text: str | None = None
        self._warnings: list[str] = []
        with self._blamed():
            self._keys: dict[str, Any] = plain(keys)
            self._table = table = validate(self._keys)
            require_at_most(len(table.state), MAX_AXES, "state: the number of axes")
            self._regions, self._grid = geometry.regions(table), geometry.fixed_grid(table)
            self._properties = self._read_properties()
            self._check_choices()

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self._file or 'The study'}: {error}") from error.__cause__

    def _read_properties(self) -> list[Property]:
        labels, properties = [*self._regions, OUTSIDE], []
        for text in self._table.property or []:
            if re.search(r"\.(props|pctl)$", text):
                properties += read_properties(resolve_path(text, self._folder), labels)
            else:
                properties += parse_properties(text, labels, "property")
        return properties

    def _check_choices(self) -> None:
        system, abstraction = self._table.system, self._table.abstraction
        if system.simulator is None and system.data is None and system.model is None:
            raise InputError("system needs a simulator, data or a model.")
        if system.actions and len(set(system.actions)) < len(system.actions):
            raise InputError("system.actions names an action twice.")
        if abstraction.source and getattr(system, abstraction.source) is None:
            raise InputError(
                f'abstraction.source is "{abstraction.source}", and system.{abstraction.source} is missing.'
            )
        if abstraction.error and abstraction.rule != "chebyshev":
            raise InputError(
                'abstraction.error sets the sample size of rule = "chebyshev". For the grid, use grid.error.'
            )
        mean, rule = abstraction.mean, abstraction.bandwidth
        if isinstance(mean, str) and ":" not in mean and mean not in _MEANS:
            raise InputError(f"abstraction.mean cannot be {mean!r}. {suggest(mean, _MEANS)}")
        if rule is not None:
            bandwidths.validate(rule, len(self._table.state), len(self._table.state))
        Kernel(abstraction.kernel)

    @property
    def _name(self) -> str:
        if self._file is None:
            return "study"
        return self._folder.resolve().name if self._file.name == STUDY_FILE else self._file.stem

    def _seed(self, instead: int | None) -> int:
        if instead is not None and (not isinstance(instead, Integral) or instead < 0):
            raise InputError(f"The seed must be a whole number from 0 up, and it is {instead!r}.")
        return self._table.seed if instead is None else int(instead)

    @property
    def _mean(self) -> Any:
        mean = self._table.abstraction.mean
        return (
            from_file(mean, self._folder, "abstraction.mean").target()
            if isinstance(mean, str) and ":" in mean
            else mean
        )

    @cached_property
    def _loaded(self) -> tuple[System, list[str]]:
        table, given, folder = self._table, self._table.system, self._folder
        axes = tuple(table.state)
        actions: Sequence[Any] = given.actions or dynamics.named_actions(given.model or [])
        log = None
        with collect_warnings() as warnings:
            if given.data is not None:
                data = resolve_path(given.data, folder) if isinstance(given.data, str | os.PathLike) else given.data
                log = read_log(data, axes, actions, given.decimal, given.encoding)
                actions = log.actions
        actions = tuple(actions or [None])
        with self._blamed():
            step = None if given.simulator is None else resolve_function(given.simulator, folder, "system.simulator")
            model = given.model and dynamics.dynamics(given.model, actions, len(axes), folder)
        from_log = log is not None and (step is None or table.abstraction.source == "data")
        return System(axes, geometry.box(table, {}, "state"), actions, step, log, model or None, from_log), warnings

    def _system(self) -> System:
        """The log is read and the code loaded once. Their warnings belong to every result."""
        system, warnings = self._loaded
        for message in (*self._warnings, *warnings):
            warn(message, again=False)
        return system

    def _settings(self) -> dict[str, Any]:
        """Every key with the value in force, as JSON. Objects from Python are described by name."""

        def described(value: Any) -> Any:
            if isinstance(value, dict):
                return {str(key): described(item) for key, item in value.items() if item is not None}
            if isinstance(value, list):
                return [described(item) for item in value]
            if isinstance(value, str | int | float):
                return str(value) if value in (float("inf"), -float("inf")) else value
            return str(value) if isinstance(value, Path) else f"<{getattr(value, '__name__', type(value).__name__)}>"

        data = self._table.system.data
        system = self._table.system.model_copy(
            update={"data": data if isinstance(data, str | Path | None) else "<arrays>"}
        )
        return described(self._table.model_copy(update={"system": system}).model_dump(warnings=False))

    def __repr__(self) -> str:
        return f"Study({self._name!r}, axes {list(self._table.state)})"


def as_study(study: Study | PathLike) -> Study:
    return study if isinstance(study, Study) else Study.load(study)
