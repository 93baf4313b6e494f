"""Interval iteration: closing the gap between a lower and an upper bound, on a large set of states.

Both are stepped, and rounded outward each time, so they are bounds whenever the work stops. The upper one is deflated
on end components. Where they close slowly, Newton's method proposes a vector for each. Where that fails, the
states with one choice are eliminated.
"""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from abstraction.imdp.model import IMDP
from abstraction.runtime.arrays import Floats, Ints, Mask
from checkers.bundled.bellman import Bellman, lane_of
from checkers.bundled.qualitative import Search, can_stay_forever, is_unaided
from checkers.bundled.row_jit import Lanes
from checkers.bundled.unbounded.bound import Bound, Sweeps
from checkers.bundled.unbounded.components import Rows, maximal_components
from checkers.bundled.unbounded.elimination import eliminate
from checkers.bundled.unbounded.sweeps_jit import FAR_FROM_DONE, gaps_of
from checkers.problem import MAX, MIN, Problem, step_error
from checkers.settings import Deadline

if TYPE_CHECKING:
    from checkers.bundled.unbounded.newton import Equations

_FIRST_ROUND = 6  # Sweeps: a few, to measure the rate of convergence.
_SWEEPS_WORTH_NEWTON = 40  # Newton's method takes several linear solves, so it must save tens of sweeps.
# The gap that a penalty leaves is twice the penalty times the steps of a run. This many are assumed at first.
_LIKELY_STEPS = 500
_AFTER_A_FAILURE = 4  # Newton's method fails only after the work of hundreds of sweeps, so those get their turn sooner.
# Loops that are all but closed stall both it and the sweeps. Within this many times the precision, two failures end it.
_NEARLY = 100
_WORTH_LEAVING_OUT = 0.8  # The sweeps are set up anew when this part of their states is still wide.


class Costs(NamedTuple):
    """What each choice takes off the value. That `relative` part of what a run pays does not count as a gap.

    Both are negative for gains. If it `may_stop`, values that seem to fall below 0, or with gains to rise above 1,
    raise TooCostly.
    """

    by_choice: Floats
    relative: float
    may_stop: bool

    @property
    def are_gains(self) -> bool:
        return self.relative < 0


class TooCostly(Exception):
    pass


class IntervalIteration:
    """`ends` and `choices` have a row for each bound, and change in place, on `states` alone."""

    def __init__(
        self,
        model: IMDP,
        problem: Problem,
        states: Ints,
        ends: Floats,
        choices: Ints,
        lanes: Lanes,
        deadline: Deadline,
        costs: Costs | None,
    ) -> None:
        self.model, self.problem, self.ends, self.choices, self.deadline = model, problem, ends, choices, deadline
        self.costs, self.lanes = costs, lanes
        table = model._transitions
        lengths = np.diff(table.entry_offsets[table.choice_offsets[states + np.array([[0], [1]])]], axis=0)
        self._error = step_error(model, min(int(lengths.max()), lanes.longest))
        self._work_on(np.sort(states))

    def _work_on(self, states: Ints) -> None:
        self.states, self._sweeps = states, Sweeps(self.model, states, self.ends, self.choices, self.lanes, self._error)
        for name in ("_may_stay", "_equations", "below", "above"):
            vars(self).pop(name, None)

    def _bound(self, lane: int) -> Bound:
        bellman = Bellman(
            self.model, self.states, self.problem.direction, self.problem.adversary, lane_of(self.lanes, lane)
        )
        return Bound(bellman, self.ends[lane], self.choices[lane], 1 - 2 * lane, self._error)

    @cached_property
    def below(self) -> Bound:
        return self._bound(0)

    @cached_property
    def above(self) -> Bound:
        return self._bound(1)

    @property
    def _deflates(self) -> bool:
        return "above" in vars(self) and self.above.deflation is not None

    @property
    def gaps(self) -> Floats:
        return gaps_of(self.states, self.ends, self.costs.relative if self.costs else 0.0)

    @cached_property
    def _may_stay(self) -> Mask:
        among = np.zeros(self.model.states, dtype=bool)
        if is_unaided(self.model, self.problem):  # The graph has settled all such states.
            return among
        among[self.states] = True
        return can_stay_forever(self.model, among, Search(self.model, self.states[::-1], self.deadline))

    @cached_property
    def _equations(self) -> "Equations":
        from checkers.bundled.unbounded.newton import Equations

        return Equations(self.deadline)

    def _end_components(self) -> Ints:
        """The end components that remain when whoever minimises plays what is best against the lower bound."""
        bellman, model, values = self.below.bellman, self.model, self.below.values
        best = bellman(values)[1]
        choices = best if bellman.direction is MIN else np.arange(model.choices)
        choices = choices[self._may_stay[model._choice_states[choices]] & bellman.is_free[choices]]
        if not len(choices):
            return np.full(model.states, -1)
        if bellman.adversary is MAX:
            return maximal_components(Rows.of(model, choices), model.states, self.deadline)
        from checkers.bundled.unbounded.newton import distributions

        unchanged = np.arange(model.states, dtype=np.int32)
        offsets, targets, probabilities = distributions(bellman, values, choices, unchanged)
        sources = model._choice_states[choices]
        rows = Rows(sources=sources, offsets=offsets, targets=targets, lower=probabilities, upper=probabilities)
        return maximal_components(rows, model.states, self.deadline)

    def _sweep(self) -> bool:
        return self._sweeps.plain() | self.above.deflate() if self._deflates else self._sweeps.accelerated()

    def _find_end_components(self) -> None:
        if self._may_stay.any() and self.below.bellman.is_free[np.isin(self.model._choice_states, self.states)].any():
            self.above.deflate_on(self._end_components())

    def _newton(self, penalty: float, target: float, guess: Floats | None) -> bool:
        """Whether both bounds converged. End components would hold a start above the lower bound up."""
        self._sweeps.forget()
        lower, upper = self.ends[:, self.states]
        start = (lower + upper) / 2 if guess is None else guess[self.states].clip(lower, upper)
        start = lower if self._may_stay.any() else start
        solution = self.below.newton(start, penalty, self._equations, self.deadline)
        has_strayed = self.below.has_soared if self.costs and self.costs.are_gains else self.below.has_sunk
        if self.costs and self.costs.may_stop and solution is None and has_strayed:
            raise TooCostly
        if self.gaps.max() <= target:
            return True
        self._find_end_components()
        start = self.below.values[self.states]
        return self.above.newton(start, penalty, self._equations, self.deadline) is not None and solution is not None

    def down_to(self, target: float, room: float, guess: Floats | None = None, is_patient: bool = True) -> None:
        """Iterate until no gap is above `target`, of which `room` is not owed to other states. Raises TimeoutError.

        It works in rounds of doubling length, and gives up after three that gain nothing. Unless it `is_patient`, it
        does so as soon as Newton's method does not help. A `guess` at the values of all states only saves time.
        """
        sweeps, idle_rounds, penalty = _FIRST_ROUND, 0, room / (8 * _LIKELY_STEPS)
        room /= 2  # The other half is for the states that are left alone once they are narrow.
        gaps, failures, may_eliminate = self.gaps, 0, self.costs is None
        while idle_rounds < 3:
            before, has_moved = gaps, True
            for _ in range(sweeps):
                if gaps.max() <= target:
                    return
                self.deadline.check()
                has_moved, gaps = self._sweep(), self.gaps
                if not has_moved:
                    break
                is_wide = gaps > target - room
                if 0 < np.count_nonzero(is_wide) < _WORTH_LEAVING_OUT * len(gaps) and not self._deflates:
                    self._work_on(self.states[is_wide])
                    gaps = gaps[is_wide]
            shrinking = min(gaps.max() / before.max(), 1) ** (max(_SWEEPS_WORTH_NEWTON, sweeps) / sweeps)
            if gaps.max() * shrinking > target and len(gaps) > len(before) / 2:
                has_converged, gaps = self._newton(penalty, target, guess), self.gaps
                penalty *= min(room / max(gaps.max() - target + room, room) / 2, 1) if has_converged else 0.1
                is_idle = (has_converged or not has_moved) and gaps.sum() > 0.999 * before.sum()
                idle_rounds = idle_rounds + 1 if is_idle else 0
                failures = 0 if has_converged else failures + 1
                gives_up = not is_patient and (failures or is_idle or gaps.max() > target + FAR_FROM_DONE)
                if may_eliminate and (failures or is_idle or gives_up):
                    eliminate(self.model, self.states, self.problem.direction, self.ends, self.choices)
                    gaps, may_eliminate = self.gaps, False
                if gives_up or (failures > 1 and gaps.max() < _NEARLY * target):
                    return
                sweeps *= 1 if has_converged else _AFTER_A_FAILURE
            sweeps *= 2
