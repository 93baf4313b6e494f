import numpy as np
import pytest
import truth
from conftest import slow_except
from scipy.stats import norm
from support import trajectory
from truth import NO_HELP, PAPER_CONSTANTS

from abstraction.lipschitz.constants import error_per_step
from abstraction.lipschitz.error_bound import ErrorBound, Smoothness
from abstraction.lipschitz.factor import SlopeMesh
from abstraction.runtime.parallel import Workers
from imdpbridge import ConditionalDensity, Grid, InputError, Study, build, example, lipschitz
from imdpbridge._jobs.lipschitz import constant_of
from imdpbridge._study.study import spec_of


def shipped(name, **keys):
    return Study.load(example(name)).updated(lipschitz=keys)


def on_line(step, span=(-1, 1), **keys):
    return Study(state={"x": span}, system={"simulator": step}, lipschitz={"repeats": 4, **keys})


def example_one(x, action, rng):
    return 0.5 * x + rng.standard_normal(x.shape)


@pytest.mark.parametrize("keys", [{}, NO_HELP], ids=["as in the paper", "with no help"])
@pytest.mark.parametrize("name", slow_except(PAPER_CONSTANTS, "lipschitz-3-case-1"))
def test_the_range_holds_the_truth_for_several_seeds(name, keys):
    study = shipped(name, repeats=1, **keys)
    for seed in range(3):  # benchmarks/lipschitz_constant.py takes twenty.
        low, high = constant_of(spec_of(study), seed, Workers()).range
        assert low <= PAPER_CONSTANTS[name] <= high, seed


@pytest.mark.slow
def test_padding_mends_the_printed_algorithm():
    padded, printed = (lipschitz(shipped("lipschitz-3-case-2", repeats=2, edges=edges)) for edges in ("pad", "printed"))
    assert padded.estimate == pytest.approx(0.563, rel=0.05)
    assert padded.range[0] <= 1.04 <= padded.range[1]
    assert printed.estimate == pytest.approx(0.043, abs=0.01)
    assert "as printed" in printed.warnings[0]


@pytest.mark.slow
def test_the_case_study_by_axis_and_by_action():
    result = lipschitz(shipped("switched-paper", repeats=2, **NO_HELP))
    for factor, constants in zip(result.factors, ([0.0386, 0.0492], [0.0432, 0.0492]), strict=True):
        assert all(low <= value <= high for value, (low, high) in zip(constants, factor["per_axis_range"], strict=True))
    assert result.range[1] < 0.1


def test_the_car_factor_by_factor():
    result = lipschitz(shipped("lipschitz-4", samples=200_000, repeats=1))
    factors = {factor["outputs"][0]: factor for factor in result.factors}
    for axis, value in {"x1": 0.4319, "x3": 0.3128, "x7": 0.3128}.items():
        low, high = factors[axis]["per_axis_range"][factors[axis]["inputs"].index(axis)]
        assert low <= value <= high < 1.06


def test_factors_combine_into_a_bound_on_the_whole():
    result = lipschitz(shipped("linear-paper", repeats=2, **NO_HELP, depends_on={"x1": ["x1", "x2"], "x2": ["x2"]}))
    assert (result.per_axis_range[:, 1] >= [0.0386, 0.0492]).all()
    assert result.per_axis == pytest.approx(np.array([0.4, 0.1 + 0.5]) * norm.pdf(1) * norm.pdf(0), rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["simulator", "data"])
def test_scaling_and_shifting_change_only_the_scale(source):
    results = []
    for a, b in ((1, 0), (1000, 1e6)):

        def step(x, action, rng, a=a, b=b):
            return a * truth.TWO_MODES.step((x - b) / a, action, rng) + b

        x = a * np.random.default_rng(0).uniform(-2, 3, (20_000, 1)) + b
        system = {source: step if source == "simulator" else (x, step(x, None, np.random.default_rng(1)))}
        results.append(lipschitz(Study(state={"x": [b - 2 * a, b + 3 * a]}, system=system, lipschitz={"repeats": 2})))
    assert [1e6 * results[1].estimate, 1e6 * results[1].range[1]] == pytest.approx(
        [results[0].estimate, results[0].range[1]], rel=1e-6
    )


def test_the_binned_slope_is_the_exact_one():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (3000, 2))
    y, bandwidths = x @ [[0.5], [-0.3]] + rng.standard_normal((3000, 1)), np.array([0.4, 0.55, 0.35])
    lattice = SlopeMesh.plan(np.array([[-2.0, 2]] * 2), np.array([[-1.0, 1]] * 3), bandwidths)
    counts = lattice.empty_counts()
    lattice.add(counts, np.hstack([x, y]))
    bound = ErrorBound(
        Smoothness(1, np.ones((2, 2)), np.ones((2, 3)), np.ones(3)), np.ones(2), "printed", None, np.zeros(3)
    )
    binned = lattice.surface(counts, bandwidths, bound, 3000).steepness.transpose(0, 2, 1).reshape(-1, 2)[::17]
    points = np.stack(np.meshgrid(*lattice.points, indexing="ij"), -1).reshape(-1, 3)[::17]
    exact = np.abs(ConditionalDensity((bandwidths[:2], bandwidths[2])).fit(x, y).gradient(points[:, :2], points[:, 2:]))
    assert np.abs(binned - exact).max() < 0.005 * exact.max()


def test_the_half_width_is_the_lemmas():
    bound = ErrorBound(
        Smoothness(1, np.ones((1, 1)), np.full((1, 2), 0.5), np.ones(2)),
        np.array([2.0]),
        "printed",
        np.ones(2),
        np.zeros(2),
    )
    assert [bound.half_width(bound.bandwidths(n), n)[0] for n in (1e4, 6e4, 1e5)] == pytest.approx(
        [0.090, 0.058, 0.051], abs=5e-4
    )


@pytest.mark.slow
def test_the_search_finds_what_the_lattice_finds(monkeypatch):
    study = shipped("linear-paper", repeats=1, samples=20_000, **NO_HELP)
    on_lattice = lipschitz(study)
    monkeypatch.setattr("abstraction.lipschitz.factor._FINENESS", ())
    searched = lipschitz(study)
    assert "search" in searched.assumptions[-1] and "search" not in on_lattice.assumptions[-1]
    assert searched.per_axis == pytest.approx(on_lattice.per_axis, rel=0.1)


@pytest.mark.slow
def test_three_dimensions_are_searched():
    keys = {
        "state": {axis: [-1, 1] for axis in "abc"},
        "system": {"model": {"A": 0.8 * np.eye(3), "covariance": np.eye(3)}},
    }
    result = lipschitz(Study(**keys, lipschitz={"samples": 30_000, "repeats": 1}))
    assert result.range[0] <= 0.8 * norm.pdf(1) * norm.pdf(0) ** 2 <= result.range[1] < 0.15
    assert "search" in result.assumptions[-1]


def test_a_corrected_edge_needs_no_state_beyond_the_domain():
    def limited(x, action, rng):
        assert (np.abs(x) <= 1).all()
        return example_one(x, action, rng)

    with pytest.raises(InputError, match='edges = "correct"'):
        lipschitz(on_line(limited))
    low, high = lipschitz(on_line(limited, edges="correct", next_state={"x": [-4, 4]})).range
    assert low <= 0.121 <= high < 0.4


def test_a_trajectory_that_misses_part_of_the_domain_says_so():
    result = lipschitz(Study(state={"x": [-2, 10]}, system={"data": trajectory(100_000, 0)}))
    assert result.range[0] <= 0.121 <= result.range[1]
    assert "of the domain that has data" in result.assumptions[-1]


def test_local_constants_bound_the_true_slopes():
    result, grid = lipschitz(on_line(example_one, (-4, 4))), Grid({"x": np.linspace(-4, 4, 9)})
    by_cell, by_pair = result.local(grid)[0, :, 0], result.local(grid, by_pair=True)[0, ..., 0]
    points = np.linspace(-4, 4, 400)
    offsets = points - 0.5 * points[:, None]
    slopes = (0.5 * np.abs(offsets) * norm.pdf(offsets)).reshape(8, 50, 8, 50).max(axis=(1, 3))
    assert (slopes <= by_pair).all()
    assert by_cell == pytest.approx(by_pair.max(axis=1))
    assert by_pair.min() < result.range[1] / 2


@pytest.mark.slow
def test_the_planned_samples_give_the_precision():
    needed = lipschitz(on_line(example_one)).samples_for(0.015)
    low, high = lipschitz(on_line(example_one, samples=needed, repeats=1)).range
    assert (high - low) / 2 == pytest.approx(0.015, rel=0.01)
    assert lipschitz(on_line(example_one)).samples_for(1e-6) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda x, a, rng: np.sin(3 * x), "has no noise"),
        (lambda x, a, rng: example_one(x, a, rng).clip(-0.8, 0.8), "are exactly"),
        (lambda x, a, rng: 0.5 * x + rng.uniform(-0.5, 0.5, x.shape), "keeps growing"),
        (lambda x, a, rng: 0.5 * np.sign(x) + 0.3 * rng.standard_normal(x.shape), "keeps growing"),
    ],
)
def test_a_system_with_no_lipschitz_density_is_flagged(step, message):
    assert message in lipschitz(on_line(step, repeats=20)).warnings[0]


CUBIC = truth.additive([[-1, 1]], [[0, 1]], [[0, 1]], 1, lambda x, _: 0.8 * x**3, 0.04)
SATURATING = truth.additive([[-2, 2]], [[0, 1]], [[0, 1]], 1, lambda x, _: np.tanh(4 * x), 0.25)


@pytest.mark.parametrize(
    "case", slow_except([truth.LINEAR, truth.NONLINEAR, truth.TWO_MODES, truth.GROWING_NOISE, CUBIC, SATURATING], CUBIC)
)
def test_smooth_systems_are_held_and_not_flagged(case):
    result = lipschitz(Study(**case.keys([2]), lipschitz={"repeats": 4}))
    assert result.range[0] <= truth.lipschitz_constant(case) <= result.range[1]
    assert not result.warnings


def test_a_grid_follows_from_the_error(caplog):
    caplog.set_level("INFO")
    study = Study.load(example("linear"))
    assert 3 * error_per_step(spec_of(study).grid, np.full(2, 0.0722)) == pytest.approx(0.087, abs=5e-4)
    model = build(study.updated(grid={"error": 0.1}), method="model")
    assert 0.09 < 3 * error_per_step(model.grid, np.full(2, 0.0722)) <= 0.1
    assert not model.cut
    assert "18 x 19 cells and up to" in caplog.text
    with pytest.raises(InputError, match=r"needs .* An error of 0\.0\d+ can be had"):
        build(study.updated(grid={"error": 1e-4}), method="model")
    with pytest.raises(InputError, match="step bounds"):
        build(study.updated(grid={"error": 0.1}, property='P=? [ F "goal" ]'), method="model")
