"""Functions that the recorded studies use. Stored results name them, so none may move or change."""

import numpy as np


def drift(x, action, rng):
    return 0.5 * x + (0.3 if action == "right" else 0) + 0.3 * rng.standard_normal(x.shape)


def push(x, inputs, rng):
    return 0.5 * x + 0.3 * inputs + 0.3 * rng.standard_normal(x.shape)


def brake(x):
    return -x


def sway(x, action):
    return 0.5 * np.sin(x)
