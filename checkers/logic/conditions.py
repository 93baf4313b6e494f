"""Comparisons that share an axis, as one condition.

Two that each cut a cell may hold in all of it together, as x<1 and x>=1 do, which their own labels cannot show.
"""

from abstraction.expressions.shapes import is_rectangular
from abstraction.expressions.tree import Apply, Expression, text_of, variables_in
from checkers.logic.formula import Junction, Label, Not, State

_MOST_AXES = 4  # The boxes of a condition multiply with its axes.


def _condition_of(formula: State, atoms: dict[str, Expression]) -> Expression | None:
    """The formula as one expression, if all that it does is compare axes with numbers."""
    match formula:
        case Label(name) if name in atoms and is_rectangular(atoms[name]):
            return atoms[name]
        case Not(operand):
            inner = _condition_of(operand, atoms)
            return inner and Apply("!", (inner,))
        case Junction(every, operands):
            parts = tuple(filter(None, (_condition_of(operand, atoms) for operand in operands)))
            return Apply("&" if every else "|", parts) if len(parts) == len(operands) else None
    return None


def with_whole_conditions(junction: Junction, atoms: dict[str, Expression]) -> State:
    """The junction, with one label for each group of conditions that share axes. That label is added to the `atoms`."""
    groups: list[tuple[set[str], list[State]]] = []
    for operand in junction.operands:
        condition = _condition_of(operand, atoms)
        axes = variables_in(condition) if condition else set()
        linked, groups = [one for one in groups if one[0] & axes], [one for one in groups if not one[0] & axes]
        groups.append(
            (axes.union(*(one[0] for one in linked)), [*(part for one in linked for part in one[1]), operand])
        )
    operands: list[State] = []
    for axes, parts in groups:
        if len(parts) > 1 and len(axes) <= _MOST_AXES:
            whole = _condition_of(Junction(junction.every, tuple(parts)), atoms)
            assert whole is not None
            atoms[text_of(whole)], parts = whole, [Label(text_of(whole))]
        operands += parts
    return Junction(junction.every, tuple(operands)) if len(operands) > 1 else operands[0]
