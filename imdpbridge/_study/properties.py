"""Properties as users give them: a text, several, or a file."""

import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from abstraction.expressions.tree import Apply, Expression, text_of
from abstraction.imdp.model import IMDP, inner_states, over_supports, own_states, start_states, with_labels
from abstraction.imdp.valuations import checked_constants, require_used
from abstraction.runtime.arrays import Mask
from abstraction.runtime.errors import InputError, Unsupported
from abstraction.runtime.files import PathLike, read_text
from abstraction.runtime.progress import warn
from abstraction.space.borders import Borders
from abstraction.space.edges import Edges
from abstraction.space.grid import Grid, discrete_axes, half_open, named_values
from abstraction.space.shapes import Shape
from checkers.logic.evaluate import known_labels
from checkers.logic.formula import Label, Property, walk
from checkers.logic.hoa import hoa_in
from checkers.logic.parser import Left, ModelContext, parse_properties
from exporters.model_files import read_model
from exporters.names import FileNames
from imdpbridge._study.functions import resolve_path

Properties = str | os.PathLike[str] | Sequence[str]


def _read_properties(
    properties: Properties,
    labels: Collection[str],
    grid: Grid | None = None,
    context: ModelContext | None = None,
    rewards: Sequence[str] = (),
) -> list[Property]:
    """The properties in a text, in several, or in a file. A `context` notes a file's unsupported lines."""
    if not isinstance(properties, str | os.PathLike):
        return [formula for text in properties for formula in _read_properties(text, labels, grid, context, rewards)]
    text, names = os.fspath(properties), named_values(discrete_axes(grid).values() if grid else ())
    parse = partial(
        parse_properties, variables=grid.axes if grid else (), context=context, rewards=rewards, names=names
    )
    is_file = not isinstance(properties, str) or re.fullmatch(r'[^"\n]+\.(props|pctl|txt)', text, re.IGNORECASE)
    if is_file or (not re.search(r'["\[]', text) and len(text) < 255 and Path(text).is_file()):
        parse = partial(parse, read_automaton=lambda name: hoa_in(resolve_path(name, Path(text).parent)))
        return parse(read_text(Path(text)), labels, text, may_leave=context is not None)
    return parse(text, labels)


class ModelProperties(NamedTuple):
    """Properties, and their `model` with a label for each atom. `places` has those from a file, by identity."""

    model: IMDP
    properties: list[Property]
    left: list[Left]
    places: Mapping[int, str]

    def without_unsupported(self, require: Callable[[Property], None]) -> "ModelProperties":
        """A copy that also leaves a file's properties that `require` refuses. Each line that is left gets a warning."""
        kept, left = [], list(self.left)
        for formula in self.properties:
            try:
                require(formula)
                kept.append(formula)
            except Unsupported as error:
                if id(formula) not in self.places:
                    raise InputError(f"{formula.text}: {error.reason}") from None
                left.append(Left(self.places[id(formula)], formula.name, formula.text, error.reason))
        left.sort(key=lambda one: int(one.place.rpartition(":")[2]))
        notes = [f"{one.place}: {' '.join(one.text.split())} is left: {one.reason}" for one in left]
        if notes and not kept:
            raise InputError("\n  ".join(["None of the properties is supported.", *notes]))
        for note in notes:
            warn(note)
        return self._replace(properties=kept, left=left)


def read_for_model(
    model: IMDP | PathLike, properties: Properties | None, constants: Mapping[str, object] | None = None
) -> ModelProperties:
    """A model with those properties, or its study's. Each constant is its program's, or else the properties'."""
    given = checked_constants(constants)
    loaded = model if isinstance(model, IMDP) else read_model(Path(model), given)
    grid, valuations = loaded.grid, loaded._valuations
    if isinstance(model, IMDP) and (fixed := given.keys() & valuations.constants.keys()):
        raise InputError(f"The constant {min(fixed)} got its value when the model was read. Set it in load_model.")
    context = ModelContext(
        valuations, {name: value for name, value in given.items() if name not in valuations.constants}
    )
    starts = FileNames.of(loaded).start_labels(loaded) if start_states(loaded) else {}
    texts = loaded.properties if properties is None else properties
    formulas = _read_properties(texts, [*known_labels(loaded), *starts], grid, context, loaded.rewards)
    require_used(context.given, [*context.used, *valuations.constants])
    # The label of a start becomes one of the model's own only where it is asked for, as exported properties do.
    roots = [root for one in formulas for root in (one.formula, *([one.filter.states] if one.filter else []))]
    named = {part.name for root in roots for part in walk(root) if isinstance(part, Label)} & starts.keys()
    loaded = with_labels(loaded, {**loaded.labels, **{name: starts[name] for name in sorted(named)}}, loaded.cut)
    atoms = {name: atom for one in formulas for name, atom in one.atoms}
    if atoms and grid:
        loaded = labelled_by_cell(loaded, grid, atoms)
    elif fresh := {name: atom for name, atom in atoms.items() if name not in loaded.labels}:
        loaded = with_labels(loaded, {**loaded.labels, **valuations.where(fresh)}, loaded.cut)
    return ModelProperties(loaded, formulas, context.left, context.places)


def _beyond(model: IMDP, condition: Expression, grid: Grid) -> Mask:
    """Where among the states after the cells a condition surely holds, and where possibly: two rows.

    Only a stored label knows the exits, so it goes by its own, or else by those of its parts.
    """
    name, beyond = text_of(condition), slice(grid.size, own_states(model))
    if name in model.labels:
        return np.array([model.labels[name], model.labels[name] | model.cut.get(name, False)])[:, beyond]
    if isinstance(condition, Apply) and condition.operation in ("!", "&", "|"):
        parts = np.array([_beyond(model, part, grid) for part in condition.operands])
        if condition.operation == "!":
            return ~parts[0, ::-1]
        return (np.logical_and if condition.operation == "&" else np.logical_or).reduce(parts)
    borders = Borders.of(Edges.of(grid), {name: Shape(condition, grid.axes, Edges.of(grid))})
    passes = bool((borders.labels[name] | borders.cut[name]).any())
    may_hold = passes | (np.r_[beyond] >= inner_states(model).start)
    return np.array([np.zeros_like(may_hold), may_hold])


def labelled_by_cell(model: IMDP, grid: Grid, atoms: Mapping[str, Expression]) -> IMDP:
    """The model with a label for each atom. The cells go by the condition, even where a stored label has its name."""
    labels, cut = dict(model.labels), {name: mask for name, mask in model.cut.items() if name not in atoms}
    between = np.zeros(model.states - own_states(model), bool)
    for name, atom in atoms.items():
        wholly, partly = Shape(atom, grid.axes, Edges.of(grid)).cover(half_open(grid))
        sure, possible = _beyond(model, atom, grid)
        inner = slice(inner_states(model).start - grid.size, None)
        sure[inner] |= over_supports(model, np.logical_and, wholly)
        possible[inner] &= over_supports(model, np.logical_or, wholly | partly)
        labels[name], partly = np.hstack([wholly, sure, between]), np.hstack([partly, possible & ~sure, between])
        cut |= {name: partly} if partly.any() else {}
    return with_labels(model, labels, cut)
