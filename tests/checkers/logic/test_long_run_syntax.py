"""The syntax of averages and of discounted rewards."""

import pytest

from abstraction.runtime.errors import InputError
from checkers.logic.formula import Label, LongRun, Not, Query, Threshold, nesting
from checkers.logic.parser import parse_properties
from checkers.problem import MAX, MIN

IN_A = LongRun(Label("a"))


def parsed(text, variables=()):
    return parse_properties(text, ["a"], variables=variables, rewards=["r"])[0].formula


@pytest.mark.parametrize(
    ("text", "formula"),
    [
        ('S=? [ "a" ]', Query(None, None, IN_A)),
        ('LRAmin=? [ "a" ]', Query(MIN, None, IN_A)),
        ('Smaxmin=? [ "a" ]', Query(MAX, None, IN_A, ranges=MIN)),
        ('S<0.5 [ "a" ]', Not(Threshold(Query(None, None, IN_A), False, 0.5))),
        ("R=? [ S ]", Query(None, None, LongRun(), "r")),
        ('R{"r"}max=? [ LRA ]', Query(MAX, None, LongRun(), "r")),
        ("Rmin=? [ Cdiscount=19/20 ]", Query(MIN, None, LongRun(discount=0.95), "r")),
    ],
)
def test_each_form(text, formula):
    assert parsed(text) == formula


def test_they_nest_both_ways():
    assert nesting(parsed('P=? [ F S>0.5 [ P>0.1 [ X "a" ] ] ]')) == 3


def test_an_axis_may_still_be_called_s():
    assert parsed("S=? [ S>1 ]", ["S"]).path.states == parsed("P=? [ F S>1 ]", ["S"]).path.goal


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('S=? [ F "a" ]', "needs a state formula"),
        ('S>2 [ "a" ]', r"lies in \[0, 1\]"),
        ("R=? [ Cdiscount=1 ]", "between 0 and 1"),
        ("R=? [ Cdiscount=0 ]", "between 0 and 1"),
        ("R=? [ Cdiscount ]", "Cdiscount=g"),
    ],
)
def test_faults(text, message):
    with pytest.raises(InputError, match=message):
        parsed(text)
