"""Problems reduced to plain ones: on a product with an automaton, on a staged model, and for runs that leave."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from abstraction.imdp.automaton import Parity
from abstraction.imdp.model import (
    IMDP,
    OUTSIDE,
    goes_on_outside,
    inner_states,
    open_exits,
    own_states,
    with_rewards,
)
from abstraction.imdp.rewards import Reward
from abstraction.imdp.transitions import Transitions
from abstraction.runtime.arrays import Ints, Mask, offsets_of, ranges
from abstraction.runtime.limits import require_memory
from checkers.problem import MAX, Accepts, Next, Problem, Solution, Until, reward_for

_BYTES_PER_ENTRY = 60  # An entry, and the indices that gather it.


@dataclass(frozen=True)
class Product:
    """`numbers` has its state for each memory and state of the model, or -1. They rise with the model's state.

    `origins` are the model's states. A run from each of the system's own begins in `entries`, which are initial.
    Under parity acceptance each state has one of the `priorities`, and `problem` is only to reach the accepting sink.
    """

    model: IMDP
    problem: Problem
    numbers: Ints
    origins: Ints
    entries: Ints
    priorities: Ints | None

    def back(self, solution: Solution) -> Solution:
        """A strategy gets a row for each live memory."""
        choices, live = solution.choices, self.numbers[:-2, : len(self.entries)]
        choices = None if choices is None else np.where(live < 0, 0, choices[0][live])
        return replace(
            solution, lower=solution.lower[self.entries], upper=solution.upper[self.entries], choices=choices
        )


def _rows(model: IMDP, origins: Ints, memories: Ints, is_live: Mask, following: Ints) -> tuple[Transitions, Ints, Mask]:
    """The product's rows, the model's choice behind each, and whether it is live. Other states absorb."""
    table = model._transitions
    counts = np.where(is_live, np.diff(table.choice_offsets)[origins], 1)
    choices, is_live = ranges(table.choice_offsets[origins], counts), np.repeat(is_live, counts)
    lengths = np.where(is_live, np.diff(table.entry_offsets)[choices], 1)
    what = f"The product with an automaton of {len(following)} states"
    require_memory(_BYTES_PER_ENTRY * int(lengths.sum()), what, "Use fewer cells, or a shorter formula.")
    entries, offsets = ranges(table.entry_offsets[choices], lengths), offsets_of(lengths)
    targets = table.target_pool[ranges(table.target_starts[choices], lengths)]
    targets = following[np.repeat(np.repeat(memories.astype(np.int32), counts), lengths), targets]
    lower, upper, loops = table.lower[entries], table.upper[entries], offsets[:-1][~is_live]
    targets[loops], lower[loops], upper[loops] = np.repeat(np.arange(len(counts)), counts)[~is_live], 1, 1
    return Transitions.from_sparse(offsets_of(counts), offsets, targets, lower, upper), choices, is_live


def product_of(model: IMDP, problem: Problem) -> Product:
    """The product with the problem's automaton. It has no stages, and reads nothing between two steps."""
    memory, states = problem.automaton, own_states(model)
    assert memory is not None
    every = np.arange(len(memory.table))
    require_memory(20 * len(every) * model.states, f"The product with an automaton of {len(every)} states")
    update = np.hstack([memory.after(every), np.tile(every[:, None], model.states - states)])
    goes_on = memory.entered.any(axis=1) & (every < memory.live)
    exists = np.hstack([memory.entered[:, memory.letters], np.tile(goes_on[:, None], model.states - states)])
    origins, memories = np.nonzero(exists.T)
    numbers = np.full(exists.shape, -1, np.int32)
    numbers[memories, origins] = np.arange(len(origins))
    following, is_live = numbers[update, np.arange(model.states)], memories < memory.live
    table, choices, is_live_choice = _rows(model, origins, memories, is_live, following)
    initial, nowhere = np.isin(np.arange(len(origins)), following[0, :states]), np.zeros(len(origins), bool)
    product = IMDP(table, model._choice_actions[choices], model.actions, labels={}, initial=initial, unknown=nowhere)
    if problem.reward is not None:
        reward = reward_for(model, problem)
        own_reward = Reward(reward.by_state[:, origins] * is_live, reward.by_choice[:, choices] * is_live_choice)
        product = with_rewards(product, {problem.reward: own_reward})
    plain = problem.with_path(Until(is_live, memories == memory.acceptance.accepting))
    priorities = memory.priorities[memories] if isinstance(memory.acceptance, Parity) else None
    return Product(product, plain, numbers, origins, following[0, :states], priorities)


def in_stages(model: IMDP, problem: Problem) -> Problem:
    """Between two steps a run neither fails nor succeeds."""
    if model.stages == 1:
        return problem
    between = 0, model.states - own_states(model)
    goal, steps = np.pad(problem.goal, between), problem.steps and problem.steps * model.stages
    match problem.path:
        case Next(_, times):
            return problem.with_path(Next(goal, times * model.stages))
        case Until(stay):
            return problem.with_path(Until(np.pad(stay, between, constant_values=True), goal, steps))
    return problem  # An automaton goes by its product, and PRISM takes no general LTL in stages.


def with_own_rewards(model: IMDP, problems: Sequence[Problem]) -> IMDP:
    """The model with just the reward of each problem, as the adversary picks it, named r0, r1, ..."""
    ends = {
        f"r{number}": reward_for(model, problem).end(problem.adversary is MAX)
        for number, problem in enumerate(problems)
        if problem.reward is not None
    }
    return with_rewards(model, ends)


def on_own_states(model: IMDP, solution: Solution) -> Solution:
    states = own_states(model)
    choices = None if solution.choices is None else solution.choices[:: model.stages, :states]
    return replace(solution, lower=solution.lower[:states], upper=solution.upper[:states], choices=choices)


class Outside(NamedTuple):
    """The states after that many `cells` lie beyond the domain, and a step can land in the `exits` among them.

    There a run stops, or else it `goes_on` in a way that is not known.
    """

    cells: int
    exits: Ints
    goes_on: bool
    inner: slice = slice(0)  # These come later, and lie within the domain.

    @classmethod
    def of(cls, model: IMDP) -> "Outside":
        if model.grid is None or OUTSIDE not in model.labels:
            return cls(model.states, np.empty(0, np.int64), False)
        exits = model.grid.size + np.array(open_exits(model), np.int64)
        return cls(model.grid.size, exits, goes_on_outside(model), inner_states(model))

    def loses_runs(self, problem: Problem) -> bool:
        """Whether a run can leave the domain undecided, and go on."""
        if not self.goes_on or isinstance(problem.path, Next):
            return False
        if memory := problem.automaton:
            return bool((memory.table[: memory.live, memory.letters[self.exits]] < memory.live).any())
        return bool(problem.undecided[self.exits].any())

    def unbounded(self, problem: Problem, beyond: tuple[float, float] | None) -> Mask:
        """The states whose value has no bound on the adversary's side, if the reward has that range `beyond`."""
        if beyond is None or not (problem.at_last_step or self.loses_runs(problem)):
            return np.zeros_like(problem.goal)
        is_beyond = np.arange(len(problem.goal)) >= self.cells
        is_beyond[self.inner] = False
        end = beyond[problem.adversary is MAX]
        if problem.steps is None:  # With no last step, the least loss adds up without end.
            loses = problem.may_diverge and problem.adversary is not MAX and end < 0
            return problem.undecided & bool(np.isinf(end) or loses)
        can_earn_there = problem.steps > (0 if problem.at_last_step else 1)
        return (is_beyond | can_earn_there) & bool(np.isinf(end))

    def uncapped(self, problem: Problem, beyond: tuple[float, float] | None, solution: Solution) -> Solution:
        """The solution of a reward, from one that was worked out with a cap on what runs earn beyond the domain."""
        if not (is_unbounded := self.unbounded(problem, beyond)).any():
            return solution
        if problem.adversary is MAX:
            return replace(solution, upper=np.where(is_unbounded, np.inf, solution.upper))
        return replace(solution, lower=np.where(is_unbounded, -np.inf, solution.lower))

    def without_later_steps(self, problem: Problem) -> Problem:
        """The problem of a probability in which a run fails if it leaves the domain undecided."""
        if problem.automaton:
            return problem.with_path(Accepts(problem.automaton.lost_after(self.exits, False)))
        stay = problem.undecided.copy()
        stay[self.exits] = False
        return problem.with_path(Until(stay, problem.goal, problem.steps))
