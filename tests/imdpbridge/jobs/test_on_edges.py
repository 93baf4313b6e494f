"""Random studies whose starts, thresholds, resets and counters lie on the edges of cells, regions and the domain.

The oracle follows every branch of a step in fractions, and ends with one Gaussian step in closed form.
"""

import operator
import os
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from imdpbridge import Study, run

RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq}
RELATIONS["!="] = operator.ne
LOW, HIGH = -2, 2
DEVIATION = 0.5
EXAMPLES = int(os.environ.get("IMDPBRIDGE_FUZZ", 100))
halves = st.sampled_from([Fraction(twice, 2) for twice in [*range(2 * LOW, 2 * HIGH + 1), 2 * LOW, 0, 2 * HIGH]])
atoms = st.tuples(st.sampled_from(list(RELATIONS)), st.one_of(halves, st.sampled_from([LOW, HIGH, HIGH + 1])))
# A reset, a counter, a mirror or a contraction: x' = a x + b.
moves = st.tuples(st.sampled_from([0, 0, 1, 1, -1, Fraction(1, 2)]), halves)


@dataclass
class Line:
    edge: str
    moves: list

    def landed(self, x):
        if self.edge == "clip":
            return min(max(x, LOW), HIGH)
        return LOW + (x - LOW) % (HIGH - LOW) if self.edge == "wrap" else x

    def until(self, x, stay, goal, steps):
        if holds(goal, x):
            return 1
        if not (steps and holds(stay, x) and LOW <= x <= HIGH):
            return 0
        following = (self.until(self.landed(a * x + b), stay, goal, steps - 1) for a, b in self.moves)
        return Fraction(sum(following), len(self.moves))

    def after_noise(self, mean, goal):
        """The chance of the goal after mean + noise: its truth is constant between multiples of a half."""
        cuts = np.concatenate([[-np.inf], np.arange(-40, 41) / 2, [np.inf]])
        truths = [holds(goal, self.landed(Fraction(place))) for place in np.arange(-81, 83, 2) / 4]
        return float(np.diff(norm.cdf(cuts, float(mean), DEVIATION)) @ truths)


def holds(atom, x):
    return RELATIONS[atom[0]](x, atom[1])


def text(atom):
    return f"x{atom[0]}{float(atom[1])}"


def solved(line, asked, cells, form, variances, start):
    share = 1 / len(line.moves)
    modes = [
        {"weight": share, "A": float(a), "b": float(b), "covariance": variance}
        for (a, b), variance in zip(line.moves, variances, strict=True)
    ]
    study = Study(
        property=asked,
        state={"x": {"range": [LOW, HIGH], "edge": line.edge}},
        grid={"cells": cells},
        starts={"s": {"x": float(start)}},
        system={"model": modes},
        abstraction={"form": form, "budget": 0.005, "start_runs": 2000},
    )
    return run(study, checker="bundled")


def assert_encloses(result, line, truth_at, start):
    points, start = [line.landed(Fraction(twice, 2)) for twice in range(2 * LOW, 2 * HIGH + 1)], line.landed(start)
    truth, places = np.array([float(truth_at(point)) for point in points]), np.array(points, dtype=float)
    cells, slack = result.grid.locate(places), 1e-14  # The oracle's own round-off.
    by_cell = [(result.lower, result.upper), (result.imdp_lower, result.imdp_upper)]
    for lower, upper in [result.at(places), *((low[cells], high[cells]) for low, high in by_cell)]:
        assert (lower - slack <= truth).all() and (truth <= upper + slack).all()
    for bounds in (result.starts["s"], result.starts["s"]["simulated"]):
        assert bounds["lower"] - slack <= truth_at(start) <= bounds["upper"] + slack
    assert result.guarantee == "sound"


edges, grids = st.sampled_from(["leave", "clip", "wrap"]), st.sampled_from([1, 2, 4, 8])
forms = st.sampled_from(["flat", "staged"])


@settings(max_examples=EXAMPLES)
@given(edges, st.lists(moves, min_size=1, max_size=2), atoms, atoms, st.integers(0, 3), grids, forms, halves)
@pytest.mark.slow
def test_resets_and_counters(edge, own_moves, stay, goal, steps, cells, form, start):
    line = Line(edge, own_moves)
    result = solved(line, f"P=? [ {text(stay)} U<={steps} {text(goal)} ]", cells, form, [0] * len(own_moves), start)
    assert_encloses(result, line, lambda x: line.until(x, stay, goal, steps), start)


@settings(max_examples=EXAMPLES)
@given(edges, st.lists(moves, min_size=1, max_size=2), atoms, atoms, grids, forms, halves)
@pytest.mark.slow
def test_noise_beside_a_reset_or_a_counter(edge, own_moves, stay, goal, cells, form, start):
    line = Line(edge, own_moves)

    def truth_at(x):
        if holds(goal, x) or not holds(stay, x):
            return float(holds(goal, x))
        noisy, *exact = (a * x + b for a, b in own_moves)
        return np.mean([line.after_noise(noisy, goal), *(holds(goal, line.landed(mean)) for mean in exact)])

    variances = [DEVIATION**2, 0][: len(own_moves)]
    assert_encloses(
        solved(line, f"P=? [ {text(stay)} U<=1 {text(goal)} ]", cells, form, variances, start), line, truth_at, start
    )


@pytest.mark.slow
@settings(max_examples=EXAMPLES // 3)
@given(edges, moves, atoms, atoms, grids, forms, halves)
def test_a_counter_beside_an_axis_with_noise(edge, move, stay, goal, cells, form, start):
    """y is drawn afresh in each step and is clipped, so it meets y<=-1 with one chance, whatever x does."""
    line, chance = Line(edge, [move]), norm.cdf(-1)
    start = line.landed(start)

    def truth_at(x, steps=2, is_low=1.0):
        met = is_low * (holds(goal, x) and LOW <= x <= HIGH)  # y<=-1 does not name x, so it ends with the domain.
        if not (steps and holds(stay, x) and LOW <= x <= HIGH):
            return met
        return met + (1 - met) * truth_at(line.landed(move[0] * x + move[1]), steps - 1, chance)

    study = Study(
        property=f"P=? [ {text(stay)} U<=2 {text(goal)} & y<=-1 ]",
        state={"x": {"range": [LOW, HIGH], "edge": edge}, "y": {"range": [-1, 1], "edge": "clip"}},
        grid={"cells": [cells, 2]},
        system={"model": {"A": np.diag([float(move[0]), 0]), "b": [float(move[1]), 0], "covariance": np.diag([0, 1])}},
        abstraction={"form": form, "budget": 0.02},
    )
    result, point = run(study, checker="bundled"), [float(start), -1]
    (cell,), (lower, upper) = result.grid.locate(point), result.at(point)
    truth = truth_at(start)
    assert lower[0] <= truth <= upper[0] and result.imdp_lower[cell] <= truth <= result.imdp_upper[cell]
