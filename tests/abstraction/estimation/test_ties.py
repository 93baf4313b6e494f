import numpy as np
import pytest
import recordings
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kstest

from abstraction.estimation.regression import Form
from abstraction.estimation.ties import Ties, spread_out, uncensored
from imdpbridge import Study, run

NORMAL = np.random.default_rng(0).normal(5, 3, 5000)
COIN = np.random.default_rng(1).random(5000)


@pytest.mark.parametrize(
    ("column", "atoms", "step"),
    [
        (NORMAL, [], 0),
        (NORMAL.round(3), [], 0),
        (NORMAL.round(1), [], 0.1),
        (NORMAL.round(), [], 1),
        (np.where(COIN < 0.6, NORMAL.round(), NORMAL.round(1)), [], 1),
        (np.where(COIN < 0.2, (NORMAL / 2).round() * 2, NORMAL), [], 2),
        (NORMAL.clip(0, 9), [0, 9], 0),
        (NORMAL.clip(3).round(1), [3], 0.1),
        (np.where(COIN < 0.6, NORMAL.round(), NORMAL.round(1)).clip(6), [6], 1),
        (np.where(COIN < 0.05, 4.25, NORMAL), [4.25], 0),
    ],
)
def test_atoms_heaps_and_rounding_are_told_apart(column, atoms, step):
    found = Ties.of(column)
    assert found.atoms.tolist() == atoms and found.step == pytest.approx(step)


@given(st.integers(0, 10**6), st.sampled_from([0, 0.5, 2]))
def test_an_edge_keeps_every_reading_on_its_side(seed, step):
    rng = np.random.default_rng(seed)
    column = np.where(rng.random(300) < 0.3, 1.0, rng.normal(0, 2, 300).round(rng.integers(3)))
    values, warp = spread_out(column, step + 1e-3, {1.0: rng.uniform(0.1, 3)}, rng)
    edges = np.sort(np.append(rng.uniform(-9, 9, 30), column[:10]))
    below, interpolants = column[:, None] < edges, warp(edges)
    assert (values[:, None] <= interpolants)[below].all() and (values[:, None] >= interpolants)[~below].all()
    assert (np.diff(interpolants) >= 0).all()


def test_a_box_with_one_reading_stands_for_that_point():
    _, warp = spread_out(np.repeat([0.0, 1.0, 2.0], 50), 1, {}, np.random.default_rng(0))
    assert warp.parts(np.array([-0.5, 0.75, 1.75, 2.5]))[1] == pytest.approx([0.25, 0.25])


def test_values_beyond_a_limit_are_filled_in_with_the_law_of_the_rest():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, (4000, 1))
    y = (1.6 * x - 0.4 + 0.1 * rng.standard_normal(x.shape)).clip(0, 1)
    filled = uncensored(x, y[:, 0], ((y == 1).astype(int) - (y == 0))[:, 0], Form(np.array([[0, 1]])), rng)[:, None]
    assert np.array_equal(filled.clip(0, 1), y)
    near = (x[:, 0] > 0.2) & (x[:, 0] < 0.9)
    assert kstest((filled - 1.6 * x + 0.4)[near, 0] / 0.1, "norm").statistic < 0.04


def test_a_single_censored_step_is_filled_in():
    x, y = COIN[:, None], np.minimum(NORMAL, np.sort(NORMAL)[-2] + 0.01)
    filled = uncensored(x, y, (y == y.max()).astype(int), Form(np.array([[0, 1]])), np.random.default_rng(0))
    assert np.array_equal(np.minimum(filled, y.max()), y) and filled.max() > y.max()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "width"), [("ZEROS", 0.15), ("RAIN", 0.15), ("TANK", 0.15), ("HEAPED", 0.2)])
def test_a_log_with_ties_gives_right_and_useful_bounds(name, width):
    case = getattr(recordings, name)
    result, chances = run(Study(**case.keys(8000, 0)), checker="bundled"), case.truth(100_000)
    lower, upper = result.at(np.array(case.starts, dtype=float)[:, None])
    assert (lower <= chances).all() and (chances <= upper).all() and (upper - lower).max() < width
    assert result.guarantee == "asymptotic" and "x" in result.details["ties"]
    if name == "HEAPED":
        assert upper[2] - lower[2] < 0.15 and upper[4] < 0.02


@pytest.mark.slow
def test_without_sharpening_an_atom_on_the_edge_stays_in_the_domain():
    case = recordings.TANK
    result = run(Study(**case.keys(4000, 0) | {"grid": {"cells": 200}}), checker="bundled", sharpen=False)
    cells, chances = result.grid.locate(np.array(case.starts)[:, None]), case.truth(100_000)
    assert (result.lower[cells] <= chances).all() and (chances <= result.upper[cells]).all()
    assert result.leave_upper.max() < 1e-6


@pytest.mark.slow
def test_an_atom_on_one_axis_of_two():
    def step(x, action, rng):
        warmth = 0.7 * x[:, 0] - 0.3 * x[:, 1] + 0.4 * rng.standard_normal(len(x))
        return np.column_stack([warmth, np.maximum(0.5 * x[:, 1] + 0.2 * x[:, 0] + rng.normal(0, 0.5, len(x)), 0)])

    keys = {"state": {"warmth": [-3, 3], "rain": [0, 4]}, "grid": {"cells": 12}, "system": {"simulator": step}}
    result = run(
        Study(**keys, regions={"wet": {"rain": [1, np.inf]}}, property='P=? [ F<=3 "wet" ]'), checker="bundled"
    )
    for start in ([0, 0], [1.5, 0.5]):
        x, wet, rng = np.tile(start, (100_000, 1)), False, np.random.default_rng(0)
        for _ in range(3):
            x = step(x, None, rng)
            wet |= x[:, 1] >= 1
        (lower,), (upper,) = result.at(start)
        assert lower <= wet.mean() <= upper < lower + 0.1


def test_readings_that_are_mostly_rounding_carry_no_guarantee():
    case = recordings.WHOLE
    keys = case.keys(4000, 0)
    slow = np.cumsum(np.random.default_rng(0).normal(0, 0.3, 4000)) % 20 - 10
    keys["system"]["data"] = np.abs(slow).round()
    result = run(Study(**keys), checker="bundled")
    assert result.guarantee == "estimate" and any("Rounding is most" in text for text in result.warnings)


@pytest.mark.slow
def test_readings_on_the_upper_edge_of_a_box_are_pointed_out_and_a_condition_counts_them():
    keys = recordings.WHOLE.keys(3000, 0) | {"property": 'P=? [ X "goal" ]', "abstraction": {"bootstrap": 20}}
    box, below, up_to = (
        run(Study(**keys | {"regions": {"goal": region}})) for region in ({"x": [-np.inf, 3]}, "x < 3", "x <= 3")
    )
    assert any("A box leaves out its upper edge" in text for text in box.warnings)
    x = keys["system"]["data"]
    for result, met in ((box, x < 3), (below, x < 3), (up_to, x <= 3)):
        (lower,), (upper,) = result.at([3.0])
        assert lower - 0.04 < met[1:][x[:-1] == 3].mean() < upper + 0.04 < lower + 0.3
