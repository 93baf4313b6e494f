"""The syntax of the PRISM language, and its names and expressions as typed instructions. None is run as Python."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache, lru_cache, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from lark import Lark, Token, UnexpectedCharacters, UnexpectedToken

from abstraction.imdp.valuations import Constants
from abstraction.runtime.arrays import Column, Ints
from abstraction.runtime.errors import clipped, suggest
from exporters.programs import machine_jit as op
from exporters.programs.machine_jit import LARGEST, SMALLEST, Instructions, Machine, Undefined, evaluate_all

_GRAMMAR = r"""
start: (TYPE | constant | formula | label | global | module | copy | initial | rewards)*
constant: "const" [SORT] NAME ["=" choice] ";" | OLD_SORT NAME ["=" choice] ";"
formula: "formula" NAME "=" choice ";"
label: "label" QUOTED "=" choice ";"
global: "global" variable
module: "module" NAME variable* command* "endmodule"
copy: "module" NAME "=" NAME "[" NAME "=" NAME ("," NAME "=" NAME)* "]" "endmodule"
initial: "init" choice "endinit"
rewards: "rewards" [QUOTED] item* "endrewards"
item: [marked] choice ":" choice ";"
marked: "[" [NAME] "]"

variable: NAME ":" (SORT | span) ["init" choice] ";"
span: "[" choice ".." choice "]"
command: "[" [NAME] "]" choice "->" (certain | branch ("+" branch)*) ";"
certain: update
branch: (choice | interval | PLAIN_INTERVAL) ":" update
interval: "[" choice "," choice "]"
update: TRUTH | (assignment | PLAIN_ASSIGNMENT) ("&" (assignment | PLAIN_ASSIGNMENT))*
assignment: "(" PRIMED "=" choice ")"

?choice: implication | implication "?" implication ":" choice
?implication: equivalence | equivalence "=>" implication
?equivalence: disjunction | equivalence "<=>" disjunction
?disjunction: conjunction ("|" conjunction)*
?conjunction: negated ("&" negated)*
?negated: equality | "!" negated -> negation
?equality: relation | equality (EQUAL | UNEQUAL) relation -> binary
?relation: sum | relation RELATION sum -> binary
?sum: product | sum (PLUS | MINUS) product -> binary
?product: power | product (TIMES | OVER) power -> binary
?power: signed | signed CARET power -> binary
?signed: atom | "-" signed -> minus
?atom: TRUTH | NUMBER | NAME | NAME "(" choice ("," choice)* ")" -> call | "(" choice ")"

TYPE.2: /(dtmc|probabilistic|mdp|nondeterministic)\b/
SORT.2: /(int|double|bool)\b/
OLD_SORT.2: /(prob|rate)\b/
TRUTH.2: /(true|false)\b/
// Exported models are millions of these two, which are read faster as single tokens.
PLAIN_INTERVAL.2: "[" NUMBER "," NUMBER "]"
PLAIN_ASSIGNMENT.2: /\([A-Za-z_]\w*' ?= ?(0|[1-9][0-9]{0,8})\)/
PRIMED.1: /[A-Za-z_][A-Za-z0-9_]*'/
NAME: /[A-Za-z_][A-Za-z0-9_]*/
QUOTED: /"[^"\n]+"/
NUMBER: /([0-9]*\.)?[0-9]+([eE][-+]?[0-9]+)?/
RELATION: /<=(?!>)|>=|<(?!=)|>/
EQUAL: "="
UNEQUAL: "!="
PLUS: "+"
MINUS: "-"
TIMES: "*"
OVER: "/"
CARET: "^"
%ignore /\s+/
%ignore /\/\/[^\n]*/
"""
# A tree, a token or None. The grammar fixes which of them each child is, and no type can say that.
Node: TypeAlias = Any
_OTHER_MODELS = {
    **dict.fromkeys(["ctmc", "stochastic", "ctmdp", "ma"], "a model in continuous time"),
    **dict.fromkeys(["pta", "popta", "clock", "invariant"], "a timed automaton"),
    **dict.fromkeys(["pomdp", "observable", "observables"], "a partially observable model"),
    **dict.fromkeys(["smg", "csg", "stpg", "player"], "a game"),
    "lts": "a model without probabilities",
}
_DESCRIPTIONS = {"NAME": "a name", "NUMBER": "a number", "QUOTED": 'a "name"', "PRIMED": "a name with '"}

_KINDS = {bool: "true or false", int: "a whole number", float: "a number"}
_ROUNDINGS = {"floor": op.FLOOR, "ceil": op.CEIL, "round": op.ROUND}
_ARGUMENTS = {**dict.fromkeys(_ROUNDINGS, 1), "pow": 2, "mod": 2, "log": 2, "min": None, "max": None}
_ORDERINGS = {"<": op.LESS, "<=": op.AT_MOST, ">": op.GREATER, ">=": op.AT_LEAST}
_ON_BOTH = {"+": op.ADD, "-": op.SUBTRACT, "*": op.MULTIPLY, "min": op.MIN, "max": op.MAX}
_ON_WHOLE_NUMBERS = _ON_BOTH | {"pow": op.WHOLE_POWER, "mod": op.MOD}
_ON_DOUBLES = _ON_BOTH | {"pow": op.POWER, "/": op.DIVIDE, "log": op.LOG}
_MOST_INSTRUCTIONS = 2_000_000  # Formulas that each name the last one twice double in length.
_NO_VARIABLES = np.empty((1, 0), np.int32)
_SORTS = {None: int, "int": int, "bool": bool, "double": float, "prob": float, "rate": float}


class Fault(Exception):
    """Something wrong in a program. The reader adds the file's name."""

    def __init__(self, place: Node | int, problem: str) -> None:
        super().__init__(problem)
        self.line = place if isinstance(place, int) else line_of(place)


def line_of(node: Node) -> int:
    while not isinstance(node, Token):
        node = next(child for child in node.children if child is not None)
    return node.line or 1


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr")


def _unexpected(error: UnexpectedToken, text: str) -> Fault:
    token = error.token
    if token.type == "$END":
        return Fault(text.rstrip().count("\n") + 1, "the program ends too soon.")
    if token in _OTHER_MODELS:
        return Fault(token, f"'{token}' makes it {_OTHER_MODELS[token]}. Only dtmc and mdp programs are read.")
    if token == "system":
        return Fault(token, "system ... endsystem is not read, as in PRISM's own engine for interval models.")
    patterns = {name: _parser().get_terminal(name).pattern for name in error.expected - {"$END"}}
    wanted = {pattern.value if pattern.type == "str" else _DESCRIPTIONS.get(name) for name, pattern in patterns.items()}
    expected = "  ".join(sorted(filter(None, wanted)))
    return Fault(token, f"did not expect {clipped(str(token))} in column {token.column}. Expected one of: {expected}")


def parse(text: str) -> list[Node]:
    """The declarations of a program, in order."""
    try:
        return _parser().parse(text).children
    except UnexpectedCharacters as error:
        raise Fault(error.line, f"{error.char!r} in column {error.column} has no meaning here.") from None
    except UnexpectedToken as error:
        raise _unexpected(error, text) from None


class UndefinedAt(Undefined):
    def __init__(self, problem: str, state: Ints) -> None:
        super().__init__(problem)
        self.state = state


class Term(NamedTuple):
    """An expression of `kind` bool, int or float. `reach` counts the variables up to the last one that it reads."""

    kind: type
    code: Instructions
    reach: int = 0

    def at(self, table: Ints, rows: Ints | None = None) -> Column:
        """The term's value in each row of a table of states, or in some."""
        rows = np.arange(len(table)) if rows is None else rows
        machine, values = Machine.of([self.code]), np.empty(len(rows))
        if (done := evaluate_all(machine, table, rows, values)) < len(rows):
            raise UndefinedAt(machine.problem, table[rows[done]])
        return values.astype(self.kind)

    @property
    def value(self) -> Any:
        """The value of a term that reads no variable."""
        return self.kind(self.code[0][1]) if len(self.code) == 1 else self.at(_NO_VARIABLES).item()


Lookup = Callable[[Token], Term]


def fixed(value: bool | int | float) -> Term:
    return Term(type(value), ((op.PUSH, value),))


def variable(kind: type, position: int) -> Term:
    return Term(kind, ((op.LOAD, position),), position + 1)


@lru_cache(maxsize=2**14)
def _worked_out(term: Term, text: str) -> Term:
    """The term as a constant, cached for generated programs. The `text` tells -0.0 from 0.0, which == does not."""
    return fixed(term.value)


def _made(kind: type, code: Instructions, parts: Sequence[Term]) -> Term:
    """A term, evaluated at once if it reads no variable. If that fails, it may lie in a branch that is not taken."""
    if len(code) > _MOST_INSTRUCTIONS:
        raise RecursionError
    term = Term(kind, code, max(part.reach for part in parts))
    if not term.reach:
        with suppress(Undefined):
            return _worked_out(term, repr(code))
    return term


def _applied(kind: type, operation: int, *operands: Term) -> Term:
    code = (*(step for operand in operands for step in operand.code), (operation, 0))
    may_overflow = kind is int and operation in (op.ADD, op.SUBTRACT, op.MULTIPLY, op.WHOLE_POWER)
    return _made(kind, (*code, (op.WHOLE, 0)) if may_overflow else code, operands)


def as_kind(term: Term, kind: type, node: Node) -> Term:
    if term.kind is int and kind is float:
        return term._replace(kind=float)
    if term.kind is not kind:
        actual = "a double" if term.kind is float else _KINDS[term.kind]
        raise Fault(node, f"{_KINDS[kind]} is needed here, and this is {actual}.")
    return term


def _alike(first: Term, second: Term, node: Node) -> tuple[Term, Term]:
    kind = first.kind if first.kind is second.kind or first.kind is bool else float
    return as_kind(first, kind, node), as_kind(second, kind, node)


def _binary(operation: str, first: Term, second: Term, node: Node) -> Term:
    first, second = _alike(first, second, node)
    if operation in ("=", "!="):
        equal = _applied(bool, op.EQUAL if first.kind is float else op.SAME, first, second)
        return equal if operation == "=" else _applied(bool, op.NOT, equal)
    if operation in _ORDERINGS and first.kind is not bool:
        return _applied(bool, _ORDERINGS[operation], first, second)
    kind = int if operation == "mod" or (first.kind is int and operation in _ON_WHOLE_NUMBERS) else float
    first, second = as_kind(first, kind, node), as_kind(second, kind, node)
    return _applied(kind, (_ON_WHOLE_NUMBERS if kind is int else _ON_DOUBLES)[operation], first, second)


def _junction(operation: int, parts: Sequence[Term]) -> Term:
    """An and or an or that stops at the first part that decides it, so that one part can guard the next."""
    code, length = list(parts[0].code), sum(len(part.code) + 1 for part in parts) - 1
    for part in parts[1:]:
        code += [(operation, length - len(code) - 1), *part.code]
    return _made(bool, tuple(code), parts)


def _choice(condition: Term, first: Term, second: Term) -> Term:
    then = (*first.code, (op.SKIP, len(second.code)))
    code = (*condition.code, (op.SKIP_UNLESS, len(then)), *then, *second.code)
    return _made(first.kind, code, [condition, first, second])


def _call(node: Node, lookup: Lookup) -> Term:
    name, *arguments = node.children
    if name == "func" and isinstance(arguments[0], Token):
        name, *arguments = arguments
    if name not in _ARGUMENTS:
        raise Fault(name, f"no function is called {clipped(str(name))}. {suggest(name, _ARGUMENTS)}")
    if not arguments or _ARGUMENTS[name] not in (None, len(arguments)):
        raise Fault(name, f"{name} takes {_ARGUMENTS[name] or 'some'} arguments, and has {len(arguments)}.")
    operands = [term_of(argument, lookup) for argument in arguments]
    if name in _ROUNDINGS:
        return _applied(int, _ROUNDINGS[name], as_kind(operands[0], float, node))
    return reduce(lambda first, second: _binary(str(name), first, second, node), operands)


def _leaf(token: Token, lookup: Lookup) -> Term:
    if token.type == "NAME":
        return lookup(token)
    if token.type == "TRUTH":
        return fixed(token == "true")
    if not token.isdecimal() or (token[0] == "0" and token != "0"):  # With a leading zero, PRISM reads a double.
        return fixed(float(token))
    if float(token) > op.LARGEST:
        raise Fault(token, f"{clipped(str(token))} is not a whole number of 32 bits.")
    return fixed(int(token))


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
            return _applied(float, op.NEGATE, as_kind(operand, float, node))
        case "choice":
            first, second = _alike(term_of(parts[1], lookup), term_of(parts[2], lookup), node)
            return _choice(typed(parts[0], bool, lookup), first, second)
    conditions = [typed(part, bool, lookup) for part in parts]
    match node.data:
        case "negation":
            return _applied(bool, op.NOT, conditions[0])
        case "equivalence":
            return _applied(bool, op.SAME, *conditions)
        case "implication":
            return _choice(conditions[0], conditions[1], fixed(True))
    return _junction(op.OR if node.data == "disjunction" else op.AND, conditions)


def typed(node: Node, kind: type, lookup: Lookup) -> Term:
    return as_kind(term_of(node, lookup), kind, node)


def constant(node: Node, kind: type, lookup: Lookup) -> Any:
    term = typed(node, kind, lookup)
    if term.reach:
        raise Fault(node, "this must be a constant, and it depends on a variable.")
    try:
        return term.value
    except Undefined as error:
        raise Fault(node, f"{error}.") from None


class Module(NamedTuple):
    """A module: the variables and commands of its original, whose names `renaming` replaces."""

    parts: Sequence[Node]
    renaming: Mapping[str, str]

    def renamed(self, name: str) -> str:
        return self.renaming.get(name, str(name))


class Declared(NamedTuple):
    """A variable, with its place in a state. `module` is None for a global one."""

    position: int
    kind: type
    module: str | None
    node: Node


class OpenConstant(Fault):
    pass


def of_kind(declarations: Sequence[Node], *kinds: str) -> list[Node]:
    return [node for node in declarations if not isinstance(node, Token) and node.data in kinds]


def _modules(declarations: Sequence[Node], formulas: Mapping[str, Node]) -> dict[str, Module]:
    nodes = of_kind(declarations, "module", "copy")
    defined = {node.children[0]: Module(node.children[1:], {}) for node in of_kind(nodes, "module")}
    for node in of_kind(nodes, "copy"):
        name, base, *pairs = node.children
        if base not in defined:
            raise Fault(base, f"no module is called {clipped(str(base))}. {suggest(base, map(str, defined))}")
        renaming = dict(zip(map(str, pairs[::2]), map(str, pairs[1::2]), strict=True))
        if 2 * len(renaming) < len(pairs) or formulas.keys() & set(pairs):
            raise Fault(name, "a renaming may list a name only once, and no formula.")
        earlier = {old: renaming.get(new, new) for old, new in defined[base].renaming.items()}
        defined[name] = Module(defined[base].parts, renaming | earlier)
    modules: dict[str, Module] = {}
    for name in (node.children[0] for node in nodes):
        if name in modules:
            raise Fault(name, f"there are two modules called {name}.")
        modules[str(name)] = defined[name]
    return modules


class Scope:
    """The names of a program. `given` may hold constants of the properties too, which are passed over here."""

    def __init__(self, declarations: Sequence[Node], given: Constants) -> None:
        self.given = given
        self.constants: dict[str, Node] = {}
        self.formulas: dict[str, Node] = {}
        self.variables: dict[str, Declared] = {}
        self._values: dict[str, Term] = {}
        self._unfinished: set[str] = set()
        for node in of_kind(declarations, "constant"):
            self.constants[self._fresh(node.children[1], node)] = node
        for node in of_kind(declarations, "formula"):
            self.formulas[self._fresh(node.children[0], node)] = node.children[1]
        self.modules = _modules(declarations, self.formulas)
        for node in of_kind(declarations, "global"):
            self._declare(node.children[0].children[0], None, node.children[0])
        for name, module in self.modules.items():
            for node in of_kind(module.parts, "variable"):
                self._declare(module.renamed(node.children[0]), name, node)
        self.lookup = self.lookup_in({})

    def _fresh(self, name: str, node: Node) -> str:
        if name in self.constants or name in self.formulas or name in self.variables:
            raise Fault(node, f"the name {name} is declared twice.")
        return str(name)

    def _declare(self, name: str, module: str | None, node: Node) -> None:
        sort = node.children[1]
        if sort == "double":
            raise Fault(node, f"the variable {name} must be a whole number or a bool.")
        kind = bool if sort == "bool" else int
        self.variables[self._fresh(name, node)] = Declared(len(self.variables), kind, module, node)

    def _begin(self, name: str, place: Node) -> None:
        if name in self._unfinished:
            raise Fault(place, f"{name} is defined by way of itself.")
        self._unfinished.add(name)

    def value_of(self, name: str) -> Term:
        if name in self._values:
            return self._values[name]
        node = self.constants[name]
        sort, _, definition = node.children
        if definition is not None and name in self.given:
            raise Fault(node, f"the constant {name} has a value here, so it cannot be set.")
        if definition is not None:
            self._begin(name, node)
            term = fixed(constant(definition, _SORTS[sort], self.lookup))
            self._unfinished.remove(name)
        elif name in self.given:
            term = self._given(name, _SORTS[sort], node)
        else:
            unset = [other for other, declared in self.constants.items() if declared.children[2] is None]
            example = ",".join(f"{other}=VALUE" for other in unset if other not in self.given)
            raise OpenConstant(node, f"the constant {name} has no value. Set it with --const {example}.")
        self._values[name] = term
        return term

    def _given(self, name: str, kind: type, node: Node) -> Term:
        value = self.given[name]
        fits = type(value) is kind or (type(value) is int and kind is float)
        if not fits or (kind is int and not SMALLEST <= value <= LARGEST):
            raise Fault(node, f"the constant {name} is of type {node.children[0] or 'int'}, and was set to {value}.")
        return as_kind(fixed(value), kind, node)

    def lookup_in(self, renaming: Mapping[str, str]) -> Lookup:
        """A module's lookup of names. As in PRISM, a formula is written out first, so the renaming reaches into it."""
        written_out: dict[str, Term] = {}

        def lookup(token: Token) -> Term:
            if token in self.formulas:
                if token not in written_out:
                    self._begin(token, token)
                    written_out[token] = term_of(self.formulas[token], lookup)
                    self._unfinished.remove(token)
                return written_out[token]
            name = renaming.get(token, str(token))
            if name in self.variables:
                position, kind = self.variables[name][:2]
                return variable(kind, position)
            if name in self.constants:
                return self.value_of(name)
            known = [*self.variables, *self.constants, *self.formulas]
            raise Fault(token, f"no variable, constant or formula is called {clipped(name)}. {suggest(name, known)}")

        return lookup
