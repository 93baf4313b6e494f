"""How often runs of the real system meet a path formula: simulated in closed loop, or read off a log."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from abstraction.estimation.confidence import clopper_pearson
from abstraction.imdp.model import OUTSIDE
from abstraction.imdp.partition import Partition
from abstraction.imdp.strategy import Strategy
from abstraction.logs.log import Log
from abstraction.runtime.arrays import Bounds, Column, Floats, Ints, Mask, widths
from abstraction.runtime.calls import CHUNK_ROWS, stream
from abstraction.runtime.parallel import Chunk, Workers
from abstraction.space.grid import Grid
from abstraction.system.system import System
from checkers.logic.formula import (
    Constant,
    Junction,
    Label,
    LongRun,
    LtlPath,
    Not,
    PathFormula,
    Query,
    Span,
    State,
    Threshold,
)
from checkers.logic.ltl import ACCEPTS, REJECTS, START, LazyAutomaton, as_ltl
from checkers.verifiers.simulation import Fates, Move, moves_of, simulate
from checkers.verifiers.simulation_jit import FAILED

# Of each test on a simulator. It is so small that no guarantee is withdrawn by chance.
FALSE_ALARM = 1e-6
# Runs are pooled by their bounds between these values, which lie closer where a binomial count is more telling.
POOL_EDGES = (0.003, 0.02, 0.1, 0.3, 0.7, 0.9, 0.98, 0.997)
# A run with no step bound ends here, and then counts both ways. A log's are shorter, so that many fit in it.
UNBOUNDED_STEPS, _UNBOUNDED_LOG_STEPS = 1000, 50
_LEAST_WEIGHT = 1e-3  # A discounted run ends when this part of its weight is left.
# Stretches this long keep most runs whole.
_THINNED_STRETCH = 500
# Three in ten are held out, from all over the log, so that a slow drift falls on both parts.
_STRETCHES, _HELD_OUT = 10, (2, 5, 8)


def weight_from(span: Span | LongRun, step: int) -> float:
    """How many times a step's reward counts, over that step and all later ones."""
    if isinstance(span, Span):
        return 1 if span.at_last_step else span.steps - step
    return span.discount**step / (1 - span.discount) if span.discount else 1


class ClosedLoop(NamedTuple):
    """A system under a strategy. `choose(step, runs, points, cells)` gives one of that many `actions` for each run.

    A `move` to NaN ends a run unseen.
    """

    actions: int
    choose: Callable[[int, Ints, Floats, Ints], Ints]
    move: Move

    def fates(self, goes_on: Mask, actions: Ints | int) -> Fates:
        return Fates(np.arange(len(goes_on)), np.where(goes_on, actions, FAILED), np.arange(self.actions))


@dataclass(frozen=True)
class Monitor:
    """Follows runs, and tells what each comes to for one query.

    A label is evaluated as it was written. An inner threshold goes by the cell's verdict, which may be unknown.
    """

    query: Query
    partition: Partition
    thresholds: Mapping[Threshold, tuple[Mask, Mask]]

    @property
    def grid(self) -> Grid:
        return self.partition.grid

    @cached_property
    def _automaton(self) -> LazyAutomaton:
        path = self.query.path
        assert isinstance(path, PathFormula | LtlPath)
        return LazyAutomaton(path.formula if isinstance(path, LtlPath) else as_ltl(path))

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_automaton"}

    def _in_region(self, name: str, points: Floats, cells: Ints) -> Mask:
        return cells >= self.grid.size if name == OUTSIDE else self.partition.regions[name].contains(points)

    def _holds(self, formula: State, points: Floats, cells: Ints) -> Mask:
        """Two rows: the points at which the formula surely holds, and those at which it possibly does."""
        match formula:
            case Constant(value):
                return np.full((2, len(points)), value)
            case Label(name):
                return np.tile(self._in_region(name, points, cells), (2, 1))
            case Not(operand):
                return ~self._holds(operand, points, cells)[::-1]
            case Junction(every, operands):
                return (np.all if every else np.any)([self._holds(part, points, cells) for part in operands], axis=0)
            case Threshold():
                return np.array(self.thresholds[formula])[:, cells]

    def _operand(self, formula: State, points: Floats, cells: Ints) -> Mask:
        holds = self._holds(formula, points, cells)
        unseen = np.isnan(points[:, 0])
        return np.array([holds[0] & ~unseen, holds[1] | unseen])

    def _is_lost(self, points: Floats, cells: Ints) -> Mask:
        """Whether nothing is known of what follows."""
        return np.isnan(points[:, 0]) | (self.partition.outside_unknown & (cells >= self.grid.size))

    def _read(self, memories: Ints, points: Floats, cells: Ints) -> Ints:
        """The automaton's next states, by what surely holds and by what possibly does. A run that stops is decided."""
        automaton, stops, is_lost = self._automaton, cells >= self.grid.size, self._is_lost(points, cells)
        truths = np.array([self._operand(atom, points, cells) for atom in automaton.atoms])
        found = np.array([automaton.after(memories[row], truths[:, row]) for row in (0, 1)])
        for row in (0, 1) if stops.any() else ():
            found[row, stops] = automaton.at_last(
                found[row, stops], np.where(is_lost, bool(row), truths[:, row])[:, stops]
            )
        return found

    def at_first(self, points: Floats) -> Column:
        """What the operands come to at the start of a run, in some rows. X does not look there."""
        cells, path = self.partition.borders.states_at(self.grid, points), self.query.path
        if self.query.is_general_ltl:
            return np.zeros((1, len(points)), bool)
        if not isinstance(path, PathFormula):
            return self._read(np.full((2, len(points)), START), points, cells)
        operands = [Constant(True)] if path.stay is None else [path.stay, path.goal]
        return np.vstack([self._operand(operand, points, cells) for operand in operands])

    def _until(self, path: PathFormula, starts: Floats, loop: ClosedLoop, steps: int) -> Mask:
        met, going = np.zeros((2, len(starts)), dtype=bool), np.ones((2, len(starts)), dtype=bool)

        def decide(step: int, runs: Ints, points: Floats) -> Fates:
            cells, own = self.partition.borders.states_at(self.grid, points), going[:, runs]
            if path.stay is not None or step:  # X looks at nothing before its step.
                met[:, runs] |= own & self._operand(path.goal, points, cells)
                own &= self._operand(path.stay or Constant(False), points, cells) & ~met[:, runs]
            if self.partition.outside_unknown and step < steps:
                met[1, runs] |= own[1] & (cells >= self.grid.size)
            going[:, runs] = own = own & (cells < self.grid.size)
            return loop.fates(
                np.asarray(own.any(axis=0)), loop.choose(step, runs, points, cells) if step < steps else 0
            )

        simulate(starts, np.arange(len(starts)), loop.actions, steps, loop.move, decide)
        met[1] |= going[1] & (path.steps is None)
        return met

    def _by_automaton(self, starts: Floats, loop: ClosedLoop, steps: int) -> Column:
        memories, earned = np.full((2, len(starts)), START), np.zeros((2, len(starts)))
        reward = None if self.query.reward is None else self.partition.reward(self.query.reward)

        def decide(step: int, runs: Ints, points: Floats) -> Fates:
            cells = self.partition.borders.states_at(self.grid, points)
            memories[:, runs] = own = self._read(memories[:, runs], points, cells)
            is_live, actions = own >= START, loop.choose(step, runs, points, cells) if step < steps else 0
            if reward and step < steps:
                earned[:, runs] += np.where(is_live, reward.at(points, np.asarray(actions)), 0)
            return loop.fates(np.asarray(is_live.any(axis=0)), actions)

        simulate(starts, np.arange(len(starts)), loop.actions, steps, loop.move, decide)
        sure, possible = memories[0] == ACCEPTS, memories[1] != REJECTS
        if self.query.is_total:  # Only a run that has stopped is known to earn no more.
            return np.array([earned[0], np.where(possible | self.partition.outside_unknown, np.inf, earned[0])])
        return np.where([possible, sure], earned[::-1], np.inf) if reward else np.array([sure, possible])

    def _over_span(self, span: Span | LongRun, starts: Floats, loop: ClosedLoop, steps: int) -> Floats:
        """What is still to come after those steps may be anything that a step can earn."""
        assert self.query.reward is not None
        at_last_step, discount = (span.at_last_step, 1.0) if isinstance(span, Span) else (False, span.discount or 1.0)
        reward, earned = self.partition.reward(self.query.reward), np.zeros((2, len(starts)))
        unknown = np.array(self.partition.reward_beyond(self.query.reward) or reward.range_on(self.grid))
        if not (at_last_step or self.partition.outside_unknown):  # A run that the log cuts short may yet stop.
            unknown = np.sort([*reward.range_on(self.grid), 0])[[0, -1]]

        def decide(step: int, runs: Ints, points: Floats) -> Fates:
            cells = self.partition.borders.states_at(self.grid, points)
            inside = cells < self.grid.size
            actions = loop.choose(step, runs, points, cells) if step < steps else np.zeros(len(runs), np.int64)
            if (step == steps) == at_last_step:
                earned[:, runs[inside]] += discount**step * reward.at(points[inside], actions[inside])
            if at_last_step:
                earned[:, runs[~inside]] = unknown[:, None]
            elif weight := weight_from(span, step):
                earned[:, runs[self._is_lost(points, cells) | (inside & (step == steps))]] += unknown[:, None] * weight
            return loop.fates(inside, actions)

        simulate(starts, np.arange(len(starts)), loop.actions, steps, loop.move, decide)
        return earned

    def outcomes(self, starts: Floats, loop: ClosedLoop, most_steps: int) -> Column:
        """Two rows: the runs that surely met the formula, and possibly. For a reward, the least and most of each."""
        path = self.query.path
        steps = most_steps if path.steps is None else path.steps
        if (
            self.query.is_average or self.query.is_general_ltl
        ):  # The runs decide nothing, but other tests look where they went.
            self._until(PathFormula(Constant(True), Constant(False), None), starts, loop, steps)
            return np.tile([[False], [True]] if self.query.reward is None else [[-np.inf], [np.inf]], len(starts))
        if isinstance(path, LongRun) and path.discount:
            steps = min(steps, math.ceil(math.log(_LEAST_WEIGHT, path.discount)))
        if isinstance(path, Span | LongRun):
            return self._over_span(path, starts, loop, steps)
        if isinstance(path, PathFormula) and self.query.reward is None:
            found: Column = self._until(path, starts, loop, steps)
        else:
            found = self._by_automaton(starts, loop, steps)
        return ~found[::-1] if path.negated else found


class Tally(NamedTuple):
    """For each cell: the runs that started there, and how many surely and possibly met the formula.

    For a reward those two are sums of what they earned, at least and at most. `squares` then has two rows with the
    sums of their squares, and `span` is the range of all that is finite.
    """

    runs: Ints
    sure: Column
    possible: Column
    squares: Floats = np.empty(0)
    span: Floats = np.zeros(2)

    @classmethod
    def of(cls, cells: Ints, outcomes: Column, size: int) -> "Tally":
        runs = np.bincount(cells, minlength=size)
        if outcomes.dtype == bool:
            return cls(
                runs, np.bincount(cells[outcomes[0]], minlength=size), np.bincount(cells[outcomes[1]], minlength=size)
            )
        sums, squares = (
            np.array([np.bincount(cells, row, size) for row in outcomes**power], float) for power in (1, 2)
        )
        finite = np.append(outcomes[np.isfinite(outcomes)], 0)
        return cls(runs, sums[0], sums[1], squares, np.array([finite.min(), finite.max()]))

    def plus(self, other: "Tally") -> "Tally":
        span = np.array([min(self.span[0], other.span[0]), max(self.span[1], other.span[1])])
        return Tally(
            self.runs + other.runs,
            self.sure + other.sure,
            self.possible + other.possible,
            self.squares + other.squares,
            span,
        )

    def bounds(self, risk: float) -> Bounds:
        """Confidence bounds that each fail with that risk. For a reward, no run may earn far more than these did."""
        if not len(self.squares):
            return clopper_pearson(self.sure, self.runs, risk)[0], clopper_pearson(self.possible, self.runs, risk)[1]
        # The empirical Bernstein bound of Maurer and Pontil.
        runs = np.maximum(self.runs, 2)
        means, rate = np.array([self.sure, self.possible]) / runs, np.log(2 / risk) / (runs - 1)
        variances = widths(means**2, self.squares / runs).clip(0)
        margins = np.where(np.isinf(means), 0, np.sqrt(2 * variances * rate) + 7 / 3 * np.ptp(self.span) * rate)
        lower, upper = np.where(self.runs > 1, [means[0] - margins[0], means[1] + margins[1]], [[-np.inf], [np.inf]])
        return lower, upper


def closed_loop(system: System, strategy: Strategy | None, rng: np.random.Generator) -> ClosedLoop:
    tracker, memories = strategy and strategy._tracker, np.zeros(0, np.int64)

    def choose(step: int, runs: Ints, points: Floats, cells: Ints) -> Ints:
        nonlocal memories
        if strategy is None:  # The bounds are over all strategies, so any one must lie within them.
            return rng.integers(len(system.actions), size=len(cells))
        if not (tracker and tracker.boxes):
            return strategy.choices[0 if strategy.stationary else min(step, len(strategy.choices) - 1)][cells]
        memories = memories if step else np.zeros(len(runs), np.int64)
        memories[runs] = tracker.after(memories[runs], np.minimum(tracker.boxes.locate(points), tracker.boxes.size - 1))
        return strategy.choices[tracker.row(memories[runs]), cells]

    return ClosedLoop(len(system.actions), choose, moves_of(system, rng))


def _simulate(system: System, monitor: Monitor, strategy: Strategy | None, runs: int, seed: int, index: int) -> Chunk:
    grid, rng = monitor.grid, stream(seed, "closed loop", index)
    cells = np.arange(index * CHUNK_ROWS, min((index + 1) * CHUNK_ROWS, runs * grid.size)) // runs
    starts = rng.uniform(grid.lows[cells], grid.highs[cells])
    return Tally.of(cells, monitor.outcomes(starts, closed_loop(system, strategy, rng), UNBOUNDED_STEPS), grid.size)


def simulated(
    system: System, monitor: Monitor, strategy: Strategy | None, runs: int, seed: int, workers: Workers
) -> Tally:
    """The tally of that many runs from uniform points of each cell."""
    job = partial(_simulate, replace(system, log=None), monitor, strategy, runs, seed)
    chunks = replace(workers, checkpoints=None).sample(
        job, -(-runs * monitor.grid.size // CHUNK_ROWS), "Simulating", None
    )
    return reduce(Tally.plus, (Tally(*chunk) for chunk in chunks))


def held_out(log: Log) -> Mask:
    """The transitions to test on: three stretches in ten."""
    return np.isin(np.arange(len(log.states)) * _STRETCHES // len(log.states), _HELD_OUT)


def split(log: Log) -> tuple[Log, Log]:
    """The part to build from, and the part that is held out."""
    return log.select(~held_out(log)), log.select(held_out(log))


def is_at_levels(log: Log) -> Mask:
    """Whether each step has the inputs of some action. Bounds say nothing of the others."""
    return log.action_indices >= 0


def at_levels(log: Log) -> Log:
    return log if log.inputs is None else log.select(is_at_levels(log))


def thinned(log: Log, most: int) -> Log:
    """About that many transitions, in stretches from all over the log."""
    every = -(-len(log.states) // most)
    return log.select(np.arange(len(log.states)) // _THINNED_STRETCH % every == 0)


def length(monitor: Monitor) -> int:
    """How many steps of a log a run may take."""
    return _UNBOUNDED_LOG_STEPS if monitor.query.path.steps is None else monitor.query.path.steps


def remaining(log: Log, rows: Ints) -> Ints:
    """How many steps the log goes on for, from each."""
    last = np.flatnonzero(~log.continues)
    return last[np.searchsorted(last, rows)] - rows + 1


def apart(log: Log, monitor: Monitor, rows: Ints) -> Ints:
    """The positions among `rows` of runs that do not overlap, from the first on."""
    following = np.searchsorted(rows, rows + np.minimum(remaining(log, rows), max(length(monitor), 1))).tolist()
    chosen, at = [], 0
    while at < len(rows):
        chosen.append(at)
        at = following[at]
    return np.array(chosen, dtype=np.int64)


def along(log: Log, monitor: Monitor, rows: Ints) -> Column:
    """The outcomes of the runs that start in those rows. One that the log cuts short counts both ways."""
    left = remaining(log, rows)

    def move(step: int, action: int, runs: Ints, points: Floats) -> Floats:
        seen = step < left[runs]
        return np.where(seen[:, None], log.following[np.where(seen, rows[runs] + step, 0)], np.nan)

    def choose(step: int, runs: Ints, points: Floats, cells: Ints) -> Ints:
        return log.action_indices[np.minimum(rows[runs] + step, len(log.states) - 1)].clip(0)

    return monitor.outcomes(log.states[rows], ClosedLoop(len(log.actions), choose, move), length(monitor))


def logged(log: Log, monitor: Monitor) -> Tally:
    """The tally of the runs in a log. Those from one cell do not overlap, so that they are independent."""
    grid, cells = monitor.grid, monitor.grid.locate(log.states)
    usable = np.flatnonzero(cells < grid.size)
    ends = usable + np.minimum(remaining(log, usable), length(monitor))
    free_from, chosen = np.zeros(grid.size, dtype=np.int64), []
    for row, cell, end in zip(usable.tolist(), cells[usable].tolist(), ends.tolist(), strict=True):
        if row >= free_from[cell]:
            chosen.append(row)
            free_from[cell] = end
    rows = np.array(chosen, dtype=np.int64)
    return Tally.of(cells[rows], along(log, monitor, rows), grid.size)
