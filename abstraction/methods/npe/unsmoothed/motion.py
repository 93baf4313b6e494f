"""Fitted plants on a lattice: bounded by planes, and their resamples estimated at the centres of boxes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from abstraction.assembly import Bootstrap
from abstraction.grid import Grid
from abstraction.lattice.boxes import Lattice
from abstraction.lattice.motion import Expectation, Resampling, Stage, Step
from abstraction.lattice.smoothing import reading_work
from abstraction.layout import Layout
from abstraction.methods.npe.guard import Guard
from abstraction.methods.npe.latent import Latent
from abstraction.methods.npe.unsmoothed.steering import Steering
from abstraction.planes import levels
from abstraction.planes.centres import CentreStep
from abstraction.planes.levels import Survey
from abstraction.planes.step import Blend, Branch, PlaneStep, noise_range
from abstraction.runtime.arrays import Floats, Mask

# For all resamples together, in nanoseconds; and the fewest and most boxes that they are solved on.
_RESAMPLING_WORK = 12e9
_FEWEST_BOXES, _MOST_BOXES, _BOXES_ON_A_LINE = 4000, 40_000, 500
_ASSUMED_STEPS = 30


@dataclass(frozen=True)
class _Guarded:
    step: Step
    guards: Sequence[Guard]

    @property
    def allowance(self) -> float:
        return self.step.allowance

    def __call__(self, function: Floats, beyond: Floats, top: float) -> Callable[[int], Expectation]:
        under = self.step(function, beyond, top)
        return lambda action: partial(self.guards[action], under(action), 0.0, top)


def _blend(steering: Steering, arguments: Floats) -> Blend:
    laws = steering.plant.noise.laws
    return [(laws[0], 1.0)] if len(laws) == 1 else list(zip(laws, steering.plant.noise.weights(arguments), strict=True))


@dataclass(frozen=True)
class Fits:
    """One steering for each action: from the data, from `resample(i)`, and from each of the `rivals()`."""

    steerings: Sequence[Steering]
    resample: Callable[[int], Sequence[Steering]]
    rivals: Callable[[], Sequence[Sequence[Steering]]]


class SampledMotion:
    """`blank`, of shape (cells, actions), marks where there is no data. `steps` is the horizon, if there is one."""

    name = "planes"
    is_proven = True  # For the fitted system. The band covers its distance from the real one.
    hint = ""

    def __init__(
        self,
        layout: Layout,
        latent: Latent,
        fits: Fits,
        blank: Mask,
        bootstrap: Bootstrap | None,
        steps: int | None,
        assumptions: list[str],
    ) -> None:
        self.layout, self.latent, self.fits, self.blank, self.bootstrap = layout, latent, fits, blank, bootstrap
        self.steps, self.assumptions = steps, assumptions

    @cached_property
    def _survey(self) -> Survey:
        grid, steerings, axes = self.layout.grid, self.fits.steerings, len(self.layout.grid.axes)
        coarse, slopes, ends = Lattice(grid, grid, (0,) * axes), [], []
        for action, steering in enumerate(steerings):
            corners = steering.plant.means(steering.arguments(coarse.corner_points()))[coarse.corners_of]
            known = ~self.blank[:, action] | self.blank[:, action].all()
            slopes.append(levels.slopes_of(corners[known], (grid.highs - grid.lows)[known]))
            ends += [corners.min(axis=(0, 1)), corners.max(axis=(0, 1))]
        plants = list({id(steering.plant): steering.plant for steering in steerings}.values())
        laws = [law for plant in plants for law in plant.noise.laws]
        zones = [zone[:axes] for plant in plants for _, fit in plant.fits for zone in fit.zones] + self.latent.zones
        return Survey(
            slopes=np.max(slopes, axis=0),
            deviations=np.min([plant.trend.residuals.std(axis=0) * plant.noise.noisy for plant in plants], axis=0),
            means=np.array([np.min(ends, axis=0), np.max(ends, axis=0)]),
            noise=noise_range(laws),
            images=len(steerings),
            readings=sum(min(len(steering.plant.noise.laws), 2) for steering in steerings),
            transforms=sum(int(np.count_nonzero(law.span[1])) for law in laws),
            zones=np.reshape(zones, (-1, axes, 2)),
        )

    def _guards(self, on: Lattice, with_allowances: bool) -> list[Guard]:
        centres, guards = on.boxes.centres, []
        for steering, blank in zip(self.fits.steerings, self.blank[self.layout.grid.locate(centres)].T, strict=True):
            doubt = steering.plant.doubt(steering.arguments(centres)) if with_allowances and self.bootstrap else None
            guards.append(Guard(blank, doubt))
        return guards

    def _planes(self, on: Lattice) -> Step:
        branches = [
            [Branch(one.image(on), _blend(one, one.arguments(on.boxes.centres)))] for one in self.fits.steerings
        ]
        return _Guarded(PlaneStep(on, self.latent.borders, branches), self._guards(on, True))

    def _at_centres(self, on: Lattice, guards: list[Guard], steerings: Sequence[Steering]) -> Step:
        arguments = [steering.arguments(on.boxes.centres) for steering in steerings]
        means = [steering.plant.means(own) for steering, own in zip(steerings, arguments, strict=True)]
        return _Guarded(CentreStep(on, self.latent.borders, means, list(map(_blend, steerings, arguments))), guards)

    def stage(self, level: int, fewest: int) -> Stage | None:
        if not levels.can_survey(self.layout.grid, 1):
            return None
        return levels.stage_on(level, self.layout, self.latent.borders, self._survey, self._planes)

    def resampling(self, by_cell: bool) -> Resampling | None:
        if self.bootstrap is None or all(steering.plant.trend.silent.all() for steering in self.fits.steerings):
            return None
        grid, fits = self.layout.grid, self.fits
        readings = (
            self.bootstrap.count
            * (self.steps or _ASSUMED_STEPS)
            * (self._survey.readings + 3 * self._survey.transforms)
        )
        boxes = np.clip(_RESAMPLING_WORK / (readings * 2 * reading_work(len(grid.axes))), _FEWEST_BOXES, _MOST_BOXES)
        cells = grid if by_cell else Grid(dict(zip(grid.axes, grid.domain, strict=True)))
        on = levels.lattice_of(self.layout, cells, self._survey, boxes if len(grid.axes) > 1 else _BOXES_ON_A_LINE, 0)
        assert on is not None  # It is no finer than the first stage.
        step = partial(self._at_centres, on, self._guards(on, False))
        return Resampling(
            on,
            lambda number: step(fits.resample(number)),
            lambda: list(map(step, fits.rivals())),
            lambda: self._at_centres(on, self._guards(on, True), fits.steerings),
            self.bootstrap.count,
            self.bootstrap.confidence,
            bool(self.blank.any()),
            has_fronts=not all(steering.plant.trend.has_density for steering in fits.steerings),
        )
