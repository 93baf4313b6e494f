"""Trains policy.onnx to imitate a model-predictive controller. It needs the package skl2onnx."""

from itertools import product
from pathlib import Path

import numpy as np
from skl2onnx import to_onnx
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

LEVELS, STEPS_PER_LEVEL = np.linspace(-1, 1, 21), 4


def best_torques(states):
    """The first torque of the cheapest plan from each state. A plan holds two levels in turn."""
    plans = np.array(list(product(LEVELS, repeat=2)))
    angle, speed, cost = states[:, :1], states[:, 1:], 0
    for torque in np.repeat(plans.T, STEPS_PER_LEVEL, axis=0):
        speed = speed + 0.1 * (5 * np.sin(angle) + 3 * torque)
        angle = angle + 0.1 * speed
        cost = cost + angle**2 + 0.1 * speed**2 + 0.02 * torque**2
    return plans[cost.argmin(axis=1), 0]


if __name__ == "__main__":
    states = np.random.default_rng(0).uniform([-1, -2.5], [1, 2.5], (4000, 2)).astype(np.float32)
    network = MLPRegressor(hidden_layer_sizes=(16, 16), learning_rate_init=0.01, random_state=0)
    policy = make_pipeline(StandardScaler(), network).fit(states, best_torques(states))
    Path(__file__).with_name("policy.onnx").write_bytes(to_onnx(policy, states[:1], name="policy").SerializeToString())
