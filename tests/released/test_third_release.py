"""Modes, rewards, memory, estimated kernels and sweeps, as the third release stored them, open whole."""

import csv
import json
import shutil

import contents
import numpy as np
import pytest
from conftest import DATA, slow_except
from contents import holds_all_of

from imdpbridge import Result, Strategy, Study, sweep

STORED = DATA / "version-3"
RECORDED = json.loads((STORED / "answers.json").read_text())
RESULTS, SWEEP = RECORDED["results"], RECORDED["sweep"]
ROUND_OFF = 1e-12
# Refining may stop anywhere within its finest precision.
PRECISION = 1e-4


def written(name):
    return json.loads((STORED / "saved" / name / "result.json").read_text())


def columns_in(table):
    with table.open(newline="") as file:
        return {name: cells for name, *cells in zip(*csv.reader(file), strict=True)}


def require_whole(result, name):
    assert holds_all_of(result.to_dict(), written(name))
    assert holds_all_of(contents.of_result(result), RESULTS[name]["contents"], ROUND_OFF)
    assert result.guarantee in repr(result)


def require_as_tight(new, old):
    (lower, upper), (old_lower, old_upper) = np.array(new), np.array(old)
    assert (old_lower - PRECISION <= lower).all() and (lower <= upper).all() and (upper <= old_upper + PRECISION).all()


def test_the_record_has_each_kind_of_file():
    assert {path.parent.name for path in STORED.glob("saved/*/kernel.npz")} == {"npe", "additive"}
    assert written("modes")["version"] == 3 and RESULTS["modes"]["contents"]["strategy"]["memories"] > 1
    assert "outside" not in RESULTS["leaving"]["study"] and written("leaving")["leaving"][1] > 0.5


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_loads_whole(name):
    require_whole(Result.load(STORED / "saved" / name), name)
    strategy = Strategy.load(STORED / "saved" / name / "strategy.json")
    assert holds_all_of(contents.of_strategy(strategy), RESULTS[name]["contents"]["strategy"])


@pytest.mark.parametrize("name", slow_except(RESULTS, "modes"))
def test_a_result_s_model_has_the_values_that_it_had(name):
    model = Result.load(STORED / "saved" / name).model
    assert holds_all_of(contents.checked(model), RESULTS[name]["checked"], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["modes", "npe", "additive"])
def test_a_result_can_be_saved_again(name, tmp_path):
    Result.load(STORED / "saved" / name).save(tmp_path)
    require_whole(Result.load(tmp_path), name)
    assert holds_all_of(columns_in(tmp_path / "cells.csv"), columns_in(STORED / "saved" / name / "cells.csv"))
    for kernel in (STORED / "saved" / name).glob("kernel.npz"):
        with np.load(kernel) as old, np.load(tmp_path / kernel.name) as new:
            assert all(np.array_equal(new[key], old[key]) for key in old.keys() - {"version", "about"})


@pytest.mark.parametrize("name", slow_except(RESULTS, "additive"))
def test_asking_gives_what_it_gave_or_tighter(name):
    """So a run that leaves still stops, as it did in a study that did not state `outside`."""
    asked = RESULTS[name]["asked"]
    result = Result.load(STORED / "saved" / name).ask([old["property"] for old in asked], workers=1)
    for new, old in zip((result, *result.further), asked, strict=True):
        assert new.guarantee == old["guarantee"]
        require_as_tight([new.lower, new.upper], old["cells"])
        require_as_tight(new.at(contents.inner_points(new.grid)), old["points"])


@pytest.mark.slow
def test_a_stored_game_still_guarantees_what_it_did():
    """Only its lower end was a bound on the system."""
    stored = Result.load(STORED / "saved" / "range")
    assert (stored.ask(stored.property, workers=1).lower >= stored.lower - PRECISION).all()


@pytest.mark.slow
@pytest.mark.parametrize("state", ["finished", "interrupted"])
def test_a_sweep_goes_on_in_a_stored_folder(state, tmp_path):
    out = shutil.copytree(STORED / "sweeps" / state, tmp_path / "out")
    frame = sweep(Study(**SWEEP["study"], outside="absorbing"), SWEEP["values"], out=out, workers=1)
    old = columns_in(STORED / "sweeps" / "finished" / "sweep.csv")
    new, (lower, upper) = columns_in(out / "sweep.csv"), (np.array(old.pop(end), float) for end in ("lower", "upper"))
    require_as_tight([frame["lower"], frame["upper"]], [lower, upper])
    assert holds_all_of(new, {name: cells for name, cells in old.items() if name != "width"})
    assert not (out / ".imdpbridge-sweep").exists()


@pytest.mark.slow
def test_an_interrupted_sweep_takes_up_no_row_that_meant_something_else(tmp_path):
    out = shutil.copytree(STORED / "sweeps" / "interrupted", tmp_path / "out")
    resumed, fresh = (sweep(Study(**SWEEP["study"]), SWEEP["values"], out=own, workers=1) for own in (out, None))
    assert np.allclose(resumed[["lower", "upper"]], fresh[["lower", "upper"]], rtol=0, atol=PRECISION)
