"""From the answers of the factors to that of their product."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from abstraction.grid import Grid
from abstraction.lattice.enclosure import Enclosure, jointly, or_leaving
from abstraction.layout import Layout
from abstraction.runtime.arrays import Bounds, Column, Floats, Mask
from abstraction.structure.dependence import Dependence
from checkers.factors.plan import Factor
from checkers.logic.evaluate import Answer, verdicts
from checkers.logic.formula import Not, Property, Threshold
from checkers.problem import MAX, MIN
from checkers.strategy import Strategy, strategy_by_cell


def _spread(values: Column, factor: Factor, grid: Grid) -> Column:
    """From the cells of the scope, in a shape that broadcasts over the grid."""
    shape = [count if axis in factor.scope else 1 for axis, count in enumerate(grid.shape)]
    return values[: math.prod(shape)].reshape(shape)


def _on_cells(values: Column, factor: Factor, grid: Grid) -> Column:
    """A value for each cell of the grid, from one for each cell of a factor's scope."""
    return np.broadcast_to(_spread(values, factor, grid), grid.shape).ravel()


def are_disjoint(factors: Sequence[Factor]) -> bool:
    """Whether no axis steps in two of them, so that their product is a bound."""
    return not any(factor.followed for factor in factors)


def can_steer(factors: Sequence[Factor], dependence: Dependence) -> bool:
    """Whether for any effects on these, one action has them all."""
    counts = [int(dependence.effects_on(factor.group).max()) + 1 for factor in factors]
    return math.prod(counts) == int(dependence.effects_on([axis for one in factors for axis in one.group]).max()) + 1


def _strategy(
    own: Mapping[Factor, Strategy], layout: Layout, dependence: Dependence, states: int, decided: Mask
) -> Strategy:
    """In each cell, the first action that has on each group the effect that its own strategy picks."""
    effects, first = np.array([dependence.effects_on(factor.group) for factor in own]), next(iter(own.values()))
    actions, rows = np.zeros(effects.max(axis=1) + 1, np.int32), []
    actions[tuple(effects[:, ::-1])] = np.arange(len(layout.actions))[::-1]
    for step in range(len(first.choices)):
        picked = [_spread(one.choices[step], factor, layout.grid) for factor, one in own.items()]
        rows.append(np.broadcast_to(actions[tuple(picked)], layout.grid.shape).ravel())
    return strategy_by_cell(layout, states, np.array(rows), decided, first.stationary)


def _verdicts(asked: Property, lower: Floats, upper: Floats) -> Column | None:
    is_negated = isinstance(asked.formula, Not)
    threshold = asked.formula.operand if isinstance(asked.formula, Not) else asked.formula
    if not isinstance(threshold, Threshold):
        return None
    sure, possible = threshold.is_met_by(lower), threshold.is_met_by(upper)
    return verdicts(~possible, ~sure) if is_negated else verdicts(sure, possible)


def answer_of(
    asked: Property,
    factors: Sequence[Factor],
    answers: Sequence[Answer],
    layout: Layout,
    dependence: Dependence,
    states: int,
    known: Bounds | None,
    stays: Mapping[Factor, Answer],
) -> Answer:
    """A strategy covers that many `states`. But for its own end, the bounds are no wider than `known` ones.

    `stays` has the answers, over all strategies, of the factors by whose axes a run may leave and succeed.
    """
    grid, pairs = layout.grid, list(zip(factors, answers, strict=True))
    ends = [(answer.lower, answer.upper if one.counts_above else np.ones_like(answer.upper)) for one, answer in pairs]
    spread = [
        (_spread(low, one, grid), _spread(high, one, grid)) for one, (low, high) in zip(factors, ends, strict=True)
    ]
    lower, upper = (np.broadcast_to(end, grid.shape).flatten() for end in jointly(spread, are_disjoint(factors)))
    staying = [_on_cells(answer.lower, factor, grid) for factor, answer in stays.items()]
    upper = or_leaving(upper, staying)
    for factor, answer in pairs:
        if factor.counts_above and not factor.path.negated and factor.path.stay is not None:  # There the goal is met.
            lower[_on_cells(answer.lower == 1, factor, grid)] = 1
    if known and asked.query:
        aim = asked.query.aim if len(layout.actions) > 1 else None
        lower, upper = (
            lower if aim is MAX else np.maximum(lower, known[0]),
            upper if aim is MIN else np.minimum(upper, known[1]),
        )
    own = {factor: answer.strategy for factor, answer in pairs if answer.strategy}
    return Answer(
        lower=lower,
        upper=upper,
        verdict=_verdicts(asked, lower, upper),
        strategy=_strategy(own, layout, dependence, states, lower == upper) if own else None,
        certified=all(answer.certified for answer in answers),
        converged=all(answer.converged for answer in answers),
    )


def enclosure_of(factors: Sequence[Factor], own: Sequence[Enclosure], grid: Grid, answer: Answer) -> Enclosure:
    parts = [
        (
            factor.scope,
            one if factor.counts_above else replace(one, upper=np.ones_like(one.upper), most=np.ones_like(one.most)),
        )
        for factor, one in zip(factors, own, strict=True)
    ]
    return replace(
        Enclosure.constant(grid, answer.lower, answer.upper), factors=parts, are_independent=are_disjoint(factors)
    )
