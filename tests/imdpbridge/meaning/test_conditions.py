"""A condition is judged as a whole, at the point where a step lands."""

import json

import numpy as np
import pytest
from conftest import slow_except
from scipy.stats import ncx2, norm

from imdpbridge import Result, Strategy, Study, build, check, run

HIGH = norm.sf(-0.5)
FORMS = [{}, {"sharpen": False}, {"sharpen": False, "form": "staged"}]


def plane(formulas, outside="unknown", regions=None, **options):
    """After any step, x and y are independent and N(1.5, 1)."""
    return Study(
        property=formulas,
        outside=outside,
        state={"x": (0, 2), "y": (0, 2)},
        grid={"cells": 4},
        regions=regions or {},
        starts={"s": {"x": 0.2, "y": 0.2}},
        system={"model": {"A": np.zeros((2, 2)), "b": [1.5, 1.5], "covariance": np.eye(2)}},
        abstraction={"budget": 0.3, "start_runs": 2000} | options,
    )


def ends(result):
    assert result.guarantee == "sound"
    return np.array([[part.starts["s"][end] for end in ("lower", "upper")] for part in (result, *result.further)])


@pytest.mark.parametrize("outside", ["unknown", "absorbing"])
@pytest.mark.parametrize("options", FORMS)
def test_it_holds_beyond_the_domain_along_every_axis(outside, options):
    paths = ["X x>=1 & y>=1", 'X "both"', "X x>=1", "X !(x<1)", 'X "hot"', "F<=1 x>=2"]
    regions = {"both": "x>=1 & y>=1", "hot": "x>=1"}
    found = ends(run(plane([f"P=? [ {path} ]" for path in paths[:-1]], outside, regions, **options)))
    values = np.array([HIGH**2, HIGH**2, HIGH, HIGH, HIGH])
    assert (found[:, 0] <= values).all() and (values <= found[:, 1]).all()
    assert np.ptp(found, axis=1).max() < (0.05 if "form" in options else 1e-6)


def test_a_threshold_beyond_the_domain_has_its_verdict():
    result = run(plane("P<=0.2 [ F<=1 x>2 ]"))
    assert result.starts["s"]["verdict"] == "no" and ends(result) == pytest.approx(norm.sf(0.5), abs=1e-6)


@pytest.mark.parametrize("outside", ["unknown", "absorbing"])
@pytest.mark.parametrize("options", FORMS)
def test_a_step_that_leaves_has_its_mode(outside, options):
    study = Study(
        property=["P=? [ F<=1 status=broken ]", "P=? [ X heat>=4 & status=broken ]"],
        outside=outside,
        state={"heat": (0, 4), "status": {"values": ["working", "broken"]}},
        grid={"cells": 8},
        starts={"s": {"heat": 1, "status": "working"}, "any": {"heat": (1, 2), "status": (0, 1)}},
        system={"model": {"next": {"heat": "4", "status": "broken"}, "covariance": 1}},
        abstraction={"budget": 0.3, "start_runs": 2000} | options,
    )
    broken, hot = ends(run(study))
    assert broken == pytest.approx([1, 1], abs=1e-6) and hot[0] <= 0.5 <= hot[1]
    assert options or hot == pytest.approx([0.5, 0.5], abs=1e-4)  # Where refining stops.


@pytest.mark.parametrize(
    "texts",
    [
        ["x>=0.7", "!(x<0.7)", "x>=0.7 & (y<0.3 | y>=0.3)", "x>=0.7 | (x>1.1 & y<3)"],
        ["(x<0.7 & y<1.6) | (x>=0.7 & y<1.1)", "y<1.1 | (x<0.7 & y<1.6)", "y>=1.1 => !(x>=0.7 | y>=1.6)"],
        ["x>=-0.4 & x<2.3", "!(x<-0.4 | x>=2.3)", "x>=-0.4 <=> x<2.3"],
    ],
)
@pytest.mark.parametrize("sharpen", [False, True])
def test_conditions_that_are_logically_equal_give_equal_bounds(texts, sharpen):
    studies = [plane(f"P=? [ F[1,2] ({text}) ]", sharpen=sharpen, start_runs=0) for text in texts]
    named = plane('P=? [ F[1,2] "a" ]', regions={"a": texts[-1]}, sharpen=sharpen, start_runs=0)
    found = np.vstack([ends(run(study)) for study in (*studies, named)])
    assert np.ptp(found, axis=0).max() < 1e-8


def test_each_comparison_stays_a_label_and_serves_new_conditions_beyond_the_domain():
    model = build(plane("P=? [ X x>=1 & x<3 ]"))
    assert {"x>=1", "x<3"} <= model.labels.keys()
    bounds = check(model, "P=? [ X x<3 & !(x>=1) ]")
    assert [bounds.lower[0], bounds.upper[0]] == pytest.approx([1 - HIGH] * 2, abs=1e-9)


def test_a_model_that_cannot_tell_where_a_step_lands_counts_it_both_ways():
    bounds = check(build(plane('P=? [ X "outside" ]', "absorbing")), "P=? [ X x>=0.5 & x<1.5 ]")
    assert bounds.lower[0] < norm.cdf(0) - norm.cdf(-1) < bounds.upper[0]


@pytest.mark.parametrize("axes", slow_except([2, 3], 2))
def test_a_curved_condition_goes_on_along_the_axes_that_it_leaves_out(axes):
    names = ["x", "y", "z"][:axes]
    study = Study(
        property=f"P=? [ X {' + '.join(f'({name} - 1)^2' for name in names[:-1])} <= 0.8 ]",
        state=dict.fromkeys(names, (0, 2)),
        grid={"cells": 4},
        starts={"s": dict.fromkeys(names, 1)},
        system={"model": {"A": np.zeros((axes, axes)), "b": [1.5] * axes, "covariance": np.eye(axes)}},
        abstraction={"budget": 0.3, "start_runs": 0},
    )
    ((lower, upper),) = ends(run(study))
    assert lower <= ncx2.cdf(0.8, axes - 1, 0.25 * (axes - 1)) <= upper < lower + 0.15


def test_a_box_may_go_on_along_an_axis_that_it_leaves_out_unless_runs_stop():
    within = HIGH * (norm.cdf(0.5) - norm.cdf(-1.5))
    for outside, expected in (("unknown", [within, HIGH]), ("absorbing", [within, within])):
        result = run(plane('P=? [ X "hot" ]', outside, {"hot": {"x": (1, np.inf)}}))
        assert ends(result)[0] == pytest.approx(expected, abs=1e-6)


def test_a_stopped_run_that_counts_as_safe_is_warned_of():
    assert any("counts as success" in text for text in run(plane("P=? [ G<=3 x<1 ]", "absorbing")).warnings)
    assert not run(plane("P=? [ G<=3 x<1 ]")).warnings


@pytest.mark.slow
def test_conditions_on_many_axes_are_still_a_product():
    names = [f"x{at}" for at in range(12)]
    study = Study(
        property=f"P=? [ G<=3 {' & '.join(f'abs({name})<=0.9' for name in names)} ]",
        state=dict.fromkeys(names, (-1, 1)),
        grid={"cells": 1},
        starts={"s": dict.fromkeys(names, 0)},
        system={"model": {"A": np.zeros((12, 12)), "covariance": 0.09 * np.eye(12)}},
        abstraction={"budget": 1, "start_runs": 0},
    )
    ((lower, upper),) = ends(run(study))
    assert lower <= (2 * norm.cdf(3) - 1) ** 36 <= upper < lower + 0.05


@pytest.mark.slow
def test_a_region_of_a_result_from_an_earlier_release_keeps_its_meaning(tmp_path):
    """There a condition stopped at the domain along the axes that it left out."""
    run(plane('P=? [ X "outside" ]', "absorbing", {"hot": "x>=1"}), out=tmp_path)
    assert ends(Result.load(tmp_path).ask('P=? [ X "hot" ]')) == pytest.approx(HIGH, abs=1e-6)
    stored = json.loads((tmp_path / "result.json").read_text())
    stored["versions"]["imdpbridge"] = "0.1.0"
    (tmp_path / "result.json").write_text(json.dumps(stored))
    answer = Result.load(tmp_path).ask('P=? [ X "hot" ]')
    assert np.vstack([ends(answer), ends(answer.ask(answer.property))]) == pytest.approx(0.4319, abs=1e-4)


def test_a_strategy_acts_at_the_top_of_an_axis_that_wraps_as_at_its_bottom(tmp_path):
    study = Study(
        property="Pmax=? [ X h>=6 & h<12 ]",
        state={"h": {"range": (0, 24), "edge": "wrap"}},
        grid={"cells": 24},
        system={"model": {"next": {"h": {"early": "h < 12 ? 8 : 0", "late": "h < 12 ? 0 : 8"}}, "covariance": 0}},
        abstraction={"sharpen": False},
    )
    run(study).strategy.save(tmp_path / "strategy.json")
    assert Strategy.load(tmp_path / "strategy.json").control([[0], [23.5], [24]]).tolist() == ["early", "late", "early"]
