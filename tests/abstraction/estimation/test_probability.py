"""The probability of the next mode, from samples of known ones."""

import numpy as np
import pytest
from scipy.special import expit

from abstraction.estimation.logistic import grown_tree

RISK, SAMPLES = 1e-3, 10_000
RULES = {
    "band": (1, lambda x: np.abs(x[:, 0]) < 0.3),
    "corner": (2, lambda x: (x[:, 0] > 0.2) & (x[:, 1] > -0.1)),
    "oblique": (3, lambda x: x @ [1, -2, 0.5] > 0.3),
    "disc": (2, lambda x: (x**2).sum(axis=1) < 0.4),
    "never": (1, lambda x: x[:, 0] > 2),
}
CHANCES = {
    "constant": (1, lambda x: 0.3 + 0 * x[:, 0]),
    "rare": (1, lambda x: 0.002 + 0 * x[:, 0]),
    "step": (1, lambda x: np.where(x[:, 0] > 0.1, 0.7, 0.1)),
    "logistic": (2, lambda x: expit(3 * x[:, 0] - 2 * x[:, 1])),
}


def bounds_and_truth(axes, probability):
    rng = np.random.default_rng(0)
    points, asked = rng.uniform(-1, 1, (2, SAMPLES, axes))
    return *grown_tree(points, rng.random(SAMPLES) < probability(points), RISK).over(asked[:, None]), probability(asked)


@pytest.mark.parametrize("name", RULES)
def test_a_rule_is_held_everywhere_and_in_doubt_only_near_its_threshold(name):
    least, most, truth = bounds_and_truth(*RULES[name])
    assert (least <= truth).all() and (truth <= most).all()
    assert np.mean(most - least) < 200 / SAMPLES


@pytest.mark.parametrize("name", CHANCES)
def test_a_chance_is_held_by_a_band_that_falls_with_the_root_of_the_samples(name):
    least, most, truth = bounds_and_truth(*CHANCES[name])
    assert (least <= truth).all() and (truth <= most).all()
    assert np.mean(most - least) < 10 / np.sqrt(SAMPLES)


def test_the_leaves_of_a_tree_share_its_risk():
    """A leaf with no event in n samples ends at 1 - r^(1/n), which gives away its risk r."""
    points = np.linspace(-1, 1, 800)[:, None]
    stripes = np.arange(800) // 200
    least, most = grown_tree(points, stripes % 2 == 1, RISK).over(points[100::200, None])
    assert 0 < np.sum((1 - (most - least)) ** 200) <= RISK / 2
