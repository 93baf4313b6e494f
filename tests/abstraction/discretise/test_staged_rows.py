"""The rows of each stage against what the proof needs of them, by linear programs and SciPy's own splines."""

from functools import reduce
from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import BSpline
from scipy.optimize import linprog

from abstraction.discretise.staged.nodes import Means, Nodes, Weights
from abstraction.discretise.staged.noise import Landings, axis_rows
from abstraction.kernel.distribution import Distribution
from abstraction.kernel.gaussian import GaussianAxis
from abstraction.space.borders import Strip


def spline_weights(nodes, means):
    """Shape (means, nodes)."""
    knots = nodes.knots[0] + nodes.step * np.arange(-nodes.degree, len(nodes) + 1)
    return BSpline.design_matrix(np.atleast_1d(means), knots, nodes.degree).toarray()


def can_blend(shares, rows, target):
    """Whether some distribution within each row's intervals, blended by those shares, gives the target."""
    count, width = rows.shape
    equations = np.vstack([np.kron(shares, np.eye(width)), np.kron(np.eye(count), np.ones(width))])
    bounds, totals = np.column_stack([rows.real.ravel(), rows.imag.ravel()]), np.append(target, np.ones(count))
    return linprog(np.zeros(rows.size), A_eq=equations, b_eq=totals, bounds=bounds).status == 0


@pytest.mark.parametrize(
    ("law", "truth", "degree"),
    [
        (GaussianAxis(1.0), stats.norm(), 3),
        (GaussianAxis(1.0), stats.norm(), 0),
        pytest.param(Distribution("laplace", (("loc", 0.3),)), stats.laplace(0.3), 3, marks=pytest.mark.slow),
        pytest.param(Distribution("expon"), stats.expon(), 0, marks=pytest.mark.slow),
    ],
)
def test_the_true_law_is_a_blend_of_the_nodes_hats_and_remainders(law, truth, degree):
    rng = np.random.default_rng(0)
    edges = np.cumsum(rng.uniform(0.1, 0.5, 25)) - 4
    boxes, nodes = len(edges) - 1, Nodes.even(-1, 1, 0.4, degree, 0.3 * bool(degree))
    first = np.arange(boxes) + np.cumsum(rng.random(boxes) < 0.2)
    hats = np.column_stack([first, first + 1]) - first[0]
    strip = Strip(edges, np.arange(boxes), np.zeros(boxes, int), np.tile([0.0, 1.0], (boxes, 1)))
    rows = axis_rows(law, nodes, Landings(strip, hats)).toarray()
    areas = np.bincount(hats.ravel(), np.repeat(np.diff(edges), 2) / 2)
    for mean, share in rng.uniform([-1, 0], [1, 1], (12, 2)):
        corners = mean + nodes.spread * np.array([-share, 1 - share])
        weights = np.array([1 - share, share]) @ spline_weights(nodes, corners)
        masses = weights @ rows[:, 2 + boxes :].real
        heights, along = (masses / areas)[hats], np.linspace(0, 1, 30)[:, None]
        under = heights[:, 0] * (1 - along) + heights[:, 1] * along
        assert (under <= truth.pdf(edges[:-1] + along * np.diff(edges) - mean)).all() and masses.any()
        rest = np.diff(truth.cdf(edges - mean)) - heights.mean(axis=1) * np.diff(edges)
        target = np.concatenate([[1 - rest.sum() - masses.sum(), 0], rest, masses])
        assert can_blend(weights[weights > 0], rows[weights > 0], target)


@pytest.mark.parametrize("axes", [2, 3])
def test_the_corners_of_a_box_blend_to_the_weights_of_a_mean_that_couples_the_axes(axes):
    rng = np.random.default_rng(axes)
    nodes, signs = [Nodes.even(-1, 1, 0.5, 3, 0.4)] * axes, np.array(list(product((-1, 1), repeat=axes)))
    for _ in range(6):
        centre, slopes, slack = rng.uniform(-0.6, 0.6, axes), rng.uniform(-0.2, 0.2, (axes, axes)) / axes, 1e-4
        radius = np.abs(slopes).sum(axis=0) + slack
        weights = Weights(nodes, Means((centre - radius)[None], (centre + radius)[None], slopes[:, None]))
        corners, numbers = weights.at_corners(range(axes)), np.arange(len(signs))
        rows = weights.of_points(corners, numbers[:, None], numbers[None]).toarray()
        shares = ((1 + signs * rng.uniform(-1, 1, axes)) / 2).prod(axis=1)
        means = centre + signs @ slopes + rng.uniform(-slack, slack, axes)
        target = reduce(np.kron, [shares @ spline_weights(nodes[0], own) for own in means.T])
        is_used = rows.imag.any(axis=0)
        assert not target[~is_used].any() and can_blend(shares, rows[:, is_used], target[is_used])
