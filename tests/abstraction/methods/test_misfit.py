"""`npe` where its fit cannot follow the system. Rates are measured in benchmarks/coverage_rates/fit_coverage.py."""

import csv

import numpy as np
import pytest
from conftest import needs_storm
from scipy.signal import lfilter
from scipy.stats import norm

from imdpbridge import Study, build, check, map_values, run

POINTS = np.linspace(0, 4, 2000, endpoint=False)
HIGH = norm.cdf(0.5 * np.sin(40 * POINTS))  # Of x >= 2 after a step of `ripple`.


def floor(x, action, rng):
    return (0.5 * np.sqrt(x) + 0.3 * rng.standard_normal(x.shape)) ** 2


def reflect(x, action, rng):
    return abs(0.6 * x + 0.4 * rng.standard_normal(x.shape))


def ripple(x, action, rng):
    return 2 + 0.15 * np.sin(40 * x) + 0.3 * rng.standard_normal(x.shape)


def study(system, formula, cells=16, samples=5000, **keys):
    abstraction = {"bootstrap": 20, "budget": 0.3} | ({} if "data" in system else {"samples": samples})
    line = {"state": {"x": [0, 4]}, "grid": {"cells": cells}, "outside": "absorbing"}
    return Study(property=formula, system=system, abstraction=abstraction, **line | keys)


def assert_holds(result, truth):
    lower, upper = result.at(POINTS[:, None])
    assert result.guarantee == "asymptotic"
    assert (lower <= truth + 1e-9).all() and (truth - 1e-9 <= upper).all()


@pytest.mark.slow
@pytest.mark.parametrize(("step", "sharpen"), [(floor, True), (reflect, True), (reflect, False)])
def test_a_region_that_no_sample_reached_has_the_lower_bound_0(step, sharpen):
    result = run(study({"simulator": step}, ["P=? [ F<=20 x<0 ]", "P<=0.01 [ F<=20 x<0 ]"]), sharpen=sharpen)
    assert_holds(result, 0)
    assert not result.imdp_lower.any()
    assert "no" not in result.further[0].verdict


@pytest.mark.slow
def test_noise_on_a_lattice_keeps_its_jumps():
    result = run(study({"simulator": lambda x, _, rng: x + 0.5 * rng.integers(-1, 2, x.shape)}, "P=? [ X x>=2 ]", 8))
    assert_holds(result, np.mean([edge <= POINTS for edge in (1.5, 2, 2.5)], axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("sharpen", [True, False])
def test_a_ripple_widens_probabilities_rewards_automata_and_the_model(sharpen):
    formulas = ["P=? [ X x>=2 ]", 'R{"high"}=? [ I=1 ]', "P=? [ (X x>=2) & (X x<9) ]"]
    rewards = {"high": "x>=2 ? 3 : 0"}
    result = run(study({"simulator": ripple}, formulas, 100, 20_000, rewards=rewards), sharpen=sharpen)
    for part, truth in zip([result, *result.further], [HIGH, 3 * HIGH, HIGH], strict=True):
        assert_holds(part, truth)
    cells = result.grid.locate(POINTS[:, None])
    assert (result.imdp_lower[cells] <= HIGH).all() and (result.imdp_upper[cells] >= HIGH).all()


@pytest.mark.slow
def test_a_ripple_under_an_input_is_covered_when_asked_later():
    system = {
        "simulator": lambda x, u, rng: ripple(x, None, rng) + 0.3 * u,
        "inputs": {"u": {"range": [-1, 0], "levels": 2}},
    }
    result = run(study(system, "Pmax=? [ X x>=3 ]", samples=20_000))
    assert_holds(result.ask("Pmax=? [ X x>=2 ]"), HIGH)


def rippling_log(recall):
    states = [2.0, 2.0]
    for noise in 0.5 * np.random.default_rng(0).standard_normal(5000):
        states.append(1 + 0.5 * states[-1] + 0.25 * np.sin(15 * states[-1]) + recall * (states[-2] - 2) + noise)
    return {"data": np.array(states)}


@pytest.mark.slow
def test_wide_bounds_on_a_ripple_in_a_log_do_not_give_way_to_runs_of_a_smooth_fit():
    result, means = run(study(rippling_log(0), "P=? [ X x>=2 & x<=4 ]")), 1 + 0.5 * POINTS
    means += 0.25 * np.sin(15 * POINTS)
    assert_holds(result, norm.cdf(4, means, 0.5) - norm.cdf(2, means, 0.5))


@pytest.mark.slow
def test_a_ripple_in_a_log_with_memory_costs_the_guarantee(caplog):
    result = run(study(rippling_log(-0.3), "P=? [ X x>=2 & x<=4 ]"))
    assert result.guarantee == "estimate" and result.details["log"]["tests"]["fit"] is False
    assert "finer detail than a fit with memory can follow" in caplog.text
    assert "fit" in str(result)


@pytest.mark.slow
def test_a_wavy_rule_between_modes_holds_between_the_samples():
    def is_above(s):
        return s[:, 1] > 0.5 + 0.2 * np.sin(12 * s[:, 0])

    def step(s, action, rng):
        return np.column_stack([0.25 + 0.5 * s[:, :2] + 0.1 * rng.standard_normal((len(s), 2)), is_above(s)])

    state = {"x": [0, 1], "y": [0, 1], "m": {"values": [0, 1]}}
    result = run(study({"simulator": step}, "P=? [ X m=1 ]", 10, state=state))
    points = np.random.default_rng(0).random((50_000, 3)) * [1, 1, 0]
    lower, upper = result.at(points)
    assert result.guarantee == "asymptotic"
    assert (lower <= is_above(points)).all() and (is_above(points) <= upper).all()


@pytest.fixture(scope="module")
def logged():
    log = lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal(500))
    return build(Study(property="P=? [ X x>=1 ]", state={"x": [-4, 4]}, grid={"cells": 200}, system={"data": log}))


@pytest.mark.parametrize("checker", ["bundled", pytest.param("storm", marks=needs_storm)])
def test_the_model_of_a_short_log_holds_the_truth_in_every_cell(logged, checker):
    bounds, grid = check(logged, "P=? [ X x>=1 ]", checker=checker), logged.grid
    least, most = (norm.sf(1 - 0.8 * ends[:, 0]) for ends in (grid.lows, grid.highs))
    assert logged.guarantee == bounds.guarantee == "asymptotic"
    assert (bounds.lower[:200] <= least).all() and (most <= bounds.upper[:200]).all()
    assert bounds.upper[100] < 0.5


@pytest.mark.slow
def test_mapped_values_state_their_guarantee_in_the_table_and_the_figure(logged, tmp_path):
    mapped = map_values(logged, np.zeros(logged.states), out=tmp_path)
    with (tmp_path / "cells.csv").open() as file:
        assert {row["guarantee"] for row in csv.DictReader(file)} == {"estimate"}
    assert "guarantee: estimate" in mapped.figure().get_suptitle()
