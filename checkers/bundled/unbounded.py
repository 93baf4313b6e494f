"""Unbounded until as a certified enclosure.

Two sequences close in on the value, each rounded outward at every step, so both are bounds whenever the work
stops. The upper one is deflated on end components. Where they close slowly, Newton's method proposes a vector,
which is accepted only if one step moves it strictly inward in every state: that proves it a bound.
"""

import time
from dataclasses import replace

import numpy as np

from abstraction.imdp import IMDP, choice_states, transitions_of
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.progress import track
from checkers.bundled.acyclic import solve_acyclic
from checkers.bundled.bellman import Bellman
from checkers.bundled.end_components import Deflation, Exits, Rows, maximal_components
from checkers.bundled.qualitative import can_linger, unbounded_extremes
from checkers.problem import MAX, MIN, Problem, Solution, step_error
from checkers.settings import Settings

_FIRST_ROUND = 16
_SWEEPS_WORTH_NEWTON = 500
_NEWTON_STEPS = 100
_STATES_FOR_CHEAP_NEWTON = 3000


class _Sequence:
    """One side of the enclosure, with the choices that achieve it. `inward` is 1 from below and -1 from above."""

    def __init__(self, bellman: Bellman, values: Mask, choices: Ints, inward: int) -> None:
        self.bellman, self.values, self.inward = bellman, values.astype(np.float64), inward
        self.choices = choices[bellman.states]
        self.error = step_error(bellman.model)
        self.deflation: Deflation | None = None
        self.members: Ints = np.empty(0, dtype=np.int64)

    def deflate_on(self, component: Ints) -> None:
        bellman = self.bellman
        self.members = np.flatnonzero(component[bellman.states] >= 0)
        self.deflation = Deflation(bellman.model, component, bellman.aim, bellman.nature) if len(self.members) else None

    def _adopt(self, stepped: Floats, choices: Ints, error: float) -> bool:
        # A choice changes only with a strict gain. So one that loops never displaces one that makes progress.
        states = self.bellman.states
        candidate = stepped - self.inward * error
        better = self.inward * (candidate - self.values[states]) > 0
        self.values[states[better]], self.choices[better] = candidate[better], choices[better]
        return bool(better.any())

    def _exits(self, values: Floats, held: Ints | None = None) -> Exits | None:
        return self.deflation.exits(values, self.bellman.choice_values, held) if self.deflation else None

    def sweep(self) -> bool:
        """One step. Returns whether it gained anything."""
        stepped, choices = self.bellman(self.values)
        if exits := self._exits(self.values):
            lower = exits.values < stepped[self.members]
            stepped[self.members[lower]], choices[self.members[lower]] = (exits.values[lower], exits.choices[lower])
        return self._adopt(stepped, choices, self.error)

    def _linearised(self, values: Floats, choices: Ints) -> tuple[Floats, Exits | None]:
        """The last step's values under the given choices, with exits in place on the end components."""
        stepped = self.bellman.choice_values[choices]
        exits = self._exits(values, choices[self.members])
        if exits:
            stepped[self.members] = exits.values
        return stepped, exits

    def leap(self, start: Floats, deadline: float, residual: float = 0.0) -> bool:
        """Solve the equation with a small penalty for each step. Returns whether that converged."""
        from checkers.bundled import newton

        bellman, values = self.bellman, start.copy()
        error = max(1.5 * self.error, residual)  # Proposals range over [-0.25, 1.25].
        penalty, held, previous = 1.5 * error, None, np.empty(0)
        for _ in range(_NEWTON_STEPS):
            stepped, choices = bellman(values)
            if exits := self._exits(values):
                stepped[self.members], choices[self.members] = exits.values, exits.choices
            gain = self.inward * (stepped - values[bellman.states])
            if gain.min() > error:
                self._adopt(stepped, choices, error)
                if gain.max() < 2 * error:
                    return True
            # Opponents that both move at once can cycle. So the strategy waits until nature has replied.
            if held is not None and bellman.aim is not bellman.nature:
                held_stepped, held_exits = self._linearised(values, held)
                held_gain = self.inward * (held_stepped - values[bellman.states])
                if np.abs(held_gain - penalty).max() > error / 3:
                    choices, exits, gain = held, held_exits, held_gain
            if time.monotonic() > deadline or np.array_equal(gain, previous):
                break
            held, previous = choices, gain
            transitions = newton.jacobian(bellman, values, choices, self.members, exits)
            change = newton.correction(transitions, self.inward * (gain - penalty), 4 * penalty, deadline)
            if not np.isfinite(change).all():
                break
            values[bellman.states] = (values[bellman.states] + change).clip(-0.25, 1.25)
        return False


def _components(below: _Sequence, lingering: Mask) -> Ints:
    """The end components that remain when whoever minimises plays what is best against the lower bound."""
    bellman, model = below.bellman, below.bellman.model
    best = bellman(below.values)[1]
    choices = best if bellman.aim is MIN else np.arange(model.choices)
    choices = choices[lingering[choice_states(model)[choices]]]
    if bellman.nature is MAX:
        return maximal_components(Rows.of(model, choices), model.states)
    offsets, targets, probabilities = bellman.distributions(below.values, choices)
    return maximal_components(
        Rows(choice_states(model)[choices], offsets, targets, probabilities, probabilities), model.states
    )


def _close_in(below: _Sequence, above: _Sequence, lingering: Mask, settings: Settings) -> bool:
    """Work in rounds of doubling length. Returns whether the precision was reached."""

    def gap() -> float:
        return float((above.values - below.values).max())

    deadline = time.monotonic() + settings.timeout
    sweeps, idle_rounds, digits = _FIRST_ROUND, 0, 0
    with track("Closing in, digits", int(np.ceil(-np.log10(settings.precision)))) as advance:
        while idle_rounds < 3:
            before, total_before = gap(), (above.values - below.values).sum()
            moved = True
            for _ in range(sweeps):
                if gap() <= settings.precision or time.monotonic() > deadline:
                    return gap() <= settings.precision
                while gap() < 10.0 ** -(digits + 1):
                    digits += 1
                    advance()
                if not (moved := below.sweep() | above.sweep()):
                    break
            slow = gap() * min(gap() / before, 1) ** (_SWEEPS_WORTH_NEWTON / sweeps) > settings.precision
            leaping = slow and sweeps > 2 * _FIRST_ROUND
            settled = leaping and below.leap(below.values, deadline)
            if slow and lingering.any():
                above.deflate_on(_components(below, lingering))
            settled &= leaping and above.leap(below.values, deadline)
            idle = leaping and (settled or not moved) and (above.values - below.values).sum() > 0.999 * total_before
            idle_rounds = idle_rounds + 1 if idle else 0
            sweeps *= 2
    return gap() <= settings.precision


def solve_unbounded(model: IMDP, problem: Problem, settings: Settings) -> Solution:
    extremes = unbounded_extremes(model, problem)
    between = extremes.positive & ~extremes.certain
    if between.any() and (solution := solve_acyclic(model, problem, extremes, between)):
        return replace(solution, converged=bool((solution.upper - solution.lower).max() <= settings.precision))
    states = np.flatnonzero(between)
    below, above = (
        _Sequence(Bellman(model, states, problem.aim, problem.nature), start, extremes.choices, inward)
        for start, inward in ((extremes.certain, 1), (extremes.positive, -1))
    )
    converged = not len(states) or _close_in(below, above, can_linger(model, between), settings)
    choices = extremes.choices.copy()
    choices[states] = (below if problem.aim is MAX else above).choices
    positions = choices - transitions_of(model).choice_offsets[:-1]
    return Solution(below.values, above.values, positions[None], converged=converged)


def value_near(model: IMDP, problem: Problem, guess: Floats, settings: Settings) -> Floats:
    """The value alone, with no upper bound. From a good guess a few Newton steps find it."""
    extremes = unbounded_extremes(model, problem)
    between = extremes.positive & ~extremes.certain
    if 0 < between.sum() <= _STATES_FOR_CHEAP_NEWTON:
        bellman = Bellman(model, np.flatnonzero(between), problem.aim, problem.nature)
        below = _Sequence(bellman, extremes.certain, extremes.choices, 1)
        if below.leap(np.where(between, guess, extremes.certain), time.monotonic() + settings.timeout, 1e-11):
            return below.values
    return solve_unbounded(model, problem, settings).lower
