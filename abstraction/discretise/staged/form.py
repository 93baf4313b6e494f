"""A kernel as a staged model sees it, and how large that model would be.

With linear interpolation, a mean is shared between the two nodes beside it. Otherwise a node is a range of means.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abstraction.discretise.flat import EXIT_TAIL
from abstraction.kernel.laws import AxisLaw, Law, SmoothAxisLaw
from abstraction.kernel.transition import Branch, TransitionKernel
from abstraction.runtime.arrays import Bounds, Floats, Ints, spread_over
from abstraction.space.grid import Grid

# In lengths of the noise. Beyond the second, interpolation sends too much of a Gaussian's tails to `unknown`.
_BEST_SPACING, _WIDEST_TO_INTERPOLATE = 0.25, 0.35
# By the number of axes, since the nodes of a cell multiply over them.
_MOST_TO_A_CELL = {1: 16, 2: 6, 3: 3}

# Enough cells, spread over the grid, to tell about how many nodes a row meets.
_CELLS_FOR_A_FORECAST = 200
STATE_DEPENDENT = "the noise changes with the state, and stages need one law for all cells"


def spacing(law: AxisLaw | None, cell_width: float, axes: int) -> tuple[float, bool]:
    """The distance between two places, and whether to interpolate. None stands for a joint law."""
    if law is None or law.length == 0:
        return cell_width, False
    step = min(cell_width, max(_BEST_SPACING * law.length, cell_width / _MOST_TO_A_CELL.get(axes, 2)))
    return step, isinstance(law, SmoothAxisLaw) and step <= _WIDEST_TO_INTERPOLATE * law.length


@dataclass(frozen=True)
class Nodes:
    places: Floats
    interpolates: bool

    @classmethod
    def even(cls, low: float, high: float, step: float, interpolates: bool) -> "Nodes":
        """They hold that range, with a little to spare."""
        count = int((high - low) / step + 0.01) + 2
        return cls((low + high) / 2 + step * (np.arange(count) - (count - 1) / 2), interpolates)

    def __len__(self) -> int:
        return len(self.places) - (not self.interpolates)

    def weights(self, lows: Floats, highs: Floats) -> tuple[Ints, Floats, Floats]:
        """For means in each range: the first node of a window, and the least and most weight of each node in it."""
        first, last = (
            (np.searchsorted(self.places, end, "right") - 1).clip(0, len(self.places) - 2) for end in (lows, highs)
        )
        width = int((last - first).max()) + 1 + self.interpolates
        starts = np.minimum(first, len(self) - width)
        own = starts[:, None] + np.arange(width)
        if not self.interpolates:
            upper = ((first[:, None] <= own) & (own <= last[:, None])).astype(np.float64)
            return starts, upper * (first == last)[:, None], upper
        step, places = self.places[1] - self.places[0], self.places[own]
        blur = 8 * np.spacing(np.abs(self.places).max()) / step
        nearest = np.maximum(np.maximum(lows[:, None] - places, places - highs[:, None]), 0) / step - blur
        farthest = np.maximum(places - lows[:, None], highs[:, None] - places) / step + blur
        return starts, (1 - farthest).clip(0, 1), (1 - nearest).clip(0, 1)


def span_of(law: Law) -> Floats:
    """Of the noise that the stages add, shape (2, axes)."""
    return law.reach(EXIT_TAIL) if law.marginals is None else np.array([axis.span for axis in law.marginals]).T


def cell_widths(grid: Grid) -> Floats:
    return np.array([np.median(np.diff(edges)) for edges in grid.edges])


def spacings(law: Law, widths: Floats) -> list[tuple[float, bool]]:
    along = law.marginals or [None] * len(widths)
    return [spacing(axis, width, len(widths)) for axis, width in zip(along, widths, strict=True)]


@dataclass(frozen=True)
class StagedForm:
    grid: Grid
    kernel: TransitionKernel

    @classmethod
    def of(cls, grid: Grid, kernel: TransitionKernel) -> "StagedForm | None":
        """None if the noise depends on the state."""
        return None if any(branch.noise_depends_on_state for branch in kernel.every_branch) else cls(grid, kernel)

    @property
    def laws(self) -> list[Law]:
        lacking = self.kernel.without_data
        known = [own for at, own in enumerate(self.kernel.branches) if lacking is None or not lacking[:, at].all()]
        return list(dict.fromkeys(branch.laws[0] for own in known for branch in own))

    @property
    def is_by_axis(self) -> bool:
        return all(law.marginals for law in self.laws)

    @property
    def stages(self) -> int:
        return 1 + len(self.grid.axes) if any(law.marginals for law in self.laws) else 2

    def means(self, branch: Branch, cells: Ints) -> Bounds:
        """The hulls, moved by whole turns, or in to where all that lies further fares the same."""
        edges, (lows, highs, _) = self.kernel.borders.edges, branch.mean.hull(cells)
        lows, highs = edges.with_round_off(lows, highs, branch.laws[0].span)
        turned = edges.wrapped(lows)
        lengths = np.where(edges.periods > 0, np.minimum(highs - lows, edges.periods), 0)
        window = self.kernel.borders.window(span_of(branch.laws[0])) + np.outer(2 * cell_widths(self.grid), [-1, 1])
        return (
            np.where(edges.periods > 0, turned, lows.clip(*window.T)),
            np.where(edges.periods > 0, turned + lengths, highs.clip(*window.T)),
        )

    def forecasts(self, refinements: Sequence[float]) -> list[int]:
        """About how many entries there are with each of those times as many cells along every axis."""
        some = spread_over(self.grid.size, _CELLS_FOR_A_FORECAST)
        sampled = [(branch.laws[0], *self.means(branch, some)) for branch in self.kernel.every_branch]
        modes = self.kernel.switching.modes.count if self.kernel.switching else 1
        return [int(self._entries(sampled, factor, modes)) for factor in refinements]

    def _entries(self, sampled: list[tuple[Law, Floats, Floats]], factor: float, modes: int) -> float:
        widths, shape, total = cell_widths(self.grid) / factor, np.multiply(self.grid.shape, factor), 0.0
        for law in self.laws:
            steps, interpolates = np.array(spacings(law, widths)).T
            lows, highs = (np.concatenate([one[end] for one in sampled if one[0] == law]) for end in (1, 2))
            touched = ((highs - lows) / factor / steps + 1 + interpolates).prod(axis=1).mean()
            total += shape.prod() * touched * sum(one[0] == law for one in sampled)
            nodes = (highs.max(axis=0) - lows.min(axis=0)) / steps + 2
            reached = np.minimum(np.ptp(span_of(law), axis=0) / widths + 2, shape + 2)
            if law.marginals is None:
                total += modes * nodes.prod() * reached.prod()
            else:
                total += modes * sum(math.prod([*shape[:k], *nodes[k:]]) * reached[k] for k in range(len(shape)))
        return total
