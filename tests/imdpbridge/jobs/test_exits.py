"""Regions that go beyond the domain, against a domain wide enough to hold them."""

import numpy as np
import pytest
import truth
from conftest import EVERY_CHECKER, slow_except
from scipy.stats import norm

from imdpbridge import Result, Study, compare, run

POINTS = np.linspace(0.01, 1.99, 34)[:, None]
ON_LINE = {
    "outside": "absorbing",
    "state": {"x": [0, 2]},
    "grid": {"cells": 20},
    "regions": {"high": {"x": [1.75, np.inf]}, "near": {"x": [-0.3, 0.1]}},
    "system": {"model": {"A": 0.8, "b": 0.25, "covariance": 0.16}},
}
METHODS = [
    ({"method": "model"}, 0.001),
    ({"method": "model", "sharpen": False}, 0.15),
    ({"method": "npe"}, 0.06),
    ({"method": "npe", "sharpen": False}, 0.2),
    ({"method": "npe", "mean": "none", "bandwidth": 0.04}, 0.35),
    # The variation over a cell is 0.08. Hoeffding's interval for a third of a cell's 5000 runs is 0.1 wide.
    ({"method": "empirical", "samples": 10**5}, 0.18),
]


def landing(low, high):
    return np.diff(norm.cdf([low, high], 0.8 * POINTS + 0.25, 0.4))[:, 0]


def holds(result, least, most, width, points=POINTS):
    lower, upper = result.at(points)
    return (
        (lower <= least + 1e-6).all()
        and (most - 1e-6 <= upper).all()
        and np.mean(upper - lower - most + least) <= width
    )


@pytest.mark.parametrize(("abstraction", "width"), METHODS)
@pytest.mark.slow
def test_a_step_that_overshoots_the_domain_is_in_the_region(abstraction, width):
    asked = ['P=? [ X "high" ]', 'P=? [ X "near" ]', 'P=? [ X "outside" & !"high" ]']
    rates = {"bound": 1.3, "variation": 0.8}
    first = run(Study(**ON_LINE, property=asked, abstraction=abstraction, lipschitz=rates), checker="bundled")
    expected = landing(1.75, np.inf), landing(-0.3, 0.1), landing(-np.inf, 0)
    for result, chance in zip([first, *first.further], expected, strict=True):
        assert holds(result, chance, chance, width)


def test_counts_enclose_it_with_a_lipschitz_constant_alone():
    """That constant limits no change in the mass of a region without end, so the bounds may be wide."""
    keys = {"abstraction": {"method": "empirical", "samples": 10**5}, "lipschitz": {"bound": 1.3}}
    lower, upper = run(Study(**ON_LINE, property='P=? [ X "high" ]', **keys), checker="bundled").at(POINTS)
    assert (lower <= landing(1.75, np.inf)).all() and (landing(1.75, np.inf) <= upper).all()


@pytest.mark.slow
def test_what_follows_an_exit_is_as_outside_says():
    asked = ['P=? [ X "near" ]', 'P=? [ !"near" U<=1 "high" ]', 'P=? [ X P>=0.5 [ X "high" & "outside" ] ]']
    near, until, nested = (run(Study(**ON_LINE | {"outside": "unknown"}, property=text)) for text in asked)
    assert holds(near, landing(-0.3, 0.1), landing(-0.3, 0.1), 1e-3)
    start, high = (POINTS[:, 0] > 0.1) & (POINTS[:, 0] < 1.75), POINTS[:, 0] >= 1.75
    least = high + start * landing(1.75, np.inf)
    assert holds(until, least, least, 1e-3)
    assert holds(nested, 0, 1 - landing(0, 2), 1e-3)
    stopped = run(Study(**ON_LINE, property=asked[2]))
    assert holds(stopped, landing(2, np.inf), landing(2, np.inf), 1e-3)


@pytest.mark.parametrize(("method", "width"), slow_except([("model", 0.002), ("npe", 0.08)], "model"))
@pytest.mark.parametrize("correlation", [0, 0.6])
def test_in_a_plane_a_region_passes_only_where_its_own_bounds_do(method, width, correlation):
    covariance = 0.16 * np.array([[1, correlation], [correlation, 1]])
    model = {"A": 0.8 * np.eye(2), "b": [0.4, 0.2], "covariance": covariance}
    keys = {"property": 'P=? [ F<=3 "goal" ]', "state": {"x": [0, 2], "y": [0, 2]}, "grid": {"cells": 8}}
    study = Study(
        **keys, outside="absorbing", regions={"goal": {"x": [1.6, np.inf], "y": [0.3, 1.1]}}, system={"model": model}
    )

    def density(x, y, action):
        counts = (y[:, 0] < 2) | ((y[:, 1] > 0.3) & (y[:, 1] < 1.1))
        return truth.gaussian(y, 0.8 * x + [0.4, 0.2], covariance) * counts

    wide = truth.Case([[0, 4.5], [0, 2]], [[1.6, 4.5], [0.3, 1.1]], [[2, 4.5], [0, 2]], 3, density, None)
    points = np.random.default_rng(0).uniform(0, 2, (200, 2))
    result, chance = run(study, method=method, checker="bundled"), wide.probability(points)
    assert holds(result, chance, chance, width, points)
    cells = result.grid.locate(points)
    assert method == "npe" or ((result.imdp_lower[cells] <= chance) & (chance <= result.imdp_upper[cells])).all()


@pytest.mark.parametrize("checker", EVERY_CHECKER)
def test_a_model_with_exits_is_stored_and_checked(checker, tmp_path):
    model = {"A": 0.8, "b": {"up": 0.4, "down": 0}, "covariance": 0.16}
    study = Study(**ON_LINE | {"system": {"model": model}, "outside": "unknown"}, property='Pmin=? [ F<=3 "high" ]')
    result = run(study, checker=checker, out=tmp_path)
    assert result.imdp_upper == pytest.approx(run(study, checker="bundled").imdp_upper, abs=1e-9)
    loaded = Result.load(tmp_path)
    assert loaded.model.states == 24 and loaded.model.labels["outside"].sum() == 3
    assert np.array_equal(loaded.strategy.choices, result.strategy.choices)


@pytest.mark.slow
@pytest.mark.parametrize("outside", ["absorbing", "unknown"])
def test_simulated_runs_are_judged_in_the_same_way(outside):
    study = Study(**ON_LINE | {"outside": outside}, property='P=? [ !"near" U<=3 "high" ]', lipschitz={"bound": 1.3})
    found = compare(study, runs=20_000)
    assert found.ok and found.observed["model"]["frequency"][16] > 0.5
