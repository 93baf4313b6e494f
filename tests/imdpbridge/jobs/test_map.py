"""Output of PRISM 4.10.2-dev and stormpy 2.0.0, recorded on MODEL, and read without those tools."""

import json
import sys

import numpy as np
import pytest
from conftest import DATA, needs_prism
from support import RECORDED as MODEL
from support import RECORDED_ROWS, run_prism

from checkers.prism import parse_output
from imdpbridge import IMDP, InputError, ToolError, check, export, map_values

LARGER = IMDP.from_rows([*RECORDED_ROWS, {"": {3: (1, 1)}}], {"goal": [1]})
LOWER, UPPER = [0.25 + 0.1 * 0.25, 1, 0], [0.5 + 0.375 * 0.5, 1, 0]
VECTORS = ["prism/vector.txt", "prism/vectors.log", "prism/non-zero.log", "prism/strategy.log"]


@pytest.mark.parametrize("name", VECTORS)
def test_prisms_vectors_are_read_and_a_wrong_length_is_refused(name):
    assert map_values(MODEL, DATA / name).columns["value"] == pytest.approx(LOWER)
    with pytest.raises(InputError, match=r"3 .*the model has 4"):
        map_values(LARGER, DATA / name)


def test_a_log_gives_a_titled_column_for_each_property():
    mapped = map_values(MODEL, DATA / "prism/vectors.log")
    assert mapped.columns["value_2"] == pytest.approx(UPPER)
    assert "Pmaxmax" in mapped.titles["value_2"]


@pytest.mark.parametrize(
    ("name", "action"),
    [
        ("prism/strategy.txt", "go left"),
        ("prism/strategy.log", "go left"),
        ("storm/scheduler.txt", "go left"),
        ("storm/scheduler.json", "max"),
    ],
)
def test_strategies_come_back_under_the_users_names(name, action):
    assert map_values(MODEL, DATA / name).columns["action"][0] == action


def test_storms_values_are_read_in_any_order(tmp_path):
    assert map_values(MODEL, DATA / "storm/printed.txt").columns["value"] == pytest.approx([0.25 / 0.9, 1, 0], abs=1e-6)
    (tmp_path / "v.json").write_text(json.dumps([{"s": {"s": state}, "v": LOWER[state]} for state in (2, 0, 1)]))
    assert map_values(MODEL, tmp_path / "v.json").columns["value"].tolist() == LOWER


@pytest.mark.parametrize(
    ("name", "message"), [("error.log", "Undeclared label"), ("no-vector.log", "-exportvector stdout")]
)
def test_a_log_without_values_says_why(name, message):
    with pytest.raises(InputError, match=message):
        map_values(MODEL, DATA / "prism" / name)


def test_the_checkers_parser_finds_vectors_and_errors_despite_status_0():
    assert np.allclose(parse_output((DATA / "prism/vectors.log").read_text(), 0, 3, 2), [LOWER, UPPER])
    with pytest.raises(ToolError, match="Undeclared label"):
        parse_output((DATA / "prism/error.log").read_text(), 0, 3, 1)
    with pytest.raises(ToolError, match="0 results for 1"):
        parse_output((DATA / "prism/no-vector.log").read_text(), 0, 3, 1)
    with pytest.raises(ToolError, match="out of memory"):
        parse_output('Exception in thread "main" java.lang.OutOfMemoryError: Java heap space', 1, 3, 1)


@pytest.mark.skipif(sys.platform == "win32", reason="the stand-in is a shell script")
def test_a_prism_that_hangs_is_stopped_and_a_missing_one_is_named(tmp_path):
    program = tmp_path / "prism"
    program.write_text("#!/bin/sh\nsleep 600\n")
    program.chmod(0o755)
    with pytest.raises(ToolError, match=r"no answer in 0.2 s"):
        check(MODEL, 'P=? [ X "goal" ]', checker="prism", prism=program, timeout=0.2)
    with pytest.raises(InputError, match="not a program"):
        check(MODEL, 'P=? [ X "goal" ]', checker="prism", prism=tmp_path / "absent")


@needs_prism
def test_prism_counts_a_strategys_steps_as_we_do(tmp_path):
    rows = [
        {"gamble": {2: (0.5, 0.5), 3: (0.5, 0.5)}, "detour": {1: (1, 1)}},
        {"on": {2: (1, 1)}},
        {"": {2: (1, 1)}},
        {"": {3: (1, 1)}},
    ]
    model = IMDP.from_rows(rows, {"goal": [2]})
    (line,) = export(model, tmp_path / "m.tra")
    asked = "-pf 'Pmaxmin=? [ F<=2 \"goal\" ]' -exportstrat stdout:type=actions,states=false,reach=false"
    columns = map_values(model, run_prism(f"{line} {asked}", tmp_path)).columns
    assert (columns["action"][0], columns["action_1"][0]) == ("detour", "gamble")
