"""What the interval MDP knows of a problem on the lattice. With it, sharpened bounds are never the wider ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from abstraction.imdp import IMDP, own_states
from abstraction.lattice.boxes import Lattice
from abstraction.runtime.arrays import Floats, Ints, Mask
from checkers.bundled.stepper import Stepper
from checkers.lattice.backup import Backup
from checkers.problem import MAX, Checker, Problem, step_error


def on_cells(problem: Problem, lattice: Lattice, model: IMDP) -> Problem:
    """A problem on boxes as one on a model's states. A cell that is partly settled counts as nature would have it."""
    boxes, is_generous = lattice.boxes.size, problem.nature is MAX

    def by_state(mask: Mask) -> Mask:
        by_cell = lattice.by_cell(np.logical_or if is_generous else np.logical_and, mask[:boxes])
        return np.append(by_cell, [*mask[boxes:], is_generous])[: own_states(model)]

    stay = None if problem.stay is None else by_state(problem.stay | problem.goal)
    return replace(problem, stay=stay, goal=by_state(problem.goal))


@dataclass(frozen=True)
class Known:
    """For each cell, in the signs of a `Backup`: the model's value is from `least` to `most` under `choices`."""

    least: Floats
    most: Floats
    choices: Ints


@dataclass(frozen=True)
class Guide:
    """`model` encloses the system, and `checker` certifies its values."""

    model: IMDP
    checker: Checker

    def _by_state(self, backup: Backup, by_cell: Floats) -> Floats:
        """Probabilities, from signed values. After the cells come the exits and, in some models, `unknown`."""
        return backup.sign * np.append(by_cell, [*backup.beyond, backup.top])[: own_states(self.model)]

    def stepper(self, backup: Backup) -> Callable[[Floats], Floats]:
        """From a bound for each box to one for each cell and action, a step earlier."""
        problem, shape = backup.problem, (backup.lattice.cells.size, backup.actions)
        stepper, error = Stepper(self.model, backup.cells, [(problem.aim, problem.nature)]), step_error(self.model)

        def limits(most: Floats) -> Floats:
            by_cell = backup.lattice.by_cell(np.maximum, most).clip(backup.top - 1, backup.top)
            stepper(self._by_state(backup, by_cell)[None])
            values = stepper.choice_values[0, : shape[0] * shape[1]].reshape(shape)
            return np.minimum(backup.sign * values + error, backup.top)

        return limits

    def unbounded(self, backup: Backup) -> Known:
        lattice = backup.lattice
        (solution,) = self.checker([replace(on_cells(backup.problem, lattice, self.model), wants_strategy=True)])
        assert solution.choices is not None
        least, most = np.sort(backup.sign * np.array([solution.lower, solution.upper]), axis=0)
        return Known(*(values[: lattice.cells.size] for values in (least, most, solution.choices[0])))
