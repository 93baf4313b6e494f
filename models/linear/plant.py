import numpy as np

A = np.array([[0.4, 0.1], [0.0, 0.5]])


def step(x, action, rng):
    """The next state for each row of x."""
    return x @ A.T + rng.standard_normal(x.shape)
