"""What the keys of [system.model] are read against, and those of them that are equations, arrays or go by action."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from abstraction.expressions.tree import Expression, variables_in
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError, suggest
from abstraction.space.edges import Edges
from abstraction.space.modes import Inputs
from abstraction.system.simulator import Controller
from checkers.logic.parser import Names, parse_expression
from imdpbridge._study.schema import LipschitzTable, ModelTable, StudyTable

RESERVED = ("pi", "true", "false")
# In a property these are operators. One that is no operator and has no arithmetic after it is refused by the parser.
_OPERATORS = r"\b([PRT](min|max)*|[XFG]+|[UWCI])\b(?!\s*[-+*/^])"


def parsed(given: object, key: str, variables: Collection[str], names: Names) -> Expression:
    if isinstance(given, bool) or not isinstance(given, str | int | float):
        raise InputError(f'{key}: expected a number, or an expression such as "x^2". Found {repr(given)[:60]}.')
    return parse_expression(str(given), variables, key, names)


def names_in(given: object) -> set[str]:
    if isinstance(given, dict | list):
        return {name for one in (given.values() if isinstance(given, dict) else given) for name in names_in(one)}
    return set(re.findall(r"\b[A-Za-z_]\w*", re.sub(r'"[^"]*"|//.*', "", given))) if isinstance(given, str) else set()


def names_behind(given: object, table: StudyTable) -> set[str]:
    """The names in some texts, and the variables of the definitions among those."""
    definitions = (table._defined.get(name) for name in names_in(given))
    return names_in(given).union(*(variables_in(one) for one in definitions if isinstance(one, Expression)))


def names_in_properties(table: StudyTable) -> set[str]:
    return names_in([re.sub(_OPERATORS, " ", text) for text in table.property or []])


def check_constants(table: StudyTable) -> None:
    for name in table.constants:
        if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
            raise InputError(f"constants.{name}: an expression cannot name that. Use letters, digits and _.")
        if name in RESERVED:
            raise InputError(f"constants.{name}: that name has a meaning. Choose another.")
        if name in table.state or name in (table.system.inputs or ()):
            raise InputError(f"constants.{name} has the name of an axis or an input.")
    modes, uncertain = table.system.model or [], table.uncertain_constants().keys()
    if not uncertain:
        return
    others = {"property": [*names_in_properties(table)], "regions": table.regions, "rewards": table.rewards}
    others |= {f"system.model.{key}": [getattr(mode, key) for mode in modes] for key in ("noise", "error")}
    for key, given in others.items():
        for name in uncertain & names_behind(given, table):
            raise InputError(f"{key}: the constant {name} has a range, which only equations and weights can take.")
    for name in uncertain - names_behind([[mode.next, mode.weight] for mode in modes], table):
        raise InputError(f"constants.{name} has a range, and no equation of system.model.next uses it.")


def check_equations(table: StudyTable) -> None:
    """Refuses the faults of system.model.next that show before the actions are known."""
    variables = [*table.state, *(table.system.inputs or ()), *table.uncertain_constants()]
    for equations in (mode.next for mode in table.system.model or [] if mode.next is not None):
        for axis, given in equations.items():
            if axis not in table.state:
                raise InputError(f"system.model.next.{axis}: there is no such axis. {suggest(axis, table.state)}")
            by_key = {f".{action}": own for action, own in given.items()} if isinstance(given, dict) else {"": given}
            for key, own in by_key.items():
                parsed(own, f"system.model.next.{axis}{key}", variables, table.known())
        for axis in (axis for axis in table.state if axis not in equations):
            raise InputError(f"system.model.next.{axis} is missing: every axis needs its equation.")
        if table.system.controller is not None:
            raise InputError(
                "A controller is code, which equations cannot bound. Write its law into system.model.next."
            )


@dataclass(frozen=True, kw_only=True)
class Setting:
    """One `action` of all, in the `mode` that has those values. The `edges` are those of the continuous axes."""

    actions: Sequence[str | None]
    edges: Edges
    inputs: Inputs | None
    controller: Controller | None
    folder: Path
    study: StudyTable
    action: str | None = None
    mode: Mapping[str, float] = field(default_factory=dict)

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(self.study.continuous())

    @property
    def constants(self) -> Names:
        """The study's constants and definitions, and the values of the action's inputs and of the discrete axes."""
        inputs = zip(self.inputs.names, self.inputs.of(self.action).tolist(), strict=True) if self.inputs else ()
        return {**self.study.known(), **dict(inputs), **self.mode}

    def own(self, value: object, key: str) -> tuple[Any, str]:
        """This action's value of a key that may go by action, and the full name of that key."""
        return of_action(value, key, self.action, self.actions) if isinstance(value, dict) else (value, key)

    def array(self, table: ModelTable, name: str, *shape: int) -> Floats:
        return array_of(table, name, self.action, self.actions, shape)


def of_action(value: Any, key: str, action: str | None, actions: Sequence[str | None]) -> tuple[Any, str]:
    """An action's value in a table by action, if it has one, and its key."""
    for given in value.keys() - set(actions):
        raise InputError(f"{key}.{given}: there is no such action. {suggest(str(given), map(str, actions))}")
    if action not in value and key != "system.model.b":
        raise InputError(f"{key}.{action} is missing.")
    return value.get(action), f"{key}.{action}"


def array_of(
    table: ModelTable | LipschitzTable,
    name: str,
    action: str | None,
    actions: Sequence[str | None],
    shape: tuple[int, ...],
) -> Floats:
    value, key = getattr(table, name), f"{'system.model' if isinstance(table, ModelTable) else 'lipschitz'}.{name}"
    if isinstance(value, dict):
        value, key = of_action(value, key, action, actions)
    try:
        array = np.zeros(shape) if value is None else np.array(value)
        if name in ("slope", "curvature") and array.ndim == 0:
            array = np.full(shape, array)
        if name == "B" and shape[1] == 1 and array.ndim == 1:
            array = array[:, None]
        if (
            array.dtype.kind in "iuf"
            and (array.shape == shape or array.size == np.prod(shape) == 1)
            and (np.abs(array) <= 1e100).all()
        ):
            if name in ("slope", "curvature") and array.min() < 0:
                raise InputError(f"{key} bounds absolute values, and cannot be negative.")
            return array.astype(np.float64).reshape(shape)
    except InputError:
        raise
    except ValueError:
        pass
    raise InputError(f"{key} must be {' x '.join(map(str, shape))} finite numbers. Found {repr(value)[:80]}.")


def mean_bounds(
    table: ModelTable | LipschitzTable, action: str | None, actions: Sequence[str | None], axes: int
) -> tuple[Floats | None, Floats | None]:
    """The slope and the curvature, as far as they are stated."""
    slope, curvature = (
        None if getattr(table, name) is None else array_of(table, name, action, actions, (axes, axes))
        for name in ("slope", "curvature")
    )
    return slope, curvature
