import numpy as np


def mean(x, push):
    speed = x[:, 1] + 2 * (0.0015 * push[:, 0] - 0.0025 * np.cos(3 * x[:, 0]))
    speed = speed.clip(-0.0699, 0.0699)
    return np.column_stack([x[:, 0] + 2 * speed, speed])
