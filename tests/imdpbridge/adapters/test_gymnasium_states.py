"""An environment is given its state in the form that it keeps it in."""

import math
from typing import NamedTuple

import numpy as np
import pytest

from imdpbridge import gymnasium_simulator

gymnasium = pytest.importorskip("gymnasium")
GAINS = [0.5, 2.0]


class Geared(NamedTuple):
    x: float
    gear: int


class Stepping(gymnasium.Env):
    action_space, observation_space = gymnasium.spaces.Discrete(2), gymnasium.spaces.Box(-9, 9, (1,))

    def __init__(self, first, rule):
        self.first, self.rule = first, rule

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.first
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.state = self.rule(self.state, action)
        return np.zeros(1, np.float32), 0.0, False, False, {}


def swayed(x, action):
    return 0.5 * math.sin(x) + action


@pytest.mark.parametrize(
    ("first", "rule", "state", "following"),
    [
        (0.0, swayed, [1], [0.5 * math.sin(1) + 1]),
        (0, swayed, [0.25], [0.5 * math.sin(0.25) + 1]),
        (np.float32(0), lambda x, action: x.clip(0, 1) + action, [0.1], [1.1]),
        ((0.0, 0), lambda s, action: (GAINS[s[1]] * s[0], action), [0.3, 1], [0.6, 1]),
        ([0.0, False], lambda s, action: [s[0] + 1, s[1] is False], [0.5, 0], [1.5, 1]),
        (Geared(0.0, 0), lambda s, action: s._replace(x=GAINS[s.gear] * s.x), [0.3, 1], [0.6, 1]),
        ((np.zeros(2), np.int64(0)), lambda s, action: (GAINS[s[1]] * s[0], action), [1, 3, 0], [0.5, 1.5, 1]),
        (np.zeros(2, int), lambda s, action: np.array([GAINS[s[0]], s[1] >> 1]), [1, 6], [2, 3]),
        (np.zeros(2, np.uint8), lambda s, action: s + action, [0.5, -1], [1.5, 0]),
    ],
)
def test_a_step_is_the_environment_s_own(first, rule, state, following):
    simulator = gymnasium_simulator(Stepping(first, rule))
    assert simulator(np.array([state, state], float), "1", np.random.default_rng(0)).tolist() == [following] * 2
