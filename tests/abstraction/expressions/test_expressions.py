import numpy as np
import pytest
from conftest import slow_except
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import ncx2, norm

from abstraction.expressions.tree import evaluate, range_of
from checkers.logic.parser import parse_condition, parse_expression
from imdpbridge import InputError, Study, build, check, export, load_model, run

numbers = st.recursive(
    st.sampled_from(["x", "y", "0", "1", "2", "3", "0.5", "(-2)", "pi"]),
    lambda inner: st.one_of(
        st.builds("({}{}{})".format, inner, st.sampled_from("+-*/^"), inner),
        st.builds("{}({})".format, st.sampled_from(["abs", "sqrt", "exp", "sin", "cos", "floor", "round"]), inner),
        st.builds("{}({},{})".format, st.sampled_from(["min", "max", "mod", "log"]), inner, inner),
        st.builds("({}>0 ? {} : {})".format, inner, inner, inner),
    ),
    max_leaves=6,
)
comparisons = st.builds("{}{}{}".format, numbers, st.sampled_from(["<", "<=", ">", ">=", "=", "!="]), numbers)


@settings(max_examples=300)
@given(st.builds("!{} {} {}".format, comparisons, st.sampled_from(["&", "|", "=>", "<=>"]), comparisons))
def test_what_a_box_decides_holds_at_each_of_its_points(text):
    condition, rng = parse_condition(text, ["x", "y"], "test"), np.random.default_rng(0)
    lows = rng.integers(-8, 8, (2, 60)) / 2
    highs = lows + rng.choice([0, 0.01, 0.5, 4], lows.shape)
    sure, possible = range_of(condition, {"x": (lows[0], highs[0]), "y": (lows[1], highs[1])})
    for _ in range(20):
        x, y = lows + (highs - lows) * rng.choice([0, 1, 0.5, rng.random()], lows.shape)
        holds = evaluate(condition, {"x": x, "y": y})
        assert (sure <= holds).all() and (holds <= possible).all()


@pytest.mark.parametrize(
    ("text", "value"),
    [("1+2*3=7", True), ("2^3^2=512", True), ("!1>2", True), ("false=>false=>false", True), ("7/2=3", False)],
)
def test_operators_bind_as_in_prism(text, value):
    assert parse_condition(text, [], "test").value is value


PLANE = {"state": {"x": [-3, 3], "y": [-3, 3]}, "grid": {"cells": 12}}
MODEL = {"model": {"A": 0.8 * np.eye(2), "covariance": 0.25 * np.eye(2)}}
POINTS = np.random.default_rng(0).uniform(-3, 3, (300, 2))


@pytest.mark.parametrize(("method", "width"), slow_except([("model", 0.02), ("npe", 0.08)], "model"))
def test_a_disc_and_all_that_lies_around_it_match_their_closed_form(method, width):
    asked = ['P=? [ X "disc" ]', "P=? [ X x^2 + y^2 > 6.25 ]"]
    study = Study(
        **PLANE,
        property=asked,
        regions={"disc": "x^2 + y^2 <= 1"},
        system=MODEL,
        abstraction={"budget": 1, "bootstrap": 20},
    )
    result, offsets = run(study, method=method, checker="bundled"), (0.8 * POINTS / 0.5) ** 2 @ [1, 1]
    for part, chance in ((result, ncx2.cdf(4, 2, offsets)), (result.further[0], ncx2.sf(25, 2, offsets))):
        lower, upper = part.at(POINTS)
        assert (lower <= chance).all() and (chance <= upper).all() and np.mean(upper - lower) < width
    assert np.ptp(result.regions["disc"], axis=2).prod(axis=1).sum() == pytest.approx(np.pi, rel=0.02)


def test_a_condition_on_single_axes_is_the_box_that_it_describes():
    def result_of(region):
        return run(Study(**PLANE, property='P=? [ F<=2 "r" ]', regions={"r": region}, system=MODEL), checker="bundled")

    written, box = result_of("x >= 0.7 & !(y >= 1) & -1 <= y"), result_of({"x": [0.7, np.inf], "y": [-1, 1]})
    assert np.array_equal(written.lower, box.lower) and np.array_equal(written.regions["r"], box.regions["r"])


def test_on_an_edge_that_clips_a_strict_comparison_differs():
    keys = {"state": {"x": {"range": [0, 1], "edge": "clip"}}, "grid": {"cells": 10}}
    asked = ["P=? [ X x>0 ]", "P=? [ X x>=0 ]", "P=? [ X x=1 ]"]
    first = run(Study(**keys, property=asked, system={"model": {"A": 1, "covariance": 0.09}}), checker="bundled")
    for part, chance in zip([first, *first.further], [norm.sf(0, 0.4, 0.3), 1, norm.sf(1, 0.4, 0.3)], strict=True):
        assert np.ravel(part.at([0.4])) == pytest.approx([chance, chance], abs=1e-3)


def test_exports_turn_atoms_into_labels(tmp_path):
    model = build(Study(**PLANE, property="P=? [ x<2 U<=3 x+y>1 ]", system=MODEL))
    export(model, tmp_path / "m.prism", ["P=? [ x < 2 U<=3 x + y > 1 ]", "P=? [ F<=2 x*x+y*y<1 ]"])
    formulas = [line for line in (tmp_path / "m.props").read_text().splitlines() if line.startswith('"')]
    assert len(formulas) == 4 and not any(
        sign in line.partition("[")[2].replace("U<=", "") for line in formulas for sign in "<>*"
    )
    export(model, tmp_path / "own.umb")
    stored = check(load_model(tmp_path / "own.umb"), "P=? [ X x>1 ]", checker="bundled")
    chance = (
        norm.sf(1, 0.8 * model.grid.centres[:, 0], 0.5)
        * np.diff(norm.cdf([[-3], [3]], 0.8 * model.grid.centres[:, 1], 0.5), axis=0)[0]
    )
    assert (stored.lower[:144] <= chance).all() and (chance <= stored.upper[:144]).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x^2 + z^2 <= 1", "column 7: no axis or constant is called 'z'"),
        ("x + y", "a condition is needed here"),
        ("0 < x < 1", "Join comparisons with &"),
        ("x**2 < 1", "A power is written with \\^"),
        ("x == 1", "Equality is a single ="),
        ("-x^2 > y", "Add brackets"),
        ("cot(x) > 0", "no function is called 'cot'"),
        ("min(x) > 0", "min takes 2 or more"),
        ('"other" & x > 0', "no label, P or R"),
        ("__import__('os').system('true')", "has no meaning here"),
    ],
)
def test_a_bad_expression_gets_one_clear_message(text, message):
    with pytest.raises(InputError, match=f"regions.r, .*{message}"):
        Study(**PLANE, regions={"r": text}, system=MODEL)


@given(numbers)
@settings(max_examples=200)
def test_a_range_over_half_lines_holds_every_value_or_is_undefined(text):
    expression = parse_expression(text, ["x", "y"], "test", {})
    low, high = range_of(expression, {"x": (np.array(0.0), np.array(np.inf)), "y": (np.array(-np.inf), np.array(1.0))})
    sizes = np.array([0, 1e-3, 0.7, 1, 2, 30, 1e6])
    values = np.ravel(evaluate(expression, {"x": sizes[:, None], "y": 1 - sizes}))
    assert not ((values < low) | (values > high)).any()


@pytest.mark.parametrize(
    ("text", "ends"), [("min(x * x, 4)", (0, 4)), ("cos(x)", (-1, 1)), ("max(x - x, 0)", (0, np.inf))]
)
def test_an_infinite_end_leaves_a_range_defined(text, ends):
    found = range_of(parse_expression(text, ["x"], "test", {}), {"x": (np.array(0.0), np.array(np.inf))})
    assert np.ravel(found) == pytest.approx(ends)
