"""Averages and discounted rewards on a lattice, by relative value iteration. docs/theory/sharpening.md has the proof.

Let h be any bounded function, and d the greatest value of r + g E h - h. Then for g = 1 the average is at most d, and
for g < 1 the discounted reward is at most h + d / (1 - g). So each sweep gives a bound, whatever h it started from.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from abstraction.facts import Obstacle, Refusal
from abstraction.operators.operator import Expectation, Operator
from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.errors import NotSharpened
from abstraction.runtime.parallel import Spread
from abstraction.space.lattice import Lattice, Range
from checkers.verifiers.lattice.bellman import BellmanOperator, Bound, Objective
from checkers.verifiers.lattice.value_iteration import Effort, ImdpBounds, Solved, ceiling_above, tolerance_for

_DAMPING = 0.75  # With whole steps, h would go round for ever on a periodic system.
_ROUND_OFF = 1e-14  # Of the few sums and products around the operator's, as a part of their terms.
_UNLIMITED, _LARGEST = Range(-1e300, 1e300), 1e290  # With values up to that, no number of sweeps takes h to a limit.
_LEAST_SPAN, _SEARCH_TOLERANCE = 1e-6, 1e-4  # As parts of the range of what a step earns.


@dataclass(frozen=True)
class _InOwnRange:
    """An operator that is told the range of each function itself, which is no narrower than `least`."""

    step: Operator
    least: float

    @property
    def error(self) -> float:
        return self.step.error

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        least, most = min(function.min(), beyond.min()), max(function.max(), beyond.max())
        return self.step(function, beyond, Range(most - ceiling_above(max(most - least, self.least)), most))


class RelativeValues:
    """The function h of one objective, with the sign of an upper bound. If runs can leave, its last row is outside."""

    def __init__(self, lattice: Lattice, step: Operator, actions: int, objective: Objective, spread: Spread) -> None:
        assert objective.discount is not None
        if not np.abs(objective.within).max() < _LARGEST:
            raise NotSharpened(Refusal(Obstacle.HUGE_REWARD))
        self.objective, self.discount, self._boxes = objective, objective.discount, lattice.boxes.size
        self._weight = 1 - self.discount or 1.0  # That of a step, in the value.
        self._scale = self._weight * objective.within.width
        step = _InOwnRange(step, _LEAST_SPAN * self._scale)
        self.bellman = BellmanOperator(lattice, step, actions, replace(objective, within=_UNLIMITED), spread)
        self._earned = objective.sign * objective.final[0, : self._boxes + objective.is_open[0, self._boxes], None]
        self._values = np.zeros((len(self._earned), lattice.terms))

    def _following(self) -> Floats:
        """The function whose expectation a step takes. An exit that no run reaches may have any value."""
        function = self.discount * self._values
        self.bellman.beyond = np.full(len(self.bellman.beyond), function[self._boxes :].max(initial=function.min()))
        return function

    def _proven_by(self, stepped: Floats, most_gain: float) -> Floats:
        size = np.abs(stepped).max() + np.abs(self._values).max()
        gain = (most_gain + _ROUND_OFF * size) / self._weight
        return (stepped - most_gain if self.discount < 1 else 0 * stepped)[: self._boxes] + gain

    def iterated(self, sweep: Callable[[Floats], Floats], tolerance: float, effort: Effort) -> Solved:
        """The best bound of some more sweeps. It has settled if the gains are alike, or have come to rest apart."""
        top = max(self.objective.sign * end for end in self.objective.within)
        best = Bound.constant(np.full(self._boxes, top), self._values.shape[1])
        gains, settled, bounds = np.zeros_like(self._values), False, list[float]()
        changes: list[float] = []
        while len(bounds) < effort.sweeps and time.monotonic() < effort.deadline and not settled:
            stepped = self._following()
            stepped[self.bellman.boxes] = sweep(stepped[: self._boxes])
            stepped += self._earned
            gains, before = stepped - self._values, gains
            function = self._proven_by(stepped, gains.max())
            if function.mean() < best.means.mean():
                best = Bound(function, function.mean(axis=1), np.minimum(best.most, function.max(axis=1)))
            bounds.append(self._weight * best.means.mean())
            changes.append(np.abs(gains - before).mean())  # Beside the first, since few boxes may earn anything.
            has_stalled = bounds[len(bounds) // 2 - 1] - bounds[-1] <= tolerance * self._scale
            is_at_rest = has_stalled and changes[-1] <= tolerance * min(changes[0], self._scale)
            settled = bool(np.ptp(gains) <= tolerance * self._scale or is_at_rest)
            self._values += _DAMPING * gains
            self._values -= self._values.max()
        return Solved(best, None, len(bounds), len(bounds), np.ptp(self._values) / self._scale, settled)

    def _under(self, choices: Ints, effort: Effort) -> Solved:
        bellman = self.bellman
        solved = self.iterated(lambda h: bellman.following(h, choices).function, tolerance_for(bellman, effort), effort)
        return replace(solved, choices=choices[None], passes=solved.passes * effort.share(1 / bellman.actions))

    def _with_strategy(self, effort: Effort) -> Solved:
        """A search that held each cell to one action need not settle. So only its last step does."""
        search = self.iterated(self.bellman.estimate, max(effort.tolerance, _SEARCH_TOLERANCE), effort)
        _, choices, ties = self.bellman.greedy(self._following()[: self._boxes])
        solved = self._under(choices, effort if effort.evaluates_strategy else replace(effort, sweeps=0))
        return replace(solved, passes=search.passes + solved.passes, ties=ties[None])

    def solve(self, effort: Effort, imdp_bounds: ImdpBounds | None, given: Ints | None) -> Solved:
        """The bound, under the strategy that is `given` if there is one. Else it is no wider than the model's.

        Two strategies cannot be mixed cell by cell, so of those the one that is better on average stands.
        """
        bellman, lattice = self.bellman, self.bellman.lattice
        if given is not None:
            return self._under(given[0], effort)
        if bellman.is_greedy:
            solved = self._with_strategy(effort)
        else:
            solved = self.iterated(lambda h: bellman.envelope(h).function, tolerance_for(bellman, effort), effort)
        if imdp_bounds is None:
            return solved
        known = imdp_bounds.unbounded(bellman)
        if bellman.is_greedy:
            if lattice.by_cell(np.maximum, solved.bound.most).mean() <= known.most.mean():
                return solved
            solved = self._under(known.choices, effort)
        np.minimum(solved.bound.most, known.most[lattice.cell_of], out=solved.bound.most)
        return solved
