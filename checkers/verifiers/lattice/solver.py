"""One end of any objective, on one level.

If from everywhere a run goes on for k more steps with a chance of at most p, it takes at most k / (1 - p) on average.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from abstraction.facts import Obstacle, Refusal
from abstraction.imdp.partition import Partition
from abstraction.imdp.rewards import RewardFunction
from abstraction.operators.operator import Level, Operator
from abstraction.runtime.arrays import Bounds, Floats, Ints
from abstraction.runtime.errors import NotSharpened
from abstraction.runtime.limits import MAX_SWEEPS
from abstraction.runtime.parallel import Spread
from abstraction.space.lattice import Lattice, Range
from checkers.problem import MAX, MIN, Direction, Problem
from checkers.verifiers.lattice import value_iteration
from checkers.verifiers.lattice.bellman import BellmanOperator, Bound, Objective
from checkers.verifiers.lattice.long_run import RelativeValues
from checkers.verifiers.lattice.value_iteration import Effort, ImdpBounds, Solved, ceiling_above

# Going on to a smaller chance would take more sweeps than the lower start saves.
_SMALL_CHANCE, _STALLED = 0.5, 1e-9


def _gathered(known: dict[int, Bound], after: Ints, terms: int) -> Bound:
    """The bound in each box of the automaton's state that follows it, or 0 where that is not known yet."""
    bound = Bound.constant(np.zeros(len(after)), terms)
    for memory in known.keys() & np.unique(after).tolist():
        rows = np.flatnonzero(after == memory)
        bound.put(rows, known[memory].part(rows))
    return bound


def by_parts(objective: Objective, on: Lattice, solve: Callable[[Objective, Ints], Bound]) -> Bound:
    """The bound for a run that starts in each box. `solve(part, memories)` bounds all boxes of each of those."""
    memory, boxes = objective.memory, on.boxes.size
    assert memory is not None
    success = float(objective.reward is None)
    known = {
        state: Bound.constant(np.full(boxes, objective.sign * (value - objective.origin)), on.terms)
        for state, value in ((memory.acceptance.accepting, success), (memory.acceptance.rejecting, 0.0))
    }
    last_use = {
        int(following): at
        for at, component in enumerate(memory.components)
        for following in memory.table[component].flat
    }
    for at, component in enumerate(memory.components):
        after, places = memory.after(component), np.full(len(memory.table), -1)
        places[component], is_box = np.arange(len(component)), np.arange(len(memory.letters)) < boxes
        part = replace(
            objective,
            memory=None,
            final=success * (after == memory.acceptance.accepting) * ~is_box - objective.origin,
            is_open=memory.entered[component][:, memory.letters] & is_box,
            update=np.where(is_box, places[after], places[component, None]),
            onward=np.array([_gathered(known, row[:boxes], on.terms).function for row in after]),
            steps=None if memory.is_cyclic(component) else 1,
        )
        bound = solve(part, component)
        known |= {
            int(one): bound.part(slice(place * boxes, (place + 1) * boxes)) for place, one in enumerate(component)
        }
        known = {one: kept for one, kept in known.items() if last_use.get(int(one), 0) > at or one in memory.table[0]}
    return _gathered(known, memory.after(0)[:boxes], on.terms)


def _most_steps(
    bellman_of: Callable[[Objective], BellmanOperator], objective: Objective, effort: Effort, given: Ints | None
) -> tuple[float, int]:
    """The most steps that a run takes on average from anywhere, and the sweeps that it took to tell."""
    onward = None if objective.onward is None else np.zeros_like(objective.onward)
    bellman = bellman_of(
        replace(
            objective, final=objective.is_open.astype(np.float64), reward=None, onward=onward, within=Range(0.0, 1.0)
        )
    )
    current, chance, sweeps = bellman.start(), 1.0, 0
    while chance > _SMALL_CHANCE and sweeps < effort.sweeps and time.monotonic() < effort.deadline:
        if given is not None:
            stepped = bellman.following(current.function, given[0])
        else:
            stepped = bellman.greedy(current.function)[0] if bellman.is_greedy else bellman.envelope(current.function)
        gain = (current.means[bellman.boxes] - stepped.means).max(initial=0)
        current.put(bellman.boxes, stepped)
        chance, sweeps = float(stepped.most.max(initial=0)), sweeps + 1
        if gain < _STALLED:
            break
    if chance >= 1 - _STALLED:
        raise NotSharpened(Refusal(Obstacle.SLOW_GOAL))
    return sweeps / (1 - max(chance, 0)), sweeps


def solve(
    bellman_of: Callable[[Objective], BellmanOperator],
    objective: Objective,
    largest: float,
    effort: Effort,
    given: Ints | None,
) -> Solved:
    """No step earns more than `largest`."""
    later = 0.0 if objective.onward is None else max(float(objective.onward.max()), 0)

    def under(choices: Ints | None, effort: Effort) -> Solved:
        steps, sweeps = (objective.steps, 0) if objective.steps else _most_steps(bellman_of, objective, effort, choices)
        bellman = bellman_of(replace(objective, within=Range(0.0, ceiling_above(later + steps * largest))))
        solved = value_iteration.solve(bellman, effort, None, choices)
        return replace(
            solved, passes=solved.passes + sweeps / (1 if choices is None else bellman.actions), ceiling=bellman.top
        )

    # That ceiling holds for the best strategy, and need not for the one that is found. So this one gets its own.
    solved = under(given, replace(effort, evaluates_strategy=False))
    if objective.steps or given is not None or solved.choices is None or not effort.evaluates_strategy:
        return solved
    evaluated = under(solved.choices, effort)
    return replace(evaluated, passes=solved.passes + evaluated.passes)


class SamplingError(Protocol):
    def margins(self, fine: Lattice, objectives: Sequence[Objective], ends: Sequence[Solved]) -> list[Bounds]:
        """The margin to add, and about how much the steps have added already, by objective and box."""


@dataclass(frozen=True, kw_only=True)
class Context:
    """What the checkers of all levels share. `work` is the most nanoseconds for one unbounded value.

    With an `origin`, which is 0 or 1, probabilities are worked out to a part of their distance from it.
    """

    partition: Partition
    imdp_bounds: Callable[[Problem], ImdpBounds] | None
    band: SamplingError | None
    starts: Floats
    spread: Spread
    work: float
    timeout: float
    evaluates_strategy: bool = True
    has_several_horizons: bool = False
    origin: float | None = None

    @property
    def actions(self) -> int:
        return len(self.partition.actions)


class Solver:
    """The bounds of one level, with no margins."""

    def __init__(self, level: Level, context: Context) -> None:
        self.level, self.lattice, self.context = level, level.lattice, context
        self._ceilings: dict[RewardFunction, float] = {}
        self._begun: dict[object, value_iteration.Begun] = {}

    @cached_property
    def step(self) -> Operator:
        return self.level.prepare()

    def objective(self, problem: Problem, after_leaving: Direction | None = None) -> Objective:
        objective = Objective.of(problem, self.context.partition, self.lattice.boxes.size, after_leaving)
        return objective.less(self.context.origin)

    def _part(self, objective: Objective, given: Ints | None, imdp_bounds: ImdpBounds | None, starts: Floats) -> Solved:
        context, sweeps = self.context, min(int(self.context.work / self.level.work), MAX_SWEEPS)
        step = self.level.held(self.step) if objective.holds_ranges and self.level.held else self.step
        bellman_of = partial(BellmanOperator, self.lattice, step, context.actions, spread=context.spread, starts=starts)
        level, is_pruned = self.level, context.actions >= value_iteration.MANY_ACTIONS
        effort = Effort(
            sweeps=sweeps,
            deadline=time.monotonic() + context.timeout,
            tolerance=level.tolerance,
            is_relative=context.origin is not None,
            evaluates_strategy=context.evaluates_strategy,
            least_share=1.0 if level.steps_all_boxes else level.table_work / level.work * is_pruned,
        )
        if objective.discount:
            values = RelativeValues(self.lattice, step, context.actions, objective, context.spread)
            return values.solve(effort, imdp_bounds, given)
        if objective.reward is None or objective.within.most < math.inf:
            begun = self._begun if context.has_several_horizons and objective.is_plain else None
            return value_iteration.solve(bellman_of(objective), effort, imdp_bounds, given, begun)
        largest = objective.reward.range_on(self.lattice.cells).most
        return solve(bellman_of, objective, largest or 1.0, effort, given)

    def _with_memory(self, objective: Objective, given: Ints | None) -> Solved:
        assert objective.memory is not None
        starts, choices = self.context.starts, np.zeros((objective.memory.live, self.lattice.cells.size), np.int32)
        first, parts = objective.memory.after(0)[self.lattice.boxes.locate(starts)], []

        def solve(part: Objective, memories: Ints) -> Bound:
            points = np.column_stack([np.searchsorted(memories, first), starts])[np.isin(first, memories)]
            strategy = None if given is None else given[memories].reshape(1, -1)
            solved = self._part(part, strategy, None, points if len(memories) > 1 else points[:, 1:])
            if solved.choices is not None:
                choices[memories] = solved.choices.reshape(len(memories), -1)
            parts.append(replace(solved, bound=solved.bound.part(np.arange(0)), passes=solved.passes * len(memories)))
            return solved.bound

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

    def solve(self, objective: Objective, given: Ints | None = None, imdp_bounds: ImdpBounds | None = None) -> Solved:
        """It follows the `given` strategy, if there is one."""
        capped = self.capped(objective) if objective.adversary is MIN else objective
        solved = (
            self._with_memory(capped, given)
            if capped.memory
            else self._part(capped, given, imdp_bounds, self.context.starts)
        )
        if capped.reward and capped.within.most == math.inf:
            self._ceilings[capped.reward] = max(self._ceilings.get(capped.reward, 0), solved.ceiling)
        return solved

    def _require_finite(self, problem: Problem) -> None:
        boxes, memory = self.lattice.boxes.size, self.objective(problem).memory
        states = np.append(np.arange(boxes), boxes + self.context.partition.borders.open_exits)
        fails = ~problem.goal[states] & (((states >= boxes) & (memory is None)) | ~problem.undecided[states])
        if fails.any() or (
            memory
            and (memory.table[: memory.live, np.unique(memory.letters[states])] > memory.acceptance.accepting).any()
        ):
            raise NotSharpened(Refusal(Obstacle.MISSED_GOAL))

    def __call__(self, problem: Problem, given: Solved | None = None, after_leaving: Direction | None = None) -> Solved:
        if problem.may_diverge and problem.adversary is MAX:
            self._require_finite(problem)
        from_model = self.context.imdp_bounds if problem.is_pctl or problem.is_long_run else None
        imdp_bounds = from_model(problem) if from_model else None
        return self.solve(
            self.objective(problem, after_leaving), given.choices if given else problem.given, imdp_bounds
        )
