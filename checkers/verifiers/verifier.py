"""A verifier is one way to bound a property on the real system. Here is what it is given, and what it returns."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from abstraction.discretise.abstraction import Abstraction, SimulatorSource
from abstraction.facts import ESTIMATE, SOUND, Advice, Guarantee, Refusal, Remedy, Sharpening
from abstraction.imdp.model import OUTSIDE, own_states, reward_of
from abstraction.imdp.partition import Partition
from abstraction.runtime.arrays import Bounds, Floats
from abstraction.runtime.errors import InputError, Unsupported
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import warn
from abstraction.space.grid import Grid, discrete_axes
from abstraction.space.lattice import Enclosure, Lattice
from checkers import selection
from checkers.logic.evaluate import Answer, Evaluator, ModelEvaluator, Truths, verdicts
from checkers.logic.formula import Label, Property, Query, queries_in, walk
from checkers.problem import MAX, MIN, Problem, Until
from checkers.reductions import in_stages
from checkers.selection import require_answerable
from checkers.settings import MAX_BUDGET, Settings

# For figures that inform and promise nothing: the chance of leaving, and the split of the width.
ROUGH_SETTINGS = Settings(precision=1e-4, timeout=20)

Sentences = tuple[Advice, ...]

_NEGLIGIBLE_WIDTH = 1e-9  # Of round-off alone.
_BUDGET_FOR_A_LEVEL = 8  # About what a finer lattice takes more.
_USEFUL_SHARE = 0.05  # Of sampling. Below it, a longer log would not change what anyone concludes.
NOTHING_LEFT, MORE_SAMPLES = (Advice(Remedy.NOTHING_LEFT),), (Advice(Remedy.MORE_SAMPLES),)

NARROW_ENOUGH = 0.02  # A second verifier takes as long again, which only more width than this repays.


class CheckedModel:
    """`answers` are the named checker's values on the model itself."""

    def __init__(
        self, abstraction: Abstraction, properties: Sequence[Property], checker: str, settings: Settings
    ) -> None:
        assert abstraction.model is not None
        self.abstraction, self.model, self.cells = abstraction, abstraction.model, abstraction.partition.grid.size
        self.name, self.reason = selection.choose(checker, properties)
        self.checker = selection.NamedChecker(self.name, self.model, settings)
        self.evaluator = ModelEvaluator(self.model, self.checker)
        for formula in properties:
            try:
                require_answerable(self.evaluator, formula, checker, settings)
            except Unsupported as error:
                raise InputError(f"{formula.text}: {error.reason}") from None
        self.answers = self.evaluator.answers(properties)
        self._leaving: dict[int | None, Bounds] = {}

    def certifier(self) -> selection.NamedChecker:
        """The bundled solver, with what it has solved already if it is the named one."""
        checker = self.checker
        return checker if self.name == "bundled" else selection.NamedChecker("bundled", self.model, checker.settings)

    def by_cell(self, answer: Answer) -> Answer:
        """The answer for each cell, from that for each state."""
        (lower, upper), verdict = self.abstraction.by_cell(answer.lower, answer.upper), answer.verdict
        if verdict is not None:
            verdict = verdicts(*self.abstraction.by_cell(verdict == "yes", verdict != "no"))
        return replace(answer, lower=lower, upper=upper, verdict=verdict)

    def leaving(self, steps: int | None) -> Bounds:
        """The chance of reaching `outside` within the horizon, over all strategies."""
        if steps not in self._leaving:
            model, space = self.model, self.evaluator.space
            outside, anywhere = space.labels[OUTSIDE], np.ones(space.states, dtype=bool)
            may_have_left = outside | (space.unknown & bool(len(self.evaluator.outside.exits)))
            ends = [
                Problem(Until(anywhere, outside, steps), MIN, MIN),
                Problem(Until(anywhere, may_have_left, steps), MAX, MAX),
            ]
            least, most = selection.NamedChecker("bundled", model, ROUGH_SETTINGS)(ends)
            self._leaving[steps] = self.abstraction.by_cell(least.lower, most.upper)
        return self._leaving[steps]

    @cached_property
    def always_leaves(self) -> bool:
        """Whether every run is proven to leave the domain in the end. It does if from each cell it has some chance."""
        from checkers.bundled.qualitative import positive_and_certain

        if self.abstraction.is_estimate or not len(self.evaluator.outside.exits):
            return False
        outside = self.evaluator.space.labels[OUTSIDE]
        leaving = in_stages(self.model, Problem(Until(np.ones_like(outside), outside), MIN, MIN))
        return bool(positive_and_certain(self.model, leaving)[0][: self.cells].all())

    def cost_of_leaving(self, query: Query, points: Floats) -> Floats:
        """About how much of the width at each point is due to runs that leave the domain."""
        return self._cost_by_cell(query)[self.abstraction.partition.grid.locate(points)]

    def _cost_by_cell(self, query: Query) -> Floats:
        outside, abstraction, (least, most) = self.evaluator.outside, self.abstraction, self.leaving(query.path.steps)
        problem = self.evaluator.problem(query, not query.path.negated)
        if problem.reward is not None:
            beyond = reward_of(self.model, problem.reward).beyond
            if not (beyond and problem.steps and (problem.at_last_step or outside.goes_on)):
                return np.zeros(self.cells)
            steps_outside = 1 if problem.at_last_step else (problem.steps - 1) / 2
            return (least + most) / 2 * steps_outside * np.nan_to_num(np.ptp(beyond), posinf=0)
        if not outside.loses_runs(problem) or most.max() < ROUGH_SETTINGS.precision:
            return np.zeros(self.cells)
        # Intervals that hold sampling error would hide it, so the estimate itself is taken where there is one.
        model = abstraction.source.frequencies() if isinstance(abstraction.source, SimulatorSource) else self.model
        model = abstraction.errors.bootstrap.replicate(0) if abstraction.errors.bootstrap else model
        both = [one.on_first(own_states(model)) for one in (problem, outside.without_later_steps(problem))]
        hopeful, failing = selection.NamedChecker("bundled", model, ROUGH_SETTINGS)(both)
        return np.subtract(*abstraction.by_cell(hopeful.lower, failing.upper)).clip(0)


@dataclass(frozen=True, kw_only=True)
class WidthShares:
    """`sampling` and `grid` sum to the `mean` width of the undecided cells, and any `parts` sum to `grid`."""

    mean: float
    largest: float
    sampling: float
    grid: float
    spans_strategies: bool
    advice: Sentences
    parts: Mapping[str, float] = field(default_factory=dict)


def spans_strategies(partition: Partition, formula: Property) -> bool:
    return len(partition.actions) > 1 and any(query.direction is None for query in queries_in(formula.formula))


def finer_grid(remedy: Remedy, grid: Grid, share: float) -> Advice:
    """The advice to halve the cells, since the grid's share is about in proportion to a cell's side."""
    cells = " x ".join(str(2 * count) for axis, count in enumerate(grid.shape) if axis not in discrete_axes(grid))
    return Advice(remedy, cells, share)


def finer_lattice(remedy: Remedy, budget: float, share: float) -> Advice:
    return Advice(remedy, budget, min(_BUDGET_FOR_A_LEVEL * budget, MAX_BUDGET), share)


def longer_log(sampling: float, transitions: int) -> Advice:
    """The advice on a log's length, as whose root the error of sampling falls."""
    goal = min(sampling / 2, max(_USEFUL_SHARE, sampling / 4))
    return Advice(Remedy.LONGER_LOG, float(f"{transitions * (sampling / goal) ** 2:.1g}"), transitions, sampling, goal)


def within_cells(variation: float, at_a_point: float, starts: Floats) -> dict[Sentences, float]:
    """The advice on the truth's own variation, with its share. That is no part of the width at `starts`, if any."""
    return {} if len(starts) else {(Advice(Remedy.NAME_POINTS, variation, at_a_point),): variation}


def most_helpful(shares: Mapping[Sentences, float]) -> Sentences:
    return max(shares, key=shares.__getitem__)


def is_negligible(widths: Floats) -> bool:
    return bool(widths.max() < _NEGLIGIBLE_WIDTH)


def first_advice(abstraction: Abstraction, widths: Floats) -> Sentences:
    """The advice that comes before any refinement, if there is any."""
    without_data, errors = abstraction.without_data, abstraction.errors
    if is_negligible(widths):
        return NOTHING_LEFT
    if without_data is not None and widths @ (without_data.sum(axis=1) > 0) > widths.sum() / 2 > 0:
        return (Advice(Remedy.MORE_DATA),)
    if abstraction.guarantee.kind is ESTIMATE and errors.bootstrap is errors.without_sampling is None:
        return (Advice(Remedy.BOOTSTRAP),)
    return ()


def shares_by_cell(
    abstraction: Abstraction, formula: Property, widths: Floats, without_sampling: Floats
) -> WidthShares:
    """The shares of each cell's width, given what it would be with no sampling error."""
    undecided, spans = widths > 0, spans_strategies(abstraction.partition, formula)
    if np.isinf(widths).any():
        advice: Sentences = (Advice(Remedy.SURE_GOAL),)
        return WidthShares(
            mean=np.inf, largest=np.inf, sampling=0.0, grid=np.inf, spans_strategies=spans, advice=advice
        )
    mean = float(widths[undecided].mean()) if undecided.any() else 0.0
    grid = min(float(without_sampling[undecided].mean()), mean) if undecided.any() else 0.0
    finer = (finer_grid(Remedy.FINER_GRID, abstraction.partition.grid, grid),)
    advice = first_advice(abstraction, widths) or (MORE_SAMPLES if mean - grid > grid else finer)
    if formula.has_general_ltl and abstraction.guarantee.kind is not SOUND and mean > 1 - NARROW_ENOUGH:
        advice = (Advice(Remedy.NOTHING_IMPOSSIBLE),)
    advice += (Advice(Remedy.DIRECTION),) * spans
    return WidthShares(
        mean=mean, largest=float(widths.max()), sampling=mean - grid, grid=grid, spans_strategies=spans, advice=advice
    )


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
