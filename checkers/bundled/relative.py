"""The digits of a probability near 0 or 1, which the absolute round-off of the quick steps hides."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from abstraction.imdp.model import IMDP
from abstraction.runtime.arrays import Floats, Ints, Mask
from checkers.bundled import odds_jit
from checkers.bundled.bellman import Bellman, lanes_for
from checkers.bundled.qualitative import Components, Deflation, stepped_back
from checkers.bundled.unbounded.interval_iteration import IntervalIteration
from checkers.problem import MAX, Problem, Solution, complement_of
from checkers.settings import Deadline, Precision

_EPSILON = float(np.finfo(np.float64).eps)
_OUTWARD = np.array([[-1.0], [1.0]])
# These steps take tens of times as long. So beyond this many entries, times the steps, only the initial states count.
_WORK_FOR_ALL_STATES, _ASSUMED_STEPS = 1e6, 200
_WORK_OF_SWEEPS, _FEWEST_SWEEPS, _MOST_SWEEPS = 2e6, 50, 5000
_NEWTON_STEPS, _STATES_TO_FACTORISE = 20, 3000
_UNDERFLOW = 1e-270


def _round_off(model: IMDP) -> float:
    """A bound on the error of one step, as a part of the odds."""
    return (2 * model._longest_row + 32) * _EPSILON


def _steppers(model: IMDP, problem: Problem, states: Ints, by_choice: Floats) -> list[Callable[..., bool]]:
    """A step for the lower bound and one for the upper, which leaves the odds of each choice in `by_choice`."""
    table, signs = (
        model._transitions,
        tuple(1.0 if way is MAX else -1.0 for way in (problem.direction, problem.adversary)),
    )
    error, listed = _round_off(model), states.astype(np.int64)
    return [
        partial(odds_jit.step, table, listed, signs, np.zeros((2, model.choices), np.int32), by_choice, margin)
        for margin in (-error, error)
    ]


def _with_odds(solution: Solution, odds: Floats) -> Solution:
    """The solution, tightened by lower and upper bounds on the odds."""
    with np.errstate(divide="ignore"):
        values, others = (1 / (1 + ratio) * (1 + 4 * _EPSILON * _OUTWARD) for ratio in (1 / odds, odds[::-1]))
    lower = np.max([solution.lower, values[0], complement_of(others[1], 0)], axis=0)
    upper = np.min([solution.upper, values[1], complement_of(others[0], 1)], axis=0)
    others = np.array([np.maximum(others[0], complement_of(upper, 0)), np.minimum(others[1], complement_of(lower, 1))])
    return replace(solution, lower=lower, upper=upper, complement=others)


def _on_graph(model: IMDP, problem: Problem, solution: Solution, deadline: Deadline) -> Solution:
    """A bounded solution, exact wherever the value is 0 or 1. Raises TimeoutError."""
    positive, certain = stepped_back(model, problem, problem.goal, problem.goal, deadline, solution.choices)
    return replace(solution, lower=np.maximum(solution.lower, certain), upper=np.minimum(solution.upper, positive))


def _bounded(model: IMDP, problem: Problem, solution: Solution, deadline: Deadline) -> Solution:
    """All steps again. If time runs out, the first solution stands."""
    assert problem.steps is not None
    lanes = _steppers(model, problem, np.flatnonzero(problem.undecided), np.empty(model.choices))
    odds, firsts = np.tile(np.where(problem.goal, np.inf, 0), (2, 1)), model._transitions.choice_offsets[:-1]
    chosen, positions = (
        np.tile(firsts, (2, 1)).astype(np.int64),
        None if solution.choices is None else solution.choices.copy(),
    )
    for step in reversed(range(problem.steps)):
        if deadline.has_passed:
            return solution
        changes = [take(False, own.copy(), own, best) for take, own, best in zip(lanes, odds, chosen, strict=True)]
        has_changed = any(changes)
        if positions is not None:
            positions[step * has_changed : step + 1] = chosen[int(problem.direction is not MAX)] - firsts
        if not has_changed:
            break
    return _with_odds(replace(solution, choices=positions), odds)


def _newton(bellman: Bellman, take: Callable[..., bool], odds: Floats, choices: Ints, lane: int) -> None:
    """Tighten one bound by Newton's method, with a penalty on each step that is a part of the value.

    A proposal that one step moves strictly inward in every state is a bound.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    from checkers.bundled.unbounded.newton import jacobian

    states, inward, proposal, chosen = bellman.states, 1 - 2 * lane, odds[lane].copy(), choices[lane].copy()
    lower, upper = odds[:, states]
    proposal[states] = np.clip(1, lower, upper).clip(_UNDERFLOW, 1 / _UNDERFLOW)
    penalty = 8 * _round_off(bellman.model)
    for _ in range(_NEWTON_STEPS):
        take(False, proposal, stepped := proposal.copy(), chosen)
        gains = inward * (stepped[states] / proposal[states] - 1)
        if gains.min() > 0:
            better = states[inward * stepped[states] > inward * odds[lane, states]]
            odds[lane, better], choices[lane, better] = stepped[better], chosen[better]
            if gains.max() < 8 * penalty:
                return
        (values, others), (new_values, new_others) = (1 / (1 + np.array([1 / one, one])) for one in (proposal, stepped))
        bellman(values)
        moves = jacobian(bellman, values, chosen[states], states[:0], None)
        left = np.where(values < 0.5, new_values - values, others - new_others) - inward * penalty * values * others
        matrix = sparse.csc_array((1 + _EPSILON) * sparse.eye_array(len(states)) - moves)
        # With no pivoting, the factors of this matrix keep the digits of tiny entries.
        change = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve(left[states])
        value, other = (
            np.maximum(end[states] + way * change, 1e-12 * end[states]) for end, way in ((values, 1), (others, -1))
        )
        if not np.isfinite(change).all():
            return
        proposal[states] = (value / other).clip(_UNDERFLOW, 1 / _UNDERFLOW)


class _OnOdds:
    """An unbounded `solution`, as it is narrowed on the odds."""

    def __init__(self, model: IMDP, problem: Problem, solution: Solution) -> None:
        assert solution.choices is not None
        self.model, self.problem, self._first = model, problem, solution
        ends, self._offsets = np.array([solution.lower, solution.upper]), model._transitions.choice_offsets[:-1]
        with np.errstate(divide="ignore"):
            self._odds = ends / (1 - ends) * (1 + 4 * _EPSILON * _OUTWARD)
        self._states = Components.among(model, problem.undecided & (ends[0] < ends[1])).states
        self._choices = np.tile(self._offsets + solution.choices[0], (2, 1)).astype(np.int64)
        self._by_choice = np.zeros(model.choices)
        self._steps = _steppers(model, problem, self._states, self._by_choice)

    @property
    def solution(self) -> Solution:
        positions = self._choices[int(self.problem.direction is not MAX)] - self._offsets
        return _with_odds(replace(self._first, choices=positions[None]), self._odds)

    def after_newton(self) -> Solution:
        if len(self._states) > _STATES_TO_FACTORISE:
            return self._first
        bellman = Bellman(self.model, np.sort(self._states), self.problem.direction, self.problem.adversary)
        for lane, take in enumerate(self._steps):
            with np.errstate(all="ignore"), suppress(RuntimeError):  # An end component makes it singular.
                _newton(bellman, take, self._odds, self._choices, lane)
        return self.solution

    def after_sweeps(self, sweeps: int, deadline: Deadline) -> Solution:
        """The solution after that much interval iteration, with deflation. Raises TimeoutError."""
        model, problem, odds, choices = self.model, self.problem, self._odds, self._choices
        lanes, now = lanes_for(model, [(problem.direction, problem.adversary)] * 2), self.solution
        ends = np.array([now.lower, now.upper])
        component = IntervalIteration(
            model, problem, self._states, ends, choices, lanes, deadline, Precision(1.0), None
        ).end_components()
        members, is_free = np.flatnonzero(component >= 0), np.ones(model.choices, bool)
        deflation = Deflation(model, component, problem.direction, problem.adversary, is_free) if len(members) else None
        for _ in range(sweeps):
            deadline.check()
            for take, own, chosen in zip(self._steps, odds, choices, strict=True):
                take(True, own, own, chosen)
            if deflation:
                exits = deflation.exits(odds[1], self._by_choice)
                is_lower = exits.values < odds[1, members]
                odds[1, members[is_lower]], choices[1, members[is_lower]] = (
                    exits.values[is_lower],
                    exits.choices[is_lower],
                )
        return self.solution


def counted_states(model: IMDP, problem: Problem) -> Mask:
    """Where the precision is relative. In an abstraction it is not, as its rows have absolute errors."""
    if not (problem.is_pctl and model.grid is None and model.stages == 1):
        return np.zeros(len(problem.undecided), bool)
    is_small = model.entries * (problem.steps or _ASSUMED_STEPS) <= _WORK_FOR_ALL_STATES
    if is_small:
        return problem.undecided
    return np.zeros(model.states, bool) if model.initial.all() else problem.undecided & model.initial


def to_relative_precision(
    model: IMDP, problem: Problem, solution: Solution, precision: float, deadline: Deadline
) -> Solution:
    """The solution, with the digits that its round-off hid in the states that count."""
    counted, aim = np.flatnonzero(counted_states(model, problem)), Precision.near_0_and_1(precision)

    def lacking() -> Ints:
        ends = np.array([solution.lower[counted], solution.upper[counted]])
        others = 1 - ends[::-1] if solution.complement is None else solution.complement[:, counted]
        return counted[aim.is_missed(*np.where(ends[0] > 0.5, others, ends))]

    if not (solution.converged and len(counted) and (problem.steps is not None or len(lacking()))):
        return solution
    with suppress(TimeoutError):
        if problem.steps is not None:
            lower, upper = solution.lower[counted], solution.upper[counted]
            if ((lower < upper) & ((lower == 0) | (upper == 1))).any():
                solution = _on_graph(model, problem, solution, deadline.graced)
            if len(lacking()):
                solution = _bounded(model, problem, solution, deadline.graced)
        else:
            on_odds, sweeps = _OnOdds(model, problem, solution), 1
            solution = on_odds.after_newton()
            while len(lacking()) and sweeps < np.clip(_WORK_OF_SWEEPS / model.entries, _FEWEST_SWEEPS, _MOST_SWEEPS):
                solution, sweeps = on_odds.after_sweeps(sweeps, deadline), 2 * sweeps
    return replace(solution, converged=not model.initial[lacking()].any() or bool(model.initial.all()))
