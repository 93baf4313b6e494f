"""The Lipschitz bound and the variation that a run goes by: as the study states them, or estimated."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from abstraction.facts import ASYMPTOTIC, CONFIDENCE, ESTIMATE, Assumes, Assumption, Guarantee
from abstraction.lipschitz import variation
from abstraction.lipschitz.constants import LipschitzConstants, require_continuous
from abstraction.lipschitz.variation import Continuity, Variation
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError, NoDensity
from abstraction.runtime.files import JsonObject
from abstraction.runtime.parallel import Workers
from abstraction.space.grid import Grid
from abstraction.system.system import System
from imdpbridge._study.study import Spec

if TYPE_CHECKING:
    from abstraction.lipschitz.estimate import Estimate


def _listed(values: Floats) -> str:
    return ", ".join(f"{value:g}" for value in (values if np.ptp(values) else values[:1]))


class Smoothness:
    """The Lipschitz bound and the variation, each estimated at most once and on demand. `details` has them."""

    def __init__(self, spec: Spec, system: System, seed: int, workers: Workers) -> None:
        self.spec, self.system, self.seed, self.workers = spec, system, seed, workers
        self.details: JsonObject = {}

    def _require_noise(self) -> None:
        if self.system.lacks_noise:
            raise NoDensity(
                f"No finite Lipschitz bound exists: the system has no density, since {self.system.why_no_density}. "
                "The methods npe and model need none, on a grid of cells or width."
            )

    @cached_property
    def _estimate(self) -> "Estimate":
        from abstraction.lipschitz.estimate import estimate_for
        from imdpbridge._jobs.lipschitz import lipschitz_result

        self._require_noise()
        options = self.spec.lipschitz_options()
        options.require_covering(self.system.domain)
        estimate = estimate_for(self.system, options, self.seed, self.workers)
        self.details["lipschitz"] = lipschitz_result(self.system, options, estimate, self.seed).to_dict()
        return estimate

    def constants(self, grid: Grid | None) -> LipschitzConstants:
        stated = self.spec.stated("bound")
        require_continuous(self.system)
        if stated is not None:
            claim = Assumption(Assumes.STATED_LIPSCHITZ, _listed(stated))
            return LipschitzConstants(
                np.tile(stated, (len(self.system.actions), 1)), Guarantee.given(CONFIDENCE, [claim])
            )
        if not np.isfinite(self._estimate.high).all():
            raise NoDensity(
                "No finite Lipschitz bound could be estimated: the data is too thin, or has no density. "
                "The method npe needs none, on a grid of cells or width."
            )
        return self._estimate.constants(grid)

    def _stated(self, grid: Grid, rates: Floats) -> Continuity:
        has_slopes = self.spec.stated("bound") is not None and not self.system.why_no_density
        slopes = self.constants(grid) if has_slopes else None
        variations = [Variation.stated(self.system.domain, rates)] * len(self.system.actions)
        guarantee = slopes.guarantee if slopes else Guarantee(CONFIDENCE)
        guarantee = guarantee.assuming(Assumption(Assumes.STATED_VARIATION, _listed(rates)))
        return Continuity(grid=grid, slopes=slopes, variations=variations, guarantee=guarantee)

    def _estimated(self, grid: Grid) -> Continuity:
        """A clipped edge or a jump leaves no Lipschitz bound. The variation is then still finite in most places."""
        self._require_noise()
        system, options, slopes = self.system, self.spec.lipschitz_options(), None
        options.require_covering(system.domain)
        variations = variation.estimated(system, system.domain, options.samples, self.seed, self.workers)
        ranges = variation.ranges(variations)
        self.details["variation"] = variation.described(ranges[:, 1], ranges[:, ::2])
        is_finite = all(np.isfinite(one.on(grid)).all(axis=1).mean() > 0.25 for one in variations)
        if not is_finite and not system.discrete:
            slopes = self.constants(grid)
        elif not (system.why_no_density or any(len(one.jumps) for one in variations)):
            with suppress(InputError):
                slopes = None if self._estimate.doubts else self.constants(grid)
        has_jumps = slopes is not None and any(len(one.jumps) for one in variations)
        guarantee = (slopes.guarantee if slopes else Guarantee(ASYMPTOTIC)).assuming(
            Assumption(Assumes.ESTIMATED_VARIATION)
        )
        guarantee = replace(guarantee, kind=ESTIMATE) if has_jumps else guarantee
        return Continuity(grid=grid, slopes=slopes, variations=variations, guarantee=guarantee)

    def continuity(self, grid: Grid) -> Continuity:
        """Nothing is estimated if either is stated, since that would weaken the guarantee."""
        if (rates := self.spec.stated("variation")) is not None:
            return self._stated(grid, rates)
        if self.spec.stated("bound") is None and not self.system.from_log:
            return self._estimated(grid)
        slopes = self.constants(grid)
        return Continuity(grid=grid, slopes=slopes, variations=None, guarantee=slopes.guarantee)
