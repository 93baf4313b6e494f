"""Expected rewards on interval MDPs, against closed forms and against every strategy and corner."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from conftest import ROOT
from oracles import PAIRINGS, expectation, random_model, vertices

from imdpbridge import InputError, check

MODELS = ROOT / "tests" / "data" / "models"
BEST = {"min": np.min, "max": np.max}


@pytest.mark.parametrize(
    ("name", "directions", "value"),
    [
        ("costs", "minmin", 112),
        ("costs", "minmax", 115),
        ("costs", "maxmin", 350 / 3),
        ("costs", "maxmax", 120),
        ("free-loop", "minmin", 1.25),
        ("free-loop", "minmax", 2),
        ("long-wait", "minmin", 5e5),
        ("long-wait", "minmax", 1e6),
        ("may-stall", "minmin", 2),
        ("may-stall", "minmax", np.inf),
        ("may-trap", "minmin", 1),
        ("may-trap", "minmax", np.inf),
    ],
)
def test_known_values_are_enclosed(name, directions, value):
    bounds = check(MODELS / f"{name}.prism", f'R{directions}=? [ F "goal" ]')
    lower, upper = bounds.lower[bounds.initial[0]], bounds.upper[bounds.initial[0]]
    assert bounds.certified and lower <= value <= upper and [lower, upper] == pytest.approx([value] * 2, rel=1e-6)


def with_rewards(rng, sizes):
    model = random_model(rng)
    by_state, by_choice = rng.choice(sizes, model.states), rng.choice(sizes, model.choices)
    counts = [len(model.actions_of(state)) for state in range(model.states)]
    earned = np.split(np.repeat(by_state, counts) + by_choice, np.cumsum(counts)[:-1])
    return model.with_reward("r", by_state, by_choice), earned


def chain_reward(matrix, earned, goal):
    edges, reaching = (matrix > 0) & ~goal[:, None], goal.copy()
    for _ in goal:
        reaching |= edges @ reaching
    missing = ~reaching
    for _ in goal:
        missing |= edges @ missing
    inner, values = ~missing & ~goal, np.where(missing, np.inf, 0)
    values[inner] = np.linalg.solve(np.eye(inner.sum()) - matrix[inner][:, inner], earned[inner])
    return values


@pytest.mark.parametrize("seed", range(40))
def test_rewards_until_a_goal_agree_with_brute_force(seed):
    model, earned = with_rewards(np.random.default_rng(seed), [0.0, 0.0, 0.0, 1.0, 2.5])
    goal = np.arange(model.states) >= (3 if seed % 2 else 4)
    model = replace(model, labels={"goal": goal})
    corners = [[vertices(*model.row(state, at)) for at in range(len(own))] for state, own in enumerate(earned)]
    table = {}
    for strategy in product(*(range(len(own)) for own in earned)):
        paid = np.array([own[at] for own, at in zip(earned, strategy, strict=True)])
        chains = product(*(own[at] for own, at in zip(corners, strategy, strict=True)))
        table[strategy] = [chain_reward(np.array(chain), paid, goal) for chain in chains]
    for direction, adversary in PAIRINGS:
        by_strategy = {strategy: BEST[adversary](values, axis=0) for strategy, values in table.items()}
        value = BEST[direction](list(by_strategy.values()), axis=0)
        bounds = check(model, f'R{{"r"}}{direction}{adversary}=? [ F "goal" ]')
        assert (bounds.lower <= value + 1e-12).all() and (value - 1e-12 <= bounds.upper).all()
        np.testing.assert_allclose([bounds.lower, bounds.upper], [value] * 2, rtol=1e-5, atol=1e-5)
        achieved = by_strategy[tuple(bounds.strategy.choices[0])]
        np.testing.assert_allclose(achieved, value, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_rewards_of_a_number_of_steps_agree_with_the_recursion(seed):
    rng = np.random.default_rng(seed)
    model, earned = with_rewards(rng, [-3.0, 0.0, 1.0, 2.5])
    last = rng.choice([-1.0, 0.0, 4.0], model.states)
    model, steps = model.with_reward("last", last), seed % 5
    for (direction, adversary), is_sum in product(PAIRINGS, (True, False)):
        values = 0 * last if is_sum else last
        for _ in range(steps):
            options = [
                [is_sum * paid + expectation(*model.row(state, at), values, adversary) for at, paid in enumerate(own)]
                for state, own in enumerate(earned)
            ]
            values = np.array([BEST[direction](own) for own in options])
        name, path = ("r", f"C<={steps}") if is_sum else ("last", f"I={steps}")
        bounds = check(model, f'R{{"{name}"}}{direction}{adversary}=? [ {path} ]')
        np.testing.assert_allclose([bounds.lower, bounds.upper], [values] * 2, atol=1e-9)


@pytest.mark.parametrize(
    ("bound", "verdict"), [("<=121", "yes"), ("<=115", "unknown"), ("<111", "no"), (">=100", "yes")]
)
def test_a_threshold_holds_for_all_strategies_and_rows(bound, verdict):
    bounds = check(MODELS / "costs.prism", f'R{{"cost"}}{bound} [ F "goal" ]')
    assert bounds.verdict[bounds.initial[0]] == verdict


def test_a_cosafe_formula_earns_until_it_is_met():
    model = MODELS / "costs.prism"
    summed, unrolled = (check(model, f"Rmaxmax=? [ {path} ]").lower for path in ("C<=3", "X X X true"))
    assert unrolled == pytest.approx(summed)
    assert check(model, 'Rminmin=? [ F ("mid" & (X "goal")) ]').lower[0] == pytest.approx(112)


def test_a_line_in_storms_dialect_is_answered_or_left_and_costs_no_other():
    timed, costed = (check(MODELS / "walk.prism", MODELS / name) for name in ("time.props", "cost.props"))
    assert [timed.lower[0], timed.further[0].upper[0], costed.lower[0]] == pytest.approx([0.25, 1, 0.25])
    assert [(left["name"], "bound on a reward" in left["reason"]) for left in costed.left] == [("cheap", True)]


def test_a_reward_that_names_no_variable_is_refused():
    with pytest.raises(InputError, match=r"bad-reward.prism:7: .*'nosuch'"):
        check(MODELS / "bad-reward.prism", "P=? [ F s=1 ]")
