"""Values from a user's own PRISM or Storm run, back on the grid."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from abstraction.facts import Guarantee
from abstraction.imdp.model import IMDP, own_states
from abstraction.runtime.arrays import Column
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import PathLike, read_text
from abstraction.runtime.limits import MAX_FILE_BYTES
from exporters.model_files import as_model
from exporters.values import ToolOutput, checked_vector, read_output
from imdpbridge._records import MappedRecord, on_grid
from imdpbridge._results.files import Folder
from imdpbridge._views import summaries

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class MappedValues(MappedRecord):
    """Values from your own run of PRISM or Storm, on the grid.

    Attributes:
        columns: Arrays of shape (states,): "value", "value_2", ... by property, and "action", "action_1", ... by step.
        titles: The property of each value column, where the source named it.
        grid: The model's `Grid`, or None.
        regions: The boxes of each region, by name, shape (boxes, axes, 2).
    """

    @property
    def guarantee(self) -> str | None:
        """What the values are worth on the real system: "estimate", since how they were found is not known.

        None if the model has no guarantee.
        """
        return self._guarantee.kind.value if self._guarantee else None

    def to_grid(self, column: str = "value") -> Column:
        """One column as an array of shape `grid.shape`.

        Args:
            column: A key of `columns`.
        """
        return on_grid(self.grid, self.columns, column)

    def figure(self, at: dict[str, float | str] | None = None) -> "Figure":
        """A matplotlib figure with a panel for each column.

        Args:
            at: Values of some axes, by name, at which to slice the grid.
        """
        from imdpbridge._views.figures import of_mapped

        return of_mapped(self, at)

    def __repr__(self) -> str:
        return summaries.of_mapped(self)


def _output(values: Any, model: IMDP) -> ToolOutput:
    if isinstance(values, str | os.PathLike):
        return read_output(read_text(Path(values), MAX_FILE_BYTES), model, Path(values))
    if hasattr(values, "get_value_vector"):
        if not values.is_result_for_all_states:
            raise InputError("This stormpy result is not for all states. Check with only_initial_states=False.")
        values = values.get_value_vector()
    return ToolOutput([("", checked_vector(values, model.states, "The values"))])


def _of_the_system(found: ToolOutput, model: IMDP) -> ToolOutput:
    """Without a staged model's states and steps in between."""
    own = own_states(model)
    actions = None if found.actions is None else found.actions[:: model.stages, :own]
    return ToolOutput([(title, vector[:own]) for title, vector in found.vectors], actions)


def _guarantee_for_values(model: IMDP) -> Guarantee | None:
    """A file of values does not show which formula, checker or model gave them."""
    if (guarantee := model._guarantee) is None:
        return None
    return guarantee.lost(
        f"values from your own run are not checked. The model's guarantee, {guarantee.title}, holds for them if they "
        "are the lower and upper end of an exported property with step bounds"
    )


def map_values(
    model: IMDP | PathLike,
    values: Any,
    *,
    out: PathLike | None = None,
    complement: bool = False,
    formats: Sequence[str] = (),
) -> MappedValues:
    """Put the values of your own PRISM or Storm run back on the grid.

    Args:
        model: An `IMDP`, or a model file.
        values: A file that PRISM or Storm wrote, a stormpy result, or an array of shape (states,).
        out: A folder for `cells.csv` and `map.png`.
        complement: Take 1 minus each value.
        formats: "pdf" or "svg", for figures in those formats as well as PNG.
    """
    folder = None if out is None else Folder(Path(out), "map", formats)
    if folder:
        folder.require_free(["cells.csv", *folder.figure_names("map")])
    loaded = as_model(model)
    found = _of_the_system(_output(values, loaded), loaded)
    names = ["value", *(f"value_{number}" for number in range(2, len(found.vectors) + 1))]
    pairs = list(zip(names, found.vectors, strict=False))
    columns: dict[str, Column] = {name: 1 - vector if complement else vector for name, (_, vector) in pairs}
    if found.actions is not None:
        columns |= {f"action_{step}" if step else "action": row.astype(str) for step, row in enumerate(found.actions)}
    titles = {name: title for name, (title, _) in pairs if title}
    mapped = MappedValues(columns, titles, loaded.grid, loaded.regions, _guarantee_for_values(loaded))
    if folder:
        with folder.writing() as staging:
            stated = {"guarantee": np.full(own_states(loaded), mapped.guarantee)} if mapped.guarantee else {}
            folder.add_cells(staging, loaded.grid, columns | stated)
            folder.add_figure(staging, "map", mapped.figure())
    return mapped
