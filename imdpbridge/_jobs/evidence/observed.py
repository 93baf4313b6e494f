"""What the log itself showed from near each start."""

from dataclasses import replace

import numpy as np

from abstraction.estimation.binomial import clopper_pearson
from abstraction.history.pasts import Neighbours
from abstraction.runtime.arrays import Floats, Ints
from abstraction.sources.logs.log import Log, resolution
from imdpbridge._jobs.evidence.frequencies import LoggedRuns
from imdpbridge._jobs.evidence.monitor import Monitor
from imdpbridge._jobs.solving.solve import Job, Solved
from imdpbridge._records import Observed, ResultRecord, joined, parts_of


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
    monitor, starts = Monitor(query, solved.layout, solved.thresholds[number]), dict(result.starts)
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
    """The runs follow whatever actions the log took."""
    near = {name: _near(job, log, name) for name in job.spec.starts}
    record = joined(_with_observed(job, log, solved, number, near) for number in range(len(job.spec.properties)))
    return solved._replace(record=record)
