"""The total reward of a study, against quadrature."""

import numpy as np
import pytest
from scipy.stats import norm

from imdpbridge import InputError, Study, run

EDGES = np.linspace(0, 2, 402)
POINTS, PUSHES = (EDGES[1:] + EDGES[:-1]) / 2, {"left": -0.3, "right": 0.6}


def study(formula, outside, cost="1 + x", **abstraction):
    return Study(
        property=formula,
        state={"x": (0, 2)},
        grid={"cells": 40},
        outside=outside,
        starts={"middle": {"x": 1}},
        rewards={"cost": cost},
        system={"model": {"A": 1, "b": PUSHES, "covariance": 0.25}},
        abstraction={"start_runs": 200} | abstraction,
    )


@pytest.mark.parametrize(("direction", "form"), [("min", "flat"), ("max", "flat"), ("max", "staged")])
def test_the_total_until_a_run_stops(direction, form):
    means, values = POINTS + np.array(list(PUSHES.values()))[:, None], 0 * POINTS
    matrices = np.diff(norm.cdf(EDGES, means[..., None], 0.5))
    for _ in range(200):
        values = getattr(np, direction)(1 + POINTS + matrices @ values, axis=0)
    result = run(study(f"R{direction}=? [ C ]", "absorbing", form=form))
    start, value = result.starts["middle"], values[200]
    assert result.guarantee == "sound" and value / 2 < start["lower"] <= value <= start["upper"] < 2 * value


def test_a_run_that_may_earn_beyond_the_domain_has_no_upper_bound():
    result = run(study("Rmin=? [ C ]", "unknown", "x^2"))
    assert result.guarantee == "sound" and np.isinf(result.upper).all() and (result.lower > 0).all()
    assert 'outside = "absorbing"' in result.width["advice"]


def test_a_total_takes_no_reward_below_zero():
    with pytest.raises(InputError, match=r"rewards\.cost may be negative"):
        run(study("Rmin=? [ C ]", "absorbing", "x - 1"))
