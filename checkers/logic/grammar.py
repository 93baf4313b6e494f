"""PRISM's syntax for properties and expressions, and errors that point into a text."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import accumulate
from typing import Any, TypeAlias

from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedToken

from abstraction.runtime.errors import InputError, Unsupported, clipped

_TEMPORAL = ("UNARY", "BINARY")
_COMPARISONS = ("RELATION", "EQUAL")
_ARITHMETIC = ("PLUS", "MINUS", "TIMES", "OVER", "CIRCUMFLEX")
_LETTERS = (*_TEMPORAL, "PROBABILITY")
_ENDS_AN_OPERAND = ("LABEL", "TRUTH", "NUMBER", "WORD", "RPAR", "RSQB", "INDEX")
_BEGINS_AN_OPERAND = ("LABEL", "TRUTH", "NUMBER", "WORD", "LPAR", "BANG", "UNARY", "PROBABILITY", "REWARD", "OPERATOR")

# One expression grammar for state and path formulas: telling them apart afterwards gives better messages.
_GRAMMAR = r"""
start: ((property | constant | definition) ";"*)+
property: [NAMED] expression
constant: "const" ["int" | "double" | "bool"] WORD ["=" choice]
definition: "label" LABEL "=" choice
condition: choice

?expression: choice | choice BINARY [steps] choice -> binary
steps: (RELATION | EQUAL) bound | "[" sum "," sum "]" -> window
?choice: implication | implication "?" implication ":" choice
?implication: equivalence | equivalence "=>" implication -> implies
?equivalence: disjunction | equivalence "<=>" disjunction -> iff
?disjunction: conjunction ("|" conjunction)*
?conjunction: negated ("&" negated)*
// As in Storm, X, F and G take all that follows, up to a U. That is the shift, which the parser prefers to a reduction.
?negated: equality | "!" negated -> negate | UNARY [steps] choice -> unary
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
    | WORD "(" choice ("," choice)* ")" INDEX -> output
    | (PROBABILITY | REWARD) "=" "?" "[" path "]" -> query
    | (PROBABILITY | REWARD) RELATION sum "[" path "]" -> threshold
    | (PROBABILITY | REWARD) ("=" "?" | RELATION sum) "[" expression BRACES+ "]" -> old_filter
    | OPERATOR -> other_operator
    | "(" expression ")" -> group
?path: expression | HOA LABEL ("," LABEL "->" choice)* "}" -> automaton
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
// Without braces, `_Letters` tells a reward from release and from a name. S and LRA are such tokens too.
REWARD.3: /R(min|max){0,2}\s*\{[^{}]*\}(\s*(min|max){1,2}\b)?/
// Operators that are not supported are taken whole.
OPERATOR.3: /(?<![<>=])[EA]\s*/ BRACKETS
BRACKETS: /\[(?:[^][]|\[(?:[^][]|\[(?:[^][]|\[[^][]*\])*\])*\])*\]/
HOA.3: /HOA\s*:\s*\{/
INDEX.2: /(?<=\))\[\s*\d{1,9}\s*\]/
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
    "REWARD": "R",
    "UNARY": "X, F, G",
    "BINARY": "U, W, R",
    "TRUTH": "true, false",
    "RELATION": "a comparison",
    "NUMBER": "a number",
    **dict.fromkeys(["EQUAL", "UNEQUAL"], "a comparison"),
    **dict.fromkeys(["PLUS", "TIMES", "OVER", "CIRCUMFLEX"], "arithmetic"),
}
_UNMENTIONED = {"$END", "WORD", "NAMED", "OPERATOR", "BRACES", "INDEX", "HOA"}


# What Storm or PRISM takes, and this grammar does not.
_OTHER_DIALECTS = {
    r"[FGU]\s*(\^\s*)?\{|C\s*\{": "a bound on a reward within a path formula is not supported.",
    r"\bquantile\s*\(": "quantiles are not supported.",
    r"\bmulti\s*\(": "multi-objective queries are not supported.",
    r"\[[^]]*\|\|": "conditional values are not supported.",
    r"\bHOA\s*:": 'an automaton stands alone in P, as in P=? [ HOA: { "task.hoa", "a" -> "goal", "b" -> x>1 } ].',
    r"<<.*>>": "the operators of games are not supported.",
    r"\bfilter\s*\(\s*[+&|]": "that filter is not supported.",
    r"\}\s*/\s*\{|\bR\s*[\[(]\s*\w+\s*[\])]": "ratios and measures of rewards other than the mean are not supported.",
}
_QUOTED_OR_COMMENT = r'"(?:\\.|[^"\\\n])*"|//[^\n]*'
_OPENS_A_STATEMENT = re.compile(
    r'\s*("[^"\n]*"\s*:|(const|label|formula|filter)\b|([PRTS]|LRA)(min|max)*\s*(\{|=\s*\?))'
)


class _Ambiguous(Exception):
    """The `token` reads as a name and as an operator."""

    def __init__(self, token: Token) -> None:
        self.token = token


def _split(tokens: Iterable[Token], is_name: Callable[[str], bool]) -> Iterator[Token]:
    """Storm takes GF for G F."""
    for token in tokens:
        if token.type == "WORD" and re.fullmatch("[XFG]+", token) and not is_name(token):
            yield from (Token.new_borrow_pos("UNARY", letter, token) for letter in token)
        else:
            yield token


class _Letters:
    """A letter that `is_name` stays an operator only where what an operator needs follows it."""

    def __init__(self, tokens: Iterable[Token], is_name: Callable[[str], bool]) -> None:
        self._tokens, self._is_name = list(_split(tokens, is_name)), is_name
        self._operand = -1  # Where that of the last temporal operator begins.

    def _type(self, at: int) -> str:
        return self._tokens[at].type if 0 <= at < len(self._tokens) else ""

    def _past_brackets(self, at: int) -> int:
        """The position after the token there, or after all that it opens."""
        depth = 0
        while True:
            depth += (self._type(at) in ("LPAR", "LSQB")) - (self._type(at) in ("RPAR", "RSQB"))
            at += 1
            if depth <= 0 or not self._type(at):
                return at

    def _past_bound(self, at: int, has_calls: bool = False) -> int:
        """The position after a comparison with a sum, or after a window, if one begins there."""
        if self._type(at) not in _COMPARISONS:
            return self._past_brackets(at) if self._type(at) == "LSQB" else at
        while True:
            at += 1
            while self._type(at) == "MINUS":
                at += 1
            at = self._past_brackets(at + (has_calls and (self._type(at), self._type(at + 1)) == ("WORD", "LPAR")))
            if self._type(at) not in _ARITHMETIC:
                return at

    def _opens_a_query(self, at: int) -> bool:
        if self._type(at + 1) == "RELATION":
            return self._type(self._past_bound(at + 1, has_calls=True)) == "LSQB"
        return (self._type(at + 1), self._type(at + 2)) == ("EQUAL", "QMARK")

    def _is_reward(self, at: int) -> bool:
        is_named_so = self._type(at) and re.fullmatch("([RTS]|LRA)(min|max){0,2}", self._tokens[at])
        return bool(is_named_so) and self._opens_a_query(at)

    def _has_an_operand(self, at: int) -> bool:
        """Whether an X, F or G has an operand. Raises _Ambiguous."""
        first = self._past_bound(at + 1)
        if self._type(first) == "MINUS":
            path = (self._type(inner) for inner in range(first, self._past_brackets(at - 1)))
            if self._type(at - 1) != "LSQB" or any(kind in _TEMPORAL for kind in path):
                raise _Ambiguous(self._tokens[at])
            return True  # Nothing else would make a path of it.
        is_turned = False  # Of names such as U in a row, every other one is the operator.
        while self._type(first) == "BINARY" and self._is_name(self._tokens[first]) and not self._is_reward(first):
            if first > at + 1 and self._type(first + 1) == "MINUS":
                raise _Ambiguous(self._tokens[first])
            first, is_turned = self._past_bound(first + 1), not is_turned
        return is_turned != (self._type(first) in _BEGINS_AN_OPERAND or self._is_reward(first))

    def _meant(self, at: int, is_in_a_path: bool) -> str:
        token, before = self._tokens[at], self._type(at - 1)
        if self._is_reward(at):
            return "REWARD"
        if token.type not in _LETTERS or not self._is_name(token):
            return token.type
        if token.type == "PROBABILITY":
            is_operator = self._opens_a_query(at)
        elif not is_in_a_path or at < self._operand or before in (*_ARITHMETIC, *_COMPARISONS, "UNEQUAL"):
            is_operator = False
        elif token.type == "BINARY":
            is_operator = before in _ENDS_AN_OPERAND and at != self._operand
        else:
            is_operator = self._has_an_operand(at)
        return token.type if is_operator else "WORD"

    def __iter__(self) -> Iterator[Token]:
        """The tokens, each of the type that is meant. Raises _Ambiguous."""
        depths = accumulate((token.type == "LSQB") - (token.type == "RSQB") for token in self._tokens)
        for at, (token, depth) in enumerate(zip(self._tokens, depths, strict=True)):
            token.type = self._meant(at, depth > 0)
            if token.type in _TEMPORAL:
                self._operand = self._past_bound(at + 1)
            yield token


class BadSyntax(Unsupported):
    """The statement with the fault lies from `start` to `stop` in the text."""

    start = stop = 0


def _statement_at(text: str, position: int) -> tuple[int, int]:
    """A statement ends with a semicolon, or with a line unless that is within brackets or beside an operator."""
    plain = re.sub(_QUOTED_OR_COMMENT, lambda matched: ("x" if matched[0][0] == '"' else " ") * len(matched[0]), text)
    start, depth = 0, 0
    for matched in re.finditer(r"[][(){};\n]", plain):
        depth, at = depth + (matched[0] in "[({") - (matched[0] in "])}"), matched.end()
        if matched[0] == "\n" and (written := plain[start:at].rstrip()):
            goes_on = written[-1] in "&|=>:,+*/-![(" or re.match(r"\s*[&|=<>+*/?]", plain[at:])
            if goes_on or (depth > 0 and not _OPENS_A_STATEMENT.match(text, at)):
                continue
        elif matched[0] not in ";\n":
            continue
        if at > min(position, len(plain.rstrip()) - 1) and plain[start:at].strip():
            break
        start, depth = at, 0
    else:
        at = len(text)
    return start + len(plain[start:at]) - len(plain[start:at].lstrip()), start + len(plain[start:at].rstrip())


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
        return Unsupported.since(reason, str(self.error(node, reason)))

    def _bad_syntax(self, position: int, problem: str) -> "BadSyntax":
        start, stop = _statement_at(self.text, position)
        known = (reason for pattern, reason in _OTHER_DIALECTS.items() if re.search(pattern, self.text[start:stop]))
        problem = next(known, problem)
        error = BadSyntax(str(self.error_at(position, problem)))
        error.reason, error.start, error.stop = problem, start, stop
        return error

    def is_name(self, word: str) -> bool:
        return bool(re.search(rf"\bconst\s+(\w+\s+)?{word}\b", self.text))

    def parse(self, start: str = "start") -> Tree[Token]:
        parser, token = _parser().parse_interactive(self.text, start), None
        # An expression has no temporal operators.
        is_name = cache(self.is_name) if start == "start" else lambda word: True
        try:
            for token in _Letters(parser.lexer_thread.lex(parser.parser_state), is_name):
                parser.feed_token(token)
            return parser.feed_eof(token)
        except _Ambiguous as error:
            name = error.token
            problem = f"{name} may be the name or the operator here. Write ({name}) - ... or {name} (-...)."
            raise self.error(name, problem) from None
        except UnexpectedCharacters as error:
            hint = {'"': " The quote is not closed.", "'": " Labels take double quotes."}.get(error.char, "")
            raise self._bad_syntax(error.pos_in_stream or 0, f"{error.char!r} has no meaning here.{hint}") from None
        except UnexpectedToken as error:
            token, names = error.token, (parser.accepts() or error.expected) - _UNMENTIONED
            patterns = {name: _parser().get_terminal(name).pattern for name in names}
            wanted = sorted(
                {_DESCRIPTIONS.get(n, one.value * (one.type == "str")) for n, one in patterns.items()} - {""}
            )
            expected = f"Expected one of: {'  '.join(wanted)}"
            if token.type == "$END":
                raise self._bad_syntax(len(self.text.rstrip()), f"the formula ends too soon. {expected}") from None
            if token.type == "EQUAL" and self.text[: token.start_pos].endswith("="):
                expected = "Equality is a single =."
            if token.type == "TIMES" and self.text[: token.start_pos].endswith("*"):
                expected = "A power is written with ^."
            if token.type == "BINARY" and "LABEL" not in names:
                expected = "U, W and R need brackets around one another, as in a U (b U c)."
            raise self._bad_syntax(token.start_pos or 0, f"did not expect {clipped(str(token))}. {expected}") from None
