"""The kinds of failure that users are meant to see."""

import difflib
from collections.abc import Iterable

from abstraction.facts import Refusal

DEBUG_SETTING = "IMDPBRIDGE_DEBUG"


class InputError(ValueError):
    """A study, formula, log, model or argument is wrong. The command exits with status 2."""


class NoDensity(InputError):
    """A method needs a density that the samples do not show."""


class SimulatorFailed(InputError):
    """A simulator raised an error, or returned what is no step."""


class TooLarge(InputError):
    """The work would need more memory than is free."""


class Unsupported(InputError):
    """A property that another checker may take, and we do not. `reason` is the message without its place."""

    reason = ""

    @classmethod
    def since(cls, reason: str, message: str | None = None) -> "Unsupported":
        error = cls(message or reason)
        error.reason = reason
        return error


class NotStaged(InputError):
    def __str__(self) -> str:
        return f'The model cannot be staged, since {self.args[0]}. Set abstraction.form to "auto" or "flat".'


class ToolError(RuntimeError):
    """The input is fine, but Storm, PRISM or a worker failed. The command exits with status 1."""


class CrossedBounds(ArithmeticError):
    """A lower bound is above its upper one. Whatever the cause, that is a fault of ours."""


class NotSharpened(Exception):
    """A result is left as the interval MDP gives it, for the reason in `refusal`. Users do not see this one."""

    def __init__(self, refusal: Refusal) -> None:
        super().__init__(refusal)
        self.refusal = refusal


def explained(error: Exception) -> str:
    """Any failure, as users are told of it."""
    if isinstance(error, InputError | ToolError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer cells or samples."
    if isinstance(error, OSError):
        place = error.filename or "Reading or writing failed"
        return f"{place}: {error.strerror or error}. Earlier results are as they were."
    return f"A fault in imdpbridge: {type(error).__name__}: {error}. Set {DEBUG_SETTING}=1 to see where."


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known name, or the choices."""
    by_folded = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    names = [repr(name) for name in by_folded.values()]
    if not names:
        return "There are none."
    return f"Known: {', '.join(names[:12])}{', ...' if len(names) > 12 else ''}."


def clipped(text: str, length: int = 60) -> str:
    """Users' text, quoted and short enough for a one-line message."""
    return repr(text if len(text) <= length else text[:length] + "...")
