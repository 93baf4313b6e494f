"""Probabilities near 0 and 1 at the starts, against closed forms and quadrature."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.special import ndtr

import imdpbridge
from abstraction.imdp.strategy import ties_of
from abstraction.kernel.distribution import Distribution
from abstraction.kernel.laws import Independent
from abstraction.kernel.tails import WithFarTails

ROOM = Path(__file__).parents[3] / "models" / "rare-room" / "study.toml"
LINE = "state.x = [-1, 1]\ngrid.cells = 20\nstarts.a = { x = 0 }\n"


def run(tmp_path, properties, text):
    (tmp_path / "study.toml").write_text(f"property = {properties!r}\noutside = 'absorbing'\n{text}")
    result = imdpbridge.run(tmp_path / "study.toml")
    return [result, *result.further]


def assert_known(start, truth, is_complement=False, within=0.05):
    lower, upper = (1 - start["upper"], 1 - start["lower"]) if is_complement else (start["lower"], start["upper"])
    assert lower <= truth <= upper <= (1 + within) * lower


def leaving(steps, deviation):
    """The probability that x' = x / 2 + noise leaves [-1, 1] from 0, by Gauss-Legendre quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(201)
    at_once = ndtr((nodes / 2 - 1) / deviation) + ndtr((-1 - nodes / 2) / deviation)
    moves, values = stats.norm.pdf(nodes, nodes[:, None] / 2, deviation) * weights, np.zeros(len(nodes))
    for _ in range(steps):
        values = at_once + moves @ values
    return values[100]


@pytest.mark.slow
def test_a_failure_its_complement_and_a_threshold(tmp_path):
    asked = ['P=? [ F<=10 "outside" ]', 'P=? [ G<=10 !"outside" ]', 'P<=1e-8 [ F<=10 "outside" ]']
    failure, success, threshold = run(tmp_path, asked, LINE + "system.model = { A = 0.5, covariance = 0.0196 }")
    assert_known(failure.starts["a"], leaving(10, 0.14))
    assert_known(success.starts["a"], leaving(10, 0.14), True)
    assert threshold.starts["a"]["verdict"] == "yes"


@pytest.mark.slow
def test_the_bounds_at_points_are_stored(tmp_path):
    (result,) = run(tmp_path, ['P=? [ F<=2 "outside" ]'], LINE + "system.model = { A = 0.5, covariance = 0.0196 }")
    result.save(tmp_path / "saved")
    lower, upper = imdpbridge.Result.load(tmp_path / "saved").at([[0.0]])
    assert_known({"lower": lower[0], "upper": upper[0]}, leaving(2, 0.14))


def test_a_threshold_is_sharpened_until_it_is_decided(tmp_path):
    model = 'system.model = { next.x = "0", noise.x = { distribution = "laplace", scale = 0.1 } }'
    sides = [f'P<={factor * math.exp(-10)} [ X "outside" ]' for factor in (0.99, 1.01)]
    assert [part.starts["a"]["verdict"] for part in run(tmp_path, sides, LINE + model)] == ["no", "yes"]


@pytest.mark.slow
def test_the_room():
    def mean(x):
        valve = 0.8 - 0.0120155 * x
        return (0.94 - 0.145 * valve) * x + 6.525 * valve - 0.9

    # The room never cools to 17. The trapezoidal rule on its tail is right to about 1e-5.
    places, noise = np.linspace(18, 23, 1001), np.linspace(0, 1, 4001)
    values = np.exp(-10 * (23 - mean(places)))
    for _ in range(4):
        room = (23 - mean(places))[:, None]
        later = np.exp(np.interp(mean(places)[:, None] + room * noise, places, np.log(values)) - 10 * room * noise)
        values = np.exp(-10 * room[:, 0]) + np.trapezoid(10 * room * later, noise)
    result = imdpbridge.run(ROOM)
    for name, place in (("warm", 20), ("cool", 19.5)):
        assert_known(result.starts[name], np.interp(place, places, values))


@pytest.mark.slow
@pytest.mark.parametrize("path", ['F "goal"', '!"never" U "goal"', 'F ("goal" & X true)', 'G !"goal"'])
def test_an_unbounded_success_is_known_by_its_complement(tmp_path, path):
    text = LINE + "regions = { goal = { x = [0.1, 1] }, never = { x = [-3, -2] } }\nabstraction.budget = 2\n"
    (result,) = run(tmp_path, [f"P=? [ {path} ]"], text + "system.model = { A = 0, covariance = 0.0225 }")
    lost, won = 2 * ndtr(-1 / 0.15), ndtr(-0.1 / 0.15) - ndtr(-1 / 0.15)
    assert_known(result.starts["a"], lost / (lost + won), is_complement=not path.startswith("G"), within=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arguments"), [("laplace", {"scale": 0.04}), ("logistic", {"scale": 0.03}), ("gumbel_r", {"scale": 0.05})]
)
def test_other_laws(tmp_path, name, arguments):
    noise = f'{{ distribution = "{name}", scale = {arguments["scale"]} }}'
    (result,) = run(
        tmp_path, ['P=? [ F<=3 "outside" ]'], LINE + f'system.model = {{ next.x = "0", noise.x = {noise} }}'
    )
    law = getattr(stats, name)(**arguments)
    assert_known(result.starts["a"], -math.expm1(3 * math.log1p(-law.cdf(-1) - law.sf(1))))


@pytest.mark.slow
def test_the_strategy_avoids_a_rare_failure(tmp_path):
    model = 'system.actions = ["a", "b"]\nsystem.model = { next.x = { a = "0.05", b = "0" }, covariance = 0.0196 }'
    (result,) = run(tmp_path, ['Pmin=? [ F<=3 "outside" ]'], LINE + model)
    assert_known(result.starts["a"], 6 * ndtr(-1 / 0.14))
    assert set(result.strategy.actions(0)[:20]) == {"b"}


@pytest.mark.slow
def test_correlated_noise(tmp_path):
    """The corner cuts a cell, so that the interval MDP cannot give the lower bound."""
    text = """state = { x = [-1, 1], y = [-1, 1] }\ngrid.cells = [3, 3]\nstarts.a = { x = 0, y = 0 }
        regions.corner = { x = [0.5, 1], y = [0.5, 1] }\nabstraction.budget = 1
        system.model = { A = [[0, 0], [0, 0]], covariance = [[0.01, 0.005], [0.005, 0.01]] }"""
    (result,) = run(tmp_path, ['P=? [ X "corner" ]'], text)
    spread = math.sqrt(0.0075)

    def density(x):
        return stats.norm.pdf(x, 0, 0.1) * (ndtr((x / 2 - 0.5) / spread) - ndtr((x / 2 - 1) / spread))

    assert 0 < result.starts["a"]["lower"] <= quad(density, 0.5, 1, epsabs=0)[0] <= result.starts["a"]["upper"]
    assert result.sharpening["by"] == "tails"


@pytest.mark.parametrize(
    ("name", "shapes"), [("expon", {}), ("triang", {"c": 0.3}), ("gamma", {"a": 0.5}), ("t", {"df": 5})]
)
def test_each_mass_is_within_its_error(name, shapes):
    law = WithFarTails.of(Independent((Distribution(name, tuple(shapes.items())),)))
    ((places, masses, doubt),), frozen = law.parts(np.array([4.0])), getattr(stats, name)(**shapes)
    half = (places[1, 0] - places[0, 0]) / 2
    for at in np.linspace(1, len(masses) - 2, 9).astype(int):
        ends = places[at, 0] - half, places[at, 0] + half
        exact = quad(frozen.pdf, *ends, epsabs=0, epsrel=1e-13, points=[0.3] if ends[0] < 0.3 < ends[1] else None)[0]
        assert abs(masses[at] - exact) <= doubt.chances[at] + 1e-12 * exact
    assert frozen.cdf(law.span[0, 0]) + frozen.sf(law.span[1, 0]) <= law.missed


def test_weights_that_fall_short_of_one_leave_a_sure_event_sure(tmp_path):
    """In doubles they sum to 1 - 1.1e-16. From b, the chance of staying is below the least double."""
    parts = "".join(
        f'[[system.model]]\nweight = {weight}\nnext.x = "x > 0.5 ? 9 : 0"\ncovariance = 0.0196\n'
        for weight in (0.7, 0.2, 0.1)
    )
    text = LINE + "starts.b = { x = 0.9 }\nabstraction = { budget = 0.1, start_runs = 0 }\n" + parts
    leaves, stays = run(tmp_path, ['P=? [ X "outside" ]', 'P=? [ G<=1 !"outside" ]'], text)
    assert leaves.sharpening["by"] == stays.sharpening["by"] == "tails"
    assert leaves.starts["b"]["upper"] == 1 and stays.starts["b"]["lower"] == 0


def test_actions_with_different_tiny_risks_are_not_tied(tmp_path):
    """Under a the risk is 5.5e-9, and under b 9.1e-13. In the last cell it is 0.5 under both."""
    text = """system.actions = ["a", "b"]\nabstraction = { budget = 0.1, start_runs = 0 }
        system.model = { next.x = { a = "x >= 0.9 ? 1 : 0.2", b = "x >= 0.9 ? 1 : 0" }, covariance = 0.0196 }"""
    (result,) = run(tmp_path, ['Pmin=? [ X "outside" ]'], LINE + text)
    ties = ties_of(result.strategy)[0, :20]
    assert ties[19] and not ties[:18].any()


@pytest.mark.slow
def test_a_settled_start_does_not_end_the_search_for_another(tmp_path):
    """After two steps the deviation is 0.002, so b ends 7 of those below 0.5. A coarse lattice settles only a."""
    text = """state.x = [-2.5, 2.5]\ngrid.cells = 20\nstarts = { a = { x = 0 }, b = { x = 1.944 } }
        system.model = { A = 0.5, covariance = 3.2e-6 }\nabstraction = { budget = 0.3, start_runs = 0 }"""
    (result,) = run(tmp_path, ["P=? [ X X x>=0.5 ]"], text)
    assert_known(result.starts["b"], ndtr(-7), within=9)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_mean_whose_square_overflows_gets_its_bounds_under_gaussian_noise(tmp_path):
    model = '[system.model]\nnext.x = "exp(400 * x)"\ncovariance = 1.21'
    (result,) = run(tmp_path, ["P=? [ X x>=0.9 ]"], f"{LINE}abstraction.budget = 0.1\n{model}")
    assert result.starts["a"]["lower"] <= ndtr(0.1 / 1.1) <= result.starts["a"]["upper"]


@pytest.mark.parametrize("mean", ['next.x = "exp(400 * x)"', 'next.x = "exp(50 * x)"', 'next.x = "1"\nerror.x = "1e7"'])
def test_a_mean_whose_error_dwarfs_the_domain_gets_its_bounds_within_memory(tmp_path, mean):
    model = f'[system.model]\n{mean}\nnoise.x = {{ distribution = "norm", scale = 1.1 }}'
    (result,) = run(tmp_path, ["P=? [ X x>=0.9 ]"], f"{LINE}abstraction.budget = 0.1\n{model}")
    assert result.starts["a"]["lower"] <= ndtr(0.1 / 1.1) <= result.starts["a"]["upper"]
