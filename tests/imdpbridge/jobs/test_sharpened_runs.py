"""What users see of sharpening: starts, points, the split of the width, and grids that have no model."""

import json

import numpy as np
import pytest
import truth
from conftest import SMALL_STUDY, slow_except
from scipy.stats import norm
from support import names_in, rows_of
from threadpoolctl import threadpool_limits

from abstraction.runtime import limits
from imdpbridge import InputError, Result, Study, build, compare, example, run

STARTS = {"middle": {"x": 1}, "stretch": {"x": [0.8, 1.6]}, "end": {"x": 2}, "goal": {"x": [0, 0.5]}}


def landing(x):
    """The chance of the small study's goal after one step."""
    return norm.cdf(0.5, 0.5 * np.array(x), 0.5) - norm.cdf(0, 0.5 * np.array(x), 0.5)


@pytest.fixture
def study(small_study):
    return Study.load(small_study).updated(property='P=? [ X "goal" ]', starts=STARTS)


def test_starts_hold_the_closed_form_tightly(study):
    starts = run(study).starts
    for name, (least, most) in {
        "middle": landing([1, 1]),
        "stretch": landing([1.6, 0.8]),
        "end": landing([2, 2]),
    }.items():
        assert least - 1e-3 < starts[name]["lower"] <= least <= most <= starts[name]["upper"] < most + 1e-3
    assert run(study.updated(property='P=? [ F<=2 "goal" ]')).starts["goal"] == {"lower": 1, "upper": 1}


@pytest.mark.parametrize(
    ("formula", "verdicts"),
    [
        ('P>=0.3 [ X "goal" ]', "yes unknown no yes"),
        ('P<0.3 [ X "goal" ]', "no unknown yes no"),
        ('!"goal" & P>=0.3 [ X "goal" ]', "yes unknown no no"),
    ],
)
def test_a_start_has_a_verdict_of_its_own(study, formula, verdicts):
    result = run(study.updated(property=formula))
    assert [start["verdict"] for start in result.starts.values()] == verdicts.split()
    assert result.verdict[2] == "unknown"


def test_without_sharpening_a_start_has_the_bounds_of_its_cells(study):
    result = run(study, sharpen=False)
    assert result.starts["stretch"] == {"lower": result.lower[1:].min(), "upper": result.upper[1:].max()}
    assert np.array_equal(result.at([[1.2], [2]]), [result.lower[2:], result.upper[2:]])
    assert np.array_equal(result.lower, result.imdp_lower)


def test_points_survive_saving_and_must_be_in_the_domain(study, tmp_path, caplog):
    result, points = (
        run(study.updated(property=['P=? [ G<=2 !"outside" ]', 'P=? [ X "goal" ]']), out=tmp_path / "out"),
        [0.7, 1.9],
    )
    loaded = Result.load(tmp_path / "out")
    assert np.array_equal(loaded.at(points), result.at(points))
    assert np.array(loaded.further[0].at(points)) == pytest.approx(np.array([landing(points)] * 2), abs=1e-3)
    for point in (2.1, np.nan):
        with pytest.raises(InputError, match="outside the domain"):
            result.at([point])
    (tmp_path / "out" / "sharpened.npz").unlink()
    assert np.array_equal(Result.load(tmp_path / "out").at(points), [result.lower[1::2], result.upper[1::2]])
    assert "sharpened.npz is missing" in caplog.text


@pytest.mark.slow
def test_the_command_leads_with_the_starts_and_can_leave_the_bounds_unsharpened(command, small_study):
    small_study.write_text(SMALL_STUDY + '[starts]\n"the middle" = { x = 1 }\n')
    lines = command("run", small_study, "--verbose").stdout.splitlines()
    assert lines[1].split()[:3] == ["From", "the", "middle:"]
    assert any("refined until its share of the width was small" in line for line in lines)
    plain = json.loads(command("run", small_study, "--no-sharpen", "--json").stdout)
    assert (plain["lower"], plain["sharpening"]) == (plain["imdp_lower"], {"reason": "it is turned off"})
    assert [plain["starts"]["the middle"][end] for end in ("lower", "upper")] == [plain["lower"][2], plain["upper"][2]]


def test_the_width_is_split_and_the_variation_is_the_truths(study):
    width = run(study).width
    assert width["lattice"] + width["variation"] + width["actions"] == pytest.approx(width["grid"])
    assert width["variation"] == pytest.approx((landing(0.5) - landing(2) + landing(0.5) - landing(0)) / 4, abs=1e-3)
    assert "[starts]" not in width["advice"] and "[starts]" in run(study.updated(starts={})).width["advice"]


@pytest.mark.slow
def test_a_spent_budget_is_named_and_advises_more():
    study = Study.load(example("car-parking")).updated(grid={"cells": 10}, abstraction={"budget": 0.02})
    result = run(study)
    assert result.sharpening["stopped"] == "budget" and "abstraction.budget was spent" in repr(result)
    assert "abstraction.budget" in run(study.updated(abstraction={"budget": 1e-6})).sharpening["reason"]
    # The advice goes by the largest share. On finer cells the truth varies less, and that share is the lattice's.
    width = run(study.updated(grid={"cells": 30}, abstraction={"budget": 0.05}), checker="bundled").width
    assert width["lattice"] > width["variation"] and "raise abstraction.budget" in width["advice"]


@pytest.mark.parametrize("name", slow_except(["car-parking", "bimodal"], "bimodal"))
def test_the_case_studies_are_tight(name):
    result = run(example(name), checker="bundled")
    assert result.width["mean"] <= 0.075 and run(example(name), sharpen=False).width["mean"] > 0.3
    assert all(start["upper"] - start["lower"] <= 0.005 for start in result.starts.values())


@pytest.mark.slow
def test_the_number_of_workers_does_not_change_a_digit():
    study = Study.load(example("car-parking")).updated(grid={"cells": 10})
    with threadpool_limits(2):  # The Makefile gives BLAS one thread, and users have more.
        alone, shared = (run(study, workers=count) for count in (1, 3))
    assert np.array_equal([alone.lower, alone.upper], [shared.lower, shared.upper])
    assert np.array_equal(alone.strategy.choices, shared.strategy.choices)


@pytest.fixture
def too_fine(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 10**8)
    model = {"A": {action: truth.MATRICES[action] for action in ("a1", "a2")}, "covariance": np.eye(2)}
    study = Study(**truth.SWITCHED.keys([40, 40]), abstraction={"samples": 2000, "form": "flat"})
    return study.updated(system={"model": model})


@pytest.mark.slow
@pytest.mark.parametrize("method", ["model", "npe"])
def test_a_grid_too_fine_for_a_model_runs_and_says_so(too_fine, method, tmp_path):
    result = run(too_fine, method=method, out=tmp_path)
    least, most = truth.true_range(truth.SWITCHED, result.grid, 4)
    assert (result.lower <= least + 1e-6).all() and (most - 1e-6 <= result.upper).all() and result.width["mean"] < 0.04
    assert result.model is None and "there is no model to check or export" in result.warnings[0]
    assert "model.umb" not in names_in(tmp_path)
    assert {row["imdp_lower"] for row in rows_of(tmp_path / "cells.csv")} == {""}
    loaded = Result.load(tmp_path)
    assert loaded.to_dict() == result.to_dict() and loaded.to_dict()["version"] == 2
    assert loaded.strategy([1.5, 0.2]) == result.strategy([1.5, 0.2]) and np.isnan(loaded.imdp_upper).all()


@pytest.mark.slow
def test_what_needs_the_model_is_refused_or_skipped_on_such_a_grid(too_fine):
    for call in (lambda: build(too_fine, method="model"), lambda: run(too_fine, method="model", sharpen=False)):
        with pytest.raises(InputError, match=r"needs about .* of memory"):
            call()
    comparison = compare(too_fine, runs=50)
    assert comparison.ok and list(comparison.methods) == ["model", "npe", "additive"]


def test_the_first_action_may_reach_the_top_everywhere():
    study = Study(
        property='Pmax=? [ F "goal" ]',
        state={"x": {"range": [0, 4], "edge": "clip"}},
        grid={"cells": 4},
        regions={"goal": {"x": [3, 4]}},
        system={"inputs": {"u": [0.5, -0.5]}, "model": {"A": [[1]], "B": [[1]], "covariance": [[0.01]]}},
    )
    result = run(study, checker="bundled")
    assert result.lower.min() > 0.99 and result.upper.min() == 1
