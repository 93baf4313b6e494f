"""The bundled solver."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from abstraction.imdp.model import IMDP, inner_states, open_exits, own_states
from abstraction.runtime.arrays import Floats, Ints
from checkers.bundled.bellman import Directions
from checkers.bundled.bounded import ExactPass, Stepper, room_for_choices, solve_bounded, spreads, steps_back
from checkers.bundled.long_run.solve import solve_long_run, solve_parity
from checkers.bundled.qualitative import choices_hitting
from checkers.bundled.relative import counted_states, to_relative_precision
from checkers.bundled.unbounded.renumbering import Renumbering
from checkers.bundled.unbounded.rewards import Anywhere, solve_reward
from checkers.bundled.unbounded.solve import solve_unbounded
from checkers.lifting import left_out_states
from checkers.problem import MAX, MIN, GeneralLtl, Problem, Solution, Until, earned_by_choice, reward_for, step_error
from checkers.reductions import in_stages, on_own_states, product_of
from checkers.settings import Deadline, Settings

_MOST_LANES = 4  # Both ends of two probabilities. Each lane adds a vector that the cache must hold.
_LEAST_OVERLAP = 0.7  # A shared pass steps the union of the states in every lane, so they must be mostly the same.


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
        leads_elsewhere = np.isin(states, model._choice_states[choices_hitting(model, ~lost, MAX)])
        lost = lost | ((states >= own_states(model)) & ~leads_elsewhere)
    within = np.r_[: model.grid.size, inner_states(model), model.grid.size + np.array(open_exits(model), int)]
    return Anywhere(lost, np.isin(states, within))


def _solve_rewards(
    model: IMDP, problem: Problem, precision: float, deadline: Deadline, renumbering: Renumbering
) -> Solution:
    if problem.steps is not None:
        return _bounded(model, problem, deadline.graced)
    anywhere = _anywhere(model, problem)
    if problem.automaton is None:
        earned = earned_by_choice(model, problem)
        solution = solve_reward(model, in_stages(model, problem), earned, precision, deadline, anywhere, renumbering)
        return on_own_states(model, solution)
    product = product_of(model, problem)
    anywhere = anywhere and Anywhere(*(mask[product.origins] for mask in anywhere))
    earned = earned_by_choice(product.model, problem)
    solution = solve_reward(product.model, product.problem, earned, precision, deadline, anywhere, renumbering)
    return product.back(solution)


def _solve_with_memory(model: IMDP, problem: Problem, precision: float, deadline: Deadline) -> Solution:
    """One state of the memory after another, on the model itself. Only a longer cycle of them needs the product."""
    memory, states = problem.automaton, own_states(model)
    assert memory is not None
    if any(len(part) > 1 for part in memory.components):
        product = product_of(model, problem)
        return product.back(solve_unbounded(product.model, product.problem, precision, deadline))
    ends: dict[int, Floats] = {
        memory.acceptance.accepting: np.ones((2, states)),
        memory.acceptance.rejecting: np.zeros((2, states)),
    }
    stepper = Stepper(model, np.arange(states), [(problem.direction, problem.adversary)] * 2)
    choices, loops = np.zeros((memory.live, states), np.int32), sum(map(memory.is_cyclic, memory.components))
    outward, has_converged = np.array([[-1.0], [1.0]]) * step_error(model), True

    def onward(after: Ints) -> Floats:
        bounds = np.zeros((2, states))
        for following in ends.keys() & np.unique(after).tolist():
            np.copyto(bounds, ends[following], where=after == following)
        return bounds

    for (now,) in memory.components:
        stays = (after := memory.after(now)) == now
        values = onward(after)
        if stays.any():
            loop = problem.with_path(Until(stays, np.zeros(states, bool)))
            finals = np.pad(values, ((0, 0), (0, model.states - states)))
            bounds = solve_unbounded(model, in_stages(model, loop), precision / loops, deadline, finals=finals)
            bounds, has_converged = on_own_states(model, bounds), has_converged and bounds.converged
            assert bounds.choices is not None
            values, choices[now] = np.array([bounds.lower, bounds.upper]), bounds.choices[0]
        ends[now] = values
        if deadline.graced.has_passed:
            ends[now], has_converged = np.where(stays, values, [[0.0], [1.0]]), False
        elif (memory.entered[now, memory.letters] & ~stays).any():
            stepped, best = stepper(values)
            positions = best[int(problem.direction is MIN)] - model._transitions.choice_offsets[:states]
            ends[now], choices[now] = (
                np.where(stays, values, (stepped + outward).clip(0, 1)),
                np.where(stays, choices[now], positions),
            )
    lower, upper = onward(memory.after(0))
    return Solution(lower, upper, choices, converged=has_converged)


def missing(settings: Settings) -> None:
    """Nothing, since it needs nothing that is optional."""


def takes(model: IMDP, problem: Problem) -> bool:
    return not isinstance(problem.path, GeneralLtl)


def _can_share(model: IMDP, first: Problem, second: Problem) -> bool:
    if first.steps is None or first.steps != second.steps or not (first.is_pctl and second.is_pctl):
        return False
    if spreads(model, first) or spreads(model, second) or ExactPass.suits(model):
        return False
    shared, either = (np.count_nonzero(join(first.undecided, second.undecided)) for join in (np.minimum, np.maximum))
    return bool(shared >= _LEAST_OVERLAP * either)


def _groups(model: IMDP, problems: Sequence[Problem]) -> list[list[Problem]]:
    """The problems in groups that share their passes. The bounded come first, and leave the others their time."""
    groups: list[list[Problem]] = []
    for problem in sorted(problems, key=lambda problem: problem.steps is None):
        group = next(
            (other for other in groups if len(other) < _MOST_LANES and _can_share(model, other[0], problem)), None
        )
        if group is None:
            groups.append([problem])
        else:
            group.append(problem)
    return groups


def _simplest(model: IMDP, problem: Problem) -> Problem:
    """The problem with the directions that have no say made alike, so that its two bounds are one problem."""
    if problem.automaton or model._round_off_width is None:
        return problem
    if problem.reward is not None and (model.unknown.any() or not reward_for(model, problem).is_exact):
        return problem
    direction = MIN if model.choices == model.states else problem.direction
    return replace(problem, direction=direction, adversary=direction)


def _if_sure(problem: Problem, solved: dict[Problem, Solution]) -> Solution | None:
    """The solution of the same path with both directions against it, if even that is 1 wherever it is undecided."""
    against = replace(problem, direction=MIN, adversary=MIN).key
    least = next((one for other, one in solved.items() if other.key == against), None)
    return least if least and ((least.lower == 1) | ~problem.undecided).all() else None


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
        if first.is_long_run or first.is_parity:
            solutions = [
                (solve_parity if first.is_parity else solve_long_run)(model, first, settings.precision, deadline)
            ]
        elif first.reward is not None:
            solutions = [_solve_rewards(model, first, settings.precision, deadline, renumbering)]
        elif first.automaton:
            solutions = [_solve_with_memory(model, first, settings.precision, deadline)]
        elif first.steps is None and not first.wants_strategy and (sure := _if_sure(first, solved)):
            solutions = [sure]
        elif first.steps is None:
            # The two ends of a probability often differ in a few states' labels alone.
            guess, staged = guesses.get((first.direction, first.adversary)), in_stages(model, first)
            counted = counted_states(model, staged)
            solution = solve_unbounded(model, staged, settings.precision, deadline, guess, None, renumbering, counted)
            guesses[first.direction, first.adversary] = solution.lower
            solutions = [on_own_states(model, solution)]
        else:
            solutions = solve_bounded(model, group, settings, deadline.graced)
        for problem, solution in zip(group, solutions, strict=True):
            solved[problem] = to_relative_precision(model, problem, solution, settings.precision, deadline)
        waiting -= len(group)
    return [solved[distinct[problem.key]] for problem in problems]
