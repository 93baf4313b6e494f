"""One run of a sweep, as rows of its table."""

import os
from dataclasses import dataclass, field

import numpy as np

from abstraction.imdp import IMDP
from abstraction.runtime.errors import DEBUG_SETTING, InputError, explained
from abstraction.runtime.files import JsonObject
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import held_back
from checkers.settings import Settings
from imdpbridge._jobs.build import on_examined
from imdpbridge._jobs.run import answered
from imdpbridge._jobs.solving.solve import Job
from imdpbridge._jobs.sweep.plan import Combination, Run
from imdpbridge._records import ResultRecord, parts_of

UNIFORM = "(uniform)"
_ROUND_OFF = 1e-12  # Of a weighted mean over at most 1e7 cells, which is summed pairwise.


@dataclass(frozen=True)
class Outcome:
    """`rows` go by the number of the combination. The `model` is there only if it is to be exported."""

    rows: dict[int, list[JsonObject]]
    model: IMDP | None = None
    properties: list[str] = field(default_factory=list)

    @property
    def has_failed(self) -> bool:
        return any(row.get("error") for rows in self.rows.values() for row in rows)


def _from_anywhere(result: ResultRecord) -> JsonObject:
    """Bounds for a start that is drawn uniformly from the domain."""
    assert result.grid is not None
    sides = result.grid.highs - result.grid.lows
    volumes = np.where(sides > 0, sides, 1).prod(axis=1)
    ends = {}
    for name, end, outward in (("lower", result.lower, -1), ("upper", result.upper, 1)):
        mean = np.average(end, weights=volumes)
        margin = _ROUND_OFF * np.abs(end).max() if np.isfinite(mean) else 0
        ends[name] = float(np.clip(mean + outward * margin, end.min(), end.max()))
    return ends


def _rows(result: ResultRecord, warnings: list[str]) -> list[JsonObject]:
    shared: JsonObject = {
        "property": result.name or result.property,
        "guarantee": result.guarantee,
        "warnings": " ".join(warnings),
    }
    shared["samples"] = result.details.get("samples")
    starts: dict[str, JsonObject] = {name: dict(start) for name, start in result.starts.items()}
    return [
        shared
        | {"start": name, "lower": float(own["lower"]), "upper": float(own["upper"]), "verdict": own.get("verdict")}
        for name, own in (starts or {UNIFORM: _from_anywhere(result)}).items()
    ]


def outcomes_of(members: list[Combination], settings: Settings, keeps_model: bool, workers: Workers) -> list[Outcome]:
    """One, unless the run fails. Then each combination is tried alone, so that it does not cost the others."""
    run = Run.of(members)
    try:
        job = Job(run.spec, run.method, "auto", run.spec.seed(None), settings)
        with held_back() as warnings:
            record = on_examined(
                run.spec.system(), run.method, job.seed, lambda system: answered(job, system, workers, run.tested)
            )
    except Exception as error:
        if os.environ.get(DEBUG_SETTING) and not isinstance(error, InputError):
            raise
        if len(members) == 1 or len(run.spec.properties) == len(next(iter(run.answers.values()))):
            return [Outcome({number: [{"error": explained(error)}] for number in run.answers})]
        return [own for member in members for own in outcomes_of([member], settings, keeps_model, workers)]
    parts = [_rows(part, warnings) for part in parts_of(record)]
    rows = {number: [row for at in places for row in parts[at]] for number, places in run.answers.items()}
    return [Outcome(rows, record.model if keeps_model else None, [asked.source for asked in run.spec.properties])]
