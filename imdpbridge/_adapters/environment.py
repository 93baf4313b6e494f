"""Steps of a Gymnasium environment from given states, and the checks that nothing else decides them.

Each batch begins with a reset, so its outcome does not depend on which batches the same process had before.
"""

import io
import math
import pickle
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import dataclass
from enum import Enum
from itertools import dropwhile, islice, pairwise
from numbers import Number
from types import ModuleType
from typing import Any

import numpy as np

from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError, clipped
from abstraction.runtime.progress import warn

# These count, check or film steps. A time limit must go, since it would cut a repeated action short.
_BOOKKEEPING = {
    *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
    *("RenderCollection", "RecordVideo", "HumanRendering"),
}
# These change only what a step returns. That matters to no one but a wrapper around them.
_REPORTING = {
    *("Wrapper", "ObservationWrapper", "RewardWrapper", "NormalizeReward"),
    *("DelayObservation", "TimeAwareObservation", "FrameStackObservation"),
}
_REFUSED = {
    "StickyAction": "may repeat the action before, which is no part of the state",
    "Autoreset": "jumps to a new start once an episode has ended, which is no part of the state",
}

# Enough for env.robot.motor.gains["p"]. Deeper objects are mostly those of libraries.
_MOST_DEPTH = 4
_SCALARS = (Number, str, bytes, Enum, np.generic, type(None))

# One step in so many is repeated. A fault that touches 100 steps of a run then escapes about once in 600 runs.
_STEPS_PER_REPEAT = 16
# A small batch has about this many repeats all the same, since they cost it only a few milliseconds.
_FEWEST_REPEATS = 16
# More would not fit a message of a few lines.
_MOST_NAMES = 4


def _layers_of(environment: Any) -> list[Any]:
    """The wrappers from the outside in, and last the environment itself."""
    layers = [environment]
    while layers[-1] is not environment.unwrapped and "env" in vars(layers[-1]):
        layers.append(layers[-1].env)
    return layers


def _author(method: Any) -> str | None:
    """The class of Gymnasium's own that defines a method. A subclass that overrides it may do anything."""
    if str(getattr(method, "__module__", "")).partition(".")[0] != "gymnasium":
        return None
    return str(method.__qualname__.partition(".")[0])


def _does_only(layer: Any, kinds: set[str]) -> bool:
    return {_author(layer.step), _author(layer.reset)} <= kinds | {"Wrapper"}


@contextmanager
def acting_layers(environment: Any) -> Iterator[list[Any]]:
    """The layers that may bear on the next state. For the time being they are linked past the others."""
    *wrappers, bare = _layers_of(environment)
    for wrapper in wrappers:
        for kind in type(wrapper).__mro__:
            if kind.__module__.startswith("gymnasium.") and kind.__name__ in _REFUSED:
                raise InputError(f"The wrapper {kind.__name__} {_REFUSED[kind.__name__]}. Leave it out.")
    inner = dropwhile(lambda wrapper: _does_only(wrapper, _BOOKKEEPING | _REPORTING), wrappers)
    acting = [wrapper for wrapper in inner if _author(wrapper.step) not in _BOOKKEEPING or not _author(wrapper.reset)]
    links = [wrapper.env for wrapper in acting]
    try:
        for wrapper, wrapped in pairwise([*acting, bare]):
            wrapper.env = wrapped
        yield [*acting, bare]
    finally:
        for wrapper, link in zip(acting, links, strict=True):
            wrapper.env = link


def _members(value: Any) -> dict[Any, Any]:
    """The entries of a dictionary or the attributes of an object. Those of spaces and specs are not settings."""
    if isinstance(value, dict):
        return value
    if isinstance(value, (*_SCALARS, type, ModuleType)) or type(value).__module__.startswith("gymnasium."):
        return {}
    return getattr(value, "__dict__", {})


def _is_data(value: Any, depth: int = _MOST_DEPTH) -> bool:
    """Whether a value is plain data. Anything else may be a handle that a reset has closed, and must not come back."""
    if isinstance(value, (*_SCALARS, np.ndarray)) or callable(value):
        return True
    parts = value if isinstance(value, list | tuple) else _members(value).values()
    return depth > 0 and len(parts) > 0 and all(_is_data(part, depth - 1) for part in parts)


def _is_same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return first.shape == second.shape and first.tobytes() == second.tobytes()
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_is_same, first, second))
    return isinstance(first, _SCALARS) and isinstance(second, _SCALARS) and bool(first == second)


@dataclass(frozen=True, eq=False, kw_only=True)
class Setting:
    """An attribute as it was: `holder[key]` had `value`. That can change in place, so `contents` is a copy of it."""

    name: str
    holder: dict[Any, Any]
    key: Any
    value: Any
    contents: Any

    @property
    def has_changed(self) -> bool:
        return not _is_same(self.contents, self.holder.get(self.key))

    @property
    def can_be_put_back(self) -> bool:
        return self.value is not None and _is_data(self.contents)

    def put_back(self) -> None:
        self.holder[self.key] = self.value
        if isinstance(self.value, list):
            self.value[:] = self.contents
        elif isinstance(self.value, np.ndarray) and self.value.flags.writeable:
            self.value[...] = self.contents


def _settings(holder: dict[Any, Any], prefix: str, depth: int, seen: set[int]) -> Iterator[Setting]:
    for key, value in list(holder.items()):
        if str(key).startswith("_np_random"):
            continue
        contents = value.copy() if isinstance(value, list | np.ndarray) else value
        yield Setting(name=f"{prefix}{key}", holder=holder, key=key, value=value, contents=contents)
        if depth > 1 and id(value) not in seen:
            seen.add(id(value))
            yield from _settings(_members(value), f"{prefix}{key}.", depth - 1, seen)
            for place, part in enumerate(value if isinstance(value, list | tuple) else ()):
                if id(part) not in seen and (members := _members(part)):
                    yield from _settings(members, f"{prefix}{key}.{place}.", depth - 1, seen)


def settings_of(layers: Sequence[Any]) -> list[Setting]:
    """What the layers of an environment hold now."""
    seen = set(map(id, layers))
    return [setting for layer in layers for setting in _settings(vars(layer), "", _MOST_DEPTH, seen)]


def _dumped(value: Any, layers: list[Any]) -> bytes:
    """A pickle in which a reference to a layer, as in a bound method, is kept as that layer's place."""
    import cloudpickle

    places = {id(layer): place for place, layer in enumerate(layers)}

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            return places.get(id(part))

    file = io.BytesIO()
    Packer(file).dump(value)
    return file.getvalue()


def _can_travel(value: Any, layers: list[Any]) -> bool:
    try:
        _dumped(value, layers)
    except Exception:
        return False
    return True


def pack_attributes(environment: Any) -> bytes | None:
    """A pickle of the attributes that the environment's own may lack, if any. Some are left to the constructor.

    One that uses EzPickle is built anew from the arguments of its constructor, and so forgets whatever was set since.
    """
    layers = _layers_of(environment) if hasattr(environment, "unwrapped") else []
    attributes = {
        place: {name: value for name, value in vars(layer).items() if _can_travel(value, layers)}
        for place, layer in enumerate(layers)
        if hasattr(layer, "__setstate__")
    }
    return _dumped(attributes, layers) if attributes else None


def unpack_attributes(environment: Any, packed: bytes) -> None:
    layers = _layers_of(environment)

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return layers[place]

    for place, attributes in Unpacker(io.BytesIO(packed)).load().items():
        vars(layers[place]).update(attributes)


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
