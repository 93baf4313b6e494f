"""What `check` and `map_values` give."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from abstraction.runtime.arrays import Column, require_ordered, widths
from abstraction.runtime.errors import InputError, suggest
from abstraction.runtime.files import JsonObject
from abstraction.space.grid import Grid
from imdpbridge._records import BoundsRecord, MappedRecord, columns_of
from imdpbridge._results.files import bounds_json
from imdpbridge._views import summaries

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def on_grid(grid: Grid | None, columns: Mapping[str, Column], name: str) -> Column:
    if grid is None:
        raise InputError("This model has no grid, so its values go by state.")
    if name not in columns:
        raise InputError(f"There is no column {name!r}. {suggest(name, columns)}")
    return columns[name][: grid.size].reshape(grid.shape)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bounds(BoundsRecord):
    """A property's value in each state of a model, enclosed.

    Attributes:
        property: The formula, as it was written.
        name: Its name in a properties file, or None.
        lower: The least that the value can be, shape (states,).
        upper: The most that it can be, shape (states,).
        verdict: "yes", "no" or "unknown", shape (states,). None if the property asks for a number.
        strategy: The `Strategy` for `Pmax`, `Pmin`, `Rmax` or `Rmin`, and otherwise None.
        certified: Whether they are proven to enclose the model's own value. Unbounded ones from Storm or PRISM are not.
        converged: False if the solver stopped short of the precision. The bounds hold all the same.
        checker: The checker that answered.
        checker_reason: Why it was chosen.
        grid: The model's `Grid`, or None.
        regions: The boxes of each region within the domain, by name, shape (boxes, axes, 2). For a curved region they
            are an approximation.
        warnings: The warnings of the call.
        further: If several properties were asked, this is the first, and these are the rest.
        initial: The initial states of the model, by number. Empty in the result of a run.
        left: The lines of a properties file that are not supported, and so have no answer. Each has its `place`,
            `name`, `text` and `reason`.
        reward: The name of the reward whose expectation `lower` and `upper` bound, which may be infinite. None if they
            bound a probability.
        guarantee: What `lower` and `upper` are worth on the real system. It is the model's, or "estimate" if they are
            not certified or a query names both directions. None if the model has none.
    """

    guarantee: str | None = None

    def __post_init__(self) -> None:
        if self.certified:  # Other values are no bounds, and have no guarantee.
            require_ordered(self.lower, self.upper, self.property)

    def to_grid(self, column: str = "lower") -> Column:
        """One column as an array of shape `grid.shape`.

        Args:
            column: The name of a column of `cells.csv`, or "width".
        """
        return on_grid(self.grid, columns_of(self) | {"width": widths(self.lower, self.upper)}, column)

    def figure(self, kind: str = "bounds", at: dict[str, float | str] | None = None) -> "Figure":
        """A matplotlib figure.

        Args:
            kind: "bounds", "verdict" or "strategy".
            at: Values of some axes, by name, at which to slice the grid.
        """
        from imdpbridge._views.figures import of_bounds

        return of_bounds(self, kind, at)

    def to_dict(self) -> JsonObject:
        """What `check --json` prints."""
        return bounds_json(self) | {"initial": list(self.initial), "left": list(self.left)}

    def __repr__(self) -> str:
        return summaries.of_bounds(self)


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
