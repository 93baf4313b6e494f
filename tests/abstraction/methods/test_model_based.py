from dataclasses import replace

import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal, norm

from abstraction.discretise import flat
from imdpbridge import InputError, Study, build, example, run

CORRELATED = [[0.3, -0.2], [-0.2, 0.4]]
CUTTING = {"goal": [[0, 0.73], [0.1, 0.45]], "obstacle": [[1.15, 2], [1.57, 1.9]]}
LINEAR = {"A": truth.MATRICES[None], "covariance": np.eye(2)}
CURVED = {"mean": truth.curved_mean, "slope": [[1.2, 0], [0.6, 0.6]], "covariance": 0.16 * np.eye(2)}
CASES = {
    "linear": (truth.LINEAR, [20, 20], LINEAR),
    "cut cells": (replace(truth.LINEAR, **CUTTING), [9, 13], LINEAR),
    "switched": (truth.SWITCHED, [10, 10], LINEAR | {"A": {a: truth.MATRICES[a] for a in ("a1", "a2")}}),
    "correlated": (
        truth.additive(*truth.PAPER, truth.linear_mean, CORRELATED),
        [10, 10],
        LINEAR | {"covariance": CORRELATED},
    ),
    "nonlinear": (truth.NONLINEAR, [15, 15], CURVED),
    "two modes": (
        truth.TWO_MODES,
        [100],
        [
            {"weight": 0.7, "A": 0.6, "b": 0.8, "covariance": 0.04},
            {"weight": 0.3, "A": 0.3, "b": -0.7, "covariance": 0.09},
        ],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_truth_lies_within_the_bounds_everywhere(name):
    case, cells, model = CASES[name]
    result = run(Study(**case.keys(cells)).updated(system={"model": model}), method="model", checker="bundled")
    least, most = truth.true_range(case, result.grid)
    assert (result.lower <= least).all() and (most <= result.upper).all()
    assert result.guarantee == "sound"
    assert np.median(result.upper - result.lower) < 0.15


def test_the_papers_case_is_tight_and_holds_its_reference_value():
    result = run(example("linear"), method="model")
    assert truth.LINEAR.probability(np.array([[1.0, 1.0]])) == pytest.approx(0.06666, abs=5e-6)
    assert result.to_grid("lower")[10, 10] <= 0.06666 <= result.to_grid("upper")[10, 10]
    assert result.width["mean"] <= 0.003


def test_a_maximum_inside_a_cell_is_found():
    model = build(Study(state={"x": [-1, 1]}, grid={"cells": 1}, system={"model": {"A": 1, "covariance": 0.25}}))
    assert [end[0] for end in model.row(0)] == pytest.approx([norm.cdf(0) - norm.cdf(-4), norm.cdf(2) - norm.cdf(-2)])


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_entries_enclose_the_gaussian_mass_on_uneven_grids(seed, dimension):
    rng = np.random.default_rng(seed)
    edges = {f"x{k}": np.cumsum(rng.uniform(0.1, 0.8, 4)) for k in range(dimension)}
    matrix, offset, factor = (
        rng.normal(size=(dimension,) * 2),
        rng.normal(size=dimension),
        rng.normal(size=(dimension,) * 2),
    )
    covariance = factor @ factor.T + 0.1 * np.eye(dimension)
    dynamics = {"A": matrix, "b": offset, "covariance": (covariance + covariance.T) / 2}
    model = build(
        Study(
            outside="absorbing",
            state={a: e[[0, -1]] for a, e in edges.items()},
            grid={"edges": edges},
            system={"model": dynamics},
        )
    )
    grid, cell = model.grid, rng.integers(model.grid.size)
    law = multivariate_normal(matrix @ rng.uniform(grid.lows[cell], grid.highs[cell]) + offset, covariance, seed=0)
    target = rng.integers(grid.size)
    masses = (
        law.cdf(grid.highs[target], lower_limit=grid.lows[target]),
        1 - law.cdf(grid.domain[:, 1], lower_limit=grid.domain[:, 0]),
    )
    lower, upper = model.row(cell)
    tolerance = 1e-12 if dimension == 1 else 3e-5  # SciPy integrates to 1e-5.
    assert (lower[[target, -1]] - tolerance <= masses).all() and (masses <= upper[[target, -1]] + tolerance).all()


def test_sparse_rows_keep_their_dropped_mass_as_unknown(monkeypatch):
    case = truth.additive([[0, 10]], [[6, 7]], [[0, 1]], 5, lambda x, _: 0.8 * x + 1.3, 0.04, panel=0.2)
    study = Study(**case.keys([400])).updated(system={"model": {"A": 0.8, "b": 1.3, "covariance": 0.04}})
    dense = run(study, method="model", checker="bundled")
    monkeypatch.setattr(flat, "DENSE_ENTRIES", 0)
    sparse = run(study, method="model", checker="bundled")
    assert (dense.model.states, sparse.model.states) == (401, 402)
    assert sparse.model.entries < dense.model.entries / 3
    assert 0 < sparse.model.row(200)[1][-1] < 1e-12
    assert np.abs([sparse.lower - dense.lower, sparse.upper - dense.upper]).max() < 1e-9
    least, most = truth.true_range(case, sparse.grid)
    assert (sparse.lower <= least).all() and (most <= sparse.upper).all()


def test_a_slope_bound_that_the_mean_breaks_is_refused():
    study = Study(**truth.NONLINEAR.keys([5, 5])).updated(system={"model": CURVED | {"slope": 0.7}})
    with pytest.raises(InputError, match=r"above the stated bound 0.7"):
        build(study, method="model")


def test_a_curvature_bound_that_the_mean_breaks_is_refused_and_a_true_one_helps():
    study = Study(**truth.NONLINEAR.keys([5, 5]), abstraction={"method": "model", "budget": 0.05})
    with pytest.raises(InputError, match=r"component 1 has curvature .* above the stated bound 1"):
        run(study.updated(system={"model": CURVED | {"curvature": 1}}))
    without, stated = (
        run(study.updated(system={"model": CURVED | keys})) for keys in ({}, {"curvature": [[2.4, 0], [0, 0]]})
    )
    assert stated.width["lattice"] < without.width["lattice"]
    assert "curvature" in stated.assumptions[2]


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_mean_that_fails_on_an_edge_keeps_its_interval_mdp(small_study):
    model = {"mean": lambda x, action: np.sin(x) / x, "slope": 0.5, "covariance": 0.25}
    result = run(Study.load(small_study).updated(system={"model": model}))
    assert "[nan] at state [0.0]" in result.sharpening["reason"]
    assert np.array_equal(result.lower, result.imdp_lower)


def test_leaving_is_reported_and_can_count_as_unknown(small_study):
    study = Study.load(small_study).updated(property='P=? [ G<=1 !"goal" ]')
    stops, goes_on = run(study), run(study.updated(outside="unknown"))
    leaving = 1 - norm.cdf(2, 0.6, 0.5) + norm.cdf(0, 0.6, 0.5)
    assert stops.leave_lower[2] <= leaving <= stops.leave_upper[2]
    assert "counts as success" in stops.warnings[0]
    assert not goes_on.warnings
    longer = study.updated(property='P=? [ G<=2 !"goal" ]')
    stops_later, goes_on = run(longer), run(longer.updated(outside="unknown"))
    assert goes_on.upper == pytest.approx(stops_later.upper)
    assert goes_on.lower[2] < stops_later.lower[2] - stops.leave_lower[2] + 1e-9
