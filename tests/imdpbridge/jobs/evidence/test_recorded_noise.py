"""A stated mean with recorded noise; and `ask` and `compare` with the method `additive`."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import trajectory

import imdpbridge
from abstraction.estimation.independence import faults_in
from imdpbridge import InputError, Result, Study

GUSTS = stats.gumbel_r(0.4, 0.3)


def study_of(noise, mean=None, **keys):
    line = {"property": "P=? [ X x>=1 ]", "state": {"x": [-2, 6]}, "grid": {"cells": 40}, "starts": {"here": {"x": 1}}}
    model = (mean or {"A": 0.5}) | {"noise": noise}
    return Study(**line | {"system": {"model": model}, "abstraction": {"budget": 0.3}} | keys)


def assert_near(result, true, within=0.1):
    start = result.starts["here"]
    assert true - within < start["lower"] <= true <= start["upper"] < true + within


def gusts(count=20_000, seed=0):
    return GUSTS.rvs(count, random_state=seed)


@pytest.mark.parametrize("mean", [{"A": 0.5}, {"mean": lambda x, action: 0.5 * np.abs(x), "slope": 0.5}])
def test_the_bounds_hold_with_noise_that_is_not_centred(mean):
    result = imdpbridge.run(study_of({"data": gusts()}, mean))
    assert_near(result, GUSTS.sf(0.5))
    assert (result.method, result.guarantee, result.details["samples"]) == ("additive", "confidence", 20_000)


@pytest.mark.slow
def test_an_axis_with_no_column_has_no_noise(tmp_path):
    pd.DataFrame({"y": gusts()}).to_csv(tmp_path / "gusts.csv", index=False)
    keys = {"state": {"x": [-2, 6], "y": [-2, 6]}, "starts": {"here": {"x": 0.1, "y": 0}}, "abstraction": {"budget": 2}}
    mean = {"A": [[1, 1], [0, 0]]}
    result = imdpbridge.run(study_of({"data": tmp_path / "gusts.csv"}, mean, property="P=? [ F<=2 x>=0.5 ]", **keys))
    assert_near(result, GUSTS.sf(0.4))
    assert "There is no noise on x." in result.assumptions[0]


def test_noise_by_action_and_in_a_mixture():
    noise = {"calm": {"data": 0.1 * gusts()}, "wild": {"data": gusts(seed=1)}}
    assert_near(imdpbridge.run(study_of(noise, property="Pmax=? [ X x>=1 ]")), GUSTS.sf(0.5))
    modes = [{"weight": 0.25, "A": 0.5, "noise": noise["wild"]}, {"weight": 0.75, "A": 0, "noise": noise["wild"]}]
    assert_near(imdpbridge.run(study_of(None, system={"model": modes})), GUSTS.sf([0.5, 1]) @ [0.25, 0.75])


@pytest.mark.parametrize(
    ("draws", "fault"),
    [
        (trajectory(2000, 0), "x depends on x in the row before"),
        (gusts(2000) + np.linspace(0, 0.2, 2000), "x drifts"),
        (np.random.default_rng(0).standard_normal(2000) * np.linspace(1, 1.6, 2000), "the size of x drifts"),
        (np.sort(gusts(200)), "depends on"),
    ],
)
def test_dependence_or_drift_withdraws_the_guarantee(draws, fault):
    result = imdpbridge.run(study_of({"data": draws}))
    assert result.guarantee == result.model.guarantee == "estimate" and fault in " ".join(result.warnings)


@pytest.mark.slow
def test_independent_draws_rarely_fail():
    rng, failures = np.random.default_rng(0), 0
    for count in (20, 200, 5000) * 100:
        draws = np.column_stack([rng.standard_cauchy(count), rng.random(count) < 0.02, rng.integers(0, 3, count)])
        failures += bool(faults_in(draws, "xyz"))
    assert failures <= stats.binom.isf(1e-3, 300, 1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n" + "1,2\n" * 30, "no column is called 'x'"),
        ("x,yy\n" + "1,2\n" * 30, "the column 'yy' is no axis, and 'y' has no column"),
        ("x,y\n1,2\n", "it has 1 draws of the noise"),
        ("x,y\n" + "1,2\n" * 30 + "1,much\n", "gusts.csv:32: 'much'"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, text, message):
    (tmp_path / "gusts.csv").write_text(text)
    keys = {"state": {"x": [0, 1], "y": [0, 1]}, "starts": {}}
    with pytest.raises(InputError, match=re.escape(message)) as refusal:
        imdpbridge.run(study_of({"data": tmp_path / "gusts.csv"}, {"A": np.eye(2)}, **keys))
    assert "set columns" not in str(refusal.value)  # That key is for a log alone.


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        ({"noise": "gusts.csv"}, None, 'expected a table such as { data = "gusts.csv" }'),
        ({}, None, "system.model.covariance is missing"),
        ({"noise": {"data": gusts()}, "covariance": 1}, None, "both covariance and noise"),
        ({"noise": {"data": gusts()}}, "model", 'take method = "additive"'),
        ({"noise": {"data": gusts()}}, "npe", 'take method = "additive"'),
    ],
)
def test_keys_that_do_not_go_together(model, method, message):
    with pytest.raises(InputError, match=re.escape(message)):
        imdpbridge.run(study_of(None, system={"model": {"A": 0.5} | model}), method=method)


def test_ask_needs_neither_the_simulator_nor_the_draws(tmp_path):
    plant = tmp_path / "plant.py"
    plant.write_text(
        "def step(x, action, rng):\n    return abs(x) / 2 + float(action) + rng.gumbel(0.4, 0.3, x.shape)\n"
    )
    system, other = {"simulator": f"{plant}:step", "actions": ["0", "-1"]}, "Pmin=? [ F<=3 x>=2 ]"
    study = study_of(None, system=system, abstraction={"method": "additive", "samples": 2e4, "budget": 0.3})
    imdpbridge.run(study, out=tmp_path / "result")
    fresh = imdpbridge.run(study.updated(property=other))
    plant.unlink()
    asked = Result.load(tmp_path / "result").ask(other)
    assert np.allclose([asked.lower, asked.upper], [fresh.lower, fresh.upper]) and asked.guarantee == "asymptotic"


def test_ask_beyond_where_the_tails_were_cut():
    noise = stats.cauchy(0, 0.3)
    result = imdpbridge.run(study_of({"data": noise.rvs(50_000, random_state=0)}))
    assert_near(result, noise.sf(0.5))
    assert_near(result.ask("P=? [ X x>=40 ]"), noise.sf(39.5))


def test_compare_tests_recorded_noise_on_runs_that_resample_it():
    comparison = imdpbridge.compare(study_of({"data": gusts()}), runs=500)
    assert list(comparison.results) == ["additive"] and comparison.ok
