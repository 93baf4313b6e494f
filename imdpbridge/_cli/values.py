"""The text of `--set`: a key of a study, and one value or several."""

import re
import tomllib
from decimal import Decimal

from abstraction.runtime.errors import InputError, clipped

_NUMBER = r"\s*[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?\s*"
_RANGE = re.compile(rf"({_NUMBER}):(?:({_NUMBER}):)?({_NUMBER})")
_PIECE = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|.""", re.DOTALL)
_MOST_IN_A_RANGE = 10_000


def _value(text: str) -> object:
    """As in TOML. What is not valid there is text, so that a name or a formula needs no second pair of quotes."""
    try:
        read = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        return float(text) if re.fullmatch(_NUMBER, text) else text.strip()
    return read["value"] if len(read) == 1 else text.strip()


def _items(text: str) -> list[str]:
    """A comma within brackets or quotes does not count."""
    items, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += (piece in "([{") - (piece in ")]}")
        if piece == "," and depth <= 0:
            items.append("")
        else:
            items[-1] += piece
    return items


def _spanned(key: str, text: str) -> list[object]:
    """PRISM's FIRST:LAST and FIRST:STEP:LAST, or else one value."""
    if not (found := _RANGE.fullmatch(text)):
        return [_value(text)]
    first, step, last = (Decimal(part.strip()) for part in found.groups("1"))
    if not step or not 0 <= (last - first) / step < _MOST_IN_A_RANGE:
        raise InputError(f"--set {key}: the range {clipped(text)} must have 1 to {_MOST_IN_A_RANGE:,} values.")
    kind = int if first == int(first) and step == int(step) else float
    return [kind(first + number * step) for number in range(int((last - first) / step) + 1)]


def _texts(options: list[str] | None) -> dict[str, str]:
    texts: dict[str, str] = {}
    for option in options or []:
        key, equals, text = (part.strip() for part in option.partition("="))
        if not (equals and text and all(key.split("."))):
            raise InputError(f"--set takes KEY=VALUE, as in abstraction.samples=1e5, and got {clipped(option)}.")
        if key in texts:
            raise InputError(f"--set sets {key} twice.")
        texts[key] = text
    return texts


def one_value_each(options: list[str] | None) -> dict[str, object]:
    return {key: _value(text) for key, text in _texts(options).items()}


def several_values_each(options: list[str] | None) -> dict[str, list[object]]:
    texts = _texts(options)
    return {key: [value for item in _items(text) for value in _spanned(key, item)] for key, text in texts.items()}
