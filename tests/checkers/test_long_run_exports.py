"""What each tool is given of averages and discounted rewards."""

import json
import runpy

import numpy as np
import pytest
from conftest import needs_storm

from imdpbridge import IMDP, export

ROWS = np.array([[0.9, 0.1], [0.3, 0.7]])
EARNED = np.array([-1.0, 2.0])
ASKED = ['S=? [ "a" ]', "R=? [ Cdiscount=0.9 ]", "R=? [ S ]"]


def chain(slack):
    return IMDP.from_dense(ROWS - slack, ROWS + slack, {"a": [0]}).with_reward("r", EARNED)


def test_on_intervals_both_tools_are_left_without_them(tmp_path, caplog):
    export(chain(0.05), tmp_path / "m.umb", ASKED)
    assert caplog.text.count("take no average or discounted reward on an interval model") == 2 * len(ASKED)
    assert not any('":' in (tmp_path / name).read_text() for name in ("m.props", "m.storm.props"))


@needs_storm
def test_storm_answers_them_on_an_ordinary_model(tmp_path, caplog):
    commands = export(chain(0), tmp_path / "m.drn", ASKED)
    assert "a reward that can be negative" in caplog.text and "uncertainty" not in " ".join(commands)
    runpy.run_path(str(tmp_path / "m.storm.py"))
    values = json.loads((tmp_path / "m.storm.json").read_text())["values"]
    assert values.keys() == {"lower_1", "upper_1", "lower_2", "upper_2"}
    assert values["lower_1"] == pytest.approx([0.75, 0.75], abs=1e-5)
    assert values["upper_2"] == pytest.approx(np.linalg.solve(np.eye(2) - 0.9 * ROWS, EARNED), abs=1e-5)
