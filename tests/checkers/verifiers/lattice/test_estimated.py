"""Sharpened bounds of `npe`. How often they hold is measured in benchmarks/coverage_rates/truth_coverage.py."""

from dataclasses import replace

import numpy as np
import pytest
import truth
from conftest import slow_except

from abstraction.estimation.confidence import simultaneous_band
from imdpbridge import Study, run


def estimated(case, cells, samples, seed=0, **keys):
    return run(Study(**case.keys(cells), abstraction={"samples": samples, **keys}), seed=seed, checker="bundled")


def excess(case, result):
    """The mean width beyond the truth's own range, or infinity if some cell misses the truth."""
    least, most = truth.true_range(case, result.grid, 6)
    holds = (result.lower <= least).all() and (most <= result.upper).all()
    return np.mean(result.upper - result.lower - most + least) if holds else np.inf


@pytest.mark.parametrize(
    ("name", "mean"),
    slow_except([("JUMP", "a jump at 0.3"), ("CORNER", "a corner at"), ("HEAVY_TAILS", ""), ("SKEWED", "")], "JUMP"),
)
def test_the_band_holds_tightly_where_the_system_is_not_tidy(name, mean):
    case = getattr(truth, name)
    result = estimated(case, [400], 8000, bootstrap=40)
    assert excess(case, result) < 0.08
    fitted = result.details["estimators"][0]["mean"].replace("0.299", "0.3")
    assert mean in fitted if mean else "jump" not in fitted and "corner" not in fitted


@pytest.mark.slow
def test_a_mean_that_cannot_follow_the_system_widens_the_band():
    # The stated mean and bandwidths leave the corners unexplained, and the residuals show it.
    rigid, free, bare = (
        estimated(truth.CORNER, [100], 8000, mean=mean, bandwidth=[1e3, 0.05], bootstrap=bootstrap)
        for mean, bootstrap in (("linear", 20), ("auto", 20), ("linear", 0))
    )
    assert excess(truth.CORNER, free) < excess(truth.CORNER, rigid) < np.inf
    # The estimate is off by more than the band of a mean that follows is wide. Only a wider band can hold the truth.
    least, most = truth.true_range(truth.CORNER, bare.grid, 6)
    bias = np.maximum(bare.lower - least, most - bare.upper).clip(0)
    assert bias.max() > (free.upper - free.lower).max()
    assert rigid.width["sampling"] > free.width["sampling"] + bias.mean()


@pytest.mark.slow
def test_correlated_noise_and_a_jump_in_a_plane():
    assert excess(truth.RELAY, estimated(truth.RELAY, [10, 10], 8000, bootstrap=40)) < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0, 0.6])
def test_in_three_axes_independence_is_used_only_where_the_residuals_show_it(correlation):
    covariance = 0.25 * (correlation + (1 - correlation) * np.eye(3))
    study = Study(
        property='P=? [ G<=2 !"outside" ]',
        state=dict.fromkeys("abc", (-1, 1)),
        grid={"cells": 3},
        system={"model": {"A": 0.4 * np.eye(3), "covariance": covariance}},
        abstraction={"samples": 4000, "bootstrap": 20, "budget": 3},
    )
    known, result = run(study), run(study, method="npe")
    assert (result.lower <= known.lower + 0.005).all() and (known.upper - 0.005 <= result.upper).all()
    assert result.width["mean"] < known.width["mean"] + 0.2 and "boxes" in result.sharpening
    assert any("independent across the axes" in text for text in result.assumptions) == (correlation == 0)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [6, None])
@pytest.mark.parametrize("direction", ["min", "max"])
def test_the_strategy_achieves_its_end(steps, direction):
    case = truth.additive(
        [[0, 4]], [[3, 3.55]], [[0, 0.33]], steps, lambda x, a: 0.8 * x + 0.4 * int(a), 0.16, tuple("012"), 0.1
    )
    case, points = replace(case, direction=direction), np.linspace(0.01, 3.99, 80)[:, None]
    result = estimated(case, [40], 3000, bootstrap=40)
    (lower, upper), best, achieved = (
        result.at(points),
        case.probability(points),
        case.probability(points, result.strategy),
    )
    assert (lower <= np.minimum(best, achieved)).all() and (np.maximum(best, achieved) <= upper).all()
    assert np.mean(upper - lower) < 0.2 and "boxes" in result.sharpening


def test_a_band_from_few_resamples_holds_as_often_as_it_says():
    rng, held = np.random.default_rng(0), []
    for _ in range(1500):
        real, *resamples = rng.standard_normal((20, 30)) * np.linspace(1, 2, 30)
        held.append((np.abs(real) <= simultaneous_band(np.array(resamples), 0.95)).all())
    assert np.mean(held) > 0.935
