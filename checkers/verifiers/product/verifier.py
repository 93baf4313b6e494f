"""Bounds from a product of small problems, each of which is sharpened as any other."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from abstraction.discretise.abstraction import Abstraction
from abstraction.facts import NOT_APPLICABLE, Advice, Assumes, Refusal, Remedy, Sharpening
from abstraction.imdp.guarantee import ASYMPTOTIC, ESTIMATE, SOUND, Guarantee
from abstraction.runtime.arrays import Floats
from abstraction.runtime.calls import stream
from abstraction.runtime.errors import NotSharpened
from abstraction.runtime.progress import silenced, track
from abstraction.space.enclosure import Enclosure, jointly, or_leaving
from checkers.logic.evaluate import Answer
from checkers.logic.formula import Property
from checkers.problem import MAX, MIN
from checkers.verifiers.product.factors import Factor, _on_cells, _spread, _strategy, _verdicts, can_steer, factors_of
from checkers.verifiers.verifier import NARROW_ENOUGH, Budget, Outcome
from checkers.verifiers.width import (
    MORE_SAMPLES,
    NOTHING_LEFT,
    WidthShares,
    is_negligible,
    most_helpful,
    shares_by_cell,
    within_cells,
)

_POINTS_FOR_A_MEAN = 4096
_VerifyFactor = Callable[[Abstraction, Sequence[Property], Budget], list[Outcome]]


def _as_counted(bounds: Enclosure, factor: Factor) -> Enclosure:
    """The bounds, with an upper one of 1 unless the factor counts above."""
    if factor.counts_above:
        return bounds
    return replace(bounds, upper=np.ones_like(bounds.upper), most=np.ones_like(bounds.most))


def _gap(enclosure: Enclosure, widths: Floats) -> float:
    """The mean width at a point, over the cells that are not settled."""
    grid, rng = enclosure.boxes, stream(0, "width")
    if not widths.any():
        return 0.0
    places = np.unravel_index(rng.choice(np.flatnonzero(widths), _POINTS_FOR_A_MEAN), grid.shape)
    points = [rng.uniform(edges[at], edges[at + 1]) for edges, at in zip(grid.edges, places, strict=True)]
    return float(np.ptp(enclosure.at(np.column_stack(points)), axis=0).mean())


def _width(
    abstraction: Abstraction, formula: Property, widths: Floats, gap: float, sampling: float, starts: Floats
) -> WidthShares:
    """The shares of each cell's width, given the mean `gap` at a point and the share of `sampling` in that."""
    shares = shares_by_cell(abstraction, formula, widths, widths)
    gap = min(gap, shares.mean)
    sampling, variation = min(sampling, gap), shares.mean - gap
    remedies = {
        MORE_SAMPLES: sampling,
        **within_cells(variation, gap, starts),
        (Advice(Remedy.SMALLER_DOMAIN, gap - sampling),): gap - sampling,
    }
    return replace(
        shares,
        sampling=sampling,
        grid=shares.mean - sampling,
        advice=NOTHING_LEFT if is_negligible(widths) else most_helpful(remedies),
        parts={"variation": variation, "lattice": gap - sampling, "actions": 0.0},
    )


class _Product:
    """One formula as a product of `factors`. It solves none of them twice."""

    def __init__(self, abstraction: Abstraction, formula: Property, budget: Budget, verify: _VerifyFactor) -> None:
        assert abstraction.parts is not None
        self.abstraction, self.formula, self.budget, self._verify = abstraction, formula, budget, verify
        self.dependence, self._abstract = abstraction.parts
        self.factors = factors_of(formula, abstraction.partition, self.dependence)
        self._part, self._outcome = cache(self._abstracted), cache(self._verified)

    def _abstracted(self, factor: Factor) -> Abstraction:
        regions = factor.regions(self.abstraction.partition)
        # Each may be solved in two forms, and both with and without a strategy.
        return self._abstract(factor.group, factor.followed, regions, 4 * len(self.factors))

    def _verified(self, factor: Factor, is_greedy: bool) -> Outcome:
        share = 1 if len(factor.group) > 1 or factor.group == factor.scope else 1 / len(self.factors)
        starts, work = self.budget.starts[:, factor.scope], self.budget.work * share
        # With a disturbance most of the width stays, and a finer lattice would not repay its time.
        factors = len(self.factors) if factor.group == factor.scope else 1
        budget = replace(self.budget, starts=starts, work=work, factors=factors, imdp=None, targets=())
        with silenced():
            return self._verify(self._part(factor), [factor.property_from(self.formula, is_greedy)], budget)[0]

    def _greedy(self) -> list[Factor]:
        """The factors that choose the action. If their effects do not go together, those that gain most by it do."""
        if not (self.formula.query and self.formula.query.direction) or can_steer(self.factors, self.dependence):
            return self.factors
        chosen: list[Factor] = []
        for factor in sorted(self.factors, key=lambda one: -self._outcome(one, False).width.parts.get("actions", 0)):
            chosen += [factor] * can_steer([*chosen, factor], self.dependence)
        return chosen

    def _outcomes(self, factors: Sequence[Factor], greedy: Sequence[Factor]) -> list[Outcome]:
        outcomes = []
        with track("Factors", len(factors)) as advance:
            for factor in factors:
                outcomes.append(self._outcome(factor, factor in greedy))
                advance()
        return outcomes

    def _answer(self, answers: Mapping[Factor, Answer], stays: Mapping[Factor, Outcome], are_disjoint: bool) -> Answer:
        """The product of the answers. But for a strategy's own end, it is no wider than the interval MDP's.

        `stays` has the outcomes, over all strategies, of the factors by whose axes a run may leave and succeed.
        """
        formula, partition, imdp = self.formula, self.abstraction.partition, self.budget.imdp
        grid, ends = partition.grid, []
        for factor, answer in answers.items():
            most = answer.upper if factor.counts_above else np.ones_like(answer.upper)
            ends.append((_spread(answer.lower, factor, grid), _spread(most, factor, grid)))
        lower, upper = (np.broadcast_to(end, grid.shape).flatten() for end in jointly(ends, are_disjoint))
        upper = or_leaving(upper, [_on_cells(one.answer.lower, factor, grid) for factor, one in stays.items()])
        for factor, answer in answers.items():
            if factor.counts_above and not factor.path.negated and factor.path.stay is not None:
                lower[_on_cells(answer.lower == 1, factor, grid)] = 1  # There the goal is met.
        if imdp and not self.abstraction.is_estimate and formula.query:
            known = self.abstraction.by_cell(*(imdp.evaluator.bound(formula.query, end) for end in (False, True)))
            direction = formula.query.direction if len(partition.actions) > 1 else None
            lower = lower if direction is MAX else np.maximum(lower, known[0])
            upper = upper if direction is MIN else np.minimum(upper, known[1])
        strategies = {factor: answer.strategy for factor, answer in answers.items() if answer.strategy}
        states = self.budget.strategy_states(partition)
        return Answer(
            lower=lower,
            upper=upper,
            verdict=_verdicts(formula, lower, upper),
            strategy=_strategy(strategies, partition, self.dependence, states, lower == upper) if strategies else None,
            certified=all(answer.certified for answer in answers.values()),
            converged=all(answer.converged for answer in answers.values()),
        )

    def _joined(self, factors: Sequence[Factor], outcomes: Sequence[Outcome]) -> Outcome:
        abstraction, formula, grid = self.abstraction, self.formula, self.abstraction.partition.grid
        stays = {factor: self._outcomes([factor], ())[0] for factor in factors if factor.may_succeed}
        pairs = list(zip(factors, outcomes, strict=True))
        # The product is a bound only if no axis steps in two factors.
        are_disjoint = not any(factor.followed for factor in factors)
        answer = self._answer({factor: one.answer for factor, one in pairs}, stays, are_disjoint)
        enclosure = replace(
            Enclosure.constant(grid, answer.lower, answer.upper),
            factors=[(factor.scope, _as_counted(one.enclosure, factor)) for factor, one in pairs if one.enclosure],
            are_independent=are_disjoint,
            stays=[(factor.scope, one.enclosure) for factor, one in stays.items() if one.enclosure],
        )

        def leaving(points: Floats) -> Floats:
            within = [one.leaving(points[:, factor.scope]) for factor, one in pairs if one.leaving]
            return np.sum([*within, *(1 - stay.at(points[:, axes])[1] for axes, stay in enclosure.stays)], axis=0)

        boxes, widths = list(grid.shape), answer.upper - answer.lower
        for factor, one in pairs:
            for axis in factor.asked:
                boxes[axis] = one.sharpening["boxes"][factor.scope.index(axis)]
        sampling, kinds = sum(one.width.sampling for one in outcomes), {one.guarantee.kind for one in outcomes}
        # The disturbances of a factor rest, and so seem to have no noise.
        assumed = [
            fact for one in outcomes for fact in one.guarantee.assumptions if fact.kind is not Assumes.NOISELESS_AXES
        ]
        kind = next((kind for kind in (SOUND, ESTIMATE) if kind in kinds), ASYMPTOTIC)
        groups = [[grid.axes[at] for at in factor.group] for factor in factors]
        return Outcome(
            answer=answer,
            guarantee=Guarantee.given(kind, [*dict.fromkeys(assumed), self.dependence.assumption(grid.axes)]),
            width=_width(abstraction, formula, widths, _gap(enclosure, widths), sampling, self.budget.starts),
            sharpening=Sharpening(
                boxes=boxes, degrees=[1] * len(boxes), stopped="stalled", by="product", factors=groups
            ),
            thresholds={},
            enclosure=enclosure,
            leaving=leaving,
        )

    def outcome(self) -> Outcome:
        """The product's bounds. A factor with most of the width is tried again, with its disturbances followed."""
        factors, greedy, starts = self.factors, self._greedy(), self.budget.starts
        outcomes = self._outcomes(factors, greedy)
        best = self._joined(factors, outcomes)
        gaps = [one.width_at(starts[:, factor.scope]) for factor, one in zip(factors, outcomes, strict=True)]
        widest = factors[int(np.argmax(gaps))]
        if max(gaps) < max(NARROW_ENOUGH, sum(gaps) / 2) or not (larger := widest.following_parents(self.dependence)):
            return best
        factors = [larger if factor is widest else factor for factor in factors]
        greedy = [larger, *(one for one in greedy if one is not widest)]
        greedy = greedy if can_steer(greedy, self.dependence) else [larger]
        with suppress(NotSharpened):
            followed = self._joined(factors, self._outcomes(factors, greedy))
            return min(best, followed, key=lambda one: one.width_at(starts))
        return best


@dataclass(frozen=True)
class ProductVerifier:
    verify_factor: _VerifyFactor

    def refusal(self, abstraction: Abstraction, formula: Property) -> Refusal | None:
        parts = abstraction.parts
        return None if parts and factors_of(formula, abstraction.partition, parts.dependence) else NOT_APPLICABLE

    def verify(self, abstraction: Abstraction, formulas: Sequence[Property], budget: Budget) -> Iterator[Outcome]:
        return (_Product(abstraction, formula, budget, self.verify_factor).outcome() for formula in formulas)
