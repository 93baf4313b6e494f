"""A run on a log tests its assumptions and its own answer."""

import numpy as np
import pytest
import recordings
import truth
from scipy.signal import lfilter

from abstraction.logs.diagnosis import examine
from abstraction.logs.read import read_log
from abstraction.space.modes import Modes
from imdpbridge import Study, build, run

STEPS = 4000
KEYS = {"state": {"x": [-4, 4]}, "grid": {"cells": 40}, "regions": {"high": {"x": [1, np.inf]}}}


def noise(seed=0):
    return 0.4 * np.random.default_rng(seed).standard_normal(STEPS)


def driven(pushes, *coefficients):
    """Each push acts on the step that starts in its row."""
    return lfilter([0, 1], [1, *(-np.array(coefficients))], pushes)


def run_on(data, formula='P=? [ F<=3 "high" ]', **keys):
    return run(Study(**KEYS | keys, property=formula, system={"data": data}), checker="bundled")


COIN = np.random.default_rng(1).integers(2, size=STEPS)
FAULTS = {
    "memory": {"x": driven(0.4 * noise(), 1.6, -0.7)},
    "drifts over time": {"x": driven(noise() + np.linspace(-0.3, 0.3, STEPS), 0.7)},
    "ignored input: 'valve'": {"x": driven(noise() + COIN - 0.5, 0.6), "valve": COIN, "hum": noise(2)},
}


@pytest.mark.slow
@pytest.mark.parametrize("cause", FAULTS)
def test_a_broken_assumption_is_named_and_withdraws_the_guarantee(cause):
    result = run_on(FAULTS[cause], abstraction={"history": 0} if cause == "memory" else {})
    told = " ".join(text for text in result.warnings if text.endswith("The result has no guarantee."))
    assert result.guarantee == "estimate" and cause in told
    assert cause != "memory" or ('previous = "x"' in told and "drifts" not in told)


def test_noise_that_grows_over_time_or_comes_in_bursts_is_found():
    growing, bursts = noise() * np.linspace(0.7, 1.3, STEPS), noise()
    for step in range(1, STEPS):
        bursts[step] *= np.sqrt(0.5 + 3 * bursts[step - 1] ** 2)
    for pushes, cause in ((growing, "drift"), (bursts, "memory")):
        first = examine(read_log(driven(pushes, 0.7), ["x"], None), Modes(("x",), {}), np.array([[-4, 4]]))[0]
        assert first.is_clear and first.cause == cause


def test_a_right_log_keeps_its_guarantee_and_says_what_was_tested():
    x = driven(noise(), 0.7)
    result = run_on({"x": x, "hum": noise(2), "x squared": x**2, "reward": np.roll(x, -1)})
    assert result.guarantee == "asymptotic"
    tests = ["memory", "drift", "input", "frequencies", "held-out frequencies"]
    assert result.details["log"]["tests"] == dict.fromkeys(tests, True)


def test_bounds_that_the_frequencies_contradict_lose_their_guarantee():
    data = driven(noise(), 0.7)
    result = run_on(data, abstraction={"mean": "none", "bandwidth": [2.0, 0.05]})
    assert result.guarantee == "estimate" and not result.details["log"]["tests"]["frequencies"]
    assert any("The log contradicts the bounds" in text for text in result.warnings)


@pytest.mark.slow
def test_episodes_that_end_in_the_goal_contradict_nothing():
    x = driven(noise(), 0.7)
    kept = np.append(True, (x[:-1] < 1) | (x[1:] < 1))
    episodes = np.cumsum(np.append(0, x[:-1] >= 1))
    assert run_on({"x": x[kept], "episode": episodes[kept]}, 'P=? [ F<=20 "high" ]').guarantee == "asymptotic"


@pytest.mark.slow
def test_the_best_strategy_may_beat_the_one_that_was_logged():
    data = {"x": driven(noise() + COIN - 0.5, 0.6), "action": COIN}
    best, worst = (run_on(data, f'P{direction}=? [ F<=3 "high" ]') for direction in ("max", "min"))
    assert best.guarantee == worst.guarantee == "asymptotic"
    x = data["x"]
    starts = np.flatnonzero(np.abs(x[:-3]) < 0.2)
    logged = np.mean([(x[row : row + 4] >= 1).any() for row in starts])
    assert worst.at(x[starts])[1].max() < logged < best.at(x[starts])[0].min()


def test_a_choice_among_one_action_names_the_likely_inputs(caplog):
    data = {"x": driven(noise() + COIN - 0.5, 0.6), "valve": COIN, "u2": noise(3), "hum": noise(2)}
    build(Study(**KEYS, property='Pmax=? [ F<=3 "high" ]', system={"data": data}))
    assert "a single action. These columns look like inputs: 'valve', 'u2'." in caplog.text


@pytest.mark.slow
def test_markov_logs_seldom_raise_an_alarm():
    rng, runs, logs = np.random.default_rng(0), 25, []
    for case in (truth.JUMP, truth.HEAVY_TAILS, truth.GROWING_NOISE, truth.RELAY):
        rows = [np.full((runs, len(case.domain)), 0.5)]
        for _ in range(600):
            rows.append(case.step(rows[-1], None, rng))
        logs += list(np.swapaxes(rows, 0, 1))
    for case in (recordings.RAIN, recordings.HEAPED):
        logs += list(case.runs(runs, 600, rng).T[..., None])
    alarms = 0
    for states in logs:
        axes = list("ab"[: states.shape[1]])
        findings = examine(read_log(states, axes, None), Modes(tuple(axes), {}), np.array([[-99, 99]] * len(axes)))
        alarms += any(finding.is_clear for finding in findings)
    assert alarms <= len(logs) // 100


def test_runs_that_were_taken_for_one_are_noticed():
    runs = [driven(noise(seed)[:30], 0.95) for seed in range(200)]
    data = {"time": np.arange(6000), "x": np.concatenate(runs), "Charge": np.repeat(np.arange(200), 30)}
    first = examine(read_log(data, ["x"], None), Modes(("x",), {}), np.array([[-4, 4]]))[0]
    assert first.is_clear and first.name == "Charge"
