"""Formulas: PCTL reduced to negation, conjunction, next and until; LTL; and rewards."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from abstraction.expressions.tree import Expression
from abstraction.runtime.arrays import Floats, Mask
from abstraction.runtime.limits import CEILINGS_PER_OCTAVE, MAX_AUTOMATON_STATES, MAX_SWEEPS
from checkers.problem import MAX, MIN, Direction

# A reward until a goal also takes the chance of going on for each number of steps, and any ceiling that a double holds.
# An average or a discounted reward takes such a ceiling too.
_FOR_A_CEILING = MAX_SWEEPS + 2100 * CEILINGS_PER_OCTAVE


@dataclass(frozen=True)
class Constant:
    value: bool


@dataclass(frozen=True)
class Label:
    name: str


@dataclass(frozen=True)
class Not:
    operand: "State"


@dataclass(frozen=True)
class Junction:
    """A conjunction of the operands if `every`, and otherwise a disjunction."""

    every: bool
    operands: tuple["State", ...]


@dataclass(frozen=True)
class PathFormula:
    """`stay U<=steps goal`, or `X goal` if `stay` is None, or the negation of that.

    With a `delay`, `stay` must first hold for that many steps, and the until begins after them.
    """

    stay: "State | None"
    goal: "State"
    steps: int | None
    negated: bool = False
    delay: int = 0


@dataclass(frozen=True)
class Temporal:
    """`operator` is X, U, R, & or |. For U and R the steps from `first` to `last` count."""

    operator: str
    operands: tuple["Ltl", ...]
    first: int = 0
    last: int | None = None

    @property
    def states(self) -> tuple["State", ...]:
        """The state formulas in it."""
        return tuple(one for part in self.operands for one in (part.states if isinstance(part, Temporal) else [part]))


@dataclass(frozen=True)
class LtlPath:
    """The `formula`, or its negation. It is decided within that many `steps`, unless those are None."""

    formula: "Ltl"
    steps: int | None
    negated: bool
    is_cosafe: bool
    delay = 0


@dataclass(frozen=True)
class Span:
    """The reward of that many steps: `C<=steps`. Or `I=steps`, that of the state `at_last_step`."""

    steps: int
    at_last_step: bool
    negated, delay = False, 0


@dataclass(frozen=True)
class LongRun:
    """A reward's long-run average, or its sum with a `discount`. For `S [ a ]`, the share of steps in `states`."""

    states: "State | None" = None
    discount: float | None = None
    steps, negated, delay = None, False, 0


@dataclass(frozen=True)
class Query:
    """P=? or S=?, or with a `reward` R=?, with the directions that it names.

    `R=? [ C ]` `is_total`. Its path is `F false`, which no run ends.
    On a model the second direction is the `adversary`'s. In a study it is that of the `ranges` of the constants.
    """

    direction: Direction | None
    adversary: Direction | None
    path: PathFormula | LtlPath | Span | LongRun
    reward: str | None = None
    is_total: bool = False
    ranges: Direction | None = None

    @property
    def is_pctl(self) -> bool:
        return self.reward is None and isinstance(self.path, PathFormula)

    @property
    def is_until_goal(self) -> bool:
        """Whether it is a reward that ends with a goal, and so is infinite if that may be missed."""
        return self.reward is not None and not (self.is_total or isinstance(self.path, Span | LongRun))

    @property
    def is_general_ltl(self) -> bool:
        """Whether its path is an automaton, or neither co-safe nor safety. No finite run need decide it."""
        return isinstance(self.path, LtlPath) and not self.path.is_cosafe

    @property
    def is_long_run(self) -> bool:
        return isinstance(self.path, LongRun)

    @property
    def is_average(self) -> bool:
        return isinstance(self.path, LongRun) and self.path.discount is None

    @property
    def is_probability(self) -> bool:
        return self.reward is None and not self.is_long_run

    def directions(self, upper: bool) -> tuple[Direction, Direction]:
        """The directions of the strategy and of the adversary for one bound. What is left open goes outward."""
        outward = MAX if upper else MIN
        return self.direction or outward, self.adversary or outward


@dataclass(frozen=True)
class Threshold:
    """The value is above `bound`, or equal to it unless `strict`. P<=p is the negation of P>p."""

    query: Query
    strict: bool
    bound: float

    def is_met_by(self, values: Floats) -> Mask:
        return values > self.bound if self.strict else values >= self.bound


State = Constant | Label | Not | Junction | Threshold
Formula = State | Query
Ltl = State | Temporal


@dataclass(frozen=True)
class Filter:
    """One answer for the `states` together. `operator` is min, max, forall, exists or state."""

    operator: str
    states: State


@dataclass(frozen=True)
class Property:
    """`source` is `text` after the constants and labels that its file defined, so that it parses on its own.

    `atoms` are its conditions on variables, each with the name of the label that stands for it in the formula.
    """

    text: str
    formula: Formula
    name: str | None
    source: str
    atoms: tuple[tuple[str, Expression], ...] = ()
    filter: Filter | None = None

    @cached_property
    def queries(self) -> list[Query]:
        """The queries that must be solved for it."""
        return queries_in(self.formula) + (queries_in(self.filter.states) if self.filter else [])

    @property
    def has_general_ltl(self) -> bool:
        return any(query.is_general_ltl for query in self.queries)

    @property
    def query(self) -> Query | None:
        """The value that the property asks for, or compares with a threshold."""
        formula = self.formula
        while isinstance(formula, Not):
            formula = formula.operand
        if isinstance(formula, Threshold):
            return formula.query
        return formula if isinstance(formula, Query) else None


def negation(operand: State) -> State:
    return operand.operand if isinstance(operand, Not) else Not(operand)


def children(formula: Formula) -> tuple[Formula, ...]:
    match formula:
        case Not(operand):
            return (operand,)
        case Junction(_, operands):
            return operands
        case Threshold(query):
            return (query,)
        case Query(_, _, PathFormula(stay, goal)):
            return (goal,) if stay is None else (stay, goal)
        case Query(_, _, LtlPath(ltl)):
            return ltl.states if isinstance(ltl, Temporal) else (ltl,)
        case Query(_, _, LongRun(states)) if states is not None:
            return (states,)
    return ()


def walk(formula: Formula) -> Iterator[Formula]:
    """The formula and all its parts."""
    waiting = [formula]
    while waiting:
        part = waiting.pop()
        yield part
        waiting += children(part)


def queries_in(formula: Formula) -> list[Query]:
    return [part for part in walk(formula) if isinstance(part, Query)]


def nesting(formula: Formula) -> int:
    """How many P and R operators deep a formula is."""
    return isinstance(formula, Query) + max(map(nesting, children(formula)), default=0)


def horizon(formula: Formula) -> int | None:
    """How many steps ahead a formula looks, or None if there is no end to it."""
    count = formula.path.steps if isinstance(formula, Query) else 0
    if isinstance(formula, Query) and count is not None:
        count += formula.path.delay
    inner = [horizon(child) for child in children(formula)]
    return None if count is None or None in inner else count + max((steps or 0 for steps in inner), default=0)


def value_functions(properties: Sequence[Property]) -> int:
    """The most that there are behind both ends of all queries: one for each step or fixed point, and each memory."""

    def count(query: Query) -> int:
        memories = MAX_AUTOMATON_STATES if isinstance(query.path, LtlPath) else 1
        steps = 1 if isinstance(query.path, LtlPath) else query.path.steps or 1
        return 2 * memories * (_FOR_A_CEILING if query.is_until_goal or query.is_long_run else steps)

    return sum(map(count, {query for formula in properties for query in queries_in(formula.formula)}))


def longest_horizon(properties: Sequence[Property]) -> int | None:
    horizons = [horizon(formula.formula) for formula in properties]
    return None if None in horizons or not horizons else max(steps or 0 for steps in horizons)


def without_horizon(query: Query) -> Query:
    """Bounded untils that differ in their step bound alone become one, since they share their steps."""
    if query.is_pctl and isinstance(query.path, PathFormula) and query.path.stay is not None and query.path.steps:
        return replace(query, path=replace(query.path, steps=1))
    return query


def longest_of_each(properties: Iterable[Property]) -> dict[Query, int | None]:
    """The greatest step bound of each query, taken `without_horizon`."""
    queries = sorted(
        (query for formula in properties for query in formula.queries), key=lambda one: one.path.steps or 0
    )
    return {without_horizon(query): query.path.steps for query in queries}
