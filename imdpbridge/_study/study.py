"""A study after its keys were read and checked: the `Spec` that the jobs take, and its public face."""

import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property, partial
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from abstraction.estimation.smoothing import SmoothingKernel, validate_bandwidths
from abstraction.expressions.network import Network
from abstraction.expressions.tree import Expression
from abstraction.imdp.model import OUTSIDE
from abstraction.lipschitz.constants import LipschitzOptions
from abstraction.logs.log import Past
from abstraction.runtime.arrays import Floats, Mask
from abstraction.runtime.errors import InputError, clipped, suggest
from abstraction.runtime.files import JsonObject, PathLike, read_text
from abstraction.runtime.limits import MAX_AXES, require_at_most
from abstraction.runtime.progress import collect_warnings, warn
from abstraction.space.grid import Grid, named_values
from abstraction.space.regions import Regions
from abstraction.system.system import System
from checkers.logic.formula import Property
from checkers.logic.hoa import Hoa, hoa_in, read_hoa
from checkers.logic.parser import parse_condition, parse_properties
from imdpbridge._study import geometry, loading
from imdpbridge._study.definitions import define
from imdpbridge._study.examples import STUDY_FILE, study_name
from imdpbridge._study.functions import from_file, resolve_path
from imdpbridge._study.loading import check_thresholds
from imdpbridge._study.means import check_constants, mean_bounds
from imdpbridge._study.rewards import check_rewards
from imdpbridge._study.schema import StudyTable, plain, validate

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator


MEANS = ("auto", "linear", "none")
_MERGED_TABLES = ("system", "abstraction", "lipschitz")


@dataclass(frozen=True, eq=False, kw_only=True)
class Spec:
    """A checked study. `keys` are as the user gave them, and `table` has them validated. Paths start at `folder`.

    `text` is that of `file`, unless keys were changed since, and `warnings` came from reading it.
    `grid` is None if it is to follow from the Lipschitz bound. `automata` has the text of each HOA file, by its name.
    """

    keys: JsonObject
    table: StudyTable
    regions: Regions
    starts: dict[str, Floats]
    pasts: Mapping[str, Past]
    grid: Grid | None
    properties: list[Property]
    automata: Mapping[str, str]
    file: Path | None
    folder: Path
    text: str | None = None
    warnings: Sequence[str] = ()

    def blamed(self) -> AbstractContextManager[None]:
        """A context within which errors name the study."""
        return _blamed(self.file)

    @property
    def name(self) -> str:
        return "study" if self.file is None else study_name(self.folder / self.file.name)

    @cached_property
    def conditions(self) -> dict[str, Expression]:
        """The regions that are written as expressions, and the atoms of the properties."""
        return _conditions(self.table) | {name: atom for formula in self.properties for name, atom in formula.atoms}

    def seed(self, instead: int | None) -> int:
        if instead is not None and (not isinstance(instead, Integral) or instead < 0):
            raise InputError(f"The seed must be a whole number from 0 up, and it is {instead!r}.")
        return self.table.seed if instead is None else int(instead)

    def with_abstraction(self, **keys: object) -> "Spec":
        abstraction = self.table.abstraction.model_copy(update=keys)
        return replace(self, table=self.table.model_copy(update={"abstraction": abstraction}))

    def with_wraps(self, wraps: Mask) -> "Spec":
        """The study with its starts folded along the axes that wrap, as only samples may have shown."""
        return replace(self, starts=geometry.wrapped_starts(self.table, self.starts, wraps))

    def mean(self) -> "str | BaseEstimator":
        mean = self.table.abstraction.mean
        is_in_file = isinstance(mean, str) and ":" in mean
        return from_file(mean, self.folder, "abstraction.mean").target() if is_in_file else mean

    @cached_property
    def _loaded(self) -> tuple[System, list[str]]:
        with collect_warnings() as warnings:
            return loading.load_system(self.table, self.folder, self.blamed), warnings

    def loaded_as(self, other: "Spec") -> "Spec":
        """The same study, given the system of another that has the same one, if that has read its files already."""
        if "_loaded" in vars(other):
            vars(self)["_loaded"] = other._loaded
        return self

    def system(self) -> System:
        """The system, whose log is read and code loaded once. Their warnings belong to every result."""
        system, warnings = self._loaded
        for message in (*self.warnings, *warnings):
            warn(message, again=False)
        with self.blamed():
            check_thresholds(system, self.regions, self.conditions, self.properties)
        return system

    def settings(self) -> JsonObject:
        """Every key with the value in force, as JSON. Objects from Python are described by name."""

        def described(value: Any) -> Any:
            if isinstance(value, dict):
                return {str(key): described(item) for key, item in value.items() if item is not None}
            if isinstance(value, list):
                return [described(item) for item in value]
            if isinstance(value, str | int | float):
                return str(value) if value in (float("inf"), -float("inf")) else value
            if isinstance(value, Path | date):
                return str(value)
            return f"<{getattr(value, '__name__', type(value).__name__)}>"

        given = self.table.system
        modes = given.model and [mode.model_copy(update={"noise": _by_name(mode.noise)}) for mode in given.model]
        system = given.model_copy(update={"data": _by_name({"data": given.data})["data"], "model": modes})
        settings = described(self.table.model_copy(update={"system": system}).model_dump(warnings=False))
        plain_axes = {
            name: axis["range"] for name, axis in settings["state"].items() if [*axis.values()][1:] == ["leave"]
        }
        for name, network in self.table.read_networks().items():
            settings["networks"][name]["digest"] = network.digest
        settings["automata"] = dict(self.automata)
        optional = ("rewards", "constants", "networks", "definitions", "automata")
        settings = {key: value for key, value in settings.items() if value or key not in optional}
        return settings | {"state": settings["state"] | plain_axes}

    def _parents_by_axis(self, depends_on: Mapping[str, Sequence[str]], key: str) -> dict[int, list[int]]:
        """The numbers of the axes that each axis depends on, from the table at that key."""
        number = partial(geometry.axis_number, self.table)
        with self.blamed():
            parents = {
                number(axis, key): sorted({number(name, f"{key}.{axis}") for name in names})
                for axis, names in depends_on.items()
            }
            for axis in (axis for axis in self.table.state if axis not in depends_on):
                raise InputError(f"{key}.{axis} is missing: every axis needs its list.")
        return parents

    def lipschitz_options(self) -> LipschitzOptions:
        table, given = self.table, self.table.lipschitz
        parents = None if given.depends_on is None else self._parents_by_axis(given.depends_on, "lipschitz.depends_on")
        with self.blamed():
            return LipschitzOptions(
                given.samples,
                given.repeats,
                geometry.box(table, given.state, "lipschitz.state"),
                geometry.box(table, given.next_state, "lipschitz.next_state"),
                given.edges,
                given.density_bound,
                given.third_derivative_bound,
                geometry.per_axis(table, given.bandwidth_scale, "lipschitz.bandwidth_scale")
                if given.bandwidth_scale
                else None,
                parents,
            )

    def parents(self) -> Mask | None:
        """Whether each axis is stated to depend on each."""
        if (given := self.table.system.depends_on) is None:
            return None
        parents = self._parents_by_axis(given, "system.depends_on")
        return np.array([np.isin(range(len(parents)), parents[axis]) for axis in range(len(parents))])

    def stated(self, key: Literal["bound", "variation"]) -> Floats | None:
        """The Lipschitz bound or the variation, for each axis, if the study states it."""
        values = getattr(self.table.lipschitz, key)
        with self.blamed():
            return geometry.per_axis(self.table, values, f"lipschitz.{key}") if values else None

    def mean_bounds(self, actions: Sequence[str | None], action: int) -> tuple[Floats | None, Floats | None]:
        with self.blamed():
            return mean_bounds(self.table.lipschitz, actions[action], actions, len(self.table.continuous()))


def _by_name(table: Any) -> Any:
    """The table with a word in place of any `data` that is no path."""

    def named(data: object) -> object:
        items = data if isinstance(data, list) else [data]
        return data if all(isinstance(item, str | Path | None) for item in items) else "<arrays>"

    if not isinstance(table, dict):
        return table
    return {key: named(value) if key == "data" else _by_name(value) for key, value in table.items()}


@contextmanager
def _blamed(file: Path | None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{file or 'The study'}: {error}") from error.__cause__


def _conditions(table: StudyTable) -> dict[str, Expression]:
    texts = {name: str(region) for name, region in table.regions.items() if isinstance(region, str)}
    return {name: parse_condition(text, table.state, f"regions.{name}", table.known()) for name, text in texts.items()}


def _read_properties(
    table: StudyTable, folder: Path, saved: Mapping[str, str]
) -> tuple[list[Property], dict[str, str]]:
    """The properties, and the text of each automaton that they name. One that is `saved` needs no file."""
    labels, properties, automata = [*table.regions, OUTSIDE], [], {}

    def read_automaton(name: str, home: Path) -> Hoa:
        hoa = read_hoa(saved[name]) if name in saved and home == folder else hoa_in(resolve_path(name, home))
        automata[name] = hoa.text
        return hoa

    for given in table.property or []:
        text, source, home = given, "property", folder
        if re.search(r"\.(props|pctl)$", given):
            text, source = read_text(path := resolve_path(given, folder)), str(path)
            home = path.parent
        properties += parse_properties(
            text,
            labels,
            source,
            table.state,
            rewards=[*table.rewards],
            constants=table.fixed_constants(),
            names=named_values(table.discrete().values()),
            defined=table._defined,
            read_automaton=partial(read_automaton, home=home),
        )
    return properties, automata


def _check_choices(table: StudyTable) -> None:
    system, abstraction = table.system, table.abstraction
    if system.simulator is None and system.data is None and system.model is None:
        raise InputError("system needs a simulator, data or a model.")
    if system.actions and len(set(system.actions)) < len(system.actions):
        raise InputError("system.actions names an action twice.")
    for key in (key for key in ("columns", "ignore") if getattr(system, key) and system.data is None):
        raise InputError(f"system.{key} is about a log, and system.data is missing.")
    if abstraction.source and getattr(system, abstraction.source) is None:
        raise InputError(f'abstraction.source is "{abstraction.source}", and system.{abstraction.source} is missing.')
    if abstraction.entries and abstraction.form != "staged":
        raise InputError('abstraction.entries is the size of a staged model. Add abstraction.form = "staged".')
    if abstraction.width and not table.starts:
        raise InputError("abstraction.width is the width at the starts, and the study has none. Name one in [starts].")
    if abstraction.width and abstraction.error:
        raise InputError("abstraction.width and abstraction.error both set the number of samples. Give one of them.")
    if abstraction.error and abstraction.rule != "chebyshev":
        raise InputError('abstraction.error sets the sample size of rule = "chebyshev". For the grid, use grid.error.')
    if isinstance(abstraction.history, str) and abstraction.history != "auto":
        raise InputError(
            f'abstraction.history cannot be {clipped(abstraction.history)}. Give "auto" or a whole number.'
        )
    if abstraction.history not in ("auto", 0) and system.data is None:
        raise InputError("abstraction.history is about a log, and system.data is missing.")
    mean, rule = abstraction.mean, abstraction.bandwidth
    if isinstance(mean, str) and ":" not in mean and mean not in MEANS:
        raise InputError(f"abstraction.mean cannot be {mean!r}. {suggest(mean, MEANS)}")
    if rule is not None:
        validate_bandwidths(rule, len(table.state), len(table.state))
    SmoothingKernel(abstraction.kernel)


def read_keys(
    keys: Mapping[str, object],
    file: Path | None,
    folder: Path,
    networks: Mapping[str, Network] = {},
    automata: Mapping[str, str] = {},
) -> Spec:
    """The checked study of some keys. The `networks` and `automata` were read from these keys before."""
    with _blamed(file):
        given = plain(keys)
        table = validate(given)
        require_at_most(len(table.state), MAX_AXES, "state: the number of axes")
        loading.check_discrete(table)
        define(table, folder, networks)
        check_constants(table)
        regions, starts, grid = geometry.regions(table), geometry.starts(table), geometry.fixed_grid(table)
        pasts = geometry.pasts(table)
        properties, automata = _read_properties(table, folder, automata)
        _conditions(table)
        _check_choices(table)
        check_rewards(table)
        loading.check_keys(table)
    return Spec(
        keys=given,
        table=table,
        regions=regions,
        starts=starts,
        pasts=pasts,
        grid=grid,
        properties=properties,
        automata=automata,
        file=file,
        folder=folder,
    )


def read_file(path: Path) -> Spec:
    file = path / STUDY_FILE if path.is_dir() else path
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
    return replace(read_keys(content, file, file.parent.absolute()), text=text, warnings=warnings)


def _with_value(holder: Any, path: list[str], value: object, key: str) -> Any:
    """A copy, in which only what lies along the path is new."""
    if not path:
        return value
    first, *rest = path
    if isinstance(holder, list) and first.isdecimal():
        if (at := int(first)) >= len(holder):
            raise InputError(f"{key}: that list has {len(holder)} items, which are counted from 0.")
        return [*holder[:at], _with_value(holder[at], rest, value, key), *holder[at + 1 :]]
    if isinstance(holder, list) and any(isinstance(item, dict) for item in holder):
        raise InputError(f"{key}: that is within a list of tables. Put the table's number, from 0, before {first}.")
    table = holder if isinstance(holder, dict) else {}
    return table | {first: _with_value(table.get(first), rest, value, key)}


def with_values(spec: Spec, values: Mapping[str, object]) -> Spec:
    """The study with other values at some keys, which may have dots. It is checked as a study's file is."""
    keys = spec.keys
    with spec.blamed():
        for key, value in values.items():
            keys = _with_value(keys, key.split("."), value, key)
    return replace(read_keys(keys, spec.file, spec.folder), warnings=spec.warnings)


class Study:
    """A system, a grid and a question about them.

    Args:
        **keys: The keys of a study file, with dictionaries for its tables. Where a file names a function, a regressor
            or a log, Python may pass the callable, the estimator, the arrays or the data frame itself.
    """

    def __init__(self, **keys: object) -> None:
        self._spec = read_keys(keys, None, Path().absolute())

    @classmethod
    def _of(cls, spec: Spec) -> "Study":
        study = cls.__new__(cls)
        study._spec = spec
        return study

    @classmethod
    def load(cls, path: PathLike) -> "Study":
        """Read a study file. Running the study will run the code that it names.

        Args:
            path: A TOML file, or a folder that has `study.toml`.
        """
        return cls._of(read_file(Path(path)))

    def updated(self, **keys: Any) -> "Study":
        """A copy with some keys changed.

        Args:
            **keys: `system`, `abstraction` and `lipschitz` are merged with the old tables. Any other key is replaced.
                A key with dots, as in `**{"abstraction.samples": 1000}`, names one value within a table or a list.
        """
        old = self._spec.keys
        merged = {
            key: old.get(key, {}) | dict(value) if key in _MERGED_TABLES else value for key, value in keys.items()
        }
        return self._of(with_values(self._spec, merged))

    def __getstate__(self) -> JsonObject:
        # A copy of the study has not loaded its code, which may not pickle.
        return {"_spec": replace(self._spec)}

    def __repr__(self) -> str:
        return f"Study({self._spec.name!r}, axes {list(self._spec.table.state)})"


def spec_of(study: Study | PathLike) -> Spec:
    return study._spec if isinstance(study, Study) else read_file(Path(study))


def changed_study(study: Study | PathLike, values: Mapping[str, object]) -> Study:
    return Study._of(with_values(spec_of(study), values))
