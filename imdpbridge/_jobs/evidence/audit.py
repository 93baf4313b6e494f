"""What every run on a log checks: the assumptions of its method, and then its own answer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from abstraction.logs.diagnosis import INPUT, MEMORY, Finding
from abstraction.logs.log import Log
from abstraction.methods.history.estimate import examine_residuals
from abstraction.runtime.arrays import Mask
from abstraction.runtime.errors import InputError, NotSharpened
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import silenced, warn
from abstraction.space.enclosure import Enclosure
from abstraction.system.system import System
from checkers.logic.evaluate import Truths
from imdpbridge._jobs.evidence import trials
from imdpbridge._jobs.evidence.frequencies import Claim, clashes
from imdpbridge._jobs.evidence.trials import Monitor
from imdpbridge._jobs.history import outcomes_without_starts, reach
from imdpbridge._jobs.solve import Job, Solved, solve
from imdpbridge._records import enclosure_of, parts_of

FIT, FREQUENCIES, HELD_OUT = "fit", "frequencies", "held-out frequencies"
# For each of those tests.
_FALSE_ALARM = 0.002
# The second fit is only a test, so it gets this part of the budget and at most that many transitions.
_REFIT_BUDGET, _MOST_TO_REFIT = 0.1, 100_000
_LACK_OF_FIT = (
    "The next step changes with the present reading in finer detail than a fit with memory can follow, so the result "
    "has no guarantee. Unevenly rounded readings can cause that. If a previous axis makes the log Markov, the bounds "
    "allow for it."
)


@dataclass(frozen=True, kw_only=True)
class Audit:
    """Which `tests` a result passed, the direct `findings` that it failed, and those that it can bear: the `tolerated`.

    `clashes` are by the text of each property that the log's frequencies contradict.
    """

    solved: Solved
    tests: dict[str, bool]
    findings: Sequence[Finding]
    tolerated: Sequence[Finding] = ()
    clashes: dict[str, str]

    @property
    def has_guarantee(self) -> bool:
        return all(self.tests.values()) and self.solved.record.guarantee != "estimate"


def _claims(job: Job, solved: Solved, bounds: Sequence[tuple[Enclosure, Truths]] | None = None) -> list[Claim]:
    """The result's bounds, or other `bounds` on the same properties, as far as a log can test them."""
    tested = bounds or zip(map(enclosure_of, parts_of(solved.record)), solved.thresholds, strict=True)
    return [
        Claim(asked, Monitor(asked.query, solved.partition, thresholds), enclosure, solved.has_memory)
        for asked, (enclosure, thresholds) in zip(job.spec.properties, tested, strict=True)
        if asked.query and not asked.query.adversary and asked.query.reward is None
    ]


def _refitted(job: Job, system: System, solved: Solved, workers: Workers) -> list[Claim]:
    """The bounds from a part of the log, unless that is too little to give any."""
    spec = job.spec.with_abstraction(budget=job.spec.table.abstraction.budget * _REFIT_BUDGET)
    try:
        with silenced():
            if job.lags is None:
                return _claims(job, solve(replace(job, spec=spec, checker="bundled"), system, workers))
            found = outcomes_without_starts(spec, system, solved.partition, job.lags, job.seed, workers)
    except (InputError, NotSharpened):
        return []
    return _claims(job, solved, [(one.enclosure, one.thresholds) for one in found if one.enclosure])


def _contradictions(log: Log, rows: Mask, solved: Solved, claims: Sequence[Claim]) -> dict[str, str] | None:
    """How the runs from the marked `rows` contradict the claims. One with memory is about rows that have a past."""
    if solved.estimate and solved.has_memory:
        rows = rows & (solved.estimate.series.depths >= solved.estimate.window)
    else:
        log, rows = log.select(rows), rows[rows]
    return clashes(trials.at_levels(log), np.flatnonzero(rows[trials.is_at_levels(log)]), claims, _FALSE_ALARM)


def audit(job: Job, system: System, solved: Solved, direct: Sequence[Finding], workers: Workers) -> Audit:
    """The outcome of all tests of a result on its log. `direct` is what the tests of a Markov log found."""
    log, claims = system.sampled_log, _claims(job, solved)
    assert log is not None
    findings, tolerated = direct, []
    if solved.estimate and solved.has_memory:
        left = examine_residuals(solved.estimate, reach(job.spec))
        findings = [one for one in left if one.is_clear or one.cause != MEMORY]  # The log itself does not pass that.
        # An ignored measurement is just part of the noise, unless it may have guided the log's actions.
        if log.inputs is None and len(log.actions) == 1:
            tolerated = [one for one in findings if one.is_clear and one.cause == INPUT and not one.is_set]
    failed = [finding for finding in findings if finding.is_clear and finding not in tolerated]
    # A test whose finding is tolerated was neither passed nor failed.
    passed = {one.cause: True for one in findings if all(one.cause != other.cause for other in tolerated)}
    tests = log.reading.get("tests", {}) | passed | {one.cause: False for one in failed}
    if solved.estimate:  # On a grid a misfit widens each step. Runs of a fit have no such allowance.
        tests[FIT] = not solved.estimate.lacks_fit(_FALSE_ALARM)
        if not tests[FIT]:
            warn(_LACK_OF_FIT)
    if (found := _contradictions(log, np.ones(len(log.states), dtype=bool), solved, claims)) is not None:
        tests[FREQUENCIES] = not found
        if all(tests.values()) and (solved.estimate or solved.record.guarantee != "estimate"):
            held_out = trials.held_out(log)
            rest = replace(system, log=trials.thinned(log.select(~held_out), _MOST_TO_REFIT))
            if (found := _contradictions(log, held_out, solved, _refitted(job, rest, solved, workers))) is not None:
                tests[HELD_OUT] = not found
    return Audit(solved=solved, tests=tests, findings=failed, tolerated=tolerated, clashes=found or {})
