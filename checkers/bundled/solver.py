"""The bundled solver."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from abstraction.imdp import IMDP, round_off_width
from abstraction.runtime.arrays import Floats
from checkers.bundled.bellman import Directions
from checkers.bundled.bounded.exact import ExactPass
from checkers.bundled.bounded.solve import solve_bounded, spreads
from checkers.bundled.deadline import Deadline
from checkers.bundled.rewards import solve_rewards
from checkers.bundled.unbounded.components import Renumbering
from checkers.bundled.unbounded.solve import solve_unbounded
from checkers.bundled.with_memory import solve_with_memory
from checkers.problem import MIN, Problem, Solution, reward_for
from checkers.settings import Settings
from checkers.stages import in_stages, on_own_states

_MOST_LANES = 4  # Both ends of two probabilities. Each lane adds a vector that the cache must hold.
_LEAST_OVERLAP = 0.7  # A shared pass steps the union of the states in every lane, so they must be mostly the same.


def missing(settings: Settings) -> None:
    """It needs nothing that is optional."""


def takes(model: IMDP, problem: Problem) -> bool:
    return problem.ltl is None


def _can_share(model: IMDP, first: Problem, second: Problem) -> bool:
    if first.steps is None or first.steps != second.steps or not (first.is_pctl and second.is_pctl):
        return False
    if spreads(model, first) or spreads(model, second) or ExactPass.suits(model):
        return False
    shared, either = (np.count_nonzero(join(first.undecided, second.undecided)) for join in (np.minimum, np.maximum))
    return bool(shared >= _LEAST_OVERLAP * either)


def _groups(model: IMDP, problems: Sequence[Problem]) -> list[list[Problem]]:
    """Those that share their passes over the model. The bounded come first, and leave the others their time."""
    groups: list[list[Problem]] = []
    for problem in sorted(problems, key=lambda problem: problem.steps is None):
        group = next((own for own in groups if len(own) < _MOST_LANES and _can_share(model, own[0], problem)), None)
        if group is None:
            groups.append([problem])
        else:
            group.append(problem)
    return groups


def _simplest(model: IMDP, problem: Problem) -> Problem:
    """With no intervals the adversary has no say, and in a chain the strategy has none. So ends coincide."""
    if problem.memory or round_off_width(model) is None:
        return problem
    if problem.reward is not None and (model.unknown.any() or not reward_for(model, problem).is_exact):
        return problem
    aim = MIN if model.choices == model.states else problem.aim
    return replace(problem, aim=aim, adversary=aim)


def solve(model: IMDP, problems: Sequence[Problem], settings: Settings) -> list[Solution]:
    """The timeout is for each probability, whose two ends may be two problems."""
    end = Deadline.after(settings.timeout * -(-len(problems) // 2))
    problems = [_simplest(model, problem) for problem in problems]
    # One that wants a strategy comes last, and so stands for its twin that does not.
    distinct = {problem.key: problem for problem in sorted(problems, key=lambda problem: problem.wants_strategy)}
    solved: dict[Problem, Solution] = {}
    waiting, renumbering = len(distinct), Renumbering()
    guesses: dict[Directions, Floats] = {}
    for group in _groups(model, list(distinct.values())):
        deadline, first = Deadline.after(end.left * len(group) / waiting), group[0]
        if first.reward is not None:
            found = [solve_rewards(model, first, settings.precision, deadline, renumbering)]
        elif first.memory:
            found = [solve_with_memory(model, first, settings.precision, deadline)]
        elif first.steps is None:
            # The two ends of a probability often differ in a few states' labels alone.
            guess, staged = guesses.get((first.aim, first.adversary)), in_stages(model, first)
            solution = solve_unbounded(model, staged, settings.precision, deadline, guess, renumbering=renumbering)
            guesses[first.aim, first.adversary] = solution.lower
            found = [on_own_states(model, solution)]
        else:
            found = solve_bounded(model, group, settings, deadline.graced)
        solved |= zip(group, found, strict=True)
        waiting -= len(group)
    return [solved[distinct[problem.key]] for problem in problems]
