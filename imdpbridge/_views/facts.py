"""What all summaries share: a title over named facts."""

import textwrap
from collections.abc import Iterable

import numpy as np

from abstraction.grid import Grid, discrete_axes
from abstraction.guarantee import Guarantee, in_words
from imdpbridge._records import BoundsRecord
from imdpbridge._views.text import interval

LISTED_STATES = 12  # A summary with its table still fits one screen.
_LINE = 110  # Characters, for a terminal 120 wide.

Facts = list[tuple[str, str]]


def block(heading: str, facts: Iterable[tuple[str, str]]) -> str:
    lines = (
        textwrap.fill(text, _LINE, initial_indent=f"  {name:<11}", subsequent_indent=" " * 13) for name, text in facts
    )
    return "\n".join([heading, *lines])


def listed(name: str, texts: Iterable[str]) -> Facts:
    return [("" if number else name, text) for number, text in enumerate(texts)]


def answer_facts(bounds: BoundsRecord, unit: str) -> Facts:
    facts: Facts = []
    if bounds.verdict is not None:
        counts = ", ".join(f"{(bounds.verdict == word).sum():,} {word}" for word in ("yes", "no", "unknown"))
        facts.append(("Verdict", f"{counts}, of {len(bounds.verdict):,} {unit}"))
    undecided = bounds.upper > bounds.lower
    if undecided.any():
        rest = "" if undecided.all() else f"; the rest are {'exact' if bounds.reward else 'settled at 0 or 1'}"
        ranked = np.flatnonzero(undecided)[np.argsort(bounds.lower[undecided], kind="stable")]
        middle, lowest = ranked[len(ranked) // 2], ranked[np.argmin(bounds.upper[ranked])]
        typical = interval(bounds.lower[middle], bounds.upper[middle])
        facts.append(("Bounds", f"{typical} in the median one of {len(ranked):,} {unit}{rest}"))
        highest = np.flatnonzero(undecided)[np.argmax(bounds.lower[undecided])]
        for name, state in (("Highest", highest), ("Lowest", lowest)):
            if (bounds.lower[state], bounds.upper[state]) != (0, 1):
                facts.append((name, f"{interval(bounds.lower[state], bounds.upper[state])}, {_place(bounds, state)}"))
    elif bounds.reward:
        facts.append(("Bounds", f"exact, within {interval(bounds.lower.min(), bounds.upper.max())}"))
    else:
        facts.append(("Bounds", f"1 in {int(bounds.lower.sum()):,} of {len(undecided):,} {unit}, and 0 in the rest"))
    if (may := np.isinf(bounds.upper)).any():
        must = np.isposinf(bounds.lower).sum()
        facts.append(
            (
                "Infinite",
                f"in {must:,} of {len(may):,} {unit}"
                + f", and perhaps in {may.sum() - must:,} more" * bool(may.sum() - must),
            )
        )
    if (strategy := bounds.strategy) is not None:
        kind = "stationary" if strategy.stationary else f"for each of {strategy.steps} steps"
        facts.append(("Strategy", f"with a memory of {strategy.memories} states" if strategy.memories > 1 else kind))
    return facts


def span_in_words(grid: Grid, axis: int, place: int) -> str:
    """Of one cell along one axis."""
    if discrete := discrete_axes(grid).get(axis):
        return f"{grid.axes[axis]} = {discrete.labels[place]}"
    return f"{grid.axes[axis]} in [{grid.edges[axis][place]:g}, {grid.edges[axis][place + 1]:g}]"


def _place(bounds: BoundsRecord, state: int) -> str:
    grid = bounds.grid
    if grid is None or state >= grid.size:
        return f"in state {state}"
    places = enumerate(np.unravel_index(state, grid.shape))
    return "from " + ", ".join(span_in_words(grid, axis, int(place)) for axis, place in places)


def guarantee_facts(guarantee: Guarantee | None) -> Facts:
    return [("Guarantee", in_words(guarantee)), *listed("Assumes", guarantee.assumptions if guarantee else ())]


def checker_fact(bounds: BoundsRecord) -> tuple[str, str]:
    status = "" if bounds.certified else ", uncertified"
    return "Checker", f"{bounds.checker}{status} ({bounds.checker_reason})"


def title(bounds: BoundsRecord) -> str:
    return f"{bounds.name}: {bounds.property}" if bounds.name else bounds.property
