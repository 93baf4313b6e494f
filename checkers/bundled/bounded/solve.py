"""Next, and until with a step bound."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from abstraction.imdp import IMDP, transitions_of
from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.limits import require_memory
from abstraction.runtime.progress import track
from checkers.bundled import spread_kernels
from checkers.bundled.bellman import has_short_rows, lanes_for
from checkers.bundled.bellman_kernels import store
from checkers.bundled.bounded.exact import ExactPass
from checkers.bundled.bounded.stepper import Stepper
from checkers.bundled.deadline import Deadline
from checkers.bundled.row_kernels import Spare
from checkers.problem import MAX, MIN, Problem, Solution, enclose, step_error, widened
from checkers.settings import Settings

_FEWEST_STATES_TO_SPREAD, _FEWEST_STEPS_TO_SPREAD = 1000, 4
_ACTIVE_SHARE, _EXACT_ACTIVE_SHARE, _STATES_BETWEEN_CHECKS = 0.25, 0.02, 2_000_000
_LARGE_STRATEGY = 2**26  # With more choices, each is kept in as few bytes as it needs.

Step = Callable[[bool, list[Ints]], bool]
"""It fills in each problem's positions, and returns whether a value changed.

It is told whether it is the first, before which decided states may have had values of their own, as in a delay.
"""


def room_for_choices(model: IMDP, problem: Problem) -> Ints:
    """It has no rows if no strategy is wanted. Else as many again follow, which take no memory until they are used."""
    steps, states, kind = (problem.steps or 0) * problem.wants_strategy, len(problem.goal), np.dtype(np.int32)
    if steps * states > _LARGE_STRATEGY:
        kind = np.min_scalar_type(-int(np.diff(transitions_of(model).choice_offsets).max()))
    require_memory(kind.itemsize * steps * states, f"A strategy for {steps:,} steps", "Leave out the step bound.")
    return np.zeros((2 * steps, states), dtype=kind)


@contextmanager
def _steps(model: IMDP, problems: Sequence[Problem], values: Floats, costs: Floats | None) -> Iterator[Step]:
    is_open, goals = np.array([problem.undecided for problem in problems]), np.array([p.goal for p in problems])
    states = np.flatnonzero(is_open.any(axis=0))
    stepper = Stepper(model, states, [(problem.aim, problem.adversary) for problem in problems], costs)
    first_choices = transitions_of(model).choice_offsets

    def take(is_first: bool, positions: list[Ints]) -> bool:
        stepped, best = stepper(values)
        if is_first:
            np.copyto(values, goals, where=~is_open)
        lanes = zip(is_open, stepped, best, values, positions, strict=True)
        return sum(store(states, first_choices, *lane) for lane in lanes) > 0

    yield take


@contextmanager
def _exact_steps(model: IMDP, problem: Problem, values: Floats, costs: Floats | None) -> Iterator[Step]:
    """Two vectors take turns, and the later one goes into `values` at the end."""
    exact, pair = ExactPass(model, problem, costs), [values.copy(), problem.goal.astype(np.float64)]

    def take(is_first: bool, positions: list[Ints]) -> bool:
        has_changed = exact.into(pair[0], pair[1], positions[0])
        if is_first:
            pair[0][:] = problem.goal
        pair.reverse()
        return has_changed

    yield take
    values[:] = pair[0]


def steps_back(
    model: IMDP,
    problems: Sequence[Problem],
    values: Floats,
    steps: int,
    choices: Sequence[Ints],
    deadline: Deadline,
    costs: Floats | None = None,
) -> int:
    """In place, for a row of `values` for each problem. Returns the steps that the deadline left undone."""
    is_exact = len(problems) == 1 and ExactPass.suits(model)
    stepping = (
        _exact_steps(model, problems[0], values[0], costs) if is_exact else _steps(model, problems, values, costs)
    )
    with track("Solving", steps) as advance, stepping as take_step:
        for step in reversed(range(steps)):
            is_first = step == steps - 1
            if not is_first and deadline.has_passed:
                return step + 1
            has_changed = take_step(is_first, [own[step : step + 1].ravel() for own in choices]) or is_first
            if not has_changed:
                for own in choices:
                    own[:step] = own[step : step + 1]
                break
            advance()
    return 0


def spreads(model: IMDP, problem: Problem) -> bool:
    """Whether it pays to step only the states that a change has reached. With long rows, it soon reaches all."""
    is_sparse = has_short_rows(model) and model.states >= _FEWEST_STATES_TO_SPREAD
    is_long_until = problem.stay is not None and (problem.steps or 0) >= _FEWEST_STEPS_TO_SPREAD
    return is_sparse and is_long_until and model.stages == 1


def _spread(model: IMDP, problem: Problem, values: Floats, choices: Ints, deadline: Deadline) -> int:
    """In place, for as long as few states change. Returns the steps that are left."""
    table, steps, is_open = transitions_of(model), problem.steps or 0, problem.undecided
    sources, lanes = spread_kernels.sources_of(table, is_open), lanes_for(model, [(problem.aim, problem.adversary)])
    changed, spare = np.flatnonzero(problem.goal), Spare.for_rows_of(lanes)
    share = _EXACT_ACTIVE_SHARE if ExactPass.suits(model) else _ACTIVE_SHARE
    limits = int(share * np.count_nonzero(is_open)), _STATES_BETWEEN_CHECKS
    while True:
        before = steps
        steps, changed = spread_kernels.spread(table, sources, changed, values, lanes, spare, limits, steps, choices)
        if not len(changed):
            choices[:steps] = choices[steps : steps + 1] if steps < len(choices) else 0
            return 0
        if steps in (0, before) or deadline.has_passed:
            return steps


def _solution(
    model: IMDP, problem: Problem, values: Floats, choices: Ints, undone: int, settings: Settings
) -> Solution:
    """What fewer steps reach is a lower bound, and their strategy achieves it if it comes first."""
    choices = choices[undone : undone + len(choices) // 2]
    solution = replace(enclose(model, problem, values, settings), choices=choices if problem.wants_strategy else None)
    if undone:
        return replace(solution, upper=(problem.goal | problem.undecided).astype(np.float64), converged=False)
    return solution


def solve_bounded(model: IMDP, problems: Sequence[Problem], settings: Settings, deadline: Deadline) -> list[Solution]:
    """They have the same step bound, and share each pass over the model. One that `spreads` must come alone."""
    values = np.array([problem.goal for problem in problems], np.float64)
    choices, steps = [room_for_choices(model, problem) for problem in problems], problems[0].steps or 0
    if spreads(model, problems[0]):
        steps = _spread(model, problems[0], values[0], choices[0][:steps], deadline)
    undone = steps and steps_back(model, problems, values, steps, choices, deadline)
    return [_solution(model, *own, undone, settings) for own in zip(problems, values, choices, strict=True)]


def after_delay(model: IMDP, problem: Problem, solution: Solution, delay: int) -> Solution:
    """From any checker's solution of an until, that of the same with a lower step bound.

    An unbounded one gets no strategy, since it would be neither stationary nor finite.
    """
    is_steered = problem.wants_strategy and problem.steps is not None
    ends = [replace(problem.waiting(delay), wants_strategy=is_steered and problem.aim is aim) for aim in (MAX, MIN)]
    values, early = np.array([solution.lower, solution.upper]), [room_for_choices(model, end) for end in ends]
    steps_back(model, ends, values, delay, early, Deadline())
    choices = None
    if is_steered and solution.choices is not None:
        choices = np.concatenate([*(own[:delay] for own in early), solution.choices])
    margin = delay * step_error(model)
    return widened(ends[0], replace(solution, lower=values[0], upper=values[1], choices=choices), margin, margin)
