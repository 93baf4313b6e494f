"""[constants], and the equations of [system.model]."""

import re
from collections.abc import Collection, Mapping

from abstraction.expressions.tree import Expression
from abstraction.runtime.errors import InputError, suggest
from checkers.logic.parser import parse_expression
from imdpbridge._study.schema import StudyTable

RESERVED = ("pi", "true", "false")
# In a property these are operators. One that is no operator and has no arithmetic after it is refused by the parser.
_OPERATORS = r"\b([PRT](min|max)*|[XFG]+|[UWCI])\b(?!\s*[-+*/^])"


def parsed(given: object, key: str, variables: Collection[str], constants: Mapping[str, float]) -> Expression:
    if isinstance(given, bool) or not isinstance(given, str | int | float):
        raise InputError(f'{key}: expected a number, or an expression such as "x^2". Found {repr(given)[:60]}.')
    return parse_expression(str(given), variables, key, constants)


def names_in(given: object) -> set[str]:
    if isinstance(given, dict | list):
        return {name for one in (given.values() if isinstance(given, dict) else given) for name in names_in(one)}
    return set(re.findall(r"\b[A-Za-z_]\w*", re.sub(r'"[^"]*"', "", given))) if isinstance(given, str) else set()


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
    for key, given in (others | {"system.model.noise": [mode.noise for mode in modes]}).items():
        for name in uncertain & names_in(given):
            raise InputError(f"{key}: the constant {name} has a range, which only equations and weights can take.")
    for name in uncertain - names_in([[mode.next, mode.weight] for mode in modes]):
        raise InputError(f"constants.{name} has a range, and no equation of system.model.next uses it.")


def check_equations(table: StudyTable) -> None:
    """All that can be told before the actions are known."""
    variables = [*table.state, *(table.system.inputs or ()), *table.constants, *table.known()]
    for equations in (mode.next for mode in table.system.model or [] if mode.next is not None):
        for axis, given in equations.items():
            if axis not in table.state:
                raise InputError(f"system.model.next.{axis}: there is no such axis. {suggest(axis, table.state)}")
            by_key = {f".{action}": own for action, own in given.items()} if isinstance(given, dict) else {"": given}
            for key, own in by_key.items():
                parsed(own, f"system.model.next.{axis}{key}", variables, {})
        for axis in (axis for axis in table.state if axis not in equations):
            raise InputError(f"system.model.next.{axis} is missing: every axis needs its equation.")
        if table.system.controller is not None:
            raise InputError(
                "A controller is code, which equations cannot bound. Write its law into system.model.next."
            )
