"""A new property, answered from the kernel that a result keeps."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from abstraction.discretise.abstraction import Abstraction
from abstraction.facts import Advice, Refusal, Remedy
from abstraction.imdp.guarantee import ESTIMATE, Guarantee
from abstraction.imdp.model import with_rewards
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import PathLike, blaming
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import collect_warnings, warn
from abstraction.space.edges import WRAP
from checkers.settings import Settings
from imdpbridge._jobs.answer import answered, with_model_no_surer, with_starts_wrapped
from imdpbridge._jobs.build import partition_of
from imdpbridge._jobs.continuity import Smoothness
from imdpbridge._jobs.saved import saved_spec, saved_system, why_no_kernel
from imdpbridge._jobs.solve import Job, solve
from imdpbridge._jobs.to_width import at_stated_confidence
from imdpbridge._records import ResultRecord, joined, parts_of, with_advice, with_edges_of, wraps_of
from imdpbridge._results.files import planned_files, write_result
from imdpbridge._results.folder import Folder
from imdpbridge._study.properties import Properties, labelled_by_cell
from imdpbridge._study.recorded import recorded_system

_AGAIN = Advice(Remedy.RUN_AGAIN)


def _on_saved_model(job: Job, result: ResultRecord, missing: Refusal, workers: Workers) -> ResultRecord:
    """An interval MDP that encloses the system bounds any property, though less tightly."""
    guarantee = result.model._guarantee if result.model else None
    if result.model is None or result.grid is None or guarantee is None or guarantee.kind == ESTIMATE:
        raise InputError(f"This result cannot answer another property, since {missing}. {_AGAIN}")
    warn(f"The bounds are those of the saved interval MDP, and are not sharpened, since {missing}. {_AGAIN}")
    spec, system = replace(job.spec, grid=result.grid), recorded_system(job.spec, None, with_model=False)
    kinds = tuple(WRAP if wraps else kind for wraps, kind in zip(wraps_of(result), system.edges.kinds, strict=True))
    system = replace(system, actions=tuple(action or None for action in result.model.actions_of(0)), kinds=kinds)
    partition = replace(partition_of(spec, system, Smoothness(spec, system, job.seed, workers)), grid=result.grid)
    atoms = {name: atom for formula in spec.properties for name, atom in formula.atoms}
    model = labelled_by_cell(result.model, result.grid, atoms)
    model = with_rewards(model, partition.rewards_on(model))
    abstraction = Abstraction(
        partition=replace(partition, actions=tuple(result.model.actions_of(0))),
        model=replace(model, properties=partition.properties),
        # The last assumption is about leaving, and each result adds its own.
        guarantee=Guarantee.given(guarantee.kind, guarantee.assumptions[:-1]),
        details={key: value for key, value in result.details.items() if key not in ("staged", "simulation")},
        source=missing,
    )
    record = solve(with_starts_wrapped(job, system), system, workers, abstraction).record
    parts = parts_of(with_edges_of(record, system.edges))
    return joined(with_advice(part, _AGAIN) for part in parts)


def _no_surer_than(saved: ResultRecord, record: ResultRecord) -> ResultRecord:
    """What made the saved result lose its guarantee may be evidence that is no longer at hand."""
    parts = [replace(part, details=part.details | {"source": saved.details["source"]}) for part in parts_of(record)]
    if saved.guarantee == ESTIMATE and saved.certified and record.guarantee != ESTIMATE:
        warn("The saved result has no guarantee, so nor has this one.")
        parts = [replace(part, guarantee=ESTIMATE) for part in parts]
    return with_model_no_surer(joined(parts))


def ask(
    result: ResultRecord,
    property: Properties,
    out: PathLike | None,
    formats: Sequence[str],
    timeout: float,
    workers: int | None,
) -> ResultRecord:
    texts = [os.fspath(property)] if isinstance(property, str | os.PathLike) else list(property)
    if not texts:
        raise InputError("No property was given.")
    spec, missing = saved_spec(result, texts).with_abstraction(sharpen=True), why_no_kernel(result)
    with blaming("The saved result"):
        precision, search = result.settings["precision"], result.details.get("sample_sizes")
    job = Job(spec, result.method, "auto", result.seed, Settings(precision, timeout))
    folder = None if out is None else Folder(Path(out), "run", formats)
    if folder:
        folder.require_free(planned_files(folder, spec.properties))
    with collect_warnings() as warnings, Workers.opened(workers, None, None) as pool:
        if missing:
            record = _on_saved_model(job, result, missing, pool)
        else:
            record = answered(job, saved_system(result, spec), pool)
        record = at_stated_confidence(record, search) if search else record
        record = replace(_no_surer_than(result, record), warnings=tuple(warnings))
        if folder:
            write_result(record, None, folder)
    return record
