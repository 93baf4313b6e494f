"""What every run on a log checks: the assumptions of its method, and then its own answer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit
from scipy.stats import binom

from abstraction.estimation.confidence import clopper_pearson
from abstraction.estimation.smoothing import resolution
from abstraction.logs.diagnosis import INPUT, MEMORY, Finding
from abstraction.logs.log import BLOCKS, Log, blocks_of, missing_after
from abstraction.methods.history.estimate import Neighbours, examine_residuals
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.errors import InputError, NotSharpened
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import silenced, warn
from abstraction.space.lattice import Enclosure
from abstraction.system.system import System
from checkers.logic.evaluate import Truths
from checkers.logic.formula import Property
from checkers.problem import MAX, MIN
from imdpbridge._jobs.evidence import trials
from imdpbridge._jobs.evidence.trials import Monitor
from imdpbridge._jobs.solve import Job, Solved, outcomes_without_starts, reach, solve
from imdpbridge._records import Observed, ResultRecord, enclosure_of, joined, parts_of

_MOST_STARTS = 100_000  # More would resolve less than any band allows.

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


class Count(NamedTuple):
    """How many `runs` surely and possibly met the formula, scaled to the effective sample size.

    They stand for the runs at those `places` among the ones asked about. Of these the `share` met it, counting half of
    those in doubt.
    """

    sure: int
    possible: int
    runs: int
    share: float
    places: Ints


@dataclass(frozen=True)
class LoggedRuns:
    """The runs that start in the rows of a log."""

    log: Log
    monitor: Monitor

    @cached_property
    def blocks(self) -> Ints:
        return blocks_of(self.log)

    @cached_property
    def _until_a_pause(self) -> Floats:
        """How many steps there are from each row to the next break, or infinity if that may depend on the state.

        A short gap does not, nor does the greatest length of any series, which is a limit on time.
        """
        rows, depths = np.arange(len(self.log.states)), self.log.depths
        remaining = trials.remaining(self.log, rows)
        is_pause = (missing_after(self.log) > 0) | (depths == depths.max(initial=0))
        return np.where(is_pause[rows + remaining - 1], remaining, np.inf)

    def apart(self, rows: Ints) -> Count:
        """The count of runs that do not overlap. In a Markov log they are independent."""
        places = trials.apart(self.log, self.monitor, rows)
        sure, possible = trials.along(self.log, self.monitor, rows[places]).sum(axis=1).tolist()
        return Count(sure, possible, len(places), (sure + possible) / 2 / max(len(places), 1), places)

    def overlapping(self, rows: Ints, risk: float) -> Count:
        """The count of all runs, since with memory none are independent, and the first after a pause is unusual.

        Their effective number is at most that of runs that do not overlap, and what the spread between the blocks of
        the log allows at that `risk`. A pause says nothing of the outcome, so a run that one cuts short is left out.
        """
        places = np.flatnonzero(self._until_a_pause[rows] >= trials.length(self.monitor))
        if not len(places):
            return Count(0, 0, 0, 0.0, places)
        met, blocks = trials.along(self.log, self.monitor, rows[places]), self.blocks[rows[places]]
        outcomes, used = met.mean(axis=0), len(np.unique(blocks))
        runs = float(len(trials.apart(self.log, self.monitor, rows[places])))
        if used > 1 and (spread := np.sum(np.bincount(blocks, outcomes - outcomes.mean(), BLOCKS) ** 2)):
            effective = outcomes.var() * len(places) ** 2 / spread * (used - 1) / used
            runs = min(runs, effective * (ndtri(risk) / stdtrit(used - 1, risk)) ** 2)
        count, (sure, possible) = max(int(runs), 1), met.mean(axis=1)
        return Count(math.floor(sure * count), math.ceil(possible * count), count, float(outcomes.mean()), places)

    def by_cell(self, window: int, risk: float) -> trials.Tally:
        """The tally of the overlapping runs that have that many readings before them."""
        grid = self.monitor.grid
        cells, counts = (
            np.where(self.log.depths >= window, grid.locate(self.log.states), grid.size),
            np.zeros((3, grid.size), np.int64),
        )
        for cell in np.unique(cells[cells < grid.size]):
            count = self.overlapping(np.flatnonzero(cells == cell), risk)
            counts[:, cell] = count.runs, count.sure, count.possible
        return trials.Tally(*counts)


class Claim(NamedTuple):
    """The bounds on one property. If it `has_memory`, they are averages over pasts."""

    asked: Property
    monitor: Monitor
    enclosure: Enclosure
    has_memory: bool


def _clash(log: Log, rows: Ints, claim: Claim, risk: float) -> str | None:
    """How the runs from those rows contradict the bounds, if they do. They are pooled by bounds, and by place."""
    runs, query = LoggedRuns(log, claim.monitor), claim.asked.query
    assert query is not None
    rows = rows[claim.monitor.grid.locate(log.states[rows]) < claim.monitor.grid.size]
    rows = rows[:: len(rows) // _MOST_STARTS + 1]
    lower, upper = claim.enclosure.at(log.states[rows])
    bands = np.where((upper > lower) & (upper - lower < 1), np.digitize((lower + upper) / 2, trials.POOL_EDGES), -1)
    pools = [bands >= 0, *(bands == band for band in np.unique(bands[bands >= 0]))]
    # Too stiff a fit gives all states like bounds, whose errors cancel in one pool.
    for column in log.states[rows].T if pools[0].any() else ():
        is_high = column > np.median(column[pools[0]])
        pools += [pools[0] & is_high, pools[0] & ~is_high]
    direction, each = query.direction if len(log.actions) > 1 else None, risk / 2 / len(pools)
    rarest, described = each, None
    for pool in pools:
        count = runs.overlapping(rows[pool], each) if claim.has_memory else runs.apart(rows[pool])
        if not count.runs:
            continue
        least, most = lower[pool][count.places].mean(), upper[pool][count.places].mean()
        # The log follows some strategy, which need not be the best.
        too_often = binom.sf(count.sure - 1, count.runs, most) if direction is not MIN else 1
        too_seldom = binom.cdf(count.possible, count.runs, least) if direction is not MAX else 1
        if min(too_often, too_seldom) < rarest:
            seen = (count.sure if too_often < too_seldom else count.possible) / count.runs
            bounds = f"from starts with mean bounds [{least:.3g}, {most:.3g}]"
            described = f"{seen:.3g} of {len(count.places):,} runs met it, {bounds}"
            rarest = min(too_often, too_seldom)
    return described


def clashes(log: Log, rows: Ints, claims: Sequence[Claim], risk: float) -> dict[str, str] | None:
    """How the runs from those rows contradict each property, by its text. None if there is nothing to test."""
    if not claims or not len(rows):
        return None
    found = {claim.asked.text: _clash(log, rows, claim, risk / len(claims)) for claim in claims}
    return {text: clash for text, clash in found.items() if clash}


def _near(job: Job, log: Log, name: str) -> Ints:
    """The rows in a start that is a box, or nearest to it. If it states the reading before it, that is near too."""
    box, keys, rows = job.spec.starts[name], log.states, np.arange(len(log.states))
    if np.ptp(box, axis=1).all():
        return np.flatnonzero(((box[:, 0] <= keys) & (keys <= box[:, 1])).all(axis=1))
    is_point, past = ~np.ptp(box, axis=1).astype(bool), job.spec.pasts.get(name)
    rows = rows[(is_point | ((box[:, 0] <= keys) & (keys <= box[:, 1]))).all(axis=1)]
    keys, point = keys[:, is_point], box[is_point, 0]
    if past is not None and len(past.values):
        before: Floats = past.values[-1, : len(box)]
        rows, stated = rows[log.depths[rows] > 0], np.isfinite(before)
        keys, point = np.hstack([keys, np.roll(log.states, 1, axis=0)[:, stated]]), np.append(point, before[stated])
    if len(rows) < 2:
        return rows[:0]
    return np.sort(rows[Neighbours.of(keys[rows], point[None], resolution(keys[rows]) / 2).rows])


def _with_observed(job: Job, log: Log, solved: Solved, number: int, near: dict[str, Ints]) -> ResultRecord:
    result, query = parts_of(solved.record)[number], job.spec.properties[number].query
    if query is None or query.adversary or not query.is_probability or query.is_general_ltl:
        return result
    monitor, starts = Monitor(query, solved.partition, solved.thresholds[number]), dict(result.starts)
    runs, confidence = LoggedRuns(log, monitor), job.spec.table.abstraction.confidence
    for name, rows in near.items():
        box = job.spec.starts[name]
        if not np.ptp(box, axis=1).any():  # A neighbour across the edge of a region is settled, where the start is not.
            rows = rows[(monitor.at_first(log.states[rows]) == monitor.at_first(box.T[:1])).all(axis=0)]
        count = runs.overlapping(rows, (1 - confidence) / 2)
        lows, highs = clopper_pearson(
            np.array([count.sure, count.possible]), np.array(count.runs), (1 - confidence) / 2
        )
        seen = Observed(
            lower=float(lows[0]),
            upper=float(highs[1]),
            frequency=count.share if count.runs else None,
            runs=len(count.places),
            independent_runs=count.runs,
            confidence=confidence,
        )
        starts[name] = {**starts[name], "observed": seen}
    return replace(result, starts=starts)


def observed(job: Job, log: Log, solved: Solved) -> Solved:
    """The result with the frequency that the log shows near each start, under whatever actions it took."""
    near = {name: _near(job, log, name) for name in job.spec.starts}
    record = joined(_with_observed(job, log, solved, number, near) for number in range(len(job.spec.properties)))
    return solved._replace(record=record)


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
        if asked.query and not asked.query.adversary and asked.query.is_probability and not asked.query.is_general_ltl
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
