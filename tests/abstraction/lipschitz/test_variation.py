"""The variation against closed forms and quadrature. benchmarks/whole_runs.py has more systems and seeds."""

import numpy as np
import pytest
import truth
from scipy.stats import chi2, norm
from support import trajectory

from abstraction.lipschitz.variation import distance, estimated
from abstraction.runtime.parallel import Workers
from abstraction.space.grid import Grid
from imdpbridge import Study, example, examples, lipschitz
from imdpbridge._study.study import spec_of

QUICK = {"samples": 20_000, "repeats": 1}


def variation_of(case):
    system = spec_of(Study(**case.keys(4))).system()
    return estimated(system, system.domain, 20_000, 0, Workers(1))[0]


@pytest.mark.parametrize("axes", [1, 2, 5])
def test_the_distance_sees_a_shift_and_a_change_of_scale(axes):
    first, second = np.random.default_rng(axes).standard_normal((2, 40_000, axes))
    units, crossing = 10.0 ** np.arange(axes), axes * np.log(1.2**2) / (1 - 1.2**-2)
    assert distance(first * units, (second + 0.5 / np.sqrt(axes)) * units) == pytest.approx(
        2 * norm.cdf(0.25) - 1, abs=0.015
    )
    scaled = chi2.cdf(crossing, axes) - chi2.cdf(crossing / 1.2**2, axes)
    assert distance(first, 1.2 * second) == pytest.approx(scaled, abs=0.02)
    assert distance(first, second) < 0.015


@pytest.mark.parametrize("name", ["TWO_MODES", "GROWING_NOISE", "RIPPLE", "NONLINEAR"])
def test_the_range_holds_the_truth_and_ends_within_twice_it(name):
    case = getattr(truth, name)
    found, true = variation_of(case), truth.variation(case, 9 if len(case.domain) > 1 else 20)
    assert (found.low <= true).all() and (true <= found.upper.max(axis=0)).all()
    assert (found.upper.max(axis=0) <= 2 * true).all() and not len(found.jumps)


def test_each_cell_has_a_bound_of_its_own():
    edges = np.linspace(-2, 2, 41)
    by_cell = variation_of(truth.SATURATION).on(Grid({"x1": edges}))[:, 0]
    true = 1.1 * 2.5 / np.cosh(2.5 * edges) ** 2 / (2 * 0.25)  # The mean's slope times Laplace's peak.
    assert (by_cell >= np.maximum(true[:-1], true[1:])).all()
    assert by_cell[0] < by_cell.max() / 3


def test_a_jump_is_found_though_the_mean_comes_back():
    found, grid = variation_of(truth.JUMP), Grid({"x1": np.linspace(-2, 2, 34)})
    assert found.jumps[:, 0] == pytest.approx(0.3, abs=1e-3)
    assert np.flatnonzero(np.isinf(found.on(grid))).tolist() == grid.locate([0.3]).tolist()


def test_the_command_gives_it_and_doubts_one_that_is_stated_too_low():
    study = Study(**truth.CORNER.keys(4), lipschitz=QUICK | {"variation": 1})
    result, true = lipschitz(study), norm.pdf(0) / 0.15
    assert result.variation_range[0, 0] < true < result.variation_range[0, 1]
    assert result.to_dict()["variation"]["per_axis"] == pytest.approx([true], rel=0.2)
    assert "Variation  along x1" in repr(result)
    assert "lipschitz.variation, [1.0], lies below" in result.warnings[-1]
    assert lipschitz(Study(state={"x": [-2, 2]}, system={"data": trajectory(2000, 0)})).variation is None


def slope_of(mean, spec):
    if hasattr(mean, "expressions"):
        return mean.steepest(spec.grid.lows, spec.grid.highs, 1)
    return mean.matrix if hasattr(mean, "matrix") else mean.slope


def test_the_case_studies_state_a_true_variation():
    specs = [spec_of(Study.load(example(name))) for name in examples()]
    stated = [spec for spec in specs if spec.table.lipschitz.variation]
    assert len(stated) == 7
    for spec in stated:
        for modes in spec.system().dynamics.modes.values():
            slopes = [slope_of(mode.mean, spec) for mode in modes]
            rates = [
                np.linalg.norm(np.linalg.solve(np.linalg.cholesky(m.covariance), s), axis=0) * m.weight
                for m, s in zip(modes, slopes, strict=True)
            ]
            assert (norm.pdf(0) * sum(rates) <= spec.stated("variation")).all(), spec.name
