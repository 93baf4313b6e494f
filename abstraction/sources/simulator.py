"""Calling users' functions on batches of states, with their faults turned into messages."""

import inspect
import threading
import traceback
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from abstraction.edges import Edges
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError

Step = Callable[[Floats, str | None, np.random.Generator], ArrayLike]

CHUNK_ROWS = 1 << 16
# Users' code may keep state between two calls of its own, so in each process one thread at a time enters any of it.
USER_CODE = threading.RLock()
_PACKAGE = Path(__file__).parent.parent


class Counterexample(Exception):
    """A step from a `state` to the `following` one passes an end at which steps were guessed to stop or to wrap."""

    def __init__(self, message: str, state: Floats, following: Floats) -> None:
        super().__init__(message, state, following)
        self.message, self.state, self.following = message, state, following


def chunk_rows(samples: int) -> int:
    """Enough chunks that a slow simulator spreads over the workers, and none too small to be worth a call."""
    return min(max(samples // 16, 256), CHUNK_ROWS)


def stream(seed: int, purpose: str, *indices: int) -> np.random.Generator:
    """An independent generator for each purpose and chunk."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), *indices)))


def describe_failure(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [f for f in frames if "site-packages" not in f.filename and _PACKAGE not in Path(f.filename).parents]
    where = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{where}"


def _raises(function: Callable[[Floats], ArrayLike], states: Floats) -> bool:
    try:
        with USER_CODE:
            function(states.copy())
    except (Exception, SystemExit):
        return True
    return False


def _culprit(function: Callable[[Floats], ArrayLike], states: Floats) -> str:
    """Halve a failing batch down to one state. A fault that needs the whole batch cannot be pinned on one."""
    while len(states) > 1:
        failing = next((half for half in np.array_split(states, 2) if _raises(function, half)), None)
        if failing is None:
            return f"in a batch of {len(states)} that begins with state {states[0].tolist()}"
        states = failing
    return f"at state {states[0].tolist()}"


def call_on_states(
    function: Callable[[Floats], ArrayLike], states: Floats, what: str, action: str | None, width: int | None = None
) -> Floats:
    """`function(states)` as finite numbers, `width` to a row or as many as a state has. It gets a copy of its own."""
    under, shape = "" if action is None else f" with action {action!r}", (len(states), width or states.shape[1])
    try:
        with USER_CODE:
            returned = function(states.copy())
            # It may return a buffer that its next call overwrites.
            returned = returned.copy() if isinstance(returned, np.ndarray) else returned
    except (InputError, Counterexample):
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{what} failed {_culprit(function, states)}{under}: {describe_failure(error)}") from error
    batch = f"for {len(states)} states, from {states[0].tolist()} on,{under}".rstrip(",")
    try:
        if returned is None or np.iscomplexobj(returned):
            raise TypeError
        following = np.asarray(returned, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} returned no array of real numbers {batch}, but {type(returned).__name__}.") from None
    if following.shape == (len(states),) and shape[1] == 1:
        following = following[:, None]
    if following.shape != shape:
        raise InputError(f"{what} returned shape {following.shape} {batch}. Expected {shape}: a row a state.")
    if not np.isfinite(following).all():
        row = np.argmin(np.isfinite(following).all(axis=1))
        raise InputError(f"{what} returned {following[row].tolist()} at state {states[row].tolist()}{under}.")
    return following


@dataclass(frozen=True)
class Simulator:
    """`step(x, action, rng)`, for one action. The `edges` then act on what it returns. `axes` are for messages.

    It is only guessed that no step ends beyond the `limits`, of shape (axes, 2). So every step is checked.
    """

    step: Step
    action: str | None
    edges: Edges | None = None
    axes: tuple[str, ...] = ()
    limits: Floats | None = None

    def __call__(self, states: Floats, rng: np.random.Generator) -> Floats:
        if self.edges is None:
            return self.unfolded(states, rng)
        # At the last cell's upper face, a step is to be the limit of those from within that cell.
        return self.edges.applied(self.unfolded(self.edges.wrapped(states, keeps_top=True), rng))

    def unfolded(self, states: Floats, rng: np.random.Generator) -> Floats:
        """As the user's function gives them, before any edge wraps or clips."""
        edges = self.edges or Edges.plain(np.empty((0, 2)))
        states = edges.on_values(states)
        following = call_on_states(lambda x: self.step(x, self.action, rng), states, "The simulator", self.action)
        under = "" if self.action is None else f" with action {self.action!r}"
        if self.limits is not None:
            for row, at in np.argwhere((following < self.limits[:, 0]) | (following > self.limits[:, 1]))[:1]:
                step = f"A step from {states[row].tolist()}{under} ends at {self.axes[at]} = {following[row, at]:g}"
                raise Counterexample(step, states[row], following[row])
        for at, axis in edges.discrete.items():
            for row in np.flatnonzero(~axis.has(following[:, at]))[:1]:
                raise InputError(
                    f"The simulator returned {self.axes[at]} = {following[row, at]:g} at state {states[row].tolist()}"
                    f"{under}, and that axis takes only {', '.join(f'{value:g}' for value in axis.values)}."
                )
        return edges.on_values(following)

    def draw(self, box: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Uniform states in a box of shape (axes, 2), and their successors."""
        states = rng.random((count, len(box)))
        for axis, (low, high) in enumerate(box):
            if self.edges and axis in self.edges.discrete:
                values = self.edges.discrete[axis].values
                states[:, axis] = np.take(values, (states[:, axis] * len(values)).astype(np.int64))
            else:
                states[:, axis] = low + (high - low) * states[:, axis]
        return states, self(states, rng)

    @property
    def identity(self) -> object:
        """What can be known of the code, so that samples of an older version are not resumed."""
        import cloudpickle

        try:
            return self.action, getattr(self.step, "source", None) or inspect.getsource(self.step)
        except (OSError, TypeError):
            try:
                return self.action, cloudpickle.dumps(self.step)
            except Exception:
                return self.action, repr(self.step)
