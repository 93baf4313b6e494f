"""The arguments and options that several commands take, and the text of `--set`."""

import re
import tomllib
from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from abstraction.methods.table import METHODS
from abstraction.runtime.errors import InputError, clipped
from checkers.table import CHECKERS
from exporters.formats.table import FORMATS

_NUMBER = r"\s*[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?\s*"
_RANGE = re.compile(rf"({_NUMBER}):(?:({_NUMBER}):)?({_NUMBER})")
_PIECE = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|.""", re.DOTALL)
_MOST_IN_A_RANGE = 10_000


def _either(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} or {last}"


StudyPath = Annotated[Path, Argument(metavar="STUDY", help="A study file, or a folder with study.toml.")]
ResultPath = Annotated[Path, Argument(metavar="RESULT", help="A folder that run or ask wrote.")]
ModelPath = Annotated[Path, Argument(metavar="MODEL", help=f"A {_either(FORMATS)} file.")]
Output = Annotated[Path, Option("-o", "--output", metavar="FILE", help="The suffix names the format.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="The folder for the results.")]
Method = Annotated[str | None, Option(metavar="M", help=f"{_either(METHODS)}.")]
Checker = Annotated[str, Option(metavar="C", help=f"{_either(['auto', *CHECKERS])}.")]
Seed = Annotated[int | None, Option(metavar="N", help="In place of the study's seed.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Formats = Annotated[
    list[str] | None, Option("--format", metavar="F", help="Figures as pdf or svg too. May be repeated.")
]
Precision = Annotated[float, Option(metavar="P", help="The width to which unbounded values are enclosed.")]
Timeout = Annotated[
    float, Option(metavar="SECONDS", help="For each unbounded value, and each start of Storm or PRISM.")
]
Prism = Annotated[Path | None, Option(metavar="PROGRAM", help="PRISM, if it is not on PATH.")]
Cores = Annotated[int | None, Option(metavar="N", help="Cores for sampling and building. Default: all.")]
Cluster = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to sample and build on.")]
Changes = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="In place of a key of the study. May be repeated.")
]
Force = Annotated[bool, Option("--force", help="Replace files that imdpbridge did not write, or that were changed.")]
Verbose = Annotated[bool, Option("--verbose", "-v", help="Also print the assumptions, the width and the model.")]
Constants = Annotated[
    list[str] | None, Option("--const", metavar="NAME=VALUE,...", help="Set open constants. May be repeated.")
]


def constants_of(options: list[str] | None) -> dict[str, str]:
    constants: dict[str, str] = {}
    for setting in ",".join(options).split(",") if options else []:
        name, equals, value = (part.strip() for part in setting.partition("="))
        if not equals or not name.isidentifier():
            raise InputError(f"--const takes NAME=VALUE, with commas between several, and got {clipped(setting)}.")
        if name in constants:
            raise InputError(f"--const sets {name} twice.")
        constants[name] = value
    return constants


def _value(text: str) -> object:
    """A value as in TOML, or else the text, so that a name or a formula needs no second pair of quotes."""
    try:
        read = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        return float(text) if re.fullmatch(_NUMBER, text) else text.strip()
    return read["value"] if len(read) == 1 else text.strip()


def _items(text: str) -> list[str]:
    """The text split at commas, but for those within brackets or quotes."""
    items, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += (piece in "([{") - (piece in ")]}")
        if piece == "," and depth <= 0:
            items.append("")
        else:
            items[-1] += piece
    return items


def _spanned(key: str, text: str) -> list[object]:
    """The values of PRISM's FIRST:LAST or FIRST:STEP:LAST, or else one value."""
    if not (match := _RANGE.fullmatch(text)):
        return [_value(text)]
    first, step, last = (Decimal(part.strip()) for part in match.groups("1"))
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
