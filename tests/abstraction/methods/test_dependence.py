"""Which axes each axis depends on: read, found or stated."""

import numpy as np
import pytest
from sparse import Sparse

from abstraction.methods.parts import by_regression, by_twins
from abstraction.runtime.parallel import Workers
from abstraction.system.system import transitions_by_action
from imdpbridge import InputError, Study, run
from imdpbridge._study.study import spec_of

STAY = 'P=? [ G<=2 !"outside" ]'
RING = Sparse.ring(5)
QUICK = {"budget": 0.1, "start_runs": 0}


def crooked(x, action, rng):
    """x1 feels x2 by a product alone, x3 feels x4 in the size of its noise, and x4 and x5 share theirs."""
    noise = 0.1 * rng.standard_normal(x.shape)
    noise[:, 2] *= 1 + 0.5 * x[:, 3]
    noise[:, 4] += noise[:, 3]
    return 0.5 * x + np.outer(0.3 * x[:, 0] * x[:, 1], [1, 0, 0, 0, 0]) + 0.2 * (action == "up") * np.eye(5)[1] + noise


def test_twin_calls_and_regressions_find_the_same_links():
    system = spec_of(Study(**RING.keys(STAY, simulator=crooked, actions=["up", "rest"]))).system()
    right = np.eye(5, dtype=bool)
    right[0, 1] = right[2, 3] = True
    twins = by_twins(system, 0)
    for found in (twins, by_regression(system, transitions_by_action(system, 5000, 0, Workers(1)))):
        assert np.array_equal(found.parents, right) and found.groups() == [[0], [1], [2], [3, 4]]
    assert twins.effects.max(axis=1).tolist() == [0, 1, 0, 0, 0]


def test_a_simulator_whose_noise_does_not_repeat_has_no_twins():
    keys = RING.keys(STAY, simulator=lambda x, action, rng: x / 2 + np.random.default_rng().normal(size=x.shape))
    assert by_twins(spec_of(Study(**keys)).system(), 0) is None


def test_the_links_of_a_matrix_are_listed_among_the_assumptions():
    result = run(Study(**RING.keys(STAY), abstraction=QUICK), checker="bundled")
    assert result.details["depends_on"]["x5"] == ["x1", "x5"] and result.sharpening["by"] == "product"
    assert any("x1 on x1, x2; x2 on x2, x3" in sentence for sentence in result.assumptions)


@pytest.mark.parametrize("source", [{"simulator": RING}, {"model": RING.keys(STAY)["system"]["model"]}])
def test_a_statement_that_lacks_a_link_is_refused(source):
    stated = {name: [name] for name in RING.names}
    with pytest.raises(InputError, match=r"system\.depends_on\.x1 lacks x2"):
        run(Study(**RING.keys(STAY, **source, depends_on=stated)))
    with pytest.raises(InputError, match=r"depends_on\.x2 is missing"):
        run(Study(**RING.keys(STAY, **source, depends_on={"x1": ["x1"]})))


def test_a_slope_that_is_stated_as_zero_is_tested():
    model = {"mean": lambda x, action: x @ RING.A.T, "slope": np.eye(5), "covariance": np.eye(5)}
    with pytest.raises(InputError, match="component 5 changes along axis 1"):
        run(Study(**RING.keys(STAY, model=model)))
