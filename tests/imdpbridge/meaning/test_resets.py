"""A step that sets an axis to one exact value, on the edge of a region or at an end of the domain."""

import json

import numpy as np
import pytest
from conftest import slow_except
from scipy.stats import norm

from imdpbridge import Result, Study, run

GUSTS, CALM = 0.1 * np.random.default_rng(0).standard_normal((2000, 1)), np.zeros((2000, 1))
RESETTING = {"A": {"drift": 0.9, "reset": 0}, "noise": {"drift": {"data": GUSTS}, "reset": {"data": CALM}}}
# With 2,000 draws, a share of this order may not have shown among them.
SAMPLING = 0.05


def additive(asked, system, out=None, **abstraction):
    study = Study(
        property=asked,
        outside="absorbing",
        state={"x": [-1, 1]},
        grid={"cells": 10},
        starts={"s": {"x": -0.7}},
        system=system,
        abstraction={"method": "additive", "budget": 0.03, **abstraction},
    )
    return run(study, checker="bundled", out=out, workers=1)


def assert_near(result, truth, width):
    start = result.starts["s"]
    assert start["lower"] <= truth <= start["upper"] <= start["lower"] + width and result.guarantee != "estimate"


def test_a_reset_beside_recorded_noise_lands_on_its_edge():
    assert_near(additive("Pmax=? [ X x>=0 ]", {"model": RESETTING}), 1, SAMPLING)


@pytest.mark.slow
@pytest.mark.parametrize(("relation", "truth"), [("<", 0), ("<=", 1), (">", 0), (">=", 1)])
@pytest.mark.parametrize("value", [-1, 0.3, 1])
def test_a_reset_with_no_noise_at_all_meets_each_relation_exactly(value, relation, truth):
    system = {"model": {"A": 0, "b": value, "noise": {"data": CALM}}}
    assert_near(additive(f"P=? [ X x{relation}{value} ]", system), truth, SAMPLING)


@pytest.mark.slow
def test_a_reset_in_a_mixture_lands_on_its_edge():
    parts = [{"A": 0, "noise": {"data": CALM}}, {"A": 0, "b": 0.5, "noise": {"data": GUSTS}}]
    result = additive("P=? [ X x<0 ]", {"model": [part | {"weight": 0.5} for part in parts]})
    assert_near(result, norm.cdf(-5) / 2, SAMPLING)


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.1, 1e-12])
def test_noise_that_the_pilot_did_not_see_is_no_reset(size):
    """The draws after the first 200 are negative, so the bounds must allow for that share."""
    draws = -size * (np.arange(2000) >= 200)[:, None]
    assert additive("P=? [ X x>=0 ]", {"model": {"A": 0, "noise": {"data": draws}}}).starts["s"]["lower"] <= 0.1


@pytest.mark.slow
def test_a_simulator_s_reset_onto_an_edge_holds_the_truth():
    """Its mean is known only to within round-off, so neither side of the edge can be ruled out."""

    def step(x, action, rng):
        return np.zeros_like(x) if action == "reset" else 0.9 * x + 0.1 * rng.standard_normal(x.shape)

    system = {"simulator": step, "actions": ["drift", "reset"]}
    assert_near(additive("Pmax=? [ X x>=0 ]", system, samples=4000), 1, 1)


@pytest.mark.slow
def test_a_stored_kernel_keeps_its_resets_and_an_older_one_misplaces_none(tmp_path):
    additive("Pmax=? [ X x>=0.5 ]", {"model": RESETTING}, tmp_path)
    assert_near(Result.load(tmp_path).ask("Pmax=? [ X x>=0 ]", workers=1), 1, SAMPLING)
    with np.load(tmp_path / "kernel.npz") as stored:
        arrays, about = dict(stored), json.loads(str(stored["about"]))
    for (mode,) in about["additive"]["modes"]:
        del mode["resets"]
    np.savez(tmp_path / "kernel.npz", **arrays | {"about": json.dumps(about)})
    assert_near(Result.load(tmp_path).ask("Pmax=? [ X x>=0 ]", workers=1), 1, 1)


def clock(asked, edge, model, start=23, **abstraction):
    study = Study(
        property=asked,
        state={"h": {"range": [0, 24], "edge": edge}},
        grid={"cells": 24},
        starts={"s": {"h": start}},
        system={"model": model | {"covariance": 0}},
        abstraction={"budget": 0.005, "start_runs": 100, **abstraction},
    )
    return run(study, checker="bundled", workers=1)


ENDS = [
    (24, "wrap", "h<6", 1),
    (24, "wrap", "h>=18", 0),
    (24, "wrap", "h<=0", 1),
    (0, "wrap", "h<6", 1),
    (48, "wrap", "h<6", 1),
    (-24, "wrap", "h>0", 0),
    (-1e-20, "wrap", "h>=18 & h<24", 1),
    (24.0, "clip", "h>=24", 1),
    (25, "clip", "h<24", 0),
    (0, "clip", "h<=0", 1),
    (-1, "clip", "h>0", 0),
]


@pytest.mark.parametrize("form", slow_except(["flat", "staged"], "flat"))
@pytest.mark.parametrize(("hour", "edge", "goal", "truth"), slow_except(ENDS, 24))
def test_a_step_onto_an_end_lands_where_the_edge_says(hour, edge, goal, truth, form):
    result = clock(f"P=? [ X {goal} ]", edge, {"next": {"h": str(hour)}}, form=form)
    start, simulated = result.starts["s"], result.starts["s"]["simulated"]
    columns = [result.lower, result.upper, *result.at([[0], [23.5], [24]])]
    # The other goals hold in a part of a cell, which the interval MDP counts both ways.
    columns += [result.imdp_lower, result.imdp_upper] if goal in ("h<6", "h>=18") else []
    assert (result.imdp_lower <= truth).all() and (truth <= result.imdp_upper).all()
    assert np.concatenate([*columns, [start["lower"], start["upper"]]]) == pytest.approx(truth, abs=1e-6)
    assert simulated["lower"] <= truth <= simulated["upper"] and result.guarantee == "sound"


def test_a_clock_that_ticks_onto_its_top_holds_the_truth():
    start = clock("P=? [ X h<6 ]", "wrap", {"A": 1, "b": 1}).starts["s"]
    assert start["upper"] == start["simulated"]["upper"] == 1


def test_a_start_at_the_top_of_a_clock_is_at_its_bottom():
    result = clock("P=? [ G<=1 h<6 ]", "wrap", {"A": 0.5, "b": 1}, start=24)
    assert [result.starts["s"]["lower"], *result.at([24])[0]] == pytest.approx([1, 1], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["flat", "staged"])
def test_a_step_onto_the_top_beside_correlated_noise_wraps(form):
    clipped = {"range": [-1, 1], "edge": "clip"}
    study = Study(
        property="P=? [ X h<6 ]",
        state={"h": {"range": [0, 24], "edge": "wrap"}, "x": clipped, "y": clipped},
        grid={"cells": [4, 1, 1]},
        system={"model": {"A": np.zeros((3, 3)), "b": [24, 0, 0], "covariance": [[0, 0, 0], [0, 1, 0.5], [0, 0.5, 1]]}},
        abstraction={"form": form, "sharpen": False},
    )
    assert (run(study, checker="bundled", workers=1).upper == 1).all()
