"""What the names in a model file stand for: its variables and formulas by state, and its constants."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import NamedTuple

import numpy as np

from abstraction.runtime.arrays import Column
from abstraction.runtime.errors import InputError, clipped, suggest

Constants = Mapping[str, bool | int | float]


class Derived(NamedTuple):
    """A formula of a program. Its values are worked out only if a property uses it."""

    is_condition: bool
    values: Callable[[], Column]


@dataclass(frozen=True, eq=False)
class Valuations:
    variables: Mapping[str, Column] = field(default_factory=dict)
    formulas: Mapping[str, Derived] = field(default_factory=dict)
    constants: Constants = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return [*self.variables, *self.formulas]

    @property
    def conditions(self) -> list[str]:
        """The names that are true or false."""
        flags = [name for name, column in self.variables.items() if column.dtype == bool]
        return flags + [name for name, formula in self.formulas.items() if formula.is_condition]

    def columns(self, names: Iterable[str]) -> dict[str, Column]:
        found = {
            name: self.variables[name] if name in self.variables else self.formulas[name].values() for name in names
        }
        return {name: column.astype(np.float64) for name, column in found.items()}


def checked_constants(given: Mapping[str, object] | None) -> Constants:
    """Plain values, from Python's and NumPy's numbers or from the text of one."""
    if not isinstance(given, Mapping | None):
        raise InputError("The constants must be a mapping from names to values, such as {'N': 4}.")
    return {name: _plain(name, value) for name, value in (given or {}).items()}


def require_used(given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            raise InputError(
                f"A value is given for {clipped(name)}, and no constant has that name. {suggest(name, known)}"
            )


def _plain(name: str, value: object) -> bool | int | float:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral) and abs(int(value)) < 2**53:
        return int(value)
    if isinstance(value, float | np.floating) and math.isfinite(value):
        return float(value)
    text = str(value).strip()
    if text in ("true", "false"):
        return text == "true"
    if re.fullmatch(r"[-+]?[0-9]{1,15}", text):
        return int(text)
    if re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", text) and math.isfinite(float(text)):
        return float(text)
    raise InputError(f"The constant {name} must be one number, true or false, and it is {clipped(text)}.")
