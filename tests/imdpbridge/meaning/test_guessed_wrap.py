"""The two ends of an axis are one point, also if only the samples show that it wraps."""

import json

import numpy as np
import pytest
from conftest import needs_storm

from imdpbridge import Result, Study, build, compare, run

ENDS = [[0], [24]]


def clock(x, action, rng):
    return (x + {"wait": 0.5, "back": -2}[action] + rng.normal(0, 0.5, x.shape)) % 24


def study(method, edge="leave"):
    return Study(
        property=['P=? [ F<=0 "early" ]', 'Pmax=? [ F<=2 "early" ]'],
        state={"h": {"range": (0, 24), "edge": edge}},
        grid={"cells": 8},
        regions={"early": {"h": [0, 3]}},
        starts={"bottom": {"h": 0}, "top": {"h": 24}},
        system={"simulator": clock, "actions": ["back", "wait"]},
        lipschitz={"bound": 1},
        abstraction={"method": method, "samples": 2000, "bootstrap": 20, "sharpen": False, "start_runs": 0},
    )


def assert_the_top_is_early(result):
    for part in (result, *result.further):
        assert np.array(part.at(ENDS)) == pytest.approx(1)
        assert part.starts["top"] == part.starts["bottom"]
        assert part.strategy is None or part.strategy._wraps == (0,)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["empirical", "npe"])
def test_points_starts_and_strategies_take_the_top_for_the_bottom(method, tmp_path):
    result = run(study(method), out=tmp_path)
    assert "h wraps around" in result.warnings[0]
    assert_the_top_is_early(result)
    assert_the_top_is_early(Result.load(tmp_path))
    assert_the_top_is_early(result.ask('Pmax=? [ F<=1 "early" ]'))


@pytest.mark.slow
@pytest.mark.parametrize(("method", "edge"), [("empirical", "wrap"), ("npe", "leave")])
def test_a_result_that_does_not_list_its_wraps_has_them_from_its_study_or_its_samples(method, edge, tmp_path):
    run(study(method, edge), out=tmp_path)
    for file in (tmp_path / "result.json", tmp_path / "strategy_2.json"):
        content = json.loads(file.read_text())
        assert content.pop("wraps") == [0]
        file.write_text(json.dumps(content))
    assert_the_top_is_early(Result.load(tmp_path))


@pytest.mark.slow
def test_a_built_model_and_a_comparison_do_so_too():
    assert build(study("empirical"))._starts["top"].tolist() == [0]
    assert_the_top_is_early(compare(study("empirical"), runs=10).results["empirical"])


@pytest.mark.slow
@needs_storm
def test_so_does_a_confirmation():
    confirmation = run(study("npe")).confirm(entries=10_000)
    assert confirmation.agrees and confirmation.starts["top"] == confirmation.starts["bottom"]
