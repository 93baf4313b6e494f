"""The table of verifiers, and the loop over it."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.stats import norm

from abstraction.facts import NOT_APPLICABLE, Obstacle, Refusal
from abstraction.runtime.errors import NotSharpened
from checkers.logic.evaluate import Answer
from checkers.settings import Precision
from checkers.verifiers import plan
from checkers.verifiers.verifier import Outcome, shares_by_cell
from imdpbridge import Study, run

NEXT, UNTIL = "P=? [ X x>=0 ]", "P=? [ F<=2 x>=0.5 ]"
CHANCE = norm.sf(0, 0.1, 0.2)


@dataclass
class ClosedForm:
    """A whole verifier, for one formula on a system that forgets its state."""

    margin: float = 1e-9
    gives_up: bool = False

    def refusal(self, abstraction, formula):
        return None if formula.text == NEXT else NOT_APPLICABLE

    def verify(self, abstraction, formulas, budget):
        if self.gives_up:
            raise NotSharpened(Refusal(Obstacle.LATTICE_TOO_LARGE))
        lower, upper = (np.full(abstraction.partition.grid.size, CHANCE + way * self.margin) for way in (-1, 1))
        for formula in formulas:
            yield Outcome(
                answer=Answer(lower, upper, None, None, certified=True, converged=True),
                guarantee=abstraction.guarantee,
                width=shares_by_cell(abstraction, formula, upper - lower, upper - lower),
                sharpening={"by": "closed form"},
                thresholds={},
            )


def ran(monkeypatch, verifier, others=plan.PLAN):
    monkeypatch.setattr(plan, "PLAN", [[plan.Candidate(verifier)], *others])
    system = {"model": {"A": 0, "b": 0.1, "covariance": 0.04}}
    state, limits = {"x": {"range": [-1, 1], "edge": "clip"}}, {"budget": 0.01}
    return run(Study(state=state, grid={"cells": 4}, system=system, property=[NEXT, UNTIL], abstraction=limits))


def test_one_class_and_one_row_add_a_verifier(monkeypatch):
    result = ran(monkeypatch, ClosedForm())
    assert result.sharpening == {"by": "closed form"} and result.guarantee == "sound"
    assert result.lower == pytest.approx(CHANCE) and result.imdp_lower == pytest.approx(CHANCE)
    assert result.further[0].sharpening["by"] in ("polynomials", "planes")


@pytest.mark.parametrize("verifier", [ClosedForm(margin=0.2), ClosedForm(gives_up=True)])
def test_later_rows_take_over_from_one_that_is_wide_or_gives_up(monkeypatch, verifier):
    result = ran(monkeypatch, verifier)
    assert result.sharpening["by"] in ("polynomials", "planes")
    assert (result.lower <= CHANCE).all() and (result.upper >= CHANCE).all() and result.width["largest"] < 0.4


def test_the_interval_mdp_is_the_last_resort_and_says_why(monkeypatch):
    result = ran(monkeypatch, ClosedForm(gives_up=True), others=[])
    assert result.sharpening == {"reason": Refusal(Obstacle.LATTICE_TOO_LARGE)}
    assert result.lower == pytest.approx(CHANCE)


def test_a_precision_is_absolute_for_small_values_and_relative_for_large():
    lower, precision = np.array([0.0, 100.0]), Precision(absolute=0.25, relative=0.01)
    assert precision.is_met(lower, np.array([0.25, 101]))
    assert not precision.is_met(lower, np.array([0.5, 101])) and not precision.is_met(lower, np.array([0.25, 102]))
