"""The Lipschitz constant of a study's system."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from abstraction.facts import Assumes, Assumption
from abstraction.lipschitz import variation
from abstraction.lipschitz.estimate import estimate_for
from abstraction.runtime.arrays import Floats
from abstraction.runtime.cluster import DaskCluster
from abstraction.runtime.files import PathLike
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import collect_warnings, warn
from imdpbridge._jobs.continuity import require_continuous
from imdpbridge._results.folder import Folder
from imdpbridge._results.lipschitz import LipschitzResult, lipschitz_result
from imdpbridge._study.spec import Spec
from imdpbridge._study.study import Study, spec_of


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
