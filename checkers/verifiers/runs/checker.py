"""Next and until on boxes, from whole runs and from the interval MDP, whichever is tighter.

After its first step a run's chance is some function into [0, 1]. So across a box the chance from the start changes by
no more than one step allows, however many steps follow.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from abstraction.discretise.abstraction import SimulatorSource
from abstraction.estimation.confidence import clopper_pearson
from abstraction.facts import Obstacle, Refusal
from abstraction.imdp.partition import Partition
from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.calls import stream
from abstraction.runtime.errors import NotSharpened
from abstraction.runtime.parallel import Workers
from abstraction.space.grid import Grid, discrete_axes
from abstraction.space.lattice import Lattice, breaks, divided
from checkers.problem import MAX, MIN, Problem, Solution
from checkers.verifiers.on_boxes import on_cells
from checkers.verifiers.runs.experiment import Experiment, Synthesis, counted

_RELATIVE_RATE_ERROR = 1e-9

_MOST_BOXES = 250_000  # More would leave each box a few dozen runs of the default budget.
# The candidates: from boxes across which a probability may do anything, to ones finer than any budget pays for.
_CHANGES_ACROSS_A_BOX = np.geomspace(2, 1e-4, 60)
_TYPICAL_DEVIATION = 0.4  # That of one run's outcome at a probability of 0.2 or 0.8.
_USELESS = 0.75  # A margin this wide on both sides leaves nearly all of [0, 1].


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
    edges, rates = breaks(cells, runner.partition.region_edges), np.mean([one.rates for one in prospects], axis=0)
    finer = [divided(cells, edges, rates / change, 1) for change in _CHANGES_ACROSS_A_BOX]
    choices = [cells, *(boxes for boxes in finer if boxes and boxes.size <= _MOST_BOXES)]

    def margin(boxes: Grid) -> float:
        return float(np.mean([one.margin(boxes, source.risk / len(problems)) for one in prospects]))

    # The bare cells are the last resort, since regions may cut them.
    boxes = min(choices[1:] or choices, key=margin)
    if margin(boxes) > _USELESS:
        raise NotSharpened(Refusal(Obstacle.TOO_FEW_RUNS if has_variation else Obstacle.TOO_FEW_RUNS_FOR_SLOPES))
    return Lattice(cells, boxes, (0,) * len(cells.axes))
