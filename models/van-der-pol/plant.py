import numpy as np


def mean(x, action):
    x1, x2 = x.T
    return np.column_stack([x1 + 0.1 * x2, x2 + 0.1 * (-x1 + (1 - x1**2) * x2) + float(action)])
