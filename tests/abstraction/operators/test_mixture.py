import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from abstraction.operators.smoothing import Component, greatest_mixture


@given(st.integers(0, 10**6), st.integers(1, 5))
def test_the_greatest_mixture_is_that_of_a_linear_program(seed, count):
    rng = np.random.default_rng(seed)
    weights, functions = rng.dirichlet(np.ones(count)), rng.normal(size=(count, 2))
    least, most = weights * rng.choice([0, 0.8, 1], count), weights + rng.choice([0, 0.1, 1], count)
    parts = [Component(np.array([1]), least[[at]], most[[at]], functions[[at]]) for at in range(count)]
    found = greatest_mixture(parts, (2, 2), 9.0)
    best = [
        -linprog(-own, A_eq=[[1] * count], b_eq=1, bounds=np.column_stack([least, most])).fun for own in functions.T
    ]
    assert found[1] == pytest.approx(best, abs=1e-7) and (found[0] == 9).all()
