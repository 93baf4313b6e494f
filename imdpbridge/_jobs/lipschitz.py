"""The Lipschitz constant of a study's system."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from abstraction.facts import Assumes, Assumption
from abstraction.lipschitz import variation
from abstraction.lipschitz.constants import LipschitzOptions, require_continuous
from abstraction.lipschitz.estimate import Estimate, estimate_for, from_fewer_samples, steepest_section
from abstraction.lipschitz.factor import FactorResult
from abstraction.lipschitz.variation import described, json_ranges
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import JsonObject, PathLike
from abstraction.runtime.parallel import DaskCluster, Workers
from abstraction.runtime.progress import collect_warnings, warn
from abstraction.space.grid import Grid
from abstraction.system.system import System
from imdpbridge._records import FactorRecord
from imdpbridge._results.files import Folder
from imdpbridge._study.study import Spec, Study, spec_of
from imdpbridge._views import summaries

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _described_factor(system: System, result: FactorResult) -> FactorRecord:
    factor, maximum = result.factor, result.maximum
    return {
        "action": system.actions[factor.action],
        "inputs": [system.axes[k] for k in factor.inputs],
        "outputs": [system.axes[k] for k in factor.outputs],
        "per_axis": maximum.estimate.tolist(),
        "per_axis_range": json_ranges(np.column_stack([maximum.low, maximum.high + (np.inf if factor.flaw else 0)])),
        "bandwidths": result.bandwidths.tolist(),
        "density_bound": factor.bound.smoothness.peak,
        "third_derivative_bound": float(factor.bound.smoothness.third.max()),
        "edges": factor.bound.edges,
        "samples": result.samples,
        "repeats": result.repeats,
    }


@dataclass(frozen=True, eq=False, repr=False)
class LipschitzResult:
    """The Lipschitz constant L of the transition density t: the greatest |dt/dx_j|, over actions and axes j.

    Attributes:
        estimate: The estimate of L.
        range: Its asymptotic range, (low, high). Bounds use the upper end alone.
        per_axis: The estimate along each axis, shape (axes,).
        per_axis_range: Its range, shape (axes, 2).
        assumptions: What the range rests on, a sentence each.
        warnings: The warnings of the call.
        variation: Half the integral over y of |dt/dx_j|, at its greatest, shape (axes,). None from a log.
        variation_range: Its range, shape (axes, 2). The upper ends serve as `lipschitz.variation`.
    """

    estimate: float
    range: tuple[float, float]
    per_axis: Floats
    per_axis_range: Floats
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]
    _system: System
    _options: LipschitzOptions
    _estimate: Estimate
    _seed: int
    variation: Floats | None = None
    variation_range: Floats | None = None

    @property
    def factors(self) -> list[FactorRecord]:
        """The details of each action, or of each factor of each action."""
        return [_described_factor(self._system, result) for result in self._estimate.parts]

    def samples_for(self, precision: float) -> int | None:
        """How many samples give a precision, or None if the limit on samples is too few.

        Args:
            precision: The half-width that the range of every factor is to have.
        """
        if not precision > 0:
            raise InputError(f"The precision must be positive, and it is {precision}.")
        needs = [None if one.factor.flaw else one.factor.bound.samples_for(precision) for one in self._estimate.parts]
        return None if None in needs else max(need or 0 for need in needs)

    def local(self, grid: Grid, by_pair: bool = False) -> Floats:
        """Upper bounds on |dt/dx_j| within each cell, shape (actions, cells, axes).

        Args:
            grid: A grid within the domain.
            by_pair: Give a bound for each target cell too, shape (actions, cells, targets, axes).
        """
        self._options.require_covering(grid.domain)
        bounds = self._estimate.local(grid, by_pair)
        if bounds is None:
            raise InputError("Local constants need one lattice over the whole density, and a finite range.")
        return np.array(bounds)

    def figure(self, kind: str = "density") -> "Figure":
        """A matplotlib figure.

        Args:
            kind: "density", or "range" for the range against the sample size, which samples again.
        """
        from imdpbridge._views.figures import of_density, of_lipschitz_range

        if kind not in ("density", "range"):
            raise InputError(f"There is no figure {kind!r}. Known: 'density', 'range'.")
        if kind == "range":
            return of_lipschitz_range(from_fewer_samples(self._system, self._estimate, self._options, self._seed))
        return of_density(steepest_section(self._system, self._estimate, self._seed))

    def to_dict(self) -> JsonObject:
        """What `lipschitz --json` prints. An end that is infinite is None."""
        variation, ends = self.variation, self.variation_range
        return {
            "estimate": self.estimate,
            "range": json_ranges(np.array([self.range]))[0],
            "axes": list(self._system.axes),
            **described(self.per_axis, self.per_axis_range),
            "variation": None if variation is None or ends is None else described(variation, ends),
            "factors": self.factors,
            "assumptions": list(self.assumptions),
            "warnings": list(self.warnings),
            "seed": self._seed,
        }

    def __repr__(self) -> str:
        variations = []
        if self.variation is not None and self.variation_range is not None:
            variations = list(zip(self._system.axes, self.variation, *self.variation_range.T, strict=True))
        return summaries.of_lipschitz(self.estimate, self.range, self.factors, variations, self.assumptions)


def lipschitz_result(system: System, options: LipschitzOptions, estimate: Estimate, seed: int) -> LipschitzResult:
    ends = np.column_stack([estimate.low.max(axis=0), estimate.high.max(axis=0)])
    low, high = map(float, ends.max(axis=0))
    return LipschitzResult(
        estimate=float(estimate.estimate.max()),
        range=(low, high),
        per_axis=estimate.estimate.max(axis=0),
        per_axis_range=ends,
        assumptions=tuple(map(str, estimate.assumptions)),
        warnings=(),
        _system=system,
        _options=options,
        _estimate=estimate,
        _seed=seed,
    )


def constant_of(spec: Spec, seed: int, workers: Workers) -> LipschitzResult:
    system, options = spec.system(), spec.lipschitz_options()
    require_continuous(system)
    system.check_source()
    return lipschitz_result(system, options, estimate_for(system, options, seed, workers), seed)


def _with_variation(result: LipschitzResult, spec: Spec, seed: int, workers: Workers) -> LipschitzResult:
    """The result with the variation, which needs steps from points of our own choice along each axis."""
    system, options = spec.system(), spec.lipschitz_options()
    if system.from_log or not np.ptp(options.states, axis=1).all():
        return result
    ranges = variation.ranges(variation.estimated(system, options.states, options.samples, seed, workers))
    assumptions = (str(Assumption(Assumes.ESTIMATED_VARIATION)), *result.assumptions)
    return replace(result, variation=ranges[:, 1], variation_range=ranges[:, ::2], assumptions=assumptions)


def _warn_if_below(stated: Floats | None, ranges: Floats | None, key: str) -> None:
    if stated is not None and ranges is not None and (stated < ranges[:, 0]).any():
        warn(f"The study's lipschitz.{key}, {stated.tolist()}, lies below the estimated range.")


def lipschitz(
    study: Study | PathLike,
    *,
    out: PathLike | None = None,
    seed: int | None = None,
    formats: Sequence[str] = (),
    workers: int | None = None,
    cluster: "DaskCluster | None" = None,
) -> LipschitzResult:
    """Estimate the Lipschitz constant of the transition density, by the paper's Algorithm 1, and its variation.

    Args:
        study: A `Study`, a study file, or a folder that has `study.toml`.
        out: A folder for `lipschitz.json` and the figures.
        seed: In place of the study's seed.
        formats: "pdf" or "svg", for figures in those formats as well as PNG.
        workers: How many cores to use. By default, all.
        cluster: A Dask client, cluster or address to sample and build on.
    """
    spec = spec_of(study)
    folder = None if out is None else Folder(Path(out), "lipschitz", formats)
    if folder:
        folder.require_free(["lipschitz.json", *folder.figure_names("density"), *folder.figure_names("range")])
    with collect_warnings() as warnings, Workers.opened(workers, cluster, out) as pool:
        seed = spec.seed(seed)
        result = _with_variation(constant_of(spec, seed, pool), spec, seed, pool)
        _warn_if_below(spec.stated("bound"), result.per_axis_range, "bound")
        _warn_if_below(spec.stated("variation"), result.variation_range, "variation")
        result = replace(result, warnings=tuple(warnings))
        if folder:
            with folder.writing() as staging:
                content = {"format": "imdpbridge-lipschitz", "version": 1} | result.to_dict()
                folder.add_json(staging, "lipschitz.json", content)
                for kind in ("density", "range"):
                    folder.add_figure(staging, kind, result.figure(kind))
    return result
