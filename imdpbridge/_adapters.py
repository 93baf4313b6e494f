"""Simulators as people have them, in the form that a study takes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError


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
    def _bare(self) -> Any:
        environment = self.given
        if isinstance(environment, str):
            try:
                import gymnasium
            except ImportError:
                raise InputError("An environment's name needs the package gymnasium: pip install gymnasium.") from None
            environment = gymnasium.make(environment)
        environment.reset(seed=0)
        if getattr(environment.unwrapped, self.attribute, None) is None:
            raise InputError(
                f"The environment keeps no {self.attribute!r} that could be set. Name the attribute that is its state."
            )
        return environment.unwrapped

    def _action(self, action: Any) -> Any:
        space = self._bare.action_space
        try:
            values = np.asarray(action, dtype=np.float64).reshape(space.shape)
        except ValueError:
            values = np.full(space.shape, np.nan)
        is_number = np.isfinite(values).all() and (space.shape != () or values % 1 == 0)
        if not (is_number and space.contains(values.astype(space.dtype))):
            raise InputError(f"The environment takes {space}, and got {action}. State that under system.inputs.")
        return int(values) if space.shape == () else values

    def _step(self, state: Floats, action: Any) -> Floats:
        bare = self._bare
        setattr(bare, self.attribute, state.copy())
        bare.steps_beyond_terminated = None  # CartPole would warn of steps after its episode has ended.
        bare.step(action)
        return np.array(getattr(bare, self.attribute), dtype=np.float64).reshape(-1)

    def _require_no_other_state(self, states: Floats, action: Any) -> None:
        outcomes = []
        for state in (states[0], states[-1], states[0]):
            self._bare.np_random = np.random.default_rng(0)
            outcomes.append(self._step(state, action))
        if not np.array_equal(outcomes[0], outcomes[2]):
            raise InputError(
                f"Setting {self.attribute!r} does not fix the environment's next step. It keeps more state than that, "
                "or draws noise from another generator than its np_random."
            )

    def __call__(self, states: Floats, action: Any, rng: np.random.Generator) -> Floats:
        size = np.size(getattr(self._bare, self.attribute))
        if size != states.shape[1] or self.noise.shape not in ((), (size,)):
            raise InputError(
                f"The environment's state has {size} numbers. The study needs as many axes, and any noise too."
            )
        if isinstance(action, np.ndarray):
            distinct, places = np.unique(action, axis=0, return_inverse=True)
            checked = list(map(self._action, distinct))
            actions = [checked[place] for place in places.ravel()]
        else:
            actions = [self._action(action)] * len(states)
        self._require_no_other_state(states, actions[0])
        self._bare.np_random = rng
        return np.array(list(map(self._step, states, actions))) + self.noise * rng.standard_normal(states.shape)


def gymnasium_simulator(
    environment: Any, *, noise: ArrayLike = 0.0, attribute: str = "state"
) -> Callable[..., ArrayLike]:
    """Make a simulator of a Gymnasium environment whose state can be set.

    The axes are the numbers of that state, in their order, and not the observation. Wrappers are bypassed.

    Args:
        environment: An environment, or the name of one, such as "Pendulum-v1".
        noise: The standard deviation of Gaussian noise that is added after each step: one, or one for each axis.
        attribute: The attribute of the unwrapped environment that holds its state.

    Returns:
        A simulator. It takes `inputs`, or for a discrete action space also actions named "0", "1", ...
    """
    return _Environment(environment, np.asarray(noise, dtype=np.float64), attribute)
