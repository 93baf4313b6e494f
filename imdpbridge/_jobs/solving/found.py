"""What is found for one property, by whichever means."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from abstraction.imdp.model import OUTSIDE
from abstraction.runtime.arrays import Floats
from abstraction.runtime.progress import warn
from abstraction.space.enclosure import Enclosure
from checkers.logic.evaluate import Answer, Evaluator, Truths
from checkers.logic.formula import Label, PathFormula, Property, queries_in, walk
from imdpbridge._records import Sharpening, Width

NARROW_ENOUGH = 0.02  # A second way takes as long again, which only more width than this is worth.


@dataclass(frozen=True, kw_only=True)
class Found:
    """One property's bounds by cell. `thresholds` has where its inner ones hold: by cell, and then by exit.

    It `is_refuted` if the samples contradict what it rests on. `starts` has the bounds of those that got runs of
    their own. `leaving` gives the part of the width at some points that leaving the domain costs, if it was measured.
    """

    answer: Answer
    width: Width
    assumptions: Sequence[str]
    sharpening: Sharpening
    enclosure: Enclosure | None = None
    starts: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    thresholds: Truths
    leaving: Callable[[Floats], Floats] | None = None
    is_refuted: bool = False
    # If it is not that of the abstraction.
    guarantee: str | None = None


def at_points(found: Found, starts: Floats) -> float:
    """The width at a usual point, or at the starts if that is more."""
    at_starts = np.ptp(found.enclosure.at(starts), axis=0) if found.enclosure else np.zeros(0)
    return max(found.width["mean"] - found.width.get("variation", 0), float(at_starts.max(initial=0)))


def warn_if_leaving_succeeds(asked: Property, evaluator: Evaluator) -> None:
    """Where runs stop beyond the domain. To reach a goal that lies there is a success like any other."""
    outside = evaluator.outside
    if outside.goes_on or Label(OUTSIDE) in walk(asked.formula):
        return
    for query in (query for query in queries_in(asked.formula) if query.reward is None):
        exits = outside.exits if query.path.negated else outside.exits[outside.exits == outside.cells]
        if (evaluator.bound(query, False)[exits] > 0.5).any():
            remedies = f'Add & !"{OUTSIDE}", or set outside = "unknown".'
            warn(f"In {asked.text}, leaving the domain counts as success. {remedies}")
            return


def warn_if_leaving_is_infinite(asked: Property, evaluator: Evaluator) -> None:
    query, outside = asked.query, evaluator.outside
    if query is None or not query.is_until_goal:
        return
    upper = evaluator.bound(query, True)
    if not (np.isinf(upper[: outside.cells]).any() and np.isinf(upper[outside.exits]).any()):
        return
    head, body, tail = re.split(r"\[(.*)\]", asked.text, maxsplit=1, flags=re.DOTALL)
    if isinstance(query.path, PathFormula) and (goal := re.match(r"\s*F\b(.*)", body, re.DOTALL)):
        until_either = f'F ({goal[1].strip()}) | "{OUTSIDE}"'
    else:
        until_either = f'({body.strip()}) | (F "{OUTSIDE}")'
    verdict = "has no upper bound" if outside.goes_on else "is infinite"
    cause = "may never meet" if outside.goes_on else "never meets"
    warn(
        f"{asked.text} {verdict} wherever a run can leave the domain, since it then {cause} the goal. For the "
        f"reward until it does either, ask {head}[ {until_either} ]{tail}. If the system cannot leave, give "
        'its axes edge = "clip".'
    )
