"""Bounds from a log hold at its end, whether or not a trend is significant."""

import numpy as np
import pytest
from conftest import slow_except
from memories import filtered
from scipy.stats import norm

from abstraction.estimation.regression import Trend
from abstraction.imdp.model import start_states
from imdpbridge import Study, build, check, run

PHASES = np.linspace(-1, 1, 3000)
SETTINGS = {"sharpened": {}, "not sharpened": {"sharpen": False}, "with an input": {}, "with history": {}}


def test_a_trend_leads_from_the_middle_of_a_log_to_its_end():
    rng, blocks = np.random.default_rng(0), np.arange(100_000) // 2500
    phases, (x, noise) = (blocks + 0.5) / 20 - 1, rng.standard_normal((2, 100_000))
    residuals = np.column_stack([phases * (0.1 + 0.05 * x) + noise, (1 + 0.1 * phases) * noise, 0 * x])
    residuals[-3:, :2] = 1e4
    trend = Trend.fit(blocks, x[:, None], residuals)
    # The standard errors are under 0.006.
    assert np.polyfit(x, trend.mean, 1) == pytest.approx(np.array([[0.05, 0, 0], [0.1, 0, 0]]), abs=0.02)
    assert trend.noise[0] == pytest.approx([0, 0.1, 0] * residuals[0], abs=0.02 * abs(noise[0]))


@pytest.mark.parametrize("name", slow_except(list(SETTINGS), "sharpened"))
def test_a_trend_that_no_test_finds_widens_the_bounds_on_its_side(name, monkeypatch):
    monkeypatch.setattr("abstraction.logs.diagnosis.drifts", lambda *given: [])
    monkeypatch.setattr("abstraction.methods.history.estimate.drifts", lambda *given: [])
    rng, has_past = np.random.default_rng(0), name == "with history"
    inputs = rng.uniform(-1, 1, 3000)
    pushes = 0.5 * rng.standard_normal(3000) + 0.15 * PHASES + 0.3 * np.roll(inputs, 1) * (name == "with an input")
    system = {"data": {"x": filtered(pushes, 0.3, -0.5 * has_past)}}
    if name == "with an input":
        system = {"data": system["data"] | {"u": inputs}, "inputs": {"u": [0]}}
    study = Study(
        property="P=? [ X x>=0 ]",
        state={"x": [-1.5, 1.5]},
        grid={"cells": 100 if name == "not sharpened" else 6},
        outside="absorbing",
        starts={"s": {"x": 0} | ({"past": {"x": [0]}} if has_past else {})},
        system=system,
        abstraction={"budget": 0.002, "history": 2 * has_past, "bootstrap": 40, "mean": "linear"} | SETTINGS[name],
    )
    result = run(study, checker="bundled", workers=1)
    assert 0.4 < result.starts["s"]["lower"] < 0.5 < norm.cdf(0.15 / 0.5) <= result.starts["s"]["upper"]
    assert has_past or result.imdp_upper[len(result.upper) // 2] >= norm.cdf(0.15 / 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("shift", "growth"), [(0.15, 0), (0, 0.25)])
def test_a_staged_model_holds_at_the_end_of_its_log(shift, growth, monkeypatch):
    monkeypatch.setattr("abstraction.logs.diagnosis.drifts", lambda *given: [])
    rng, phases = np.random.default_rng(0), np.linspace(-1, 1, 20_000)[:, None]
    x = rng.uniform(-1.5, 1.5, phases.shape)
    pushes = 0.5 * (1 + growth * phases) * rng.standard_normal(x.shape) + shift * phases
    formula, ends = 'P=? [ X "near" ]', [0, 1.5] if shift else [-0.5, 0.5]
    study = Study(
        property=formula,
        state={"x": [-1.5, 1.5]},
        grid={"cells": 6},
        regions={"near": {"x": ends}},
        starts={"s": {"x": 0}},
        system={"data": (x, 0.3 * x + pushes)},
        abstraction={"form": "staged", "entries": 20_000, "mean": "linear"},
    )
    model = build(study, workers=1)
    bounds, (state,) = check(model, formula, checker="bundled"), start_states(model)["s"]
    assert model.guarantee == "asymptotic"
    assert 0.2 < bounds.lower[state] <= np.ptp(norm.cdf(ends, shift, 0.5 * (1 + growth))) <= bounds.upper[state] < 0.9
