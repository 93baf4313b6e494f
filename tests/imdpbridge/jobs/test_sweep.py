"""Sweeps: against single runs, and against the closed form of a linear system."""

import csv
import json
import re

import numpy as np
import pandas as pd
import pytest
from conftest import SMALL_STUDY
from scipy.stats import norm

import imdpbridge
from checkers.verifiers.lattice.bellman import BellmanOperator
from imdpbridge import InputError, Study, sweep
from imdpbridge._cli.console import one_value_each, several_values_each
from imdpbridge._jobs import sweep as sweeping

STEERED = {
    "property": 'Pmax=? [ F<=k "goal" ]',
    "constants": {"k": 1},
    "state": {"x": (-4, 4)},
    "grid": {"cells": 16},
    "regions": {"goal": {"x": (2, 4)}},
    "starts": {"a": {"x": -1}},
    "system": {"model": {"A": 0.9, "b": {"stay": 0, "go": 0.7}, "covariance": 0.5}},
    "abstraction": {"start_runs": 2000},
}


@pytest.fixture
def study_file(tmp_path):
    (tmp_path / "s.toml").write_text(SMALL_STUDY.replace("F<=2", "F<=1") + "[starts]\na = { x = 1 }\n")
    return tmp_path / "s.toml"


def one_step(variance):
    return np.diff(norm.cdf([0, 0.5], 0.5, variance**0.5))[0]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1e3,2", [1000, 2]),
        ("1:3,7", [1, 2, 3, 7]),
        ("0.1:0.1:0.3", [0.1, 0.2, 0.3]),
        ("3:-1:2", [3, 2]),
        ("[2, 3],[4,5]", [[2, 3], [4, 5]]),
        ("npe, plant.py:step", ["npe", "plant.py:step"]),
        ('P=? [ F[1,2] "a,b" ],true,.5', ['P=? [ F[1,2] "a,b" ]', True, 0.5]),
        ("{ x = 1, y = 2 }", [{"x": 1, "y": 2}]),
    ],
)
def test_values_are_read_as_in_a_study_file(text, values):
    assert several_values_each([f"key={text}"]) == {"key": values}


@pytest.mark.parametrize("options", [["a"], ["a="], ["a..b=1"], ["a=1", "a=2"], ["a=1:0:2"], ["a=3:1"], ["a=0:1e99"]])
def test_bad_text_is_refused(options):
    with pytest.raises(InputError, match="--set"):
        several_values_each(options)


@pytest.mark.parametrize(
    ("option", "line"),
    [
        ("abstraction.sample=5", "[abstraction]\nsample = 5"),
        ("abstraction.method=np", '[abstraction]\nmethod = "np"'),
        ("abstraction.samples=-1", "[abstraction]\nsamples = -1"),
    ],
)
def test_a_wrong_key_or_value_gets_the_message_of_the_file(study_file, option, line):
    with pytest.raises(InputError) as by_option:
        Study.load(study_file).updated(**one_value_each([option]))
    study_file.write_text(study_file.read_text() + line)
    with pytest.raises(InputError) as by_file:
        Study.load(study_file)
    assert str(by_option.value) == str(by_file.value)


def test_each_row_holds_the_closed_form_and_a_failure_is_a_row(study_file, tmp_path):
    values = {"system.model.covariance": [0.25, -1, 1], "grid.cells": [4, 8]}
    frame = sweep(study_file, values, out=tmp_path / "out", export="prism", workers=1)
    assert list(frame.columns[:7]) == [*values, "property", "start", "lower", "upper", "guarantee"]
    assert frame["error"].astype(bool).tolist() == [False, False, True, True, False, False]
    assert "covariance" in frame["error"][2] and np.isnan(frame["lower"][2])
    for _, row in frame[frame["error"] == ""].iterrows():
        truth = one_step(row["system.model.covariance"])
        assert row["lower"] <= truth <= row["upper"] < row["lower"] + 1e-3 and row["guarantee"] == "sound"
        exported = tmp_path / "out" / row["model"]
        again = imdpbridge.check(exported, exported.with_suffix(".props"))
        assert len(again.lower) > row["grid.cells"]
    stored = pd.read_csv(tmp_path / "out" / "sweep.csv")
    assert np.allclose(stored["upper"], frame["upper"], rtol=1e-15, atol=0, equal_nan=True)
    pictures = {path.name for path in (tmp_path / "out").glob("*.png")}
    assert pictures == {"against-grid.cells.png", "against-system.model.covariance.png"}
    lower, upper = map(float, re.search(r"\$\[(.*), (.*)\]\$", (tmp_path / "out" / "sweep.tex").read_text()).groups())
    assert lower <= frame["lower"][0] and frame["upper"][0] <= upper


@pytest.mark.parametrize(
    "method", ["model", pytest.param("npe", marks=pytest.mark.slow), pytest.param("additive", marks=pytest.mark.slow)]
)
def test_horizons_share_one_run_and_agree_with_runs_of_their_own(method, monkeypatch):
    study = Study(**STEERED).updated(abstraction={"method": method, "samples": 3000, "bootstrap": 40, "budget": 1})
    steps, stepped = [], BellmanOperator._stepped
    monkeypatch.setattr(BellmanOperator, "_stepped", lambda own, function: steps.append(1) or stepped(own, function))
    frame = sweep(study, {"constants.k": range(12, 0, -1)}, workers=1)
    together = len(steps)
    for horizon in (1, 5, 12):
        exact = imdpbridge.run(Study(**STEERED).updated(constants={"k": horizon})).starts["a"]
        steps.clear()
        alone = imdpbridge.run(study.updated(constants={"k": horizon}), workers=1).starts["a"]
        row = frame[frame["constants.k"] == horizon].iloc[0]
        assert row["lower"] <= exact["upper"] and exact["lower"] <= row["upper"]
        assert row["width"] <= 1.5 * (alone["upper"] - alone["lower"]) + 1e-3
    # A horizon adds at most two steps to the one before. Apart they would take 6.5 times those of the longest.
    assert together <= 3 * len(steps)


@pytest.mark.parametrize(
    ("keys", "values", "runs"),
    [
        ({}, {"abstraction.samples": [100, 200], "constants.k": [1, 2]}, 1),
        ({}, {"property": ['Pmax=? [ X "goal" ]', 'Pmin=? [ X "goal" ]']}, 1),
        ({"property": "Pmax=? [ X x>=k ]"}, {"constants.k": [1, 2]}, 2),
        ({"regions": {"goal": "x >= k"}}, {"constants.k": [1, 2]}, 2),
    ],
)
def test_only_what_has_one_abstraction_is_run_together(keys, values, runs, monkeypatch):
    made, answered = [], sweeping.answered_on_examined
    monkeypatch.setattr(sweeping, "answered_on_examined", lambda *given: made.append(1) or answered(*given))
    frame = sweep(Study(**STEERED | keys), values, workers=1)
    assert len(made) == runs and frame["upper"].nunique() == 2


def test_a_property_that_fails_does_not_cost_those_beside_it():
    general = 'Pmax=? [ F ("goal" & (X F[3000,3000] !"goal")) ]'
    frame = sweep(Study(**STEERED), {"property": [general, 'Pmax=? [ X "goal" ]']}, workers=1)
    assert frame["error"].astype(bool).tolist() == [True, False] and frame["property"][0] == general


def test_with_no_start_the_row_is_for_a_uniform_one(small_study):
    (row,) = sweep(small_study, {"property": ['P=? [ X "goal" ]']}).itertuples()
    means = 0.5 * (np.arange(10_000) + 0.5) / 5000
    assert row.start == "(uniform)"
    assert row.lower <= np.mean(norm.cdf(0.5, means, 0.5) - norm.cdf(0, means, 0.5)) <= row.upper


@pytest.mark.slow
def test_an_interrupted_sweep_goes_on_and_gives_the_same_table(study_file, tmp_path, monkeypatch):
    values, made, outcomes_of = {"grid.cells": [2, 4, 8]}, [], sweeping.outcomes_of
    sweep(study_file, values, out=tmp_path / "whole", workers=1)

    def interrupted(group, **options):
        made.append(group[0].spec.keys["grid"]["cells"])
        if len(made) in (3, 6):
            raise KeyboardInterrupt
        return outcomes_of(group, **options)

    monkeypatch.setattr(sweeping, "outcomes_of", interrupted)
    for seed in (5, 1):
        with pytest.raises(KeyboardInterrupt):
            sweep(Study.load(study_file).updated(seed=seed), values, out=tmp_path / "parts", workers=1)
    sweep(study_file, values, out=tmp_path / "parts", workers=1)
    assert made == [2, 4, 8, 2, 4, 8, 8]
    assert (tmp_path / "parts" / "sweep.csv").read_bytes() == (tmp_path / "whole" / "sweep.csv").read_bytes()
    assert sorted(path.name for path in (tmp_path / "parts").iterdir()) == sorted(
        path.name for path in (tmp_path / "whole").iterdir()
    )


@pytest.mark.parametrize(("edited", "resumes"), [("plant.py", False), ("parts/gain.py", False), ("plot.py", True)])
def test_a_sweep_starts_again_if_code_that_it_runs_has_changed(study_file, tmp_path, monkeypatch, edited, resumes):
    (tmp_path / "parts").mkdir()
    code = {"plant.py": "import motor", "motor.py": "from parts.gain import *", "parts/gain.py": "", "plot.py": ""}
    for name, text in code.items():
        (tmp_path / name).write_text(text)
    study, made = Study.load(study_file).updated(system={"simulator": "plant.py:step"}), []

    def interrupted(group, **options):
        made.append(group[0].spec.keys["seed"])
        if made[-1] == 2:
            raise KeyboardInterrupt
        return [sweeping.Answered({1: [{"lower": 0.0, "upper": 1.0}]})]

    monkeypatch.setattr(sweeping, "outcomes_of", interrupted)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            sweep(study, {"seed": [1, 2]}, out=tmp_path / "out", workers=1)
        (tmp_path / edited).write_text(f"{code[edited]}\ngain = 2")
    assert made == ([1, 2, 2] if resumes else [1, 2, 1, 2])


def test_users_text_stays_text(tmp_path):
    name = "=a&b_<i>$%"
    sweep(
        Study(**STEERED | {"starts": {"a": {"x": 0}}}),
        {"property": [f'"{name}": Pmax=? [ X "goal" ]', "=1+1"]},
        out=tmp_path,
    )
    rows = list(csv.DictReader((tmp_path / "sweep.csv").open()))
    assert [row["property"][:2] for row in rows] == ["'=", "'="]
    assert r"=a\&b\_\textless{}i\textgreater{}\$\%" in (tmp_path / "sweep.tex").read_text()
    assert "<i>" not in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("values", [{}, {"seed": []}, {"seed": 3}, {"sed": [1]}, {"seed": range(200), "x": range(200)}])
def test_a_sweep_that_cannot_start_says_why(study_file, values):
    with pytest.raises(InputError):
        sweep(study_file, values)


@pytest.mark.slow
def test_the_command_on_cores_and_on_a_cluster_gives_one_table(study_file, command, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = "--set", "abstraction.method=model,npe", "--set", "abstraction.samples=1e3,2e3"
    printed = json.loads(command("sweep", study_file, *options, "--workers", 2, "--json").stdout)
    assert (tmp_path / "results" / "s-sweep" / "report.html").exists()
    values = {"abstraction.method": ["model", "npe"], "abstraction.samples": [1000, 2000]}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster:
        frame = sweep(study_file, values, cluster=cluster)
    assert [row["upper"] for row in printed["rows"]] == pytest.approx(frame["upper"].tolist(), abs=1e-9)
    assert [row["samples"] for row in printed["rows"]] == [None, None, 1000, 2000]


@pytest.mark.slow
def test_every_command_that_takes_a_study_takes_set(study_file, command):
    start = json.loads(command("run", study_file, "--set", "system.model.covariance=1", "--json").stdout)["starts"]["a"]
    assert start["lower"] <= one_step(1) <= start["upper"]
    assert "9 states" in command("build", study_file, "-o", "m.umb", "--set", "grid.cells=8").stdout
    for name in ("compare", "lipschitz"):
        assert "sed is not a key of a study" in command(name, study_file, "--set", "sed=1", status=2).stderr
