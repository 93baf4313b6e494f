"""From values at nodes to bounds on boxes, against brute force."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from abstraction.estimation.confidence import simulation_band
from abstraction.space.grid import Grid, closed_cells
from checkers.verifiers.history.runs import RangeQuery
from checkers.verifiers.history.verifier import Nodes

SEEDS = st.integers(0, 2**32 - 1)
CELLS = Grid({"x": np.linspace(-4, 4, 9), "y": np.linspace(-4, 4, 7)})


@given(SEEDS)
def test_a_range_query_finds_the_cells_that_a_box_meets(seed):
    rng = np.random.default_rng(seed)
    marked, (lows, highs) = rng.random(CELLS.size) < 0.1, np.sort(rng.uniform(-5, 5, (2, 50, 2)), axis=0)
    firsts, lasts = (ends[marked] for ends in closed_cells(CELLS))
    meets = ((lows[:, None] <= lasts) & (firsts <= highs[:, None])).all(axis=2).any(axis=1)
    assert (RangeQuery(CELLS, marked)(lows, highs) == meets).all()


@given(SEEDS, st.sampled_from([0.02, 1.0]))
def test_bounds_on_boxes_hold_those_of_every_point_in_them(seed, thickness):
    rng = np.random.default_rng(seed)
    readings = rng.standard_normal((300, 2)) @ [[1, 0.9], [0, thickness]]
    nodes, boxes = Nodes.covering(readings, CELLS, 8), Grid({axis: np.linspace(-4, 4, 200) for axis in "xy"})
    assert nodes.is_sheared == (thickness < 0.1)
    lower, upper = np.sort(rng.random((2, nodes.boxes.size)), axis=0)
    points = readings[(np.abs(readings) < 4).all(axis=1)]
    own, (least, most) = nodes.boxes.locate(points @ nodes.frame), nodes.on_boxes(lower, upper, boxes)
    assert (least[boxes.locate(points)] <= lower[own]).all() and (most[boxes.locate(points)] >= upper[own]).all()


def test_the_band_holds_all_origins_as_often_as_it_says():
    rng, origins, runs, held = np.random.default_rng(0), 30, 400, 0
    truth = np.linspace(0.1, 0.9, origins)
    for _ in range(200):
        errors = 0.02 * rng.standard_normal((61, origins))
        shares = rng.binomial(runs, (truth + errors[0] + errors[1:]).clip(0, 1)) / runs
        counts = np.full(origins, runs), np.full(origins, 40.0)
        lower, upper = simulation_band(np.stack([shares, shares], axis=1), np.arange(60) % 3, *counts, 0.95, rng)
        held += ((lower <= truth) & (truth <= upper)).all()
    assert held >= 182  # A rate of 0.95 gives fewer once in a hundred.
