"""`npe` on inputs, controllers, edges and noise with no density, against quadrature and simulation."""

from dataclasses import replace

import mechanisms
import numpy as np
import pytest
import truth
from conftest import slow_except
from scipy.signal import lfilter
from scipy.stats import norm

from abstraction.estimation.regression import Form
from abstraction.estimation.ties import saturations
from imdpbridge import InputError, Strategy, Study, build, check, load_model, run

QUICK = {"samples": 4000, "budget": 0.3, "bootstrap": 20}


def holds(result, points, least, most):
    lower, upper = result.at(points)
    return (lower <= most).all() and (least <= upper).all()


@pytest.mark.parametrize(
    ("name", "width"), slow_except([("PHASE", 0.06), ("TANK", 0.08), ("CART", 0.15), ("SHAKEN", 0.35)], "PHASE")
)
def test_the_bounds_hold_the_simulated_truth(name, width):
    case = getattr(mechanisms, name)
    result, points = run(Study(**case.keys(), abstraction=QUICK), checker="bundled"), case.points(25)
    assert result.guarantee == "asymptotic" and holds(result, points, *case.truth(points, 10_000))
    assert np.mean(np.ptp(result.at(points), axis=0)) < width


@pytest.mark.parametrize("steps", [2, 6])
def test_without_sharpening_they_hold_it_too_and_are_nearly_as_tight_as_those_of_the_true_dynamics(steps):
    def mean(x, action):
        return np.column_stack([x[:, 0] + 0.4 * x[:, 1], 0.85 * x[:, 1] - 0.4 * np.tanh(x[:, 0])])

    case = replace(mechanisms.CART, steps=steps)
    model = {"mean": mean, "slope": [[1, 0.4], [0.4, 0.85]], "covariance": np.diag([0, 0.25**2])}
    study = Study(**case.keys(), abstraction=QUICK).updated(system={"model": model})
    result, known = (run(study, method=method, checker="bundled", sharpen=False) for method in ("npe", "model"))
    assert holds(result, case.points(25), *case.truth(case.points(25), 10_000))
    # Both pay for the grid. The samples may add what the sharpened bounds of six steps are allowed above.
    assert np.mean(result.upper - result.lower) < np.mean(known.upper - known.lower) + 0.15


@pytest.mark.parametrize(
    ("name", "words"), slow_except([("PHASE", "x1 wraps around"), ("TANK", "x1 is clipped at 0 and 2")], "PHASE")
)
def test_an_edge_that_the_study_does_not_declare_is_found(name, words):
    case = getattr(mechanisms, name)
    declared = run(Study(**case.keys(), abstraction=QUICK), checker="bundled")
    found = run(Study(**replace(case, edges=["leave"]).keys(), abstraction=QUICK), checker="bundled")
    assert np.array_equal(found.lower, declared.lower) and words in found.warnings[0]


@pytest.mark.slow
def test_a_level_that_is_clipped_at_one_end_in_single_precision_stays_in_the_domain():
    def step(x, action, rng):
        return np.maximum(x + rng.normal(0, 0.2, x.shape), -1.2).astype(np.float32)

    keys = {"state": {"x": [-1.2, 9]}, "grid": {"cells": 50}, "regions": {"safe": {"x": [-1.2, 4]}}}
    result = run(Study(**keys, property='P=? [ G<=5 "safe" ]', system={"simulator": step}, abstraction=QUICK))
    assert result.lower[0] > 0.98 and result.leave_lower[-1] > 0.1


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (replace(mechanisms.PHASE, edges=["clip"]), 'has edge = "clip", but its samples wrap'),
        (replace(mechanisms.TANK, edges=["wrap"]), 'has edge = "wrap", but its samples clip'),
        (replace(mechanisms.PHASE, domain=[[-3, 3]]), "wraps over a range of 6, but its samples wrap over about 6.2"),
        (replace(mechanisms.PHASE, edges=["warp"]), "state.x1.edge cannot be 'warp'. Did you mean 'wrap'"),
    ],
)
def test_a_wrong_edge_gets_one_clear_message(case, message):
    with pytest.raises(InputError, match=message):
        build(Study(**case.keys()))


def test_empirical_says_that_it_needs_a_density():
    study = Study(**mechanisms.CART.keys(), abstraction={"method": "empirical", "samples": 40_000})
    with pytest.raises(InputError, match=r"x1 has no noise.*npe and model"):
        run(study)
    result = run(study.updated(lipschitz={"bound": 0.01}), checker="bundled")
    assert result.guarantee == "estimate" and "use npe or model" in result.warnings[0]


def test_a_limit_on_a_curved_surface_is_found():
    rng = np.random.default_rng(0)
    x, form = rng.uniform(-1, 1, (4000, 2)), Form(np.array([[-1.0, 1.0]] * 2))
    free = x[:, 1] + 0.3 * np.cos(3 * x[:, 0]) + rng.normal(0, 0.01, 4000)
    found = saturations(x, free.clip(-0.9, 0.8), 1, form, np.array([-np.inf, np.inf]))
    assert [knot.place + free.clip(-0.9, 0.8).mean() for knot in found] == pytest.approx([-0.9, 0.8], abs=0.005)
    assert saturations(x, free, 1, form, np.array([-np.inf, np.inf])) == []


LEVELS = np.array([-1, 0, 1])
STEERED = truth.additive(
    [[-4, 4]], [[1, 2]], [[-4, -2]], 3, lambda x, u: 0.7 * x + 0.6 * np.sin(1.5 * u), 0.16, tuple(LEVELS), 0.1
)
POINTS = np.linspace(-1.5, 0.9, 25)[:, None]


def logged(inputs):
    pushes = 0.6 * np.sin(1.5 * inputs) + np.random.default_rng(1).normal(0, 0.4, len(inputs))
    return {"x1": lfilter([0, 1], [1, -0.7], pushes), "Valve": inputs}


def study_of(data, **system):
    system = {"data": data, "columns": {"u": "Valve"}, "inputs": {"u": {"range": [-1, 1], "levels": 3}}} | system
    return Study(**STEERED.keys([40]) | {"system": system}, abstraction={"bootstrap": 30})


@pytest.mark.slow
def test_a_log_with_any_inputs_gives_one_fit_and_a_strategy_of_values(tmp_path):
    result = run(study_of(logged(np.random.default_rng(0).uniform(-1.1, 1.1, 6000))), checker="bundled", out=tmp_path)
    chance = STEERED.probability(POINTS)
    assert holds(result, POINTS, chance, chance) and np.ptp(result.at(POINTS), axis=0).max() < 0.25
    assert len(result.details["estimators"]) == 1 and result.guarantee == "asymptotic"
    again = check(load_model(tmp_path / "model.umb"), 'Pmax=? [ F<=3 "goal" ]').strategy
    for strategy in (result.strategy, Strategy.load(tmp_path / "strategy.json"), again):
        assert strategy([0.0]).tolist() == [1.0] and strategy.control(POINTS).shape == (25, 1)
    assert result.strategy.actions(0)[20] == "u=1"


@pytest.mark.slow
def test_a_level_far_from_any_logged_input_is_unknown():
    result = run(study_of(logged(np.random.default_rng(0).uniform(-1.1, 0.1, 4000))), checker="bundled")
    assert "The log has no inputs near u=1" in result.warnings[0]
    assert result.upper[20] == 1 and result.lower[20] < 0.2


def test_a_controller_is_verified_on_a_log_a_simulator_and_a_model():
    def policy(x):
        return np.tanh(1 - x)

    def mean(x, u):
        return 0.7 * x + 0.6 * np.sin(1.5 * u)

    closed = truth.additive([[-4, 4]], [[1, 2]], [[-4, -2]], 3, lambda x, _: mean(x, policy(x)), 0.16, panel=0.1)
    sources = [
        {"data": logged(np.random.default_rng(0).uniform(-1.1, 1.1, 6000)), "columns": {"u": "Valve"}},
        {"simulator": lambda x, u, rng: mean(x, u) + rng.normal(0, 0.4, x.shape)},
        {"model": {"mean": mean, "slope": 0.8, "covariance": 0.16}},
    ]
    for source in sources:
        keys = closed.keys([40]) | {"system": source | {"controller": policy, "inputs": {"u": {}}}}
        result, chance = run(Study(**keys, abstraction=QUICK), checker="bundled"), closed.probability(POINTS)
        assert holds(result, POINTS, chance, chance) and np.ptp(result.at(POINTS), axis=0).mean() < 0.2


@pytest.mark.slow
def test_a_controller_may_pick_among_named_actions():
    system = {
        "simulator": lambda x, action, rng: x + {"up": 1, "down": -1}[action] + rng.normal(0, 0.3, x.shape),
        "actions": ["up", "down"],
        "controller": lambda x: np.where(x[:, 0] < 0, "up", "down"),
    }
    study = Study(state={"x": [-3, 3]}, grid={"cells": 30}, property="P=? [ X x>0 ]", system=system, abstraction=QUICK)
    chance = norm.sf(0, [0.2, -0.2], 0.3)
    lower, upper = run(study, checker="bundled").at([[-0.8], [0.8]])
    assert (lower <= chance).all() and (chance <= upper).all()
    assert upper[1] < 0.5 < lower[0]  # The other action would put each on the other side.
    with pytest.raises(InputError, match="returned 'upp', which is no action"):
        run(study.updated(system={"controller": lambda x: ["upp"] * len(x)}))
    with pytest.raises(InputError, match="two answers for one state"):
        run(study.updated(system={"controller": lambda x: np.random.default_rng().choice(["up", "down"], len(x))}))


@pytest.mark.slow
def test_a_previous_axis_makes_a_log_with_memory_markov():
    x = lfilter([1], [1, -1.6, 0.7], np.random.default_rng(0).normal(0, 0.2, 8000))
    state = {"x": [-5, 5], "before": {"range": [-5, 5], "previous": "x"}}
    keys = {"state": state, "grid": {"cells": 20}, "property": "P=? [ X P>=0.5 [ X x>=0.5 ] ]"}
    result = run(Study(**keys, system={"data": x}, abstraction={"budget": 0.3, "bootstrap": 20}), checker="bundled")
    points = np.column_stack([x[101:140], x[100:139]])
    # Two steps on, the mean is above 0.5 if the next x is above (0.5 + 0.7 x) / 1.6.
    chance = norm.sf((0.5 + 0.7 * points[:, 0]) / 1.6, points @ [1.6, -0.7], 0.2)
    assert result.guarantee == "asymptotic" and holds(result, points, chance, chance)
    assert np.mean(np.ptp(result.at(points), axis=0)) < 0.12


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"system": {"inputs": {"u": {"range": [0, 1]}}}}, "system.inputs.u needs levels"),
        ({"system": {"inputs": {"u": {"range": [0, 1], "levels": 1}}}}, "at least 2"),
        ({"system": {"inputs": {"u": {"range": [0, 1], "level": 3}}}}, "Did you mean 'levels'"),
        ({"system": {"inputs": {"u": [1, 1]}}}, "has a level twice"),
        ({"system": {"actions": ["a"]}}, "both actions and inputs"),
        ({"system": {"columns": {"u": "valve2"}}}, "no column is called 'valve2'"),
        ({"system": {"ignore": "hum"}}, "no unused column is called 'hum'"),
        ({"state": {"x1": {"range": [-4, 4], "previous": "x1"}}}, "goes in a circle"),
    ],
)
def test_wrong_keys_get_one_clear_message(keys, message):
    with pytest.raises(InputError, match=message):
        build(study_of(logged(np.zeros(100))).updated(**keys))
