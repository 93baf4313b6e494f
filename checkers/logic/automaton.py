"""The minimal automaton that accepts a run once it has shown that it meets a co-safe formula.

As in PRISM, each X takes its step, even where the formula holds whatever comes: (X a) | (X !a) is met after one.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache

import numpy as np

from abstraction.runtime.arrays import Ints, Mask
from abstraction.runtime.limits import MAX_AUTOMATON_STATES
from checkers.logic.formula import Ltl, State
from checkers.logic.progression import FALSE, TRUE, Letter, Progression, too_large
from checkers.memory import Memory

# Before it is minimised it may be this many times as large, and have that many transitions: a second or two.
_BEFORE_MINIMISING, _MOST_TRANSITIONS = 2, 100_000
ACCEPTS, REJECTS, START = 0, 1, 2


def _explored(progression: Progression, letters: Sequence[Letter]) -> Ints:
    states = [TRUE, FALSE, progression.start]
    numbers = {state: number for number, state in enumerate(states)}
    rows: list[list[int]] = []
    for state in states:
        rows.append([])
        for letter in letters:
            following = progression.after(state, letter)
            rows[-1].append(numbers.setdefault(following, len(states)))
            states += [following] * (len(numbers) > len(states))
        if len(states) > _BEFORE_MINIMISING * MAX_AUTOMATON_STATES or len(states) * len(letters) > _MOST_TRANSITIONS:
            raise too_large()
    return np.array(rows)


def _minimal(table: Ints) -> Ints:
    """By Moore's refinement. It is numbered as a `Memory` is."""
    classes, count = (np.arange(len(table)) == ACCEPTS).astype(np.int64), 0
    weights = np.random.default_rng(0).integers(2**62, size=table.shape[1] + 1)
    while count < (count := int(classes.max()) + 1) or not _is_stable(classes, table):
        # Sorting whole rows is slow, so they are told apart by a hash. What that gives is checked.
        classes = np.unique(np.column_stack([classes, classes[table]]) @ weights, return_inverse=True)[1]
        weights = weights * 6364136223846793005 + 1
    first, numbers = np.unique(classes, return_index=True)[1], {classes[ACCEPTS]: -2, classes[REJECTS]: -1}
    rows = [classes[table[START]].tolist()]
    numbers.setdefault(classes[START], 0)
    for row in rows:
        for following in row:
            if following not in numbers:
                numbers[following] = len(rows)
                rows.append(classes[table[first[following]]].tolist())
    if len(rows) > MAX_AUTOMATON_STATES:
        raise too_large()
    live = np.array([[numbers[following] for following in row] for row in rows]) % (len(rows) + 2)
    return np.vstack([live, np.full((2, live.shape[1]), [[len(rows)], [len(rows) + 1]])])


def _is_stable(classes: Ints, table: Ints) -> bool:
    following = classes[table]
    return np.array_equal(following, following[np.unique(classes, return_index=True)[1][classes]])


@lru_cache(32)
def _table(formula: Ltl, letters: tuple[Letter, ...]) -> Ints:
    return _minimal(_explored(Progression(formula), letters))


def atoms_of(formula: Ltl) -> list[State]:
    return Progression(formula).atoms


def _distinct(truths: Mask, first: Ints) -> tuple[Ints, Ints]:
    """Of the columns, each with a number before it: one of each kind, and the kind of each."""
    keys = first.astype(np.int64)
    for at, row in enumerate(truths, 1):
        keys = 2 * (keys if at % 32 else np.unique(keys, return_inverse=True)[1]) + row
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def memory_for(formula: Ltl, truths: Mask) -> Memory:
    """`truths` has a row for each of its `atoms_of`, and a column for each state. Only letters that occur are tried."""
    examples, letters = _distinct(truths, np.zeros(truths.shape[1], np.int64))
    return Memory(_table(formula, tuple(map(tuple, truths[:, examples].T.tolist()))), letters)


class LazyAutomaton:
    """For runs whose letters are not known beforehand. It is not minimised."""

    def __init__(self, formula: Ltl) -> None:
        self._progression = Progression(formula)
        self.atoms, self._states = self._progression.atoms, [TRUE, FALSE, self._progression.start]
        self._numbers = {state: number for number, state in enumerate(self._states)}
        self._step = cache(self._following)

    def _following(self, number: int, letter: Letter) -> int:
        state = self._progression.after(self._states[number], letter)
        if state not in self._numbers:
            self._numbers[state] = len(self._states)
            self._states.append(state)
        return self._numbers[state]

    def _at_last(self, number: int, letter: Letter) -> int:
        seen = set()
        while number not in seen:
            seen.add(number)
            number = self._step(number, letter)
        return ACCEPTS if number == ACCEPTS else REJECTS

    def _for_each(self, step: Callable[[int, Letter], int], numbers: Ints, truths: Mask) -> Ints:
        examples, kinds = _distinct(truths, numbers)
        return np.array([step(int(numbers[at]), tuple(truths[:, at].tolist())) for at in examples], np.int64)[kinds]

    def after(self, numbers: Ints, truths: Mask) -> Ints:
        """For each run, from its state and a column that tells which `atoms` hold."""
        return self._for_each(self._step, numbers, truths)

    def at_last(self, numbers: Ints, truths: Mask) -> Ints:
        """Whether each accepts or rejects, if it reads that letter for ever."""
        return self._for_each(self._at_last, numbers, truths)
