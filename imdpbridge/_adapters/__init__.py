"""Simulators as people have them, in the form that a study takes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError
from imdpbridge._adapters.environment import actions_for, checked_steps, pack_attributes, unpack_attributes


@dataclass(frozen=True)
class _RowByRow:
    function: Callable[..., Any]

    def __call__(self, states: Floats, *rest: Any) -> ArrayLike:
        # Inputs have a row for each state. An action's name and the generator are the same for all.
        columns = [value if isinstance(value, np.ndarray) else [value] * len(states) for value in rest]
        return np.array([self.function(*row) for row in zip(states, *columns, strict=True)])


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., ArrayLike]:
    """Adapt a simulator, a mean or a controller that takes a single state. It also works as a decorator.

    Args:
        function: It gets a state of shape (axes,), and inputs of shape (inputs,) where there are any.

    Returns:
        The same function for many states at once, as a study takes it.
    """
    return _RowByRow(function)


@dataclass(frozen=True)
class _Environment:
    given: Any
    noise: Floats
    attribute: str

    @cached_property
    def _made(self) -> Any:
        if not isinstance(self.given, str):
            return self.given
        try:
            import gymnasium
        except ImportError:
            raise InputError("An environment's name needs the package gymnasium: pip install gymnasium.") from None
        try:
            return gymnasium.make(self.given)
        except gymnasium.error.Error as error:
            raise InputError(f"Gymnasium cannot make {self.given!r}: {error}") from None

    def __getstate__(self) -> dict[str, Any]:
        # One that was made from a name goes along, since a worker may not know the name.
        if isinstance(self.given, str) and "_made" not in vars(self):
            return vars(self)
        return vars(self) | {"_made": self._made, "packed": pack_attributes(self._made)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if packed := vars(self).pop("packed", None):
            unpack_attributes(self._made, packed)

    def __call__(self, states: Floats, action: Any, rng: np.random.Generator) -> Floats:
        if self.noise.shape not in ((), states.shape[1:]):
            raise InputError(f"The noise has {self.noise.size} numbers, and the study {states.shape[1]} axes.")
        if not hasattr(self._made, "unwrapped") or hasattr(self._made, "single_action_space"):
            raise InputError(f"gymnasium_simulator takes a single environment, and got {type(self._made).__name__}.")
        actions = actions_for(self._made.action_space, action, len(states))
        following = checked_steps(self._made, self.attribute, states, actions, rng)
        return following + self.noise * rng.standard_normal(states.shape)


def gymnasium_simulator(
    environment: Any, *, noise: ArrayLike = 0.0, attribute: str = "state"
) -> Callable[..., ArrayLike]:
    """Make a simulator of a Gymnasium environment whose state can be set.

    The axes are the numbers of that state, in their order, and not the observation. Wrappers that change the action or
    the step are applied. The environment is reset after a step that ends an episode. It is refused if a step proves to
    depend on earlier steps, or on something that a reset draws or overwrites.

    Args:
        environment: An environment, or the name of one, such as "Pendulum-v1".
        noise: The standard deviation of Gaussian noise that is added after each step: one, or one for each axis.
        attribute: The attribute of the unwrapped environment that holds its state.

    Returns:
        A simulator. It takes `inputs`, one for each number of an action, or for a discrete action space also actions
        named "0", "1", ...
    """
    return _Environment(environment, np.asarray(noise, dtype=np.float64), attribute)
