"""What the names in a model file stand for: its variables and formulas by state, and its constants."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import NamedTuple

import numpy as np

from abstraction.expressions.tree import Apply, Expression, evaluate, variables_in
from abstraction.runtime.arrays import Column, Mask
from abstraction.runtime.errors import InputError, clipped, suggest

Constants = Mapping[str, bool | int | float]


class Derived(NamedTuple):
    """A formula of a program. Its values are worked out only if a property uses it."""

    is_condition: bool
    values: Callable[[], Column]


@dataclass(frozen=True, eq=False)
class Valuations:
    """The variables, formulas and constants of a model file.

    Unless it `has_reward_order`, the file's writer shuffled the rewards, so that they go by name alone.
    """

    variables: Mapping[str, Column] = field(default_factory=dict)
    formulas: Mapping[str, Derived] = field(default_factory=dict)
    constants: Constants = field(default_factory=dict)
    has_reward_order: bool = True

    @property
    def names(self) -> list[str]:
        return [*self.variables, *self.formulas]

    @property
    def conditions(self) -> list[str]:
        """The names that are true or false."""
        flags = [name for name, column in self.variables.items() if column.dtype == bool]
        return flags + [name for name, formula in self.formulas.items() if formula.is_condition]

    def _column(self, name: str) -> Column:
        return (self.variables[name] if name in self.variables else self.formulas[name].values()).astype(np.float64)

    def where(self, conditions: Mapping[str, Expression]) -> dict[str, Mask]:
        """The mask of the states in which each condition holds."""
        columns = {name: self._column(name) for name in set().union(*map(variables_in, conditions.values()))}
        for text, condition in conditions.items():
            if (failing := _has_no_value(condition, columns)).any():
                raise InputError(
                    f"{clipped(text)} has no value in state {failing.argmax()}: "
                    "mod needs a positive divisor, and rounding a finite number."
                )
        return {text: evaluate(condition, columns) for text, condition in conditions.items()}


def _has_no_value(expression: Expression, columns: Mapping[str, Column]) -> Mask:
    """Whether PRISM stops with an error in each state. It skips a part that the ones before it make needless."""
    if not isinstance(expression, Apply):
        return np.array(False)
    operation, operands = expression.operation, expression.operands
    failing, is_reached = np.array(False), np.array(True)
    for position, operand in enumerate(operands):
        if operation == "?" and position:
            is_reached = evaluate(operands[0], columns) == (position == 1)
        failing = failing | (is_reached & _has_no_value(operand, columns))
        if operation in ("&", "|"):
            is_reached = is_reached & (evaluate(operand, columns) == (operation == "&"))
    if operation == "mod":
        return failing | (evaluate(operands[1], columns) <= 0)
    if operation in ("floor", "ceil", "round"):
        return failing | ~np.isfinite(evaluate(operands[0], columns))
    return failing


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
