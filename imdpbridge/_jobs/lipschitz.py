"""The Lipschitz constant of a study's system."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from abstraction.lipschitz.estimate import estimate_for
from abstraction.runtime.files import PathLike
from abstraction.runtime.parallel import DaskCluster, Workers
from abstraction.runtime.progress import collect_warnings, warn
from imdpbridge._results.folder import Folder
from imdpbridge._results.lipschitz import LipschitzResult, lipschitz_result
from imdpbridge._study.study import Study, spec_of


def lipschitz(
    study: Study | PathLike,
    *,
    out: PathLike | None = None,
    seed: int | None = None,
    formats: Sequence[str] = (),
    workers: int | None = None,
    cluster: "DaskCluster | None" = None,
) -> LipschitzResult:
    """Estimate the Lipschitz constant of the transition density, by the paper's Algorithm 1.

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
        system, options = spec.system(), spec.lipschitz_options()
        system.check_source()
        seed = spec.seed(seed)
        result = lipschitz_result(system, options, estimate_for(system, options, seed, pool), seed)
        stated = spec.lipschitz_bound()
        if stated is not None and (stated < result.per_axis_range[:, 0]).any():
            warn(f"The study's lipschitz.bound, {spec.table.lipschitz.bound}, lies below the estimated range.")
        result = replace(result, warnings=tuple(warnings))
        if folder:
            with folder.writing() as staging:
                folder.add_json(
                    staging, "lipschitz.json", {"format": "imdpbridge-lipschitz", "version": 1} | result.to_dict()
                )
                for kind in ("density", "range"):
                    folder.add_figure(staging, kind, result.figure(kind))
    return result
