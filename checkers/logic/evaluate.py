"""Every property in three values, on top of any checker of `Problem`s."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from abstraction.imdp.automaton import Automaton
from abstraction.imdp.model import (
    DEADLOCK,
    IMDP,
    UNKNOWN,
    inner_states,
    over_supports,
    own_states,
    reward_of,
    start_states,
)
from abstraction.imdp.strategy import Strategy, strategy_for, with_memory
from abstraction.runtime.arrays import Bounds, Floats, Mask, Texts, widths
from abstraction.runtime.errors import InputError, Unsupported, clipped
from checkers.logic.formula import (
    Constant,
    Junction,
    Label,
    LongRun,
    Not,
    PathFormula,
    Property,
    Query,
    Span,
    State,
    Threshold,
    nesting,
)
from checkers.logic.hoa import HoaPath, read_hoa
from checkers.logic.ltl import atoms_of, memory_for, numbered_text
from checkers.logic.translation import automaton_for
from checkers.problem import (
    MIN,
    Accepts,
    Accrual,
    Checker,
    GeneralLtl,
    Next,
    Path,
    Problem,
    Reward,
    Solution,
    Until,
    complement_of,
)
from checkers.reductions import Outside, in_stages, product_of

Truths = Mapping[Threshold, tuple[Mask, Mask]]
"""Where each threshold surely holds, and where it possibly does."""


def reduced(text: str, operator: str, among: tuple[Mask, Mask], ends: Bounds) -> Bounds:
    """`among` is where the filter surely and possibly holds. A truth has ends of 0 and 1.

    As in PRISM, every state gets the answer.
    """
    (sure, possible), (lower, upper) = among, ends
    if not possible.any():
        raise InputError(f"{clipped(text, 200)}: no state satisfies its filter.")
    if operator == "state" and possible.sum() > 1:
        raise InputError(
            f"{clipped(text, 200)}: its filter must hold in one state, and may hold in {possible.sum():,}."
        )
    # If no state is surely among them, any one of them may be alone. For forall and exists there may be none.
    if operator in ("max", "exists"):
        least = lower[sure].max(initial=0.0 if operator == "exists" else lower[possible].min())
        most = upper[possible].max()
    else:
        least = lower[possible].min()
        most = upper[sure].min(initial=1 if operator == "forall" else upper[possible].max())
    return np.full(len(lower), least), np.full(len(upper), most)


def known_labels(model: IMDP) -> list[str]:
    return list(dict.fromkeys([*model.labels, "init", DEADLOCK, *[UNKNOWN] * bool(model.unknown.any())]))


@dataclass(frozen=True)
class Answer:
    """Bounds for each state. For a formula with no single probability they are 1 where it surely or possibly holds.

    Unless it has `converged`, `error` is the most by which the solver may have missed a value behind it.
    """

    lower: Floats
    upper: Floats
    verdict: Texts | None
    strategy: Strategy | None
    certified: bool
    converged: bool
    error: float = 0.0


def verdicts(sure: Mask, possible: Mask) -> Texts:
    return np.array(["no", "unknown", "yes", "yes"]).take(np.uint8(2) * sure + possible)


@dataclass(frozen=True)
class Space:
    """Finitely many states with labels, as an IMDP has them."""

    states: int
    labels: Mapping[str, Mask]
    cut: Mapping[str, Mask]
    unknown: Mask
    initial: Mask

    @classmethod
    def of(cls, model: IMDP) -> "Space":
        """A model's own states, without those between two steps."""
        states = own_states(model)
        labels, cut = ({name: mask[:states] for name, mask in masks.items()} for masks in (model.labels, model.cut))
        return cls(states, labels, cut, model.unknown[:states], model.initial[:states])


class Evaluator(ABC):
    named = "bundled"

    def __init__(self, space: Space, checker: Checker, outside: Outside) -> None:
        self.space, self.checker, self.outside = space, checker, outside
        self._solved: dict[Query, list[tuple[Problem, Solution]]] = {}
        self.thresholds: dict[Threshold, tuple[Mask, Mask]] = {}
        self.averages = np.zeros(space.states, bool)  # The states whose values may be no bounds at any point.

    def truth(self, formula: State) -> tuple[Mask, Mask]:
        """Where a formula surely holds, and where it possibly does."""
        space = self.space
        match formula:
            case Not(operand):
                sure, possible = self.truth(operand)
                return ~possible, ~sure
            case Junction(every, operands):
                sure, possible = (np.all if every else np.any)([self.truth(part) for part in operands], axis=0)
                return sure, possible
            case Label(name) if name == UNKNOWN and name not in space.labels:  # As exported properties name it.
                return space.unknown, space.unknown
            case Constant(value):
                sure = possible = np.full(space.states, value)
            case Label(name):
                sure = space.labels.get(name, np.zeros(space.states, bool) if name == DEADLOCK else space.initial)
                possible = sure | space.cut.get(name, sure)
            case Threshold():
                if formula not in self.thresholds:
                    self.thresholds[formula] = self.decided(formula)
                sure, possible = self.thresholds[formula]
        return sure & ~space.unknown, possible | space.unknown

    def problem(self, query: Query, upper: bool) -> Problem:
        """The problem behind one end of a query. If the path is negated, that end is 1 minus its value.

        It leaves out the steps of a delay, which `delayed` puts before its solution.
        """
        path, (direction, adversary) = query.path, query.directions(upper)
        if path.negated:
            direction, adversary = direction.opposite, adversary.opposite
        if isinstance(path, LongRun) and path.states is not None:
            return Problem(Reward.share_of(self.truth(path.states)[upper]), direction, adversary)
        # The sooner a goal is met, the less is earned.
        generous = upper != (path.negated or query.reward is not None)
        on_states = self._path(query, generous)
        if query.reward is None:
            return Problem(on_states, direction, adversary)
        accrual = Accrual.TOTAL if query.is_total else Accrual.UNTIL_GOAL
        if isinstance(path, Span):
            accrual = Accrual.INSTANTANEOUS if path.at_last_step else Accrual.CUMULATIVE
        discount = path.discount if isinstance(path, LongRun) else None
        if isinstance(path, LongRun):
            accrual = Accrual.DISCOUNTED if discount else Accrual.AVERAGE
        return Problem(Reward(query.reward, on_states, accrual, discount or 1.0), direction, adversary)

    def _path(self, query: Query, generous: bool) -> Path:
        """A query's path over the sets where its operands surely hold, or if `generous` possibly."""
        path = query.path
        if query.is_total or isinstance(path, Span | LongRun):
            return Until.never(self.space.states, path.steps)
        if isinstance(path, PathFormula):
            if path.stay is None:
                return Next(self.truth(path.goal)[generous])
            return Until(self.truth(path.stay)[generous], self.truth(path.goal)[generous], path.steps)
        if isinstance(path, HoaPath):
            ends = np.array([*map(self.truth, path.formula.states)], np.bool_).reshape(-1, 2, self.space.states)
            memory = read_hoa(path.text).automaton(ends[:, 0], ends[:, 1], self.space.unknown, generous)
            return Accepts(self.stopping(memory))
        atoms = atoms_of(path.formula)
        truths = np.array([self.truth(atom)[generous] for atom in atoms])
        if path.is_cosafe:
            return Accepts(self.stopping(memory_for(path.formula, truths)))
        if self.named == "prism":
            return GeneralLtl(numbered_text(path.formula, atoms), truths)
        try:
            return Accepts(self.stopping(automaton_for(path.formula, truths)))
        except Unsupported as error:
            with suppress(Unsupported):
                if self.named == "auto":
                    return GeneralLtl(numbered_text(path.formula, atoms), truths, error.reason)
            raise

    def stopping(self, memory: Automaton) -> Automaton:
        """The automaton that decides a run where it stops, if the checker does not follow it further."""
        return memory

    def bound(self, query: Query, upper: bool) -> Floats:
        if query not in self._solved:
            self._solve([query], set())
        solution = self._solved[query][upper][1]
        if query.path.negated and solution.complement is not None:
            return solution.complement[int(upper)]
        values = solution.upper if upper != query.path.negated else solution.lower
        return complement_of(values, float(upper)) if query.path.negated else values

    def passes(self, threshold: Threshold, upper: bool) -> Mask:
        """Where one end of the probability meets the threshold."""
        return threshold.is_met_by(self.bound(threshold.query, upper))

    def decided(self, threshold: Threshold) -> tuple[Mask, Mask]:
        """Where a threshold is surely met, and where possibly."""
        return self.passes(threshold, False), self.passes(threshold, True)

    @abstractmethod
    def reward_beyond(self, name: str) -> tuple[float, float] | None:
        """The range of a reward beyond the domain, if a run can get there."""

    @abstractmethod
    def strategy_from(self, problem: Problem, solution: Solution) -> Strategy: ...

    def delayed(self, problem: Problem, solution: Solution, delay: int) -> Solution:
        raise InputError("A lower step bound is checked on a model alone.")

    def _solve(self, queries: Sequence[Query], steered: set[Query]) -> None:
        problems = [
            replace(self.problem(query, upper), wants_strategy=query in steered and upper == (query.direction is MIN))
            for query in queries
            for upper in (False, True)
        ]
        solved = [
            (
                one,
                solution
                if one.reward is None
                else self.outside.uncapped(one, self.reward_beyond(one.reward), solution),
            )
            for one, solution in zip(problems, self.checker(problems), strict=True)
        ]
        for at, query in enumerate(queries):
            ends, delay = solved[2 * at : 2 * at + 2], query.path.delay
            self._solved[query] = [
                (one, self.delayed(one, solution, delay) if delay else solution) for one, solution in ends
            ]

    def _strategy(self, query: Query) -> Strategy | None:
        problem, solution = self._solved[query][query.direction is MIN]
        if solution.choices is None:
            return None
        if query.path.delay:  # Reaching the goal too early settles nothing.
            problem = problem.waiting(len(solution.choices))
        return self.strategy_from(problem, solution)

    def _answer(self, stated: Property) -> Answer:
        formula, query = stated.formula, stated.query
        verdict = None
        if not isinstance(formula, Query):
            sure, possible = self.truth(formula)
            verdict = verdicts(sure, possible)
        if query:
            lower, upper = self.bound(query, False), self.bound(query, True)
        else:
            lower, upper = sure.astype(np.float64), possible.astype(np.float64)
        if stated.filter:
            operator, (surely, possibly) = stated.filter.operator, np.array(self.truth(stated.filter.states))
            surely[self.averages] = possibly[self.averages] = False
            among = surely, possibly
            lower, upper = reduced(stated.text, operator, among, (lower, upper))
            if verdict is not None:
                truth = reduced(stated.text, operator, among, (sure.astype(np.float64), possible.astype(np.float64)))
                verdict = verdicts(truth[0] > 0, truth[1] > 0)
                lower, upper = (lower, upper) if operator == "state" else truth
        solutions = [solution for part in stated.queries for _, solution in self._solved[part]]
        return Answer(
            lower,
            upper,
            verdict,
            self._strategy(query) if query and query.direction and not stated.filter else None,
            all(solution.certified for solution in solutions),
            all(solution.converged for solution in solutions),
            max((widths(one.lower, one.upper).max() for one in solutions if not one.converged), default=0.0),
        )

    def answers(self, properties: Sequence[Property], strategies: bool = True) -> list[Answer]:
        """The checker gets one batch for each depth of nesting."""
        steered = {formula.query for formula in properties if strategies and formula.query and formula.query.direction}
        depths = {query: nesting(query) for formula in properties for query in formula.queries}
        for depth in sorted(set(depths.values())):
            self._solve([query for query in depths if depths[query] == depth], steered)
        return [self._answer(formula) for formula in properties]


class ModelEvaluator(Evaluator):
    """`trust_graph` says that the model's edges are the system's, so they can settle thresholds of 0 and 1.

    LTL that is neither co-safe nor safety is left to PRISM if that is the checker `named`, or under "auto" if need be.
    """

    def __init__(self, model: IMDP, checker: Checker, trust_graph: bool = True, named: str = "bundled") -> None:
        super().__init__(Space.of(model), checker, Outside.of(model))
        self.model, self.trust_graph, self.named = model, trust_graph, named
        self.averages[inner_states(model)] = True
        for states in start_states(model).values():
            self.averages[states] = False

    def reward_beyond(self, name: str) -> tuple[float, float] | None:
        return reward_of(self.model, name).beyond

    def _is_settled(self, threshold: Threshold, upper: bool) -> bool:
        """Whether the enclosure of that end lies on one side of the threshold in each state. It saves a search."""
        if threshold.query not in self._solved or threshold.query.path.negated:
            return False
        solution = self._solved[threshold.query][upper][1]
        sure, possible = threshold.is_met_by(solution.lower), threshold.is_met_by(solution.upper)
        return solution.certified and np.array_equal(sure, possible)

    def decided(self, threshold: Threshold) -> tuple[Mask, Mask]:
        """The value of a hat is an average, and so decides nothing. Its cells do."""
        (sure, possible), inner = super().decided(threshold), inner_states(self.model)
        for own, combine in ((sure, np.logical_and), (possible, np.logical_or)):
            own[inner] = np.where(self.averages[inner], over_supports(self.model, combine, own), own[inner])
        return sure, possible

    def _strategy(self, query: Query) -> Strategy | None:
        """None if hats choose too. A strategy by cell would then not have the model's values."""
        has_hats = len(self.model._supports) and self.model.choices > self.model.states
        return None if has_hats else super()._strategy(query)

    def passes(self, threshold: Threshold, upper: bool) -> Mask:
        is_qualitative = self.trust_graph and (threshold.bound, threshold.strict) in ((0, True), (1, False))
        if (
            not is_qualitative
            or not threshold.query.is_probability
            or self._is_settled(threshold, upper)
            or isinstance((problem := self.problem(threshold.query, upper)).path, GeneralLtl)
        ):
            return super().passes(threshold, upper)
        from checkers.bundled.long_run.solve import positive_and_certain_parity
        from checkers.bundled.qualitative import positive_and_certain

        if problem.is_parity:
            positive, certain = positive_and_certain_parity(self.model, problem)
        elif problem.automaton:
            product = product_of(self.model, problem)
            positive, certain = (end[product.entries] for end in positive_and_certain(product.model, product.problem))
        else:
            delay = threshold.query.path.delay * self.model.stages
            ends = positive_and_certain(self.model, in_stages(self.model, problem), delay)
            positive, certain = (end[: self.space.states] for end in ends)
        if threshold.query.path.negated:
            positive, certain = ~certain, ~positive
        return positive if threshold.strict else certain

    def delayed(self, problem: Problem, solution: Solution, delay: int) -> Solution:
        from checkers.bundled.bounded import after_delay

        return after_delay(self.model, problem, solution, delay)

    def ties(self, query: Query) -> Mask | None:
        """Whether another choice is as good as a query's strategy, by step and state."""
        from checkers.bundled.bounded import ties_in

        problem, solution = self._solved[query][query.direction is MIN]
        return ties_in(self.model, problem, solution.lower)

    def strategy_from(self, problem: Problem, solution: Solution) -> Strategy:
        assert solution.choices is not None
        strategy = strategy_for(self.model, solution.choices, ~problem.undecided, stationary=problem.steps is None)
        return with_memory(strategy, problem.automaton, self.model.grid) if problem.automaton else strategy
