"""Which letters of a text are operators, and which are names. R may be release, a reward, or a constant."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate

from lark import Token

_TEMPORAL = ("UNARY", "BINARY")
_COMPARISONS = ("RELATION", "EQUAL")
_ARITHMETIC = ("PLUS", "MINUS", "TIMES", "OVER", "CIRCUMFLEX")
_LETTERS = (*_TEMPORAL, "PROBABILITY")
_ENDS_AN_OPERAND = ("LABEL", "TRUTH", "NUMBER", "WORD", "RPAR", "RSQB")
_BEGINS_AN_OPERAND = ("LABEL", "TRUTH", "NUMBER", "WORD", "LPAR", "BANG", "UNARY", "PROBABILITY", "REWARD", "OPERATOR")


class Ambiguous(Exception):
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


class Letters:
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
        return bool(self._type(at) and re.fullmatch("[RT](min|max){0,2}", self._tokens[at])) and self._opens_a_query(at)

    def _has_an_operand(self, at: int) -> bool:
        """Of X, F or G. Raises Ambiguous."""
        first = self._past_bound(at + 1)
        if self._type(first) == "MINUS":
            path = (self._type(inner) for inner in range(first, self._past_brackets(at - 1)))
            if self._type(at - 1) != "LSQB" or any(kind in _TEMPORAL for kind in path):
                raise Ambiguous(self._tokens[at])
            return True  # Nothing else would make a path of it.
        is_turned = False  # Of names such as U in a row, every other one is the operator.
        while self._type(first) == "BINARY" and self._is_name(self._tokens[first]) and not self._is_reward(first):
            if first > at + 1 and self._type(first + 1) == "MINUS":
                raise Ambiguous(self._tokens[first])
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
        """The tokens, each of the type that is meant. Raises Ambiguous."""
        depths = accumulate((token.type == "LSQB") - (token.type == "RSQB") for token in self._tokens)
        for at, (token, depth) in enumerate(zip(self._tokens, depths, strict=True)):
            token.type = self._meant(at, depth > 0)
            if token.type in _TEMPORAL:
                self._operand = self._past_bound(at + 1)
            yield token
