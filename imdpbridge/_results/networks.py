"""networks.npz, in which a result keeps the numbers of its study's networks."""

from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path

import numpy as np

from abstraction.expressions.network import Layer, Network
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import JsonObject, Staging
from imdpbridge._results.arrays import stored_arrays

NETWORKS_FILE = "networks.npz"
NETWORKS_VERSION = 1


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
