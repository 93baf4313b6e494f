"""Checking properties on a model."""

import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from abstraction.grid import Grid
from abstraction.imdp import IMDP
from abstraction.regions import Regions
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError, suggest
from abstraction.runtime.files import PathLike, read_text
from abstraction.runtime.progress import collect_warnings, warn
from checkers import selection
from checkers.logic.evaluate import Answer, Evaluator, known_labels
from checkers.logic.formula import Property
from checkers.logic.parser import parse_properties
from checkers.problem import Settings
from checkers.strategy import Strategy
from exporters.formats.table import read_model

Properties = str | os.PathLike[str] | Sequence[str]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bounds:
    """A property's value on a model, enclosed: `lower` and `upper` have one entry for each state.

    `verdict` ("yes", "no" or "unknown") and `strategy` are None where they do not apply. `certified` is False for
    unbounded values from Storm or PRISM, and `converged` if the precision was not reached. If several properties
    were asked, this is the first, and `further` has the rest.
    """

    property: str
    name: str | None
    lower: Floats
    upper: Floats
    verdict: NDArray[Any] | None
    strategy: Strategy | None
    certified: bool
    converged: bool
    checker: str
    checker_reason: str
    grid: Grid | None
    regions: Regions
    warnings: tuple[str, ...] = ()
    further: tuple[Any, ...] = field(default=())

    def _columns(self) -> dict[str, NDArray[Any]]:
        columns: dict[str, NDArray[Any]] = {"lower": self.lower, "upper": self.upper}
        if self.strategy is not None and self.strategy.steps != 0:
            columns["action"] = self.strategy.actions(0)[: len(self.lower)]
        return columns if self.verdict is None else columns | {"verdict": self.verdict}

    def to_grid(self, column: str = "lower") -> NDArray[Any]:
        """A column of cells.csv, or "width", as an array shaped like the grid."""
        columns = self._columns() | {"width": self.upper - self.lower}
        if self.grid is None:
            raise InputError("This model has no grid, so its results go by state.")
        if column not in columns:
            raise InputError(f"There is no column {column!r}. {suggest(column, columns)}")
        return columns[column][: self.grid.size].reshape(self.grid.shape)

    def figure(self, kind: str = "bounds", at: dict[str, float] | None = None) -> Any:
        """A matplotlib figure: "bounds", "verdict" or "strategy". `at` fixes axes, to slice the grid there."""
        from imdpbridge._views.figures import of_bounds

        return of_bounds(self, kind, at)

    def _answer(self) -> dict[str, Any]:
        answer = {key: getattr(self, key) for key in ("property", "name", "certified", "converged")}
        answer |= {key: column.tolist() for key, column in self._columns().items() if key != "action"}
        if (strategy := self.strategy) is not None:
            by_step = [strategy.actions(step).tolist() for step in range(len(strategy.choices))]
            answer["strategy"] = {
                "stationary": strategy.stationary,
                "actions": by_step,
                "choices": strategy.choices.tolist(),
            }
        return answer

    def _shared(self) -> dict[str, Any]:
        return {"checker": self.checker, "checker_reason": self.checker_reason, "warnings": list(self.warnings)}

    def to_dict(self) -> dict[str, Any]:
        """What --json prints."""
        further = {"further": [other._answer() for other in self.further]} if self.further else {}
        return self._shared() | self._answer() | further

    def __repr__(self) -> str:
        from imdpbridge._views.summaries import of_bounds

        return of_bounds(self)


def read_properties(properties: Properties, labels: Collection[str]) -> list[Property]:
    """From a text, from several, or from a file."""
    if not isinstance(properties, str | os.PathLike):
        return [asked for text in properties for asked in read_properties(text, labels)]
    text = os.fspath(properties)
    is_file = not isinstance(properties, str) or re.fullmatch(r'[^"\n]+\.(props|pctl|txt)', text, re.IGNORECASE)
    if is_file or (not re.search(r'["\[]', text) and len(text) < 255 and Path(text).is_file()):
        return parse_properties(read_text(Path(text)), labels, text)
    return parse_properties(text, labels)


def as_model(model: IMDP | PathLike) -> IMDP:
    return model if isinstance(model, IMDP) else read_model(Path(model))


def common_fields(model: IMDP, asked: Property, answer: Answer, checker: str, reason: str) -> dict[str, Any]:
    """The fields of Bounds. It warns of an answer that is not all that was asked for."""
    if not answer.certified:
        warn(f"The unbounded values of {checker} are not certified, and can be far off. The bundled checker's are.")
    if not answer.converged:
        gap = (answer.upper - answer.lower).max()
        warn(
            f"{asked.text}: the solver stopped short of the precision. The bounds hold, and are up to {gap:.2g} apart."
        )
    about = {"property": asked.text, "name": asked.name, "grid": model.grid, "regions": model.regions}
    return about | vars(answer) | {"checker": checker, "checker_reason": reason}


def check(
    model: IMDP | PathLike,
    property: Properties,
    *,
    checker: str = "auto",
    precision: float = Settings.precision,
    timeout: float = Settings.timeout,
    prism: PathLike | None = None,
) -> Bounds:
    """Check PCTL on a model or a model file. `property` is a formula, several, or a .props file.

    `precision` is the width to which unbounded values are enclosed. `timeout`, in seconds, limits that work for
    each value, and each start of PRISM. `prism` is the program, if it is not on PATH.
    """
    settings = Settings(precision, timeout, prism)
    selection.require_available(checker, settings)
    with collect_warnings() as warnings:
        loaded = as_model(model)
        properties = read_properties(property, known_labels(loaded))
        if not properties:
            raise InputError("No property was given.")
        name, reason = selection.choose(checker, loaded, properties)
        answers = Evaluator(loaded, selection.NamedChecker(name, loaded, settings)).answers(properties)
        first, *rest = [
            Bounds(**common_fields(loaded, *pair, name, reason)) for pair in zip(properties, answers, strict=True)
        ]
    return replace(first, warnings=tuple(warnings), further=tuple(rest))
