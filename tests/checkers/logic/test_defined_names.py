"""Definitions and networks in the parser."""

import numpy as np
import pytest

from abstraction.expressions.network import Layer, Network
from abstraction.expressions.tree import evaluate
from abstraction.runtime.errors import InputError
from checkers.logic.parser import parse_definition, parse_expression, parse_properties


def test_a_network_takes_definitions_and_gives_numbered_outputs():
    names = {"net": Network((Layer.affine(np.array([[1.0, 2.0], [3.0, 4.0]]), 1.0),))}
    names["twice"] = parse_definition("2 * x + u", ["x", "u"], "twice", names)
    expression = parse_expression("net(twice, 1)[1] - net(x, x)[0]^2", ["x"], "test", names | {"u": 5})
    assert evaluate(expression, {"x": np.array([0.0, 1.0])}) == pytest.approx([15 - 1, 19 - 25])


def test_the_source_of_a_property_needs_no_definition():
    defined = {name: parse_definition(text, ["x"], name, {}) for name, text in {"size": "abs(x)", "k": "1 + 2"}.items()}
    text = 'label "far" = size > 2; P>=max(0.1, 0.2) [ size < 1 U<=k "far" & x > k ]'
    (asked,) = parse_properties(text, variables=["x"], defined=defined)
    (again,) = parse_properties(asked.source, variables=["x"])
    assert again.formula == asked.formula and "size" not in asked.source and "size" in asked.text


def test_a_constant_of_a_property_does_not_reach_into_a_definition():
    defined = {
        name: parse_definition(text, ["T", "u"], name, {}) for name, text in (("hot", "T > 25"), ("on", "u > 0"))
    }
    (asked,) = parse_properties("const int T = 10; P=? [ F<=T hot ]", variables=["T"], defined=defined)
    assert asked.atoms == (("T>25", defined["hot"]),) and asked.query.path.steps == 10
    with pytest.raises(InputError, match="on depends on u, which has no value here"):
        parse_properties("const int u = 10; P=? [ F<=u on ]", variables=["T"], defined=defined)
