"""The tables and figures of Zhang, Ma, Soudijani and Soudjani (AISTATS 2024), made again."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from abstraction.runtime.files import JsonObject, PathLike
from abstraction.runtime.parallel import Workers
from imdpbridge._jobs.lipschitz import constant_of
from imdpbridge._jobs.run import run
from imdpbridge._results.files import Folder
from imdpbridge._study.examples import example
from imdpbridge._study.study import Study, spec_of
from imdpbridge._views.figures import of_methods, of_strategies

_METHODS = ("model", "empirical", "npe")
_WIDTHS = (0.4, 0.1)  # Those of the paper's figures.
_QUICK_SAMPLES = 10**7  # The rows above it have five times as many samples or more.
_MANY_SAMPLES = 10**6  # From here on, repeats cost much and differ little.


@dataclass(frozen=True)
class _Row:
    """What the paper prints for a sample size: a range and perhaps an estimate, or an upper end for each factor."""

    study: str
    samples: float
    truth: dict[str, float]
    printed: tuple[str, ...]


_CAR = {"x1": 0.4319, "x3": 0.3128, "x7": 0.3128}
_ROWS = (
    _Row("lipschitz-1", 1e4, {"": 0.1210}, ("[0.042, 0.194]",)),
    _Row("lipschitz-1", 6e4, {"": 0.1210}, ("[0.071, 0.168]",)),
    _Row("lipschitz-1", 1e5, {"": 0.1210}, ("[0.078, 0.164]",)),
    _Row("lipschitz-2", 1e4, {"": 0.0968}, ("[0.022, 0.175]",)),
    _Row("lipschitz-2", 6e4, {"": 0.0968}, ("[0.050, 0.147]",)),
    _Row("lipschitz-2", 1e5, {"": 0.0968}, ("[0.057, 0.142]",)),
    _Row("lipschitz-3-case-1", 3e4, {"": 0.0588}, ("[0, 0.160]",)),
    _Row("lipschitz-3-case-1", 8e4, {"": 0.0588}, ("[0, 0.142]",)),
    _Row("lipschitz-3-case-1", 1.3e5, {"": 0.0588}, ("[0, 0.134]",)),
    _Row("lipschitz-3-shifted", 3e4, {"": 0.0925}, ("only plotted",)),
    _Row("lipschitz-3-case-2", 5e6, {"": 1.04}, ("0.563 in [0, 1.428]",)),
    _Row("lipschitz-3-case-2", 5e7, {"": 1.04}, ("0.691 in [0.143, 1.238]",)),
    _Row("lipschitz-3-case-2", 1e8, {"": 1.04}, ("0.724 in [0.247, 1.2]",)),
    _Row("lipschitz-4", 1e7, _CAR, ("[0, 1.0582]", "[0, 1.0198]", "[0, 1.0062]")),
    _Row("lipschitz-4", 5e7, _CAR, ("[0, 0.8672]", "[0, 0.8215]", "[0, 0.8034]")),
    _Row("lipschitz-4", 1e8, _CAR, ("[0, 0.7993]", "[0, 0.7503]", "[0, 0.7294]")),
    _Row("linear-paper", 6e4, {"": 0.0492}, ("up to 0.0722",)),
)


def paper_tables(*, full: bool = False, seed: int | None = None) -> list[JsonObject]:
    """Make the paper's Lipschitz estimates again.

    Args:
        full: Include the rows of more than 1e7 samples.
        seed: In place of the study's seed.

    Returns:
        A row each, with `study`, `samples`, `truth`, `estimate`, `range`, `holds` and what the paper `printed`.
    """
    rows = []
    for row in (row for row in _ROWS if full or row.samples <= _QUICK_SAMPLES):
        keys = {"samples": row.samples, "repeats": 20 if row.samples < _MANY_SAMPLES else 1 if row.truth is _CAR else 4}
        spec = spec_of(Study.load(example(row.study)).updated(lipschitz=keys))
        found = constant_of(spec, spec.seed(seed), Workers())
        for (axis, truth), printed in zip(row.truth.items(), row.printed, strict=True):
            value = found.estimate
            low, high = found.range
            if axis:
                factor = next(factor for factor in found.factors if factor["outputs"] == [axis])
                along = factor["inputs"].index(axis)
                value = factor["per_axis"][along]
                low, high = (math.inf if end is None else end for end in factor["per_axis_range"][along])
            about = {"study": f"{row.study} {axis}".strip(), "samples": int(row.samples), "truth": truth}
            ours = {"estimate": value, "range": [low, high], "holds": low <= truth <= high}
            rows.append(about | ours | {"printed": printed})
    return rows


def _methods_figure(study: Study, seed: int | None) -> Figure:
    grids = {width: study.updated(grid={"width": width}) for width in _WIDTHS}
    results = {(method, width): run(grids[width], method=method, seed=seed) for method in _METHODS for width in _WIDTHS}
    return of_methods(results)


def _strategies_figure(study: Study, width: float, seed: int | None) -> Figure:
    path = spec_of(study).properties[0].text.partition("=?")[2]
    both = study.updated(grid={"width": width}, property=[f"Pmin=?{path}", f"Pmax=?{path}"])
    return of_strategies(run(both, method="npe", seed=seed), f"Strategies from npe for{path}, width {width}")


def paper_figures(
    *, out: PathLike | None = None, printed: bool = False, seed: int | None = None, formats: Sequence[str] = ()
) -> dict[str, Figure]:
    """Draw the paper's figures again: three methods at two widths for both case studies, and the strategies.

    Args:
        out: A folder to save them in.
        printed: Take the paper's own variants of the methods, with 1e8 samples where its rule asks for up to 3e11.
        seed: In place of the study's seed.
        formats: "pdf" or "svg", for figures in those formats as well as PNG.

    Returns:
        Matplotlib figures, by name.
    """
    folder = None if out is None else Folder(Path(out), "paper", formats)
    studies = {name: Study.load(example(f"{name}-paper" if printed else name)) for name in ("linear", "switched")}
    if folder:
        stems = [*studies, *(f"strategies-{width}" for width in _WIDTHS)]
        folder.require_free(name for stem in stems for name in folder.figure_names(stem))
    if printed:
        affordable = {"error": None, "samples": {"npe": 2000, "empirical": 10**8}}
        studies = {name: study.updated(abstraction=affordable) for name, study in studies.items()}
    figures = {name: _methods_figure(study, seed) for name, study in studies.items()}
    figures |= {f"strategies-{width}": _strategies_figure(studies["switched"], width, seed) for width in _WIDTHS}
    if folder:
        with folder.writing() as staging:
            for name, figure in figures.items():
                folder.add_figure(staging, name, figure)
    return figures
