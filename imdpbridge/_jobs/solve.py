"""One method on one system: the model, the checks on it, and the bounds."""

import platform
import time
from dataclasses import dataclass, replace
from functools import partial
from importlib import metadata
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from abstraction.discretise.abstraction import Abstraction
from abstraction.imdp.partition import Partition
from abstraction.imdp.strategy import with_wraps
from abstraction.methods.table import METHODS
from abstraction.runtime.errors import InputError, TooLarge
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import warn
from abstraction.space.edges import WRAP
from abstraction.system.system import System
from checkers import selection
from checkers.logic.evaluate import Truths
from checkers.logic.formula import horizon
from checkers.settings import Settings
from imdpbridge._jobs.build import abstract
from imdpbridge._jobs.check import as_record
from imdpbridge._jobs.solving import staging, width
from imdpbridge._jobs.solving.bounds import on_system
from imdpbridge._jobs.solving.found import Found
from imdpbridge._jobs.solving.on_model import OnModel
from imdpbridge._jobs.solving.starts import answers_from
from imdpbridge._records import (
    ResultRecord,
    Samples,
    joined,
)
from imdpbridge._results.crossing import checked_ends
from imdpbridge._study.spec import Spec
from imdpbridge._version import VERSION

if TYPE_CHECKING:
    from abstraction.methods.history.estimate import HistoryEstimate


@dataclass(frozen=True)
class Job:
    """A study with all that a call may override.

    With `lags`, the bounds come from simulating a fit of its log on at most that many earlier readings.
    """

    spec: Spec
    method: str
    checker: str
    seed: int
    settings: Settings
    lags: int | None = None

    def __post_init__(self) -> None:
        selection.require_available(self.checker, self.settings)
        if not self.spec.properties:
            with self.spec.blamed():
                raise InputError("property is missing.")


def _versions(checker: str) -> dict[str, str]:
    packages = ["numpy", "scipy", "scikit-learn", "numba", *(["stormpy"] if checker == "storm" else [])]
    return {"imdpbridge": VERSION, "python": platform.python_version()} | {p: metadata.version(p) for p in packages}


def _record(
    job: Job, built: Abstraction, on_model: OnModel | None, number: int, found: Found, timings: dict[str, float]
) -> ResultRecord:
    asked, partition, answer = job.spec.properties[number], built.partition, found.answer
    checker, reason, columns = "none", "no model of this grid was built", np.full((4, partition.grid.size), np.nan)
    if on_model:
        checker, reason, plain = on_model.name, on_model.reason, on_model.answers[number]
        own = [end[: partition.grid.size] for end in (plain.lower, plain.upper)]
        columns = np.array([*own, *on_model.leaving(horizon(asked.formula))])
        answer = replace(
            answer, certified=answer.certified and plain.certified, converged=answer.converged and plain.converged
        )
    answer = replace(
        answer, strategy=answer.strategy and with_wraps(answer.strategy, partition.borders.edges.that(WRAP))
    )
    record = ResultRecord(
        **vars(as_record(partition.grid, partition.outlines, asked, answer, checker, reason)),
        imdp_lower=columns[0],
        imdp_upper=columns[1],
        leave_lower=columns[2],
        leave_upper=columns[3],
        guarantee=(found.guarantee or built.guarantee) if answer.certified and not found.is_refuted else "estimate",
        assumptions=(*found.assumptions, partition.on_leaving),
        width=found.width,
        method=job.method,
        seed=job.seed,
        details=built.details,
        settings=job.spec.settings() | {"precision": job.settings.precision},
        versions=_versions(checker),
        timings=timings,
        model=on_model.model if on_model else None,
        sharpening=found.sharpening,
    )
    record = replace(record, _enclosure=found.enclosure)
    record = checked_ends(replace(record, starts=answers_from(job.spec.starts, found.starts, asked, record)))
    if asked.query is None:
        return record
    leaving = found.leaving or (partial(on_model.cost_of_leaving, asked.query) if on_model else None)
    return replace(record, width=width.with_leaving(record, partition, asked.query, leaving, job.spec.starts))


class Solved(NamedTuple):
    """`thresholds` has, for each property, what its inner ones came to. `estimate` is a fit that was simulated."""

    record: ResultRecord
    partition: Partition
    thresholds: list[Truths]
    estimate: "HistoryEstimate | None" = None

    @property
    def has_memory(self) -> bool:
        return self.estimate is not None and not self.estimate.is_markov


def _samples(job: Job, system: System, built: Abstraction) -> Samples | None:
    """All that it takes to make the same abstraction again, if that is data."""
    from_log = METHODS[job.method].source_in(system) == "log"
    logs = [system.log] if system.log and from_log else built.samples
    if not (logs or built.additive):
        return None
    return Samples(
        logs=tuple(logs),
        additive=built.additive,
        actions=system.actions,
        from_log=from_log,
        kinds=system.kinds,
        deterministic=system.deterministic,
        has_flat_noise=system.has_flat_noise,
        ties=system.ties,
        dependence=built.dependence,
    )


def solve(job: Job, system: System, workers: Workers, built: Abstraction | None = None) -> Solved:
    """Unless an abstraction was `built` before, the method builds one."""
    start = time.perf_counter()
    built = built or abstract(job.spec, system, job.method, job.seed, workers)
    was_built, on_model = time.perf_counter(), None
    if built.model:
        on_model = OnModel(built, built.model, job.spec.properties, job.checker, job.settings)
    timings = {"build": was_built - start, "check": time.perf_counter() - was_built}
    estimate, history = None, {}
    if job.lags is None:
        try:
            found = on_system(job.spec, built, on_model, job.settings, workers)
        except TooLarge:  # A model that would say little may still be all that there is.
            if built.model or (built := abstract(job.spec, system, job.method, job.seed, workers, True)).model is None:
                raise
            return solve(job, system, workers, built)
    else:
        from imdpbridge._jobs.history import by_history, history_of

        estimate = history_of(job.spec, system, job.lags)
        states = on_model.evaluator.space.states if on_model else built.partition.known_states
        found = by_history(job.spec, built.partition, states, estimate, job.seed, workers)
        history = {} if estimate.is_markov else {"history": estimate.describe() | {"in_model": False}}
    if on_model is None:
        warn(
            f"{built.why_no_model} So there is no model to check or export, and the columns imdp_ and leave_ are "
            "empty. The bounds come from sharpening alone."
        )
    records = [_record(job, built, on_model, number, one, timings) for number, one in enumerate(found)]
    details = built.details | (history or staging.advice(built, records[0]))
    samples = _samples(job, system, built)
    record = joined(replace(replace(part, details=details), _samples=samples) for part in records)
    timings["total"] = time.perf_counter() - start
    return Solved(record, built.partition, [one.thresholds for one in found], estimate)
