"""The bundled solver."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from abstraction.imdp import IMDP, transitions_of
from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.limits import require_memory
from abstraction.runtime.progress import track
from checkers.bundled.bellman import Bellman
from checkers.bundled.unbounded import solve_unbounded
from checkers.problem import MAX, MIN, Problem, Solution, enclose, step_error, widened
from checkers.settings import Settings


def _steps_back(model: IMDP, problem: Problem, last: Floats) -> tuple[Floats, Ints | None]:
    """The values that many steps before the `last` ones, and the choices on the way if they are wanted."""
    states, steps = np.flatnonzero(problem.undecided), problem.steps or 0
    bellman = Bellman(model, states, problem.aim, problem.nature)
    values, first_choices = last, transitions_of(model).choice_offsets[states]
    choices = None
    if problem.wants_strategy:
        require_memory(4 * steps * model.states, f"A strategy for {steps:,} steps", "Leave out the step bound.")
        choices = np.zeros((steps, model.states), dtype=np.int32)
    with track("Solving", steps) as advance:
        for step in reversed(range(steps)):
            previous, values = values, problem.goal.astype(np.float64)
            values[states], best = bellman(previous)
            settled = np.array_equal(values, previous)
            if choices is not None:
                choices[0 if settled else step : step + 1, states] = best - first_choices
            if settled:
                break
            advance()
    return values, choices


def _solve_bounded(model: IMDP, problem: Problem, settings: Settings) -> Solution:
    values, choices = _steps_back(model, problem, problem.goal.astype(np.float64))
    return replace(enclose(model, problem, values, settings), choices=choices)


def after_delay(model: IMDP, problem: Problem, solution: Solution, delay: int) -> Solution:
    """From any checker's solution of an until, that of the same with a lower step bound.

    An unbounded one gets no strategy, since it would be neither stationary nor finite.
    """
    is_steered = problem.wants_strategy and problem.steps is not None
    waiting = replace(problem.waiting(delay), wants_strategy=False)
    lower, below = _steps_back(
        model, replace(waiting, wants_strategy=is_steered and problem.aim is MAX), solution.lower
    )
    upper, above = _steps_back(
        model, replace(waiting, wants_strategy=is_steered and problem.aim is MIN), solution.upper
    )
    early, margin = above if below is None else below, delay * step_error(model)
    choices = None if early is None or solution.choices is None else np.concatenate([early, solution.choices])
    return widened(waiting, replace(solution, lower=lower, upper=upper, choices=choices), margin, margin)


def missing(settings: Settings) -> None:
    """It needs nothing that is optional."""


def solve(model: IMDP, problems: Sequence[Problem], settings: Settings) -> list[Solution]:
    return [
        solve_unbounded(model, problem, settings) if problem.steps is None else _solve_bounded(model, problem, settings)
        for problem in problems
    ]
