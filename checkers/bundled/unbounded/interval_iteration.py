"""Interval iteration: closing the gap between a lower and an upper bound, on a large set of states.

Both are stepped, and rounded outward each time, so they are bounds whenever the work stops. The upper one is deflated
on end components. Where they close slowly, Newton's method proposes a vector for each. Where that fails, the
states with one choice are eliminated.
"""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from abstraction.imdp.model import IMDP, stage_offsets
from abstraction.runtime.arrays import Floats, Ints, Mask, ranges
from checkers.bundled.bellman import Bellman, Pass, has_short_rows, lane_of, side_by_side
from checkers.bundled.qualitative import (
    Deflation,
    Exits,
    Rows,
    Search,
    can_stay_forever,
    is_unaided,
    maximal_components,
)
from checkers.bundled.row_jit import Lanes, Spare
from checkers.bundled.unbounded.elimination import eliminate
from checkers.bundled.unbounded.sweeps_jit import FAR_FROM_DONE, gaps_of, sweep
from checkers.problem import MAX, MIN, Problem, step_error
from checkers.settings import Deadline, Precision

if TYPE_CHECKING:
    from checkers.bundled.unbounded.newton import Equations


_NEWTON_STEPS = 100  # Only a cap for cycles. Interval iteration goes on if it is reached.
_RISES_BEFORE_WAITING = 3  # The residual may rise once or twice without any cycle.

_WIDEST_PROPOSAL = 0.5  # As a part of the gap. A wider one is not worth the sweep that it may waste.
_LEAST_MARGIN = 1e-4  # In the same unit.
_SAMPLE = 100  # One state in so many mostly shows that there is no proposal.

_FIRST_ROUND = 6  # Sweeps: a few, to measure the rate of convergence.
_SWEEPS_WORTH_NEWTON = 40  # Newton's method takes several linear solves, so it must save tens of sweeps.
# The gap that a penalty leaves is twice the penalty times the steps of a run. This many are assumed at first.
_LIKELY_STEPS = 500
_AFTER_A_FAILURE = 4  # Newton's method fails only after the work of hundreds of sweeps, so those get their turn sooner.
# Loops that are all but closed stall both it and the sweeps. Within this many times the precision, two failures end it.
_NEARLY = 100
_WORTH_LEAVING_OUT = 0.8  # The sweeps are set up anew when this part of their states is still wide.


def _adopt(values: Floats, choices: Ints, inward: int, states: Ints, candidate: Floats, chosen: Ints) -> bool:
    """Takes the candidate where it lies inward of a bound. Returns whether there is such a state."""
    # A choice changes only with a strict gain. So one that loops never displaces one that makes progress.
    better = inward * (candidate - values[states]) > 0
    values[states[better]], choices[states[better]] = candidate[better], chosen[better]
    return bool(better.any())


class Bound:
    """`values` and the `choices` that achieve them change in place. `inward` is 1 from below and -1 from above."""

    def __init__(self, bellman: Bellman, values: Floats, choices: Ints, inward: int, error: float) -> None:
        self.bellman, self.values, self.inward = bellman, values, inward
        self.choices, self.error = choices, error
        self.deflation: Deflation | None = None
        self.members: Ints = np.empty(0, dtype=np.int64)
        self.has_sunk = self.has_soared = False  # Whether Newton's method failed with a value far below 0, or above 1.

    def deflate_on(self, component: Ints) -> None:
        bellman = self.bellman
        self.members = np.flatnonzero(component[bellman.states] >= 0)
        self.deflation = (
            Deflation(bellman.model, component, bellman.direction, bellman.adversary, bellman.is_free)
            if len(self.members)
            else None
        )

    def adopt(self, states: Ints, stepped: Floats, choices: Ints, error: float | None = None) -> bool:
        """The outcome of a step in its lane. Returns whether that gained anything."""
        candidate = stepped - self.inward * (error or self.error)
        return _adopt(self.values, self.choices, self.inward, states, candidate, choices)

    def _exits(self, values: Floats, held: Ints | None = None) -> Exits | None:
        return self.deflation.exits(values, self.bellman.choice_values, held) if self.deflation else None

    def deflate(self) -> bool:
        """After a step in its lane. Returns whether that gained anything."""
        exits = self._exits(self.values)
        return exits is not None and self.adopt(self.bellman.states[self.members], exits.values, exits.choices)

    def _linearised(self, values: Floats, choices: Ints) -> tuple[Floats, Exits | None]:
        """The last step's values under the given choices, with exits in place on the end components."""
        stepped = self.bellman.choice_values[choices]
        exits = self._exits(values, choices[self.members])
        if exits:
            stepped[self.members] = exits.values
        return stepped, exits

    def newton(self, start: Floats, penalty: float, equations: "Equations", deadline: Deadline) -> Floats | None:
        """Solve the equation with a small penalty for each step. Returns the solution, if that converged.

        A proposal that one step moves strictly inward in every state is a bound. The penalty makes the solution one.
        """
        from checkers.bundled.unbounded.newton import jacobian

        bellman, values = self.bellman, self.values.copy()
        values[bellman.states], error = start, 1.5 * self.error  # Proposals range over [-0.25, 1.25].
        penalty = max(penalty, 1.5 * error)
        held, previous, rises = None, np.full(len(start), np.inf), 0
        for _ in range(_NEWTON_STEPS):
            deadline.check()
            stepped, choices = bellman(values)
            if exits := self._exits(values):
                stepped[self.members], choices[self.members] = exits.values, exits.choices
            gain = self.inward * (stepped - values[bellman.states])
            if gain.min() > error:
                self.adopt(bellman.states, stepped, choices, error)
                if gain.max() < 2 * penalty:
                    return stepped
            # Players that both move at once can cycle. If they seem to, the strategy waits for the best response.
            rises += np.abs(gain).max() > 0.9 * np.abs(previous).max()
            if held is not None and bellman.direction is not bellman.adversary and rises >= _RISES_BEFORE_WAITING:
                held_stepped, held_exits = self._linearised(values, held)
                held_gain = self.inward * (held_stepped - values[bellman.states])
                if np.abs(held_gain - penalty).max() > penalty / 4:
                    choices, exits, gain = held, held_exits, held_gain
            if np.array_equal(gain, previous):
                break
            held, previous = choices, gain
            transitions = jacobian(bellman, values, choices, self.members, exits)
            change = equations(transitions, self.inward * (gain - penalty), 4 * penalty)
            if not np.isfinite(change).all():
                break
            values[bellman.states] = (values[bellman.states] + change).clip(-0.25, 1.25)
            # Sweeps would move a strategy that waits, and know nothing of exits.
            if equations.sweeps_between and rises < _RISES_BEFORE_WAITING and not self.deflation:
                bellman.relax(values, -self.inward * penalty, equations.sweeps_between)
                values[bellman.states] = values[bellman.states].clip(-0.25, 1.25)
        self.has_sunk, self.has_soared = values.min() <= -0.25, values.max() >= 1.25
        return None


class Sweeps:
    """`ends` and `choices` have a row for each bound, and change in place on the `states`, which are in order."""

    def __init__(
        self, model: IMDP, states: Ints, ends: Floats, choices: Ints, lanes: Lanes, error: float, pause: int
    ) -> None:
        self.model, self.states, self.ends, self.choices = model, states, ends, choices
        self.lanes, self.error = lanes, error
        is_in_place = has_short_rows(model) and model.stages == 1
        by_stage = [] if is_in_place else np.split(states, np.searchsorted(states, stage_offsets(model)[1:-1]))
        self._passes, self._backwards = [Pass(model, stage, lanes) for stage in reversed(by_stage)], states[::-1].copy()
        self._proposal: Floats | None = None
        self.pause, self._waits = pause, pause - 1

    @property
    def _own_ends(self) -> Floats:
        return self.ends.take(self.states, axis=1)

    def _in_place(self, lane: int) -> bool:
        table, spare = self.model._transitions, Spare.for_rows_of(self.lanes)
        return bool(sweep(table, self._backwards, self.ends, self.choices, self.lanes, lane, spare, self.error))

    def plain(self) -> bool:
        """Whether a sweep gained anything. Each stage has its turn, from the last to the first."""
        if not self._passes:
            return any(side_by_side(self._in_place, (0, 1), len(self.states)))
        has_moved = False
        for step in self._passes:
            for lane, (stepped, choices) in enumerate(zip(*step(self.ends), strict=True)):
                inward = 1 - 2 * lane
                candidate = stepped - inward * self.error
                has_moved |= _adopt(self.ends[lane], self.choices[lane], inward, step.states, candidate, choices)
        return has_moved

    def _extrapolated(self, before: Floats, after: Floats) -> Floats | None:
        """Where both bounds converge at one rate, the value divides each gap as their last moves do.

        The proposal is written over the bounds from `before`.
        """
        if after.shape[1] > _SAMPLE**2 and self._extrapolated(before[:, ::_SAMPLE].copy(), after[:, ::_SAMPLE]) is None:
            return None
        rise, both = after[0] - before[0], before[1] - after[1]
        both += rise
        if (slowest := both.min()) <= self.error:
            return None
        rise /= both
        least, most = float(rise.min()), float(rise.max())
        margin = max((most - least) / 2, _LEAST_MARGIN, 10 * self.error / slowest)
        parts = np.array([[least - margin], [most + margin]]).clip(0, 1)
        if np.ptp(parts) >= _WIDEST_PROPOSAL:
            return None
        # In place, since on a large model fresh memory takes longer than the arithmetic.
        proposal = np.multiply(parts, np.subtract(after[1], after[0], out=both), out=before)
        proposal += after[0]
        return proposal

    @cached_property
    def _own_choices(self) -> Ints:
        offsets = self.model._transitions.choice_offsets
        return ranges(offsets[self.states], offsets[self.states + 1] - offsets[self.states])

    def _rule_out_choices(self) -> None:
        """A choice whose best case is worse than its state's worst case is never taken."""
        direction, choices = self.lanes.directions[0], self._own_choices
        hopeful = int(direction > 0)
        loss = direction * (
            self.ends[1 - hopeful][self.model._choice_states[choices]] - self.lanes.choice_values[hopeful][choices]
        )
        self.lanes.is_ruled_out[choices[loss > 2 * self.error]] = True

    def _from(self, proposal: Floats) -> bool:
        """A proposal is a bound if a sweep moves it inward in every state. Returns whether both lanes were."""
        kept, kept_choices = self._own_ends, self.choices.take(self.states, axis=1)
        self.ends[:, self.states] = proposal
        self.plain()
        failed = np.flatnonzero((proposal == self._own_ends).any(axis=1))
        for lane in failed:
            self.ends[lane][self.states], self.choices[lane][self.states] = kept[lane], kept_choices[lane]
        return not len(failed)

    def accelerated(self) -> bool:
        """The same, from a proposal if the last sweep gave one. Each try in vain makes the next pause longer."""
        before, self._proposal, has_moved = self._proposal, None, True
        if before is None:
            before = None if self._waits else self._own_ends
            has_moved, self._waits = self.plain(), max(self._waits - 1, 0)
        elif not self._from(before):
            self.pause, self._waits = 2 * self.pause, self.pause
            return True
        if len(self.lanes.is_ruled_out):
            self._rule_out_choices()
        if before is not None:
            self._proposal = self._extrapolated(before, self._own_ends)
            if self._proposal is None:
                self.pause, self._waits = self.pause + 1, self.pause - 1
        return has_moved

    def forget(self) -> None:
        """After the bounds were moved in another way."""
        self._proposal = None


class Costs(NamedTuple):
    """What each choice takes off the value, which is negative if they `are_gains`.

    If it `may_stop`, values that seem to fall below 0, or with gains to rise above 1, raise TooCostly.
    """

    by_choice: Floats
    are_gains: bool
    may_stop: bool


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
        precision: Precision,
        costs: Costs | None,
    ) -> None:
        self.model, self.problem, self.ends, self.choices, self.deadline = model, problem, ends, choices, deadline
        self.precision, self.costs, self.lanes = precision, costs, lanes
        self._error = step_error(model, min(int(model._transitions.entries_of(states).max()), lanes.longest))
        self._work_on(np.sort(states), 1)

    def _work_on(self, states: Ints, pause: int) -> None:
        self.states = states
        self._sweeps = Sweeps(self.model, states, self.ends, self.choices, self.lanes, self._error, pause)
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
        return gaps_of(self.states, self.ends, self.precision)

    @cached_property
    def _may_stay(self) -> Mask:
        among = np.zeros(self.model.states, dtype=bool)
        if is_unaided(self.model, self.problem):  # The graph has settled all such states.
            return among
        among[self.states] = True
        return can_stay_forever(self.model, among, Search(self.model, self.states[::-1].copy(), self.deadline))

    @cached_property
    def _equations(self) -> "Equations":
        from checkers.bundled.unbounded.newton import Equations

        return Equations(self.deadline)

    def end_components(self) -> Ints:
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
            self.above.deflate_on(self.end_components())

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
        if self.costs is None and target < self._error:  # Proposals have an absolute round-off, so they can wait.
            self._work_on(self.states, sweeps := _SWEEPS_WORTH_NEWTON)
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
                    self._work_on(self.states[is_wide], self._sweeps.pause)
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
