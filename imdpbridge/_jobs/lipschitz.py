"""The Lipschitz constant of a study's system."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from abstraction.grid import Grid
from abstraction.lipschitz import estimate as estimation
from abstraction.lipschitz.estimate import Estimate, Options
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import PathLike
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import collect_warnings, warn
from abstraction.sources.simulator import stream
from abstraction.sources.system import System
from imdpbridge._results.folder import Folder
from imdpbridge._study import geometry
from imdpbridge._study.study import Study, as_study

_CURVE_SHARES = (1 / 16, 1 / 8, 1 / 4, 1 / 2)


def _finite(values: Any) -> Any:
    """As JSON, which has no infinity."""
    return [_finite(item) for item in values] if np.ndim(values) else float(values) if np.isfinite(values) else None


def options_of(study: Study) -> Options:
    table, given = study._table, study._table.lipschitz
    with study._blamed():
        depends_on = None
        if given.depends_on is not None:
            key = "lipschitz.depends_on"
            depends_on = {
                geometry.axis_number(table, axis, key): sorted(
                    {geometry.axis_number(table, a, f"{key}.{axis}") for a in needs}
                )
                for axis, needs in given.depends_on.items()
            }
            for axis in table.state.keys() - given.depends_on.keys():
                raise InputError(f"{key}.{axis} is missing: every axis needs its list.")
        return Options(
            given.samples,
            given.repeats,
            geometry.box(table, given.state, "lipschitz.state"),
            geometry.box(table, given.next_state, "lipschitz.next_state"),
            given.edges,
            given.density_bound,
            given.third_derivative_bound,
            geometry.per_axis(table, given.bandwidth_scale, "lipschitz.bandwidth_scale")
            if given.bandwidth_scale
            else None,
            depends_on,
        )


@dataclass(frozen=True, eq=False, repr=False)
class LipschitzResult:
    """L = max over actions and axes j of |dt/dx_j|, with its asymptotic `range`. Only the upper end is for bounds.

    `per_axis` and `per_axis_range` are the maxima over the actions. `factors` has the details of each action, or
    of each factor of each action.
    """

    estimate: float
    range: tuple[float, float]
    per_axis: Floats
    per_axis_range: Floats
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]
    _system: System
    _options: Options
    _estimate: Estimate
    _seed: int

    @property
    def factors(self) -> list[dict[str, Any]]:
        axes = self._system.axes
        return [
            {
                "action": self._system.actions[plan.action],
                "inputs": [axes[k] for k in plan.factor.inputs],
                "outputs": [axes[k] for k in plan.factor.outputs],
                "per_axis": result.maximum.estimate.tolist(),
                "per_axis_range": _finite(
                    np.column_stack([result.maximum.low, result.maximum.high + (np.inf if plan.flaw else 0)])
                ),
                "bandwidths": result.bandwidths.tolist(),
                "density_bound": plan.factor.bound.smoothness.peak,
                "third_derivative_bound": float(plan.factor.bound.smoothness.third.max()),
                "edges": plan.factor.bound.edges,
                "samples": result.samples,
                "repeats": result.repeats,
            }
            for plan, result in self._estimate.parts
        ]

    def samples_for(self, precision: float) -> int | None:
        """The samples for which every factor's range is within +- `precision`, or None if the limit is too few."""
        if not precision > 0:
            raise InputError(f"The precision must be positive, and it is {precision}.")
        needs = [None if plan.flaw else plan.factor.bound.samples_for(precision) for plan, _ in self._estimate.parts]
        return None if None in needs else max(need or 0 for need in needs)

    def local(self, grid: Grid, by_pair: bool = False) -> Floats:
        """Upper bounds of shape (actions, cells, axes), or (actions, cells, targets, axes) for pairs of cells."""
        require_covering(self._options, grid.domain)
        bounds = self._estimate.local(grid, by_pair)
        if bounds is None:
            raise InputError("Local constants need one lattice over the whole density, and a finite range.")
        return np.array(bounds)

    def _curve(self) -> list[tuple[int, Estimate]]:
        """The same estimate from fewer samples."""
        system, full = self._system, self._estimate.parts[0][1].samples
        plans, curve = [plan for plan, _ in self._estimate.parts], []
        for share in (share for share in _CURVE_SHARES if share * full >= 200):
            log = system.log and system.log.select(stream(self._seed, "curve").random(len(system.log.states)) < share)
            options = replace(self._options, samples=int(share * full))
            fewer = estimation.estimate(replace(system, log=log), plans, options, self._seed, Workers(), quiet=True)
            curve.append((options.samples, fewer))
        return [*curve, (full, self._estimate)]

    def figure(self, kind: str = "density") -> Any:
        """A matplotlib figure: "density", or "range" against the sample size, which samples again."""
        from imdpbridge._views import lipschitz_figures

        if kind not in ("density", "range"):
            raise InputError(f"There is no figure {kind!r}. Known: 'density', 'range'.")
        if kind == "range":
            return lipschitz_figures.range_against_samples(self._curve())
        return lipschitz_figures.density(self._system, self._estimate, self._seed)

    def to_dict(self) -> dict[str, Any]:
        """What --json prints. An end that is infinite is None."""
        return {
            "estimate": self.estimate,
            "range": _finite(self.range),
            "axes": list(self._system.axes),
            "per_axis": self.per_axis.tolist(),
            "per_axis_range": _finite(self.per_axis_range),
            "factors": self.factors,
            "assumptions": list(self.assumptions),
            "warnings": list(self.warnings),
            "seed": self._seed,
        }

    def __repr__(self) -> str:
        from imdpbridge._views.summaries import of_lipschitz

        return of_lipschitz(self)


def require_covering(options: Options, domain: Floats) -> None:
    for key, box in (("state", options.states), ("next_state", options.next_states)):
        if box.shape != domain.shape or (box[:, 0] > domain[:, 0]).any() or (box[:, 1] < domain[:, 1]).any():
            raise InputError(f"lipschitz.{key} leaves out part of the domain, so the constant says nothing there.")


def estimate_for(system: System, options: Options, seed: int, workers: Workers) -> LipschitzResult:
    found = estimation.estimate(system, estimation.plan(system, options, seed), options, seed, workers)
    ends = np.column_stack([found.low.max(axis=0), found.high.max(axis=0)])
    low, high = map(float, ends.max(axis=0))
    per_axis, assumptions = found.estimate.max(axis=0), tuple(found.assumptions)
    return LipschitzResult(
        float(per_axis.max()), (low, high), per_axis, ends, assumptions, (), system, options, found, seed
    )


def lipschitz(
    study: Study | PathLike,
    *,
    out: PathLike | None = None,
    seed: int | None = None,
    formats: Sequence[str] = (),
    workers: int | None = None,
    cluster: Any = None,
) -> LipschitzResult:
    """Estimate the Lipschitz constant by the paper's Algorithm 1. `out` gets lipschitz.json and the figures."""
    study = as_study(study)
    folder = None if out is None else Folder(Path(out), "lipschitz", formats)
    if folder:
        folder.require_free(["lipschitz.json", *folder.figure_names("density"), *folder.figure_names("range")])
    with collect_warnings() as warnings, Workers.opened(workers, cluster, out) as pool:
        system, options = study._system(), options_of(study)
        system.check_source()
        result = estimate_for(system, options, study._seed(seed), pool)
        stated = study._table.lipschitz.bound
        if stated and (geometry.per_axis(study._table, stated, "lipschitz.bound") < result.per_axis_range[:, 0]).any():
            warn(f"The study's lipschitz.bound, {stated}, lies below the estimated range.")
        result = replace(result, warnings=tuple(warnings))
        if folder:
            with folder.writing() as staging:
                folder.add_json(
                    staging, "lipschitz.json", {"format": "imdpbridge-lipschitz", "version": 1} | result.to_dict()
                )
                for kind in ("density", "range"):
                    folder.add_figure(staging, kind, result.figure(kind))
    return result
