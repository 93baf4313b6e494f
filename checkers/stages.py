"""Problems are about the system's own states and steps. These put them to a staged model, and take the answers back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from abstraction.imdp import IMDP, own_states, with_rewards
from abstraction.runtime.arrays import Mask
from checkers.problem import MAX, Problem, Solution, reward_for


@dataclass(frozen=True)
class OwnStates:
    """A model's labels, without the states between two steps."""

    states: int
    labels: Mapping[str, Mask]
    cut: Mapping[str, Mask]
    unknown: Mask
    initial: Mask

    @classmethod
    def of(cls, model: IMDP) -> "OwnStates":
        own = own_states(model)
        labels, cut = ({name: mask[:own] for name, mask in masks.items()} for masks in (model.labels, model.cut))
        return cls(own, labels, cut, model.unknown[:own], model.initial[:own])


def in_stages(model: IMDP, problem: Problem) -> Problem:
    """Between two steps a run neither fails nor succeeds."""
    if model.stages == 1:
        return problem
    between = 0, model.states - own_states(model)
    return replace(
        problem,
        stay=None if problem.stay is None else np.pad(problem.stay, between, constant_values=True),
        goal=np.pad(problem.goal, between),
        steps=None if problem.steps is None else problem.steps * model.stages,
    )


def with_own_rewards(model: IMDP, problems: Sequence[Problem]) -> IMDP:
    """For another checker: with just the reward of each problem, as the adversary picks it, named r0, r1, ..."""
    ends = {
        f"r{number}": reward_for(model, problem).end(problem.adversary is MAX)
        for number, problem in enumerate(problems)
        if problem.reward is not None
    }
    return with_rewards(model, ends)


def on_own_states(model: IMDP, solution: Solution) -> Solution:
    own = own_states(model)
    choices = None if solution.choices is None else solution.choices[:: model.stages, :own]
    return replace(solution, lower=solution.lower[:own], upper=solution.upper[:own], choices=choices)
