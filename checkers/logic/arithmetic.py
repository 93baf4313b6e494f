"""From the parse tree of an expression over variables to that expression, with its types checked.

Two that each cut a cell may hold in all of it together, as x<1 and x>=1 do, which their own labels cannot show.
"""

import math
from collections.abc import Callable, Collection, Mapping

from lark import Tree

from abstraction.expressions.network import Network
from abstraction.expressions.tree import (
    FUNCTIONS,
    Apply,
    Expression,
    Value,
    Variable,
    evaluate,
    is_condition,
    simplified,
    text_of,
    variables_in,
)
from abstraction.runtime.errors import clipped, suggest
from abstraction.runtime.limits import MAX_FORMULA_DEPTH
from abstraction.space.shapes import is_rectangular
from checkers.logic.formula import Junction, Label, Not, State
from checkers.logic.grammar import Node, Text

_MOST_AXES = 4  # The boxes of a condition multiply with its axes.

_LOGIC = {"negate": "!", "conjunction": "&", "disjunction": "|", "implies": "|", "iff": "="}
_OTHER_CALLS = {
    "multi": "multi-objective queries are not supported.",
    "filter": "a filter is supported around a whole property, and not within one.",
}
# For each operator: that of the chain which it is part of, and the number that changes nothing there.
_CHAINS = {"+": ("+", 0.0), "-": ("+", 0.0), "*": ("*", 1.0), "/": ("*", 1.0)}
# A longer sum or product is taken in halves, so that its tree stays shallow.
_MOST_IN_ORDER = 20


def _condition_of(formula: State, atoms: dict[str, Expression]) -> Expression | None:
    """The formula as one expression, if all that it does is compare axes with numbers."""
    match formula:
        case Label(name) if name in atoms and is_rectangular(atoms[name]):
            return atoms[name]
        case Not(operand):
            inner = _condition_of(operand, atoms)
            return inner and Apply("!", (inner,))
        case Junction(every, operands):
            parts = tuple(filter(None, (_condition_of(operand, atoms) for operand in operands)))
            return Apply("&" if every else "|", parts) if len(parts) == len(operands) else None
    return None


def with_whole_conditions(junction: Junction, atoms: dict[str, Expression]) -> State:
    """The junction, with one label for each group of conditions that share axes. That label is added to the `atoms`."""
    groups: list[tuple[set[str], list[State]]] = []
    for operand in junction.operands:
        condition = _condition_of(operand, atoms)
        axes = variables_in(condition) if condition else set()
        linked, groups = [one for one in groups if one[0] & axes], [one for one in groups if not one[0] & axes]
        groups.append(
            (axes.union(*(one[0] for one in linked)), [*(part for one in linked for part in one[1]), operand])
        )
    operands: list[State] = []
    for axes, parts in groups:
        if len(parts) > 1 and len(axes) <= _MOST_AXES:
            whole = _condition_of(Junction(junction.every, tuple(parts)), atoms)
            assert whole is not None
            atoms[text_of(whole)], parts = whole, [Label(text_of(whole))]
        operands += parts
    return Junction(junction.every, tuple(operands)) if len(operands) > 1 else operands[0]


def _applied(operation: str, *operands: Expression) -> Expression:
    """What has no variables is worked out at once."""
    whole = Apply(operation, operands)
    return Value(evaluate(whole, {}).item()) if all(isinstance(part, Value) for part in operands) else whole


def _links(node: Node) -> list[tuple[str, Node]]:
    """The terms of a flat sum or the factors of a flat product, each with the operator before it."""
    chain, links = _CHAINS[node.children[1]], []
    while node.data == "arithmetic" and _CHAINS[node.children[1]] == chain:
        node, operator, last = node.children
        links.append((str(operator), last))
    return [(chain[0], node), *reversed(links)]


class Arithmetic(Text):
    """`flags` are the variables that are true or false. `later` has the constants that are yet to be worked out."""

    by_state = False  # Whether the variables are those of a model file, and not axes.

    def __init__(self, text: str, source: str, variables: Collection[str], flags: Collection[str] = ()) -> None:
        super().__init__(text, source)
        self.variables, self.flags = variables, flags
        self.constants: dict[str, Value] = {}
        self.later: dict[str, Callable[[], Value]] = {}
        self.defined: Mapping[str, Expression | Network] = {}
        # The values of inputs and discrete axes. A constant that the text declares does not reach into a definition.
        self.fixed: Mapping[str, Value] = {}

    def is_name(self, word: str) -> bool:
        return any(word in names for names in (self.variables, self.constants, self.later, self.defined)) or (
            super().is_name(word)
        )

    def _definition(self, node: Node, name: str) -> Expression:
        """A study's definition, with the values that its inputs and discrete axes have here."""
        if isinstance(expression := self.defined[name], Network):
            raise self.error(node, f"{name} is a network, and needs its arguments, as in {name}(x).")
        if fixed := variables_in(expression) & self.fixed.keys():
            expression = simplified(expression, {Variable(one): self.fixed[one] for one in fixed})
        for other in sorted(variables_in(expression).difference(self.variables)):
            raise self.error(node, f"{name} depends on {other}, which has no value here.")
        return expression

    def _output(self, node: Node, level: int) -> Expression:
        name, *operands = node.children
        number = int(operands.pop()[1:-1]) if node.data == "output" else None
        if not isinstance(network := self.defined.get(name), Network):
            raise self.error(node, f"only a network has numbered outputs, and none is called {clipped(str(name))}.")
        if len(operands) != network.inputs:
            raise self.error(node, f"{name} takes {network.inputs}, and has {len(operands)} arguments.")
        if network.outputs > 1 if number is None else number >= network.outputs:
            raise self.error(node, f"choose an output of {name}, from {name}(...)[0] to [{network.outputs - 1}].")
        return network.output(number or 0, [self._of_kind(operand, False, level) for operand in operands])

    def _word(self, node: Node) -> Expression:
        (name,) = map(str, node.children)
        if name in self.constants:
            return self.constants[name]
        if name in self.variables:
            return Apply("!=", (Variable(name), Value(0.0))) if name in self.flags else Variable(name)
        if name in self.later:
            return self.later[name]()
        if name in self.defined:
            return self._definition(node, name)
        if name == "pi":
            return Value(math.pi)
        known = [*self.variables, *self.constants, *self.later, *self.defined]
        hint = f"{suggest(name, known)} " if known else ""
        kinds, quoted = "variable, formula" if self.by_state else "axis", f'"{name}"'
        raise self.error(
            node, f"no {kinds} or constant is called {clipped(name)}. {hint}Labels take double quotes, as in {quoted}."
        )

    def _call(self, node: Node, level: int) -> Expression:
        name, *operands = node.children
        if node.data == "output" or isinstance(self.defined.get(name), Network):
            return self._output(node, level)
        if name in _OTHER_CALLS:
            raise self.unsupported(node, _OTHER_CALLS[name])
        if name not in FUNCTIONS:
            known = [*(one for one, meaning in self.defined.items() if isinstance(meaning, Network)), *FUNCTIONS]
            raise self.unsupported(node, f"no function is called {clipped(str(name))}. {suggest(name, known)}")
        fewest, most = FUNCTIONS[name]
        if not fewest <= len(operands) <= most:
            raise self.error(
                node, f"{name} takes {fewest}{' or more' * (most > fewest)}, and has {len(operands)} arguments."
            )
        return _applied(str(name), *(self._of_kind(operand, False, level) for operand in operands))

    def _of_kind(self, node: Node, condition: bool, level: int) -> Expression:
        value = self._expression(node, level + 1)
        if condition and not is_condition(value):
            raise self.error(node, "a condition is needed here, such as x > 0, and this is a number.")
        if not condition and is_condition(value):
            raise self.error(node, "a number is needed here, and this is a condition. Join comparisons with &.")
        return value

    def _chain(self, links: list[tuple[str, Node]], level: int) -> Expression:
        operator, last = links[-1]
        joining, neutral = _CHAINS[operator]
        if len(links) > _MOST_IN_ORDER:
            halves = links[: len(links) // 2], links[len(links) // 2 :]
            return _applied(joining, *(self._chain(half, level + 1) for half in halves))
        if len(links) > 1:
            return _applied(operator, self._chain(links[:-1], level + 1), self._of_kind(last, False, level))
        only = self._of_kind(last, False, level - 1)
        return only if operator == joining else _applied(operator, Value(neutral), only)

    def _expression(self, node: Node, level: int) -> Expression:
        if level > MAX_FORMULA_DEPTH:
            raise self.error(node, f"the formula is nested more than {MAX_FORMULA_DEPTH} deep.")
        parts = [child for child in node.children if isinstance(child, Tree)]
        match node.data:
            case "number" | "truth":
                return Value(float(node.children[0]) if node.data == "number" else node.children[0] == "true")
            case "word":
                return self._word(node)
            case "call" | "output":
                return self._call(node, level)
            case "group":
                return self._expression(parts[0], level + 1)
            case "minus":
                return _applied("-", Value(0.0), self._of_kind(parts[0], False, level))
            case "power" if parts[0].data == "minus":
                raise self.error(node, "PRISM reads -a^b as (-a)^b, and mathematics as -(a^b). Add brackets.")
            case "compared" if node.children[1] in ("=", "!="):
                first = self._expression(parts[0], level + 1)
                return _applied(str(node.children[1]), first, self._of_kind(parts[1], is_condition(first), level))
            case "arithmetic":
                return self._chain(_links(node), level)
            case "power" | "compared":
                operation = "pow" if node.data == "power" else str(node.children[1])
                return _applied(operation, *(self._of_kind(part, False, level) for part in parts))
            case "choice":
                condition, first = self._of_kind(parts[0], True, level), self._expression(parts[1], level + 1)
                return _applied("?", condition, first, self._of_kind(parts[2], is_condition(first), level))
            case kind if kind in _LOGIC:
                first, *rest = (self._of_kind(part, True, level) for part in parts)
                return _applied(_LOGIC[kind], _applied("!", first) if kind == "implies" else first, *rest)
        self.require_supported(node)
        raise self.unsupported(node, "only numbers, axes and conditions on them can stand here, and no label, P or R.")

    def require_supported(self, node: Node) -> None:
        if node.data == "other_operator":
            raise self.unsupported(node, "CTL's E and A are not supported.")
        if node.data == "old_filter":
            raise self.unsupported(node, "a filter in braces is not supported. Write filter(...) around the property.")

    def condition(self, node: Node, level: int = 0) -> Expression:
        return self._of_kind(node, True, level)

    def numeric(self, node: Node) -> Expression:
        return self._of_kind(node, False, 0)

    def expression(self, node: Node) -> Expression:
        return self._expression(node, 1)

    def is_truth(self, node: Node) -> bool:
        return is_condition(self._expression(node, 1))

    def constant(self, node: Node) -> Value:
        value = self._expression(node, 1)
        if not isinstance(value, Value):
            raise self.error(node, "this must be a constant.")
        return value

    def number(self, node: Node) -> float:
        value = self.constant(node)
        if is_condition(value):
            raise self.error(node, "a number is needed here, and this is a condition.")
        return value.value
