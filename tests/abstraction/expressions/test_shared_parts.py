import pickle

import numpy as np
import pytest

from abstraction.expressions import tree
from abstraction.expressions.tree import Value, Variable, applied
from abstraction.runtime.limits import MAX_DEFINITION_DEPTH


def doubled(times):
    """2^times x, as a tree with 2^times leaves."""
    expression = Variable("x")
    for _ in range(times):
        expression = applied("+", expression, expression)
    return expression


def test_a_part_that_stands_twice_is_worked_out_once():
    expression, size = doubled(MAX_DEFINITION_DEPTH), 2.0**MAX_DEFINITION_DEPTH
    assert tree.evaluate(expression, {"x": np.array(3.0)}) == 3 * size
    assert tree.range_of(expression, {"x": (np.array(1.0), np.array(2.0))}) == pytest.approx((size, 2 * size))
    assert tree.evaluate(tree.derivative(expression, "x"), {}) == size
    assert tree.simplified(expression, {Variable("x"): Value(1.0)}) == Value(size)
    assert len([*tree.parts_of(expression)]) == MAX_DEFINITION_DEPTH + 1
    assert len(tree.text_of(expression)) < 10_000
    assert tree.text_of(expression) != tree.text_of(doubled(MAX_DEFINITION_DEPTH - 1))
    assert pickle.loads(pickle.dumps(expression)) == expression == doubled(MAX_DEFINITION_DEPTH)


def test_true_is_not_taken_for_1():
    condition = applied("<", Variable("x"), Value(0.0))
    number, truth = (applied("?", condition, Value(one), Value(zero)) for one, zero in ((1.0, 0.0), (True, False)))
    assert tree.is_condition(truth) and not tree.is_condition(number)
