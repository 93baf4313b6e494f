"""Where a model's best action is not the only one."""

import numpy as np

from abstraction.imdp import IMDP, own_states, transitions_of
from abstraction.runtime.arrays import Floats, Mask
from checkers.bundled.bounded.stepper import Stepper
from checkers.problem import MAX, Problem
from checkers.strategy import are_tied

_MOST_ENTRY_STEPS = 1e9  # A second or two, for what only a figure shows.


def ties_in(model: IMDP, problem: Problem, unbounded: Floats) -> Mask | None:
    """For each step and state of a next or an until. With no step bound, it goes by the value given."""
    states, steps = np.flatnonzero(problem.undecided), 1 if problem.steps is None else problem.steps
    if not problem.is_pctl or not len(states) or model.entries * steps > _MOST_ENTRY_STEPS:
        return None
    stepper, sign = Stepper(model, states, [(problem.aim, problem.adversary)]), 1 if problem.aim is MAX else -1
    values, offsets = (
        unbounded.copy() if problem.steps is None else problem.goal.astype(np.float64),
        transitions_of(model).choice_offsets,
    )
    ties = np.zeros((steps, own_states(model)), bool)
    for row in ties[::-1]:
        (best,), (chosen,) = stepper(values[None])
        others = sign * stepper.choice_values[0]
        others[chosen] = -np.inf
        row[states] = are_tied(sign * best, np.maximum.reduceat(others, offsets[:-1])[states])
        values[states] = best
    return ties
