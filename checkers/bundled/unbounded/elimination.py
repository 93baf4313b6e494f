"""State elimination without subtraction, for loops that are left too rarely for any iteration.

As in the algorithm of Grassmann, Taksar and Heyman, the chance to leave a state is the sum over its exits, and never
one less its loop. So each number keeps its relative accuracy, however small. All are intervals, rounded outward.
"""

import heapq
import math
from collections import defaultdict
from itertools import accumulate

import numpy as np

from abstraction.imdp.model import IMDP
from abstraction.runtime.arrays import Floats, Ints, ranges
from checkers.problem import MAX, Direction

Interval = tuple[float, float]
Row = dict[int, Interval]
"""The weight of each target, and under `_REWARD` what a step earns."""

_REWARD = -1
_MOST_ENTRIES, _MOST_WITH_CHOICES, _MOST_WORK = 100_000, 1000, 1_000_000  # About a second in all.
_TINY = 1e-290  # Below this, round-off is no longer relative.


class _Unsuited(Exception):
    pass


def _outward(low: float, high: float, operations: int) -> Interval:
    error = (operations + 1) * 2.0**-52
    return low * (1 - error) if low > _TINY else 0.0, max(high * (1 + error), _TINY)


def _sums_of_others(values: list[float]) -> list[float]:
    after = list(accumulate(reversed(values), initial=0.0))[-2::-1]
    return [first + last for first, last in zip(accumulate(values, initial=0.0), after, strict=False)]


def _without_loop(row: Row, state: int) -> Row:
    """Where a run goes when it leaves the state, and what it earns until then. It is empty if it never does."""
    exits = {target: ends for target, ends in row.items() if target not in (state, _REWARD)}
    if not exits:
        return {}
    lows, highs = map(list, zip(*exits.values(), strict=True))
    if not min(lows) > 0:
        raise _Unsuited
    others = zip(exits.items(), _sums_of_others(lows), _sums_of_others(highs), strict=True)
    scaled = {
        target: _outward(low / (low + most), high / (high + least), len(exits) + 1)
        for (target, (low, high)), least, most in others
    }
    if _REWARD in row:
        scaled[_REWARD] = _outward(row[_REWARD][0] / sum(highs), row[_REWARD][1] / sum(lows), len(exits))
    return scaled


class _Graph:
    """The rows of each state. `users` has, for each target, the state and the position of the rows that lead to it."""

    def __init__(self, model: IMDP, states: Ints, rewards: Floats | None) -> None:
        table = model._transitions
        counts = np.diff(table.choice_offsets)[states]
        choices = ranges(table.choice_offsets[states], counts)
        if np.diff(table.entry_offsets)[choices].sum() > _MOST_ENTRIES or (counts > 1).sum() > _MOST_WITH_CHOICES:
            raise _Unsuited
        if not table.rows(choices)[2].all():
            raise _Unsuited
        self.rows: dict[int, list[Row]] = defaultdict(list)
        self.users: dict[int, set[tuple[int, int]]] = defaultdict(set)
        self.work = 0
        for state, choice in zip(np.repeat(states, counts).tolist(), choices.tolist(), strict=True):
            targets, lower, upper = (part.tolist() for part in table.row(choice))
            row = dict(zip(targets, zip(lower, upper, strict=True), strict=True))
            for target in targets:
                self.users[target].add((state, len(self.rows[state])))
            if rewards is not None and rewards[choice]:
                row[_REWARD] = float(rewards[choice]), float(rewards[choice])
            self.rows[state].append(row)

    def _cost(self, state: int) -> int:
        return len(self.users[state]) * len(self.rows[state][0])

    def _eliminate(self, state: int) -> None:
        for target in self.rows[state][0]:
            self.users[target].discard((state, 0))
        leaving = self.rows[state][0] = _without_loop(self.rows[state][0], state)
        self.work += self._cost(state)
        if not leaving or self.work > _MOST_WORK:
            raise _Unsuited
        for user, position in self.users.pop(state):
            row = self.rows[user][position]
            least, most = row.pop(state)
            for target, (low, high) in leaving.items():
                before = row.get(target, (0.0, 0.0))
                row[target] = _outward(before[0] + least * low, before[1] + most * high, 2)
                self.users[target].add((user, position))

    def reduce(self) -> list[int]:
        """Eliminates the states with one choice, the cheapest first, and returns them in that order."""
        waiting, order = sorted((self._cost(state), state) for state, rows in self.rows.items() if len(rows) == 1), []
        while waiting:
            cost, state = heapq.heappop(waiting)
            if self._cost(state) > cost:
                heapq.heappush(waiting, (self._cost(state), state))
            else:
                self._eliminate(state)
                order.append(state)
        return order


def _value(row: Row, ends: Floats, of_a_loop: float) -> Interval:
    if not row:
        return of_a_loop, of_a_loop
    least, most = row.get(_REWARD, (0.0, 0.0))
    for target, (low, high) in row.items():
        if target != _REWARD:
            least, most = least + low * ends[0, target], most + high * ends[1, target]
    return _outward(least, most, len(row) + 1)


def eliminate(
    model: IMDP, states: Ints, direction: Direction, ends: Floats, choices: Ints, rewards: Floats | None = None
) -> None:
    """Narrows the lower and upper `ends` of some states in place, and sets the `choices` that achieve them.

    They bound a probability, or with `rewards` for the choices an expected reward, against any adversary. So they
    are narrow only for rows with next to no width. It does nothing where that would be much work.
    """
    try:
        graph = _Graph(model, states, rewards)
        order = graph.reduce()
        kept = {
            state: [_without_loop(row, state) for row in rows] for state, rows in graph.rows.items() if len(rows) > 1
        }
    except _Unsuited:
        return
    offsets, pick = model._transitions.choice_offsets, max if direction is MAX else min

    def narrow(state: int, rows: list[Row]) -> bool:
        values, has_moved = [_value(row, ends, 0.0 if rewards is None else math.inf) for row in rows], False
        for end, inward in enumerate((1, -1)):
            best, position = pick((value[end], position) for position, value in enumerate(values))
            if inward * best > inward * ends[end, state]:
                ends[end, state], choices[end, state], has_moved = best, offsets[state] + position, True
        return has_moved

    with np.errstate(over="ignore"):
        for _ in range(_MOST_WORK // 10 // (1 + sum(len(row) for rows in kept.values() for row in rows)) + 1):
            if not sum(narrow(state, rows) for state, rows in kept.items()):
                break
        for state in reversed(order):
            narrow(state, graph.rows[state])
