"""The table of verifiers, and the loop that keeps the narrowest of their outcomes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from abstraction.discretise.abstraction import Abstraction, KernelSource
from abstraction.facts import NOT_APPLICABLE, Assumes, Obstacle, Refusal
from abstraction.runtime.errors import NotSharpened, TooLarge
from checkers.logic.formula import Property
from checkers.verifiers.history.verifier import HistoryVerifier
from checkers.verifiers.imdp import ImdpVerifier
from checkers.verifiers.lattice.verifier import (
    ByAxisVerifier,
    LatticeVerifier,
    MultilinearVerifier,
    PolynomialVerifier,
    ScaledLineVerifier,
)
from checkers.verifiers.product import ProductVerifier
from checkers.verifiers.rare import with_rare_events
from checkers.verifiers.runs import RunsVerifier
from checkers.verifiers.verifier import NARROW_ENOUGH, Budget, Outcome, Verifier

# A product is cheap, and a lattice over more axes than these is not: neither as a first try, nor as a second.
_MOST_AXES_FOR_CHEAP_LATTICES = 3
# A second lattice doubles the time, which only this much width repays.
_WIDTH_FOR_A_SECOND_LATTICE = 0.05
_WIDTH_FOR_A_SUM_BY_AXIS = 0.3  # Its errors are of first order, so it gains only where the others say little.


class Candidate(NamedTuple):
    """`is_worth_trying(axes, left)` is told the least share that its rivals `left` to their lattice, or infinity.

    In few axes, one whose errors would pile up lets its rivals go first.
    """

    verifier: Verifier
    is_worth_trying: Callable[[int, float], bool] = lambda axes, left: True
    piles_up: Callable[[Abstraction, Sequence[Property], Budget], bool] = lambda abstraction, formulas, budget: False


def _lattice(verifier: LatticeVerifier, least_left: float, most_axes: float) -> Candidate:
    """A row for lattices. After a rival's, they are tried only if that left so much, in at most so many axes."""
    return Candidate(
        verifier, lambda axes, left: left == math.inf or (left >= least_left and axes <= most_axes), verifier.piles_up
    )


_LATTICES = [
    _lattice(PolynomialVerifier(), _WIDTH_FOR_A_SECOND_LATTICE, _MOST_AXES_FOR_CHEAP_LATTICES),
    _lattice(ScaledLineVerifier(), _WIDTH_FOR_A_SECOND_LATTICE, _MOST_AXES_FOR_CHEAP_LATTICES),
    _lattice(MultilinearVerifier(), _WIDTH_FOR_A_SECOND_LATTICE, _MOST_AXES_FOR_CHEAP_LATTICES),
    _lattice(ByAxisVerifier(), _WIDTH_FOR_A_SUM_BY_AXIS, math.inf),
]
_PRODUCT = ProductVerifier(lambda part, formulas, budget: _narrowest([_LATTICES], part, formulas, budget))

# Each row gets the formulas that those above it left wide. The candidates of a row are rivals: one wins for all.
PLAN = [
    [Candidate(HistoryVerifier())],
    [Candidate(_PRODUCT, lambda axes, left: axes > _MOST_AXES_FOR_CHEAP_LATTICES)],
    _LATTICES,
    [Candidate(_PRODUCT, lambda axes, left: axes <= _MOST_AXES_FOR_CHEAP_LATTICES)],
    [Candidate(RunsVerifier())],
]
_LAST_RESORT: Verifier = ImdpVerifier()


def _narrowest(
    plan: Sequence[Sequence[Candidate]], abstraction: Abstraction, formulas: Sequence[Property], budget: Budget
) -> list[Outcome]:
    """The narrowest outcome for each formula. Raises NotSharpened if some formula gets none."""
    best: dict[Property, Outcome] = {}
    axes, last_failure = len(abstraction.partition.grid.axes), NotSharpened(Refusal(Obstacle.NO_LATTICE))
    for row in plan:
        wide = [one for one in formulas if one not in best or best[one].width_at(budget.starts) > NARROW_ENOUGH]
        takers = [(rival, [one for one in wide if not rival.verifier.refusal(abstraction, one)]) for rival in row]
        rivals, failures = [(rival, taken) for rival, taken in takers if taken], []
        if len(rivals) > 1 and axes < _MOST_AXES_FOR_CHEAP_LATTICES:
            rivals.sort(key=lambda pair: pair[0].piles_up(abstraction, pair[1], budget))
        attempts: list[list[tuple[Property, Outcome]]] = []
        for rival, taken in rivals:
            left = min((max(one.relative_lattice_share for _, one in tried) for tried in attempts), default=math.inf)
            attempt: list[tuple[Property, Outcome]] = []
            try:
                if rival.is_worth_trying(axes, left):
                    attempt.extend(zip(taken, rival.verifier.verify(abstraction, taken, budget), strict=True))
            except NotSharpened as failure:
                failures.append(failure)
            attempts += [attempt] if attempt else []
        last_failure = failures[0] if failures else last_failure
        for formula, outcome in min(
            attempts, key=lambda tried: sum(one.relative_width for _, one in tried), default=[]
        ):
            best[formula] = min(best.get(formula, outcome), outcome, key=lambda one: one.width_at(budget.starts))
    if len(best) < len(set(formulas)):
        raise last_failure
    return [best[formula] for formula in formulas]


def _refusal(abstraction: Abstraction, formula: Property, budget: Budget) -> Refusal | None:
    """Why no verifier of the plan takes a formula, if none does."""
    if not budget.may_sharpen:
        return Refusal(Obstacle.TURNED_OFF)
    refusals = [candidate.verifier.refusal(abstraction, formula) for row in PLAN for candidate in row]
    if None in refusals:
        return None
    lack = abstraction.source if isinstance(abstraction.source, Refusal) else NOT_APPLICABLE
    return next((one for one in refusals if one and one.kind is not Obstacle.NOT_APPLICABLE), lack)


def _batches(abstraction: Abstraction, formulas: Sequence[Property]) -> list[list[Property]]:
    """The formulas in groups that succeed or fail together.

    A reward until a goal may prove to have no range, which must not cost the others their lattice.
    """
    alone = [one for one in formulas if abstraction.kernel and any(query.is_until_goal for query in one.queries)]
    return [batch for batch in ([one for one in formulas if one not in alone], *([one] for one in alone)) if batch]


def _with_guessed_edges(outcome: Outcome, abstraction: Abstraction) -> Outcome:
    """The outcome, assuming the edges that the samples suggest. Any verifier goes by them, whatever else it assumes."""
    guesses = [one for one in abstraction.guarantee.assumptions if one.kind in (Assumes.EDGE_WRAPS, Assumes.EDGE_CLIPS)]
    missing = [one for one in guesses if one not in outcome.guarantee.assumptions]
    return replace(outcome, guarantee=outcome.guarantee.assuming(*missing))


def verify(abstraction: Abstraction, formulas: Sequence[Property], budget: Budget) -> list[Outcome]:
    """Bounds on the real system for each formula: sharpened where that can be done, or else the interval MDP's."""
    refusals = {formula: refusal for formula in formulas if (refusal := _refusal(abstraction, formula, budget))}
    outcomes: dict[Property, Outcome] = {}
    if isinstance(source := abstraction.source, KernelSource) and source.request and source.kernel.is_stated:
        budget = replace(budget, targets=source.request.starts)
    for batch in _batches(abstraction, [formula for formula in formulas if formula not in refusals]):
        if budget.imdp is None and refusals:
            break
        try:
            outcomes |= zip(batch, _narrowest(PLAN, abstraction, batch, budget), strict=True)
        except NotSharpened as failure:
            refusals |= dict.fromkeys(batch, failure.refusal)
    outcomes = with_rare_events(abstraction, outcomes, budget)
    for formula, refusal in refusals.items():
        if _LAST_RESORT.refusal(abstraction, formula):
            raise TooLarge(f"{abstraction.why_no_model} Sharpening needs no model, but {refusal}.")
    if refusals:
        for formula, outcome in zip(refusals, _LAST_RESORT.verify(abstraction, list(refusals), budget), strict=True):
            outcomes[formula] = replace(outcome, sharpening={"reason": str(refusals[formula])})
    return [_with_guessed_edges(outcomes[formula], abstraction) for formula in formulas]
