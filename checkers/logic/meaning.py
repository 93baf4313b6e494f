"""From the parse tree of a property to its formula."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from lark import Token, Tree

from abstraction.expressions.tree import Expression, Value, text_of
from abstraction.imdp.rewards import STEPS, TIME
from abstraction.runtime.errors import clipped, suggest
from abstraction.runtime.limits import MAX_FORMULA_DEPTH, MAX_HORIZON
from checkers.logic.arithmetic import Arithmetic, with_whole_conditions
from checkers.logic.formula import (
    Constant,
    Filter,
    Formula,
    Junction,
    Label,
    LongRun,
    Ltl,
    LtlPath,
    Not,
    PathFormula,
    Query,
    Span,
    State,
    Temporal,
    Threshold,
    negation,
)
from checkers.logic.grammar import Node, unquoted
from checkers.logic.hoa import Hoa, HoaPath, read_hoa
from checkers.logic.ltl import as_ltl, negated, path_of
from checkers.problem import Direction

_MAX_PARTS = 100_000  # Each <=> or W doubles a formula, so a short text could otherwise fill the memory.
_FILTERS = ("min", "max", "forall", "exists", "state")
_OTHER_FILTERS = ("argmin", "argmax", "count", "sum", "avg", "first", "range", "print", "printall", "store", "values")
_SPANS = ("C", "I", "S", "LRA", "Cdiscount")
_NEEDS_A_PATH = "P [ ... ] needs a path formula, with X, U, F, G, W or R."
_NOT_IN_CONDITIONS = ("label", "query", "threshold", "unary", "binary", "old_filter", "other_operator")
_ARITHMETIC = ("number", "word", "call", "output", "minus", "power", "arithmetic", "choice")
_WHOLE_RUN = PathFormula(Constant(True), Constant(False), None)
Whole = Span | LongRun | PathFormula | HoaPath
"""What stands alone within an operator's brackets."""


@dataclass(frozen=True)
class Part:
    """What a piece of text means, with its depth and its size once definitions and <=> are written out."""

    meaning: Formula | PathFormula | Temporal
    depth: int = 1
    size: int = 1


def _is_query(node: Node) -> bool:
    while node.data == "group":
        (node,) = node.children
    return bool(node.data == "query")


def _is_reward(operator: Token) -> bool:
    return operator[0] in "RT"


def _is_on_variables(node: Node) -> bool:
    return not any(part.data in _NOT_IN_CONDITIONS for part in node.iter_subtrees())


def _may_guard_a_call(node: Node) -> bool:
    """Whether one part may guard another, as in x>0 & mod(6,x)=0, whose second has no value on its own."""
    return any(node.find_data("call")) and _is_on_variables(node)


def _storm_groups_otherwise(left: Node, right: Node) -> bool:
    """Whether Storm groups the two sides of a | otherwise: to it, x=1 | x=2 & F a is (x=1 | x=2) & F a."""
    if right.data != "conjunction":
        return False
    before, last = left.children[-1] if left.data == "conjunction" else left, right.children[-1]
    while last.data == "negate":
        (last,) = last.children
    return last.data == "unary" and _is_on_variables(before) and _is_on_variables(right.children[0])


def _negation(operand: Ltl) -> Ltl:
    return negated(operand) if isinstance(operand, Temporal) else negation(operand)


def _junction(every: bool, operands: Sequence[Ltl]) -> Ltl:
    states = tuple(operand for operand in operands if not isinstance(operand, Temporal))
    return Junction(every, states) if len(states) == len(operands) else Temporal("&" if every else "|", tuple(operands))


class Reader(Arithmetic):
    """Filters are read only if it is `for_model`, and not for a study.

    `rewards` are the names that there are. If it `takes_first_reward`, a bare R means that, as in PRISM.
    `read_automaton` takes the name of a HOA file.
    """

    rewards: Sequence[str] = ()
    read_automaton: Callable[[str], Hoa]
    takes_first_reward, has_reward_order = False, True

    def __init__(
        self,
        text: str,
        source: str,
        labels: Collection[str] | None,
        variables: Collection[str],
        flags: Collection[str],
        for_model: bool,
    ) -> None:
        super().__init__(text, source, variables, flags)
        self.labels, self.for_model = labels, for_model
        self.definitions: dict[str, Part] = {}
        self.atoms: dict[str, Expression] = {}
        # A model knows neither a study's definitions nor its files. This stands for each stretch that uses one.
        self.stand_ins: dict[tuple[int, int], str] = {}

    def atom(self, node: Node, level: int) -> Part:
        name = text_of(condition := self.condition(node, level))
        if self.defined and any(node.scan_values(self.defined.__contains__)):
            self.stand_ins[node.meta.start_pos, node.meta.end_pos] = (
                name if isinstance(condition, Value) else f'"{name}"'
            )
        if isinstance(condition, Value):
            return Part(Constant(bool(condition.value)))
        self.atoms[name] = condition
        return Part(Label(name))

    def _count(self, node: Node, shift: int = 0) -> int:
        steps = self.number(node) + shift
        if not 0 <= steps <= MAX_HORIZON or steps % 1:
            raise self.error(node, f"a step bound must allow a whole number of steps from 0 to {MAX_HORIZON:,}.")
        return int(steps)

    def window(self, node: Node) -> tuple[int, int | None]:
        """The first step that counts, and the last if there is one."""
        if node is None:
            return 0, None
        first, last = node.children
        if node.data == "window":
            start, stop = self._count(first), self._count(last)
            if start > stop:
                raise self.error(node, f"the steps from {start} to {stop} are none.")
        else:
            start = stop = self._count(last, {"<": -1, ">": 1}.get(first, 0))
            start *= first[0] != "<"
        return start, None if node.data == "steps" and first[0] == ">" else stop

    def state(self, node: Node, part: Part) -> State:
        if isinstance(part.meaning, PathFormula | Temporal):
            raise self.unsupported(node, "a path formula must stand within P [ ... ] or R [ ... ].")
        return self.operand(node, part.meaning)

    def operand(self, node: Node, meaning: Formula) -> State:
        if isinstance(meaning, Query):
            raise self.error(node, "P=? is a number, and cannot be part of a formula. Compare it: P>=0.5 [ ... ].")
        return meaning

    def reward(self, operator: Token) -> str:
        named = re.search(r"\{(.*)\}", operator, re.DOTALL)
        name, known = named and named[1].strip(), suggest("", self.rewards) if self.rewards else "There are none."
        if operator[0] == "T" or (name == f'"{STEPS}"' and STEPS not in self.rewards):
            return TIME
        if name and name[0] == name[-1] == '"' and len(name) > 1:
            if unquoted(name) not in self.rewards:
                known = suggest(unquoted(name), [*self.rewards, STEPS])
                raise self.unsupported(operator, f"no reward is called {clipped(unquoted(name))}. {known}")
            return unquoted(name)
        if len(self.rewards) > 1 and not self.has_reward_order:
            raise self.unsupported(operator, f"Storm wrote this model's rewards in another order, so name one. {known}")
        position = name and (int(name) if name.isdecimal() else name in self.constants and self.constants[name].value)
        if name is not None and position not in range(1, len(self.rewards) + 1):
            raise self.unsupported(operator, f"there is no reward {clipped(name)}. A name takes double quotes. {known}")
        if name is None and not (len(self.rewards) == 1 or (self.rewards and self.takes_first_reward)):
            raise self.unsupported(operator, f'R needs the name of a reward, as in R{{"{STEPS}"}} for steps. {known}')
        return self.rewards[int(position or 1) - 1]

    def span(self, node: Node) -> Span | LongRun | PathFormula | None:
        """C, C<=k, I=k, S or Cdiscount=g, if that is what stands there."""
        first = node.children[0] if node.data == "compared" else node
        if first.data != "word" or first.children[0] not in _SPANS:
            return None
        if node is first and first.children[0] == "C":
            return _WHOLE_RUN
        if node is first and first.children[0] in ("S", "LRA"):
            return LongRun()
        if node is not first and (first.children[0], node.children[1]) == ("Cdiscount", "="):
            if not 0 < (discount := self.number(node.children[2])) < 1:
                raise self.error(node.children[2], f"a discount lies between 0 and 1, and {discount:g} does not.")
            return LongRun(discount=discount)
        if node is first or (first.children[0], node.children[1]) not in (("C", "<="), ("C", "<"), ("I", "=")):
            raise self.unsupported(
                node, "of the rewards over time, only C, C<=k, I=k, S and Cdiscount=g are supported."
            )
        return Span(self._count(node.children[2], -(node.children[1] == "<")), first.children[0] == "I")

    def path(self, node: Node, meaning: Formula | PathFormula | Temporal, is_reward: bool) -> PathFormula | LtlPath:
        if not isinstance(meaning, PathFormula | Temporal):
            wanted = "R [ ... ] needs F, C, C<=k, I=k, S, Cdiscount=g or a co-safe formula."
            raise self.error(node, wanted if is_reward else _NEEDS_A_PATH)
        if isinstance(meaning, PathFormula):
            is_plain = meaning == PathFormula(Constant(True), meaning.goal, None)
            if is_plain or not (is_reward or (meaning.delay and not self.for_model)):
                return meaning
        path = path_of(as_ltl(meaning))
        if is_reward and (path.negated or not path.is_cosafe):
            raise self.unsupported(node, "a reward needs a co-safe formula, with a step bound on every G, W and R.")
        return path

    def _hoa(self, token: Token) -> Hoa:
        """The automaton in a file, or in the quotes themselves."""
        if (given := unquoted(token)).lstrip().startswith("HOA:"):
            return read_hoa(given)
        hoa = self.read_automaton(given)
        self.stand_ins[token.start_pos or 0, token.end_pos or 0] = '"{}"'.format(re.sub(r'["\\]', r"\\\g<0>", hoa.text))
        return hoa

    def automaton(self, node: Node, level: int) -> HoaPath:
        _, file, *pairs = node.children
        hoa, meanings = self._hoa(file), {}
        for token, operand in zip(pairs[::2], pairs[1::2], strict=True):
            if (name := unquoted(token)) not in hoa.atoms:
                raise self.error(token, f"the automaton has no atom {clipped(name)}. {suggest(name, hoa.atoms)}")
            if name in meanings:
                raise self.error(token, f"the atom {clipped(name)} has a meaning already.")
            meanings[name] = self.state(operand, self.read(operand, level + 1))
        for name in (name for name in hoa.atoms if name not in meanings):
            raise self.error(file, f'the automaton\'s atom {clipped(name)} needs a meaning. Add , "{name}" -> ...')
        atoms = Temporal("&", tuple(meanings[name] for name in hoa.atoms))
        return HoaPath(atoms, steps=None, negated=False, is_cosafe=False, text=hoa.text)

    def query(self, operator: Token, node: Node, part: Part | Whole) -> Query:
        words = re.findall("min|max", re.sub(r"\{.*\}", "", operator, flags=re.DOTALL))
        if len(words) > 2:
            raise self.error(operator, "an operator takes at most two directions.")
        direction, adversary = (Direction(word) if word else None for word in [*words, "", ""][:2])
        reward = self.reward(operator) if _is_reward(operator) else None
        if operator[0] in "SL" and isinstance(part, Part):
            if isinstance(part.meaning, PathFormula | Temporal):
                raise self.error(node, "S [ ... ] needs a state formula, with no X, U, F, G, W or R of its own.")
            part = LongRun(self.operand(node, part.meaning))
        path = self.path(node, part.meaning, reward is not None) if isinstance(part, Part) else part
        query = Query(direction, None, path, reward, is_total=part is _WHOLE_RUN)
        return replace(query, adversary=adversary) if self.for_model else replace(query, ranges=adversary)

    def compare(self, query: Query, relation: Token, number: Node) -> State:
        if relation.type != "RELATION":
            raise self.error(relation, "a value can be compared by <, <=, > or >= alone.")
        bound = self.number(number)
        if query.reward is None and not 0 <= bound <= 1:
            raise self.error(number, f"a probability lies in [0, 1], and {bound:g} does not.")
        above = Threshold(query, relation in (">", "<="), bound)
        return above if relation[0] == ">" else Not(above)

    def label(self, token: Token) -> Part:
        name = unquoted(token)
        if name not in self.definitions and self.labels is not None and name not in self.labels:
            known = [*self.labels, *self.definitions]
            raise self.error(token, f"no region or label is called {clipped(name)}. {suggest(name, known)}")
        return self.definitions.get(name) or Part(Label(name))

    def temporal(self, operator: str, steps: Node, operands: list[Ltl]) -> PathFormula | Ltl:
        left, right = operands[0], operands[-1]
        if operator == "X":
            if steps is not None:
                raise self.error(steps, "X takes no step bound.")
            return (
                Temporal("X", (right,)) if isinstance(right, Temporal) else PathFormula(stay=None, goal=right, steps=1)
            )
        delay, last = self.window(steps)
        if delay and operator == "W":
            raise self.unsupported(steps, "W with a lower step bound is not supported, nor is it in PRISM.")
        stay, goal = {
            "F": (Constant(True), right),
            "U": (left, right),
            "G": (Constant(True), _negation(right)),
            "R": (_negation(left), _negation(right)),
            "W": (_negation(right), _junction(True, [_negation(left), _negation(right)])),
        }[operator]
        if isinstance(stay, Temporal) or isinstance(goal, Temporal):
            until = Temporal("U", (stay, goal), delay, last)
            return negated(until) if operator in "GRW" else until
        length = None if last is None else last - delay
        return PathFormula(stay=stay, goal=goal, steps=length, negated=operator in "GRW", delay=delay)

    def operator(self, node: Node, inner: Node, part: Part | Whole) -> Formula:
        query = self.query(node.children[0], inner, part)
        return query if node.data == "query" else self.compare(query, *node.children[1:3])

    def meaning(self, node: Node, nodes: list[Node], parts: list[Part]) -> Formula | PathFormula | Temporal:
        first = parts[0].meaning
        match node.data:
            case "group":
                return first
            case "negate" if isinstance(first, PathFormula):
                return replace(first, negated=not first.negated)
            case "query" | "threshold":
                return self.operator(node, nodes[0], parts[0])
            case "compared":
                assert isinstance(first, Query)
                return self.compare(first, *node.children[1:])
        operands = [
            as_ltl(part.meaning)
            if isinstance(part.meaning, PathFormula | Temporal)
            else self.operand(child, part.meaning)
            for child, part in zip(nodes, parts, strict=True)
        ]
        left, right = operands[0], operands[-1]
        match node.data:
            case "negate":
                return _negation(left)
            case "conjunction" | "disjunction":
                return _junction(node.data == "conjunction", operands)
            case "implies":
                return _junction(False, [_negation(left), right])
            case "iff":
                neither = _junction(True, [_negation(left), _negation(right)])
                return _junction(False, [_junction(True, [left, right]), neither])
        operator, steps = node.children[-3:-1]
        return self.temporal(str(operator), steps, operands)

    def read(self, node: Node, level: int = 1) -> Part:
        too_deep = f"the formula is nested more than {MAX_FORMULA_DEPTH} deep."
        if level > MAX_FORMULA_DEPTH:
            raise self.error(node, too_deep)
        self.require_supported(node)
        if node.data == "label":
            return self.label(node.children[0])
        if node.data == "truth":
            return Part(Constant(node.children[0] == "true"))
        is_condition = node.data in _ARITHMETIC or (node.data == "compared" and not _is_query(node.children[0]))
        if is_condition or (self.by_state and _may_guard_a_call(node)):
            return self.atom(node, level - 1)
        nodes = [c for c in node.children if isinstance(c, Tree) and c.data not in ("steps", "window")]
        nodes = {"threshold": nodes[1:], "compared": nodes[:1]}.get(node.data, nodes)
        if node.data == "disjunction" and any(_storm_groups_otherwise(*pair) for pair in pairwise(nodes)):
            raise self.unsupported(node, "Storm takes this | before the & after it, and PRISM does not. Add brackets.")
        is_reward = node.data in ("query", "threshold") and _is_reward(node.children[0])
        if nodes[0].data == "automaton":
            if node.children[0].type != "PROBABILITY":
                raise self.unsupported(nodes[0], "only P takes an automaton.")
            return Part(self.operator(node, nodes[0], self.automaton(nodes[0], level)))
        if is_reward and (span := self.span(nodes[0])):
            return Part(self.operator(node, nodes[0], span))
        parts = [self.read(child, level + 1) for child in nodes]
        doubles = node.data == "iff" or (node.data == "binary" and node.children[1] == "W")
        depth = 1 + doubles + max(part.depth for part in parts)
        size = 1 + (1 + doubles) * sum(part.size for part in parts)
        if depth > MAX_FORMULA_DEPTH or size > _MAX_PARTS:
            raise self.error(node, too_deep if size <= _MAX_PARTS else f"the formula has over {_MAX_PARTS:,} parts.")
        meaning = self.meaning(node, nodes, parts)
        if isinstance(meaning, Junction) and not self.by_state:
            meaning = with_whole_conditions(meaning, self.atoms)
        return Part(meaning, depth, size)

    def whole(self, node: Node) -> Formula:
        if node.data in _ARITHMETIC and not self.is_truth(node):
            raise self.unsupported(node, "a number other than P=? or R=? is not supported as a property.")
        part = self.read(node)
        if isinstance(part.meaning, PathFormula | Temporal):
            raise self.error(node, "a path formula must stand within P [ ... ] or R [ ... ].")
        return part.meaning

    def filtered(self, node: Node) -> tuple[Formula, Filter | None]:
        """A whole property."""
        if node.data != "call" or node.children[0] != "filter":
            return self.whole(node), None
        if len(node.children) not in (3, 4):
            raise self.error(node, "a filter takes an operator, a property, and then states if not all are meant.")
        if not self.for_model:
            raise self.error(node, "a study gives bounds by cell, and takes no filter. 'check' takes one.")
        _, word, inner, *rest = node.children
        operator = self.text[word.meta.start_pos : word.meta.end_pos]
        if operator in _OTHER_FILTERS:
            raise self.unsupported(word, f"the filter {operator} is not supported, only {', '.join(_FILTERS)}.")
        if operator not in _FILTERS:
            raise self.error(word, f"no filter is called {clipped(operator)}. {suggest(operator, _FILTERS)}")
        formula = self.whole(inner)
        if operator != "state" and isinstance(formula, Query) != (operator in ("min", "max")):
            raise self.error(inner, "min and max filter P=?, and forall and exists filter what is true or false.")
        return formula, Filter(operator, self.state(rest[0], self.read(rest[0])) if rest else Constant(True))
