"""The transition kernel: all that a method knows of one step. It holds no discretisation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from abstraction.estimation.predictive import PredictiveCheck
from abstraction.kernel.laws import Law
from abstraction.kernel.mean import Mean
from abstraction.runtime.arrays import Bounds, Floats, Ints, Mask, spread_over
from abstraction.space.borders import Borders
from abstraction.space.grid import Grid
from abstraction.space.modes import Switching

Mixture = Sequence[tuple[Law, Floats | float]]
"""Laws of noise, each with its weight: a number, or one for each of some states."""
# Enough cells, spread over the grid, to tell about how long the rows are.
_CELLS_FOR_A_FORECAST = 100


class Scale(Protocol):
    """A factor from 0 to 1 on each axis of the noise, which depends on the state along the axes where it `varies`."""

    @property
    def varies(self) -> Mask: ...

    def __call__(self, states: Floats) -> Floats: ...

    def over(self, lows: Floats, highs: Floats) -> Bounds:
        """The least and the greatest factor in each closed box, shape (boxes, axes)."""

    def bending(self, lows: Floats, highs: Floats) -> Floats:
        """A bound on its distance from the line through its values at the two ends of each box, on one axis."""


class Branch(NamedTuple):
    """A mixture component of a kernel: with the probability `weight`, a step is the `mean` plus noise.

    The noise has one of the `laws`. If there are several, `shares(states)` mixes them: shape (laws, states).
    Where the weights are only lower bounds, any branch may have the `spare` probability that they leave.
    With a `scale` there is one law, which is independent across the axes.
    """

    weight: float
    mean: Mean
    laws: Sequence[Law]
    shares: Callable[[Floats], Floats] | None = None
    spare: float = 0.0
    scale: Scale | None = None

    def mixture(self, states: Floats) -> Mixture:
        if len(self.laws) == 1 or self.shares is None:
            return [(self.laws[0], self.weight)]
        return list(zip(self.laws, self.weight * self.shares(states), strict=True))

    @property
    def noise_depends_on_state(self) -> bool:
        return len(self.laws) > 1 or self.laws[0].depends_on_state or self.scale is not None


Branches = Sequence[Sequence[Branch]]
"""The branches of each action."""


@dataclass(frozen=True, kw_only=True)
class Resamples:
    """The bootstrap of an estimated kernel. `draw(i)` is the estimate from resample i, and for 0 from the data.

    The data allows the `alternative_fits()` too. `count(entries)` is how many to draw beside a model of that size, or
    one too large to build. `contamination(action, states)` is the probability of a step that no sample, and so no
    resample, shows. `check(action)` compares the fit with its samples, by their `arguments(action, states)`. Actions
    may share one.
    """

    draw: Callable[[int], Branches]
    alternative_fits: Callable[[], list[Branches]]
    contamination: Callable[[int, Floats], Floats]
    check: Callable[[int], PredictiveCheck]
    arguments: Callable[[int, Floats], Floats]
    count: Callable[[int | None], int]
    confidence: float


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """The variants of a kernel whose laws are `Sampled`. `plain` has its branches with no margins.

    `pilot` has them from other draws, which choose the strategies. `log_tests` is the logarithm of the number of value
    functions, times that of the laws, over the risk.
    """

    plain: Branches
    pilot: Branches
    log_tests: float


@dataclass(frozen=True, kw_only=True)
class TransitionKernel:
    """The law of x' given x: for each action, a mixture of `branches`.

    Its steps land as the `borders` say. Where an action is `without_data`, by cell and action, they go anywhere. Unless
    it `is_estimate`, it is the system's own. The kernel changes abruptly at the edges of the boxes in `zones`. With
    `switching`, all else is about the continuous axes alone, and has the continuous steps for its actions.
    """

    branches: Branches
    borders: Borders
    switching: Switching | None = None
    is_estimate: bool = False
    # Whether it stands for many kernels, of which any may apply at each step.
    has_ranges: bool = False
    # A few of those kernels, with the same laws of noise.
    held: Callable[[], list["TransitionKernel"]] | None = None
    # Axes whose next value may be any, chosen with knowledge of the others'. Its branches let them rest.
    disturbances: Sequence[int] = ()
    # Axes of which nothing is asked. They matter only through the others, so a lattice can be coarse along them.
    followed: Sequence[int] = ()
    resamples: Resamples | None = None
    sampling: Sampling | None = None
    without_data: Mask | None = None
    zones: Sequence[Floats] = ()

    @property
    def every_branch(self) -> list[Branch]:
        return [branch for of_action in self.branches for branch in of_action]

    @property
    def laws(self) -> list[Law]:
        return list(dict.fromkeys(law for branch in self.every_branch for law in branch.laws))

    @property
    def is_stated(self) -> bool:
        """Whether it is the system's own over all its axes, with nothing sampled."""
        return not (self.is_estimate or self.sampling or self.resamples or self.disturbances or self.followed)

    @property
    def is_deterministic(self) -> bool:
        return not any(law.lengths.any() for law in self.laws)

    @property
    def breaks(self) -> list[Floats]:
        """The edges of the zones along each axis."""
        axes = len(self.borders.domain)
        return [np.array([zone[axis] for zone in self.zones]).ravel() for axis in range(axes)]


def cells_to_try(grid: Grid, kernel: TransitionKernel, most: int = _CELLS_FOR_A_FORECAST) -> list[tuple[int, Ints]]:
    """Each action that has data, with a few cells where it does."""
    known = np.ones((1, len(kernel.branches)), bool) if kernel.without_data is None else ~kernel.without_data
    by_action = [np.flatnonzero(np.broadcast_to(column, grid.size)) for column in known.T]
    return [(at, cells[spread_over(len(cells), most)]) for at, cells in enumerate(by_action) if len(cells)]
