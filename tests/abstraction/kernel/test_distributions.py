"""A distribution of scipy.stats holds the true masses, or is refused."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, special, stats

from abstraction.kernel.distribution import Distribution, standard_law
from abstraction.kernel.laws import Independent
from imdpbridge import InputError, Study, build, check, run


def study(name, mean="0", edge=0.1, **arguments):
    return Study(
        property=f"P=? [ X x>={edge} ]",
        outside="absorbing",
        state={"x": (-10, 10)},
        grid={"edges": {"x": [-10, edge, 10]}},
        system={"model": {"next": {"x": mean}, "noise": {"x": {"distribution": name, **arguments}}}},
        abstraction={"budget": 0.01},
    )


def law_of(name, **arguments):
    return Distribution(name, tuple(arguments.items()))


def mass_of(law, start, stop):
    return [float(end[0]) for end in law.masses(np.array([start]), np.array([stop]), np.zeros(1), np.zeros(1))]


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("norminvgauss", {"a": 1.25, "b": 0.5, "scale": 0.01}, "only approximates"),
        ("vonmises_line", {"kappa": 50}, "off the integral of the density"),
        ("mielke", {"k": 312, "s": 4.6}, "off the integral of the density"),  # It overflows where 0.002 is left.
        ("gennorm", {"beta": 50}, "off the integral of the density"),  # It underflows within 3e-7 of the middle alone.
        ("triang", {"c": 1 - 1e-9}, "off the integral of the density"),
        ("pareto", {"b": 0.01}, "off the integral of the density"),
        ("kappa3", {"a": 60}, "wrong quantile"),
        ("vonmises", {"kappa": 2}, "Take vonmises_line"),
        ("norm", {"loc": 1, "scale": 1e-20}, "too narrow"),
    ],
)
def test_what_scipy_gets_wrong_is_refused_by_its_key(name, arguments, cause):
    with pytest.raises(InputError, match=f"system.model.noise.x: .*{name}.*{cause}"):
        build(study(name, **arguments))


def von_mises_beyond(edge, kappa):
    inner = integrate.quad(lambda x: np.exp(kappa * (np.cos(x) - 1)), 0, edge, epsabs=1e-15)[0]
    return 0.5 - inner / (2 * np.pi * special.i0e(kappa))


def noncentral_t_beyond(edge, df, nc):
    def given_the_divisor(v):
        return special.ndtr(nc - edge * math.sqrt(v / df)) * v ** (df / 2 - 1) * math.exp(-v / 2)

    return integrate.quad(given_the_divisor, 0, 200, epsabs=0, epsrel=1e-13)[0] / 2 ** (df / 2) / math.gamma(df / 2)


@pytest.mark.parametrize(
    ("name", "arguments", "truth"),
    [
        ("vonmises_line", {"kappa": 49}, von_mises_beyond(0.1, 49)),
        ("nct", {"df": 14, "nc": 7.2, "scale": 0.01}, noncentral_t_beyond(10, 14, 7.2)),
        ("t", {"df": 1, "loc": 0.1 - 7e-9}, 0.5 - math.atan(7e-9) / math.pi),
        ("skewnorm", {"a": 1, "loc": 3.5}, 1 - special.ndtr(-3.4) ** 2),
    ],
)
def test_a_law_at_the_limit_of_scipy_holds_the_truth(name, arguments, truth):
    bounds = check(build(study(name, **arguments)), None, checker="bundled")
    assert bounds.lower[0] <= truth <= bounds.upper[0] <= bounds.lower[0] + 1e-9


@pytest.mark.slow
def test_a_law_that_has_no_value_far_out_is_sharpened():
    result = run(study("nct", df=14, nc=7.2, scale=0.01), checker="bundled")
    assert result.guarantee == "sound" and "boxes" in result.sharpening
    assert result.lower[0] <= noncentral_t_beyond(10, 14, 7.2) <= result.upper[0] <= result.lower[0] + 1e-4


COMMON = {
    "norm": {},
    "laplace": {},
    "logistic": {},
    "cauchy": {},
    "uniform": {},
    "expon": {},
    "rayleigh": {},
    "gumbel_r": {},
    "arcsine": {},
    "t": {"df": 3},
    "triang": {"c": 0.3},
    "trapezoid": {"c": 0.2, "d": 0.8},
    "gamma": {"a": 2},
    "beta": {"a": 2, "b": 5},
    "lognorm": {"s": 0.5},
    "weibull_min": {"c": 1.5},
    "truncnorm": {"a": -3, "b": 3},
}


@pytest.mark.parametrize("name", COMMON)
def test_a_common_law_carries_only_round_off(name):
    assert law_of(name, **COMMON[name]).error == 1e-14


@pytest.mark.parametrize("tail", [2e-9, 6.4e-14, 2.3e-19])
def test_a_tail_is_followed_as_far_as_asked_where_scipy_has_no_quantile_for_it(tail):
    """Mielke's law with k = s = 2 has the tail 1 / (1 + x^2)."""
    low, high = law_of("mielke", k=2, s=2).reach(tail)
    assert low <= 0 and tail / 8 <= 1 / (1 + high**2) <= tail


def test_a_location_far_from_zero_does_not_round_a_mass_away():
    law, start, stop = law_of("laplace", loc=1e6, scale=1e-3), -1.00001e-3, 1.00001e-3
    least, most = law.masses(np.array([start]), np.array([stop]), np.array([-1e6]), np.array([-1e6]))
    assert least <= -math.expm1(-1.00001) <= most <= least + 1e-5


def test_the_measured_error_widens_a_mass():
    """SciPy's Student's t with many degrees is tested only to 1e-13, by a density that is no better."""
    law = law_of("t", df=1000)
    least, most = mass_of(law, 0, np.inf)
    assert law.error > 1e-13 and least <= 0.5 - law.error and 0.5 + law.error <= most


def test_a_value_that_is_no_probability_stops_the_run(monkeypatch):
    standard = standard_law("logistic", ())
    monkeypatch.setattr(standard.frozen, "cdf", lambda places: np.full_like(places, np.nan))
    with pytest.raises(InputError, match="logistic gave what is no probability"):
        law_of("logistic").below(np.array([0.3]))


HARD = [
    ("dgamma", {"a": 0.2, "loc": 0.037}),
    ("dweibull", {"c": 0.6, "loc": 0.037}),
    ("beta", {"a": 0.1, "b": 0.1}),
    ("trapezoid", {"c": 1e-4, "d": 0.999}),
    ("laplace_asymmetric", {"kappa": 30, "loc": 0.037, "scale": 0.01}),
    ("pearson3", {"skew": 2}),
]


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize(("name", "arguments"), HARD)
def test_the_parts_of_a_law_with_poles_or_jumps_give_the_mean_of_a_corner(name, arguments):
    law, frozen = law_of(name, **arguments), getattr(stats, name)(**arguments)
    ((values, chances, _),) = Independent((law,)).parts(np.array([0.1]))
    low, cuts = law.span[0], np.unique(np.clip([-np.inf, -1, 0, 1e-4, 0.037, 0.2], law.span[0], 0.2))
    right = sum(integrate.quad(frozen.cdf, *ends, epsabs=1e-10)[0] for ends in pairwise(cuts))
    right -= (0.2 - low) * frozen.cdf(low)
    assert chances @ (0.2 - values[:, 0]).clip(0) == pytest.approx(right, abs=1e-8)
