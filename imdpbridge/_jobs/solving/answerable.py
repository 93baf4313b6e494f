"""What keeps a property from being answered on a model, though it parses."""

import numpy as np

from abstraction.imdp import reward_of
from abstraction.rewards.table import STEPS
from abstraction.runtime.errors import Unsupported
from checkers.lifting import why_they_fail
from checkers.logic.evaluate import ModelEvaluator
from checkers.logic.formula import LtlPath, Property, Query, nesting
from checkers.problem import earned_by_choice
from checkers.settings import Settings
from checkers.table import CHECKERS

_GENERAL = "its LTL is neither co-safe nor safety, and only PRISM takes that"


def _require_reward(evaluator: ModelEvaluator, query: Query) -> None:
    assert query.reward is not None
    model, name = evaluator.model, query.reward or STEPS
    if not reward_of(model, query.reward).is_known:
        raise Unsupported.since(f"the reward {name!r} could not be read, as a warning said when the model was loaded.")
    for problem in (
        evaluator.problem(query, upper) for upper in (False, True) if query.is_until_goal or query.is_total
    ):
        if (least := np.min(earned_by_choice(model, problem))) < 0:
            raise Unsupported.since(
                f"the reward {name!r} may be as low as {least:.3g}. Only C<=k and I=k take one below 0."
            )


def require_rewards(evaluator: ModelEvaluator, asked: Property) -> None:
    """Raises Unsupported."""
    for query in (query for query in sorted(asked.queries, key=nesting) if query.reward is not None):
        _require_reward(evaluator, query)


def require_answerable(evaluator: ModelEvaluator, asked: Property, checker: str, settings: Settings) -> None:
    """Raises Unsupported. `checker` is as the user named it."""
    for query in sorted(asked.queries, key=nesting):
        if query.reward is not None:
            _require_reward(evaluator, query)
        if not isinstance(query.path, LtlPath):
            continue
        problem, _ = (evaluator.problem(query, upper) for upper in (False, True))
        if problem.ltl and checker not in ("auto", "prism"):
            raise Unsupported.since(f"{_GENERAL}. The checker {checker!r} was asked for.")
        if problem.ltl and (reason := why_they_fail(evaluator.model, problem)):
            raise Unsupported.since(f"{reason}.")
        if problem.ltl and (reason := CHECKERS["prism"].missing(settings)):
            raise Unsupported.since(f"{_GENERAL}. {reason}")
