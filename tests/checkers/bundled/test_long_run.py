"""Parity objectives, averages and discounted rewards, against brute force, closed forms, linear programs and Storm."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from conftest import needs_storm
from long_runs import (
    assert_encloses,
    brute_force,
    chain_average,
    chain_discounted,
    chain_parity,
    model_with,
    random_rows,
)
from oracles import PAIRINGS
from scipy.optimize import linprog
from scipy.stats import norm

from abstraction.imdp.automaton import Automaton, Parity
from checkers.bundled.solver import solve
from checkers.problem import Accepts, Direction, Problem
from checkers.settings import Deadline, Settings
from imdpbridge import IMDP, Study, build, check

SURE, FREE = (1, 1), (0, 1)
SEEDS = [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 40))]


def parity_of(model, priorities, direction, adversary):
    """The solution, and the strategy by state. The automaton's state is the priority that it read last."""
    table = np.vstack([np.tile(np.arange(5), (5, 1)), [5] * 5, [6] * 5])
    accepts = Accepts(Automaton(table, priorities, Parity((*range(5), 0, 1))))
    (solution,) = solve(model, [Problem(accepts, Direction(direction), Direction(adversary), True)], Settings())
    return solution, solution.choices[priorities, np.arange(model.states)]


def rewarded(rng, rows):
    """The model with a reward of either sign, and what a strategy earns in each state."""
    earned = [rng.integers(-3, 4, len(own)).tolist() for own in rows]
    model = model_with(rows).with_reward("r", choices=np.concatenate(earned))
    return model, lambda strategy: np.array([own[at] for own, at in zip(earned, strategy, strict=True)], object)


@pytest.mark.parametrize("seed", SEEDS)
def test_parity_and_its_strategies_agree_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    rows, priorities = random_rows(rng), np.append(rng.integers(0, rng.integers(2, 6), 4), [0, 1])
    table = brute_force(rows, lambda strategy, chain: chain_parity(chain, priorities))
    for directions in PAIRINGS:
        solution, strategy = parity_of(model_with(rows), priorities, *directions)
        value = assert_encloses(table, *directions, solution.lower, solution.upper, strategy)
        assert solution.converged and (solution.upper - solution.lower <= 1e-6).all()
        assert np.array_equal(value == 1, solution.lower == 1) and np.array_equal(value == 0, solution.upper == 0)


@pytest.mark.parametrize("seed", SEEDS)
def test_averages_and_their_strategies_agree_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    model, paid = rewarded(rng, rows := random_rows(rng))
    table = brute_force(rows, lambda strategy, chain: chain_average(chain, paid(strategy)))
    for direction, adversary in PAIRINGS:
        bounds = check(model, f"R{direction}{adversary}=? [ S ]")
        assert_encloses(table, direction, adversary, bounds.lower, bounds.upper, bounds.strategy.choices[0])
        assert bounds.certified and bounds.converged and (bounds.upper - bounds.lower <= 3e-6).all()


@pytest.mark.parametrize("seed", SEEDS[:18])
def test_discounted_rewards_and_their_strategies_agree_with_brute_force(seed):
    rng, discount = np.random.default_rng(seed), (0.1, 0.9, 0.999)[seed % 3]
    model, paid = rewarded(rng, rows := random_rows(rng))
    table = brute_force(rows, lambda strategy, chain: chain_discounted(chain, paid(strategy), discount))
    for direction, adversary in PAIRINGS:
        bounds = check(model, f"R{direction}{adversary}=? [ Cdiscount={discount} ]")
        assert_encloses(table, direction, adversary, bounds.lower, bounds.upper, bounds.strategy.choices[0])
        assert bounds.certified and bounds.converged


@pytest.mark.slow
def test_bounds_hold_wherever_the_time_runs_out(monkeypatch):
    rng, left = np.random.default_rng(57), []
    rows, priorities = random_rows(rng), np.append(rng.integers(0, rng.integers(2, 6), 4), [0, 1])
    model, paid = rewarded(rng, rows)
    tables = {
        "S": brute_force(rows, lambda strategy, chain: chain_average(chain, paid(strategy))),
        "Cdiscount=0.99": brute_force(rows, lambda strategy, chain: chain_discounted(chain, paid(strategy), 0.99)),
        "parity": brute_force(rows, lambda strategy, chain: chain_parity(chain, priorities)),
    }
    monkeypatch.setattr(Deadline, "has_passed", property(lambda self: not (left and left.pop())))
    for looks, (path, table) in product([0, 1, 3, 10, 20, 30, 45, 60, 90, 130], tables.items()):
        left[:] = [True] * looks
        if path == "parity":
            bounds, strategy = parity_of(model, priorities, "max", "min")
        else:
            strategy = (bounds := check(model, f"Rmaxmin=? [ {path} ]")).strategy.choices[0]
        assert_encloses(table, "max", "min", bounds.lower, bounds.upper, strategy)


def test_an_adversary_that_loses_by_staying_leaves_by_its_best_way():
    """Neither player's almost-sure set gives both values: in 0 the adversary must leave, and in 1 the strategy."""
    lotteries = [{"toss": {4: (chance, chance), 5: (1 - chance, 1 - chance)}} for chance in (0.75, 0.25)]
    rows = [
        {"quit": {3: SURE}, "wait": {0: FREE, 2: FREE}},
        {"wait": {1: SURE}, "quit": {3: SURE}},
        *lotteries,
        *({"stay": {state: SURE}} for state in (4, 5)),
    ]
    bounds = check(IMDP.from_rows(rows, {"b": [0, 4]}), 'Pmaxmin=? [ G F "b" ]', checker="bundled")
    np.testing.assert_allclose([bounds.lower, bounds.upper], [[0.75, 0.25, 0.75, 0.25, 1, 0]] * 2, atol=1e-6)


def test_an_adversary_can_avoid_an_accepting_state_within_an_end_component():
    model = IMDP.from_rows([{"": {0: (0.5, 1), 1: (0, 0.5)}}, {"": {0: SURE}}], {"b": [1]})
    bounds = check(model, 'P=? [ G F "b" ]', checker="bundled")
    assert bounds.lower.tolist() == [0, 0] and bounds.upper.tolist() == [1, 1]
    shares = check(model, 'S=? [ "b" ]')
    np.testing.assert_allclose([shares.lower, shares.upper], [[0, 0], [1 / 3, 1 / 3]], atol=1e-6)


def test_thresholds_of_0_and_1_are_decided_however_small_the_chance():
    rows = [{"": {1: (1e-30, 1e-30), 2: SURE}}, {"": {1: SURE}}, {"": {2: SURE}}]
    model = IMDP.from_rows(rows, {"b": [1]})
    assert check(model, 'P>0 [ G F "b" ]', checker="bundled").verdict.tolist() == ["yes", "yes", "no"]
    assert check(model, 'P>=1 [ F G !"b" ]', checker="bundled").verdict.tolist() == ["no", "no", "yes"]


def test_a_strategy_that_wins_surely_also_comes_back_soon():
    rows = [
        {"dawdle": {0: (1 - 1e-9, 1), 2: (1e-9, 1e-9)}, "go": {1: SURE}},
        {"go": {2: SURE}},
        {"go": {0: SURE}},
    ]
    bounds = check(IMDP.from_rows(rows, {"b": [2]}), 'Pmaxmin=? [ G F "b" ]', checker="bundled")
    assert (bounds.lower == 1).all() and bounds.strategy.choices[:, 0].max() == 1


@pytest.mark.parametrize("length", [2, 7, 2000])
def test_a_cycle_has_the_mean_of_its_rewards(length):
    model = IMDP.from_rows([{"": {(state + 1) % length: SURE}} for state in range(length)], {"b": [0]})
    bounds = check(model, 'S=? [ "b" ]')
    assert bounds.converged and (bounds.lower <= Fraction(1, length)).all() and (bounds.upper >= 1 / length).all()


def test_a_chain_that_switches_rarely_has_its_stationary_average():
    up, down = 1e-7, 3e-7
    matrix = np.array([[1 - up, up], [down, 1 - down]])
    bounds = check(IMDP.from_dense(matrix, matrix, {"b": [1]}), 'S=? [ "b" ]')
    assert bounds.converged and (bounds.lower <= 0.25).all() and (bounds.upper >= 0.25).all()


def test_a_discount_near_1_keeps_its_digits():
    discount, matrix = 1 - 2.0**-40, np.array([[0.5, 0.5], [0.25, 0.75]])
    bounds = check(IMDP.from_dense(matrix, matrix).with_reward("r", [2, -3]), f"R=? [ Cdiscount={discount!r} ]")
    value = chain_discounted([[*map(Fraction, row)] for row in matrix], np.array([2, -3], object), discount)
    assert bounds.converged and (bounds.lower <= value).all() and (value <= bounds.upper).all()


def test_a_dense_chain_has_the_average_of_its_eigenvector():
    rng = np.random.default_rng(0)
    matrix, earned = rng.dirichlet(np.full(40, 0.3), 40), rng.normal(size=40)
    roots, vectors = np.linalg.eig(matrix.T)
    stationary = vectors[:, roots.real.argmax()].real
    bounds = check(IMDP.from_dense(matrix, matrix).with_reward("r", earned), "R=? [ S ]")
    np.testing.assert_allclose([bounds.lower, bounds.upper], stationary @ earned / stationary.sum(), atol=1e-6)


def test_a_helpful_adversary_reaches_the_optimum_of_the_linear_program():
    """Its unknowns are the long-run frequencies of each state, action and target."""
    rng, states, actions = np.random.default_rng(1), 8, 2
    centre, earned = rng.dirichlet(np.ones(states), (states, actions)), rng.normal(size=states * actions)
    lower, upper = centre * rng.choice([0, 0.8], centre.shape), np.minimum(centre + 0.05, 1)
    of_choice = np.kron(np.eye(states * actions), np.ones((states, states)))
    identity, leaving = np.eye(centre.size), np.kron(np.eye(states), np.ones(actions * states))
    within = np.vstack([lower.reshape(-1, 1) * of_choice - identity, identity - upper.reshape(-1, 1) * of_choice])
    balance = np.vstack([leaving - np.tile(np.eye(states), states * actions), np.ones(centre.size)])
    best = linprog(-np.repeat(earned, states), within, np.zeros(len(within)), balance, np.eye(states + 1)[-1])
    bounds = check(IMDP.from_dense(lower, upper).with_reward("r", choices=earned), "Rmaxmax=? [ S ]")
    np.testing.assert_allclose([bounds.lower, bounds.upper], -best.fun, atol=2e-6)


@pytest.mark.slow
def test_a_staged_model_counts_the_steps_of_the_system_and_loses_no_run_to_its_tails():
    """x' = 0.8 x + N(0, 0.09) has the stationary law N(0, 0.25), and the edges are 8 deviations away."""
    study = Study(
        state={"x": {"range": (-4, 4), "edge": "clip"}},
        grid={"cells": 80},
        system={"model": {"A": 0.8, "covariance": 0.09}},
        regions={"b": {"x": (0.5, 4)}},
        rewards={"r": "x^2 - 1"},
        property='S=? [ "b" ]',
        abstraction={"form": "staged", "entries": 100_000},
    )
    model, from_0 = build(study), -7.5 - 0.25 / (1 - 0.9 * 0.64)
    assert model.stages > 1 and model.unknown.any()
    for text, truth in {'S=? [ "b" ]': norm.sf(1), "R=? [ S ]": -0.75, "R=? [ Cdiscount=0.9 ]": from_0}.items():
        bounds = check(model, text)
        assert bounds.lower[40] <= truth <= bounds.upper[40] <= bounds.lower[40] + 0.01 * abs(truth), text


@needs_storm
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_ordinary_models_agree_with_storm(seed, tmp_path):
    import stormpy

    rng, size, commands, rewards = np.random.default_rng(seed), 30, [], []
    for state, action in product(range(size), "ab"):
        near = np.clip(state + rng.integers(-1, 3, 2), 0, size - 1)
        rest = f"0.25:(s'={near[0]}) + 0.75:(s'={near[1]})" if rng.random() < 0.7 else f"(s'={near[0]})"
        commands.append(f"[{action}] s={state} -> {rest};")
        rewards.append(f"[{action}] s={state} : {rng.integers(5)};")
    lines = ["mdp module m", f"s:[0..{size - 1}];", *commands, 'endmodule label "b" = mod(s, 3) = 0;']
    (path := tmp_path / "m.prism").write_text("\n".join([*lines, 'rewards "r"', *rewards, "endrewards"]))
    built = stormpy.build_model(stormpy.parse_prism_program(str(path)))
    for direction, text in product(("min", "max"), ("R{}=? [ LRA ]", 'LRA{}=? [ "b" ]', "R{}=? [ Cdiscount=0.9 ]")):
        theirs = stormpy.model_checking(built, stormpy.parse_property(text.format(direction)))
        bounds = check(path, text.format(direction))
        for ours in (bounds.lower, bounds.upper):
            assert np.sort(ours) == pytest.approx(np.sort(theirs.get_value_vector()), rel=1e-4, abs=1e-5)
