"""Every property with the boxes of a lattice for states, and its answers by cell."""

from dataclasses import replace

import numpy as np

from abstraction.imdp.automaton import Automaton
from abstraction.imdp.model import IMDP, own_states
from abstraction.imdp.partition import Partition
from abstraction.imdp.strategy import Strategy, strategy_by_cell, with_memory
from abstraction.runtime.arrays import Mask
from abstraction.space.lattice import Lattice
from checkers.logic.evaluate import Answer, Evaluator, Space, Truths, verdicts
from checkers.logic.formula import Query, Threshold
from checkers.problem import MAX, Checker, Next, Problem, Reward, Solution, Until
from checkers.reductions import Outside


def on_cells(problem: Problem, lattice: Lattice, model: IMDP) -> Problem:
    """A problem on boxes as one on a model's states. A partly settled cell counts as the adversary would have it."""
    boxes, is_generous = lattice.boxes.size, problem.adversary is MAX

    def by_state(mask: Mask) -> Mask:
        by_cell = lattice.by_cell(np.logical_or if is_generous else np.logical_and, mask[:boxes])
        return np.append(by_cell, [*mask[boxes:], is_generous])[: own_states(model)]

    if isinstance(reward := problem.quantity, Reward):
        counted = None if reward.counted is None else by_state(reward.counted)
        reward = replace(reward, path=Until.never(own_states(model)), counted=counted)
        return replace(problem, quantity=reward, holds_ranges=False)
    path, goal = problem.path, by_state(problem.goal)
    lifted = Until(by_state(path.stay | path.goal), goal, path.steps) if isinstance(path, Until) else Next(goal)
    return replace(problem, quantity=lifted, holds_ranges=False)


def _boxes_and_exits(lattice: Lattice, partition: Partition) -> Space:
    states = lattice.boxes.size + partition.borders.exits
    nowhere = np.zeros(states, bool)
    return Space(states, *partition.labels_on(lattice.boxes, states), nowhere, ~nowhere)


class BoxEvaluator(Evaluator):
    """`known` are thresholds as the interval MDP decides them, by state. `states` is how many a strategy covers.

    Its checker must allow for what follows an exit, if runs go on there.
    """

    def __init__(self, partition: Partition, lattice: Lattice, checker: Checker, known: Truths, states: int) -> None:
        outside = Outside(
            lattice.boxes.size, lattice.boxes.size + partition.borders.open_exits, partition.goes_on_outside
        )
        super().__init__(_boxes_and_exits(lattice, partition), checker, outside)
        self.partition, self.lattice = partition, lattice
        self._known, self._states = known, states
        self.within, self._beyond = slice(self.lattice.boxes.size), slice(self.lattice.boxes.size, None)

    def stopping(self, memory: Automaton) -> Automaton:
        exits = np.arange(self.lattice.boxes.size, self.space.states)
        return memory if self.partition.goes_on_outside else memory.stopping_in(exits)

    def reward_beyond(self, name: str) -> tuple[float, float] | None:
        return self.partition.reward_beyond(name)

    def passes(self, threshold: Threshold, upper: bool) -> Mask:
        passing = super().passes(threshold, upper)
        if self.partition.goes_on_outside:
            passing[self._beyond] = upper
        if threshold not in self._known:
            return passing
        exits = np.arange(self.partition.grid.size, self.partition.known_states)
        known = self._known[threshold][upper][np.append(self.lattice.cell_of, exits)]
        return passing & known if upper else passing | known

    def strategy_from(self, problem: Problem, solution: Solution) -> Strategy:
        assert solution.choices is not None
        decided = ~self.lattice.by_cell(np.logical_or, problem.undecided[self.within])
        strategy = strategy_by_cell(self.partition, self._states, solution.choices, decided, problem.steps is None)
        return with_memory(strategy, problem.automaton, self.lattice.boxes) if problem.automaton else strategy

    def thresholds_by_cell(self) -> Truths:
        """Where each holds surely, and possibly, in all of a cell; and last in each exit."""
        return {
            threshold: (
                np.append(self.lattice.by_cell(np.logical_and, sure[self.within]), sure[self._beyond]),
                np.append(self.lattice.by_cell(np.logical_or, possible[self.within]), possible[self._beyond]),
            )
            for threshold, (sure, possible) in self.thresholds.items()
        }

    def by_cell(self, answer: Answer) -> Answer:
        by_cell, verdict = self.lattice.by_cell, None
        if answer.verdict is not None:
            sure, possible = answer.verdict[self.within] == "yes", answer.verdict[self.within] != "no"
            verdict = verdicts(by_cell(np.logical_and, sure), by_cell(np.logical_or, possible))
        lower, upper = by_cell(np.minimum, answer.lower[self.within]), by_cell(np.maximum, answer.upper[self.within])
        return replace(answer, lower=lower, upper=upper, verdict=verdict)


class RunEvaluator(BoxEvaluator):
    """The evaluator for a checker of next and until whose runs all end in the exits."""

    def problem(self, query: Query, upper: bool) -> Problem:
        """Where a run would go on undecided, it ends as the adversary would have it."""
        problem = super().problem(query, upper)
        if not self.partition.goes_on_outside or not isinstance(problem.path, Until) or problem.adversary is not MAX:
            return problem
        goal = problem.goal.copy()
        goal[self._beyond] |= problem.undecided[self._beyond]
        return problem.with_path(replace(problem.path, goal=goal))
