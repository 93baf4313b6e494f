"""How often the runs in a log met a property, by cell and near each start, and whether that contradicts its bounds."""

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
from abstraction.logs.log import BLOCKS, Log, blocks_of, missing_after
from abstraction.methods.history.estimate import Neighbours
from abstraction.runtime.arrays import Floats, Ints
from abstraction.space.enclosure import Enclosure
from checkers.logic.formula import Property
from checkers.problem import MAX, MIN
from imdpbridge._jobs.evidence import trials
from imdpbridge._jobs.evidence.trials import Monitor
from imdpbridge._jobs.solve import Job, Solved
from imdpbridge._records import Observed, ResultRecord, joined, parts_of

_MOST_STARTS = 100_000  # More would resolve less than any band allows.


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
    """How the runs from those rows contradict the bounds, if they do. They are pooled by their bounds."""
    runs, query = LoggedRuns(log, claim.monitor), claim.asked.query
    assert query is not None
    rows = rows[claim.monitor.grid.locate(log.states[rows]) < claim.monitor.grid.size]
    rows = rows[:: len(rows) // _MOST_STARTS + 1]
    lower, upper = claim.enclosure.at(log.states[rows])
    bands = np.where((upper > lower) & (upper - lower < 1), np.digitize((lower + upper) / 2, trials.POOL_EDGES), -1)
    pools = [bands >= 0, *(bands == band for band in np.unique(bands[bands >= 0]))]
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
    if query is None or query.adversary or query.reward is not None:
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
