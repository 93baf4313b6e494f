import numpy as np


def mean(x, action):
    speed, heading = map(float, action.split())
    return x + 10 * speed * np.array([np.cos(heading), np.sin(heading)])
