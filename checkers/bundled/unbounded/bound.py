"""The lower or the upper bound of interval iteration, and the ways to move it inward."""

from typing import TYPE_CHECKING

import numpy as np

from abstraction.runtime.arrays import Floats, Ints
from checkers.bundled.bellman import Bellman
from checkers.bundled.deadline import Deadline
from checkers.bundled.unbounded.end_components import Deflation, Exits

if TYPE_CHECKING:
    from checkers.bundled.unbounded.newton import Equations

_NEWTON_STEPS = 100  # Only a cap for cycles. Interval iteration goes on if it is reached.
_RISES_BEFORE_WAITING = 3  # The residual may rise once or twice without any cycle.


def adopt(values: Floats, choices: Ints, inward: int, states: Ints, candidate: Floats, chosen: Ints) -> bool:
    """Takes the candidate where it lies inward of a bound. Returns whether there is such a state."""
    # A choice changes only with a strict gain. So one that loops never displaces one that makes progress.
    better = inward * (candidate - values[states]) > 0
    values[states[better]], choices[states[better]] = candidate[better], chosen[better]
    return bool(better.any())


class Bound:
    """`values` and the `choices` that achieve them change in place. `inward` is 1 from below and -1 from above."""

    def __init__(self, bellman: Bellman, values: Floats, choices: Ints, inward: int, error: float) -> None:
        self.bellman, self.values, self.inward = bellman, values, inward
        self.choices, self.error = choices, error
        self.deflation: Deflation | None = None
        self.members: Ints = np.empty(0, dtype=np.int64)
        self.has_sunk = self.has_soared = False  # Whether Newton's method failed with a value far below 0, or above 1.

    def deflate_on(self, component: Ints) -> None:
        own = self.bellman
        self.members = np.flatnonzero(component[own.states] >= 0)
        self.deflation = (
            Deflation(own.model, component, own.aim, own.adversary, own.is_free) if len(self.members) else None
        )

    def adopt(self, states: Ints, stepped: Floats, choices: Ints, error: float | None = None) -> bool:
        """The outcome of a step in its lane. Returns whether that gained anything."""
        candidate = stepped - self.inward * (error or self.error)
        return adopt(self.values, self.choices, self.inward, states, candidate, choices)

    def _exits(self, values: Floats, held: Ints | None = None) -> Exits | None:
        return self.deflation.exits(values, self.bellman.choice_values, held) if self.deflation else None

    def deflate(self) -> bool:
        """After a step in its lane. Returns whether that gained anything."""
        exits = self._exits(self.values)
        return exits is not None and self.adopt(self.bellman.states[self.members], exits.values, exits.choices)

    def _linearised(self, values: Floats, choices: Ints) -> tuple[Floats, Exits | None]:
        """The last step's values under the given choices, with exits in place on the end components."""
        stepped = self.bellman.choice_values[choices]
        exits = self._exits(values, choices[self.members])
        if exits:
            stepped[self.members] = exits.values
        return stepped, exits

    def newton(self, start: Floats, penalty: float, equations: "Equations", deadline: Deadline) -> Floats | None:
        """Solve the equation with a small penalty for each step. Returns the solution, if that converged.

        A proposal that one step moves strictly inward in every state is a bound. The penalty makes the solution one.
        """
        from checkers.bundled.unbounded.newton import jacobian

        bellman, values = self.bellman, self.values.copy()
        values[bellman.states], error = start, 1.5 * self.error  # Proposals range over [-0.25, 1.25].
        penalty = max(penalty, 1.5 * error)
        held, previous, rises = None, np.full(len(start), np.inf), 0
        for _ in range(_NEWTON_STEPS):
            deadline.check()
            stepped, choices = bellman(values)
            if exits := self._exits(values):
                stepped[self.members], choices[self.members] = exits.values, exits.choices
            gain = self.inward * (stepped - values[bellman.states])
            if gain.min() > error:
                self.adopt(bellman.states, stepped, choices, error)
                if gain.max() < 2 * penalty:
                    return stepped
            # Players that both move at once can cycle. If they seem to, the strategy waits for the best response.
            rises += np.abs(gain).max() > 0.9 * np.abs(previous).max()
            if held is not None and bellman.aim is not bellman.adversary and rises >= _RISES_BEFORE_WAITING:
                held_stepped, held_exits = self._linearised(values, held)
                held_gain = self.inward * (held_stepped - values[bellman.states])
                if np.abs(held_gain - penalty).max() > penalty / 4:
                    choices, exits, gain = held, held_exits, held_gain
            if np.array_equal(gain, previous):
                break
            held, previous = choices, gain
            transitions = jacobian(bellman, values, choices, self.members, exits)
            change = equations(transitions, self.inward * (gain - penalty), 4 * penalty)
            if not np.isfinite(change).all():
                break
            values[bellman.states] = (values[bellman.states] + change).clip(-0.25, 1.25)
            # Sweeps would move a strategy that waits, and know nothing of exits.
            if equations.sweeps_between and rises < _RISES_BEFORE_WAITING and not self.deflation:
                bellman.relax(values, -self.inward * penalty, equations.sweeps_between)
                values[bellman.states] = values[bellman.states].clip(-0.25, 1.25)
        self.has_sunk, self.has_soared = values.min() <= -0.25, values.max() >= 1.25
        return None
