"""Logs with memory keep their guarantee, for the probability over the log's pasts."""

import json
import re
from datetime import datetime
from functools import cache

import memories
import numpy as np
import pytest
from conftest import slow_except
from memories import filtered
from scipy.stats import norm

from abstraction.estimation.confidence import clopper_pearson
from abstraction.logs.read import read_log
from imdpbridge import InputError, Result, Study, build, compare, run
from imdpbridge._jobs.build import partition_of
from imdpbridge._jobs.evidence.audit import LoggedRuns
from imdpbridge._jobs.evidence.trials import Monitor
from imdpbridge._study.study import spec_of

QUICK = {"budget": 0.02}
SWING = (1.85, -0.9)
PASTS = {"rising": [-0.08, 0.06], "falling": [0.44, 0.33]}
SYSTEMS = ["SECOND_ORDER", "NOISY_SENSOR", "BURSTS", "DAILY", "TWO_WELLS", "VAN_DER_POL", "SKEWED"]


def swing(count=5000, seed=0):
    return filtered(0.05 * np.random.default_rng(seed).standard_normal(count), *SWING)


def study_of(data, formula="P=? [ F<=5 x>=0.5 ]", system=(), abstraction=(), **keys):
    keys = {"state": {"x": [-2, 2]}, "grid": {"cells": 20}} | keys
    return Study(**keys, property=formula, system={"data": data, **dict(system)}, abstraction=QUICK | dict(abstraction))


def run_on(*arguments, **keys):
    return run(study_of(*arguments, **keys), checker="bundled", workers=1)


def holds(start, value, error=0.0):
    return start["lower"] - error <= value <= start["upper"] + error


@cache
def one_step():
    starts = {"any": {"x": 0.2}} | {name: {"x": 0.2, "past": {"x": past}} for name, past in PASTS.items()}
    starts |= {"unheard of": {"x": 0.2, "past": {"x": [1.9, -1.9]}}, "box": {"x": [0.1, 0.3]}}
    return run_on(swing(), "P=? [ X x>=0.25 ]", starts=starts)


@pytest.mark.parametrize("name", slow_except(SYSTEMS, "SECOND_ORDER"))
def test_bounds_hold_the_frequency_after_each_reading(name):
    case = getattr(memories, name)
    data = case.log(0)
    result = run(Study(**case.keys(data), abstraction=QUICK), checker="bundled", workers=1)
    assert result.guarantee == "asymptotic" and not len(memories.wrong_cells(case, result, data))


@pytest.mark.slow
def test_a_reading_alone_gets_the_average_over_its_pasts_and_a_stated_past_gets_its_own():
    starts, (first, second) = one_step().starts, SWING
    correlation = first / (1 - second)
    variance = 0.05**2 / (1 - first * correlation - second * (first * correlation + second))
    assert holds(starts["any"], norm.sf(0.25, 0.2 * correlation, np.sqrt(variance * (1 - correlation**2))))
    for name, past in PASTS.items():
        assert holds(starts[name], norm.sf(0.25, first * 0.2 + second * past[-1], 0.05))
    assert starts["falling"]["upper"] < starts["any"]["lower"] < starts["any"]["upper"] < starts["rising"]["lower"]
    assert (starts["unheard of"]["lower"], starts["unheard of"]["upper"]) == (0, 1)


def test_the_result_says_what_it_bounds_and_has_no_model(tmp_path):
    result = one_step()
    assert result.guarantee == "asymptotic" and not result.details["history"]["in_model"]
    assert not any("is Markov" in sentence for sentence in result.assumptions)
    result.save(tmp_path / "out")
    for text in (" ".join(result.assumptions), str(result), (tmp_path / "out" / "report.html").read_text()):
        assert "pasts" in text
    assert result.model is None and np.isnan(result.imdp_upper).all() and "previous axis" in " ".join(result.warnings)


@pytest.mark.slow
def test_a_saved_result_keeps_its_starts_and_answers_again_with_its_history(tmp_path):
    one_step().save(tmp_path)
    loaded = Result.load(tmp_path)
    assert loaded.starts == one_step().starts and loaded.details == json.loads(json.dumps(one_step().details))
    assert np.array_equal(loaded.at([0.21]), one_step().at([0.21]))
    again = loaded.ask("P=? [ X x>=0.25 ]", workers=1)
    assert again.guarantee == "asymptotic" and again.starts == one_step().starts


def test_each_start_has_what_the_log_showed():
    data, starts = swing(), one_step().starts
    rows = np.flatnonzero((data[:-1] >= 0.1) & (data[:-1] <= 0.3))
    seen = starts["box"]["observed"]
    assert seen["runs"] == len(rows) > seen["independent_runs"] - 1
    assert seen["frequency"] == pytest.approx(np.mean(data[rows + 1] >= 0.25)) and holds(seen, seen["frequency"])
    assert starts["falling"]["observed"]["upper"] < starts["rising"]["observed"]["lower"]


def test_the_interval_of_what_was_observed_allows_for_overlapping_runs():
    case, held = memories.NOISY_SENSOR, 0
    long = case.runs(200, 5000, np.random.default_rng(1))
    truth = case.outcomes(long)[np.abs(long[: -case.steps] - 0.5) < 0.25].mean()
    spec = spec_of(Study(**case.keys(long[:, 0])))
    monitor = Monitor(spec.properties[0].query, partition_of(spec, spec.system(), None), {})
    for data in long.T[:100]:
        rows = np.flatnonzero(np.abs(data[:-1] - 0.5) < 0.25)
        count = LoggedRuns(read_log(data, ["x"], None), monitor).overlapping(rows, 0.025)
        lows, highs = clopper_pearson(np.array([count.sure, count.possible]), np.array(count.runs), 0.025)
        held += lows[0] <= truth <= highs[1]
    assert held >= 89  # A rate of 0.95 gives fewer once in two hundred.


@pytest.mark.slow
def test_a_time_fixes_the_phase_of_a_cycle():
    hours, rng = np.arange(5000), np.random.default_rng(0)
    data = {"time": np.datetime64("2024-01-01T00") + hours, "x": np.sin(hours * np.pi / 12) + rng.normal(0, 0.3, 5000)}
    starts = {str(hour): {"x": 0, "past": {"time": datetime(2025, 3, 1, hour)}} for hour in (0, 12)}
    result = run_on(data, "P=? [ F<=3 x>=0.7 ]", starts=starts)
    for hour in (0, 12):
        means = np.sin((hour + np.arange(1, 4)) * np.pi / 12)
        assert holds(result.starts[str(hour)], 1 - norm.cdf(0.7, means, 0.3).prod())
    assert result.starts["12"]["upper"] < result.starts["0"]["lower"]


def heated(powers, rng):
    """The power heats a plate, which heats the sensor."""
    plate = filtered(0.1 * powers + 0.02 * rng.standard_normal(powers.shape), 0.8)
    return filtered(0.3 * np.roll(plate, 1, axis=0) + 0.02 * rng.standard_normal(powers.shape), 0.7)


@pytest.mark.slow
@pytest.mark.parametrize("named", [False, True])
def test_the_best_and_the_worst_hold_full_power_and_none(named):
    rng = np.random.default_rng(0)
    powers = rng.choice([-1.0, 1.0], (6000,))
    data, system = {"x": heated(powers, rng), "u": powers}, {"inputs": {"u": [-1, 1]}}
    if named:
        data, system = {"x": data["x"], "action": np.where(powers > 0, "heat", "cool")}, {}
    formulas = ["Pmax=? [ F<=5 x>=0.2 ]", "Pmin=? [ F<=5 x>=0.2 ]"]
    result = run_on(data, formulas, system, state={"x": [-1, 1]}, starts={"zero": {"x": 0}}, abstraction={"budget": 1})
    for power, part in zip((1, -1), (result, *result.further), strict=True):
        readings = heated(np.vstack([rng.choice([-1.0, 1.0], (40, 200_000)), np.full((6, 200_000), power)]), rng)
        met = (readings[41:, np.abs(readings[40]) < 0.01] >= 0.2).any(axis=0)
        start = part.starts["zero"]
        assert part.guarantee == "asymptotic" and holds(start, met.mean(), 1.5 / np.sqrt(len(met)))
        assert start["upper"] - start["lower"] <= 0.25


@pytest.mark.slow
def test_other_kinds_of_property_hold_their_frequencies():
    formulas = ["P=? [ x>-0.5 U x>=0.5 ]", "P=? [ G<=5 abs(x)<0.5 ]", "P>=0.5 [ F<=5 x>=0.5 ]"]
    formulas += ["P=? [ F<=2 P>=0.5 [ X x>=0.5 ] ]"]
    until, always, threshold, nested = (result := run_on(swing(), formulas, starts={"a": {"x": 0.2}})), *result.further
    long = swing(2_000_000, seed=1)
    paths = long[np.flatnonzero(np.abs(long[:-300] - 0.2) < 0.005)[:, None] + np.arange(300)]
    error, leaves = 1.5 / np.sqrt(len(paths)), np.abs(paths) >= 0.5
    assert holds(until.starts["a"], np.mean(paths[np.arange(len(paths)), leaves.argmax(axis=1)] > 0), error)
    assert holds(always.starts["a"], np.mean(~leaves[:, :6].any(axis=1)), error)
    assert threshold.verdict[threshold.grid.locate([[-0.5], [0.7]])].tolist() == ["no", "yes"]
    # The mean after x is 1.85 / 1.9 times x, so the inner formula holds from 0.5135 on.
    assert holds(nested.starts["a"], np.mean((paths[:, :3] >= 0.5135).any(axis=1)), error)


@pytest.mark.slow
def test_an_angle_with_inertia_goes_through_its_seam():
    speeds = filtered(0.02 * np.random.default_rng(0).standard_normal(2_000_000), 0.9) + 0.1
    angles = np.cumsum(speeds) % 2
    state, starts = {"x": {"range": [0, 2], "edge": "wrap"}}, {"a": {"x": 1.8}}
    result = run_on(angles[:6000], "P=? [ F<=4 x>=0.2 & x<1 ]", state=state, starts=starts)
    paths = angles[np.flatnonzero(np.abs(angles[:-5] - 1.8) < 0.005)[:, None] + np.arange(5)]
    assert result.guarantee == "asymptotic" and "history" in result.details
    assert holds(result.starts["a"], ((paths >= 0.2) & (paths < 1)).any(axis=1).mean(), 1.5 / np.sqrt(len(paths)))


@pytest.mark.slow
def test_a_markov_log_is_solved_as_one_unless_a_start_states_its_past():
    data = filtered(0.3 * np.random.default_rng(0).standard_normal(3000), 0.7)
    default, without = (run_on(data, abstraction={"history": lags}) for lags in ("auto", 0))
    assert "history" not in default.details and np.array_equal(default.upper, without.upper)
    result = run_on(data, "P=? [ X x>=0.5 ]", starts={"a": {"x": 0.2, "past": {"x": [0.5, 0.1, 0.3]}}})
    assert result.details["history"]["window"] >= 3 and result.model is not None
    assert result.guarantee == "asymptotic" and holds(result.starts["a"], norm.sf(0.5, 0.14, 0.3))


@pytest.mark.slow
@pytest.mark.parametrize(("sizes", "coefficients"), [([0.03, 0.15], SWING), ([0.01, 0.01, 0.2], (1.2, -0.6))])
def test_noise_that_grows_is_not_passed_off_as_memory(sizes, coefficients):
    pushes = np.repeat(sizes, 6000 // len(sizes)) * np.random.default_rng(0).standard_normal(6000)
    result = run_on(filtered(pushes, *coefficients))
    assert not result.details["log"]["tests"].get("drift")
    assert any("drift" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_log_whose_last_third_differs_loses_its_guarantee():
    pushes = np.repeat([0.1, 0.1, 0.4], 2000) * np.random.default_rng(0).standard_normal(6000)
    result = run_on(filtered(pushes, 0.6, -0.6))
    assert result.guarantee == "estimate" and result.details["log"]["tests"]["drift"] is False


@pytest.mark.slow
def test_a_previous_axis_is_narrow_where_the_log_lives(tmp_path):
    data = filtered(0.003 * np.random.default_rng(0).standard_normal(6000), 1.97, -0.975)
    state = {"x": [-1.2, 1.2], "before": {"range": [-1.2, 1.2], "previous": "x"}}
    result = run_on(data, "P=? [ G<=20 x<=0.5 ]", state=state, abstraction={"budget": 1})
    points = np.column_stack([data[1:], data[:-1]])[100:]
    assert result.guarantee == "asymptotic" and np.median(np.diff(result.at(points), axis=0)) <= 0.15
    result.save(tmp_path)
    assert np.array_equal(Result.load(tmp_path).at(points), result.at(points))


@pytest.mark.slow
def test_a_loop_that_settles_without_noise_has_no_memory():
    rng, step, runs = np.random.default_rng(0), np.array([[1, -0.4], [0.05, 0.85]]), []
    for _ in range(30):
        runs.append([rng.uniform(-0.1, 0.1, 2)])
        for _ in range(200):
            runs[-1].append(runs[-1][-1] @ step)
    keys = {"state": {"x": [-0.5, 0.5], "v": [-1.5, 1.5]}, "starts": {"rest": {"x": 0, "v": 0}}}
    result = run_on([np.round(one, 6) for one in runs], "P=? [ G<=20 x<=0.4 ]", **keys)
    assert result.guarantee == "asymptotic" and "history" not in result.details
    assert result.starts["rest"]["lower"] >= 0.85 and result.starts["rest"]["upper"] == 1


@pytest.mark.slow
def test_advice_on_memory_was_tried_and_is_not_what_the_study_has(caplog):
    told = " ".join(run_on(swing(2000), abstraction={"history": 0}).warnings)
    assert 'With history = "auto", a trial run keeps its guarantee.' in told and 'previous = "x"' in told
    caplog.clear()
    state = {"x": [-4, 4], "before": {"range": [-4, 4], "previous": "x"}}
    with pytest.raises(InputError, match=r"cannot hold.*previous axis.*history = 0"):
        build(study_of(memories.NOISY_SENSOR.log(0), state=state, grid={"cells": 6}))
    assert "One more previous axis does not make it Markov" in caplog.text and "previous =" not in caplog.text


def test_a_short_log_is_told_how_much_more_it_would_take():
    wanted = re.search(r"A log of about ([\d,]+) transitions, in place of 399", run_on(swing(400)).width["advice"])
    assert int(wanted[1].replace(",", "")) >= 4 * 399  # Less would not halve a width.


@pytest.mark.slow
def test_compare_judges_a_log_with_memory_on_its_held_out_part():
    comparison = compare(study_of(swing()), workers=1)
    assert comparison.ok and comparison.methods["npe"]["guarantee"] == "asymptotic"
    assert (
        not comparison.methods["npe"]["contradictions"] and comparison.methods["empirical"]["guarantee"] == "estimate"
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"abstraction": {"history": -1}}, "abstraction.history"),
        ({"abstraction": {"history": "all"}}, "abstraction.history"),
        ({"starts": {"a": {"x": 0, "past": {"y": [1]}}}}, "starts.a.past: there is no axis or input 'y'"),
        ({"starts": {"a": {"x": 0, "past": {"x": [1, np.nan]}}}}, "starts.a.past.x: expected finite numbers"),
        ({"starts": {"a": {"x": 0, "past": {"time": "noon"}}}}, "starts.a.past.time: expected a date"),
        ({"starts": {"a": {"x": [0, 1], "past": {"x": [1]}}}}, "needs a start that is a point"),
    ],
)
def test_a_wrong_history_or_past_is_refused_with_its_key(keys, message):
    with pytest.raises(InputError, match=message):
        study_of(swing(100), **keys)
