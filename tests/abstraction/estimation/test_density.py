import numpy as np
import pytest
from scipy.integrate import quad
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from statsmodels.nonparametric.kernel_density import KDEMultivariateConditional

from abstraction.estimation.smoothing import KERNEL_NAMES, SmoothingKernel
from imdpbridge import ConditionalDensity, InputError

RNG = np.random.default_rng(0)
X = RNG.uniform(0, 2, (400, 2))
Y = X @ [[0.9, 0.2], [0.1, 0.7]] + RNG.normal(size=X.shape) * [0.2, 0.4]
BANDWIDTHS = [0.3, 0.45], [0.2, 0.6]


def test_the_density_matches_statsmodels():
    theirs = KDEMultivariateConditional(Y, X, "cc", "cc", bw=[*BANDWIDTHS[1], *BANDWIDTHS[0]])
    assert ConditionalDensity(BANDWIDTHS).fit(X, Y).density(X[:30], Y[30:60]) == pytest.approx(
        theirs.pdf(Y[30:60], X[:30]), rel=1e-10
    )


def test_the_gradient_matches_finite_differences():
    fitted = ConditionalDensity(BANDWIDTHS).fit(X, Y)
    differences = [
        (fitted.density(X[:30] + h, Y[:30]) - fitted.density(X[:30] - h, Y[:30])) / 2e-6 for h in 1e-6 * np.eye(2)
    ]
    assert fitted.gradient(X[:30], Y[:30]) == pytest.approx(np.transpose(differences), abs=1e-8)


@pytest.mark.parametrize("name", KERNEL_NAMES)
def test_each_kernel_is_a_density_with_its_cdf_and_variance(name):
    kernel = SmoothingKernel(name)
    kinks = [-kernel.stretch, 0, kernel.stretch]
    assert quad(kernel.density, -9, 9, points=kinks)[0] == pytest.approx(1)
    assert quad(kernel.density, -9, 0.7, points=kinks[:2])[0] == pytest.approx(kernel.cdf(0.7))
    assert quad(lambda u: u * u * kernel.density(u), -9, 9, points=kinks)[0] == pytest.approx(kernel.variance)
    roughness = quad(lambda u: kernel.density(u) ** 2, -9, 9, points=kinks)[0]
    assert (roughness / kernel.variance**2) ** 0.2 == pytest.approx(0.7764, abs=2e-4)


@pytest.mark.parametrize("rule", ["scott", "rate-optimal", "cv"])
def test_rules_follow_the_units(rule):
    plain, scaled = ConditionalDensity(rule).fit(X, Y), ConditionalDensity(rule).fit(X * [1000, 1] + 1e6, Y * [1, 0.01])
    assert scaled.bandwidth_x_ == pytest.approx(plain.bandwidth_x_ * [1000, 1])
    assert scaled.bandwidth_y_ == pytest.approx(plain.bandwidth_y_ * [1, 0.01])


def test_the_rules_are_the_papers():
    assert ConditionalDensity("scott").fit(X, Y).bandwidth_x_ == pytest.approx(400 ** (-1 / 6) * X.std(axis=0, ddof=1))
    assert ConditionalDensity("rate-optimal").fit(X, Y).bandwidth_y_ == pytest.approx(
        400 ** (-1 / 10) * Y.std(axis=0, ddof=1)
    )


def test_cross_validation_beats_scott_on_narrow_noise_and_ignores_rounding():
    x = RNG.uniform(0, 10, 2400)
    y = x + 0.1 * RNG.normal(size=2400)
    scores = [ConditionalDensity(rule).fit(x[:2000], y[:2000]).score(x[2000:], y[2000:]) for rule in ("cv", "scott")]
    assert scores[0] > scores[1] + 1
    assert ConditionalDensity("cv").fit(x.round(), (x + RNG.normal(size=2400)).round()).bandwidth_y_[0] >= 0.5


def test_it_works_with_scikit_learns_tools():
    assert clone(ConditionalDensity("cv", "quartic")).get_params() == {"bandwidth": "cv", "kernel": "quartic"}
    assert GridSearchCV(ConditionalDensity(), {"bandwidth": [0.01, 0.2, 5.0]}, cv=3).fit(X, Y).best_params_ == {
        "bandwidth": 0.2
    }


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ConditionalDensity("scot").fit(X, Y), "Did you mean 'scott'"),
        (lambda: ConditionalDensity(-1).fit(X, Y), "positive"),
        (lambda: ConditionalDensity().fit(X, Y[:9]), "same number of rows"),
        (lambda: ConditionalDensity().fit(X * [1, 0], Y), "Column 1 of x is constant"),
        (lambda: ConditionalDensity().fit(X + np.array([0, np.inf]), Y), "Row 0 of X"),
        (lambda: ConditionalDensity(kernel="uniform").fit(X, Y).gradient(X, Y), "Gaussian"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
