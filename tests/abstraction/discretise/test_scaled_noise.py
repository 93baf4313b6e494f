"""Flat rows for noise whose scale changes with the state."""

import numpy as np
import pytest
from scipy import stats

import imdpbridge

LAWS = {"norm": {}, "laplace": {}, "uniform": {}, "gamma": {"a": 2}}
SCALES = {"0.3 + 0.1 * x * x": lambda x: 0.3 + 0.1 * x * x, "0.5 * abs(x)": lambda x: 0.5 * np.abs(x)}


def model_of(name, scale, cells):
    noise = {"x": {"distribution": name, "scale": scale, **LAWS[name]}}
    keys = {"state": {"x": [-2, 2]}, "outside": "absorbing", "grid": {"cells": cells}}
    return imdpbridge.build(imdpbridge.Study(**keys, system={"model": {"A": 0.5, "b": 0.1, "noise": noise}}), workers=1)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("name", LAWS)
def test_a_row_holds_the_masses_from_every_point_of_its_cell(name, scale):
    model = model_of(name, scale, 24)
    (edges,) = model.grid.edges
    for cell in range(24):
        x = np.linspace(edges[cell], edges[cell + 1], 40)[:, None]
        law = getattr(stats, name)(loc=0.5 * x + 0.1, scale=SCALES[scale](x).clip(1e-12), **LAWS[name])
        masses, (lower, upper) = np.diff(law.cdf(edges)), model.row(cell)
        assert (lower[:24] <= masses + 1e-15).all() and (masses <= upper[:24] + 1e-13).all()


def test_a_rows_width_is_of_first_order_in_the_cells():
    coarse, fine = (np.ptp(model_of("norm", "0.3 + 0.1 * x * x", n).row(3 * n // 4), axis=0).sum() for n in (20, 160))
    assert fine < coarse / 6
