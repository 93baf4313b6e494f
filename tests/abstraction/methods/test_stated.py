"""Stated models with modes, against the midpoint rule."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import slow_except
from hybrids import BINS, GEARS, MACHINE, QUADRATURE, SYSTEMS, THERMOSTAT, Hybrid
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from imdpbridge import InputError, Result, Study, run

QUICK = {"start_runs": 2000}


def assert_holds(result, states, least, most=None):
    cells, most = result.grid.locate(states), least if most is None else most
    for lower, upper in (result.at(states), (result.imdp_lower[cells], result.imdp_upper[cells])):
        assert (lower <= least + QUADRATURE).all() and (most - QUADRATURE <= upper).all()
    assert result.guarantee == "sound"
    return max(start["upper"] - start["lower"] for start in result.starts.values())


@pytest.mark.parametrize("form", ["flat", "staged"])
@pytest.mark.parametrize("name", slow_except(SYSTEMS, "machine"))
def test_rules_and_chances_are_enclosed_within_a_hundredth(name, form):
    system = SYSTEMS[name]
    result = run(Study(**system.keys(), abstraction={"form": form, **QUICK}), checker="bundled")
    assert assert_holds(result, system.states, system.truth()) <= 0.01


TERMS = {
    "x": lambda x: x,
    "sin(2 * x)": lambda x: np.sin(2 * x),
    "abs(x)": np.abs,
    "min(x, 0.5)": lambda x: np.minimum(x, 0.5),
}
TERMS |= {
    "tanh(x)": np.tanh,
    "(x < 0.3 ? 1 : x)": lambda x: np.where(x < 0.3, 1, x),
    "atan(x^2)": lambda x: np.arctan(x**2),
}
WEIGHTS = {"0.3": lambda x: 0.3, "(x > -0.5 ? 1 : 0)": lambda x: x > -0.5, "1 / (2 + x^2)": lambda x: 1 / (2 + x**2)}
SCALES = {"0.3": lambda x: 0.3, "0.25 + 0.05 * x": lambda x: 0.25 + 0.05 * x}
NOISES = {"uniform": {}, "triang": {"c": 0.4}, "laplace": {}, "t": {"df": 4}, "norm": {}}
_WAY = st.tuples(st.sampled_from(list(TERMS)), st.integers(-9, 9), st.sampled_from(list(SCALES)), st.integers(0, 1))


def _drawn_systems_are_enclosed(ways, weight, name, doubt):
    """Two ways to go on. The constant `push` is anywhere within `doubt`, and the truth is for each end of that."""

    def outcomes(push):
        def listed(x, mode):
            chances = WEIGHTS[weight](x) * 1.0, 1.0 - WEIGHTS[weight](x)
            return [
                (chance, int(mode != flips), gain / 10 * TERMS[term](x) + 0.2 * mode + push, SCALES[scale](x))
                for chance, (term, gain, scale, flips) in zip(chances, ways, strict=True)
            ]

        return listed

    equations = [
        {
            "weight": chance,
            "next": {"x": f"{gain / 10} * {term} + 0.2 * mode + push", "mode": "1 - mode" if flips else "mode"},
            "noise": {"x": {"distribution": name, "scale": scale, **NOISES[name]}},
        }
        for chance, (term, gain, scale, flips) in zip((weight, f"1 - {weight}"), ways, strict=True)
    ]
    system = Hybrid((-2, 2), (0, 1), None, (-0.6, 0.8), 2, equations, noise=getattr(stats, name)(**NOISES[name]))
    study = Study(**system.keys(10), constants={"push": [-doubt, doubt]}, abstraction={"budget": 0.02, **QUICK})
    truths = [replace(system, outcomes=outcomes(push)).truth() for push in {-doubt, doubt}]
    assert_holds(run(study, checker="bundled"), system.states, np.min(truths, axis=0), np.max(truths, axis=0))


_DRAWN = (
    st.tuples(_WAY, _WAY),
    st.sampled_from(list(WEIGHTS)),
    st.sampled_from(list(NOISES)),
    st.sampled_from([0, 0.03]),
)


@settings(max_examples=2)
@given(st.tuples(*_DRAWN))
def test_a_few_random_equations_with_modes_and_ranges_are_enclosed(drawn):
    _drawn_systems_are_enclosed(*drawn)


@pytest.mark.slow
@settings(max_examples=20)
@given(st.tuples(*_DRAWN))
def test_random_equations_with_modes_and_ranges_are_enclosed(drawn):
    _drawn_systems_are_enclosed(*drawn)


def test_a_counter_as_a_matrix_is_exact_and_may_stand_first():
    keys = {
        "state": {"k": {"values": [0, 1, 2, 3]}, "x": [-10, 10]},
        "grid": {"cells": 10},
        "starts": {"s": {"x": 0, "k": 0}},
    }
    model = {"A": [[-1, 0], [0, 0.5]], "b": [3, 0], "covariance": [[0, 0], [0, 1]]}
    asked = ["P=? [ X k=3 & x>=1 ]", "P=? [ F<=4 k=1 | k=2 ]", 'R{"k"}=? [ C<=3 ]', "P=? [ X k*x>=3 ]"]
    result = run(
        Study(property=asked, **keys, rewards={"k": "k"}, system={"model": model}, abstraction={"budget": 0.1, **QUICK})
    )
    for part, right in zip((result, *result.further), (stats.norm.sf(1), 0, 3, stats.norm.sf(1)), strict=True):
        assert right - 0.01 <= part.starts["s"]["lower"] <= right <= part.starts["s"]["upper"] <= right + 0.01


def test_a_probability_of_failure_may_be_known_only_within_a_range():
    way = {"next": {"x": "0 * x", "mode": "mode"}, "covariance": 1e-4}
    model = [way | {"weight": "1 - p"}, way | {"weight": "p", "next": {"x": "0 * x", "mode": "broken"}}]
    keys = MACHINE.keys(model=model) | {"property": "P=? [ G<=5 mode=working ]", "constants": {"p": [0.1, 0.2]}}
    start = run(Study(**keys, abstraction={"budget": 0.1, **QUICK}), checker="bundled").starts["middle"]
    assert start["lower"] <= 0.8**5 < 0.9**5 <= start["upper"]
    assert [start["lower"], start["upper"]] == pytest.approx([0.8**5, 0.9**5], abs=0.005)


@pytest.mark.slow
def test_rounding_picks_a_mode_among_numbers_that_are_not_even():
    keys = {"state": {"x": [0, 3], "level": {"values": [5, 0, 2, 1]}}, "starts": {"s": {"x": 1, "level": 5}}}
    model = {"next": {"x": "1.5", "level": "min(floor(x), 2)"}, "covariance": 0.09}
    result = run(Study(property="P=? [ X X level=2 ]", **keys, grid={"cells": 3}, system={"model": model}))
    right = stats.norm.cdf(3, 1.5, 0.3) - stats.norm.cdf(2, 1.5, 0.3)
    assert right - 0.005 <= result.starts["s"]["lower"] <= right <= result.starts["s"]["upper"] <= right + 0.005


@pytest.mark.slow
def test_recorded_noise_goes_with_modes_and_is_asked_again(tmp_path):
    (stated,), draws = THERMOSTAT.equations, np.random.default_rng(0).normal(0, 0.2, (200_000, 1))
    system = replace(THERMOSTAT, steps=3)
    study = Study(**system.keys(model={"next": stated["next"], "noise": {"data": draws}}), abstraction={"budget": 0.5})
    run(study, out=tmp_path, checker="bundled")
    result, truth = Result.load(tmp_path).ask(system.keys()["property"]), system.truth()
    lower, upper = result.at(system.states)
    assert result.guarantee == "confidence" and (lower <= truth).all() and (truth <= upper).all()
    assert upper[BINS // 2] - lower[BINS // 2] < 0.1


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            {"next": {"x": "x", "mode": "mode + 1"}},
            "next.mode gives 3 at x = -2, mode = 2, and that axis takes only 0, 1, 2",
        ),
        ({"next": {"x": "x", "mode": "x"}}, "next.mode must give one of that axis's values"),
        ({"next": {"x": "x", "mode": "hihg"}}, "Did you mean 'high'"),
        ({"covariance": [[1, 0], [0, 1]]}, "puts noise on a discrete axis"),
        ({"covariance": None, "noise": {"mode": {"distribution": "norm"}}}, "noise.mode: that axis is discrete"),
        ({"next": None, "mean": np.array, "slope": 1}, "write system.model.next"),
        ({"weight": "mode / 2"}, "weights of system.model are 0 at x = -2, mode = 0"),
    ],
)
def test_a_model_that_does_not_fit_its_modes_is_refused(model, message):
    with pytest.raises(InputError, match=message):
        run(Study(**GEARS.keys(model={"next": {"x": "x", "mode": "mode"}, "covariance": 1} | model)))
