"""What was stored with a release opens whole."""

import csv
import json
import shutil

import numpy as np
import pytest
from conftest import DATA, needs_storm
from contents import holds_all_of

from imdpbridge import Result, Strategy, check, load_model, run


@pytest.fixture(params=["version-1", "version-2", "version-4"])
def stored(request):
    return DATA / request.param


@pytest.fixture
def written(stored):
    return json.loads((stored / "run" / "result.json").read_text())


@pytest.mark.slow
def test_a_result_folder_loads_whole_and_can_be_saved_again(stored, written, tmp_path):
    result = Result.load(stored / "run")
    assert holds_all_of(result.to_dict(), written)
    with (stored / "run" / "cells.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert result.strategy.control(result.grid.centres).tolist() == [row["action"] for row in rows]
    assert result.further[0].upper.tolist() == [float(row["upper_2"]) for row in rows]
    assert Strategy.load(stored / "run" / "strategy_2.json").stationary
    result.save(tmp_path)
    assert Result.load(tmp_path).to_dict() == result.to_dict()
    assert "asymptotic" in repr(result)


@pytest.mark.slow
def test_a_new_run_may_replace_a_stored_folder(stored, tmp_path):
    out = shutil.copytree(stored / "run", tmp_path / "out")
    run(out / "study.toml", out=out, method="model")
    assert Result.load(out).method == "model"


@pytest.mark.parametrize("suffix", ["umb", "tra", "drn", pytest.param("prism", marks=needs_storm)])
def test_an_export_loads_with_its_grid_names_and_values(stored, written, suffix):
    model = load_model(stored / suffix / f"model.{suffix}")
    assert (model.grid.axes, model.grid.shape, list(model.cut)) == (("x", "y"), (4, 2), ["goal"])
    assert (sorted(model.actions_of(0)), list(model.regions)) == (["go left", "max"], ["goal", "living room"])
    assert np.flatnonzero(model.unknown).tolist() == [9 if stored.name == "version-4" else 8]  # It follows `outside`.
    first = check(model, model.properties, checker="bundled")
    for bounds, old, tolerance in ((first, written, 1e-12), (first.further[0], written["further"][0], 1e-6)):
        assert bounds.lower[:8] == pytest.approx(old["imdp_lower"], abs=tolerance)
        assert bounds.upper[:8] == pytest.approx(old["imdp_upper"], abs=tolerance)
