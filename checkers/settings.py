"""How precisely and for how long a checker works, and where PRISM is."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from time import monotonic
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from abstraction.runtime.arrays import Floats, Mask

MAX_BUDGET = 1e6  # Of abstraction.budget.
# A timeout of 0 is for iterating, and must not cut short what takes a moment.
_GRACE = 0.5
_BLOCK = 30_000  # States. Arrays for more would leave the cache.
_LEAST_GAP, _FINEST_RELATIVE = 1e-270, 1e-9  # Underflow, and the round-off of a long run, may come to these.


@dataclass(frozen=True)
class Settings:
    precision: float = 1e-6
    timeout: float = 600.0
    prism: str | PathLike[str] | None = None


class Precision(NamedTuple):
    """How far apart two bounds may end: by `absolute`, or if that is more by the part `relative` of their distance.

    That is the distance from the nearer of `least` and `most`. Compiled loops take it, so all four must be floats.
    """

    absolute: float
    relative: float = 0.0
    least: float = 0.0
    most: float = math.inf

    @classmethod
    def near_0_and_1(cls, precision: float) -> "Precision":
        """That part of a probability's distance from the nearer of them, as far as doubles and round-off allow."""
        return cls(_LEAST_GAP, max(precision, _FINEST_RELATIVE), 0.0, 1.0)

    def is_met(self, lower: "Floats", upper: "Floats") -> bool:
        """Whether the bounds are that close in every state."""
        blocks = (slice(at, at + _BLOCK) for at in range(0, len(lower), _BLOCK))
        return not any(self.is_missed(lower[block], upper[block]).any() for block in blocks)

    def is_missed(self, lower: "Floats", upper: "Floats") -> "Mask":
        gaps = upper - lower
        is_near = gaps <= self.absolute
        if self.relative and not is_near.all():
            is_relative = gaps <= self.relative * (lower - self.least)
            is_near |= is_relative & (self.most == math.inf or gaps <= self.relative * (self.most - upper))
        return ~is_near


@dataclass(frozen=True)
class Deadline:
    """Work stops `at` that time, or as soon as it `is_needless`."""

    at: float = math.inf
    is_needless: Callable[[], bool] | None = None

    @classmethod
    def after(cls, seconds: float) -> "Deadline":
        return cls(monotonic() + seconds)

    @property
    def left(self) -> float:
        return self.at - monotonic()

    @property
    def has_passed(self) -> bool:
        return self.left < 0 or bool(self.is_needless and self.is_needless())

    @property
    def graced(self) -> "Deadline":
        return Deadline(self.at + _GRACE)

    def check(self) -> None:
        if self.has_passed:
            raise TimeoutError
