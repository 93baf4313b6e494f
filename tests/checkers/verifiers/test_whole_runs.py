"""Whole runs against quadrature, and against the sound bounds of `model`."""

from dataclasses import replace

import numpy as np
import pytest
import truth
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm
from support import trajectory

from abstraction.runtime.calls import stream
from checkers.verifiers import runs as whole_runs
from imdpbridge import Result, Study, run

FORMULAS = [
    'Pmax=? [ !"bad" U<=6 "goal" ]',
    'Pmin=? [ !"bad" U "goal" ]',
    'Pmax=? [ G<=4 !"bad" & !"outside" ]',
    'Pmin=? [ X "goal" ]',
    'Pmax>=0.4 [ F "goal" ]',
    'Pmax=? [ F<=2 Pmax>0.3 [ !"bad" U<=3 "goal" ] ]',
    "Pmin=? [ F<=3 (x - 0.33)^2 < 0.05 ]",
]


def empirical(case, cells, stated, **abstraction):
    study = Study(**case.keys(cells), abstraction={"samples": 300_000} | abstraction, lipschitz=stated)
    return run(study, method="empirical", checker="bundled")


def holds(result, case):
    least, most = truth.true_range(case, result.grid)
    return (result.lower <= least).all() and (most <= result.upper).all()


def test_the_variation_is_paid_once_and_alone_gives_confidence(tmp_path):
    result = empirical(truth.CORNER, [40], {"variation": norm.pdf(0) / 0.15}, run_steps=3e6)
    assert result.guarantee == "confidence" and holds(result, truth.CORNER)
    assert (result.imdp_upper - result.imdp_lower).mean() > 0.6
    points = np.random.default_rng(0).uniform(-2, 2, (500, 1))
    (lower, upper), true = result.at(points), truth.CORNER.probability(points)
    assert (lower <= true).all() and (true <= upper).all() and (upper - lower).mean() < 0.1
    assert result.sharpening["steps"] == pytest.approx(3e6, rel=0.1)
    assert f"by {result.sharpening['runs']:,} whole runs" in repr(result)
    result.save(tmp_path)
    assert np.array_equal(Result.load(tmp_path).at(points), (lower, upper))


def test_by_default_they_take_as_many_steps_as_the_model():
    result = empirical(truth.TWO_MODES, [50], {"variation": 0.98})
    assert result.sharpening["steps"] == pytest.approx(result.details["samples"], rel=0.1)


@pytest.mark.slow
def test_runs_that_never_end_count_both_ways():
    case = truth.additive([[-2, 2]], [[1.5, 2]], [[-2, -1.5]], None, lambda x, _: 0.5 * x, 0.1, panel=0.1)
    result = empirical(case, [16], {"variation": 0.64})
    assert result.sharpening["by"] == "runs" and holds(result, case)
    # The truth is a half at 0, but a run takes some 25,000 steps to end. Most are cut off, and count for neither end.
    (lower,), (upper,) = result.at([0.0])
    assert lower < 0.25 and upper > 0.75


@pytest.mark.slow
@settings(max_examples=25)
@given(st.sampled_from(FORMULAS), st.integers(0, 10**6))
def test_random_systems_hold_the_sound_bounds(formula, seed):
    rng = np.random.default_rng(seed)
    slope, deviation, edge = rng.uniform(-1, 1), rng.uniform(0.25, 0.6), str(rng.choice(["leave", "leave", "clip"]))
    offsets = dict(zip("ab", rng.uniform(-0.4, 0.4, (rng.integers(1, 3), 1)), strict=False))
    rates = {"variation": abs(slope) * 0.4 / deviation, "bound": abs(slope) * 0.242 / deviation**2}
    study = Study(
        property=formula,
        outside=str(rng.choice(["absorbing", "unknown"])),
        state={"x": {"range": [-1, 1], "edge": edge}},
        grid={"cells": 14},
        regions={"goal": {"x": [rng.uniform(0.4, 0.9), rng.choice([1, np.inf])]}, "bad": {"x": [-0.9, -0.55]}},
        system={"actions": list(offsets), "model": {"A": slope, "b": offsets, "covariance": deviation**2}},
        abstraction={"samples": {"empirical": 100_000}, "confidence": 0.999, "budget": 1},
        lipschitz=rates,
    )
    counted, sound = (run(study, method=method, seed=seed, checker="bundled") for method in ("empirical", "model"))
    points = rng.uniform(-1, 1, (300, 1))
    (lower, upper), (least, most) = counted.at(points), sound.at(points)
    assert (counted.guarantee, counted.sharpening.get("by")) == ("confidence", "runs")
    assert (lower <= most + 1e-9).all() and (least <= upper + 1e-9).all()


@pytest.mark.parametrize(("direction", "steps"), [("max", 5), ("min", 5), ("max", None)])
def test_the_strategy_is_good_and_achieves_its_end(direction, steps):
    room = [[-2, 2]], [[1, 2]], [[-2, -1]], steps
    case = truth.additive(*room, lambda x, a: 0.8 * x + 0.2 * int(a), 0.16, ("-1", "0", "1"), 0.1)
    case = replace(case, direction=direction)
    result, points = empirical(case, [20], {"variation": 0.8}), np.linspace(-0.99, 0.99, 100)[:, None]
    (lower, upper), achieved = result.at(points), case.probability(points, result.strategy)
    assert (lower <= achieved).all() and (achieved <= upper).all() and holds(result, case)
    assert np.abs((lower if direction == "max" else upper) - case.probability(points)).mean() < 0.1


@pytest.mark.slow
def test_reusing_the_runs_that_chose_the_strategy_would_be_caught(monkeypatch):
    """All actions are the same coin. The one that came out best did so by luck, which fresh runs do not share."""
    study = Study(
        property='Pmax=? [ F<=1 "heads" ]',
        state={"x": [0, 2]},
        grid={"cells": 2},
        regions={"heads": {"x": [1, 2]}},
        system={"actions": list(range(100)), "simulator": lambda x, a, rng: rng.normal(1, 0.1, x.shape)},
        abstraction={"method": "empirical", "samples": 512, "run_steps": 256, "confidence": 0.9},
        lipschitz={"variation": 0},
    )

    def misses():
        return sum(run(study, seed=seed, checker="bundled").lower[0] > 0.5 for seed in range(10))

    assert misses() <= 2
    fresh = whole_runs._chunk

    def reused(own, runs, size, seed, key, index):
        monkeypatch.setattr(whole_runs, "stream", lambda *_: stream(seed, "counts", int(own.choices[0, 0]), 0))
        return fresh(own, runs, size, seed, key, index)

    monkeypatch.setattr(whole_runs, "_chunk", reused)
    assert misses() >= 5


def test_neighbours_that_contradict_the_variation_withdraw_the_guarantee():
    # The model's samples are too few to show it.
    result = empirical(truth.CORNER, [40], {"variation": 0.2}, samples=400, run_steps=1e6)
    assert result.guarantee == "estimate"
    assert "Whole runs contradict the variation" in result.warnings[0] and "from x1 = " in result.warnings[0]
    assert (result.lower <= result.upper).all()


def test_an_estimated_variation_leaves_only_a_jump_unknown():
    result = empirical(truth.JUMP, [100], {"samples": 5000}, run_steps=2e6)
    assert result.guarantee == "asymptotic" and holds(result, truth.JUMP)
    assert "The law of a step jumps near x1" in result.warnings[0]
    assert np.median(result.upper - result.lower) < 0.15


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"system": {"data": trajectory(2000, 0)}}, "need a simulator"),
        ({"system": {"actions": ["a", "b"], "model": {"A": 0.5, "covariance": 1}}}, "Pmax or Pmin"),
        ({"lipschitz": {"bound": 1e6}}, "State lipschitz.variation"),
    ],
)
def test_it_says_why_there_were_none(keys, reason):
    plain = {"system": {"model": {"A": 0.5, "covariance": 1}}, "lipschitz": {"variation": 0.2}} | keys
    study = Study(property="P=? [ F<=2 x>=1 & x<2 ]", state={"x": [-3, 3]}, grid={"cells": 6}, **plain)
    assert reason in run(study, method="empirical").sharpening["reason"]


class Breaking:
    """It stops the work after some calls, as Ctrl-C would."""

    source = "the same in every attempt"

    def __init__(self, most):
        self.calls, self.most = 0, most

    def __call__(self, x, action, rng):
        self.calls += 1
        if self.calls > self.most:
            raise KeyboardInterrupt
        return truth.CORNER.step(x, action, rng)


@pytest.mark.slow
def test_they_resume_and_come_out_the_same_on_a_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")

    def bounds(simulator, **options):
        keys = truth.CORNER.keys([20]) | {"system": {"simulator": simulator}}
        study = Study(**keys, abstraction={"samples": 100_000}, lipschitz={"variation": 2.7})
        result = run(study, method="empirical", checker="bundled", **options)
        return np.array([result.lower, result.upper])

    whole, resumed = Breaking(np.inf), Breaking(np.inf)
    expected = bounds(whole, workers=1)
    with pytest.raises(KeyboardInterrupt):
        bounds(Breaking(whole.calls - 10), workers=1, out=tmp_path)
    assert np.array_equal(bounds(resumed, workers=1, out=tmp_path), expected)
    assert resumed.calls < whole.calls - 60
    with distributed.LocalCluster(n_workers=1, processes=False, dashboard_address=None) as cluster:
        assert np.array_equal(bounds(truth.CORNER.step, cluster=cluster), expected)
