"""Fresh runs from the starts."""

from dataclasses import replace

import numpy as np
import pytest
import truth
from scipy.stats import norm
from support import trajectory

from imdpbridge import Result, Study, run
from imdpbridge._jobs.evidence import from_starts

MODEL = {"A": 0.5, "covariance": 0.25}


def step(x, action, rng):
    return 0.5 * x + 0.5 * rng.standard_normal(x.shape)


def study(**keys):
    return Study(
        **{
            "property": 'P=? [ X "goal" ]',
            "state": {"x": [0, 2]},
            "grid": {"cells": 8},
            "regions": {"goal": {"x": [0, 0.5]}},
            "starts": {"point": {"x": 1.3}, "stretch": {"x": [1, 2]}},
            "system": {"model": MODEL, "simulator": step},
            "abstraction": {"samples": 2000, "bootstrap": 20},
            "lipschitz": {"variation": 0.4},
        }
        | keys
    )


@pytest.mark.parametrize("method", ["model", "empirical", "npe"])
def test_each_method_has_an_exact_interval_for_a_point(method):
    result = run(study(), method=method, checker="bundled")
    seen, true = result.starts["point"]["simulated"], norm.cdf(0.5, 0.65, 0.5) - norm.cdf(0, 0.65, 0.5)
    assert seen["lower"] < true < seen["upper"] < seen["lower"] + 0.015 and seen["runs"] == 100_000
    assert "simulated" not in result.starts["stretch"] and result.guarantee != "estimate"
    is_wide = result.starts["point"]["upper"] - result.starts["point"]["lower"] > 0.25
    assert ("by simulation alone, in 100,000 runs" if is_wide else "100,000 simulated runs give") in repr(result)


def test_they_follow_the_strategy_and_are_stored(tmp_path):
    # The goal lies in the middle, so no one action is best everywhere.
    case = truth.additive([[-2, 2]], [[0, 0.2]], [[-2, -1.8]], 5, lambda x, a: x + 0.4 * int(a), 0.04, ("-1", "1"), 0.1)
    keys, start = case.keys([20]) | {"starts": {"here": {"x1": 0.9}}}, np.array([[0.9]])
    keys["system"]["model"] = {"A": 1, "b": {"-1": -0.4, "1": 0.4}, "covariance": 0.04}
    result = run(Study(**keys), method="model", checker="bundled", out=tmp_path)
    seen = Result.load(tmp_path).starts["here"]["simulated"]
    assert seen["lower"] < case.probability(start, result.strategy)[0] < seen["upper"]
    assert all(replace(case, actions=(action,)).probability(start)[0] < seen["lower"] for action in case.actions)


def test_a_model_that_is_not_the_simulator_loses_its_guarantee():
    wrong = study(
        property=['P=? [ X "goal" ]', "P=? [ F<=0 x>1 ]"], system={"model": MODEL | {"A": 0.6}, "simulator": step}
    )
    result = run(wrong, method="model", checker="bundled")
    assert result.guarantee == result.further[0].guarantee == "estimate"
    assert "from 'point'" in result.warnings[0] and "[system.model]" in result.warnings[0]


@pytest.mark.parametrize(
    "keys",
    [
        {"system": {"actions": ["a", "b"], "model": MODEL}},
        {"system": {"data": trajectory(500, 0), "model": MODEL}},
        {"abstraction": {"start_runs": 0}},
    ],
)
def test_there_are_none_without_a_strategy_a_simulator_or_the_wish(keys):
    assert "simulated" not in run(study(**keys), method="model", checker="bundled").starts["point"]


def test_a_broken_simulator_costs_only_them():
    result = run(study(system={"model": MODEL, "simulator": lambda x, a, rng: 1 / 0}), method="model")
    assert result.guarantee == "sound" and "not simulated. The simulator failed" in result.warnings[0]


def test_a_slow_simulator_gets_fewer_runs_unless_they_are_stated(monkeypatch):
    monkeypatch.setattr(from_starts, "_MOST_SECONDS", 0)
    for keys, runs in (({}, 10), ({"start_runs": 777}, 777)):
        assert run(study(abstraction=keys), method="model").starts["point"]["simulated"]["runs"] == runs
