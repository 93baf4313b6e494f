"""The shares of the width, where the truth is known."""

import numpy as np
import pytest
import truth
from conftest import slow_except
from scipy.stats import norm

from imdpbridge import Study, run

CASE = truth.additive(
    [[-2, 2]], [[1, 2]], [[-2, -1.5]], 4, lambda x, a: 0.8 * x * (-1) ** int(a), 0.16, ("0", "1"), 0.1
)
BY_PLANES = {"A": [[1, 0.4], [-0.3, 0.85]], "covariance": [[0, 0], [0, 0.0625]]}


def solved(**keys):
    result = run(Study(**keys), checker="bundled")
    parts = [result.width.get(name, 0) for name in ("variation", "sampling", "actions", "outside", "lattice")]
    assert min(parts) >= 0 and sum(parts) == pytest.approx(result.width["mean"])
    assert result.width["mean"] == pytest.approx(np.mean((result.upper - result.lower)[result.upper > result.lower]))
    return result


def test_the_cost_of_one_action_for_each_cell_is_that_of_the_true_values():
    model = {"A": {"0": 0.8, "1": -0.8}, "covariance": 0.16}
    result = solved(**CASE.keys(3) | {"system": {"model": model}, "grid": {"edges": {"x1": [-2, -1.5, -0.6, 1, 2]}}})
    points = np.linspace(result.grid.lows, result.grid.highs, 401)[1::2, 1:3]
    best, achieved = (CASE.probability(points.reshape(-1, 1), one).reshape(-1, 2) for one in (None, result.strategy))
    loss = (best - achieved).mean()
    assert loss > 0.01 and result.width["actions"] == pytest.approx(loss, abs=result.width["lattice"] + 1e-3)
    assert result.sharpening["stopped"] == "precision"


@pytest.mark.parametrize("query", slow_except(["Pmax", "Pmin", "P"], "Pmax"))
@pytest.mark.parametrize("budget", [0.02, 0.5])
def test_actions_that_are_all_alike_cost_nothing_however_coarse_the_lattice(query, budget):
    result = solved(
        property=f"{query}=? [ F<=20 x>=1.2 & x<2 ]",
        state={"x": [-2, 2], "v": [-2, 2]},
        grid={"cells": 30},
        system={"actions": ["a", "b", "c"], "model": BY_PLANES},
        abstraction={"budget": budget},
    )
    assert result.width["actions"] < 0.01 * result.width["lattice"]
    assert result.sharpening["stopped"] == "budget" and "its share of the width was small" not in repr(result)


def test_what_follows_an_exit_is_not_put_down_to_the_lattice():
    keys = {"state": {"x": [0, 2]}, "grid": {"cells": 4}, "system": {"model": {"A": 0, "b": 1, "covariance": 1}}}
    result = solved(property='P=? [ X X "r" ]', regions={"r": {"x": [0, 1]}}, outside="unknown", **keys)
    assert result.width["outside"] == pytest.approx(2 * norm.sf(1), abs=1e-3)
    assert result.width["lattice"] < 1e-3 and "wider domain" in result.width["advice"]
