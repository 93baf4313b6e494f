"""`check`, `export` and `map` say what a model's numbers are worth on the real system."""

import json
import pickle
import subprocess
import sys
import tarfile

import numpy as np
import pytest
from conftest import needs_storm
from scipy.signal import lfilter

from exporters import grid_file
from imdpbridge import (
    IMDP,
    InputError,
    Result,
    Study,
    build,
    check,
    compare,
    export,
    load_model,
    map_values,
    run,
    save_model,
)

REACH, EVER = 'P=? [ F<=2 "goal" ]', 'P=? [ F "goal" ]'
SUFFIXES = ["umb", "tra", "drn", "prism"]
STATED = {"A": 0.5, "covariance": 0.25}
COUNTED = {"method": "empirical", "samples": 4000, "confidence": 0.9}
FITTED = {"method": "npe", "samples": 1000}


def step(x, action, rng):
    return 0.5 * x + 0.5 * rng.standard_normal(x.shape)


def study(**keys):
    line = {"state": {"x": [-2, 2]}, "grid": {"cells": 4}, "regions": {"goal": {"x": [1, 2]}}}
    return Study(**{"property": REACH, **line, "system": {"model": STATED}} | keys)


def summary(thing):
    return " ".join(repr(thing).split())


def edit_grid_file(path, **keys):
    file = path.with_suffix(".grid.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | keys))


@pytest.fixture(scope="module")
def sound():
    return build(study())


@pytest.fixture(scope="module")
def counted():
    return build(study(abstraction=COUNTED, lipschitz={"bound": 0.5}))


@pytest.fixture(scope="module")
def estimated():
    return build(study(abstraction=FITTED | {"bootstrap": 0}))


@pytest.mark.parametrize(
    ("keys", "guarantee", "words"),
    [
        ({"outside": "absorbing"}, "sound", "Assumes The system is exactly the stated model. A run stops"),
        ({"abstraction": {"form": "staged"}, "outside": "unknown"}, "sound", "Nothing is assumed of a run"),
        ({"abstraction": COUNTED, "lipschitz": {"variation": 0.4}}, "confidence", "confidence at 0.9: "),
        ({"abstraction": COUNTED, "lipschitz": {"samples": 2000, "repeats": 1}}, "asymptotic", "an estimated"),
        ({"abstraction": COUNTED, "lipschitz": {"variation": 1e-6}}, "estimate", "do not bear out"),
        ({"abstraction": COUNTED | {"rule": "chebyshev"}, "lipschitz": {"bound": 0.5}}, "estimate", "one at a time"),
        ({"abstraction": FITTED}, "asymptotic", "asymptotic at 0.95: "),
        ({"abstraction": FITTED | {"bootstrap": 0}}, "estimate", "no sampling error"),
    ],
)
def test_each_method_gives_its_model_a_guarantee_and_check_tells_it(keys, guarantee, words):
    model = build(study(**keys))
    bounds = check(model, REACH, checker="bundled")
    assert model.guarantee == bounds.guarantee == bounds.to_dict()["guarantee"] == guarantee
    assert f"Guarantee {guarantee}" in summary(bounds) and words in summary(bounds)


@pytest.mark.slow
def test_an_npe_run_has_more_of_a_guarantee_than_a_staged_model_with_no_smooth_density(tmp_path, command, monkeypatch):
    monkeypatch.setattr("abstraction.discretise.staged.estimate.SmoothedAxis.of", lambda *given: None)
    result = run(study(abstraction=FITTED | {"bootstrap": 20, "form": "staged"}), out=tmp_path, sharpen=False)
    assert (result.guarantee, result.model.guarantee) == ("asymptotic", "estimate")
    told = json.loads(command("check", "model.umb", REACH, EVER, "--json").stdout)
    assert told["certified"] and told["guarantee"] == told["further"][0]["guarantee"] == "estimate"
    assert "imdpbridge run" in told["guarantee_reason"]
    assert "estimate: " in command("export", "model.umb", "-o", "other.drn").stderr
    (tmp_path / "values.txt").write_text("0.5\n" * result.model.states)
    assert "Guarantee  estimate: " in command("map", "model.umb", "values.txt", "--out", "map").stdout


@pytest.mark.parametrize("write", [save_model, export])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_it_survives_each_format_and_lifted_zeros(counted, suffix, write, tmp_path):
    assert counted.row(0)[0].min() == 0
    write(counted, path := tmp_path / f"model.{suffix}")
    old, new = (check(model, REACH, checker="bundled").to_dict() for model in (counted, path))
    assert (new["guarantee"], new["confidence"], new["warnings"]) == ("confidence", 0.9, [])
    assert (new["guarantee_reason"], new["assumptions"]) == (old["guarantee_reason"], old["assumptions"])
    assert json.loads(path.with_suffix(".grid.json").read_text())["version"] == 1


def test_it_survives_a_pickle_and_a_new_condition(sound):
    bounds = check(pickle.loads(pickle.dumps(sound)), "filter(max, P=? [ X x>0.5 ])", checker="bundled")
    assert "Guarantee sound" in summary(pickle.loads(pickle.dumps(bounds)))


def test_a_model_with_no_grid_says_nothing_of_a_system(sound, tmp_path):
    save_model(sound, tmp_path / "bare.drn")
    (tmp_path / "bare.grid.json").unlink()
    export(IMDP.from_rows([{"": {0: (1, 1)}}], {"goal": [0]}), tmp_path / "own.drn", REACH)
    assert not any("uarantee" in path.read_text() for path in tmp_path.glob("own.*"))
    for model in map(load_model, (tmp_path / "bare.drn", tmp_path / "own.drn")):
        bounds, mapped = check(model, REACH, checker="bundled"), map_values(model, np.zeros(model.states))
        assert model.guarantee is bounds.guarantee is mapped.guarantee is None
        assert "guarantee" not in bounds.to_dict() and "Guarantee" not in repr(bounds) + repr(mapped)


def test_a_model_does_not_get_the_guarantee_of_another_that_shares_its_grid_file(sound, estimated, tmp_path):
    export(estimated, tmp_path / "model.drn")
    save_model(sound, tmp_path / "model.umb")
    stale = check(tmp_path / "model.drn", REACH, checker="bundled")
    assert stale.guarantee is None and "other intervals" in stale.warnings[0] and "not recorded" in summary(stale)
    assert load_model(tmp_path / "model.umb").guarantee == "sound"


def test_an_edited_interval_costs_the_guarantee(sound, tmp_path):
    save_model(sound, path := tmp_path / "model.drn")
    upper = float(sound.row(1)[1][2])
    path.write_text(path.read_text().replace(f"{upper!r}]", f"{upper - 1e-6!r}]", 1))
    assert load_model(path).guarantee is None


def test_a_large_model_is_told_apart_by_some_of_its_states(sound, estimated, tmp_path, monkeypatch):
    monkeypatch.setattr(grid_file, "_MOST_ENTRIES", 10)
    save_model(estimated, tmp_path / "model.drn")
    save_model(sound, tmp_path / "model.umb")
    monkeypatch.undo()
    assert json.loads((tmp_path / "model.grid.json").read_text())["checksum"]["stride"] > 1
    assert [load_model(tmp_path / f"model.{suffix}").guarantee for suffix in ("umb", "drn")] == ["sound", None]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"guarantee": "certain"}, "its guarantee 'certain' is not one of"),
        ({"confidence": None}, "its confidence must be"),
        ({"confidence": "high"}, "its confidence must be"),
        ({"checksum": {"stride": 0, "sum": 1}}, "the stride"),
        ({"checksum": {"stride": 10**30, "sum": "x"}}, "malformed"),
        ({"assumptions": 3}, "malformed"),
    ],
)
def test_a_damaged_guarantee_is_refused(counted, keys, cause, tmp_path):
    save_model(counted, path := tmp_path / "model.umb")
    edit_grid_file(path, **keys)
    with pytest.raises(InputError, match=rf"model\.grid\.json: .*{cause}"):
        load_model(path)


def test_a_query_that_names_both_directions_encloses_nothing_of_the_system(sound):
    asked = ['Pmaxmin=? [ X "goal" ]', 'P=? [ X (Pminmin=? [ X "goal" ])>=0.1 ]', 'Pmax=? [ X "goal" ]', EVER]
    first = check(sound, asked, checker="bundled")
    assert [bounds.guarantee for bounds in (first, *first.further)] == ["estimate", "estimate", "sound", "sound"]
    assert "both directions" in first.to_dict()["guarantee_reason"]


@needs_storm
def test_an_uncertified_value_is_an_estimate(sound):
    first = check(sound, [REACH, EVER], checker="storm")
    assert (first.guarantee, first.further[0].guarantee) == ("sound", "estimate")


def test_mapped_values_are_an_estimate_that_names_the_guarantee_of_the_model(counted):
    mapped = map_values(counted, np.zeros(counted.states))
    assert mapped.guarantee == "estimate" and "The model's guarantee, confidence at 0.9, holds" in summary(mapped)


@pytest.mark.slow
def test_simulation_that_contradicts_a_run_withdraws_the_guarantee_of_its_model(tmp_path):
    wrong = {"model": STATED | {"b": 1}, "simulator": step}
    keys = {"property": [REACH, EVER], "starts": {"middle": {"x": 0}}, "abstraction": {"start_runs": 1000}}
    assert run(study(**keys), sharpen=False).model.guarantee == "sound"
    result = run(study(**keys, system=wrong), method="model", out=tmp_path, sharpen=False)
    for one in (result, result.further[0], Result.load(tmp_path)):
        assert one.guarantee == one.model.guarantee == "estimate"
    assert "withdrew its guarantee" in summary(check(tmp_path / "model.umb", REACH, checker="bundled"))


def test_whole_runs_that_contradict_the_variation_withdraw_it():
    few = study(abstraction=COUNTED | {"samples": 40, "run_steps": 1e5}, lipschitz={"variation": 1e-3})
    assert build(few).guarantee == "confidence" and run(few).model.guarantee == "estimate"


@pytest.mark.slow
@pytest.mark.parametrize(("coefficients", "guarantee"), [([1, -0.5], "confidence"), ([1, -0.2, -0.6], "estimate")])
def test_a_log_with_memory_withdraws_it(coefficients, guarantee, tmp_path):
    readings = lfilter([0.5], coefficients, np.random.default_rng(0).standard_normal(3000))
    keys = {"method": "empirical", "bootstrap": 20, "sharpen": False, "history": 0}
    logged = study(system={"data": {"x": readings}}, abstraction=keys, lipschitz={"bound": 2})
    build(logged, output=tmp_path / "model.umb")
    models = [load_model(tmp_path / "model.umb"), run(logged).model, compare(logged).results["empirical"].model]
    assert [model.guarantee for model in models] == [guarantee] * 3


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_each_file_of_an_export_states_it(counted, suffix, tmp_path):
    export(counted, tmp_path / f"model.{suffix}")
    for path in tmp_path.iterdir():
        if path.suffix == ".umb":
            with tarfile.open(path) as archive:
                text = json.load(archive.extractfile("index.json"))["model-data"]["comment"]
        elif path.suffix in (".prism", ".drn", ".props", ".py"):
            text = path.read_text()[:1000]
        else:
            continue
        assert "Guarantee on the real system: confidence at 0.9: " in text and "Assumes: " in text, path.name


def test_an_exported_property_that_is_worth_less_than_its_model_says_so(sound, tmp_path):
    export(sound, tmp_path / "model.prism", [REACH, EVER, 'Pmaxmin=? [ X "goal" ]'])
    for name in ("model.props", "model.storm.props"):
        _, *parts = (tmp_path / name).read_text().split("\n\n")
        assert ["Guarantee of this property: estimate" in part for part in parts] == [False, True, True]


@needs_storm
@pytest.mark.parametrize("suffix", ["umb", "drn", "prism"])
def test_storm_loads_the_header_and_text_stays_text(sound, suffix, tmp_path):
    save_model(sound, stored := tmp_path / "stored.umb")
    texts = ["one\nraise SystemExit(3)\r@model", 'coding: nothing; "$x" */ \\', "transitions: 1", "größe \u2028"]
    edit_grid_file(stored, guarantee_reason=texts[1], assumptions=texts)
    export(stored, path := tmp_path / f"model.{suffix}")
    subprocess.run([sys.executable, tmp_path / "model.storm.py"], check=True)
    bounds = check(path, REACH, checker="bundled")
    assert map_values(path, tmp_path / "model.storm.json").columns["value"] == pytest.approx(bounds.lower)
    assert bounds.to_dict()["assumptions"] == texts
