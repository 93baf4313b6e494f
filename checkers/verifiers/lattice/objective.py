"""What value iteration solves. Until, next, rewards and automata are all instances of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from abstraction.imdp.automaton import Automaton
from abstraction.imdp.partition import Partition
from abstraction.imdp.rewards import RewardFunction
from abstraction.operators.operator import Expectation, Operator
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.space.grid import Grid, discrete_axes, grid_of
from abstraction.space.lattice import Lattice, Range
from checkers.problem import MAX, Direction, Next, Problem


@dataclass(frozen=True, eq=False, kw_only=True)
class Objective:
    """The recursion V(q, s) = reward(a, s) + E V(update(q, s'), s'), for that many `steps` or for ever.

    That holds where it `is_open`. Elsewhere, and with no step to go, V is `final`. It never leaves the range `within`.
    `is_open`, `final` and `update` have shape (memories, states), where the states are the boxes of a lattice and
    then the exits, in which a run stops. A reward that is earned `at_last_step` is the final value in the boxes.
    Where a run really goes on, its exit has a `gain_beyond`: a reward for each step left, or else for having any left.

    Where `update` is -1, the value is known, and `onward` has it times the `sign`: shape (memories, boxes, terms).
    With a `memory` it is solved in such parts, and `is_open` and `final` are those of a run that starts in each state.
    All its values are less the `origin`, so that a probability near 1 can be held by its complement.
    """

    final: Floats
    is_open: Mask
    within: Range
    steps: int | None
    direction: Direction
    adversary: Direction
    reward: RewardFunction | None = None
    at_last_step: bool = False
    memory: Automaton | None = None
    update: Ints | None = None
    onward: Floats | None = None
    gain_beyond: tuple[float, ...] = ()
    holds_ranges: bool = False
    origin: float = 0.0

    @classmethod
    def of(
        cls, problem: Problem, partition: Partition, boxes: int, after_leaving: Direction | None = None
    ) -> "Objective":
        """What is not known of a run that has left moves the value as the adversary would, or `after_leaving`."""
        is_most, exits = (after_leaving or problem.adversary) is MAX, np.arange(boxes, len(problem.goal))
        reward = None if problem.reward is None else partition.reward(problem.reward)
        final, within = problem.goal * float(reward is None), Range(*problem.within)
        gain, memory = np.zeros(len(exits)), problem.automaton
        if problem.reward is not None and problem.steps is not None:
            ends = partition.reward(problem.reward).range_on(partition.grid)
            counts_beyond = partition.goes_on_outside or (problem.at_last_step and len(partition.borders.open_exits))
            after = partition.capped_reward_beyond(problem.reward) if counts_beyond else (0, 0)
            final[exits], gain[:] = (after[is_most], 0) if problem.at_last_step else (0, after[is_most])
            span = np.array([*ends, *after, 0]) * (1 if problem.at_last_step else problem.steps) * (1 + 1e-15)
            within = Range(span.min(), span.max() if np.ptp(span) else 1.0)
        elif partition.goes_on_outside and memory:
            memory = memory.lost_after(exits, accepts=is_most == (reward is None))  # Who accepts stops earning.
        elif partition.goes_on_outside and reward is None and not isinstance(problem.path, Next) and is_most:
            (final[boxes:] if problem.steps is None else gain)[problem.undecided[exits]] = 1
        return cls(
            final=final[None].astype(np.float64),
            is_open=problem.undecided[None],
            within=within,
            steps=problem.steps,
            direction=problem.direction,
            adversary=problem.adversary,
            reward=reward,
            at_last_step=problem.at_last_step,
            memory=memory,
            gain_beyond=tuple(gain.tolist()) if gain.any() else (),
            holds_ranges=problem.holds_ranges,
        )

    def less(self, origin: float) -> "Objective":
        """The same probability less 0 or 1. A reward stays as it is."""
        if self.reward or not origin:
            return self
        return replace(self, final=self.final - origin, within=Range(-origin, 1 - origin), origin=origin)

    def gained_beyond(self, steps_left: int) -> Floats | float:
        """What the value of each exit has over the `final` one, with that many steps still to go."""
        times = steps_left if self.reward else min(steps_left, 1)
        return times * np.array(self.gain_beyond) if self.gain_beyond else 0.0

    @property
    def sign(self) -> float:
        """1 for an upper bound, and -1 for a lower one, which is worked out as an upper bound on the negative."""
        return 1.0 if self.adversary is MAX else -1.0

    @property
    def is_plain(self) -> bool:
        """Whether its value after some steps is that of the same objective with fewer `steps`."""
        return self.reward is self.memory is self.update is self.onward is None

    @property
    def key(self) -> tuple[object, ...]:
        earned = self.reward, self.at_last_step, self.gain_beyond, self.memory and self.memory.key
        directions = self.direction, self.adversary, self.holds_ranges
        return self.final.tobytes(), self.is_open.tobytes(), *earned, self.within, self.steps, *directions

    def moved(self, source: Lattice, target: Lattice) -> "Objective":
        """The objective on another lattice, where each box goes by its centre."""
        boxes = source.boxes.locate(target.boxes.centres)
        states = np.append(boxes, np.arange(source.boxes.size, self.final.shape[1]))
        memory = self.memory and self.memory.on_states(states)
        return replace(self, final=self.final[:, states], is_open=self.is_open[:, states], memory=memory)


def with_memory(lattice: Lattice, memories: int) -> Lattice:
    """The memory is the first axis, and has no name."""

    def extended(grid: Grid) -> Grid:
        edges = {"": np.arange(memories + 1), **dict(zip(grid.axes, grid.edges, strict=True))}
        return grid_of(edges, {at + 1: axis for at, axis in discrete_axes(grid).items()})

    return Lattice(extended(lattice.cells), extended(lattice.boxes), (0, *lattice.degrees))


@dataclass(frozen=True)
class ProductStep:
    """`update` has the memory after a step into each box and exit, for each memory before it.

    Where that is -1, the function is the `onward` one of the memory before.
    """

    step: Operator
    update: Ints
    onward: Floats | None

    @property
    def allowance(self) -> float:
        return self.step.allowance

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        by_box, by_exit = (
            function.reshape(len(self.update), -1, function.shape[1]),
            beyond.reshape(len(self.update), -1),
        )
        size, boxes, exits = by_box.shape[1], np.arange(by_box.shape[1]), np.arange(by_exit.shape[1])
        steps = []
        for memory, after in enumerate(self.update):
            landed = by_box[after[:size], boxes]
            if self.onward is not None:
                np.copyto(landed, self.onward[memory], where=after[:size, None] < 0)
            steps.append(self.step(landed, by_exit[after[size:], exits], within))
        if len(steps) == 1:
            return steps[0]

        def under(action: int) -> Expectation:
            by_memory = [step(action) for step in steps]

            def expectation(chosen: Ints) -> Floats:
                (memories, chosen_boxes), out = np.divmod(chosen, size), np.empty((len(chosen), function.shape[1]))
                for memory in np.unique(memories):
                    out[memories == memory] = by_memory[memory](chosen_boxes[memories == memory])
                return out

            return expectation

        return under
