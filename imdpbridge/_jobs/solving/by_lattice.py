"""Bounds from value iteration on the lattices of an abstraction."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from abstraction.discretise.abstraction import Abstraction
from abstraction.runtime.arrays import Floats
from abstraction.runtime.parallel import Workers
from checkers.logic.formula import Property
from checkers.verifiers.imdp_bounds import ImdpBounds
from checkers.verifiers.lattice.refine import Task, sharpen_by_best
from imdpbridge._jobs.solving import width
from imdpbridge._jobs.solving.found import Found, warn_if_leaving_succeeds
from imdpbridge._jobs.solving.on_model import OnModel
from imdpbridge._records import Sharpening


@dataclass(frozen=True, kw_only=True)
class Allowance:
    """What sharpening may spend, and the `starts` that are points, shape (starts, axes)."""

    starts: Floats
    budget: float
    timeout: float
    workers: Workers
    factors: int = 1


def by_lattice(
    built: Abstraction, properties: Sequence[Property], on_model: OnModel | None, allowance: Allowance
) -> list[Found]:
    partition, enclosing = built.partition, None if built.is_estimate else on_model
    is_game = any(query.ranges for asked in properties for query in asked.queries)
    discretisations = built.for_games() if is_game and built.for_games else built.discretisations
    task = Task(
        discretisation=discretisations[0],
        partition=partition,
        properties=properties,
        starts=allowance.starts,
        imdp_bounds=partial(ImdpBounds, enclosing.model, enclosing.certifier()) if enclosing else None,
        known=enclosing.evaluator.thresholds if enclosing else {},
        states=on_model.evaluator.space.states if on_model else partition.known_states,
        without_data=np.zeros(partition.grid.size, dtype=bool)
        if built.without_data is None
        else np.all(built.without_data, axis=1),
        budget=allowance.budget,
        timeout=allowance.timeout,
        is_uncertain=built.is_estimate or built.additive is not None or built.has_ranges,
        factors=allowance.factors,
    )
    outcome, found = sharpen_by_best(task, discretisations, allowance.workers), []
    lattice, thresholds = outcome.evaluator.lattice, outcome.evaluator.thresholds_by_cell()
    for asked, result, stopped in zip(properties, outcome.results, outcome.stops, strict=True):
        warn_if_leaving_succeeds(asked, outcome.evaluator)
        how = Sharpening(
            boxes=list(lattice.boxes.shape),
            degrees=list(lattice.degrees),
            stopped=stopped,
            by=outcome.discretisation.name,
        )
        shares = width.of_lattice(built, asked, result, stopped, allowance.budget, bool(len(allowance.starts)))
        assumptions = [*built.lattice_assumptions, *outcome.discretisation.assumptions]
        if built.dependence and outcome.discretisation.name == "axes":
            assumptions.append(built.dependence.assumption(partition.grid.axes))
        found.append(
            Found(
                answer=result.answer,
                width=shares,
                assumptions=assumptions,
                sharpening=how,
                enclosure=result.enclosure,
                thresholds=thresholds,
                leaving=result.irreducible.leaving or (lambda points: np.zeros(len(points))),
            )
        )
    return found
