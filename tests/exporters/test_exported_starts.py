"""A model keeps its study's starts, and an export has both tools print the bounds at each."""

import re
import subprocess
import sys

import numpy as np
import pytest
from conftest import PRISM, needs_prism, needs_storm, slow_except
from support import run_prism

import imdpbridge
from abstraction.imdp.model import start_states

STARTS = {"point": {"x": 0.1}, "on an edge": {"x": 0}, "top": {"x": 1}, 'a "box"\n': {"x": [-0.5, 0.25]}}
CELLS = {"point": [4], "on an edge": [4], "top": [7], 'a "box"\n': [2, 3, 4]}


def built(property='Pmax=? [ F<=3 "goal" ]', **changes):
    keys = {
        "state": {"x": [-1, 1]},
        "outside": "absorbing",
        "grid": {"cells": 8},
        "regions": {"goal": {"x": [0.5, 1]}, "start_point": {"x": [-1, -0.75]}},
        "starts": STARTS,
        "system": {"inputs": {"u": [-0.2, 0.2]}, "model": {"A": 0.9, "B": 1, "covariance": 0.04}},
    }
    return imdpbridge.build(imdpbridge.Study(property=property, **keys | changes), workers=1)


def listed_starts(model):
    return {name: states.tolist() for name, states in start_states(model).items()}


def test_a_start_has_the_cells_that_it_touches():
    assert listed_starts(built()) == CELLS


# The user's region has the name that the first start's label would have had.
LABELS = dict(zip(STARTS, ["start_point_1", "start_on_an_edge", "start_top", "start_a_box_"], strict=True))
ASKED = ['Pmax=? [ F<=3 "goal" ]', 'Pmin=? [ G<=2 !"goal" ]', 'P=? [ X (!"goal" & X "goal") ]', '!"goal"']


def at_starts(model):
    """By the names of the exported properties, from the bundled solver."""
    first, expected = imdpbridge.check(model, model.properties), {}
    for number, bounds in enumerate((first, *first.further), 1):
        lower, upper = ("lower", "upper") if bounds.verdict is None else ("surely", "possibly")
        for name, label in LABELS.items():
            expected[f"{lower}_{number}_{label}"] = bounds.lower[CELLS[name]].min()
            expected[f"{upper}_{number}_{label}"] = bounds.upper[CELLS[name]].max()
    return expected


@pytest.mark.parametrize("suffix", [".umb", ".tra", ".drn", ".prism"])
def test_files_keep_the_starts_apart_from_the_labels(suffix, tmp_path):
    model = built()
    imdpbridge.export(model, tmp_path / f"m{suffix}")
    loaded = imdpbridge.load_model(tmp_path / f"m{suffix}")
    assert listed_starts(loaded) == CELLS and loaded.labels.keys() == model.labels.keys()


def test_a_model_with_other_starts_or_none_can_share_the_grid_file(tmp_path, caplog):
    imdpbridge.save_model(built(starts={}), tmp_path / "m.drn")
    imdpbridge.save_model(built(), tmp_path / "m.umb")
    assert [listed_starts(imdpbridge.load_model(tmp_path / name)) for name in ("m.drn", "m.umb")] == [{}, CELLS]
    assert "Export it again" not in caplog.text


@pytest.mark.parametrize("name", ["m.props", "m.storm.props"])
def test_the_properties_by_state_keep_their_text_and_their_numbers(name, tmp_path):
    imdpbridge.export(built(ASKED, starts={}), tmp_path / "without" / "m.umb")
    imdpbridge.export(built(ASKED), tmp_path / "m.umb")
    assert (tmp_path / name).read_text().startswith((tmp_path / "without" / name).read_text())


def test_check_reads_the_exported_properties(tmp_path):
    imdpbridge.export(model := built(ASKED[:2]), tmp_path / "m.umb")
    answers = {one.name: one.lower[0] for one in imdpbridge.check(tmp_path / "m.umb", tmp_path / "m.props").further}
    assert {name: answers[name] for name in at_starts(model)} == pytest.approx(at_starts(model), abs=1e-9)


@needs_storm
@pytest.mark.parametrize("suffix", slow_except([".umb", ".drn", ".prism"], ".umb"))
def test_the_script_prints_each_start(suffix, tmp_path):
    commands = imdpbridge.export(model := built(ASKED), tmp_path / f"m{suffix}")
    said = subprocess.run([sys.executable, tmp_path / "m.storm.py"], capture_output=True, text=True, check=True).stdout
    printed = {name: float(value) for name, value in re.findall(r"(?m)^(\w+) = (.*)$", said)}
    assert printed == pytest.approx(at_starts(model), abs=1e-9)
    assert all(any(f"{name} --uncertainty" in command for command in commands) for name in printed)


@pytest.mark.slow
@needs_prism
@pytest.mark.parametrize("suffix", [".umb", ".tra", ".prism"])
def test_prism_prints_each_start_and_map_passes_over_them(suffix, tmp_path):
    log = run_prism(imdpbridge.export(model := built(ASKED), path := tmp_path / f"m{suffix}")[0], tmp_path)
    results = dict(re.findall(r'(?s)Model checking: "(\w+)".*?\nResult: \[?([^,\s]+)', log.read_text()))
    printed = {name: float({"true": 1, "false": 0}.get(results[name], results[name])) for name in at_starts(model)}
    assert printed == pytest.approx(at_starts(model), abs=1e-9)
    assert len(imdpbridge.map_values(path, log).columns) == 2 * len(ASKED)


@pytest.mark.slow
@needs_prism
def test_prisms_file_of_one_vector_still_has_the_upper_bound_of_each_state(tmp_path):
    imdpbridge.export(model := built(), tmp_path / "m.prism")
    subprocess.run([PRISM, "m.prism", "m.props", "-exportvector", "v.txt"], cwd=tmp_path, capture_output=True)
    assert np.allclose(np.loadtxt(tmp_path / "v.txt"), imdpbridge.check(model, model.properties).upper, atol=1e-9)
