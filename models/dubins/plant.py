import numpy as np


def mean(x, inputs):
    heading, (turn, speed) = x[:, 2], inputs.T
    return x + np.column_stack([speed * np.cos(heading), speed * np.sin(heading), 0.85 * turn])
