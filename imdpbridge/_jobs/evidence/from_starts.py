"""Fresh runs from each start of a study: an interval that assumes nothing, and a test of the bounds."""

import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from abstraction.imdp.strategy import Strategy
from abstraction.methods.table import METHODS
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.calls import CHUNK_ROWS, stream
from abstraction.runtime.errors import InputError
from abstraction.runtime.progress import log, warn
from abstraction.system.system import System
from checkers.logic.formula import Query
from checkers.problem import MAX, MIN
from imdpbridge._jobs.evidence import trials
from imdpbridge._jobs.evidence.trials import FALSE_ALARM, ClosedLoop, Monitor
from imdpbridge._jobs.solve import Job, Solved
from imdpbridge._records import ResultRecord, Simulated, Start, joined, parts_of
from imdpbridge._views.text import interval

# The most give an interval of about 0.015, which is as narrow as most bounds.
_FEWEST_RUNS, _MOST_RUNS = 10, 100_000
# A test beside the result should not take longer than the result.
_MOST_STEPS, _MOST_SECONDS = 3_000_000, 20.0
_RUNS_DRAWN, _STEPS_DRAWN = 3, 200


@dataclass
class _Runs:
    """Fresh runs from one point. `steps` and `seconds` are what the simulator took in the last call."""

    system: System
    monitor: Monitor
    strategy: Strategy | None
    point: Floats
    rng: np.random.Generator
    steps: int = 0
    seconds: float = 0.0

    def __call__(self, count: int) -> trials.Tally:
        loop, self.steps, self.seconds = trials.closed_loop(self.system, self.strategy, self.rng), 0, 0

        def timed(step: int, action: int, runs: Ints, points: Floats) -> Floats:
            start = time.perf_counter()
            following = loop.move(step, action, runs, points)
            self.steps, self.seconds = self.steps + len(points), self.seconds + time.perf_counter() - start
            return following

        metered = ClosedLoop(loop.actions, loop.choose, timed)
        batches = (np.tile(self.point, (size, 1)) for size in np.diff([*range(0, count, CHUNK_ROWS), count]))
        outcomes = (self.monitor.outcomes(batch, metered, trials.UNBOUNDED_STEPS) for batch in batches)
        return reduce(
            trials.Tally.plus, (trials.Tally.of(np.zeros(own.shape[1], np.int64), own, 1) for own in outcomes)
        )

    def paths(self) -> list[Floats]:
        """The points of a few runs, to draw."""
        loop = trials.closed_loop(self.system, self.strategy, self.rng)
        found = [[self.point] for _ in range(_RUNS_DRAWN)]

        def recorded(step: int, action: int, runs: Ints, points: Floats) -> Floats:
            following = loop.move(step, action, runs, points)
            for run, point in zip(runs, following, strict=True):
                found[run].append(point.copy())
            return following

        starts = np.tile(self.point, (_RUNS_DRAWN, 1))
        self.monitor.outcomes(starts, ClosedLoop(loop.actions, loop.choose, recorded), _STEPS_DRAWN)
        return [np.array(points[: _STEPS_DRAWN + 1]) for points in found]

    def affordable(self, times: int) -> int:
        """How many runs can be had that many `times`.

        Pilot runs tell, and are then forgotten, so that the number does not depend on the outcomes that count.
        """
        count = _FEWEST_RUNS
        while count < _MOST_RUNS:
            self(count)
            if 10 * times * self.steps > _MOST_STEPS:
                break
            if 10 * times * self.seconds > _MOST_SECONDS:
                log.info(f"The simulator is slow, so a start gets {count:,} runs. abstraction.start_runs sets that.")
                break
            count *= 10
        return count


def likely_cause(job: Job, system: System) -> str:
    if not METHODS[job.method].samples(system):
        return "Does [system.model] describe the simulator, with its edges?"
    if system.from_log:
        return "Does the log come from the system that is simulated?"
    return "One of the assumptions does not hold."


def _stands_for_all(query: Query, ends: Floats) -> Floats:
    """One interval from a row for each value of the constants: their hull, or in a game that of the value it picks."""
    if query.ranges is None:
        return np.array([ends[:, 0].min(), ends[:, 1].max()])
    return ends.min(axis=0) if query.ranges is MIN else ends.max(axis=0)


def _contradicts(query: Query, ends: Floats, start: Start) -> Mask:
    """Whether each row of `ends` misses the bounds. Fixed constants may do less than a game's second player can."""
    is_above = (ends[:, 0] > start["upper"]) & (query.ranges is not MIN or len(ends) == 1)
    is_below = (ends[:, 1] < start["lower"]) & (query.ranges is not MAX or len(ends) == 1)
    return is_above | is_below


def _with_runs(job: Job, system: System, solved: Solved, number: int) -> ResultRecord:
    result, query = parts_of(solved.record)[number], job.spec.properties[number].query
    if query is None or query.is_average or query.is_general_ltl:
        return result
    if result.strategy is None and len(system.actions) > 1:
        return result
    monitor, starts = Monitor(query, solved.partition, solved.thresholds[number]), dict(result.starts)
    systems, paths = system.held() if system.uncertain and not system.step else [system], list[Floats]()
    for place, (name, box) in enumerate(job.spec.starts.items()):
        if np.ptp(box, axis=1).any():
            continue
        rng = stream(job.seed, "starts", number, place)
        runs = [_Runs(one, monitor, result.strategy, box[:, 0], rng) for one in systems]
        count = job.spec.table.abstraction.start_runs or runs[0].affordable(len(runs))
        ends = np.array([one(count).bounds(FALSE_ALARM / 2 / len(runs)) for one in runs])[..., 0]
        with suppress(InputError):  # Runs that are only drawn must not cost the test.
            paths += replace(runs[0], system=system).paths() if result.strategy else []
        low, high = _stands_for_all(query, ends).tolist()
        seen = Simulated(lower=low, upper=high, runs=count, confidence=1 - FALSE_ALARM)
        start = starts[name] = {**starts[name], "simulated": seen}
        for low, high in ends[_contradicts(query, ends, start)][:1]:
            warn(
                f"Simulation contradicts the bounds on {result.property}, so they have no guarantee: from {name!r} it "
                f"gives {interval(low, high)}, and they are {interval(start['lower'], start['upper'])}. "
                + likely_cause(job, system)
            )
            result = replace(result, guarantee="estimate")
    return replace(result, starts=starts, _paths=tuple(paths))


def simulated(job: Job, system: System, solved: Solved, tested: Collection[int] | None = None) -> ResultRecord:
    """The result with the interval from fresh runs at each start, and with no guarantee if one misses the bounds.

    Beside a log, a stated model is no evidence of the system. A simulator that fails costs only this test.
    """
    has_simulator = system.step or (system.dynamics and system.log is None)
    if not (has_simulator and job.spec.starts) or job.spec.table.abstraction.start_runs == 0:
        return solved.record
    try:
        if METHODS[job.method].source_in(system) != "simulator":  # Otherwise that was done before sampling.
            system.require_independent_steps()
        parts = [
            _with_runs(job, system, solved, number) if tested is None or number in tested else part
            for number, part in enumerate(parts_of(solved.record))
        ]
    except InputError as error:
        warn(f"The starts were not simulated. {error}")
        return solved.record
    # All properties rest on the same assumptions.
    if any(new.guarantee != old.guarantee for new, old in zip(parts, parts_of(solved.record), strict=True)):
        parts = [replace(part, guarantee="estimate") for part in parts]
    return joined(parts)
