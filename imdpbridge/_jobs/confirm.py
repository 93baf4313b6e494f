"""A result's bounds beside those that Storm or PRISM get from an export of its kernel."""

import math
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from abstraction.discretise.build import staged_model
from abstraction.facts import Advice, Assumes, Assumption, Form, Remedy
from abstraction.imdp.closed_loop import closed_loop
from abstraction.imdp.model import IMDP, start_states, with_starts
from abstraction.imdp.strategy import Strategy
from abstraction.runtime.arrays import Floats, Mask, widths
from abstraction.runtime.errors import InputError, NotStaged, TooLarge
from abstraction.runtime.files import JsonObject, Outputs, PathLike, blaming, finite_json, parse_json, read_text
from abstraction.runtime.limits import MAX_FILE_BYTES
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import silenced
from abstraction.space.grid import Grid, discrete_axes, with_edges
from checkers import selection
from checkers.dialects import Translated
from checkers.exported import FILES, MODEL, TOOLS, at_starts, commands_for, values_of
from checkers.logic.formula import Property, horizon, nesting
from checkers.settings import Settings
from checkers.table import CHECKERS
from exporters.grid_file import describe_guarantee
from imdpbridge._jobs.answer import at_stated_confidence, with_model_no_surer
from imdpbridge._jobs.build import abstract
from imdpbridge._jobs.export import write_export
from imdpbridge._jobs.saved import saved_spec, saved_system, why_no_kernel
from imdpbridge._records import ConfirmationRecord, ResultRecord, parts_of
from imdpbridge._results.files import Folder
from imdpbridge._study.properties import ModelProperties, labelled_by_cell
from imdpbridge._study.study import Spec
from imdpbridge._views.confirmation import of_confirmation, readme_text, with_confirmation

_TOOL_ERROR = 1e-12  # Neither tool rounds outward.
_README = "README.md"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Confirmation(ConfirmationRecord):
    """The bounds that Storm or PRISM got from an exported model, beside those of a result.

    Attributes:
        checker: "storm" or "prism".
        entries: The number of intervals in the model.
        form: What kind of model it is, and why if it is not staged.
        closed_loop: Whether it is the chain under the result's strategy.
        agrees: Whether the two bounds meet at every start and in every cell, for each property that was checked.
        properties: For each of those: the `property`, its `guarantee` with `guarantee_reason` and `assumptions`, its
            `starts`, whether it `agrees`, and `cells` with their `count`, the number `apart`, and the `width` of the
            tool's bounds and `our_width` in the median one.
        left: Each `property` that the tool was not given, with the `reason`.
    """

    @property
    def guarantee(self) -> str | None:
        """What the tool's bounds on the first of the `properties` are worth, as `IMDP.guarantee` puts it."""
        return self.properties[0]["guarantee"]

    @property
    def starts(self) -> dict[str, JsonObject]:
        """For that property and each start: the tool's `lower` and `upper`, `ours`, and whether it `agrees`."""
        return self.properties[0]["starts"]

    def to_dict(self) -> JsonObject:
        """What `confirm --json` prints."""
        first, *further = self.properties
        shared = {key: value for key, value in vars(self).items() if key != "properties"}
        return dict(
            finite_json({"format": "imdpbridge-confirmation", "version": 1, **first, **shared, "further": further})
        )

    def __repr__(self) -> str:
        return of_confirmation(self)


def _tool(name: str, settings: Settings) -> str:
    """The other tool of that name, or the first that is installed."""
    if name == "bundled":
        raise InputError("The bundled solver is our own, so it confirms nothing. Take 'storm' or 'prism'.")
    selection.require_available(name, settings)
    for tool in TOOLS if name == "auto" else [name]:
        if not CHECKERS[tool].missing(settings):
            return tool
    reasons = (str(CHECKERS[tool].missing(settings)) for tool in TOOLS)
    raise InputError(" ".join(["Confirming takes Storm or PRISM.", *reasons]))


def _finer(grid: Grid, room: float) -> Grid | None:
    """The grid with its cells split evenly, such that a flat model grows by at most that factor. None if none does."""
    axes = [axis for axis in range(len(grid.axes)) if axis not in discrete_axes(grid)]
    factors, edges = np.ones(len(axes), int), list(grid.edges)
    while factors.size and (factors.prod() * (1 + 1 / factors.min())) ** 2 <= room:
        factors[factors.argmin()] += 1
    for axis, factor in zip(axes, factors, strict=True):
        places = np.arange(grid.shape[axis] * factor + 1) / factor
        edges[axis] = np.unique(np.interp(places, np.arange(grid.shape[axis] + 1), edges[axis]))
    return with_edges(grid, edges) if factors.prod() > 1 else None


def _from_kernel(
    result: ResultRecord, spec: Spec, entries: float, strategy: Strategy | None, workers: Workers
) -> tuple[IMDP, str]:
    """The staged model, or else the finest flat one, with a clause on which it is."""
    spec, system = spec.with_abstraction(form="flat"), saved_system(result, spec)
    abstraction = abstract(spec, system, result.method, result.seed, workers, needs_model=True, wants_model=False)
    try:
        return staged_model(abstraction, spec.starts, entries, strategy), Form.STAGED.value
    except NotStaged as refusal:
        form = Form.FLAT.format(refusal.args[0])

    def flat(grid: Grid) -> IMDP:
        own = abstract(replace(spec, grid=grid), system, result.method, result.seed, workers, needs_model=True)
        if own.model is None:
            raise TooLarge(own.why_no_model)
        return closed_loop(own.model, strategy) if strategy else own.model

    model = flat(abstraction.partition.grid)
    # With no kernel each cell has samples of its own, and a smaller one would have too few.
    while abstraction.kernel and model.grid and (grid := _finer(model.grid, entries / model.entries)):
        if (finer := flat(grid)).entries > entries:
            break
        model = finer
    return model, form


def _model(
    result: ResultRecord, spec: Spec, entries: float, strategy: Strategy | None, workers: Workers
) -> tuple[IMDP, str]:
    """The best model of a result for that many entries, with a clause on what it is."""
    if "history" in result.details:
        raise InputError(
            "This result cannot be confirmed: its log has memory, which no interval MDP of its axes holds."
        )
    assert result.grid is not None
    if not (missing := why_no_kernel(result)):
        model, form = _from_kernel(result, spec, entries, strategy, workers)
        if search := result.details.get("sample_sizes"):
            model = at_stated_confidence(replace(result, model=model), search).model or model
    elif result.model:
        atoms = {name: atom for formula in spec.properties for name, atom in formula.atoms}
        model = labelled_by_cell(
            result.model, result.grid, {name: atoms[name] for name in atoms.keys() - result.model.labels.keys()}
        )
        model, form = with_starts(model, spec.starts), Form.SAVED.format(missing)
        model = closed_loop(model, strategy) if strategy else model
    else:
        raise InputError(f"This result cannot be confirmed: it has no model, and {missing}. {Advice(Remedy.RUN_AGAIN)}")
    if model.entries > entries:
        raise TooLarge(f"The model has {model.entries:,} entries, and {entries:,.0f} are allowed. It is {form}.")
    return with_model_no_surer(replace(result, model=model)).model or model, form


def _meet(theirs: Sequence[Floats | float], ours: Sequence[Floats | float], tolerance: float) -> Mask:
    """Whether two intervals have a point in common, up to that share of their ends or of 1."""
    lower, upper = np.maximum(theirs[0], ours[0]), np.minimum(theirs[1], ours[1])
    return (lower <= upper) | np.isclose(lower, upper, rtol=tolerance, atol=tolerance)


def _compared(
    part: ResultRecord, formula: Property, model: IMDP, translated: Translated, values: Mapping[str, Floats]
) -> JsonObject:
    """The tool's values for each state beside one property's result, at the starts and by cell."""
    assert model.grid is not None and part.grid is not None
    lower, upper, guarantee = *(values[name] for name in translated.names), translated.guarantee
    if guarantee and nesting(formula.formula) > 1 and len(model._supports):
        guarantee = guarantee.assuming(Assumption(Assumes.NESTED_AS_LABELS))
    tolerance, starts = part.settings["precision"] if horizon(formula.formula) is None else _TOOL_ERROR, {}
    for name, states in start_states(model).items():
        theirs = [float(lower[states].min()), float(upper[states].max())]
        ours = [part.starts[name]["lower"], part.starts[name]["upper"]]
        starts[name] = {
            "lower": theirs[0],
            "upper": theirs[1],
            "ours": ours,
            "agrees": bool(_meet(theirs, ours, tolerance)),
        }
    owners = part.grid.locate(model.grid.centres)
    by_cell, our_cells = (lower[: len(owners)], upper[: len(owners)]), (part.lower[owners], part.upper[owners])
    apart = len(np.unique(owners[~_meet(by_cell, our_cells, tolerance)]))
    cells: JsonObject = {"count": part.grid.size, "apart": apart}
    cells |= {key: float(np.median(widths(*ends))) for key, ends in (("width", by_cell), ("our_width", our_cells))}
    agrees = not apart and all(one["agrees"] for one in starts.values())
    return {
        "property": part.property,
        **describe_guarantee(guarantee),
        "agrees": agrees,
        "starts": starts,
        "cells": cells,
    }


def _study_of(result: ResultRecord) -> Spec:
    """The result's study. If that names a file of properties, they are taken as the result recorded them."""
    if not any(text.endswith((".props", ".pctl")) for text in result.settings["property"]):
        return saved_spec(result, result.settings["property"], result.settings.get("automata", {}))
    with blaming("The properties were in a file, which a result never reads"):
        return saved_spec(
            result, result.model.properties if result.model else [one.property for one in parts_of(result)], {}
        )


def _add_to_report(result: ResultRecord, confirmation: Confirmation, folder: Path) -> None:
    """If the folder lies in that of this very result, its report comes to show the confirmation."""
    home = Outputs(folder.resolve().parent, "run", is_marked=lambda _: False)
    stored, report = home.path / "result.json", home.path / "report.html"
    if not (stored.is_file() and report.is_file() and home.is_free(stored) and home.is_free(report)):
        return
    if parse_json(read_text(stored, MAX_FILE_BYTES), stored)["timings"] == result.timings:
        with home.writing() as staging:
            page = read_text(report, MAX_FILE_BYTES)
            staging.write_text(report, with_confirmation(page, confirmation, folder.resolve().name))


def confirm(
    result: ResultRecord,
    out: PathLike | None,
    checker: str,
    entries: float | None,
    is_closed: bool,
    settings: Settings,
    workers: int | None,
) -> Confirmation:
    """The tool checks the very files that `out` then gets."""
    tool, spec = _tool(checker, settings), _study_of(result)
    if entries is not None and not 1 <= entries < math.inf:
        raise InputError(f"The number of entries must be finite and at least 1, and it is {entries}.")
    asked = list(zip(parts_of(result), spec.properties, strict=True))
    if is_closed and not (asked := [pair for pair in asked if pair[0].strategy and nesting(pair[1].formula) == 1][:1]):
        raise InputError("A closed loop needs a strategy: a property with min or max, and with no nested P or R.")
    folder = None if out is None else Folder(Path(out), "confirm")
    if folder:
        folder.require_free([*FILES, _README])
    with tempfile.TemporaryDirectory() as scratch, silenced(), Workers.opened(workers, None, None) as pool:
        strategy, formulas = asked[0][0].strategy if is_closed else None, [formula for _, formula in asked]
        model, form = _model(result, spec, entries or CHECKERS[tool].most_entries, strategy, pool)
        model = replace(model, properties=tuple(formula.source for formula in formulas))
        export = write_export(ModelProperties(model, formulas, [], {}), Path(scratch, MODEL), force=False)
        model, translation = export.model, export.translations[tool]
        outcomes = [(*pair, one) for pair, one in zip(asked, translation.properties, strict=True)]
        left = [{"property": part.property, "reason": one.left_out} for part, _, one in outcomes if one.left_out]
        if len(left) == len(asked):
            others = [f"The checker {name!r} takes some." for name, one in export.translations.items() if one.modes]
            reasons = [f"{one['property']}: {one['reason']}" for one in left]
            raise InputError("\n  ".join([f"{TOOLS[tool]} can confirm none of the properties.", *reasons, *others]))
        values = values_of(tool, model, translation, Path(scratch), settings)
        properties = [_compared(part, formula, model, one, values) for part, formula, one in outcomes if one.names]
        confirmation = Confirmation(
            checker=tool,
            entries=model.entries,
            form=form,
            closed_loop=is_closed,
            agrees=all(one["agrees"] for one in properties),
            properties=properties,
            left=left,
        )
        if folder:
            readme = readme_text(
                confirmation, commands_for(model, export.translations), at_starts(model, translation, values)
            )
            with folder.writing() as staging:
                for file in Path(scratch).glob("model.*"):
                    shutil.move(file, staging.draft(folder.path / file.name))
                staging.write_text(folder.path / _README, readme)
            _add_to_report(result, confirmation, folder.path)
    return confirmation
