"""For an estimated system: how far its values may be from the real one's, measured on coarser lattices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from abstraction.lattice.boxes import Lattice
from abstraction.lattice.discretisation import Resampling, Step
from abstraction.lattice.enclosure import values_at
from abstraction.runtime.arrays import Bounds, Floats, Ints
from abstraction.runtime.limits import MAX_SWEEPS
from abstraction.runtime.parallel import Workers, in_turn
from checkers.lattice.recursion.backup import Backup, Bound
from checkers.lattice.recursion.by_parts import by_parts
from checkers.lattice.recursion.objective import Objective
from checkers.lattice.recursion.value_iteration import Solved
from checkers.resampling import bootstrap_band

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
    With a memory there is no start, and each part takes steps until it settles.
    """

    objective: Objective
    start: Floats | None
    steps: int

    def estimate(self, lattice: Lattice, step: Step, actions: int, begun: _Begun | None = None) -> Floats:
        """The value at each node, with the action free at each point. It may go on from a smaller step bound."""

        def solve(part: Objective, memories: Ints | None = None) -> Bound:
            backup, key = Backup(lattice, step, actions, part, in_turn), replace(part, steps=0).key
            bound, is_cold, done = backup.start(), part.steps is None and self.start is None, 0
            if self.start is not None:
                bound.function[backup.boxes] = backup.sign * self.start[backup.boxes]
            if begun is not None and part.is_plain and part.steps is not None:
                if key in begun and begun[key][0] <= part.steps:
                    done, bound = begun[key]
                begun[key] = part.steps, bound
            for left in range(done, self.steps if part.steps is None else part.steps) if len(backup.boxes) else ():
                backup.set_steps_left(left)
                stepped = backup.estimate(bound.function)
                is_settled = (
                    is_cold and np.abs(stepped - bound.function[backup.boxes]).max() < _SETTLED * part.within.width
                )
                bound.function[backup.boxes] = stepped
                if is_settled:
                    break
            return bound

        bound = by_parts(self.objective, lattice, solve) if self.objective.memory else solve(self.objective)
        return self.objective.sign * bound.function @ lattice.to_values


def _under(step: Step, lattice: Lattice, actions: int, questions: Sequence[_Question]) -> Floats:
    begun: _Begun = {}
    return np.array([question.estimate(lattice, step, actions, begun) for question in questions])


def _estimates(resampling: Resampling, actions: int, questions: Sequence[_Question], number: int) -> Floats:
    return _under(resampling.replicate(number), resampling.lattice, actions, questions)


@dataclass(frozen=True)
class _Measured:
    question: _Question
    central: Floats
    half_widths: Floats


class Band:
    """The sampling error and the bias of the fit, on the lattice of the resamples. It measures no objective twice."""

    def __init__(self, resampling: Resampling, actions: int, workers: Workers) -> None:
        self.resampling, self.lattice, self.actions, self.workers = resampling, resampling.lattice, actions, workers
        self._known: dict[object, _Measured] = {}
        self._by_contamination: dict[object, Floats] = {}

    @cached_property
    def _contaminated(self) -> Step:
        return self.resampling.contaminated()

    def _shared(self, objective: Objective) -> Objective:
        """Where the adversary has no choice, both ends are one objective."""
        return replace(objective, adversary=objective.adversary if self.resampling.has_adversary else objective.aim)

    def _question(self, fine: Lattice, objective: Objective, ends: Sequence[tuple[float, Solved]]) -> _Question:
        """Each end comes with its sign."""
        if objective.steps is not None:
            return _Question(objective, None, objective.steps)
        if objective.memory:
            return _Question(objective, None, MAX_SWEEPS)
        start = at_nodes(np.mean([sign * end.bound.function for sign, end in ends], axis=0), fine, self.lattice)
        return _Question(objective, start @ self.lattice.from_values, max(end.sweeps for _, end in ends) // 2 + 1)

    def _measure(self, questions: Sequence[_Question]) -> None:
        resampling = self.resampling
        job = partial(_estimates, resampling, self.actions, questions)
        # The form of the fit was chosen on the same samples, which no resample repeats. Half the risk is for that.
        rivals, confidence, central = resampling.rivals(), (1 + resampling.confidence) / 2, job(0)
        fronts = self.lattice.boxes.shape if resampling.has_fronts else None
        spreads = bootstrap_band(job, central, resampling.count, confidence, self.workers, fronts)
        biases = np.max([abs(_under(rival, self.lattice, self.actions, questions) - central) for rival in rivals], 0)
        for question, values, spread, bias in zip(questions, central, spreads, biases, strict=True):
            self._known[question.objective.key] = _Measured(question, values, spread + bias)

    def margins(self, fine: Lattice, objectives: Sequence[Objective], ends: Sequence[Solved]) -> list[Bounds]:
        """For each objective and fine box: the margin to add, and about how much contamination has added."""
        lattice, coarse = self.lattice, [objective.moved(fine, self.lattice) for objective in objectives]
        fresh: dict[object, tuple[Objective, list[tuple[float, Solved]]]] = {}
        for objective, end in zip(coarse, ends, strict=True):
            if (shared := self._shared(objective)).key not in self._known:
                fresh.setdefault(shared.key, (shared, []))[1].append((objective.sign, end))
        if fresh:
            self._measure([self._question(fine, *pair) for pair in fresh.values()])
        holder, found, begun = lattice.boxes.locate(fine.boxes.centres), [], _Begun()
        for objective in coarse:
            measured = self._known[self._shared(objective).key]
            margin = at_nodes(measured.half_widths @ lattice.from_values, lattice, fine).max(axis=1).clip(0)
            if objective.key not in self._by_contamination:
                contaminated = replace(measured.question, objective=objective).estimate(
                    lattice, self._contaminated, self.actions, begun
                )
                self._by_contamination[objective.key] = np.abs(contaminated - measured.central).mean(axis=1)
            added = self._by_contamination[objective.key]
            found.append((np.where(objective.is_open[0, holder], margin, measured.half_widths.max()), added[holder]))
        return found
