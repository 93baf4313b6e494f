"""One method on one system: the model, the checks on it, and the bounds."""

import math
import platform
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from importlib import metadata
from typing import NamedTuple, cast

import numpy as np

from abstraction.discretise.abstraction import Abstraction
from abstraction.discretise.build import staged_model
from abstraction.facts import ASYMPTOTIC, ESTIMATE, Guarantee, Obstacle, Refusal
from abstraction.imdp.partition import Partition
from abstraction.imdp.strategy import with_wraps
from abstraction.methods.history.estimate import MOST_STEPS, HistoryEstimate, HistorySource, estimated
from abstraction.methods.table import METHODS
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError, NotSharpened, TooLarge
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import warn
from abstraction.space.dependence import Dependence
from abstraction.space.edges import WRAP
from abstraction.space.grid import touched_by
from abstraction.system.system import System
from checkers import selection
from checkers.logic.evaluate import Truths, verdicts
from checkers.logic.formula import Not, Property, Threshold, horizon, longest_horizon
from checkers.logic.translation import require_translator
from checkers.settings import Settings
from checkers.verifiers.history.verifier import is_answerable
from checkers.verifiers.plan import verify
from checkers.verifiers.verifier import Budget, CheckedModel, Outcome
from imdpbridge._jobs.advice import on_leaving, on_staging
from imdpbridge._jobs.build import abstract
from imdpbridge._jobs.check import as_record
from imdpbridge._records import ResultRecord, Samples, Start, Width, checked_ends, enclosure_of, joined, with_advice
from imdpbridge._study.study import Spec
from imdpbridge._version import VERSION

# Twenty for each variant of the fit. More would leave each too few runs.
_RESAMPLES = 60
_USUAL_LAGS = 64  # Real logs took up to this many. A longer memory is hard to tell from a drift.
_MOST_AUTO_LAGS = 256  # Each step of each run goes over them all.


def point_starts(spec: Spec) -> dict[str, Floats]:
    return {name: box[:, 0] for name, box in spec.starts.items() if not np.ptp(box, axis=1).any()}


def _longest_past(spec: Spec) -> int:
    return max((len(past.values) for past in spec.pasts.values()), default=0)


def reach(spec: Spec, unbounded: int = MOST_STEPS) -> int:
    """The longest lag between two readings of a run, or of the past that it states. Longer ones are averaged over."""
    steps = longest_horizon(list(filter(is_answerable, spec.properties)))
    return _longest_past(spec) + (unbounded if steps is None else steps)


def most_lags(spec: Spec) -> int:
    """How many earlier readings a fit of the log may use."""
    history = spec.table.abstraction.history
    return history if isinstance(history, int) else min(max(reach(spec, unbounded=0), _USUAL_LAGS), _MOST_AUTO_LAGS)


def history_of(spec: Spec, system: System, lags: int) -> HistoryEstimate:
    """The fit on at most that many earlier readings. Raises NotSharpened if it could not answer the study."""
    if not any(map(is_answerable, spec.properties)):
        raise NotSharpened(Refusal(Obstacle.FIT_NEEDS_PCTL))
    if system.discrete:
        raise NotSharpened(Refusal(Obstacle.DISCRETE_AXIS))
    mean = spec.table.abstraction.mean
    return estimated(system, lags, not (isinstance(mean, str) and mean == "linear"), _longest_past(spec))


def history_source(spec: Spec, system: System, lags: int, seed: int) -> HistorySource:
    given = spec.table.abstraction
    return HistorySource(
        estimate=history_of(spec, system, lags),
        starts=point_starts(spec),
        pasts=spec.pasts,
        resamples=given.bootstrap or max(_RESAMPLES, 2 * math.ceil(given.confidence / (1 - given.confidence))),
        confidence=given.confidence,
        seed=seed,
    )


def outcomes_without_starts(
    spec: Spec, system: System, partition: Partition, lags: int, seed: int, workers: Workers
) -> list[Outcome]:
    """The bounds by cell on each of the study's properties, from a fit on at most that many earlier readings."""
    source = replace(history_source(spec, system, lags, seed), starts={}, pasts={})
    budget = Budget(
        work=spec.table.abstraction.budget, settings=Settings(), workers=workers, starts=np.empty((0, len(system.axes)))
    )
    return verify(
        Abstraction(partition=partition, guarantee=Guarantee(ASYMPTOTIC), source=source), spec.properties, budget
    )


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
        for formula in self.spec.properties:  # Before the work of an abstraction.
            require_translator(formula)


def _versions(checker: str) -> dict[str, str]:
    packages = ["numpy", "scipy", "scikit-learn", "numba", *(["stormpy"] if checker == "storm" else [])]
    return {"imdpbridge": VERSION, "python": platform.python_version()} | {p: metadata.version(p) for p in packages}


def _verdict(stated: Property, lower: float, upper: float, by_cell: set[str]) -> str:
    """The cells' own verdict stands if they agree on one, since the model's graph may have decided it."""
    if by_cell in ({"yes"}, {"no"}):
        return by_cell.pop()
    formula, ends = stated.formula, np.array([lower, upper])
    threshold = formula.operand if isinstance(formula, Not) else formula
    met = threshold.is_met_by(ends) if isinstance(threshold, Threshold) else ends > 0
    sure, possible = ~met[::-1] if stated.query and isinstance(formula, Not) else met
    return str(verdicts(sure, possible))


def _at_starts(
    starts: Mapping[str, Floats], known: Mapping[str, tuple[float, float]], formula: Property, result: ResultRecord
) -> dict[str, Start]:
    """The answer from each start. Bounds that are `known` stand alone, since they may be for a stated past."""
    assert result.grid is not None
    enclosure, answers = enclosure_of(result), {}
    for name, box in starts.items():
        lower, upper = known.get(name) or enclosure.over(box)
        answers[name] = Start(lower=lower, upper=upper)
        if result.verdict is not None:
            cells = result.grid.locate(enclosure.boxes.centres[touched_by(enclosure.boxes, box)])
            by_cell = set() if name in known else set(result.verdict[cells].tolist())
            answers[name]["verdict"] = _verdict(formula, lower, upper, by_cell)
    return answers


def _record(
    job: Job,
    abstraction: Abstraction,
    imdp: CheckedModel | None,
    number: int,
    outcome: Outcome,
    timings: dict[str, float],
) -> ResultRecord:
    formula, answer, width = job.spec.properties[number], outcome.answer, outcome.width
    partition, wraps = abstraction.partition, abstraction.partition.borders.edges.of_kind(WRAP)
    checker, reason, columns = "none", "no model of this grid was built", np.full((4, partition.grid.size), np.nan)
    if imdp:
        checker, reason, plain = imdp.name, imdp.reason, imdp.by_cell(imdp.answers[number])
        columns = np.array([plain.lower, plain.upper, *imdp.leaving(horizon(formula.formula))])
        answer = replace(
            answer, certified=answer.certified and plain.certified, converged=answer.converged and plain.converged
        )
    answer = replace(answer, strategy=answer.strategy and with_wraps(answer.strategy, wraps))
    shares = {key: value for key, value in vars(width).items() if key != "parts"}
    if formula.query and formula.query.is_general_ltl:
        shares["almost_sure"] = float(np.average(answer.lower == 1, weights=partition.grid.volumes))
    record = ResultRecord(
        **vars(as_record(partition.grid, partition.outlines, formula, answer, checker, reason)),
        imdp_lower=columns[0],
        imdp_upper=columns[1],
        leave_lower=columns[2],
        leave_upper=columns[3],
        guarantee=outcome.guarantee.kind if answer.certified else ESTIMATE,
        assumptions=tuple(map(str, (*outcome.guarantee.assumptions, partition.on_leaving))),
        width=cast(Width, {**shares, **width.parts}),
        method=job.method,
        seed=job.seed,
        details=abstraction.details,
        settings=job.spec.settings() | {"precision": job.settings.precision},
        versions=_versions(checker),
        timings=timings,
        model=imdp.model if imdp else None,
        sharpening=outcome.sharpening,
        _enclosure=outcome.enclosure,
        _wraps=tuple(np.flatnonzero(wraps).tolist()),
    )
    record = with_advice(record, *width.advice)
    record = checked_ends(replace(record, starts=_at_starts(job.spec.starts, outcome.starts, formula, record)))
    if formula.query is None:
        return record
    leaving = outcome.leaving or (partial(imdp.cost_of_leaving, formula.query) if imdp else None)
    return on_leaving(record, partition, formula.query, leaving, job.spec.starts)


class Solved(NamedTuple):
    """`thresholds` has, for each property, what its inner ones came to. `estimate` is a fit that was simulated."""

    record: ResultRecord
    partition: Partition
    thresholds: list[Truths]
    estimate: HistoryEstimate | None = None
    dependence: Dependence | None = None

    @property
    def has_memory(self) -> bool:
        return self.estimate is not None and not self.estimate.is_markov


def _samples(job: Job, system: System, abstraction: Abstraction) -> Samples | None:
    """The data that it takes to make the same abstraction again, if any."""
    from_log = METHODS[job.method].source_in(system) == "log"
    logs = [system.log] if system.log and from_log else abstraction.samples
    if not (logs or abstraction.additive):
        return None
    return Samples(
        logs=tuple(logs),
        additive=abstraction.additive,
        actions=system.actions,
        from_log=from_log,
        kinds=system.kinds,
        deterministic=system.deterministic,
        has_flat_noise=system.has_flat_noise,
        ties=system.ties,
        dependence=abstraction.parts.dependence if abstraction.parts else None,
    )


def solve(job: Job, system: System, workers: Workers, abstraction: Abstraction | None = None) -> Solved:
    """The result of a job, before any evidence has tested it. The method makes the abstraction, unless it is given."""
    start, spec = time.perf_counter(), job.spec
    abstraction = abstraction or abstract(spec, system, job.method, job.seed, workers)
    # The bounds rest on the model of first order, whose strategies go by cell. The result's own is the one asked for.
    is_staged = spec.table.abstraction.form == "staged" and abstraction.kernel and abstraction.model
    finer = staged_model(abstraction, spec.starts, spec.table.abstraction.entries) if is_staged else None
    was_built, samples = time.perf_counter(), _samples(job, system, abstraction)
    imdp = CheckedModel(abstraction, spec.properties, job.checker, job.settings) if abstraction.model else None
    shown = (
        CheckedModel(replace(abstraction, model=finer), spec.properties, job.checker, job.settings) if finer else imdp
    )
    timings = {"build": was_built - start, "check": time.perf_counter() - was_built}
    history = None if job.lags is None else history_source(spec, system, job.lags, job.seed)
    budget = Budget(
        work=spec.table.abstraction.budget,
        settings=job.settings,
        workers=workers,
        starts=np.reshape([*point_starts(spec).values()], (-1, len(abstraction.partition.grid.axes))),
        imdp=imdp,
        may_sharpen=spec.table.abstraction.sharpen,
    )
    try:
        outcomes = verify(
            replace(abstraction, source=history, parts=None) if history else abstraction, spec.properties, budget
        )
    except TooLarge:  # A model that would say little may still be all that there is.
        if imdp or history or not (abstraction := abstract(spec, system, job.method, job.seed, workers, True)).model:
            raise
        return solve(job, system, workers, abstraction)
    if imdp is None:
        warn(
            f"{abstraction.why_no_model} So there is no model to check or export, and the columns imdp_ and leave_ are "
            "empty. The bounds come from sharpening alone."
        )
    records = [_record(job, abstraction, shown, number, one, timings) for number, one in enumerate(outcomes)]
    estimate = history.estimate if history else None
    if estimate and not estimate.is_markov:
        details = abstraction.details | {"history": estimate.describe() | {"in_model": False}}
    else:
        details = abstraction.details | on_staging(abstraction, spec.properties[0], records[0])
    networks = spec.table.read_networks()
    record = joined(replace(part, details=details, _samples=samples, _networks=networks) for part in records)
    timings["total"] = time.perf_counter() - start
    dependence = abstraction.parts.dependence if abstraction.parts else None
    return Solved(record, abstraction.partition, [outcome.thresholds for outcome in outcomes], estimate, dependence)
