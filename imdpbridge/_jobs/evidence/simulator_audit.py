"""What every run with a simulator checks: its own bounds, and then its assumptions where the runs dwell."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

from abstraction.facts import ESTIMATE
from abstraction.imdp.rewards import capped
from abstraction.imdp.strategy import Strategy
from abstraction.methods.table import METHODS
from abstraction.runtime.arrays import Column, Floats, Ints, Mask
from abstraction.runtime.calls import stream
from abstraction.runtime.errors import InputError
from abstraction.runtime.progress import warn
from abstraction.space.lattice import Enclosure
from abstraction.system.system import System
from checkers.logic.formula import LongRun, PathFormula, Query, Span
from checkers.problem import MAX, MIN
from imdpbridge._jobs.evidence import trials
from imdpbridge._jobs.evidence.assumptions import failed_assumptions, steps_for_a_test
from imdpbridge._jobs.evidence.from_starts import likely_cause
from imdpbridge._jobs.evidence.trials import FALSE_ALARM, POOL_EDGES, ClosedLoop, Monitor
from imdpbridge._jobs.solve import Job, Solved
from imdpbridge._records import ResultRecord, enclosure_of, joined, parts_of

_FEWEST_RUNS, _MOST_RUNS, _UNBOUNDED_STEPS, _STEPS_WITHOUT_SAMPLES = 16, 4096, 100, 20_000
# Evidence is minus the logarithm of a p-value. With less than this, a pool of runs gets no further ones.
_LEAST_EVIDENCE = 2.0
# Each further round has so many times the runs, and is the last unless it gives that much evidence.
_FURTHER_ROUNDS = ((1, 0.5), (4, 2.0), (16, math.inf))
_SLICES_PER_AXIS = (4, 16)  # Starts are pooled in these too.
_REWARD_CAP = 4  # Times the greatest upper bound, for a reward with no step bound.
_BOUND_ROUND_OFF = 1e-9
_NO_ACTION = -1


def _evidence(runs: Ints | int, seen: Column, allowed: Column) -> Floats:
    """Minus the logarithm of Hoeffding's p-value, for a sum of values in [0, 1] with a mean of at most `allowed`."""
    seen = np.maximum(seen, allowed)
    return rel_entr(seen, allowed) + rel_entr(np.maximum(runs - seen, 0), np.maximum(runs - allowed, 0))


class _Round(NamedTuple):
    """The outcomes of some runs. Each takes the action that is `held` throughout, unless that is _NO_ACTION.

    `seen` and `allowed` have a row for each end. Both are scaled to [0, 1], and reversed for the lower end, so that a
    bound holds if the first is at most the second on average.
    """

    starts: Floats
    held: Ints
    seen: Floats
    allowed: Floats

    def joined(self, other: "_Round") -> "_Round":
        seen, allowed = np.hstack([self.seen, other.seen]), np.hstack([self.allowed, other.allowed])
        return _Round(np.vstack([self.starts, other.starts]), np.append(self.held, other.held), seen, allowed)


@dataclass
class MonteCarloTest:
    """A sequential test, on fresh runs, of the bounds on one operator of the property with that `text`.

    It keeps the states that its first runs `visited`, each with the action taken, and counts all `runs`.
    """

    text: str
    system: System
    monitor: Monitor
    enclosure: Enclosure
    strategy: Strategy | None
    rng: np.random.Generator
    visited: list[tuple[Floats, int]] = field(default_factory=list)
    runs: int = 0

    @property
    def _is_capped(self) -> bool:
        return self.monitor.query.is_until_goal or self.monitor.query.is_total

    @property
    def _range(self) -> tuple[float, float]:
        """The least and the greatest outcome of a run. A reward with no step bound has none, and is capped."""
        query, partition = self.monitor.query, self.monitor.partition
        if query.reward is None:
            return 0.0, 1.0
        if isinstance(path := query.path, Span | LongRun):
            within = partition.reward(query.reward).range_on(partition.grid)
            ends = [*within, *capped(partition.reward_beyond(query.reward) or within, within), 0]
            least, most = np.multiply([min(ends), max(ends)], trials.weight_from(path, 0))
        else:
            least, most = 0, _REWARD_CAP * self.enclosure.most.max(initial=0, where=np.isfinite(self.enclosure.most))
        return least, most if most > least else least + 1

    def _is_claimed(self, held: Ints) -> Mask:
        """For the lower and the upper bound, the runs that it is about.

        That of a strategy is about its own runs, and a game's other bound about no one system.
        """
        query = self.monitor.query
        follows = (held == _NO_ACTION) & (self.strategy is not None or len(self.system.actions) == 1)
        lower, upper = ((follows | (query.direction is not way)) & (query.ranges is not way) for way in (MAX, MIN))
        if self._is_capped:  # Only the upper bound limits what a run would earn beyond the cap.
            lower &= upper & (isinstance(query.path, PathFormula) and np.isfinite(self.enclosure.most).all())
        return np.array([lower, upper])

    def _round(self, starts: Floats, held: Ints, keeps_states: bool = False) -> _Round:
        loop, (least, most) = trials.closed_loop(self.system, self.strategy, self.rng), self._range

        def choose(step: int, runs: Ints, points: Floats, cells: Ints) -> Ints:
            return np.where(held[runs] == _NO_ACTION, loop.choose(step, runs, points, cells), held[runs])

        def move(step: int, action: int, runs: Ints, points: Floats) -> Floats:
            self.visited += [(points.copy(), action)] if keeps_states else []
            return loop.move(step, action, runs, points)

        def scaled(against_lower: Floats, against_upper: Floats) -> Floats:
            return (np.array([most - against_lower, against_upper - least]) / (most - least)).clip(0, 1)

        sure, possible = self.monitor.outcomes(starts.copy(), ClosedLoop(loop.actions, choose, move), _UNBOUNDED_STEPS)
        if self._is_capped:  # From any state, a run is expected to earn no more than the greatest upper bound.
            possible = np.where(possible > most - most / _REWARD_CAP, most, possible)
        allowed = np.where(self._is_claimed(held), scaled(*self.enclosure.at(starts)) + _BOUND_ROUND_OFF, 1).clip(max=1)
        self.runs += len(starts)
        return _Round(starts, held, scaled(possible, sure), allowed)

    def _worst_pool(self, sample: _Round) -> tuple[float, int, Ints]:
        """Of all pools of runs, the greatest evidence against a bound, with its end and its runs."""
        (low, high), best = self.system.domain.T, (0.0, 0, np.zeros(0, np.int64))
        shares = (sample.starts - low) / (high - low)
        slices = [(count * column).astype(np.int64) for column in shares.T for count in _SLICES_PER_AXIS]
        places = [0 * sample.held, sample.held, self.monitor.grid.locate(sample.starts), *slices]
        for end, (seen, allowed) in enumerate(zip(sample.seen, sample.allowed, strict=True)):
            rows = np.flatnonzero(allowed < 1)
            for labels in [*places, np.digitize(allowed, POOL_EDGES)] if len(rows) else []:
                pools = np.unique((2 * labels + (sample.held == _NO_ACTION))[rows], return_inverse=True)[1]
                evidence = _evidence(np.bincount(pools), *(np.bincount(pools, own[rows]) for own in (seen, allowed)))
                if evidence.max() > best[0]:
                    best = evidence.max(), end, rows[pools == evidence.argmax()]
        return best

    def _described(self, sample: _Round, end: int) -> str:
        least, most = self._range
        seen, allowed = (
            np.interp(own[end].mean(), [0, 1], [least, most] if end else [most, least]) for own in sample[2:]
        )
        place = ", ".join(f"{value:.3g}" for value in sample.starts[0])
        is_held = sample.held[0] != _NO_ACTION and not np.ptp(sample.held)
        under = f" with action {self.system.actions[sample.held[0]]!r}" if is_held else ""
        return (
            f"{len(sample.starts):,} runs from states such as [{place}]{under} give {('at most', 'at least')[end]} "
            f"{seen:.3g}, where the {('lower', 'upper')[end]} bound averages {allowed:.3g}"
        )

    def contradiction(self, boxes: Floats, steps: int, risk: float) -> str | None:
        """How runs of about that many `steps` in all contradict the bounds. Right bounds fail with that `risk`.

        The first half start in the `boxes`, and the second where those went. They only pick the starts of further
        runs, and those alone count. So the number of pools costs no risk, and bounds that hold cost few runs.
        """
        actions, length = len(self.system.actions), self.monitor.query.path.steps
        count = steps // 2 // max(_UNBOUNDED_STEPS if length is None else length, 1)
        count = max(min(count, _MOST_RUNS), _FEWEST_RUNS, 2 * actions)
        held = np.where((np.arange(count) % 2 == 1) & (actions > 1), np.arange(count) // 2 % actions, _NO_ACTION)
        chosen = self.rng.choice(boxes, count)
        starts = self.rng.uniform(chosen[..., 0], chosen[..., 1])
        first = self._round(self.system.edges.on_values(starts), held, keeps_states=True)
        states = np.concatenate([own for own, _ in self.visited] or [first.starts])
        second = self._round(self.rng.choice(states, count), held, keeps_states=True)
        both = first.joined(second)
        evidence, end, pool = self._worst_pool(both)
        for times, needed in _FURTHER_ROUNDS if evidence > _LEAST_EVIDENCE else ():
            rows = self.rng.choice(pool, times * count)
            sample = self._round(both.starts[rows], both.held[rows])
            evidence = float(_evidence(len(rows), sample.seen[end].sum(), sample.allowed[end].sum()))
            if evidence > math.log(len(_FURTHER_ROUNDS) / risk):
                return self._described(sample, end)
            if evidence < needed:
                break
        return None


def _tests(job: Job, system: System, solved: Solved, number: int) -> Iterator[MonteCarloTest]:
    """The test of a property's bounds. One that joins several operators has a test of the verdicts of each."""
    asked, part, thresholds = job.spec.properties[number], parts_of(solved.record)[number], solved.thresholds[number]
    grid, rng = solved.partition.grid, stream(job.seed, "across the domain", number)

    def test(query: Query, enclosure: Enclosure, strategy: Strategy | None) -> MonteCarloTest:
        monitor = Monitor(query, solved.partition, thresholds)
        return MonteCarloTest(part.property, system, monitor, enclosure, strategy, rng)

    if asked.query:
        yield test(asked.query, enclosure_of(part), part.strategy)
        return
    for threshold, (sure, possible) in thresholds.items():
        if threshold.query in asked.queries:
            least = np.where(sure[: grid.size], threshold.bound, -np.inf)
            most = np.where(possible[: grid.size], np.inf, threshold.bound)
            yield test(threshold.query, Enclosure.constant(grid, least, most), None)


def _failure(job: Job, system: System, solved: Solved, tests: list[MonteCarloTest], is_sampled: bool) -> str:
    """The warning, if a test fails. Only a product rests on the links between the axes."""
    record = solved.record
    steps = steps_for_a_test(record.details["samples"]) if is_sampled else _STEPS_WITHOUT_SAMPLES
    if not is_sampled:
        system.require_independent_steps()
    starts, contradiction, failed = list(job.spec.starts.values()), "", ""
    boxes = np.array([system.domain] * (3 * len(starts) or 1) + starts)
    for test in tests:
        if clash := test.contradiction(boxes, steps // len(tests), FALSE_ALARM / len(tests)):
            contradiction = f"Simulation contradicts the bounds on {test.text}, so they have no guarantee: {clash}."
            break
    if is_sampled and (visits := [batch for test in tests for batch in test.visited]):
        additive = record._samples.additive if record._samples else None
        dependence = solved.dependence if any("factors" in (one.sharpening or {}) for one in parts_of(record)) else None
        failed = next(failed_assumptions(system, visits, steps, job.seed, additive, dependence), "")
    if contradiction:
        return f"{contradiction} {failed or likely_cause(job, system)}"
    return failed and f"{failed} The result has no guarantee."


def audited(job: Job, system: System, solved: Solved, tested: Collection[int] | None = None) -> ResultRecord:
    """The result with the outcome of the tests. Its properties share their assumptions, and so their guarantee."""
    parts, is_sampled = parts_of(solved.record), METHODS[job.method].source_in(system) == "simulator"
    tests = [
        test
        for number, part in enumerate(parts)
        if part.guarantee != ESTIMATE and (tested is None or number in tested)
        for test in _tests(job, system, solved, number)
    ]
    if not (tests and (system.step or (is_sampled and system.dynamics))):
        return solved.record
    try:
        failure = _failure(job, system, solved, tests, is_sampled)
    except InputError as error:
        if not is_sampled:  # The bounds do not rest on the simulator.
            warn(f"The bounds were not tested on fresh runs. {error}")
            return solved.record
        failure = f"The bounds could not be tested on fresh runs, so they have no guarantee. {error}"
    if failure:
        warn(failure)
    outcome = {"simulation": {"runs": sum(test.runs for test in tests), "passed": not failure}}
    return joined(
        replace(part, guarantee=ESTIMATE if failure else part.guarantee, details=part.details | outcome)
        for part in parts
    )
