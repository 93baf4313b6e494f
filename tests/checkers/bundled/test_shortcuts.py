"""Each way of saving work, against plain value iteration or a library."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import PAIRINGS, brute_force_until, random_model, row_value, vertices
from scipy import sparse

from abstraction.imdp.model import model_from
from abstraction.imdp.transitions import Transitions
from checkers.bundled import bounded, qualitative
from checkers.bundled.bellman import Pass
from checkers.bundled.bounded import ExactPass
from checkers.bundled.unbounded import elimination, interval_iteration, newton, renumbering, solve
from checkers.bundled.unbounded.newton_jit import before_cycles, substituted
from checkers.problem import MAX
from checkers.settings import Deadline
from imdpbridge import IMDP, check


def exact_model(rng, states, successors=3):
    """With two actions and no intervals. Returns it and the matrix of its choices."""
    targets = (rng.integers(states, size=(2 * states, 1)) + np.arange(successors) ** 2) % states
    shares = rng.multinomial(64 - successors, np.ones(successors) / successors, 2 * states).ravel() / 64 + 1 / 64
    offsets = successors * np.arange(2 * states + 1)
    table = Transitions.from_sparse(2 * np.arange(states + 1), offsets, targets.ravel(), shares, shares)
    labels = {"goal": rng.random(states) < 0.1, "bad": rng.random(states) < 0.1}
    matrix = sparse.csr_array((shares, targets.ravel(), offsets), (2 * states, states))
    return model_from(table, ["a", "b"] * states, labels), matrix


def iterated(matrix, direction, steps, values, is_open, earned=0, choices=None):
    for step in reversed(range(steps)):
        both = (earned + matrix @ values).reshape(-1, 2)
        picked = getattr(both, "arg" + direction)(axis=1) if choices is None else choices[min(step, len(choices) - 1)]
        values = np.where(is_open, both[np.arange(len(both)), picked], values)
    return values


def holds(bounds, truth):
    return bool(((bounds.lower <= truth + 1e-11) & (truth - 1e-11 <= bounds.upper)).all())


@pytest.mark.parametrize("direction", ["max", "min"])
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.slow
def test_a_compact_copy_gives_the_values_of_a_matrix_product(direction, is_large, monkeypatch):
    model, matrix = exact_model(np.random.default_rng(0), 4000)
    monkeypatch.setattr(bounded, "_LARGE_STRATEGY", 0 if is_large else 2**26)
    goal, safe = model.labels["goal"], ~model.labels["bad"]
    assert ExactPass.suits(model)
    formulas = [f'P{direction}=? [ !"bad" U{steps} "goal" ]' for steps in ("<=7", "[2,9]")]
    until, delayed = (check(model, formula, checker="bundled") for formula in formulas)
    truth = iterated(matrix, direction, 7, 1.0 * goal, safe & ~goal)
    assert holds(until, truth) and (until.upper - until.lower).max() < 1e-12
    assert until.strategy.choices.itemsize == (1 if is_large else 4)
    assert iterated(matrix, direction, 7, 1.0 * goal, safe & ~goal, 0, until.strategy.choices) == pytest.approx(truth)
    for _ in range(2):
        truth = safe * iterated(matrix, direction, 1, truth, safe)
    assert holds(delayed, truth) and (delayed.upper - delayed.lower).max() < 1e-12


@pytest.mark.parametrize("direction", ["max", "min"])
@pytest.mark.slow
def test_renumbered_states_get_their_own_values_and_choices(direction):
    model, matrix = exact_model(np.random.default_rng(1), 15_000, 6)
    goal, is_open = model.labels["goal"], ~model.labels["goal"]
    for formula, start, earned, among in (
        (f'P{direction}=? [ !"bad" U "goal" ]', 1.0 * goal, 0, is_open & ~model.labels["bad"]),
        (f'T{direction}=? [ F "goal" ]', 0.0 * goal, 1, is_open),
    ):
        found, truth = check(model, formula), iterated(matrix, direction, 1500, start, among, earned)
        assert found.converged and holds(found, truth)
        achieved = iterated(matrix, direction, 1500, start, among, earned, found.strategy.choices)
        assert achieved == pytest.approx(truth, rel=2e-6, abs=2e-6)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from(PAIRINGS))
def test_the_ways_for_large_models_agree_with_brute_force_on_small_ones(seed, pair):
    model = random_model(np.random.default_rng(seed))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(renumbering, "_FEWEST_TO_RENUMBER", 0)
        patch.setattr(renumbering, "_SMALL_SHARE", 1)
        patch.setattr(solve, "_LARGE_ENTRIES", 0)
        patch.setattr(qualitative, "_SWEEPS_BEFORE_SOURCES", 0)
        found = check(model, f'P{pair[0]}{pair[1]}=? [ F "goal" ]')
    by_strategy = brute_force_until(model, np.ones(model.states, bool), model.labels["goal"])
    truth = getattr(np, pair[0])([ends[pair[1]] for ends in by_strategy.values()], axis=0)
    assert (
        found.converged and holds(found, truth) and holds(found, by_strategy[tuple(found.strategy.choices[0])][pair[1]])
    )


@pytest.mark.parametrize("direction", ["max", "min"])
def test_a_copy_of_the_undecided_states_leaves_the_others_their_values(direction, monkeypatch):
    model, matrix = exact_model(np.random.default_rng(2), 2000)
    goal, bad, copies, copy_of = model.labels["goal"], model.labels["bad"], [], renumbering._copy_of
    monkeypatch.setattr(renumbering, "_FEWEST_TO_RENUMBER", 0)
    monkeypatch.setattr(renumbering, "_SMALL_SHARE", 1)
    monkeypatch.setattr(renumbering, "_copy_of", lambda *given: copies.append(1) or copy_of(*given))
    for formula, start, earned, among in (
        (f'P{direction}=? [ !"bad" U "goal" ]', 1.0 * goal, 0, ~goal & ~bad),
        (f'T{direction}=? [ F "goal" ]', 0.0 * goal, 1, ~goal),
    ):
        found, truth = check(model, formula), iterated(matrix, direction, 5000, start, among, earned)
        assert copies.pop() and found.converged and holds(found, truth)
        achieved = iterated(matrix, direction, 5000, start, among, earned, found.strategy.choices)
        assert achieved == pytest.approx(truth, rel=2e-6, abs=2e-6)


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1, 2]), st.sampled_from([0, 2]))
def test_thresholds_of_0_and_1_agree_with_brute_force(seed, is_exact, actions, sweeps):
    rng = np.random.default_rng(seed)
    model = random_model(rng, actions=actions)
    if is_exact:
        corners = (
            {name: rng.choice(vertices(*model.row(state, name))) for name in model.actions_of(state)}
            for state in range(model.states)
        )
        rows = [{name: {t: (p, p) for t, p in enumerate(row) if p} for name, row in own.items()} for own in corners]
        model = IMDP.from_rows(rows, model.labels)
    ends = brute_force_until(model, ~model.labels["bad"], model.labels["goal"]).values()
    least, most = np.min([own["min"] for own in ends], axis=0), np.max([own["max"] for own in ends], axis=0)
    # With three states and tenths, no other value is this near to 0 or 1.
    for relation, limit in ((">0", 1e-9), (">=1", 1 - 1e-9)):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(qualitative, "_SWEEPS_BEFORE_SOURCES", sweeps)
            verdict = check(model, f'P{relation} [ !"bad" U "goal" ]').verdict
        assert np.array_equal(verdict == "yes", least > limit) and np.array_equal(verdict == "no", most < limit)


def test_problems_with_the_same_undecided_states_share_a_search_and_keep_their_values(monkeypatch):
    model, searches, among = exact_model(np.random.default_rng(5), 300)[0], [], renumbering.Renumbered.of
    monkeypatch.setattr(renumbering, "_FEWEST_TO_RENUMBER", 0)
    monkeypatch.setattr(renumbering.Renumbered, "of", lambda *given: searches.append(1) or among(*given))
    paths = 'Tmax=? [ F "goal" ]', 'Tmin=? [ F "goal" ]', 'Pmax=? [ !"bad" U "goal" ]'
    first = check(model, list(paths))
    assert len(searches) == 2
    for together, formula in zip((first, *first.further), paths, strict=True):
        alone = check(model, formula)
        assert together.converged and (together.lower <= alone.upper).all() and (alone.lower <= together.upper).all()


@pytest.mark.parametrize("stays", [(0, 1), (0.5, 0.5), (1, 1)])
def test_a_long_way_to_one_loop_takes_as_long_as_the_loop_holds_a_run(stays):
    loop = {"go": {8: stays, 9: (1 - stays[1], 1 - stays[0])}}
    rows = [*({"go": {state + 1: (1, 1)}} for state in range(8)), loop, {"go": {9: (1, 1)}}]
    model = IMDP.from_rows(rows, {"goal": [9]})
    for adversary, stay in zip(("min", "max"), stays, strict=True):
        steps = np.inf if stay == 1 else 8 + 1 / (1 - stay)
        found = check(model, f'Tmin{adversary}=? [ F "goal" ]')
        assert found.lower[0] <= steps <= found.upper[0] <= found.lower[0] * (1 + 1e-6)


def walks(layers, side_by_side, length):
    """Fair walks. The lower end of each is a trap, and the upper leads to the middle of one in the next layer."""
    goal, rows = layers * side_by_side * length, []
    for state in range(goal):
        walk, place = divmod(state, length)
        onward = min((walk + side_by_side) * length + length // 2, goal)
        ends = state - 1 if place else goal + 1, state + 1 if place < length - 1 else onward
        rows.append({"walk": dict.fromkeys(ends, (0.5, 0.5)), "wait": {state: (1, 1)}})
    return IMDP.from_rows([*rows, *({"stop": {end: (1, 1)}} for end in (goal, goal + 1))], {"goal": [goal]})


@pytest.mark.parametrize(("most_passes", "iterations"), [(50, 3), (2, None)])
@pytest.mark.slow
def test_slow_components_that_do_not_lead_to_each_other_are_solved_together(most_passes, iterations, monkeypatch):
    made, iteration = [], solve.IntervalIteration
    monkeypatch.setattr(solve, "IntervalIteration", lambda *given: made.append(given[2]) or iteration(*given))
    monkeypatch.setattr(solve, "_MOST_PASSES", most_passes)
    found = check(walks(3, 70, 41), 'Pmax=? [ F "goal" ]')
    # The gambler's ruin, and then a half for each later layer.
    truth = np.outer([0.25, 0.5, 1], np.tile(np.arange(1, 42) / 42, 70))
    assert found.converged and holds(found, np.append(truth, [1, 0]))
    assert iterations is None or [len(states) for states in made] == [70 * 41] * iterations


def test_a_rare_exit_beside_them_does_not_hold_them_up(monkeypatch):
    monkeypatch.setattr(elimination, "_MOST_ENTRIES", 1000)  # Enough for the ladder alone.
    walk, height = walks(1, 20, 41), 60
    goal, trap, ground = walk.states - 2, walk.states - 1, walk.states
    rows = [
        {name: {t: (p, p) for t, p in enumerate(walk.row(state, name)[0]) if p} for name in walk.actions_of(state)}
        for state in range(walk.states)
    ]
    rows += [{"up": {ground: (0.5, 0.5), ground + rung + 1: (0.5, 0.5)}} for rung in range(height)]
    rows += [{"off": {goal: (0.25, 0.25), trap: (0.25, 0.25), ground: (0.5, 0.5)}}]
    found = check(IMDP.from_rows(rows, {"goal": [goal]}), 'Pmax=? [ F "goal" ]', timeout=60)
    assert found.converged and holds(found, np.array([*np.tile(np.arange(1, 42) / 42, 20), 1, 0, *[0.5] * 61]))


def dense_model(rng, states=160):
    centre = rng.dirichlet(np.full(states, 0.5), (states, 3))
    labels = {"goal": np.arange(states) < 25, "bad": np.arange(states) >= states - 25}
    return IMDP.from_dense(0.9 * centre, np.minimum(1.1 * centre + 1e-9, 1), labels)


def one_step(model, values, direction, adversary):
    rows = map(model._transitions.row, range(model.choices))
    stepped = np.array([row_value(lower, upper, values[targets], adversary) for targets, lower, upper in rows])
    return np.where(
        model.labels["goal"] | model.labels["bad"], values, getattr(stepped.reshape(-1, 3), direction)(axis=1)
    )


@pytest.mark.parametrize(("direction", "adversary"), PAIRINGS)
@pytest.mark.parametrize("are_proposals_wrong", [False, True])
def test_extrapolation_and_dropped_choices_leave_true_bounds(direction, adversary, are_proposals_wrong, monkeypatch):
    model, passes, step = dense_model(np.random.default_rng(2)), [], Pass.__call__
    monkeypatch.setattr(Pass, "__call__", lambda own, ends: passes.append(own.lanes) or step(own, ends))
    if are_proposals_wrong:
        monkeypatch.setattr(interval_iteration.Sweeps, "_extrapolated", lambda own, before, after: after[::-1].copy())
    found = check(model, f'P{direction}{adversary}=? [ !"bad" U "goal" ]')
    # Every row can be left, so there is one fixed point. A vector that a step moves towards it lies on that side.
    assert found.converged
    assert (one_step(model, found.lower, direction, adversary) >= found.lower - 1e-12).all()
    assert (one_step(model, found.upper, direction, adversary) <= found.upper + 1e-12).all()
    assert are_proposals_wrong or passes[0].is_ruled_out.any()


@given(seed=st.integers(0, 10**6))
def test_substitution_solves_what_numpy_solves(seed):
    rng = np.random.default_rng(seed)
    shares = rng.random((40, 40)) * (rng.random((40, 40)) < 0.07)
    matrix, right = sparse.csr_array(shares / np.maximum(shares.sum(axis=1, keepdims=True), 1)), rng.normal(size=40)
    solution = substituted(matrix.indptr, matrix.indices, matrix.data, 1.001, right)
    assert solution == pytest.approx(np.linalg.solve(1.001 * np.eye(40) - matrix.toarray(), right))


@given(seed=st.integers(0, 10**6), successors=st.sampled_from([0.5, 1.1, 1.5, 2.5]))
def test_equations_are_solved_whatever_part_of_their_states_lies_before_all_cycles(seed, successors):
    rng = np.random.default_rng(seed)
    shares = sparse.random_array((400, 400), density=successors / 400, format="csr", rng=rng)
    matrix, right = sparse.csr_array(shares / np.maximum(shares.sum(axis=1), 1)[:, None]), rng.normal(size=400)
    solution = newton.Equations(Deadline())(matrix, right, 0.001)
    # That is the tolerance of an inexact Newton step.
    assert np.linalg.norm(1.001 * solution - matrix @ solution - right) <= 0.02 * np.linalg.norm(right)
    _, component = sparse.csgraph.connected_components(matrix, connection="strong")
    cyclic = np.flatnonzero((np.bincount(component)[component] > 1) | (matrix.diagonal() > 0))
    is_after = np.isfinite(sparse.csgraph.dijkstra(matrix, indices=cyclic)).any(axis=0)
    assert sorted(before_cycles(matrix.indptr, matrix.indices)) == np.flatnonzero(~is_after).tolist()


def test_substitution_gives_up_where_the_matrix_fills_in():
    matrix = exact_model(np.random.default_rng(3), 20_000)[1][::2]
    assert not len(substituted(matrix.indptr, matrix.indices, matrix.data, 1.001, np.ones(20_000)))


@pytest.mark.parametrize("sweeps", [0, 10**6])
def test_sweeps_and_a_search_from_what_is_fresh_find_what_scipy_does(sweeps, monkeypatch):
    monkeypatch.setattr(qualitative, "_SWEEPS_BEFORE_SOURCES", sweeps)
    model, matrix = exact_model(np.random.default_rng(4), 3000, 1)
    seed, through = np.bincount(matrix.indices).argmax(), ~model.labels["bad"]
    edges = sparse.csr_array((matrix[::2] + matrix[1::2]) * through[:, None])
    edges.eliminate_zeros()
    reached = sparse.csgraph.breadth_first_order(edges.T, seed, return_predecessors=False)
    found = qualitative.Search(model, np.arange(3000)).attractor(np.arange(3000) == seed, through, MAX, MAX)
    assert len(reached) > 100 and set(np.flatnonzero(found)) == set(reached)
