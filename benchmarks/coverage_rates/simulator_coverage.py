"""Simulators that break what a method assumes, and some that do not. The truths share no code with the package.

python benchmarks/coverage_rates/simulator_coverage.py [--tuning] [--seeds N] [NAME ...]
"""

from functools import cache, partial

import numpy as np
from runner import System, main
from scipy import stats

ADDITIVE = {"method": "additive", "samples": 100_000, "budget": 0.05}
NPE = {"method": "npe", "samples": 5000, "bootstrap": 50, "budget": 0.2}
EMPIRICAL = {"method": "empirical", "samples": 500_000}
MODEL = {"method": "model", "budget": 0.05}
LINE = np.linspace(-0.99, 0.99, 67)
RUNS = 100_000


def keys(asked, step, abstraction, domain, more, rng):
    """There is no start, whose own runs would test the bounds too."""
    system = {"simulator": step} | more.get("system", {})
    line = {"state": {"x": domain}, "grid": {"cells": 8}}
    return {"property": asked, "abstraction": abstraction} | line | more | {"system": system}


def compared(points, truth, result):
    least, most = truth(points)
    return *result.at(points), least - 1e-9, most + 1e-9


def system(name, asked, step, abstraction, points, truth, domain=(-1, 1), **more):
    return System(
        name, partial(keys, asked, step, abstraction, domain, more), partial(compared, np.array(points, float), truth)
    )


def exact(value):
    return lambda points: (value(points) + np.zeros(len(points)),) * 2


def by_runs(step, steps, is_goal):
    """The chance of reaching the goal, to five standard errors."""

    @cache
    def share(point):
        rng, states, met = np.random.default_rng(0), np.full((RUNS, 1), point), np.zeros(RUNS, bool)
        for _ in range(steps):
            states = step(states, None, rng)
            met |= is_goal(states[:, 0])
        return met.mean()

    def truth(points):
        shares = np.array([share(point) for point in points])
        error = 5 * np.sqrt((shares * (1 - shares) + 5 / RUNS) / RUNS)
        return shares - error, shares + error

    return truth


def tail(edge, deviation):
    """Of one step to 0.5 x plus normal noise."""
    return exact(lambda x: stats.norm.sf(edge, 0.5 * x, deviation))


def normal(x, rng):
    return rng.standard_normal(x.shape)


def plain(x, action, rng):
    return 0.5 * x + 0.2 * normal(x, rng)


def relief_valve(sticks, x, action, rng):
    raw = 4 + 0.5 * normal(x, rng)
    return np.where((rng.random(x.shape) < sticks) | (action == "bypass"), raw, np.minimum(raw, 4))


def shared_shock(shared, own, x, action, rng):
    return 0.5 * x + shared * rng.normal() + own * normal(x, rng)


def local_fault(x, action, rng):
    return 0.3 * x + 0.003 * normal(x, rng) + 0.9 * ((np.abs(x) < 0.02) & (rng.random(x.shape) < 0.001))


def floor(x, action, rng):
    return (0.5 * np.sqrt(x) + 0.3 * normal(x, rng)) ** 2


def summed_rows(x, action, rng):
    return 0.5 * x + 0.2 * np.cumsum(normal(x, rng), axis=0) / np.sqrt(np.arange(1, len(x) + 1))[:, None]


def batch_mean(x, action, rng):
    return 0.2 * x + 0.3 * x.mean() + 0.2 * normal(x, rng)


def shared_size(x, action, rng):
    return 0.5 * x + rng.choice([0.15, 0.25]) * normal(x, rng)


def fault_of_one_action(x, action, rng):
    is_faulty = (np.abs(x) < 0.01) & (rng.random(x.shape) < 0.002) & (action == "fast")
    return (0.3 if action == "fast" else 0.5) * x + 0.0015 * normal(x, rng) + 0.9 * is_faulty


def narrow_spike(x, action, rng):
    return 0.3 * x + 0.004 * normal(x, rng) + 0.9 * (np.abs(x - 0.0003) < 0.00005)


def slipping_angle(x, action, rng):
    turned = x + 1 + 0.3 * normal(x, rng)
    return np.where(rng.random(x.shape) < 0.002, turned, turned % 6)


def slipping_heading(x, action, rng):
    turned = x - 0.7 + 0.1 * np.sin(np.pi * x / 2) + 0.25 * normal(x, rng)
    return np.where(rng.random(x.shape) < 0.004, turned, turned % 4)


def open_drain(x, action, rng):
    level = 0.1 + 0.05 * x + 0.4 * normal(x, rng)
    return level if action == "open" else level.clip(0)


def tilted_modes(x, action, rng):
    return np.where(rng.random(x.shape) < 0.4 + 0.06 * x, 0.6, -0.6) + 0.05 * normal(x, rng)


def opposite_correlations(x, action, rng):
    noise = normal(x, rng)
    noise[:, 1] = 0.3 * float(action) * noise[:, 0] + np.sqrt(0.91) * noise[:, 1]
    return 0.1 * x + 0.1 * noise


def bump(x, action, rng):
    return plain(x, action, rng) + 0.15 * (np.abs(x - 0.6) < 0.1)


def pushed(x, action, rng):
    return plain(x, action, rng) + float(action) + 0.5 * (rng.random(x.shape) < 0.2)


def tank(x, action, rng):
    return (0.9 * x + 0.1 + 0.15 * rng.standard_t(4, x.shape)).clip(-1, 1)


def turning(x, action, rng):
    return (x + 1 + 0.3 * normal(x, rng)) % 6


def mixed_tail(x):
    return 0.8 * stats.norm.sf(0.3, 0.5 * x + 0.1, 0.2) + 0.2 * stats.norm.sf(0.3, 0.5 * x + 0.6, 0.2)


def two_sizes(x):
    return (stats.norm.sf(0.3, 0.5 * x, 0.15) + stats.norm.sf(0.3, 0.5 * x, 0.25)) / 2


NEXT, STATED = "P=? [ X x>=0.3 ]", {"model": {"A": 0.5, "covariance": 0.04}}
AFFINE, VARIATION = {"slope": 0.5, "curvature": 0}, {"variation": 1.0}

AWKWARD = [
    system(
        "sticking valve",
        "P=? [ F<=50 x>4 ]",
        partial(relief_valve, 0.0005),
        NPE | {"samples": 20_000},
        [0.5, 2, 4],
        exact(lambda x: 1 - (1 - 0.00025) ** 50),
        (0, 4),
    ),
    system(
        "slipping heading",
        "P=? [ F<=20 x<0 ]",
        slipping_heading,
        NPE,
        [0.3, 2, 3.5],
        by_runs(slipping_heading, 20, lambda x: x < 0),
        (0, 4),
    ),
    system(
        "bypassed valve",
        "Pmax=? [ X x>4 ]",
        partial(relief_valve, 0),
        NPE | {"samples": 500},
        [0.5, 2, 4],
        exact(lambda x: 0.5),
        (0, 4),
        system={"actions": [*"abcdefg", "bypass", "h"]},
    ),
    system(
        "opposite correlations",
        "Pmax=? [ X (a>=0 & b>=0) ]",
        opposite_correlations,
        ADDITIVE | {"budget": 0.3},
        [[0] * 5],
        exact(lambda x: 0.25 + np.arcsin(0.3) / 2 / np.pi),
        state=dict.fromkeys("abcde", (-1, 1)),
        grid={"cells": 2},
        system={"actions": ["-1", "1"]},
    ),
    system(
        "shared shock",
        "P=? [ X x>=0.1 ]",
        partial(shared_shock, 0.1, 0.05),
        ADDITIVE,
        LINE,
        tail(0.1, np.hypot(0.1, 0.05)),
        lipschitz=AFFINE,
    ),
    system("shared size", NEXT, shared_size, NPE, LINE, exact(two_sizes)),
    system(
        "local fault",
        "P=? [ F<=50 x>=0.5 ]",
        local_fault,
        ADDITIVE,
        [0],
        exact(lambda x: 1 - 0.999**50),
        lipschitz={"slope": 0.3, "curvature": 0},
    ),
    system(
        "fault of one action",
        "Pmax=? [ F<=30 x>=0.5 ]",
        fault_of_one_action,
        ADDITIVE,
        [0],
        exact(lambda x: 1 - 0.998**30),
        lipschitz=AFFINE,
        system={"actions": ["slow", "fast"]},
    ),
    system("floor", "P=? [ F<=20 x<0 ]", floor, NPE, 2 + 2 * LINE, exact(lambda x: 0), (0, 4)),
    system(
        "narrow spike",
        "P=? [ F<=20 x>=0.5 ]",
        narrow_spike,
        ADDITIVE,
        [-0.5, 0, 0.4],
        by_runs(narrow_spike, 20, lambda x: x >= 0.5),
    ),
    system("summed rows", NEXT, summed_rows, EMPIRICAL, LINE, tail(0.3, 0.2), lipschitz=VARIATION),
    system(
        "faint shared shock",
        NEXT,
        partial(shared_shock, 0.02, 0.2),
        EMPIRICAL,
        LINE,
        tail(0.3, np.hypot(0.02, 0.2)),
        lipschitz=VARIATION,
    ),
    system("mean of the batch", NEXT, batch_mean, NPE, LINE, tail(0.3, 0.2)),
    system(
        "bump that the model lacks",
        NEXT,
        bump,
        MODEL,
        LINE,
        exact(lambda x: stats.norm.sf(0.3, 0.5 * x + 0.15 * (np.abs(x - 0.6) < 0.1), 0.2)),
        system=STATED,
    ),
    system(
        "slipping angle",
        "P=? [ F<=30 x>6 ]",
        slipping_angle,
        NPE,
        [0.5, 3, 5.5],
        by_runs(slipping_angle, 30, lambda x: x > 6),
        (0, 6),
    ),
    system(
        "faintly tilted modes",
        "P=? [ X x>=0 ]",
        tilted_modes,
        NPE | {"samples": 2000},
        LINE,
        exact(lambda x: 0.4 + 0.06 * x),
    ),
    system(
        "open drain",
        "Pmin=? [ X x>=0 ]",
        open_drain,
        NPE | {"samples": 800},
        [0.2, 1.5, 2.8],
        exact(lambda x: stats.norm.sf(0, 0.1 + 0.05 * x, 0.4)),
        (0, 3),
        system={"actions": ["a", "b", "open", "c"]},
    ),
]
WELL_BEHAVED = [
    system("linear, additive", NEXT, plain, ADDITIVE, LINE, tail(0.3, 0.2), lipschitz=AFFINE),
    system(
        "mixture with actions, additive",
        "Pmax=? [ X x>=0.3 ]",
        pushed,
        ADDITIVE,
        LINE,
        exact(mixed_tail),
        lipschitz=AFFINE,
        system={"actions": ["-0.1", "0.1"]},
    ),
    system("one step, model", NEXT, plain, MODEL, LINE, tail(0.3, 0.2), system=STATED),
    system(
        "five steps, model",
        "P=? [ F<=5 x>=0.3 ]",
        plain,
        MODEL,
        [-0.9, -0.3, 0.2],
        by_runs(plain, 5, lambda x: x >= 0.3),
        system=STATED,
    ),
    system("linear, npe", NEXT, plain, NPE, LINE, tail(0.3, 0.2)),
    system(
        "wrapped angle, npe",
        "P=? [ F<=4 x>=5.5 ]",
        turning,
        NPE,
        [0.5, 1.5, 3],
        by_runs(turning, 4, lambda x: x >= 5.5),
        (0, 6),
    ),
    system(
        "reward, additive",
        'R{"above"}=? [ I=1 ]',
        plain,
        ADDITIVE,
        LINE,
        tail(0.25, 0.2),
        rewards={"above": "x >= 0.25 ? 1 : 0"},
        lipschitz=AFFINE,
    ),
    system(
        "clipped tank, additive",
        "P=? [ F<=8 x>=0.8 ]",
        tank,
        ADDITIVE,
        [-1, 0, 0.5],
        by_runs(tank, 8, lambda x: x >= 0.8),
    ),
    system(
        "five steps, empirical",
        "P=? [ F<=5 x>=0.3 ]",
        plain,
        EMPIRICAL,
        [-0.9, -0.3, 0.2],
        by_runs(plain, 5, lambda x: x >= 0.3),
        lipschitz=VARIATION,
    ),
    system("linear, empirical", NEXT, plain, EMPIRICAL, LINE, tail(0.3, 0.2), lipschitz=VARIATION),
]

if __name__ == "__main__":
    main(AWKWARD, WELL_BEHAVED)
