import csv
import tracemalloc

import numpy as np
import pytest
import truth
from conftest import slow_except
from scipy.stats import norm
from sklearn.ensemble import ExtraTreesRegressor

from abstraction.discretise.flat import pointwise_source
from abstraction.estimation.smoothing import KERNEL_NAMES, SmoothingKernel
from abstraction.kernel.transition import TransitionKernel
from abstraction.logs.read import read_log
from abstraction.methods.npe import density_fit
from abstraction.methods.npe.mean import choose_mean
from abstraction.methods.npe.samples import resample, to_latent
from abstraction.space.borders import Borders
from abstraction.space.edges import Edges
from imdpbridge import Grid, InputError, Study, build, example, run


def samples_of(case, count, seed=0):
    rng = np.random.default_rng(seed)
    states = rng.uniform(*np.transpose(case.domain), (count, len(case.domain)))
    return states, case.step(states, None, rng)


def study_on(case, cells, data, **abstraction):
    return Study(**case.keys(cells) | {"system": {"data": data}}, abstraction=abstraction)


@pytest.mark.parametrize("name", KERNEL_NAMES)
def test_the_plain_intervals_enclose_the_exact_estimator(name):
    (x, y), kernel, hx, hy = (
        samples_of(truth.NONLINEAR, 600),
        SmoothingKernel(name),
        np.array([0.2, 0.3]),
        np.array([0.25, 0.15]),
    )
    model = build(study_on(truth.NONLINEAR, [4, 5], (x, y), mean="none", kernel=name, bandwidth=[hx, hy]))
    grid = model.grid
    masses = (kernel.cdf((grid.highs - y[:, None]) / hy) - kernel.cdf((grid.lows - y[:, None]) / hy)).prod(axis=2)
    masses = np.column_stack([masses, 1 - masses.sum(axis=1)])
    points = truth.points_in_cells(grid, 60, np.random.default_rng(1))
    for cell in range(grid.size):
        weights = kernel.density((points[:, cell, None] - x) / hx).prod(axis=2)
        exact, (lower, upper) = weights @ masses / weights.sum(axis=1, keepdims=True), model.row(cell)
        assert (lower <= exact).all() and (exact <= upper).all()
        assert (upper - lower).sum() < np.ptp(exact, axis=0).sum() * (1.15 if name == "gaussian" else 1.9)


@pytest.mark.parametrize(
    "name", slow_except(["NONLINEAR", "TWO_MODES", "GROWING_NOISE", "JUMP", "CORNER", "RELAY", "SLANTED_RELAY"], "JUMP")
)
def test_the_fitted_intervals_enclose_their_estimate_within_each_cell(name):
    case = getattr(truth, name)
    grid = Grid({f"x{k}": np.linspace(*span, 21) for k, span in enumerate(case.domain)})
    borders = Borders.of(Edges.plain(grid.domain), {})
    (data,), latent = to_latent([read_log(samples_of(case, 3000), grid.axes, None)], borders, (), 0)
    fit = density_fit.choose(grid, latent, choose_mean(data, latent, "auto", (), (), 0), None, SmoothingKernel(), 0.005)
    branch, cells = fit.branch(None), np.arange(grid.size)
    kernel = TransitionKernel(branches=[[branch]], borders=borders)
    rows = pointwise_source(grid, kernel).rows(0, cells)
    lower, upper = np.zeros((2, grid.size, grid.size + 1))
    at = np.repeat(cells, rows.lengths), rows.targets
    lower[at], upper[at] = rows.lower, rows.upper
    for points in truth.points_in_cells(grid, 10, np.random.default_rng(2)):
        edges = [np.tile(along, (grid.size, 1)) for along in grid.edges]
        masses = fit.law.masses_at(points, edges, branch.mean(points))
        # The remainder is measured, not proven: next to no mass may fall beyond it.
        assert np.maximum(np.maximum(lower[:, :-1] - masses, masses - upper[:, :-1]), 0).sum(axis=1).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cells", "widest"),
    [
        ("LINEAR", [10, 10], 0.04),
        ("SWITCHED", [5, 5], 0.05),
        ("NONLINEAR", [10, 10], 0.15),
        ("TWO_MODES", [100], 0.25),
        ("GROWING_NOISE", [100], 0.25),
    ],
)
@pytest.mark.parametrize("sharpen", [False, True])
def test_the_band_holds_the_truth(name, cells, widest, sharpen):
    case = getattr(truth, name)
    study = Study(**case.keys(cells), abstraction={"samples": 2000, "bootstrap": 40})
    results = [run(study, seed=seed, checker="bundled", sharpen=sharpen) for seed in range(4)]
    least, most = truth.true_range(case, results[0].grid)
    assert np.mean([(result.lower <= least) & (most <= result.upper) for result in results]) >= 0.95
    for result in results:
        assert result.guarantee == "asymptotic"
        assert result.width["mean"] <= widest
        assert result.width["sampling"] + result.width["grid"] == pytest.approx(result.width["mean"])
        assert ("boxes" in result.sharpening) == sharpen
        assert (result.imdp_lower <= least).all() and (most <= result.imdp_upper).all()


@pytest.mark.slow
def test_a_tiny_bandwidth_gives_wide_intervals_in_bounded_memory():
    study = study_on(truth.GROWING_NOISE, [10], samples_of(truth.GROWING_NOISE, 500), mean="none", bandwidth=1e-6)
    assert np.allclose(build(study).row(4), [[0], [1]])
    tracemalloc.start()
    try:
        build(study)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 1.2e9  # What one cell would take with a weight for each sample at each bandwidth along it.


@pytest.mark.slow
def test_the_fit_adapts_to_the_system():
    def chosen(case):
        return run(study_on(case, [5], samples_of(case, 4000), bootstrap=0)).details["estimators"][0]

    assert chosen(truth.NONLINEAR)["mean"].startswith("polynomial")
    assert chosen(truth.GROWING_NOISE)["noise_scale"] == "fitted"
    assert chosen(truth.TWO_MODES)["bandwidth_x"] != [None]
    plain = chosen(truth.LINEAR)
    assert not plain["mean"].startswith("polynomial") and plain["noise_scale"] != "fitted"
    assert plain["bandwidth_x"] == [None, None]


def test_the_plain_estimator_wins_where_a_mean_misleads():
    def step(x, action, rng):  # Two fixed modes, whose weights alone depend on the state.
        return np.where(rng.random(x.shape) < x, 0.8, 0.2) + 0.02 * rng.standard_normal(x.shape)

    keys = {
        "state": {"x": [0, 1]},
        "grid": {"cells": 10},
        "system": {"simulator": step},
        "abstraction": {"bootstrap": 0, "samples": 3000},
    }
    assert run(Study(property="P=? [ X true ]", **keys)).details["estimators"][0]["mean"] == "none"


@pytest.mark.slow
def test_any_regressor_can_fit_the_mean_and_repeats_under_one_seed():
    forest = ExtraTreesRegressor(10, min_samples_leaf=15)
    study = study_on(truth.GROWING_NOISE, [30], samples_of(truth.GROWING_NOISE, 1500), mean=forest, bootstrap=20)
    result, again = run(study), run(study)
    least, most = truth.true_range(truth.GROWING_NOISE, result.grid)
    assert (result.lower <= least).all() and (most <= result.upper).all()
    assert np.array_equal(result.lower, again.lower)
    assert "ExtraTreesRegressor" in result.details["estimators"][0]["mean"]


def test_units_and_offsets_do_not_matter():
    x, y = samples_of(truth.GROWING_NOISE, 1500)
    models = [
        build(Study(state={"x": [b, b + 3 * a]}, grid={"cells": 20}, system={"data": (a * x + b, a * y + b)}))
        for a, b in ((1, 0), (1000, 1e6))
    ]
    assert np.allclose(models[0].row(7), models[1].row(7), atol=1e-6)


@pytest.mark.slow
def test_rounded_readings_do_not_collapse_the_estimate():
    case = truth.additive([[-10.5, 10.5]], [[2.5, 6.5]], [[-10.5, -7.5]], 2, lambda x, _: 0.7 * x, 4.0)
    result = run(study_on(case, [42], tuple(values.round() for values in samples_of(case, 4000))))
    least, most = truth.true_range(case, result.grid)
    assert (result.lower <= least).all() and (most <= result.upper).all()
    assert result.width["mean"] < 0.15


@pytest.mark.parametrize("mean", ["auto", "none"])
def test_cells_far_from_the_log_are_unknown(mean):
    x = np.random.default_rng(0).uniform(0, 1.5, (1000, 1))
    result = run(
        study_on(truth.GROWING_NOISE, [30], (x, truth.GROWING_NOISE.step(x, None, np.random.default_rng(1))), mean=mean)
    )
    assert (result.lower[25:] == 0).all() and (result.upper[25:] == 1).all()
    assert result.imdp_upper[5] < 1
    assert "no data" in result.warnings[0]


def test_without_a_bootstrap_it_claims_no_more_than_an_estimate():
    result = run(example("linear-paper"))
    assert result.guarantee == "estimate"
    assert np.array_equal(result.lower, result.imdp_lower)


@pytest.mark.slow
@pytest.mark.parametrize("bound", ["<=1000", ""])
def test_a_failure_too_rare_to_have_shown_still_counts_over_a_long_run(bound):
    x, y = np.random.default_rng(0).uniform(0, 1, 1000), np.random.default_rng(1).normal(0.5, 0.03, 1000)
    keys = {"state": {"x": [0, 1]}, "grid": {"cells": 10}, "system": {"data": (x, y)}, "abstraction": {"bootstrap": 20}}
    result = run(Study(property=f'P=? [ G{bound} !"outside" ]', **keys), checker="bundled")
    # A system that fails once in 2000 steps would most likely have given this same log.
    assert result.lower.max() <= (1 - 1 / 2000) ** 1000 * bool(bound)
    assert result.upper.min() == 1


@pytest.mark.slow
def test_the_band_reaches_inner_thresholds():
    study = Study(**truth.GROWING_NOISE.keys([60]), abstraction={"samples": 300}).updated(
        property='P>=0.2 [ X P>0.3 [ X "goal" ] ]'
    )
    banded, bare = run(study).verdict, run(study.updated(abstraction={"bootstrap": 0})).verdict
    assert ((banded == bare) | (banded == "unknown")).all()
    assert (banded == "unknown").sum() > (bare == "unknown").sum()


def test_a_trajectory_is_resampled_in_blocks():
    rng = np.random.default_rng(0)
    values = rng.normal(size=1001)
    assert (np.diff(resample(read_log(values, ["x"], None), rng)) == 1).mean() > 0.85
    assert (np.diff(resample(read_log((values, values + 1), ["x"], None), rng)) == 1).mean() < 0.05


@pytest.mark.slow
def test_frost_is_near_the_frequencies_of_its_own_log():
    with example("frost").with_name("seattle.csv").open() as file:
        days = np.array([float(row["temp_min"]) for row in csv.DictReader(file)])
    followed = np.array([(days[day + 1 : day + 4] < 0).any() for day in range(len(days) - 3)])
    result = run(example("frost"))
    for low in (0, 2.5, 5):
        band = (low <= days[:-3]) & (days[:-3] < low + 2.5)
        cells, frequency = result.grid.locate(days[:-3][band]), followed[band].mean()
        # Days in one cold spell are not independent, so count a third of them.
        error = norm.ppf(0.975) * np.sqrt(frequency * (1 - frequency) / (band.sum() / 3))
        assert (result.lower[cells].mean() + result.upper[cells].mean()) / 2 == pytest.approx(frequency, abs=error)


WALK = np.random.default_rng(0).uniform(0, 3, 400)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones(400), "is constant"),
        (np.where(np.arange(400) % 20, 1.0, WALK), "Most next values of 'x1' equal 1"),
        (np.repeat(WALK[:40], 10), "equal the value before"),
        (WALK[:12], "11 transitions"),
        (WALK + 100, "Are the units the same"),
    ],
)
def test_awkward_data_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        build(study_on(truth.GROWING_NOISE, [10], data))
