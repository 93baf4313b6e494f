"""Averages and discounted rewards in studies, against quadrature, eigenvectors and closed forms."""

import numpy as np
import pytest
from averages import PUSHES, Line
from conftest import slow_except
from hybrids import THERMOSTAT
from scipy.stats import norm

from imdpbridge import InputError, Result, Study, compare, example, run

slow = pytest.mark.slow


def parts(result):
    return result, *result.further


def holds(part, start, truth, width):
    lower, upper = part.starts[start]["lower"], part.starts[start]["upper"]
    return lower <= truth <= upper < lower + width


def widest(line, method="model", **abstraction):
    """The greatest width of any of the line's questions, all of which must hold the truth."""
    questions = line.questions()
    result = run(Study(**line.keys(list(questions), method, **abstraction)), workers=1)
    judged = [line.judged(part, *asked) for part, asked in zip(parts(result), questions.values(), strict=True)]
    assert all(is_right for is_right, _ in judged) and result.guarantee != "estimate" and not result.warnings
    return max(width for _, width in judged)


@slow
@pytest.mark.parametrize(
    ("seed", "edge", "noise"), [(0, "clip", "norm"), (1, "wrap", "logistic"), (2, "leave", "norm")]
)
def test_stated_dynamics_are_held_within_a_hundredth(seed, edge, noise):
    assert widest(Line(seed, edge, noise), budget=0.1) <= 0.01


@slow
def test_additive_noise_holds_them_within_a_twentieth():
    assert widest(Line(3), "additive", samples=200_000) <= 0.05


@slow
def test_an_estimate_holds_them():
    assert widest(Line(3), "npe", samples=2000, budget=0.5, bootstrap=20) < 1


def autoregression(formulas, edge="clip", reach=6, **keys):
    """x' = x / 2 + w, with the stationary variance 1/3."""
    stated = {
        "property": formulas,
        "state": {"x": {"range": [-reach, reach], "edge": edge}},
        "grid": {"cells": 12},
        "starts": {"one": {"x": 1}},
        "rewards": {"square": "x^2"},
        "system": {"model": {"A": 0.5, "covariance": 0.25}},
        "abstraction": {"budget": 0.2, "start_runs": 0},
    }
    return Study(**stated | keys)


@slow
def test_a_linear_gaussian_system_has_its_closed_forms():
    share, mean, discounted = parts(run(autoregression(["S=? [ x>0.4 ]", "R=? [ S ]", "R=? [ Cdiscount=0.8 ]"])))
    assert holds(share, "one", norm.sf(0.4 * np.sqrt(3)), 0.01) and holds(mean, "one", 1 / 3, 0.01 * 36)
    assert holds(discounted, "one", 1 / 3 / 0.2 + (1 - 1 / 3) / (1 - 0.8 / 4), 0.01 * 36)


@slow
def test_thresholds_nest_and_are_asked_of_a_saved_result(tmp_path):
    run(autoregression("S>=0.6 [ x>0 ]", abstraction={"budget": 0.1, "start_runs": 10}), out=tmp_path)
    saved = Result.load(tmp_path)
    assert set(saved.verdict) == {"no"} and "simulated" not in saved.starts["one"]
    # The next state is above 0 with a chance of 0.7 or more from this state on.
    assert holds(saved.ask("S=? [ P>=0.7 [ X x>0 ] ]"), "one", norm.sf(norm.ppf(0.7) * np.sqrt(3)), 0.1)


def thermostat_shares():
    """The stationary distribution by mode and bin, as an eigenvector."""
    x, edges = THERMOSTAT.points[2::5], np.concatenate([[-np.inf], THERMOSTAT.edges[5:-1:5], [np.inf]])
    blocks = [
        [weight[:, None] * np.diff(norm.cdf(edges, mean[:, None], scale)) for weight, _, mean, scale in outcomes]
        for outcomes in (THERMOSTAT.outcomes(x, mode) for mode in (0, 1))
    ]
    values, vectors = np.linalg.eig(np.block(blocks).T)
    shares = vectors[:, values.real.argmax()].real
    return x, (shares / shares.sum()).reshape(2, -1)


@slow
def test_the_thermostat_says_that_it_leaves_and_the_advice_works():
    formulas = ['S=? [ "comfortable" ]', 'R{"energy"}=? [ S ]']
    keys = {"property": formulas, "rewards": {"energy": "heater"}, "abstraction": {"budget": 0.3}}
    study = Study.load(example("thermostat")).updated(**keys)
    left = run(study)
    assert left.upper.max() == 0 and 'edge = "clip"' in left.width["advice"]
    assert [warning.startswith("Every run leaves") for warning in left.warnings] == [True, True]
    state = {"temp": {"range": [18, 22], "edge": "clip"}, "heater": {"values": ["off", "on"]}}
    share, energy = parts(run(study.updated(state=state)))
    x, shares = thermostat_shares()
    # The bins cost the eigenvector its fourth digit.
    for part, truth in ((share, shares[:, abs(x - 20) <= 1].sum()), (energy, shares[1].sum())):
        assert truth - 1e-3 <= part.lower.min() <= part.upper.max() <= truth + 1e-3 and not part.warnings


@slow
def test_beyond_the_domain_a_discounted_reward_counts_both_ways():
    asked = ['R{"near"}=? [ Cdiscount=0.8 ]', 'R{"square"}=? [ Cdiscount=0.8 ]', "S=? [ x>0 ]"]
    rewards = {"near": "max(1 - x^2, -3)", "square": "x^2"}
    near, square, share = parts(run(autoregression(asked, "leave", 1.5, rewards=rewards, abstraction={"budget": 0.1})))
    x = np.linspace(-5, 5, 501)
    rows = norm.pdf(x, x[:, None] / 2, 0.5) * (x[1] - x[0])
    assert holds(near, "one", np.linalg.solve(np.eye(len(x)) - 0.8 * rows, np.maximum(1 - x**2, -3))[300], 20)
    assert near.starts["one"]["upper"] - near.starts["one"]["lower"] > 0.8**2 * 4 / 0.2 * norm.sf(2)
    assert np.isinf(square.upper).all() and "unbounded beyond" in square.width["advice"]
    assert (share.lower.max(), share.upper.min()) == (0, 1)


@slow
def test_each_recurrent_class_keeps_the_bounds_of_the_model():
    """In either well the mean is 2 u from 1 or -1."""
    noise = {"x": {"distribution": "uniform", "loc": -0.1, "scale": 0.2}}
    model = {"next": {"x": "(x + max(-1, min(1, 3 * x))) / 2 + u"}, "noise": noise}
    keys = {"rewards": {"r": "x"}, "grid": {"cells": 40}, "starts": {"left": {"x": -1}, "right": {"x": 1}}}
    result = run(
        autoregression("Rmax=? [ S ]", reach=2, system={"inputs": {"u": [-0.05, 0.05]}, "model": model}, **keys)
    )
    assert holds(result, "left", -0.9, 0.25) and holds(result, "right", 1.1, 0.25)
    assert (result.lower >= result.imdp_lower).all() and (result.upper <= result.imdp_upper).all()


@slow
def test_ranges_of_constants_make_a_game():
    """The average of x is twice the constant push."""
    system = {"inputs": {"u": [-0.2, 0.2]}, "model": {"next": {"x": "x / 2 + u + wind"}, "covariance": 0.25}}
    keys = {"system": system, "constants": {"wind": [-0.1, 0.1]}, "rewards": {"r": "x"}}
    worst, best, both = parts(run(autoregression(["Rmaxmin=? [ S ]", "Rmaxmax=? [ S ]", "Rmax=? [ S ]"], **keys)))
    assert holds(worst, "one", 0.2, 0.12) and holds(best, "one", 0.6, 0.12)
    assert holds(both, "one", 0.2, 0.52) and holds(both, "one", 0.6, 0.52)


def on_log(echo):
    rng, x = np.random.default_rng(0), [0.0, 0.0]
    for _ in range(3000):
        x.append(np.clip(x[-1] / 2 + echo * x[-2] + 0.5 * rng.normal(), -1.2, 1.2))
    keys = {"system": {"data": {"x": np.array(x)}}, "rewards": {"r": "x"}, "starts": {"zero": {"x": 0}}}
    abstraction = {"method": "npe", "budget": 0.5, "bootstrap": 20}
    return autoregression(["S=? [ x>0 ]", "R=? [ Cdiscount=0.8 ]"], reach=1.2, abstraction=abstraction, **keys)


@slow
def test_a_log_raises_no_alarm_and_one_with_memory_is_refused():
    share, discounted = parts(run(on_log(0)))
    assert holds(share, "zero", 0.5, 0.2) and holds(discounted, "zero", 0, 1.2)
    assert share.guarantee == "asymptotic" and not share.warnings and "observed" not in share.starts["zero"]
    with pytest.raises(InputError, match="cannot be answered with the log's history"):
        run(on_log(-0.6))


@pytest.mark.parametrize(("formula", "cells"), slow_except([("Rmin=? [ S ]", 0), ("Rmin=? [ Cdiscount=0.6 ]", 16)]))
def test_compare_tests_a_discounted_reward_and_no_average(formula, cells):
    line = Line(0)
    keys = line.keys(formula, budget=0.2, bootstrap=20, samples={"npe": 500, "additive": 5000, "empirical": 5000})
    keys["system"] |= {"simulator": line.step, "actions": list(PUSHES)}
    comparison = compare(Study(**keys, lipschitz={"variation": 2.5}), runs=20, workers=1)
    assert comparison.ok and [about["cells_tested"] for about in comparison.methods.values()] == [cells] * 4


@slow
def test_fresh_runs_catch_a_wrong_discounted_reward():
    line = Line(0)
    keys = line.keys("Rmin=? [ Cdiscount=0.6 ]", budget=0.05)
    keys["system"] |= {"simulator": lambda x, action, rng: line.step(x, action, rng) + 0.5, "actions": list(PUSHES)}
    result = run(Study(**keys), workers=1)
    assert result.guarantee == "estimate" and "Simulation contradicts" in result.warnings[0]


@slow
def test_each_recurrent_class_of_an_estimate_has_its_own_sampling_error():
    """No run changes its mode, and the share is 1/2 in one and surely 1 in the other. With one action, Smax is S."""

    def step(x, action, rng):
        return np.column_stack([rng.normal(0, 1, len(x)), x[:, 1]])

    keys = {
        "state": {"x": {"range": [-3, 3], "edge": "clip"}, "m": {"values": [0, 1]}},
        "grid": {"cells": 2},
        "starts": {"even": {"x": 0, "m": 0}},
        "system": {"simulator": step},
        "abstraction": {"method": "npe", "samples": 200, "bootstrap": 20, "budget": 0.1, "start_runs": 0},
    }
    best, plain = parts(run(autoregression(["Smax=? [ x>0 | m=1 ]", "S=? [ x>0 | m=1 ]"], **keys), workers=1))
    assert 0 < plain.lower.min() < 0.5 and best.lower == pytest.approx(plain.lower, abs=0.01)


@slow
def test_large_rewards_are_held_with_no_false_warning():
    asked = [f'R{{"{name}"}}=? [ Cdiscount=0.99 ]' for name in ("large", "huge")]
    rewards, truth = {"large": "1e4 * (1 + x^2)", "huge": "1e300 * (1 + x^2)"}, 400 / 3 + 2 / 3 / (1 - 0.99 / 4)
    large, huge = (run(autoregression(one, rewards=rewards)) for one in asked)
    assert holds(large, "one", 1e4 * truth, 1e4) and not large.warnings
    assert holds(huge, "one", 1e300 * truth, 1e303) and "overflow" in huge.sharpening["reason"]


@slow
def test_a_figure_says_how_a_reward_is_counted():
    asked = ["R=? [ S ]", "R>=1 [ Cdiscount=0.5 ]", "R=? [ C<=2 ]"]
    result = run(autoregression(asked, abstraction={"sharpen": False, "start_runs": 0}))
    labels = [part.figure().axes[0].get_ylabel() for part in parts(result)]
    assert labels == ["expected square per step", "expected discounted square", "expected square"]


@slow
def test_additive_takes_equations_that_switch():
    abstraction = {"method": "additive", "samples": 20_000, "budget": 0.1, "start_runs": 0}
    result = run(Study.load(example("thermostat-long-run")).updated(abstraction=abstraction), workers=1)
    x, shares = thermostat_shares()
    assert holds(result, "morning", shares[:, abs(x - 20) <= 1].sum(), 0.1) and result.guarantee != "estimate"


@slow
def test_without_noise_no_tail_joins_two_classes_or_leaves():
    """Runs settle at 1.25 or at -1.25, on the side where they start."""
    model = {"next": {"x": "x / 5 + (x >= 0 ? 1 : -1)"}, "covariance": 0}
    result = run(autoregression("S=? [ x>=0 ]", "leave", 3, system={"model": model}))
    assert result.lower.tolist() == result.upper.tolist() == [0] * 6 + [1] * 6 and not result.warnings
