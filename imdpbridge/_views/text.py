"""Intervals, tables and commands as text. Bounds are rounded outward here too."""

import math
import os
import re
import shlex
import textwrap
from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

import shellingham

_POWERSHELLS = ("powershell", "pwsh")
_NEAR_ONE = 1e-4  # Closer than this, a row of nines is hard to count.


def _rounded(value: Decimal, digits: int, rounding: str) -> str:
    return f"{float(Context(digits, rounding).plus(value)):.{digits}g}"


def interval(low: float, high: float, digits: int = 3) -> str:
    """The two ends, rounded outward. Just below 1 they are written by their complement."""

    def written(end: float, outward: str, inward: str) -> str:
        if 1 - _NEAR_ONE < low <= end < 1 and high <= 1:
            return f"1 - {_rounded(Decimal(1 - end), digits, inward)}"
        return _rounded(Decimal(repr(end)), digits, outward) if math.isfinite(end) else str(end)

    return f"[{written(float(low), ROUND_FLOOR, ROUND_CEILING)}, {written(float(high), ROUND_CEILING, ROUND_FLOOR)}]"


def table(rows: Sequence[Sequence[object]]) -> str:
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    lines = ("  ".join(str(cell).ljust(width) for cell, width in zip(row, widths, strict=True)) for row in rows)
    return "\n".join(f"  {line.rstrip()}" for line in lines)


def literal(text: str, width: int = 200) -> str:
    """Users' text, kept from being read as mathematics."""
    return textwrap.fill("".join(c if c.isprintable() else " " for c in text[:400]), width).replace("$", r"\$")


def current_shell() -> str:
    try:
        return str(shellingham.detect_shell()[0]).lower()
    except (shellingham.ShellDetectionFailure, OSError, RuntimeError):
        return "cmd" if os.name == "nt" else "sh"


def _for_cmd(word: str) -> str:
    if re.fullmatch(r"[\w.:/\\+-]+", word):
        return word
    # Quotes do not stop %NAME%, so each % stands outside them. A backslash before a quote must be doubled.
    return "^%".join('"' + re.sub(r"(\\+)$", r"\1\1", part) + '"' for part in word.split("%"))


def _for_powershell(word: str) -> str:
    return "'" + re.sub("['\u2018-\u201b]", r"\g<0>\g<0>", word) + "'"  # It takes curly quotes for straight ones.


def quoted(word: str, shell: str) -> str:
    if shell == "cmd":
        return _for_cmd(word)
    if shell in _POWERSHELLS:
        # It splits a bare -a.b in two.
        is_plain = re.fullmatch(r"[A-Za-z_./\\][\w.:/\\-]*|-+[\w-]+", word)
        return word if is_plain else _for_powershell(word)
    if shell == "fish" and shlex.quote(word) != word:
        return "'" + re.sub(r"['\\]", r"\\\g<0>", word) + "'"
    if shell in ("csh", "tcsh"):
        return shlex.quote(word).replace("!", r"\!")
    return shlex.quote(word)


def command_line(words: Sequence[str], folder: str | None = None, for_batch_file: Mapping[str, str] = {}) -> str:
    """A command for the user's shell, run in `folder`. One that runs batch files first sets `for_batch_file`."""
    shell = current_shell()
    line = " ".join(quoted(word, shell) for word in words)
    if shell in _POWERSHELLS:
        before = [] if folder is None else [f"Set-Location -LiteralPath {quoted(folder, shell)}"]
        before += [f"$env:{name} = {_for_powershell(value)}" for name, value in for_batch_file.items()]
        return "; ".join([*before, f"& {line}" if line.startswith("'") else line])
    before = [] if folder is None else [f"cd {'/d ' * (shell == 'cmd')}{quoted(folder, shell)}"]
    before += [f'set "{name}={value}"' for name, value in for_batch_file.items() if shell == "cmd"]
    return " && ".join([*before, line])
