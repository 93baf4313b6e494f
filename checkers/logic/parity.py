"""From a deterministic automaton with any acceptance condition to one with parity acceptance.

It takes the alternating cycle decomposition of Casares, Colcombet and Fijalkow (2021), with marks on states.
A condition is a Boolean formula, in which a label says that the mark of that name is seen infinitely often.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from abstraction.imdp.automaton import Automaton, Parity
from abstraction.runtime.arrays import Ints
from checkers.logic.formula import Junction, Label, Not, State
from checkers.logic.ltl import ACCEPTS, REJECTS, START, equal_states, explored, minimal, too_large

Marks = frozenset[str]
Marked = tuple[Hashable, Marks]
"""A state of an automaton, with the marks of the step that led to it."""

_MOST_SEARCHES = 5000  # For cycles: a few seconds' worth.


def _judged(condition: State, seen: Marks) -> tuple[bool, Marks]:
    """Whether it holds if those marks recur, and some of them, one of which must go for that to change."""
    if isinstance(condition, Label):
        return condition.name in seen, seen & {condition.name}
    if isinstance(condition, Not):
        holds, needed = _judged(condition.operand, seen)
        return not holds, needed
    assert isinstance(condition, Junction)
    parts = [_judged(operand, seen) for operand in condition.operands]
    if decisive := [needed for holds, needed in parts if holds != condition.every]:
        return not condition.every, min(decisive, key=len)
    return condition.every, Marks().union(*(needed for _, needed in parts))


class _Cycle(NamedTuple):
    """States that a run can go round for ever. Its `children` are the largest cycles within it that fare otherwise."""

    states: frozenset[int]
    priority: int
    children: list["_Cycle"]


def _decomposition(table: Ints, marks: Sequence[Marks], condition: State) -> list[_Cycle]:
    """The largest cycles of an automaton."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    graph = csr_array((np.ones(table.size), (np.indices(table.shape)[0].ravel(), table.ravel())), (len(table),) * 2)

    @cache
    def cycles(states: frozenset[int]) -> list[frozenset[int]]:
        if cycles.cache_info().currsize > _MOST_SEARCHES:
            raise too_large()
        own = np.array(sorted(states), int)
        within = graph[own][:, own]
        labels = connected_components(within, connection="strong")[1]
        sources, targets = (labels[ends] for ends in within.nonzero())
        return [frozenset(own[labels == label].tolist()) for label in np.unique(sources[sources == targets])]

    @cache
    def judged(cycle: frozenset[int]) -> tuple[bool, Marks]:
        return _judged(condition, Marks().union(*(marks[state] for state in cycle)))

    @cache
    def tree(cycle: frozenset[int]) -> _Cycle:
        accepts, found = judged(cycle)[0], [cycle]
        for part in found:
            for mark in sorted(judged(part)[1]) if judged(part)[0] == accepts else ():
                rest = frozenset(state for state in part if mark not in marks[state])
                found += [one for one in cycles(rest) if one not in found]
        others = [part for part in found if judged(part)[0] != accepts]
        children = [tree(part) for part in others if not any(part < other for other in others)]
        return _Cycle(cycle, max((child.priority + 1 for child in children), default=int(not accepts)), children)

    return list(map(tree, cycles(frozenset(range(len(table))))))


def _can_end_in(table: Ints, roots: Sequence[_Cycle], parity: int) -> list[bool]:
    """Whether each state leads to a cycle whose priority has that parity."""
    leads = np.zeros(len(table), bool)
    leads[[state for root in roots if root.children or root.priority % 2 == parity for state in root.states]] = True
    while (more := leads[table].any(axis=1) & ~leads).any():
        leads |= more
    return list(leads.tolist())


def _branch(roots: list[_Cycle], before: tuple[int, ...], state: int) -> tuple[tuple[int, ...], int]:
    """The branch of the decomposition on entering a state, and its priority.

    A run that leaves a cycle tries the later siblings in turn. Past the last one it gets their parent's priority.
    """
    branch: list[int] = []
    cycles, priority = roots, 1
    while True:
        depth = len(branch)
        first = before[depth] if 0 < depth < len(before) and tuple(branch) == before[:depth] else 0
        at = next((at for at in range(first, len(cycles)) if state in cycles[at].states), None)
        if at is None:
            return tuple(branch), priority
        branch.append(at)
        _, priority, cycles = cycles[at]


def parity_automaton(
    start: Hashable, step: Callable[[Any, Any], Marked], letters: Sequence[object], condition: State
) -> Automaton:
    """The automaton that reads the numbers of the `letters`. It is co-safe if only a sink accepts."""
    states: list[Marked] = [(start, Marks())]
    table = explored(states, lambda state, letter: step(state[0], letter), letters)
    kinds = {marks: number for number, (_, marks) in enumerate(states)}
    classes = equal_states(table, np.array([kinds[marks] for _, marks in states]))
    kept = np.unique(classes, return_index=True)[1]
    table = classes[table[kept]]
    roots = _decomposition(table, [states[state][1] for state in kept], condition)
    can_accept, can_reject = (_can_end_in(table, roots, parity) for parity in (0, 1))

    def entering(state: int, before: tuple[int, ...]) -> tuple[int | None, tuple[int, ...], int]:
        if can_accept[state] and can_reject[state]:
            return state, *_branch(roots, before, state)
        return None, (), int(can_reject[state])

    def after(own: Any, letter: int) -> Hashable:
        return own if own[0] is None else entering(int(table[own[0], letter]), own[1])

    # The marks of the start do not count, so a state that comes again can take its place.
    first = next((one for one in np.unique(table) if (table[one] == table[classes[0]]).all()), classes[0])
    branches = [(None, (), 0), (None, (), 1), (int(first), *_branch(roots, (), first))]
    unfolded, priorities = explored(branches, after, range(len(letters))), np.array([one[2] for one in branches])
    priorities[[ACCEPTS, REJECTS]] = -2, -1
    priorities[START] = priorities[START] if can_accept[first] and can_reject[first] else 1
    unfolded, priorities = minimal(unfolded, priorities)
    if (priorities % 2).all():
        return Automaton.cosafe(unfolded, np.arange(len(letters)))
    return Automaton(unfolded, np.arange(len(letters)), Parity((*priorities.tolist(), 0, 1)))
