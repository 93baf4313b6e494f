"""The regression models of PRISM and Storm, which are GPL and so live beside the project."""

import json
import re

import numpy as np
import pytest
from conftest import ROOT, needs_prism

from imdpbridge import check, load_model

REFERENCE = ROOT.parent / "shared" / "reference"
pytestmark = pytest.mark.skipif(not REFERENCE.is_dir(), reason="the reference models are absent")


def both_named(text, is_chain):
    """On a chain, the one direction that the tools name is the adversary's."""
    return re.sub(r"(min|max)=", r"\1\1=", text) if is_chain else text


@pytest.mark.parametrize("path", sorted(REFERENCE.glob("prism/*/expected.json")), ids=lambda path: path.parent.name)
def test_every_vector_of_prism(path):
    model = load_model(path.with_name("model.tra"))
    for case in json.loads(path.read_text()):
        bounds = check(model, both_named(case["property"], "idtmc" in path.parent.name), checker="bundled")
        values = np.array(case["values"])
        assert (bounds.lower - 1e-9 <= values).all() and (values <= bounds.upper + 1e-9).all(), case["property"]
        assert (bounds.upper - bounds.lower).max() <= 1e-6, case["property"]


@pytest.mark.parametrize(
    ("is_general", "checker"),
    [
        (False, "auto"),
        pytest.param(True, "auto", marks=pytest.mark.slow),
        pytest.param(True, "prism", marks=[needs_prism, pytest.mark.slow]),
    ],
)
def test_every_vector_of_rewards_and_ltl(is_general, checker, tmp_path):
    count = 0
    for path in REFERENCE.glob("prism-rewards-ltl/*/expected.json"):
        cases = [
            one for one in json.loads(path.read_text()) if bool(re.search("F G|G F", one["property"])) == is_general
        ]
        lines = [both_named(case["property"], "idtmc" in path.parent.name) for case in cases]
        (tmp_path / "all.props").write_text("\n".join(lines))
        first = check(path.with_name("model.tra"), tmp_path / "all.props", precision=1e-9, checker=checker)
        for case, bounds in zip(cases, [first, *first.further], strict=True):
            ends = [bounds.lower, bounds.upper]
            np.testing.assert_allclose(ends, [case["values"]] * 2, rtol=1e-6, atol=1e-6, err_msg=case["property"])
            assert bounds.certified == (checker == "auto")
        count += len(cases)
    assert count >= 30


def test_every_value_of_storm():
    for case in json.loads((REFERENCE / "storm" / "expected.json").read_text()):
        bounds = check(REFERENCE / "storm" / case["file"], both_named(case["property"], "idtmc" in case["file"]))
        ends = [bounds.lower[case["state"]], bounds.upper[case["state"]]]
        assert ends == pytest.approx([case["value"]] * 2, abs=case["tolerance"]), case


def test_every_model_loads():
    paths = [*REFERENCE.glob("*/*/*.drn"), *REFERENCE.glob("*/*/*.tra")]
    assert len(paths) >= 20
    assert all(load_model(path).states > 0 for path in paths)


def test_prisms_two_formats_hold_the_same_model():
    explicit, drn = (
        load_model(REFERENCE / "prism" / "imdp_robot_delta0.05" / name) for name in ("model.tra", "model.drn")
    )
    for state in range(explicit.states):
        assert explicit.actions_of(state) == drn.actions_of(state)
        assert np.allclose(explicit.row(state), drn.row(state), rtol=0, atol=1e-15)
