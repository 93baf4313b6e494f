"""Two directions in a study: the strategy's, and that of the ranges of its constants."""

import numpy as np
import pytest
from conftest import slow_except
from scipy.stats import norm

from imdpbridge import Result, Study, run

EDGES = np.linspace(-1, 1, 402)
POINTS, PUSHES = (EDGES[1:] + EDGES[:-1]) / 2, np.array([-0.15, 0, 0.15])
SAFE = 'G<=10 !"outside"'


def study(formulas, disturbance=(-0.2, 0.2), **keys):
    return Study(
        **{
            "property": formulas,
            "constants": {"d": disturbance},
            "state": {"x": (-1, 1)},
            "grid": {"cells": 40},
            "starts": {"a": {"x": 0}},
            "system": {"inputs": {"u": PUSHES}, "model": {"next": {"x": "0.9*x + u + d"}, "covariance": 0.0225}},
            "abstraction": {"budget": 1, "start_runs": 2000},
        }
        | keys
    )


def game(directions, values, steps, earned=0, is_open=True):
    """Value iteration by the midpoint rule, against 41 values of the constant. A run that leaves has the value 0."""
    first, second = (getattr(np, word) for word in (directions[:3], directions[3:]))
    means = 0.9 * POINTS + PUSHES[:, None, None] + np.linspace(-0.2, 0.2, 41)[:, None]
    places = np.linspace(-1.3, 1.3, 1301)
    masses = np.diff(norm.cdf(EDGES, places[:, None], 0.15))
    for _ in range(steps):
        stepped = first(second(np.interp(means, places, masses @ values), axis=1), axis=0)
        values = np.where(is_open, earned + stepped, values)
    return values[200]


def holds(result, value, width):
    start = result.starts["a"]
    assert result.guarantee == "sound"
    return start["lower"] - 1e-4 <= value <= start["upper"] + 1e-4 and start["upper"] - start["lower"] <= width


@pytest.mark.parametrize("directions", slow_except(["maxmin", "maxmax", "minmax", "minmin"], "maxmin", "minmax"))
def test_both_ends_enclose_the_value_of_the_game(directions):
    result, value = run(study(f"P{directions}=? [ {SAFE} ]")), game(directions, np.ones(401), 10)
    assert holds(result, value, 0.01)
    assert directions != "maxmin" or value == pytest.approx(0.9309, abs=1e-4)


def test_it_can_show_that_a_robust_controller_exists_or_that_none_does():
    result = run(study([f"(Pmaxmin=? [ {SAFE} ])>={level}" for level in (0.9, 0.95)] + [f"Pmax>=0.95 [ {SAFE} ]"]))
    assert [part.starts["a"]["verdict"] for part in (result, *result.further)] == ["yes", "no", "unknown"]


def test_without_a_range_the_second_direction_changes_nothing():
    result = run(study([f"P{directions}=? [ {SAFE} ]" for directions in ("max", "maxmin", "maxmax")], 0.1))
    for part in result.further:
        assert np.array_equal([part.lower, part.upper], [result.lower, result.upper]) and part.guarantee == "sound"


def test_the_interval_mdp_alone_encloses_the_game_too():
    result = run(study(f"Pmaxmin=? [ {SAFE} ]"), sharpen=False)
    assert holds(result, 0.9309, 1)


@pytest.mark.slow
@pytest.mark.parametrize("directions", ["maxmin", "minmax"])
def test_games_with_no_step_bound_an_automaton_and_a_reward(directions):
    is_goal = np.arange(401) >= 300
    keys = {"regions": {"goal": {"x": (EDGES[300], 1)}}, "rewards": {"cost": "x^2"}, "outside": "absorbing"}
    paths = [f'P{directions}=? [ F "goal" ]', f'P{directions}=? [ X X X "goal" ]', f"R{directions}=? [ C<=6 ]"]
    values = [
        game(directions, 1.0 * is_goal, 3000, is_open=~is_goal),
        game(directions, 1.0 * is_goal, 3),
        game(directions, np.zeros(401), 6, POINTS**2),
    ]
    for path, value in zip(paths, values, strict=True):
        assert holds(run(study(path, **keys)), value, 0.05 if "X" in path or "C" in path else 1), path


@pytest.mark.parametrize(("directions", "value"), [("maxmin", 0.8**3), ("maxmax", 0.9**3)])
def test_a_range_in_a_weight_is_played_too(directions, value):
    parts = [{"weight": "p", "next": {"x": "0", "m": "1"}}, {"weight": "1 - p", "next": {"x": "0", "m": "m"}}]
    keys = {
        "constants": {"p": (0.1, 0.2)},
        "state": {"x": {"range": (-1, 1), "edge": "clip"}, "m": {"values": [0, 1]}},
        "grid": {"cells": 4},
        "starts": {"a": {"x": 0, "m": 0}},
        "system": {"model": [part | {"covariance": 0.1} for part in parts]},
    }
    assert holds(run(study(f"P{directions}=? [ G<=3 m=0 ]", **keys)), value, 1e-4)


@pytest.mark.parametrize("operator", ["P", "Pmaxmin", "Pmaxmax"])
def test_simulation_tries_the_ends_of_a_range(operator):
    keys = {"system": {"model": {"next": {"x": "d"}, "covariance": 0.04}}, "disturbance": (-0.2, 0.2)}
    seen = run(study(f"{operator}=? [ X x>=0 ]", **keys)).starts["a"]["simulated"]
    least, most = norm.cdf([1 if operator == "Pmaxmax" else -1, -1 if operator == "Pmaxmin" else 1])
    assert least - 0.1 < seen["lower"] <= least and most <= seen["upper"] < most + 0.1


@pytest.mark.slow
def test_a_saved_result_answers_a_game(tmp_path):
    run(study('P=? [ X "outside" ]'), out=tmp_path)
    assert holds(Result.load(tmp_path).ask(f"Pmaxmin=? [ {SAFE} ]"), 0.9309, 0.01)
