"""A job's answer: solved, tested against the evidence, and with no more of a guarantee than that bears out."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import TypeVar

from abstraction.facts import Advice, Remedy
from abstraction.imdp.guarantee import ESTIMATE
from abstraction.imdp.model import guarantee_withdrawn
from abstraction.methods.additive.twins import looks_additive
from abstraction.methods.table import METHODS
from abstraction.runtime.parallel import Workers
from abstraction.system.system import System
from imdpbridge._jobs.advice import more_draws, on_rare_events, on_sample_size
from imdpbridge._jobs.evidence.from_starts import simulated
from imdpbridge._jobs.evidence.simulator_audit import audited
from imdpbridge._jobs.solve import Job, solve
from imdpbridge._jobs.to_width import draws_to_width, solved_to_width, warn_if_wider
from imdpbridge._records import ResultRecord, joined, parts_of, with_advice, with_edges_of
from imdpbridge._study.geometry import wrapped_starts

Record = TypeVar("Record", bound=ResultRecord)


def with_model_no_surer(result: Record) -> Record:
    """The result, whose model loses its guarantee with any property, since all rest on the same assumptions."""
    parts = parts_of(result)
    if result.model is None or all(part.guarantee != ESTIMATE for part in parts):
        return result
    cause = "the run that made the model withdrew its guarantee, with a warning that says why"
    model = guarantee_withdrawn(result.model, cause)
    return joined(replace(part, model=model) for part in parts)


def with_starts_wrapped(job: Job, system: System) -> Job:
    """The job with its starts wrapped by the system's edges, which only samples may have shown."""
    return replace(job, spec=replace(job.spec, starts=wrapped_starts(job.spec.starts, system.edges)))


def _with_other_method(job: Job, system: System, record: ResultRecord) -> ResultRecord:
    may_be_additive = job.method in ("npe", "empirical") and system.step and not (system.from_log or system.discrete)
    if not (may_be_additive and looks_additive(system, job.seed)):
        return record
    return joined(with_advice(part, *part._advice, Advice(Remedy.ADDITIVE_METHOD)) for part in parts_of(record))


def _with_more_samples(job: Job, system: System, record: ResultRecord) -> ResultRecord:
    if METHODS[job.method].source_in(system) != "simulator" or "samples" not in record.details:
        return record
    given, tried = job.spec.table.abstraction, record.details.get("sample_sizes", {}).get("tried")
    samples = tried[-1]["samples"] if tried else given.samples.get(job.method)
    return joined(on_sample_size(part, partial(more_draws, samples=samples)) for part in parts_of(record))


def answered(job: Job, system: System, workers: Workers, tested: Collection[int] | None = None) -> ResultRecord:
    """The result, tested on the log or by simulation. The latter takes all properties, or those `tested`."""
    job = with_starts_wrapped(job, system)
    if METHODS[job.method].source_in(system) == "log":
        from imdpbridge._jobs.on_log import solved_on_log

        solved = solved_on_log(job, system, workers)
    else:
        solved = (solved_to_width if draws_to_width(job, system) else solve)(job, system, workers)
    solved = solved._replace(record=simulated(job, system, solved, tested))
    record = _with_more_samples(job, system, audited(job, system, solved, tested))
    record = joined(on_rare_events(part, job.spec.starts) for part in parts_of(record))
    warn_if_wider(job, record)
    return with_model_no_surer(with_edges_of(_with_other_method(job, system, record), system.edges))
