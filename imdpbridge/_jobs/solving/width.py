"""Where the width of a result comes from, and what would narrow it."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, cast

import numpy as np

from abstraction.discretise.abstraction import Abstraction
from abstraction.imdp.partition import Partition
from abstraction.runtime.arrays import Floats, spread_over
from abstraction.space.grid import Grid, discrete_axes
from checkers.logic.formula import Property, Query, Span, queries_in
from imdpbridge._records import ResultRecord, Width
from imdpbridge._study.schema import MAX_BUDGET
from imdpbridge._study.spec import Spec

if TYPE_CHECKING:
    from checkers.verifiers.lattice.evaluate import Sharpened


_NEGLIGIBLE = 1e-9  # A width of round-off alone.
_NOTHING_LEFT = "There is nothing left to narrow."
_MORE_SAMPLES = "More samples would help most."
_BUDGET_FOR_A_LEVEL = 8  # About what a finer lattice takes more.
# Leaving the domain is worth a line from this share of the width, if it shows in the third digit.
_LARGE_SHARE, _NOTICEABLE = 0.25, 1e-3
_CELLS_FOR_A_MEAN = 4096
_USEFUL = 0.05  # A share of sampling below which a longer log would not change what anyone concludes.


def _spans_strategies(partition: Partition, asked: Property) -> bool:
    return len(partition.actions) > 1 and any(query.direction is None for query in queries_in(asked.formula))


def _finer_grid(grid: Grid, share: float) -> str:
    """Its part of the width is about in proportion to a cell's side."""
    cells = " x ".join(str(2 * count) for axis, count in enumerate(grid.shape) if axis not in discrete_axes(grid))
    return f"{cells} cells would about halve its share of {share:.2g}."


def _within_cells(variation: float, at_a_point: float, has_points: bool) -> dict[str, float]:
    """It is no part of the width at a point, so it does not count for a study that names one."""
    advice = (
        f"The truth itself varies by {variation:.2g} within a cell: name points under [starts], where the width is "
        f"about {at_a_point:.2g}, or use a finer grid."
    )
    return {} if has_points else {advice: variation}


def _more_budget(budget: float, share: float) -> str:
    more = min(_BUDGET_FOR_A_LEVEL * budget, MAX_BUDGET)
    return f"raise abstraction.budget from {budget:g} to {more:g}, for its share of {share:.2g}."


def _first_advice(built: Abstraction, widths: Floats) -> str | None:
    """What comes before any refinement."""
    if widths.max() < _NEGLIGIBLE:
        return _NOTHING_LEFT
    if built.without_data is not None and widths @ (built.without_data.sum(axis=1) > 0) > widths.sum() / 2 > 0:
        return "Most of it is in cells with no data: log more there, or shrink the domain."
    if built.guarantee == "estimate" and built.bootstrap is built.without_sampling_error is None:
        return "Sampling error is not included. Turn the bootstrap on before refining anything."
    return None


def of_model(built: Abstraction, asked: Property, widths: Floats, without_sampling: Floats) -> Width:
    """From each cell's width, and what it would be with no sampling error."""
    undecided, spans = widths > 0, _spans_strategies(built.partition, asked)
    if np.isinf(widths).any():
        advice = (
            "An upper bound is infinite where the goal may be missed. Ask for a goal that every run meets, or C<=k."
        )
        return Width(mean=np.inf, largest=np.inf, sampling=0.0, grid=np.inf, spans_strategies=spans, advice=advice)
    mean = float(widths[undecided].mean()) if undecided.any() else 0.0
    grid = min(float(without_sampling[undecided].mean()), mean) if undecided.any() else 0.0
    finer = f"A finer grid would help most. {_finer_grid(built.partition.grid, grid)}"
    advice = _first_advice(built, widths) or (_MORE_SAMPLES if mean - grid > grid else finer)
    if spans:
        advice += " Pmax or Pmin would take out the spread between strategies."
    return Width(
        mean=mean, largest=float(widths.max()), sampling=mean - grid, grid=grid, spans_strategies=spans, advice=advice
    )


def of_runs(built: Abstraction, asked: Property, widths: Floats, sampling: Floats) -> Width:
    """From each cell's width, and the part of it that the intervals of whole runs add."""
    assert built.whole_runs is not None
    steps = built.whole_runs.steps
    advice = f"More whole runs would help most: raise abstraction.run_steps from {steps:,} to {4 * steps:,}."
    if built.whole_runs.continuity.variations is None:
        advice += " Stating lipschitz.variation may help more."
    if len(built.partition.actions) > 1:
        advice += " They bound the strategy's own end. The other is the interval MDP's, which a finer grid narrows."
    shares = of_model(built, asked, widths, np.maximum(widths - sampling, 0))
    return {**shares, "advice": _first_advice(built, widths) or advice}


def of_lattice(
    built: Abstraction, asked: Property, found: "Sharpened", stopped: str, budget: float, has_points: bool
) -> Width:
    widths, spans, shares = (
        found.answer.upper - found.answer.lower,
        _spans_strategies(built.partition, asked),
        found.shares,
    )
    if np.isinf(widths).any():
        return of_model(built, asked, widths, widths)
    refine = f"A finer lattice would help most: {_more_budget(budget, shares.lattice)} {built.hint}".strip()
    if stopped == "precision":
        refine = f"Little is left to narrow: the width at a point is about {shares.at_a_point:.2g}."
    elif stopped == "stalled":
        cause = (
            "the fit. More samples would help most" if built.is_estimate else "an inner P operator. Try a finer grid"
        )
        cause = "the samples. More of them would help most" if built.additive else cause
        cause = "the ranges of the constants. Narrower ones would help most" if built.has_ranges else cause
        refine = (
            f"A finer lattice gains no more, so the {shares.lattice:.2g} that is put down to it comes from {cause}."
        )
    remedies = {
        _MORE_SAMPLES: shares.sampling,
        **_within_cells(shares.variation, shares.at_a_point, has_points),
        refine: shares.lattice,
        f"Pmax or Pmin would take out the spread between strategies, which is {shares.actions:.2g}."
        if spans
        else "A finer grid would help most, as the strategy has one action for each cell. "
        + _finer_grid(built.partition.grid, shares.actions): shares.actions,
    }
    width = Width(
        mean=shares.total,
        largest=float(widths.max()),
        sampling=shares.sampling,
        grid=shares.total - shares.sampling,
        spans_strategies=spans,
        advice=_first_advice(built, widths) or max(remedies, key=remedies.__getitem__),
        lattice=shares.lattice,
        variation=shares.variation,
        actions=shares.actions,
    )
    return {**width, "outside": shares.outside} if built.partition.outside_unknown or shares.outside else width


def _unbounded_by_leaving(result: ResultRecord, partition: Partition, query: Query) -> str | None:
    """Why a reward has an infinite end, and the remedies, if that is for what it may be beyond the domain."""
    beyond = None if query.reward is None else partition.reward_beyond(query.reward)
    if beyond is None or np.isfinite([result.lower, result.upper]).all():
        return None
    if query.is_total and partition.goes_on_outside:
        return 'A run may earn without end beyond the domain: set outside = "absorbing" if it stops there.'
    if isinstance(query.path, Span) and np.isinf(beyond).any():
        other = 'edge = "clip"' if query.path.at_last_step else 'outside = "absorbing"'
        return f"The reward is unbounded beyond the domain: cap it by min or max, or set {other}."
    if query.is_until_goal and partition.goes_on_outside and beyond.least < 0:
        return "The reward may be negative beyond the domain: write it as max(0, ...) for a lower bound."
    return None


def with_leaving(
    result: ResultRecord,
    partition: Partition,
    query: Query,
    cost_at: Callable[[Floats], Floats] | None,
    starts: Mapping[str, Floats],
) -> Width:
    """A result's width, with a sentence on leaving the domain if that is much of it: at a start, if there are any.

    `cost_at` gives what leaving costs at some points.
    """
    shares, at_last_step = result.width, isinstance(query.path, Span) and query.path.at_last_step
    if sentence := _unbounded_by_leaving(result, partition, query):
        return {**shares, "advice": sentence, "leaving": sentence}
    cells = np.flatnonzero(result.upper > result.lower)
    if cost_at is None or not len(cells) or np.isinf(shares["mean"]):
        return shares
    if starts:
        widths = np.array([result.starts[name]["upper"] - result.starts[name]["lower"] for name in starts])
        costs = np.minimum(cost_at(partition.borders.edges.on_values(np.mean([*starts.values()], axis=2))), widths)
        cost, width = costs.max(), widths[costs.argmax()]
    else:
        cost = cost_at(partition.grid.centres[cells[spread_over(len(cells), _CELLS_FOR_A_MEAN)]]).mean()
        width = shares["mean"] - shares.get("variation", 0)
    scale = 1 if query.reward is None else np.abs([result.lower, result.upper]).mean()
    if cost < max(_LARGE_SHARE * width, _NOTICEABLE * scale):
        return shares
    other = 'outside = "absorbing" if runs stop' if partition.goes_on_outside else 'add & !"outside"'
    other = 'edge = "clip" if runs cannot leave' if at_last_step else other
    sentence = f"Leaving the domain costs {min(cost, width):.2g}: use a wider domain, or {other}."
    return {**shares, "advice": sentence if cost > width / 2 else shares["advice"], "leaving": sentence}


def of_product(
    built: Abstraction, asked: Property, widths: Floats, gap: float, sampling: float, has_points: bool
) -> Width:
    """From each cell's width, the mean `gap` at a point, and the share of `sampling` in that."""
    shares = of_model(built, asked, widths, widths)
    gap = min(gap, shares["mean"])
    sampling, variation = min(sampling, gap), shares["mean"] - gap
    remedies = {
        _MORE_SAMPLES: sampling,
        **_within_cells(variation, gap, has_points),
        f"Taking the other axes at their worst costs {gap - sampling:.2g}, so a smaller domain would help most.": gap
        - sampling,
    }
    advice = _NOTHING_LEFT if widths.max() < _NEGLIGIBLE else max(remedies, key=remedies.__getitem__)
    parts = {"sampling": sampling, "grid": shares["mean"] - sampling, "variation": variation, "lattice": gap - sampling}
    return cast(Width, {**shares, **parts, "actions": 0.0, "advice": advice})


def _longer_log(sampling: float, transitions: int) -> str:
    """The error of sampling falls as the root of the log's length."""
    goal = min(sampling / 2, max(_USEFUL, sampling / 4))
    needed = float(f"{transitions * (sampling / goal) ** 2:.1g}")
    longer = f"A log of about {needed:,.0f} transitions, in place of {transitions:,},"
    return f"{longer} would take its share from {sampling:.2g} to {goal:.2g}."


def for_log(shares: Width, transitions: int) -> Width:
    """With how much more data it would take, where that is what helps."""
    if not shares["advice"].startswith(_MORE_SAMPLES) or not shares["sampling"]:
        return shares
    advice = shares["advice"].replace(_MORE_SAMPLES, f"{_MORE_SAMPLES} {_longer_log(shares['sampling'], transitions)}")
    return {**shares, "advice": advice}


def for_simulator(shares: Width, samples: int | None) -> Width:
    """The same for that many `samples`, or the method's default."""
    if not shares["advice"].startswith(_MORE_SAMPLES) or not shares["sampling"]:
        return shares
    more = f"abstraction.samples = {4 * samples:,}" if samples else "Four times as many"
    gain = f"{more} would take their share from {shares['sampling']:.2g} to {shares['sampling'] / 2:.2g} at best."
    return {**shares, "advice": shares["advice"].replace(_MORE_SAMPLES, f"{_MORE_SAMPLES} {gain}")}


def beyond_sampling(spec: Spec, result: ResultRecord) -> str:
    """What would narrow the starts of a result, other than more samples."""
    assert result.grid is not None
    shares, has_boxes = result.width, any(np.ptp(box, axis=1).any() for box in spec.starts.values())
    if "lattice" not in shares:
        return f"A finer grid would help. {_finer_grid(result.grid, shares['grid'])}"
    by_actions = f"A finer grid would help. {_finer_grid(result.grid, shares['actions'])}"
    remedies = {
        f"A finer lattice would help: {_more_budget(spec.table.abstraction.budget, shares['lattice'])}": shares[
            "lattice"
        ],
        "Pmax or Pmin would help." if shares["spans_strategies"] else by_actions: shares["actions"],
        'A wider domain would help, or outside = "absorbing".': shares.get("outside", 0.0),
        "The truth varies within a start that is a box, so a smaller one would help.": shares["variation"] * has_boxes,
    }
    return max(remedies, key=remedies.__getitem__)


def of_history(
    partition: Partition,
    asked: Property,
    widths: Floats,
    sampling: Floats,
    at_readings: Floats,
    transitions: int,
    has_starts: bool,
) -> Width:
    """From each cell's width and the band's share of it. The advice goes by the same two rows at the log's readings."""
    is_open, spans, advice = widths > 0, _spans_strategies(partition, asked), _NOTHING_LEFT
    mean, share = (float(own[is_open].mean()) if is_open.any() else 0.0 for own in (widths, sampling))
    if at_readings.size:
        usual, by_sampling = at_readings.mean(axis=1)
        advice = f"At the log's own readings the mean width is {usual:.2g}. "
        if by_sampling > usual / 2:
            advice += f"There sampling is most of it. {_longer_log(by_sampling, transitions)}"
        elif spans:
            advice += "Pmax or Pmin would take out the spread between strategies."
        elif len(partition.actions) > 1:
            advice += "Much of it may be what a controller could gain by knowing more than the present cell."
        elif not has_starts:
            advice += "Points named under [starts] get runs of their own, and so narrower bounds."
    elif is_open.any():
        advice = "The log has no reading where the property is undecided."
    return Width(
        mean=mean,
        largest=float(widths.max()),
        sampling=share,
        grid=mean - share,
        spans_strategies=spans,
        advice=advice.strip(),
    )
