import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import eval_hermitenorm
from scipy.stats import multivariate_normal, norm

from abstraction.estimation.binning import Bins
from abstraction.kernel.gaussian import Gaussian
from abstraction.operators.gaussian import GaussianSmoother, TablePlan, derivative_bound
from abstraction.operators.smoothing import Table
from abstraction.runtime.arrays import cartesian_product
from abstraction.space.lattice import (
    Enclosure,
    Lattice,
    bernstein_basis,
    chebyshev_nodes,
    interpolation_error,
    interpolation_matrix,
    lebesgue_constant,
    merged_edges,
    subdivided,
    values_at,
)
from abstraction.space.regions import cover
from checkers.verifiers.lattice.bellman_jit import limit
from imdpbridge import Grid

seeds = st.integers(0, 10**6)


def random_lattice(rng, axes):
    grid = Grid({f"x{k}": np.cumsum(rng.uniform(0.2, 1, 4)) for k in range(axes)})
    return Lattice(
        grid, subdivided(grid, grid.edges, rng.uniform(0, 3, axes), 1), tuple(rng.integers(0, 4, axes).tolist())
    )


def read(table, points):
    values = np.zeros((1, len(points)))
    table.add_readings(points[None].copy(), np.zeros(1, np.int64), 1.0, values)
    return values[0]


@pytest.mark.parametrize("degree", range(5))
def test_the_constants_of_interpolation_hold_and_are_close(degree):
    places, nodes = np.linspace(0, 1, 2001), chebyshev_nodes(degree)
    cardinal = bernstein_basis(degree, places) @ interpolation_matrix(degree)
    assert 0.97 * lebesgue_constant(degree) < np.abs(cardinal).sum(axis=1).max() <= lebesgue_constant(degree)
    # This function's next derivative is 1 everywhere, so it is the worst case.
    power = np.polynomial.Polynomial.basis(degree + 1) / np.prod(np.arange(1.0, degree + 2))
    assert np.abs(cardinal @ power(nodes) - power(places)).max() == pytest.approx(interpolation_error(degree))


@pytest.mark.parametrize("order", range(1, 6))
def test_derivative_bounds_are_half_the_integral_of_the_gaussians_own(order):
    integral = quad(lambda z: abs(eval_hermitenorm(order, z)) * norm.pdf(z), -12, 12, limit=500, epsabs=1e-10)[0]
    assert derivative_bound(order) == pytest.approx(integral / 2, rel=1e-6)


@given(seeds, st.integers(1, 4))
def test_a_table_reads_a_cubic_exactly(seed, axes):
    rng = np.random.default_rng(seed)
    bins, terms = (
        Bins(rng.normal(size=axes), rng.uniform(0.1, 1, axes), rng.integers(4, 8, axes)),
        rng.normal(size=(axes, 4)),
    )

    def cubic(points):
        return np.prod([np.polyval(own, column) for own, column in zip(terms, points.T, strict=True)], axis=0)

    table = Table(bins, cubic(cartesian_product([bins.nodes(axis) for axis in range(axes)])).reshape(bins.shape))
    points = bins.origin + bins.step * rng.uniform(1, bins.shape - 2, (50, axes))
    assert read(table, points) == pytest.approx(cubic(points), rel=1e-8, abs=1e-8)


@given(seeds, st.integers(1, 2), st.sampled_from([0.03, 0.3, 3.0]), st.sampled_from([0, 0.6, -0.95]))
def test_a_smoothed_box_is_its_gaussian_mass_within_the_stated_error(seed, axes, deviation, correlation):
    rng = np.random.default_rng(seed)
    on, scales = random_lattice(rng, axes), deviation * rng.uniform(1, 2, axes)
    covariance = np.outer(scales, scales) * (correlation + (1 - correlation) * np.eye(axes))
    box, domain = rng.integers(on.boxes.size), on.boxes.domain
    low, high = on.boxes.lows[box], on.boxes.highs[box]
    means = np.vstack([rng.uniform(low - 2 * scales, high + 2 * scales, (12, axes)), domain[:, 1] + 9 * scales])
    plan = TablePlan.within(
        Gaussian(covariance), domain, (means.min(axis=0), means.max(axis=0)), 10 ** rng.uniform(-5, -2)
    )
    smoother, function = GaussianSmoother(on, plan), np.zeros((on.boxes.size, on.terms))
    function[box] = 1
    masses = [multivariate_normal(mean, covariance, abseps=1e-8, releps=0).cdf(high, lower_limit=low) for mean in means]
    assert np.abs(read(smoother(on.as_tensor(function)), means) - masses).max() <= smoother.error < 0.02


@given(seeds, st.integers(1, 3))
def test_an_enclosure_over_a_box_holds_every_point_of_it(seed, axes):
    rng = np.random.default_rng(seed)
    on = random_lattice(rng, axes)
    function = rng.random((on.boxes.size, on.terms))
    enclosure = Enclosure(on.boxes, on.degrees, function, function, function.min(axis=1), function.max(axis=1))
    box = np.sort(rng.uniform(*on.boxes.domain.T, (2, axes)), axis=0).T
    points = rng.uniform(*box.T, (200, axes))
    (least, most), (lower, upper) = enclosure.over(box), enclosure.at(points)
    assert least <= lower.min() and upper.max() <= most
    assert enclosure.over(np.column_stack([points[0], points[0]])) == pytest.approx((lower[0], upper[0]), abs=1e-12)
    at_nodes = values_at(on.boxes, on.degrees, function, on.points().reshape(on.size, axes))
    assert at_nodes.reshape(-1, on.terms) @ on.from_values == pytest.approx(function, abs=1e-9)


@given(seeds)
def test_no_region_cuts_a_box_and_each_box_is_in_its_cell(seed):
    rng = np.random.default_rng(seed)
    grid = random_lattice(rng, 2).cells
    region = np.sort(rng.uniform(*grid.domain.T, (2, 2, 2)), axis=1).transpose(0, 2, 1)
    edges = merged_edges(grid, [region[:, axis].ravel() for axis in range(2)])
    on = Lattice(grid, subdivided(grid, edges, rng.uniform(0, 5, 2), 2), (1, 1))
    assert not cover(on.boxes.edges, region)[1].any()
    assert (on.cell_of == grid.locate(on.boxes.centres)).all()
    assert on.mean_by_cell(on.boxes.centres[:, 1]) == pytest.approx(grid.centres[:, 1])
    assert np.bincount(on.cell_of).min() >= 4


def test_limiting_matches_plain_numpy():
    rng = np.random.default_rng(0)
    function, limits = rng.normal(0.5, 0.4, (200, 9)), rng.random(200)
    worse = (function.mean(axis=1) > limits) | (function.max(axis=1) > 1.25)
    expected, most = np.where(worse[:, None], limits[:, None], function), np.minimum(function.max(axis=1), limits)
    assert np.allclose(limit(function, limits, 1.25), [expected.mean(axis=1), most], rtol=0, atol=1e-15)
    assert 0 < worse.sum() < 200 and np.array_equal(function, expected)


def test_a_cell_one_double_wide_beside_0_does_not_stop_subdividing():
    grid = Grid({"x": [-1, 0, np.nextafter(0, 1), 1]})
    finer = subdivided(grid, grid.edges, np.array([2.0]), 1)
    assert finer.edges[0].tolist() == [-1, -0.5, 0, np.nextafter(0, 1), 0.5, 1]
