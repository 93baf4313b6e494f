"""The product of a model with a memory, on which an LTL formula is plain reachability."""

from dataclasses import dataclass, replace

import numpy as np

from abstraction.imdp import IMDP, choice_actions, own_states, transitions_of, with_rewards
from abstraction.rewards.table import Reward
from abstraction.runtime.arrays import Ints, Mask, offsets_of, ranges
from abstraction.runtime.limits import require_memory
from abstraction.transitions import Transitions
from checkers.problem import Problem, Solution, reward_for

_BYTES_PER_ENTRY = 60  # An entry, and the indices that gather it.


@dataclass(frozen=True)
class Product:
    """`numbers` has its state for each memory and state of the model, or -1. They rise with the model's state.

    `origins` are the model's states. A run from each of the system's own begins in `entries`, which are initial.
    """

    model: IMDP
    problem: Problem
    numbers: Ints
    origins: Ints
    entries: Ints

    def back(self, solution: Solution) -> Solution:
        """A strategy gets a row for each live memory."""
        choices, live = solution.choices, self.numbers[:-2, : len(self.entries)]
        choices = None if choices is None else np.where(live < 0, 0, choices[0][live])
        return replace(
            solution, lower=solution.lower[self.entries], upper=solution.upper[self.entries], choices=choices
        )


def _rows(model: IMDP, origins: Ints, memories: Ints, is_live: Mask, following: Ints) -> tuple[Transitions, Ints, Mask]:
    """With the model's choice behind each row, and whether it is live. A state that is not absorbs."""
    table = transitions_of(model)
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
    """It has no stages. Between two steps of the system, the memory reads nothing."""
    memory, own = problem.memory, own_states(model)
    assert memory is not None
    every = np.arange(len(memory.table))
    require_memory(20 * len(every) * model.states, f"The product with an automaton of {len(every)} states")
    update = np.hstack([memory.after(every), np.tile(every[:, None], model.states - own)])
    goes_on = memory.entered.any(axis=1) & (every < memory.live)
    exists = np.hstack([memory.entered[:, memory.letters], np.tile(goes_on[:, None], model.states - own)])
    origins, memories = np.nonzero(exists.T)
    numbers = np.full(exists.shape, -1, np.int32)
    numbers[memories, origins] = np.arange(len(origins))
    following, is_live = numbers[update, np.arange(model.states)], memories < memory.live
    table, choices, is_live_choice = _rows(model, origins, memories, is_live, following)
    initial, nowhere = np.isin(np.arange(len(origins)), following[0, :own]), np.zeros(len(origins), bool)
    product = IMDP(table, choice_actions(model)[choices], model.actions, labels={}, initial=initial, unknown=nowhere)
    if problem.reward is not None:
        reward = reward_for(model, problem)
        own_reward = Reward(reward.by_state[:, origins] * is_live, reward.by_choice[:, choices] * is_live_choice)
        product = with_rewards(product, {problem.reward: own_reward})
    plain = replace(problem, stay=is_live, goal=memories == memory.accepting, memory=None)
    return Product(product, plain, numbers, origins, following[0, :own])
