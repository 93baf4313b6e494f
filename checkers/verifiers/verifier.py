"""A verifier is one way to bound a property on the real system. Here is what it is given, and what it returns."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from abstraction.discretise.abstraction import Abstraction
from abstraction.facts import Refusal, Sharpening
from abstraction.imdp.guarantee import Guarantee
from abstraction.imdp.model import OUTSIDE
from abstraction.imdp.partition import Partition
from abstraction.runtime.arrays import Floats
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import warn
from abstraction.space.enclosure import Enclosure
from abstraction.space.lattice import Lattice
from checkers.logic.evaluate import Answer, Evaluator, Truths
from checkers.logic.formula import Label, Property, queries_in, walk
from checkers.settings import Settings
from checkers.verifiers.checked_model import CheckedModel
from checkers.verifiers.width import WidthShares

NARROW_ENOUGH = 0.02  # A second verifier takes as long again, which only more width than this repays.


@dataclass(frozen=True, kw_only=True)
class Budget:
    """A verifier may spend that much `work`, in units of abstraction.budget, and build on the checked `imdp`.

    Bounds matter most at the `starts`, points of shape (starts, axes). In a product, the widths of `factors` add up.
    With stated dynamics, the `targets` are all starts as boxes, where a probability is wanted to a part of itself.
    """

    work: float
    settings: Settings
    workers: Workers
    starts: Floats
    imdp: CheckedModel | None = None
    may_sharpen: bool = True
    factors: int = 1
    targets: Sequence[Floats] = ()

    def strategy_states(self, partition: Partition) -> int:
        """How many states a strategy must cover."""
        return self.imdp.evaluator.space.states if self.imdp else partition.known_states


def sharpening_on(lattice: Lattice, stopped: str, by: str) -> Sharpening:
    return Sharpening(boxes=list(lattice.boxes.shape), degrees=list(lattice.degrees), stopped=stopped, by=by)


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """One property's `answer` by cell, and its `enclosure` at each point.

    `thresholds` has where its inner ones hold: by cell, and then by exit. `starts` has the bounds of those that got
    runs of their own. `leaving` gives the part of the width at some points that leaving the domain costs.
    """

    answer: Answer
    guarantee: Guarantee
    width: WidthShares
    sharpening: Sharpening
    thresholds: Truths
    enclosure: Enclosure | None = None
    starts: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    leaving: Callable[[Floats], Floats] | None = None
    # Rivals are compared by these: the width at a point and the lattice's share of it, over the value's usual size.
    relative_width: float = 0.0
    relative_lattice_share: float = 0.0

    def width_at(self, starts: Floats) -> float:
        """The width at a usual point, or at the starts if that is more."""
        at_starts = np.ptp(self.enclosure.at(starts), axis=0) if self.enclosure else np.zeros(0)
        return max(self.width.mean - self.width.parts.get("variation", 0), float(at_starts.max(initial=0)))


class Verifier(Protocol):
    def refusal(self, abstraction: Abstraction, formula: Property) -> Refusal | None:
        """Why it cannot bound the formula, if that is known before any work."""

    def verify(self, abstraction: Abstraction, formulas: Sequence[Property], budget: Budget) -> Iterable[Outcome]:
        """An outcome for each formula. Raises NotSharpened if it gives up, and those that came before then stand."""


def warn_if_leaving_succeeds(formula: Property, evaluator: Evaluator) -> None:
    """Warn if runs stop beyond the domain, and succeed by that, unless the goal lies there."""
    outside = evaluator.outside
    if outside.goes_on or Label(OUTSIDE) in walk(formula.formula):
        return
    for query in (query for query in queries_in(formula.formula) if query.reward is None):
        exits = outside.exits if query.path.negated else outside.exits[outside.exits == outside.cells]
        if (evaluator.bound(query, False)[exits] > 0.5).any():
            remedies = f'Add & !"{OUTSIDE}", or set outside = "unknown".'
            warn(f"In {formula.text}, leaving the domain counts as success. {remedies}")
            return
