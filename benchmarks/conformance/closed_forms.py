"""The distribution functions of scipy.stats within their supports, written in mpmath from their definitions."""

from collections.abc import Callable
from typing import Any

import mpmath as mp
from mpmath import asin, asinh, atan, cos, log, pi, sin, sqrt, tan

Number = Any  # mpmath has no types.
_HUGE = 1e6  # Past it an exponential is as good as 0 or infinite, and mpmath would take long.


def exp(x: Number) -> Number:
    return mp.exp(max(min(x, _HUGE), -(_HUGE**2)))


def normal(x: Number) -> Number:
    return mp.ncdf(max(min(x, _HUGE), -_HUGE))


def gamma(x: Number, a: Number) -> Number:
    if x > 2 * a + 300:
        return mp.mpf(1)
    return x**a * exp(-x) / mp.gamma(a + 1) * mp.hyp1f1(1, a + 1, x, maxterms=10**5)


def beta(x: Number, a: Number, b: Number, rest: Number = None) -> Number:
    """`rest` is 1 - x, where that would lose its digits."""
    rest = 1 - x if rest is None else rest
    if x > (a + 1) / (a + b + 2):
        return 1 - beta(rest, b, a, x)
    return x**a * rest**b / a / mp.beta(a, b) * mp.hyp2f1(a + b, 1, a + 1, x, maxterms=10**5)


def poisson_mixture(mean: Number, term: Callable[[int], Number], offset: float = 0) -> Number:
    if mean > 300:
        raise OverflowError
    counts = range(max(int(mean - 11 * sqrt(mean)), 0), int(mean + 11 * sqrt(mean)) + 25)
    return mp.fsum(exp(-mean) * mean ** (j + offset) / mp.gamma(j + offset + 1) * term(j) for j in counts)


def student(x: Number, df: Number) -> Number:
    return (1 + mp.sign(x) * beta(x**2 / (df + x**2), mp.mpf(0.5), df / 2, df / (df + x**2))) / 2


def noncentral_t(x: Number, df: Number, nc: Number) -> Number:
    if x < 0:
        return 1 - noncentral_t(-x, df, -nc)
    y, rest = x**2 / (df + x**2), df / (df + x**2)
    even = poisson_mixture(nc**2 / 2, lambda j: beta(y, mp.mpf(j + 0.5), df / 2, rest))
    odd = poisson_mixture(nc**2 / 2, lambda j: beta(y, mp.mpf(j + 1), df / 2, rest), 0.5)
    return normal(-nc) + (even + mp.sign(nc) * odd) / 2


def inverse_gaussian(x: Number, mu: Number) -> Number:
    return normal((x / mu - 1) / sqrt(x)) + exp(2 / mu) * normal(-(x / mu + 1) / sqrt(x))


def power(x: Number, c: Number) -> Number:
    """(1 - c x)^(1 / c)"""
    return max(1 - c * x, 0) ** (1 / c) if c else exp(-x)


def integral(density: Callable[[Number], Number], *cuts: Number) -> Number:
    with mp.workdps(24):
        return mp.quad(density, cuts)


def skew_normal(x: Number, a: Number) -> Number:
    cuts = [0, *(mp.sign(a) * 4**k for k in range(12) if 4**k < abs(a)), a]
    return normal(x) - integral(lambda u: exp(-(x**2) * (1 + u**2) / 2) / (1 + u**2), *cuts) / pi


def von_mises(x: Number, kappa: Number) -> Number:
    return 0.5 + integral(lambda u: exp(kappa * cos(u)), 0, x / 2, x) / (2 * pi * mp.besseli(0, kappa))


def landau(x: Number) -> Number:
    def term(u: Number) -> Number:
        return exp(-exp(-pi * x / 2 + (pi / 2 + u) * tan(u)) * 2 / pi * (pi / 2 + u) / cos(u))

    near = [pi / 2 - mp.mpf(2) ** k / max(x, 8) for k in (3, 1, 0.5, 0, -0.5, -1)]
    return integral(term, -pi / 2 + 1e-22, *sorted(near), pi / 2 - 1e-22) / pi


def tukey(x: Number, lam: Number) -> Number:
    low, high = mp.mpf(0), mp.mpf(1)
    for _ in range(75):
        p = (low + high) / 2
        low, high = (p, high) if (p**lam - (1 - p) ** lam) / lam < x else (low, p)
    return low


def crystal_ball(x: Number, b: Number, m: Number) -> Number:
    tail = m / b / (m - 1) * exp(-(b**2) / 2)
    before = tail * (1 - b * (b + x) / m) ** (1 - m) if x < -b else tail + sqrt(2 * pi) * (normal(x) - normal(-b))
    return before / (tail + sqrt(2 * pi) * normal(b))


def double_pareto_lognormal(x: Number, u: Number, s: Number, a: Number, b: Number) -> Number:
    z = (log(x) - u) / s
    right, left = (mp.exp(k * (k / 2 - y)) * normal(y - k) for k, y in ((a * s, z), (b * s, -z)))
    return normal(z) - (b * right - a * left) / (a + b)


def breit_wigner(x: Number, rho: Number) -> Number:
    root = sqrt(-rho * (rho + 1j))
    return mp.im(atan(x / root) / root) / mp.im(pi / 2 / root)


def pearson(x: Number, skew: Number) -> Number:
    share = gamma(max(4 / skew**2 + 2 * x / skew, 0), 4 / skew**2)
    return share if skew > 0 else 1 - share


def trapezoid(x: Number, c: Number, d: Number) -> Number:
    area = 1 + d - c
    return x**2 / c / area if x < c else (2 * x - c) / area if x <= d else 1 - (1 - x) ** 2 / (1 - d) / area


def between(below: Callable[[Number], Number], x: Number, a: Number, b: Number) -> Number:
    return (below(x) - below(a)) / (below(b) - below(a))


BELOW: dict[str | None, Callable[..., Number]] = {
    "alpha": lambda x, a: normal(a - 1 / x) / normal(a),
    "anglit": lambda x: (1 + sin(2 * x)) / 2,
    "arcsine": lambda x: 0.5 + asin(2 * x - 1) / pi,
    "argus": lambda x, chi: 1 - gamma(chi**2 * (1 - x**2) / 2, 1.5) / gamma(chi**2 / 2, 1.5),
    "beta": beta,
    "betaprime": lambda x, a, b: beta(x / (1 + x), a, b, 1 / (1 + x)),
    "bradford": lambda x, c: log(1 + c * x) / log(1 + c),
    "burr": lambda x, c, d: (1 + x**-c) ** -d,
    "burr12": lambda x, c, d: 1 - (1 + x**c) ** -d,
    "cauchy": lambda x: 0.5 + atan(x) / pi,
    "chi": lambda x, df: gamma(x**2 / 2, df / 2),
    "chi2": lambda x, df: gamma(x / 2, df / 2),
    "cosine": lambda x: (pi + x + sin(x)) / (2 * pi),
    "crystalball": crystal_ball,
    "dgamma": lambda x, a: (1 + mp.sign(x) * gamma(abs(x), a)) / 2,
    "dpareto_lognorm": double_pareto_lognormal,
    "dweibull": lambda x, c: (1 + mp.sign(x) * (1 - exp(-(abs(x) ** c)))) / 2,
    "erlang": gamma,
    "expon": lambda x: 1 - exp(-x),
    "exponnorm": lambda x, k: normal(x) - exp(1 / (2 * k**2) - x / k) * normal(x - 1 / k),
    "exponpow": lambda x, b: 1 - exp(-mp.expm1(x**b)),
    "exponweib": lambda x, a, c: (-mp.expm1(-min(x**c, _HUGE))) ** a,
    "f": lambda x, m, n: beta(m * x / (m * x + n), m / 2, n / 2, n / (m * x + n)),
    "fatiguelife": lambda x, c: normal((x - 1) / sqrt(x) / c),
    "fisk": lambda x, c: 1 / (1 + x**-c),
    "foldcauchy": lambda x, c: (atan(x - c) + atan(x + c)) / pi,
    "foldnorm": lambda x, c: normal(x - c) - normal(-x - c),
    "gamma": gamma,
    "genexpon": lambda x, a, b, c: 1 - exp(-(a + b) * x + b / c * (1 - exp(-c * x))),
    "genextreme": lambda x, c: exp(-power(x, c)),
    "gengamma": lambda x, a, c: gamma(x**c, a) if c > 0 else 1 - gamma(x**c, a),
    "genhalflogistic": lambda x, c: (1 - power(x, c)) / (1 + power(x, c)),
    "genlogistic": lambda x, c: (1 + exp(-x)) ** -c,
    "gennorm": lambda x, b: (1 + mp.sign(x) * gamma(abs(x) ** b, 1 / b)) / 2,
    "genpareto": lambda x, c: 1 - power(x, -c),
    "gibrat": lambda x: normal(log(x)),
    "gompertz": lambda x, c: 1 - exp(-c * (exp(x) - 1)),
    "gumbel_l": lambda x: 1 - exp(-exp(x)),
    "gumbel_r": lambda x: exp(-exp(-x)),
    "halfcauchy": lambda x: 2 * atan(x) / pi,
    "halfgennorm": lambda x, b: gamma(x**b, 1 / b),
    "halflogistic": lambda x: 2 / (1 + exp(-x)) - 1,
    "halfnorm": lambda x: 2 * normal(x) - 1,
    "hypsecant": lambda x: 2 * atan(exp(x)) / pi,
    "invgamma": lambda x, a: 1 - gamma(1 / x, a),
    "invgauss": inverse_gaussian,
    "invweibull": lambda x, c: exp(-(x**-c)),
    "irwinhall": lambda x, n: sum((-1) ** k * mp.binomial(n, k) * (x - k) ** n for k in range(int(x) + 1)) / mp.fac(n),
    "jf_skew_t": lambda x, a, b: beta((1 + x / sqrt(a + b + x**2)) / 2, a, b),
    "johnsonsb": lambda x, a, b: normal(a + b * log(x / (1 - x))),
    "johnsonsu": lambda x, a, b: normal(a + b * asinh(x)),
    "kappa3": lambda x, a: x * (a + x**a) ** (-1 / a),
    "kappa4": lambda x, h, k: power(power(x, k), h),
    "kstwobign": lambda x: mp.jtheta(4, 0, exp(-2 * x**2)) if x > 0.1 else 0,
    "landau": landau,
    "laplace": lambda x: exp(x) / 2 if x < 0 else 1 - exp(-x) / 2,
    "laplace_asymmetric": lambda x, k: k**2 * exp(x / k) / (1 + k**2) if x < 0 else 1 - exp(-x * k) / (1 + k**2),
    "levy": lambda x: 2 * normal(-1 / sqrt(x)),
    "levy_l": lambda x: 1 - 2 * normal(-1 / sqrt(-x)),
    "loggamma": lambda x, c: gamma(exp(x), c),
    "logistic": lambda x: 1 / (1 + exp(-x)),
    "loglaplace": lambda x, c: x**c / 2 if x < 1 else 1 - x**-c / 2,
    "lognorm": lambda x, s: normal(log(x) / s),
    "loguniform": lambda x, a, b: between(log, x, a, b),
    "lomax": lambda x, c: 1 - (1 + x) ** -c,
    "maxwell": lambda x: gamma(x**2 / 2, 1.5),
    "mielke": lambda x, k, s: (1 + x**-s) ** (-k / s),
    "moyal": lambda x: 2 * normal(-exp(-x / 2)),
    "nakagami": lambda x, nu: gamma(nu * x**2, nu),
    "ncf": lambda x, m, n, nc: poisson_mixture(
        nc / 2, lambda j: beta(m * x / (m * x + n), m / 2 + j, n / 2, n / (m * x + n))
    ),
    "nct": noncentral_t,
    "ncx2": lambda x, df, nc: poisson_mixture(nc / 2, lambda j: gamma(x / 2, df / 2 + j)),
    "norm": normal,
    "pareto": lambda x, b: 1 - x**-b,
    "pearson3": pearson,
    "powerlaw": lambda x, a: x**a,
    "powerlognorm": lambda x, c, s: 1 - normal(-log(x) / s) ** c,
    "powernorm": lambda x, c: 1 - normal(-x) ** c,
    "rayleigh": lambda x: 1 - exp(-(x**2) / 2),
    "rdist": lambda x, c: beta((x + 1) / 2, c / 2, c / 2),
    "recipinvgauss": lambda x, mu: 1 - inverse_gaussian(1 / x, mu),
    "reciprocal": lambda x, a, b: between(log, x, a, b),
    "rel_breitwigner": breit_wigner,
    "rice": lambda x, b: poisson_mixture(b**2 / 2, lambda j: gamma(x**2 / 2, mp.mpf(1 + j))),
    "semicircular": lambda x: beta((x + 1) / 2, mp.mpf(1.5), mp.mpf(1.5)),
    "skewcauchy": lambda x, a: (1 - a) / 2 + (1 + a * mp.sign(x)) * atan(x / (1 + a * mp.sign(x))) / pi,
    "skewnorm": skew_normal,
    "t": student,
    "trapezoid": trapezoid,
    "triang": lambda x, c: trapezoid(x, c, c),
    "truncexpon": lambda x, b: (1 - exp(-x)) / (1 - exp(-b)),
    "truncnorm": lambda x, a, b: between(lambda y: normal(-y if a > 0 else y), x, a, b),
    "truncpareto": lambda x, b, c: between(lambda y: y**-b, x, mp.mpf(1), c),
    "truncweibull_min": lambda x, c, a, b: between(lambda y: mp.expm1(min(a**c, _HUGE) - min(y**c, _HUGE)), x, a, b),
    "tukeylambda": tukey,
    "uniform": lambda x: x,
    "vonmises_line": von_mises,
    "wald": lambda x: inverse_gaussian(x, mp.mpf(1)),
    "weibull_max": lambda x, c: exp(-((-x) ** c)),
    "weibull_min": lambda x, c: 1 - exp(-(x**c)),
    "wrapcauchy": lambda x, c: (x + 2 * atan(c * sin(x) / (1 - c * cos(x)))) / (2 * pi),
}
