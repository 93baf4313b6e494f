"""Rewards and LTL through each format, and through Storm and PRISM themselves."""

import subprocess

import numpy as np
import pytest
from conftest import ROOT, needs_prism, needs_storm
from support import run_prism

from imdpbridge import Study, build, check, export, load_model, map_values, save_model

COSTS = ROOT / "tests" / "data" / "models" / "costs.prism"
ASKED = ['R{"cost"}max=? [ F "goal" ]', 'R{"Second"}min=? [ C<=3 ]', 'Pmax=? [ (X "mid") | (X X X "mid") ]']
ON_GRID = ['R{"fuel"}min=? [ C<=2 ]', 'Pmax=? [ (X !"far") & (X X "far") ]', 'R{"steps"}min=? [ F "far" | "outside" ]']


def costs():
    return load_model(COSTS).with_reward("Second", [0.1, 0, 3], [1, 0, 0, 0.25])


def abstraction(form):
    keys = {"state": {"x": (0, 2)}, "grid": {"cells": 4}, "regions": {"far": {"x": [1.4, 2]}}}
    system = {"model": {"A": 0.8, "b": {"rest": 0, "push": 0.5}, "covariance": 0.25}}
    rewards = {"fuel": {"rest": "x", "push": "1 + x"}}
    return build(
        Study(property=ON_GRID, outside="absorbing", **keys, system=system, rewards=rewards, abstraction={"form": form})
    )


def ends_of(model, asked, checker="bundled"):
    first = check(model, asked, checker=checker)
    return np.array([[one.lower, one.upper] for one in (first, *first.further)])


def assert_are_ours(mapped, model, asked):
    ours, theirs = ends_of(model, asked).reshape(2 * len(asked), -1), np.array(list(mapped.columns.values()))
    np.testing.assert_allclose(theirs, ours[:, : theirs.shape[1]], rtol=1e-4, atol=1e-9)


def cases():
    return [(costs(), ASKED), (abstraction("flat"), ON_GRID), (abstraction("staged"), ON_GRID[:2])]


@pytest.mark.parametrize("suffix", [".umb", ".drn", ".tra", ".prism"])
def test_rewards_come_back_from_each_format(suffix, tmp_path):
    for number, (model, asked) in enumerate(cases()):
        save_model(model, path := tmp_path / f"m{number}-own{suffix}")
        assert load_model(path).rewards == model.rewards
        np.testing.assert_allclose(ends_of(path, asked), ends_of(model, asked), rtol=1e-9)


def test_mass_that_a_staged_model_leaves_out_keeps_a_time_finite_and_keeps_it_from_the_tools(tmp_path, caplog):
    staged, flat = (ends_of(abstraction(form), ON_GRID[2:])[0, :, :4] for form in ("staged", "flat"))
    assert np.isfinite(staged).all() and (staged[0] <= flat[1]).all() and (flat[0] <= staged[1]).all()
    export(abstraction("staged"), tmp_path / "m.umb", ON_GRID[2])
    assert caplog.text.count("give an infinite upper bound") == 2


def test_reward_files_of_an_earlier_export_are_not_taken_for_the_next_ones(tmp_path):
    save_model(costs(), tmp_path / "m.tra")
    save_model(load_model(COSTS.with_name("twice.prism")), tmp_path / "m.tra")
    assert not load_model(tmp_path / "m.tra").rewards


@pytest.mark.parametrize(
    "checker", [pytest.param("storm", marks=needs_storm), pytest.param("prism", marks=needs_prism)]
)
def test_each_tool_as_a_checker_agrees(checker):
    np.testing.assert_allclose(ends_of(costs(), ASKED, checker), ends_of(costs(), ASKED), rtol=1e-5, atol=1e-6)


@needs_storm
@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".umb", ".drn", ".prism"])
def test_storms_script_gives_our_values_and_map_brings_those_of_a_product_back(suffix, tmp_path):
    for number, (model, asked) in enumerate(cases()):
        path = tmp_path / f"m{number}{suffix}"
        subprocess.run(export(model, path, asked)[-1], shell=True, check=True, capture_output=True)
        assert_are_ours(map_values(path, path.with_suffix(".storm.json")), model, asked)


@needs_prism
@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".umb", ".tra", ".prism"])
def test_prisms_command_gives_our_values(suffix, tmp_path):
    for number, (model, asked) in enumerate(cases()):
        path = tmp_path / f"m{number}{suffix}"
        log = run_prism(export(model, path, asked)[0], tmp_path)
        assert_are_ours(map_values(path, log), model, asked)


@needs_prism
@pytest.mark.slow
@pytest.mark.parametrize("name", ["m.all", "m.drn", "m.umb"])
def test_rewards_that_prism_writes_are_read(name, tmp_path):
    program = tmp_path / "two.prism"
    program.write_text(COSTS.read_text() + 'rewards "Second" s=0 : 0.1; [a] true : 1; endrewards\n')
    run_prism(f"prism {program} -explicit -exportmodel {tmp_path / name}", tmp_path)
    written = tmp_path / name.replace(".all", ".tra")
    np.testing.assert_allclose(ends_of(written, ASKED), ends_of(program, ASKED), rtol=1e-9)
