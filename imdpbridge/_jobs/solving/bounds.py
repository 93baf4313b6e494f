"""Bounds on the real system: sharpened where that can be done, and otherwise from the interval MDP."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from abstraction.discretise.abstraction import Abstraction
from abstraction.runtime.errors import NotSharpened, TooLarge
from abstraction.runtime.parallel import Workers
from checkers.logic.formula import LtlPath, Property, nesting
from checkers.settings import Settings
from checkers.verifiers.product import factors_of
from imdpbridge._jobs.solving.found import (
    NARROW_ENOUGH,
    Found,
    at_points,
    warn_if_leaving_is_infinite,
    warn_if_leaving_succeeds,
)
from imdpbridge._jobs.solving.on_model import OnModel
from imdpbridge._records import (
    Sharpening,
)
from imdpbridge._study.spec import Spec

# A product is cheap, and a lattice over more axes than these is not.
_MOST_AXES_FOR_A_LATTICE_FIRST = 3


def _obstacle(spec: Spec, built: Abstraction, asked: Property) -> str | None:
    """Why a property is not sharpened, if that is known beforehand."""
    if not spec.table.abstraction.sharpen:
        return "it is turned off"
    if any(query.is_total for query in asked.queries):
        return "a total reward has no range for a lattice to work in"
    if built.whole_runs and not all(query.is_pctl for query in asked.queries):
        return "whole runs bound only next and until"
    has_inner = any(isinstance(query.path, LtlPath) and nesting(query) > 1 for query in asked.queries)
    if built.additive and has_inner:
        return "the memory of an LTL formula with an inner operator would depend on the draws that bound it"
    return None if built.discretisations or built.whole_runs or built.dependence else built.why_unsharpened


def _sharpened(
    spec: Spec,
    built: Abstraction,
    properties: list[Property],
    on_model: OnModel | None,
    settings: Settings,
    workers: Workers,
) -> list[Found]:
    if built.whole_runs:
        from imdpbridge._jobs.solving.by_runs import by_runs

        assert on_model is not None
        return by_runs(built, properties, on_model, settings, workers)
    from imdpbridge._jobs.solving.by_factors import by_factors
    from imdpbridge._jobs.solving.by_lattice import Allowance, by_lattice

    partition, points = built.partition, [box[:, 0] for box in spec.starts.values() if not np.ptp(box, axis=1).any()]
    starts = np.reshape(points, (-1, len(partition.grid.axes)))
    allowance = Allowance(
        starts=starts, budget=spec.table.abstraction.budget, timeout=settings.timeout, workers=workers
    )
    found: dict[Property, Found] = {}
    refusals = [NotSharpened(built.why_unsharpened)]

    def as_products(wanted: list[Property]) -> Iterator[tuple[Property, Found]]:
        for asked in wanted:
            if built.dependence and (factors := factors_of(asked, partition, built.dependence)):
                yield asked, by_factors(built, asked, factors, on_model, allowance)

    def on_lattices(wanted: list[Property]) -> Iterator[tuple[Property, Found]]:
        if wanted and built.discretisations:
            yield from zip(wanted, by_lattice(built, wanted, on_model, allowance), strict=True)

    is_small = len(partition.grid.axes) <= _MOST_AXES_FOR_A_LATTICE_FIRST
    for way in (on_lattices, as_products) if is_small else (as_products, on_lattices):
        wanted = [one for one in properties if one not in found or at_points(found[one], starts) > NARROW_ENOUGH]
        try:
            for asked, own in way(wanted):
                found[asked] = min(found.get(asked, own), own, key=partial(at_points, starts=starts))
        except NotSharpened as refusal:
            refusals.append(refusal)
    if len(found) < len(set(properties)):
        raise refusals[-1]
    return [found[asked] for asked in properties]


def _from_model(on_model: OnModel, reasons: Mapping[Property, str], workers: Workers) -> list[Found]:
    bounds, evaluator = on_model.bounds(list(reasons), workers)
    for asked in reasons:
        warn_if_leaving_succeeds(asked, evaluator)
        warn_if_leaving_is_infinite(asked, evaluator)
    return [
        Found(
            answer=answer,
            width=shares,
            assumptions=on_model.built.assumptions,
            sharpening=Sharpening(reason=reason),
            thresholds=evaluator.thresholds,
        )
        for (answer, shares), reason in zip(bounds, reasons.values(), strict=True)
    ]


def on_system(
    spec: Spec, built: Abstraction, on_model: OnModel | None, settings: Settings, workers: Workers
) -> list[Found]:
    """For each of the study's properties."""
    reasons = {asked: reason for asked in spec.properties if (reason := _obstacle(spec, built, asked))}
    wanted = [asked for asked in spec.properties if asked not in reasons]
    found: dict[Property, Found] = {}
    # A reward until a goal may prove to have no range, which must not cost the others their lattice.
    alone = [asked for asked in wanted if any(query.is_until_goal for query in asked.queries)]
    for group in filter(None, [[asked for asked in wanted if asked not in alone], *([asked] for asked in alone)]):
        if on_model is None and reasons:
            break
        try:
            found |= zip(group, _sharpened(spec, built, group, on_model, settings, workers), strict=True)
        except NotSharpened as refusal:
            reasons |= dict.fromkeys(group, str(refusal))
    if reasons:
        if on_model is None:
            raise TooLarge(f"{built.why_no_model} Sharpening needs no model, but {next(iter(reasons.values()))}.")
        found |= zip(reasons, _from_model(on_model, reasons, workers), strict=True)
    return [found[asked] for asked in spec.properties]
