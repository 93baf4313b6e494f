"""MODEL.grid.json: what the model formats cannot hold. That is the grid, the regions, names and the guarantee."""

import base64
import math
import re
import zlib
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from abstraction.facts import KINDS, Assumes, Assumption, Guarantee, Kind
from abstraction.imdp.model import (
    IMDP,
    OUTSIDE,
    open_exits,
    own_states,
    stage_offsets,
    with_guarantee,
    with_open_exits,
    with_rewards,
    with_stages,
    with_start_states,
    with_stored_names,
)
from abstraction.imdp.partition import (
    describe_geometry,
    describe_inputs,
    has_modes,
    parse_geometry,
    parse_inputs,
    version_for,
)
from abstraction.imdp.rewards import STEPS, Reward
from abstraction.runtime.arrays import Floats, Ints, Mask
from abstraction.runtime.errors import InputError, clipped
from abstraction.runtime.files import JsonObject, blaming, finite_json, head_of, json_text, parse_json, read_stored
from abstraction.runtime.progress import warn
from exporters.names import FileNames

FORMAT = "imdpbridge-grid"
# Version 2 may have more than two states after the cells, or inputs, version 3 stages, and version 4 rewards or
# discrete axes. Version 5 has the range of each reward beyond the domain, and version 6 inner states.
# The oldest that can hold a model is written.
# A guarantee, the open exits and the starts need no version: a reader that skips them only claims less.
VERSION = 6

_MOST_ENTRIES = 100_000  # Summed in milliseconds.
# Readers may widen an interval by round-off, so a hash would not do.
_TOLERANCE = 1e-10
_GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples spread most evenly modulo 1, so near states get unlike weights.

_PROGRAM = rb"// An interval MDP of \d+ states, written by imdpbridge\."
# Users add their own properties to ours, so each line counts.
_PROPERTIES = (
    rb'// Written by imdpbridge\.\n(?:(?://.*|"(?:one_minus_)?(?:lower|upper|surely|possibly)\w*": .*;)?\n)*+\Z'
)
_BY_ENDING = {
    ".umb": rb'(?s)index\.json.*?"file-data": \{\s*"tool": "imdpbridge"',
    ".grid.json": rb'\{\s*"format": "imdpbridge-grid"',
    ".storm.json": rb'\{"format": "imdpbridge-storm-values"',
    ".storm.py": rb"# Written by imdpbridge\.",
    ".props": _PROPERTIES,
    **dict.fromkeys((".srew", ".trew"), rb"(?:#.*\n)*# Written by imdpbridge\."),
}
# Without its grid file, one of these is a copy that a user made.
_BESIDE_A_GRID_FILE = {".drn": rb"// Written by imdpbridge", **dict.fromkeys((".prism", ".nm", ".pm"), _PROGRAM)}


def _weights(numbers: Ints) -> Floats:
    return 1 + numbers * _GOLDEN % 1


def _stride_for(model: IMDP) -> int:
    """The stride of the states in the checksum, such that it takes milliseconds on a model of any size."""
    return model.entries // _MOST_ENTRIES + 1


def checksum(model: IMDP, stride: int) -> float:
    states = model._choice_states
    choices = np.flatnonzero(states % stride == 0)
    offsets, targets, lower, upper = model._transitions.rows(choices)
    weights = np.repeat(_weights(states[choices]), np.diff(offsets)) * _weights(targets) ** 2
    # The ends weigh differently, so that narrowing an interval about its middle shows.
    return float(np.sum(weights * (lower + 2 * upper)))


def _matches(model: IMDP, stride: int, recorded: float) -> bool:
    return math.isclose(checksum(model, stride), recorded, rel_tol=_TOLERANCE)


def describe_guarantee(guarantee: Guarantee | None) -> JsonObject:
    if guarantee is None:
        return {"guarantee": None}
    return {
        "guarantee": guarantee.kind.value,
        "guarantee_reason": guarantee.reason,
        "confidence": guarantee.confidence,
        "assumptions": list(map(str, guarantee.assumptions)),
    }


def _stored_guarantee(model: IMDP) -> JsonObject:
    """The guarantee as JSON. Models of one stem share a grid file, so a checksum says which one it is for."""
    if (guarantee := model._guarantee) is None:
        return {}
    stride = _stride_for(model)
    return describe_guarantee(guarantee) | {"checksum": {"stride": stride, "sum": checksum(model, stride)}}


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
    if not _matches(model, stride, content["checksum"]["sum"]):
        warn(f"{path} was written for other intervals than this model has, so its guarantee does not apply.")
        return None
    assumptions = tuple(Assumption(Assumes.TEXT, str(sentence)) for sentence in content["assumptions"])
    return Guarantee(Kind(kind), str(content["guarantee_reason"]), confidence, assumptions)


def _packed(supports: Ints) -> str:
    """The first and last cell of each inner state, as little-endian 32-bit integers, compressed and in base 64."""
    return base64.b64encode(zlib.compress(supports.astype("<i4").tobytes())).decode()


def _parse_supports(packed: str, model: IMDP) -> Ints:
    cells = model.grid.size if model.grid else 0
    try:
        content = zlib.decompressobj().decompress(base64.b64decode(packed), 8 * model.states)
    except zlib.error:
        raise InputError("its supports cannot be read.") from None
    supports = np.frombuffer(content, "<i4").reshape(-1, 2).astype(np.int64)
    if len(supports) >= own_states(model) - cells or not ((supports >= 0) & (supports < cells)).all():
        raise InputError("its supports do not fit its grid or the model's states.")
    return supports


def text(model: IMDP) -> str:
    names = FileNames.of(model)
    beyond = {name: list(reward.beyond) for name, reward in model._rewards.items() if reward.beyond}
    needs = {6: len(model._supports), 5: beyond, 4: names.rewards or has_modes(model.grid), 3: names.between}
    renamed = {key: value for key, value in asdict(names).items() if value or key not in ("between", "rewards")}
    sizes = {safe: int(mask.sum()) for safe, mask in names.file_labels(model).items()}
    # They stand apart, so that a model of the same stem with other starts, or none, can share the file.
    starts = {name: {"label": safe, "size": sizes.pop(safe)} for name, safe in renamed.pop("starts").items()}
    content = {
        "format": FORMAT,
        "version": max([version_for(model.grid, model.states, model._inputs), *filter(needs.get, needs)]),
        **_stored_guarantee(model),
        "states": model.states,
        **describe_geometry(model.grid, model.regions),
        **describe_inputs(model._inputs),
        **({"stages": stage_offsets(model)[1:-1]} if names.between else {}),
        **({"supports": _packed(model._supports)} if len(model._supports) else {}),
        **({"open_exits": open_exits(model)} if model.grid and OUTSIDE in model.labels else {}),
        **({"rewards_beyond": finite_json(beyond)} if beyond else {}),
        "names": renamed,
        **({} if model._valuations.has_reward_order else {"reward_order": False}),
        "label_sizes": sizes,
        **({"starts": starts} if starts else {}),
        "properties": model.properties,
    }
    return json_text(content)


def same_meaning(old: str, new: str) -> bool:
    """Whether a model that was written with one grid file reads rightly with the other."""
    first, second = (parse_json(content, "the grid file") for content in (old, new))
    keys = ("states", "stages", "supports", "axes", "regions", "names", "label_sizes", "rewards_beyond")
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
    listed, rewards = dict(model._rewards), {}
    for name, ends in names.rewards.items():
        if not all(safe in listed for safe in ends):
            warn(f"The model's files lack the reward {name or STEPS!r}, which its grid file lists.")
            rewards[name] = Reward.unknown(model.states, model.choices)
            continue
        least, most = listed[ends[0]], listed[ends[-1]]
        rewards[name] = Reward(
            np.array([least.by_state[0], most.by_state[1]]),
            np.array([least.by_choice[0], most.by_choice[1]]),
            _parse_range(beyond[name]) if name in beyond else None,
        )
    written = {safe for ends in names.rewards.values() for safe in ends}
    return rewards | {name: reward for name, reward in listed.items() if name not in written}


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
        starts = {
            name: np.flatnonzero(listed.pop(start["label"]))
            for name, start in content.get("starts", {}).items()
            if listed.get(start["label"], nowhere).sum() == start["size"]
        }
        if names.between:
            model = with_stages(replace(model, grid=grid), [int(state) for state in content["stages"]])
            if not np.array_equal(take(names.between), np.arange(model.states) >= own_states(model)):
                raise InputError(f"its stages do not fit the label {names.between!r}.")
        if "supports" in content:
            model = replace(model, grid=grid)
            model = replace(model, _supports=_parse_supports(content["supports"], model))
        if not cut.keys() <= labels.keys():
            raise InputError("it marks cut cells for a label that it does not list.")
        actions = {safe: name for name, safe in names.actions.items()}
        model = with_guarantee(with_start_states(model, starts), _parse_guarantee(content, model, path))
        model = with_stored_names(
            with_rewards(model, _rewards(model, names, content.get("rewards_beyond", {}))), names.labels, names.actions
        )
        if content.get("reward_order") is False:
            model = replace(model, _valuations=replace(model._valuations, has_reward_order=False))
        model = with_open_exits(model, content["open_exits"]) if "open_exits" in content else model
        return replace(
            replace(model, _inputs=parse_inputs(content, names.actions)),
            labels=listed | labels,
            cut=cut,
            unknown=unknown,
            actions=tuple(actions.get(name, name) for name in model.actions),
            grid=grid,
            regions=regions,
            properties=tuple(map(str, content["properties"])),
        )


def _is_explicit_file(path: Path) -> bool:
    """Whether a file that can hold no comment has our form, and the grid file's states and labels."""
    with suppress(InputError, KeyError, TypeError, AttributeError):
        grid = read_stored(path.with_suffix(".grid.json"), FORMAT, VERSION)
        names = ["init", "deadlock", *grid["label_sizes"], *(one["label"] for one in grid.get("starts", {}).values())]
        labels = " ".join(f'{at}="{name}"' for at, name in enumerate(names))
        starts = {".tra": rb"%d \d+ \d+\n0 0 \d+ \[" % grid["states"], ".sta": rb"\(s\)\n0:\(0\)\n"}
        is_ours = head_of(path.with_suffix(".lab")).startswith(f"{labels}\n".encode())
        return is_ours and bool(re.match(starts.get(path.suffix.lower(), b""), head_of(path)))
    return False


def is_marked(path: Path) -> bool:
    name = path.name.lower()
    if name.endswith((".tra", ".lab", ".sta")):
        return _is_explicit_file(path)
    marks = _BY_ENDING | (_BESIDE_A_GRID_FILE if path.with_suffix(".grid.json").exists() else {})
    return any(name.endswith(ending) and re.match(mark, head_of(path)) for ending, mark in marks.items())
