"""Rewards and LTL on systems of one axis, against quadrature and against runs of the strategy."""

import json

import numpy as np
import pytest
from conftest import slow_except
from scipy.stats import norm

from imdpbridge import InputError, Result, Study, compare, run

PUSHES, BINS = {"left": -0.4, "right": 0.5}, 1200
EDGES = np.linspace(0, 4, BINS + 1)
POINTS = (EDGES[1:] + EDGES[:-1]) / 2
# The midpoint rule errs by the bin's width squared, times a curvature and a number of steps that are both below 30.
QUADRATURE = 1e-3


class Line:
    """x' = slope x + 2 (1 - slope) + push + noise on [0, 4], which clips or else ends the run."""

    def __init__(self, seed, clips):
        rng = np.random.default_rng(seed)
        self.slope, self.deviation, self.clips = rng.uniform(0.5, 0.9), rng.uniform(0.35, 0.6), clips
        self.shifts = {name: 2 * (1 - self.slope) + push for name, push in PUSHES.items()}
        # With clipping, the two ends are states of their own.
        self.points = np.concatenate([[0], POINTS, [4]])
        edges = np.concatenate([[-np.inf], EDGES, [np.inf]])
        means = self.slope * self.points + np.array(list(self.shifts.values()))[:, None]
        self.matrices = np.diff(norm.cdf(edges, means[..., None], self.deviation))
        self.matrices[..., [0, -1]] *= clips
        self.a, self.b = self.points < 0.7, self.points > 3.1
        self.fuel = np.array([0.5 + 0 * self.points, 1 + self.points**2 / 4])

    def study(self, formula, method="model", **keys):
        def step(x, action, rng):
            return self.slope * x + self.shifts[action] + self.deviation * rng.standard_normal(x.shape)

        model = {"A": self.slope, "b": self.shifts, "covariance": self.deviation**2}
        samples = {"npe": 5000, "additive": 100_000, "empirical": 200_000}
        return Study(
            property=formula,
            outside="absorbing",
            seed=0,
            state={"x": {"range": [0, 4], "edge": "clip" if self.clips else "leave"}},
            grid={"cells": 16},
            regions={"a": {"x": [0, 0.7]}, "b": {"x": [3.1, 4]}},
            starts={"middle": {"x": POINTS[BINS // 2]}},
            rewards={"fuel": {"left": "0.5", "right": "1 + x^2 / 4"}, "height": "x - 1"},
            system={"model": model} if method == "model" else {"simulator": step, "actions": list(PUSHES)},
            abstraction={"method": method, "samples": samples, "start_runs": 2000} | keys,
            lipschitz={"slope": self.slope, "curvature": 0, "variation": 0.4 * self.slope / self.deviation},
        )

    def iterated(self, best, steps, values, earned=0.0, settled=False, given=0.0):
        values = np.where(settled, given, values + 0 * self.points)
        for _ in range(steps):
            values = np.where(settled, given, best(earned + self.matrices @ values, axis=0))
        return values

    def visits(self, best):
        """Of a, and then of b."""
        there, back = self.b * 1.0, 0 * self.points
        for _ in range(400):
            there = np.where(self.b, 1, best(self.matrices @ there, axis=0))
            back = np.where(self.a, there, best(self.matrices @ back, axis=0))
        return back


CASES = {
    'R{"fuel"}min=? [ F "b" ]': (True, lambda s: s.iterated(np.min, 400, 0, s.fuel, s.b)),
    'R{"fuel"}max=? [ C<=4 ]': (False, lambda s: s.iterated(np.max, 4, 0, s.fuel)),
    'R{"height"}min=? [ I=3 ]': (True, lambda s: s.iterated(np.min, 3, s.points - 1)),
    'R{"steps"}min=? [ F ("a" & (F "b")) ]': (
        True,
        lambda s: s.iterated(np.min, 400, 0, 1, s.a, s.iterated(np.min, 400, 0, 1, s.b)),
    ),
    'Pmax=? [ F ("a" & (F "b")) ]': (False, lambda s: s.visits(np.max)),
    'Pmax=? [ F=4 "b" ]': (False, lambda s: s.iterated(np.max, 4, s.b)),
    'Pmin=? [ !"a" U>=2 "b" ]': (
        False,
        lambda s: s.iterated(np.min, 2, s.iterated(np.min, 400, 0, 0, s.a | s.b, s.b), 0, s.a),
    ),
    'Pmax=? [ (X !"b") & (X X "b") ]': (False, lambda s: s.iterated(np.max, 1, ~s.b * s.iterated(np.max, 1, s.b))),
    'Pmax=? [ G ("b" => (X !"b")) ]': (False, lambda s: 1 - twice_running(s)),
}
FORMULAS = list(CASES)


def twice_running(line):
    fresh = after_one = 0 * line.points
    for _ in range(400):
        onward, again = (np.min(line.matrices @ values, axis=0) for values in (fresh, after_one))
        fresh, after_one = np.where(line.b, again, onward), np.where(line.b, 1, onward)
    return fresh


def assert_holds(result, truth):
    slack, inner = QUADRATURE * np.maximum(1, np.abs(truth[1:-1])), truth[1:-1]
    cells, start, middle = result.grid.locate(POINTS[:, None]), result.starts["middle"], BINS // 2
    for lower, upper in ((result.lower[cells], result.upper[cells]), result.at(POINTS[:, None])):
        assert (lower <= inner + slack).all() and (inner - slack <= upper).all()
    assert start["lower"] - slack[middle] <= inner[middle] <= start["upper"] + slack[middle]
    return (start["upper"] - start["lower"]) / max(1, abs(inner[middle]))


@pytest.mark.parametrize("formula", slow_except(FORMULAS, *FORMULAS[:2], FORMULAS[5]))
def test_a_model_encloses_the_value_within_two_percent(formula):
    clips, truth = CASES[formula]
    line = Line(FORMULAS.index(formula), clips)
    result = run(line.study(formula))
    assert result.guarantee == "sound" and assert_holds(result, truth(line)) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize(
    ("method", "keys"),
    [
        ("model", {"sharpen": False}),
        ("model", {"sharpen": False, "form": "staged"}),
        ("additive", {}),
        ("npe", {}),
        ("empirical", {}),
    ],
)
def test_every_method_and_form_encloses_the_value(formula, method, keys):
    clips, truth = CASES[formula]
    line = Line(20 + FORMULAS.index(formula), clips)
    result = run(line.study(formula, method, **keys))
    assert_holds(result, truth(line))
    assert result.guarantee != "estimate" and (method == "empirical" or np.isfinite(result.upper).all())


@pytest.mark.slow
def test_a_stored_strategy_with_memory_achieves_its_bound(tmp_path):
    line, runs, rng = Line(3, True), 20_000, np.random.default_rng(0)
    run(line.study(FORMULAS[3]), out=tmp_path)
    result = Result.load(tmp_path)
    controller, x = result.strategy.start(), np.full((runs, 1), POINTS[BINS // 2])
    has_a, has_b, steps = np.zeros(runs, bool), np.zeros(runs, bool), np.zeros(runs)
    while not has_b.all():
        shifts = np.where(controller(x) == "left", *line.shifts.values())[:, None]
        x, steps = (line.slope * x + shifts + line.deviation * rng.standard_normal(x.shape)).clip(0, 4), steps + ~has_b
        has_a |= x[:, 0] <= 0.7
        has_b |= has_a & (x[:, 0] >= 3.1)
    start, error = result.starts["middle"], 4 * steps.std() / runs**0.5
    assert start["lower"] - error <= steps.mean() <= start["upper"] + error and result.strategy.memories == 2
    asked = result.ask(FORMULAS[2])
    assert assert_holds(asked, CASES[FORMULAS[2]][1](line)) < 0.02


def test_a_time_that_leaving_makes_infinite_says_so_and_offers_a_finite_question(tmp_path):
    line = Line(0, False)
    result = run(line.study('R{"steps"}min=? [ F "b" ]'), out=tmp_path)
    assert result.starts["middle"]["upper"] == np.inf and any('"outside"' in one for one in result.warnings)
    assert json.loads((tmp_path / "result.json").read_text())["starts"]["middle"]["upper"] == "inf"
    assert np.array_equal(Result.load(tmp_path).upper, result.upper) and ",inf," in (tmp_path / "cells.csv").read_text()
    either = result.ask('R{"steps"}min=? [ F "b" | "outside" ]')
    assert assert_holds(either, line.iterated(np.min, 400, 0, 1, line.b)) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("formula", [FORMULAS[at] for at in (0, 2, 4)])
def test_compare_finds_no_contradiction(formula):
    assert compare(Line(1, CASES[formula][0]).study(formula), runs=500).ok


@pytest.mark.parametrize(
    ("formula", "rewards", "message"),
    [
        ('R=? [ F "b" ]', {"r": "x - 1"}, "rewards.r may be negative"),
        ("R=? [ C<=2 ]", {"r": "1 / x"}, "no finite value"),
        ("R=? [ C<=2 ]", {"r": "y"}, r"rewards.r.*'y'"),
        ("R=? [ C<=2 ]", {"r": {"left": "1"}}, "right"),
        ("R=? [ C<=2 ]", {"r": {"left": "1", "rigth": "2"}}, r"rewards.r.rigth: there is no such action.*right"),
        ("R=? [ I=2 ]", {"r": {"left": "1", "right": "2"}}, "depends on the action"),
        ("R=? [ C<=2 ]", {"r": "1", "s": "2"}, "the name of a reward"),
        ('R{"q"}=? [ C<=2 ]', {"r": "1"}, "no reward is called 'q'"),
    ],
)
def test_a_reward_that_cannot_be_taken_is_refused(formula, rewards, message):
    keys = {"state": {"x": [0, 4]}, "grid": {"cells": 4}, "regions": {"b": "x>=3"}, "rewards": rewards}
    with pytest.raises(InputError, match=message):
        run(Study(property=formula, system={"model": {"A": 0.5, "b": PUSHES, "covariance": 1}}, **keys))
