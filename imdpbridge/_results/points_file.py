"""sharpened.npz: the bounds at every point, as polynomials on the boxes of a lattice."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from abstraction.grid import Grid, with_edges
from abstraction.lattice.enclosure import Enclosure, Sheared
from abstraction.runtime.arrays import Column
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import Staging
from imdpbridge._results.arrays_file import stored_arrays

# Version 2 may have infinite bounds, or the probabilities of staying in the domain. The oldest that will do is written.
VERSION = 2
_BOUNDS = ("lower", "upper", "least", "most")


def _arrays_of(enclosure: Enclosure, prefix: str = "") -> dict[str, Column]:
    arrays = {name: getattr(enclosure, name) for name in _BOUNDS} | {"degrees": np.array(enclosure.degrees)}
    arrays |= {f"edges_{axis}": edges for axis, edges in enumerate(enclosure.boxes.edges)}
    return {prefix + name: values for name, values in arrays.items()}


def write_points(enclosure: Enclosure, path: Path, staging: Staging) -> None:
    """A reader may skip the factors and the sheared bounds, since they only tighten the rest."""
    arrays = _arrays_of(enclosure)
    for kind, parts in (("factor", enclosure.factors), ("stay", enclosure.stays)):
        for number, (axes, part) in enumerate(parts):
            arrays |= _arrays_of(part, f"{kind}_{number}_") | {f"{kind}_{number}_axes": np.array(axes)}
            arrays["are_independent"] = np.array(enclosure.are_independent)
    if sheared := enclosure.sheared:
        arrays |= {f"sheared_{name}": getattr(sheared, name) for name in ("frame", "lower", "upper", "applies")}
        arrays |= {f"sheared_edges_{axis}": edges for axis, edges in enumerate(sheared.boxes.edges)}
    version = VERSION if enclosure.stays or np.isinf([enclosure.least, enclosure.most]).any() else 1
    np.savez(staging.draft(path), version=version, **arrays)  # type: ignore[arg-type]


def _sheared(stored: dict[str, Column], lattice: Grid) -> Sheared:
    boxes, axes = (
        Grid({name: stored[f"sheared_edges_{axis}"] for axis, name in enumerate(lattice.axes)}),
        len(lattice.axes),
    )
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
    with stored_arrays(path, VERSION) as stored:
        enclosure = _enclosure(stored, grid)
        return replace(
            enclosure,
            sheared=_sheared(stored, enclosure.boxes) if "sheared_frame" in stored else None,
            factors=_parts(stored, grid, "factor"),
            are_independent=bool(stored.get("are_independent", False)),
            stays=_parts(stored, grid, "stay"),
        )
