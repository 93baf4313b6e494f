import numpy as np

A = {"a1": np.array([[0.4, 0.1], [0.0, 0.5]]), "a2": np.array([[0.4, 0.1], [-0.2, 0.5]])}


def step(x, action, rng):
    """The next state for each row of x."""
    return x @ A[action].T + rng.standard_normal(x.shape)
