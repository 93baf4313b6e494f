"""system.model.error, against closed forms."""

import re

import numpy as np
import pytest
from scipy.stats import norm

from imdpbridge import InputError, Result, Study, run

MEANS = {
    "equations": {"next": {"x": "0.5 * x"}},
    "matrix": {"A": 0.5},
    "code": {"mean": lambda x, action: 0.5 * x, "slope": 0.5, "curvature": 0},
}
BAND = {"x": "0.1 + 0.1 * abs(x)"}


def study(model, **keys):
    defaults = {
        "property": "P=? [ X x>=1 ]",
        "state": {"x": [-2, 2]},
        "grid": {"cells": 20},
        "starts": {"start": {"x": 1}},
        "abstraction": {"budget": 0.3, "start_runs": 1000},
    }
    system = {"model": {"covariance": 0.25, "error": BAND} | model} | keys.pop("system", {})
    return Study(**defaults | keys, system=system)


def assert_just_holds(result, least, most, excess=0.01):
    start = result.starts["start"]
    assert least - excess < start["lower"] <= least and most <= start["upper"] < most + excess


@pytest.mark.parametrize("form", MEANS)
def test_the_bounds_hold_for_every_mean_in_the_band(form):
    result = run(study(MEANS[form]))
    assert_just_holds(result, norm.sf(1.4), norm.sf(0.6))
    x = np.array([result.grid.lows[:, 0], result.grid.highs[:, 0]])
    least, most = (norm.cdf(0.5 * x + sign * (0.1 + 0.1 * np.abs(x)), 1, 0.5) for sign in (-1, 1))
    assert (result.imdp_lower <= least).all() and (result.imdp_upper >= most).all()
    assert result.guarantee == "sound" and any("within system.model.error" in one for one in result.assumptions)


@pytest.mark.parametrize("form", MEANS)
def test_the_second_direction_is_that_of_the_error(form):
    result = run(study(MEANS[form], property=["Pmaxmin=? [ X x>=1 ]", "Pmaxmax=? [ X x>=1 ]"]))
    assert_just_holds(result, norm.sf(1.4), norm.sf(1.4))
    assert_just_holds(*result.further, norm.sf(0.6), norm.sf(0.6))


def test_a_band_around_a_constant_without_noise_is_no_reset():
    assert_just_holds(run(study({"A": 0, "b": 1, "covariance": 0})), 0, 1)


def test_a_band_that_is_far_wider_than_a_box():
    model = {"A": 0.5 * np.eye(2), "covariance": 0.25 * np.eye(2), "error": {"x": 0.5, "y": 0.5}}
    result = run(study(model, state={"x": [-2, 2], "y": [-2, 2]}, starts={"start": {"x": 1, "y": 0}}))
    assert_just_holds(result, norm.sf(2), 0.5, 0.1)


def test_the_band_may_go_by_action_and_by_mode():
    model = {"next": {"x": "0.5 * x", "gear": "gear"}, "error": {"x": {"calm": 0, "wild": "0.1 * gear"}}}
    keys = {"state": {"x": [-2, 2], "gear": {"values": [1, 2]}}, "starts": {"start": {"x": 1, "gear": 2}}}
    assert_just_holds(run(study(model, property="Pmax=? [ X x>=1 ]", **keys)), norm.sf(1), norm.sf(0.6))


@pytest.mark.slow
def test_a_product_of_axes_keeps_the_band_and_what_it_depends_on():
    axes = [f"x{at}" for at in range(6)]
    model = {"A": 0.5 * np.eye(6), "covariance": 0.25 * np.eye(6), "error": {"x0": "0.2 * abs(x1)"}}
    keys = {"state": dict.fromkeys(axes, (-4, 4)), "grid": {"cells": 4}, "starts": {"start": dict.fromkeys(axes, 1)}}
    keys |= {"regions": {"right": {"x0": [1, 4]}}, "outside": "absorbing"}
    result = run(study(model, property='P=? [ X "right" ]', abstraction={"budget": 0.5, "start_runs": 0}, **keys))
    assert result.sharpening["by"] in ("product", "axes")
    start = result.starts["start"]  # At worst a factor lets x1 be anywhere, which makes the band 0.8.
    assert norm.sf(2.6) < start["lower"] <= norm.sf(1.4) and norm.sf(0.6) <= start["upper"] < norm.sf(-0.6)


@pytest.mark.slow
def test_a_saved_result_keeps_the_band(tmp_path):
    run(study(MEANS["matrix"], property="P=? [ X x>=0 ]"), out=tmp_path)
    assert_just_holds(Result.load(tmp_path).ask("P=? [ X x>=1 ]"), norm.sf(1.4), norm.sf(0.6))


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        ({"error": {"y": 1}}, {}, "system.model.error.y: there is no such continuous axis"),
        ({"error": {"x": -0.1}}, {}, "system.model.error.x is -0.1, and must be"),
        ({"error": {"x": "sqrt(x)"}}, {}, "system.model.error.x may have no finite value near x = -"),
        ({"error": 0.1}, {}, "system.model.error: expected a table"),
        ({"covariance": None, "noise": {"data": np.zeros((9, 1))}}, {}, "does not go with recorded noise"),
        ({}, {"abstraction": {"method": "npe"}}, 'take method = "model"'),
    ],
)
def test_bad_bands_get_a_message(model, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        run(study(MEANS["matrix"] | model, **keys))


@pytest.mark.slow
def test_a_staged_model_keeps_the_band():
    result = run(study(MEANS["matrix"], abstraction={"form": "staged", "sharpen": False, "start_runs": 0}))
    assert result.model.stages > 1
    assert_just_holds(result, norm.sf(1.4), norm.sf(0.6), 0.1)
