"""Long flat sums and products, and expressions past the limit of size."""

import math
import pickle

import numpy as np
import pytest

from abstraction.expressions.tree import derivative, evaluate, range_of
from checkers.logic.grammar import Text
from checkers.logic.parser import parse_expression
from imdpbridge import InputError, Study, run

LINE = {"property": "P=? [ X x>=0.5 ]", "state": {"x": (-1, 1)}, "grid": {"cells": 8}, "outside": "absorbing"}


def read(text):
    return parse_expression(text, ["x"], "next.x", {})


def require_agreement(expression, value, slope, x):
    """At a point, over a tiny box around it, and after pickling."""
    assert pickle.loads(pickle.dumps(expression)) == expression
    for one, wanted in ((expression, value), (derivative(expression, "x"), slope)):
        low, high = range_of(one, {"x": (np.array(x - 1e-12), np.array(x + 1e-12))})
        assert evaluate(one, {"x": np.array(x)}) == pytest.approx(wanted, rel=1e-9)
        assert low <= wanted <= high and high - low < 1e-3


@pytest.mark.parametrize("count", [20, 21, 101, 1200])
def test_a_long_sum(count):
    signs = np.random.default_rng(count).choice([-1, 1], count)
    expression = read("0 " + " ".join(f"{'+' if sign > 0 else '-'} x*{at}" for at, sign in enumerate(signs)))
    slope = signs @ np.arange(count)
    require_agreement(expression, 0.3 * slope, slope, 0.3)


@pytest.mark.parametrize("count", [20, 21, 150])
def test_a_long_product(count):
    powers, shifts = np.random.default_rng(count).choice([-1, 1], count), 1 + np.arange(count) / count
    expression = read(
        "1 " + " ".join(f"{'*' if one > 0 else '/'} (x+{by})" for one, by in zip(powers, shifts, strict=True))
    )
    value = np.prod((0.3 + shifts) ** powers)
    require_agreement(expression, value, value * (powers / (0.3 + shifts)).sum(), 0.3)


def test_a_factor_of_zero_after_a_division_divides_nothing():
    low, high = range_of(read("1" + " / 2 * x" * 40), {"x": (np.array(0.0), np.array(2.0))})
    assert [low, high] == pytest.approx([0, 1])


def test_what_is_really_nested_too_deep_is_still_refused():
    with pytest.raises(InputError, match="nested more than 100 deep"):
        read("(" * 10 + "x" + (" + x" * 15 + ")") * 10)


def test_a_study_takes_a_flat_sum_of_101_terms():
    shifts = np.arange(101) / 100
    system = {"model": {"next": {"x": " + ".join(f"0.001*tanh(x - {by})" for by in shifts)}, "covariance": 0.25}}
    study = Study(**LINE, starts={"a": {"x": 0}}, system=system, abstraction={"sharpen": False, "start_runs": 0})
    start = run(pickle.loads(pickle.dumps(study))).starts["a"]
    value = math.erfc((0.5 - 0.001 * np.tanh(-shifts).sum()) / 0.5 / math.sqrt(2)) / 2
    assert start["lower"] <= value <= start["upper"] < start["lower"] + 0.05


@pytest.mark.parametrize("key", ["system.model.next.x", "regions.r", "rewards.r"])
def test_an_expression_past_the_limit_is_refused_before_it_is_parsed(key, monkeypatch):
    parse, pasted = Text.parse, "x" + " + 0.123456789012345678901234567890123456789" * 25_000

    def short_only(self, start="start"):
        assert len(self.text) < 100
        return parse(self, start)

    monkeypatch.setattr(Text, "parse", short_only)
    given = {"system.model.next.x": "x", "regions.r": "x>0", "rewards.r": "1"} | {key: pasted}
    system = {"model": {"next": {"x": given["system.model.next.x"]}, "covariance": 1}}
    with pytest.raises(InputError, match=f"{key}: the number of characters .* the limit is 1,000,000"):
        Study(**LINE, regions={"r": given["regions.r"]}, rewards={"r": given["rewards.r"]}, system=system)
