"""A model of each kind that the solver must be fast on. All have the labels goal and obstacle, and grow with `size`."""

import numpy as np

import imdpbridge
from abstraction.imdp.model import model_from
from abstraction.imdp.transitions import Transitions


def _with_two_actions(targets, centre, slack, goal, obstacle):
    """`targets` and `centre` have shape (states, 2, successors)."""
    states, _, length = targets.shape
    offsets = 2 * np.arange(states + 1), length * np.arange(2 * states + 1)
    bounds = (1 - slack) * centre.ravel(), np.minimum((1 + slack) * centre.ravel(), 1)
    table = Transitions.from_sparse(*offsets, targets.ravel(), *bounds)
    return model_from(
        table, ["a1", "a2"] * states, {"goal": goal, "obstacle": obstacle}, np.arange(states) == states // 2
    )


def _shipped(name, side, **abstraction):
    study = imdpbridge.Study.load(imdpbridge.example(name))
    return imdpbridge.build(study.updated(grid={"cells": side}, abstraction=abstraction), method="model")


def dense(size=1.0):
    """The study `switched` on 40 x 40 cells."""
    return _shipped("switched", 5 * round(8 * size**0.25))


def sparse(size=1.0):
    """A drifting walk on a torus, with 49 successors. One cell in 50 is a goal, and one an obstacle."""
    side, rng, offsets = round(317 * size**0.5), np.random.default_rng(0), np.arange(-3, 4)
    row, column = np.divmod(np.arange(side**2), side)
    targets = [
        ((row[:, None, None] + offsets[:, None] + drift) % side) * side + (column[:, None, None] + offsets) % side
        for drift in (0, 1)
    ]
    centre, kind = rng.dirichlet(np.full(49, 4.0), 2 * side**2), rng.integers(50, size=side**2)
    return _with_two_actions(np.stack(targets, axis=1).reshape(-1, 2, 49), centre, 0.2, kind == 0, kind == 1)


def acyclic(size=1.0):
    """400 layers of 500 states, with 3 successors in the next layer. They are numbered across the layers."""
    width, layers, rng = round(500 * size), 401, np.random.default_rng(0)
    place, layer = np.divmod(np.arange(width * layers), layers)
    ahead = (place[:, None, None] + np.array([[-2, 0, 1], [-1, 0, 2]])) % width
    targets, is_last = ahead * layers + np.minimum(layer + 1, layers - 1)[:, None, None], layer == layers - 1
    centre, is_goal = rng.dirichlet(np.full(3, 4.0), 2 * len(place)), is_last & (place % 500 < 100)
    return _with_two_actions(targets, centre, 0.02, is_goal, is_last & ~is_goal)


def slowly_mixing(size=1.0):
    """A nearly fair walk in a corridor 100 long, with the goal at one end and the obstacle at the other."""
    length, width, rng = 101, round(200 * size), np.random.default_rng(0)
    along, across = np.divmod(np.arange(length * width), width)
    steps = np.array([[-1, 0], [1, 0], [0, -1], [0, 1]])
    targets = (along[:, None] + steps[:, 0]) % length * width + (across[:, None] + steps[:, 1]) % width
    centre = rng.dirichlet(np.full(4, 2000.0), 2 * len(along))
    return _with_two_actions(np.stack([targets] * 2, axis=1), centre, 0.005, along == length - 1, along == 0)


def staged(size=1.0):
    """The study `car-parking` in about three million entries."""
    return _shipped("car-parking", 20, form="staged", entries=round(3.5e6 * size))


KINDS = {"dense": dense, "sparse": sparse, "acyclic": acyclic, "slowly mixing": slowly_mixing, "staged": staged}
