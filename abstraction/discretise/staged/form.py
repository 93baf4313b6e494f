"""A kernel as a staged model sees it, and how large that model would be."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abstraction.discretise.flat import EXIT_TAIL
from abstraction.discretise.staged.nodes import spacing
from abstraction.grid import Grid
from abstraction.kernel.laws import Law
from abstraction.kernel.transition import Branch, TransitionKernel
from abstraction.runtime.arrays import Bounds, Floats, Ints, spread_over

# Enough cells, spread over the grid, to tell about how many nodes a row meets.
_CELLS_FOR_A_FORECAST = 200
STATE_DEPENDENT = "the noise changes with the state, and stages need one law for all cells"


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
