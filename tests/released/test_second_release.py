"""Exits, inputs, stages, sharpened bounds and adapters, as the second release stored them, open whole."""

import csv
import json
import pickle
import shutil

import contents
import numpy as np
import plants
import pytest
from conftest import DATA
from contents import holds_all_of

from imdpbridge import Result, Strategy, Study, build, check, load_model, run

STORED = DATA / "version-2"
VALUES = json.loads((STORED / "values.json").read_text())
STUDIES = json.loads((STORED / "studies.json").read_text())["results"]
ROUND_OFF = 1e-12


def written(name, file="result.json"):
    return json.loads((STORED / "saved" / name / file).read_text())


def columns_in(folder):
    with (folder / "cells.csv").open(newline="") as file:
        return {name: cells for name, *cells in zip(*csv.reader(file), strict=True)}


def require_whole(result, name):
    assert holds_all_of(result.to_dict(), written(name))
    assert holds_all_of(contents.of_result(result), VALUES["results"][name], ROUND_OFF)
    assert result.guarantee in repr(result)


def test_the_record_has_each_kind_of_file():
    def versions(pattern):
        return {json.loads(path.read_text())["version"] for path in STORED.glob(f"saved/*/{pattern}")}

    assert versions("*.grid.json") == {1, 2, 3}
    assert versions("result.json") == versions("strategy.json") == {1, 2}
    assert {written(name)["sharpening"]["by"] for name in STUDIES} == {"polynomials", "planes", "runs"}
    assert all((STORED / "saved" / name / "sharpened.npz").exists() for name in STUDIES)


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.slow
def test_a_result_loads_whole_and_can_be_saved_again(name, tmp_path):
    result = Result.load(STORED / "saved" / name)
    require_whole(result, name)
    result.save(tmp_path)
    require_whole(Result.load(tmp_path), name)
    assert holds_all_of(columns_in(tmp_path), columns_in(STORED / "saved" / name))


@pytest.mark.parametrize("name", [name for name in STUDIES if VALUES["results"][name]["strategy"]])
def test_a_strategy_loads_by_itself(name):
    strategy = Strategy.load(STORED / "saved" / name / "strategy.json")
    assert contents.of_strategy(strategy) == VALUES["results"][name]["strategy"]


@pytest.mark.parametrize("suffix", ["umb", "tra", "drn", "prism"])
@pytest.mark.parametrize("name", ["exits", "inputs", "staged"])
def test_an_export_loads_with_its_rows_and_values(name, suffix):
    model = load_model(STORED / "exports" / name / f"model.{suffix}")
    assert holds_all_of(contents.of_model(model), VALUES["results"][name]["model"], ROUND_OFF)
    assert holds_all_of(contents.checked(model), VALUES["checked"][name], 1e-6)
    controls = check(model, model.properties[0], checker="bundled").strategy.control(contents.inner_points(model.grid))
    assert controls.shape == np.shape(VALUES["results"][name]["strategy"]["control"][0])


def test_no_guarantee_is_claimed_for_a_model_that_was_stored_without_one(objects):
    for model in (load_model(STORED / "saved" / "exits" / "model.umb"), objects["results"]["exits"].model):
        bounds = check(model, model.properties[0], checker="bundled")
        assert model.guarantee is bounds.guarantee is bounds.to_dict()["guarantee"] is None
        assert "not recorded" in repr(bounds)
    assert objects["bounds"].guarantee is objects["mapped"].guarantee is None


def unpickled(file, request):
    loaded = pickle.loads((STORED / file).read_bytes())
    return loaded if request.param == "as released" else pickle.loads(pickle.dumps(loaded))


@pytest.fixture(params=["as released", "pickled again"])
def objects(request):
    return unpickled("objects.pickle", request)


@pytest.fixture(params=["as released", "pickled again"])
def adapters(request):
    return unpickled("adapters.pickle", request)


@pytest.fixture
def beside_the_plants(tmp_path, monkeypatch):
    shutil.copy(plants.__file__, tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", STUDIES)
def test_a_pickled_result_is_whole(objects, name):
    result = objects["results"][name]
    require_whole(result, name)
    assert result.model is None or holds_all_of(contents.checked(result.model), VALUES["checked"][name], 1e-6)


def test_a_pickled_result_can_be_saved(objects, tmp_path):
    objects["results"]["inputs"].save(tmp_path)
    require_whole(Result.load(tmp_path), "inputs")


def test_other_pickled_answers_say_what_they_said(objects):
    for name, old in VALUES["dicts"].items():
        assert holds_all_of(objects[name].to_dict(), old, ROUND_OFF) and repr(objects[name]), name
    assert check(objects["program"], "P=? [ X n=1 ]", checker="bundled").lower[0] == pytest.approx(0.4)


@pytest.mark.parametrize("source", ["a model", "a stated mean", "an angle", "a closed loop"])
def test_a_pickled_lipschitz_estimate_can_sample_its_system_again(objects, source, beside_the_plants):
    assert objects[f"lipschitz from {source}"].figure("density").axes


@pytest.mark.parametrize("name", STUDIES)
def test_a_pickled_study_runs_as_its_keys_do(objects, name, beside_the_plants):
    studies = objects["studies"][name], Study(**STUDIES[name])
    again, fresh = (run(study, sharpen=False, checker="bundled").to_dict() | {"timings": None} for study in studies)
    assert again == fresh


def test_pickled_adapters_take_the_same_steps(adapters):
    steps = contents.steps_of(adapters["one at a time"], [[0.1], [0.2]], np.ones((2, 1)))
    assert holds_all_of(steps, VALUES["steps"]["one at a time"], ROUND_OFF)
    for name in ("gymnasium", "used gymnasium"):
        steps = contents.steps_of(adapters[name], [[0.1, 0.2]], np.ones((1, 1)))
        assert holds_all_of(steps, VALUES["steps"]["gymnasium"], 1e-6)  # Its actions are in single precision.


def test_pickled_studies_that_hold_adapters_build(adapters):
    assert build(adapters["controlled study"]).grid.shape == (4,)
    assert {"torque=-2", "torque=2"} <= set(build(adapters["gymnasium study"]).actions)
