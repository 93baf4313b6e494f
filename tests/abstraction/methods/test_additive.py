"""The method `additive` on simulators, against quadrature, closed forms and simulation."""

import re
import tracemalloc
from dataclasses import replace

import mechanisms
import numpy as np
import pytest
import truth
from conftest import needs_storm, slow_except
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import imdpbridge
from abstraction.operators.multilinear.sampled import SampledMultilinear
from imdpbridge import InputError, Study


def run(keys, samples=20_000, seed=0, **tables):
    abstraction = {"method": "additive", "samples": samples, "budget": 0.3, "start_runs": 0}
    study = Study(**keys | tables | {"abstraction": abstraction | tables.get("abstraction", {})})
    return imdpbridge.run(study, seed=seed, checker="bundled", workers=1)


def on_line(step, path="F<=3 x>=1", query="P", **system):
    keys = {"state": {"x": [-2, 2]}, "grid": {"cells": 20}, "starts": {"origin": {"x": 0}}}
    return keys | {"property": f"{query}=? [ {path} ]", "system": {"simulator": step} | system}


def plain(x, action, rng):
    return 0.5 * x + 0.5 * rng.standard_normal(x.shape)


def assert_holds(case, result):
    points = np.random.default_rng(0).uniform(*np.transpose(case.domain), (300, len(case.domain)))
    (lower, upper), true = result.at(points), case.probability(points)
    assert (lower <= true + 1e-6).all() and (true <= upper + 1e-6).all()
    least, most = truth.true_range(case, result.grid)
    assert (result.imdp_lower <= least + 1e-6).all() and (most <= result.imdp_upper + 1e-6).all()
    if result.strategy and case.actions != (None,):
        assert (lower <= case.probability(points, result.strategy) + 1e-6).all()
    return (upper - lower).mean()


CASES = [
    "LINEAR",
    "SWITCHED",
    "TWO_MODES",
    "NONLINEAR",
    "JUMP",
    "CORNER",
    "HEAVY_TAILS",
    "SKEWED",
    "CUSP",
    "UNBOUNDED",
]


@pytest.mark.parametrize("name", slow_except(CASES, "SWITCHED", "TWO_MODES", "JUMP", "HEAVY_TAILS", "UNBOUNDED"))
def test_the_bounds_hold_the_truth_and_narrow_with_the_samples(name):
    case = getattr(truth, name)
    few, many = (
        assert_holds(case, run(case.keys(20 // len(case.domain) ** 2), samples)) for samples in (1000, 100_000)
    )
    # The margins fall at least as the root of the samples, and the lattice adds a little.
    assert many < few / 5


def test_a_mean_that_jumps_across_a_line():
    assert assert_holds(truth.RELAY, run(truth.RELAY.keys(10), 100_000)) < assert_holds(
        truth.RELAY, run(truth.RELAY.keys(10), 1000)
    )


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(["flat", "staged"]))
def test_random_systems_on_a_line(seed, form):
    rng = np.random.default_rng(seed)
    noise = [stats.t(2, 0, 0.3), stats.gumbel_l(0.2, 0.3), stats.logistic(0, 0.2), stats.cauchy(0, 0.3)][seed % 4]
    gain, ripple, edge = rng.uniform(-1.2, 1.2), rng.uniform(0, 0.3), rng.uniform(0, 1.5)
    case = truth.on_line(
        [-2, 2], [edge, 2], [-2, -edge - 0.1], 4, lambda x: gain * x + ripple * np.sin(3 * x), noise, 0.1
    )
    stated = [{}, {"slope": abs(gain) + 3 * ripple}, {"curvature": 9 * ripple}][seed % 3]
    result = run(case.keys(int(rng.integers(3, 40))), 5000, seed, lipschitz=stated, abstraction={"form": form})
    assert_holds(case, result)
    assert result.guarantee == result.model.guarantee == ("confidence" if stated else "asymptotic")


@pytest.mark.parametrize(
    "name", slow_except(["PHASE", "TANK", "CART", "STICKING", "BALANCED"], "PHASE", "TANK", "CART")
)
def test_simulators_that_wrap_clip_or_leave_an_axis_without_noise(name):
    mechanism = getattr(mechanisms, name)
    points, result = (
        mechanism.points(12),
        run(mechanism.keys(), 200_000, abstraction={"budget": 10 if name == "BALANCED" else 1}),
    )
    (lower, upper), (least, most) = result.at(points), mechanism.truth(points)
    assert (lower <= most).all() and (least <= upper).all()
    assert np.median(upper - lower) < 0.1


def test_a_mean_far_beyond_an_end_that_the_simulator_clips():
    def step(x, action, rng):
        return (2.5 * x + 0.2 * rng.standard_normal(x.shape)).clip(-2, 2)

    points = np.linspace(-2, 2, 81)
    keys = on_line(step, "X x>=1.9") | {"state": {"x": {"range": [-2, 2], "edge": "clip"}}}
    lower, upper = run(keys, 100_000, lipschitz={"slope": 2.5}).at(points)
    true = stats.norm.sf(1.9, 2.5 * points, 0.2)
    assert (lower <= true).all() and (true <= upper).all() and lower[-1] > 0.95


@pytest.mark.parametrize(("path", "true"), [("X x>=1", 0.25), ("X x>1", 0), ("X x<=0", 0.75), ("X x<0", 0.25)])
def test_noise_that_lands_exactly_on_an_edge(path, true):
    def step(x, action, rng):
        return x + rng.integers(0, 2, x.shape) - rng.integers(0, 2, x.shape)

    start = run(on_line(step, path)).starts["origin"]
    assert start["lower"] <= true <= start["upper"]


def test_a_reset_with_no_noise_is_exact():
    def step(x, action, rng):
        return np.column_stack([plain(x, action, rng)[:, 0], np.ones(len(x))])

    keys = on_line(step, "X (y>=1 & x>=0)") | {
        "state": {"x": [-4, 4], "y": [0, 2]},
        "starts": {"origin": {"x": 0, "y": 0}},
    }
    start = run(keys).starts["origin"]
    assert 0.4 < start["lower"] <= 0.5 <= start["upper"] < 0.6


def test_a_simulator_with_no_noise_or_in_single_precision():
    assert run(on_line(lambda x, action, rng: x + 0.4)).starts["origin"]["lower"] > 0.98
    start = run(on_line(lambda *given: plain(*given).astype(np.float32), "X x>=0")).starts["origin"]
    assert 0.4 < start["lower"] <= 0.5 - stats.norm.sf(4) <= start["upper"] < 0.6


def test_noise_that_differs_by_action_is_sampled_for_each():
    def step(x, action, rng):
        return x + {"calm": 0.2, "still": 0.2, "wild": 1}[action] * rng.standard_normal(x.shape)

    result = run(on_line(step, "X x>=1", "Pmax", actions=["calm", "still", "wild"]))
    assert result.starts["origin"]["lower"] <= stats.norm.sf(1) - stats.norm.sf(2) <= result.starts["origin"]["upper"]
    assert result.details["samples"] == 2 * 20_000 and result.strategy.control([0.0], 0) == "wild"


def test_nested_operators():
    def step(x, action, rng):
        return plain(x, action, rng) + float(action)

    keys = on_line(step, "X (x>=-1 & Pmin>=0.5 [ X x>=0 ])", "Pmax", actions=["0", "0.25"])
    # The inner operator must hold for the worse action, which is 0, and so it does from just above 0.
    edge = 2 * 0.5 * stats.norm.ppf(0.5 + stats.norm.sf(4))
    true, start = stats.norm.cdf(2, 0.25, 0.5) - stats.norm.cdf(edge, 0.25, 0.5), run(keys, 100_000).starts["origin"]
    assert true - 0.1 < start["lower"] <= true <= start["upper"] < true + 0.1


@pytest.mark.slow
def test_a_strategy_is_not_bounded_on_the_draws_that_chose_it(monkeypatch):
    """All actions are worth 1/2, and with the margins taken away the luckiest of them shows."""

    def step(x, action, rng):
        return rng.standard_normal((len(x), 30))[:, int(action)]

    def excess():
        keys = on_line(step, "X x>=0", "Pmax", actions=list(map(str, range(30)))) | {"state": {"x": [-8, 8]}}
        lowers = [run(keys, 1000, seed, abstraction={"budget": 0.01}).starts["origin"]["lower"] for seed in range(4)]
        return (np.mean(lowers) - 0.5) / (0.5 / np.sqrt(900 * 4))

    def without_margins(self, on):
        return self._operator(on, self.kernel.sampling.plain, False)

    monkeypatch.setattr(SampledMultilinear, "_prepare", without_margins)
    assert excess() < 3
    level = SampledMultilinear.level
    monkeypatch.setattr(SampledMultilinear, "level", lambda *given: (one := level(*given)) and replace(one, pilot=None))
    assert excess() > 3


def _only_in_a_corner(x, action, rng):
    return 0.5 * x + np.where(x > 1.9, 0.6, 0.5) * rng.standard_normal(x.shape)


def _only_with_one_action(x, action, rng):
    return 0.5 * x + (1 + 0.01 * x * (action == "b")) * rng.standard_normal(x.shape)


def _modes_by_state(x, action, rng):
    return plain(x, action, rng) + (rng.random(x.shape) < 0.5 + 0.1 * x)


def _rare_reset(x, action, rng):
    return np.where(rng.random(x.shape) < 2e-4, 0, plain(x, action, rng))


@pytest.mark.parametrize(
    ("step", "place"),
    [
        (_only_in_a_corner, r"\[(1\.9\d*|2)\]"),
        (_only_with_one_action, "with action 'b'"),
        (_modes_by_state, "at state"),
        (_rare_reset, "at state"),
        (lambda *given: np.tanh(plain(*given)), "at state"),
        (lambda *given: plain(*given).round(2), "at state"),
        (lambda x, action, rng: plain(x, action, np.random.default_rng()), "from the rng"),
    ],
)
def test_a_simulator_that_is_not_additive_is_refused(step, place):
    with pytest.raises(InputError, match=rf'{place}.*Take method = "npe"'):
        run(on_line(step, query="Pmax", actions=["a", "b"]), 100_000)


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"slope": 0.49}, "has slope 0.5 along axis 1, above the stated 0.49"),
        ({"slope": 2, "curvature": 0}, "has curvature"),
        ({"slope": -1}, "lipschitz.slope bounds absolute values"),
        ({"slope": [1, 2]}, "lipschitz.slope must be 1 x 1"),
    ],
)
def test_a_wrong_bound_on_the_mean_is_refused(stated, message):
    with pytest.raises(InputError, match=re.escape(message)):
        run(on_line(lambda x, action, rng: plain(np.abs(x), action, rng)), lipschitz=stated)


def test_it_takes_no_log():
    with pytest.raises(
        InputError, match=r'needs a stated mean with recorded noise or a simulator.*"empirical" or "npe"'
    ):
        run(on_line(plain) | {"system": {"data": np.random.default_rng(0).standard_normal(200)}})


@pytest.mark.parametrize(("step", "is_advised"), [(plain, True), (truth.GROWING_NOISE.step, False)])
def test_npe_says_when_the_simulator_would_pass(step, is_advised):
    result = run(on_line(step), 500, abstraction={"method": "npe", "bootstrap": 0})
    assert ('method = "additive"' in result.width["advice"]) == is_advised


@needs_storm
@pytest.mark.parametrize("form", ["flat", "staged"])
def test_storms_own_values_are_bounds(form):
    case = truth.TWO_MODES
    study = Study(
        **case.keys(200), abstraction={"method": "additive", "samples": 1e5, "form": form}, lipschitz={"slope": 0.6}
    )
    checked = imdpbridge.check(imdpbridge.build(study), case.keys(200)["property"], checker="storm")
    least, most = truth.true_range(case, checked.grid)
    lower, upper = checked.lower[:200], checked.upper[:200]
    assert (lower <= least).all() and (most <= upper).all() and checked.guarantee == "confidence"
    assert (upper - lower).mean() < 0.3


@pytest.mark.slow
def test_the_draws_are_not_kept():
    study = Study(**truth.LINEAR.keys(5), abstraction={"method": "additive", "samples": 4e7})
    tracemalloc.start()
    imdpbridge.build(study, workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # Four tables of the most strips that there can be. The draws would take five times that.
    assert peak < 4 * 4 * 2**23
