"""An edge that only the samples show is among the assumptions, whichever verifier gave the bounds."""

import memories
import numpy as np
import pytest

from imdpbridge import Study, run

pytestmark = pytest.mark.slow


def guesses(result):
    return [assumption for assumption in result.assumptions if "as the samples do" in assumption]


def test_a_product_assumes_a_guessed_edge():
    def step(x, action, rng):
        return np.minimum(0.5 * x + 0.3 * rng.standard_normal(x.shape), [1, *[np.inf] * 4])

    study = Study(
        state={axis: [-1, 1] for axis in "abcde"},
        grid={"cells": 1},
        system={"simulator": step},
        property='P=? [ G<=1 !"outside" ]',
        abstraction={"samples": 5000, "budget": 0.05},
    )
    result = run(study, method="additive", workers=1)
    assert result.sharpening["by"] == "product"
    assert guesses(result) == ["Every step is clipped along a as the samples do. None went past."]


def test_the_fit_of_a_log_with_memory_assumes_a_guessed_edge():
    readings = np.minimum(memories.filtered(0.3 * np.random.default_rng(0).standard_normal(3000), 1.3, -0.6), 1)
    study = Study(
        state={"x": [-3, 1]},
        grid={"cells": 8},
        system={"data": {"x": readings}},
        property="P=? [ X x<0 ]",
        abstraction={"budget": 0.01},
    )
    result = run(study, workers=1)
    assert result.sharpening["by"] == "simulation"
    assert guesses(result) == ["Every step is clipped along x as the samples do. None went past."]
