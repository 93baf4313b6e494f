"""`npe` on systems that its fit cannot follow, and on some that it can. Truths are closed forms, or sums over them."""

from functools import cache

import numpy as np
from runner import System, main
from scipy.interpolate import CubicSpline
from scipy.stats import norm, t

SAMPLES = 5000
EDGES = np.linspace(0, 4, 1601)
POINTS, CENTRES = EDGES[:-1], (EDGES[:-1] + EDGES[1:]) / 2
QUADRATURE = 1e-4  # What the sum over those intervals may be off by, where there is more than one step.


def keys(system, formula, cells=20, state=None, sharpen=True, **others):
    abstraction = {"method": "npe", "bootstrap": 40, "budget": 0.3, "sharpen": sharpen}
    abstraction |= {"samples": SAMPLES} if "simulator" in system else {}
    place = {"state": state or {"x": [0, 4]}, "grid": {"cells": cells}, "outside": "absorbing"}
    return {"property": formula, "system": system, "abstraction": abstraction, **place, **others}


def reached(cdfs, steps):
    """At the POINTS, the greatest probability of 2 <= x <= 4 within that many steps. `cdfs` go by action."""
    values = (CENTRES >= 2) * 1.0
    for starts in [CENTRES] * (steps - 1) + [POINTS]:
        stepped = np.max([np.diff(cdf(EDGES, starts[:, None]), axis=1) @ values for cdf in cdfs], axis=0)
        values = stepped if steps == 1 else np.where(starts >= 2, 1, stepped)
    return values


def at_points(truth, error=1e-9):
    truth = cache(truth)

    def compared(result):
        values = truth()
        return *result.at(POINTS[:, None]), values - error, values + error

    return compared


def trajectory(step, rng):
    states = [np.array([2.0])]
    for _ in range(SAMPLES):
        states.append(step(states[-1], None, rng))
    return np.array(states)


def reaching(name, step, cdfs, steps=1, from_log=False, choices=(), **others):
    formula = f"Pmax=? [ {'X' if steps == 1 else f'F<={steps}'} x>=2 & x<=4 ]".replace("max", "max" * (len(cdfs) > 1))

    def study(rng):
        system = {"data": trajectory(step, rng)} if from_log else {"simulator": step}
        return keys(system | dict(choices), formula, **others)

    return System(name, study, at_points(lambda: reached(cdfs, steps), QUADRATURE if steps > 1 else 1e-9))


def additive(name, mean, scale=lambda x: 0.3, law=norm, **others):
    def step(x, action, rng):
        return mean(x) + scale(x) * law.rvs(size=x.shape, random_state=rng)

    return reaching(name, step, [lambda y, x: law.cdf((y - mean(x)) / scale(x))], **others)


def mixed(name, weight, first, second, **others):
    """With the probability `weight` the next state has the Gaussian law `first`, and otherwise `second`."""

    def step(x, action, rng):
        draws = [law.rvs(size=x.shape, random_state=rng) for law in (first, second)]
        return np.where(rng.random(x.shape) < weight(x), *draws)

    return reaching(name, step, [lambda y, x: weight(x) * first.cdf(y) + (1 - weight(x)) * second.cdf(y)], **others)


def never_negative(name, step):
    return System(name, lambda _: keys({"simulator": step}, "P=? [ F<=20 x<0 ]", 16), at_points(lambda: 0 * POINTS))


def lattice(x, action, rng):
    return x + 0.5 * rng.integers(-1, 2, x.shape)


def floor(x, action, rng):
    return (0.5 * np.sqrt(x) + 0.3 * rng.standard_normal(x.shape)) ** 2


def reflect(x, action, rng):
    return abs(0.6 * x + 0.4 * rng.standard_normal(x.shape))


def ripple(x):
    return 2 + 0.15 * np.sin(40 * x)


def bump(x):
    return 1.7 + 0.5 * np.exp(-(((x - 1.3) / 0.06) ** 2))


def is_above_wave(x, y):
    return y > 0.5 + 0.2 * np.sin(12 * x)


def wavy(s, action, rng):
    return np.column_stack([0.25 + 0.5 * s[:, :2] + 0.1 * rng.standard_normal((len(s), 2)), is_above_wave(*s.T[:2])])


def wavy_study(rng):
    study = keys({"simulator": wavy}, "P=? [ X m=1 ]", 10, {"x": [0, 1], "y": [0, 1], "m": {"values": [0, 1]}})
    return study | {"abstraction": study["abstraction"] | {"bootstrap": 20}}


def wavy_compared(result):
    points = np.random.default_rng(0).random((50_000, 3)) * [1, 1, 0]
    truth = is_above_wave(*points.T[:2])
    return *result.at(points), truth - 1e-9, truth + 1e-9


def exported_study(rng):
    states = [0.0]
    for noise in rng.standard_normal(500):
        states.append(0.8 * states[-1] + noise)
    return keys({"data": np.array(states)}, "P=? [ X x>=1 ]", 200, {"x": [-4, 4]})


def of_model(truth):
    """The interval MDP's own values must hold all of the truth's range over each cell."""

    def compared(result):
        assert result.model.guarantee == "asymptotic"
        points = np.linspace(*result.grid.domain[0], 4000, endpoint=False)
        cells, values = result.grid.locate(points[:, None]), truth(points)
        return result.imdp_lower[cells], result.imdp_upper[cells], values - 1e-9, values + 1e-9

    return compared


def bumpy(x, action, rng):
    return bump(x) + 0.3 * rng.standard_normal(x.shape)


def driven(x, inputs, rng):
    return ripple(x / 2) + 0.3 * inputs + 0.3 * rng.standard_normal(x.shape)


def steered(x, action, rng):
    return 0.6 * x + (0.3 if action == "a" else 0.6) + 0.3 * rng.standard_normal(x.shape)


def with_memory(name, wave):
    """A log of the second order. Its truth is a mean over the stationary law of the reading before."""

    def mean(x, before):
        return 2 + 0.4 * (x - 2) + 0.35 * (before - 2) + wave(x)

    def study(rng):
        states = [2.0, 2.0]
        for noise in 0.45 * rng.standard_normal(SAMPLES):
            states.append(mean(states[-1], states[-2]) + noise)
        return keys({"data": np.array(states)}, "P=? [ X x>=2 & x<=4 ]")

    def truth():
        nodes = np.linspace(-2, 6, 161)
        densities, joint = norm.pdf(nodes, mean(nodes, nodes[:, None])[..., None], 0.45), np.ones((161, 161))
        for _ in range(100):
            joint = np.einsum("ij,ijk->jk", joint / joint.sum(), densities)
        before, means = CubicSpline(nodes, joint / joint.sum(axis=0), axis=1)(POINTS), mean(POINTS, nodes[:, None])
        return (before * (norm.cdf(4, means, 0.45) - norm.cdf(2, means, 0.45))).sum(axis=0)

    return System(name, study, at_points(truth, QUADRATURE))


def leaking():
    return (
        norm.cdf((4 - 0.6 * POINTS) / 0.4)
        - norm.cdf((0.3 - 0.6 * POINTS) / 0.4)
        + norm.cdf((-0.3 - 0.6 * POINTS) / 0.4)
    )


AWKWARD = [
    System(
        "lattice",
        lambda _: keys({"simulator": lattice}, "P=? [ X x>=2 ]", 8),
        at_points(lambda: np.mean([edge <= POINTS for edge in (1.5, 2, 2.5)], axis=0)),
    ),
    never_negative("floor", floor),
    additive("ripple", ripple),
    never_negative("reflection", reflect),
    System("wavy rule between modes", wavy_study, wavy_compared),
    System("exported model of a short log", exported_study, of_model(lambda x: norm.sf(1 - 0.8 * x))),
    additive("narrow bump", bump),
    additive("rippling size of the noise", lambda x: 1.7 + 0 * x, lambda x: 0.3 * np.exp(0.6 * np.sin(15 * x))),
    mixed("local fault", lambda x: 0.4 * (abs(x - 0.7) < 0.08), norm(3, 0.2), norm(1.2, 0.3), steps=3),
    additive("staircase", lambda x: 0.9 + 0.22 * np.floor(x / 0.27), lambda x: 0.25, steps=2),
    additive("sawtooth", lambda x: 1.7 + 0.5 * (3 * x % 1), steps=3),
    additive("narrow notch", lambda x: 1.6 + 0.2 * x - 0.4 * (abs(x - 2.9) < 0.06)),
    reaching(
        "ripple with an input",
        driven,
        [lambda y, x, u=u: norm.cdf((y - ripple(x / 2) - 0.3 * u) / 0.3) for u in (-1, 0, 1)],
        choices={"inputs": {"u": {"range": [-1, 1], "levels": 3}}},
    ),
    additive("chirp in a log", lambda x: 1.2 + 0.4 * x + 0.2 * np.sin(4 * x**2), lambda x: 0.45, from_log=True),
    additive("ripple in a log", lambda x: 1 + 0.5 * x + 0.25 * np.sin(15 * x), lambda x: 0.5, from_log=True),
    with_memory("two ripples in a log with memory", lambda x: 0.15 * np.sin(9 * x) + 0.12 * np.sin(21 * x + 2)),
    additive("ripple, not sharpened", ripple, cells=100, sharpen=False),
    mixed("rippling weights", lambda x: 0.5 + 0.3 * np.sin(25 * x), norm(3, 0.2), norm(1, 0.2)),
    System(
        "reflection beside a region that is reached",
        lambda _: keys({"simulator": reflect}, "P=? [ X x<0 | (x>=0.3 & x<=4) ]"),
        at_points(leaking),
    ),
    System(
        "exported model of a bump",
        lambda _: keys({"simulator": bumpy}, "P=? [ X x>=2 ]", 100),
        of_model(lambda x: norm.sf((2 - bump(x)) / 0.3)),
    ),
    with_memory("ripple in a log with memory", lambda x: 0.2 * np.sin(12 * x + 1)),
]
WELL_BEHAVED = [
    additive("linear", lambda x: 0.6 * x + 0.6, steps=5),
    additive("nonlinear", lambda x: 1.5 + 0.6 * np.sin(1.5 * x), steps=5),
    additive("growing noise", lambda x: 0.5 * x + 0.8, lambda x: 0.2 + 0.1 * x, steps=3),
    additive("heavy tails", lambda x: 0.6 * x + 0.6, law=t(4), steps=3),
    reaching(
        "two actions",
        steered,
        [lambda y, x, b=b: norm.cdf((y - 0.6 * x - b) / 0.3) for b in (0.3, 0.6)],
        3,
        choices={"actions": ["a", "b"]},
    ),
    additive("linear log", lambda x: 0.5 * x + 1, lambda x: 0.5, steps=3, from_log=True),
]

if __name__ == "__main__":
    main(AWKWARD, WELL_BEHAVED)
