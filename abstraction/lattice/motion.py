"""What sharpening needs to know of a system. A method that can sharpen gives a `Motion`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from abstraction.lattice.boxes import Lattice
from abstraction.runtime.arrays import Floats, Ints

Expectation = Callable[[Ints], Floats]
"""For some boxes, the coefficients of an upper bound on the function's mean after one step. Threads may share it."""


class Step(Protocol):
    """One step of the system, on one lattice. `allowance` is about how much its bounds add to the true mean."""

    @property
    def allowance(self) -> float: ...

    def __call__(self, function: Floats, beyond: Floats, top: float) -> Callable[[int], Expectation]:
        """For each action, the expectation of a function that is `beyond` in the exits and is at most `top`.

        A lower bound is the upper bound of the negative. Nothing else about the function is assumed, so it may as
        well be a reward, or belong to one state of an automaton.
        """


@dataclass(frozen=True)
class Stage:
    """A lattice, about the nanoseconds that one step on it takes for all actions, and how to prepare that step.

    `error` is about what each step adds everywhere, even where the function is flat. On a lattice that `is_rough`,
    a small gain over the last level says nothing of the next.
    """

    lattice: Lattice
    work: float
    prepare: Callable[[], Step]
    error: float = 0.0
    is_rough: bool = False


@dataclass(frozen=True)
class Resampling:
    """For an estimated system, on one coarse lattice. `replicate(i)` is from resample i, and for 0 from the data.

    `rivals()` are other fits that the data allows. `guarded()` is the fit with its allowances for what it cannot see.
    It `has_fronts` if a value may jump where no region's edge is, as it may without noise.
    """

    lattice: Lattice
    replicate: Callable[[int], Step]
    rivals: Callable[[], list[Step]]
    guarded: Callable[[], Step]
    count: int
    confidence: float
    has_blanks: bool
    has_fronts: bool = False


class Motion(Protocol):
    """If `is_proven`, its steps bound the real system's. If not they are estimates, whose errors must be measured."""

    name: str
    is_proven: bool
    assumptions: list[str]
    # What would lessen the lattice's error, other than more work: a sentence, or nothing.
    hint: str

    def stage(self, level: int, fewest: int) -> Stage | None:
        """Each level about halves the boxes, with at least `fewest` along a cell. None if that is too large to hold."""

    def resampling(self, by_cell: bool) -> Resampling | None:
        """None if there is no bootstrap. Unless `by_cell`, its lattice may be coarser than the grid."""
