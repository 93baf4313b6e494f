"""How the library tells its caller what is going on. It never prints."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

_Value = TypeVar("_Value")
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
    """Tell the user, and the result at hand. Without `again`, the message was shown before and is only kept."""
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
def _set_to(variable: ContextVar[Any], value: _Value) -> Iterator[_Value]:
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def collect_warnings() -> AbstractContextManager[list[str]]:
    """A context whose value gathers the warnings of the enclosed work, for a result to keep."""
    return _set_to(_collected, [])


def silenced() -> AbstractContextManager[bool]:
    """A context for work on the side, whose warnings are not about the user's result."""
    return _set_to(_is_silenced, True)


@contextmanager
def held_back() -> Iterator[list[str]]:
    """Yield the warnings of the enclosed work, and show none. The caller decides whether they count."""
    with _set_to(_is_held_back, True), collect_warnings() as warnings:
        yield warnings
