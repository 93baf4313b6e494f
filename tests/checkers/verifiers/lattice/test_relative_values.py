"""Relative value iteration on finite MDPs, against linear programs."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import linprog

from abstraction.runtime.parallel import in_turn
from abstraction.space.grid import Grid
from abstraction.space.lattice import Lattice, Range
from checkers.problem import MAX, MIN
from checkers.verifiers.lattice.bellman import Objective
from checkers.verifiers.lattice.long_run import RelativeValues
from checkers.verifiers.lattice.value_iteration import Effort


@dataclass
class Matrices:
    """The last column of each action's matrix is the exit."""

    rows: np.ndarray
    error = 0.0

    def __call__(self, function, beyond, within):
        values = np.append(function, beyond)
        assert within.least <= values.min() and values.max() <= within.most
        return lambda action: lambda boxes: (self.rows[action] @ values)[boxes, None]


def solved(rows, earned, discount, direction, adversary, sweeps=2000, tolerance=0.0):
    states = rows.shape[1]
    grid = Grid({"x": np.arange(states + 1.0)})
    objective = Objective(
        final=earned[None],
        is_open=np.append(np.ones(states, bool), rows[..., -1].any())[None],
        within=Range(*np.array([-1, 1]) / (1 - discount or 1)),
        steps=None,
        direction=direction,
        adversary=adversary,
        discount=discount,
    )
    values = RelativeValues(Lattice(grid, grid, (0,)), Matrices(rows), len(rows), objective, in_turn)
    found = values.solve(Effort(sweeps, np.inf, tolerance), None, None)
    return objective.sign * found.bound.most, found


def greatest(rows, earned, discount):
    """The optimal discounted values, or the greatest gain of any state."""
    states, eye = rows.shape[1], np.tile(np.eye(rows.shape[1]), (len(rows), 1))
    moves, rewards = discount * rows[..., :-1].reshape(-1, states) - eye, np.tile(earned[:-1], len(rows))
    if discount < 1:
        rewards = rewards + discount * rows[..., -1].ravel() * earned[-1] / (1 - discount)
        return linprog(np.ones(states), moves, -rewards, bounds=(None, None)).x
    gain = np.hstack([-np.ones((len(moves), 1)), moves])
    return linprog(np.eye(states + 1)[0], gain, -rewards, bounds=(None, None)).fun


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("discount", [0.9, 1.0])
def test_random_models(seed, discount):
    rng = np.random.default_rng(seed)
    rows, earned = rng.dirichlet(np.full(7, 0.5), (3, 6)), rng.uniform(-1, 1, 7)
    rows[..., -1] *= discount < 1 and seed % 2
    rows /= rows.sum(axis=2, keepdims=True)
    for direction, sign in ((MAX, 1), (MIN, -1)):
        truth = sign * greatest(rows, sign * earned, discount)
        for sweeps, width in ((0, np.inf), (2, np.inf), (2000, 1e-3)):
            lower, upper = (solved(rows, earned, discount, direction, end, sweeps)[0] for end in (MIN, MAX))
            assert (lower <= truth + 1e-9).all() and (truth - 1e-9 <= upper).all() and (upper - lower < width).all()


def test_a_cycle_settles():
    rows, earned = np.roll(np.eye(4, 5), 1, axis=0)[None], np.array([1.0, 0, 0, 0, 0])
    for end in (MIN, MAX):
        bound, found = solved(rows, earned, 1.0, end, end)
        assert found.settled and bound == pytest.approx(0.25, abs=1e-5)


def test_a_reward_in_one_state_of_many_is_not_taken_for_settled():
    rows, earned = np.pad(np.full((1, 1000, 1000), 1e-3), ((0, 0), (0, 0), (0, 1))), np.eye(1001)[0]
    assert solved(rows, earned, 1.0, MAX, MAX, tolerance=1e-3)[0] == pytest.approx(1e-3, abs=2e-3)


def test_two_classes_get_the_enclosure_of_both_and_stop_early():
    rows, earned = np.array([[[1, 0, 0, 0], [0.5, 0, 0.5, 0], [0, 0, 1, 0]]]), np.array([0.2, 1, 0.6, 0])
    for end, gain in ((MIN, 0.2), (MAX, 0.6)):
        bound, found = solved(rows, earned, 1.0, end, end)
        assert found.sweeps < 100 and bound == pytest.approx(gain, abs=1e-5)
