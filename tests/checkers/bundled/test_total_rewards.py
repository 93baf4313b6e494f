"""Total rewards, against closed forms, against Storm, and against every strategy and corner."""

from itertools import product

import numpy as np
import pytest
from conftest import ROOT, needs_prism, needs_storm
from oracles import PAIRINGS, random_row, vertices

from imdpbridge import IMDP, InputError, check, export, load_model

MODEL = ROOT / "tests" / "data" / "models" / "wait-or-go.prism"
BEST = {"min": np.min, "max": np.max}
STOP = {"": {2: (1, 1)}}


def chain_total(matrix, earned):
    size = len(earned)
    reaches = np.linalg.matrix_power((matrix > 0) + np.eye(size), size) > 0
    recurs = (reaches <= reaches.T).all(axis=1)
    endless = reaches @ (recurs & (earned > 0))
    inner, values = ~endless & ~recurs, np.where(endless, np.inf, 0)
    values[inner] = np.linalg.solve(np.eye(inner.sum()) - matrix[inner][:, inner], earned[inner])
    return values


def random_rewarded(rng, inner=4):
    """Sure steps make end components. One of the two last states earns for ever in some models."""

    def row():
        sure = {int(rng.integers(inner)): (1, 1)}
        return sure if rng.random() < 0.35 else random_row(rng, inner + 2, 3 if rng.random() < 0.3 else 2)

    rows = [{f"a{at}": row() for at in range(rng.integers(1, 3))} for _ in range(inner)]
    earned = [rng.choice([0.0, 0.0, 0.0, 1.0, 2.5], len(own)) for own in rows] + [[0.0], [rng.random() < 0.3]]
    rows += [{"stop": {state: (1, 1)}} for state in (inner, inner + 1)]
    return IMDP.from_rows(rows, {}).with_reward("r", choices=np.concatenate(earned)), earned


@pytest.mark.parametrize("seed", range(40))
def test_totals_and_their_strategies_agree_with_brute_force(seed):
    model, earned = random_rewarded(np.random.default_rng(seed))
    corners = [[vertices(*model.row(state, at)) for at in range(len(own))] for state, own in enumerate(earned)]
    table = {}
    for strategy in product(*(range(len(own)) for own in earned)):
        paid = np.array([own[at] for own, at in zip(earned, strategy, strict=True)])
        chains = product(*(own[at] for own, at in zip(corners, strategy, strict=True)))
        table[strategy] = [chain_total(np.array(chain), paid) for chain in chains]
    for direction, adversary in PAIRINGS:
        by_strategy = {strategy: BEST[adversary](values, axis=0) for strategy, values in table.items()}
        value = BEST[direction](list(by_strategy.values()), axis=0)
        bounds = check(model, f"R{direction}{adversary}=? [ C ]")
        assert bounds.certified and bounds.converged
        assert (bounds.lower <= value + 1e-12).all() and (value - 1e-12 <= bounds.upper).all()
        np.testing.assert_allclose([bounds.lower, bounds.upper], [value] * 2, rtol=1e-5, atol=1e-5)
        np.testing.assert_allclose(by_strategy[tuple(bounds.strategy.choices[0])], value, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("operator", "value"), [('R{"t"}min', 3.32827), ('R{"r"}max', 4.94297), ('R{"t"}max', np.inf), ('R{"r"}min', 0)]
)
def test_a_state_that_may_wait(operator, value):
    bounds = check(MODEL, f"{operator}=? [ C ]")
    assert [bounds.lower[0], bounds.upper[0]] == pytest.approx([value] * 2, abs=1e-5)


@pytest.mark.parametrize("exit", [1e-2, 1e-5, 1e-7])
def test_a_long_run_beside_a_loop_that_earns_nothing(exit):
    rows = [{"wait": {0: (1, 1)}, "go": {1: (1, 1)}}, {"": {0: (1 - 2 * exit, 1 - exit), 2: (exit, 2 * exit)}}, STOP]
    bounds = check(IMDP.from_rows(rows, {}).with_reward("r", [0, 1, 0]), "Rmax=? [ C ]")
    assert [bounds.lower[0], bounds.upper[0]] == pytest.approx([0.5 / exit, 1 / exit], rel=1e-5)
    assert bounds.lower[0] <= 0.5 / exit and 1 / exit <= bounds.upper[0] and bounds.strategy.choices[0, 0] == 1


def test_an_adversary_that_minimises_may_hand_a_run_back_for_ever():
    """Until a goal it would have to let the run out, at the price 10."""
    rows = [{"on": {1: (1, 1)}, "out": {2: (1, 1)}}, {"": {0: (0, 1), 3: (0, 1)}}, STOP, STOP]
    model = IMDP.from_rows(rows, {}).with_reward("r", choices=[0, 1, 0, 0, 10])
    assert check(model, "Rmaxmin=? [ C ]").upper == pytest.approx([1, 1, 0, 10], rel=1e-5)


def test_a_total_is_compared_and_is_not_the_reward_until_false():
    bounds = check(MODEL, ['R{"r"}<=5 [ C ]', 'R{"r"}max=? [ F false ]'])
    assert bounds.verdict[0] == "yes" and np.isinf(bounds.further[0].lower).all()


def test_a_total_takes_no_reward_below_zero():
    with pytest.raises(InputError, match="as low as -1"):
        check(load_model(MODEL).with_reward("loss", [-1, 0, 0, 0, 0]), 'R{"loss"}=? [ C ]')


@pytest.mark.parametrize(
    "checker", [pytest.param("storm", marks=needs_storm), pytest.param("prism", marks=needs_prism)]
)
def test_other_checkers_refuse_a_total(checker):
    with pytest.raises(InputError, match="no total reward on an interval model"):
        check(MODEL, "Rmax=? [ C ]", checker=checker)


def test_an_export_leaves_a_total_out(tmp_path):
    export(MODEL, tmp_path / "m.umb", ["Rmax=? [ C ]", 'Pmax=? [ X "a" ]'])
    written = [line for path in tmp_path.glob("m*.props") for line in path.read_text().splitlines()]
    asked = [line for line in written if line.startswith('"')]
    assert asked and not any("R{" in line for line in asked)


@needs_storm
@pytest.mark.parametrize("seed", range(6))
def test_totals_of_ordinary_models_agree_with_storm(seed, tmp_path):
    import stormpy

    rng, size, commands, rewards = np.random.default_rng(seed), 30, [], []
    for state, action in product(range(size - 2), "ab"):
        near = np.clip(state + rng.integers(-2, 4, 2), 0, size - 1)
        rest = f"0.25:(s'={near[0]}) + 0.75:(s'={near[1]})" if rng.random() < 0.7 else f"(s'={near[0]})"
        commands.append(f"[{action}] s={state} -> {rest};")
        rewards.append(f"[{action}] s={state} : {rng.choice([0, 0, 1, 3]) * (near.max() > state + 1)};")
    path = tmp_path / "m.prism"
    lines = ["mdp module m", f"s:[0..{size - 1}];", *commands, f"[] s>={size - 2} -> true; endmodule"]
    path.write_text("\n".join([*lines, 'rewards "r"', *rewards, "endrewards"]))
    built, environment = stormpy.build_model(stormpy.parse_prism_program(str(path))), stormpy.Environment()
    environment.solver().min_max().precision = stormpy.Rational(1e-12)
    for text in ("Rmin=? [ C ]", "Rmax=? [ C ]"):
        theirs = stormpy.model_checking(built, stormpy.parse_property(text), environment=environment)
        bounds = check(path, text)
        for ours in (bounds.lower, bounds.upper):
            assert np.sort(ours) == pytest.approx(np.sort(theirs.get_value_vector()), rel=1e-4, abs=1e-5)
