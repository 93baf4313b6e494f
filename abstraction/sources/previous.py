"""Axes that hold another axis one step earlier, so that a log with memory becomes Markov."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from abstraction.runtime.errors import InputError
from abstraction.sources.logs.log import Log


def with_previous(log: Log, copies: Mapping[int, int]) -> Log:
    """`copies` has the source of each such axis, and the log has all the other axes. A series loses its first steps."""
    count = log.states.shape[1] + len(copies)
    logged = [axis for axis in range(count) if axis not in copies]
    states, following, deepest = np.empty((len(log.states), count)), np.empty((len(log.states), count)), 0
    states[:, logged], following[:, logged] = log.states, log.following
    for axis in copies:
        origin, lag = axis, 0
        while origin in copies:
            origin, lag = copies[origin], lag + 1
        states[:, axis], following[:, axis] = (np.roll(states[:, origin], steps) for steps in (lag, lag - 1))
        deepest = max(deepest, lag)
    if not (log.depths >= deepest).any():
        raise InputError(f"A previous axis needs {deepest + 1} transitions in a row, and the log has no such run.")
    return replace(log, states=states, following=following).select(log.depths >= deepest)
