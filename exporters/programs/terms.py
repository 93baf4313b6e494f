"""Expressions of a program as typed functions of a state. They are put together from parts, and never run as code."""

import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

from lark import Token

from abstraction.runtime.errors import clipped, suggest
from exporters.programs.grammar import Fault, Node
from exporters.programs.operations import ON_DOUBLES, ON_WHOLE_NUMBERS, ORDERINGS, ROUNDINGS, Undefined, whole

State = tuple[int, ...]
_KINDS = {bool: "true or false", int: "a whole number", float: "a number"}
_ARGUMENTS = {**dict.fromkeys(ROUNDINGS, 1), "pow": 2, "mod": 2, "log": 2, "min": None, "max": None}


class Term(NamedTuple):
    """`kind` is bool, int or float. `reach` counts the variables up to the last one that it reads."""

    kind: type
    at: Callable[[State], Any]
    reach: int = 0


Lookup = Callable[[Token], Term]


def fixed(value: bool | int | float) -> Term:
    return Term(type(value), lambda _: value)


def _made(kind: type, at: Callable[[State], Any], parts: Sequence[Term]) -> Term:
    """What reads no variable is worked out at once. If that fails, it may still lie in a branch that is not taken."""
    reach = max(part.reach for part in parts)
    if not reach:
        with suppress(Undefined):
            return fixed(at(()))
    return Term(kind, at, reach)


def _of_one(kind: type, function: Callable[[Any], Any], operand: Term) -> Term:
    inner = operand.at
    return _made(kind, lambda state: function(inner(state)), [operand])


def _of_two(kind: type, function: Callable[[Any, Any], Any], first: Term, second: Term) -> Term:
    left, right = first.at, second.at
    return _made(kind, lambda state: function(left(state), right(state)), [first, second])


def as_kind(term: Term, kind: type, node: Node) -> Term:
    if term.kind is int and kind is float:
        return _of_one(float, float, term)
    if term.kind is not kind:
        found = "a double" if term.kind is float else _KINDS[term.kind]
        raise Fault(node, f"{_KINDS[kind]} is needed here, and this is {found}.")
    return term


def _alike(first: Term, second: Term, node: Node) -> tuple[Term, Term]:
    kind = first.kind if first.kind is second.kind or first.kind is bool else float
    return as_kind(first, kind, node), as_kind(second, kind, node)


def _binary(operation: str, first: Term, second: Term, node: Node) -> Term:
    first, second = _alike(first, second, node)
    if operation in ("=", "!="):
        return _of_two(bool, (ON_DOUBLES if first.kind is float else ON_WHOLE_NUMBERS)[operation], first, second)
    if operation in ORDERINGS and first.kind is not bool:
        return _of_two(bool, ORDERINGS[operation], first, second)
    kind = int if operation == "mod" or (first.kind is int and operation in ON_WHOLE_NUMBERS) else float
    first, second = as_kind(first, kind, node), as_kind(second, kind, node)
    return _of_two(kind, (ON_WHOLE_NUMBERS if kind is int else ON_DOUBLES)[operation], first, second)


def _junction(decisive: bool, parts: Sequence[Term]) -> Term:
    """It stops at the first part that decides it, so that one part can guard the next."""
    functions = [part.at for part in parts]

    def at(state: State) -> bool:
        for function in functions:
            if function(state) == decisive:
                return decisive
        return not decisive

    return _made(bool, at, parts)


def _choice(condition: Term, first: Term, second: Term) -> Term:
    test, then, otherwise = condition.at, first.at, second.at
    return _made(first.kind, lambda state: then(state) if test(state) else otherwise(state), [condition, first, second])


def _call(node: Node, lookup: Lookup) -> Term:
    name, *arguments = node.children
    if name == "func" and isinstance(arguments[0], Token):
        name, *arguments = arguments
    if name not in _ARGUMENTS:
        raise Fault(name, f"no function is called {clipped(str(name))}. {suggest(name, _ARGUMENTS)}")
    if not arguments or _ARGUMENTS[name] not in (None, len(arguments)):
        raise Fault(name, f"{name} takes {_ARGUMENTS[name] or 'some'} arguments, and has {len(arguments)}.")
    operands = [term_of(argument, lookup) for argument in arguments]
    if name in ROUNDINGS:
        return _of_one(int, ROUNDINGS[name], as_kind(operands[0], float, node))
    return reduce(lambda first, second: _binary(str(name), first, second, node), operands)


def _leaf(token: Token, lookup: Lookup) -> Term:
    if token.type == "NAME":
        return lookup(token)
    if token.type == "TRUTH":
        return fixed(token == "true")
    try:
        return fixed(whole(float(token)) if token.isdecimal() else float(token))
    except Undefined as error:
        raise Fault(token, f"{error}.") from None


def term_of(node: Node, lookup: Lookup) -> Term:
    if isinstance(node, Token):
        return _leaf(node, lookup)
    parts = node.children
    match node.data:
        case "call":
            return _call(node, lookup)
        case "binary":
            operation = "pow" if parts[1] == "^" else str(parts[1])
            return _binary(operation, term_of(parts[0], lookup), term_of(parts[2], lookup), parts[1])
        case "minus":
            operand = term_of(parts[0], lookup)
            if operand.kind is int:
                return _binary("-", fixed(0), operand, node)
            return _of_one(float, operator.neg, as_kind(operand, float, node))
        case "choice":
            first, second = _alike(term_of(parts[1], lookup), term_of(parts[2], lookup), node)
            return _choice(typed(parts[0], bool, lookup), first, second)
    conditions = [typed(part, bool, lookup) for part in parts]
    match node.data:
        case "negation":
            return _of_one(bool, operator.not_, conditions[0])
        case "equivalence":
            return _of_two(bool, operator.eq, *conditions)
        case "implication":
            return _choice(conditions[0], conditions[1], fixed(True))
    return _junction(node.data == "disjunction", conditions)


def typed(node: Node, kind: type, lookup: Lookup) -> Term:
    return as_kind(term_of(node, lookup), kind, node)


def constant(node: Node, kind: type, lookup: Lookup) -> Any:
    term = typed(node, kind, lookup)
    if term.reach:
        raise Fault(node, "this must be a constant, and it depends on a variable.")
    try:
        return term.at(())
    except Undefined as error:
        raise Fault(node, f"{error}.") from None
