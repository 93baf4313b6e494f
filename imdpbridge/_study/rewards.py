"""[rewards] as functions of the state, one for each action."""

from collections.abc import Sequence

import numpy as np

from abstraction.expressions.tree import variables_in
from abstraction.imdp.rewards import RewardFunction
from abstraction.runtime.errors import InputError
from abstraction.space.grid import Grid
from abstraction.system.system import System
from checkers.logic.formula import Property, Span
from checkers.logic.parser import Names
from imdpbridge._study.means import of_action, parsed
from imdpbridge._study.schema import StudyTable


def check_rewards(table: StudyTable) -> None:
    """Refuse what is wrong in [rewards], as far as can be told before the actions are known."""
    variables = [*table.state, *(table.system.inputs or ())]
    for name, given in table.rewards.items():
        texts = {f".{action}": text for action, text in given.items()} if isinstance(given, dict) else {"": given}
        for key, text in texts.items():
            uses_inputs = variables_in(parsed(text, f"rewards.{name}{key}", variables, table.known())) - {*table.state}
            if table.system.controller is not None and (uses_inputs or key):
                raise InputError(
                    f"rewards.{name} depends on what the controller picks, which is code, and cannot be bounded."
                )


def _function(name: str, given: object, system: System, constants: Names) -> RewardFunction:
    by_action = []
    for action in system.actions:
        inputs = dict(zip(system.inputs.names, system.inputs.of(action).tolist(), strict=True)) if system.inputs else {}
        text, _ = of_action(given, f"rewards.{name}", action, system.actions)
        by_action.append(parsed(text, f"rewards.{name}", system.axes, {**constants, **inputs}))
    return RewardFunction(system.axes, tuple(by_action))


def rewards_of(
    table: StudyTable, system: System, grid: Grid, properties: Sequence[Property]
) -> dict[str, RewardFunction]:
    rewards = {name: _function(name, given, system, table.known()) for name, given in table.rewards.items()}
    queries = [query for formula in properties for query in formula.queries]
    for name, reward in rewards.items():
        ends, uses = reward.over_cells(grid), [query for query in queries if query.reward == name]
        is_wrong, problem = ~np.isfinite(ends).all(axis=(0, 2)), "may have no finite value"
        if not is_wrong.any() and any(query.is_until_goal or query.is_total for query in uses):
            is_wrong, problem = (ends[0] < 0).any(axis=1), "may be negative, which F and C do not allow,"
        if is_wrong.any():
            place = ", ".join(
                f"{axis} = {at:g}" for axis, at in zip(grid.axes, grid.centres[is_wrong.argmax()], strict=True)
            )
            raise InputError(f"rewards.{name} {problem} in the cell around {place}. min and max can limit it.")
        if reward.depends_on_action and any(isinstance(one.path, Span) and one.path.at_last_step for one in uses):
            raise InputError(f"I=k is the reward of a state, and rewards.{name} depends on the action.")
    return rewards
