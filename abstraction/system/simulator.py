"""A user's simulator: its steps under each action, and the test that they are independent of each other."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from abstraction.runtime.arrays import Floats
from abstraction.runtime.calls import Counterexample, call_on_states, stream
from abstraction.runtime.errors import InputError, SimulatorFailed, clipped, suggest
from abstraction.space.edges import Edges
from abstraction.space.modes import Inputs

StepFunction = Callable[[Floats, str | None, np.random.Generator], ArrayLike]

_FALSE_ALARM_RISK, _COMPARED_ROWS = 1e-6, 32
# Of an axis's range. Noise of this size breaks ties, and hides how an integrator's error depends on the batch.
_JITTER = 1e-4
_ADVICE = "Each row needs noise of its own: draw every term from the rng it is given, with size=x.shape."


@dataclass(frozen=True)
class Simulator:
    """A user's `step(x, action, rng)` under one action, followed by the `edges`. `axes` are for messages.

    It is only guessed that no step ends beyond the `limits`, of shape (axes, 2). So every step is checked.
    """

    step: StepFunction
    action: str | None
    edges: Edges
    axes: tuple[str, ...] = ()
    limits: Floats | None = None

    def __call__(self, states: Floats, rng: np.random.Generator) -> Floats:
        # At the last cell's upper face, a step is to be the limit of those from within that cell.
        return self.edges.applied(self.unfolded(self.edges.wrapped(states, keeps_top=True), rng))

    def unfolded(self, states: Floats, rng: np.random.Generator) -> Floats:
        """The next states as the user's function gives them, before any edge wraps or clips."""
        states = self.edges.on_values(states)
        following = call_on_states(
            lambda x: self.step(x, self.action, rng), states, "The simulator", self.action, fault=SimulatorFailed
        )
        under = "" if self.action is None else f" with action {self.action!r}"
        if self.limits is not None:
            for row, at in np.argwhere((following < self.limits[:, 0]) | (following > self.limits[:, 1]))[:1]:
                step = f"A step from {states[row].tolist()}{under} ends at {self.axes[at]} = {following[row, at]:g}"
                raise Counterexample(step, states[row], following[row])
        for at, axis in self.edges.discrete.items():
            for row in np.flatnonzero(~axis.has(following[:, at]))[:1]:
                raise SimulatorFailed(
                    f"The simulator returned {self.axes[at]} = {following[row, at]:g} at state {states[row].tolist()}"
                    f"{under}, and that axis takes only {', '.join(f'{value:g}' for value in axis.values)}."
                )
        return self.edges.on_values(following)

    def draw(self, box: Floats, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Uniform states in a box of shape (axes, 2), and their successors."""
        states = rng.random((count, len(box)))
        for axis, (low, high) in enumerate(box):
            if axis in self.edges.discrete:
                values = self.edges.discrete[axis].values
                states[:, axis] = np.take(values, (states[:, axis] * len(values)).astype(np.int64))
            else:
                states[:, axis] = low + (high - low) * states[:, axis]
        return states, self(states, rng)

    @property
    def identity(self) -> object:
        """A fingerprint of the code, so that samples of an older version are not resumed."""
        import cloudpickle

        try:
            return self.action, getattr(self.step, "source", None) or inspect.getsource(self.step)
        except (OSError, TypeError):
            try:
                return self.action, cloudpickle.dumps(self.step)
            except Exception:
                return self.action, repr(self.step)


@dataclass(frozen=True)
class AtLevels:
    """A step function by action, which hands `function` that action's input levels, once for each state."""

    function: Callable[..., ArrayLike]
    inputs: Inputs

    def __call__(self, states: Floats, action: str | None, *rest: object) -> ArrayLike:
        return self.function(states, np.tile(self.inputs.of(action), (len(states), 1)), *rest)


@dataclass(frozen=True)
class Controller:
    """A user's `policy(states)`. It gives the inputs with those `names`, or if there are none, one of the `actions`."""

    policy: Callable[[Floats], Any]
    names: tuple[str, ...]
    actions: tuple[str, ...]

    def inputs_at(self, states: Floats) -> Floats:
        """The inputs at each state, shape (states, inputs)."""
        return self.choices_at(states) if self.names else np.empty((len(states), 0))

    def _numbered(self, states: Floats) -> ArrayLike:
        chosen = np.asarray(self.policy(states)).astype(str)
        for name in set(chosen.ravel().tolist()) - set(self.actions):
            raise InputError(
                f"The controller returned {clipped(name)}, which is no action. {suggest(name, self.actions)}"
            )
        return (chosen[..., None] == np.array(self.actions)).argmax(axis=-1)

    def choices_at(self, states: Floats) -> Floats:
        function = self.policy if self.names else self._numbered
        return call_on_states(function, states, "The controller", None, len(self.names) or 1)

    def require_repeatable(self, states: Floats) -> None:
        first, again = self.choices_at(states), self.choices_at(states[::-1])[::-1]
        if np.abs(first - again).max() > 1e-5 * np.abs(first).max():
            raise InputError("The controller gives two answers for one state. It must depend on the state alone.")


@dataclass(frozen=True)
class ClosedLoop:
    """A `function` under a controller. There is then a single action, which it ignores."""

    function: Callable[..., ArrayLike]
    controller: Controller

    def __call__(self, states: Floats, action: str | None, *rest: object) -> ArrayLike:
        controller = self.controller
        chosen, results = controller.choices_at(states), np.empty_like(states)
        if controller.names:
            return self.function(states, chosen, *rest)
        for number in np.unique(chosen):
            rows, name = chosen[:, 0] == number, controller.actions[int(number)]
            results[rows] = np.reshape(self.function(states[rows], name, *rest), states[rows].shape)
        return results


class DependentSteps(InputError):
    """A simulator's steps depend on each other, which no bound from samples and no test by runs allows."""


def require_independent(values: Floats, domain: Floats, tests: int = 1) -> None:
    """Refuse values of shape (calls, rows, axes) that are not independent and alike. It is one of that many `tests`.

    It goes by ranks and by their distance from the middle, so it fails by chance as seldom for any law of noise.
    """
    from abstraction.estimation.independence import is_autocorrelated

    calls, rows, axes = values.shape
    jittered = values + _JITTER * np.ptp(domain, axis=1) * stream(0, "ties").standard_normal(values.shape)
    ranks = jittered.reshape(-1, axes).argsort(axis=0).argsort(axis=0).reshape(values.shape)
    scores = np.concatenate([ranks, np.abs(ranks - ranks.mean())], axis=2)
    scores = (scores - scores.mean(axis=(0, 1))) / scores.std(axis=(0, 1))
    risk = _FALSE_ALARM_RISK / tests / 3 / scores.shape[2]
    if rows * np.sum(scores.mean(axis=1) ** 2, axis=0).max() > chdtri(calls - 1, risk):
        raise DependentSteps(
            f"The simulator gives the rows of a batch some of the same noise, or lets one row's state act on another. "
            f"{_ADVICE}"
        )
    if calls * np.sum(scores.mean(axis=0) ** 2, axis=0).max() > chdtri(rows - 1, risk):
        raise DependentSteps(f"The simulator repeats the same noise, or some of it, in every call. {_ADVICE}")
    if any(is_autocorrelated(column, risk) for column in scores.reshape(calls * rows, -1).T):
        raise DependentSteps(f"The simulator's noise is correlated between the rows of a batch. {_ADVICE}")


def _require_rows_apart(simulator: Simulator, domain: Floats, state: Floats, seed: int) -> None:
    """Refuse a simulator whose rows move when, with the same random numbers, other rows start elsewhere.

    Those states may shift which numbers a row gets, but that hardly moves all rows one way.
    """
    before, after = (
        simulator(np.repeat([other, state], _COMPARED_ROWS, axis=0), stream(seed, "probe twins"))[_COMPARED_ROWS:]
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
