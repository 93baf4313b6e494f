"""What value iteration solves, and one Bellman step on a lattice. All values have the sign of an upper bound."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from abstraction.imdp.automaton import Automaton
from abstraction.imdp.partition import Partition
from abstraction.imdp.rewards import RewardFunction
from abstraction.imdp.strategy import are_tied
from abstraction.operators.operator import Expectation, Operator
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.parallel import Spread
from abstraction.space.grid import Grid, discrete_axes, grid_of
from abstraction.space.lattice import Lattice, Range, weights_at
from checkers.problem import MAX, Direction, Next, Problem
from checkers.verifiers.lattice.bellman_jit import limit

# A chunk then fits the cache, and is still worth a call.
_NODES_PER_CHUNK = 40_000
# A polynomial that passes the range by this part of it would inflate the errors of the next step.
_OVERSHOOT = 0.25
# As a share of its cell. A face that is all that is undecided there still picks the cell's action.
_LEAST_VOLUME = 1e-12
# Many actions are first compared on that many boxes of each cell, and only that many of the best on all its boxes.
_SAMPLED_BOXES, _SHORTLISTED = 12, 3
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # Its multiples spread evenly, and follow no row of the boxes.


def _in_the_long_run(problem: Problem, partition: Partition, boxes: int, is_most: bool) -> tuple[Floats, Range]:
    """What a step earns in each state besides the reward in the boxes, and the range of the value."""
    if problem.counted is not None:
        return problem.counted.astype(np.float64), Range(0.0, 1.0)
    assert problem.reward is not None
    ends, earned = [*partition.reward(problem.reward).range_on(partition.grid)], np.zeros(len(problem.goal))
    if len(partition.borders.open_exits):
        after = partition.capped_reward_beyond(problem.reward) if partition.goes_on_outside else (0, 0)
        ends, earned[boxes:] = [*ends, *after], after[is_most]
    span = np.array(ends) / (1 - problem.discount or 1)
    margin = 1e-15 * np.abs(span).max() if np.ptp(span) else np.abs(span).max() or 1.0
    return earned, Range(span.min() - margin, span.max() + margin)


@dataclass(frozen=True, eq=False, kw_only=True)
class Objective:
    """The recursion V(q, s) = reward(a, s) + E V(update(q, s'), s'), for that many `steps` or for ever.

    That holds where it `is_open`. Elsewhere, and with no step to go, V is `final`. It never leaves the range `within`.
    `is_open`, `final` and `update` have shape (memories, states), where the states are the boxes of a lattice and
    then the exits, in which a run stops. A reward that is earned `at_last_step` is the final value in the boxes.
    Where a run really goes on, its exit has a `gain_beyond`: a reward for each step left, or else for having any left.

    Where `update` is -1, the value is known, and `onward` has it times the `sign`: shape (memories, boxes, terms).
    With a `memory` it is solved in such parts, and `is_open` and `final` are those of a run that starts in each state.
    All its values are less the `origin`, so that a probability near 1 can be held by its complement.

    With a `discount` on V, which is 1 for an average, `final` is what a step earns in each state besides the reward.
    Then the exits are open if a run can reach one.
    """

    final: Floats
    is_open: Mask
    within: Range
    steps: int | None
    direction: Direction
    adversary: Direction
    reward: RewardFunction | None = None
    at_last_step: bool = False
    memory: Automaton | None = None
    update: Ints | None = None
    onward: Floats | None = None
    gain_beyond: tuple[float, ...] = ()
    holds_ranges: bool = False
    origin: float = 0.0
    # Whether its errors are in proportion to the values.
    is_relative: bool = False
    discount: float | None = None

    @classmethod
    def of(
        cls, problem: Problem, partition: Partition, boxes: int, after_leaving: Direction | None = None
    ) -> "Objective":
        """What is not known of a run that has left moves the value as the adversary would, or `after_leaving`."""
        is_most, exits = (after_leaving or problem.adversary) is MAX, np.arange(boxes, len(problem.goal))
        reward = None if problem.reward is None or problem.counted is not None else partition.reward(problem.reward)
        final, within = problem.goal * float(reward is None), Range(*problem.within)
        gain, memory, is_open = np.zeros(len(exits)), problem.automaton, problem.undecided.copy()
        if problem.is_long_run:
            final, within = _in_the_long_run(problem, partition, boxes, is_most)
            is_open[boxes:] = len(partition.borders.open_exits) > 0
        elif problem.reward is not None and problem.steps is not None:
            ends = partition.reward(problem.reward).range_on(partition.grid)
            counts_beyond = partition.goes_on_outside or (problem.at_last_step and len(partition.borders.open_exits))
            after = partition.capped_reward_beyond(problem.reward) if counts_beyond else (0, 0)
            final[exits], gain[:] = (after[is_most], 0) if problem.at_last_step else (0, after[is_most])
            span = np.array([*ends, *after, 0]) * (1 if problem.at_last_step else problem.steps) * (1 + 1e-15)
            within = Range(span.min(), span.max() if np.ptp(span) else 1.0)
        elif partition.goes_on_outside and memory:
            memory = memory.lost_after(exits, accepts=is_most == (reward is None))  # Who accepts stops earning.
        elif partition.goes_on_outside and reward is None and not isinstance(problem.path, Next) and is_most:
            (final[boxes:] if problem.steps is None else gain)[problem.undecided[exits]] = 1
        return cls(
            final=final[None].astype(np.float64),
            is_open=is_open[None],
            within=within,
            steps=problem.steps,
            direction=problem.direction,
            adversary=problem.adversary,
            reward=reward,
            at_last_step=problem.at_last_step,
            memory=memory,
            gain_beyond=tuple(gain.tolist()) if gain.any() else (),
            holds_ranges=problem.holds_ranges,
            discount=problem.discount if problem.is_long_run else None,
        )

    def less(self, origin: float | None) -> "Objective":
        """The same probability less 0 or 1, with relative errors. A reward, or one with no origin, stays as it is."""
        if self.reward or self.discount or origin is None:
            return self
        within = Range(0 - origin, 1 - origin)
        return replace(self, final=self.final - origin, within=within, origin=origin, is_relative=True)

    def gained_beyond(self, steps_left: int) -> Floats | float:
        """What the value of each exit has over the `final` one, with that many steps still to go."""
        times = steps_left if self.reward else min(steps_left, 1)
        return times * np.array(self.gain_beyond) if self.gain_beyond else 0.0

    @property
    def sign(self) -> float:
        """1 for an upper bound, and -1 for a lower one, which is worked out as an upper bound on the negative."""
        return 1.0 if self.adversary is MAX else -1.0

    @property
    def is_plain(self) -> bool:
        """Whether its value after some steps is that of the same objective with fewer `steps`."""
        return self.reward is self.memory is self.update is self.onward is None

    @property
    def key(self) -> tuple[object, ...]:
        earned = self.reward, self.at_last_step, self.discount, self.gain_beyond, self.memory and self.memory.key
        directions = self.direction, self.adversary, self.holds_ranges
        return self.final.tobytes(), self.is_open.tobytes(), *earned, self.within, self.steps, *directions

    def moved(self, source: Lattice, target: Lattice) -> "Objective":
        """The objective on another lattice, where each box goes by its centre."""
        boxes = source.boxes.locate(target.boxes.centres)
        states = np.append(boxes, np.arange(source.boxes.size, self.final.shape[1]))
        memory = self.memory and self.memory.on_states(states)
        return replace(self, final=self.final[:, states], is_open=self.is_open[:, states], memory=memory)


def with_memory(lattice: Lattice, memories: int) -> Lattice:
    """The memory is the first axis, and has no name."""

    def extended(grid: Grid) -> Grid:
        edges = {"": np.arange(memories + 1), **dict(zip(grid.axes, grid.edges, strict=True))}
        return grid_of(edges, {at + 1: axis for at, axis in discrete_axes(grid).items()})

    return Lattice(extended(lattice.cells), extended(lattice.boxes), (0, *lattice.degrees))


@dataclass(frozen=True)
class ProductOperator:
    """`update` has the memory after a step into each box and exit, for each memory before it.

    Where that is -1, the function is the `onward` one of the memory before.
    """

    step: Operator
    update: Ints
    onward: Floats | None

    @property
    def error(self) -> float:
        return self.step.error

    def __call__(self, function: Floats, beyond: Floats, within: Range) -> Callable[[int], Expectation]:
        by_box, by_exit = (
            function.reshape(len(self.update), -1, function.shape[1]),
            beyond.reshape(len(self.update), -1),
        )
        size, boxes, exits = by_box.shape[1], np.arange(by_box.shape[1]), np.arange(by_exit.shape[1])
        steps = []
        for memory, after in enumerate(self.update):
            landed = by_box[after[:size], boxes]
            if self.onward is not None:
                np.copyto(landed, self.onward[memory], where=after[:size, None] < 0)
            steps.append(self.step(landed, by_exit[after[size:], exits], within))
        if len(steps) == 1:
            return steps[0]

        def under(action: int) -> Expectation:
            by_memory = [step(action) for step in steps]

            def expectation(chosen: Ints) -> Floats:
                (memories, chosen_boxes), out = np.divmod(chosen, size), np.empty((len(chosen), function.shape[1]))
                for memory in np.unique(memories):
                    out[memories == memory] = by_memory[memory](chosen_boxes[memories == memory])
                return out

            return expectation

        return under


class Bound(NamedTuple):
    """Two upper bounds on each of some boxes: a polynomial, which has that mean, and a plain number."""

    function: Floats
    means: Floats
    most: Floats

    def put(self, rows: Ints | slice, other: "Bound") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[rows] = theirs

    def part(self, rows: Ints | slice) -> "Bound":
        return Bound(*(values[rows] for values in self))

    @classmethod
    def constant(cls, values: Floats, terms: int) -> "Bound":
        return cls(np.repeat(values, terms).reshape(-1, terms), values.copy(), values.copy())


class BellmanOperator:
    """A step for the boxes where an objective is open. They are listed cell by cell, in `boxes`.

    `limits`, of shape (cells, actions), are bounds that are known by other means. The better of the two is kept.
    `starts` are points that the user asks about. With several memories, `lattice` is the product, and they lie on it.
    """

    def __init__(
        self,
        lattice: Lattice,
        step: Operator,
        actions: int,
        objective: Objective,
        spread: Spread,
        starts: Floats | None = None,
    ) -> None:
        size, memories, self.sign = lattice.boxes.size, len(objective.final), objective.sign
        earned = objective.reward.above(lattice, self.sign) if objective.reward else None
        self._last = earned if objective.at_last_step else None
        self._reward = None if objective.at_last_step else earned
        if objective.update is not None:
            step = ProductOperator(step, objective.update, objective.onward)
        lattice = with_memory(lattice, memories) if memories > 1 else lattice
        points = np.empty((0, len(lattice.degrees))) if starts is None else starts
        self.lattice, self.step, self.actions, self.objective, self._spread = lattice, step, actions, objective, spread
        self.within = Range(*sorted(self.sign * end + 0.0 for end in objective.within))
        self.top, signed = self.within.most, self.sign * objective.final + 0.0
        self._highest = self.top + _OVERSHOOT * self.within.width
        self._final, self._final_beyond = signed[:, :size].ravel(), signed[:, size:].ravel()
        self.beyond = self._final_beyond
        # Whether this end rests on a strategy. The other kind holds whatever action is taken at each point.
        self.is_greedy = objective.direction is not objective.adversary and actions > 1
        is_open = objective.is_open[:, :size].ravel()
        undecided = np.flatnonzero(is_open)
        self.boxes = undecided[np.argsort(lattice.cell_of[undecided], kind="stable")]
        self.cell_of = lattice.cell_of[self.boxes]
        self.cells, self._firsts, self._owner = np.unique(self.cell_of, return_index=True, return_inverse=True)
        holders, weights = weights_at(lattice.boxes, lattice.degrees, points)
        inside = is_open[holders]
        self._focus = np.array([np.argmax(self.boxes == box) for box in holders[inside]], dtype=np.int64)
        self._focus_weights = weights[inside]

    def start(self) -> Bound:
        """The value with no step to go, on all boxes."""
        if self._last is None:
            return Bound.constant(self._final, self.lattice.terms)
        function = np.broadcast_to(self._last[0], (len(self._final), self.lattice.terms)).copy()
        return Bound(function, function.mean(axis=1), function.max(axis=1))

    def set_steps_left(self, steps: int) -> None:
        """Say how many steps follow the next one. The value of an exit may depend on that."""
        self.beyond = self._final_beyond + self.sign * self.objective.gained_beyond(steps)

    def worst_by_cell(self, most: Floats) -> Floats:
        """The worst value in each of `cells`, from a value for each of `boxes`."""
        return np.maximum.reduceat(most, self._firsts)

    def _empty(self) -> Bound:
        return Bound(np.empty((len(self.boxes), self.lattice.terms)), *np.empty((2, len(self.boxes))))

    def _limited(self, expectation: Expectation, limits: Floats | None, rows: Ints | slice) -> Bound:
        function = expectation(self.boxes[rows])
        ceiling = np.full(len(function), self.top) if limits is None else limits[self.cell_of[rows]]
        return Bound(function, *limit(function, ceiling, self._highest))

    def _in_chunks(self, work: Callable[[slice], None], count: int) -> None:
        size = max(_NODES_PER_CHUNK // self.lattice.terms, 1)
        self._spread(work, [slice(start, start + size) for start in range(0, count, size)])

    def _fill(self, into: Bound, bound_on: Callable[[Ints | slice], Bound], rows: Ints | None = None) -> None:
        def work(chunk: slice) -> None:
            chosen = chunk if rows is None else rows[chunk]
            into.put(chosen, bound_on(chosen))

        self._in_chunks(work, len(self.boxes if rows is None else rows))

    def _stepped(self, function: Floats) -> Callable[[int], Expectation]:
        under, reward = self.step(function, self.beyond, self.within), self._reward
        least = self.within.least if self.sign < 0 else -np.inf  # A lower bound may be on a value that is capped.

        def earning(action: int) -> Expectation:
            expectation = under(action)
            if reward is None:
                return expectation
            earned = reward[action]
            return lambda boxes: np.maximum(expectation(boxes) + earned[boxes % len(earned)], least)

        return earning

    def _under(self, function: Floats, limits: Floats | None) -> Callable[[int], Callable[[Ints | slice], Bound]]:
        under = self._stepped(function)
        return lambda action: partial(self._limited, under(action), None if limits is None else limits[:, action])

    def envelope(self, function: Floats, limits: Floats | None = None) -> Bound:
        """A bound for whatever action is taken at each point."""
        under, result = self._under(function, limits), self._empty()

        def merge(bound_on: Callable[[Ints | slice], Bound], chunk: slice) -> None:
            # Where one action may reach the top, no other can add to that.
            is_open = result.means[chunk] < self.top
            if not is_open.any():
                return
            rows = chunk if is_open.all() else chunk.start + np.flatnonzero(is_open)
            bound = bound_on(rows)
            result.function[rows] = np.maximum(result.function[rows], bound.function)
            result.means[rows] = np.maximum(result.means[rows], bound.means)
            result.most[rows] = np.maximum(result.most[rows], bound.most)

        self._fill(result, under(0))
        if self.actions == 1:
            return result
        for action in range(1, self.actions):
            self._in_chunks(partial(merge, under(action)), len(self.boxes))
        at_top = np.flatnonzero(result.means >= self.top)
        result.function[at_top], result.most[at_top] = self.top, self.top
        result.means[:] = result.function @ np.full(self.lattice.terms, 1 / self.lattice.terms)
        return result

    def envelope_from(self, function: Floats, by_action: Floats) -> tuple[Bound, float]:
        """The `envelope`, from an earlier bound for each action in `by_action`, which it renews where that matters.

        Each bounds the true value after that action, so one below the best need not be worked out. It also returns
        the share of them that were.
        """
        under, result, renewed = self._under(function, None), self._empty(), 0
        leading = by_action.sum(axis=2).argmax(axis=0)
        result.function[:] = -np.inf

        def renew(action: int, bound_on: Callable[[Ints | slice], Bound], rows: Ints, chunk: slice) -> None:
            by_action[action, rows[chunk]] = own = bound_on(rows[chunk]).function
            result.function[rows[chunk]] = np.maximum(result.function[rows[chunk]], own)

        for is_leading in (True, False):
            for action in range(self.actions):
                may_be_best = is_leading or (by_action[action] > result.function).any(axis=1)
                if len(rows := np.flatnonzero(((leading == action) == is_leading) & may_be_best)):
                    self._in_chunks(partial(renew, action, under(action), rows), len(rows))
                    renewed += len(rows)
        means, most = limit(result.function, np.full(len(self.boxes), self.top), self._highest)
        return Bound(result.function, means, most), renewed / by_action[..., 0].size

    def estimate(self, function: Floats) -> Floats:
        """No bound: the polynomials through the values at the nodes, each with the action that the strategy wants."""
        under, lattice = self._stepped(function), self.lattice
        extreme = np.maximum if self.objective.direction is self.objective.adversary else np.minimum
        by_action = (under(action)(self.boxes) @ lattice.to_values for action in range(self.actions))
        return reduce(extreme, by_action).clip(*self.within) @ lattice.from_values

    def following(self, function: Floats, choices: Ints, limits: Floats | None = None) -> Bound:
        """The bound after a step with a given action for each cell of the grid."""
        under, result, chosen = self._under(function, limits), self._empty(), choices[self.cell_of]
        for action in np.unique(choices[self.cells]):
            self._fill(result, under(action), np.flatnonzero(chosen == action))
        return result

    def _shortlist(self, under: Callable[[int], Callable[[Ints], Bound]], limits: Floats | None, first: bool) -> Mask:
        """Which actions seem best in each of `cells`, shape (actions, cells). The best of the limits is among them."""
        places = np.outer(np.bincount(self._owner), np.arange(0.5, _SAMPLED_BOXES) * _GOLDEN_RATIO % 1)
        rows, means = (self._firsts[:, None] + places.astype(np.int64)).ravel(), np.empty(places.size)
        scores = np.empty((self.actions, len(self.cells)))

        def sample(bound_on: Callable[[Ints], Bound], chunk: slice) -> None:
            means[chunk] = bound_on(rows[chunk]).means

        for action in range(self.actions):
            self._in_chunks(partial(sample, under(action)), len(rows))
            scores[action] = means.reshape(places.shape).sum(axis=1)
        is_listed = scores.argsort(axis=0, kind="stable").argsort(axis=0) < _SHORTLISTED
        if limits is not None:
            is_listed[limits[self.cells].argmin(axis=1), np.arange(len(self.cells))] = True
        is_listed[:, self._owner[self._focus]] |= first
        return is_listed

    def greedy(
        self, function: Floats, limits: Floats | None = None, first: bool = False, may_shortlist: bool = False
    ) -> tuple[Bound, Ints, Mask]:
        """The bound under the best action for each cell, those actions, and the cells where another is as good.

        Best means on average over the cell. On the `first` step of a run it means at the cell's starts, if it has
        some, and otherwise its worst point counts too, since that is what a result reports.
        An action is taken only if its worst point is as good as the best of the limits, so that those hold too.
        If it `may_shortlist`, a large cell tries only the actions that do best on a sample of its boxes.
        """
        under, best = self._under(function, limits), self._empty()
        trial = Bound.constant(np.zeros(len(self.boxes)), self.lattice.terms)
        choices, best_scores = np.zeros(self.lattice.cells.size, dtype=np.int32), np.full(len(self.cells), np.inf)
        (least, second), ties = np.full((2, len(self.cells)), np.inf), np.zeros(len(choices), bool)
        required = self.top if limits is None else limits[self.cells].min(axis=1)
        volumes = self.lattice.boxes.volumes[self.boxes] / self.lattice.cells.volumes[self.cell_of]
        volumes = np.maximum(volumes, _LEAST_VOLUME)
        is_large = len(self.boxes) > 1.5 * _SAMPLED_BOXES * len(self.cells)
        listed = self._shortlist(under, limits, first) if may_shortlist and is_large else None
        for action in range(self.actions):
            self._fill(trial, under(action), None if listed is None else np.flatnonzero(listed[action, self._owner]))
            worst = self.worst_by_cell(trial.most)
            mean = np.add.reduceat(trial.means * volumes, self._firsts)
            scores = (worst + mean) / 2 if first else mean
            if first and len(self._focus):
                at_starts = np.einsum("sk,sk->s", trial.function[self._focus], self._focus_weights)
                scores[self._owner[self._focus]] = 0
                np.add.at(scores, self._owner[self._focus], at_starts)
            if listed is not None:
                scores[~listed[action]] = np.inf
            least, second = np.minimum(least, scores), np.minimum(second, np.maximum(least, scores))
            scores[worst > required] = np.inf
            better = scores < best_scores
            choices[self.cells[better]], best_scores[better] = action, scores[better]
            rows = np.flatnonzero(better[self._owner])
            best.put(rows, trial.part(rows))
        ties[self.cells] = are_tied(least, second, self.objective.is_relative)
        return best, choices, ties
