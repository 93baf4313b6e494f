"""A job's answer: solved, tested against the evidence, and with no more of a guarantee than that bears out."""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import TypeVar

from abstraction.facts import ESTIMATE, Advice, Remedy
from abstraction.imdp.model import guarantee_withdrawn, with_guarantee
from abstraction.methods.additive.twins import looks_additive
from abstraction.methods.table import METHODS
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import JsonObject
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import held_back, log, warn
from abstraction.system.system import System
from imdpbridge._jobs.advice import beyond_sampling, more_draws, on_rare_events, on_sample_size
from imdpbridge._jobs.build import on_examined
from imdpbridge._jobs.evidence.from_starts import simulated
from imdpbridge._jobs.evidence.simulator_audit import audited
from imdpbridge._jobs.solve import Job, Solved, solve
from imdpbridge._records import ResultRecord, joined, parts_of, with_advice

_GROWTH, _MOST_SIZES = 3, 8

Record = TypeVar("Record", bound=ResultRecord)


def sizes_for(method: str, most: int | None) -> list[int]:
    """The sample sizes that may be tried, rising to the `most`."""
    fewest, most = METHODS[method].fewest_samples, most or METHODS[method].most_samples
    return [size for power in reversed(range(1, _MOST_SIZES)) if (size := most // _GROWTH**power) >= fewest] + [most]


def _widest(record: ResultRecord) -> float:
    ends = [(start["lower"], start["upper"]) for part in parts_of(record) for start in part.starts.values()]
    return max(upper - lower if upper > lower else 0.0 for lower, upper in ends)


def at_stated_confidence(record: ResultRecord, search: JsonObject) -> ResultRecord:
    """A size that was picked by its outcome holds only at the confidence of all sizes together."""
    stated, model = search["confidence"], record.model
    if model and (guarantee := model._guarantee) and guarantee.confidence is not None:
        model = with_guarantee(model, replace(guarantee, confidence=stated))
    details = (
        record.details | {"sample_sizes": search} | ({"confidence": stated} if "confidence" in record.details else {})
    )
    return joined(replace(part, details=details, model=model) for part in parts_of(record))


def _samples_needed(tried: list[JsonObject], target: float) -> float | None:
    """By a + b / sqrt(n) through the last two tries. None if that levels off too near the target, or above it."""
    last = tried[-1]
    if len(tried) < 2 or not math.isfinite(tried[-2]["width"]):
        return None
    slope = (tried[-2]["width"] - last["width"]) / (tried[-2]["samples"] ** -0.5 - last["samples"] ** -0.5)
    floor = max(last["width"] - slope * last["samples"] ** -0.5, 0)
    return last["samples"] * ((last["width"] - floor) / (target - floor)) ** 2 if floor < 0.9 * target else None


def warn_if_wider(job: Job, record: ResultRecord) -> None:
    """Warn if a start is wider than abstraction.width, with what would reach it."""
    target, widest = job.spec.table.abstraction.width, _widest(record) if record.starts else 0.0
    if target is None or widest <= target:
        return
    worst = max(parts_of(record), key=lambda part: _widest(replace(part, further=())))
    tried = record.details.get("sample_sizes", {}).get("tried", [])
    needed = _samples_needed(tried, target) if tried else None
    if needed:
        remedy = f"About {float(f'{needed:.2g}'):,.0f} samples would reach it: raise abstraction.samples."
    elif len(tried) > 1:
        remedy = f"More samples alone would not reach it. {beyond_sampling(job.spec, worst)}"
    else:
        remedy = worst.width["advice"]
    after = f", after {tried[-1]['samples']:,} samples" if tried else ""
    warn(f"A start has a width of {widest:.2g}{after}, and abstraction.width is {target:g}. {remedy}")


def draws_to_width(job: Job, system: System) -> bool:
    is_simulated = METHODS[job.method].source_in(system) == "simulator"
    return bool(job.spec.table.abstraction.width and is_simulated and not (system.drawn or system.additive))


def solved_to_width(job: Job, system: System, workers: Workers) -> Solved:
    """The result from as many samples as a width at the starts needs.

    The sample sizes that may be tried are fixed beforehand, and each gets an equal part of the risk. So all their
    bounds hold together at the study's confidence, and it does not matter by what rule one of them is picked.
    """
    given = job.spec.table.abstraction
    assert given.width is not None
    sizes, tried, worth_trying = sizes_for(job.method, given.samples.get(job.method)), [], 0.0
    each = 1 - (1 - given.confidence) / len(sizes)
    for size, following in zip(sizes, [*sizes[1:], math.inf], strict=True):
        if following <= worth_trying and following != sizes[-1]:
            continue
        sized = replace(job, spec=job.spec.with_abstraction(samples={job.method: size}, confidence=each))
        try:
            with held_back() as warnings:
                solved = solve(sized, system, workers)
        except InputError:
            if size == sizes[-1]:
                raise
            continue  # It may have had too few samples. Any other fault comes up again.
        tried.append({"samples": size, "width": _widest(solved.record)})
        log.info(f"{size:,} samples give a width of {tried[-1]['width']:.2g} at the starts.")
        if tried[-1]["width"] <= given.width and solved.record.guarantee != ESTIMATE:
            break
        # A width hardly falls faster than 1 / n.
        worth_trying = min(size * tried[-1]["width"] / given.width, sizes[-1])
    for message in warnings:
        warn(message)
    search = {"width": given.width, "sizes": sizes, "confidence": given.confidence, "each": each, "tried": tried}
    settings = solved.record.settings | job.spec.settings()
    record = joined(replace(part, settings=settings) for part in parts_of(solved.record))
    return solved._replace(record=at_stated_confidence(record, search))


def with_model_no_surer(result: Record) -> Record:
    """The result, whose model loses its guarantee with any property, since all rest on the same assumptions."""
    parts = parts_of(result)
    if result.model is None or all(part.guarantee != ESTIMATE for part in parts):
        return result
    cause = "the run that made the model withdrew its guarantee, with a warning that says why"
    model = guarantee_withdrawn(result.model, cause)
    return joined(replace(part, model=model) for part in parts)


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
    if METHODS[job.method].source_in(system) == "log":
        from imdpbridge._jobs.on_log import solved_on_log

        solved = solved_on_log(job, system, workers)
    else:
        solved = (solved_to_width if draws_to_width(job, system) else solve)(job, system, workers)
    solved = solved._replace(record=simulated(job, system, solved, tested))
    record = _with_more_samples(job, system, audited(job, system, solved, tested))
    record = joined(on_rare_events(part, job.spec.starts) for part in parts_of(record))
    warn_if_wider(job, record)
    return with_model_no_surer(_with_other_method(job, system, record))


def answered_on_examined(job: Job, workers: Workers, tested: Collection[int] | None = None) -> ResultRecord:
    """The result on the study's own system, with the edges that its samples show."""
    return on_examined(
        job.spec, job.method, job.seed, lambda spec, system: answered(replace(job, spec=spec), system, workers, tested)
    )
