"""A result of each kind, and exports in each format, as releases stored them, open whole."""

import csv
import json

import contents
import numpy as np
import pytest
from conftest import DATA
from contents import holds_all_of

from imdpbridge import Result, Strategy, check, load_model

VALUES = {path.parent.name: json.loads(path.read_text()) for path in sorted(DATA.glob("version-*/values.json"))}
RESULTS = [(release, name) for release, values in VALUES.items() for name in values["results"]]
ROUND_OFF = 1e-12


def saved(release, name):
    return DATA / release / "saved" / name


def written(release, name):
    return json.loads((saved(release, name) / "result.json").read_text())


def columns_in(folder):
    with (folder / "cells.csv").open(newline="") as file:
        return {name: cells for name, *cells in zip(*csv.reader(file), strict=True)}


def require_whole(result, release, name):
    assert holds_all_of(result.to_dict(), written(release, name))
    assert holds_all_of(contents.of_result(result), VALUES[release]["results"][name], ROUND_OFF)
    assert result.guarantee in repr(result)


def test_the_records_have_each_kind_of_file():
    def versions(pattern):
        return {json.loads(path.read_text())["version"] for path in DATA.glob(f"version-*/saved/*/{pattern}")}

    assert versions("*.grid.json") == {1, 2, 3, 4, 5, 6}
    assert versions("result.json") == versions("strategy.json") == {1, 2, 3}
    assert {written(*result)["sharpening"].get("by") for result in RESULTS} >= {"polynomials", "planes", "runs"}
    assert {path.stem for path in DATA.glob("version-4/saved/*/*.npz")} >= {"sharpened", "kernel", "networks"}


@pytest.mark.parametrize(("release", "name"), RESULTS)
@pytest.mark.slow
def test_a_result_loads_whole_and_can_be_saved_again(release, name, tmp_path):
    result = Result.load(saved(release, name))
    require_whole(result, release, name)
    result.save(tmp_path)
    require_whole(Result.load(tmp_path), release, name)
    assert holds_all_of(columns_in(tmp_path), columns_in(saved(release, name)))


@pytest.mark.parametrize(("release", "name"), [one for one in RESULTS if (saved(*one) / "strategy.json").exists()])
def test_a_strategy_loads_by_itself(release, name):
    strategy = Strategy.load(saved(release, name) / "strategy.json")
    assert contents.of_strategy(strategy) == VALUES[release]["results"][name]["strategy"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["network", "long-run", "log"])
def test_a_result_is_asked_again_without_the_files_that_its_study_named(name):
    stored = Result.load(saved("version-4", name))
    parts = stored, *stored.further
    asked = stored.ask([part.property for part in parts], workers=1)
    for new, old in zip((asked, *asked.further), parts, strict=True):
        assert new.guarantee == old.guarantee
        assert (old.lower - 1e-4 <= new.lower).all() and (new.upper <= old.upper + 1e-4).all()


@pytest.mark.parametrize("suffix", ["umb", "tra", "drn", "prism"])
@pytest.mark.parametrize("name", ["exits", "inputs", "staged"])
@pytest.mark.parametrize("release", VALUES)
def test_an_export_loads_with_its_rows_and_values(release, name, suffix):
    model, values = load_model(DATA / release / "exports" / name / f"model.{suffix}"), VALUES[release]
    assert holds_all_of(contents.of_model(model), values["results"][name]["model"], ROUND_OFF)
    assert holds_all_of(contents.checked(model), values["checked"][name], 1e-6)
    if (release, name) != ("version-4", "staged"):  # A model of second order gives no strategy.
        controls = check(model, model.properties[0]).strategy.control(contents.inner_points(model.grid))
        assert controls.shape == np.shape(values["results"][name]["strategy"]["control"][0])


def test_no_guarantee_is_claimed_for_a_model_that_was_stored_without_one():
    model = load_model(saved("version-2", "exits") / "model.umb")
    bounds = check(model, model.properties[0], checker="bundled")
    assert model.guarantee is bounds.guarantee is bounds.to_dict()["guarantee"] is None
    assert "not recorded" in repr(bounds)
