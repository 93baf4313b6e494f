"""What value iteration on a lattice needs of a kernel: an operator that bounds the expectation after one step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from abstraction.facts import Assumption
from abstraction.runtime.arrays import Floats, Ints
from abstraction.space.borders import Unrolled
from abstraction.space.lattice import Lattice, Range, restriction_matrices

# By then the boxes are a thousand times smaller, and round-off is the larger error.
MOST_LEVELS = 10

Expectation = Callable[[Ints], Floats]
"""Gives the coefficients of an upper bound on E V(x') in some boxes. Threads may share it."""


class Operator(Protocol):
    """A bound on V -> E V(x') on one lattice.

    Its bounds exceed the true expectation by about `error` times the range of V.
    """

    @property
    def error(self) -> float: ...

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        """An upper bound on a function's expectation under each action. Its values in the exits are `beyond`.

        A lower bound is the upper bound of the negative. Nothing is assumed of the function but its range.
        """


@dataclass(frozen=True, kw_only=True)
class Level:
    """One level of refinement: a lattice, how to `prepare` its operator, and the `work` of a step in nanoseconds.

    `error` is about what each step adds everywhere, even where the function is flat. On a lattice that `is_rough`, a
    small gain over the last level says nothing of the next. If the operator's margins hold only for strategies that its
    samples did not choose, the `pilot` operator chooses them.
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
    # Two quick operators that bound nothing, and differ by those margins.
    with_and_without_margins: Callable[[], tuple[Operator, Operator]] | None = None
    # Turns its operator, which takes uncertain constants at their worst, into one that takes the best of a few values.
    held: Callable[[Operator], Operator] | None = None


@dataclass(frozen=True, kw_only=True)
class Resampling:
    """The operators of a bootstrap, all on one coarse lattice.

    `replicate(i)` is from resample i, and for 0 from the data. The data allows the `alternative_fits()` too.
    `contaminated()` is the fit with margins for what its samples cannot show. It `has_fronts` if a value may jump where
    no region's edge is, as it may without noise.
    """

    lattice: Lattice
    replicate: Callable[[int], Operator]
    alternative_fits: Callable[[], list[Operator]]
    contaminated: Callable[[], Operator]
    count: int
    confidence: float
    # Whether the two bounds differ even for one fit, as they do where data is lacking.
    has_adversary: bool
    has_fronts: bool = False


class Discretisation(Protocol):
    """A sequence of ever finer lattices for one kernel, each with an operator.

    If `is_proven`, the operators bound the kernel's expectations. If not they are estimates, whose errors must be
    measured. `assumptions` are those that it adds to the kernel's.
    """

    name: str
    is_proven: bool
    assumptions: list[Assumption]

    def level(self, number: int, fewest: int) -> Level | None:
        """The level with that number, or None if it is too large to hold.

        Each level about halves the boxes, and has at least `fewest` along a cell.
        """

    def resampling(self, by_cell: bool) -> Resampling | None:
        """The bootstrap, or None if there is none. Unless `by_cell`, its lattice may be coarser than the grid."""


class Extension:
    """The extension of functions from the `inner` lattice to the unrolled `lattice`, which goes past the domain.

    Beyond even that lies `outside`. Its value is subtracted everywhere, so that the extension is 0 there.
    """

    def __init__(self, inner: Lattice, unrolled: Unrolled) -> None:
        self.inner, self.is_plain = inner, unrolled.grid is inner.boxes
        self.lattice = inner if self.is_plain else Lattice(unrolled.grid, unrolled.grid, inner.degrees)
        self._states = unrolled.states(np.arange(0 if self.is_plain else unrolled.grid.size))
        self._shell, self._restrictions = np.flatnonzero(self._states >= inner.boxes.size), []
        for axis, strip in enumerate(unrolled.strips):
            if len(changed := np.flatnonzero((strip.parts != [0, 1]).any(axis=1))):
                matrices = restriction_matrices(inner.degrees[axis], *strip.parts[changed].T)
                self._restrictions.append((axis, changed, matrices))

    def function(self, function: Floats, beyond: Floats, origin: float | None = None) -> Floats:
        """The coefficients on the unrolled boxes, given the values `beyond` in the exits.

        An `origin` is subtracted in place of the value of `outside`.
        """
        origin = beyond[0] if origin is None else origin
        if self.is_plain:
            return function - origin
        landed = function.take(self._states, axis=0, mode="clip")
        landed[self._shell] = beyond[self._states[self._shell] - len(function), None]
        if origin:
            landed -= origin
        shape = self.lattice.boxes.shape
        table = landed.reshape(*shape, *np.add(self.inner.degrees, 1))
        for axis, changed, matrices in self._restrictions:
            moved = np.moveaxis(table, (axis, len(shape) + axis), (0, 1))
            moved[changed] = np.einsum("bij,bj...->bi...", matrices, moved[changed])
        return landed
