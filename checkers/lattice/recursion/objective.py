"""What the recursion solves. Until and next, rewards and automata are all instances of it."""

from dataclasses import dataclass, replace

import numpy as np

from abstraction.lattice.boxes import Lattice
from abstraction.lattice.discretisation import Range
from abstraction.layout import Layout
from abstraction.rewards.function import RewardFunction
from abstraction.runtime.arrays import Floats, Ints, Mask
from checkers.memory import Memory
from checkers.problem import MAX, Direction, Problem


@dataclass(frozen=True, eq=False, kw_only=True)
class Objective:
    """With memory q in state s, V(q, s) = reward(a, s) + E V(update(q, s'), s'), for that many `steps` or for ever.

    That holds where it `is_open`. Elsewhere, and with no step to go, V is `final`. It never leaves the range `within`.
    `is_open`, `final` and `update` have shape (memories, states), where the states are the boxes of a lattice and
    then the exits, in which a run stops. A reward that is earned `at_last_step` is the final value in the boxes.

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

    @classmethod
    def of(cls, problem: Problem, layout: Layout, boxes: int) -> "Objective":
        reward = None if problem.reward is None else layout.reward(problem.reward)
        final, within = problem.goal * float(reward is None), Range(*problem.within)
        if reward and problem.steps is not None:
            least, most = np.multiply(reward.range_on(layout.grid), 1 if problem.at_last_step else problem.steps) * (
                1 + 1e-15
            )
            within = Range(least, most if most > least else 1.0)
            final[boxes:] = (least, most)[problem.adversary is MAX] * layout.outside_unknown
        return cls(
            final=final[None].astype(np.float64),
            is_open=problem.undecided[None],
            within=within,
            steps=problem.steps,
            aim=problem.aim,
            adversary=problem.adversary,
            reward=reward,
            at_last_step=problem.at_last_step,
            memory=problem.memory,
        )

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
        earned = self.reward, self.at_last_step, self.memory and self.memory.key
        return self.final.tobytes(), self.is_open.tobytes(), *earned, self.within, self.steps, self.aim, self.adversary

    def moved(self, source: Lattice, target: Lattice) -> "Objective":
        """On another lattice, where each box goes by its centre."""
        boxes = source.boxes.locate(target.boxes.centres)
        states = np.append(boxes, np.arange(source.boxes.size, self.final.shape[1]))
        memory = self.memory and Memory(self.memory.table, self.memory.letters[states])
        return replace(self, final=self.final[:, states], is_open=self.is_open[:, states], memory=memory)
