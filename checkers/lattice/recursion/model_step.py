"""An interval MDP, flat or staged, as a step on the lattice whose boxes are its cells."""

from collections.abc import Callable

import numpy as np

from abstraction.imdp import IMDP, own_states, transitions_of
from abstraction.lattice.discretisation import Expectation, Range
from abstraction.runtime.arrays import Floats, Ints
from checkers.bundled.bounded.stepper import Stepper
from checkers.problem import MAX, step_error


class ModelStep:
    """Only those `cells` are stepped."""

    def __init__(self, model: IMDP, cells: Ints) -> None:
        self._stepper, self.allowance = Stepper(model, cells, [(MAX, MAX)]), step_error(model)
        self._states, self._first_choices = own_states(model), transitions_of(model).choice_offsets

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        """After the cells come the exits and, in some models, `unknown`. The solver's round-off is known on [0, 1]."""
        values = np.append(function, [*beyond, within.most])[: self._states]
        self._stepper(((values - within.least) / within.width).clip(0, 1)[None])
        found = np.minimum(within.least + within.width * (self._stepper.choice_values[0] + self.allowance), within.most)
        return lambda action: lambda cells: found[self._first_choices[cells] + action, None]
