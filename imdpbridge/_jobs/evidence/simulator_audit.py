"""What every run with a simulator checks: its own bounds, and then its assumptions where the runs dwell."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

from abstraction.imdp.guarantee import ESTIMATE
from abstraction.imdp.rewards import capped
from abstraction.imdp.strategy import Strategy
from abstraction.methods.additive.twins import stray_states
from abstraction.methods.table import METHODS
from abstraction.runtime.arrays import Column, Floats, Ints, Mask
from abstraction.runtime.calls import stream
from abstraction.runtime.errors import InputError
from abstraction.runtime.progress import warn
from abstraction.space.enclosure import Enclosure
from abstraction.system.simulator import DependentSteps, probe
from abstraction.system.system import System
from checkers.logic.formula import Span
from checkers.problem import MAX, MIN
from imdpbridge._jobs.evidence import trials
from imdpbridge._jobs.evidence.from_starts import RISK, likely_cause
from imdpbridge._jobs.evidence.trials import ClosedLoop, Monitor
from imdpbridge._jobs.solve import Job, Solved
from imdpbridge._records import ResultRecord, enclosure_of, joined, parts_of

_FEWEST_RUNS, _MOST_RUNS, _UNBOUNDED_STEPS = 16, 4096, 100
# Evidence is minus the logarithm of a chance. With less than this, a pool of runs is not looked into.
_SUSPICIOUS = 2.0
# Each further round has so many times the runs, and is the last unless it gives that much evidence.
_FURTHER_ROUNDS = ((1, 0.5), (4, 2.0), (16, math.inf))
# Starts are pooled by their bound between these values, and along each axis in these numbers of slices.
_BANDS, _SLICES = (0.003, 0.02, 0.1, 0.3, 0.7, 0.9, 0.98, 0.997), (4, 16)
_ROUND_OFF = 1e-9
_FREE = -1

# One step for this many samples keeps the cost in proportion however slow the simulator is, with no clock.
_SAMPLES_PER_STEP, _FEWEST_STEPS, _MOST_STEPS, _STEPS_WITHOUT_SAMPLES = 10, 1000, 1_000_000, 20_000
_CALLS, _FEWEST_ROWS = 16, 16


def _evidence(runs: Ints | int, seen: Column, allowed: Column) -> Floats:
    """By Hoeffding's bound, for sums of independent values in [0, 1] whose expectations sum to at most `allowed`."""
    seen = np.maximum(seen, allowed)
    return rel_entr(seen, allowed) + rel_entr(np.maximum(runs - seen, 0), np.maximum(runs - allowed, 0))


class _Round(NamedTuple):
    """A run takes the action that is `held` throughout, unless that is _FREE.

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
class Trial:
    """It keeps the states that its first runs `visited`, each with the action taken, and counts all `runs`."""

    system: System
    monitor: Monitor
    enclosure: Enclosure
    strategy: Strategy | None
    rng: np.random.Generator
    visited: list[tuple[Floats, int]] = field(default_factory=list)
    runs: int = 0

    @property
    def _range(self) -> tuple[float, float]:
        """Of what one run comes to. A reward with no step bound has no greatest value, and is cut off."""
        query, partition = self.monitor.query, self.monitor.partition
        if query.reward is None:
            return 0.0, 1.0
        if isinstance(query.path, Span):
            within = partition.reward(query.reward).range_on(partition.grid)
            ends = [*within, *capped(partition.reward_beyond(query.reward) or within, within), 0]
            least, most = np.multiply([min(ends), max(ends)], 1 if query.path.at_last_step else query.path.steps)
        else:
            least, most = 0, 4 * self.enclosure.most.max(initial=0, where=np.isfinite(self.enclosure.most))
        return least, most if most > least else least + 1

    def _is_claimed(self, held: Ints) -> Mask:
        """A row for each end. That of a strategy is about its own runs, and a game's other end about no one system."""
        query = self.monitor.query
        follows = (held == _FREE) & (self.strategy is not None or len(self.system.actions) == 1)
        is_cut_off = query.reward is not None and not isinstance(query.path, Span)
        lower = (follows | (query.direction is not MAX)) & (query.ranges is not MAX and not is_cut_off)
        return np.array([lower, (follows | (query.direction is not MIN)) & (query.ranges is not MIN)])

    def _round(self, starts: Floats, held: Ints, keeps_states: bool = False) -> _Round:
        loop, (least, most) = trials.closed_loop(self.system, self.strategy, self.rng), self._range

        def choose(step: int, runs: Ints, points: Floats, cells: Ints) -> Ints:
            return np.where(held[runs] == _FREE, loop.choose(step, runs, points, cells), held[runs])

        def move(step: int, action: int, runs: Ints, points: Floats) -> Floats:
            self.visited += [(points.copy(), action)] if keeps_states else []
            return loop.move(step, action, runs, points)

        def scaled(against_lower: Floats, against_upper: Floats) -> Floats:
            return (np.array([most - against_lower, against_upper - least]) / (most - least)).clip(0, 1)

        sure, possible = self.monitor.outcomes(starts.copy(), ClosedLoop(loop.actions, choose, move), _UNBOUNDED_STEPS)
        allowed = np.where(self._is_claimed(held), scaled(*self.enclosure.at(starts)) + _ROUND_OFF, 1).clip(max=1)
        self.runs += len(starts)
        return _Round(starts, held, scaled(possible, sure), allowed)

    def _most_suspicious(self, found: _Round) -> tuple[float, int, Ints]:
        """Of all pools of runs, the greatest evidence against a bound, with its end and its runs."""
        (low, high), best = self.system.domain.T, (0.0, 0, np.zeros(0, np.int64))
        slices = [
            (count * column).astype(np.int64) for column in ((found.starts - low) / (high - low)).T for count in _SLICES
        ]
        places = [0 * found.held, found.held, self.monitor.grid.locate(found.starts), *slices]
        for end, (seen, allowed) in enumerate(zip(found.seen, found.allowed, strict=True)):
            rows = np.flatnonzero(allowed < 1)
            for labels in [*places, np.digitize(allowed, _BANDS)] if len(rows) else []:
                pools = np.unique((2 * labels + (found.held == _FREE))[rows], return_inverse=True)[1]
                evidence = _evidence(np.bincount(pools), *(np.bincount(pools, own[rows]) for own in (seen, allowed)))
                if evidence.max() > best[0]:
                    best = evidence.max(), end, rows[pools == evidence.argmax()]
        return best

    def _told(self, found: _Round, end: int) -> str:
        least, most = self._range
        seen, allowed = (
            np.interp(own[end].mean(), [0, 1], [least, most] if end else [most, least]) for own in found[2:]
        )
        place = ", ".join(f"{value:.3g}" for value in found.starts[0])
        is_held = found.held[0] != _FREE and not np.ptp(found.held)
        under = f" with action {self.system.actions[found.held[0]]!r}" if is_held else ""
        return (
            f"{len(found.starts):,} runs from states such as [{place}]{under} give {('at most', 'at least')[end]} "
            f"{seen:.3g}, where the {('lower', 'upper')[end]} bound averages {allowed:.3g}"
        )

    def clash(self, boxes: Floats, steps: int, risk: float) -> str | None:
        """How runs of about that many `steps` in all contradict the bounds. Right bounds fail with that `risk`.

        The first half start in the `boxes`, and the second where those went. They only pick the starts of further
        runs, and those alone count. So the number of pools costs no risk, and bounds that hold cost few runs.
        """
        actions, length = len(self.system.actions), self.monitor.query.path.steps
        count = steps // 2 // max(_UNBOUNDED_STEPS if length is None else length, 1)
        count = max(min(count, _MOST_RUNS), _FEWEST_RUNS, 2 * actions)
        held = np.where((np.arange(count) % 2 == 1) & (actions > 1), np.arange(count) // 2 % actions, _FREE)
        chosen = self.rng.choice(boxes, count)
        starts = self.rng.uniform(chosen[..., 0], chosen[..., 1])
        first = self._round(self.system.edges.on_values(starts), held, keeps_states=True)
        states = np.concatenate([own for own, _ in self.visited] or [first.starts])
        second = self._round(self.rng.choice(states, count), held, keeps_states=True)
        both = first.joined(second)
        evidence, end, pool = self._most_suspicious(both)
        for times, needed in _FURTHER_ROUNDS if evidence > _SUSPICIOUS else ():
            rows = self.rng.choice(pool, times * count)
            found = self._round(both.starts[rows], both.held[rows])
            evidence = float(_evidence(len(rows), found.seen[end].sum(), found.allowed[end].sum()))
            if evidence > math.log(len(_FURTHER_ROUNDS) / risk):
                return self._told(found, end)
            if evidence < needed:
                break
        return None


def _links_not_assumed(record: ResultRecord, system: System, action: int, states: Floats, seed: int) -> Iterator[str]:
    from abstraction.methods.dependence import coupled_in, noise_at, parents_at

    axes, samples, states = system.axes, record._samples, states[:: len(system.axes)]
    parents = parents_at(system, action, states, seed)
    for axis, parent in np.argwhere(parents) if not parents.all() else ():
        if axes[parent] not in record.details["depends_on"][axes[axis]]:
            yield f"{axes[axis]} depends on {axes[parent]}"
    if samples and samples.dependence:
        # At one state, since the states alone could link the sizes of two noises. A little more noise breaks ties.
        noise = noise_at(system, action, np.tile(states[0], (max(len(states), _FEWEST_ROWS), 1)), seed)
        noise += 1e-9 * np.ptp(system.domain, axis=1) * stream(seed, "ties").standard_normal(noise.shape)
        coupled = coupled_in(noise, RISK / len(system.actions))
        for one, other in np.argwhere(coupled):
            if not any({one, other} <= set(group) for group in samples.dependence.groups()):
                yield f"the noise of {axes[one]} depends on that of {axes[other]}"


def _failed_assumptions(
    job: Job, system: System, record: ResultRecord, visited: Sequence[tuple[Floats, int]], steps: int
) -> Iterator[str]:
    """Each action is tried where the runs took it, and in equal measure wherever they went."""
    rng, actions, samples = stream(job.seed, "dwelling"), len(system.actions), record._samples
    states = np.concatenate([own for own, _ in visited])
    taken = np.repeat([action for _, action in visited], [len(own) for own, _ in visited])
    rows = rng.integers(len(states), size=max(steps, 2 * actions))
    states, taken = states[rows], np.where(np.arange(len(rows)) % 2, np.arange(len(rows)) // 2 % actions, taken[rows])
    shape = _CALLS, max(steps // 2 // _CALLS, _FEWEST_ROWS)
    try:
        probe(system.simulator(taken[0]), system.domain, states[0], shape, job.seed, 1)
    except DependentSteps as error:
        yield str(error)
    for action, name in enumerate(system.actions):
        own, where = states[taken == action], "Where runs dwell" + f", with action {name!r}" * (name is not None)
        if samples and samples.additive:
            for state in stray_states(system, samples.additive, action, own, job.seed):
                place = ", ".join(f"{value:.6g}" for value in state)
                yield f'{where}, a step from [{place}] is not the tabulated mean plus the usual noise. Try "npe".'
        if any("factors" in (part.sharpening or {}) for part in parts_of(record)):
            for link in _links_not_assumed(record, system, action, own, job.seed):
                yield f"{where}, {link}, which the states across the domain did not show."


def _failure(job: Job, system: System, record: ResultRecord, trials: dict[str, Trial], is_sampled: bool) -> str:
    """The warning, if a test fails."""
    steps = record.details["samples"] // _SAMPLES_PER_STEP if is_sampled else _STEPS_WITHOUT_SAMPLES
    steps, starts = min(max(steps, _FEWEST_STEPS), _MOST_STEPS), list(job.spec.starts.values())
    if not is_sampled:
        system.require_independent_steps()
    boxes, contradiction = np.array([system.domain] * (3 * len(starts) or 1) + starts), ""
    for text, trial in trials.items():
        if clash := trial.clash(boxes, steps // len(trials), RISK / len(trials)):
            contradiction = f"Simulation contradicts the bounds on {text}, so they have no guarantee: {clash}."
            break
    visited = [own for trial in trials.values() for own in trial.visited]
    failed = next(_failed_assumptions(job, system, record, visited, steps), "") if is_sampled and visited else ""
    if contradiction:
        return f"{contradiction} {failed or likely_cause(job, system)}"
    return failed and f"{failed} The result has no guarantee."


def audited(job: Job, system: System, solved: Solved, tested: Collection[int] | None = None) -> ResultRecord:
    """All properties rest on the same assumptions, so they lose their guarantee together."""
    parts, is_sampled = parts_of(solved.record), METHODS[job.method].source_in(system) == "simulator"
    trials = {
        part.property: Trial(
            system,
            Monitor(asked.query, solved.partition, solved.thresholds[number]),
            enclosure_of(part),
            part.strategy,
            stream(job.seed, "across the domain", number),
        )
        for number, (asked, part) in enumerate(zip(job.spec.properties, parts, strict=True))
        if asked.query and part.guarantee != ESTIMATE and (tested is None or number in tested)
    }
    if not (trials and (system.step or (is_sampled and system.dynamics))):
        return solved.record
    try:
        failure = _failure(job, system, solved.record, trials, is_sampled)
    except InputError as error:
        if not is_sampled:  # The bounds do not rest on the simulator.
            warn(f"The bounds were not tested on fresh runs. {error}")
            return solved.record
        failure = f"The bounds could not be tested on fresh runs, so they have no guarantee. {error}"
    if failure:
        warn(failure)
    outcome = {"simulation": {"runs": sum(trial.runs for trial in trials.values()), "passed": not failure}}
    return joined(
        replace(part, guarantee=ESTIMATE if failure else part.guarantee, details=part.details | outcome)
        for part in parts
    )
