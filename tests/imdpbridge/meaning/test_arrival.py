"""Among actions that are equally good without a step bound, a strategy takes one that gets there soon."""

import numpy as np
import pytest
from conftest import EVERY_CHECKER, slow_except

from imdpbridge import IMDP, Study, check, run

# Straight there takes about 7 steps, and there and back about 15.
PRACTICAL = 60
INSIDE = '!"outside"'


def corridor(formula, edge="clip", cells=20, **options):
    return Study(
        property=formula,
        state={"x": {"range": (0, 4), "edge": edge}},
        grid={"cells": cells},
        regions={"goal": {"x": (3.6, 4)}, "home": {"x": (0, 0.4)}},
        rewards={"free": "x>3 ? 1 : 0"},
        system={"inputs": {"u": [-0.5, 0, 0.5]}, "model": {"A": 1, "B": 1, "covariance": 0.01}},
        abstraction={"budget": 0.5, "start_runs": 0} | options,
    )


def arrivals(result, and_back=False, runs=2000):
    """The share of runs from 0.5 that are done within a practical time. Those that leave never are."""
    rng, control, x = np.random.default_rng(0), result.strategy.start(), np.full(runs, 0.5)
    there, done, gone = np.zeros((3, runs), bool)
    for _ in range(PRACTICAL):
        x = x + control(x[:, None])[:, 0] + 0.1 * rng.standard_normal(runs)
        gone |= ((x < 0) | (x > 4)) & (result.settings["state"]["x"] == [0, 4])
        x = x.clip(0, 4)
        there |= (x >= 3.6) & ~gone
        done |= there & ((x < 0.4) | (not and_back)) & ~gone
    return done.mean()


CASES = {
    "model": ("clip", {}),
    "model near a risk": ("leave", {}),
    "unsharpened": ("clip", {"sharpen": False}),
    "staged": ("clip", {"sharpen": False, "form": "staged"}),
    "coarse": ("clip", {"cells": 5}),
    "npe": ("clip", {"method": "npe", "samples": 6000, "budget": 2}),
    "npe near a risk": ("leave", {"method": "npe", "samples": 6000, "budget": 2}),
    "additive": ("clip", {"method": "additive", "samples": 10**5, "budget": 2}),
    "additive near a risk": ("leave", {"method": "additive", "samples": 10**5, "budget": 2}),
    "empirical": ("clip", {"method": "empirical", "samples": 10**5}),
}


@pytest.mark.parametrize("name", slow_except(CASES, "model", "model near a risk", "unsharpened", "staged", "coarse"))
def test_the_strategy_does_what_its_bound_says_within_a_practical_time(name):
    """Where it can overshoot the domain, waiting for thousands of steps would spare it a risk of 3e-4."""
    edge, options = CASES[name]
    result = run(corridor(f'Pmax=? [ {"true" if edge == "clip" else INSIDE} U "goal" ]', edge, **options))
    lower = result.at([[0.5]])[0][0]
    assert arrivals(result) >= lower - 0.03
    assert lower > 0.9 or name == "empirical"


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula", ['Pmin=? [ G !"goal" ]', 'Pmax=? [ F ("goal" & (F "home")) ]', 'R{"free"}min=? [ F "goal" ]']
)
@pytest.mark.parametrize("sharpen", [False, True])
def test_so_it_does_for_other_kinds_of_property(formula, sharpen):
    assert arrivals(run(corridor(formula, sharpen=sharpen)), "home" in formula) == 1


@pytest.mark.parametrize("checker", EVERY_CHECKER)
def test_on_a_model_the_quick_choice_is_taken_unless_it_risks_the_goal(checker):
    def state(at):
        return {
            "slow": {at: (0.99, 0.999), at + 1: (0.001, 0.01)},
            "rash": {at + 1: (0.999, 1), 6: (1e-9, 0.001)},
            "quick": {at: (0.4, 0.6), at + 1: (0.4, 0.6)},
        }

    model = IMDP.from_rows([*map(state, range(5)), {"": {5: (1, 1)}}, {"": {6: (1, 1)}}], {"goal": [5]})
    assert check(model, 'Pmax=? [ F "goal" ]', checker=checker).strategy.actions()[:5].tolist() == ["quick"] * 5
