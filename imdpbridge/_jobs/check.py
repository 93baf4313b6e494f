"""Checking properties on a model."""

from collections.abc import Mapping
from dataclasses import asdict, replace

from abstraction.imdp.model import IMDP, inner_states
from abstraction.imdp.rewards import STEPS
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import PathLike
from abstraction.runtime.progress import collect_warnings, warn
from abstraction.space.grid import Grid
from abstraction.space.regions import Regions
from checkers import selection
from checkers.logic.evaluate import Answer, ModelEvaluator
from checkers.logic.formula import Property
from checkers.selection import guarantee_of_answer, require_answerable
from checkers.settings import Settings
from imdpbridge._records import (
    BoundsRecord,
)
from imdpbridge._results.bounds import Bounds
from imdpbridge._study.properties import Properties, read_for_model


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
        evaluator = ModelEvaluator(loaded, selection.NamedChecker(name, loaded, settings))
        _, properties, left, _ = given.without_unsupported(
            lambda one: require_answerable(evaluator, one, checker, settings)
        )
        if not properties:
            raise InputError("No property was given.")
        first, *rest = [
            _as_bounds(loaded, formula, answer, *selection.for_property(formula, name, reason))
            for formula, answer in zip(properties, evaluator.answers(properties), strict=True)
        ]
    return replace(first, warnings=tuple(warnings), further=tuple(rest), left=tuple(map(asdict, left)))
