"""Noise on one axis whose scale depends on the state, against closed forms and quadrature."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import imdpbridge
from checkers.verifiers.lattice import value_iteration

LAWS = [
    ("norm", {}), ("laplace", {}), ("uniform", {}), ("expon", {}), ("gumbel_r", {}), ("t", {"df": 4}),
    ("triang", {"c": 0.3}), ("gamma", {"a": 0.5}), ("lognorm", {"s": 0.3}),
]  # fmt: skip
MEANS = ["{a} * x", "{a} * sin(3 * x)", "{a} * abs(x) - 0.3", "x + 0.1 * {a}"]
SCALES = [
    "{b} * abs(x)",
    "{b} * exp(x)",
    "{b} * (0.2 + x * x)",
    "{b} * sqrt(x + 1)",
    "{b} * max(x, 0)",
    "{b} * (2 + floor(x))",
]
NAMES = {"sin": np.sin, "exp": np.exp, "sqrt": np.sqrt, "max": np.maximum, "floor": np.floor}


def run(tmp_path, properties, text, budget):
    (tmp_path / "study.toml").write_text(
        f"property = {properties!r}\nabstraction = {{ budget = {budget}, start_runs = 0 }}\n{text}"
    )
    result = imdpbridge.run(tmp_path / "study.toml")
    return [result, *result.further]


def assert_known(start, truth, factor=1.05):
    assert start["lower"] <= truth <= start["upper"] <= factor * start["lower"]


class RandomSystem:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        numbers = {"a": round(rng.uniform(0.3, 1.1), 2), "b": round(rng.uniform(0.03, 0.25), 2)}
        self.mean, self.scale = rng.choice(MEANS).format(**numbers), SCALES[seed % len(SCALES)].format(**numbers)
        (name, shapes), self.edge = LAWS[seed % len(LAWS)], rng.choice(["absorbing", "unknown", "clip"])
        self.law, self.goal = getattr(stats, name)(**shapes), rng.choice([0.25, 0.5, 0.83])
        arguments = "".join(f", {key} = {value}" for key, value in shapes.items())
        domain = '{ range = [-1, 1], edge = "clip" }' if self.edge == "clip" else f"[-1, 1]\noutside = '{self.edge}'"
        self.text = f"""state.x = {domain}\ngrid.cells = 8\nregions.goal = {{ x = [{self.goal}, 1] }}
            system.model.next.x = "{self.mean}"
            system.model.noise.x = {{ distribution = "{name}", scale = "{self.scale}"{arguments} }}"""

    def beyond(self, points, places):
        """The chance of a step from each point to each place or past it."""
        mean, scale = (eval(one, NAMES | {"x": points[:, None]}) for one in (self.mean, self.scale))
        with np.errstate(over="ignore"):
            return self.law.sf((places - mean) / np.maximum(scale, 1e-200))

    def reaching(self, points, after_leaving, later=None):
        """The chance of the goal in one step, or in two if `later` has that in one. It is summed over small cells."""
        edges = np.linspace(-1, self.goal, 20_001 if later else 2)
        beyond = self.beyond(points, np.append(edges, 1))
        values = later((edges[:-1] + edges[1:]) / 2) if later else np.zeros(1)
        left, right = (values[0], 1) if self.edge == "clip" else (after_leaving, after_leaving)
        return -np.diff(beyond) @ np.append(values, 1) + left * (1 - beyond[:, 0]) + right * beyond[:, -1]


@pytest.mark.parametrize("seed", [2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 11))])
def test_random_systems_are_enclosed(tmp_path, seed):
    system = RandomSystem(seed)
    one, two = run(tmp_path, ['P=? [ X "goal" ]', 'P=? [ F<=2 "goal" ]'], system.text, 0.2)
    points = np.append(np.random.default_rng(seed).uniform(-1, 1, 2000), np.linspace(-1, 1, 129))
    (lower, upper), truth = one.at(points[:, None]), system.reaching(points, 0)
    assert one.sharpening["by"] == "tails"
    assert (lower <= truth + 1e-15).all() and (truth <= upper + 1e-15).all() and np.mean(upper - lower) < 0.01
    points = points[points < system.goal][::50]
    lower, upper = two.at(points[:, None])
    least, most = (
        system.reaching(points, value, lambda places: system.reaching(places, 0))
        for value in (0, system.edge == "unknown")
    )
    assert (lower <= least * (1 + 1e-4) + 1e-15).all() and (most * (1 - 1e-4) <= upper + 1e-15).all()
    assert np.mean(upper - lower - most + least) < 0.01


def test_a_costly_model_bounds_only_the_result(tmp_path, monkeypatch):
    monkeypatch.setattr(value_iteration, "_MOST_ENTRY_STEPS", 0)
    (result,) = run(tmp_path, ['P=? [ F<=1 "goal" ]'], (system := RandomSystem(20)).text, 0.05)
    points = np.linspace(-0.999, system.goal - 0.001, 200)
    (lower, upper), truth = result.at(points[:, None]), system.reaching(points, 0)
    assert (lower <= truth + 1e-15).all() and (truth <= upper + 1e-15).all()
    assert (result.imdp_lower <= result.lower).all() and (result.upper <= result.imdp_upper).all()


def growth_reaching(steps, deviation, level):
    """The chance that x' = x (1 + deviation z) gets from 1 to the level, by the midpoint rule in log x."""
    width = math.log(level) / 400.5
    places, moves = width * np.arange(-800, 401), width * np.arange(-200, 201)
    weights = width * np.exp(moves) * stats.norm.pdf(np.exp(moves), 1, deviation)
    at_once, values = ndtr((1 - level / np.exp(places)) / deviation), np.zeros(len(places))
    for _ in range(steps):
        values = at_once + np.correlate(values, weights, "same")
    return values[800]


@pytest.mark.slow
def test_a_rare_growth_over_many_steps_and_its_complement(tmp_path):
    text = """state.x = [0, 20]\ngrid.cells = 10\nstarts.a = { x = 1 }
        system.model = { next.x = "x", noise.x = { distribution = "norm", scale = "0.05 * x" } }"""
    reaches, stays = run(tmp_path, ["P=? [ F<=100 x>=19 ]", "P=? [ G<=100 x<19 ]"], text, 2)
    assert_known(reaches.starts["a"], truth := growth_reaching(100, 0.05, 19), 3)
    assert_known({"lower": 1 - stays.starts["a"]["upper"], "upper": 1 - stays.starts["a"]["lower"]}, truth, 3)


@pytest.mark.slow
def test_noise_that_is_not_centred_with_modes(tmp_path):
    """In log x the two steps are Gaussian, with the deviations 0.1 and 0.2."""
    text = """state = { x = [0, 4], on = { values = [0, 1] } }\ngrid.cells = 10\nstarts.a = { x = 1, on = 0 }
        system.model.next = { x = "0", on = "1 - on" }
        system.model.noise.x = { distribution = "lognorm", s = "0.1 + 0.1 * on", scale = "x" }"""
    (result,) = run(tmp_path, ["P=? [ X X x>=3.5 ]"], text, 5)
    assert_known(result.starts["a"], ndtr(-math.log(3.5) / math.sqrt(0.05)))


@pytest.mark.slow
def test_a_mixture_under_the_safer_of_two_actions(tmp_path):
    text = """state.x = [0.5, 2]\ngrid.cells = 10\nstarts.a = { x = 1 }\nsystem.actions = ["a", "b"]
        [[system.model]]\nweight = 0.25\nnext.x = "x"\ncovariance = 0.01
        [[system.model]]\nweight = 0.75\nnext.x = { a = "1.1 * x", b = "x" }
        noise.x = { distribution = "laplace", scale = "0.03 * x" }"""
    (result,) = run(tmp_path, ["Pmin=? [ X x>=1.6 ]"], text, 1)
    assert_known(result.starts["a"], 0.25 * ndtr(-6) + 0.75 * math.exp(-20) / 2)


@pytest.mark.slow
def test_a_rare_failure_with_no_step_bound(tmp_path):
    """Each step starts from 0. The scale is another below 0 only in the goal, where it no longer counts."""
    text = """state.x = [-1, 1]\ngrid.cells = 20\nstarts.a = { x = 0 }\nregions.goal = { x = [-1, -0.1] }
        outside = "absorbing"
        system.model = { next.x = "0", noise.x = { distribution = "norm", scale = "0.15 - min(x + 0.1, 0)" } }"""
    (result,) = run(tmp_path, ['P=? [ !"goal" U "outside" ]'], text, 2)
    lost, won = 2 * ndtr(-1 / 0.15), ndtr(-0.1 / 0.15) - ndtr(-1 / 0.15)
    assert_known(result.starts["a"], lost / (lost + won))


@pytest.mark.slow
def test_a_jump_of_the_scale_leaves_a_rare_event_its_digits(tmp_path):
    text = """state.x = [-2, 2]\ngrid.cells = 10\nstarts.a = { x = 0 }
        system.model = { next.x = "0", noise.x = { distribution = "norm", scale = "x < 0.05 ? 0.1 : 0.15" } }"""
    (result,) = run(tmp_path, ["P=? [ X X x>=1 ]"], text, 1)
    assert_known(result.starts["a"], ndtr(0.5) * ndtr(-10) + ndtr(-0.5) * ndtr(-1 / 0.15))
