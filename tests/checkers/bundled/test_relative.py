"""Values near 0 and 1 to a part of their distance from those, against exact fractions."""

import os
from dataclasses import replace
from fractions import Fraction
from itertools import permutations, product

import numpy as np
import pytest

from checkers.bundled import odds_jit
from imdpbridge import IMDP, check

STATES, GOAL, TRAP = 5, 5, 6
PAIRS = [(min, min), (min, max), (max, min), (max, max)]


def random_rows(seed, rare):
    """Rows that reach the state `rare` only by tiny masses. Some can loop for ever."""
    rng, common = np.random.default_rng(seed), GOAL + TRAP - rare

    def row(state):
        usual = rng.choice([*range(STATES), common, common], 3).tolist()
        bounds = {target: (rng.choice([0, 0.1, 0.25]), rng.uniform(0.55, 0.9)) for target in usual}
        if len(bounds) == 1 or rng.random() < 0.2:
            return {usual[0]: (1, 1)}
        mass = 10 ** rng.uniform(-30, -3)
        return bounds | ({rare: (mass, 3 * mass)} if rng.random() < 0.5 else {})

    rows = [{name: row(state) for name in "ab"} for state in range(STATES)]
    return [*rows, {"a": {GOAL: (1, 1)}}, {"a": {TRAP: (1, 1)}}]


def corner(row, values, adversary):
    masses = {target: Fraction(low) for target, (low, _) in row.items()}
    for target in sorted(row, key=values.__getitem__, reverse=adversary is max):
        masses[target] += min(Fraction(row[target][1]) - masses[target], 1 - sum(masses.values()))
    return masses


def expected(masses, values):
    return sum(mass * values[target] for target, mass in masses.items())


def stepped(rows, values, direction, adversary):
    return [direction(expected(corner(row, values, adversary), values) for row in own.values()) for own in rows]


def of_chain(chain):
    """The exact probability of reaching the goal, by eliminating one state after another."""
    chain = [dict(masses) for masses in chain]
    for state in range(STATES):
        leaving = 1 - chain[state].pop(state, 0)
        chain[state] = {target: mass / leaving for target, mass in chain[state].items()} if leaving else {TRAP: 1}
        for other in chain:
            mass = other.pop(state, 0)
            for target, onward in chain[state].items():
                other[target] = other.get(target, 0) + mass * onward
    return [Fraction(masses.get(GOAL, 0)) for masses in chain]


def unbounded(rows, direction, adversary):
    """Strategy iteration for whoever maximises, with the other's best response from a start that avoids the goal."""

    def best_response(options):
        avoiding = set(range(len(rows))) - {GOAL}
        while avoiding != (kept := {at for at in avoiding if any(avoids(one, avoiding) for one in options[at])}):
            avoiding = kept
        chain = [next((one for one in own if avoids(one, avoiding)), own[0]) for own in options]
        while True:
            values = of_chain(chain)
            better = [
                min([now, *own], key=lambda one: expected(one, values)) for now, own in zip(chain, options, strict=True)
            ]
            if better == chain:
                return values
            chain = better

    def avoids(masses, states):
        return all(target in states for target, mass in masses.items() if mass)

    def corners(row):
        return [corner(row, dict(zip(order, range(len(row)), strict=True)), max) for order in permutations(row)]

    def moves(own):
        """For each move of the maximiser, the distributions that the minimiser can then pick."""
        by_action = [corners(row) for row in own.values()]
        if direction is max:
            return by_action if adversary is min else [[one] for of_action in by_action for one in of_action]
        return (
            [list(one) for one in product(*by_action)]
            if adversary is max
            else [[one for corners in by_action for one in corners]]
        )

    every = list(map(moves, rows))
    options = [own[0] for own in every]
    while True:
        values = best_response(options)
        better = [
            max([now, *own], key=lambda move: min(expected(one, values) for one in move))
            for now, own in zip(options, every, strict=True)
        ]
        if better == options:
            return values
        options = better


def assert_relative(bounds, truths):
    for lower, upper, truth in zip(bounds.lower, bounds.upper, truths, strict=True):
        assert lower <= truth <= upper
        assert upper - lower <= 1e-6 * min(truth, 1 - truth) + 2.3e-16 * (0.5 < truth < 1)


@pytest.mark.parametrize("steps", [6, None])
@pytest.mark.parametrize("rare", [GOAL, TRAP])
@pytest.mark.parametrize("seed", range(int(os.environ.get("IMDPBRIDGE_FUZZ", 0)) // 100 or 2))
def test_random_models_against_fractions(seed, rare, steps):
    rows = random_rows(seed, rare)
    model, bound = IMDP.from_rows(rows, {"goal": [GOAL]}), f"<={steps}" if steps else ""
    for direction, adversary in PAIRS:
        truths = [Fraction(state == GOAL) for state in range(len(rows))]
        for _ in range(steps or 0):
            truths = stepped(rows, truths, direction, adversary)
        truths = truths if steps else unbounded(rows, direction, adversary)
        assert_relative(check(model, f'P{direction.__name__}{adversary.__name__}=? [ F{bound} "goal" ]'), truths)
        opposite = "".join("min" if way is max else "max" for way in (direction, adversary))
        assert_relative(check(model, f'P{opposite}=? [ G{bound} !"goal" ]'), [1 - truth for truth in truths])


@pytest.mark.parametrize("length", [3, 12])
@pytest.mark.parametrize("seed", range(3))
def test_with_no_lower_bound_near_0_the_quick_steps_keep_the_digits(seed, length, monkeypatch):
    monkeypatch.delattr(odds_jit, "step")
    rng, goal, trap = np.random.default_rng(seed), 8, 30

    def row(state):
        """The way to the goal is through each state in turn, and any other target lies further from it."""
        mass, others = 10 ** rng.uniform(-5, -4), rng.choice(range(goal + 1, trap + 1), length - 2, replace=False)
        bounds = dict.fromkeys([max(state - 1, 0), *others.tolist()], (rng.uniform(0.1, 0.9) / length, 0.9))
        return bounds | {state + 1 if state < goal else 0: (mass, 3 * mass)}

    rows = [{name: {s: (1, 1)} if s in (goal, trap) else row(s * (s < goal)) for name in "ab"} for s in range(trap + 1)]
    model = IMDP.from_rows(rows, {"goal": [goal]})
    for direction, adversary in PAIRS:
        truths = [Fraction(state == goal) for state in range(len(rows))]
        for _ in range(11):
            truths = stepped(rows, truths, direction, adversary)
        assert 0 < truths[0] < 1e-25
        assert_relative(check(model, f'P{direction.__name__}{adversary.__name__}=? [ F<=11 "goal" ]'), truths)


def test_a_mass_that_round_off_leaves_over_is_not_taken_for_a_lower_bound():
    row = {1: (0.1, 0.1), 2: (0.2, 0.2), 3: (0.7, 0.7), 4: (0, 0.5)}
    model = IMDP.from_rows([{"": row}, *({"": {state: (1, 1)}} for state in range(1, 5))], {"goal": [4]})
    assert check(model, 'Pmaxmax=? [ F<=1 "goal" ]').lower[0] == 0


@pytest.mark.parametrize("bound", ["", "<=2"])
def test_the_strategy_tells_tiny_values_apart(bound):
    choices = {name: {1: (1, 1), 2: (mass, mass)} for name, mass in (("a", 2e-25), ("b", 1e-25), ("c", 3e-25))}
    model = IMDP.from_rows([choices, {"a": {1: (1, 1)}}, {"a": {2: (1, 1)}}], {"fail": [2]})
    assert [check(model, f'P{way}=? [ F{bound} "fail" ]').strategy.actions(0)[0] for way in ("min", "max")] == [
        "b",
        "c",
    ]


def ladder(levels, up, width=0.0):
    """From state 0, a run climbs a level or falls, into a trap or to the start. From level 20 it may leap safely."""

    def row(level, fall):
        masses = {level + 1: up, 0: 0.25, levels + 1: 0.75 - up} if fall else {level + 1: 1.0}
        return {target: (mass * (1 - width), min(mass * (1 + width), 1)) for target, mass in masses.items()}

    rows = [{"climb": row(level, True), "leap": row(level, level < 20)} for level in range(levels)]
    model = IMDP.from_rows([*rows, *({"": {end: (1, 1)}} for end in (levels, levels + 1))], {"top": [levels]})
    return replace(model, initial=np.arange(levels + 2) == 0)


@pytest.mark.parametrize("bound", ["", "<=6000"])
def test_a_large_plain_model_keeps_a_rare_value_with_no_steps_on_the_odds(bound, monkeypatch):
    monkeypatch.delattr(odds_jit, "step")
    bounds, up = check(ladder(5000, 0.125), f'Pmax=? [ F{bound} "top" ]'), Fraction(1, 8)
    truth = up**20 / (1 - sum(up**level for level in range(20)) / 4)
    assert bounds.lower[0] <= truth <= bounds.upper[0] <= bounds.lower[0] * (1 + 1e-6) and bounds.converged


@pytest.mark.parametrize("width", [0.0, 0.01])
def test_the_graph_settles_a_bounded_value_of_0_or_1(width, monkeypatch):
    monkeypatch.delattr(odds_jit, "step")
    model = ladder(5000, 0.125, width)
    assert check(model, 'Pmaxmax=? [ F<=50 "top" ]').upper[0] == 0
    sure = check(replace(model, initial=np.arange(5002) == 4960), 'Pmaxmin=? [ F<=50 "top" ]')
    assert sure.lower[4960] == 1 and sure.lower[4949] == 0


@pytest.mark.parametrize("bound", ["<=1", "<=9"])
def test_a_choice_that_is_sure_beats_one_that_only_rounds_to_1(bound):
    choices = {"nearly": {1: (1, 1), 2: (1e-25, 1e-25)}, "sure": {1: (1, 1)}}
    model = IMDP.from_rows([choices, {"": {1: (1, 1)}}, {"": {2: (1, 1)}}], {"goal": [1]})
    bounds = check(model, f'Pmax=? [ F{bound} "goal" ]')
    assert bounds.lower[0] == 1 and bounds.strategy.actions(0)[0] == "sure"


def plain_rows(seed, rare):
    """The same with no intervals but for round-off, which may be as wide as a tiny mass."""
    rng = np.random.default_rng(seed)

    def row():
        first, second = rng.choice([*range(STATES), GOAL + TRAP - rare], 2, replace=False).tolist()
        mass = 2.0 ** -int(rng.integers(10, 100))
        bounds = {first: (0.25, 0.25), second: (0.75, 0.75)}
        if rng.random() < 0.5:
            return bounds
        if mass > 1e-15:
            return bounds | {second: (0.75 - mass, 0.75 - mass), rare: (mass, mass)}
        return bounds | {second: (0.75 - 2.0**-48, 0.75), rare: (mass, mass * rng.choice([1, 1, 1, 2]))}

    rows = [{name: row() for name in "ab"} for _ in range(STATES)]
    return [*rows, {"a": {GOAL: (1, 1)}}, {"a": {TRAP: (1, 1)}}]


@pytest.mark.parametrize("rare", [GOAL, TRAP])
@pytest.mark.parametrize("seed", range(int(os.environ.get("IMDPBRIDGE_FUZZ", 0)) // 100 or 2))
def test_rounding_in_proportion_holds_the_fractions(seed, rare, monkeypatch):
    """Without the steps on the odds, which would take over where it is wide."""
    monkeypatch.setattr("checkers.bundled.solver.to_relative_precision", lambda *given: given[2])
    monkeypatch.setattr("checkers.bundled.bounded._ENTRIES", range(1000))
    model = IMDP.from_rows(rows := plain_rows(seed, rare), {"goal": [GOAL]})
    for direction, adversary in PAIRS:
        truths = [Fraction(state == GOAL) for state in range(len(rows))]
        for _ in range(6):
            truths = stepped(rows, truths, direction, adversary)
        for bound, values in (("<=6", truths), ("", unbounded(rows, direction, adversary))):
            bounds = check(model, f'P{direction.__name__}{adversary.__name__}=? [ F{bound} "goal" ]')
            assert all(
                low <= value <= high for low, value, high in zip(bounds.lower, values, bounds.upper, strict=True)
            )
