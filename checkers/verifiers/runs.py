"""The bounds of `empirical`, sharpened by whole runs.

After its first step a run's chance is some function into [0, 1]. So across a box the chance from the start changes by
no more than one step allows, however many steps follow.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from abstraction.discretise.abstraction import Abstraction, SimulatorSource
from abstraction.estimation.confidence import clopper_pearson
from abstraction.facts import ESTIMATE, NOT_APPLICABLE, Advice, Obstacle, Refusal, Remedy
from abstraction.imdp.model import IMDP, with_rows
from abstraction.imdp.partition import Partition
from abstraction.imdp.transitions import Transitions
from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.calls import stream
from abstraction.runtime.errors import NotSharpened
from abstraction.runtime.parallel import Chunk, Workers
from abstraction.runtime.progress import silenced, warn
from abstraction.space.borders import Borders
from abstraction.space.grid import Grid, discrete_axes, with_edges
from abstraction.space.lattice import Enclosure, Lattice, merged_edges, subdivided
from abstraction.system.system import System
from checkers.bundled import solver
from checkers.bundled.bellman import Bellman
from checkers.logic.evaluate import Answer
from checkers.logic.formula import Property, queries_in
from checkers.problem import MAX, MIN, Checker, Next, Problem, Solution, Until, enclose
from checkers.settings import Settings
from checkers.verifiers.on_boxes import RunEvaluator, on_cells
from checkers.verifiers.simulation import Fates, moves_of, simulate
from checkers.verifiers.simulation_jit import FAILED, MET
from checkers.verifiers.verifier import (
    Budget,
    CheckedModel,
    Outcome,
    Sentences,
    first_advice,
    shares_by_cell,
    sharpening_on,
    warn_if_leaving_succeeds,
)

# These values only choose a strategy, which the runs then bound.
_ROUGH = Settings(precision=1e-4, timeout=20)
_NEGLIGIBLE_LOSS = 0.01  # Less than the runs' own margin.

# A run with no step bound is cut off here at the latest, so that a few long ones do not take all the steps.
LONGEST = 2000
# A batch fits the cache, and a chunk takes about a second.
_BATCH_RUNS, _MOST_RUNS_IN_A_CHUNK = 1 << 15, 1 << 19
# Trial runs are thrown away, so they get a small share of the steps: enough to tell the mean length.
_PILOT_SHARE, _PILOT_RUNS = 0.02, (16, 4096)

_RELATIVE_RATE_ERROR = 1e-9

_MOST_BOXES = 250_000  # More would leave each box a few dozen runs of the default budget.
# The candidates: from boxes across which a probability may do anything, to ones finer than any budget pays for.
_CHANGES_ACROSS_A_BOX = np.geomspace(2, 1e-4, 60)
_TYPICAL_DEVIATION = 0.4  # That of one run's outcome at a probability of 0.2 or 0.8.
_USELESS = 0.75  # A margin this wide on both sides leaves nearly all of [0, 1].


def following(model: IMDP, problem: Problem, choices: Ints, settings: Settings) -> Solution:
    """The model's values under a given choice for each step and state."""
    table = model._transitions
    if problem.steps is None:
        taken = table.choice_offsets[:-1] + choices[0]
        rows = Transitions.from_sparse(np.arange(model.states + 1), *table.rows(taken))
        (solution,) = solver.solve(with_rows(model, rows, model._choice_actions[taken]), [problem], settings)
        return replace(solution, choices=choices)
    states, values = np.flatnonzero(problem.undecided), problem.goal.astype(np.float64)
    bellman = Bellman(model, states, problem.direction, problem.adversary)
    for step in reversed(range(problem.steps)):
        bellman(values)
        values[states] = bellman.choice_values[table.choice_offsets[states] + choices[step, states]]
    return replace(enclose(model, problem, values, settings), choices=choices)


@dataclass(frozen=True)
class Synthesis:
    """`checker` certifies the values of `model`. `frequencies` has the same counts, with no intervals."""

    model: IMDP
    checker: Checker
    frequencies: IMDP | None
    settings: Settings

    def strategy_for(self, problem: Problem) -> Solution:
        """The model's own strategy, unless the frequencies show a clearly better: wide intervals prefer no action."""
        (robust,) = self.checker([replace(problem, wants_strategy=True)])
        assert robust.choices is not None
        if self.frequencies is None or not problem.undecided.any():
            return robust
        states = self.frequencies.states
        likely = replace(problem.on_first(states), wants_strategy=True)
        (best,) = solver.solve(self.frequencies, [likely], _ROUGH)
        loss = np.abs(best.lower - following(self.frequencies, likely, robust.choices[:, :states], _ROUGH).lower)
        if loss[likely.undecided].mean() < _NEGLIGIBLE_LOSS:
            return robust
        assert best.choices is not None
        choices = np.pad(best.choices, ((0, 0), (0, self.model.states - states)))
        return following(self.model, problem, choices, self.settings)

    def after_one_step(self, problem: Problem) -> Floats:
        """A bound towards the adversary on each state's value under any strategy, with one step less to go."""
        if not isinstance(problem.path, Until):
            return problem.goal.astype(np.float64)
        steps = None if problem.steps is None else problem.steps - 1
        (solution,) = self.checker([Problem(replace(problem.path, steps=steps), problem.adversary, problem.adversary)])
        return solution.upper if problem.adversary is MAX else solution.lower


@dataclass(frozen=True, eq=False, kw_only=True)
class Experiment:
    """Runs start from the centres of the boxes in `starts`, and take a first step whatever holds there.

    `fates` has for each box and exit FAILED, MET, or the cell whose row of `choices` it follows. `start_cells` are
    those of the starts. A run that is undecided after `steps` fails, or with no step bound is cut off.
    """

    system: System
    boxes: Grid
    borders: Borders
    starts: Ints
    start_cells: Ints
    fates: Ints
    choices: Ints
    steps: int
    is_unbounded: bool

    @classmethod
    def of(cls, system: System, lattice: Lattice, borders: Borders, problem: Problem, choices: Ints) -> "Experiment":
        size, cell_of = lattice.boxes.size, lattice.cell_of.astype(np.int32)
        starts = np.flatnonzero(problem.undecided[:size]).astype(np.int32)
        fates = np.where(problem.goal, MET, FAILED).astype(np.int32)
        if isinstance(problem.path, Until):
            fates[starts] = cell_of[starts]
        # A grid that has not yet worked out its corners is small to send to a worker.
        boxes = with_edges(lattice.boxes, lattice.boxes.edges)
        steps, system = LONGEST if problem.steps is None else problem.steps, replace(system, log=None)
        return cls(
            system=system,
            boxes=boxes,
            borders=borders,
            starts=starts,
            start_cells=cell_of[starts],
            fates=fates,
            choices=choices,
            steps=steps,
            is_unbounded=problem.steps is None,
        )

    def _centres(self, starts: Ints | slice) -> Floats:
        places = np.unravel_index(self.starts[starts], self.boxes.shape)
        return np.column_stack([(e[at] + e[at + 1]) / 2 for e, at in zip(self.boxes.edges, places, strict=True)])

    def batch(self, starts: Ints, repeats: Ints, rng: np.random.Generator) -> tuple[Ints, Ints, list[int]]:
        """The runs met and cut off among that many from each of some starts, and how many took each step."""

        def decide(step: int, owners: Ints, points: Floats) -> Fates:
            choices = self.choices[min(step, len(self.choices) - 1)]
            if step == 0:
                return Fates(owners, self.start_cells[starts], choices)
            return Fates(self.borders.states_at(self.boxes, points), self.fates, choices)

        points, owners = np.repeat(self._centres(starts), repeats, axis=0), np.repeat(np.arange(len(starts)), repeats)
        met, left, going = simulate(
            points, owners, len(self.system.actions), self.steps, moves_of(self.system, rng), decide
        )
        return met, left * self.is_unbounded, going

    def piloted(self, budget: float, rng: np.random.Generator) -> tuple["Experiment", float]:
        """The experiment with a cut-off that few runs reach, and the mean steps of a run, as a few runs tell."""
        runs = int(np.clip(_PILOT_SHARE * budget / self.steps, *_PILOT_RUNS))
        _, cut_off, going = self.batch(rng.integers(len(self.starts), size=runs), np.ones(runs, np.int64), rng)
        last_end = 1 + max(np.flatnonzero(np.diff([*going, cut_off.sum()])), default=0)
        steps = min(3 * int(last_end) + 10, self.steps) if self.is_unbounded else self.steps
        return replace(self, steps=steps), sum(going[:steps]) / runs


def _chunk(experiment: Experiment, runs: int, size: int, seed: int, key: int, index: int) -> Chunk:
    """Run number i is from start i // runs."""
    begin, end = index * size, min((index + 1) * size, runs * len(experiment.starts))
    rng, first = stream(seed, "whole runs", key, index), begin // runs
    counts, steps = np.zeros((2, (end - 1) // runs + 1 - first), np.int64), 0
    for low, high in pairwise([*range(begin, end, _BATCH_RUNS), end]):
        starts = np.arange(low // runs, (high - 1) // runs + 1)
        met, cut_off, going = experiment.batch(starts, np.diff(np.append(starts * runs, high).clip(low)), rng)
        counts[:, starts - first] += [met, cut_off]
        steps += sum(going)
    return counts, np.array([first, steps])


def counted(experiment: Experiment, runs: int, seed: int, key: int, workers: Workers) -> tuple[Ints, Ints, int]:
    """Of that many runs from each start, those that met the formula and those cut off; and the steps of all.

    Walks with different keys are independent.
    """
    total = runs * len(experiment.starts)
    size = min(max(total // 16, 256), _MOST_RUNS_IN_A_CHUNK)
    simulators = [experiment.system.simulator(action).identity for action in range(len(experiment.system.actions))]
    walk = experiment.boxes.edges, experiment.starts, experiment.fates, experiment.choices, experiment.steps
    identity = simulators, walk, runs, seed, key
    job = partial(_chunk, experiment, runs, size, seed, key)
    totals, steps = np.zeros((2, len(experiment.starts)), np.int64), 0
    for counts, (first, taken) in workers.sample(job, -(-total // size), "Whole runs", identity):
        totals[:, first : first + counts.shape[1]] += counts
        steps += int(taken)
    return totals[0], totals[1], steps


def _place_of(boxes: Grid, box: int) -> str:
    return ", ".join(f"{axis} = {value:.4g}" for axis, value in zip(boxes.axes, boxes.centres[box], strict=True))


def _contradiction(boxes: Grid, starts: Ints, actions: Ints, low: Floats, high: Floats, across: Floats) -> str | None:
    """Where intervals differ by more than the chance may change `across` the boxes of `starts`, if anywhere.

    Boxes some way apart are compared too, since too small a rate shows best there. If all the intervals hold and the
    rates are right, nothing clashes.
    """

    def along(axis: int, values: Floats | Ints, elsewhere: float) -> Floats:
        table = np.full(boxes.size, elsewhere)
        table[starts] = values
        return np.moveaxis(table.reshape(boxes.shape), axis, 0)

    for axis, count in (pair for pair in enumerate(boxes.shape) if pair[0] not in discrete_axes(boxes)):
        least, most, numbers = along(axis, low, 0.0), along(axis, high, 1.0), along(axis, starts, -1.0)
        # A change of 1 allows anything, so no two boxes are compared across one that has no runs.
        change, action = np.minimum(along(axis, across[:, axis], 2.0), 2), along(axis, actions, -1.0)
        travelled = np.cumsum(change, axis=0) - change / 2
        switches = np.cumsum(np.diff(action, axis=0, prepend=-1) != 0, axis=0)
        for gap in 2 ** np.arange(max(count - 1, 0).bit_length()):
            apart = np.maximum(least[gap:] - most[:-gap], least[:-gap] - most[gap:])
            allowed = travelled[gap:] - travelled[:-gap] + 1e-9
            excess = np.where(switches[gap:] == switches[:-gap], apart - allowed, 0)
            if excess.max() > 0:
                at = np.argmax(excess)
                first, second = (_place_of(boxes, int(side.flat[at])) for side in (numbers[:-gap], numbers[gap:]))
                return (
                    f"the chances from {first} and from {second} differ by at least {apart.flat[at]:.2g}, where it "
                    f"allows {allowed.flat[at]:.2g}"
                )
    return None


@dataclass(frozen=True)
class Runner:
    """What stays the same from one lattice to the next."""

    partition: Partition
    source: SimulatorSource
    synthesis: Synthesis

    def can_bound(self, problem: Problem, boxes: Grid) -> bool:
        """Runs follow one strategy, so they say nothing of the end that holds for all."""
        has_strategy = len(self.partition.actions) == 1 or problem.direction is not problem.adversary
        return has_strategy and bool(problem.undecided[: boxes.size].any())

    def _weights(self, problem: Problem, lattice: Lattice) -> Floats | None:
        """The Lipschitz bound says nothing beyond the domain, so it serves only where all exits count alike."""
        beyond = problem.goal[lattice.boxes.size :][self.partition.borders.open_exits]
        if self.source.continuity.slopes is None or beyond.any() != (beyond.all() and len(beyond) > 0):
            return None
        away = on_cells(replace(problem, adversary=MIN if beyond.any() else MAX), lattice, self.synthesis.model)
        cells = self.partition.grid
        return np.abs(self.synthesis.after_one_step(away)[: cells.size] - beyond.any()) * cells.volumes

    def prepared(
        self, problem: Problem, lattice: Lattice, choices: Ints, budget: float, key: int
    ) -> tuple[Experiment, float, Floats]:
        """The experiment, the mean steps of a run, and how fast the chance may change in each start's box, by axis."""
        by_cell = np.ascontiguousarray(choices[:, : self.partition.grid.size])
        experiment = Experiment.of(self.source.system, lattice, self.partition.borders, problem, by_cell)
        experiment, steps_per_run = experiment.piloted(budget, stream(self.source.seed, "trial runs", key))
        first, weights = by_cell[0][experiment.start_cells], self._weights(problem, lattice)
        rates = np.empty((len(experiment.starts), len(lattice.degrees)))
        for action in np.unique(first):
            by_box = self.source.continuity.rates(action, lattice.boxes, lattice.cell_of, weights)
            rates[first == action] = by_box[experiment.starts[first == action]]
        return experiment, steps_per_run, rates * (1 + _RELATIVE_RATE_ERROR)


class _Measured(NamedTuple):
    """An interval for the chance from the centre of each box of `starts`, and how far other points can differ."""

    starts: Ints
    low: Floats
    high: Floats
    widening: Floats


@dataclass
class RunChecker:
    """A checker that gives each of that many `queries` an equal share of the steps and of the risk.

    It counts the `runs` and their `steps`, and lists the `clashes` with what was assumed. `sampling` has, for each
    problem, the part of each box's width that the binomial interval adds.
    """

    runner: Runner
    lattice: Lattice
    queries: int
    workers: Workers
    runs: int = 0
    steps: int = 0
    clashes: list[str] = field(default_factory=list)
    sampling: dict[object, Floats] = field(default_factory=dict)
    _walks: int = 0

    def _measure(self, problem: Problem, choices: Ints, share: float) -> _Measured:
        source, boxes, self._walks = self.runner.source, self.lattice.boxes, self._walks + 1
        experiment, steps_per_run, rates = self.runner.prepared(
            problem, self.lattice, choices, share * source.steps, self._walks
        )
        runs = max(int(share * source.steps / steps_per_run / len(experiment.starts)), 1)
        met, cut_off, steps = counted(experiment, runs, source.seed, self._walks, self.workers)
        self.runs, self.steps = self.runs + runs * len(experiment.starts), self.steps + steps
        trials, risk = np.array(runs), share * source.risk / (2 * len(experiment.starts))
        low, high = clopper_pearson(met, trials, risk)[0], clopper_pearson(met + cut_off, trials, risk)[1]
        widths = (boxes.highs - boxes.lows)[experiment.starts]
        across, first_actions = np.where(widths > 0, rates, 0) * widths, experiment.choices[0][experiment.start_cells]
        if clash := _contradiction(boxes, experiment.starts, first_actions, low, high, across):
            self.clashes.append(clash)
        return _Measured(experiment.starts, low, high, across.sum(axis=1) / 2)

    def _on_boxes(self, problem: Problem, by_state: Solution) -> Solution:
        cells, exits = self.runner.partition.grid.size, self.runner.partition.borders.exits
        states, is_open = np.append(self.lattice.cell_of, cells + np.arange(exits)), problem.undecided
        lower, upper = (np.where(is_open, end[states], problem.goal) for end in (by_state.lower, by_state.upper))
        choices = by_state.choices[:, :cells] if problem.wants_strategy and by_state.choices is not None else None
        return replace(by_state, lower=lower, upper=upper, choices=choices)

    def _tightened(self, problem: Problem, known: Solution, measured: _Measured) -> Solution:
        """The solution with the bound towards the adversary tightened by runs. The other is not asked for."""
        is_upper, starts = problem.adversary is MAX, measured.starts
        bound, sampling = (known.upper if is_upper else known.lower).copy(), np.zeros(len(known.lower))
        if (apart := measured.low > bound[starts] if is_upper else measured.high < bound[starts]).any():
            place = _place_of(self.lattice.boxes, starts[np.argmax(apart)])
            self.clashes.append(f"the runs from {place} lie outside the bounds of the interval MDP")
        by_runs = measured.high + measured.widening if is_upper else measured.low - measured.widening
        is_better = by_runs < bound[starts] if is_upper else by_runs > bound[starts]
        bound[starts[is_better]], sampling[starts] = by_runs[is_better], is_better * (measured.high - measured.low) / 2
        self.sampling[problem.key] = sampling
        return replace(known, lower=bound, upper=bound)

    def _pair(self, problems: Sequence[Problem]) -> list[Solution]:
        """The two ends of a query. They share their runs if they agree on where each label holds."""
        runner, synthesis, solutions = self.runner, self.runner.synthesis, []
        paths = {problem.path.key for problem in problems if runner.can_bound(problem, self.lattice.boxes)}
        measured: dict[object, _Measured] = {}
        for problem in problems:
            lifted = on_cells(problem, self.lattice, synthesis.model)
            best = self._on_boxes(problem, synthesis.checker([lifted])[0])
            if runner.can_bound(problem, self.lattice.boxes):
                greedy, path = synthesis.strategy_for(lifted), problem.path.key
                assert greedy.choices is not None
                if path not in measured:
                    measured[path] = self._measure(problem, greedy.choices, 1 / (self.queries * len(paths)))
                tightened = self._tightened(problem, self._on_boxes(problem, greedy), measured[path])
                gains = best.upper - tightened.upper if problem.adversary is MAX else tightened.lower - best.lower
                best = tightened if gains.sum() > 0 else best
            solutions.append(best)
        return solutions

    def __call__(self, problems: Sequence[Problem]) -> list[Solution]:
        return [solution for at in range(0, len(problems), 2) for solution in self._pair(problems[at : at + 2])]


class _Prospect(NamedTuple):
    """One problem's share of the cells that are undecided, their mean rates, and the runs to be had."""

    share: float
    rates: Floats
    runs: float

    def margin(self, boxes: Grid, risk: float) -> float:
        """About how far a bound will lie from the truth."""
        starts, widths = self.share * boxes.size, np.ptp(boxes.domain, axis=1) / boxes.shape
        deviations, runs = -ndtri(risk / (2 * max(starts, 1))), self.runs / max(starts, 1)
        return float(
            deviations * _TYPICAL_DEVIATION / np.sqrt(runs) + deviations**2 / (3 * runs) + self.rates @ widths / 2
        )


def _prospect(runner: Runner, problem: Problem, budget: float) -> _Prospect | None:
    """`problem` is on the model's states."""
    cells, known = runner.partition.grid, runner.partition.known_states
    lattice, choices = Lattice(cells, cells, (0,) * len(cells.axes)), runner.synthesis.strategy_for(problem).choices
    assert choices is not None
    experiment, steps_per_run, rates = runner.prepared(problem.on_first(known), lattice, choices, budget, 0)
    finite = rates[np.isfinite(rates).all(axis=1)]
    if not len(finite):
        return None
    return _Prospect(len(experiment.starts) / cells.size, finite.mean(axis=0), budget / steps_per_run)


def lattice_for(runner: Runner, problems: Sequence[Problem]) -> Lattice:
    """The lattice with the least margin, for one problem of each query. Raises NotSharpened if none helps."""
    cells, source = runner.partition.grid, runner.source
    prospects = [one for problem in problems if (one := _prospect(runner, problem, source.steps / len(problems)))]
    has_variation = source.continuity.variations is not None
    if not prospects:
        raise NotSharpened(Refusal(Obstacle.INFINITE_VARIATION if has_variation else Obstacle.REGIONS_BEYOND))
    edges, rates = merged_edges(cells, runner.partition.region_edges), np.mean([one.rates for one in prospects], axis=0)
    finer = [subdivided(cells, edges, rates / change, 1) for change in _CHANGES_ACROSS_A_BOX]
    choices = [cells, *(boxes for boxes in finer if boxes and boxes.size <= _MOST_BOXES)]

    def margin(boxes: Grid) -> float:
        return float(np.mean([one.margin(boxes, source.risk / len(problems)) for one in prospects]))

    # The bare cells are the last resort, since regions may cut them.
    boxes = min(choices[1:] or choices, key=margin)
    if margin(boxes) > _USELESS:
        raise NotSharpened(Refusal(Obstacle.TOO_FEW_RUNS if has_variation else Obstacle.TOO_FEW_RUNS_FOR_SLOPES))
    return Lattice(cells, boxes, (0,) * len(cells.axes))


def _likely_problems(runner: Runner, properties: Sequence[Property], imdp: CheckedModel) -> list[Problem]:
    """A problem on the model for each query that runs can bound, undecided wherever the model cannot tell."""
    likely = []
    for query in dict.fromkeys(query for formula in properties for query in queries_in(formula.formula)):
        ends = [imdp.evaluator.problem(query, upper) for upper in (False, True)]
        paths, goal = [end.path for end in ends], ends[0].goal & ends[1].goal
        stays = [path.stay for path in paths if isinstance(path, Until)]
        path = Until(stays[0] | stays[1], goal, query.path.steps) if stays else Next(goal)
        widest = (end.with_path(path) for end in ends)
        likely += [end for end in widest if runner.can_bound(end, runner.partition.grid)][:1]
    if not likely:
        several = len(runner.partition.actions) > 1
        raise NotSharpened(Refusal(Obstacle.RUNS_NEED_DIRECTION if several else Obstacle.ALL_SETTLED))
    return likely


def _advice(source: SimulatorSource, partition: Partition) -> Sentences:
    return (
        Advice(Remedy.MORE_RUNS, source.steps, 4 * source.steps),
        *[Advice(Remedy.STATE_VARIATION)] * (source.continuity.variations is None),
        *[Advice(Remedy.RUNS_BOUND_ONE_END)] * (len(partition.actions) > 1),
    )


def _outcome(
    abstraction: Abstraction, formula: Property, by_box: Answer, evaluator: RunEvaluator, checker: RunChecker
) -> Outcome:
    lattice, answer, sampling = evaluator.lattice, evaluator.by_cell(by_box), np.zeros(len(by_box.lower))
    if formula.query:
        for upper in (False, True):
            sampling += checker.sampling.get(evaluator.problem(formula.query, upper).key, 0)
    widths, sampling = answer.upper - answer.lower, lattice.mean_by_cell(sampling[evaluator.within])
    shares = shares_by_cell(abstraction, formula, widths, np.maximum(widths - sampling, 0))
    advice = first_advice(abstraction, widths) or _advice(checker.runner.source, abstraction.partition)
    return Outcome(
        answer=answer,
        guarantee=replace(abstraction.guarantee, kind=ESTIMATE) if checker.clashes else abstraction.guarantee,
        width=replace(shares, advice=advice),
        sharpening={**sharpening_on(lattice, "budget", "runs"), "runs": checker.runs, "steps": checker.steps},
        thresholds=evaluator.thresholds_by_cell(),
        enclosure=Enclosure.constant(lattice.boxes, by_box.lower[evaluator.within], by_box.upper[evaluator.within]),
    )


class RunsVerifier:
    def refusal(self, abstraction: Abstraction, formula: Property) -> Refusal | None:
        if not isinstance(abstraction.source, SimulatorSource):
            return NOT_APPLICABLE
        return None if all(query.is_pctl for query in formula.queries) else Refusal(Obstacle.RUNS_NEED_PCTL)

    def verify(self, abstraction: Abstraction, formulas: Sequence[Property], budget: Budget) -> list[Outcome]:
        partition, source, imdp = abstraction.partition, abstraction.source, budget.imdp
        assert isinstance(source, SimulatorSource) and imdp is not None
        with silenced():
            frequencies = source.frequencies() if len(partition.actions) > 1 else None
        runner = Runner(partition, source, Synthesis(imdp.model, imdp.certifier(), frequencies, budget.settings))
        likely = _likely_problems(runner, formulas, imdp)
        checker = RunChecker(runner, lattice_for(runner, likely), len(likely), budget.workers)
        evaluator = RunEvaluator(partition, checker.lattice, checker, imdp.evaluator.thresholds, imdp.model.states)
        answers = evaluator.answers(formulas)
        for clash in checker.clashes[:1]:
            warn(f"Whole runs contradict {source.continuity.name}, so the result has no guarantee: {clash}.")
        for formula in formulas:
            warn_if_leaving_succeeds(formula, evaluator)
        return [
            _outcome(abstraction, formula, by_box, evaluator, checker)
            for formula, by_box in zip(formulas, answers, strict=True)
        ]
