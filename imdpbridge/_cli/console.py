"""The terminal: progress and warnings on stderr, errors as one message, and stdout kept for the answer."""

import logging
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING

from abstraction.runtime import progress
from abstraction.runtime.errors import DEBUG_SETTING, InputError, explained

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

_INTERRUPTED = "Interrupted. Earlier results are as they were, and the same command resumes its sampling."
_SECONDS_BEFORE_A_BAR = 0.7
_SECONDS_BETWEEN_LINES = 15.0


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
