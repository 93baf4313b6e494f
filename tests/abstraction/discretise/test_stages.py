"""Staged models against quadrature, against linear programs, and against the sharpened bounds."""

import numpy as np
import pytest
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

from abstraction.runtime import limits
from imdpbridge import InputError, Study, build, check, compare, example, run

STAGED = {"form": "staged", "budget": 1}
FORMULAS = [
    'Pmax=? [ !"bad" U<=4 "goal" ]',
    'Pmin=? [ !"bad" U "goal" ]',
    'Pmax=? [ X "goal" ]',
    'P=? [ G<=3 !"bad" & !"outside" ]',
    'Pmax=? [ F<=2 Pmax>0.3 [ X "goal" ] ]',
]


@settings(max_examples=20)
@given(st.integers(1, 2), st.sampled_from([1, 3, None]), st.integers(0, 10**6))
def test_it_never_misses_the_quadrature(axes, steps, seed):
    rng = np.random.default_rng(seed)
    matrix, offsets = rng.uniform(-0.8, 0.8, (axes, axes)), dict(zip("ab", rng.uniform(0, 1, (2, axes)), strict=True))
    deviations, correlation = rng.uniform(0.3, 0.8, axes), rng.choice([0, 0, 0.6])
    covariance = np.outer(deviations, deviations) * np.where(np.eye(axes), 1, correlation)
    boxes = [spans[:axes] for spans in truth.PAPER[:3]]
    # Where the best action changes the value has a corner, which wide panels miss by more than a fine grid's width.
    panel = 0.02 if axes == 1 else 0.5
    case = truth.additive(*boxes, steps, lambda x, a: x @ matrix.T + offsets[a], covariance, ("a", "b"), panel)
    keys = case.keys([int(rng.choice([5, 10, 30] if axes == 2 else [5, 40, 300]))] * axes)
    keys["system"] = {"model": {"A": matrix, "b": offsets, "covariance": covariance}}
    result = run(Study(**keys, abstraction=STAGED), checker="bundled", sharpen=False)
    least, most = truth.true_range(case, result.grid, 4)
    assert result.model.stages > axes
    assert (result.imdp_lower <= least + 1e-7).all() and (most <= result.imdp_upper + 1e-7).all()


def random_study(formula, rng):
    """Any edges, exits, mixtures, and noise that is wide, narrow or absent along each axis."""

    def mode(weight):
        variances = rng.choice([0, 0.02, 0.3, 0.5], 2) ** 2
        covariance = np.diag(variances) + rng.choice([0, 0, 0.5]) * np.sqrt(variances.prod()) * (1 - np.eye(2))
        offsets = dict(zip("ab", rng.uniform(-1, 1, (2, 2)), strict=True))
        return {"A": rng.uniform(-1, 1, (2, 2)), "b": offsets, "covariance": covariance, "weight": weight}

    return Study(
        property=formula,
        outside=str(rng.choice(["absorbing", "unknown"])),
        state={name: {"range": [-1, 1], "edge": str(rng.choice(["leave", "wrap", "clip"]))} for name in "xy"},
        grid={"cells": [20, 16]},
        regions={"goal": {"x": [0.3, rng.choice([1, np.inf])], "y": [-0.5, 0.75]}, "bad": {"x": [-0.9, -0.55]}},
        system={"model": [mode(weight) for weight in ([1.0], [0.3, 0.7])[rng.integers(2)]]},
        abstraction={"form": "staged", "budget": 0.3},
    )


@pytest.mark.slow
@settings(max_examples=12)
@given(st.sampled_from(FORMULAS), st.integers(0, 10**6))
def test_it_meets_the_sharpened_bounds_in_every_cell(formula, seed):
    study = random_study(formula, np.random.default_rng(seed))
    staged = check(build(study), formula, checker="bundled")
    sharp = run(study.updated(abstraction={"form": "flat"}), checker="bundled")
    cells = sharp.grid.size
    # Each holds the truth at every point, so they meet at each point of a cell.
    for points in truth.points_in_cells(sharp.grid, 4, np.random.default_rng(seed)):
        lower, upper = sharp.at(points)
        assert (staged.lower[:cells] <= upper + 1e-9).all() and (lower <= staged.upper[:cells] + 1e-9).all()


@pytest.mark.slow
def test_a_fine_grid_is_small_and_tight():
    study = Study.load(example("car-parking"))
    model = build(study.updated(grid={"cells": 100}, abstraction=STAGED | {"entries": 2_500_000}))
    bounds = check(model, model.properties[0], checker="bundled")
    widths = (bounds.upper - bounds.lower)[: model.grid.size]
    assert model.entries <= 2_500_000 and widths[widths > 0].mean() <= 0.23


@pytest.mark.slow
@pytest.mark.parametrize("sharpen", [True, False])
@pytest.mark.parametrize("name", ["SKEWED", "JUMP", "RELAY"])
def test_a_staged_estimate_holds_the_truth_where_the_system_is_not_tidy(name, sharpen):
    case = getattr(truth, name)
    cells = [200] if len(case.domain) == 1 else [20, 20]
    study = Study(**case.keys(cells), abstraction=STAGED | {"samples": 4000, "bootstrap": 20})
    result = run(study, checker="bundled", sharpen=sharpen)
    least, most = truth.true_range(case, result.grid, 2)
    assert result.model.stages > 1 and (result.lower <= most).all() and (least <= result.upper).all()
    assert np.mean((result.imdp_lower <= most + 0.03) & (least <= result.imdp_upper + 0.03)) > 0.95
    if len(cells) == 1:  # With its errors, a step may lead anywhere where the samples deny the fit.
        plain = check(build(study.updated(abstraction={"bootstrap": 0})), study._spec.properties[0].text)
        assert np.median((plain.upper - plain.lower)[: cells[0]]) < 0.4


# A slab is as wide as a cell, so no residual must land in any one cell, and each may land in several.
joint_rows_stay_wide = pytest.mark.xfail(
    strict=True, raises=AssertionError, reason="npe's joint stage has lower bounds of 0, however fine the grid"
)


@pytest.mark.slow
@joint_rows_stay_wide
def test_the_width_of_a_jointly_staged_estimate_falls_with_that_of_the_cells():
    widths = []
    for cells in (20, 40):
        keys = truth.RELAY.keys([cells] * 2) | {"property": 'P=? [ X "goal" ]'}
        model = build(Study(**keys, abstraction=STAGED | {"samples": 4000}))
        bounds = check(model, keys["property"], checker="bundled")
        widths.append(np.mean((bounds.upper - bounds.lower)[: model.grid.size]))
    # The error of one step is of first order, so half the side gives half the width, up to terms of second order.
    assert widths[1] / widths[0] == pytest.approx(0.5, abs=0.1)


def fitted_and_known(correlation, samples):
    covariance = np.array([[1, correlation], [correlation, 1]])
    keys = truth.LINEAR.keys([20, 20]) | {"system": {"model": {"A": truth.MATRICES[None], "covariance": covariance}}}
    return [build(Study(**keys, abstraction=STAGED | {"samples": samples}), method=name) for name in ("npe", "model")]


@pytest.mark.parametrize(("correlation", "stages"), [(0, 4), (0.6, 5)])
def test_an_estimate_is_staged_by_axis_or_jointly(correlation, stages):
    assert [model.stages for model in fitted_and_known(correlation, 4000)] == [stages] * 2


@pytest.mark.parametrize("correlation", [0, pytest.param(0.6, marks=joint_rows_stay_wide)])
def test_a_staged_estimate_has_nearly_the_bounds_of_the_true_dynamics(correlation):
    samples = 4000
    models = fitted_and_known(correlation, samples)
    fitted, known = (check(model, model.properties[0], checker="bundled") for model in models)
    # Four standard errors of a frequency among the samples, for each step.
    allowed = truth.LINEAR.steps * 4 * np.sqrt(known.upper[:400] * (1 - known.upper[:400]) / samples).mean()
    assert np.abs([fitted.lower - known.lower, fitted.upper - known.upper])[:, :400].mean(axis=1).max() < allowed


def test_inputs_share_their_noise_and_an_axis_may_have_none():
    def step(x, u, rng):
        return np.column_stack([x[:, 0] + 0.3 * x[:, 1], 0.7 * x[:, 1] + u[:, 0] + 0.2 * rng.standard_normal(len(x))])

    study = Study(
        property='Pmax=? [ F<=3 "goal" ]',
        state={"x": [-1, 1], "v": [-2, 2]},
        grid={"cells": 60},
        regions={"goal": {"x": [0.4, 1]}},
        system={"simulator": step, "inputs": {"u": [-0.3, 0, 0.3]}},
        abstraction=STAGED | {"samples": 6000},
    )
    stated = {"model": {"A": [[1, 0.3], [0, 0.7]], "B": [[0], [1]], "covariance": [[0, 0], [0, 0.04]]}}
    fitted, known = build(study), build(study.updated(system=stated), method="model")
    first, second = (check(model, model.properties[0], checker="bundled") for model in (fitted, known))
    assert fitted.guarantee == "asymptotic" and fitted.entries < 1.5 * known.entries
    assert (first.lower <= second.upper)[:3600].all() and (second.lower <= first.upper)[:3600].all()


@pytest.mark.parametrize(
    ("case", "keys", "reason"),
    [
        (truth.GROWING_NOISE, {}, "changes with the state"),
        (truth.CORNER, {"mean": "none"}, "paper's estimator"),
        (truth.CORNER, {"method": "empirical"}, "empirical counts"),
    ],
)
def test_it_says_why_it_cannot_apply(case, keys, reason):
    with pytest.raises(InputError, match=f"cannot be staged, since .*{reason}"):
        build(Study(**case.keys([20]), abstraction=STAGED | {"samples": 3000} | keys))


@pytest.mark.slow
def test_auto_is_flat_where_that_fits_and_compare_stages_what_it_can(small_study, monkeypatch):
    study = Study.load(small_study).updated(lipschitz={"variation": 0.4})
    assert build(study).stages == 1
    quick = STAGED | {"samples": 2000, "bootstrap": 20}
    comparison = compare(study.updated(abstraction=quick), runs=500)
    assert comparison.ok and [one.model.stages > 1 for one in comparison.results.values()] == [True, False, True, True]
    monkeypatch.setattr(limits, "available_memory", lambda: 3e8)
    fine = Study.load(example("car-parking")).updated(grid={"cells": 60})
    assert build(fine).stages == 3
    with pytest.raises(InputError, match="Use fewer cells"):
        build(fine.updated(abstraction={"form": "flat"}))


@pytest.mark.slow
def test_the_summary_says_when_stages_would_help_and_how_large_they_are():
    study = Study.load(example("car-parking")).updated(abstraction={"budget": 1})
    result = run(study, checker="bundled")
    advice = result.details["staged"]
    entries = float(f"{advice['entries']:.2g}")
    assert f"abstraction.entries = {entries:.0f}" in " ".join(repr(result).split())
    model = build(study.updated(abstraction=STAGED | {"entries": entries}))
    bounds = check(model, model.properties[0], checker="bundled")
    assert model.entries <= entries and np.mean((bounds.upper - bounds.lower)[:400]) < np.mean(
        result.imdp_upper - result.imdp_lower
    )
    assert "staged" not in run(example("linear"), method="model", checker="bundled").details
