"""Discrete axes in studies, results, exports and figures."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from conftest import EVERY_CHECKER, PRISM, needs_prism, needs_storm
from hybrids import MACHINE

from imdpbridge import InputError, Result, Strategy, Study, check, compare, export, load_model, run, save_model

STATE = {"pump": {"values": ["off", "on"]}, "x": [0, 2], "gear": {"values": [-1, 2, 4]}}
MODEL = {
    "next": {
        "x": "0.5 * x + 0.1 * gear + 0.4 * pump",
        "pump": {"start": "on", "stop": "off"},
        "gear": "x < 1 ? 2 : gear",
    },
    "covariance": 0.04,
}
KEYS = {
    "property": ['Pmax=? [ F<=2 "high" ]', 'Pmax=? [ F ("high" & (F pump=off & x<0.5)) ]'],
    "state": STATE,
    "grid": {"cells": 4},
    "regions": {"high": {"x": [1, 2], "pump": "on", "gear": [2, 4]}},
    "starts": {"one": {"pump": "off", "x": 0.2, "gear": -1}, "any": {"pump": [0, 1], "x": 0.2, "gear": -1}},
    "system": {"model": MODEL},
    "abstraction": {"budget": 0.05, "start_runs": 1000},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    run(Study(**KEYS), out=(out := tmp_path_factory.mktemp("modes")), checker="bundled")
    return out


@pytest.mark.slow
def test_a_cell_is_one_value_and_a_name_is_its_position(folder):
    result, rows = Result.load(folder), list(csv.DictReader((folder / "cells.csv").open()))
    assert result.grid.shape == (2, 4, 3) and result.guarantee == "sound"
    assert all(row["pump_low"] == row["pump_high"] and row["gear_low"] == row["gear_high"] for row in rows)
    assert [float(row["gear_low"]) for row in rows[:3]] == [-1, 2, 4]
    assert result.model.labels["high"].sum() == 4 and not result.model.cut.get("high", np.zeros(1)).any()
    assert np.array_equal(result.at(["off", 0.2, -1]), result.at([0, 0.2, -1]))
    both = result.at([[0, 0.2, -1], [1, 0.2, -1]])
    assert [result.starts["any"][end] for end in ("lower", "upper")] == pytest.approx([both[0].min(), both[1].max()])
    with pytest.raises(InputError, match="gear: that axis has no value 3"):
        result.at([0, 0.2, 3])
    stored = [json.loads((folder / name).read_text()) for name in ("result.json", "strategy.json", "model.grid.json")]
    assert [one["version"] for one in stored] == [3, 3, 4] and stored[0]["axes"][0]["values"] == ["off", "on"]


@pytest.mark.slow
def test_strategies_take_the_names_of_modes(folder):
    assert Strategy.load(folder / "strategy.json")(["off", 0.9, 4]) == "start"
    controller = Strategy.load(folder / "strategy_2.json").start()
    assert [controller(state) for state in (["on", 0.9, 2], ["on", 1.5, 2])] == ["start", "stop"]


@pytest.mark.slow
def test_figures_have_a_panel_for_each_mode(folder):
    result = Result.load(folder)
    for kind in ("bounds", "strategy"):
        titles = [panel.get_title() for panel in result.figure(kind).axes]
        assert titles == [f"pump = {pump}\ngear = {gear}" for pump in ("off", "on") for gear in (-1, 2, 4)]
    assert len(result.figure(at={"pump": "on"}).axes) == 3


@pytest.mark.parametrize("checker", EVERY_CHECKER)
@pytest.mark.parametrize("suffix", [".prism", ".drn"])
@pytest.mark.slow
def test_an_export_is_checked_by_the_names_of_its_modes(folder, tmp_path, suffix, checker):
    result = Result.load(folder)
    save_model(result.model, path := tmp_path / f"m{suffix}")
    found = check(path, "Pmax=? [ F<=2 x>=1 & x<=2 & pump=on & gear>=2 ]", checker=checker)
    assert found.lower[:24] == pytest.approx(result.imdp_lower, abs=1e-6) and load_model(path).grid.shape == (2, 4, 3)


@needs_storm
@pytest.mark.slow
def test_storm_reads_a_mode_as_a_variable_and_its_values_come_back(folder, tmp_path):
    import stormpy

    result, asked = Result.load(folder), 'Pmax=? [ F<=2 "high" ]'
    export(result.model, tmp_path / "m.prism", asked)
    options = stormpy.BuilderOptions(build_full=True)
    options.set_build_state_valuations(True)
    program = stormpy.parse_prism_program(str(tmp_path / "m.prism"))
    valuations = stormpy.build_model[stormpy.Interval](program, options=options).state_valuations
    found = {one.name: np.array(valuations.get_values_states(one)) for one in valuations.get_all_variables()}
    by_state = np.column_stack([found["pump"], found["gear"]])[np.argsort(found["s"])]
    assert np.array_equal(by_state[:24], result.grid.centres[:, ::2]) and (by_state[24:] == [-1, -2]).all()
    subprocess.run([sys.executable, "m.storm.py"], cwd=tmp_path, check=True, capture_output=True)
    lower = next(iter(json.loads((tmp_path / "m.storm.json").read_text())["values"].values()))
    assert lower[:24] == pytest.approx(result.imdp_lower, abs=1e-6)


@needs_prism
@pytest.mark.slow
def test_prism_keeps_the_numbers_of_the_states(folder, tmp_path):
    save_model(Result.load(folder).model, tmp_path / "m.prism")
    subprocess.run([PRISM, "m.prism", "-exportstates", "m.sta"], cwd=tmp_path, check=True, capture_output=True)
    lines = [line for line in (tmp_path / "m.sta").read_text().splitlines() if not line.startswith("#")]
    assert lines[0] == "(s,pump,gear)" and lines[15] == "14:(14,1,4)" and lines[25] == "24:(24,-1,-2)"


@pytest.mark.slow
def test_compare_runs_every_method_that_takes_these_modes(tmp_path):
    keys = MACHINE.keys(10, model=MACHINE.equations, simulator=MACHINE) | {"property": "P=? [ F<=3 mode=broken ]"}
    found = compare(Study(**keys, abstraction={"bootstrap": 20, "budget": 0.5}), out=tmp_path)
    assert set(found.results) == {"model", "npe", "empirical"} and len(found.figure().axes) == 6
    assert not any(method["contradictions"] for method in found.methods.values())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"state": STATE | {"pump": {"values": ["off", 1]}}}, "state.pump.values: expected either names or"),
        ({"state": STATE | {"pump": {"values": ["on", "on"]}}}, "expected each value once"),
        ({"state": STATE | {"pump": {"values": ["off", "on"], "range": [0, 1]}}}, "either a range, or the values"),
        ({"state": STATE | {"pump": {"values": ["off", "on"], "edge": "wrap"}}}, "neither edge nor previous"),
        ({"state": STATE | {"pump": {"values": ["off", "on", "x"]}}}, "an axis, input or constant has that name"),
        ({"state": STATE | {"fan": {"values": ["on", "off"]}}}, "stands for another position on another axis"),
        ({"state": {"pump": STATE["pump"]}}, "needs a continuous axis"),
        ({"starts": {"s": {"pump": "of", "x": 0, "gear": 2}}}, "starts.s.pump: .* Did you mean 'off'"),
        ({"regions": {"high": {"gear": [0, 1]}}}, "regions.high.gear: that axis has no value from 0 to 1"),
        ({"grid": {"cells": [4, 2]}}, "one for each of the 1 continuous axes"),
        ({"grid": {"edges": {"pump": [0, 1]}}}, "that axis is discrete"),
        ({"grid": {"error": 0.1}, "property": "P=? [ X x>1 ]"}, "pump is discrete"),
    ],
)
def test_a_wrong_key_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        run(Study(**KEYS | keys))
