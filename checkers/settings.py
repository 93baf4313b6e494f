"""How precisely and for how long a checker works, and where PRISM is."""

import math
from dataclasses import dataclass
from os import PathLike
from time import monotonic
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from abstraction.runtime.arrays import Floats, Mask

MAX_BUDGET = 1e6  # Of abstraction.budget.
# A timeout of 0 is for iterating, and must not cut short what takes a moment.
_GRACE = 0.5


@dataclass(frozen=True)
class Settings:
    precision: float = 1e-6
    timeout: float = 600.0
    prism: str | PathLike[str] | None = None


@dataclass(frozen=True)
class Precision:
    """How far apart two bounds may end: by `absolute`, or by the part `relative` of the lower one if that is more."""

    absolute: float
    relative: float = 0.0

    def is_met(self, lower: "Floats", upper: "Floats") -> bool:
        """Whether the bounds are that close in every state."""
        return not self.is_missed(lower, upper).any()

    def is_missed(self, lower: "Floats", upper: "Floats") -> "Mask":
        return ~(upper - lower <= (self.relative * lower).clip(self.absolute))


@dataclass(frozen=True)
class Deadline:
    at: float = math.inf

    @classmethod
    def after(cls, seconds: float) -> "Deadline":
        return cls(monotonic() + seconds)

    @property
    def left(self) -> float:
        return self.at - monotonic()

    @property
    def has_passed(self) -> bool:
        return self.left < 0

    @property
    def graced(self) -> "Deadline":
        return Deadline(self.at + _GRACE)

    def check(self) -> None:
        if self.has_passed:
            raise TimeoutError
