"""Loops that are left too rarely for iteration, against closed forms and exact arithmetic."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from checkers.bundled.unbounded.elimination import eliminate
from checkers.problem import MAX, MIN
from imdpbridge import IMDP, check, load_model

LADDERS = """
mdp
const int H;
module climber
  side : [0..2];
  rung : [0..H];
  [fair] side=0 -> 0.6:(side'=1) + 0.4:(side'=2);
  [poor] side=0 -> 0.1:(side'=1) + 0.9:(side'=2);
  [] side>0 & rung<H -> 0.5:(rung'=rung+1) + 0.5:(rung'=0)&(side'=0);
  [] rung=H -> true;
endmodule
"""


def ladders(folder, height):
    (folder / "ladders.prism").write_text(LADDERS)
    return load_model(folder / "ladders.prism", constants={"H": height})


@pytest.mark.parametrize("height", [30, 60, 400])
@pytest.mark.parametrize(("direction", "right", "action"), [("max", 0.6, 0), ("min", 0.1, 1)])
def test_the_first_step_alone_decides_which_ladder_is_climbed(tmp_path, height, direction, right, action):
    bounds = check(ladders(tmp_path, height), f"P{direction}=? [ F side=1 & rung=H ]")
    assert bounds.converged and bounds.lower[0] <= right <= bounds.upper[0] <= bounds.lower[0] + 1e-6
    assert bounds.strategy.choices[0, 0] == action


@pytest.mark.parametrize("height", [30, 60, 400])
def test_the_time_to_the_top_doubles_with_each_rung(tmp_path, height):
    """There are 2^H tries, and a try takes 1 + 2 (1 - 2^-H) steps."""
    bounds = check(ladders(tmp_path, height), "Tmin=? [ F rung=H ]")
    assert bounds.converged and bounds.lower[0] <= 3 * 2**height - 2 <= bounds.upper[0] <= bounds.lower[0] * (1 + 1e-6)


def test_an_exit_too_rare_for_a_double_leaves_the_bounds_wide_and_right(tmp_path):
    bounds = check(ladders(tmp_path, 1100), "Pmax=? [ F side=1 & rung=H ]", timeout=2)
    assert bounds.lower[0] <= 0.6 <= bounds.upper[0] and not bounds.converged


def exactly(rows):
    """The chance of the last state, by Gauss-Jordan elimination in fractions. The last two states absorb."""
    size = len(rows)
    system = [[Fraction(-value) for value in row] for row in rows]
    for state, row in enumerate(system):
        row[state] -= sum(row)
    for state, other in product(range(size), repeat=2):
        factor = (other != state) * system[other][state] / system[state][state]
        system[other] = [ours - factor * its for ours, its in zip(system[other], system[state], strict=True)]
    return [-row[-1] / row[state] for state, row in enumerate(system)]


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), size=st.integers(2, 7), direction=st.sampled_from([MAX, MIN]))
def test_elimination_encloses_the_exact_value_of_the_best_choice(seed, size, direction):
    rng = np.random.default_rng(seed)
    rows = rng.uniform(0.1, 1, (size + 1, size + 2)) * 10.0 ** -rng.integers(0, 12, (size + 1, size + 2))
    rows[:, size:] *= 1e-30
    rows /= rows.sum(axis=1, keepdims=True)
    chances = np.array([rows[:size], [rows[size], *rows[1:size]]])
    by_state = [[rows[0], rows[size]], *([row] for row in rows[1:size]), *([row] for row in np.eye(size + 2)[size:])]
    entries = [[{to: (value, value) for to, value in enumerate(row) if value} for row in own] for own in by_state]
    model = IMDP.from_rows([dict(zip("ab", own, strict=False)) for own in entries])
    ends = np.array([[0.0] * (size + 1) + [1], [1.0] * size + [0, 1]])
    eliminate(model, np.arange(size), direction, ends, np.zeros((2, size + 2), np.int64))
    right = list(map(max if direction is MAX else min, *map(exactly, chances)))
    for low, high, value in zip(*ends[:, :size], right, strict=True):
        assert low <= value <= high <= low * (1 + 1e-9)
