"""Which unbounded problems Storm and PRISM get right, once the lower bounds of 0 are lifted for them."""

from collections.abc import Iterable

import numpy as np

from abstraction.imdp.model import IMDP, OUTSIDE, with_rows
from abstraction.runtime.arrays import Ints, Mask, owners
from abstraction.runtime.errors import InputError
from checkers.problem import MIN, Accrual, GeneralLtl, Problem, earned_by_choice
from checkers.reductions import Outside
from exporters.raw_rows import LIFT

WHY_UNSAFE = (
    "the model has lower bounds of 0 on which a run can linger for ever. Storm and PRISM refuse a 0 there, "
    "and lifting it could change an unbounded probability by any amount"
)
WHY_INFINITE = "Storm and PRISM would take the mass that rows leave out for lost, and give an infinite upper bound"
NO_LONG_RUN = "Storm and PRISM take no average or discounted reward on an interval model"
_ROOM = 1e-12  # Less than this in a row may be 0 after PRISM's round-off.
_NEEDS_THE_GRAPH = "PRISM takes LTL that is neither co-safe nor safety only with no stages and no lower bound of 0"


def left_out_states(model: IMDP, problem: Problem) -> Mask:
    """An abstraction's `unknown`, where the upper bound of a reward until a goal takes it for some cell or exit."""
    is_upper = problem.may_diverge and problem.adversary is not MIN
    if model.grid is None or not is_upper or OUTSIDE not in model.labels or Outside.of(model).loses_runs(problem):
        return np.zeros(model.states, bool)
    return model.unknown & ~model.labels[OUTSIDE]


def leaves_out_mass(model: IMDP, problem: Problem) -> bool:
    """Whether a step can lead to one of those."""
    if not (lost := left_out_states(model, problem)).any():
        return False
    from checkers.bundled.qualitative import choices_hitting

    can_lose = ~(lost | model.labels[OUTSIDE])
    return bool(choices_hitting(model, lost, problem.adversary)[can_lose[model._choice_states]].any())


def _takes_zero_times_infinity(model: IMDP, choices: Ints, finite: Mask) -> bool:
    """Whether PRISM gets NaN for one of those choices. It multiplies an infinite value by the room in its interval."""
    from checkers.bundled.qualitative import Rows

    rows = Rows.of(model, choices)
    has_no_room = np.add.reduceat(rows.lower, rows.offsets[:-1]) > 1 - _ROOM
    is_fixed = (rows.upper <= np.maximum(rows.lower, LIFT)) | has_no_room[owners(rows.offsets)]
    return bool((is_fixed & ~finite[rows.targets] & (np.diff(rows.offsets) > 1)[owners(rows.offsets)]).any())


def _why_reward_fails(model: IMDP, problem: Problem, for_prism: bool) -> str | None:
    from checkers.bundled.qualitative import Rows, maximal_components, qualitative_analysis

    reach = Problem(problem.path, problem.direction.opposite, problem.adversary.opposite)
    table, finite = model._transitions, qualitative_analysis(model, reach).certain
    is_open = (finite & problem.undecided)[model._choice_states]
    if model._least_lower < LIFT:
        lifted = with_rows(model, table._replace(lower=np.maximum(table.lower, LIFT)), model._choice_actions)
        rows = Rows.of(model, np.flatnonzero(is_open))
        may_avoid = problem.adversary is MIN and ((rows.lower < LIFT) & ~finite[rows.targets]).any()
        if may_avoid or not np.array_equal(finite, qualitative_analysis(lifted, reach).certain):
            return "they refuse the model's lower bounds of 0, and lifting those would change which values are infinite"
    free = np.flatnonzero(is_open & (earned_by_choice(model, problem) == 0))
    if len(free) and (maximal_components(Rows.of(model, free), model.states) >= 0).any():
        return "a run can loop for ever and earn nothing. PRISM then gives too little, and Storm fails"
    if for_prism and is_open.any() and _takes_zero_times_infinity(model, np.flatnonzero(is_open), finite):
        return "an action misses the goal with a fixed probability, where PRISM takes 0 times infinity and goes wrong"
    return None


def why_no_general_ltl(model: IMDP) -> str | None:
    """Why PRISM would fail on LTL that is neither co-safe nor safety, if it would."""
    return _NEEDS_THE_GRAPH if model._least_lower < LIFT or model.stages > 1 else None


def why_they_fail(model: IMDP, problem: Problem, for_prism: bool = True) -> str | None:
    """Why Storm and PRISM would fail on a problem with no automaton, over all stages of the model, if they would."""
    if problem.accrual is Accrual.TOTAL:
        return "Storm and PRISM take no total reward on an interval model"
    if problem.is_long_run:
        return NO_LONG_RUN
    if isinstance(problem.path, GeneralLtl):
        return why_no_general_ltl(model)
    if problem.steps is not None:
        return None
    if problem.reward is not None:
        return _why_reward_fails(model, problem, for_prism)
    from checkers.bundled.qualitative import lifting_is_safe

    return None if lifting_is_safe(model, problem.undecided, LIFT) else WHY_UNSAFE


def require_safe_lifting(model: IMDP, problems: Iterable[Problem], tool: str) -> None:
    for reason in filter(None, (why_they_fail(model, problem, tool == "PRISM") for problem in problems)):
        raise InputError(f"{tool} cannot answer this: {reason}. Use the bundled checker, or bound the steps.")
