import numpy as np
import pytest

from abstraction.estimation.predictive import DRAWS, PredictiveCheck


def excess_of(real, fitted, seed, axes=1):
    """For events whose real and fitted probabilities are those functions of the state."""
    rng = np.random.default_rng(seed)
    states = rng.random((4000, axes))
    chances = np.array([real(states), *[fitted(states)] * DRAWS])
    points = (rng.random(chances.shape) < chances)[..., None] * 1.0
    return PredictiveCheck(states, states, points, 0.01).excess(points[..., 0])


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
