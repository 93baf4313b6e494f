"""A study and its system again, from what a result recorded. It reads no file of the user's, and runs no code."""

from dataclasses import replace
from typing import Any

from abstraction.methods.table import METHODS
from abstraction.runtime.files import JsonObject
from abstraction.space.grid import Grid
from abstraction.system.system import System
from imdpbridge._records import Samples
from imdpbridge._study import loading
from imdpbridge._study.dynamics import has_records
from imdpbridge._study.loading import check_thresholds
from imdpbridge._study.means import names_in
from imdpbridge._study.study import MEANS, Spec

_CONDITIONS_STOPPED_AT_THE_DOMAIN = "0.1.0"


def _with_infinities(region: Any) -> Any:
    """A stored region with numbers for its infinite ends, which JSON has as text."""
    if isinstance(region, str):
        return region
    return [{axis: list(map(float, ends)) for axis, ends in box.items()} for box in region]


def _within_other_axes(condition: str, state: JsonObject) -> str:
    """A condition that holds only within the ranges of the axes that it leaves out."""
    limits = [
        f"{axis}>={ends[0]!r} & {axis}<={ends[1]!r}"
        for axis, ends in state.items()
        if isinstance(ends, list) and axis not in names_in(condition) and axis in names_in(axis)
    ]
    return " & ".join([f"({condition})", *limits]) if limits else condition


def recorded_keys(settings: JsonObject, grid: Grid, release: str) -> JsonObject:
    """The keys of the study behind a result, with the meaning that they had in the `release` that made it.

    A grid that followed from the Lipschitz bound stays as it is. A regressor is no longer there.
    """
    keys = {key: value for key, value in settings.items() if key not in ("precision", "automata")}
    keys["regions"] = {name: _with_infinities(region) for name, region in keys["regions"].items()}
    if "networks" in keys:
        keys["networks"] = {
            name: {key: value for key, value in about.items() if key != "digest"}
            for name, about in keys["networks"].items()
        }
    if release == _CONDITIONS_STOPPED_AT_THE_DOMAIN:
        conditions = {name: region for name, region in keys["regions"].items() if isinstance(region, str)}
        keys["regions"] |= {name: _within_other_axes(text, keys["state"]) for name, text in conditions.items()}
    if "error" in keys["grid"]:
        keys["grid"] = {"edges": dict(zip(grid.axes, grid.edges, strict=True))}
    if keys["abstraction"]["mean"] not in MEANS:
        keys["abstraction"] = keys["abstraction"] | {"mean": "auto"}
    return keys


def code_needed(settings: JsonObject, method: str) -> str | None:
    """The key whose function is part of that method's kernel, if there is one."""
    system, takes_samples = settings["system"], METHODS[method].takes_samples
    if method == "additive":
        return None
    if "controller" in system and ("inputs" in system or not takes_samples):
        return "system.controller"
    if takes_samples:
        return "abstraction.mean" if method == "npe" and settings["abstraction"]["mean"] not in MEANS else None
    return "system.model.mean" if any("mean" in mode for mode in system["model"]) else None


def recorded_system(spec: Spec, samples: Samples | None, with_model: bool) -> System:
    """The system of a result. It has the stated model only `with_model`, but keeps its switching for recorded noise."""
    is_needed = with_model or (
        samples and has_records(spec.table.system.model) and spec.table.system.controller is None
    )
    without = dict.fromkeys(["simulator", "controller", "data", *["model"] * (not is_needed)])
    if spec.table.system.controller is not None:  # The closed loop has a single action.
        without |= dict.fromkeys(["actions", "inputs"])
    table = spec.table.model_copy(update={"system": spec.table.system.model_copy(update=without)})
    system = loading.load_system(table, spec.folder, spec.blamed, with_model)
    if samples is None:
        return system
    system = replace(system, log=samples.logs[0] if samples.from_log else None, from_log=samples.from_log)
    check_thresholds(system, spec.regions, spec.conditions, spec.properties)
    return replace(
        system,
        actions=samples.actions,
        additive=samples.additive,
        drawn=() if samples.from_log else samples.logs,
        kinds=samples.kinds,
        deterministic=samples.deterministic,
        has_flat_noise=samples.has_flat_noise,
        ties=samples.ties,
        dependence=samples.dependence,
    )
