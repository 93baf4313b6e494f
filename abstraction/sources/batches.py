"""The test that a simulator's steps are independent of each other, within a batch and between calls."""

import numpy as np
from scipy import fft
from scipy.special import chdtri, ndtri

from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError
from abstraction.sources.simulator import Simulator, stream

_FALSE_ALARM, _TWIN_ROWS = 1e-6, 32
# Of an axis's range. Noise of this size breaks ties, and hides how an integrator's error depends on the batch.
_JITTER = 1e-4
_ADVICE = "Each row needs noise of its own: draw every term from the rng it is given, with size=x.shape."


class DependentSteps(InputError):
    """All bounds from samples, and all tests by runs, take steps to be independent."""


def require_independent(values: Floats, domain: Floats, tests: int = 1) -> None:
    """Refuse values of shape (calls, rows, axes) that are not independent and alike. It is one of that many `tests`.

    It goes by ranks and by their distance from the middle, so it fails by chance as seldom for any law of noise.
    """
    calls, rows, axes = values.shape
    jittered = values + _JITTER * np.ptp(domain, axis=1) * stream(0, "ties").standard_normal(values.shape)
    ranks = jittered.reshape(-1, axes).argsort(axis=0).argsort(axis=0).reshape(values.shape)
    scores = np.concatenate([ranks, np.abs(ranks - ranks.mean())], axis=2)
    scores = (scores - scores.mean(axis=(0, 1))) / scores.std(axis=(0, 1))
    risk = _FALSE_ALARM / tests / 3 / scores.shape[2]
    if rows * np.sum(scores.mean(axis=1) ** 2, axis=0).max() > chdtri(calls - 1, risk):
        raise DependentSteps(
            f"The simulator gives the rows of a batch some of the same noise, or lets one row's state act on another. "
            f"{_ADVICE}"
        )
    if calls * np.sum(scores.mean(axis=0) ** 2, axis=0).max() > chdtri(rows - 1, risk):
        raise DependentSteps(f"The simulator repeats the same noise, or some of it, in every call. {_ADVICE}")
    by_lag = fft.irfft(np.sum(np.abs(fft.rfft(scores, 2 * rows, axis=1)) ** 2, axis=0), axis=0)[1:rows]
    if np.abs(by_lag).max() > -ndtri(risk / 2 / rows) * np.sqrt(calls * rows):
        raise DependentSteps(f"The simulator's noise is correlated between the rows of a batch. {_ADVICE}")


def _require_rows_apart(simulator: Simulator, domain: Floats, state: Floats, seed: int) -> None:
    """The same draws, beside other states. Those may shift the draws, but by chance all rows hardly move one way."""
    before, after = (
        simulator(np.repeat([other, state], _TWIN_ROWS, axis=0), stream(seed, "probe twins"))[_TWIN_ROWS:]
        for other in (state, domain @ np.array([0.9, 0.1]))
    )
    moves = (after - before) / np.ptp(domain, axis=1)
    if (moves.min(axis=0) > _JITTER).any() or (moves.max(axis=0) < -_JITTER).any():
        raise DependentSteps("The simulator lets one row's state act on another. Does a sum or a norm lack axis=1?")


def probe(simulator: Simulator, domain: Floats, state: Floats, shape: tuple[int, int], seed: int, tests: int) -> bool:
    """Whether a seed fixes the simulator's output. Its steps from the `state` must be independent.

    `shape` has the calls and the rows of each. A quarter of the rows are at another state, which changes with the call.
    """
    (calls, rows), batch = shape, np.tile(state, (shape[1], 1))

    def call(number: int) -> Floats:
        rng = stream(seed, "probe", number)
        batch[: rows // 4] = rng.uniform(*domain.T)
        return simulator(batch, rng)[rows // 4 :]

    values = np.array([call(number) for number in range(calls)])
    require_independent(values, domain, tests)
    _require_rows_apart(simulator, domain, state, seed)
    return np.array_equal(values[0], call(0))
