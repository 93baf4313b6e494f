"""LTL over state formulas, and the minimal automaton of a co-safe formula by progression (Bacchus and Kabanza, 2000).

The formula's state formulas are its atoms, and a letter tells which hold. An atom and its negation are two atoms, so
that a letter can have neither or both where it is not known which holds. The formula is monotone in them.

As in PRISM, each X takes its step, even where the formula holds whatever comes: (X a) | (X !a) is met after one.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cache, lru_cache, reduce
from typing import Any

import numpy as np

from abstraction.imdp.automaton import Automaton
from abstraction.runtime.arrays import Ints, Mask
from abstraction.runtime.errors import Unsupported
from abstraction.runtime.limits import MAX_AUTOMATON_STATES
from checkers.logic.formula import Constant, Ltl, LtlPath, PathFormula, State, Temporal, negation

_DUALS = {"X": "X", "U": "R", "R": "U", "&": "|", "|": "&"}
# With more than these in a formula, PRISM takes minutes to make its automaton.
MOST_NEXTS, _MOST_CHARACTERS = 100, 20_000

Letter = tuple[bool, ...]
# A part of the formula by its number, and the first and the last step that count for it.
Obligation = tuple[int, int, float]
Clause = frozenset[Obligation]
# It holds if all obligations of any one clause do.
Residual = frozenset[Clause]
TRUE: Residual = frozenset([frozenset()])
FALSE: Residual = frozenset()

# Comparing clauses takes their number squared. Over all states that is a few seconds' worth at most.
_MOST_CLAUSES, _MOST_COMPARISONS = 500, 1_000_000

# Before it is minimised it may be this many times as large, and have that many transitions: a second or two.
_BEFORE_MINIMISING, _MOST_TRANSITIONS = 2, 100_000
ACCEPTS, REJECTS, START = 0, 1, 2


def negated(formula: Ltl) -> Ltl:
    if isinstance(formula, Temporal):
        return Temporal(_DUALS[formula.operator], tuple(map(negated, formula.operands)), formula.first, formula.last)
    return Constant(not formula.value) if isinstance(formula, Constant) else negation(formula)


def as_ltl(path: PathFormula | Ltl) -> Ltl:
    if not isinstance(path, PathFormula):
        return path
    last = None if path.steps is None else path.delay + path.steps
    temporal = (
        Temporal("X", (path.goal,)) if path.stay is None else Temporal("U", (path.stay, path.goal), path.delay, last)
    )
    return negated(temporal) if path.negated else temporal


def _operators(formula: Ltl) -> Iterator[Temporal]:
    if isinstance(formula, Temporal):
        yield formula
        for operand in formula.operands:
            yield from _operators(operand)


def is_cosafe(formula: Ltl) -> bool:
    """By its syntax. Every run that meets it then shows so after finitely many steps."""
    return not any(part.operator == "R" and part.last is None for part in _operators(formula))


def _horizon(formula: Ltl) -> int | None:
    if not isinstance(formula, Temporal):
        return 0
    of_operator = {"X": 1, "U": formula.last, "R": formula.last}.get(formula.operator, 0)
    inner = [_horizon(operand) for operand in formula.operands]
    return None if of_operator is None or None in inner else of_operator + max(steps or 0 for steps in inner)


def path_of(formula: Ltl) -> LtlPath:
    """A safety formula is taken as the negation of a co-safe one."""
    is_safety = not is_cosafe(formula) and is_cosafe(negated(formula))
    cosafe = negated(formula) if is_safety else formula
    return LtlPath(cosafe, _horizon(cosafe), is_safety, is_cosafe(cosafe))


def _too_long() -> Unsupported:
    return Unsupported.since("the step bounds within its LTL are too long to write out with X, for PRISM or Spot.")


class PrismText:
    """PRISM takes no step bound within LTL, so those are written out with X.

    A step of the system is that many `stages`, and the states between two steps satisfy `between`.
    """

    def __init__(self, state_text: Callable[[State], str], stages: int = 1, between: str = "") -> None:
        self._state_text, self._stages, self._between = state_text, stages, between

    def _bounded(self, formula: Temporal, left: str, right: str) -> str:
        either, both = ("|", "&") if formula.operator == "U" else ("&", "|")
        text = right
        if formula.last is None and self._between:
            text = f"(({left} {either} {'!' * (either == '&')}{self._between}) {formula.operator} "
            text += f"({right} {both} {'!' * (both == '&')}{self._between}))"
        elif formula.last is None:
            text = f"({left} {formula.operator} {right})"
        if (count := formula.first if formula.last is None else formula.last) * self._stages > MOST_NEXTS:
            raise _too_long()
        for step in reversed(range(count)):
            text = f"({left} {both} ({'X ' * self._stages}{text}))"
            text = f"({right} {either} {text})" if step >= formula.first else text
        return text

    def __call__(self, formula: Ltl) -> str:
        if not isinstance(formula, Temporal):
            return self._state_text(formula)
        operands = list(map(self, formula.operands))
        if formula.operator in "&|":
            text = f"({f' {formula.operator} '.join(operands)})"
        else:
            text = (
                f"({'X ' * self._stages}{operands[0]})"
                if formula.operator == "X"
                else self._bounded(formula, *operands)
            )
        if len(text) > _MOST_CHARACTERS:
            raise _too_long()
        return text


def numbered_text(formula: Ltl, atoms: Sequence[State]) -> str:
    """The formula in PRISM's syntax, with a field {0}, {1}, ... for each of the atoms."""

    def field(state: State) -> str:
        return (
            str(state.value).lower()
            if isinstance(state, Constant) and state not in atoms
            else f"{{{atoms.index(state)}}}"
        )

    return PrismText(field)(formula)


def too_large() -> Unsupported:
    return Unsupported.since(
        f"its automaton would have over {MAX_AUTOMATON_STATES:,} states, or states with too many cases. "
        "Shorten its step bounds, or give it fewer parts."
    )


class Progression:
    def __init__(self, formula: Ltl) -> None:
        self.atoms: list[State] = []
        # For each part: its operator, and its operands or else its atom's number.
        self._parts: list[tuple[str, tuple[Obligation, ...], int]] = []
        self._numbers: dict[object, int] = {}
        self._comparisons, self._read = 0, cache(self._after)
        self.start: Residual = frozenset([frozenset([self._obligation(formula)])])

    def _obligation(self, formula: Ltl, is_left: bool = False) -> Obligation:
        """The constant of F and G is no atom. Any other is one, so that `X X true` takes its two steps."""
        part: tuple[str, tuple[Obligation, ...], int]
        first, last = 0, math.inf
        if isinstance(formula, Temporal):
            has_left = formula.operator in "UR"
            operands = tuple(self._obligation(one, has_left and not at) for at, one in enumerate(formula.operands))
            part, first, last = (
                (formula.operator, operands, 0),
                formula.first,
                math.inf if formula.last is None else formula.last,
            )
        elif is_left and isinstance(formula, Constant):
            part = "constant", (), formula.value
        else:
            self.atoms += [formula] * (formula not in self.atoms)
            part = "atom", (), self.atoms.index(formula)
        if part not in self._numbers:
            self._numbers[part] = len(self._parts)
            self._parts.append(part)
        return self._numbers[part], first, last

    def _implies(self, one: Obligation, other: Obligation) -> bool:
        if one[0] != other[0]:
            return False
        inner, outer = (one, other) if self._parts[one[0]][0] == "U" else (other, one)
        return outer[1] <= inner[1] and inner[2] <= outer[2]

    def _simplest(self, clauses: Iterable[Clause]) -> Residual:
        """Without the obligations and the clauses that others make needless."""
        simplified = {
            frozenset(one for one in clause if not any(other != one and self._implies(other, one) for other in clause))
            for clause in clauses
        }
        self._comparisons += len(simplified) ** 2
        if len(simplified) > _MOST_CLAUSES or self._comparisons > _MOST_COMPARISONS:
            raise too_large()

        def implies(clause: Clause, other: Clause) -> bool:
            return all(any(self._implies(one, wanted) for one in clause) for wanted in other)

        return frozenset(
            one for one in simplified if not any(other != one and implies(one, other) for other in simplified)
        )

    def _either(self, first: Residual, second: Residual) -> Residual:
        return self._simplest(first | second) if first and second else first or second

    def both(self, first: Residual, second: Residual) -> Residual:
        if TRUE in (first, second):
            return second if first == TRUE else first
        return self._simplest(one | other for one in first for other in second)

    def _after(self, obligation: Obligation, letter: Letter) -> Residual:
        number, first, last = obligation
        operator, operands, atom = self._parts[number]
        if operator in ("atom", "constant"):
            return TRUE if (letter[atom] if operator == "atom" else atom) else FALSE
        if operator == "X":
            return frozenset([frozenset(operands)])
        now = [self._read(operand, letter) for operand in operands]
        if operator in "&|":
            return reduce(self.both if operator == "&" else self._either, now)
        either, both, never = (self._either, self.both, FALSE) if operator == "U" else (self.both, self._either, TRUE)
        later = frozenset([frozenset([(number, max(first - 1, 0), last - 1)])]) if last else never
        return either(never if first else now[1], both(now[0], later))

    def after(self, residual: Residual, letter: Letter) -> Residual:
        clauses = (reduce(self.both, (self._read(one, letter) for one in clause), TRUE) for clause in residual)
        return reduce(self._either, clauses, FALSE)


def explored(states: list[Any], step: Callable[[Any, Any], Hashable], letters: Sequence[object]) -> Ints:
    """The table of an automaton that moves by `step`. The list gains all states that those in it lead to."""
    numbers = {state: number for number, state in enumerate(states)}
    rows: list[list[int]] = []
    for state in states:
        rows.append([])
        for letter in letters:
            following = step(state, letter)
            rows[-1].append(numbers.setdefault(following, len(states)))
            states += [following] * (len(numbers) > len(states))
        if len(states) > _BEFORE_MINIMISING * MAX_AUTOMATON_STATES or len(states) * len(letters) > _MOST_TRANSITIONS:
            raise too_large()
    return np.array(rows)


def equal_states(table: Ints, kinds: Ints) -> Ints:
    """The class of each state, by Moore's refinement. No word takes two of one class to states of different kinds."""
    classes, count = np.unique(kinds, return_inverse=True)[1], 0
    weights = np.random.default_rng(0).integers(2**62, size=table.shape[1] + 1)
    while count < (count := int(classes.max()) + 1) or not _is_stable(classes, table):
        # Sorting whole rows is slow, so they are told apart by a hash. What that gives is checked.
        classes = np.unique(np.column_stack([classes, classes[table]]) @ weights, return_inverse=True)[1]
        weights = weights * 6364136223846793005 + 1
    return classes


def minimal(table: Ints, kinds: Ints) -> tuple[Ints, Ints]:
    """The table of the classes, numbered as an `Automaton` is, and the kind of each live state."""
    classes = equal_states(table, kinds)
    first, numbers = np.unique(classes, return_index=True)[1], {classes[ACCEPTS]: -2, classes[REJECTS]: -1}
    kept = [START]
    numbers.setdefault(classes[START], 0)
    for state in kept:
        for following in classes[table[state]].tolist():
            if following not in numbers:
                numbers[following] = len(kept)
                kept.append(first[following])
    if len(kept) > MAX_AUTOMATON_STATES:
        raise too_large()
    live = np.array([[numbers[following] for following in row] for row in classes[table[kept]]]) % (len(kept) + 2)
    return np.vstack([live, np.full((2, live.shape[1]), [[len(kept)], [len(kept) + 1]])]), kinds[kept]


def _is_stable(classes: Ints, table: Ints) -> bool:
    following = classes[table]
    return np.array_equal(following, following[np.unique(classes, return_index=True)[1][classes]])


@lru_cache(32)
def _table(formula: Ltl, letters: tuple[Letter, ...]) -> Ints:
    progression = Progression(formula)
    table = explored([TRUE, FALSE, progression.start], progression.after, letters)
    return minimal(table, np.arange(len(table)) == ACCEPTS)[0]


def atoms_of(formula: Ltl) -> list[State]:
    return Progression(formula).atoms


def _distinct(truths: Mask, first: Ints) -> tuple[Ints, Ints]:
    """One of each kind of column, each with a number before it, and the kind of each column."""
    keys = first.astype(np.int64)
    for at, row in enumerate(truths, 1):
        keys = 2 * (keys if at % 32 else np.unique(keys, return_inverse=True)[1]) + row
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def letters_in(truths: Mask) -> tuple[tuple[Letter, ...], Ints]:
    """The different columns, and which of them each column is."""
    examples, numbers = _distinct(truths, np.zeros(truths.shape[1], np.int64))
    return tuple(map(tuple, truths[:, examples].T.tolist())), numbers


def memory_for(formula: Ltl, truths: Mask) -> Automaton:
    """`truths` has a row for each of its `atoms_of`, and a column for each state. Only letters that occur are tried."""
    letters, numbers = letters_in(truths)
    return Automaton.cosafe(_table(formula, letters), numbers)


class LazyAutomaton:
    """An automaton for runs whose letters are not known beforehand. It is not minimised."""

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
        """The next state of each run, from its state and a column that tells which `atoms` hold."""
        return self._for_each(self._step, numbers, truths)

    def at_last(self, numbers: Ints, truths: Mask) -> Ints:
        """Whether each accepts or rejects, if it reads that letter for ever."""
        return self._for_each(self._at_last, numbers, truths)
