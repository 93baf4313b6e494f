"""Bounds hold whatever a system does beyond its domain, unless the study says that it stops there."""

import narrow
import numpy as np
import pytest
from conftest import EVERY_CHECKER, slow_except
from scipy.stats import norm

from imdpbridge import Result, Study, build, check, export, run
from imdpbridge._views.summaries import at_a_glance

QUICK = {"budget": 0.3, "start_runs": 0}
RETURNING = {
    "state": {"x": (-1, 1)},
    "grid": {"cells": 20},
    "regions": {"goal": {"x": (0.5, 1)}},
    "starts": {"a": {"x": -0.8}},
    "system": {"model": {"A": 0.8, "covariance": 0.16}},
}
REMEDIES = 'use a wider domain, or outside = "absorbing"'


def ends(result):
    (start,) = result.starts.values()
    return start["lower"], start["upper"]


def by_quadrature(steps, domain, after_leaving):
    """The probability of the goal from the start, if a run that leaves with steps to go has that value."""
    edges = np.linspace(-domain, domain, 1000 * domain + 1)
    points = np.append((edges[1:] + edges[:-1]) / 2, -0.8)
    masses, is_goal = np.diff(norm.cdf(edges, 0.8 * points[:, None], 0.4)), (points > 0.5) & (points < 1)
    values = is_goal.astype(float)
    for left in range(steps):
        values = np.where(is_goal, 1, masses @ values[:-1] + (1 - masses.sum(axis=1)) * after_leaving * (left > 0))
    return values[-1]


@pytest.mark.parametrize("steps", [1, 2, 20])
def test_the_bounds_are_those_of_the_worst_and_the_best_system_outside(steps):
    result = run(Study(**RETURNING, property=f'P=? [ F<={steps} "goal" ]', abstraction=QUICK))
    assert result.guarantee == "sound"
    assert ends(result) == pytest.approx([by_quadrature(steps, 1, after) for after in (0, 1)], abs=1e-3)
    if steps == 20:
        assert by_quadrature(steps, 3, 0) == pytest.approx(0.710, abs=1e-3) and ends(result)[1] > 0.710


def test_a_study_may_say_that_runs_stop():
    result = run(Study(**RETURNING, property='P=? [ F<=20 "goal" ]', outside="absorbing", abstraction=QUICK))
    assert ends(result) == pytest.approx([by_quadrature(20, 1, 0)] * 2, abs=1e-3)
    assert "leaving" not in result.width


@pytest.mark.parametrize("path", ['G<=5 !"outside"', '!"outside" U "goal"', 'F<=3 ("goal" & (X "goal")) | "outside"'])
@pytest.mark.parametrize("options", [{}, {"sharpen": False}, {"sharpen": False, "form": "staged"}])
def test_a_property_that_leaving_decides_costs_nothing(path, options):
    stopping, going_on = (
        run(Study(**RETURNING, property=f"P=? [ {path} ]", outside=outside, abstraction=QUICK | options))
        for outside in ("absorbing", "unknown")
    )
    assert ends(going_on) == pytest.approx(ends(stopping), abs=1e-5) and "leaving" not in going_on.width


@pytest.mark.parametrize("checker", EVERY_CHECKER)
@pytest.mark.parametrize("path", ['F<=4 "goal"', 'F "goal"', 'F<=2 ("goal" & (X "goal"))'])
def test_other_checkers_follow_a_run_that_has_left(checker, path):
    model = build(Study(**RETURNING, property='P=? [ F "goal" ]'))
    ours, theirs = (check(model, f"P=? [ {path} ]", checker=name) for name in ("bundled", checker))
    assert np.allclose([ours.lower, ours.upper], [theirs.lower, theirs.upper], atol=1e-4)
    assert (ours.lower[20], ours.upper[20]) == pytest.approx((0, 1), abs=1e-4)


def test_rows_stay_dense_though_none_leads_to_unknown():
    model = build(Study(**RETURNING, property='P=? [ F "goal" ]'))
    assert model.unknown.tolist() == [False] * 21 + [True] and model._transitions.has_dense_rows


@pytest.mark.parametrize(
    ("name", "options"),
    slow_except(
        [
            ("model", {}),
            ("unsharpened", {"sharpen": False}),
            ("npe", {"method": "npe", "samples": 3000}),
            ("additive", {"method": "additive", "samples": 10**5}),
            ("empirical", {"method": "empirical", "samples": 10**5}),
        ],
        "model",
        "unsharpened",
    ),
)
def test_each_method_holds_the_value_and_says_what_leaving_costs(name, options):
    keys = {"abstraction": QUICK | options, "lipschitz": {"variation": 0.8, "slope": 0.8}}
    result = run(Study(**RETURNING, property='P=? [ F<=20 "goal" ]', **keys))
    assert ends(result)[0] < 0.394 and ends(result)[1] > 0.949
    assert len([line for line in at_a_glance(result).splitlines() if REMEDIES in line]) == 1


def test_leaving_goes_unmentioned_where_no_start_comes_near_the_edge():
    keys = RETURNING | {
        "state": {"x": (-8, 8)},
        "grid": {"cells": 32},
        "system": {"model": {"A": 1, "covariance": 0.16}},
    }
    result = run(Study(**keys, property='P=? [ F<=5 "goal" ]', abstraction=QUICK))
    assert result.width["outside"] > 0.01 and "absorbing" not in at_a_glance(result)


def test_the_cost_of_leaving_is_that_at_the_start_and_not_over_its_cell():
    result = run(Study(**RETURNING | {"grid": {"cells": 4}}, property='P=? [ F<=2 "goal" ]', abstraction=QUICK))
    assert f"costs {by_quadrature(2, 1, 1) - by_quadrature(2, 1, 0):.2g}:" in result.width["leaving"]


def test_a_strategy_that_gains_by_leaving_is_not_blamed_on_the_grid():
    keys = RETURNING | {"system": {"model": {"A": 1, "b": {"left": -0.3, "right": 0.05}, "covariance": 0.01}}}
    result = run(Study(**keys, property='Pmax=? [ F<=8 "goal" ]', abstraction=QUICK))
    assert result.width["outside"] > 10 * result.width["actions"] and REMEDIES in result.width["advice"]


def test_a_saved_result_keeps_the_meaning_that_it_was_made_with(tmp_path):
    for outside, after in (("absorbing", 0), ("unknown", 1)):
        study = Study(**RETURNING, property='P=? [ X "goal" ]', outside=outside, abstraction=QUICK)
        run(study, out=tmp_path / outside)
        answer = Result.load(tmp_path / outside).ask('P=? [ F<=5 "goal" ]')
        assert ends(answer)[1] == pytest.approx(by_quadrature(5, 1, after), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("outside", ["absorbing", "unknown"])
@pytest.mark.parametrize("path", ["F<=4 x0>=0.5", "G<=4 x0<0.5", 'F<=4 "box"'])
def test_a_product_counts_the_runs_that_leave_along_other_axes(outside, path, tmp_path):
    axes, rng = [f"x{at}" for at in range(5)], np.random.default_rng(0)
    study = Study(
        property=f"P=? [ {path} ]",
        outside=outside,
        state=dict.fromkeys(axes, (-1, 1)),
        grid={"cells": 2},
        regions={"box": {"x0": (0.5, np.inf)}} if "box" in path else {},
        starts={"a": dict.fromkeys(axes, 0.1)},
        system={"model": {"A": 0.5 * np.eye(5), "covariance": np.diag([0.16] + [0.09] * 4)}},
        abstraction=QUICK,
    )
    paths = [np.full((200_000, 5), 0.1)]
    for _ in range(4):
        paths.append(0.5 * paths[-1] + [0.4, 0.3, 0.3, 0.3, 0.3] * rng.standard_normal(paths[-1].shape))
        stops = (np.abs(paths[-2]) > 1).any(axis=1) & (outside == "absorbing")
        paths[-1][stops] = paths[-2][stops]
    is_in = np.array(paths)[..., 0] >= 0.5
    if "box" in path and outside == "absorbing":
        is_in &= (np.abs(paths)[..., 1:] <= 1).all(axis=2)
    value, result = np.mean(is_in.any(axis=0) ^ path.startswith("G")), run(study)
    lower, upper = ends(result)
    assert result.sharpening["by"] == "product"
    assert lower - 0.004 <= value <= upper + 0.004 and upper - lower < 0.12
    result.save(tmp_path)
    assert np.ravel(Result.load(tmp_path).at([[0.1] * 5])) == pytest.approx([lower, upper])


@pytest.mark.parametrize("seed", slow_except(range(40), *range(8)))
def test_random_studies_hold_the_value_of_the_system_on_all_of_its_space(seed):
    keys, (lower, upper), (least, most) = narrow.trial(seed)
    assert lower <= most and least <= upper, keys


def test_the_exported_properties_can_be_checked_here_too(tmp_path):
    model = build(Study(**RETURNING, property='P=? [ F<=3 "goal" ]'))
    export(model, tmp_path / "m.umb")
    ours, lower = check(model, model.properties), check(tmp_path / "m.umb", tmp_path / "m.props")
    assert np.allclose([lower.lower, lower.upper], ours.lower) and np.allclose(lower.further[0].lower, ours.upper)
