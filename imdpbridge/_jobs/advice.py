"""Advice that takes a whole result: on leaving the domain, on samples, on another method, and on a staged model."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from abstraction.discretise.abstraction import Abstraction, KernelSource
from abstraction.facts import Advice, Remedy
from abstraction.imdp.partition import Partition
from abstraction.runtime.arrays import Floats, spread_over
from abstraction.runtime.files import JsonObject
from checkers.logic.formula import LongRun, Property, Query, Span
from checkers.verifiers.starts import AtStarts
from checkers.verifiers.verifier import finer_grid, finer_lattice
from imdpbridge._records import ResultRecord, with_advice
from imdpbridge._study.study import Spec
from imdpbridge._views.text import interval

# Leaving the domain deserves a line from this share of the width, if it shows in the third digit.
_LARGE_SHARE, _NOTICEABLE_COST = 0.25, 1e-3
_NEAR_AN_END, _USUAL_CONFIDENCE = 0.02, 0.95
_CELLS_FOR_A_MEAN = 4096
# Storm checks a model of this size in seconds.
_COMFORTABLE_ENTRIES = 3_000_000
_REFINEMENTS = (2, 3, 4, 5, 6, 8, 10, 20)
_WIDE_MODEL = 0.1  # A narrower model already confirms the result to one digit.


def _unbounded_by_leaving(result: ResultRecord, partition: Partition, query: Query) -> Advice | None:
    """The advice on a reward with an infinite bound, if that is for what it may be beyond the domain."""
    beyond = None if query.reward is None else partition.reward_beyond(query.reward)
    if beyond is None or np.isfinite([result.lower, result.upper]).all():
        return None
    if query.is_total and partition.goes_on_outside:
        return Advice(Remedy.ENDLESS_OUTSIDE)
    if isinstance(query.path, Span | LongRun) and np.isinf(beyond).any():
        at_last_step = isinstance(query.path, Span) and query.path.at_last_step
        return Advice(Remedy.CAP_REWARD, 'edge = "clip"' if at_last_step else 'outside = "absorbing"')
    if query.is_until_goal and partition.goes_on_outside and beyond.least < 0:
        return Advice(Remedy.FLOOR_REWARD)
    return None


def _with_sentence_on_leaving(result: ResultRecord, advice: Advice, is_foremost: bool) -> ResultRecord:
    result = replace(result, width={**result.width, "leaving": str(advice)})
    return with_advice(result, advice) if is_foremost else result


def on_leaving(
    result: ResultRecord,
    partition: Partition,
    query: Query,
    cost_at: Callable[[Floats], Floats] | None,
    starts: Mapping[str, Floats],
) -> ResultRecord:
    """The result with a sentence on leaving the domain, if that is much of its width: at a start, if there are any.

    `cost_at` gives what leaving costs at some points.
    """
    if query.is_average and len(partition.borders.open_exits):
        return _with_sentence_on_leaving(result, Advice(Remedy.RUNS_MAY_LEAVE), True)
    if advice := _unbounded_by_leaving(result, partition, query):
        return _with_sentence_on_leaving(result, advice, True)
    cells = np.flatnonzero(result.upper > result.lower)
    if cost_at is None or not len(cells) or np.isinf(result.width["mean"]):
        return result
    if starts:
        widths = np.array([result.starts[name]["upper"] - result.starts[name]["lower"] for name in starts])
        costs = np.minimum(cost_at(partition.borders.edges.on_values(np.mean([*starts.values()], axis=2))), widths)
        cost, width = costs.max(), widths[costs.argmax()]
    else:
        cost = cost_at(partition.grid.centres[cells[spread_over(len(cells), _CELLS_FOR_A_MEAN)]]).mean()
        width = result.width["mean"] - result.width.get("variation", 0)
    scale = 1 if query.reward is None else np.abs([result.lower, result.upper]).mean()
    if cost < max(_LARGE_SHARE * width, _NOTICEABLE_COST * scale):
        return result
    if query.is_general_ltl and partition.goes_on_outside:  # A wider domain only puts off the leaving.
        return _with_sentence_on_leaving(result, Advice(Remedy.RUNS_MAY_LEAVE), cost > width / 2)
    other = 'outside = "absorbing" if runs stop' if partition.goes_on_outside else 'add & !"outside"'
    other = 'edge = "clip" if runs cannot leave' if isinstance(query.path, Span) and query.path.at_last_step else other
    return _with_sentence_on_leaving(result, Advice(Remedy.WIDER_DOMAIN, min(cost, width), other), cost > width / 2)


def on_sample_size(result: ResultRecord, gain: Callable[[float], Advice]) -> ResultRecord:
    """The result with the `gain` of more samples, from their share of the width, where they are what helps most."""
    first, *rest = result._advice
    if first.kind is not Remedy.MORE_SAMPLES or not result.width["sampling"]:
        return result
    return with_advice(result, first, gain(result.width["sampling"]), *rest)


def on_rare_events(result: ResultRecord, boxes: Mapping[str, Floats]) -> ResultRecord:
    """The result with advice by relative width, if a start is near 0 or 1 and lacks its digits."""
    lower, upper = np.reshape([[one["lower"], one["upper"]] for one in result.starts.values()], (-1, 2)).T
    is_box = np.array([np.ptp(boxes[name], axis=1).any() for name in result.starts], bool)
    starts, how, details = AtStarts(lower, upper, is_box, None), result.sharpening or {}, result.details
    if result.reward or not (is_open := starts.is_wide & (starts.distance <= _NEAR_AN_END)).any():
        return result
    if "samples" in details:
        samples = details["samples"] + how.get("steps", 0)
        least = -np.log1p(-details.get("confidence", _USUAL_CONFIDENCE)) / samples
        return with_advice(result, *result._advice, Advice(Remedy.LEAST_PROVABLE, least, samples))
    for at in np.flatnonzero(is_open & starts.is_rare & ~is_box)[:1]:
        end = int(lower[at] > 0.5)
        distance = interval(1 - upper[at], 1 - lower[at], 2) if end else interval(lower[at], upper[at], 2)
        wide = Advice(Remedy.RARE_AND_WIDE, list(result.starts)[at], end, distance)
        kept = [one for one in result._advice if one.kind is not Remedy.LITTLE_LEFT]
        if how.get("by") != "tails":
            return with_advice(result, *kept, wide, Advice(Remedy.RARE_ABSOLUTE))
        return with_advice(result, wide, *([Advice(Remedy.RARE_LATTICE)] if how["stopped"] == "budget" else kept))
    return result


def more_draws(sampling: float, samples: int | None) -> Advice:
    """The gain of four times that many `samples` of a simulator, or the method's default."""
    if samples:
        return Advice(Remedy.STATED_SAMPLES, 4 * samples, sampling, sampling / 2)
    return Advice(Remedy.FOURFOLD_SAMPLES, sampling, sampling / 2)


def beyond_sampling(spec: Spec, result: ResultRecord) -> Advice:
    """What would narrow the starts of a result, other than more samples."""
    assert result.grid is not None
    shares, has_boxes = result.width, any(np.ptp(box, axis=1).any() for box in spec.starts.values())
    if "lattice" not in shares:
        return finer_grid(Remedy.FINER_GRID_TOO, result.grid, shares["grid"])
    on_actions = finer_grid(Remedy.FINER_GRID_TOO, result.grid, shares["actions"])
    remedies = {
        finer_lattice(Remedy.FINER_LATTICE_TOO, spec.table.abstraction.budget, shares["lattice"]): shares["lattice"],
        Advice(Remedy.DIRECTION_TOO) if shares["spans_strategies"] else on_actions: shares["actions"],
        Advice(Remedy.WIDER_DOMAIN_TOO): shares.get("outside", 0.0),
        Advice(Remedy.SMALLER_START): shares["variation"] * has_boxes,
    }
    return max(remedies, key=remedies.__getitem__)


def on_staging(abstraction: Abstraction, formula: Property, result: ResultRecord) -> JsonObject:
    """Details on a staged model on a finer grid, if Storm or PRISM could confirm much more on it.

    The grid's lines stay, so that no region comes to cut a cell.
    """
    model, undecided = abstraction.model, result.upper > result.lower
    staged = abstraction.source.staged if isinstance(abstraction.source, KernelSource) else None
    if model is None or model.stages > 1 or staged is None or not undecided.any() or result.reward:
        return {}
    if formula.has_general_ltl or any(query.is_long_run for query in formula.queries):  # Neither tool takes it.
        return {}
    width = float((result.imdp_upper - result.imdp_lower)[undecided].mean())
    if width < _WIDE_MODEL or ("boxes" in (result.sharpening or {}) and width < 2 * result.width["mean"]):
        return {}
    sizes = {factor: int(staged.forecast(staged.first_order(factor))) for factor in _REFINEMENTS}
    factor = max((factor for factor in sizes if sizes[factor] <= max(_COMFORTABLE_ENTRIES, model.entries)), default=0)
    # Noise that is added in one stage costs about as much width as twice the cells gain.
    if factor < (2 if staged.is_by_axis else 4):
        return {}
    return {"staged": {"cells": np.multiply(staged.partition.grid.shape, factor).tolist(), "entries": sizes[factor]}}
