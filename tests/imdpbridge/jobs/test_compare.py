import json
from dataclasses import replace

import numpy as np
import pytest
import truth
from conftest import SMALL_STUDY, needs_storm

from checkers import storm
from checkers.verifiers.verifier import CheckedModel
from imdpbridge import Study, compare, example

TWO_ACTIONS = {"A": {"left": 0.3, "right": 0.9}, "b": {"right": 0.3}, "covariance": 0.1}
QUICK = {"samples": {"npe": 2000, "empirical": 200_000, "additive": 20_000}, "bootstrap": 20}


@pytest.mark.slow
def test_all_methods_agree_with_closed_loop_simulation(tmp_path):
    study = Study.load(example("switched")).updated(grid={"cells": 5}, abstraction=QUICK)
    comparison = compare(study, out=tmp_path)
    assert comparison.ok
    assert [about["guarantee"] for about in comparison.methods.values()] == [
        "sound",
        "confidence",
        "asymptotic",
        "asymptotic",
    ]
    assert comparison.methods["npe"]["distance_from_model"] < 0.02
    seen, (least, most) = (
        comparison.observed["model"],
        truth.true_range(truth.SWITCHED, comparison.results["model"].grid),
    )
    assert (seen["low"] <= most).all() and (least <= seen["high"]).all()
    assert json.loads((tmp_path / "compare.json").read_text())["ok"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    [
        'Pmax=? [ F "goal" ]',
        'Pmin=? [ G<=3 !"goal" ]',
        'Pmax>=0.5 [ X "goal" ]',
        'P=? [ !"goal" W<=2 "outside" ]',
        'Pmax=? [ F<=2 P>0.2 [ X "goal" ] ]',
        'Pmaxmin=? [ F<=0 "goal" ]',
    ],
)
@pytest.mark.parametrize("outside", ["absorbing", "unknown"])
def test_simulation_reads_each_formula_as_the_checkers_do(small_study, formula, outside):
    keys = {
        "property": formula,
        "outside": outside,
        "grid": {"cells": 62},
        "abstraction": QUICK | {"budget": 1},  # An inner threshold is refined until the budget is spent.
        "lipschitz": {"bound": 2.2},
    }
    comparison = compare(Study.load(small_study).updated(**keys, system={"model": TWO_ACTIONS}), runs=1500)
    assert comparison.ok
    result, seen = comparison.results["model"], comparison.observed["model"]
    assert np.median(np.abs(seen["frequency"] - (result.lower + result.upper) / 2)) < 0.1


@pytest.mark.slow
def test_a_model_made_wrong_on_purpose_is_flagged(command, small_study, tmp_path):
    (tmp_path / "p.py").write_text("def step(x, action, rng):\n    return 0.9 * x + 0.5 * rng.standard_normal(x.shape)")
    small_study.write_text(SMALL_STUDY.replace("[system.model]", '[system]\nsimulator = "p.py:step"\n[system.model]'))
    methods = json.loads(command("compare", small_study, "--json", status=1).stdout)["methods"]
    assert 3 in [cell["state"] for cell in methods["model"]["contradictions"]]
    assert not methods["npe"]["contradictions"] and not methods["empirical"]["contradictions"]


@needs_storm
def test_checkers_that_disagree_fail_the_comparison(small_study, monkeypatch):
    solve = storm.solve
    monkeypatch.setattr(storm, "solve", lambda *given: [replace(one, lower=one.lower * 0.999) for one in solve(*given)])
    comparison = compare(Study.load(small_study).updated(abstraction=QUICK, lipschitz={"bound": 0.5}))
    assert not comparison.ok
    assert "DISAGREES" in repr(comparison)


def test_sharpened_bounds_that_miss_their_model_fail_the_comparison(small_study, monkeypatch):
    right = CheckedModel.__init__

    def too_high(on_model, *given):
        right(on_model, *given)
        on_model.answers = [
            replace(one, lower=(one.lower + 0.4).clip(0, 1), upper=one.upper * 0 + 1) for one in on_model.answers
        ]

    monkeypatch.setattr(CheckedModel, "__init__", too_high)
    comparison = compare(Study.load(small_study).updated(abstraction=QUICK, lipschitz={"bound": 0.5}), runs=1)
    assert not comparison.ok
    assert comparison.methods["model"]["cells_apart_from_imdp"] == 3
    assert "DISAGREE" in repr(comparison)


@pytest.mark.slow
def test_a_log_is_tested_on_stretches_that_the_methods_did_not_see():
    comparison = compare(example("frost"))
    assert (comparison.evidence, list(comparison.methods), comparison.ok) == (
        "held-out log",
        ["empirical", "npe"],
        True,
    )
    assert comparison.results["npe"].details["samples"] == 1022
    assert 200 < comparison.observed["npe"]["runs"].sum() <= 438


@pytest.mark.slow
def test_a_log_can_refute_a_model(small_study):
    rng, values = np.random.default_rng(0), [1.0]
    for _ in range(20_000):
        values.append(0.5 * values[-1] + 0.5 + 0.3 * rng.standard_normal())
    study = Study.load(small_study).updated(
        system={"data": np.array(values)}, abstraction=QUICK, lipschitz={"bound": 1.4}
    )
    methods = compare(study).methods
    assert methods["model"]["contradictions"] and not methods["npe"]["contradictions"]


def test_a_report_that_is_not_a_comparisons_stays(small_study, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    study = Study.load(small_study).updated(abstraction=QUICK, lipschitz={"variation": 0.4})
    assert "no report is written" in compare(study, out=tmp_path).warnings[0]
    assert (tmp_path / "report.html").read_text() == "mine" and (tmp_path / "compare.json").exists()
