import numpy as np
import pytest
import truth
from scipy.stats import binomtest, norm
from support import trajectory

from abstraction.estimation.confidence import clopper_pearson, unseen_mass
from abstraction.methods.empirical import VISIT_MARKS
from imdpbridge import InputError, Study, build, example, run


def empirical(case, cells, bound, **abstraction):
    return Study(**case.keys(cells), abstraction={"method": "empirical", **abstraction}, lipschitz={"bound": bound})


def holds(result, case):
    least, most = truth.true_range(case, result.grid)
    return (result.lower <= least).all() and (most <= result.upper).all()


@pytest.mark.parametrize(("hits", "trials"), [(0, 10), (3, 10), (10, 10), (700, 10**6)])
def test_the_intervals_are_scipys_rounded_outward(hits, trials):
    exact, (lower, upper) = binomtest(hits, trials).proportion_ci(0.99), clopper_pearson(hits, trials, 0.005)
    assert (lower, upper) == pytest.approx(exact, rel=1e-7)
    assert lower <= exact.low and exact.high <= upper


def test_the_bound_on_unseen_mass_holds_for_a_long_tail():
    rng, probabilities = np.random.default_rng(0), np.append(0.9, np.full(999, 0.1 / 999))
    counts = rng.multinomial(300, probabilities, 2000)
    bounds = unseen_mass((counts > 0).sum(axis=1), 1000, 300, 0.05)
    assert ((counts == 0) @ probabilities <= bounds).mean() >= 0.95
    assert bounds.max() < 0.6


def test_the_papers_case_meets_its_width_and_holds_the_truth():
    default, paper = (
        run(empirical(truth.LINEAR, [10, 10], 0.0722, samples=10**7, rule=rule)) for rule in ("binomial", "chebyshev")
    )
    assert holds(default, truth.LINEAR) and holds(paper, truth.LINEAR)
    assert (default.guarantee, paper.guarantee) == ("confidence", "estimate")
    assert (default.imdp_upper - default.imdp_lower)[default.upper > default.lower].mean() <= 0.055
    assert default.width["mean"] <= 0.03
    assert paper.width["mean"] == pytest.approx(0.31, abs=0.02)
    assert (default.lower >= default.imdp_lower - 1e-12).all() and (default.upper <= default.imdp_upper + 1e-12).all()
    assert 0 < default.width["grid"] < default.width["mean"]


def gaussian_row(grid, mean, deviation):
    masses = np.diff(norm.cdf(grid.edges[0], mean, deviation))
    return masses, 1 - masses.sum()


def encloses_every_row(model, mean, deviation):
    grid = model.grid
    for cell in range(grid.size):
        lower, upper = model.row(cell)
        listed = upper[: grid.size] > 0
        for point in (grid.lows[cell, 0], grid.highs[cell, 0]):
            masses, leaving = gaussian_row(grid, mean(point), deviation)
            row = np.array([*(masses * listed), leaving, masses[~listed].sum()])[: model.states]
            if not ((lower - 1e-15 <= row) & (row <= upper + 1e-15)).all():
                return False
    return True


def test_narrow_noise_gives_sparse_rows_that_still_enclose_the_system():
    case = truth.additive([[0, 10]], [[5, 10]], [[0, 1]], 2, lambda x, _: 0.2 * x + 4, 0.04, panel=0.2)
    result = run(empirical(case, [500], 0.2 * 0.242 / 0.04, samples=10**7), checker="bundled")
    assert result.model.states == 502
    assert result.model.entries < 500 * 100
    assert encloses_every_row(result.model, lambda x: 0.2 * x + 4, 0.2)
    assert holds(result, case)
    assert result.width["mean"] < 0.45


def test_too_few_samples_do_not_add_a_state():
    assert build(empirical(truth.LINEAR, [20, 20], 0.0722, samples=20_000)).states == 401


@pytest.mark.slow
def test_a_dependent_log_is_enclosed_and_unvisited_cells_are_unknown():
    keys = {
        "property": 'P=? [ X "goal" ]',
        "state": {"x": [-3, 9]},
        "grid": {"cells": 24},
        "regions": {"goal": {"x": [-1, 1]}},
    }
    for seed in range(5):
        result = run(
            Study(**keys, system={"data": trajectory(40_000, seed)}, lipschitz={"bound": 0.121}), method="empirical"
        )
        assert encloses_every_row(result.model, lambda x: 0.5 * x, 1)
        assert (result.guarantee, result.lower[-1], result.upper[-1]) == ("confidence", 0, 1)
        assert "no data" in result.warnings[-1]
        assert result.upper[6] - result.lower[6] < 0.5


def test_a_log_is_read_at_fixed_numbers_of_visits_and_loses_few(monkeypatch):
    # The allowance for the latest stretch only widens, and goes by all visits.
    monkeypatch.setattr("abstraction.estimation.confidence.LATEST_FACTOR", 0)
    assert VISIT_MARKS[:10].tolist() == list(range(1, 11))
    assert ((VISIT_MARKS[1:] - 1) / VISIT_MARKS[:-1]).max() <= 1.08
    x, y = np.random.default_rng(0).uniform(0, 1, (2, 1000))
    keys = {"state": {"x": [0, 2]}, "grid": {"cells": 2}, "lipschitz": {"bound": 0.01}}
    mark, following = VISIT_MARKS[VISIT_MARKS > 500][:2]
    first, between, second = (
        build(Study(**keys, system={"data": (x[:visits], 2 * y[:visits])}), method="empirical").row(0)
        for visits in (mark, following - 1, following)
    )
    assert np.array_equal(first, between) and not np.array_equal(first, second)


@pytest.mark.slow
def test_an_estimated_bound_weakens_the_guarantee_and_local_constants_tighten_the_rows():
    study = Study(
        **truth.GROWING_NOISE.keys([300]), abstraction={"method": "empirical", "samples": 3e6}, lipschitz={"repeats": 3}
    )
    local = run(study, checker="bundled")
    uniform = run(study.updated(lipschitz={"bound": local.details["lipschitz"]["range"][1]}), checker="bundled")
    assert local.guarantee == "asymptotic"
    assert holds(local, truth.GROWING_NOISE)
    assert local.width["mean"] < uniform.width["mean"]


def test_samples_that_refute_the_stated_bound_void_the_guarantee():
    result = run(empirical(truth.GROWING_NOISE, [20], 0.001, samples=10**6))
    assert result.guarantee == "estimate"
    assert "contradict the Lipschitz bound" in result.warnings[0]


def test_the_papers_sample_size_is_priced_before_it_starts(caplog):
    caplog.set_level("INFO")
    study = Study.load(example("linear-paper"))
    result = run(study.updated(grid={"cells": 2}), method="empirical")
    assert result.details["samples"] == 4 * 72_000  # N = 1 / (4 * 0.05 * (0.2 / 24)^2)
    assert "needs 2.88e+05 samples" in caplog.text
    with pytest.raises(InputError, match=r"needs 1\.84e\+13 samples"):
        build(study.updated(grid={"cells": 40}), method="empirical")


def test_the_variation_narrows_the_rows_and_serves_alone():
    case = truth.additive([[0, 10]], [[5, 10]], [[0, 1]], 2, lambda x, _: 0.2 * x + 4, 0.04, panel=0.2)
    slopes, variation, leaving = {"bound": 0.2 * 0.242 / 0.04}, {"variation": 0.2 * 0.4 / 0.2}, []
    for stated in (slopes, variation, slopes | variation):
        study = Study(**case.keys([150]), abstraction={"samples": 10**6}, lipschitz=stated)
        model = build(study, method="empirical")
        assert encloses_every_row(model, lambda x: 0.2 * x + 4, 0.2)
        leaving.append(model.row(75)[1][150])
    assert leaving[2] == leaving[1] < leaving[0] / 10


@pytest.mark.parametrize(("case", "variation"), [(truth.CORNER, 0.6 * 2.66), (truth.JUMP, 1.2)])
def test_counts_refute_a_variation_that_is_somewhat_low_or_hides_a_jump(case, variation):
    result = run(Study(**case.keys([40]), lipschitz={"variation": variation}), method="empirical", sharpen=False)
    assert result.guarantee == "estimate"
    assert "The samples contradict the variation" in result.warnings[0]
