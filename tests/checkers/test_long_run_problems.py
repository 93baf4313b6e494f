"""Averages and discounted rewards as problems."""

import numpy as np

from abstraction.imdp.model import IMDP
from checkers.problem import MAX, MIN, Accrual, Problem, Reward, Until, earned_by_choice

MODEL = IMDP.from_rows([{"a": {1: (1, 1)}, "b": {0: (1, 1)}}, {"a": {0: (1, 1)}}]).with_reward("r", [-1, 2])


def discounted(discount):
    return Problem(Reward("r", Until.never(2), Accrual.DISCOUNTED, discount), MIN, MAX)


def share(*counted):
    return Problem(Reward.share_of(np.array(counted)), MIN, MAX)


def test_a_share_earns_one_in_its_states():
    assert earned_by_choice(MODEL, share(True, False)).tolist() == [1, 1, 0]
    assert share(True, False).within == (0, 1)


def test_a_discounted_reward_takes_either_sign():
    assert earned_by_choice(MODEL, discounted(0.5)).tolist() == [-1, -1, 2]
    assert discounted(0.5).within == (-np.inf, np.inf)


def test_problems_differ_by_their_discount_and_their_states():
    problems = [discounted(0.5), discounted(0.9), share(True, False), share(False, True), discounted(0.5)]
    assert len({problem.key for problem in problems}) == 4
