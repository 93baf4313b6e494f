"""A single-track model of a BMW 320i, with both inputs at 0."""

import numpy as np

WHEELBASE, FRONT, REAR = 2.5789, 1.156, 1.422
MASS, INERTIA, FRICTION, STIFFNESS = 1093.3, 1791.6, 1.0489, 20.89
GRAVITY, PERIOD, NOISE = 9.81, 0.001, 0.5


def step(x, action, rng):
    _, _, steering, speed, yaw, yaw_rate, slip = x.T
    fast = np.abs(speed) >= 0.1
    divisor = np.where(fast, speed, 1)
    front, rear = STIFFNESS * GRAVITY * REAR, STIFFNESS * GRAVITY * FRONT
    turn = FRONT * front * steering + (REAR * rear - FRONT * front) * slip
    turn -= (FRONT**2 * front + REAR**2 * rear) * yaw_rate / divisor
    drift = front * steering - (rear + front) * slip - (FRONT * front - REAR * rear) * yaw_rate / divisor
    rates = np.zeros_like(x)
    rates[:, 0] = speed * np.cos(yaw + fast * slip)
    rates[:, 1] = speed * np.sin(yaw + fast * slip)
    rates[:, 4] = np.where(fast, yaw_rate, speed / WHEELBASE * np.tan(steering))
    rates[:, 5] = fast * FRICTION * MASS / (INERTIA * (FRONT + REAR)) * turn
    rates[:, 6] = fast * (FRICTION / (divisor * (FRONT + REAR)) * drift - yaw_rate)
    return x + PERIOD * rates + NOISE * rng.standard_normal(x.shape)
