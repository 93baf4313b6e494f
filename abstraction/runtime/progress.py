"""How the library tells its caller what is going on. It never prints."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Advance = Callable[[], None]
Display = Callable[[str, int], AbstractContextManager[Advance]]

log = logging.getLogger("imdpbridge")
display: ContextVar[Display | None] = ContextVar("display", default=None)
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_is_silenced = ContextVar("is_silenced", default=False)
_is_held_back = ContextVar("is_held_back", default=False)


@contextmanager
def track(title: str, total: int) -> Iterator[Advance]:
    """Yield a function to call after each of `total` steps."""
    show = display.get()
    with show(title, total) if show else nullcontext(lambda: None) as advance:
        yield advance


def warn(message: str, again: bool = True) -> None:
    """Without `again`, a message that was shown before is only added to the result at hand."""
    if _is_silenced.get():
        return
    collected = _collected.get()
    if collected is not None:
        if message in collected:
            return
        collected.append(message)
    if again and not _is_held_back.get():
        log.warning(message)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Yield the list that gathers the warnings of the enclosed work, for a result to keep."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """For work on the side, whose warnings are not about the user's result."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


@contextmanager
def held_back() -> Iterator[list[str]]:
    """Yield the warnings of the enclosed work, and show none. The caller decides whether they count."""
    token = _is_held_back.set(True)
    try:
        with collect_warnings() as warnings:
            yield warnings
    finally:
        _is_held_back.reset(token)
