"""The strategy that whole runs follow, and many runs under it, counted by the box that they start from."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from abstraction.imdp.model import IMDP, with_rows
from abstraction.imdp.transitions import Transitions
from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.calls import stream
from abstraction.runtime.parallel import Chunk, Workers
from abstraction.space.borders import Borders
from abstraction.space.grid import Grid, with_edges
from abstraction.space.lattice import Lattice
from abstraction.system.system import System
from checkers.bundled import solver
from checkers.bundled.bellman import Bellman
from checkers.problem import MAX, Checker, Problem, Solution, Until, enclose
from checkers.settings import Settings
from checkers.verifiers.simulation import Fates, moves_of, simulate
from checkers.verifiers.simulation_jit import FAILED, MET

# These values only choose a strategy, which the runs then bound.
_ROUGH = Settings(precision=1e-4, timeout=20)
_NEGLIGIBLE_LOSS = 0.01  # Less than the runs' own margin.

# A run with no step bound is cut off here at the latest, so that a few long ones do not take all the steps.
LONGEST = 2000
# A batch fits the cache, and a chunk takes about a second.
_BATCH_RUNS, _MOST_RUNS_IN_A_CHUNK = 1 << 15, 1 << 19
# Trial runs are thrown away, so they get a small share of the steps: enough to tell the mean length.
_PILOT_SHARE, _PILOT_RUNS = 0.02, (16, 4096)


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
