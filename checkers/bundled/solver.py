"""The bundled solver."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from abstraction.imdp import IMDP, transitions_of
from abstraction.runtime.limits import require_memory
from abstraction.runtime.progress import track
from checkers.bundled.bellman import Bellman
from checkers.bundled.unbounded import solve_unbounded
from checkers.problem import Problem, Solution, enclose
from checkers.settings import Settings


def _solve_bounded(model: IMDP, problem: Problem, steps: int, settings: Settings) -> Solution:
    states = np.flatnonzero(problem.undecided)
    bellman = Bellman(model, states, problem.aim, problem.nature)
    values = problem.goal.astype(np.float64)
    first_choices = transitions_of(model).choice_offsets[states]
    choices = None
    if problem.wants_strategy:
        require_memory(4 * steps * model.states, f"A strategy for {steps:,} steps", "Leave out the step bound.")
        choices = np.zeros((steps, model.states), dtype=np.int32)
    with track("Solving", steps) as advance:
        for step in reversed(range(steps)):
            stepped, best = bellman(values)
            settled = np.array_equal(stepped, values[states])
            values[states] = stepped
            if choices is not None:
                choices[0 if settled else step : step + 1, states] = best - first_choices
            if settled:
                break
            advance()
    return replace(enclose(model, problem, values, settings), choices=choices)


def missing(settings: Settings) -> None:
    """It needs nothing that is optional."""


def solve(model: IMDP, problems: Sequence[Problem], settings: Settings) -> list[Solution]:
    return [
        solve_unbounded(model, problem, settings)
        if problem.steps is None
        else _solve_bounded(model, problem, problem.steps, settings)
        for problem in problems
    ]
