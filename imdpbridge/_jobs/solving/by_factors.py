"""Bounds from a product of small problems, each of which is sharpened as any other."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np

from abstraction.discretise.abstraction import Abstraction
from abstraction.runtime.arrays import Floats
from abstraction.runtime.calls import stream
from abstraction.runtime.errors import NotSharpened
from abstraction.runtime.progress import silenced, track
from abstraction.space.enclosure import Enclosure
from checkers.logic.formula import Property
from checkers.verifiers.product import Factor, answer_of, can_steer, enclosure_of
from imdpbridge._jobs.solving import width
from imdpbridge._jobs.solving.by_lattice import Allowance, by_lattice
from imdpbridge._jobs.solving.found import NARROW_ENOUGH, Found, at_points
from imdpbridge._jobs.solving.on_model import OnModel
from imdpbridge._records import Sharpening

_POINTS_FOR_A_MEAN = 4096


def _gap(enclosure: Enclosure, widths: Floats) -> float:
    """The mean width at a point, over the cells that are not settled."""
    grid, rng = enclosure.boxes, stream(0, "width")
    if not widths.any():
        return 0.0
    places = np.unravel_index(rng.choice(np.flatnonzero(widths), _POINTS_FOR_A_MEAN), grid.shape)
    points = [rng.uniform(edges[at], edges[at + 1]) for edges, at in zip(grid.edges, places, strict=True)]
    return float(np.ptp(enclosure.at(np.column_stack(points)), axis=0).mean())


class _Solver:
    """It solves no factor twice."""

    def __init__(self, built: Abstraction, asked: Property, count: int, allowance: Allowance) -> None:
        assert built.parts and built.dependence
        self.partition, self.dependence, self.asked, self.allowance = (
            built.partition,
            built.dependence,
            asked,
            allowance,
        )
        self._abstract, self._count = built.parts, count
        self.part, self._found = cache(self._part), cache(self._solved)

    def _part(self, factor: Factor) -> Abstraction:
        # Each may be solved in two forms, and both with and without a strategy.
        return self._abstract(factor.group, factor.followed, factor.regions(self.partition), 4 * self._count)

    def _solved(self, factor: Factor, is_steered: bool) -> Found:
        share = 1 if len(factor.group) > 1 or factor.group == factor.scope else 1 / self._count
        starts, budget = self.allowance.starts[:, factor.scope], self.allowance.budget * share
        # With a disturbance most of the width stays, and a finer lattice would not repay its time.
        factors = self._count if factor.group == factor.scope else 1
        own = replace(self.allowance, starts=starts, budget=budget, factors=factors)
        with silenced():
            return by_lattice(self.part(factor), [factor.property_from(self.asked, is_steered)], None, own)[0]

    def steered(self, factors: Sequence[Factor]) -> list[Factor]:
        """One action serves all. So if their effects do not go together, those that gain most by it choose."""
        if not (self.asked.query and self.asked.query.direction) or can_steer(factors, self.dependence):
            return list(factors)
        chosen: list[Factor] = []
        for factor in sorted(factors, key=lambda one: -self._found(one, False).width.get("actions", 0)):
            chosen += [factor] * can_steer([*chosen, factor], self.dependence)
        return chosen

    def __call__(self, factors: Sequence[Factor], steered: Sequence[Factor]) -> list[Found]:
        found = []
        with track("Factors", len(factors)) as advance:
            for factor in factors:
                found.append(self._found(factor, factor in steered))
                advance()
        return found


def by_factors(
    built: Abstraction, asked: Property, factors: Sequence[Factor], on_model: OnModel | None, allowance: Allowance
) -> Found:
    """Raises NotSharpened if a factor cannot be.

    Where one factor has most of the width, it is tried again with its disturbances followed.
    """
    solver = _Solver(built, asked, len(factors), allowance)
    steered = solver.steered(factors)
    found = solver(factors, steered)
    best, gaps = (
        _joined(built, solver, factors, found, on_model),
        [at_points(one, allowance.starts[:, factor.scope]) for factor, one in zip(factors, found, strict=True)],
    )
    widest = factors[int(np.argmax(gaps))]
    if max(gaps) < max(NARROW_ENOUGH, sum(gaps) / 2) or not (larger := widest.following_parents(solver.dependence)):
        return best
    factors = [larger if factor is widest else factor for factor in factors]
    steered = [larger, *(one for one in steered if one is not widest)]
    steered = steered if can_steer(steered, solver.dependence) else [larger]
    with suppress(NotSharpened):
        other = _joined(built, solver, factors, solver(factors, steered), on_model)
        return min(best, other, key=partial(at_points, starts=allowance.starts))
    return best


def _joined(
    built: Abstraction, solver: _Solver, factors: Sequence[Factor], found: Sequence[Found], on_model: OnModel | None
) -> Found:
    grid, asked = built.partition.grid, solver.asked
    states, known = on_model.evaluator.space.states if on_model else built.partition.known_states, None
    if on_model and not built.is_estimate and asked.query:
        known = (
            on_model.evaluator.bound(asked.query, False)[: grid.size],
            on_model.evaluator.bound(asked.query, True)[: grid.size],
        )
    stays = {factor: solver([factor], ())[0] for factor in factors if factor.may_succeed}
    answers, staying = [one.answer for one in found], {factor: one.answer for factor, one in stays.items()}
    answer = answer_of(asked, factors, answers, built.partition, solver.dependence, states, known, staying)
    enclosure = replace(
        enclosure_of(factors, [one.enclosure for one in found if one.enclosure], grid, answer),
        stays=[(factor.scope, one.enclosure) for factor, one in stays.items() if one.enclosure],
    )

    def leaving(points: Floats) -> Floats:
        within = [
            one.leaving(points[:, factor.scope]) for factor, one in zip(factors, found, strict=True) if one.leaving
        ]
        return np.sum([*within, *(1 - own.at(points[:, axes])[1] for axes, own in enclosure.stays)], axis=0)

    boxes, widths = list(grid.shape), answer.upper - answer.lower
    for factor, one in zip(factors, found, strict=True):
        for axis in factor.asked:
            boxes[axis] = one.sharpening["boxes"][factor.scope.index(axis)]
    sampling, kinds = sum(one.width["sampling"] for one in found), {solver.part(factor).guarantee for factor in factors}
    assumptions = [
        sentence for one in found for sentence in one.assumptions if not sentence.startswith("There is no noise")
    ]
    return Found(
        answer=answer,
        width=width.of_product(
            built, asked, widths, _gap(enclosure, widths), sampling, bool(len(solver.allowance.starts))
        ),
        assumptions=[*dict.fromkeys(assumptions), solver.dependence.assumption(grid.axes)],
        sharpening=Sharpening(
            boxes=boxes,
            degrees=[1] * len(boxes),
            stopped="stalled",
            by="product",
            factors=[[grid.axes[at] for at in factor.group] for factor in factors],
        ),
        enclosure=enclosure,
        thresholds={},
        leaving=leaving,
        guarantee=next((kind for kind in ("sound", "estimate") if kind in kinds), "asymptotic"),
    )
