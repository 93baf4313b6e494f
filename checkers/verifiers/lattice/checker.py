"""A checker whose states are the boxes of one lattice, with the sampling error of an estimated system."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from abstraction.estimation.confidence import END_OF_LOG, LATEST_FACTOR, bootstrap_band
from abstraction.facts import Obstacle, Refusal
from abstraction.imdp.partition import Partition
from abstraction.operators.operator import Level, Operator, Resampling
from abstraction.runtime.arrays import Bounds, Floats, Ints, Mask
from abstraction.runtime.errors import NotSharpened
from abstraction.runtime.limits import MAX_SWEEPS
from abstraction.runtime.parallel import Workers, in_turn
from abstraction.space.lattice import Lattice, values_at
from checkers.logic.formula import Query
from checkers.problem import MAX, Problem, Solution, complement_of
from checkers.verifiers.lattice.bellman import BellmanOperator, Bound, Objective
from checkers.verifiers.lattice.long_run import RelativeValues
from checkers.verifiers.lattice.solver import Context, Solver, by_parts
from checkers.verifiers.lattice.value_iteration import Effort, Solved
from checkers.verifiers.on_boxes import BoxEvaluator

_SETTLED = 1e-4  # Of the range, in one step. What is still to come is then far below any sampling error.
_Begun = dict[object, tuple[int, Bound]]


def at_nodes(function: Floats, source: Lattice, target: Lattice) -> Floats:
    """The values of a function on one lattice at the nodes of another, shape (boxes, terms)."""
    points = target.points().reshape(target.size, -1)
    return values_at(source.boxes, source.degrees, function, points).reshape(-1, target.terms)


@dataclass(frozen=True)
class _Question:
    """An objective on the resamples' lattice, to be answered by that many steps from `start`, a function on it.

    With no step bound, `start` is nearly the answer, and the steps are enough for a change of the fit to take effect.
    With a memory or a discount there is no start, and each part takes steps until it settles.
    """

    objective: Objective
    start: Floats | None
    steps: int

    def estimate(self, lattice: Lattice, step: Operator, actions: int, begun: _Begun | None = None) -> Floats:
        """The value at each node, with the action free at each point. It may go on from a smaller step bound."""

        def solve(part: Objective, memories: Ints | None = None) -> Bound:
            bellman, key = BellmanOperator(lattice, step, actions, part, in_turn), replace(part, steps=0).key
            bound, is_cold, done = bellman.start(), part.steps is None and self.start is None, 0
            if self.start is not None:
                bound.function[bellman.boxes] = bellman.sign * self.start[bellman.boxes]
            if begun is not None and part.is_plain and part.steps is not None:
                if key in begun and begun[key][0] <= part.steps:
                    done, bound = begun[key]
                begun[key] = part.steps, bound
            for left in range(done, self.steps if part.steps is None else part.steps) if len(bellman.boxes) else ():
                bellman.set_steps_left(left)
                stepped = bellman.estimate(bound.function)
                is_settled = (
                    is_cold and np.abs(stepped - bound.function[bellman.boxes]).max() < _SETTLED * part.within.width
                )
                bound.function[bellman.boxes] = stepped
                if is_settled:
                    break
            return bound

        if self.objective.discount:
            values = RelativeValues(lattice, step, actions, self.objective, in_turn)
            bound = values.iterated(values.bellman.estimate, _SETTLED, Effort(self.steps, np.inf)).bound
        else:
            bound = by_parts(self.objective, lattice, solve) if self.objective.memory else solve(self.objective)
        return self.objective.sign * bound.function @ lattice.to_values


def _under(step: Operator, lattice: Lattice, actions: int, questions: Sequence[_Question]) -> Floats:
    begun: _Begun = {}
    return np.array([question.estimate(lattice, step, actions, begun) for question in questions])


def _estimates(resampling: Resampling, actions: int, questions: Sequence[_Question], number: int) -> Floats:
    return _under(resampling.replicate(number), resampling.lattice, actions, questions)


@dataclass(frozen=True)
class _Measured:
    question: _Question
    central: Floats
    half_widths: Floats
    latest_rise: Floats


class Band:
    """The sampling error and the bias of the fit, on the lattice of the resamples. It measures no objective twice."""

    def __init__(self, resampling: Resampling, actions: int, workers: Workers) -> None:
        self.resampling, self.lattice, self.actions, self.workers = resampling, resampling.lattice, actions, workers
        self._known: dict[object, _Measured] = {}
        self._by_contamination: dict[object, Floats] = {}

    @cached_property
    def _contaminated(self) -> Operator:
        return self.resampling.contaminated()

    def _shared(self, objective: Objective) -> Objective:
        """Where the adversary has no choice, both ends are one objective.

        Not in the long run: there one end goes by the best recurrent class, and the other by the worst.
        """
        is_apart = self.resampling.has_adversary or objective.discount
        return objective if is_apart else replace(objective, adversary=objective.direction)

    def _question(self, fine: Lattice, objective: Objective, ends: Sequence[tuple[float, Solved]]) -> _Question:
        """The question that the resamples answer. Each solved bound comes with its sign."""
        if objective.steps is not None:
            return _Question(objective, None, objective.steps)
        if objective.memory or objective.discount:
            return _Question(objective, None, MAX_SWEEPS)
        start = at_nodes(np.mean([sign * end.bound.function for sign, end in ends], axis=0), fine, self.lattice)
        return _Question(objective, start @ self.lattice.from_values, max(end.sweeps for _, end in ends) // 2 + 1)

    def _measure(self, questions: Sequence[_Question]) -> None:
        resampling = self.resampling
        job = partial(_estimates, resampling, self.actions, questions)
        # The form of the fit was chosen on the same samples, which no resample repeats. Half the risk is for that.
        alternative_fits, confidence, central = resampling.alternative_fits(), (1 + resampling.confidence) / 2, job(0)
        fronts = self.lattice.boxes.shape if resampling.has_fronts else None
        spreads = bootstrap_band(job, central, resampling.count, confidence, self.workers, fronts)
        biases = np.max(
            [abs(_under(rival, self.lattice, self.actions, questions) - central) for rival in alternative_fits], 0
        )
        rises = LATEST_FACTOR * (job(END_OF_LOG) - central)
        for question, *measured in zip(questions, central, spreads + biases, rises, strict=True):
            self._known[question.objective.key] = _Measured(question, *measured)

    def margins(self, fine: Lattice, objectives: Sequence[Objective], ends: Sequence[Solved]) -> list[Bounds]:
        """The margin to add, and about how much contamination has added, by objective and fine box."""
        lattice, coarse = self.lattice, [objective.moved(fine, self.lattice) for objective in objectives]
        fresh: dict[object, tuple[Objective, list[tuple[float, Solved]]]] = {}
        for objective, end in zip(coarse, ends, strict=True):
            if (shared := self._shared(objective)).key not in self._known:
                fresh.setdefault(shared.key, (shared, []))[1].append((objective.sign, end))
        if fresh:
            self._measure([self._question(fine, *pair) for pair in fresh.values()])
        holder, margins, begun = lattice.boxes.locate(fine.boxes.centres), [], _Begun()
        for objective in coarse:
            measured = self._known[self._shared(objective).key]
            half_widths = measured.half_widths + (objective.sign * measured.latest_rise).clip(0)
            margin = at_nodes(half_widths @ lattice.from_values, lattice, fine).max(axis=1).clip(0)
            if objective.key not in self._by_contamination:
                contaminated = replace(measured.question, objective=objective).estimate(
                    lattice, self._contaminated, self.actions, begun
                )
                self._by_contamination[objective.key] = np.abs(contaminated - measured.central).mean(axis=1)
            added = self._by_contamination[objective.key]
            margins.append((np.where(objective.is_open[0, holder], margin, half_widths.max()), added[holder]))
        return margins


@dataclass(frozen=True)
class End:
    """One end of a value: a function on the lattice, and a plain `bound` for each box.

    Of its distance from the estimate, `sampling` is for the samples and `lattice` is the measured error of the lattice.
    The function and the bound are less the `origin`.
    """

    function: Floats
    bound: Floats
    origin: float
    sampling: Floats
    lattice: Floats
    solved: Solved

    def of_path(self, is_negated: bool, is_upper: bool) -> tuple[Floats, Floats]:
        """The function and the bound, for the value or its complement. The bound is rounded outward."""
        function, bound, base = (
            (-self.function, -self.bound, 1 - self.origin) if is_negated else (self.function, self.bound, self.origin)
        )
        return (1 + function, complement_of(-bound, float(is_upper))) if base else (function, bound + 0.0)


class LatticeChecker:
    """A checker whose solutions have the bound towards the `adversary` as both `lower` and `upper`.

    If the steps are estimates, `coarser` is the solver whose distance from this one stands for the lattice's error.
    """

    def __init__(self, solver: Solver, coarser: Solver | None) -> None:
        self.solver, self.coarser, self.lattice = solver, coarser, solver.lattice
        self.ends: dict[object, End] = {}

    def _lattice_error(self, problem: Problem, solved: Solved) -> Floats:
        if self.coarser is None:
            return np.zeros(self.lattice.boxes.size)
        if not solved.settled:
            raise NotSharpened(Refusal(Obstacle.UNSETTLED))
        coarse, fine = self.coarser.lattice, self.lattice
        objective = self.solver.objective(problem).moved(fine, coarse)
        rough = at_nodes(self.coarser.solve(objective, solved.choices).bound.function, coarse, fine)
        distance = np.abs(rough - solved.bound.function @ fine.to_values).max(axis=1)
        return distance * objective.is_open[0, coarse.boxes.locate(fine.boxes.centres)]

    def _solve(self, problems: Sequence[Problem]) -> None:
        # A reward's upper end comes first, since it gives the lower one its range. A step bound goes on from a smaller.
        in_order = sorted(problems, key=lambda problem: (problem.steps or 0, problem.adversary is not MAX))
        solved_as = {problem: self.solver(problem) for problem in in_order}
        solutions = [solved_as[problem] for problem in problems]
        objectives = list(map(self.solver.objective, problems))
        errors = [self._lattice_error(*pair) for pair in zip(problems, solutions, strict=True)]
        band, none = self.solver.context.band, np.zeros(self.lattice.boxes.size)
        margins = [(none, none)] * len(problems)
        if band:
            margins = band.margins(self.lattice, list(map(self.solver.capped, objectives)), solutions)
        for problem, objective, solved, error, (margin, contamination) in zip(
            problems, objectives, solutions, errors, margins, strict=True
        ):
            undecided = problem.undecided[: self.lattice.boxes.size]
            added = (margin + error) * undecided
            bound = (objective.sign * (solved.bound.most + added)).clip(*objective.within) + 0.0
            function = objective.sign * (solved.bound.function + added[:, None])
            self.ends[problem.key] = End(
                function, bound, objective.origin, (margin + contamination) * undecided, error * undecided, solved
            )

    def _solution(self, problem: Problem) -> Solution:
        end = self.ends[problem.key]
        beyond, choices = self.solver.objective(problem).final[0, len(end.bound) :] + end.origin, end.solved.choices
        values = np.append(end.of_path(False, problem.adversary is MAX)[1], beyond)
        if problem.discount < 1:
            values[len(end.bound) :] /= 1 - problem.discount
        elif problem.may_diverge:
            values[len(end.bound) :] = np.where(problem.goal[len(end.bound) :], 0, np.inf)
        if choices is None:
            rows = problem.automaton.live if problem.automaton else 1 if problem.steps is None else problem.steps
            choices = np.zeros((rows * problem.wants_strategy, self.lattice.cells.size), dtype=np.int32)
        return Solution(values, values, choices if problem.wants_strategy else None)

    def __call__(self, problems: Sequence[Problem]) -> list[Solution]:
        fresh = {problem.key: replace(problem, wants_strategy=False) for problem in problems}
        self._solve([problem for key, problem in fresh.items() if key not in self.ends])
        return [self._solution(problem) for problem in problems]


class Pilot(BoxEvaluator):
    """The evaluator that chooses strategies. It must see nothing of the samples that then bound them."""

    def __init__(self, partition: Partition, level: Level, context: Context) -> None:
        assert level.pilot is not None
        solver = Solver(
            replace(level, prepare=level.pilot), replace(context, imdp_bounds=None, band=None, evaluates_strategy=False)
        )
        self._boxes = LatticeChecker(solver, None)
        super().__init__(partition, level.lattice, self._boxes, {}, 0)
        self.ties: dict[int, Mask | None] = {}  # By the identity of the choices.
        self._choices: dict[tuple[Query, bool], Ints | None] = {}

    def choices(self, query: Query, upper: bool) -> Ints | None:
        """Always the same array for one end of a query."""
        if (query, upper) not in self._choices:
            problem = self.problem(query, upper)
            (solution,) = self.checker([replace(problem, wants_strategy=True)])
            self._choices[query, upper] = solution.choices
            self.ties[id(solution.choices)] = self._boxes.ends[problem.key].solved.ties
        return self._choices[query, upper]


class MarginShare:
    """The share of the steps' margins. It bounds nothing, so it is measured once, on one coarse level."""

    def __init__(self, level: Level, context: Context) -> None:
        assert level.with_and_without_margins is not None
        self._solvers = [Solver(level, context), Solver(level, context)]
        self._solvers[0].step, self._solvers[1].step = level.with_and_without_margins()
        self._lattice, self._known = level.lattice, dict[object, Floats]()

    def margins(self, fine: Lattice, objectives: Sequence[Objective], ends: Sequence[Solved]) -> list[Bounds]:
        holder, margins = self._lattice.boxes.locate(fine.boxes.centres), []
        for objective, end in zip(objectives, ends, strict=True):
            coarse = objective.moved(fine, self._lattice)
            if coarse.key not in self._known:
                wide, plain = (solver.solve(coarse, end.choices).bound.means for solver in self._solvers)
                self._known[coarse.key] = (wide - plain).clip(0)
            margins.append((np.zeros(len(holder)), self._known[coarse.key][holder]))
        return margins
