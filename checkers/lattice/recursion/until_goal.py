"""An upper bound on the reward until a goal. The steps need a range, and the chance of going on gives one.

If from everywhere a run goes on for k more steps with a chance of at most p, it takes at most k / (1 - p) on average.
"""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from abstraction.lattice.discretisation import Range
from abstraction.runtime.arrays import Ints
from abstraction.runtime.errors import NotSharpened
from abstraction.runtime.limits import CEILINGS_PER_OCTAVE
from checkers.lattice.recursion import value_iteration
from checkers.lattice.recursion.backup import Backup
from checkers.lattice.recursion.objective import Objective
from checkers.lattice.recursion.value_iteration import Effort, Solved

# Going on to a smaller chance would take more sweeps than the lower start saves.
_SMALL_CHANCE, _STALLED = 0.5, 1e-9


def _most_steps(
    backup_of: Callable[[Objective], Backup], objective: Objective, effort: Effort, given: Ints | None
) -> tuple[float, int]:
    """On average from anywhere, and the sweeps that it took to tell."""
    onward = None if objective.onward is None else np.zeros_like(objective.onward)
    backup = backup_of(
        replace(
            objective, final=objective.is_open.astype(np.float64), reward=None, onward=onward, within=Range(0.0, 1.0)
        )
    )
    current, chance, sweeps = backup.start(), 1.0, 0
    while chance > _SMALL_CHANCE and sweeps < effort.sweeps and time.monotonic() < effort.deadline:
        if given is not None:
            stepped = backup.following(current.function, given[0])
        else:
            stepped = backup.steered(current.function)[0] if backup.is_steered else backup.envelope(current.function)
        gain = (current.means[backup.boxes] - stepped.means).max(initial=0)
        current.put(backup.boxes, stepped)
        chance, sweeps = float(stepped.most.max(initial=0)), sweeps + 1
        if gain < _STALLED:
            break
    if chance >= 1 - _STALLED:
        raise NotSharpened("from somewhere the goal may be missed, or take too long for a lattice to bound")
    return sweeps / (1 - max(chance, 0)), sweeps


def _ceiling(most: float) -> float:
    """The next of some values that are fixed beforehand, since a bet on the draws may not take its scale from them."""
    return float(2 ** (np.ceil(CEILINGS_PER_OCTAVE * np.log2(most * (1 + 1e-12))) / CEILINGS_PER_OCTAVE))


def solve(
    backup_of: Callable[[Objective], Backup], objective: Objective, largest: float, effort: Effort, given: Ints | None
) -> Solved:
    """No step earns more than `largest`."""
    later = 0.0 if objective.onward is None else max(float(objective.onward.max()), 0)

    def under(choices: Ints | None, effort: Effort) -> Solved:
        steps, sweeps = (objective.steps, 0) if objective.steps else _most_steps(backup_of, objective, effort, choices)
        backup = backup_of(replace(objective, within=Range(0.0, _ceiling(later + steps * largest))))
        found = value_iteration.solve(backup, effort, None, choices)
        return replace(
            found, passes=found.passes + sweeps / (1 if choices is None else backup.actions), ceiling=backup.top
        )

    # That ceiling holds for the best strategy, and need not for the one that is found. So this one gets its own.
    found = under(given, replace(effort, evaluates_strategy=False))
    if objective.steps or given is not None or found.choices is None or not effort.evaluates_strategy:
        return found
    evaluated = under(found.choices, effort)
    return replace(evaluated, passes=found.passes + evaluated.passes)
