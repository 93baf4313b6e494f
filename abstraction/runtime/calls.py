"""Calling users' code: in seeded chunks, one thread at a time, and with its faults turned into messages."""

import threading
import traceback
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError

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
    """The rows in a chunk: few enough to spread a slow simulator over the workers, and enough to be worth a call."""
    return min(max(samples // 16, 256), CHUNK_ROWS)


def stream(seed: int, purpose: str, *indices: int) -> np.random.Generator:
    """An independent generator for each purpose and chunk."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), *indices)))


def describe_failure(error: BaseException) -> str:
    """The error's type and text, with the last place in users' own code that it passed."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    users = [f for f in frames if "site-packages" not in f.filename and _PACKAGE not in Path(f.filename).parents]
    where = f" ({Path(users[-1].filename).name}, line {users[-1].lineno})" if users else ""
    return f"{type(error).__name__}: {error}{where}"


def _raises(function: Callable[[Floats], ArrayLike], states: Floats) -> bool:
    try:
        with USER_CODE:
            function(states.copy())
    except (Exception, SystemExit):
        return True
    return False


def _culprit(function: Callable[[Floats], ArrayLike], states: Floats) -> str:
    """Where a batch fails, in words: at one state, found by halving, unless the fault needs the whole batch."""
    while len(states) > 1:
        failing = next((half for half in np.array_split(states, 2) if _raises(function, half)), None)
        if failing is None:
            return f"in a batch of {len(states)} that begins with state {states[0].tolist()}"
        states = failing
    return f"at state {states[0].tolist()}"


def call_on_states(
    function: Callable[[Floats], ArrayLike],
    states: Floats,
    what: str,
    action: str | None,
    width: int | None = None,
    fault: type[InputError] = InputError,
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
        raise fault(f"{what} failed {_culprit(function, states)}{under}: {describe_failure(error)}") from error
    batch = f"for {len(states)} states, from {states[0].tolist()} on,{under}".rstrip(",")
    try:
        if returned is None or np.iscomplexobj(returned):
            raise TypeError
        following = np.asarray(returned, dtype=np.float64)
    except (TypeError, ValueError):
        raise fault(f"{what} returned no array of real numbers {batch}, but {type(returned).__name__}.") from None
    if following.shape == (len(states),) and shape[1] == 1:
        following = following[:, None]
    if following.shape != shape:
        raise fault(f"{what} returned shape {following.shape} {batch}. Expected {shape}: a row a state.")
    if not np.isfinite(following).all():
        row = np.argmin(np.isfinite(following).all(axis=1))
        raise fault(f"{what} returned {following[row].tolist()} at state {states[row].tolist()}{under}.")
    return following
