"""What the recursion solves. Until and next, rewards and automata are all instances of it."""

from dataclasses import dataclass, replace

import numpy as np

from abstraction.lattice.boxes import Lattice
from abstraction.lattice.discretisation import Range
from abstraction.layout import Layout
from abstraction.rewards.function import RewardFunction
from abstraction.rewards.table import capped
from abstraction.runtime.arrays import Floats, Ints, Mask
from checkers.memory import Memory
from checkers.problem import MAX, Direction, Problem


@dataclass(frozen=True, eq=False, kw_only=True)
class Objective:
    """With memory q in state s, V(q, s) = reward(a, s) + E V(update(q, s'), s'), for that many `steps` or for ever.

    That holds where it `is_open`. Elsewhere, and with no step to go, V is `final`. It never leaves the range `within`.
    `is_open`, `final` and `update` have shape (memories, states), where the states are the boxes of a lattice and
    then the exits, in which a run stops. A reward that is earned `at_last_step` is the final value in the boxes.
    Where a run really goes on, its exit has a `gain_beyond`: a reward for each step left, or else for having any left.

    Where `update` is -1, the value is known, and `onward` has it times the `sign`: shape (memories, boxes, terms).
    With a `memory` it is solved in such parts, and `is_open` and `final` are those of a run that starts in each state.
    """

    final: Floats
    is_open: Mask
    within: Range
    steps: int | None
    aim: Direction
    adversary: Direction
    reward: RewardFunction | None = None
    at_last_step: bool = False
    memory: Memory | None = None
    update: Ints | None = None
    onward: Floats | None = None
    gain_beyond: tuple[float, ...] = ()
    holds_ranges: bool = False

    @classmethod
    def of(cls, problem: Problem, layout: Layout, boxes: int, after_leaving: Direction | None = None) -> "Objective":
        """What is not known of a run that has left moves the value as the adversary would, or `after_leaving`."""
        is_most, exits = (after_leaving or problem.adversary) is MAX, np.arange(boxes, len(problem.goal))
        reward = None if problem.reward is None else layout.reward(problem.reward)
        final, within = problem.goal * float(reward is None), Range(*problem.within)
        gain, memory = np.zeros(len(exits)), problem.memory
        if problem.reward is not None and problem.steps is not None:
            ends, beyond = layout.reward(problem.reward).range_on(layout.grid), layout.reward_beyond(problem.reward)
            after = capped(beyond, ends) if beyond and (layout.goes_on_outside or problem.at_last_step) else (0, 0)
            final[exits], gain[:] = (after[is_most], 0) if problem.at_last_step else (0, after[is_most])
            span = np.array([*ends, *after, 0]) * (1 if problem.at_last_step else problem.steps) * (1 + 1e-15)
            within = Range(span.min(), span.max() if np.ptp(span) else 1.0)
        elif layout.goes_on_outside and memory:
            memory = memory.lost_after(exits, accepts=is_most == (reward is None))  # Who accepts stops earning.
        elif layout.goes_on_outside and reward is None and problem.stay is not None and is_most:
            (final[boxes:] if problem.steps is None else gain)[problem.undecided[exits]] = 1
        return cls(
            final=final[None].astype(np.float64),
            is_open=problem.undecided[None],
            within=within,
            steps=problem.steps,
            aim=problem.aim,
            adversary=problem.adversary,
            reward=reward,
            at_last_step=problem.at_last_step,
            memory=memory,
            gain_beyond=tuple(gain.tolist()) if gain.any() else (),
            holds_ranges=problem.holds_ranges,
        )

    def gained_beyond(self, steps_left: int) -> Floats | float:
        """What the value of each exit has over the `final` one, with that many steps still to go."""
        times = steps_left if self.reward else min(steps_left, 1)
        return times * np.array(self.gain_beyond) if self.gain_beyond else 0.0

    @property
    def sign(self) -> float:
        """Only upper bounds are worked with: a lower bound on a value is an upper bound on its negative."""
        return 1.0 if self.adversary is MAX else -1.0

    @property
    def is_plain(self) -> bool:
        """Whether its value after some steps is that of the same objective with fewer `steps`."""
        return self.reward is self.memory is self.update is self.onward is None

    @property
    def key(self) -> tuple[object, ...]:
        earned = self.reward, self.at_last_step, self.gain_beyond, self.memory and self.memory.key
        directions = self.aim, self.adversary, self.holds_ranges
        return self.final.tobytes(), self.is_open.tobytes(), *earned, self.within, self.steps, *directions

    def moved(self, source: Lattice, target: Lattice) -> "Objective":
        """On another lattice, where each box goes by its centre."""
        boxes = source.boxes.locate(target.boxes.centres)
        states = np.append(boxes, np.arange(source.boxes.size, self.final.shape[1]))
        memory = self.memory and Memory(self.memory.table, self.memory.letters[states])
        return replace(self, final=self.final[:, states], is_open=self.is_open[:, states], memory=memory)
