"""A model keeps its study's starts, and an export has both tools print the bounds at each."""

import imdpbridge
from abstraction.imdp.model import start_states

STARTS = {"point": {"x": 0.1}, "on an edge": {"x": 0}, "top": {"x": 1}, 'a "box"\n': {"x": [-0.5, 0.25]}}
CELLS = {"point": [4], "on an edge": [4], "top": [7], 'a "box"\n': [2, 3, 4]}


def built(property='Pmax=? [ F<=3 "goal" ]', **changes):
    keys = {
        "state": {"x": [-1, 1]},
        "outside": "absorbing",
        "grid": {"cells": 8},
        "regions": {"goal": {"x": [0.5, 1]}, "start_point": {"x": [-1, -0.75]}},
        "starts": STARTS,
        "system": {"inputs": {"u": [-0.2, 0.2]}, "model": {"A": 0.9, "B": 1, "covariance": 0.04}},
    }
    return imdpbridge.build(imdpbridge.Study(property=property, **keys | changes), workers=1)


def listed_starts(model):
    return {name: states.tolist() for name, states in start_states(model).items()}


def test_a_start_has_the_cells_that_it_touches():
    assert listed_starts(built()) == CELLS
