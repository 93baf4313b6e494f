"""PRISM's syntax for properties and expressions, and errors that point into a text."""

import re
from functools import cache
from typing import Any, TypeAlias

from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedToken

from abstraction.runtime.errors import InputError, clipped

# One expression grammar for state and path formulas: telling them apart afterwards gives better messages.
_GRAMMAR = r"""
start: ((property | constant | definition) ";"*)+
property: [NAMED] expression
constant: "const" ["int" | "double" | "bool"] WORD ["=" choice]
definition: "label" LABEL "=" choice
condition: choice

?expression: choice
    | UNARY [steps] expression -> unary
    | choice BINARY [steps] expression -> binary
steps: (RELATION | EQUAL) bound | "[" sum "," sum "]" -> window
?choice: implication | implication "?" implication ":" choice
?implication: equivalence | equivalence "=>" implication -> implies
?equivalence: disjunction | equivalence "<=>" disjunction -> iff
?disjunction: conjunction ("|" conjunction)*
?conjunction: negated ("&" negated)*
?negated: equality | "!" negated -> negate
?equality: relation | equality (EQUAL | UNEQUAL) relation -> compared
?relation: sum | relation RELATION sum -> compared
?sum: product | sum (PLUS | MINUS) product -> arithmetic
?product: power | product (TIMES | OVER) power -> arithmetic
?power: signed | signed "^" power
?signed: atom | MINUS signed -> minus
?atom: LABEL -> label
    | TRUTH -> truth
    | NUMBER -> number
    | WORD -> word
    | WORD "(" choice ("," choice)* ")" -> call
    | PROBABILITY "=" "?" "[" expression "]" -> query
    | PROBABILITY RELATION sum "[" expression "]" -> threshold
    | PROBABILITY ("=" "?" | RELATION sum) "[" expression BRACES+ "]" -> old_filter
    | OPERATOR -> other_operator
    | "(" expression ")" -> group
// A step bound has no calls, since its operand may begin with a bracket.
?bound: factor | bound (PLUS | MINUS) factor -> arithmetic
?factor: count | factor (TIMES | OVER) count -> arithmetic
?count: NUMBER -> number | WORD -> word | MINUS count -> minus | "(" expression ")" -> group

EQUAL: "="
UNEQUAL: "!="
PLUS: "+"
MINUS: "-"
TIMES: "*"
OVER: "/"
PROBABILITY.2: /P(min|max){0,2}\b/
// Operators that are not supported are taken whole, so that the rest of a file can be read.
OPERATOR.3: (REWARD | /S\b/) /\s*(=\s*\?|[<>]=?\s*[\w.+*\/()-]+)\s*/ BRACKETS | /(?<![<>=])[EA]\s*/ BRACKETS
REWARD: /R(min|max){0,2}\b(\s*\([^()]*\))?(\s*\/?\s*\{[^{}]*\}){0,2}(\s*(min|max){1,2})?/
BRACKETS: /\[(?:[^][]|\[(?:[^][]|\[(?:[^][]|\[[^][]*\])*\])*\])*\]/
BRACES: /\{[^{}]*\}/
UNARY.2: /[XFG]\b/
BINARY.2: /[UWR]\b/
TRUTH.2: /(true|false)\b/
RELATION: /<=(?!>)|>=|<(?!=>)|>/
NAMED.2: /"(\\.|[^"\\\n])*"\s*:/
LABEL: /"(\\.|[^"\\\n])*"/
NUMBER: /(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?/
WORD: /[^\W\d]\w*/
%ignore /\s+/
%ignore /\/\/[^\n]*/
"""
# A tree, a token or None. The grammar fixes which of them each child is, and no type can say that.
Node: TypeAlias = Any
_DESCRIPTIONS = {
    "LABEL": 'a "label"',
    "PROBABILITY": "P",
    "UNARY": "X, F, G",
    "BINARY": "U, W, R",
    "TRUTH": "true, false",
    "RELATION": "a comparison",
    "NUMBER": "a number",
    **dict.fromkeys(["EQUAL", "UNEQUAL"], "a comparison"),
    **dict.fromkeys(["PLUS", "TIMES", "OVER", "CIRCUMFLEX"], "arithmetic"),
}
_UNMENTIONED = {"$END", "WORD", "NAMED", "OPERATOR", "BRACES"}


class Unsupported(InputError):
    """PRISM takes it, and we do not. `reason` is the message without its place."""

    reason = ""


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", lexer="basic", propagate_positions=True, start=["start", "condition"])


def unquoted(token: str) -> str:
    return re.sub(r"\\(.)", r"\1", token[1 : token.rindex('"')])


class Text:
    """`source` says where it is from."""

    def __init__(self, text: str, source: str) -> None:
        self.text, self.source = text, source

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

    def error(self, node: Node, problem: str) -> InputError:
        return self.error_at((node if isinstance(node, Token) else node.meta).start_pos or 0, problem)

    def unsupported(self, node: Node, reason: str) -> Unsupported:
        error = Unsupported(str(self.error(node, reason)))
        error.reason = reason
        return error

    def parse(self, start: str = "start") -> Tree[Token]:
        try:
            return _parser().parse(self.text, start)
        except UnexpectedCharacters as error:
            hint = {'"': " The quote is not closed.", "'": " Labels take double quotes."}.get(error.char, "")
            raise self.error_at(error.pos_in_stream or 0, f"{error.char!r} has no meaning here.{hint}") from None
        except UnexpectedToken as error:
            token, names = error.token, (error.accepts or error.expected) - _UNMENTIONED
            wanted = sorted({_DESCRIPTIONS.get(n) or _parser().get_terminal(n).pattern.value for n in names})
            expected = f"Expected one of: {'  '.join(wanted)}"
            if token.type == "$END":
                raise self.error_at(len(self.text.rstrip()), f"the formula ends too soon. {expected}") from None
            if token.type == "EQUAL" and self.text[: token.start_pos].endswith("="):
                expected = "Equality is a single =."
            if token.type == "TIMES" and self.text[: token.start_pos].endswith("*"):
                expected = "A power is written with ^."
            raise self.error(token, f"did not expect {clipped(token)}. {expected}") from None
