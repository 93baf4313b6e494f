"""A second look at probabilities that lie near 0 or 1 at a start, with errors in proportion to that distance."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from abstraction.discretise.abstraction import Abstraction
from abstraction.imdp.partition import Partition
from abstraction.operators.multilinear.relative import TAILS
from abstraction.runtime.errors import NotSharpened
from abstraction.space.grid import discrete_axes
from checkers.logic.formula import Property, horizon
from checkers.verifiers.lattice.verifier import RareEventVerifier
from checkers.verifiers.starts import AtStarts
from checkers.verifiers.verifier import Budget, Outcome

_MOST_AXES = 3  # With more, no lattice is fine enough.
_VERIFIERS = {origin: RareEventVerifier(origin) for origin in (0.0, 1.0)}


def _is_wanted(partition: Partition, formula: Property, starts: AtStarts, origin: float) -> bool:
    """Whether a start is open where the path, without any negation, has a probability near the origin.

    A good controller all but surely succeeds. In several axes, only a threshold is worth the cost of those digits.
    """
    is_high, axes = starts.lower > 0.5, len(partition.grid.axes) - len(discrete_axes(partition.grid))
    is_near = is_high == (bool(origin) != bool(formula.query and formula.query.path.negated))
    is_open = np.where(is_high & (len(partition.actions) > 1 and axes > 1), starts.is_undecided, starts.is_open)
    return axes <= _MOST_AXES and bool((starts.is_rare & is_open & is_near).any())


def _has_digits_near_zero(formula: Property, outcome: Outcome) -> bool:
    """Whether a second pass would only repeat the first. Without a step bound, or with a strategy, it does more."""
    is_plain = horizon(formula.formula) is not None and outcome.answer.strategy is None
    return is_plain and outcome.sharpening.get("by") == TAILS


def _intersection(earlier: Outcome, rare: Outcome) -> Outcome:
    """The tighter of each two bounds. The shares of the width are the narrower outcome's, in proportion."""
    assert earlier.enclosure and rare.enclosure
    first, second, shares = earlier.answer, rare.answer, min(earlier.width, rare.width, key=lambda width: width.mean)
    lower, upper = np.maximum(first.lower, second.lower), np.minimum(first.upper, second.upper)
    verdict = first.verdict
    if verdict is not None and second.verdict is not None:
        verdict = np.where(verdict == "unknown", second.verdict, verdict)
    widths = (upper - lower)[upper > lower]
    factor = float(widths.mean()) / shares.mean if len(widths) else 0.0
    shares = replace(
        shares,
        mean=factor * shares.mean,
        largest=float(widths.max(initial=0)),
        grid=factor * shares.grid,
        parts={name: factor * share for name, share in shares.parts.items()},
    )
    further = [one for one in rare.guarantee.assumptions if one not in earlier.guarantee.assumptions]
    return replace(
        earlier,
        answer=replace(first, lower=lower, upper=upper, verdict=verdict),
        guarantee=earlier.guarantee.assuming(*further),
        width=shares,
        sharpening=rare.sharpening,
        enclosure=replace(earlier.enclosure, sharper=[*earlier.enclosure.sharper, rare.enclosure]),
    )


def with_rare_events(
    abstraction: Abstraction, outcomes: Mapping[Property, Outcome], budget: Budget
) -> dict[Property, Outcome]:
    """The outcomes, sharpened again where a start calls for it.

    Bounds that rest on two strategies cannot be intersected, so then the outcome that is narrower at the starts stands.
    """
    best = dict(outcomes)

    def at_starts(formula: Property, outcome: Outcome) -> AtStarts:
        return AtStarts.of(formula, outcome.enclosure, budget.targets)

    for origin, verifier in _VERIFIERS.items():
        wanted = [one for one in best if _is_wanted(abstraction.partition, one, at_starts(one, best[one]), origin)]
        wanted = [one for one in wanted if origin or not _has_digits_near_zero(one, best[one])]
        if not (wanted := [one for one in wanted if not verifier.refusal(abstraction, one)]):
            continue
        with suppress(NotSharpened):
            for formula, rare in zip(wanted, verifier.verify(abstraction, wanted, budget), strict=True):
                before, now = (at_starts(formula, one).spread for one in (best[formula], rare))
                if rare.answer.strategy and len(abstraction.partition.actions) > 1:
                    best[formula] = rare if now.sum() < before.sum() else best[formula]
                elif (now < before).any():
                    best[formula] = _intersection(best[formula], rare)
    return best
