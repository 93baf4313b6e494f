"""Equations as a mean: their enclosures hold the values at points, also across corners and jumps."""

import numpy as np
import pytest
from conftest import slow_except

from abstraction.runtime.errors import InputError
from abstraction.system.equations import EquationMean
from checkers.logic.parser import parse_expression

FORMS = [
    *("A + B", "A - B", "A * B", "A / (2 + B^2)", "A^2", "A^3", "min(A, B)", "max(A, B, 0.5)", "abs(A)", "floor(A)"),
    *("sin(A)", "cos(A)", "atan(A)", "tanh(A)", "tan(sin(A))", "exp(sin(A))", "ln(1 + A^2)", "sqrt(abs(A))"),
    *("A < B ? A : B + 1", "x >= 0.5 ? A : B", "mod(A, 0.75)", "pow(1.5 + sin(A), cos(B))", "log(1 + A^2, 3 + sin(B))"),
]
AXES = ("x", "y")


def random_text(rng, depth):
    if depth == 0:
        return str(rng.choice(["x", "y", "x", "y", "d", "0.7"]))
    first, second = random_text(rng, depth - 1), random_text(rng, rng.integers(depth))
    return str(rng.choice(FORMS)).replace("A", f"({first})").replace("B", f"({second})")


def mean_of(texts, ends):
    return EquationMean(AXES, tuple(parse_expression(text, [*AXES, "d"], "", {}) for text in texts), {"d": ends}, None)


@pytest.mark.parametrize("seed", slow_except(range(150), *range(40)))
def test_the_hull_and_the_bending_hold_every_value(seed):
    rng = np.random.default_rng(seed)
    texts, ends = [random_text(rng, rng.integers(1, 4)) for _ in AXES], (0.25, 0.25 + seed % 2 / 8)
    mean, mixing = mean_of(texts, ends), np.eye(2) if seed % 3 else rng.normal(size=(2, 2))
    # Edges at multiples of a quarter lie exactly on the switching surfaces.
    lows = rng.integers(-6, 6, (60, 2)) / 4
    highs = lows + rng.choice([0.25, 1 / 64], (60, 2))
    (least, most), bending = mean.enclosure(lows, highs, mixing), mean.bending(lows, highs)
    corners = [np.where([right, top], highs, lows) for right in (0, 1) for top in (0, 1)]
    slack = bending + np.max([mean.round_off(corner) for corner in corners], axis=0)
    for u, v in [(0, 0), (1, 1), (0, 1), (1, 0.5), *rng.random((12, 2))]:
        values = mean_of(texts, (rng.choice(ends),) * 2)(lows + (highs - lows) * [u, v])
        assert (least <= values @ mixing.T).all() and (values @ mixing.T <= most).all(), texts
        weights = np.outer([1 - u, u], [1 - v, v]).ravel()
        between = np.tensordot(weights, [mean(corner) for corner in corners], 1)
        assert (np.abs(values - between) <= slack + 1e-14 * (1 + np.abs(values))).all(), texts


def test_a_smooth_mean_bends_by_its_curvature_and_a_corner_by_its_slopes():
    lows, highs = np.array([[1.0, -0.1]]), np.array([[1.2, 0.1]])
    assert mean_of(["x^2", "abs(y)"], (0, 0)).bending(lows, highs)[0] == pytest.approx([0.2**2 / 4, 0.1])


@pytest.mark.parametrize("text", ["1 / x", "tan(x + 1.5)", "ln(x)", "sqrt(x - 0.1)"])
def test_an_equation_with_no_value_somewhere_is_refused(text):
    with pytest.raises(InputError, match=r"next.y may have no finite value near x = "):
        mean_of(["x", text], (0, 0)).enclosure(np.zeros((1, 2)), np.ones((1, 2)), np.eye(2))
