import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.stats import norm

from abstraction.estimation.predictive import DRAWS, PredictiveCheck, has_fine_structure


def excess_of(real, fitted, seed, axes=1):
    """For events whose real and fitted probabilities are those functions of the state."""
    rng = np.random.default_rng(seed)
    states = rng.random((4000, axes))
    chances = np.array([real(states), *[fitted(states)] * DRAWS])
    points = (rng.random(chances.shape) < chances)[..., None] * 1.0
    return PredictiveCheck(states, fitted(states)[:, None], points, 0.01).excess(points[..., 0])


@pytest.mark.parametrize("chance", [0.002, 0.5, 0.998])
def test_a_right_fit_is_seldom_doubted_however_rare_the_event(chance):
    def flat(states):
        return np.full(len(states), chance)

    assert sum(bool(excess_of(flat, flat, seed).tables) for seed in range(100)) <= 4  # Binomial(100, 0.01) at 99.6%.


@pytest.mark.parametrize("axes", [1, 3])
def test_a_local_difference_is_covered_and_on_a_line_costs_little_elsewhere(axes):
    def real(states):
        return 0.1 + 0.5 * (np.abs(states[:, 0] - 0.3) < 0.03)

    points = np.random.default_rng(9).random((2000, axes))
    for seed in range(5):
        allowed = excess_of(real, lambda states: np.full(len(states), 0.1), seed, axes).near(points, np.zeros(axes))
        assert (allowed >= real(points) - 0.1).all()
        # In three axes, 4,000 samples fill only four boxes to a side, and all are next to the feature.
        assert axes > 1 or allowed[points[:, 0] > 0.7].max() < 0.25


def allowed_for(states, real, fitted, places, rng):
    """The excess of y >= 0 and of its negative, for unit noise around the `real` and the `fitted` mean."""
    means = np.array([real(states), *[fitted(states)] * DRAWS])
    points = means + rng.standard_normal(means.shape)
    check = PredictiveCheck(states, np.zeros_like(states), points, 0.005)
    return [check.excess(way * (points[..., 0] >= 0)).near(places[:, None], np.zeros(1)) for way in (1.0, -1.0)]


@pytest.mark.parametrize("seed", range(5))
def test_jumps_that_a_local_average_follows_in_part_are_covered(seed):
    def sawtooth(x):
        return 1.6 * (3 * x % 1) - 1

    rng, places = np.random.default_rng(seed), np.linspace(0, 4, 4000, endpoint=False)
    averaged = gaussian_filter1d(sawtooth(places), 25)
    states = rng.uniform(0, 4, (5000, 1))
    above, below = allowed_for(states, sawtooth, lambda x: np.interp(x, places, averaged), places, rng)
    bias = norm.cdf(sawtooth(places)) - norm.cdf(averaged)
    assert (-below <= bias).all() and (bias <= above).all()


@pytest.mark.parametrize("seed", range(5))
def test_a_ripple_is_covered_also_where_the_samples_are_too_few_to_show_it(seed):
    rng, places = np.random.default_rng(seed), np.linspace(-3, 3, 1000)
    states = rng.standard_normal((5000, 1))
    above, below = allowed_for(states, lambda x: 0.5 * np.sin(9 * x), np.zeros_like, places, rng)
    bias = norm.cdf(0.5 * np.sin(9 * places)) - 0.5
    assert (-below <= bias).all() and (bias <= above).all()


@pytest.mark.parametrize("axes", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_heavy_tailed_noise_of_a_smoothly_changing_size_has_no_fine_structure(axes):
    def is_found(seed):
        rng = np.random.default_rng(seed)
        states = rng.standard_normal((1500, axes))
        return has_fine_structure(states, np.exp(0.3 * states[:, :1]) * rng.standard_t(3, (1500, 1)), 0.01)

    assert sum(map(is_found, range(100))) <= 4  # Binomial(100, 0.01) at 99.6%.


@pytest.mark.parametrize(("leaked", "allowed"), [(-10, 0), (2, 0), (10, 0.02)])
def test_a_bias_of_one_standard_error_is_allowed_for_where_it_can_arise(leaked, allowed):
    """Half of the 1,000 samples have an even chance of the value 1. The fit gives it to fewer."""
    states, rng = np.linspace(0, 1, 1000)[:, None], np.random.default_rng(0)
    values = np.array([np.append(rng.permutation(500) < 250 - leaked * bool(row), np.zeros(500)) for row in range(5)])
    excess = PredictiveCheck(states, 0 * states, rng.standard_normal((5, 1000, 1)), 0.005, True).excess(values)
    assert excess.near(np.array([[0.25], [0.9]]), np.zeros(1)) == pytest.approx([allowed, 0], rel=0.2)
