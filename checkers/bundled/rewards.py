"""Expected rewards: over some steps, at the last of them, until a goal, or in total."""

import math

import numpy as np

from abstraction.imdp import IMDP, choice_states, open_exits, own_states
from abstraction.runtime.arrays import Floats
from checkers.bundled.bounded.solve import room_for_choices, steps_back
from checkers.bundled.deadline import Deadline
from checkers.bundled.qualitative import choices_hitting
from checkers.bundled.unbounded.components import Renumbering
from checkers.bundled.unbounded.rewards import Anywhere, solve_reward
from checkers.lifting import left_out_states
from checkers.problem import MAX, Problem, Solution, earned_by_choice, reward_for, step_error
from checkers.product import product_of
from checkers.stages import in_stages, on_own_states


def _bounded(model: IMDP, problem: Problem, deadline: Deadline) -> Solution:
    assert problem.steps is not None
    final: Floats = np.zeros(own_states(model))
    if problem.at_last_step:
        final = reward_for(model, problem).by_state[int(problem.adversary is MAX), : len(final)]
    earned = np.zeros(1) if problem.at_last_step else earned_by_choice(model, problem)
    least, most = final.min() + problem.steps * earned.min(), final.max() + problem.steps * earned.max()
    # The solver's round-off is known for values of up to 1.
    scale = 2.0 ** math.ceil(math.log2(max(-least, most) or 1.0))
    values, choices = (final / scale)[None], room_for_choices(model, problem)
    costs = None if problem.at_last_step else -earned / scale
    undone = steps_back(model, [problem], values, problem.steps, [choices], deadline, costs)
    margin = np.inf if undone else 3 * problem.steps * step_error(model)
    least, most = least - 1e-15 * abs(least), most + 1e-15 * abs(most)
    lower, upper = ((scale * (values[0] + way * margin)).clip(least, most) for way in (-1, 1))
    return Solution(lower, upper, choices[: problem.steps] if problem.wants_strategy else None, converged=not undone)


def _anywhere(model: IMDP, problem: Problem) -> Anywhere | None:
    """The state `unknown` of an abstraction stands for some cell or exit. For a lower bound it is a goal already."""
    if not (lost := left_out_states(model, problem)).any() or model.grid is None:
        return None
    states = np.arange(model.states)
    for _ in range(model.stages - 1):  # Between two steps, a state that leads nowhere else is as lost.
        leads_elsewhere = np.isin(states, choice_states(model)[choices_hitting(model, ~lost, MAX)])
        lost = lost | ((states >= own_states(model)) & ~leads_elsewhere)
    return Anywhere(lost, (states < model.grid.size) | np.isin(states - model.grid.size, open_exits(model)))


def solve_rewards(
    model: IMDP, problem: Problem, precision: float, deadline: Deadline, renumbering: Renumbering
) -> Solution:
    if problem.steps is not None:
        return _bounded(model, problem, deadline.graced)
    anywhere = _anywhere(model, problem)
    if problem.memory is None:
        earned = earned_by_choice(model, problem)
        found = solve_reward(model, in_stages(model, problem), earned, precision, deadline, anywhere, renumbering)
        return on_own_states(model, found)
    product = product_of(model, problem)
    anywhere = anywhere and Anywhere(*(mask[product.origins] for mask in anywhere))
    earned = earned_by_choice(product.model, problem)
    found = solve_reward(product.model, product.problem, earned, precision, deadline, anywhere, renumbering)
    return product.back(found)
