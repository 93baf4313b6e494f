"""The combinations of a sweep, and which of them one run can answer together."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from abstraction.methods.table import METHODS
from abstraction.runtime.errors import InputError, clipped
from checkers.logic.formula import Property, horizon, longest_of_each, without_horizon
from imdpbridge._jobs.build import choose_method
from imdpbridge._study.schema import MAX_BUDGET
from imdpbridge._study.spec import Spec
from imdpbridge._study.study import with_values

_MOST_COMBINATIONS = 10_000


@dataclass(frozen=True, eq=False)
class Combination:
    """It has a `spec` and a `method`, or else the `error` that its values gave."""

    number: int
    values: dict[str, Any]
    spec: Spec | None = None
    method: str = ""
    error: str = ""


@dataclass(frozen=True, eq=False)
class Run:
    """One run for some combinations. `answers` has, for the number of each, its places among the run's properties."""

    spec: Spec
    method: str
    answers: dict[int, list[int]]

    @classmethod
    def of(cls, members: list[Combination]) -> "Run":
        specs = [member.spec for member in members if member.spec]
        wanted = {_identity(asked): asked for spec in specs for asked in spec.properties}
        places = {key: at for at, key in enumerate(sorted(wanted, key=lambda key: horizon(wanted[key].formula) or 0))}
        properties = [wanted[key] for key in places]
        # Each gets as fine a lattice as it would alone.
        factor = max(len(longest_of_each(properties)) / max(len(longest_of_each(specs[0].properties)), 1), 1)
        spec = specs[0].with_abstraction(budget=min(factor * specs[0].table.abstraction.budget, MAX_BUDGET))
        answers = {
            member.number: [places[_identity(asked)] for asked in own.properties]
            for member, own in zip(members, specs, strict=True)
        }
        return cls(replace(spec, properties=properties).loaded_as(specs[0]), members[0].method, answers)

    @property
    def tested(self) -> set[int]:
        """The properties to test by simulation: of those that differ in their horizon alone, the longest."""
        properties = enumerate(self.spec.properties)
        return {*{asked.query and without_horizon(asked.query): at for at, asked in properties}.values()}


def _identity(asked: Property) -> object:
    return asked.text, asked.name, asked.formula


def _listed(key: object, values: object) -> list[Any]:
    if not isinstance(key, str) or not all(key.split(".")):
        raise InputError(f"{key!r} is not a key of a study, such as abstraction.samples.")
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"{key} needs a list of values, and has {clipped(str(values))}.")
    if not (listed := list(values)):
        raise InputError(f"{key} has no value.")
    return listed


def combinations(spec: Spec, values: Mapping[str, Iterable[object]]) -> list[Combination]:
    """The last key changes fastest."""
    lists, found = {key: _listed(key, own) for key, own in values.items()}, []
    if (count := math.prod(map(len, lists.values()))) > _MOST_COMBINATIONS:
        raise InputError(f"That is {count:,} combinations, and a sweep takes at most {_MOST_COMBINATIONS:,}.")
    for number, chosen in enumerate(product(*lists.values()), 1):
        own = dict(zip(lists, chosen, strict=True))
        try:
            changed = with_values(spec, own)
            found.append(Combination(number, own, changed, choose_method(changed, None)))
        except InputError as error:
            found.append(Combination(number, own, error=str(error)))
    return found


def leaves(value: object) -> Iterator[object]:
    """All that lies in tables and lists."""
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
    """All that the abstraction depends on. Combinations that agree in it differ only in what they ask."""
    spec, method = combination.spec, METHODS[combination.method]
    assert spec is not None and spec.table.grid is not None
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
    return _frozen(keys), frozenset(atom for asked in spec.properties for atom in asked.atoms)


def grouped(valid: Iterable[Combination]) -> list[list[Combination]]:
    groups: dict[object, list[Combination]] = {}
    for combination in valid:
        groups.setdefault(_shared_by(combination), []).append(combination)
    return list(groups.values())
