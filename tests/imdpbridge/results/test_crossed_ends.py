"""A lower bound above its upper one is never swapped or hidden, and never has a guarantee."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from conftest import DATA

from abstraction.discretise.staged import build as staged
from abstraction.kernel.gaussian import GaussianAxis
from abstraction.runtime.errors import CrossedBounds, explained
from abstraction.space.lattice import Enclosure
from checkers.logic.evaluate import Evaluator
from imdpbridge import IMDP, Result, build, check, run
from imdpbridge._records import enclosure_of


@pytest.fixture
def with_ends_swapped(monkeypatch):
    bound = Evaluator.bound
    monkeypatch.setattr(Evaluator, "bound", lambda self, query, upper: bound(self, query, not upper))


def test_a_check_that_crosses_is_our_fault(with_ends_swapped):
    model = IMDP.from_rows([{"": {0: (0.5, 0.8), 1: (0.2, 0.5)}}, {"": {1: (1, 1)}}], {"done": [1]})
    with pytest.raises(CrossedBounds) as caught:
        check(model, 'P=? [ X "done" ]', checker="bundled")
    assert explained(caught.value).startswith("A fault in imdpbridge") and 'X "done"' in str(caught.value)


def test_a_sound_run_that_crosses_is_our_fault(small_study, with_ends_swapped):
    with pytest.raises(CrossedBounds):
        run(small_study, checker="bundled", sharpen=False, workers=1)


@pytest.mark.parametrize("most", [0.0, -1e-3, np.nan])
def test_a_crossed_entry_is_not_dropped_for_an_impossible_one(small_study, monkeypatch, most):
    masses = GaussianAxis.masses
    monkeypatch.setattr(GaussianAxis, "masses", lambda *given: (least := masses(*given)[0], least * 0 + most))
    with pytest.raises(CrossedBounds):
        build(small_study, workers=1)


@pytest.mark.parametrize("most", [0.0, -1e-3, np.nan])
def test_nor_is_one_of_a_staged_model(small_study, monkeypatch, most):
    rows = staged.axis_rows
    monkeypatch.setattr(staged, "axis_rows", lambda *given: (own := rows(*given)).real + 1j * most * (own != 0))
    small_study.write_text(small_study.read_text() + '[abstraction]\nform = "staged"\n')
    with pytest.raises(CrossedBounds):
        build(small_study, workers=1)


def test_a_stored_result_that_crosses_opens_whole_but_with_no_guarantee(tmp_path):
    file = shutil.copytree(DATA / "version-3" / "saved" / "npe", tmp_path / "out") / "result.json"
    stored = json.loads(file.read_text())
    file.write_text(json.dumps(stored | {"lower": stored["upper"], "upper": stored["lower"]}))
    result = Result.load(file)
    assert result.lower.tolist() == stored["upper"] and result.guarantee == "estimate"
    assert "asymptotic" not in repr(result)
    with pytest.raises(CrossedBounds):
        replace(result, guarantee="confidence")


@pytest.mark.slow
def test_sampled_ends_that_cross_lose_their_guarantee_and_stay_as_they_are(small_study, with_ends_swapped, tmp_path):
    result = run(small_study, method="empirical", checker="bundled", sharpen=False, workers=1, out=tmp_path / "out")
    assert result.guarantee == "estimate" and (result.lower > result.upper).any()
    assert any("a lower bound is above its upper bound" in warning for warning in result.warnings)


def test_a_point_s_bound_that_contradicts_its_box_is_not_clipped():
    result = Result.load(DATA / "version-3" / "saved" / "leaving")
    own = enclosure_of(result)
    faulty = Enclosure(own.boxes, own.degrees, own.lower + 1, own.upper + 1, own.least, own.most)
    with pytest.raises(CrossedBounds):
        replace(result, _enclosure=faulty).at([1])


def test_a_row_that_no_distribution_fits_is_our_fault(small_study, monkeypatch):
    rows = staged.axis_rows
    monkeypatch.setattr(staged, "axis_rows", lambda *given: rows(*given).real * (1 + 1j))
    small_study.write_text(small_study.read_text() + '[abstraction]\nform = "staged"\n')
    with pytest.raises(CrossedBounds):
        build(small_study, workers=1)
