"""What a checker is asked, and what it answers. Every property reduces to these."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import Protocol

import numpy as np

from abstraction.imdp import rewards
from abstraction.imdp.automaton import Automaton, Parity
from abstraction.imdp.model import IMDP, by_choice, inner_states, reward_of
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
    """X that many times. On an interval model Storm takes no repeated X, and PRISM no lower step bound."""
    return f"F[{times},{times}] {goal}" if for_storm and times > 1 else "X " * times + goal


@dataclass(frozen=True, eq=False)
class Next:
    """`X goal`, with X that many times."""

    goal: Mask
    steps: int = 1

    @property
    def undecided(self) -> Mask:
        return np.ones_like(self.goal)

    @property
    def key(self) -> Hashable:
        return self.goal.tobytes(), self.steps

    def on_first(self, states: int) -> "Next":
        return replace(self, goal=self.goal[:states])


@dataclass(frozen=True, eq=False)
class Until:
    """`stay U<=steps goal`, unbounded if `steps` is None."""

    stay: Mask
    goal: Mask
    steps: int | None = None

    @classmethod
    def never(cls, states: int, steps: int | None = None) -> "Until":
        """`F<=steps false`, which no run ends early."""
        return cls(np.ones(states, bool), np.zeros(states, bool), steps)

    @cached_property
    def undecided(self) -> Mask:
        return np.zeros_like(self.goal) if self.steps == 0 else self.stay & ~self.goal

    @cached_property
    def key(self) -> Hashable:
        return np.packbits(self.undecided).tobytes(), np.packbits(self.goal).tobytes(), len(self.goal), self.steps

    def on_first(self, states: int) -> "Until":
        return replace(self, stay=self.stay[:states], goal=self.goal[:states])


@dataclass(frozen=True, eq=False)
class Accepts:
    """The `automaton` accepts the run. `goal` is where it does so at once."""

    automaton: Automaton
    steps = None

    @cached_property
    def goal(self) -> Mask:
        return self.automaton.after(0) == self.automaton.acceptance.accepting

    @cached_property
    def undecided(self) -> Mask:
        return self.automaton.after(0) < self.automaton.live

    @property
    def key(self) -> Hashable:
        return self.automaton.key

    def on_first(self, states: int) -> "Accepts":
        return Accepts(self.automaton.on_states(slice(states)))


@dataclass(frozen=True, eq=False)
class GeneralLtl:
    """LTL that is left to PRISM: in its syntax, with a field {0}, {1}, ... for each row of `atoms`.

    `why` there is no automaton for it, unless PRISM was asked for.
    """

    text: str
    atoms: Mask
    why: str = ""
    steps = None

    @property
    def goal(self) -> Mask:
        return np.zeros(self.atoms.shape[1], bool)

    @property
    def undecided(self) -> Mask:
        return ~self.goal

    @property
    def key(self) -> Hashable:
        return self.text, self.atoms.tobytes()

    def on_first(self, states: int) -> "GeneralLtl":
        return replace(self, atoms=self.atoms[:, :states])


Path = Next | Until | Accepts | GeneralLtl


class Accrual(Enum):
    """The reward operators. A TOTAL, unlike a reward UNTIL_GOAL, is finite for a run that stops earning.

    An AVERAGE is taken, and a reward DISCOUNTED, by steps of the system and not by stages. Both take either sign.
    """

    UNTIL_GOAL = "F"
    CUMULATIVE = "C<=k"
    INSTANTANEOUS = "I=k"
    TOTAL = "C"
    AVERAGE = "S"
    DISCOUNTED = "Cdiscount=g"


@dataclass(frozen=True, eq=False)
class Reward:
    """What a run earns of the reward with that `name`, for as long as the `path` is undecided.

    Step k, from 0, has the weight `discount`^k. For `S [ a ]` a step earns 1 in the states `counted`, and else nothing.
    """

    name: str
    path: Path
    accrual: Accrual = Accrual.UNTIL_GOAL
    discount: float = 1.0
    counted: Mask | None = None

    @classmethod
    def share_of(cls, counted: Mask) -> "Reward":
        """The long-run share of steps in those states."""
        return cls(rewards.TIME, Until.never(len(counted)), Accrual.AVERAGE, counted=counted)

    @property
    def key(self) -> Hashable:
        counted = None if self.counted is None else self.counted.tobytes()
        return self.name, self.accrual, self.path.key, self.discount, counted


@dataclass(frozen=True, eq=False)
class Problem:
    """The probability of a path, or an expected reward.

    The strategy pushes that `quantity` towards `direction`, and the choice within the intervals towards `adversary`.
    On a lattice the strategy may be `given`, as a `Solution` has its choices. If it `holds_ranges`, the constants take
    the best of a few values against the adversary, and not the worst of all.
    """

    quantity: Path | Reward
    direction: Direction
    adversary: Direction
    wants_strategy: bool = False
    given: Ints | None = None
    holds_ranges: bool = False

    @property
    def path(self) -> Path:
        return self.quantity.path if isinstance(self.quantity, Reward) else self.quantity

    @property
    def goal(self) -> Mask:
        return self.path.goal

    @property
    def undecided(self) -> Mask:
        """The states whose value depends on their transitions."""
        return self.path.undecided

    @property
    def steps(self) -> int | None:
        return self.path.steps

    @property
    def automaton(self) -> Automaton | None:
        return self.path.automaton if isinstance(self.path, Accepts) else None

    @property
    def is_parity(self) -> bool:
        return self.automaton is not None and isinstance(self.automaton.acceptance, Parity)

    @property
    def reward(self) -> str | None:
        return self.quantity.name if isinstance(self.quantity, Reward) else None

    @property
    def accrual(self) -> Accrual | None:
        return self.quantity.accrual if isinstance(self.quantity, Reward) else None

    @property
    def discount(self) -> float:
        return self.quantity.discount if isinstance(self.quantity, Reward) else 1.0

    @property
    def counted(self) -> Mask | None:
        return self.quantity.counted if isinstance(self.quantity, Reward) else None

    @property
    def is_long_run(self) -> bool:
        """Whether it is an average or a discounted sum. Its path is `F false`."""
        return self.accrual in (Accrual.AVERAGE, Accrual.DISCOUNTED)

    @property
    def may_diverge(self) -> bool:
        """Whether it is a plain sum with no last step, which takes no negative reward and may be infinite."""
        return self.accrual in (Accrual.UNTIL_GOAL, Accrual.TOTAL) and self.steps is None

    @property
    def at_last_step(self) -> bool:
        return self.accrual is Accrual.INSTANTANEOUS

    @property
    def is_pctl(self) -> bool:
        return isinstance(self.quantity, Next | Until)

    @property
    def within(self) -> tuple[float, float]:
        """A range that holds its value."""
        is_share = self.reward is None or self.counted is not None
        return (0.0, 1.0) if is_share else (0.0 if self.may_diverge else -np.inf, np.inf)

    @property
    def key(self) -> Hashable:
        """A value that problems with the same solution share."""
        return self.quantity.key, self.direction, self.adversary, id(self.given), self.holds_ranges

    def with_path(self, path: Path) -> "Problem":
        """The same probability or reward, of another path."""
        return replace(self, quantity=replace(self.quantity, path=path) if isinstance(self.quantity, Reward) else path)

    def on_first(self, states: int) -> "Problem":
        """The problem on a model of the same system that may lack the last state, `unknown`."""
        return self.with_path(self.path.on_first(states))

    def waiting(self, steps: int) -> "Problem":
        """The problem of that many steps before an until, during which its goal does not count."""
        assert isinstance(self.path, Next | Until)
        return self.with_path(replace(self.path, goal=np.zeros_like(self.goal), steps=steps))

    def path_text(self, stay: str, goal: str, for_storm: bool) -> str:
        """The path formula over two labels."""
        if isinstance(self.path, Next):
            return next_text(f'"{goal}"', self.path.steps, for_storm)
        return f'"{stay}" U{"" if self.steps is None else f"<={self.steps}"} "{goal}"'


@dataclass(frozen=True)
class Solution:
    """An enclosure of each state's value, and the position of a choice for each step or memory, and each state.

    A `complement` has a lower and an upper bound on 1 minus each value, with digits that doubles near 1 lack.
    """

    lower: Floats
    upper: Floats
    choices: Ints | None = None
    certified: bool = True
    converged: bool = True
    complement: Floats | None = None


class Checker(Protocol):
    def __call__(self, problems: Sequence[Problem]) -> list[Solution]: ...


def step_error(model: IMDP, longest: int | None = None) -> float:
    """A bound on the round-off of one step of the system on values in [0, 1], if no row is over the `longest`.

    For its mass and for its value, a dense row of n entries takes at most 3n additions each, on sums below 2,
    and n products. A sparse row takes 4n operations in all, on sums near 1. The constant covers full rows' tolerance.
    Intervals that are only round-off count too, so that a bound against one adversary holds against any.
    """
    longest = longest or model._longest_row
    per_stage = ((7 if longest >= model.states - 1 else 2) * longest + 10) * float(np.finfo(np.float64).eps)
    return model.stages * (per_stage + (model._round_off_width or 0))


def reward_for(model: IMDP, problem: Problem) -> rewards.Reward:
    """A model's reward as a problem counts it beyond the domain. `Outside.uncapped` allows for what this leaves out."""
    assert problem.reward is not None
    if problem.counted is not None:
        counts = np.isin(np.arange(model.states), np.flatnonzero(problem.counted))
        return rewards.Reward.exact(counts.astype(np.float64), np.zeros(model.choices))
    reward = reward_of(model, problem.reward)
    if reward.beyond is None or model.grid is None:
        return reward
    by_state, cells, states = reward.by_state.copy(), model.grid.size, inner_states(model).start
    if problem.at_last_step:  # A run that has stopped has no state at that step, so it may have any.
        within = by_state[0, :cells].min(), by_state[1, :cells].max()
        by_state[:, cells:states] = np.array(rewards.capped(reward.beyond, within))[:, None]
    elif problem.may_diverge:
        by_state[:, cells:states] = by_state[:, cells:states].clip(0)
    return replace(reward, by_state=by_state)


def earned_by_choice(model: IMDP, problem: Problem) -> Floats:
    """The adversary picks the end of a reward that is an interval."""
    reward, end = reward_for(model, problem), int(problem.adversary is MAX)
    earned = by_choice(model, reward.by_state[end])
    return np.add(earned, reward.by_choice[end], out=earned)


def complement_of(values: Floats, towards: float) -> Floats:
    """1 minus the values, rounded `towards` 0 or 1."""
    rounded = 1 - values
    return np.where(1 - rounded == values, rounded, np.nextafter(rounded, towards))


def widened(problem: Problem, solution: Solution, below: Floats | float, above: Floats | float) -> Solution:
    """The solution with margins, wherever the value depends on transitions."""
    lower, upper = (
        solution.lower - np.where(problem.undecided, below, 0),
        solution.upper + np.where(problem.undecided, above, 0),
    )
    return replace(solution, lower=lower.clip(*problem.within), upper=upper.clip(*problem.within), complement=None)


def enclose(model: IMDP, problem: Problem, values: Floats, settings: Settings) -> Solution:
    """Plain values as a solution. Those of an unbounded problem come with no proof of their precision."""
    margin: Floats | float = settings.precision / 2 if problem.steps is None else problem.steps * step_error(model)
    if problem.reward is not None and problem.steps is None:
        margin *= np.where(np.isfinite(values), np.abs(values), 0)
    elif problem.reward is not None:
        margin *= 3 * (problem.steps or 0) * np.abs(earned_by_choice(model, problem)).max()
    return widened(problem, Solution(values, values, certified=problem.steps is not None), margin, margin)
