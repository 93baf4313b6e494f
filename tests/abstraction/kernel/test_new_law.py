"""A law of noise that the package lacks gets flat, staged and sharpened bounds from its distribution function."""

import numpy as np
import pytest
import truth
from scipy import stats

from abstraction.kernel.laws import AxisLaw, Independent
from abstraction.system.dynamics import Component
from imdpbridge import Study, run


class Laplace(AxisLaw):
    mode = 0

    def __init__(self, scale):
        self.length = scale

    def below(self, offsets):
        return stats.laplace.cdf(offsets, scale=self.length)

    def reach(self, tail):
        return self.length * np.log(tail), -self.length * np.log(tail)


CASE = truth.on_line([-2, 2], [1, 2], [-2, -1.5], 3, lambda x: 0.8 * x + 0.1, stats.laplace(0, 0.3), 0.01)
POINTS = np.linspace(-1.45, 0.95, 25)[:, None]


@pytest.mark.parametrize("form", ["flat", "staged"])
def test_it_is_enclosed_by_the_model_and_by_sharpening(form, monkeypatch):
    law = Independent((Laplace(0.3),))
    monkeypatch.setattr(Component, "noise", property(lambda mode: law))
    keys = CASE.keys(800) | {"system": {"model": {"A": 0.8, "b": 0.1, "covariance": 1}}}
    result = run(Study(**keys, abstraction={"form": form, "budget": 1}), checker="bundled")
    right, cells, (lower, upper) = CASE.probability(POINTS), result.grid.locate(POINTS), result.at(POINTS)
    slack = 1e-5  # The quadrature's own, at the corner of the density.
    for low, high in ((lower, upper), (result.imdp_lower[cells], result.imdp_upper[cells])):
        assert (low - slack <= right).all() and (right <= high + slack).all()
    assert (result.guarantee, result.model.stages) == ("sound", 1 if form == "flat" else 3)
    # Over a cell and a slab the mean moves by 0.01, which moves a step's mass by 0.02 at each of three edges.
    assert (result.imdp_upper - result.imdp_lower).max() < 3 * 3 * 0.02
    assert result.sharpening["stopped"] == "precision" and (upper - lower).mean() < 0.002
