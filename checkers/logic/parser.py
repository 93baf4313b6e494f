"""PCTL in PRISM's syntax, singly or as a properties file."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

from lark import Token, Tree

from abstraction.expressions.tree import Expression, Value, text_of
from abstraction.runtime.errors import InputError, clipped, suggest
from abstraction.runtime.limits import MAX_FORMULA_DEPTH, MAX_HORIZON
from checkers.logic.arithmetic import Arithmetic
from checkers.logic.formula import (
    Constant,
    Formula,
    Junction,
    Label,
    Not,
    PathFormula,
    Property,
    Query,
    State,
    Threshold,
    negation,
    walk,
)
from checkers.logic.grammar import Node, unquoted
from checkers.problem import Direction

_MAX_PARTS = 100_000
_ARITHMETIC = ("number", "word", "call", "minus", "power", "arithmetic", "choice")


@dataclass(frozen=True)
class _Part:
    """What a piece of text means, with its depth and its size once definitions and <=> are written out."""

    meaning: Formula | PathFormula
    depth: int = 1
    size: int = 1


def _is_query(node: Node) -> bool:
    while node.data == "group":
        (node,) = node.children
    return bool(node.data == "query")


class _Reader(Arithmetic):
    def __init__(self, text: str, source: str, labels: Collection[str] | None, variables: Collection[str]) -> None:
        super().__init__(text, source, variables)
        self.labels = labels
        self.definitions: dict[str, _Part] = {}
        self.atoms: dict[str, Expression] = {}

    def atom(self, node: Node, level: int) -> _Part:
        condition = self.condition(node, level)
        if isinstance(condition, Value):
            return _Part(Constant(bool(condition.value)))
        self.atoms[text_of(condition)] = condition
        return _Part(Label(text_of(condition)))

    def steps(self, node: Node) -> int | None:
        if node is None:
            return None
        first, last = node.children
        if not (self.number(first) == 0 if node.data == "window" else first in ("<", "<=")):
            raise self.error(node, "only an upper step bound is supported: <=k, <k or [0,k].")
        steps = self.number(last) - (node.data == "steps" and first == "<")
        if not 0 <= steps <= MAX_HORIZON or steps % 1:
            raise self.error(last, f"a step bound must allow a whole number of steps from 0 to {MAX_HORIZON:,}.")
        return int(steps)

    def state(self, node: Node, part: _Part) -> State:
        if isinstance(part.meaning, Query):
            raise self.error(node, "P=? is a number, and cannot be part of a formula. Compare it: P>=0.5 [ ... ].")
        if isinstance(part.meaning, PathFormula):
            raise self.error(node, "a path formula must stand alone within P [ ... ]. PCTL does not combine them.")
        return part.meaning

    def query(self, operator: Token, node: Node, part: _Part) -> Query:
        if not isinstance(part.meaning, PathFormula):
            raise self.error(node, "P [ ... ] needs a path formula, with X, U, F, G, W or R.")
        aim, nature = (Direction(word) if word else None for word in (operator[1:4], operator[4:]))
        return Query(aim, nature, part.meaning)

    def compare(self, query: Query, relation: Token, number: Node) -> State:
        if relation.type != "RELATION":
            raise self.error(relation, "a probability can be compared by <, <=, > or >= alone.")
        bound = self.number(number)
        if not 0 <= bound <= 1:
            raise self.error(number, f"a probability lies in [0, 1], and {bound:g} does not.")
        above = Threshold(query, relation in (">", "<="), bound)
        return above if relation[0] == ">" else Not(above)

    def label(self, token: Token) -> _Part:
        name = unquoted(token)
        if name not in self.definitions and self.labels is not None and name not in self.labels:
            known = [*self.labels, *self.definitions]
            raise self.error(token, f"no region or label is called {clipped(name)}. {suggest(name, known)}")
        return self.definitions.get(name) or _Part(Label(name))

    def temporal(self, operator: str, steps: Node, operands: list[State]) -> PathFormula:
        left, right, bound = operands[0], operands[-1], self.steps(steps)
        if operator == "X" and steps is not None:
            raise self.error(steps, "X takes no step bound.")
        return {
            "X": PathFormula(None, right, 1),
            "F": PathFormula(Constant(True), right, bound),
            "U": PathFormula(left, right, bound),
            "G": PathFormula(Constant(True), negation(right), bound, negated=True),
            "R": PathFormula(negation(left), negation(right), bound, negated=True),
            "W": PathFormula(negation(right), Junction(True, (negation(left), negation(right))), bound, negated=True),
        }[operator]

    def meaning(self, node: Node, nodes: list[Node], parts: list[_Part]) -> Formula | PathFormula:
        first = parts[0].meaning
        match node.data:
            case "group":
                return first
            case "negate" if isinstance(first, PathFormula):
                return replace(first, negated=not first.negated)
            case "query":
                return self.query(node.children[0], nodes[0], parts[0])
            case "threshold":
                return self.compare(self.query(node.children[0], nodes[0], parts[0]), *node.children[1:3])
            case "compared":
                assert isinstance(first, Query)
                return self.compare(first, *node.children[1:])
        operands = [self.state(child, part) for child, part in zip(nodes, parts, strict=True)]
        left, right = operands[0], operands[-1]
        match node.data:
            case "negate":
                return negation(left)
            case "conjunction" | "disjunction":
                return Junction(node.data == "conjunction", tuple(operands))
            case "implies":
                return Junction(False, (negation(left), right))
            case "iff":
                neither = Junction(True, (negation(left), negation(right)))
                return Junction(False, (Junction(True, (left, right)), neither))
        operator, steps = node.children[-3:-1]
        return self.temporal(str(operator), steps, operands)

    def read(self, node: Node, level: int = 1) -> _Part:
        too_deep = f"the formula is nested more than {MAX_FORMULA_DEPTH} deep."
        if level > MAX_FORMULA_DEPTH:
            raise self.error(node, too_deep)
        if node.data == "label":
            return self.label(node.children[0])
        if node.data == "truth":
            return _Part(Constant(node.children[0] == "true"))
        if node.data in _ARITHMETIC or (node.data == "compared" and not _is_query(node.children[0])):
            return self.atom(node, level - 1)
        nodes = [c for c in node.children if isinstance(c, Tree) and c.data not in ("steps", "window")]
        nodes = {"threshold": nodes[1:], "compared": nodes[:1]}.get(node.data, nodes)
        parts = [self.read(child, level + 1) for child in nodes]
        doubles = node.data == "iff" or (node.data == "binary" and node.children[1] == "W")
        depth = 1 + doubles + max(part.depth for part in parts)
        size = 1 + (1 + doubles) * sum(part.size for part in parts)
        if depth > MAX_FORMULA_DEPTH or size > _MAX_PARTS:
            raise self.error(node, too_deep if size <= _MAX_PARTS else f"the formula has over {_MAX_PARTS:,} parts.")
        return _Part(self.meaning(node, nodes, parts), depth, size)


def parse_properties(
    text: str, labels: Collection[str] | None = None, source: str = "The property", variables: Collection[str] = ()
) -> list[Property]:
    """The properties in a text. If `labels` is given, any other label is an error. Atoms may use the `variables`."""
    reader = _Reader(text, source, labels, variables)
    properties: list[Property] = []
    previous_end, preamble = -1, ""
    statements: list[Node] = reader.parse().children
    for statement in statements:
        name, body = statement.children[-2:]
        if previous_end >= 0 and not re.search(r"[;\n]", text[previous_end : statement.meta.start_pos]):
            raise reader.error(statement, "expected an operator here, or ';' or a new line before another property.")
        previous_end = statement.meta.end_pos
        if statement.data != "property":
            preamble += text[statement.meta.start_pos : previous_end] + ";\n"
        if statement.data == "constant":
            reader.constants[str(name)] = reader.constant(body)
            continue
        part = reader.read(body)
        if statement.data == "definition":
            reader.state(body, part)
            if labels is not None and unquoted(name) in labels:
                raise reader.error(name, f"the model has a label {name} already.")
            reader.definitions[unquoted(name)] = part
            continue
        formula = part.meaning if isinstance(part.meaning, Query) else reader.state(body, part)
        written = text[body.meta.start_pos : body.meta.end_pos]
        used = dict.fromkeys(part.name for part in walk(formula) if isinstance(part, Label))
        atoms = tuple((label, reader.atoms[label]) for label in used if label in reader.atoms)
        properties.append(Property(written, formula, name and unquoted(name), preamble + written, atoms))
    if not properties:
        raise InputError(f"{source}: there is no property in it.")
    return properties


def parse_condition(text: str, variables: Collection[str], source: str) -> Expression:
    reader = Arithmetic(text, source, variables)
    return reader.condition(reader.parse("condition").children[0])
