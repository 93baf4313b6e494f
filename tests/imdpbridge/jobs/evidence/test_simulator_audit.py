"""A run with a simulator tests its own bounds, its assumptions and its guesses."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import slow_except
from scipy.stats import norm

from abstraction.logs.log import Log
from abstraction.methods.parts import by_regression, by_twins
from abstraction.system.simulator import DependentSteps, require_independent
from abstraction.system.survey import surveyed
from imdpbridge import InputError, Result, Study, build, compare, run
from imdpbridge._jobs import solve
from imdpbridge._study.study import spec_of
from imdpbridge._views.summaries import at_a_glance

ADDITIVE = {"method": "additive", "samples": 20_000, "budget": 0.02}
NPE = {"method": "npe", "samples": 2000, "bootstrap": 20, "budget": 0.1}
MODEL = {"A": 0.5, "covariance": 0.04}
REWARDS = {"r": "min(1, x * x)", "steps": "1"}


def study(asked, step, abstraction, domain=(-1, 1), system=None, **keys):
    line = {"state": {"x": domain}, "grid": {"cells": 8}}
    return Study(property=asked, system={"simulator": step} | (system or {}), abstraction=abstraction, **line | keys)


def ran(*given, seed=0, **keys):
    return run(study(*given, **keys), seed=seed, checker="bundled", workers=1)


def plain(x, action, rng):
    return 0.5 * x + 0.2 * rng.standard_normal(x.shape)


def beside_model(asked, step, seed=0, start_runs=None, **system):
    options = {"method": "model", "budget": 0.02} | ({} if start_runs is None else {"start_runs": start_runs})
    return ran(asked, step, options, system={"model": MODEL} | system, seed=seed, rewards=REWARDS)


@pytest.mark.parametrize(
    "asked",
    slow_except(
        ["P=? [ X x>0.5 ]", "P=? [ G<=5 abs(x)<0.9 ]", "P=? [ x>0 U x>0.9 ]", "P=? [ X X x>0.5 ]", 'R{"r"}=? [ I=1 ]'],
        "P=? [ X x>0.5 ]",
    ),
)
def test_a_model_that_is_wrong_in_a_corner_loses_its_guarantee_without_a_start(asked):
    def step(x, action, rng):
        return plain(x, action, rng) + 0.4 * (x > 0.75)

    right, wrong = (beside_model(asked, own, start_runs=0) for own in (plain, step))
    assert (right.guarantee, right.details["simulation"]["passed"]) == ("sound", True)
    assert wrong.guarantee == wrong.model.guarantee == "estimate" and "failed: " in repr(wrong)
    assert "Simulation contradicts" in wrong.warnings[-1] and "[system.model]" in wrong.warnings[-1]


@pytest.mark.parametrize(
    "asked",
    [
        'R{"steps"}=? [ F abs(x)>0.2 ]',
        "P<0.6 [ X abs(x)>0.2 ] & P>0.01 [ X x>0 ]",
        pytest.param('R{"steps"}>2.5 [ F abs(x)>0.2 ] & P>0.7 [ X abs(x)<0.4 ]', marks=pytest.mark.slow),
    ],
)
def test_a_reward_that_is_too_high_and_joined_verdicts_are_refuted(asked):
    """From 0, the model passes 0.2 with a probability of 0.32, and so in about 3 steps. The simulator has 0.74."""
    assert beside_model(asked, plain).details["simulation"]["passed"]
    wrong = beside_model(asked, lambda x, action, rng: 0.5 * x + 0.6 * rng.standard_normal(x.shape))
    assert wrong.guarantee == "estimate" and "Simulation contradicts" in wrong.warnings[-1]


@pytest.mark.parametrize(("direction", "push"), [("max", 0.6), ("min", -0.6), ("", 0.6)])
def test_an_action_that_the_strategy_avoids_is_tested_too(direction, push):
    offsets = {"a": 0.1, "b": 0, "c": -0.1}

    def step(x, action, rng):
        return plain(x, action, rng) + offsets[action] + push * (action == "b")

    keys = {"actions": list(offsets), "model": MODEL | {"b": offsets}}
    right = beside_model(f"P{direction}=? [ X x>0 ]", lambda x, a, rng: plain(x, a, rng) + offsets[a], **keys)
    assert right.guarantee == "sound"
    assert "with action 'b'" in beside_model(f"P{direction}=? [ X x>0 ]", step, **keys).warnings[-1]


@pytest.mark.parametrize("asked", ["Pmax=? [ G<=2 x>0 ]", "Pmin=? [ G<=2 x>0 ]", 'R{"r"}min=? [ C<=2 ]'])
def test_a_poor_action_does_not_count_against_the_end_of_the_strategy(asked):
    offsets = {"a": 0.3, "b": -0.3}
    keys = {"actions": list(offsets), "model": MODEL | {"b": offsets}}
    assert beside_model(asked, lambda x, a, rng: plain(x, a, rng) + offsets[a], **keys).details["simulation"]["passed"]


@pytest.mark.slow
def test_tight_bounds_raise_no_alarm_and_the_seed_fixes_the_runs():
    results = [beside_model("P=? [ F<=3 x>0.3 ]", plain, seed % 20) for seed in range(21)]
    assert {result.guarantee for result in results} == {"sound"}
    assert results[0].details["simulation"] == results[20].details["simulation"]


@pytest.mark.slow
def test_the_runs_alone_refute_a_fit_that_leaks_past_a_floor(monkeypatch):
    """The fit is given a simulator that does go below 0, and the runs one that cannot."""

    def floored(x, action, rng):
        return (0.5 * np.sqrt(x) + 0.3 * rng.standard_normal(x.shape)) ** 2

    def leaking(x, action, rng):
        return floored(x, action, rng) + 0.02 * rng.standard_normal(x.shape)

    abstract = solve.abstract
    monkeypatch.setattr(solve, "abstract", lambda spec, one, *rest: abstract(spec, replace(one, step=leaking), *rest))
    result = ran("P=? [ F<=20 x<0 ]", floored, NPE | {"samples": 20_000}, (0, 4))
    assert result.guarantee == "estimate" and "the lower bound averages" in result.warnings[-1]


@pytest.mark.parametrize("job", [run, build])
def test_a_rare_fault_where_runs_dwell_is_found(job, caplog):
    def step(x, action, rng):
        noise, chance = rng.standard_normal(x.shape), rng.random(x.shape)
        return 0.3 * x + 0.0003 * noise + 0.9 * ((np.abs(x - 0.1 / 0.7) < 0.002) & (chance < 0.005)) + 0.1

    result = job(
        study("P=? [ F<=20 x>=0.5 ]", step, ADDITIVE, lipschitz={"slope": 0.3, "curvature": 0}), seed=0, workers=1
    )
    assert result.guarantee == "estimate" and "Where runs dwell, a step from [0.14" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_chance_of_such_a_fault_is_never_missed(seed):
    def step(x, action, rng):
        noise, chance = rng.standard_normal(x.shape), rng.random(x.shape)
        return 0.3 * x + 0.003 * noise + 0.9 * ((np.abs(x) < 0.02) & (chance < 0.001))

    stated = {"slope": 0.3, "curvature": 0}
    try:
        result = ran("P=? [ F<=50 x>=0.5 ]", step, ADDITIVE | {"samples": 100_000}, lipschitz=stated, seed=seed)
    except InputError as error:
        assert "does not just add noise" in str(error)
    else:
        assert result.guarantee == "estimate" or result.at([0.0])[1] >= 1 - 0.999**50


def test_a_simulator_that_fails_where_runs_dwell_earns_no_guarantee():
    def step(x, action, rng):
        return np.where(np.abs(x - 0.3) < 1e-7, np.nan, 0.3 + 1e-6 * rng.standard_normal(x.shape))

    result = ran("P=? [ G<=5 x>0 ]", step, ADDITIVE)
    assert result.guarantee == "estimate" and "could not be tested" in result.warnings[-1]


def relief_valve(x, action, rng):
    raw = 4 + 0.5 * rng.standard_normal(x.shape)
    return np.where((rng.random(x.shape) < 0.0005) | (action == "bypass"), raw, np.minimum(raw, 4))


@pytest.mark.slow
def test_one_step_past_a_guessed_clip_ends_the_guess():
    keys = {"starts": {"s": {"x": 2}}, "seed": 1}
    assert surveyed(spec_of(study("P=? [ X x>4 ]", relief_valve, NPE, (0, 4))).system(), 1).edges.stops[0, 1]
    result = ran("P=? [ F<=50 x>4 ]", relief_valve, NPE, (0, 4), **keys)
    assert "So steps can leave by that end" in result.warnings[0] and "is clipped" not in " ".join(result.warnings)
    assert result.guarantee == "estimate" or result.starts["s"]["lower"] <= 0.01242 <= result.starts["s"]["upper"]


@pytest.mark.parametrize(
    ("job", "workers"),
    [(build, 1), *(pytest.param(*own, marks=pytest.mark.slow) for own in ((build, 2), (compare, 1)))],
)
def test_other_commands_and_workers_end_it_too(job, workers, caplog):
    options = NPE | {"method": "empirical", "samples": {"empirical": 100_000, "npe": 2000, "additive": 2000}}
    job(study("P=? [ X x>4 ]", relief_valve, options, (0, 4), lipschitz={"variation": 0.01}), seed=1, workers=workers)
    assert "So steps can leave by that end" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 11])
def test_a_clip_is_not_guessed_from_some_of_the_actions(seed):
    """With seed 11 the samples fall short by 1.9 standard errors, and smoothing at the atom takes one more."""

    def step(x, action, rng):
        raw = 4 + 0.5 * rng.standard_normal(x.shape)
        return raw if action == "bypass" else np.minimum(raw, 4)

    system = {"actions": [*"abcdefg", "bypass", "h"]}
    result = ran("Pmax=? [ X x>4 ]", step, NPE | {"samples": 500}, (0, 4), system=system, seed=seed)
    assert result.guarantee == "estimate" or (result.lower.max() <= 0.5 <= result.upper.min())


def test_a_fit_without_a_mean_allows_for_a_faint_dependence_on_the_state():
    def step(x, action, rng):
        level = 0.1 + 0.05 * x + 0.4 * rng.standard_normal(x.shape)
        return level if action == "open" else level.clip(0)

    result = ran("Pmin=? [ X x>=0 ]", step, NPE | {"samples": 800}, (0, 3), system={"actions": ["shut", "open"]})
    (lower, upper), truth = result.at([[0.1], [2.9]]), norm.cdf([0.105 / 0.4, 0.245 / 0.4])
    assert result.details["estimators"][1]["mean"] == "none" and (lower <= truth).all() and (truth <= upper).all()


@pytest.mark.slow
def test_a_guess_answers_to_every_row_of_a_long_log():
    readings = np.minimum(np.random.default_rng(0).normal(3.5, 0.5, 300_000), 4)
    system = spec_of(Study(state={"x": (0, 4)}, system={"data": readings})).system()
    assert surveyed(system, 0).edges.stops[0, 1]
    for row in (1001, 1002, 1003):
        following = system.log.following.copy()
        following[row] = 4.2
        assert not surveyed(replace(system, log=replace(system.log, following=following)), 0).edges.stops.any()


@pytest.mark.slow
def test_a_confidence_names_what_it_rests_on(tmp_path):
    def step(x, action, rng):
        return np.minimum(plain(x, action, rng) + 0.4, 1)

    run(study("P=? [ X x>0 ]", step, ADDITIVE, lipschitz={"slope": 0.5}), out=tmp_path, checker="bundled", workers=1)
    result = Result.load(tmp_path)
    assert result.guarantee == "confidence" and result.details["simulation"]["passed"]
    for text in (" ".join(at_a_glance(result).split()), " ".join(result.assumptions)):
        assert all(words in text for words in ("independent of each other", "slope of the mean", "is clipped along x"))


def neighbours(x, rng):
    noise = rng.standard_normal((len(x) + 1, 1))
    return noise[1:] + noise[:-1]


DEPENDENT = {
    "a shared term": lambda x, rng: 0.1 * rng.normal() + 0.05 * rng.standard_normal(x.shape),
    "a shared size": lambda x, rng: 0.1 * np.exp(rng.normal()) * rng.standard_normal(x.shape),
    "a repeated term": lambda x, rng: 0.1 * (np.random.default_rng(0).random(x.shape) + rng.random(x.shape)),
    "neighbours": lambda x, rng: 0.1 * neighbours(x, rng),
    "antithetic rows": lambda x, rng: 0.1 * np.resize(np.outer([1, -1], rng.standard_normal(9)), x.shape),
    "other states": lambda x, rng: 0.1 * (np.linalg.norm(x) + rng.standard_normal(x.shape)),
}


@pytest.mark.parametrize("method", ["npe", "additive", "empirical"])
@pytest.mark.parametrize("name", DEPENDENT)
def test_rows_that_depend_on_each_other_are_refused(name, method):
    def step(x, action, rng):
        return 0.5 * x + DEPENDENT[name](x, rng) if action == "b" else plain(x, action, rng)

    with pytest.raises(InputError, match="Each row needs noise of its own"):
        ran("Pmax=? [ X x>=0.1 ]", step, {"method": method}, system={"actions": ["a", "b"]})


def test_a_faint_pull_of_other_rows_is_refused_but_not_draws_that_they_shift():
    def shifting(x, action, rng):
        rng.random(np.count_nonzero(x < 0))
        return plain(x, action, rng)

    assert spec_of(study("P=? [ X x>0 ]", shifting, NPE)).system().require_independent_steps()
    with pytest.raises(InputError, match="state act on another"):
        ran("P=? [ X x>0 ]", lambda x, action, rng: plain(x, action, rng) + 0.01 * x.mean(), NPE)


def test_a_faint_shared_term_shows_with_the_samples():
    def step(x, action, rng):
        return plain(x, action, rng) + 0.025 * rng.normal()

    assert spec_of(study("P=? [ X x>0 ]", step, NPE)).system().require_independent_steps()
    with pytest.raises(InputError, match="the same noise"):
        ran("P=? [ X x>0 ]", step, NPE | {"samples": 20_000})
    assert "the same noise" in ran("P=? [ X x>0 ]", step, ADDITIVE | {"samples": 600_000}).warnings[-1]


@pytest.mark.parametrize("law", [norm.ppf, lambda u: np.tan(np.pi * u), lambda u: 1.0 * (u < 0.01), np.zeros_like])
def test_independent_rows_pass_whatever_their_law(law):
    rng, domain = np.random.default_rng(0), np.array([[0, 1]] * 2)
    for shape in [(8, 24, 2), (32, 24, 2), (2, 256, 2)] * 30:
        require_independent(law(rng.random(shape)), domain)
    with pytest.raises(DependentSteps):
        require_independent(law(rng.random((32, 24, 2))) + 9 * rng.random((32, 1, 1)), domain)


def test_axes_that_each_action_couples_in_its_own_way_are_found():
    def step(x, action, rng):
        noise = rng.standard_normal(x.shape)
        noise[:, 1] = 0.2 * float(action) * noise[:, 0] + 0.98 * noise[:, 1]
        return 0.5 * x + 0.1 * noise

    keys = {"state": dict.fromkeys("xyz", (-1, 1)), "system": {"simulator": step, "actions": ["-1", "1"]}}
    system, rng = spec_of(Study(**keys)).system(), np.random.default_rng(0)
    logs = []
    for action in (0, 1):
        states, following = system.simulator(action).draw(system.domain, 3000, rng)
        logs.append(Log(states, following, np.full(3000, action), system.actions, np.zeros(3000, bool)))
    assert by_twins(system, 0).groups() == by_regression(system, logs).groups() == [[0, 1], [2]]


@pytest.mark.slow
def test_a_link_that_acts_only_where_runs_dwell_is_found():
    def step(x, action, rng):
        following = 0.1 * x + 0.01 * rng.standard_normal(x.shape)
        following[:, 0] += 0.001 * (np.abs(x[:, 1:]) < 0.03).all(axis=1)
        return following

    state = dict.fromkeys("abcde", (-1, 1))
    result = ran(
        "P=? [ G<=6 abs(a)<0.5 & abs(b)<0.5 ]", step, ADDITIVE | {"budget": 0.3}, state=state, grid={"cells": 4}
    )
    assert result.guarantee == "estimate" and "Where runs dwell, a depends on b" in result.warnings[-1]


def test_the_test_takes_under_a_fifth_of_the_steps(monkeypatch):
    """So it costs no more than that of the time, however slow the simulator is."""
    rows = []

    def step(x, action, rng):
        rows.append(len(x))
        return plain(x, action, rng)

    monkeypatch.setattr("imdpbridge._jobs.build._tested_on_simulator", lambda model, *rest: model)
    build(study("P=? [ G<=10 abs(x)<0.9 ]", step, ADDITIVE), workers=1)
    to_build = sum(rows)
    assert ran("P=? [ G<=10 abs(x)<0.9 ]", step, ADDITIVE).details["simulation"]["passed"]
    assert 0 < sum(rows) - 2 * to_build < (sum(rows) - to_build) / 5
