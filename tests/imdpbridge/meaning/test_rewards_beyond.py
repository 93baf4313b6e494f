"""What a run earns once it has left the domain."""

import numpy as np
import pytest
from conftest import EVERY_CHECKER
from scipy.stats import norm

from imdpbridge import Result, Study, build, check, export, load_model, run

INF = np.inf
STAYS = norm.cdf(2) - norm.cdf(-2)
FORMS = [{}, {"sharpen": False}, {"sharpen": False, "form": "staged"}]


def room(formula, reward, outside="unknown", edge="leave", **options):
    """Each step draws the temperature afresh, from N(20, 1)."""
    return Study(
        property=formula,
        outside=outside,
        state={"temp": {"range": (18, 22), "edge": edge}},
        grid={"cells": 8},
        rewards={"r": reward},
        starts={"s": {"temp": 20}},
        system={"model": {"A": 0, "b": 20, "covariance": 1}},
        abstraction={"budget": 0.3, "start_runs": 1000} | options,
    )


def ends(result):
    (start,) = result.starts.values()
    assert result.guarantee == "sound"
    return start["lower"], start["upper"]


@pytest.mark.parametrize("options", FORMS[:2])
def test_a_strategy_cannot_stop_paying_by_leaving(options):
    study = Study(
        property="Rmin=? [ C<=50 ]",
        state={"x": (-1, 1)},
        grid={"cells": 20},
        rewards={"cost": "1 + x^2 + u^2"},
        starts={"a": {"x": 0}},
        system={"inputs": {"u": [-0.3, 0, 0.3]}, "model": {"A": 1, "B": 1, "covariance": 0.01}},
        abstraction={"budget": 0.3, "start_runs": 1000} | options,
    )
    result = run(study)
    assert ends(result)[0] >= 50 - 1e-9 and ends(result)[1] == INF
    assert result.strategy.control([[-0.7], [0.7]]).ravel().tolist() == [0.3, -0.3]
    assert 'outside = "absorbing"' in result.width["advice"] and "lattice" not in result.width["advice"]


@pytest.mark.parametrize("options", FORMS)
def test_a_reward_is_not_capped_by_its_range_in_the_domain(options):
    study = Study(
        property=["R=? [ C<=10 ]", "R=? [ I=10 ]", "R=? [ C<=1 ]", "R<=20 [ C<=10 ]"],
        state={"x": (-1, 1)},
        grid={"cells": 20},
        rewards={"cost": "x^2"},
        starts={"a": {"x": 0}},
        system={"model": {"A": 1, "covariance": 0.25}},
        abstraction={"budget": 0.3, "start_runs": 1000} | options,
    )
    total = run(study)
    last, first, threshold = total.further
    assert 0.5 < ends(total)[0] < 11.25 and 0 < ends(last)[0] < 2.5 and ends(total)[1] == ends(last)[1] == INF
    assert ends(first)[1] < 0.011 and threshold.starts["a"]["verdict"] == "unknown"


@pytest.mark.parametrize("options", FORMS)
@pytest.mark.parametrize("outside", ["unknown", "absorbing"])
def test_a_run_that_has_left_may_have_any_reward_at_the_last_step(outside, options):
    result = run(room(["R=? [ I=10 ]", "R<=15 [ I=10 ]"], "temp", outside, **options))
    assert ends(result) == (-INF, INF) and result.further[0].starts["s"]["verdict"] == "unknown"
    lower, upper = ends(run(room("R=? [ I=10 ]", "min(max(temp, 10), 30)", outside, **options)))
    spread, on_a_cell = 10 * (1 - STAYS**10), 0.3 * bool(options)
    assert (lower, upper) == pytest.approx(
        (20 - spread - on_a_cell / 2, 20 + spread + on_a_cell / 2), abs=0.01 + on_a_cell
    )
    assert lower <= 20 - spread and 20 + spread <= upper


@pytest.mark.parametrize("options", FORMS)
@pytest.mark.parametrize("reward", ["temp<18 | temp>22 ? 3 : 1", '"steps"'])
def test_each_step_beyond_the_domain_earns_within_the_range_of_the_expression(reward, options):
    counts_steps = reward == '"steps"'
    formula = 'R{"steps"}=? [ C<=6 ]' if counts_steps else "R=? [ C<=6 ]"
    lower, upper = ends(run(room(formula, "1" if counts_steps else reward, **options)))
    most = 6 if counts_steps else sum(3 - 2 * STAYS**step for step in range(6))
    assert 6 - 1e-3 <= lower <= 6 and most <= upper < most + (0.2 if options else 0.01)


@pytest.mark.parametrize(
    ("reward", "is_finite"),
    [
        ("exp(-temp^2)", (True, True)),
        ("sin(temp)", (True, True)),
        ("min(abs(temp - temp^2), 4)", (True, True)),
        ("(temp - 20) * (temp - 20)", (True, False)),
        ("-ln(1 + temp^2)", (False, True)),
        ("sqrt(temp)", (False, False)),
    ],
)
def test_an_end_is_infinite_where_the_expression_has_no_bound(reward, is_finite):
    assert tuple(np.isfinite(ends(run(room("R=? [ C<=3 ]", reward.replace("-temp^2", "-(temp^2)")))))) == is_finite


def test_an_edge_that_clips_keeps_every_reward_finite():
    assert ends(run(room("R=? [ I=10 ]", "temp", edge="clip"))) == pytest.approx((20, 20), abs=0.01)


@pytest.mark.parametrize("options", FORMS)
@pytest.mark.parametrize(("half_width", "can_leave"), [(0.4, False), (0.6, True)])
def test_so_does_noise_that_is_too_small_to_leave(half_width, can_leave, options):
    noise = {"x": {"distribution": "uniform", "loc": -half_width, "scale": 2 * half_width}}
    study = Study(
        property="R=? [ I=2 ]",
        state={"x": (-1, 1)},
        grid={"cells": 20},
        rewards={"cost": "x^2"},
        starts={"a": {"x": 0}},
        system={"model": {"A": 0.5, "noise": noise}},
        abstraction={"budget": 0.3, "start_runs": 1000} | options,
    )
    lower, upper = ends(run(study))
    assert lower <= 1.25 * half_width**2 / 3 <= upper and np.isinf(upper) == can_leave


@pytest.mark.parametrize("options", FORMS)
def test_a_reward_until_leaving_needs_nothing_beyond(options):
    lower, upper = ends(run(room('R=? [ F "outside" ]', "temp", **options)))
    assert lower <= 20 / (1 - STAYS) <= upper and upper - lower < (0.1 if options else 0.01) * lower


def test_a_reward_until_a_goal_may_be_lost_again_beyond_the_domain():
    assert ends(run(room("R=? [ F temp>21 ]", "temp"))) == (-INF, INF)
    lower, upper = ends(run(room("R=? [ F temp>21 ]", "abs(temp)")))
    assert 0 < lower <= 20 / norm.sf(1) and upper == INF


@pytest.mark.parametrize("checker", EVERY_CHECKER)
@pytest.mark.parametrize("outside", ["unknown", "absorbing"])
@pytest.mark.parametrize("suffix", ["umb", "drn", "prism"])
def test_a_stored_model_knows_the_reward_beyond(checker, outside, suffix, tmp_path):
    model = build(room("R=? [ C<=3 ]", "max(temp, 15)", outside))
    export(model, tmp_path / f"m.{suffix}")
    for formula in ("R=? [ C<=3 ]", "R=? [ I=3 ]"):
        ours, theirs = check(model, formula), check(load_model(tmp_path / f"m.{suffix}"), formula, checker=checker)
        assert np.allclose([ours.lower, ours.upper], [theirs.lower, theirs.upper], atol=1e-6)
        assert np.isinf(ours.upper[0]) == (outside == "unknown" or "I" in formula)


@pytest.mark.parametrize(("outside", "formula"), [("unknown", "R=? [ C<=3 ]"), ("absorbing", "R=? [ I=3 ]")])
def test_an_export_leaves_out_what_the_other_tools_would_get_too_narrow(outside, formula, tmp_path, caplog):
    export(build(room([formula, "P=? [ X temp>21 ]"], "temp", outside)), tmp_path / "m.prism")
    asked = [line for line in (tmp_path / "m.props").read_text().splitlines() if not line.startswith("//")]
    assert any("=? [ X" in line for line in asked) and not any("R{" in line for line in asked)
    assert "beyond the domain" in caplog.text


@pytest.mark.slow
def test_infinite_bounds_are_saved_and_drawn(tmp_path):
    result = run(room(["R=? [ I=4 ]", "R=? [ C<=4 ]"], "temp"), out=tmp_path)
    loaded = Result.load(tmp_path)
    assert np.ravel(loaded.at([[20]])).tolist() == [-INF, INF] and loaded.width == result.width
    assert (tmp_path / "map.png").exists() and "nan" not in (tmp_path / "cells.csv").read_text()
