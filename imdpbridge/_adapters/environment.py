"""What a Gymnasium environment holds: its wrappers, the values that a reset overwrites, and what its pickle lacks.

One that uses EzPickle is built anew from the arguments of its constructor, and so forgets whatever was set since.
"""

import io
import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum
from itertools import dropwhile, pairwise
from numbers import Number
from types import ModuleType
from typing import Any

import numpy as np

from abstraction.runtime.errors import InputError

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
    """A pickle of the attributes that the environment's own may lack, if any. Some are left to the constructor."""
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
