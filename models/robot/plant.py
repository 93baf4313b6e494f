import numpy as np


def mean(x, inputs):
    speed, heading = inputs.T
    return x + 10 * speed[:, None] * np.column_stack([np.cos(heading), np.sin(heading)])
