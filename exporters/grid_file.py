"""MODEL.grid.json: what the model formats cannot hold. That is the grid, the regions, names and the guarantee."""

import math
from collections.abc import Collection
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from abstraction.grid import Grid, discrete_axes, grid_of
from abstraction.guarantee import KINDS, Guarantee
from abstraction.imdp import (
    IMDP,
    OUTSIDE,
    guarantee_of,
    inputs_of,
    open_exits,
    own_states,
    rewards_of,
    stage_offsets,
    valuations_of,
    with_guarantee,
    with_inputs,
    with_open_exits,
    with_rewards,
    with_stages,
    with_stored_names,
    with_valuations,
)
from abstraction.inputs import Inputs
from abstraction.modes.axis import DiscreteAxis
from abstraction.regions import Regions
from abstraction.rewards.table import STEPS, Reward
from abstraction.runtime.arrays import Mask
from abstraction.runtime.errors import InputError, clipped
from abstraction.runtime.files import JsonObject, blaming, finite_json, json_text, parse_json, read_stored
from abstraction.runtime.progress import warn
from exporters import checksum
from exporters.names import FileNames

FORMAT = "imdpbridge-grid"
# Version 2 may have more than two states after the cells, or inputs, version 3 stages, and version 4 rewards or
# discrete axes. Version 5 has the range of each reward beyond the domain. The oldest that can hold a model is written.
# A guarantee and the open exits need no version: a reader that skips them only claims less.
VERSION = 5


def version_for(grid: Grid | None, states: int, inputs: Inputs | None) -> int:
    """The oldest version of a stored format that can hold these."""
    return 1 if inputs is None and (grid is None or states <= grid.size + 2) else 2


def has_modes(grid: Grid | None) -> bool:
    return bool(grid and discrete_axes(grid))


def describe_inputs(inputs: Inputs | None) -> JsonObject:
    if inputs is None:
        return {}
    return {"inputs": {name: levels.tolist() for name, levels in zip(inputs.names, inputs.levels, strict=True)}}


def parse_inputs(content: JsonObject, actions: Collection[str]) -> Inputs | None:
    if "inputs" not in content:
        return None
    levels = [np.array(values, dtype=np.float64).reshape(-1) for values in content["inputs"].values()]
    inputs = Inputs(tuple(content["inputs"]), levels)
    if math.prod(map(len, levels)) > len(actions) or set(inputs.actions) != set(actions) - {""}:
        raise InputError("its inputs do not fit its actions.")
    return inputs


def _described_axes(grid: Grid) -> list[JsonObject]:
    axes: list[JsonObject] = [
        {"name": name, "edges": e.tolist()} for name, e in zip(grid.axes, grid.edges, strict=True)
    ]
    for at, axis in discrete_axes(grid).items():
        axes[at]["values"] = list(axis.names or axis.values)
    return axes


def describe_geometry(grid: Grid | None, regions: Regions) -> JsonObject:
    return {
        "axes": grid and _described_axes(grid),
        "regions": {name: boxes.tolist() for name, boxes in regions.items()},
    }


def parse_geometry(content: JsonObject) -> tuple[Grid | None, Regions]:
    if content["axes"] is None:
        return None, {}
    discrete = {at: DiscreteAxis.of(axis["values"]) for at, axis in enumerate(content["axes"]) if "values" in axis}
    grid = grid_of({str(axis["name"]): axis["edges"] for axis in content["axes"]}, discrete)
    regions = content["regions"].items()
    return grid, {name: np.array(boxes, np.float64).reshape(-1, len(grid.axes), 2) for name, boxes in regions}


def describe_guarantee(guarantee: Guarantee | None) -> JsonObject:
    if guarantee is None:
        return {"guarantee": None}
    return {
        "guarantee": guarantee.kind,
        "guarantee_reason": guarantee.reason,
        "confidence": guarantee.confidence,
        "assumptions": list(guarantee.assumptions),
    }


def _stored_guarantee(model: IMDP) -> JsonObject:
    """Models of one stem share a grid file, so the checksum says which of them the guarantee is for."""
    if (guarantee := guarantee_of(model)) is None:
        return {}
    stride = checksum.stride_for(model)
    return describe_guarantee(guarantee) | {"checksum": {"stride": stride, "sum": checksum.checksum(model, stride)}}


def _parse_guarantee(content: JsonObject, model: IMDP, path: Path) -> Guarantee | None:
    if (kind := content.get("guarantee")) is None or content["axes"] is None:
        return None
    confidence, stride = content["confidence"], content["checksum"]["stride"]
    if kind not in KINDS:
        raise InputError(f"its guarantee {clipped(str(kind))} is not one of {', '.join(KINDS)}.")
    if (confidence is not None or kind == "confidence") and not (type(confidence) is float and 0 < confidence < 1):
        raise InputError("its confidence must be a number between 0 and 1.")
    if type(stride) is not int or stride < 1:
        raise InputError("the stride of its checksum must be a whole number from 1 up.")
    if not checksum.matches(model, stride, content["checksum"]["sum"]):
        warn(f"{path} was written for other intervals than this model has, so its guarantee does not apply.")
        return None
    return Guarantee(kind, str(content["guarantee_reason"]), confidence, tuple(map(str, content["assumptions"])))


def text(model: IMDP) -> str:
    names = FileNames.of(model)
    beyond = {name: list(reward.beyond) for name, reward in rewards_of(model).items() if reward.beyond}
    needs = {5: beyond, 4: names.rewards or has_modes(model.grid), 3: names.between}
    content = {
        "format": FORMAT,
        "version": max([version_for(model.grid, model.states, inputs_of(model)), *filter(needs.get, needs)]),
        **_stored_guarantee(model),
        "states": model.states,
        **describe_geometry(model.grid, model.regions),
        **describe_inputs(inputs_of(model)),
        **({"stages": stage_offsets(model)[1:-1]} if names.between else {}),
        **({"open_exits": open_exits(model)} if model.grid and OUTSIDE in model.labels else {}),
        **({"rewards_beyond": finite_json(beyond)} if beyond else {}),
        "names": {key: value for key, value in asdict(names).items() if value or key not in ("between", "rewards")},
        **({} if valuations_of(model).has_reward_order else {"reward_order": False}),
        "label_sizes": {safe: int(mask.sum()) for safe, mask in names.file_labels(model).items()},
        "properties": model.properties,
    }
    return json_text(content)


def same_meaning(old: str, new: str) -> bool:
    """Whether a model that was written with one grid file reads rightly with the other."""
    first, second = (parse_json(content, "the grid file") for content in (old, new))
    keys = ("states", "stages", "axes", "regions", "names", "label_sizes", "rewards_beyond")
    return isinstance(first, dict) and all(first.get(key) == second.get(key) for key in keys)


def named_as(model: IMDP, path: Path) -> IMDP:
    """The model with the names of a grid file, which an earlier release may have spelled otherwise."""
    content = read_stored(path, FORMAT, VERSION)
    with blaming(path):
        return with_stored_names(model, dict(content["names"]["labels"]), dict(content["names"]["actions"]))


def _parse_range(ends: list[float | str]) -> tuple[float, float]:
    least, most = map(float, ends)
    if not least <= most:
        raise InputError("the range of a reward beyond the domain must be [least, most].")
    return least, most


def _rewards(model: IMDP, names: FileNames, beyond: JsonObject) -> dict[str, Reward]:
    listed, found = dict(rewards_of(model)), {}
    for name, ends in names.rewards.items():
        if not all(safe in listed for safe in ends):
            warn(f"The model's files lack the reward {name or STEPS!r}, which its grid file lists.")
            found[name] = Reward.unknown(model.states, model.choices)
            continue
        least, most = listed[ends[0]], listed[ends[-1]]
        found[name] = Reward(
            np.array([least.by_state[0], most.by_state[1]]),
            np.array([least.by_choice[0], most.by_choice[1]]),
            _parse_range(beyond[name]) if name in beyond else None,
        )
    written = {safe for ends in names.rewards.values() for safe in ends}
    return found | {name: reward for name, reward in listed.items() if name not in written}


def restore(model: IMDP, path: Path) -> IMDP:
    """The model as it was before it was written."""
    content = read_stored(path, FORMAT, VERSION)
    with blaming(path):
        if content["states"] != model.states:
            raise InputError(f"it describes {content['states']} states, and the model beside it has {model.states}.")
        names = FileNames(**content["names"])
        grid, regions = parse_geometry(content)
        nowhere, listed = np.zeros(model.states, dtype=bool), dict(model.labels)

        def take(safe: str) -> Mask:
            mask = listed.pop(safe, nowhere)  # DRN cannot hold a label that is on no state.
            if mask.sum() != (size := content["label_sizes"][safe]):
                raise InputError(
                    f"it has the label {safe!r} on {size} states, and the model has it on {mask.sum()}. "
                    "The model is cut short or was edited, or the two do not belong together."
                )
            return mask

        labels = {name: take(safe) for name, safe in names.labels.items()}
        cut = {name: take(safe) for name, safe in names.cut.items()}
        unknown = take(names.unknown) if names.unknown else nowhere
        if names.between:
            model = with_stages(replace(model, grid=grid), [int(state) for state in content["stages"]])
            if not np.array_equal(take(names.between), np.arange(model.states) >= own_states(model)):
                raise InputError(f"its stages do not fit the label {names.between!r}.")
        if not cut.keys() <= labels.keys():
            raise InputError("it marks cut cells for a label that it does not list.")
        actions = {safe: name for name, safe in names.actions.items()}
        model = with_guarantee(model, _parse_guarantee(content, model, path))
        model = with_stored_names(
            with_rewards(model, _rewards(model, names, content.get("rewards_beyond", {}))), names.labels, names.actions
        )
        if content.get("reward_order") is False:
            model = with_valuations(model, replace(valuations_of(model), has_reward_order=False))
        model = with_open_exits(model, content["open_exits"]) if "open_exits" in content else model
        return replace(
            with_inputs(model, parse_inputs(content, names.actions)),
            labels=listed | labels,
            cut=cut,
            unknown=unknown,
            actions=tuple(actions.get(name, name) for name in model.actions),
            grid=grid,
            regions=regions,
            properties=tuple(map(str, content["properties"])),
        )
