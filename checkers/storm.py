"""Storm, through stormpy. It is sent next and until alone, which is what it gets right on interval models."""

from collections.abc import Sequence

import numpy as np

from abstraction.imdp import IMDP
from abstraction.runtime.errors import InputError, ToolError
from checkers.lifting import require_safe_lifting
from checkers.problem import Direction, Problem, Solution, enclose
from checkers.settings import Settings
from exporters.storm_bridge import import_stormpy, storm_errors, to_stormpy


def resolution_mode(aim: Direction, nature: Direction) -> str:
    return "cooperative" if aim is nature else "robust"


def missing(settings: Settings) -> str | None:
    try:
        import_stormpy("The checker 'storm'")
    except InputError as error:
        return str(error)
    return None


def solve(model: IMDP, problems: Sequence[Problem], settings: Settings) -> list[Solution]:
    stormpy = import_stormpy("The checker 'storm'")
    require_safe_lifting(model, problems, "Storm")
    solutions = []
    with storm_errors(ToolError, "Storm failed"):
        built = to_stormpy(model, lift=any(problem.steps is None for problem in problems))
        environment = stormpy.Environment()
        environment.solver().min_max().precision = stormpy.Rational(settings.precision / 1000)
        for problem in problems:
            for name, mask in (("_stay", problem.undecided), ("_goal", problem.goal)):
                if not built.labeling.contains_label(name):
                    built.labeling.add_label(name)
                members = stormpy.datastructures.BitVector(model.states, np.flatnonzero(mask).tolist())
                built.labeling.set_states(name, members)
            result = stormpy.model_checking(
                built,
                stormpy.parse_property(f"P{problem.aim.value}=? [ {problem.path_text('_stay', '_goal')} ]"),
                environment=environment,
                uncertainty_resolution_mode=getattr(
                    stormpy.UncertaintyResolutionMode, resolution_mode(problem.aim, problem.nature).upper()
                ),
            )
            solutions.append(enclose(model, problem, np.array(result.get_value_vector()), settings))
    return solutions
