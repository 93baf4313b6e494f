"""The main job: from a study to bounds on the real system, cell by cell."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from abstraction.methods.additive.twins import looks_additive
from abstraction.methods.table import METHODS
from abstraction.runtime.cluster import DaskCluster
from abstraction.runtime.files import PathLike
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import collect_warnings
from abstraction.system.system import System
from checkers.settings import Settings
from imdpbridge._jobs.build import choose_method, on_examined
from imdpbridge._jobs.claims import with_model_no_surer
from imdpbridge._jobs.evidence.from_starts import simulated
from imdpbridge._jobs.evidence.simulator_audit import audited
from imdpbridge._jobs.solve import Job, solve
from imdpbridge._jobs.solving.width import for_simulator
from imdpbridge._jobs.to_width import draws_to_width, solved_to_width, warn_if_wider
from imdpbridge._records import ResultRecord, joined, parts_of
from imdpbridge._results.files import planned_files, write_result
from imdpbridge._results.folder import Folder
from imdpbridge._results.result import Result, as_result
from imdpbridge._study.study import Study, spec_of

_ADDITIVE = (
    'In a short test the simulator added its noise last, so method = "additive" should give narrow bounds that hold '
    "at the sample size in hand."
)


def _with_other_method(job: Job, system: System, record: ResultRecord) -> ResultRecord:
    if (
        job.method not in ("npe", "empirical")
        or not system.step
        or system.from_log
        or system.discrete
        or not looks_additive(system, job.seed)
    ):
        return record
    return joined(
        replace(part, width={**part.width, "advice": f"{part.width['advice']} {_ADDITIVE}"})
        for part in parts_of(record)
    )


def _with_more_samples(job: Job, system: System, record: ResultRecord) -> ResultRecord:
    if METHODS[job.method].source_in(system) != "simulator" or "samples" not in record.details:
        return record
    given, tried = job.spec.table.abstraction, record.details.get("sample_sizes", {}).get("tried")
    samples = tried[-1]["samples"] if tried else given.samples.get(job.method)
    return joined(replace(part, width=for_simulator(part.width, samples)) for part in parts_of(record))


def answered(job: Job, system: System, workers: Workers, tested: Collection[int] | None = None) -> ResultRecord:
    """Solved, and then tested on the log or by simulation. The latter takes all properties, or those `tested`."""
    if METHODS[job.method].source_in(system) == "log":
        from imdpbridge._jobs.on_log import solved_on_log

        solved = solved_on_log(job, system, workers)
    else:
        solved = (solved_to_width if draws_to_width(job, system) else solve)(job, system, workers)
    solved = solved._replace(record=simulated(job, system, solved, tested))
    record = _with_more_samples(job, system, audited(job, system, solved, tested))
    warn_if_wider(job, record)
    return with_model_no_surer(_with_other_method(job, system, record))


def run(
    study: Study | PathLike,
    *,
    out: PathLike | None = None,
    method: str | None = None,
    checker: str = "auto",
    seed: int | None = None,
    formats: Sequence[str] = (),
    precision: float = Settings.precision,
    timeout: float = Settings.timeout,
    prism: PathLike | None = None,
    workers: int | None = None,
    cluster: "DaskCluster | None" = None,
    sharpen: bool | None = None,
) -> Result:
    """Build the abstraction, check the study's property, and put the bounds on the grid.

    Args:
        study: A `Study`, a study file, or a folder that has `study.toml`.
        out: A folder to save the result in. Interrupted sampling resumes from there.
        method: "model", "additive", "empirical" or "npe", in place of the study's method.
        checker: "auto", "bundled", "storm" or "prism".
        seed: In place of the study's seed.
        formats: "pdf" or "svg", for figures in those formats as well as PNG.
        precision: The width to which the checker encloses unbounded values.
        timeout: Seconds allowed for each probability, and for each start of PRISM.
        prism: The PRISM program, if it is not on PATH.
        workers: How many cores to use. By default, all.
        cluster: A Dask client, cluster or address to sample and build on.
        sharpen: In place of the study's `abstraction.sharpen`. False leaves the bounds as the interval MDP gives them.
    """
    spec = spec_of(study) if sharpen is None else spec_of(study).with_abstraction(sharpen=bool(sharpen))
    job = Job(
        spec,
        choose_method(spec, method),
        checker,
        spec.seed(seed),
        Settings(precision, timeout, prism),
    )
    folder = None if out is None else Folder(Path(out), "run", formats)
    if folder:
        folder.require_free(planned_files(folder, spec.properties))
    with collect_warnings() as warnings, Workers.opened(workers, cluster, out) as pool:
        record = on_examined(spec.system(), job.method, job.seed, lambda system: answered(job, system, pool))
        record = replace(record, warnings=tuple(warnings))
        if folder:
            write_result(record, spec.text, folder)
    return as_result(record, spec.text)
