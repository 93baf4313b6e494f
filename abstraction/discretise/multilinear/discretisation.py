"""A kernel on lattices of multilinear functions. Its resamples are compared at the centres of boxes."""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from abstraction.discretise.contamination import Contaminated, contaminated, contaminations
from abstraction.discretise.multilinear import levels
from abstraction.discretise.multilinear.centres import CentreStep
from abstraction.discretise.multilinear.disturbances import disturbed
from abstraction.discretise.multilinear.levels import Survey
from abstraction.discretise.multilinear.step import MultilinearStep
from abstraction.grid import Grid
from abstraction.kernel.laws import span_of
from abstraction.kernel.transition import Branches, TransitionKernel
from abstraction.lattice.boxes import Lattice
from abstraction.lattice.discretisation import Level, Resampling, Step
from abstraction.lattice.smoothing import reading_work
from abstraction.layout import Layout

# For all resamples together, in nanoseconds: about half of the default budget.
_RESAMPLING_WORK = 12e9
# Fewer boxes would blur the differences between resamples, and more would not change the band.
_FEWEST_BOXES, _MOST_BOXES, _BOXES_ON_A_LINE = 4000, 40_000, 500
# With no step bound a resample starts near its answer, and takes about this many sweeps.
_ASSUMED_STEPS = 30


@dataclass
class Multilinear:
    """That many `resamples` are drawn. `steps` is the horizon, if there is one."""

    layout: Layout
    kernel: TransitionKernel
    resamples: int
    steps: int | None
    assumptions: list[str] = field(default_factory=list)
    name: str = "planes"
    is_proven: bool = True  # For an estimate too. The band covers its distance from the real system.

    @staticmethod
    def serves(kernel: TransitionKernel) -> bool:
        return not any(law.depends_on_state for law in kernel.laws)

    def _transforms(self) -> int:
        """Of a table along one axis, in one step. An action reuses the tables of the one before."""
        by_action = [{law for branch in own for law in branch.laws} for own in self.kernel.branches]
        made = [law for own, before in zip(by_action, [set(), *by_action], strict=False) for law in own - before]
        widths = np.ptp(self.layout.grid.domain, axis=1)
        return sum(int(part.values.any(axis=0).sum()) for law in made for part in law.parts(widths))

    @cached_property
    def survey(self) -> Survey:
        grid, kernel, every = self.layout.grid, self.kernel, self.kernel.every_branch
        coarse, slopes, ends = Lattice(grid, grid, (0,) * len(grid.axes)), [], []
        for action, branches in enumerate(kernel.branches):
            lacking = np.zeros(grid.size, bool) if kernel.without_data is None else kernel.without_data[:, action]
            known = ~lacking | lacking.all()
            for corners, _ in (branch.mean.outline(coarse) for branch in branches):
                slopes.append(levels.slopes_of(corners[known], (grid.highs - grid.lows)[known]))
                ends += [corners.min(axis=(0, 1)), corners.max(axis=(0, 1))]
        return Survey(
            slopes=np.max(slopes, axis=0),
            deviations=np.min([np.mean([law.lengths for law in branch.laws], axis=0) for branch in every], axis=0),
            means=np.array([np.min(ends, axis=0), np.max(ends, axis=0)]),
            noise=span_of(kernel.laws),
            images=len(every),
            readings=sum(min(len(branch.laws), 2) * (3 if branch.scale else 1) for branch in every),
            transforms=self._transforms(),
            breaks=kernel.breaks,
            disturbances=kernel.disturbances,
            followed=kernel.followed,
            ranges=np.max([np.ptp(one.mean.error(grid.centres), axis=0) for one in every], axis=0) * kernel.has_ranges,
            scaled=[(one.laws[0], one.scale.over(grid.lows, grid.highs)[0].min(axis=0)) for one in every if one.scale],
        )

    def _prepare(self, on: Lattice) -> Step:
        step = disturbed(
            partial(MultilinearStep, on, self.kernel.borders, self.kernel.branches), on, self.kernel.disturbances
        )
        return contaminated(step, self.layout.grid, self.kernel, on)

    def level(self, number: int, fewest: int) -> Level | None:
        if not levels.can_survey(self.layout.grid, 1):
            return None
        return levels.level_on(number, self.layout, self.kernel.borders, self.survey, self._prepare)

    def _at_centres(self, on: Lattice, branches: Branches) -> Step:
        return disturbed(partial(CentreStep, on, self.kernel.borders, branches), on, self.kernel.disturbances)

    def resampling(self, by_cell: bool) -> Resampling | None:
        grid, kernel, resamples, survey = self.layout.grid, self.kernel, self.kernel.resamples, self.survey
        if resamples is None or kernel.is_deterministic:
            return None
        readings = self.resamples * (self.steps or _ASSUMED_STEPS) * (survey.readings + 3 * survey.transforms)
        boxes = np.clip(_RESAMPLING_WORK / (readings * 2 * reading_work(len(grid.axes))), _FEWEST_BOXES, _MOST_BOXES)
        cells = grid if by_cell else Grid(dict(zip(grid.axes, grid.domain, strict=True)))
        is_wide = len(grid.axes) - len(kernel.disturbances) > 1
        on = levels.lattice_of(self.layout, cells, survey, boxes if is_wide else _BOXES_ON_A_LINE, 0)
        assert on is not None  # It is no finer than the first level.
        by_action = contaminations(grid, kernel, on, False)

        def step(branches: Branches) -> Step:
            return Contaminated(self._at_centres(on, branches), by_action)

        return Resampling(
            lattice=on,
            replicate=lambda number: step(resamples.draw(number)),
            rivals=lambda: list(map(step, resamples.rivals())),
            contaminated=lambda: contaminated(self._at_centres(on, kernel.branches), grid, kernel, on),
            count=self.resamples,
            confidence=resamples.confidence,
            has_adversary=bool(kernel.disturbances)
            or (kernel.without_data is not None and bool(kernel.without_data.any())),
            has_fronts=not all(
                np.delete(law.lengths, kernel.disturbances).all() if kernel.disturbances else law.has_density
                for law in kernel.laws
            ),
        )
