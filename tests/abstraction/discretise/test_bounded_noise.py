"""Flat rows under bounded noise have exactly the entries that a step can take."""

import numpy as np
import pytest

from imdpbridge import Study, build, run


def uniform(half):
    return {"distribution": "uniform", "loc": -half, "scale": 2 * half}


def study(edge="leave", **keys):
    """Runs within 0.75 of the origin stay there. Beyond it they may leave."""
    model = {"next": {"x": "0.5 * x + 0.7 * x^3"}, "noise": {"x": uniform(0.07)}}
    return Study(state={"x": {"range": (-1, 1), "edge": edge}}, grid={"cells": 80}, system={"model": model}, **keys)


@pytest.mark.parametrize("edge", ["leave", "clip", "wrap"])
def test_a_row_has_the_cells_that_the_noise_reaches_and_no_others(edge):
    model = build(study(edge, property="P=? [ X x>0 ]"))
    edges = model.grid.edges[0]
    means = 0.5 * edges + 0.7 * edges**3
    for cell in np.flatnonzero(np.abs(model.grid.centres[:, 0]) < 0.8):
        (lower, upper), low, high = model.row(cell), means[cell] - 0.07, means[cell + 1] + 0.07
        assert upper[:80][(edges[1:] > low) & (edges[:-1] < high)].all() and lower.any()
        assert not upper[:80][(edges[1:] < low - 1e-3) | (edges[:-1] > high + 1e-3)].any() and not upper[80:].any()


def test_the_summary_says_where_the_probability_is_exactly_1():
    result = run(study(property='P=? [ (G !"outside") & (G F x>0) ]'))
    # From beyond this fixed point of the mean plus 0.07, the noise can push a run out.
    last = max(np.roots([0.7, 0, -0.5, 0.07]))
    assert (np.abs(result.grid.highs[result.lower == 1]) <= last).all()
    assert last - 0.05 <= result.width["almost_sure"] <= last
    assert "Proven     the probability is exactly 1 on at least 7" in str(result)
