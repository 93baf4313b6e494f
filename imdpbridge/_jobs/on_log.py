"""A run on a log: as a Markov system if its tests allow that, and otherwise with its history."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from abstraction.discretise.abstraction import Abstraction
from abstraction.facts import ESTIMATE, MEMORY_IGNORED, Advice, Remedy
from abstraction.imdp.model import with_guarantee
from abstraction.logs.diagnosis import DRIFT, INPUT, MEMORY, Finding, is_found
from abstraction.methods.history.estimate import examine_residuals
from abstraction.runtime.arrays import Floats, spread_over, widths
from abstraction.runtime.errors import InputError, NotSharpened
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import held_back, silenced, warn
from abstraction.system.system import System
from checkers.verifiers.history.verifier import is_answerable
from checkers.verifiers.verifier import longer_log
from imdpbridge._jobs.advice import on_sample_size
from imdpbridge._jobs.build import abstract
from imdpbridge._jobs.evidence import assumptions
from imdpbridge._jobs.evidence.audit import FREQUENCIES, HELD_OUT, Audit, audit, observed
from imdpbridge._jobs.solve import Job, Solved, history_of, most_lags, reach, solve
from imdpbridge._records import enclosure_of, joined, parts_of

_CAUSES = {MEMORY: "memory", DRIFT: "drift over time", INPUT: "an ignored input"}
# Bounds say nothing where the log lives if this share of its readings, or more, has them wider than that.
_VACUOUS_SHARE, _VACUOUS = 0.2, 0.9
_READINGS = 5000  # Enough to measure that share.
_TRIAL_BUDGET = 0.1  # Of a run that only tells whether some advice would work.
_AUTO = 'history = "auto"'
_NO_MODEL = (
    "The log has memory, which a model on this grid cannot hold. 'imdpbridge build' tells whether a previous axis "
    "would, and abstraction.history = 0 gives a model without a guarantee."
)
_FOR_HISTORY = {"history": "auto", "sharpen": True, "mean": "auto", "bootstrap": None}


def settings_against_history(job: Job) -> list[str]:
    """What the study would have to set for its log to be simulated with its history."""
    given = job.spec.table.abstraction
    is_in_the_way = {
        'method = "npe"': job.method != "npe",
        _AUTO: given.history == 0,
        "sharpen = true": not given.sharpen,
        'mean = "auto"': not (isinstance(given.mean, str) and given.mean in ("auto", "linear")),
        "the default bootstrap": given.bootstrap == 0,
    }
    return [setting for setting, is_so in is_in_the_way.items() if is_so]


def _widths_at_readings(system: System, solved: Solved) -> Floats:
    """The widths at the log's readings that are not settled, for all properties."""
    assert system.log is not None
    points, grid = system.log.states[spread_over(len(system.log.states), _READINGS)], solved.partition.grid
    bounds = [enclosure_of(part).at(points[grid.locate(points) < grid.size]) for part in parts_of(solved.record)]
    gaps = np.concatenate([widths(*ends) for ends in bounds])
    return gaps[gaps > 0] if gaps.any() else np.zeros(1)


class _Attempts:
    """Ways to solve one study. `refusal` says why the last that simulates the log's fit could not."""

    def __init__(
        self, job: Job, system: System, abstraction: Abstraction, findings: Sequence[Finding], workers: Workers
    ) -> None:
        self.job, self.system, self.built, self.findings, self.workers = job, system, abstraction, findings, workers
        self.refusal = ""

    def _audited(self, job: Job, solved: Solved) -> Audit:
        return audit(job, self.system, solved, self.findings, self.workers)

    def simulated(self, job: Job, is_good: Callable[[Audit], bool] = bool, has_memory: bool = True) -> Audit | None:
        """The audit of runs of the log's fit, or None unless it `is_good`. Only then do its warnings count."""
        abstraction = replace(self.built, model=None, why_no_model=_NO_MODEL) if has_memory else self.built
        try:
            with held_back() as warnings:
                audited = self._audited(job, solve(job, self.system, self.workers, abstraction))
        except NotSharpened as refusal:
            self.refusal = str(refusal)
            return None
        if not is_good(audited):
            return None
        for warning in warnings:
            warn(warning)
        return audited

    def _along_thin_set(self, on_grid: Solved) -> Audit | None:
        """The audit of runs that keep to where the log is, if cells without data leave the grid's bounds vacuous."""
        before = _widths_at_readings(self.system, on_grid)
        if self.built.without_data is None or np.mean(before > _VACUOUS) < _VACUOUS_SHARE:
            return None

        def is_better(audited: Audit) -> bool:
            return audited.has_guarantee and bool(
                _widths_at_readings(self.system, audited.solved).mean() < before.mean()
            )

        return self.simulated(replace(self.job, lags=0), is_better, has_memory=False)

    def best(self) -> Audit:
        job, obstacles, pasts = self.job, settings_against_history(self.job), self.job.spec.pasts
        with_history, has_memory = replace(job, lags=most_lags(job.spec)), is_found(self.findings, MEMORY)
        answerable = list(map(is_answerable, job.spec.properties))
        if (has_memory or pasts) and not obstacles:
            if not any(answerable):
                raise InputError(str(Advice(Remedy.UNANSWERED, job.spec.properties[0].text)))
            if audited := self.simulated(with_history, lambda one: one.solved.has_memory or not pasts, has_memory):
                return audited
        for name in pasts:
            cause = f"that takes {' and '.join(obstacles)}" if obstacles else self.refusal or "its series are too short"
            raise InputError(
                f"starts.{name}.past needs the log's history, which cannot be used: {cause}. Or remove the past."
            )
        on_grid = solve(job, self.system, self.workers, self.built)
        is_markov = not any(finding.is_clear for finding in self.findings)
        if is_markov and set(obstacles) <= {_AUTO} and all(answerable) and (audited := self._along_thin_set(on_grid)):
            return audited
        plain = self._audited(job, on_grid)
        # A cycle or a slow state can slip past the test for memory, and then shows in these.
        may_be_memory = not all(plain.tests.get(test, True) for test in (DRIFT, FREQUENCIES, HELD_OUT))
        if may_be_memory and not has_memory and not obstacles and any(answerable):
            return self.simulated(with_history, lambda one: one.has_guarantee and one.solved.has_memory) or plain
        return plain

    def on_history(self) -> str:
        """A sentence on whether other settings would keep the guarantee of a log with memory."""
        if (settings := settings_against_history(self.job)) and not self.refusal:
            budget = self.job.spec.table.abstraction.budget * _TRIAL_BUDGET
            spec = self.job.spec.with_abstraction(**_FOR_HISTORY, budget=budget)
            with silenced():
                audited = self.simulated(
                    replace(self.job, spec=spec, method="npe", checker="bundled", lags=most_lags(spec))
                )
            if audited:
                outcome = "keeps its guarantee" if all(audited.tests.values()) else "fails other tests"
                return f"With {' and '.join(settings)}, a trial run {outcome}."
        return f"Its history cannot be used, since {self.refusal}."


def _residual_tests(job: Job, system: System) -> list[Finding]:
    try:
        return examine_residuals(history_of(job.spec, system, most_lags(job.spec)), reach(job.spec))
    except NotSharpened:
        return []


def _warn(attempts: _Attempts, best: Audit) -> None:
    if best.solved.has_memory:
        lag = max((finding.lags.stop - 1 for finding in best.findings), default=0)
        longer = f"abstraction.history = {lag} would let the fit take it." * (lag > most_lags(attempts.job.spec))
        assumptions.warn_of_failures(attempts.system, best.findings, partial(_residual_tests, attempts.job), longer)
        assumptions.warn_of_tolerated(best.tolerated)
    else:
        on_memory = attempts.on_history() if is_found(best.findings, MEMORY) else ""
        assumptions.warn_of_failures(attempts.system, best.findings, on_memory=on_memory)
    unknown = "drift over time, an ignored input, or too stiff a fit"
    cause = _CAUSES[best.findings[0].cause] if best.findings else "memory, " * (not best.solved.has_memory) + unknown
    for text, clash in best.clashes.items():
        warn(
            f"The log contradicts the bounds on {text}, so they have no guarantee: {clash}. "
            f"The likely cause is {cause}."
        )


def solved_on_log(job: Job, system: System, workers: Workers) -> Solved:
    """The result, with no more of a guarantee than its log bears out."""
    start, log = time.perf_counter(), system.sampled_log
    assert log is not None
    abstraction = abstract(job.spec, system, job.method, job.seed, workers)
    timings, findings = {"build": time.perf_counter() - start}, assumptions.examined(system)
    assumptions.warn_of_one_action(system, job.spec.properties, findings)
    attempts = _Attempts(job, system, abstraction, findings, workers)
    best = attempts.best()
    _warn(attempts, best)
    solved = observed(job, log, best.solved)
    model, details = solved.record.model, solved.record.details | {"log": log.reading | {"tests": best.tests}}
    if model and is_found(findings, MEMORY):
        model = with_guarantee(model, MEMORY_IGNORED)
    timings = solved.record.timings | timings | {"total": time.perf_counter() - start}
    record = joined(
        replace(
            on_sample_size(part, partial(longer_log, transitions=len(log.states))),
            details=details,
            guarantee=part.guarantee if all(best.tests.values()) else ESTIMATE,
            model=model,
            timings=timings,
        )
        for part in parts_of(solved.record)
    )
    return solved._replace(record=record)
