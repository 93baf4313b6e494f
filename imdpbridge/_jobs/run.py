"""The main job: from a study to bounds on the real system, cell by cell."""

import platform
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path

import numpy as np

from abstraction.assembly import Abstraction
from abstraction.imdp import IMDP, OUTSIDE
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import PathLike
from abstraction.runtime.parallel import DaskCluster, Workers
from abstraction.runtime.progress import collect_warnings, warn
from abstraction.sources.system import System
from checkers import selection
from checkers.logic.evaluate import Answer, Evaluator
from checkers.logic.formula import Label, Property, horizon, queries_in, walk
from checkers.problem import MAX, MIN, Problem
from checkers.settings import Settings
from imdpbridge._jobs.build import abstract, choose_method
from imdpbridge._jobs.check import as_record
from imdpbridge._jobs.margins import with_margins
from imdpbridge._records import (
    ResultRecord,
    Width,
)
from imdpbridge._results.folder import Folder
from imdpbridge._results.result import Result, as_result
from imdpbridge._results.result_files import planned_files, write_result
from imdpbridge._study.spec import Spec
from imdpbridge._study.study import Study, spec_of
from imdpbridge._version import VERSION

# For figures that inform and promise nothing: the chance of leaving, and the split of the width.
_ROUGH = Settings(precision=1e-4, timeout=20)


@dataclass(frozen=True)
class Job:
    """A study with all that a call may override."""

    spec: Spec
    method: str
    checker: str
    seed: int
    settings: Settings

    def __post_init__(self) -> None:
        selection.require_available(self.checker, self.settings)
        if not self.spec.properties:
            with self.spec.blamed():
                raise InputError("property is missing.")


def _leaving(model: IMDP, steps: int | None) -> tuple[Floats, Floats]:
    """The chance of reaching `outside` within the horizon, over all strategies."""
    outside, anywhere = model.labels[OUTSIDE], np.ones(model.states, dtype=bool)
    ends = [Problem(anywhere, outside, steps, MIN, MIN), Problem(anywhere, outside | model.unknown, steps, MAX, MAX)]
    least, most = selection.NamedChecker("bundled", model, _ROUGH)(ends)
    return least.lower, most.upper


def _grid_answers(
    built: Abstraction, properties: Sequence[Property], on_model: list[Answer], workers: Workers
) -> list[Answer]:
    """The answers as they would be with no sampling error."""
    if built.without_sampling_error is None:
        return on_model
    model = built.without_sampling_error()
    checker = selection.NamedChecker("bundled", model, _ROUGH)
    return Evaluator(model, with_margins(checker, replace(built, model=model), workers) or checker).answers(
        properties, False
    )


def _width(built: Abstraction, asked: Property, answer: Answer, from_grid: Answer, cells: int) -> Width:
    widths = (answer.upper - answer.lower)[:cells]
    undecided = widths > 0
    mean = float(widths[undecided].mean()) if undecided.any() else 0.0
    grid = min(float((from_grid.upper - from_grid.lower)[:cells][undecided].mean()), mean) if undecided.any() else 0.0
    if built.blank is not None and widths @ (built.blank.sum(axis=1) > 0) > widths.sum() / 2 > 0:
        advice = "Most of it is in cells with no data: log more there, or shrink the domain."
    elif built.guarantee == "estimate" and built.bootstrap is built.without_sampling_error is None:
        advice = "Sampling error is not included. Turn the bootstrap on before refining anything."
    else:
        advice = "More samples would help most." if mean - grid > grid else "A finer grid would help most."
    spans_strategies = built.model.choices > built.model.states and any(
        q.aim is None for q in queries_in(asked.formula)
    )
    if spans_strategies:
        advice += " Pmax or Pmin would take out the spread between strategies."
    return Width(
        mean=mean,
        largest=float(widths.max()),
        sampling=mean - grid,
        grid=grid,
        spans_strategies=spans_strategies,
        advice=advice,
    )


def _caveats(model: IMDP, asked: Property, evaluator: Evaluator, cells: int) -> list[str]:
    """Assumptions that come with the way a property is put."""
    if Label(OUTSIDE) not in walk(asked.formula) and any(
        evaluator.bound(q, False)[cells] > 0.5 for q in queries_in(asked.formula)
    ):
        warn(f'In {asked.text}, leaving the domain counts as success. Add & !"{OUTSIDE}", or set outside = "unknown".')
    caveats = [
        "Leaving the domain fails in the lower bound and succeeds in the upper."
        if model.unknown[cells]
        else "A run stops when it leaves the domain."
    ]
    if any(query.nature for query in queries_in(asked.formula)):
        caveats.append(
            "With both directions named, the value is one end of the system's range, and encloses only itself."
        )
    return caveats


def _versions(checker: str) -> dict[str, str]:
    packages = ["numpy", "scipy", "scikit-learn", "numba", *(["stormpy"] if checker == "storm" else [])]
    return {"imdpbridge": VERSION, "python": platform.python_version()} | {p: metadata.version(p) for p in packages}


def solve(job: Job, system: System, workers: Workers) -> tuple[ResultRecord, Evaluator]:
    """The result, and the evaluator that holds what its inner thresholds came to."""
    properties, start = job.spec.properties, time.perf_counter()
    built = abstract(job.spec, system, job.method, job.seed, workers)
    model, was_built = built.model, time.perf_counter()
    assert model.grid is not None
    cells = model.grid.size
    name, reason = selection.choose(job.checker, model, properties)
    checker = selection.NamedChecker(name, model, job.settings)
    evaluator = Evaluator(model, checker)
    answers = on_model = evaluator.answers(properties)
    was_checked = time.perf_counter()
    if real := with_margins(checker, built, workers):
        evaluator = Evaluator(model, real, trust_graph=False)
        answers = evaluator.answers(properties)
    grid_answers = _grid_answers(built, properties, on_model, workers)
    by_horizon = {steps: _leaving(model, steps) for steps in {horizon(asked.formula) for asked in properties}}
    results = []
    for asked, answer, plain, from_grid in zip(properties, answers, on_model, grid_answers, strict=True):
        leaving = by_horizon[horizon(asked.formula)]
        verdict = None if answer.verdict is None else answer.verdict[:cells]
        on_cells = replace(answer, lower=answer.lower[:cells], upper=answer.upper[:cells], verdict=verdict)
        result = ResultRecord(
            **vars(as_record(model, asked, on_cells, name, reason)),
            imdp_lower=plain.lower[:cells],
            imdp_upper=plain.upper[:cells],
            leave_lower=leaving[0][:cells],
            leave_upper=leaving[1][:cells],
            guarantee=built.guarantee if answer.certified else "estimate",
            assumptions=(*built.assumptions, *_caveats(model, asked, evaluator, cells)),
            width=_width(built, asked, answer, from_grid, cells),
            method=job.method,
            seed=job.seed,
            details=built.details,
            settings=job.spec.settings() | {"precision": job.settings.precision},
            versions=_versions(name),
            timings={
                "build": was_built - start,
                "check": was_checked - was_built,
                "total": time.perf_counter() - start,
            },
            model=model,
        )
        results.append(result)
    return replace(results[0], further=tuple(results[1:])), evaluator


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
) -> Result:
    """Build the abstraction, check the study's property, and put the bounds on the grid.

    Args:
        study: A `Study`, a study file, or a folder that has `study.toml`.
        out: A folder to save the result in. Interrupted sampling resumes from there.
        method: "model", "empirical" or "npe", in place of the study's method.
        checker: "auto", "bundled", "storm" or "prism".
        seed: In place of the study's seed.
        formats: "pdf" or "svg", for figures in those formats as well as PNG.
        precision: The width to which the checker encloses unbounded values.
        timeout: Seconds allowed for each unbounded value, and for each start of PRISM.
        prism: The PRISM program, if it is not on PATH.
        workers: How many cores to use. By default, all.
        cluster: A Dask client, cluster or address to sample and build on.
    """
    spec = spec_of(study)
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
        record = replace(solve(job, spec.system(), pool)[0], warnings=tuple(warnings))
        if folder:
            write_result(record, spec.text, folder)
    return as_result(record, spec.text)
