"""Checking properties on a model."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

from abstraction.imdp.model import IMDP, inner_states
from abstraction.imdp.rewards import STEPS
from abstraction.runtime.arrays import Column, require_ordered, widths
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import JsonObject, PathLike
from abstraction.runtime.progress import collect_warnings, warn
from abstraction.space.grid import Grid
from abstraction.space.regions import Regions
from checkers import selection
from checkers.logic.evaluate import Answer, ModelEvaluator
from checkers.logic.formula import Property
from checkers.selection import guarantee_of_answer, require_answerable
from checkers.settings import Settings
from imdpbridge._records import BoundsRecord, columns_of, on_grid
from imdpbridge._results.files import bounds_json
from imdpbridge._study.properties import Properties, read_for_model
from imdpbridge._views import summaries

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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


def as_record(
    grid: Grid | None, regions: Regions, formula: Property, answer: Answer, checker: str, reason: str
) -> BoundsRecord:
    """An answer as a record, with a warning if it is not certified or has not converged."""
    if not answer.certified:
        warn(f"The unbounded values of {checker} are not certified, and can be far off. The bundled checker's are.")
    if not answer.converged:
        error = f", and the numerical error in each is up to {answer.error:.2g}" if answer.error else ""
        warn(f"{formula.text}: the solver stopped short of the precision. The bounds hold{error}.")
    return BoundsRecord(
        **{key: value for key, value in vars(answer).items() if key != "error"},
        property=formula.text,
        name=formula.name,
        grid=grid,
        regions=regions,
        checker=checker,
        checker_reason=reason,
        reward=formula.query.reward or STEPS if formula.query and formula.query.reward is not None else None,
    )


def _as_bounds(model: IMDP, formula: Property, answer: Answer, checker: str, reason: str) -> Bounds:
    guarantee = guarantee_of_answer(model._guarantee, formula, answer.certified)
    record = replace(as_record(model.grid, model.regions, formula, answer, checker, reason), _guarantee=guarantee)
    initial = tuple(model.initial[: inner_states(model).start].nonzero()[0].tolist())
    return Bounds(**vars(replace(record, initial=initial)), guarantee=guarantee.kind.value if guarantee else None)


def check(
    model: IMDP | PathLike,
    property: Properties,
    *,
    checker: str = "auto",
    precision: float = Settings.precision,
    timeout: float = Settings.timeout,
    prism: PathLike | None = None,
    constants: Mapping[str, bool | float | str] | None = None,
) -> Bounds:
    """Check properties on a model. The values are its own, and `guarantee` says what they are worth on the system.

    Args:
        model: An `IMDP`, or a model file.
        property: A formula, a list of formulas, or a `.props` file. A file's unsupported lines go to `left`.
        checker: "auto", "bundled", "storm" or "prism".
        precision: The width to which the checker encloses values. It is relative near 0 or 1, and for a reward above 1.
        timeout: Seconds allowed for each probability, and for each start of Storm or PRISM.
        prism: The PRISM program, if it is not on PATH.
        constants: Values for the constants that a program or the properties leave open, by name.
    """
    settings = Settings(precision, timeout, prism)
    selection.require_available(checker, settings)
    with collect_warnings() as warnings:
        given = read_for_model(model, property, constants)
        loaded, (name, reason) = given.model, selection.choose(checker, given.properties)
        evaluator = ModelEvaluator(loaded, selection.NamedChecker(name, loaded, settings), named=checker)
        _, properties, left, _ = given.without_unsupported(
            lambda one: require_answerable(evaluator, one, checker, settings)
        )
        if not properties:
            raise InputError("No property was given.")
        first, *rest = [
            _as_bounds(loaded, formula, answer, *selection.for_property(evaluator, formula, name, reason))
            for formula, answer in zip(properties, evaluator.answers(properties), strict=True)
        ]
    return replace(first, warnings=tuple(warnings), further=tuple(rest), left=tuple(map(asdict, left)))
