"""What value iteration on a lattice needs of a kernel: an operator that bounds the expectation after one step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from abstraction.runtime.arrays import Floats, Ints
from abstraction.space.bernstein import restriction
from abstraction.space.borders import Unrolled
from abstraction.space.lattice import Lattice, Range

# By then the boxes are a thousand times smaller, and round-off is the larger error.
MOST_LEVELS = 10

Expectation = Callable[[Ints], Floats]
"""For some boxes, the coefficients of an upper bound on the function's mean after one step. Threads may share it."""


class Operator(Protocol):
    """One step of the system, on one lattice. Its bounds add about `allowance` times the range to the true mean."""

    @property
    def allowance(self) -> float: ...

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        """For each action, the expectation of a function that is `beyond` in the exits.

        A lower bound is the upper bound of the negative. Nothing is assumed of the function but its range.
        """


@dataclass(frozen=True, kw_only=True)
class Level:
    """A lattice, about the nanoseconds that one step on it takes for all actions, and how to prepare that step.

    `error` is about what each step adds everywhere, even where the function is flat. On a lattice that `is_rough`,
    a small gain over the last level says nothing of the next.

    If the step's margins hold only for strategies that its samples did not choose, the `pilot` step chooses them.
    """

    lattice: Lattice
    work: float
    prepare: Callable[[], Operator]
    error: float = 0.0
    # The part of the work that goes into the function's tables, however many actions read them.
    table_work: float = 0.0
    # Whether an action costs as much for a few boxes as for all.
    steps_all_boxes: bool = False
    is_rough: bool = False
    # As a part of the range. Beside the margins of its steps, a smaller change of a value is not worth a sweep.
    tolerance: float = 0.0
    pilot: Callable[[], Operator] | None = None
    # Two quick steps that bound nothing, and differ by those margins.
    with_and_without_margins: Callable[[], tuple[Operator, Operator]] | None = None
    # From its step, which takes the ranges of the constants at their worst, one that takes the best of a few values.
    held: Callable[[Operator], Operator] | None = None


@dataclass(frozen=True, kw_only=True)
class Resampling:
    """For an estimated system, on one coarse lattice. `replicate(i)` is from resample i, and for 0 from the data.

    The data allows the `alternative_fits()` too. `contaminated()` is the fit with its allowances for what it cannot
    see. It `has_fronts` if a value may jump where no region's edge is, as it may without noise.
    """

    lattice: Lattice
    replicate: Callable[[int], Operator]
    alternative_fits: Callable[[], list[Operator]]
    contaminated: Callable[[], Operator]
    count: int
    confidence: float
    # Whether the two ends differ even for one fit, as they do where data is lacking.
    has_adversary: bool
    has_fronts: bool = False


class Discretisation(Protocol):
    """If `is_proven`, its steps bound the kernel's. If not they are estimates, whose errors must be measured.

    `assumptions` are those that it adds to the kernel's.
    """

    name: str
    is_proven: bool
    assumptions: list[str]

    def level(self, number: int, fewest: int) -> Level | None:
        """Each about halves the boxes, with at least `fewest` along a cell. None if that is too large to hold."""

    def resampling(self, by_cell: bool) -> Resampling | None:
        """None if there is no bootstrap. Unless `by_cell`, its lattice may be coarser than the grid."""


class Extension:
    """`lattice` has the unrolled boxes. Beyond even those lies `outside`, whose value is taken off all others."""

    def __init__(self, on: Lattice, unrolled: Unrolled) -> None:
        self.own, self.is_plain = on, unrolled.grid is on.boxes
        self.lattice = on if self.is_plain else Lattice(unrolled.grid, unrolled.grid, on.degrees)
        self._states = unrolled.states(np.arange(0 if self.is_plain else unrolled.grid.size))
        self._shell, self._restrictions = np.flatnonzero(self._states >= on.boxes.size), []
        for axis, strip in enumerate(unrolled.strips):
            if len(changed := np.flatnonzero((strip.parts != [0, 1]).any(axis=1))):
                self._restrictions.append((axis, changed, restriction(on.degrees[axis], *strip.parts[changed].T)))

    def function(self, function: Floats, beyond: Floats) -> Floats:
        """On the unrolled boxes, given a value for each exit."""
        if self.is_plain:
            return function - beyond[0]
        landed = function.take(self._states, axis=0, mode="clip")
        landed[self._shell] = beyond[self._states[self._shell] - len(function), None]
        if beyond[0]:
            landed -= beyond[0]
        shape = self.lattice.boxes.shape
        table = landed.reshape(*shape, *np.add(self.own.degrees, 1))
        for axis, changed, matrices in self._restrictions:
            moved = np.moveaxis(table, (axis, len(shape) + axis), (0, 1))
            moved[changed] = np.einsum("bij,bj...->bi...", matrices, moved[changed])
        return landed
