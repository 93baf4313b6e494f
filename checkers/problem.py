"""What a checker is asked, and what it answers. Every property reduces to these."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple, Protocol

import numpy as np

from abstraction.imdp.automaton import Automaton
from abstraction.imdp.model import IMDP, own_states, reward_of
from abstraction.imdp.rewards import Reward, capped
from abstraction.runtime.arrays import Floats, Ints, Mask
from checkers.settings import Settings


class Direction(Enum):
    MIN = "min"
    MAX = "max"

    @property
    def opposite(self) -> "Direction":
        return MAX if self is MIN else MIN


MIN, MAX = Direction.MIN, Direction.MAX


def next_text(goal: str, times: int, for_storm: bool) -> str:
    """On an interval model Storm takes no repeated X, and PRISM no lower step bound."""
    return f"F[{times},{times}] {goal}" if for_storm and times > 1 else "X " * times + goal


class GeneralLtl(NamedTuple):
    """In PRISM's syntax, with a field {0}, {1}, ... for each of the `atoms`."""

    text: str
    atoms: Mask

    @property
    def key(self) -> tuple[str, bytes]:
        return self.text, self.atoms.tobytes()


@dataclass(frozen=True, eq=False)
class Problem:
    """`stay U<=steps goal`, unbounded if `steps` is None; or if `stay` is None, `X` that many times and `goal`.

    The strategy pushes the probability towards `direction`, and the choice within the intervals towards `adversary`.
    On a lattice the strategy may be `given`, as a `Solution` has its choices. If it `holds_ranges`, the constants take
    the best of a few values against the adversary, and not the worst of all.

    With a `memory`, it asks whether that accepts. `goal` is then where it does at once, and `stay` where it goes on.
    With a `reward`, it asks what a run earns: until the goal, or else in that many steps, or `at_last_step`.
    If it `is_total`, there is no goal and no last step, and a run that stops earning has a finite sum.
    With `ltl`, it asks for that formula, which only PRISM takes.
    """

    stay: Mask | None
    goal: Mask
    steps: int | None
    direction: Direction
    adversary: Direction
    wants_strategy: bool = False
    given: Ints | None = None
    memory: Automaton | None = None
    reward: str | None = None
    at_last_step: bool = False
    ltl: GeneralLtl | None = None
    is_total: bool = False
    holds_ranges: bool = False

    @property
    def is_pctl(self) -> bool:
        return self.memory is self.reward is self.ltl is None

    @property
    def within(self) -> tuple[float, float]:
        """A range that holds its value."""
        return (0.0, 1.0) if self.reward is None else (0.0 if self.steps is None else -np.inf, np.inf)

    @property
    def undecided(self) -> Mask:
        """The states whose value depends on their transitions."""
        if self.stay is None:
            return np.ones_like(self.goal)
        return np.zeros_like(self.goal) if self.steps == 0 else self.stay & ~self.goal

    @property
    def key(self) -> tuple[object, ...]:
        stay = None if self.stay is None else self.undecided.tobytes()
        others = (
            id(self.given),
            self.memory and self.memory.key,
            self.reward,
            self.at_last_step,
            self.is_total,
            self.holds_ranges,
            self.ltl and self.ltl.key,
        )
        return stay, self.goal.tobytes(), self.steps, self.direction, self.adversary, *others

    def on_first(self, states: int) -> "Problem":
        """For a model of the same system that may lack the last state, `unknown`."""
        stay, memory = None if self.stay is None else self.stay[:states], self.memory
        memory = memory and Automaton(memory.table, memory.letters[:states])
        return replace(self, stay=stay, goal=self.goal[:states], memory=memory)

    def waiting(self, steps: int) -> "Problem":
        """That many steps within `stay`, during which the goal does not count."""
        return replace(self, goal=np.zeros_like(self.goal), steps=steps)

    def path_text(self, stay: str, goal: str, for_storm: bool) -> str:
        """The path formula over two labels."""
        if self.stay is None:
            return next_text(f'"{goal}"', self.steps or 1, for_storm)
        return f'"{stay}" U{"" if self.steps is None else f"<={self.steps}"} "{goal}"'


@dataclass(frozen=True)
class Solution:
    """An enclosure of each state's value, and the position of a choice for each step or memory, and each state."""

    lower: Floats
    upper: Floats
    choices: Ints | None = None
    certified: bool = True
    converged: bool = True


class Checker(Protocol):
    def __call__(self, problems: Sequence[Problem]) -> list[Solution]: ...


def step_error(model: IMDP, longest: int | None = None) -> float:
    """A bound on the round-off of one step of the system on values in [0, 1], if no row is over the `longest`.

    For its mass and for its value, a dense row of n entries takes at most 3n additions each, on sums below 2,
    and n products. A sparse row takes 4n operations in all, on sums near 1. The constant covers full rows' tolerance.
    Intervals that are only round-off count too, so that a bound against one adversary holds against any.
    """
    longest = longest or int(np.diff(model._transitions.entry_offsets).max())
    own = ((7 if longest >= model.states - 1 else 2) * longest + 10) * float(np.finfo(np.float64).eps)
    return model.stages * (own + (model._round_off_width or 0))


def reward_for(model: IMDP, problem: Problem) -> Reward:
    """A model's reward as a problem counts it beyond the domain. `Outside.uncapped` allows for what this leaves out."""
    assert problem.reward is not None
    reward = reward_of(model, problem.reward)
    if reward.beyond is None or model.grid is None:
        return reward
    by_state, cells, own = reward.by_state.copy(), model.grid.size, own_states(model)
    if problem.at_last_step:  # A run that has stopped has no state at that step, so it may have any.
        within = by_state[0, :cells].min(), by_state[1, :cells].max()
        by_state[:, cells:own] = np.array(capped(reward.beyond, within))[:, None]
    elif problem.steps is None:
        by_state[:, cells:own] = by_state[:, cells:own].clip(0)
    return replace(reward, by_state=by_state)


def earned_by_choice(model: IMDP, problem: Problem) -> Floats:
    """The adversary picks the end of a reward that is an interval."""
    reward, end = reward_for(model, problem), int(problem.adversary is MAX)
    return reward.by_state[end][model._choice_states] + reward.by_choice[end]


def widened(problem: Problem, solution: Solution, below: Floats | float, above: Floats | float) -> Solution:
    """The solution with margins, wherever the value depends on transitions."""
    lower, upper = (
        solution.lower - np.where(problem.undecided, below, 0),
        solution.upper + np.where(problem.undecided, above, 0),
    )
    return replace(solution, lower=lower.clip(*problem.within), upper=upper.clip(*problem.within))


def enclose(model: IMDP, problem: Problem, values: Floats, settings: Settings) -> Solution:
    """Plain values as a solution. Those of an unbounded problem come with no proof of their precision."""
    margin: Floats | float = settings.precision / 2 if problem.steps is None else problem.steps * step_error(model)
    if problem.reward is not None and problem.steps is None:
        margin *= np.where(np.isfinite(values), np.abs(values), 0)
    elif problem.reward is not None:
        margin *= 3 * (problem.steps or 0) * np.abs(earned_by_choice(model, problem)).max()
    return widened(problem, Solution(values, values, certified=problem.steps is not None), margin, margin)
