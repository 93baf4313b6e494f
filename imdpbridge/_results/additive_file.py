"""An additive estimate as a part of kernel.npz."""

import numpy as np

from abstraction.kernel.additive import Additive, Mode, Noise
from abstraction.kernel.histogram import Histogram
from abstraction.kernel.tabulated import MeanTable
from abstraction.runtime.arrays import Column
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import JsonObject


def described(estimate: Additive, arrays: dict[str, Column]) -> JsonObject:
    """Its large parts are put among the `arrays`, and the description has their names."""

    def kept(array: Column) -> str:
        arrays[name := f"additive_{len(arrays)}"] = array
        return name

    def histogram(one: Histogram) -> JsonObject:
        sums = {"weights": kept(one.weights), "strips": kept(one.strips)}
        return {"step": one.step.tolist(), "first": one.first.tolist(), "draws": one.draws} | sums

    def mode(one: Mode) -> JsonObject:
        return {
            "weight": one.weight,
            "noise": one.noise,
            "values": kept(one.mean.values),
            "slack": kept(one.mean.slack),
            "resets": one.resets,
        }

    def noise(one: Noise) -> JsonObject:
        histograms = {"histogram": histogram(one.histogram), "pilot": histogram(one.pilot)}
        return histograms | {"scales": one.scales.tolist(), "limits": one.limits.tolist()}

    return vars(estimate) | {
        "domain": estimate.modes[0][0].mean.domain.tolist(),
        "modes": [list(map(mode, own)) for own in estimate.modes],
        "noises": list(map(noise, estimate.noises)),
    }


def _require(condition: object) -> None:
    if not condition:
        raise InputError("its tables do not fit each other, or the result beside it.")


def _histogram(about: JsonObject, arrays: dict[str, Column], axes: int) -> Histogram:
    found = Histogram(
        step=np.array(about["step"], np.float64).reshape(axes),
        first=np.array(about["first"], np.int64),
        weights=arrays[about["weights"]].astype(np.float64),
        strips=arrays[about["strips"]],
        draws=int(about["draws"]),
    )
    count = len(found.axes)
    _require(count == len(found.first) == len(found.strips) and found.weights.shape == (2,) * count + found.shape)
    _require(found.counts.sum() <= found.draws and np.allclose(found.weights.sum(axis=(*range(count),)), found.counts))
    return found


def restored(about: JsonObject, arrays: dict[str, Column], axes: int, actions: int | None) -> Additive:
    domain = np.array(about["domain"], np.float64).reshape(axes, 2)

    def noise(own: JsonObject) -> Noise:
        histogram, pilot = (_histogram(own[name], arrays, axes) for name in ("histogram", "pilot"))
        scales, limits = (np.array(own[name], np.float64) for name in ("scales", "limits"))
        return Noise(histogram, pilot, scales.reshape(axes), limits.reshape(2, axes))

    def mode(own: JsonObject) -> Mode:
        values, slack = (arrays[own[name]].astype(np.float64) for name in ("values", "slack"))
        _require(slack.ndim == axes + 1 and values.shape == (axes, *np.add(slack.shape[1:], 1)) and len(slack) == axes)
        _require(np.isfinite(values).all() and (slack >= 0).all() and own["noise"] in range(len(about["noises"])))
        mean, has_no_bins = MeanTable(domain, values, slack), noises[own["noise"]].histogram.step == 0
        # Older files lack the resets. Along an axis with no bins the mean is not shifted, and so tells them.
        resets = tuple((int(axis), float(value)) for axis, value in own.get("resets", mean.resets(has_no_bins)))
        _require(all(axis in range(axes) and np.isfinite(value) for axis, value in resets))
        return Mode(own["weight"] and float(own["weight"]), mean, own["noise"], resets)

    _require(actions in (None, len(about["modes"])) and all(about["modes"]))
    noises = list(map(noise, about["noises"]))
    return Additive(
        modes=[list(map(mode, own)) for own in about["modes"]],
        noises=noises,
        source=str(about["source"]),
        guarantee=str(about["guarantee"]),
        assumptions=list(map(str, about["assumptions"])),
        hint=str(about["hint"]),
    )
