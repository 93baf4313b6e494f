"""A parity automaton for LTL that is neither co-safe nor safety: by progression, or else from Spot.

Progression serves Boolean combinations of co-safe formulas, of `G` over one, and of the negations of both.
"""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from abstraction.imdp.automaton import Automaton
from abstraction.runtime.arrays import Mask
from abstraction.runtime.errors import InputError, ToolError, Unsupported, clipped
from abstraction.runtime.stoppable import run_program
from checkers.logic.formula import Constant, Junction, Label, Ltl, LtlPath, Not, Property, State, Temporal
from checkers.logic.hoa import Hoa, read_hoa
from checkers.logic.ltl import (
    FALSE,
    TRUE,
    Letter,
    Progression,
    Residual,
    atoms_of,
    is_cosafe,
    letters_in,
    negated,
    numbered_text,
)
from checkers.logic.parity import Marked, Marks, parity_automaton

_SPOT, _SPOT_SECONDS = "ltl2tgba", 60
_NEEDS_SPOT = (
    f"its LTL needs a translator. Put Spot's {_SPOT} on PATH, or give a deterministic automaton, as in "
    'P=? [ HOA: { "task.hoa", "a" -> "goal" } ]. No translator is needed for Boolean combinations, in brackets, of '
    "co-safe and safety formulas, G F a, F G a and G (a => F b)."
)
Owed = tuple[Residual, Residual]


def _prefix(formula: Ltl) -> tuple[str | None, Ltl]:
    """F or G and its operand, if the formula is one of those with no step bound. Otherwise None and the formula."""
    match formula:
        case Temporal("U", (Constant(True), operand), 0, None):
            return "F", operand
        case Temporal("R", (Constant(False), operand), 0, None):
            return "G", operand
    return None, formula


def _is_prefix_independent(formula: Ltl) -> bool:
    """By its syntax: no finite part of a run matters to it."""
    if isinstance(formula, Temporal) and formula.operator in "&|":
        return all(map(_is_prefix_independent, formula.operands))
    outer, operand = _prefix(formula)
    return {outer, _prefix(operand)[0]} == {"F", "G"}


def _under(outer: Temporal, body: Ltl) -> Ltl:
    """The F or G of `outer` over that body, moved inward as far as it goes."""
    if _is_prefix_independent(body) or _prefix(body)[0] == _prefix(outer)[0]:
        return body
    if isinstance(body, Temporal) and body.operator in "&|":
        rest = tuple(one for one in body.operands if not _is_prefix_independent(one))
        if len(rest) == 1 or (body.operator == "&") == (outer.operator == "R"):
            return replace(body, operands=tuple(_under(outer, one) for one in body.operands))
        if apart := tuple(filter(_is_prefix_independent, body.operands)):
            return replace(body, operands=(_under(outer, replace(body, operands=rest)), *apart))
    return replace(outer, operands=(outer.operands[0], body))


def _flattened(formula: Ltl) -> Ltl:
    """An equivalent formula with & and | further out. Without brackets, `G a & G F b` is `G (a & G F b)`."""
    if not isinstance(formula, Temporal) or is_cosafe(formula) or is_cosafe(negated(formula)):
        return formula
    if formula.operator in "&|":
        return replace(formula, operands=tuple(map(_flattened, formula.operands)))
    return _under(formula, _flattened(formula.operands[1])) if _prefix(formula)[0] else formula


class _Part:
    """A Büchi automaton for a co-safe formula, or for G over it if it `repeats`. The formula may be a part's negation.

    Its state is what is owed now, and what has come due since. It has its mark whenever the first is met.
    """

    def __init__(self, formula: Ltl, repeats: bool, is_negation: bool, atoms: Sequence[State]) -> None:
        self._progression, self._repeats, self._is_negation = Progression(formula), repeats, is_negation
        names = list(map(negated, atoms)) if is_negation else atoms
        self._rows, self._step = [names.index(atom) for atom in self._progression.atoms], cache(self._following)
        self.start = TRUE if repeats else self._progression.start, TRUE

    def _following(self, owed: Owed, letter: Letter) -> Owed:
        progression, (now, since) = self._progression, owed
        since = progression.both(since, progression.start) if self._repeats else since
        now, since = (progression.after(one, letter) for one in ((since, TRUE) if now == TRUE else (now, since)))
        return (now, since) if now and since else (FALSE, FALSE)

    def after(self, owed: Owed, letter: Letter) -> Owed:
        return self._step(owed, tuple(letter[row] != self._is_negation for row in self._rows))


def _condition(formula: Ltl, atoms: Sequence[State], parts: list[_Part]) -> State | None:
    """The formula over the marks of its parts, which the list gains. None if progression does not serve it."""
    for repeats, is_negation in ((False, False), (False, True), (True, False), (True, True)):
        own = negated(formula) if is_negation else formula
        prefix, operand = _prefix(own)
        if (prefix == "G" and is_cosafe(operand)) if repeats else is_cosafe(own):
            recurs = Label(str(len(parts)))
            parts.append(_Part(operand if repeats else own, repeats, is_negation, atoms))
            return Not(recurs) if is_negation else recurs
    if not (isinstance(formula, Temporal) and formula.operator in "&|"):
        return None
    operands = [_condition(operand, atoms, parts) for operand in formula.operands]
    return None if None in operands else Junction(formula.operator == "&", tuple(filter(None, operands)))


@lru_cache(32)
def _by_progression(formula: Ltl, letters: tuple[Letter, ...]) -> Automaton | None:
    parts: list[_Part] = []
    if (condition := _condition(_flattened(formula), atoms_of(formula), parts)) is None:
        return None

    def step(states: Sequence[Owed], letter: Letter) -> Marked:
        following = tuple(part.after(owed, letter) for part, owed in zip(parts, states, strict=True))
        return following, Marks(str(number) for number, (now, _) in enumerate(following) if now == TRUE)

    return parity_automaton(tuple(part.start for part in parts), step, letters, condition)


def require_translator(stated: Property) -> None:
    """Raise InputError if some LTL in it needs Spot, and that is missing."""
    paths = [query.path for query in stated.queries if query.is_general_ltl]
    for formula in (path.formula for path in paths if type(path) is LtlPath):
        if not (_condition(_flattened(formula), atoms_of(formula), []) or shutil.which(_SPOT)):
            raise InputError(f"{stated.text}: {_NEEDS_SPOT}")


@lru_cache(32)
def _from_spot(program: str, formula: Ltl) -> Hoa:
    """The automaton of a formula, with the atoms p0, p1, ..."""
    atoms = atoms_of(formula)
    text = numbered_text(formula, atoms).format(*(f"p{number}" for number in range(len(atoms))))
    try:
        output, status = run_program(
            [program, "--deterministic", "--parity", "-f", text], Path(), {}, "", _SPOT_SECONDS
        )
    except ToolError:
        raise Unsupported.since(f"Spot did not translate its LTL in {_SPOT_SECONDS} s.") from None
    try:
        return read_hoa(output, "Spot's automaton")
    except InputError as error:
        raise Unsupported.since(f"Spot failed: {clipped(output, 300)}" if status else str(error)) from None


def automaton_for(formula: Ltl, truths: Mask) -> Automaton:
    """`truths` has a row for each of its `atoms_of`, and a column for each state. Raises Unsupported."""
    letters, numbers = letters_in(truths)
    if automaton := _by_progression(formula, letters):
        return automaton.on_states(numbers)
    if not (program := shutil.which(_SPOT)):
        raise Unsupported.since(_NEEDS_SPOT)
    hoa = _from_spot(program, formula)
    own = truths[[int(name[1:]) for name in hoa.atoms]]
    return hoa.automaton(own, own, np.zeros(len(numbers), bool), False)
