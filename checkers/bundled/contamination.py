"""How far a value can move if a small share of every step goes where the model does not say."""

import numpy as np

from abstraction.imdp.model import IMDP
from abstraction.runtime.arrays import Floats
from checkers.bundled.bellman import Bellman
from checkers.problem import Problem

_MOST_SWEEPS = 200  # Only a cap on time: what further sweeps could add is bounded, and added.


def shift(model: IMDP, problem: Problem, values: Floats, shares: Floats, moved: Floats, outcome: float) -> Floats:
    """The change in `values`, the problem's own, if each step ends in `outcome` (0 or 1) with each cell's share.

    Beside that, each step may take the probability `moved` from its best targets to that outcome.
    """
    states = np.flatnonzero(problem.undecided)
    share, move = (np.pad(by_cell, (0, model.states - len(by_cell)))[states] for by_cell in (shares, moved))
    least = shares.min()
    bellman = Bellman(model, states, problem.direction, problem.adversary)
    current = values.copy() if problem.steps is None else problem.goal.astype(np.float64)
    remainder = 0.0
    for _ in range(_MOST_SWEEPS if problem.steps is None else problem.steps):
        stepped = ((1 - share) * bellman(current)[0] + share * outcome + move * (2 * outcome - 1)).clip(0, 1)
        change = np.abs(stepped - current[states]).max(initial=0)
        current[states] = stepped
        if problem.steps is None:
            remainder = change * (1 - least) / least  # The step is a contraction, so this much at most is to come.
            if remainder <= 0.05 * np.abs(current - values).max() + 1e-6:
                break
    return np.abs(current - values) + remainder
