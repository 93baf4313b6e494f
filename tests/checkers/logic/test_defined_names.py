"""Definitions and networks in the parser."""

import numpy as np
import pytest

from abstraction.expressions.network import Layer, Network
from abstraction.expressions.tree import evaluate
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
