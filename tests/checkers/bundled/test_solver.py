import numpy as np
import pytest
from conftest import slow_except
from hypothesis import given
from hypothesis import strategies as st
from oracles import PAIRINGS, bounded_until, brute_force_until, random_model, random_row
from scipy.optimize import linprog

from checkers.bundled.bellman import Bellman, Pass
from checkers.problem import MAX, MIN
from imdpbridge import IMDP, check

ORACLE_ROUND_OFF = 1e-12


def encloses(bounds, values):
    return ((bounds.lower <= values + ORACLE_ROUND_OFF) & (values - ORACLE_ROUND_OFF <= bounds.upper)).all()


@given(st.integers(0, 10**6), st.sampled_from([1.0, 0.3]), st.sampled_from([MIN, MAX]))
def test_a_step_is_the_optimum_of_a_linear_program(seed, density, adversary):
    rng, states = np.random.default_rng(seed), 25
    centre = rng.dirichlet(np.full(states, 0.5), states) * (
        (rng.random((states, states)) < density) | np.eye(states, dtype=bool)
    )
    centre /= centre.sum(axis=1, keepdims=True)
    lower, upper = (
        centre * rng.choice([0, 0.5, 1], centre.shape),
        np.minimum(centre * rng.choice([1, 2, 50], centre.shape), 1),
    )
    bellman = Bellman(IMDP.from_dense(lower, upper), np.arange(states), MAX, adversary)
    sign = -1 if adversary is MAX else 1
    for values in (rng.random(states), rng.random(states).round(1)):  # The second call starts from stale pivots.
        stepped = bellman(values)[0]
        for state in range(0, states, 6):
            best = linprog(
                sign * values,
                A_eq=np.ones((1, states)),
                b_eq=[1],
                bounds=list(zip(lower[state], upper[state], strict=True)),
            )
            assert stepped[state] == pytest.approx(sign * best.fun, abs=1e-7)


@pytest.mark.parametrize("block", slow_except(range(4), 0))
def test_values_and_strategies_match_brute_force(block):
    for seed in range(100 * block, 100 * (block + 1)):
        model = random_model(np.random.default_rng(seed))
        stay, goal = ~model.labels["bad"], model.labels["goal"]
        by_strategy = brute_force_until(model, stay, goal)
        for direction, adversary in PAIRINGS:
            unbounded = check(model, [f'P{direction}{adversary}=? [ !"bad" U{bound} "goal" ]' for bound in ("", "<=4")])
            (bounded,) = unbounded.further
            assert encloses(
                unbounded, getattr(np, direction)([ends[adversary] for ends in by_strategy.values()], axis=0)
            ), seed
            assert (unbounded.upper - unbounded.lower).max() <= 1e-6, seed
            assert encloses(unbounded, by_strategy[tuple(unbounded.strategy.choices[0])][adversary]), seed
            assert encloses(bounded, bounded_until(model, stay, goal, 4, direction, adversary)), seed
            assert encloses(
                bounded, bounded_until(model, stay, goal, 4, direction, adversary, bounded.strategy.choices)
            ), seed
            assert (bounded.upper - bounded.lower).max() < 1e-12


def with_sinks(*states):
    goal, trap = len(states), len(states) + 1
    return IMDP.from_rows([*states, {"": {goal: (1, 1)}}, {"": {trap: (1, 1)}}], {"goal": [goal]})


def test_the_adversary_can_hold_a_self_loop_or_break_it():
    model = with_sinks({"a": {0: (0, 1), 1: (0, 1)}})
    assert check(model, 'Pmaxmin=? [ F "goal" ]').upper[0] == 0
    assert check(model, 'Pmaxmax=? [ F "goal" ]').lower[0] == 1


def test_a_full_row_leaves_no_room_whatever_the_round_off():
    row = {0: (0.1, 0.1), 1: (0.2, 0.2), 2: (0.7, 0.7), 3: (0, 0.5)}
    assert check(with_sinks(*[{"a": row}] * 3), 'Pmaxmax=? [ F "goal" ]').upper[0] == 0


@pytest.mark.parametrize("length", [1, 2, 50])
@pytest.mark.parametrize(("direction", "adversary"), PAIRINGS)
def test_a_slow_loop_needs_no_million_sweeps(length, direction, adversary, monkeypatch):
    calls, step = [], Pass.__call__
    monkeypatch.setattr(Pass, "__call__", lambda self, values: calls.append(1) or step(self, values))
    rows = [
        {"a": {(s + 1) % length: (1 - 1e-6,) * 2, length: (6e-7,) * 2, length + 1: (4e-7,) * 2}} for s in range(length)
    ]
    bounds = check(with_sinks(*rows), f'P{direction}{adversary}=? [ F "goal" ]')
    assert bounds.converged
    assert bounds.lower[0] <= 0.6 <= bounds.upper[0] <= bounds.lower[0] + 1e-6
    assert len(calls) < 1000


@pytest.mark.parametrize("chance", [1.0, 0.5])
def test_an_action_that_loops_loses_to_one_that_progresses(chance):
    model = with_sinks({"loop": {0: (1, 1)}, "go": {1: (chance, chance), 2: (1 - chance, 1 - chance)}})
    bounds = check(model, 'Pmax=? [ F "goal" ]')
    assert bounds.strategy.actions()[0] == "go"
    assert bounds.lower[0] <= chance <= bounds.upper[0] <= bounds.lower[0] + 1e-6


def test_a_long_random_walk_matches_the_gamblers_ruin():
    n = 3000
    rows = [{"a": {(s - 1) % (n + 2): (0.5, 0.5), s + 1: (0.5, 0.5)}} for s in range(n)]
    bounds = check(with_sinks(*rows), 'P=? [ F "goal" ]')
    assert bounds.converged
    assert encloses(bounds, np.append(np.arange(1, n + 2) / (n + 1), 0))


def slow_model(rng):
    inner, leak, rows = int(rng.integers(3, 20)), 1e-5, []
    for _ in range(inner):
        rows.append({f"a{a}": random_row(rng, inner, 4) for a in range(rng.integers(1, 4))})
        for action in (action for action in rows[-1] if rng.random() < 0.7):
            row = {target: (low * (1 - leak), high * (1 - leak)) for target, (low, high) in rows[-1][action].items()}
            for sink, share in zip((inner, inner + 1), rng.dirichlet([1, 1]) * leak, strict=True):
                row[sink] = share * rng.choice([0, 0.5, 1]), share * rng.choice([1, 2])
            rows[-1][action] = row
    return rows


@pytest.mark.slow
def test_slow_games_converge_and_their_strategies_achieve_the_bound():
    for seed in range(25):
        rows = slow_model(np.random.default_rng(seed))
        for direction, adversary in PAIRINGS:
            formula = f'P{direction}{adversary}=? [ F "goal" ]'
            bounds = check(with_sinks(*rows), formula)
            fixed = [{action: row[action]} for row, action in zip(rows, bounds.strategy.actions(), strict=False)]
            again = check(with_sinks(*fixed), formula)
            assert bounds.converged and again.converged, (seed, formula)
            assert (again.upper >= bounds.lower).all() and (again.lower <= bounds.upper).all(), (seed, formula)


def test_an_exhausted_budget_gives_a_true_enclosure_and_says_so():
    model = with_sinks({"a": {0: (0.9, 0.9), 1: (0.06, 0.06), 2: (0.04, 0.04)}})
    bounds = check(model, 'P=? [ F "goal" ]', timeout=0)
    assert not bounds.converged
    assert bounds.lower[0] <= 0.6 <= bounds.upper[0]
    assert "stopped short" in bounds.warnings[0]


def test_threads_give_what_plain_numpy_gives():
    rng, states = np.random.default_rng(1), 700
    centre = rng.dirichlet(np.ones(states), (states, 2))
    model = IMDP.from_dense(0.7 * centre, 1.4 * centre, {"goal": np.arange(40)})
    bounds = check(model, 'Pmaxmin=? [ F<=1 "goal" ]', checker="bundled")
    assert (bounds.upper - bounds.lower).max() < 1e-9
    assert encloses(bounds, bounded_until(model, np.ones(states, bool), model.labels["goal"], 1, "max", "min"))


@pytest.mark.parametrize(("direction", "adversary"), [(MAX, MIN), (MIN, MAX)])
def test_rows_that_all_lack_the_last_state_are_dense_and_solved_alike(direction, adversary):
    centres = np.pad(np.random.default_rng(0).dirichlet(np.ones(7), (8, 2)), ((0, 0), (0, 0), (0, 1)))
    centres[6:] = np.eye(8)[7]
    model = IMDP.from_dense(0.8 * centres, (1.2 * centres).clip(0, 1), {"goal": [0, 7]})
    assert model._transitions.has_dense_rows
    bounds = check(model, f'P{direction.value}{adversary.value}=? [ F<=4 "goal" ]')
    values = bounded_until(model, np.ones(8, bool), model.labels["goal"], 4, direction.value, adversary.value)
    assert encloses(bounds, values)
