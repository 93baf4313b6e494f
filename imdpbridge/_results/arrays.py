"""The versioned .npz files of a result: its bounds at every point, its estimated kernel, and its study's networks.

The fit is made again from them and the result's seed. An additive estimate is stored in their place. A stated kernel
needs no file: it is in the result's settings.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from abstraction.expressions.network import Layer, Network
from abstraction.facts import Advice, Assumes, Assumption, Guarantee, Kind, Remedy
from abstraction.kernel.mean import MeanTable
from abstraction.kernel.sampled import Additive, AdditiveComponent, Histogram, NoiseSample
from abstraction.logs.log import Log
from abstraction.runtime.arrays import Column
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import NUMPY_FILE_FAULTS, JsonObject, Staging, blaming, size_of
from abstraction.runtime.limits import MAX_FILE_BYTES, require_memory
from abstraction.space.dependence import Dependence
from abstraction.space.grid import Grid, with_edges
from abstraction.space.lattice import Enclosure, Sheared
from imdpbridge._records import Samples

# Version 2 may have infinite bounds, or the probabilities of staying in the domain. The oldest that will do is written.
POINTS_VERSION = 2
_BOUNDS = ("lower", "upper", "least", "most")

KERNEL_FILE = "kernel.npz"
KERNEL_VERSION = 1
_COLUMNS = ("states", "following", "action_indices", "continues", "times", "inputs")

NETWORKS_FILE = "networks.npz"
NETWORKS_VERSION = 1


@contextmanager
def stored_arrays(path: Path, newest_version: int) -> Iterator[dict[str, Column]]:
    """Within it, any fault in the arrays is an error that names the file."""
    size_of(path, MAX_FILE_BYTES)
    try:
        with blaming(path), np.load(path, allow_pickle=False) as stored:
            require_memory(2 * sum(member.file_size for member in stored.zip.infolist()), "Unpacking it")
            if stored["version"] > newest_version:
                raise InputError(f"it has format version {stored['version']}. Upgrade imdpbridge.")
            yield dict(stored)
    except InputError:
        raise
    except NUMPY_FILE_FAULTS as error:
        raise InputError(f"{path}: the file is cut short or damaged ({error}).") from None


def _arrays_of(enclosure: Enclosure, prefix: str = "") -> dict[str, Column]:
    arrays = {name: getattr(enclosure, name) for name in _BOUNDS} | {"degrees": np.array(enclosure.degrees)}
    arrays |= {f"edges_{axis}": edges for axis, edges in enumerate(enclosure.boxes.edges)}
    return {prefix + name: values for name, values in arrays.items()}


def write_points(enclosure: Enclosure, path: Path, staging: Staging) -> None:
    """A reader may skip the factors and the sheared and sharper bounds, since they only tighten the rest."""
    arrays = _arrays_of(enclosure)
    for kind, parts in (("factor", enclosure.factors), ("stay", enclosure.stays)):
        for number, (axes, part) in enumerate(parts):
            arrays |= _arrays_of(part, f"{kind}_{number}_") | {f"{kind}_{number}_axes": np.array(axes)}
            arrays["are_independent"] = np.array(enclosure.are_independent)
    for number, part in enumerate(enclosure.sharper):
        arrays |= _arrays_of(part, f"sharper_{number}_")
    if sheared := enclosure.sheared:
        arrays |= {f"sheared_{name}": getattr(sheared, name) for name in ("frame", "lower", "upper", "applies")}
        arrays |= {f"sheared_edges_{axis}": edges for axis, edges in enumerate(sheared.boxes.edges)}
    version = POINTS_VERSION if enclosure.stays or np.isinf([enclosure.least, enclosure.most]).any() else 1
    np.savez(staging.draft(path), version=version, **arrays)  # type: ignore[arg-type]


def _sheared(stored: dict[str, Column], lattice: Grid) -> Sheared:
    axes = len(lattice.axes)
    boxes = Grid({name: stored[f"sheared_edges_{axis}"] for axis, name in enumerate(lattice.axes)})
    return Sheared(
        frame=stored["sheared_frame"].astype(np.float64).reshape(axes, axes),
        boxes=boxes,
        lower=stored["sheared_lower"].astype(np.float64).reshape(boxes.size),
        upper=stored["sheared_upper"].astype(np.float64).reshape(boxes.size),
        applies=stored["sheared_applies"].astype(bool).reshape(lattice.size),
    )


def _enclosure(stored: dict[str, Column], grid: Grid, prefix: str = "") -> Enclosure:
    boxes = with_edges(grid, [stored[f"{prefix}edges_{axis}"] for axis in range(len(grid.axes))])
    degrees = tuple(int(degree) for degree in stored[f"{prefix}degrees"].reshape(len(grid.axes)))
    lower, upper, least, most = (stored[prefix + name].astype(np.float64) for name in _BOUNDS)
    fits = lower.shape == upper.shape == (boxes.size, np.prod(np.add(degrees, 1)))
    if not (fits and least.shape == most.shape == (boxes.size,) and np.array_equal(boxes.domain, grid.domain)):
        raise InputError("its values do not fit its lattice, or the result beside it.")
    return Enclosure(boxes, degrees, lower, upper, least, most)


def _parts(stored: dict[str, Column], grid: Grid, kind: str) -> list[tuple[list[int], Enclosure]]:
    parts: list[tuple[list[int], Enclosure]] = []
    while f"{(prefix := f'{kind}_{len(parts)}_')}axes" in stored:
        axes = stored[f"{prefix}axes"].astype(np.int64).tolist()
        parts.append((axes, _enclosure(stored, Grid({grid.axes[at]: grid.edges[at] for at in axes}), prefix)))
    return parts


def read_points(path: Path, grid: Grid) -> Enclosure:
    with stored_arrays(path, POINTS_VERSION) as stored:
        enclosure = _enclosure(stored, grid)
        return replace(
            enclosure,
            sheared=_sheared(stored, enclosure.boxes) if "sheared_frame" in stored else None,
            factors=_parts(stored, grid, "factor"),
            are_independent=bool(stored.get("are_independent", False)),
            stays=_parts(stored, grid, "stay"),
            sharper=[
                _enclosure(stored, grid, f"sharper_{at}_") for at in range(2) if f"sharper_{at}_degrees" in stored
            ],
        )


def described(estimate: Additive, arrays: dict[str, Column]) -> JsonObject:
    """An additive estimate as JSON. Its large parts are put among the `arrays`, and it has their names."""

    def kept(array: Column) -> str:
        arrays[name := f"additive_{len(arrays)}"] = array
        return name

    def histogram(one: Histogram) -> JsonObject:
        sums = {"weights": kept(one.weights), "strips": kept(one.strips)}
        return {"step": one.step.tolist(), "first": one.first.tolist(), "draws": one.draws} | sums

    def mode(one: AdditiveComponent) -> JsonObject:
        tables = {"values": kept(one.mean.values), "slack": kept(one.mean.remainder)}
        return {"weight": one.weight, "noise": one.noise, **tables, "resets": one.resets}

    def noise(one: NoiseSample) -> JsonObject:
        histograms = {"histogram": histogram(one.histogram), "pilot": histogram(one.pilot)}
        histograms |= {"latest": histogram(one.latest)} if one.latest else {}
        return histograms | {"scales": one.scales.tolist(), "limits": one.limits.tolist()}

    return {
        "modes": [list(map(mode, modes)) for modes in estimate.modes],
        "noises": list(map(noise, estimate.noises)),
        "source": estimate.source,
        "guarantee": estimate.guarantee.kind,
        "assumptions": estimate.guarantee.assumptions,
        "hint": estimate.hint or "",
        "domain": estimate.modes[0][0].mean.domain.tolist(),
    }


def _require(condition: object) -> None:
    if not condition:
        raise InputError("its tables do not fit each other, or the result beside it.")


def _histogram(about: JsonObject, arrays: dict[str, Column], axes: int) -> Histogram:
    histogram = Histogram(
        step=np.array(about["step"], np.float64).reshape(axes),
        first=np.array(about["first"], np.int64),
        weights=arrays[about["weights"]].astype(np.float64),
        strips=arrays[about["strips"]],
        draws=int(about["draws"]),
    )
    count = len(histogram.axes)
    _require(
        count == len(histogram.first) == len(histogram.strips)
        and histogram.weights.shape == (2,) * count + histogram.shape
    )
    _require(
        histogram.counts.sum() <= histogram.draws
        and np.allclose(histogram.weights.sum(axis=(*range(count),)), histogram.counts)
    )
    return histogram


def restored(about: JsonObject, arrays: dict[str, Column], axes: int, actions: int | None) -> Additive:
    domain = np.array(about["domain"], np.float64).reshape(axes, 2)

    def noise(entry: JsonObject) -> NoiseSample:
        histogram, pilot = (_histogram(entry[name], arrays, axes) for name in ("histogram", "pilot"))
        scales, limits = (np.array(entry[name], np.float64) for name in ("scales", "limits"))
        latest = _histogram(entry["latest"], arrays, axes) if "latest" in entry else None
        _require(not latest or (latest.shape == histogram.shape and (latest.first == histogram.first).all()))
        return NoiseSample(histogram, pilot, scales.reshape(axes), limits.reshape(2, axes), latest)

    def mode(entry: JsonObject) -> AdditiveComponent:
        values, remainder = (arrays[entry[name]].astype(np.float64) for name in ("values", "slack"))
        _require(
            remainder.ndim == axes + 1
            and values.shape == (axes, *np.add(remainder.shape[1:], 1))
            and len(remainder) == axes
        )
        _require(np.isfinite(values).all() and (remainder >= 0).all() and entry["noise"] in range(len(about["noises"])))
        mean, has_no_bins = MeanTable(domain, values, remainder), noises[entry["noise"]].histogram.step == 0
        # Older files lack the resets. Along an axis with no bins the mean is not shifted, and so tells them.
        resets = tuple((int(axis), float(value)) for axis, value in entry.get("resets", mean.resets(has_no_bins)))
        _require(all(axis in range(axes) and np.isfinite(value) for axis, value in resets))
        return AdditiveComponent(entry["weight"] and float(entry["weight"]), mean, entry["noise"], resets)

    _require(actions in (None, len(about["modes"])) and all(about["modes"]))
    noises = list(map(noise, about["noises"]))
    return Additive(
        modes=[list(map(mode, entry)) for entry in about["modes"]],
        noises=noises,
        source=str(about["source"]),
        guarantee=Guarantee.given(
            Kind(about["guarantee"]), (Assumption(Assumes.TEXT, one) for one in about["assumptions"])
        ),
        hint=Advice(Remedy.TEXT, about["hint"]) if about["hint"] else None,
    )


def write_kernel(samples: Samples, path: Path, staging: Staging) -> None:
    arrays: dict[str, Column] = {}
    for number, log in enumerate(samples.logs):
        arrays |= {f"{name}_{number}": getattr(log, name) for name in _COLUMNS if getattr(log, name) is not None}
        arrays |= {f"ignored_{number}_{at}": column for at, column in enumerate(log.ignored.values())}
    about = {
        "actions": samples.actions,
        "additive": samples.additive and described(samples.additive, arrays),
        "from_log": samples.from_log,
        "edges": samples.kinds,
        "deterministic_axes": samples.deterministic,
        "singular_noise": samples.has_flat_noise,
        "ties": [[axis, list(entry.items())] for axis, entry in samples.ties.items()],
        "dependence": samples.dependence
        and {key: np.asarray(entry).tolist() for key, entry in vars(samples.dependence).items()},
        "logs": [
            {
                "actions": log.actions,
                "dropped_rows": log.dropped_rows,
                "ignored": [*log.ignored],
                "reading": log.reading,
            }
            for log in samples.logs
        ],
    }
    save = np.savez_compressed if samples.additive else np.savez  # Most of a histogram's strips are empty.
    save(staging.draft(path), version=KERNEL_VERSION, about=json.dumps(about), **arrays)  # type: ignore[arg-type]


def _log(stored: dict[str, Column], number: int, about: JsonObject, axes: int) -> Log:
    columns = {name: stored.get(f"{name}_{number}") for name in _COLUMNS}
    ignored = {str(name): stored[f"ignored_{number}_{at}"] for at, name in enumerate(about["ignored"])}
    states, following = (stored[f"{name}_{number}"].astype(np.float64) for name in ("states", "following"))
    lengths = {len(column) for column in (*columns.values(), *ignored.values()) if column is not None}
    if len(lengths) > 1 or states.shape[1:] != (axes,) or not np.isfinite([states, following]).all():
        raise InputError("its transitions do not fit each other, or the result beside it.")
    return Log(
        states=states,
        following=following,
        action_indices=stored[f"action_indices_{number}"].astype(np.int64),
        actions=tuple(about["actions"]),
        continues=stored[f"continues_{number}"].astype(bool),
        dropped_rows=int(about["dropped_rows"]),
        ignored=ignored,
        times=columns["times"],
        reading=dict(about["reading"]),
        inputs=columns["inputs"],
    )


def _dependence(about: JsonObject, axes: int, actions: int) -> Dependence:
    parents, coupled = (np.array(about[key], bool).reshape(axes, axes) for key in ("parents", "coupled"))
    effects = np.array(about["effects"], np.int64).reshape(axes, actions)
    return Dependence(parents=parents, coupled=coupled, effects=effects, source=str(about["source"]))


def read_kernel(path: Path, axes: int, discrete: int) -> Samples:
    """The stored samples. With `discrete` axes, an additive estimate goes by continuous steps, not by actions."""
    with stored_arrays(path, KERNEL_VERSION) as stored:
        about = json.loads(str(stored["about"]))
        if len(about["edges"]) != axes or not (about["logs"] or about["additive"]):
            raise InputError("it does not fit the result beside it.")
        return Samples(
            logs=tuple(_log(stored, number, entry, axes) for number, entry in enumerate(about["logs"])),
            additive=about["additive"]
            and restored(about["additive"], stored, axes - discrete, None if discrete else len(about["actions"])),
            actions=tuple(about["actions"]),
            from_log=bool(about["from_log"]),
            kinds=tuple(map(str, about["edges"])),
            deterministic=tuple(map(int, about["deterministic_axes"])),
            has_flat_noise=bool(about["singular_noise"]),
            ties={int(axis): dict(entry) for axis, entry in about["ties"]},
            dependence=about.get("dependence") and _dependence(about["dependence"], axes, len(about["actions"])),
        )


def write_networks(networks: Mapping[str, Network], path: Path, staging: Staging) -> None:
    arrays = {
        f"{name}.{number}.{part.name}": getattr(layer, part.name)
        for name, network in networks.items()
        for number, layer in enumerate(network.layers)
        for part in fields(Layer)
    }
    np.savez_compressed(staging.draft(path), version=NETWORKS_VERSION, **arrays)


def read_networks(path: Path, listed: JsonObject) -> dict[str, Network]:
    """The networks that are `listed` in a result's settings, each of which must have the digest that it has there."""
    networks = {}
    with stored_arrays(path, NETWORKS_VERSION) as stored:
        for name, about in listed.items():
            layers: list[Layer] = []
            while f"{(prefix := f'{name}.{len(layers)}')}.weights" in stored:
                arrays = (stored[f"{prefix}.{part}"].astype(np.float64) for part in ("weights", "bias", "low", "high"))
                weights, bias, low, high = arrays
                leak, scale = (float(stored[f"{prefix}.{part}"]) for part in ("leak", "scale"))
                layers.append(Layer(weights, bias, low, high, leak, scale))
            networks[name] = Network(tuple(layers))
            if networks[name].digest != about["digest"]:
                raise InputError(f"its network {name!r} is not that of the result beside it.")
    return networks
