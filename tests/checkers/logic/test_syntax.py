"""LTL without brackets, against Storm; thresholds that are sums; and names that are also operators."""

import re

import numpy as np
import pytest
from conftest import ROOT, needs_storm
from scipy.stats import norm

from abstraction.imdp.valuations import Valuations
from checkers.logic.parser import ModelContext, parse_properties
from imdpbridge import IMDP, InputError, Study, check, run

MODEL = ROOT / "tests" / "data" / "models" / "wait-or-go.prism"
CHAIN = IMDP.from_rows([{"": {0: (0.5, 0.5), 1: (0.5, 0.5)}}, {"": {1: (1, 1)}}], {"done": [1]})


def meaning(text, **known):
    return parse_properties(text, context=ModelContext(Valuations(), {}), rewards=["r"], **known)[0].formula


@pytest.mark.parametrize(
    ("bare", "bracketed"),
    [
        ("F a & F b", "F (a & (F b))"),
        ("G a => X b | c", "G (a => (X (b | c)))"),
        ("a & F b U c", "(a & (F b)) U c"),
        ("a | !X b & c", "a | !(X (b & c))"),
        ("F a W G<=2 b & X c", "(F a) W (G<=2 (b & (X c)))"),
        ("GF a", "G (F a)"),
        ("a R<=2 F[1,2] b", "a R<=2 (F[1,2] b)"),
        ("a R<=2(F[1,2] b)", "a R<=2 (F[1,2] b)"),
    ],
)
def test_operators_group_as_documented(bare, bracketed):
    first, second = (meaning(re.sub(r"\b[abc]\b", r'"\g<0>"', f"P=? [ {path} ]")) for path in (bare, bracketed))
    assert first == second


def random_path(rng, depth):
    def operand():
        prefixes = "".join(rng.choice(["!", "X ", "F ", "G ", "F<=2 "], rng.integers(3)))
        return prefixes + (
            f"({random_path(rng, depth - 1)})" if depth and rng.random() < 0.3 else f'"{rng.choice(list("abc"))}"'
        )

    def junctions():
        return operand() + "".join(f" {one} {operand()}" for one in rng.permutation(["&", "|"])[: rng.integers(3)])

    return junctions() + (f" {rng.choice(['U', 'U<=3'])} {junctions()}" if rng.random() < 0.4 else "")


@needs_storm
@pytest.mark.parametrize("seed", range(3))
def test_random_formulas_group_as_storm_prints_them(seed):
    """Storm prints brackets around both operands of a binary operator, and around it too."""
    import stormpy

    rng = np.random.default_rng(seed)
    for text in (f"P=? [ X {random_path(rng, 1)} ]" for _ in range(40)):
        printed = re.search("'(P=.*)'", str(stormpy.parse_property(text)))[1]
        assert meaning(text) == meaning(printed), (text, printed)


def test_one_until_within_another_needs_brackets_as_in_storm():
    with pytest.raises(InputError, match=r"column 17: .*need brackets"):
        meaning('P=? [ "a" U "b" U "c" ]')


def test_conditions_that_storm_would_join_first_need_brackets():
    with pytest.raises(InputError, match="Add brackets"):
        meaning('P=? [ x=1 | x=2 & F "a" ]', variables=["x"])
    assert meaning('P=? [ x=1 | "b" & F "a" ]', variables=["x"]) == meaning(
        'P=? [ x=1 | ("b" & (F "a")) ]', variables=["x"]
    )


def test_one_thing_after_another():
    bounds = check(MODEL, 'Pmax=? [ F ("a" & F "b") ]')
    assert [bounds.lower[0], bounds.upper[0]] == pytest.approx([0.59] * 2, abs=1e-6)


@pytest.mark.parametrize(
    ("head", "verdict"),
    [("R<= 2 * 50", "yes"), ("Rmax < (1 + 2) / 2", "no"), ("T >= min(1, 2) ^ 2", "yes"), ("R > -1 + 4", "no")],
)
def test_the_threshold_of_a_bare_reward_may_be_a_sum(head, verdict):
    assert check(CHAIN.with_reward("time", [1, 1]), f'{head} [ F "done" ]').verdict[0] == verdict


@pytest.mark.parametrize(
    "text",
    [
        "P=? [ F<=5 a*b>1 ]",
        "P=? [ a>=1 U b<2 ]",
        "P=? [ a>=1 U<=3 b<2 ]",
        "P=? [ a=1 R b=2 ]",
        "P=? [ F<=3 a<2 U b>1 ]",
        "P=? [ a>20 U[1,2] b>1 ]",
        "P=? [ G[1,2] a<=b & F b!=a ]",
        "P=? [ F a>1 & X (b) - a < min(a, b) ]",
        "P=? [ F (-a>1) W (a) - 1 > b ]",
        "P>=0.5 [ F a>=0.5 ] & a - b > 1",
        "R<=2 [ F b<=2 | P>0 [ X a>0 ] ]",
    ],
)
def test_any_letter_may_name_an_axis(text):
    def with_names(a, b):
        named = re.sub(r"\b[ab]\b", lambda found: a if found[0] == "a" else b, text)
        return repr(meaning(named, variables=[a, b]))

    plain, names = with_names("aa", "bb"), [*"PXFGUWRT", "Pmax", "GF"]
    for a, b in ((a, b) for a in names for b in names if a != b):
        assert with_names(a, b) == plain.replace("aa", a).replace("bb", b), (a, b)


@pytest.mark.parametrize("path", ["G F - x > 1", "F - x > 1 U x > 2", "F>=1 U - x > 1"])
def test_a_letter_that_reads_both_ways_is_refused(path):
    with pytest.raises(InputError, match="may be the name or the operator"):
        meaning(f"P=? [ {path} ]", variables=["x", "F", "U"])


@pytest.mark.parametrize("path", ["F -x > 1", "G<=3 U - x > 1", "x > 1 U -x > 1"])
def test_a_minus_that_reads_one_way_is_taken(path):
    renamed = meaning(f"P=? [ {path.replace('U - x', 'u - x')} ]", variables=["x", "u"])
    assert repr(meaning(f"P=? [ {path} ]", variables=["x", "F", "U"])) == repr(renamed).replace("u-x", "U-x")


def test_a_properties_file_may_call_a_constant_by_a_letter():
    assert meaning('const int R = 2; const F = 1; R<=R [ F<=R+F "a" ]') == meaning('R<=2 [ F<=3 "a" ]')


CIRCUIT = {"state": {"v": (-3, 3)}, "grid": {"cells": 12}, "starts": {"here": {"v": 0}}, "outside": "absorbing"}


def test_letters_name_constants_and_inputs_all_over_a_study():
    study = Study(
        **CIRCUIT,
        property=["P=? [ F<=1 v>=R/4 ]", 'Pmin=? [ X "high" ]', "Rmax=? [ C<=1 ]"],
        constants={"R": 4, "C": 0.5},
        regions={"high": "R * v >= R"},
        rewards={"force": "F * R"},
        system={"inputs": {"F": [0, 1]}, "model": {"next": {"v": "F - v / (R * C) + v"}, "covariance": 1}},
        abstraction={"start_runs": 0, "sharpen": False},
    )
    result = run(study)
    for part, value in zip((result, *result.further), (norm.sf(1), norm.sf(1), 4), strict=True):
        assert part.starts["here"]["lower"] <= value <= part.starts["here"]["upper"] < value + 0.5


def test_a_constant_with_a_range_is_not_mistaken_for_an_operator():
    system = {"model": {"next": {"v": "v - v / F"}, "covariance": 1}}
    assert Study(**CIRCUIT, property="P=? [ F<=1 v>=1 ]", constants={"F": (3, 4)}, system=system)
    with pytest.raises(InputError, match="the constant F has a range"):
        Study(**CIRCUIT, property="P=? [ G (F - v > 1) ]", constants={"F": (3, 4)}, system=system)
