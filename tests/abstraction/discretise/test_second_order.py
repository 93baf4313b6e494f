"""Staged models of second order against quadrature: both ends of both directions, and each feature with them."""

import json
from dataclasses import replace

import numpy as np
import pytest
from conftest import slow_except
from quadrature import Solver, System
from scipy.integrate import quad
from scipy.stats import cauchy, norm

from abstraction.discretise.build import staged_model
from abstraction.discretise.staged.build import assemble_in_stages
from abstraction.imdp.closed_loop import closed_loop
from abstraction.imdp.model import start_states
from abstraction.runtime.parallel import Workers
from imdpbridge import InputError, Study, build, check, load_model, run, save_model
from imdpbridge._jobs.build import abstract

BEST = {"max": np.max, "min": np.min}
UNTIL = 'P{}=? [ !"bad" U<=3 "goal" ]'
POINTS = np.array([[-1.0], [-0.3], [0.0], [0.2], [0.9]])
# Where the best action changes, a value has a corner. Panels of 0.02 miss that by less, and of 0.125 by less than 1e-4.
QUADRATURE = 1e-5


def at_starts(model, formula):
    """The lower and the upper bound of each start."""
    bounds = check(model, formula, checker="bundled")
    return np.array([(bounds.lower[own].min(), bounds.upper[own].max()) for own in start_states(model).values()]).T


def assert_holds(model, formula, solver, values, width, error=QUADRATURE):
    """At the starts, within that width, and at every point of the quadrature by its cell."""
    bounds, cells = check(model, formula, checker="bundled"), model.grid.locate(solver.points)
    assert (bounds.lower[cells] <= values + error).all() and (values - error <= bounds.upper[cells]).all()
    lower, upper = at_starts(model, formula)
    assert (lower <= values[solver.asked] + error).all() and (values[solver.asked] - error <= upper).all()
    assert (upper - lower).max() < width


@pytest.fixture(scope="module")
def line():
    """Two actions that are each the best somewhere, with rewards."""
    system = System.random(np.random.default_rng(0), 1, edges=["clip"])
    system.parts[0].matrix[:], system.parts[0].offsets[:] = 0.8, [[-0.3], [0.3]]
    rewards = {"far": "x * x", "effort": {"a0": "1 + x", "a1": "0.7"}}
    study = Study(property=UNTIL.format("max"), rewards=rewards, **system.keys(POINTS, 8000))
    return study, build(study), Solver(system, POINTS, 0.02), system


@pytest.mark.parametrize("seed", slow_except(range(14), 0))
def test_random_systems_are_enclosed_at_both_ends_of_both_directions(seed):
    rng, axes = np.random.default_rng(seed), 1 + seed % 2
    law = "norm" if seed < 10 else ["laplace", "logistic"][seed % 2]
    system = System.random(
        rng, axes, 2 - (seed % 5 == 4), seed % 4 < 2, None, 1 + (seed % 3 == 2), 0.15 * (seed > 5), law
    )
    points = np.vstack([[-1] * axes, [0.25] * axes, rng.uniform(-1, 1, (4, axes))])
    entries = 8000 if axes == 1 else 400_000
    model = build(Study(property=UNTIL.format("max"), **system.keys(points, entries)))
    solver = Solver(system, points, 0.02 if axes == 1 else 0.125)
    assert model.entries <= entries and model.guarantee == "sound"
    for direction, best in BEST.items():
        values = solver.until(~solver.bad, solver.goal, 3, best)
        assert_holds(model, UNTIL.format(direction), solver, values, 1, QUADRATURE if axes == 1 and seed < 10 else 1e-4)


def kernel_of(study):
    with Workers.opened(1, None, None) as workers:
        return abstract(study._spec, study._spec.system(), "model", 0, workers, wants_model=False)


def test_the_width_is_of_second_order(line):
    study, widths = line[0].updated(state={"x": {"range": [-1, 1], "edge": "leave"}}), []
    form = kernel_of(study).source.staged
    for refinement in (2, 4):
        resolution = replace(form.first_order(refinement), hat_axes=(0,), has_points=True)
        model = assemble_in_stages(form, resolution, study._spec.starts)
        widths.append(np.ptp(at_starts(model, UNTIL.format("max")), axis=0).max())
    assert widths[1] < widths[0] / 3


@pytest.mark.parametrize("direction", BEST)
def test_rewards_by_state_and_by_action(line, direction):
    _, model, solver, _ = line
    x, best = solver.points[:, 0], BEST[direction]
    total, last, until = 0 * x, x * x, 0 * x
    for _ in range(3):
        total = best(np.array([1 + x, 0.7 + 0 * x]) + solver.expected(total), axis=0)
        last = best(solver.expected(last), axis=0)
    assert_holds(model, f'R{{"effort"}}{direction}=? [ C<=3 ]', solver, total, 0.02)
    assert_holds(model, f'R{{"far"}}{direction}=? [ I=3 ]', solver, last, 0.02)
    for _ in range(2000):
        until = ~(solver.goal | solver.bad) * (x * x + best(solver.expected(until), axis=0))
    assert_holds(
        model, f'R{{"far"}}{direction}=? [ F "goal" | "bad" ]', solver, until, 0.2 * until.max(), 1e-4 * until.max()
    )


@pytest.mark.parametrize("direction", BEST)
def test_no_step_bound_an_automaton_and_a_nested_threshold(line, direction):
    _, model, solver, _ = line
    best, anywhere = BEST[direction], np.ones(len(solver.points), bool)
    unbounded = solver.until(~solver.bad, solver.goal, 300, best)
    assert_holds(model, f'P{direction}=? [ !"bad" U "goal" ]', solver, unbounded, 0.05, 1e-4)
    later = best(solver.expected(solver.goal * best(solver.expected(1.0 * solver.bad), axis=0)), axis=0)
    assert_holds(model, f'P{direction}=? [ X ("goal" & X "bad") ]', solver, later, 0.01)
    inner = solver.expected(1.0 * solver.goal).max(axis=0) > 0.3
    nested = solver.until(anywhere, inner, 1, best)
    assert_holds(model, f'P{direction}=? [ F<=1 Pmax>0.3 [ X "goal" ] ]', solver, nested, 1.1, 0.01)


def test_a_condition_that_is_named_later_counts_against_the_bound_where_it_cuts_a_hat(line):
    _, model, _, system = line
    solver = Solver(system, POINTS, 0.02, [0.1])
    values = solver.until(solver.points[:, 0] >= -0.5, solver.points[:, 0] >= 0.1, 2, np.max)
    assert_holds(model, "Pmax=? [ x>=-0.5 U<=2 x>=0.1 ]", solver, values, 1.1)


def test_a_filter_leaves_out_the_hats_and_no_strategy_by_cell_is_claimed(line):
    model = line[1]
    bounds = check(model, [UNTIL.format("max"), f'filter(min, {UNTIL.format("max")}, !"bad" & !"goal" & !"outside")'])
    is_open = ~(model.labels["bad"] | model.labels["goal"])[: model.grid.size]
    assert bounds.strategy is None and len(bounds.initial) == model.grid.size + 2
    assert bounds.further[0].upper[0] == min(
        bounds.upper[: model.grid.size][is_open].min(), *at_starts(model, UNTIL.format("max"))[1]
    )


def test_it_is_read_as_it_was_written(line, tmp_path):
    model = line[1]
    save_model(model, tmp_path / "m.umb")
    content = json.loads((tmp_path / "m.grid.json").read_text())
    for formula in ("Pmax=? [ F<=1 Pmax>0.3 [ X x>=0.1 ] ]", 'R{"effort"}min=? [ C<=2 ]'):
        assert at_starts(load_model(tmp_path / "m.umb"), formula).tolist() == at_starts(model, formula).tolist()
    assert content["version"] == 6
    for wrong in ("no base 64", "AAAA", 3):
        (tmp_path / "m.grid.json").write_text(json.dumps(content | {"supports": wrong}))
        with pytest.raises(InputError, match=r"m\.grid\.json"):
            load_model(tmp_path / "m.umb")


def test_a_start_that_is_a_box_holds_each_of_its_points(line):
    study, _, solver, _ = line
    model = build(study.updated(starts={"s0": {"x": [-0.3, 0.2]}}))
    values = solver.until(~solver.bad, solver.goal, 3, np.max)[solver.within(np.array([[-0.3, 0.2]]))]
    lower, upper = at_starts(model, UNTIL.format("max"))[:, 0]
    assert values.min() - 0.05 < lower <= values.min() and values.max() <= upper < values.max() + 0.05


def under(solver, strategy, values, **when):
    """The expectation after one step, under the action that the strategy takes at each point."""
    return np.where(strategy.control(solver.points, **when) == "a0", *solver.expected(values))


@pytest.mark.parametrize("kind", slow_except(["by step", "stationary", "with memory"], "by step"))
def test_the_closed_loop_holds_the_value_of_the_strategy(line, kind):
    path = {"by step": '!"bad" U<=3 "goal"', "stationary": '!"bad" U "goal"', "with memory": '(F "bad") & (F "goal")'}
    study, _, solver, system = line
    if kind == "with memory":  # Runs must be able to fail.
        system = System(system.parts, ["leave"], system.goal, system.bad)
        study, solver = Study(property="P=? [ X true ]", **system.keys(POINTS, 8000)), Solver(system, POINTS, 0.02)
    flat = study.updated(property=f"Pmax=? [ {path[kind]} ]", abstraction={"form": "flat", "entries": None})
    result = run(flat, checker="bundled", sharpen=kind == "with memory")
    strategy, values = result.strategy, 1.0 * solver.goal
    if kind == "with memory":
        values = after_both(solver, strategy)
    for step in [2, 1, 0] if kind == "by step" else [0] * 300 * (kind == "stationary"):
        values = np.where(solver.goal, 1, ~solver.bad * under(solver, strategy, values, step=step))
    model = staged_model(kernel_of(flat), flat._spec.starts, 30_000, strategy)
    assert model.choices == model.states and model.entries <= 30_000 and model.guarantee == "sound"
    assert_holds(model, f"P=? [ {path[kind]} ]", solver, values, 0.03)
    assert_holds(closed_loop(result.model, strategy), f"P=? [ {path[kind]} ]", solver, values, 1.1)


def after_both(solver, strategy):
    """The chance to visit both regions, under a strategy that remembers which it has seen."""

    def expected(seen, values):
        controller = strategy.start()
        if seen:
            controller(np.full_like(solver.points, seen))
        return np.where(controller(solver.points) == "a0", *solver.expected(values))

    to_goal = to_bad = values = np.zeros(len(solver.points))
    for _ in range(300):
        to_goal = np.where(solver.goal, 1, expected(-0.6, to_goal))
        to_bad = np.where(solver.bad, 1, expected(0.5, to_bad))
        values = np.where(solver.bad, to_goal, np.where(solver.goal, to_bad, expected(None, values)))
    return values


def gaussian_study(model, **keys):
    state = {"x": {"range": [-1, 1], "edge": "clip"}} | keys.pop("state", {})
    abstraction = {"form": "staged", "entries": keys.pop("entries", 20_000)}
    tables = {"state": state, "grid": {"cells": 8}, "system": {"model": model}, "abstraction": abstraction}
    return Study(property="P=? [ X true ]", outside="absorbing", **tables, **keys)


@pytest.mark.slow
def test_a_range_of_a_constant_holds_the_worst_and_the_best_of_it(line):
    _, _, _, system = line
    stated = {"next": {"x": {"a0": "0.8 * x - 0.3 + d", "a1": "0.8 * x + 0.3 + d"}}}
    keys = system.keys(POINTS, 8000) | {"constants": {"d": [-0.02, 0.02]}}
    keys["system"] = {"model": stated | {"covariance": float(system.parts[0].scales[0] ** 2)}}
    model = build(Study(property=UNTIL.format("max"), **keys))
    part = system.parts[0]
    shifted = type(part)(1.0, part.matrix, (part.offsets + np.linspace(-0.02, 0.02, 5)).reshape(-1, 1), part.scales)
    solver = Solver(System([shifted], system.edges, system.goal, system.bad), POINTS, 0.02)
    for direction, best in BEST.items():
        for other in BEST.values():

            def game(values, axis, best=best, other=other):
                return best(other(values.reshape(2, 5, -1), axis=1), axis=0)

            assert_holds(model, UNTIL.format(direction), solver, solver.until(~solver.bad, solver.goal, 3, game), 0.15)


@pytest.mark.slow
def test_modes_that_switch_by_the_state():
    chance = "0.3 + 0.2 * x"
    parts = [
        {"weight": weight, "next": {"x": {"l": f"{mean} - 0.2", "r": f"{mean} + 0.2"}, "m": mode}, "covariance": 0.16}
        for weight, mode in ((chance, "1 - m"), (f"1 - ({chance})", "m"))
        for mean in ["(m = 1 ? 0.8 : -0.5) * x"]
    ]
    starts = {f"s{mode}": {"x": 0.1, "m": mode} for mode in (0, 1)}
    study = gaussian_study(parts, state={"m": {"values": [0, 1]}}, starts=starts, entries=60_000)
    model = build(study.updated(regions={"goal": {"x": [0.25, 0.75], "m": 1}}))
    system, solvers = System.random(np.random.default_rng(0), 1, edges=["clip"]), []
    for slope in (-0.5, 0.8):
        system.parts[0].matrix[:], system.parts[0].offsets[:], system.parts[0].scales[:] = slope, [[-0.2], [0.2]], 0.4
        solvers.append(Solver(system, np.array([[0.1]]), 0.02))
    switches, goals = 0.3 + 0.2 * solvers[0].points[:, 0], np.array([0 * solvers[0].goal, solvers[0].goal])
    for direction, best in BEST.items():
        values = 1.0 * goals
        for _ in range(3):
            after = [
                switches * own.expected(values[1 - at]) + (1 - switches) * own.expected(values[at])
                for at, own in enumerate(solvers)
            ]
            values = np.where(goals, 1, best(after, axis=1))
        lower, upper = at_starts(model, f'P{direction}=? [ F<=3 "goal" ]')
        assert (lower <= values[:, -1]).all() and (values[:, -1] <= upper).all() and (upper - lower).max() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("covariance", [[[0.09, 0], [0, 0]], [[0.09, 0], [0, 1e-4]], [[0.09, 0.05], [0.05, 0.09]]])
def test_an_axis_with_little_or_no_noise_and_correlated_noise_and_a_curved_region(covariance):
    matrix, rng, runs = np.array([[0.5, 0.2], [0.6, 0.3]]), np.random.default_rng(0), 400_000
    keys = {"state": {"y": {"range": [-1, 1], "edge": "clip"}}, "starts": {"a": {"x": 0.3, "y": 0.5}}}
    study = gaussian_study({"A": matrix, "covariance": covariance}, entries=300_000, **keys)
    study = study.updated(regions={"disc": "x * x + y * y < 0.2"})
    model, flat = build(study), build(study.updated(abstraction={"form": "flat", "entries": None}))
    states = np.tile([0.3, 0.5], (runs, 1))
    for _ in range(3):
        states = (states @ matrix.T + rng.multivariate_normal([0, 0], covariance, runs)).clip(-1, 1)
    share, ((lower,), (upper,)) = ((states**2).sum(axis=1) < 0.2).mean(), at_starts(model, 'P=? [ X X X "disc" ]')
    assert lower <= share + 4 * 0.5 / runs**0.5 and share - 4 * 0.5 / runs**0.5 <= upper
    assert upper - lower < np.ptp(at_starts(flat, 'P=? [ X X X "disc" ]'))


def test_one_step_from_a_point_is_the_closed_form():
    study = gaussian_study({"A": 0.5, "covariance": 0.16}, starts={"a": {"x": 0.3}}, regions={"up": {"x": [0.37, 1]}})
    (lower,), (upper,) = at_starts(build(study), 'P=? [ X "up" ]')
    assert lower <= norm.sf(0.37, 0.15, 0.4) <= upper < lower + 1e-3


@pytest.mark.parametrize("middle", slow_except([0, 1e5], 1e5))
def test_a_clipped_step_ends_on_the_edge_however_far_that_is_from_the_origin(middle):
    keys = {"starts": {"a": {"x": middle + 1}}, "regions": {"up": {"x": [middle + 0.5, middle + 1]}}}
    state = {"x": {"range": [middle - 1, middle + 1], "edge": "clip"}}
    model = build(gaussian_study({"A": 1, "covariance": 0.16}, state=state, entries=8000, **keys))
    within = quad(lambda x: norm.pdf(x, 1, 0.4) * norm.sf(0.5, x, 0.4), -1, 1)[0]
    (lower,), (upper,) = at_starts(model, 'P=? [ X X "up" ]')
    assert lower <= within + norm.cdf([-1, 1], 1, 0.4) @ norm.sf(0.5, [-1, 1], 0.4) <= upper < lower + 2e-3


def test_a_weight_that_varies_over_a_hat_changes_its_density():
    """On either side of 0, the weight picks the branch that leads away from the goal."""
    ramp = "min(1, max(0, 0.5 - 1000 * x))"
    parts = [
        {"weight": weight, "next": {"x": mean, "m": mode}, "covariance": 0.16}
        for weight, mean, mode in ((ramp, "3 * x", "1"), (f"1 - {ramp}", "-3 * x", "0"))
    ]
    keys = {"starts": {"a": {"x": 0, "m": 0}}, "regions": {"near": {"x": [-0.05, 0.05]}, "up": {"x": [0.05, 1]}}}
    study = gaussian_study(parts, state={"m": {"values": [0, 1]}}, entries=None, **keys)
    (lower,), (upper,) = at_starts(build(study.updated(grid={"cells": 9})), 'P=? [ X ("near" & X "up") ]')

    def onward(x):
        weight = np.clip(0.5 - 1000 * x, 0, 1)
        return norm.pdf(x, 0, 0.4) * (norm.sf(0.05, [3 * x, -3 * x], 0.4) @ [weight, 1 - weight])

    assert lower <= quad(onward, -0.05, 0.05, points=[-5e-4, 5e-4])[0] <= upper
    assert upper - lower < 0.1 * 0.4  # The mass of that box, times more than the chance varies over it.


@pytest.mark.parametrize("law", slow_except([norm, cauchy], norm))
def test_a_mean_far_beyond_the_domain_is_not_credited_with_the_tail_of_a_nearer_one(law):
    model = {"A": 0, "b": 1e4, "noise": {"x": {"distribution": law.name, "scale": 1}}}
    keys = {"starts": {"a": {"x": 0}}, "regions": {"all": {"x": [-0.04, 0.04]}}, "entries": None}
    (lower,), (upper,) = at_starts(build(gaussian_study(model, state={"x": [-0.04, 0.04]}, **keys)), 'P=? [ X "all" ]')
    assert lower <= np.ptp(law.cdf([-0.04, 0.04], 1e4)) <= upper


def test_too_few_entries_and_entries_for_a_flat_model_are_refused(line):
    with pytest.raises(InputError, match=r"needs about [\d,]+ entries, and 50 are allowed"):
        build(line[0].updated(abstraction={"entries": 50}))
    with pytest.raises(InputError, match=r"abstraction\.entries is the size of a staged model"):
        build(line[0].updated(abstraction={"form": "flat"}))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_an_estimate_holds_its_sampling_error(line, seed):
    study, _, solver, _ = line
    model = build(study.updated(abstraction={"samples": 4000, "entries": 20_000}), method="npe", seed=seed)
    assert model.guarantee == "asymptotic"
    for direction, best in BEST.items():
        assert_holds(model, UNTIL.format(direction), solver, solver.until(~solver.bad, solver.goal, 3, best), 0.5)


@pytest.mark.slow
def test_the_error_of_a_fitted_mean_is_measured_inside_a_wide_cell():
    """The log has few steps from the middle of either cell."""
    rng, places = np.random.default_rng(1), np.array([-0.6, -0.5, -0.4, 0.4, 0.5, 0.6])
    x = rng.uniform(-1, 1, 30_000)
    x = x[(np.abs(np.abs(x) - 0.5) > 0.35) | (rng.random(len(x)) < 0.004), None]
    study = Study(
        property='P=? [ X "middle" ]',
        state={"x": [-1, 1]},
        grid={"cells": 2},
        regions={"middle": {"x": [-0.55, 0.55]}},
        starts={f"s{number}": {"x": place} for number, place in enumerate(places.tolist())},
        system={"data": (x, 0.6 * np.sin(4 * x) + 0.2 * rng.standard_normal(x.shape))},
        abstraction={"form": "staged", "entries": 20_000},
    )
    lower, upper = at_starts(build(study, workers=1), 'P=? [ X "middle" ]')
    truth = np.ptp(norm.cdf([[-0.55], [0.55]], 0.6 * np.sin(4 * places), 0.2), axis=0)
    assert (lower <= truth).all() and (truth <= upper).all() and (upper - lower).max() < 0.9
