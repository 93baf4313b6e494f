"""The syntax of the PRISM language, and faults that know their line."""

from functools import cache
from typing import Any, TypeAlias

from lark import Lark, Token, UnexpectedCharacters, UnexpectedToken

from abstraction.runtime.errors import clipped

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
