"""Exits, inputs, stages and sharpened bounds, as the second release stored them, open whole."""

import csv
import json

import contents
import numpy as np
import pytest
from conftest import DATA
from contents import holds_all_of

from imdpbridge import Result, Strategy, check, load_model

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


def test_no_guarantee_is_claimed_for_a_model_that_was_stored_without_one():
    model = load_model(STORED / "saved" / "exits" / "model.umb")
    bounds = check(model, model.properties[0], checker="bundled")
    assert model.guarantee is bounds.guarantee is bounds.to_dict()["guarantee"] is None
    assert "not recorded" in repr(bounds)
