"""What becomes of runs of the real system: whether each meets a path formula, or what it earns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from abstraction.grid import Grid
from abstraction.imdp import OUTSIDE
from abstraction.layout import Layout
from abstraction.runtime.arrays import Column, Floats, Ints, Mask
from checkers.logic.automaton import ACCEPTS, REJECTS, START, LazyAutomaton
from checkers.logic.formula import Constant, Junction, Label, LtlPath, Not, PathFormula, Query, Span, State, Threshold
from checkers.logic.ltl import as_ltl
from checkers.runs.simulation import Fates, Move, simulate
from checkers.runs.simulation_kernels import FAILED


class ClosedLoop(NamedTuple):
    """`choose(step, runs, points, cells)` gives one of that many `actions` for each run.

    A `move` to NaN ends a run unseen.
    """

    actions: int
    choose: Callable[[int, Ints, Floats, Ints], Ints]
    move: Move

    def fates(self, goes_on: Mask, actions: Ints | int) -> Fates:
        return Fates(np.arange(len(goes_on)), np.where(goes_on, actions, FAILED), np.arange(self.actions))


@dataclass(frozen=True)
class Monitor:
    """A label is evaluated as it was written. An inner threshold goes by the cell's verdict, which may be unknown."""

    query: Query
    layout: Layout
    thresholds: Mapping[Threshold, tuple[Mask, Mask]]

    @property
    def grid(self) -> Grid:
        return self.layout.grid

    @cached_property
    def _automaton(self) -> LazyAutomaton:
        path = self.query.path
        assert not isinstance(path, Span)
        return LazyAutomaton(path.formula if isinstance(path, LtlPath) else as_ltl(path))

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_automaton"}

    def _in_region(self, name: str, points: Floats, cells: Ints) -> Mask:
        return cells >= self.grid.size if name == OUTSIDE else self.layout.regions[name].contains(points)

    def _holds(self, formula: State, points: Floats, cells: Ints) -> Mask:
        """Two rows: surely, and possibly."""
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
        return np.isnan(points[:, 0]) | (self.layout.outside_unknown & (cells >= self.grid.size))

    def _read(self, memories: Ints, points: Floats, cells: Ints) -> Ints:
        """Two rows, by what surely holds and by what possibly does. A run that stops is followed to its end."""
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
        cells, path = self.layout.borders.states_at(self.grid, points), self.query.path
        if not isinstance(path, PathFormula):
            return self._read(np.full((2, len(points)), START), points, cells)
        operands = [Constant(True)] if path.stay is None else [path.stay, path.goal]
        return np.vstack([self._operand(operand, points, cells) for operand in operands])

    def _until(self, path: PathFormula, starts: Floats, loop: ClosedLoop, steps: int) -> Mask:
        met, going = np.zeros((2, len(starts)), dtype=bool), np.ones((2, len(starts)), dtype=bool)

        def decide(step: int, runs: Ints, points: Floats) -> Fates:
            cells, own = self.layout.borders.states_at(self.grid, points), going[:, runs]
            if path.stay is not None or step:  # X looks at nothing before its step.
                met[:, runs] |= own & self._operand(path.goal, points, cells)
                own &= self._operand(path.stay or Constant(False), points, cells) & ~met[:, runs]
            if self.layout.outside_unknown and step < steps:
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
        reward = None if self.query.reward is None else self.layout.reward(self.query.reward)

        def decide(step: int, runs: Ints, points: Floats) -> Fates:
            cells = self.layout.borders.states_at(self.grid, points)
            memories[:, runs] = own = self._read(memories[:, runs], points, cells)
            is_live, actions = own >= START, loop.choose(step, runs, points, cells) if step < steps else 0
            if reward and step < steps:
                earned[:, runs] += np.where(is_live, reward.at(points, np.asarray(actions)), 0)
            return loop.fates(np.asarray(is_live.any(axis=0)), actions)

        simulate(starts, np.arange(len(starts)), loop.actions, steps, loop.move, decide)
        sure, possible = memories[0] == ACCEPTS, memories[1] != REJECTS
        if self.query.is_total:  # Only a run that has stopped is known to earn no more.
            return np.array([earned[0], np.where(possible | self.layout.outside_unknown, np.inf, earned[0])])
        return np.where([possible, sure], earned[::-1], np.inf) if reward else np.array([sure, possible])

    def _over_span(self, span: Span, starts: Floats, loop: ClosedLoop) -> Floats:
        assert self.query.reward is not None
        reward, earned = self.layout.reward(self.query.reward), np.zeros((2, len(starts)))
        unknown = np.array(self.layout.reward_beyond(self.query.reward) or reward.range_on(self.grid))
        if not (span.at_last_step or self.layout.outside_unknown):  # A run that the log cuts short may yet stop.
            unknown = np.sort([*reward.range_on(self.grid), 0])[[0, -1]]

        def decide(step: int, runs: Ints, points: Floats) -> Fates:
            cells = self.layout.borders.states_at(self.grid, points)
            inside = cells < self.grid.size
            actions = loop.choose(step, runs, points, cells) if step < span.steps else np.zeros(len(runs), np.int64)
            if (step == span.steps) == span.at_last_step:
                earned[:, runs[inside]] += reward.at(points[inside], actions[inside])
            if span.at_last_step:
                earned[:, runs[~inside]] = unknown[:, None]
            elif step < span.steps:
                earned[:, runs[self._is_lost(points, cells)]] += unknown[:, None] * (span.steps - step)
            return loop.fates(inside, actions)

        simulate(starts, np.arange(len(starts)), loop.actions, span.steps, loop.move, decide)
        return earned

    def outcomes(self, starts: Floats, loop: ClosedLoop, most_steps: int) -> Column:
        """Two rows: the runs that surely met the formula, and possibly. For a reward, the least and most of each."""
        path = self.query.path
        steps = most_steps if path.steps is None else path.steps
        if isinstance(path, Span):
            return self._over_span(path, starts, loop)
        if isinstance(path, PathFormula) and self.query.reward is None:
            found: Column = self._until(path, starts, loop, steps)
        else:
            found = self._by_automaton(starts, loop, steps)
        return ~found[::-1] if path.negated else found
