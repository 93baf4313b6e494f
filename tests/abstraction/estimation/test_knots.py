import numpy as np
import pytest
from conftest import slow_except
from sklearn.linear_model import GammaRegressor

from abstraction.estimation.knots import Knot, KnotSearch, _Profile
from abstraction.estimation.predictive import look_independent, shape_varies, stand_out
from abstraction.estimation.regression import Form, NoiseScale, best_mean, monomials

SQUARE = np.array([[-1.0, 1], [-1, 1]])


def samples(mean, seed, count=4000, axes=2):
    rng = np.random.default_rng(seed)
    states = rng.uniform(-1, 1, (count, axes))
    return states, mean(states) + 0.1 * rng.standard_normal(states.shape)


@pytest.mark.parametrize("is_jump", [False, True])
def test_the_gain_of_a_knot_is_that_of_fitting_again(is_jump):
    states, following = samples(lambda x: np.abs(x - 0.2), 0, 500)
    smooth = monomials(states, 2)
    basis, residuals = KnotSearch(states, following)._fit(smooth, [])
    profile = _Profile(
        np.array([1.0, 0]), np.column_stack([np.ones(500), states, basis, residuals]), (residuals**2).sum(0)
    )
    cuts = profile.cuts[::90]
    for place, gain in zip(profile.place(cuts), profile.gains(cuts, is_jump), strict=True):
        added = Knot((1.0, 0.0), place, is_jump, 0, 0).features(states)[:, : 3 if is_jump else 1]
        before, after = (np.linalg.lstsq(features, following)[1] for features in (smooth, np.hstack([smooth, added])))
        assert gain == pytest.approx(500 * np.log(before / after).sum(), rel=1e-4)


@pytest.mark.parametrize("seed", slow_except(range(3), 0))
def test_a_jump_and_a_corner_are_found_where_they_are(seed):
    def mean(x):
        return 0.5 * x + np.column_stack([0.6 * (x[:, 1] > 0.3), np.maximum(x[:, 0] + 0.4, 0)])

    corner, jump = best_mean(*samples(mean, seed), Form(SQUARE)).knots
    assert (corner.is_jump, corner.normal, jump.is_jump, jump.normal) == (False, (1, 0), True, (0, 1))
    assert corner.low < -0.4 < corner.high < corner.low + 0.15
    assert jump.low < 0.3 < jump.high < jump.low + 0.01


def test_a_slanted_jump_lies_in_its_slab():
    states, following = samples(lambda x: 0.5 * x + 0.5 * (x[:, :1] + 0.4 * x[:, 1:] > 0.2), 0)
    fitted = best_mean(states, following, Form(SQUARE)).fitted(states, following)
    on_plane = np.column_stack([0.2 - 0.4 * np.linspace(-1, 1, 9), np.linspace(-1, 1, 9)])
    points = np.vstack([on_plane, on_plane + 0.1])
    crossed, (near, far) = fitted.alternatives(points, points, points[:, None])
    assert crossed.tolist() == list(range(9))
    assert np.abs(far - near) == pytest.approx(np.full((9, 1, 2), 0.5), abs=0.05)


@pytest.mark.slow
def test_smooth_means_get_no_knots():
    for seed, mean in enumerate([lambda x: 0.8 * x, lambda x: x**3, lambda x: x * x[:, ::-1]] * 3):
        assert best_mean(*samples(mean, seed, 1500), Form(SQUARE)).knots == ()


def test_a_local_misfit_is_found():
    states, residuals = samples(lambda x: 0.08 * ((x[:, :1] > 0.5) & (x[:, 1:] < -0.5)) * np.array([1, 0]), 0)
    found = stand_out(SQUARE, states, residuals, 0.01)
    assert found[(states[:, 0] > 0.5) & (states[:, 1] < -0.5)].all() and not found[states[:, 0] < 0].any()


def test_the_checks_raise_few_false_alarms_and_see_what_correlation_does_not():
    plain = [samples(np.zeros_like, seed, 1000) for seed in range(200)]
    assert sum(stand_out(SQUARE, *pair, 0.01).any() for pair in plain) <= 6
    assert sum(shape_varies(SQUARE, *pair, 0.01) for pair in plain) <= 6
    assert sum(not look_independent(residuals, 0.01) for _, residuals in plain) <= 6
    states, residuals = plain[0]
    assert not look_independent(residuals * np.where(states[:, :1] > 0, 0.3, 1), 0.01)
    assert shape_varies(SQUARE, states, np.sign(states) * (np.abs(residuals) - 0.08), 0.01)


@pytest.mark.parametrize("freedom", [2.5, 50])
def test_the_scale_of_the_noise_is_scikit_learns_gamma_regression(freedom):
    rng = np.random.default_rng(0)
    states = rng.uniform(-1, 1, (3000, 2))
    residuals = rng.standard_t(freedom, states.shape) * np.exp(1.5 * states - states[:, ::-1] ** 2)
    sizes, features = np.abs(residuals[:, 0]), monomials(states, 2)[:, 1:]
    theirs = GammaRegressor(alpha=0, tol=1e-10, max_iter=1000).fit(features, sizes / sizes.mean()).predict(features)
    assert NoiseScale.fit(states, residuals, SQUARE)(states)[:, 0] == pytest.approx(theirs, rel=1e-3)


@pytest.mark.parametrize(("steps", "noise", "knots"), [(9, 0.4, 0), (7, 0.02, 6)])
def test_a_search_that_ends_at_its_limit_keeps_its_knots_only_if_they_are_plain_to_see(steps, noise, knots):
    rng = np.random.default_rng(0)
    states = rng.random((1500, 1))
    following = steps * states % 1 + noise * rng.standard_normal(states.shape)
    mean = best_mean(states, following, Form(np.array([[0.0, 1.0]])))
    assert len(mean.knots) == knots
    assert knots or len(mean.runner_up.knots) == 6
