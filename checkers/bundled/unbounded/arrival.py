"""Choices that reach a goal soon, where the graph says that many reach it surely.

Any step towards the goal will do for the graph, however unlikely. A discount on each step tells those choices apart.
"""

import numpy as np

from abstraction.imdp import IMDP, choice_states
from abstraction.runtime.arrays import Ints, Mask
from checkers.bundled.bellman import Pass, lanes_for
from checkers.bundled.qualitative import Qualitative, Search, choices_hitting
from checkers.problem import MAX, Problem

_DISCOUNT, _SETTLED = 0.999, 0.01
# Below this, a discounted value is mostly round-off, and says nothing of which choice is quicker.
_NEGLIGIBLE = 1e-9
# In entries: a second or two for a controller of a real system, and milliseconds for a check of any other model.
_WORK_WITH_A_GRID, _WORK, _WORK_PER_SWEEP = 1e9, 4e6, 1e4
_FEWEST_SWEEPS = 10


def _discounted_choices(search: Search, problem: Problem, states: Ints, goal: Mask, safe: Mask, sweeps: int) -> Ints:
    """The safe choices with the best discounted value. Where the adversary can stall them all, it is taken to help."""
    model, directions = search.model, [(MAX, problem.adversary), (MAX, MAX)]
    step = Pass(model, states, lanes_for(model, directions, np.where(safe, 0.0, 2.0)))
    values, merged = np.tile(goal.astype(np.float64), (2, 1)), np.zeros(len(states))
    for _ in range(sweeps):
        search.deadline.check()
        best, chosen = step(values)
        values[:, states], is_stalled = _DISCOUNT * best, best[0] < _NEGLIGIBLE
        before, merged = merged, np.where(is_stalled, best[1], best[0])
        if (merged > _NEGLIGIBLE).all() and (np.abs(merged - before) < _SETTLED * merged).all():
            break
    return np.where(is_stalled, chosen[1], chosen[0])


def arriving_soon(model: IMDP, problem: Problem, qualitative: Qualitative, search: Search) -> Ints:
    """The choices of `qualitative`, with quicker ones where the probability is 1. They keep it at 1."""
    is_open, goal = qualitative.certain & problem.undecided, qualitative.certain & ~problem.undecided
    sweeps = int((_WORK_WITH_A_GRID if model.grid else _WORK) / (model.entries + _WORK_PER_SWEEP))
    if not is_open.any() or model.choices == model.states or (sweeps < _FEWEST_SWEEPS and not model.grid):
        return qualitative.choices
    safe = ~choices_hitting(model, ~qualitative.certain, problem.adversary.opposite)
    if np.count_nonzero(safe & is_open[choice_states(model)]) == np.count_nonzero(is_open):
        return qualitative.choices
    quick = np.zeros(model.choices, bool)
    quick[_discounted_choices(search, problem, np.flatnonzero(is_open), goal, safe, max(sweeps, _FEWEST_SWEEPS))] = True
    # The graph has the last word: a quick choice counts only where it is sure to get on.
    choices = qualitative.choices.copy()
    reached = search.attractor(goal, is_open, MAX, problem.adversary, quick & safe, choices)
    search.attractor(reached, is_open, MAX, problem.adversary, safe, choices)
    return choices
