"""The ways that the solver takes on large models alone, each against plain value iteration."""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from conftest import slow_except
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import PAIRINGS, random_model, row_value
from scipy import sparse
from scipy.stats import nbinom

from abstraction.imdp.model import model_from
from abstraction.imdp.transitions import Transitions
from checkers.bundled import bellman, bounded
from checkers.bundled.bellman import ColumnPass, Pass, lanes_for
from checkers.bundled.qualitative import Components
from checkers.bundled.solver import solve
from checkers.bundled.unbounded.newton import Equations
from checkers.problem import MAX, MIN, Direction, Problem, Until, step_error
from checkers.settings import Deadline, Settings
from imdpbridge import IMDP, Study, build, check, example, load_model


def rooms(rng, count, size, length=4):
    """Cyclic rooms in a row. Each state has two actions, whose last successor lies in the next room or is a sink."""
    states = count * size
    room, place = np.divmod(np.arange(states + 2), size)
    inside = room[:, None, None] * size + (place[:, None, None] + np.arange(-1, length - 2) * [[1], [2]]) % size
    onward = np.where(room < count - 1, np.arange(states + 2) + size, states + rng.integers(2, size=states + 2))[
        :, None, None
    ]
    targets = np.concatenate([inside, onward.repeat(2, axis=1)], axis=2).reshape(-1, length)[: 2 * states]
    shares = np.column_stack([0.7 * rng.dirichlet(np.ones(length - 1), 2 * states), [0.3] * 2 * states])
    lower, upper = (np.append(np.minimum(factor * shares, 1), [1, 1]) for factor in (0.8, 1.2))
    choices, entries = np.append(2 * np.arange(states + 1), [2 * states + 1, 2 * states + 2]), shares.size
    offsets = np.append(np.arange(0, entries + 1, length), [entries + 1, entries + 2])
    table = Transitions.from_sparse(choices, offsets, np.append(targets, [states, states + 1]), lower, upper)
    return model_from(table, ["a", "b"] * states + ["", ""], {"goal": np.arange(states + 2) == states})


def enough_steps(count):
    """A run stays among that many rooms for longer with a chance below 1e-14."""
    return count + int(nbinom.isf(1e-14, count, 0.8 * 0.3))


def plain(model, direction, adversary, steps, choices=None):
    """Value iteration with every row sorted. `choices` has a row for each step."""
    table, values = model._transitions, 1.0 * model.labels["goal"]
    _, *rows = table.rows(np.arange(model.choices - 2))
    targets, lower, upper = (column.reshape(model.choices - 2, -1) for column in rows)
    for step in reversed(range(steps)):
        order = np.argsort(values[targets] * (-1 if adversary == "max" else 1), axis=1)
        worth, low, room = (np.take_along_axis(own, order, axis=1) for own in (values[targets], lower, upper - lower))
        added = np.clip(1 - low.sum(axis=1, keepdims=True) - (room.cumsum(axis=1) - room), 0, room)
        both = ((low + added) * worth).sum(axis=1).reshape(-1, 2)
        picked = (
            getattr(both, "arg" + direction)(axis=1) if choices is None else choices[min(step, len(choices) - 1), :-2]
        )
        values[:-2] = both[np.arange(len(both)), picked]
    return values


@settings(max_examples=8)
@given(
    st.integers(0, 10**6),
    st.sampled_from(PAIRINGS),
    st.sampled_from([(60, 20, 4), (3, 1500, 4), (4, 500, 12), (3, 4000, 4)]),
)
@pytest.mark.slow
def test_components_in_turn_keep_the_precision_of_the_whole(seed, pair, shape):
    model = rooms(np.random.default_rng(seed), *shape)
    found = check(model, f'P{pair[0]}{pair[1]}=? [ F "goal" ]', checker="bundled")
    truth = plain(model, *pair, enough_steps(shape[0]))
    assert found.converged and (found.upper - found.lower).max() <= 1e-6
    assert (found.lower <= truth + 1e-12).all() and (truth <= found.upper + 1e-12).all()
    assert plain(model, *pair, enough_steps(shape[0]), found.strategy.choices) == pytest.approx(truth, abs=2e-6)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from(PAIRINGS), st.integers(4, 70))
def test_stepping_only_what_a_change_has_reached_changes_nothing(seed, pair, steps):
    model = rooms(np.random.default_rng(seed), 60, 20)
    assert bounded.spreads(model, Problem(Until(np.ones(model.states, bool), model.labels["goal"], steps), MAX, MIN))
    found = check(model, f'P{pair[0]}{pair[1]}=? [ F<={steps} "goal" ]', checker="bundled")
    for values in (plain(model, *pair, steps), plain(model, *pair, steps, found.strategy.choices)):
        assert np.abs([found.lower - values, found.upper - values]).max() < 1e-11


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([10, 10**9]))
def test_short_rows_in_columns_have_the_values_of_sorted_rows(seed, levels):
    rng = np.random.default_rng(seed)
    model = random_model(rng, inner=200, successors=4, actions=3)
    table, states = model._transitions, np.flatnonzero(rng.random(model.states) < 0.9)
    values = rng.integers(levels + 1, size=(len(PAIRINGS), model.states)) / levels
    lanes = lanes_for(model, [(Direction(direction), Direction(adversary)) for direction, adversary in PAIRINGS])
    best, chosen = ColumnPass(model, states, lanes)(values)
    for lane, (direction, adversary) in enumerate(PAIRINGS):
        for at, state in enumerate(states):
            choices = np.arange(*table.choice_offsets[state : state + 2])
            rows = [table.rows(np.array([choice]))[1:] for choice in choices]
            truth = np.array([row_value(low, high, values[lane, targets], adversary) for targets, low, high in rows])
            found = [*lanes.choice_values[lane, choices], best[lane, at], truth[chosen[lane, at] - choices[0]]]
            assert np.abs(np.append(truth, [getattr(truth, direction)()] * 2) - found).max() <= step_error(model)


@given(seed=st.integers(0, 10**6))
def test_the_components_are_scipys_with_successors_first(seed):
    rng = np.random.default_rng(seed)
    edges, among = (rng.random((30, 30)) < 0.05) | np.eye(30, k=-1, dtype=bool), rng.random(30) < 0.8
    edges[0, 0] = True
    graph = sparse.csr_array(edges)
    table = Transitions.from_sparse(np.arange(31), graph.indptr, graph.indices, np.zeros(graph.nnz), np.ones(graph.nnz))
    states, offsets, is_cyclic = Components.among(SimpleNamespace(_transitions=table), among)
    number, within = np.full(30, -1), edges & among & among[:, None]
    number[states] = np.repeat(np.arange(len(is_cyclic)), np.diff(offsets))
    theirs = sparse.csgraph.connected_components(within, connection="strong")[1][among]
    assert np.array_equal(number[among] == number[among, None], theirs == theirs[:, None])
    sources, targets = number[np.array(np.nonzero(within))]
    assert (targets <= sources).all() and set(np.flatnonzero(is_cyclic)) == set(sources[sources == targets])


def passes_for(model, formulas, monkeypatch):
    """For each pass, its lanes and its states."""
    made, step = [], Pass.__call__
    monkeypatch.setattr(Pass, "__call__", lambda own, ends: made.append((len(ends), own.states)) or step(own, ends))
    found = check(model, formulas, checker="bundled")
    monkeypatch.undo()
    return found, made


def test_both_ends_of_two_properties_share_their_passes(monkeypatch):
    model = build(Study.load(example("switched")), method="model")
    formulas = [f'P{direction}=? [ !"obstacle" U<=5 "goal" ]' for direction in ("max", "min")]
    found, made = passes_for(model, formulas, monkeypatch)
    assert [lanes for lanes, _ in made] == [4] * 5
    for formula, shared in zip(formulas, (found, *found.further), strict=True):
        for end, adversary in ((shared.lower, "min"), (shared.upper, "max")):
            alone = check(model, formula.replace("=?", adversary + "=?"), checker="bundled")
            assert end == pytest.approx(alone.lower, abs=1e-10)


def test_a_staged_model_steps_each_state_once_for_a_step_of_the_system(monkeypatch):
    model = build(Study.load(example("car-parking")).updated(abstraction={"form": "staged"}), method="model")
    _, made = passes_for(model, 'Pmax=? [ F<=4 "goal" ]', monkeypatch)
    assert np.bincount(np.concatenate([states for _, states in made])).max() == 4


@pytest.mark.parametrize("steps", slow_except([None, 200], None))
@pytest.mark.parametrize("shape", [(60, 20), (3, 1500)])
def test_wherever_the_time_runs_out_the_enclosure_holds(shape, steps, monkeypatch):
    model = rooms(np.random.default_rng(0), *shape)
    problem = Problem(Until(np.ones(model.states, bool), model.labels["goal"], steps), MAX, MIN)
    steps = steps or enough_steps(shape[0])
    truth, widths = plain(model, "max", "min", steps), []
    for looks in (0, 2, 5, 12, 30, 10**6):
        # The clock goes on by a second each time that it is read.
        clock = itertools.count()
        monkeypatch.setattr("checkers.settings.monotonic", clock.__next__)
        (found,) = solve(model, [replace(problem, wants_strategy=True)], Settings(timeout=looks))
        assert (found.lower <= truth + 1e-12).all() and (truth <= found.upper + 1e-12).all()
        assert (plain(model, "max", "min", steps, found.choices) >= found.lower - 1e-9).all()
        widths.append((found.upper - found.lower).max())
        assert next(clock) <= looks + 8 and found.converged == (widths[-1] <= 1e-6)
    assert widths[0] > 0.1 and widths[-1] <= 1e-6


def test_a_linear_solve_stops_at_the_deadline():
    ring = sparse.csr_array(0.24 * sum(sparse.eye_array(2000, k=-ahead) for ahead in range(1, 5)))
    right = np.random.default_rng(0).random(2000)
    solved = Equations(Deadline())(ring, right, 0)
    assert np.linalg.norm(solved - ring @ solved - right) < 0.03 * np.linalg.norm(right)
    with pytest.raises(TimeoutError):
        Equations(Deadline.after(-1))(ring, right, 0)


@pytest.mark.parametrize(("direction", "chance"), [("max", 0.51), ("min", 0.49)])
@pytest.mark.parametrize("width", [0, 0.001])
def test_a_long_walk_with_a_choice_of_coins_is_the_gamblers_ruin(tmp_path, direction, chance, width):
    """The adversary opposes the strategy. Two stages follow each other, so one slow component leads to another."""
    steps = "".join(
        f"[] x>0 & x<400 -> [{up - width},{up + width}]:(x'=x+1) + [{1 - up - width},{1 - up + width}]:(x'=x-1);\n"
        for up in (0.49, 0.5, 0.51)
    )
    text = f"mdp module m x : [0..400] init 200; y : bool; {steps} [] x=400 & !y -> (y'=true) & (x'=200); endmodule"
    (tmp_path / "walk.prism").write_text(text)
    adversary, up = ("min", chance - width) if direction == "max" else ("max", chance + width)
    bounds = check(load_model(tmp_path / "walk.prism"), f"P{direction}{adversary}=? [ F x=400 & y ]")
    right, (start,) = (1 + ((1 - up) / up) ** 200) ** -2, bounds.initial
    assert bounds.converged and bounds.lower[start] <= right <= bounds.upper[start]


def test_slow_components_side_by_side_get_their_own_values(monkeypatch):
    """Fair walks of two lengths, in two threads. The value of each state is its part of the way."""
    monkeypatch.setattr("checkers.bundled.unbounded.solve._STATES_TO_HALVE", 0)
    monkeypatch.setattr("checkers.bundled.bellman._STATES_FOR_A_THREAD", 0)
    halves, share = [], bellman.side_by_side
    monkeypatch.setattr(
        "checkers.bundled.unbounded.solve.side_by_side", lambda *given: halves.extend(given[1]) or share(*given)
    )
    rows, truths = [{"": {end: (1, 1)}} for end in (0, 1)], [0, 1]
    for length in (512, 1024):
        states = [0, *range(len(rows), len(rows) + length - 1), 1]
        rows += [{"": dict.fromkeys(states[at - 1 : at + 2 : 2], (0.5, 0.5))} for at in range(1, length)]
        truths += [at / length for at in range(1, length)]
    bounds = check(IMDP.from_rows(rows, {"goal": [1]}), 'P=? [ F "goal" ]')
    assert len(halves) == 2
    assert bounds.converged and (bounds.lower <= truths).all() and (truths <= bounds.upper).all()
