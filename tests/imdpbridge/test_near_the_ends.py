"""How probabilities near 0 and 1 are shown."""

from fractions import Fraction

import numpy as np
import pytest

import imdpbridge
from imdpbridge._views.panels import scale_for
from imdpbridge._views.text import interval


@pytest.mark.parametrize(
    ("ends", "text"),
    [
        ((1 - 4.96e-9, 1 - 4.79e-9), "[1 - 5e-09, 1 - 4.7e-09]"),
        ((1 - 2**-53, 1), "[1 - 1.2e-16, 1]"),
        ((1, 1), "[1, 1]"),
        ((0.5, 1 - 1e-9), "[0.5, 1]"),
        ((1 - 1e-9, 1.5), "[0.99, 1.5]"),
    ],
)
def test_an_interval_near_one_is_written_by_its_complement(ends, text):
    assert interval(*ends, 2) == text


def test_a_complement_is_rounded_outward():
    for value in 1 - 10 ** np.random.default_rng(0).uniform(-15.5, -4.1, 200):
        low, high = (1 - Fraction(end[4:]) for end in interval(value, value)[1:-1].split(", "))
        assert low <= Fraction(value) <= high


def test_only_values_that_span_decades_near_an_end_get_a_logarithmic_scale():
    rare = np.geomspace(1e-12, 1e-4, 101)
    for values in (rare, 1 - rare):
        assert scale_for(values)(values[50]) == pytest.approx(0.5, abs=0.01)
    assert scale_for(np.geomspace(1e-12, 0.9, 101))(0.45) == pytest.approx(0.45)
    assert scale_for(rare, reward="cost")(0.5e-4) == pytest.approx(0.5)


@pytest.mark.slow
def test_samples_say_what_they_cannot_prove(tmp_path):
    (tmp_path / "study.toml").write_text(
        """property = 'P=? [ X "outside" ]'\nstate.x = [-1, 1]\ngrid.cells = 10\nstarts.a = { x = 0 }
        abstraction = { method = "additive", samples = 100000 }\nsystem.model = { A = 0.5, covariance = 0.01 }"""
    )
    result = imdpbridge.run(tmp_path / "study.toml")
    least = -np.log(1 - result.details["confidence"]) / result.details["samples"]
    assert f"No method proves a probability within {least:.1g} of 0 or 1" in result.width["advice"]
    assert result.starts["a"]["upper"] >= least
