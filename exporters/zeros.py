"""The one policy for lower bounds of 0: lift them where the target would refuse them, and undo it on reading."""

import numpy as np

from abstraction.imdp import IMDP, transitions_of
from abstraction.rewards.table import Reward
from abstraction.runtime.arrays import Floats

LIFT = 1e-300  # Near the least normal double, so it moves no sum, and still parses as positive.


def write_bounds(pairs: Floats, lower: Floats, upper: Floats, lift: bool) -> None:
    """Fill `pairs`, of shape (entries, 2), with the bounds as a file is to hold them."""
    pairs[:, 0], pairs[:, 1] = lower, upper
    if lift and lower.min() < LIFT:
        np.maximum(pairs, LIFT, out=pairs)


def _outward(ends: Floats) -> Floats:
    lower, upper = ends
    is_tiny = np.abs(ends) < LIFT
    return np.where(is_tiny, [np.where(lower < 0, -LIFT, 0), np.where(upper > 0, LIFT, 0)], ends)


def widened(reward: Reward) -> Reward:
    """With each end that is nearer to 0 than `LIFT` rounded outward, since Storm cannot parse it in a program."""
    return Reward(_outward(reward.by_state), _outward(reward.by_choice), reward.beyond)


def unlift(lower: Floats) -> None:
    """This only widens, so it is safe on any file. Storm's parser may have moved the last digits."""
    lower[(lower > 0) & (lower <= LIFT * (1 + 1e-9))] = 0


def lifted_entries(model: IMDP) -> int:
    return int(np.count_nonzero(transitions_of(model).lower < LIFT))


def effect_per_step(model: IMDP) -> float:
    """Lifting moves at most this much mass in a row, so k steps change a probability by at most k times it."""
    return 2 * LIFT * float(np.diff(transitions_of(model).entry_offsets).max())
