"""The terminal: options that commands share, progress and warnings on stderr, and stdout kept for the answer."""

import logging
import os
import re
import signal
import sys
import time
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from abstraction.methods.table import METHODS
from abstraction.runtime import progress
from abstraction.runtime.errors import DEBUG_SETTING, InputError, clipped, explained
from checkers.table import CHECKERS
from exporters.formats.table import FORMATS

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID


_NUMBER = r"\s*[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?\s*"
_RANGE = re.compile(rf"({_NUMBER}):(?:({_NUMBER}):)?({_NUMBER})")
_PIECE = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|.""", re.DOTALL)
_MOST_IN_A_RANGE = 10_000

_INTERRUPTED = "Interrupted. Earlier results are as they were, and the same command resumes its sampling."
_SECONDS_BEFORE_A_BAR = 0.7
_SECONDS_BETWEEN_LINES = 15.0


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


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(f"{'Warning: ' * (record.levelno >= logging.WARNING)}{record.getMessage()}", file=sys.stderr)


class _Bars:
    """Progress bars, each shown once its work proves long. A log file gets a line now and then instead."""

    def __init__(self) -> None:
        self._display: Progress | None = None

    def _add(self, title: str, total: int) -> "TaskID":
        from rich.console import Console
        from rich.progress import Progress

        if self._display is None:
            self._display = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
            self._display.start()
        return self._display.add_task(title, total=total)

    @contextmanager
    def __call__(self, title: str, total: int) -> Iterator[progress.Advance]:
        is_terminal, done, task = sys.stderr.isatty(), 0, None
        start = time.monotonic()
        due = start + (_SECONDS_BEFORE_A_BAR if is_terminal else _SECONDS_BETWEEN_LINES)

        def advance() -> None:
            nonlocal done, task, due
            done += 1
            if time.monotonic() < due:
                return
            if is_terminal:
                task = self._add(title, total) if task is None else task
                assert self._display is not None
                self._display.update(task, completed=done)
            else:
                left = (time.monotonic() - start) * max(total - done, 0) / done
                print(f"{title}: {done:,} of {total:,}, with at most about {left:,.0f} s left", file=sys.stderr)
                due += _SECONDS_BETWEEN_LINES

        try:
            yield advance
        finally:
            if task is not None and self._display is not None:
                self._display.remove_task(task)

    def close(self) -> None:
        if self._display is not None:
            self._display.stop()
            self._display = None


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Redirect stdout, at the level of the descriptor too, for compiled simulators and for workers."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


@contextmanager
def working() -> Iterator[None]:
    """The context for the work of a command. What it has to say goes to stdout afterwards."""
    bars, handler = _Bars(), _Messages()
    token = progress.display.set(bars)
    progress.log.addHandler(handler)
    progress.log.setLevel(logging.INFO)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with _stdout_to_stderr():
            yield
    except (Exception, KeyboardInterrupt) as error:
        bars.close()
        if os.environ.get(DEBUG_SETTING):
            raise
        print(f"Error: {explained(error) if isinstance(error, Exception) else _INTERRUPTED}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        bars.close()
        signal.signal(signal.SIGTERM, previous)
        progress.log.removeHandler(handler)
        progress.display.reset(token)
