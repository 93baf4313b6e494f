"""Sharpening by planes, edges that wrap or clip, and singular noise, against closed forms and simulation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom, norm

from abstraction.operators.gaussian import BoundedPolynomials
from imdpbridge import Study, run

seeds = st.integers(0, 10**6)
RUNS = 20_000


def random_system(seed, axes, rank):
    """A study on [0, 2]^axes with random edges, and its step with those edges applied by hand."""
    rng = np.random.default_rng(seed)
    kinds, factor = rng.choice(["leave", "wrap", "clip"], axes), rng.normal(0, rng.choice([0.03, 0.25]), (axes, rank))
    factor *= (rng.random((axes, 1)) < 0.7) | (rank == axes)
    matrix = rng.uniform(-0.4, 0.4, (axes, axes)) + 0.7 * np.eye(axes)
    offset, gain, waves = 1 - matrix.sum(axis=1), rng.normal(0, 0.3, (axes, 1)), rng.choice([0, 2.5])

    def mean(x, u):
        return x @ matrix.T + offset + u @ gain.T + 0.2 * np.sin(waves * x)

    def step(x, u, rng):
        y = mean(x, u) + rng.standard_normal((len(x), rank)) @ factor.T
        return np.where(kinds == "wrap", y % 2, np.where(kinds == "clip", y.clip(0, 2), y))

    model = {"A": matrix, "b": offset, "B": gain}
    if waves:
        model = {"mean": mean, "slope": np.abs(matrix) + 0.5 * np.eye(axes), "curvature": rng.choice([None, 1.25])}
    goal = rng.uniform(0, 1.4, (axes, 1)) + np.array([0, 0.6])
    goal[0, 1] = np.inf if rng.random() < 0.5 else goal[0, 1]
    names = [f"x{k}" for k in range(axes)]
    study = Study(
        property=f'P{rng.choice(["min", "max"])}=? [ F<=4 "goal" ]',
        state={name: {"range": [0, 2], "edge": kind} for name, kind in zip(names, kinds, strict=True)},
        grid={"cells": rng.integers(3, 12, axes)},
        regions={"goal": dict(zip(names, goal, strict=True))},
        system={"model": model | {"covariance": factor @ factor.T}, "inputs": {"u": [-1, 0.5]}},
        abstraction={"budget": 0.02 * axes**3},
    )
    return study, step, goal


def assert_strategy_stays_within(result, step, goal, seed):
    rng, axes = np.random.default_rng(seed), len(goal)
    wraps = [isinstance(axis, dict) and axis["edge"] == "wrap" for axis in result.settings["state"].values()]
    for start in np.vstack([rng.uniform(0, 2, (5, axes)), rng.choice([0.0, 2.0], (1, axes))]):
        same = np.where(wraps, start % 2, start)  # The top of an axis that wraps is its bottom.
        states, reached = np.tile(same, (RUNS, 1)), 0
        for number in range(5):
            in_goal = ((goal[:, 0] <= states) & (states <= goal[:, 1])).all(axis=1)
            states, reached = states[~in_goal & (np.abs(states - 1) <= 1).all(axis=1)], reached + in_goal.sum()
            if number < 4 and len(states):
                states = step(states, result.strategy.control(states, number), rng)
        (lower,), (upper,) = result.at(start)
        (cell,) = result.grid.locate(same)
        assert binom.ppf(1e-7, RUNS, lower) <= reached <= binom.isf(1e-7, RUNS, upper)
        assert result.imdp_lower[cell] - 1e-6 <= lower and upper <= result.imdp_upper[cell] + 1e-6


@pytest.mark.slow
@settings(max_examples=20)
@given(seeds, st.sampled_from([(1, 0), (1, 1), (2, 0), (2, 1), (2, 1), (2, 2), (3, 1)]))
def test_a_simulated_strategy_stays_within_the_bounds(seed, shape):
    study, step, goal = random_system(seed, *shape)
    result = run(study, checker="bundled")
    assert result.guarantee == "sound" and "boxes" in result.sharpening
    assert_strategy_stays_within(result, step, goal, seed)


@pytest.mark.slow
@settings(max_examples=6)
@given(seeds, st.integers(1, 2))
def test_multilinear_bounds_serve_regular_noise_too(seed, axes):
    study, step, goal = random_system(seed, axes, axes)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(BoundedPolynomials, "serves", lambda kernel: False)
        result = run(study, checker="bundled")
    assert result.sharpening["by"] == "planes"
    assert_strategy_stays_within(result, step, goal, seed)


@pytest.mark.parametrize("gain", [[0, 1], [0.3, 1]])
def test_a_double_integrator_closes_in_on_its_closed_form(gain):
    matrix, covariance = np.array([[1, 0.4], [0, 0.8]]), 0.04 * np.outer(gain, gain)
    keys = {"state": {"x": [-3, 3], "v": [-2.2, 2.2]}, "grid": {"cells": 12}, "regions": {"far": {"x": [0.5, np.inf]}}}
    study = Study(
        **keys, property='P=? [ X P>=0.5 [ X "far" ] ]', system={"model": {"A": matrix, "covariance": covariance}}
    )
    points = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    # The inner formula holds where the mean of the next x is above 0.5, which is a half-plane.
    chance = norm.sf(0.5, points @ matrix.T @ matrix[0], np.sqrt(matrix[0] @ covariance @ matrix[0]))
    widths = []
    for budget in (0.05, 1):
        lower, upper = run(study.updated(abstraction={"budget": budget}), checker="bundled").at(points)
        assert (lower <= chance + 1e-9).all() and (chance - 1e-9 <= upper).all()
        widths.append(np.mean(upper - lower))
    assert widths[1] < widths[0] / 2


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_a_mean_may_wrap_its_angle_or_leave_that_to_the_edge(is_wrapped):
    def mean(x, action):
        return (x + 2.5) % 6 if is_wrapped else x + 2.5

    keys = {
        "state": {"a": {"range": [0, 6], "edge": "wrap"}},
        "grid": {"cells": 30},
        "regions": {"top": {"a": [5.5, 6.7]}},
    }
    model = {"mean": mean, "slope": 1, "curvature": 0, "covariance": 0.49}
    result, points = run(Study(**keys, property='P=? [ X "top" ]', system={"model": model})), np.linspace(0, 6, 50)
    chance = sum(np.diff(norm.cdf([[5.5], [6.7]], points + 2.5 + 6 * turn, 0.7), axis=0)[0] for turn in (-1, 0, 1))
    lower, upper = result.at(points[:, None])
    assert (lower <= chance).all() and (chance <= upper).all() and (upper - lower).max() < 1e-3
    assert result.leave_upper.max() < 1e-12
