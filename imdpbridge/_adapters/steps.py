"""Steps of a Gymnasium environment from given states, and the checks that nothing else decides them.

Each batch begins with a reset, so its outcome does not depend on which batches the same process had before.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError, clipped
from abstraction.runtime.progress import warn
from imdpbridge._adapters.environment import Setting, acting_layers, settings_of

# One step in so many is repeated. A fault that touches 100 steps of a run then escapes about once in 600 runs.
_STEPS_PER_REPEAT = 16
# A small batch has about this many repeats all the same, since they cost it only a few milliseconds.
_FEWEST_REPEATS = 16
# More would not fit a message of a few lines.
_MOST_NAMES = 4


def _numbers_in(state: Any) -> list[Any]:
    """The numbers in a state: a number, an array, or tuples and lists of them."""
    if isinstance(state, tuple | list):
        return [number for part in state for number in ([part] if isinstance(part, float) else _numbers_in(part))]
    return list(np.asarray(state).ravel().tolist())


def _shaped_like(example: Any, numbers: Iterator[float]) -> Any:
    """The next numbers, in the form of that state. None is rounded, so an integer stays one only if it is whole."""
    if isinstance(example, tuple | list):
        parts = [_shaped_like(part, numbers) for part in example]
        return getattr(example, "_make", type(example))(parts)
    array = np.asarray(example)
    values = np.fromiter(islice(numbers, array.size), np.float64).reshape(array.shape)
    if array.dtype.kind in "iub" and np.array_equal(whole := values.astype(array.dtype), values):
        values = whole
    if isinstance(example, np.generic):
        return values[()]
    return values.item() if isinstance(example, int | float) else values


def _is_tuple(space: Any) -> bool:
    return any(kind.__name__ == "Tuple" for kind in type(space).__mro__)


def _size(space: Any) -> int:
    if _is_tuple(space):
        return sum(map(_size, space.spaces))
    # Gymnasium sorts the keys of a Dict, so inputs that were matched with them by order could swap in silence.
    if space.shape is None:
        raise InputError(
            f"Inputs cannot be matched with the action space {space}. "
            "Give the environment a Box for actions, with gymnasium.wrappers.TransformAction."
        )
    return math.prod(space.shape)


def _cast(space: Any, numbers: Floats) -> Any:
    """The numbers as a member of the space. Raises ValueError if one would change by more than a float's rounding."""
    if _is_tuple(space):
        ends = np.cumsum([_size(part) for part in space.spaces])
        return tuple(map(_cast, space.spaces, np.split(numbers, ends[:-1])))
    with np.errstate(over="ignore", invalid="ignore"):
        cast = numbers.astype(space.dtype)
    if not (np.isfinite(cast) if cast.dtype.kind == "f" else cast == numbers).all():
        raise ValueError
    is_discrete = space.shape == () and hasattr(space, "n")
    return int(cast[0]) if is_discrete else cast.reshape(space.shape)


def _member(space: Any, size: int, action: Any) -> Any:
    with suppress(ValueError):
        member = _cast(space, np.asarray(action, dtype=np.float64).reshape(size))
        if space.contains(member):
            return member
    raise InputError(f"The environment takes {space}, and got {action}. State that under system.inputs.")


def actions_for(space: Any, action: Any, count: int) -> list[Any]:
    """An action for each of `count` states. `action` is a name, or has a row of inputs for each state."""
    size = _size(space)
    if not isinstance(action, np.ndarray):
        return [_member(space, size, action)] * count
    distinct, places = np.unique(action, axis=0, return_inverse=True)
    members = [_member(space, size, row) for row in distinct]
    return [members[place] for place in places.ravel()]


def _copied(action: Any) -> Any:
    """A copy of an action, since states share their actions and an environment may scale or clip one in place."""
    if isinstance(action, tuple):
        return tuple(map(_copied, action))
    return action.copy() if isinstance(action, np.ndarray) else action


@dataclass(frozen=True)
class _Step:
    """A step that was taken. `noise` is the state that the generator had before it."""

    state: Floats
    action: Any
    noise: Mapping[str, Any]
    following: Floats

    def led_to(self, following: Floats) -> bool:
        return np.array_equal(self.following, following, equal_nan=True)


class _Stack:
    """The `layers` that act, from the outside in. Only the samples draw from the caller's generator."""

    def __init__(self, layers: Sequence[Any], attribute: str, rng: np.random.Generator) -> None:
        self.layers, self.attribute = layers, attribute
        self.outer, self.bare = layers[0], layers[-1].unwrapped
        self.spare, self.replayed = np.random.default_rng(0), deepcopy(rng)
        self.example: Any = None

    @property
    def state(self) -> Any:
        return getattr(self.bare, self.attribute, None)

    def reset(self, seed: int | None = None) -> None:
        self.bare.np_random = self.spare
        self.outer.reset(seed=seed)

    def fit(self, axes: int) -> None:
        if self.state is None:
            raise InputError(
                f"The environment keeps no {self.attribute!r} that could be set. Name the attribute that is its state."
            )
        if (count := len(_numbers_in(self.state))) != axes:
            raise InputError(f"The environment's state has {count} numbers. The study needs as many axes.")
        self.example = deepcopy(self.state)

    def step(self, state: Floats, action: Any, rng: np.random.Generator) -> tuple[Floats, bool]:
        """The next state, and whether the episode ended there."""
        self.bare.np_random = rng
        setattr(self.bare, self.attribute, _shaped_like(self.example, iter(state.tolist())))
        outcome = self.outer.step(_copied(action))
        # Between the reward and the info stand `terminated` and `truncated`, or the older `done`.
        has_ended = isinstance(outcome, tuple | list) and any(outcome[2:-1])
        return np.array(_numbers_in(self.state), dtype=np.float64), has_ended

    def repeat(self, step: _Step) -> tuple[Floats, bool]:
        self.replayed.bit_generator.state = step.noise
        return self.step(step.state, step.action, self.replayed)

    def perturb(self, state: Floats, action: Any) -> None:
        """Take a step that no one asked for. It is no fault if the environment rejects it."""
        try:
            _, has_ended = self.step(state, action, self.spare)
        except Exception:
            has_ended = True
        if has_ended:
            self.reset()

    def changed_since(self, settings: Sequence[Setting]) -> str:
        """A clause for a message, with the names of those that are no longer the same."""
        names = [repr(setting.name) for setting in settings if setting.has_changed and setting.name != self.attribute]
        return f" (see {', '.join(names[:_MOST_NAMES])})" if names else ""


def _sample(
    stack: _Stack, states: Floats, actions: Sequence[Any], rng: np.random.Generator
) -> tuple[Floats, list[_Step]]:
    """The next states, and the steps to repeat."""
    spacing = min(max(len(states) // _FEWEST_REPEATS, 1), _STEPS_PER_REPEAT)
    successors, kept = [], []
    for row, (state, action) in enumerate(zip(states, actions, strict=True)):
        noise = rng.bit_generator.state if row % spacing == 0 else None
        following, has_ended = stack.step(state, action, rng)
        successors.append(following)
        if noise is not None:
            kept.append(_Step(state, action, noise, following))
        if has_ended:
            stack.reset()
    return np.array(successors), kept


def _hidden_cause(stack: _Stack, step: _Step, seed: int) -> str:
    """Why a step came out differently in an episode that began with this seed."""
    unfixed = f"Setting {stack.attribute!r} does not fix the environment's next step from {step.state.tolist()}."
    stack.reset(seed=0)
    settings = settings_of(stack.layers)
    first, _ = stack.repeat(step)
    by_a_step = stack.changed_since(settings)
    stack.reset(seed=seed)
    by_a_reset = stack.changed_since(settings)
    if by_a_reset and not np.array_equal(first, stack.repeat(step)[0], equal_nan=True):
        return (
            f"{unfixed} It depends on something that reset() draws or changes{by_a_reset}. "
            "Give that a fixed value, or make it part of the state."
        )
    return (
        f"{unfixed} It or a wrapper keeps more state than that{by_a_step}, "
        "or draws noise from another generator than its np_random."
    )


def _require_no_other_state(stack: _Stack, steps: Sequence[_Step]) -> None:
    """Raise unless each step comes out the same in another episode, after another state and another action."""
    space = deepcopy(stack.outer.action_space)
    space.seed(0)
    for seed, (step, other) in enumerate(zip(steps, reversed(steps), strict=True), start=1):
        stack.reset(seed=seed)
        stack.perturb(other.state, space.sample())
        if not step.led_to(stack.repeat(step)[0]):
            raise InputError(_hidden_cause(stack, step, seed))


def _bears_on(stack: _Stack, setting: Setting, steps: Sequence[_Step]) -> bool:
    """Whether a step changes with the old value. One that only marks an episode as over does not count."""
    for step in steps:
        stack.reset()
        setting.put_back()
        try:
            following, has_ended = stack.repeat(step)
        except Exception:
            continue
        if not step.led_to(following) and not (has_ended and np.array_equal(following, step.state)):
            return True
    return False


def _require_settings_kept(
    stack: _Stack, overwritten: Sequence[Setting], steps: Sequence[_Step], was_reset: bool
) -> None:
    for setting in overwritten:
        # CartPole would warn of steps after its episode has ended.
        if setting.name in (stack.attribute, "steps_beyond_terminated") or not _bears_on(stack, setting, steps):
            continue
        fault = (
            f"The environment's reset() overwrites {setting.name!r}, which was {clipped(str(setting.contents))}, "
            "and its step depends on that."
        )
        if was_reset:
            raise InputError(
                f"{fault} Have reset() set the value that you want. If it already does, call reset() yourself first."
            )
        # It could never have taken a step with the old value, which may be a mere placeholder.
        warn(f"{fault} The bounds are for the value that reset() gives it.")


def checked_steps(
    environment: Any, attribute: str, states: Floats, actions: Sequence[Any], rng: np.random.Generator
) -> Floats:
    """The next state from each state under its action. What a reset overwrites is put back afterwards."""
    with acting_layers(environment) as layers:
        stack = _Stack(layers, attribute, rng)
        was_reset, settings = stack.state is not None, settings_of(layers)
        generator = {name: value for name, value in vars(stack.bare).items() if name.startswith("_np_random")}
        stack.reset(seed=0)
        overwritten = [setting for setting in settings if setting.has_changed and setting.can_be_put_back]
        try:
            stack.fit(states.shape[1])
            following, steps = _sample(stack, states, actions, rng)
            _require_no_other_state(stack, steps)
            _require_settings_kept(stack, overwritten, steps, was_reset)
        finally:
            stack.reset(seed=0)
            vars(stack.bare).update(generator)
            for setting in overwritten if was_reset else ():
                setting.put_back()
    return following
