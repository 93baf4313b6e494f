"""One end of any objective, on one level."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from abstraction.lattice.boxes import Lattice
from abstraction.lattice.discretisation import Level, Range, Step
from abstraction.layout import Layout
from abstraction.rewards.function import RewardFunction
from abstraction.runtime.arrays import Bounds, Floats, Ints
from abstraction.runtime.errors import NotSharpened
from abstraction.runtime.limits import MAX_SWEEPS
from abstraction.runtime.parallel import Spread
from checkers.lattice.recursion import until_goal, value_iteration
from checkers.lattice.recursion.backup import Backup, Bound
from checkers.lattice.recursion.by_parts import by_parts
from checkers.lattice.recursion.guide import Guide
from checkers.lattice.recursion.objective import Objective
from checkers.lattice.recursion.value_iteration import Effort, Solved
from checkers.problem import MAX, MIN, Direction, Problem


class SamplingError(Protocol):
    def margins(self, fine: Lattice, objectives: Sequence[Objective], ends: Sequence[Solved]) -> list[Bounds]:
        """For each objective and box: the margin to add, and about how much the steps have added already."""


@dataclass(frozen=True, kw_only=True)
class Context:
    """What the checkers of all levels share. `work` is the most nanoseconds for one unbounded value."""

    layout: Layout
    guide: Callable[[Problem], Guide] | None
    band: SamplingError | None
    starts: Floats
    spread: Spread
    work: float
    timeout: float
    evaluates_strategy: bool = True
    has_several_horizons: bool = False

    @property
    def actions(self) -> int:
        return len(self.layout.actions)


class Solver:
    """The bounds of one level, with no margins."""

    def __init__(self, level: Level, context: Context) -> None:
        self.level, self.lattice, self.context = level, level.lattice, context
        self._ceilings: dict[RewardFunction, float] = {}
        self._begun: dict[object, value_iteration.Begun] = {}

    @cached_property
    def step(self) -> Step:
        return self.level.prepare()

    def objective(self, problem: Problem, after_leaving: Direction | None = None) -> Objective:
        return Objective.of(problem, self.context.layout, self.lattice.boxes.size, after_leaving)

    def _part(self, objective: Objective, given: Ints | None, guide: Guide | None, starts: Floats) -> Solved:
        context, sweeps = self.context, min(int(self.context.work / self.level.work), MAX_SWEEPS)
        step = self.level.held(self.step) if objective.holds_ranges and self.level.held else self.step
        backup_of = partial(Backup, self.lattice, step, context.actions, spread=context.spread, starts=starts)
        level, is_pruned = self.level, context.actions >= value_iteration.MANY_ACTIONS
        effort = Effort(
            sweeps=sweeps,
            deadline=time.monotonic() + context.timeout,
            tolerance=level.tolerance,
            evaluates_strategy=context.evaluates_strategy,
            least_share=1.0 if level.steps_all_boxes else level.table_work / level.work * is_pruned,
        )
        if objective.reward is None or objective.within.most < math.inf:
            begun = self._begun if context.has_several_horizons and objective.is_plain else None
            return value_iteration.solve(backup_of(objective), effort, guide, given, begun)
        largest = objective.reward.range_on(self.lattice.cells).most
        return until_goal.solve(backup_of, objective, largest or 1.0, effort, given)

    def _with_memory(self, objective: Objective, given: Ints | None) -> Solved:
        assert objective.memory is not None
        starts, choices = self.context.starts, np.zeros((objective.memory.live, self.lattice.cells.size), np.int32)
        first, parts = objective.memory.after(0)[self.lattice.boxes.locate(starts)], []

        def solve(part: Objective, memories: Ints) -> Bound:
            points = np.column_stack([np.searchsorted(memories, first), starts])[np.isin(first, memories)]
            own = None if given is None else given[memories].reshape(1, -1)
            found = self._part(part, own, None, points if len(memories) > 1 else points[:, 1:])
            if found.choices is not None:
                choices[memories] = found.choices.reshape(len(memories), -1)
            parts.append(replace(found, bound=found.bound.part(np.arange(0)), passes=found.passes * len(memories)))
            return found.bound

        return Solved(
            bound=by_parts(objective, self.lattice, solve),
            choices=choices if any(part.choices is not None for part in parts) else None,
            sweeps=sum(part.sweeps for part in parts),
            passes=sum(part.passes for part in parts),
            duration=sum(part.duration for part in parts),
            settled=all(part.settled for part in parts),
            ceiling=max((part.ceiling for part in parts), default=0.0),
        )

    def capped(self, objective: Objective) -> Objective:
        """A reward until a goal, with a range that holds its upper bounds. A capped value is a lower bound."""
        if objective.reward is None or objective.within.most < math.inf:
            return objective
        if objective.reward not in self._ceilings:
            self.solve(replace(objective, adversary=MAX))
        return replace(objective, within=Range(0.0, 2.0 ** math.ceil(math.log2(self._ceilings[objective.reward] or 1))))

    def solve(self, objective: Objective, given: Ints | None = None, guide: Guide | None = None) -> Solved:
        """It follows the `given` strategy, if there is one."""
        own = self.capped(objective) if objective.adversary is MIN else objective
        found = self._with_memory(own, given) if own.memory else self._part(own, given, guide, self.context.starts)
        if own.reward and own.within.most == math.inf:
            self._ceilings[own.reward] = max(self._ceilings.get(own.reward, 0), found.ceiling)
        return found

    def _require_finite(self, problem: Problem) -> None:
        boxes, memory = self.lattice.boxes.size, self.objective(problem).memory
        states = np.append(np.arange(boxes), boxes + self.context.layout.borders.open_exits)
        fails = ~problem.goal[states] & (((states >= boxes) & (memory is None)) | ~problem.undecided[states])
        if fails.any() or (
            memory and (memory.table[: memory.live, np.unique(memory.letters[states])] > memory.accepting).any()
        ):
            raise NotSharpened(
                "a run can miss the goal for good, and only the interval MDP tells where that makes the value infinite"
            )

    def __call__(self, problem: Problem, given: Solved | None = None, after_leaving: Direction | None = None) -> Solved:
        if problem.reward is not None and problem.steps is None and problem.adversary is MAX:
            self._require_finite(problem)
        guide = self.context.guide(problem) if self.context.guide and problem.is_pctl else None
        return self.solve(self.objective(problem, after_leaving), given.choices if given else problem.given, guide)
