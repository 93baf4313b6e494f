"""Bounds from recorded data hold for its latest stretch, whether or not a change is significant."""

import numpy as np
import pytest
from conftest import slow_except
from memories import filtered
from scipy.stats import norm

from abstraction.logs.latest import is_latest
from abstraction.logs.log import Log
from imdpbridge import Result, Study, run

PHASES = np.linspace(-1, 1, 3000)
IS_LATE = PHASES > 0.5
SETTINGS = {
    "sharpened": {},
    "not sharpened": {"sharpen": False},
    "with an input": {},
    "with history": {},
    "as printed": {"mean": "none", "sharpen": False},
}


@pytest.fixture
def untested(monkeypatch):
    """No drift is ever found, so a change can be far larger than the sampling error."""
    monkeypatch.setattr("abstraction.logs.diagnosis.drifts", lambda *given: [])
    monkeypatch.setattr("abstraction.methods.history.estimate.drifts", lambda *given: [])
    monkeypatch.setattr("abstraction.estimation.independence._drift", lambda *given: [])


def solved(formula, system, abstraction, out=None, **keys):
    line = {"state": {"x": [-1.5, 1.5]}, "grid": {"cells": 6}, "outside": "absorbing", "starts": {"s": {"x": 0}}}
    study = Study(property=formula, system=system, abstraction={"budget": 0.002} | abstraction, **line | keys)
    return run(study, checker="bundled", workers=1, out=out)


def log_of(states):
    count = len(states)
    return Log(states[:, None], states[:, None], np.zeros(count, int), (None,), np.zeros(count, bool))


def test_the_latest_stretch_of_a_log_that_mixes_is_its_last_quarter():
    assert np.array_equal(is_latest(log_of(np.arange(3000) * 0.618 % 1)), IS_LATE)


def test_earlier_transitions_stand_in_where_the_latest_stretch_has_none():
    chosen = is_latest(log_of(PHASES))
    assert chosen[IS_LATE].all() and chosen[~IS_LATE].reshape(3, -1).mean(axis=1) == pytest.approx(1 / 8, abs=0.02)


@pytest.mark.parametrize("name", slow_except(list(SETTINGS), "sharpened"))
def test_a_trend_that_no_test_finds_widens_the_bounds_on_its_side(name, untested):
    rng, has_past = np.random.default_rng(0), name == "with history"
    inputs = rng.uniform(-1, 1, 3000)
    pushes = 0.5 * rng.standard_normal(3000) + 0.15 * PHASES + 0.3 * np.roll(inputs, 1) * (name == "with an input")
    system = {"data": {"x": filtered(pushes, 0.3, -0.5 * has_past)}}
    if name == "with an input":
        system = {"data": system["data"] | {"u": inputs}, "inputs": {"u": [0]}}
    result = solved(
        "P=? [ X x>=0 ]",
        system,
        {"history": 2 * has_past, "bootstrap": 40, "mean": "linear"} | SETTINGS[name],
        grid={"cells": 6 if SETTINGS[name].get("sharpen", True) else 100},
        starts={"s": {"x": 0} | ({"past": {"x": [0]}} if has_past else {})},
    )
    assert 0.4 < result.starts["s"]["lower"] < 0.5 < norm.cdf(0.15 / 0.5) <= result.starts["s"]["upper"]
    if name not in ("with history", "as printed"):
        assert result.imdp_upper[len(result.upper) // 2] >= norm.cdf(0.15 / 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("has_memory", [False, True])
def test_late_jumps_that_leave_the_mean_and_the_size_of_the_noise_as_they_were(has_memory, untested):
    rng = np.random.default_rng(0)
    rare = np.where(rng.random(3000) < 0.1, rng.choice([-1.2, 1.2], 3000), 0) + 0.1 * rng.standard_normal(3000)
    pushes = np.where(IS_LATE, rare, 0.24 * rng.standard_normal(3000))
    result = solved(
        "P=? [ X x>=0.9 ]",
        {"data": filtered(pushes, 0.3, -0.5 * has_memory)},
        {"history": 2 * has_memory, "bootstrap": 40, "mean": "linear"},
        starts={"s": {"x": 0} | ({"past": {"x": [0]}} if has_memory else {})},
    )
    assert result.starts["s"]["lower"] < 0.05 <= result.starts["s"]["upper"] < 0.5


@pytest.mark.parametrize(
    ("shock", "form"), slow_except([(0.6, "flat"), (0.7, "staged"), (50, "flat"), (50, "staged")], 0.6)
)
def test_late_shocks_in_recorded_noise(shock, form, untested, tmp_path):
    rng, is_late = np.random.default_rng(0), np.arange(40_000) >= 30_000
    is_shock = is_late & (rng.random(40_000) < 0.04)
    is_shock[0] = shock < 1  # The first rows choose the bins.
    system = {"model": {"A": 0, "noise": {"data": 0.1 * rng.standard_normal(40_000) + shock * is_shock}}}
    result = solved("P=? [ X x>=0.5 ]", system, {"form": form}, tmp_path, grid={"cells": 12})
    truth = 0.04 * norm.sf(0.5, shock, 0.1)
    assert result.starts["s"]["lower"] < 0.02 < truth <= result.starts["s"]["upper"] < 0.06
    assert truth <= result.imdp_upper[6]
    assert truth <= Result.load(tmp_path).ask("P=? [ X x>0.5 ]").starts["s"]["upper"] < 0.06


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "after"),
    [(lambda x: 0.1, lambda x: 0.25 + 0 * x), (lambda x: x > 0.4, lambda x: 1.0 * (x > 0.3))],
    ids=["chance", "threshold"],
)
def test_a_late_change_in_a_switch(before, after, untested):
    rng, points = np.random.default_rng(0), np.column_stack([np.linspace(-0.8, 0.8, 161), np.zeros(161)])
    x = filtered(0.5 * rng.standard_normal(3000), 0.3)
    is_down = np.roll(rng.random(3000) < np.where(IS_LATE, after(x), before(x)), 1)
    system, state = {"data": {"x": x, "down": is_down.astype(int)}}, {"x": [-3, 3], "down": {"values": [0, 1]}}
    result = solved("P=? [ X down=1 ]", system, {"bootstrap": 20}, state=state, starts={}, grid={"cells": 20})
    lower, upper = result.at(points)
    assert (lower <= after(points[:, 0])).all() and (after(points[:, 0]) <= upper).all()
    assert np.median(upper - lower) < 0.4


@pytest.mark.slow
@pytest.mark.parametrize(("cells", "size"), [(6, 0.3), (150, 0.01)], ids=["dense", "sparse"])
def test_a_late_shift_under_empirical(cells, size, untested):
    x = size * (np.random.default_rng(0).standard_normal(20_000) + 0.5 * (np.arange(20_000) >= 15_000))
    keys = {"lipschitz": {"variation": 1e-6}, "grid": {"cells": cells}, "starts": {"s": {"x": 0.001}}}
    start = solved("P=? [ X x>=0 ]", {"data": x}, {"method": "empirical"}, **keys).starts["s"]
    assert 0.45 < start["lower"] < norm.cdf(0.5) <= start["upper"] < 0.9
