"""PCTL in PRISM's syntax, singly or as a properties file."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeAlias

from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedToken

from abstraction.runtime.errors import InputError, clipped, suggest
from abstraction.runtime.limits import MAX_FORMULA_DEPTH, MAX_HORIZON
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
)
from checkers.problem import Direction

# One expression grammar for state and path formulas: telling them apart afterwards gives better messages.
_GRAMMAR = r"""
start: ((property | constant | definition) ";"*)+
property: [NAMED] expression
constant: "const" ["int" | "double"] WORD "=" NUMBER
definition: "label" LABEL "=" implication

?expression: implication
    | UNARY [steps] expression -> unary
    | implication BINARY [steps] implication -> binary
steps: RELATION number | "[" number "," number "]" -> window
?implication: equivalence | equivalence "=>" implication -> implies
?equivalence: disjunction | equivalence "<=>" disjunction -> iff
?disjunction: conjunction ("|" conjunction)*
?conjunction: negated ("&" negated)*
?negated: atom | "!" negated -> negate
?atom: LABEL -> label
    | TRUTH -> truth
    | PROBABILITY "=" "?" "[" expression "]" -> query
    | PROBABILITY RELATION number "[" expression "]" -> threshold
    | "(" expression ")" -> group
    | "(" expression ")" RELATION number -> compared
?number: NUMBER | WORD

PROBABILITY.2: /P(min|max){0,2}\b/
UNARY.2: /[XFG]\b/
BINARY.2: /[UWR]\b/
TRUTH.2: /(true|false)\b/
RELATION: /<=(?!>)|>=|<(?!=>)|>/
NAMED.2: /"(\\.|[^"\\\n])*"\s*:/
LABEL: /"(\\.|[^"\\\n])*"/
NUMBER: /-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?/
WORD: /[^\W\d]\w*/
%ignore /\s+/
%ignore /\/\/[^\n]*/
"""
# A tree, a token or None. The grammar fixes which of them each child is, and no type can say that.
_Node: TypeAlias = Any
_MAX_PARTS = 100_000
_DESCRIPTIONS = {
    "LABEL": 'a "label"',
    "PROBABILITY": "P",
    "UNARY": "X, F, G",
    "BINARY": "U, W, R",
    "TRUTH": "true, false",
    "RELATION": "a comparison",
    "NUMBER": "a number",
}


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", lexer="basic", propagate_positions=True)


def _unquoted(token: str) -> str:
    return re.sub(r"\\(.)", r"\1", token[1 : token.rindex('"')])


@dataclass(frozen=True)
class _Part:
    """What a piece of text means, with its depth and its size once definitions and <=> are written out."""

    meaning: Formula | PathFormula
    depth: int = 1
    size: int = 1


class _Reader:
    def __init__(self, text: str, source: str, labels: Collection[str] | None) -> None:
        self.text, self.source, self.labels = text, source, labels
        self.constants: dict[str, float] = {}
        self.definitions: dict[str, _Part] = {}

    def error_at(self, position: int, problem: str) -> InputError:
        start = self.text.rfind("\n", 0, position) + 1
        line, column = self.text[start:].partition("\n")[0], position - start
        number = self.text.count("\n", 0, position) + 1
        place = f"line {number}, " if "\n" in self.text else ""
        skip = max(column - 60, 0)
        shown = "".join(c if c.isprintable() else " " for c in line[skip : skip + 100])
        return InputError(
            f"{self.source}, {place}column {column + 1}: {problem}\n  {shown}\n  {' ' * (column - skip)}^"
        )

    def error(self, node: _Node, problem: str) -> InputError:
        return self.error_at((node if isinstance(node, Token) else node.meta).start_pos or 0, problem)

    def parse(self) -> Tree[Token]:
        try:
            return _parser().parse(self.text)
        except UnexpectedCharacters as error:
            hint = {'"': " The quote is not closed.", "'": " Labels take double quotes."}.get(error.char, "")
            raise self.error_at(error.pos_in_stream or 0, f"{error.char!r} has no meaning here.{hint}") from None
        except UnexpectedToken as error:
            token, names = error.token, (error.accepts or error.expected) - {"$END", "WORD", "NAMED"}
            wanted = sorted(_DESCRIPTIONS.get(n) or _parser().get_terminal(n).pattern.value for n in names)
            expected = f"Expected one of: {'  '.join(wanted)}"
            if token.type == "$END":
                raise self.error_at(len(self.text.rstrip()), f"the formula ends too soon. {expected}") from None
            if token.type == "WORD" and "LABEL" in names:
                expected = f'Labels take double quotes, as in "{token}". Variables and rewards are not supported.'
            raise self.error(token, f"did not expect {clipped(token)}. {expected}") from None

    def number(self, token: Token) -> float:
        if token.type == "NUMBER":
            return float(token)
        if token not in self.constants:
            raise self.error(token, f"no constant is called {clipped(token)}. {suggest(token, self.constants)}")
        return self.constants[token]

    def steps(self, node: _Node) -> int | None:
        if node is None:
            return None
        first, last = node.children
        if not (self.number(first) == 0 if node.data == "window" else first in ("<", "<=")):
            raise self.error(node, "only an upper step bound is supported: <=k, <k or [0,k].")
        steps = self.number(last) - (first == "<")
        if not 0 <= steps <= MAX_HORIZON or steps % 1:
            raise self.error(last, f"a step bound must allow a whole number of steps from 0 to {MAX_HORIZON:,}.")
        return int(steps)

    def state(self, node: _Node, part: _Part) -> State:
        if isinstance(part.meaning, Query):
            raise self.error(node, "P=? is a number, and cannot be part of a formula. Compare it: P>=0.5 [ ... ].")
        if isinstance(part.meaning, PathFormula):
            raise self.error(node, "a path formula must stand alone within P [ ... ]. PCTL does not combine them.")
        return part.meaning

    def query(self, operator: Token, node: _Node, part: _Part) -> Query:
        if not isinstance(part.meaning, PathFormula):
            raise self.error(node, "P [ ... ] needs a path formula, with X, U, F, G, W or R.")
        aim, nature = (Direction(word) if word else None for word in (operator[1:4], operator[4:]))
        return Query(aim, nature, part.meaning)

    def compare(self, query: Query, relation: Token, number: Token) -> State:
        bound = self.number(number)
        if not 0 <= bound <= 1:
            raise self.error(number, f"a probability lies in [0, 1], and {bound:g} does not.")
        above = Threshold(query, relation in (">", "<="), bound)
        return above if relation[0] == ">" else Not(above)

    def label(self, token: Token) -> _Part:
        name = _unquoted(token)
        if name not in self.definitions and self.labels is not None and name not in self.labels:
            known = [*self.labels, *self.definitions]
            raise self.error(token, f"no region or label is called {clipped(name)}. {suggest(name, known)}")
        return self.definitions.get(name) or _Part(Label(name))

    def temporal(self, operator: str, steps: _Node, operands: list[State]) -> PathFormula:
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

    def meaning(self, node: _Node, nodes: list[_Node], parts: list[_Part]) -> Formula | PathFormula:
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
                if not isinstance(first, Query):
                    raise self.error(node, "only a probability, P=? [ ... ], can be compared with a number.")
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

    def read(self, node: _Node, level: int = 1) -> _Part:
        too_deep = f"the formula is nested more than {MAX_FORMULA_DEPTH} deep."
        if level > MAX_FORMULA_DEPTH:
            raise self.error(node, too_deep)
        if node.data == "label":
            return self.label(node.children[0])
        if node.data == "truth":
            return _Part(Constant(node.children[0] == "true"))
        nodes = [c for c in node.children if isinstance(c, Tree) and c.data not in ("steps", "window")]
        parts = [self.read(child, level + 1) for child in nodes]
        doubles = node.data == "iff" or (node.data == "binary" and node.children[1] == "W")
        depth = 1 + doubles + max(part.depth for part in parts)
        size = 1 + (1 + doubles) * sum(part.size for part in parts)
        if depth > MAX_FORMULA_DEPTH or size > _MAX_PARTS:
            raise self.error(node, too_deep if size <= _MAX_PARTS else f"the formula has over {_MAX_PARTS:,} parts.")
        return _Part(self.meaning(node, nodes, parts), depth, size)


def parse_properties(text: str, labels: Collection[str] | None = None, source: str = "The property") -> list[Property]:
    """The properties in a text. If `labels` is given, any other label is an error."""
    reader = _Reader(text, source, labels)
    properties: list[Property] = []
    previous_end, preamble = -1, ""
    statements: list[_Node] = reader.parse().children
    for statement in statements:
        name, body = statement.children[-2:]
        if previous_end >= 0 and not re.search(r"[;\n]", text[previous_end : statement.meta.start_pos]):
            raise reader.error(statement, "expected an operator here, or ';' or a new line before another property.")
        previous_end = statement.meta.end_pos
        if statement.data != "property":
            preamble += text[statement.meta.start_pos : previous_end] + ";\n"
        if statement.data == "constant":
            reader.constants[str(name)] = float(body)
            continue
        part = reader.read(body)
        if statement.data == "definition":
            reader.state(body, part)
            if labels is not None and _unquoted(name) in labels:
                raise reader.error(name, f"the model has a label {name} already.")
            reader.definitions[_unquoted(name)] = part
            continue
        formula = part.meaning if isinstance(part.meaning, Query) else reader.state(body, part)
        written = text[body.meta.start_pos : body.meta.end_pos]
        properties.append(Property(written, formula, name and _unquoted(name), preamble + written))
    if not properties:
        raise InputError(f"{source}: there is no property in it.")
    return properties
