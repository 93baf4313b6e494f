"""When a lower bound of 0 may be lifted for Storm or PRISM."""

from collections.abc import Iterable

from abstraction.imdp import IMDP
from abstraction.runtime.errors import InputError
from checkers.problem import Problem
from exporters.zeros import LIFT

WHY_UNSAFE = (
    "the model has lower bounds of 0 on which a run can linger for ever. Storm and PRISM refuse a 0 there, "
    "and lifting it could change an unbounded probability by any amount"
)


def survives_lifting(model: IMDP, problem: Problem) -> bool:
    if problem.steps is not None:
        return True
    from checkers.bundled.unbounded.end_components import lifting_is_safe

    return lifting_is_safe(model, problem.undecided, LIFT)


def require_safe_lifting(model: IMDP, problems: Iterable[Problem], tool: str) -> None:
    if not all(survives_lifting(model, problem) for problem in problems):
        raise InputError(f"{tool} cannot answer this: {WHY_UNSAFE}. Use the bundled checker, or bound the steps.")
