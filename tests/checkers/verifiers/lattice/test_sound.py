"""Sharpened bounds of `model` on random systems, against quadrature and simulation."""

import os
from dataclasses import replace

import numpy as np
import pytest
import truth
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom

from imdpbridge import Study, run

ROUNDS = int(os.environ.get("IMDPBRIDGE_FUZZ", "300")) // 10
seeds = st.integers(0, 10**6)


def random_mode(rng, axes, actions, deviation, kind):
    """The keys of one mode, and its mean and covariance. A wavy mean is A x + b + 0.3 sin(w x)."""
    matrices = {action: rng.uniform(-1, 1, (axes, axes)) / axes + 0.3 * np.eye(axes) for action in actions}
    offsets = {action: rng.uniform(0.5, 1.5, axes) - matrices[action].sum(axis=1) for action in actions}
    scales, waves = deviation * rng.uniform(1, 1.5, axes), rng.uniform(1, 4) * (kind != "affine")
    correlation = rng.choice([0, rng.uniform(-0.7, 0.7)])
    covariance = np.outer(scales, scales) * (correlation + (1 - correlation) * np.eye(axes))

    def mean(x, action):
        return x @ matrices[action].T + offsets[action] + 0.3 * np.sin(waves * x)

    keys = {"A": matrices, "b": offsets}
    if kind != "affine":
        keys = {"mean": mean, "slope": {a: np.abs(matrices[a]) + 0.3 * waves * np.eye(axes) for a in actions}}
        keys |= {"curvature": 0.3 * waves**2 * np.eye(axes)} if kind == "curved" else {}
    return keys | {"covariance": covariance}, mean, covariance


def random_system(seed, axes, deviations, most_panel):
    """A case, and its study: uneven cells, regions that cut them, several actions, and perhaps a mixture."""
    rng = np.random.default_rng(seed)
    actions, deviation = tuple("abc"[: rng.integers(1, 4)]), rng.choice(deviations)
    weights, kind = [[1.0], [0.25, 0.75]][rng.integers(2)], rng.choice(["affine", "curved", "sloped"])
    modes = [random_mode(rng, axes, actions, deviation, kind) for _ in weights]

    def density(x, y, action):
        return sum(w * truth.gaussian(y, mean(x, action), c) for w, (_, mean, c) in zip(weights, modes, strict=True))

    def step(x, action, rng):
        outcomes = [mean(x, action) + rng.multivariate_normal(np.zeros(axes), c, len(x)) for _, mean, c in modes]
        return np.where(rng.random((len(x), 1)) < weights[0], outcomes[0], outcomes[-1])

    goal, obstacle = (
        (rng.uniform(0, 1.4, (axes, 1)) + np.array([0, rng.uniform(0.2, 0.6)])).tolist() for _ in range(2)
    )
    steps, direction = rng.choice([1, 3, 8, None] if deviation > 0.2 else [1, 3, 8]), rng.choice(["min", "max"])
    case = truth.Case(
        [[0, 2]] * axes, goal, obstacle, steps, density, step, actions, min(deviation, most_panel), direction
    )
    edges = {f"x{k + 1}": [0, *np.sort(rng.uniform(0, 2, rng.integers(1, 24 // axes**3 + 1))), 2] for k in range(axes)}
    model = [keys | {"weight": weight} for weight, (keys, _, _) in zip(weights, modes, strict=True)]
    keys = case.keys(None) | {"grid": {"edges": edges}, "system": {"model": model, "actions": actions}}
    # A small budget leaves errors large enough to show if they are not bounded.
    return case, Study(**keys, abstraction={"budget": rng.choice([0.008, 0.1]) * axes**2})


def assert_encloses(case, result, tolerance):
    points = truth.points_in_cells(result.grid, 8, np.random.default_rng(0)).reshape(-1, len(case.domain))
    (lower, upper), cells, best = result.at(points), result.grid.locate(points), case.probability(points)
    assert (lower <= best + tolerance).all() and (best - tolerance <= upper).all()
    assert (result.lower[cells] <= lower).all() and (upper <= result.upper[cells]).all()
    achieved = case.probability(points, result.strategy)
    assert (lower <= achieved + tolerance).all() if case.direction == "max" else (achieved - tolerance <= upper).all()
    assert (result.imdp_lower - 1e-6 <= result.lower).all() and (result.upper <= result.imdp_upper + 1e-6).all()
    assert result.guarantee == "sound" and "boxes" in result.sharpening


@settings(max_examples=2 * ROUNDS)
@given(seeds)
def test_on_a_line_the_truth_is_enclosed_and_the_strategy_achieves_its_end(seed):
    case, study = random_system(seed, 1, [0.015, 0.08, 0.3, 2.0], 0.02)
    assert_encloses(case, run(study, checker="bundled"), 1e-7)


@pytest.mark.slow
@settings(max_examples=ROUNDS // 3)
@given(seeds)
def test_in_a_plane_too(seed):
    case, study = random_system(seed, 2, [0.35, 0.7], 0.6)
    assert_encloses(case, run(study, checker="bundled"), 2e-5)  # The quadrature does not follow a change of action.


@pytest.mark.slow
@settings(max_examples=ROUNDS // 4)
@given(seeds)
def test_a_simulated_strategy_achieves_its_bound_with_narrow_noise(seed):
    case, study = random_system(seed, 2, [0.03, 0.08], 1)
    result, rng, runs = run(study, checker="bundled"), np.random.default_rng(seed), 20_000
    for start in rng.uniform(0, 2, (4, 2)):
        states, reached = np.tile(start, (runs, 1)), 0
        for step in range(case.steps + 1):
            in_domain, in_goal, blocked = (
                ((np.transpose(box)[0] <= states) & (states <= np.transpose(box)[1])).all(axis=1)
                for box in (case.domain, case.goal, case.obstacle)
            )
            states, reached = states[in_domain & ~in_goal & ~blocked], reached + in_goal.sum()
            if step < case.steps and len(states):
                chosen = result.strategy.control(states, step)
                states = np.vstack([case.step(states[chosen == action], action, rng) for action in case.actions])
        (lower,), (upper,) = result.at(start)
        assert binom.ppf(1e-6, runs, lower) <= reached <= binom.isf(1e-6, runs, upper)


LINE = truth.additive(
    [[0, 4]], [[3, 3.55]], [[0, 0.33]], 6, lambda x, a: 0.9 * x + {"l": 0, "r": 0.5}[a], 0.09, ("l", "r"), 0.05
)
MODEL = {"A": 0.9, "b": {"l": 0, "r": 0.5}, "covariance": 0.09}
POINTS = np.linspace(0.01, 3.99, 97)[:, None]


def on_line(formula, **keys):
    return run(Study(**LINE.keys([10]) | {"property": formula, "system": {"model": MODEL}} | keys))


def holds(result, least, most=None, width=0.02):
    (lower, upper), most = result.at(POINTS), least if most is None else most
    return (
        (lower <= least + 1e-7).all() and (most - 1e-7 <= upper).all() and np.mean(upper - lower - most + least) < width
    )


def test_each_kind_of_query_is_sharpened():
    most, least = (replace(LINE, direction=direction).probability(POINTS) for direction in ("max", "min"))
    assert holds(on_line('P=? [ !"obstacle" U<=6 "goal" ]'), least, most, 1e-3)
    assert holds(on_line('Pmin=? [ "obstacle" R<=6 !"goal" ]'), 1 - most)
    assert holds(on_line('Pmax=? [ !"obstacle" U "goal" ]'), replace(LINE, steps=None).probability(POINTS))
    landing = [np.diff(truth.stats.norm.cdf([3, 3.55], 0.9 * POINTS + b, 0.3))[:, 0] for b in (0, 0.5)]
    assert holds(on_line('Pmin=? [ X "goal" ]'), np.min(landing, axis=0))


def test_an_inner_threshold_is_decided_box_by_box():
    # The inner formula holds on one interval, so the whole is an until with that interval as its goal.
    fine = np.linspace(0, 4, 400_001)
    inner = np.max(
        [np.diff(truth.stats.norm.cdf([[3], [3.55]], 0.9 * fine + b, 0.3), axis=0)[0] for b in (0, 0.5)], axis=0
    )
    span = fine[inner >= 0.3][[0, -1]]
    result = on_line('Pmax=? [ !"obstacle" U<=3 Pmax>=0.3 [ X "goal" ] ]')
    expected = replace(LINE, goal=[span.tolist()], steps=3).probability(POINTS)
    assert holds(result, expected + 1e-4 * (expected < 1), expected - 1e-4, 0.05)
    assert result.width["mean"] < np.mean(result.imdp_upper - result.imdp_lower)


def test_a_step_that_leaves_is_judged_where_it_lands_though_the_next_is_unknown():
    landing = [np.diff(truth.stats.norm.cdf([3, 3.55], 0.9 * POINTS + b, 0.3))[:, 0] for b in (0, 0.5)]
    assert holds(on_line('Pmax=? [ X "goal" ]', outside="unknown"), np.max(landing, axis=0))


def test_thresholds_that_the_graph_decides_stay_decided():
    assert set(on_line('P>0 [ F<=1 "goal" ]', grid={"cells": 40}).verdict) == {"yes"}


@pytest.mark.parametrize("shift", [0, 1e6])
def test_units_and_offsets_do_not_matter(shift):
    regions = {name: {"x1": 1000 * np.array(getattr(LINE, name)[0]) + shift} for name in ("goal", "obstacle")}
    model = {"A": 0.9, "b": {"l": 0.1 * shift, "r": 500 + 0.1 * shift}, "covariance": 9e4}
    formula = 'Pmax=? [ !"obstacle" U<=6 "goal" ]'
    scaled = on_line(formula, state={"x1": [shift, 4000 + shift]}, regions=regions, system={"model": model})
    assert scaled.lower == pytest.approx(on_line(formula).lower, abs=1e-7)
