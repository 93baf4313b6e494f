"""Storm, through stormpy. It is sent only what it gets right on interval models."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from abstraction.imdp.model import IMDP
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError
from abstraction.runtime.stoppable import run_apart
from checkers.lifting import require_safe_lifting
from checkers.problem import Direction, GeneralLtl, Problem, Solution, enclose
from checkers.reductions import with_own_rewards
from checkers.settings import Settings
from exporters.storm import handed_over, import_stormpy

# A timeout of 0 is for unbounded values, and must not stop a small bounded one.
_LEAST_SECONDS = 1.0


def resolution_mode(direction: Direction, adversary: Direction) -> str:
    return "cooperative" if direction is adversary else "robust"


def missing(settings: Settings) -> str | None:
    try:
        import_stormpy("The checker 'storm'")
    except InputError as error:
        return str(error)
    return None


def takes(model: IMDP, problem: Problem) -> bool:
    return not (
        problem.at_last_step or problem.is_long_run or problem.is_parity or isinstance(problem.path, GeneralLtl)
    )


def _values(file: str, problems: Sequence[Problem], precision: float) -> Floats:
    stormpy = import_stormpy("The checker 'storm'")
    built, environment, vectors = stormpy.build_model_from_umb(file), stormpy.Environment(), []
    environment.solver().min_max().precision = stormpy.Rational(precision / 1000)
    for number, problem in enumerate(problems):
        for name, mask in (("_stay", problem.undecided), ("_goal", problem.goal)):
            if not built.labeling.contains_label(name):
                built.labeling.add_label(name)
            built.labeling.set_states(name, stormpy.datastructures.BitVector(len(mask), np.flatnonzero(mask).tolist()))
        formula = f"P{problem.direction.value}=? [ {problem.path_text('_stay', '_goal', for_storm=True)} ]"
        if problem.reward is not None:
            path = 'F "_goal"' if problem.steps is None else f"C<={problem.steps}"
            formula = f'R{{"r{number}"}}{problem.direction.value}=? [ {path} ]'
        mode = getattr(stormpy.UncertaintyResolutionMode, resolution_mode(problem.direction, problem.adversary).upper())
        result = stormpy.model_checking(
            built, stormpy.parse_property(formula), environment=environment, uncertainty_resolution_mode=mode
        )
        vectors.append(result.get_value_vector())
    return np.array(vectors)


def solve(model: IMDP, problems: Sequence[Problem], settings: Settings) -> list[Solution]:
    """A call of Storm cannot be interrupted, so it gets a process of its own."""
    import_stormpy("The checker 'storm'")
    require_safe_lifting(model, problems, "Storm")
    with handed_over(
        with_own_rewards(model, problems), lift=any(problem.steps is None for problem in problems)
    ) as path:
        work = partial(_values, path, problems, settings.precision)
        vectors = run_apart(work, "Storm", max(settings.timeout, _LEAST_SECONDS))
    return [enclose(model, problem, values, settings) for problem, values in zip(problems, vectors, strict=True)]
