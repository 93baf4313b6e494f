"""Next, and until with a step bound, on a flat model or a staged one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise

import numpy as np

from abstraction.imdp.model import IMDP, own_states, stage_offsets
from abstraction.imdp.strategy import are_tied
from abstraction.runtime.arrays import Floats, Ints, Mask, offsets_of, ranges
from abstraction.runtime.limits import require_memory
from abstraction.runtime.progress import track
from checkers.bundled import bellman_jit
from checkers.bundled.bellman import (
    Block,
    ColumnPass,
    Directions,
    Pass,
    has_short_rows,
    lanes_for,
    relative_error,
    sources_of,
)
from checkers.bundled.bellman_jit import ExactRows, store
from checkers.bundled.row_jit import UNDERFLOW, Spare
from checkers.problem import MAX, MIN, Problem, Solution, Until, enclose, step_error, widened
from checkers.settings import Deadline, Settings

# Fewer would not repay compiling, and more would overflow an offset.
_ENTRIES = range(20_000, 2**31)

_FEWEST_STATES_TO_SPREAD, _FEWEST_STEPS_TO_SPREAD = 1000, 4
_ACTIVE_SHARE, _EXACT_ACTIVE_SHARE, _STATES_BETWEEN_CHECKS = 0.25, 0.02, 2_000_000
_MOST_RELATIVE_ERROR = 0.1  # Up to this, the errors of all steps compound to less than twice their sum.
_LARGE_STRATEGY = 2**26  # With more choices, each is kept in as few bytes as it needs.

Step = Callable[[bool, list[Ints]], bool]
"""It fills in each problem's positions, and returns whether a value changed.

It is told whether it is the first, before which decided states may have had values of their own, as in a delay.
"""

_MOST_ENTRY_STEPS = 1e9  # A second or two, for what only a figure shows.


class Stepper:
    """The Bellman operator on some of the system's states, with a lane for each of the `directions`."""

    def __init__(
        self, model: IMDP, states: Ints, directions: Sequence[Directions], costs: Floats | None = None
    ) -> None:
        lanes, offsets = lanes_for(model, directions, costs), stage_offsets(model)
        kind = ColumnPass if ColumnPass.suits(model, lanes) else Pass
        self._first, self.choice_values = kind(model, states, lanes), lanes.choice_values
        self._later = [(slice(*ends), kind(model, np.arange(*ends), lanes)) for ends in pairwise(offsets[1:])]
        self._values = np.zeros((len(directions), model.states if self._later else 0))

    def __call__(self, values: Floats) -> tuple[Floats, Ints]:
        """The new value and the best choice of each of `states`, from the values of all the system's states."""
        if not self._later:
            return self._first(values)
        self._values[:, : values.shape[1]] = values
        for states, stage in reversed(self._later):
            self._values[:, states] = stage(self._values)[0]
        return self._first(self._values)


class ExactPass(Pass):
    entries_per_block = 1_000_000

    def __init__(self, model: IMDP, problem: Problem, costs: Floats | None) -> None:
        states = np.flatnonzero(problem.undecided)
        super().__init__(model, states, lanes_for(model, [(problem.direction, problem.adversary)]))
        self._problem, counts = problem, np.diff(self.table.choice_offsets)[states]
        choices = ranges(self.table.choice_offsets[states], counts)
        entry_offsets = offsets_of(np.diff(self.table.entry_offsets)[choices] - 1).astype(np.int32)
        self._rows = ExactRows(
            states.astype(np.int32),
            offsets_of(counts).astype(np.int32),
            np.empty(len(choices), np.int32),
            entry_offsets,
            np.empty(0) if costs is None else costs[choices],
            np.empty(entry_offsets[-1], np.int32),
            np.empty(entry_offsets[-1]),
        )
        bellman_jit.fill_exact_rows(self._rows, self.table, choices)

    @staticmethod
    def suits(model: IMDP) -> bool:
        is_exact = model._round_off_width is not None
        return is_exact and model.stages == 1 and has_short_rows(model) and model.entries in _ENTRIES

    def into(self, values: Floats, stepped: Floats, positions: Ints) -> bool:
        """Whether a step changes any undecided state. Only those are written."""
        direction, changes = 1.0 if self._problem.direction is MAX else -1.0, []

        def run(waiting: Iterator[Block]) -> None:
            changes.extend(
                [
                    bellman_jit.step_exact_rows(self._rows, block, direction, values, stepped, positions)
                    for block in waiting
                ]
            )

        self.share_out(run)
        return any(changes)


def room_for_choices(model: IMDP, problem: Problem) -> Ints:
    """An array for a strategy, with no rows if none is wanted.

    As many rows again follow, which take no memory until they are used.
    """
    steps, states, kind = (problem.steps or 0) * problem.wants_strategy, len(problem.goal), np.dtype(np.int32)
    if steps * states > _LARGE_STRATEGY:
        kind = np.min_scalar_type(-int(np.diff(model._transitions.choice_offsets).max()))
    require_memory(kind.itemsize * steps * states, f"A strategy for {steps:,} steps", "Leave out the step bound.")
    return np.zeros((2 * steps, states), dtype=kind)


@contextmanager
def _steps(model: IMDP, problems: Sequence[Problem], values: Floats, costs: Floats | None) -> Iterator[Step]:
    is_open, goals = np.array([problem.undecided for problem in problems]), np.array([p.goal for p in problems])
    states = np.flatnonzero(is_open.any(axis=0))
    stepper = Stepper(model, states, [(problem.direction, problem.adversary) for problem in problems], costs)
    first_choices = model._transitions.choice_offsets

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
    """The steps that the deadline left undone. `values` has a row for each problem, and changes in place."""
    is_exact = len(problems) == 1 and ExactPass.suits(model)
    stepping = (
        _exact_steps(model, problems[0], values[0], costs) if is_exact else _steps(model, problems, values, costs)
    )
    with track("Solving", steps) as advance, stepping as take_step:
        for step in reversed(range(steps)):
            is_first = step == steps - 1
            if not is_first and deadline.has_passed:
                return step + 1
            has_changed = take_step(is_first, [by_step[step : step + 1].ravel() for by_step in choices]) or is_first
            if not has_changed:
                for by_step in choices:
                    by_step[:step] = by_step[step : step + 1]
                break
            advance()
    return 0


def spreads(model: IMDP, problem: Problem) -> bool:
    """Whether it pays to step only the states that a change has reached. With long rows, it soon reaches all."""
    is_sparse = has_short_rows(model) and model.states >= _FEWEST_STATES_TO_SPREAD
    is_long_until = isinstance(problem.path, Until) and (problem.steps or 0) >= _FEWEST_STEPS_TO_SPREAD
    return is_sparse and is_long_until and model.stages == 1


def _spread(model: IMDP, problem: Problem, values: Floats, choices: Ints, deadline: Deadline) -> int:
    """The steps that are left, after stepping in place for as long as few states change."""
    table, steps, is_open = model._transitions, problem.steps or 0, problem.undecided
    sources, lanes = sources_of(model, is_open), lanes_for(model, [(problem.direction, problem.adversary)])
    changed, spare = np.flatnonzero(problem.goal), Spare.for_rows_of(lanes)
    share = _EXACT_ACTIVE_SHARE if ExactPass.suits(model) else _ACTIVE_SHARE
    limits = int(share * np.count_nonzero(is_open)), _STATES_BETWEEN_CHECKS
    while True:
        before = steps
        steps, changed = bellman_jit.spread(table, sources, changed, values, lanes, spare, limits, steps, choices)
        if not len(changed):
            choices[:steps] = choices[steps : steps + 1] if steps < len(choices) else 0
            return 0
        if steps in (0, before) or deadline.has_passed:
            return steps


def _relative_step_error(model: IMDP) -> float:
    """A bound on the round-off of a step, as a part of its value."""
    # A row's pivot is its likeliest target, whose value is at most the row's times its length.
    if ExactPass.suits(model):
        return (model._longest_row + 1) * relative_error(model)
    # Round-off is in proportion to the best target's value, of which the row has at least the least lower bound.
    return step_error(model) / model._least_lower if model._least_lower and model.stages == 1 else np.inf


def _solution(
    model: IMDP, problem: Problem, values: Floats, choices: Ints, undone: int, settings: Settings
) -> Solution:
    """What fewer steps reach is a lower bound, and their strategy achieves it if it comes first."""
    choices = choices[undone : undone + len(choices) // 2]
    solution = replace(enclose(model, problem, values, settings), choices=choices if problem.wants_strategy else None)
    if (part := 2 * (problem.steps or 1) * _relative_step_error(model)) < _MOST_RELATIVE_ERROR:
        margin = part * values + UNDERFLOW
        lower, upper = np.maximum(solution.lower, values - margin), np.minimum(solution.upper, values + margin)
        solution = replace(solution, lower=lower, upper=upper)
    if undone:
        return replace(solution, upper=(problem.goal | problem.undecided).astype(np.float64), converged=False)
    return solution


def solve_bounded(model: IMDP, problems: Sequence[Problem], settings: Settings, deadline: Deadline) -> list[Solution]:
    """The solutions of problems with one step bound, which share each pass. One that `spreads` must come alone."""
    values = np.array([problem.goal for problem in problems], np.float64)
    choices, steps = [room_for_choices(model, problem) for problem in problems], problems[0].steps or 0
    if spreads(model, problems[0]):
        steps = _spread(model, problems[0], values[0], choices[0][:steps], deadline)
    undone = steps and steps_back(model, problems, values, steps, choices, deadline)
    return [_solution(model, *lane, undone, settings) for lane in zip(problems, values, choices, strict=True)]


def after_delay(model: IMDP, problem: Problem, solution: Solution, delay: int) -> Solution:
    """The solution of an until with a lower step bound, from any checker's solution of the same without.

    An unbounded one gets no strategy, since it would be neither stationary nor finite.
    """
    is_steered = problem.wants_strategy and problem.steps is not None
    ends = [
        replace(problem.waiting(delay), wants_strategy=is_steered and problem.direction is direction)
        for direction in (MAX, MIN)
    ]
    values, early = np.array([solution.lower, solution.upper]), [room_for_choices(model, end) for end in ends]
    steps_back(model, ends, values, delay, early, Deadline())
    choices = None
    if is_steered and solution.choices is not None:
        choices = np.concatenate([*(by_step[:delay] for by_step in early), solution.choices])
    margin = delay * step_error(model)
    return widened(ends[0], replace(solution, lower=values[0], upper=values[1], choices=choices), margin, margin)


def ties_in(model: IMDP, problem: Problem, unbounded: Floats) -> Mask | None:
    """Whether another choice is as good, by step and state. With no step bound, it goes by the value given."""
    states, steps = np.flatnonzero(problem.undecided), 1 if problem.steps is None else problem.steps
    if not problem.is_pctl or not len(states) or model.entries * steps > _MOST_ENTRY_STEPS:
        return None
    stepper, sign = (
        Stepper(model, states, [(problem.direction, problem.adversary)]),
        1 if problem.direction is MAX else -1,
    )
    values, offsets = (
        unbounded.copy() if problem.steps is None else problem.goal.astype(np.float64),
        model._transitions.choice_offsets,
    )
    ties = np.zeros((steps, own_states(model)), bool)
    for row in ties[::-1]:
        (best,), (chosen,) = stepper(values[None])
        others = sign * stepper.choice_values[0]
        others[chosen] = -np.inf
        row[states] = are_tied(sign * best, np.maximum.reduceat(others, offsets[:-1])[states])
        values[states] = best
    return ties
