"""Bounds and results as JSON, and back."""

from pathlib import Path
from typing import Any

import numpy as np

from abstraction.imdp import IMDP
from abstraction.runtime.arrays import Column
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import JsonObject, finite_json
from checkers.strategy import Strategy, numbered_actions, tracker_of
from exporters.grid_file import describe_geometry, describe_guarantee, has_modes, parse_geometry
from imdpbridge._records import (
    GUARANTEES,
    MODEL_COLUMNS,
    BoundsRecord,
    ResultRecord,
    columns_of,
    parts_of,
    paths_of,
    with_paths,
    worth_of,
)

FORMAT = "imdpbridge-result"
# Version 2 may have no model, or a staged one. Version 3 may have rewards, discrete axes, or a strategy with a
# memory. The oldest version that can hold a result is written.
VERSION = 3
_RUN_FIELDS = ("method", "seed", "details", "settings", "versions", "timings")


def _listed(column: Column) -> list[object]:
    """JSON has null for a number that is missing, and "inf" for an infinite one."""
    if column.dtype.kind == "f" and np.isnan(column).any():
        return [None] * len(column)
    return list(
        finite_json(column.tolist()) if column.dtype.kind == "f" and np.isinf(column).any() else column.tolist()
    )


def _with_infinities(content: JsonObject) -> Any:
    return {
        key: _with_infinities(one) if isinstance(one, dict) else float(one) if one in ("inf", "-inf") else one
        for key, one in content.items()
    }


def _answer(bounds: BoundsRecord) -> JsonObject:
    answer: JsonObject = {}
    if isinstance(bounds, ResultRecord):
        answer |= {
            "guarantee": bounds.guarantee,
            "assumptions": list(bounds.assumptions),
            "width": finite_json(bounds.width),
        }
        answer["leaving"] = _listed(np.array([bounds.leave_lower.min(), bounds.leave_upper.max()]))
        answer |= {"starts": finite_json(bounds.starts), "sharpening": bounds.sharpening}
        answer |= {"runs": finite_json([path.tolist() for path in paths])} if (paths := paths_of(bounds)) else {}
    elif bounds.grid is not None:
        answer |= describe_guarantee(worth_of(bounds))
    answer |= {key: getattr(bounds, key) for key in ("property", "name", "certified", "converged")}
    answer |= {"reward": bounds.reward} if bounds.reward else {}
    answer |= {key: _listed(column) for key, column in columns_of(bounds).items() if key != "action"}
    if (strategy := bounds.strategy) is not None:
        names, numbers = numbered_actions(strategy)
        answer["strategy"] = {
            "stationary": strategy.stationary,
            "actions": np.array(names)[numbers].tolist(),
            "choices": strategy.choices.tolist(),
        } | ({"memory": tracker.described()} if (tracker := tracker_of(strategy)) else {})
    return answer


def _answers(bounds: BoundsRecord) -> JsonObject:
    further = {"further": [_answer(other) for other in bounds.further]} if bounds.further else {}
    return _answer(bounds) | further


def _checking(bounds: BoundsRecord) -> JsonObject:
    return {"checker": bounds.checker, "checker_reason": bounds.checker_reason, "warnings": list(bounds.warnings)}


def bounds_json(bounds: BoundsRecord) -> JsonObject:
    return _checking(bounds) | _answers(bounds)


def result_json(result: ResultRecord, study_text: str | None) -> JsonObject:
    is_newest = any(part.reward or (part.strategy and tracker_of(part.strategy)) for part in parts_of(result))
    version = VERSION if is_newest or has_modes(result.grid) else 1 if result.model and result.model.stages == 1 else 2
    content = {"format": FORMAT, "version": version} | _checking(result)
    content |= {key: getattr(result, key) for key in _RUN_FIELDS}
    return content | describe_geometry(result.grid, result.regions) | {"study": study_text} | _answers(result)


def result_part(shared: JsonObject, own: JsonObject, model: IMDP | None, strategy_file: Path) -> ResultRecord:
    """One property's result. `shared` is the whole file, and `own` the part of it that is about this property."""
    grid, regions = parse_geometry(shared)
    columns: JsonObject = {key: np.array(own[key], dtype=np.float64) for key in ("lower", "upper", *MODEL_COLUMNS)}
    if (
        grid is None
        or any(column.shape != (grid.size,) for column in columns.values())
        or own["guarantee"] not in GUARANTEES
    ):
        raise InputError("its values do not fit its grid, or its guarantee is unknown.")
    part = ResultRecord(
        **columns,
        **{key: own[key] for key in ("property", "name", "certified", "converged", "guarantee")},
        width=_with_infinities(own["width"]),
        reward=own.get("reward"),
        **{key: shared[key] for key in ("checker", "checker_reason", *_RUN_FIELDS)},
        verdict=np.array(own["verdict"], dtype=str).reshape(grid.size) if "verdict" in own else None,
        strategy=Strategy.load(strategy_file) if "strategy" in own else None,
        assumptions=tuple(own["assumptions"]),
        grid=grid,
        regions=regions,
        model=model,
        starts=_with_infinities(own.get("starts", {})),
        sharpening=own.get("sharpening"),
    )
    return with_paths(part, (np.array(path, np.float64).reshape(-1, len(grid.axes)) for path in own.get("runs", ())))
