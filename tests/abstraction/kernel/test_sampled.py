"""Histograms, their margins and tabulated means, each against plain sums over the draws or the points."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from abstraction.kernel.laws import IntervalEnclosure
from abstraction.kernel.mean import MeanTable, mesh_of
from abstraction.kernel.sampled import Binning, Sampled, chernoff_bounds
from abstraction.operators.multilinear.sampled import Concentration, bet_count, concentration_margin
from abstraction.operators.multilinear.table import Nodes
from abstraction.space.borders import Borders
from abstraction.space.edges import Edges
from abstraction.space.grid import Grid
from abstraction.space.lattice import Lattice, Range, values_at

SEEDS = st.integers(0, 10**6)


def law_of(noise, step, draws=None, parts=8):
    limits = np.array([noise.min(axis=0), noise.max(axis=0)])
    binning = Binning(step=np.array(step), limits=limits, parts=parts, blur=np.full(len(step), 1e-9))
    histogram = binning.added(noise, binning.empty(len(noise))).trimmed()
    return Sampled(histogram=histogram, scales=noise.std(axis=0), draws=draws or len(noise), pieces=9)


def lumpy_noise(rng, count, axes):
    """Half of it lies on a few points, so that bins are far from even."""
    noise = 0.2 * rng.standard_normal((count, axes))
    noise[::2] = noise[rng.integers(0, 3, len(noise[::2]))]
    return noise


@pytest.mark.parametrize("count", [5, 30, 1000])
@pytest.mark.parametrize("chance", [0.001, 0.02, 0.3, 0.5, 0.97])
def test_the_margins_keep_their_risk_on_a_coin(count, chance):
    shares, risk = np.arange(count + 1) / count, 0.05
    weights = stats.binom.pmf(np.arange(count + 1), count, chance)
    by_betting = shares + concentration_margin(
        np.sqrt(shares * (1 - shares)), np.log(bet_count(count) / risk) / count, 1.0
    )
    lower, upper = chernoff_bounds(shares, shares, np.log(1 / risk) / count)
    assert max(weights @ (by_betting < chance), weights @ (upper < chance), weights @ (lower > chance)) <= risk


@given(SEEDS, st.sampled_from([(1,), (1, 1), (1, 0), (0, 1), (1, 1, 1)]), st.sampled_from([1, 4]), st.booleans())
def test_the_table_lies_above_the_average_and_its_margin_at_every_mean(seed, is_noisy, factor, is_even):
    rng, axes = np.random.default_rng(seed), len(is_noisy)
    cuts = [np.linspace(0, 1, 5) if is_even else np.sort([0, 1, *rng.random(3)]) for _ in range(axes)]
    boxes = Grid({f"x{axis}": along for axis, along in enumerate(cuts)})
    on, noise = Lattice(boxes, boxes, (1,) * axes), lumpy_noise(rng, 300, axes) * is_noisy
    function = rng.random((boxes.size, on.terms)) if seed % 2 else rng.random((boxes.size, 1)).repeat(on.terms, 1)
    law, hull = law_of(noise, np.multiply(is_noisy, 0.25 / factor), draws=1e4), np.array([[0.0] * axes, [1.0] * axes])
    nodes = Nodes.serving(boxes, Borders.of(Edges.plain(boxes.domain), {}), hull, law.span, bins=law.histogram.step)
    tables = Concentration(boxes, nodes, [law], hull, log_tests=0.0, as_bound=True)
    table = tables(on.as_tensor(function), Range(0, 1)).under(law)
    means = rng.random((200, axes))
    landed = (means[:, None] + noise).reshape(-1, axes)
    is_inside = ((landed >= 0) & (landed <= 1)).all(axis=1)
    values = (is_inside * values_at(boxes, on.degrees, function, landed.clip(0, 1))).reshape(len(means), -1)
    rate = tables._spectra[law].rate
    mesh = MeanTable(nodes.ends.T, table[None], np.zeros((1, *np.subtract(table.shape, 1))))
    assert (
        mesh.at(means)[0][:, 0] >= values.mean(axis=1) + concentration_margin(values.std(axis=1), rate, 1.0) - 1e-9
    ).all()


def test_at_a_jump_the_table_is_far_closer_than_one_step():
    rng, boxes = np.random.default_rng(0), Grid({"x": np.linspace(-8, 8, 129)})
    law, hull = law_of(rng.standard_normal((10**6, 1)), [0.125], np.inf, 256), np.array([[-1.0], [1.0]])
    nodes = Nodes.serving(boxes, Borders.of(Edges.plain(boxes.domain), {}), hull, law.span, bins=law.histogram.step)
    tables = Concentration(boxes, nodes, [law], hull, log_tests=0.0, as_bound=True)
    table, places = tables((boxes.centres[:, 0] > 0).repeat(2) * 1.0, Range(0, 1)).under(law), nodes.bins.nodes(0)
    # A shift by one step would add 0.05. The draws themselves are within 0.002.
    assert np.abs(table - stats.norm.cdf(places))[np.abs(places) <= 1].max() < 0.005


@given(SEEDS, st.sampled_from([(1,), (1, 1), (0, 1)]))
def test_masses_hold_the_share_of_the_draws_from_every_mean(seed, is_noisy):
    rng, axes = np.random.default_rng(seed), len(is_noisy)
    noise, low = lumpy_noise(rng, 400, axes) * is_noisy, rng.uniform(-0.3, 0.3, (1, axes))
    edges, high = [np.sort(rng.uniform(-1, 1, (1, 5))) for _ in range(axes)], low + 0.3 * rng.random((1, axes))
    least, most = law_of(noise, np.multiply(is_noisy, 0.03), np.inf).masses(edges, IntervalEnclosure(low, high))
    for mean in [low, high, *rng.uniform(low, high, (20, axes))]:
        shares = np.histogramdd(mean + noise, [along[0] for along in edges])[0].ravel() / len(noise)
        assert (least[0] <= shares).all() and (shares <= most[0]).all()


def test_a_draw_that_is_in_doubt_goes_in_no_bin():
    binning = Binning(step=np.array([1.0, 0]), limits=np.array([[-2.0, 0], [2, 0]]), parts=4, blur=np.full(2, 1e-6))
    noise = np.array([[0.1, 0], [0.25, 0], [0.1, 1e-3], [np.nan, np.nan], [50, 0]])
    histogram = binning.added(noise, binning.empty(5))
    assert (histogram.draws, histogram.counts.tolist()) == (5, [0, 0, 0, 1, 0, 0, 1])


@given(SEEDS, st.integers(1, 3))
def test_a_table_on_another_mesh_holds_the_same_mean(seed, axes):
    rng = np.random.default_rng(seed)
    cells, domain = rng.integers(1, 6, axes), np.array([[-1.0, 2.0]] * axes)
    table = MeanTable(domain, rng.random((axes, *(cells + 1))), 0.1 * rng.random((axes, *cells)))
    other = MeanTable(domain, *table.on(mesh_of(domain, rng.integers(1, 6, axes))))
    (values, slack), (others, wider) = (
        one.at(np.random.default_rng(0).uniform(-1, 2, (500, axes))) for one in (table, other)
    )
    assert (np.abs(values - others) + slack <= wider + 1e-12).all()
