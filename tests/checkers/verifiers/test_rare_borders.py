"""Rare events with edges that clip or wrap, and with modes, against closed forms."""

import math

import pytest
from scipy.special import ndtr

import imdpbridge

pytestmark = pytest.mark.slow


def assert_known(tmp_path, text, truth):
    (tmp_path / "study.toml").write_text(f"grid.cells = 20\n{text}")
    start = imdpbridge.run(tmp_path / "study.toml").starts["a"]
    assert start["lower"] <= truth <= start["upper"] <= 1.05 * start["lower"]


@pytest.mark.parametrize("edge", ["clip", "wrap"])
def test_edges(tmp_path, edge):
    text = f"""property = 'P=? [ X "far" ]'
        state.x = {{ range = [-1, 1], edge = "{edge}" }}
        starts.a = {{ x = 0 }}
        regions.far = {{ x = [0.9, 1] }}
        system.model = {{ A = 0, covariance = 0.0225 }}"""
    # If it wraps, [-1.1, -1] counts in place of all beyond 1.
    assert_known(tmp_path, text, ndtr(-0.9 / 0.15) - ndtr(-1.1 / 0.15) * (edge == "wrap"))


def test_modes(tmp_path):
    text = """property = 'P=? [ F<=2 "outside" ]'
        state = { x = [-1, 1], on = { values = [0, 1] } }
        starts.a = { x = 0, on = 0 }
        system.model.next = { x = "0.1 * on", on = "1 - on" }
        system.model.noise.x = { distribution = "laplace", scale = 0.05 }"""
    assert_known(tmp_path, text, math.exp(-20) + (1 - math.exp(-20)) * (math.exp(-18) + math.exp(-22)) / 2)
