"""Bounds on systems with many axes, against simulation and closed forms."""

import csv

import numpy as np
import pytest
from conftest import EVERY_CHECKER, needs_storm, slow_except
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sparse import Sparse

from abstraction.discretise.staged.by_axis import StagesByAxis
from abstraction.runtime.parallel import Workers
from abstraction.space.lattice import Range
from checkers.verifiers.lattice.verifier import ByAxisVerifier
from imdpbridge import Result, Study, check, run
from imdpbridge._jobs.build import abstract
from imdpbridge._study.study import spec_of

# Each with its condition, and whether that is a goal.
PATHS = {
    'G<=3 !"outside"': (lambda x: np.ones(len(x), bool), False),
    'G<=3 "box"': (lambda x: (np.abs(x[:, 0]) < 0.7) & (x[:, 1] >= -0.5), False),
    'G<=3 x1^2 + x2^2 <= 0.8 & !"outside"': (lambda x: (x[:, :2] ** 2).sum(axis=1) <= 0.8, False),
    "F<=3 x1>=0.3 & x1<=1": (lambda x: x[:, 0] >= 0.3, True),
}
BOX = {"box": {"x1": [-0.7, 0.7], "x2": [-0.5, 1]}}


def assert_holds(result, system, path, steps=3):
    """The strategy's runs lie within the bounds, and without one those of any inputs do."""
    rng, inputs = np.random.default_rng(1), 0 if system.B is None else system.B.shape[1]
    control = result.strategy.control if result.strategy and inputs else lambda x, step: np.ones((len(x), inputs))
    for point in (np.full(len(system.A), 0.1), *rng.uniform(-0.9, 0.9, (3, len(system.A))), np.ones(len(system.A))):
        (low, high), cell = (
            system.share(point, steps, PATHS[path][0], control, PATHS[path][1]),
            result.grid.locate(point)[0],
        )
        (lower,), (upper,) = result.at(point)
        assert result.lower[cell] <= lower <= high and low <= upper <= result.upper[cell]


def _drawn_system_is_enclosed(seed, axes, inputs, clips, path, direction):
    system = Sparse.drawn(axes, inputs, clips, np.random.default_rng(seed))
    study = Study(
        **system.keys(f"P{direction}=? [ {path} ]"), regions=BOX, abstraction={"budget": 0.3, "start_runs": 0}
    )
    result = run(study, checker="bundled")
    assert result.guarantee == "sound"
    assert_holds(result, system, path)


_DRAWN = st.tuples(
    st.integers(0, 10**6),
    st.integers(3, 8),
    st.integers(0, 2),
    st.booleans(),
    st.sampled_from(list(PATHS)),
    st.sampled_from(["", "max", "min"]),
)


@settings(max_examples=2)
@given(_DRAWN)
def test_a_few_random_sparse_systems_are_enclosed(drawn):
    _drawn_system_is_enclosed(*drawn)


@pytest.mark.slow
@settings(max_examples=20)
@given(_DRAWN)
def test_random_sparse_systems_are_enclosed(drawn):
    _drawn_system_is_enclosed(*drawn)


def test_an_axis_that_four_others_disturb_is_a_factor():
    matrix = 0.7 * np.eye(6)
    matrix[0, 1:5] = 0.01
    system = Sparse(matrix, np.full(6, 0.3))
    result = run(Study(**system.keys('P=? [ G<=3 !"outside" ]'), abstraction={"budget": 0.3, "start_runs": 0}))
    assert result.sharpening["by"] == "product"
    assert_holds(result, system, 'G<=3 !"outside"')


def test_independent_axes_give_the_power_of_one():
    """By the midpoint rule on a line, which errs by a bin's width squared."""
    edges = np.linspace(-1, 1, 2002)
    masses = np.diff(stats.norm.cdf(edges, 0.8 * (edges[1:] + edges[:-1])[:, None] / 2, 0.25))
    right = np.linalg.matrix_power(masses, 4).sum(axis=1)[1000] ** 12
    keys = Sparse(0.8 * np.eye(12), np.full(12, 0.25)).keys('P>=0.9 [ G<=4 !"outside" ]', 1)
    result = run(Study(**keys, abstraction={"start_runs": 0}), checker="bundled")
    (lower,), (upper,) = result.at(np.zeros(12))
    assert lower - 1e-5 <= right <= upper + 1e-5 and upper - lower <= 0.001
    assert result.verdict.tolist() == ["no" if result.upper[0] < 0.9 else "unknown"]


@pytest.mark.parametrize(("clips", "inputs"), slow_except([(True, 1), (False, 2)], True))
@pytest.mark.parametrize("checker", EVERY_CHECKER[:2])
def test_a_sum_by_axis_and_its_staged_model_hold_a_step_in_closed_form(clips, inputs, checker):
    system = Sparse.drawn(4, inputs, clips, np.random.default_rng(3))
    spec = spec_of(Study(**system.keys('P=? [ X "box" ]', 4), regions={"box": {"x1": [0, np.inf], "x4": [-0.5, 1]}}))
    built = abstract(spec, spec.system(), "model", 0, Workers(1))
    by_axis, partition = ByAxisVerifier().discretisation(built), built.partition
    level, points = by_axis.level(1, 1), np.random.default_rng(0).uniform(-1, 1, (500, 4))
    boxes, held = (
        level.lattice.boxes,
        partition.labels_on(level.lattice.boxes, level.lattice.boxes.size + partition.borders.exits)[0]["box"],
    )
    staged = check(StagesByAxis(partition, by_axis.axes).assembled(), 'P=? [ X "box" ]', checker=checker)
    step, cells = level.prepare(), partition.grid.locate(points)
    above, below = (
        step(way * held[: boxes.size, None], way * held[boxes.size :], Range(*sorted([0, way]))) for way in (1.0, -1.0)
    )
    for action, values in enumerate(partition.inputs.values):
        law = stats.norm(points @ system.A.T + system.B @ values, system.deviations)
        right = (law.cdf([np.inf, 1, 1, np.inf if clips else 1]) - law.cdf([0, -1, -1, -0.5])).prod(axis=1)
        lower, upper = -below(action)(boxes.locate(points))[:, 0], above(action)(boxes.locate(points))[:, 0]
        assert (lower <= right).all() and (right <= upper).all() and np.mean(upper - lower) < 0.5
        assert (staged.lower[cells] <= right).all() and (right <= staged.upper[cells]).all()


@pytest.mark.slow
def test_any_property_of_six_axes_is_summed_one_axis_at_a_time():
    system, asked = Sparse.ring(6), "P=? [ F<=2 x1+x2+x3+x4>=1 ]"
    result = run(Study(**system.keys(asked, 4), abstraction={"budget": 1, "start_runs": 20_000}), checker="bundled")
    assert result.sharpening["by"] == "axes" and result.guarantee == "sound"


@needs_storm
@pytest.mark.slow
def test_storm_confirms_a_ring_of_four_axes_from_a_staged_model():
    result = run(Study(**Sparse.ring(4).keys('P=? [ G<=10 !"outside" ]', 8)), checker="storm")
    own = check(result.model, None, checker="bundled")
    assert result.model.stages == 4 and result.imdp_lower == pytest.approx(own.lower[:4096], abs=1e-6)
    assert result.imdp_lower.mean() > 0.9 and result.width["mean"] < 0.029


@pytest.mark.slow
@pytest.mark.parametrize("source", ["npe", "additive", "log"])
def test_samples_of_five_axes_give_a_product(source, tmp_path):
    system, path = Sparse(Sparse.ring(5).A, np.full(5, 0.25)), 'G<=3 !"outside"'
    states = np.random.default_rng(0).uniform(-1, 1, (10_000, 5))
    given = (
        {"data": (states, system(states, None, np.random.default_rng(1)))} if source == "log" else {"simulator": system}
    )
    options = {"samples": {"npe": 10_000, "additive": 100_000}, "bootstrap": 20, "budget": 1}
    study = Study(**system.keys(f"P=? [ {path} ]", **given), abstraction=options)
    result = run(study, method=source.replace("log", "npe"), out=tmp_path)
    assert result.guarantee == "asymptotic" and result.sharpening["by"] == "product"
    assert result.starts["start"]["upper"] - result.starts["start"]["lower"] < 0.2
    assert_holds(Result.load(tmp_path), system, path)
    if source == "npe":
        assert_holds(Result.load(tmp_path).ask('P=? [ G<=2 !"outside" ]'), system, path, 2)


@pytest.mark.slow
def test_a_large_result_is_stored_whole_and_reported_in_a_slice(tmp_path):
    result = run(Study(**Sparse.ring(6).keys('P=? [ G<=2 !"outside" ]', 8)), out=tmp_path)
    assert result.model is None and "say next to nothing" in result.warnings[0]
    assert np.array_equal(Result.load(tmp_path).at(np.full(6, 0.9)), result.at(np.full(6, 0.9)))
    *_, last = csv.DictReader((tmp_path / "cells.csv").open())
    assert (last["state"], last["x6_low"], float(last["lower"]), last["imdp_lower"]) == (
        "262143",
        "0.75",
        result.lower[-1],
        "",
    )
    assert "a slice of 32,768 cells" in (tmp_path / "report.html").read_text()
    assert "x4 = 0.125" in result.figure().axes[0].get_title()


def test_a_wide_start_leads_with_what_simulation_shows():
    keys = Sparse.ring(3).keys('P=? [ G<=10 !"outside" ]', 1)
    summary = repr(run(Study(**keys, abstraction={"sharpen": False, "start_runs": 1000}), checker="bundled"))
    assert "start: the probability is in [0.98" in summary and "by simulation alone" in summary
