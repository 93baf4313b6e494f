"""Equations, distributions and uncertain constants on a line, against quadrature."""

import numpy as np
import pytest
from conftest import slow_except
from scipy import stats

from abstraction.kernel.distribution import Distribution
from abstraction.kernel.laws import Independent
from imdpbridge import InputError, Result, Study, check, run, save_model

BINS = 4000
EDGES = np.linspace(-2, 2, BINS + 1)
POINTS = (EDGES[1:] + EDGES[:-1]) / 2
# The midpoint rule errs by a bin's width squared where all is smooth, and by more at the corners of a density.
QUADRATURE = 1e-4
NOISES = {
    "uniform": {"loc": -0.5, "scale": 1},
    "triang": {"c": 0.3, "loc": -0.4, "scale": 1.2},
    "laplace": {"scale": 0.3},
    "t": {"df": 3, "scale": 0.25},
    "gamma": {"a": 2, "loc": -0.4, "scale": 0.2},
    "norm": {"scale": 0.3},
}
MEANS = {
    "0.8 * x + 0.3 * sin(3 * x)": lambda x: 0.8 * x + 0.3 * np.sin(3 * x),
    "x < 0.5 ? x + 0.4 : 0.5 * x": lambda x: np.where(x < 0.5, x + 0.4, 0.5 * x),
    "min(abs(x), 0.7) + 0.2 * tanh(x)": lambda x: np.minimum(np.abs(x), 0.7) + 0.2 * np.tanh(x),
}


def study(model, formula="P=? [ F<=k x>=level ]", constants=(), **keys):
    given = {"constants": {"k": 3, "level": 1, **dict(constants)}, "starts": {"origin": {"x": POINTS[BINS // 2]}}}
    keys["abstraction"] = {"start_runs": 5000, **keys.get("abstraction", {})}
    return Study(
        property=formula, **{"state": {"x": [-2, 2]}, "grid": {"cells": 20}} | given | keys, system={"model": model}
    )


def reaching(means, noise, best=np.max):
    """Within three steps, where the `best` of several means applies at each."""
    edges = np.append(EDGES[:-1], np.inf)  # A step beyond the upper end meets the condition too.
    matrices, values = [np.diff(noise.cdf(edges - mean[:, None])) for mean in means], POINTS >= 1
    for _ in range(3):
        values = np.where(POINTS >= 1, 1, best([matrix @ values for matrix in matrices], axis=0))
    return values


def assert_holds(result, least, most):
    cells = result.grid.locate(POINTS[:, None])
    for lower, upper in (result.at(POINTS[:, None]), (result.imdp_lower[cells], result.imdp_upper[cells])):
        assert (lower <= least + QUADRATURE).all() and (most - QUADRATURE <= upper).all()
    return result.starts["origin"]["upper"] - result.starts["origin"]["lower"]


@pytest.mark.parametrize("name", slow_except(NOISES, "uniform"))
@pytest.mark.parametrize("text", slow_except(MEANS, "x < 0.5 ? x + 0.4 : 0.5 * x"))
def test_any_noise_on_any_equation_is_enclosed_within_a_hundredth(name, text):
    model = {"next": {"x": text}, "noise": {"x": {"distribution": name, **NOISES[name]}}}
    result = run(study(model, abstraction={"form": "staged" if len(name) % 2 else "flat"}), checker="bundled")
    truth = reaching([MEANS[text](POINTS)], getattr(stats, name)(**NOISES[name]))
    assert result.guarantee == "sound" and assert_holds(result, truth, truth) <= 0.01
    assert not any("slope" in sentence for sentence in result.assumptions)


SCALED = {
    "norm": ({"scale": "0.3 * abs(x)"}, {"scale": 0.3 * np.abs(POINTS)}),
    "uniform": (
        {"loc": "-0.2 - x^2 / 10", "scale": "0.4 + x^2 / 5"},
        {"loc": -0.2 - POINTS**2 / 10, "scale": 0.4 + POINTS**2 / 5},
    ),
    "t": ({"df": 3, "scale": "0.2 * exp(x / 2)"}, {"df": 3, "scale": 0.2 * np.exp(POINTS / 2)}),
    "gamma": (
        {"a": 2, "loc": -0.3, "scale": "x < 0 ? 0.1 : 0.2"},
        {"a": 2, "loc": -0.3, "scale": np.where(POINTS < 0, 0.1, 0.2)},
    ),
}
FORMS = {
    "norm": {"A": 0.7, "b": 0.25},
    "uniform": {"mean": lambda x, action: 0.7 * x + 0.25, "slope": 0.7, "curvature": 0},
}


@pytest.mark.parametrize("name", slow_except(SCALED, "uniform"))
def test_a_scale_that_depends_on_the_state_is_enclosed_within_a_hundredth(name):
    stated, at_points = SCALED[name]
    model = FORMS.get(name, {"next": {"x": "0.7 * x + 0.25"}}) | {"noise": {"x": {"distribution": name, **stated}}}
    result = run(study(model, abstraction={"budget": 1 if name == "uniform" else 25}), checker="bundled")
    noise = getattr(stats, name)(**{key: np.reshape(value, (-1, 1)) for key, value in at_points.items()})
    truth = reaching([0.7 * POINTS + 0.25], noise)
    assert result.guarantee == "sound" and assert_holds(result, truth, truth) <= 0.01


@pytest.mark.slow
def test_scales_on_two_axes_hold_the_closed_form_of_one_step():
    noise = {
        "x": {"distribution": "norm", "scale": "0.3 + 0.1 * y"},
        "y": {"distribution": "laplace", "scale": "0.4 * abs(x)"},
    }
    model, keys = (
        {"next": {"x": "0.5 * x", "y": "y - 0.2 * x"}, "noise": noise},
        {"state": {"x": [-2, 2], "y": [-1, 1]}, "regions": {"goal": "x>=0.3 & y>=0.2"}},
    )
    result = run(study(model, 'P=? [ X "goal" ]', **keys, starts={}), checker="bundled")
    x, y = (points := np.random.default_rng(0).uniform([-2, -1], [2, 1], (5000, 2))).T
    truth = stats.norm.sf(0.3, x / 2, 0.3 + 0.1 * y) * stats.laplace.sf(0.2, y - 0.2 * x, 0.4 * np.abs(x))
    lower, upper = result.at(points)
    assert (lower <= truth).all() and (truth <= upper).all() and np.mean(upper - lower) < 0.05


@pytest.mark.slow
def test_the_tails_of_a_cauchy_noise_are_not_lost():
    model = {"next": {"x": "0.5 * x"}, "noise": {"x": {"distribution": "cauchy", "scale": 0.2}}}
    result = run(study(model, "P=? [ X x>=1 ]", abstraction={"budget": 0.02}), checker="bundled")
    truth = stats.cauchy.sf(1, POINTS / 2, 0.2)
    assert_holds(result, truth, truth)
    with pytest.raises(InputError, match="too heavy for an axis that wraps"):
        run(study(model, state={"x": {"range": [-2, 2], "edge": "wrap"}}))


@pytest.mark.parametrize("noise", ["covariance", "noise"])
@pytest.mark.slow
def test_the_bounds_hold_whatever_value_a_range_takes_at_each_step(noise):
    given = {"covariance": 0.09, "noise": {"x": {"distribution": "norm", "scale": 0.3}}}
    model = {"next": {"x": "gain * x + push"}, noise: given[noise]}
    constants = {"gain": [0.78, 0.82], "push": [0.28, 0.3]}
    result = run(study(model, constants=constants, abstraction={"budget": 0.1}), checker="bundled")
    means = [gain * POINTS + push for gain in constants["gain"] for push in constants["push"]]
    least, most = (reaching(means, stats.norm(0, 0.3), best) for best in (np.min, np.max))
    assert assert_holds(result, least, most) <= (most - least)[BINS // 2] + 0.01
    assert "any value of gain, push at each step" in result.assumptions[0]
    with pytest.raises(InputError, match="needs the method 'model'"):
        run(study(model, constants=constants), method="npe")


def test_a_stored_result_of_equations_by_action_answers_further_questions(tmp_path):
    laws = {"calm": {"distribution": "laplace", "scale": "level / 5"}, "wild": {"distribution": "norm", "scale": 0.5}}
    model = {"next": {"x": {"calm": "0.8 * x + 0.3", "wild": "x"}}, "noise": {"x": laws}}
    first = run(study(model, "Pmax=? [ F<=k x>=level ]"), out=tmp_path / "out", checker="bundled")
    asked = Result.load(tmp_path / "out").ask("Pmax=? [ X x>=level ]")
    truth = np.maximum(stats.laplace.sf(1, 0.8 * POINTS + 0.3, 0.2), stats.norm.sf(1, POINTS, 0.5))
    assert assert_holds(asked, truth, truth) <= 0.01 and not asked.warnings
    save_model(first.model, tmp_path / "m.umb")
    assert check(tmp_path / "m.umb", None, checker="bundled").lower[:20] == pytest.approx(first.imdp_lower)


@pytest.mark.slow
def test_equations_go_with_recorded_noise():
    text, draws = next(iter(MEANS)), stats.laplace(0, 0.3).rvs((50_000, 1), np.random.default_rng(0))
    result = run(study({"next": {"x": text}, "noise": {"data": draws}}), checker="bundled")
    truth = reaching([MEANS[text](POINTS)], stats.laplace(0, 0.3))
    assert result.guarantee == "confidence" and assert_holds(result, truth, truth) < 0.1


@pytest.mark.parametrize(
    ("name", "arguments"), [*NOISES.items(), ("gamma", {"a": 0.3, "loc": -0.1}), ("arcsine", {"loc": -0.33})]
)
def test_the_parts_of_a_noise_give_the_mean_of_a_corner_at_a_node(name, arguments):
    law, frozen = Distribution(name, tuple(arguments.items())), getattr(stats, name)(**arguments)
    ((values, chances, _),) = Independent((law,)).parts(np.array([0.1]))
    right = frozen.expect(lambda w: 0.2 - w, lb=max(law.span[0], frozen.support()[0]), ub=0.2, epsabs=1e-11, limit=200)
    assert chances @ (0.2 - values[:, 0]).clip(0) == pytest.approx(right, abs=1e-8)


LAPLACE = {"x": {"distribution": "laplace"}}


@pytest.mark.parametrize(
    ("model", "constants", "message"),
    [
        ({"next": {"y": "x"}}, {}, "next.y: there is no such axis"),
        ({"next": {}}, {}, "next.x is missing"),
        ({"next": {"x": "x + gain"}}, {}, "next.x.*no axis or constant is called 'gain'"),
        ({"next": {"x": "x > 1"}}, {}, "a number is needed"),
        ({"next": {"x": "__import__(1)"}}, {}, "no function is called"),
        ({"next": {"x": "1 / x"}}, {}, "no finite value"),
        ({"A": 1}, {}, "needs no A"),
        ({}, {"x": 1}, "the name of an axis"),
        ({}, {"level": [1, 2]}, "property: the constant level has a range"),
        ({}, {"spare": [1, 2]}, "no equation"),
        ({"noise": {"x": {"distribution": "laplce"}}}, {}, "Did you mean 'laplace'"),
        ({"noise": {"x": {"distribution": "poisson"}}}, {}, "no continuous distribution"),
        ({"noise": {"x": {"distribution": "t"}}}, {}, "noise.x.df is missing"),
        ({"noise": {"x": {"distribution": "t", "df": -1}}}, {}, "t does not take df = -1"),
        ({"noise": {"x": {"distribution": "norm", "sd": 1}}}, {}, "sd is no argument of norm"),
        ({"noise": {"x": {"distribution": "norm", "scale": "x"}}}, {}, "scale is negative.* at x = -2"),
        ({"noise": {"x": {"distribution": "t", "df": "3 + x"}}}, {}, "df depends on a continuous axis"),
        ({"weight": "0.5 + 0.1 * x"}, {}, "weights of system.model are 0.3 at x = -2"),
        ({"noise": {"y": {"distribution": "norm"}}}, {}, "noise.y: there is no such axis"),
    ],
)
def test_what_cannot_be_taken_is_refused_by_its_key(model, constants, message):
    with pytest.raises(InputError, match=message):
        run(study({"next": {"x": "x"}, "noise": LAPLACE} | model, constants=constants), checker="bundled")
