"""Users' functions of a state and an input, as functions of a state and an action."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from abstraction.inputs import Inputs
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError, clipped, suggest
from abstraction.sources.simulator import call_on_states


@dataclass(frozen=True)
class AtLevels:
    """Each action hands `function` its levels, once for each state."""

    function: Callable[..., ArrayLike]
    inputs: Inputs

    def __call__(self, states: Floats, action: str | None, *rest: object) -> ArrayLike:
        return self.function(states, np.tile(self.inputs.of(action), (len(states), 1)), *rest)


@dataclass(frozen=True)
class Controller:
    """`policy(states)` gives values for the inputs with those `names`, or if there are none, one of the `actions`."""

    policy: Callable[[Floats], Any]
    names: tuple[str, ...]
    actions: tuple[str, ...]

    def inputs_at(self, states: Floats) -> Floats:
        """Shape (states, inputs)."""
        if not self.names:
            return np.empty((len(states), 0))
        return call_on_states(self.policy, states, "The controller", None, len(self.names))

    def _numbered(self, states: Floats) -> ArrayLike:
        chosen = np.asarray(self.policy(states)).astype(str)
        for name in set(chosen.ravel().tolist()) - set(self.actions):
            raise InputError(
                f"The controller returned {clipped(name)}, which is no action. {suggest(name, self.actions)}"
            )
        return (chosen[..., None] == np.array(self.actions)).argmax(axis=-1)

    def _choices_at(self, states: Floats) -> Floats:
        return (
            self.inputs_at(states) if self.names else call_on_states(self._numbered, states, "The controller", None, 1)
        )

    def drive(self, function: Callable[..., ArrayLike], states: Floats, *rest: object) -> ArrayLike:
        chosen, results = self._choices_at(states), np.empty_like(states)
        if self.names:
            return function(states, chosen, *rest)
        for number in np.unique(chosen):
            rows = chosen[:, 0] == number
            results[rows] = np.reshape(function(states[rows], self.actions[int(number)], *rest), states[rows].shape)
        return results

    def require_repeatable(self, states: Floats) -> None:
        first, again = self._choices_at(states), self._choices_at(states[::-1])[::-1]
        if np.abs(first - again).max() > 1e-5 * np.abs(first).max():
            raise InputError("The controller gives two answers for one state. It must depend on the state alone.")


@dataclass(frozen=True)
class ClosedLoop:
    """`function` under a controller. There is then a single action, which it ignores."""

    function: Callable[..., ArrayLike]
    controller: Controller

    def __call__(self, states: Floats, action: str | None, *rest: object) -> ArrayLike:
        return self.controller.drive(self.function, states, *rest)
