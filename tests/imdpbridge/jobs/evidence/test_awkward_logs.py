"""Logs with an echo, an action that only shakes, or a late change: the bounds hold, or claim nothing."""

import re

import numpy as np
import pytest
from memories import filtered
from scipy.stats import norm

from abstraction.estimation.independence import faults_in, latest_change
from checkers.verifiers.history.runs import PerfectInformation
from imdpbridge import InputError, Result, Study, run

LTL = "F<=5 (x>=1.5 & (F<=6 x<-1))"


def run_on(data, formula="P=? [ F<=5 x>=1.5 ]", abstraction=(), **keys):
    keys = {"state": {"x": [-6, 6]}, "grid": {"cells": 24}, "outside": "absorbing"} | keys
    study = Study(**keys, property=formula, system={"data": data}, abstraction={"budget": 0.02} | dict(abstraction))
    return run(study, checker="bundled", workers=1)


def normal(count, seed=0):
    return np.random.default_rng(seed).standard_normal(count)


def holds(start, value):
    return start["lower"] <= value <= start["upper"]


@pytest.mark.parametrize("lag", [1, 25, 700])
def test_recorded_noise_is_tested_at_every_lag(lag):
    draws = normal(4000)
    earlier = np.roll(draws, lag)
    where = "the row before" if lag == 1 else f"the row {lag} before"
    assert f"x depends on x in {where}" in faults_in((draws + earlier)[:, None], "x")[0]
    assert f"the size of x depends on the size of x in {where}" in faults_in((draws * np.abs(earlier))[:, None], "x")[0]


@pytest.mark.slow
def test_recorded_noise_with_an_echo_has_no_guarantee():
    draws = 0.05 * (normal(20_000) + np.roll(normal(20_000), 25)) / 2**0.5
    keys = {"state": {"x": [-1, 1]}, "grid": {"cells": 20}, "outside": "absorbing", "abstraction": {"budget": 0.02}}
    result = run(
        Study(property="P=? [ G<=80 abs(x)<=0.7 ]", system={"model": {"A": 1, "noise": {"data": draws}}}, **keys)
    )
    assert result.guarantee == "estimate" and "in the row 25 before" in result.warnings[0]


def after_stated_pasts(weights, length, **abstraction):
    """The result, and the truth at each start. `weights` go by how many steps before the present reading they stand."""
    coefficients = [weights.get(lag, 0) for lag in range(max(weights) + 1)]
    log, other = (filtered(0.1 * normal(12_000, seed), *coefficients)[2000:] for seed in (0, 1))
    times = [time for time in range(200, 10_000, 100) if abs(other[time]) < 0.1][:6]
    starts = {str(time): {"x": other[time], "past": {"x": other[time - length : time].tolist()}} for time in times}
    result = run_on(log, "P=? [ X x>=0 ]", {"budget": 0.001} | abstraction, state={"x": [-1, 1]}, starts=starts)
    return result, [norm.cdf(sum(w * other[time - lag] for lag, w in weights.items()) / 0.1) for time in times]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weights", "length"), [({0: 0.5, 1: -0.3, 13: 0.5}, 64), ({0: 0.3, 23: 0.6}, 64), ({0: 0.3, 90: 0.5}, 100)]
)
def test_a_stated_past_gets_its_echo(weights, length):
    result, truths = after_stated_pasts(weights, length)
    assert result.guarantee == "asymptotic" and result.details["history"]["lags"] >= max(weights)
    assert all(map(holds, result.starts.values(), truths))
    assert all(start["upper"] - start["lower"] < 0.5 for start in result.starts.values())


@pytest.mark.slow
def test_an_echo_that_the_fit_may_not_take_costs_the_guarantee():
    result, _ = after_stated_pasts({0: 0.3, 23: 0.6}, 64, history=10)
    assert result.guarantee == "estimate" and re.search(r"abstraction.history = 2[34] would", " ".join(result.warnings))


@pytest.mark.parametrize(("setting", "named"), [({"history": 0}, "history"), ({"sharpen": False}, "sharpen")])
def test_a_past_that_cannot_be_used_is_refused(setting, named):
    with pytest.raises(InputError, match=f"starts.a.past needs .* {named} = "):
        run_on(filtered(normal(300), 0.5), abstraction=setting, starts={"a": {"x": 0, "past": {"x": [1]}}})


def shaken(count):
    """Two actions push, and the third only makes the noise larger."""
    actions = np.random.default_rng(1).integers(3, size=count)
    pushes = np.array([-0.3, 0.3, 0])[actions] + np.array([0.05, 0.05, 0.5])[actions] * normal(count)
    return {"x": filtered(np.roll(pushes, 1), 0.8, -0.3), "action": np.array(["down", "up", "shake"])[actions]}


@pytest.mark.slow
def test_the_end_for_any_controller_covers_an_action_that_only_shakes():
    formulas = ["Pmax=? [ X x>=0.8 ]", "Pmin=? [ X x<0.8 ]"]
    best = run_on(shaken(6000), formulas, {"budget": 0.001}, state={"x": [-3, 3]}, starts={"a": {"x": 0.05}})
    x = shaken(1_000_000)["x"]
    truth = norm.cdf((0.8 * 0.05 - 0.3 * x[:-1][np.abs(x[1:] - 0.05) < 0.005] - 0.8) / 0.5).mean()
    assert best.guarantee == "asymptotic" and holds(best.starts["a"], truth) and best.starts["a"]["upper"] < 0.25
    assert holds(best.further[0].starts["a"], 1 - truth)


@pytest.mark.slow
def test_ends_that_cross_are_no_bounds(monkeypatch):
    monkeypatch.setattr(
        PerfectInformation, "outcomes", lambda self, fit, windows, clock, seed: np.zeros((2, len(windows)))
    )
    result = run_on(shaken(2000), "Pmax=? [ X x>=0.2 ]", {"budget": 0.001}, starts={"a": {"x": 0}})
    assert result.guarantee == "estimate" and "above its upper one" in " ".join(result.warnings)
    assert (
        not result.lower.any() and result.upper.all() and holds(result.starts["a"], 0) and holds(result.starts["a"], 1)
    )


PHASES = np.linspace(0, 1, 4000)
CHANGES = {
    "a late shift": (filtered(0.5 * normal(4000) + 0.25 * (PHASES > 0.95), 0.8), 3800),
    "a shift under memory": (filtered(0.4 * normal(4000) + 0.15 * (PHASES > 0.8), 1.2, -0.5), 3200),
    "growing noise": (filtered((0.01 + 0.2 * PHASES) * normal(4000), 1.4, -0.9), None),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CHANGES)
def test_a_change_costs_the_guarantee_and_the_row_to_start_from_is_named(name, tmp_path):
    readings, row = CHANGES[name]
    np.savetxt(tmp_path / "log.csv", readings, header="x", comments="")
    result = run_on(tmp_path / "log.csv")
    assert result.guarantee == "estimate" and result.details["log"]["tests"]["drift"] is False
    line = int(re.search(r"Start it from \S*log.csv:(\d+)", " ".join(result.warnings))[1])
    assert abs(line - row) < (4000 - row) / 2 if row else line > 2000
    assert run_on(readings[line - 2 :]).details["log"]["tests"]["drift"]


@pytest.mark.parametrize("start", [300, 2000, 3500, 3950])
def test_a_shift_is_placed_within_the_spacing_of_the_stretches(start):
    found = latest_change(normal(4000) + 2.0 * (np.arange(4000) >= start), 0)
    assert found.shift.is_clear(1e-6) and abs(found.start - start) <= 0.4 * min(start, 4000 - start)


SWINGING = filtered(0.4 * normal(4000), 1.2, -0.5)


@pytest.mark.slow
def test_a_property_that_cannot_hold_the_memory_costs_the_others_nothing(tmp_path):
    plain, keys = "P=? [ F<=5 x>=1.5 ]", {"rewards": {"sq": "x^2"}, "starts": {"a": {"x": 0.5}}}
    refused = [f"P=? [ {LTL} ]", 'R{"sq"}=? [ C<=6 ]', f"P<=0.1 [ {LTL} ]", "P=? [ X X P>0.5 [ X x>0 ] ]"]
    first, alone = run_on(SWINGING, [refused[0], plain, *refused[1:]], **keys), run_on(SWINGING, plain, **keys)
    first.save(tmp_path)
    for result in (first, Result.load(tmp_path)):
        answered, reward, threshold, nested = result.further
        assert answered.guarantee == "asymptotic" and answered.starts == alone.starts
        assert all(not one.lower.any() and one.upper.all() for one in (result, threshold, nested))
        assert np.isinf([reward.lower, reward.upper]).all() and threshold.starts["a"]["verdict"] == "unknown"
        assert sum("cannot be answered" in warning for warning in result.warnings) == len(refused) and str(result)


def test_such_a_property_alone_is_refused_with_the_remedy():
    with pytest.raises(InputError, match=r"only next and until.*previous axis.*abstraction.history = 0"):
        run_on(SWINGING[:1000], f"P=? [ {LTL} ]")
