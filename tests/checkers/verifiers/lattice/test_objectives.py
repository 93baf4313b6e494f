"""Rewards, values beyond [0, 1] and a memory, by the one recursion on each discretisation, against closed forms."""

import math

import numpy as np
import pytest
from scipy.stats import norm

from abstraction.imdp.rewards import RewardFunction
from abstraction.runtime.parallel import Workers, in_turn
from abstraction.space.lattice import Lattice, Range
from checkers.logic.parser import parse_expression
from checkers.problem import MAX, MIN
from checkers.verifiers.lattice import value_iteration
from checkers.verifiers.lattice.bellman import BellmanOperator, Objective
from checkers.verifiers.lattice.value_iteration import ModelOperator
from checkers.verifiers.lattice.verifier import MultilinearVerifier, PolynomialVerifier
from imdpbridge import Study
from imdpbridge._jobs.build import abstract
from imdpbridge._study.study import spec_of

# The next state is drawn afresh, so each step lands above 0 with one probability for each action.
ABOVE = {"low": norm.sf(0.5), "high": norm.sf(-0.5)}


@pytest.fixture(scope="module", params=["polynomials", "planes", "flat", "staged"])
def discretised(request):
    study = Study(
        state={"x": {"range": [-2, 2], "edge": "clip"}},
        grid={"cells": 80},
        system={"model": {"A": 0, "b": {"low": -0.5, "high": 0.5}, "covariance": 1}},
        abstraction={"form": "staged" if request.param == "staged" else "flat"},
    )
    spec = spec_of(study)
    built = abstract(spec, spec.system(), "model", 0, Workers(1))
    if verifier := {"polynomials": PolynomialVerifier(), "planes": MultilinearVerifier()}.get(request.param):
        level = verifier.discretisation(built).level(3, 1)
        return level.lattice, level.prepare()
    grid = built.partition.grid
    return Lattice(grid, grid, (0,)), ModelOperator(built.model, np.arange(grid.size))


def assert_encloses(discretised, truth, **fields):
    """At the lowest state with the first memory, and to a hundredth of the range."""
    ends = []
    for adversary in (MIN, MAX):
        bellman = BellmanOperator(*discretised, 2, Objective(adversary=adversary, **fields), in_turn)
        ends.append(bellman.sign * value_iteration.solve(bellman, value_iteration.Effort(500, math.inf)).bound.most[0])
    assert ends[0] <= truth <= ends[1] < ends[0] + 0.01 * fields["within"].width


def reward_of(*texts):
    return RewardFunction(("x",), tuple(parse_expression(text, "x", "", {}) for text in texts))


def is_above(discretised):
    """For each box, and last for `outside`."""
    return np.append(discretised[0].boxes.lows[:, 0] >= 0, False)


@pytest.mark.parametrize(("direction", "action"), [(MAX, "high"), (MIN, "low")])
def test_a_reward_in_each_step_and_a_final_value(discretised, direction, action):
    above = is_above(discretised)
    fields = {"final": 7.0 * above[None] - 20, "is_open": np.ones((1, len(above)), bool)}
    reward = reward_of("x>=0 ? 3 : 0", "x>=0 ? 3 : 0")
    truth = (3 * 4 + 7) * ABOVE[action] - 20
    assert_encloses(discretised, truth, **fields, reward=reward, within=Range(-20, 2), steps=5, direction=direction)


def test_the_cheaper_action_wins_where_it_pays(discretised):
    above = is_above(discretised)
    reward = reward_of("0", "-50")
    fields = {"final": 100.0 * above[None], "is_open": np.ones((1, len(above)), bool), "reward": reward}
    assert_encloses(discretised, 100 * ABOVE["low"], **fields, within=Range(-50, 100), steps=1, direction=MAX)


def test_an_expected_time_with_no_step_bound(discretised):
    above = is_above(discretised)
    fields = {"final": np.zeros((1, len(above))), "is_open": ~above[None], "reward": reward_of("1", "1")}
    assert_encloses(discretised, 1 / ABOVE["high"], **fields, within=Range(0, 10), steps=None, direction=MIN)


def test_a_memory_counts_visits_in_a_row(discretised):
    above, p = is_above(discretised), ABOVE["high"]
    update = np.array([above * 1, above * 2, np.full(len(above), 2)])
    is_done = np.repeat([[False], [False], [True]], len(above), axis=1)
    fields = {"final": 1.0 * is_done, "is_open": ~is_done, "update": update}
    assert_encloses(discretised, p * p + (1 - p) * p * p, **fields, within=Range(0, 1), steps=3, direction=MAX)
