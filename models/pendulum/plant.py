import numpy as np


def mean(x, torque):
    speed = x[:, 1] + 1.5 * np.sin(x[:, 0]) + 0.3 * torque[:, 0]
    return np.column_stack([x[:, 0] + 0.1 * speed, speed])
