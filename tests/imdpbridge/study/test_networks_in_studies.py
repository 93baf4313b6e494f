"""[networks], against closed forms and against simulation with onnxruntime."""

import re
import sys

import numpy as np
import pytest
from onnx_models import dense, random_layers, runtime
from scipy.stats import norm

from abstraction.expressions.onnx_file import read_network
from abstraction.expressions.tree import Variable
from abstraction.imdp.rewards import RewardFunction
from abstraction.space.grid import Grid
from abstraction.space.lattice import Lattice
from imdpbridge import InputError, Study, example, run

# Its outputs are |x| / 2 and x.
FOLD = [([[1, -1]], [0, 0]), ([[0.5, 1], [0.5, -1]], [0, 0])]


@pytest.fixture
def study(tmp_path):
    def made(next_x="fold(x)[0]", **keys):
        defaults = {
            "property": "P=? [ X x>=1 ]",
            "networks": {"fold": dense(tmp_path / "fold.onnx", FOLD)},
            "state": {"x": [-2, 2]},
            "grid": {"cells": 20},
            "starts": {"start": {"x": -1}},
            "system": {"model": {"next": {"x": next_x}, "covariance": 0.25}},
            "abstraction": {"budget": 0.2, "start_runs": 0},
        }
        return Study(**defaults | keys)

    return made


def assert_encloses(result, truth, width=0.01):
    start = result.starts["start"]
    assert start["lower"] <= truth <= start["upper"] < start["lower"] + width


def test_a_network_serves_in_a_mean_a_region_a_property_and_a_reward(study):
    asked = ['P=? [ X "far" ]', "P=? [ X fold(x)[1] >= 1 ]", 'R{"size"}=? [ I=1 ]']
    keys = {"regions": {"far": "fold(x)[0] >= 0.5"}, "rewards": {"size": "max(0, min(fold(x)[0], 10))"}}
    result = run(study(property=asked, **keys))
    size = 0.25 * (1 - 2 * norm.cdf(-1)) + 0.5 * norm.pdf(1)  # E |x'| / 2.
    for part, truth in zip((result, *result.further), (norm.sf(1) + norm.cdf(-3), norm.sf(1), size), strict=True):
        assert_encloses(part, truth, 0.02)
    assert result.guarantee == "sound" and result.assumptions[0] == "The system is exactly the stated model."


def test_a_network_chooses_the_mode_and_takes_it(study):
    model = {"next": {"x": "fold(gear)[0]", "gear": "fold(x)[0] > fold(x)[1] ? 2 : 0"}, "covariance": 0.25}
    keys = {"state": {"x": [-4, 4], "gear": {"values": [0, 2]}}, "starts": {"start": {"x": -1, "gear": 0}}}
    assert_encloses(run(study(property="P=? [ X X x>=1.5 ]", system={"model": model}, **keys)), norm.sf(1))


@pytest.mark.slow
def test_a_learned_mean_takes_recorded_noise(study):
    draws = np.random.default_rng(0).normal(0, 0.5, (20_000, 1))
    result = run(study(system={"model": {"next": {"x": "fold(x)[0]"}, "noise": {"data": draws}}}))
    assert result.guarantee == "confidence"
    assert_encloses(result, norm.sf(1), 0.05)


def test_the_plane_above_a_reward_allows_for_float32(tmp_path):
    path = dense(tmp_path / "m.onnx", random_layers([1, 30, 1], 0))
    reward = RewardFunction(("x",), (read_network(path).output(0, [Variable("x")]),))
    grid = Grid({"x": np.linspace(-2, 2, 2001)})
    (ends,) = reward.above(Lattice(grid, grid, (1,)), 1.0)
    assert (ends >= np.hstack([runtime(path)(grid.lows), runtime(path)(grid.highs)])).all()


@pytest.mark.slow
def test_the_case_study_agrees_with_runs_of_its_file():
    study = Study.load(example("neural-pendulum")).updated(abstraction={"budget": 2, "start_runs": 0})
    result, rng = run(study), np.random.default_rng(0)
    policy, states, is_up = (
        runtime(example("neural-pendulum").with_name("policy.onnx")),
        np.tile([0.5, 0], (20_000, 1)),
        True,
    )
    for _ in range(30):
        speed = states[:, 1] + 0.1 * (5 * np.sin(states[:, 0]) + 3 * policy(states)[:, 0].clip(-1, 1))
        states = np.column_stack([states[:, 0] + 0.1 * speed, speed]) + rng.normal(0, [0.02, 0.1], states.shape)
        is_up &= (np.abs(states) < [0.8, 2.25]).all(axis=1)
    start, margin = result.starts["tilted"], 4 * is_up.std() / len(is_up) ** 0.5
    assert start["lower"] - margin <= is_up.mean() <= start["upper"] + margin < start["lower"] + 0.05


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"next_x": "fold(x)"}, "choose an output of fold, from fold(...)[0] to [1]"),
        ({"next_x": "fold(x)[2]"}, "choose an output of fold"),
        ({"next_x": "fold(x, x)[0]"}, "fold takes 1, and has 2 arguments"),
        ({"next_x": "fold(x > 0)[0]"}, "a number is needed here"),
        ({"next_x": "fold"}, "fold is a network, and needs its arguments"),
        ({"next_x": "folt(x)"}, "Did you mean 'fold'?"),
        ({"definitions": {"fold": "x"}}, "definitions.fold has the name of"),
        ({"networks": {"fold": "absent.onnx"}}, "absent.onnx: no such file"),
        ({"networks": {"fold": 3}}, "networks.fold: expected the path of an ONNX file"),
        ({"networks": {"fold": {"output": "y"}}}, "networks.fold.file is missing"),
        ({"networks": {"fold": {"file": "a", "outputs": "y"}}}, "Did you mean 'output'?"),
    ],
)
def test_bad_uses_get_a_message(study, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        study(**keys)


def test_a_missing_extra_is_named(study, monkeypatch, tmp_path):
    path = dense(tmp_path / "m.onnx", FOLD)
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(InputError, match="extra 'onnx'"):
        read_network(path)
