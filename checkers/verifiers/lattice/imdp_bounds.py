"""What the interval MDP knows of a problem on the lattice. With it, sharpened bounds are never the wider ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from abstraction.imdp.model import IMDP, own_states
from abstraction.operators.operator import Expectation
from abstraction.runtime.arrays import Floats, Ints
from abstraction.space.lattice import Range
from checkers.bundled.bounded import Stepper
from checkers.problem import MAX, Checker, Problem, complement_of, step_error
from checkers.verifiers.lattice.bellman import BellmanOperator
from checkers.verifiers.on_boxes import on_cells


class ModelStep:
    """An interval MDP as an operator, on those `cells` alone."""

    def __init__(self, model: IMDP, cells: Ints) -> None:
        self._stepper, self.allowance = Stepper(model, cells, [(MAX, MAX)]), step_error(model)
        self._states, self._first_choices = own_states(model), model._transitions.choice_offsets

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        """After the cells come the exits and, in some models, `unknown`. The solver's round-off is known on [0, 1]."""
        values = np.append(function, [*beyond, within.most])[: self._states]
        self._stepper(((values - within.least) / within.width).clip(0, 1)[None])
        bounds = np.minimum(
            within.least + within.width * (self._stepper.choice_values[0] + self.allowance), within.most
        )
        return lambda action: lambda cells: bounds[self._first_choices[cells] + action, None]


@dataclass(frozen=True)
class Known:
    """The model's value in each cell, in the signs of a `BellmanOperator`: `least` to `most` under `choices`."""

    least: Floats
    most: Floats
    choices: Ints


@dataclass(frozen=True)
class ImdpBounds:
    """Bounds on one `problem` from a `model` that encloses the system, and whose values `checker` certifies."""

    model: IMDP
    checker: Checker
    problem: Problem

    def limits(self, bellman: BellmanOperator) -> Callable[[Floats], Floats]:
        """A map from a bound for each box to one for each cell and action, a step earlier."""
        step, cells = ModelStep(self.model, bellman.cells), np.arange(bellman.lattice.cells.size)

        def limits(most: Floats) -> Floats:
            under = step(bellman.lattice.by_cell(np.maximum, most)[:, None], bellman.beyond, bellman.within)
            return np.hstack([under(action)(cells) for action in range(bellman.actions)])

        return limits

    def unbounded(self, bellman: BellmanOperator) -> Known:
        lattice = bellman.lattice
        (solution,) = self.checker([replace(on_cells(self.problem, lattice, self.model), wants_strategy=True)])
        assert solution.choices is not None
        ends = np.array([solution.lower, solution.upper])
        if bellman.objective.origin:
            ends = -np.array([complement_of(solution.lower, 1), complement_of(solution.upper, 0)])
        least, most = (bellman.sign * ends)[:: int(bellman.sign)]
        return Known(*(values[: lattice.cells.size] for values in (least, most, solution.choices[0])))
