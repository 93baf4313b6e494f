"""Values that lie exactly on an edge, and probabilities too small to notice. Right values are closed forms."""

import numpy as np
import pytest
from scipy.stats import norm

from imdpbridge import InputError, Study, build, check, export, load_model, run

TURN = {"range": [-np.pi, np.pi], "edge": "wrap"}
HALVING = {"model": {"A": 0.5, "covariance": 1}}
QUICK = {"budget": 0.5, "start_runs": 20_000}


def parts(**keys):
    first = run(Study(**{"abstraction": QUICK} | keys), checker="bundled")
    return [first, *first.further]


def assert_right(result, point, truth, width=1.0):
    """At the point, in its cell, in the model's own columns, and by simulation."""
    cell, start, (lower, upper) = result.grid.locate(point)[0], result.starts["s"], result.at(point)
    seen = start["simulated"]
    assert result.guarantee != "estimate" and upper[0] - lower[0] <= width
    for low, high in [
        (lower[0], upper[0]),
        (start["lower"], start["upper"]),
        (seen["lower"], seen["upper"]),
        (result.lower[cell], result.upper[cell]),
        (result.imdp_lower[cell], result.imdp_upper[cell]),
    ]:
        assert low <= truth <= high


def test_a_start_on_the_limit_is_within_it(tmp_path):
    asked = ["P=? [ G<=1 x<=3 ]", "P=? [ F<=1 x>3 ]", "P=? [ G<=1 x<3 ]", "P=? [ F<=1 x>=3 ]"]
    found = parts(property=asked, state={"x": [-10, 10]}, grid={"cells": 20}, starts={"s": {"x": 3}}, system=HALVING)
    truths = [norm.cdf(1.5), norm.sf(1.5), 0, 1]
    for result, truth in zip(found, truths, strict=True):
        assert_right(result, [3], truth, 0.002)
    assert found[0].at([np.nextafter(3, 4)])[1] == 0
    export(found[0].model, tmp_path / "m.drn")
    exported = check(load_model(tmp_path / "m.drn"), asked[0], checker="bundled")
    assert exported.lower[13] <= truths[0] <= exported.upper[13]


def test_a_new_atom_on_a_stored_model_holds_on_faces():
    model = build(Study(state={"x": [-10, 10]}, grid={"cells": 20}, system=HALVING))
    bounds = check(model, ["x<=3", "x<3", "x<10"], checker="bundled")
    verdicts = [part.verdict[[12, 13, 19]].tolist() for part in (bounds, *bounds.further)]
    assert verdicts == [["yes", "unknown", "no"], ["yes", "no", "no"], ["yes", "yes", "unknown"]]


def test_a_counter_lands_on_the_number_that_is_asked_about():
    model = {"A": [[0.5, 0], [0, 1]], "b": [0, 1], "covariance": [[1, 0], [0, 0]]}
    found = parts(
        property=["P=? [ F<=5 k>=3 & k<=3 & x>=1 ]", "P=? [ k<3 U<=6 k>3 ]"],
        state={"x": [-10, 10], "k": [-0.5, 9.5]},
        grid={"cells": 10},
        starts={"s": {"x": 0, "k": 0}},
        system={"model": model},
    )
    for result, truth in zip(found, [norm.sf(1 / np.sqrt(1 + 1 / 4 + 1 / 16)), 0], strict=True):
        assert_right(result, [0, 0], truth)
        assert result.sharpening["stopped"] == "budget"


@pytest.mark.parametrize("form", ["flat", "staged"])
@pytest.mark.parametrize("domain", [[-5, 5], [0, 5], [-5, 0]])
def test_a_reset_lands_on_an_edge(form, domain):
    start = 0.4 * sum(domain) or 2
    modes = [{"weight": 0.7, "A": 0.9, "covariance": 1}, {"weight": 0.3, "A": 0, "covariance": 0}]
    found = parts(
        property=["P=? [ X x<=0 ]", "P=? [ X x<0 ]", "P=? [ X x=0 ]"],
        state={"x": domain},
        grid={"cells": 10},
        starts={"s": {"x": start}},
        system={"model": modes},
        abstraction=QUICK | {"form": form},
    )
    below = 0.7 * norm.cdf(-0.9 * start)
    for result, truth in zip(found, [0.3 + below, below, 0.3], strict=True):
        assert_right(result, [start], truth, 0.01)


def rare_reset(x, action, rng):
    return np.where(rng.random(x.shape) < 0.001, 0.0, 0.9 * x + 0.5 + 0.5 * rng.standard_normal(x.shape))


@pytest.mark.slow
@pytest.mark.parametrize(("method", "keys"), [("empirical", {"run_steps": 3e7}), ("npe", {"bootstrap": 20})])
def test_an_atom_too_rare_for_the_first_samples(method, keys):
    (result,) = parts(
        property="P=? [ F<=100 x<=0 ]",
        state={"x": [0, 10]},
        grid={"cells": 20},
        starts={"s": {"x": 5}},
        system={"simulator": rare_reset},
        abstraction=QUICK | keys | {"method": method},
        lipschitz={"variation": 0.72},
    )
    start = result.starts["s"]
    # The noise alone adds under 1e-3, as 0 is 4.4 deviations of the stationary law away.
    assert result.guarantee != "estimate" and start["lower"] <= 1 - 0.999**100 <= start["upper"] < 0.5


def test_a_box_that_begins_on_an_end_that_clips():
    (result,) = parts(
        property='P=? [ X "bad" ]',
        state={"x": {"range": [0, 10], "edge": "clip"}},
        grid={"cells": 10},
        regions={"bad": [{"x": [10, np.inf]}, {"x": [0, 1]}]},
        starts={"s": {"x": 9}},
        system={"model": {"A": 1, "b": 0.5, "covariance": 1}},
    )
    assert_right(result, [9], norm.sf(0.5), 0.002)


def test_a_curved_condition_on_ends_that_clip_is_as_tight_as_its_boxes():
    curved, plain = parts(
        property=["P=? [ F<=10 abs(x)>=3 ]", "P=? [ F<=10 x>=3 | x<=-3 ]"],
        state={"x": {"range": [-3, 3], "edge": "clip"}},
        grid={"cells": 12},
        system={"model": {"A": 0.9, "covariance": 1}},
    )
    assert np.ravel(curved.at([0])) == pytest.approx(np.ravel(plain.at([0])), abs=1e-9)
    assert np.ptp(plain.at([0])) < 0.01


@pytest.mark.parametrize(("axis", "cells", "limit"), [([-1, 1], 5, "0.1"), (TURN, 4, "pi/2"), ([0, 1], 3, "1/3")])
def test_no_edge_of_a_region_moves(axis, cells, limit):
    value = {"0.1": 0.1, "pi/2": np.pi / 2, "1/3": 1 / 3}[limit]
    modes = [{"weight": 0.9, "A": 0.5, "covariance": 0.01}, {"weight": 0.1, "A": 0, "b": 0.05, "covariance": 0}]
    for model in (modes, {"A": 0.5, "covariance": 0.04}):
        keys = {"state": {"x": axis}, "grid": {"cells": cells}, "system": {"model": model}}
        (result,) = parts(property=f"P=? [ F<=1 x>={limit} ]", **keys)
        lower, upper = result.at([value, np.nextafter(value, 0)])
        assert lower[0] == 1 and upper[1] < 0.5
        assert bool(result.model.cut) == (limit == "0.1")


@pytest.mark.slow
@pytest.mark.parametrize("form", ["flat", "staged"])
def test_the_far_tail_of_an_angle_is_kept(form):
    eventually, never, possibly = parts(
        property=['P=? [ F "bad" ]', 'P>=1 [ G !"bad" ]', 'P>0 [ X "bad" ]'],
        state={"x": TURN},
        grid={"cells": 40},
        regions={"bad": {"x": [2.8, 3.1]}},
        system={"model": {"A": 0.5, "covariance": 0.01}},
        abstraction={"budget": 0.05, "form": form},
    )
    assert (eventually.upper == 1).all() and "yes" not in never.verdict and "no" not in possibly.verdict
    if form == "flat":
        assert (eventually.lower == 1).all() and set(never.verdict) == {"no"} and set(possibly.verdict) == {"yes"}


def test_a_mode_keeps_its_weight_however_small():
    modes = [{"weight": 1, "A": 0, "b": 0.5, "covariance": 0}, {"weight": 1e-17, "A": 0, "b": 1.5, "covariance": 0}]
    study = Study(state={"x": [0, 2]}, grid={"cells": 2}, system={"model": modes})
    assert check(build(study), "P=? [ F x>=1 & x<2 ]", checker="bundled", timeout=1).upper[0] == 1


def test_a_conditional_variance_is_kept_however_small():
    """y - x has a deviation of 1e-7, so y passes 0 with the chance 1/2 where x is just below it."""
    model = {"A": np.zeros((2, 2)), "covariance": [[1, 1], [1, 1 + 1e-14]]}
    edges = {"x": [-1, -1e-7, -1e-8, 1], "y": [-1, 0, 1]}
    built = build(Study(state={"x": [-1, 1], "y": [-1, 1]}, grid={"edges": edges}, system={"model": model}))
    lower, upper = (end[3] for end in built.row(0))
    places = np.linspace(-1, -0.1, 10_001)
    assert lower <= norm.pdf(0) * 1e-7 * np.trapezoid(norm.cdf(places), places) <= upper


@pytest.mark.parametrize("holds", [lambda x: x < 20.03, lambda x: x <= 20, lambda x: x < 20.999, lambda x: x < 25])
@pytest.mark.parametrize("form", ["flat", "staged"])
def test_a_stated_slope_is_tested_up_to_the_faces_of_a_cell(holds, form):
    model = {
        "A": np.diag([1, 0.5]),
        "B": [[2], [0]],
        "b": [-1, 0],
        "slope": np.diag([1, 0.5]),
        "covariance": np.diag([0.04, 1]),
    }
    system = {"inputs": {"u": {}}, "controller": lambda x: holds(x[:, :1]) * 1.0, "model": model}
    study = Study(state={"x": [15, 25], "y": [-5, 5]}, grid={"cells": 10}, system=system, abstraction={"form": form})
    with pytest.raises(InputError, match="above the stated bound 1"):
        build(study)


@pytest.mark.slow
def test_a_mean_that_wraps_itself_is_taken_on_wide_cells():
    def mean(x, action):
        speed = x[:, 1] + 0.75 * np.sin(x[:, 0])
        return np.column_stack([(x[:, 0] + 0.05 * speed + np.pi) % (2 * np.pi) - np.pi, speed])

    study = Study(
        property="P=? [ F<=5 v>2 & t<0 ]",
        state={"t": TURN, "v": {"range": [-8, 8], "edge": "clip"}},
        grid={"cells": [20, 4]},
        starts={"s": {"t": 3, "v": 1.5}},
        system={"model": {"mean": mean, "slope": 1.04, "covariance": np.diag([0.01, 0.25])}},
        abstraction=QUICK,
    )
    result = run(study, checker="bundled")
    start = result.starts["s"]
    assert result.guarantee == "sound" and start["upper"] - start["lower"] < 0.5


def test_simulation_goes_by_the_written_condition_beyond_the_domain_too():
    modes = [{"weight": 0.5, "A": 0, "b": 3, "covariance": 0}, {"weight": 0.5, "A": 0, "b": 7, "covariance": 0}]
    for relation, chance in (("<=", 0.5), ("<", 0)):
        keys = {"state": {"x": [0, 2]}, "grid": {"cells": 2}, "abstraction": {"samples": 2000, "budget": 0.05}}
        study = Study(property=f"P=? [ X x{relation}3 ]", starts={"s": {"x": 1}}, system={"model": modes}, **keys)
        seen = run(study, checker="bundled").starts["s"]["simulated"]
        assert seen["lower"] <= chance <= seen["upper"] < chance + 0.02
