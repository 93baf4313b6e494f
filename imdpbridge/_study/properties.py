"""Properties as users give them: a text, several, or a file."""

import os
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from abstraction.borders import Borders
from abstraction.edges import Edges
from abstraction.expressions.shapes import Shape
from abstraction.imdp import IMDP
from abstraction.regions import cover
from abstraction.runtime.files import read_text
from checkers.logic.evaluate import known_labels
from checkers.logic.formula import Property
from checkers.logic.parser import parse_properties

Properties = str | os.PathLike[str] | Sequence[str]


def read_properties(properties: Properties, labels: Collection[str], variables: Collection[str] = ()) -> list[Property]:
    """From a text, from several, or from a file."""
    if not isinstance(properties, str | os.PathLike):
        return [asked for text in properties for asked in read_properties(text, labels, variables)]
    text = os.fspath(properties)
    is_file = not isinstance(properties, str) or re.fullmatch(r'[^"\n]+\.(props|pctl|txt)', text, re.IGNORECASE)
    if is_file or (not re.search(r'["\[]', text) and len(text) < 255 and Path(text).is_file()):
        return parse_properties(read_text(Path(text)), labels, text, variables)
    return parse_properties(text, labels, variables=variables)


def for_model(model: IMDP, properties: Properties) -> tuple[IMDP, list[Property]]:
    """The properties, and the model with a label for each atom of them that it lacks."""
    grid = model.grid
    asked = read_properties(properties, known_labels(model), grid.axes if grid else ())
    atoms = {name: atom for one in asked for name, atom in one.atoms if name not in model.labels}
    if grid is None or not atoms:
        return model, asked
    labels, cut, after = dict(model.labels), dict(model.cut), (0, model.states - grid.size)
    for name, atom in atoms.items():
        shape = Shape(atom, grid.axes, grid.domain)
        boxes = shape.as_boxes(lambda axis, value: value in grid.domain[axis])  # The edges may clip.
        wholly, partly = shape.cover(grid) if boxes is None else cover(grid, boxes)
        # The model does not tell where beyond the domain a step lands.
        borders = Borders.of(
            Edges.plain(grid.domain), {} if boxes is None else {name: boxes}, {name: shape} if boxes is None else {}
        )
        labels[name], partly = np.pad(wholly, after), np.pad(partly, after, constant_values=borders.exits > 1)
        cut |= {name: partly} if partly.any() else {}
    return replace(model, labels=labels, cut=cut), asked
