"""Results as short texts."""

import math
import re
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

from abstraction.facts import GUARANTEES, SOUND, Guarantee, Sharpening, in_words
from abstraction.logs.log import describe
from abstraction.runtime.arrays import Column
from abstraction.runtime.files import JsonObject
from abstraction.space.grid import Grid, discrete_axes
from imdpbridge._records import (
    BoundsRecord,
    ComparisonRecord,
    FactorRecord,
    MappedRecord,
    ResultRecord,
    Width,
    columns_of,
    parts_of,
)
from imdpbridge._views.text import interval, table

_Facts = list[tuple[str, str]]
_MOST_STATES_LISTED = 12  # A summary with its table still fits one screen.
_LINE_LENGTH = 110  # Characters, for a terminal 120 wide.
_DIGITS = 8  # Enough to show the gap that the default precision leaves.
_MOST_INITIAL_LISTED = 3  # More would push the other facts out of sight.

_WIDEST_CHANCE_OF_LEAVING = 0.25
_WIDEST_AT_A_START = 0.25  # Beyond this, simulated runs say more than the bounds.
_STOPS = {
    "precision": "its share of the width was small",
    "stalled": "that no longer narrowed the bounds",
    "budget": "abstraction.budget was spent",
}
_TESTS = {
    "memory": "no memory",
    "drift": "no drift",
    "input": "no ignored input",
    "last steps": "no steps dropped by the state",
    "fit": "no detail too fine for the fit",
    "frequencies": "the log's frequencies",
    "held-out frequencies": "held-out frequencies",
}


def block(heading: str, facts: Iterable[tuple[str, str]]) -> str:
    lines = (
        textwrap.fill(text, _LINE_LENGTH, initial_indent=f"  {name:<11}", subsequent_indent=" " * 13)
        for name, text in facts
    )
    return "\n".join([heading, *lines])


def listed(name: str, texts: Iterable[str]) -> _Facts:
    return [("" if number else name, text) for number, text in enumerate(texts)]


def _tally(verdicts: Column) -> str:
    return ", ".join(f"{(verdicts == word).sum():,} {word}" for word in ("yes", "no", "unknown"))


def _spread_facts(bounds: BoundsRecord, unit: str) -> _Facts:
    """The typical bounds, and the highest and the lowest."""
    facts, undecided = [], bounds.upper > bounds.lower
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
    return facts


def _answer_facts(bounds: BoundsRecord, unit: str, with_spread: bool = True, with_strategy: bool = True) -> _Facts:
    facts: _Facts = []
    if bounds.verdict is not None:
        facts.append(("Verdict", f"{_tally(bounds.verdict)}, of {len(bounds.verdict):,} {unit}"))
    facts += _spread_facts(bounds, unit) if with_spread else []
    if (may := np.isinf(bounds.upper)).any():
        must = np.isposinf(bounds.lower).sum()
        perhaps = f", and perhaps in {may.sum() - must:,} more" * bool(may.sum() - must)
        facts.append(("Infinite", f"in {must:,} of {len(may):,} {unit}{perhaps}"))
    if with_strategy and (strategy := bounds.strategy) is not None:
        kind = "stationary" if strategy.stationary else f"for each of {strategy.steps} steps"
        facts.append(("Strategy", f"with a memory of {strategy.memories} states" if strategy.memories > 1 else kind))
    return facts


def span_in_words(grid: Grid, axis: int, place: int) -> str:
    """The span of one cell along one axis, in words."""
    if discrete := discrete_axes(grid).get(axis):
        return f"{grid.axes[axis]} = {discrete.labels[place]}"
    return f"{grid.axes[axis]} in [{grid.edges[axis][place]:g}, {grid.edges[axis][place + 1]:g}]"


def _place(bounds: BoundsRecord, state: int) -> str:
    grid = bounds.grid
    if grid is None or state >= grid.size:
        return f"in state {state}"
    places = enumerate(np.unravel_index(state, grid.shape))
    return "from " + ", ".join(span_in_words(grid, axis, int(place)) for axis, place in places)


def _stated_guarantee(guarantee: Guarantee | None) -> _Facts:
    return [("Guarantee", in_words(guarantee)), *listed("Assumes", guarantee.assumptions if guarantee else ())]


def _checker_fact(bounds: BoundsRecord) -> tuple[str, str]:
    status = "" if bounds.certified else ", uncertified"
    return "Checker", f"{bounds.checker}{status} ({bounds.checker_reason})"


def title(bounds: BoundsRecord) -> str:
    return f"{bounds.name}: {bounds.property}" if bounds.name else bounds.property


def _value(bounds: BoundsRecord, state: int) -> str:
    ends = interval(bounds.lower[state], bounds.upper[state], _DIGITS)
    if bounds.verdict is None:
        return ends
    is_truth = {bounds.lower[state], bounds.upper[state]} <= {0, 1} and not bounds.reward
    return str(bounds.verdict[state]) + ("" if is_truth else f", with {ends}")


def _initial_facts(bounds: BoundsRecord) -> _Facts:
    states = list(bounds.initial)
    if len(states) <= _MOST_INITIAL_LISTED:
        return listed("Initial", (f"{_value(bounds, state)}, in state {state}" for state in states))
    if bounds.verdict is not None:
        return [("Initial", f"{_tally(bounds.verdict[states])}, of {len(states):,} initial states")]
    enclosure = interval(bounds.lower[states].min(), bounds.upper[states].max(), _DIGITS)
    return [("Initial", f"within {enclosure} in all {len(states):,} initial states")]


def _answer(bounds: BoundsRecord) -> str:
    closing = [*(_stated_guarantee(bounds._guarantee) if bounds.grid else []), _checker_fact(bounds)]
    if re.match(r"filter\s*\(", bounds.property):  # Every state has the same value.
        return block(title(bounds), [("Filter", _value(bounds, 0)), *closing])
    facts = block(title(bounds), [*_initial_facts(bounds), *_answer_facts(bounds, "states"), *closing])
    if len(bounds.lower) > _MOST_STATES_LISTED:
        return facts
    words = {name: column for name, column in columns_of(bounds).items() if name in ("action", "verdict")}
    rows = [
        [state, interval(low, high, _DIGITS), *(column[state] for column in words.values())]
        for state, (low, high) in enumerate(zip(bounds.lower, bounds.upper, strict=True))
    ]
    return facts + "\n" + table([["state", "bounds", *words], *rows])


def of_bounds(bounds: BoundsRecord) -> str:
    left = [block(str(one["text"]), [("Left", f"{one['reason']} ({one['place']})")]) for one in bounds.left]
    return "\n\n".join([*map(_answer, parts_of(bounds)), *left])


def of_mapped(mapped: MappedRecord) -> str:
    columns = table([[name, mapped.titles.get(name, "")] for name in mapped.columns])
    return block(columns, _stated_guarantee(mapped._guarantee) if mapped.grid else [])


def _start_facts(result: ResultRecord, with_evidence: bool = True) -> _Facts:
    answers = []
    for name, start in result.starts.items():
        verdict = f"{start['verdict']}, with " if "verdict" in start else ""
        bounds, seen = interval(start["lower"], start["upper"], 4), start.get("simulated")
        answers.append(f"{name}: {verdict}{bounds}")
        width = start["upper"] - start["lower"]
        if seen and not result.reward and width > max(_WIDEST_AT_A_START, 2 * (seen["upper"] - seen["lower"])):
            whose = "the strategy achieves" if result.strategy else "the probability is in"
            shown = f"{whose} {interval(seen['lower'], seen['upper'], 4)} by simulation alone, in {seen['runs']:,} runs"
            answers[-1] = f"{name}: {verdict}{shown}; the bounds are {bounds}"
        elif seen and with_evidence:
            answers[-1] += f"; {seen['runs']:,} simulated runs give {interval(seen['lower'], seen['upper'], 4)}"
        if with_evidence and (logged := start.get("observed")):
            frequency = f"gives {interval(logged['lower'], logged['upper'], 2)} in {logged['runs']:,} runs"
            answers[-1] += f"; the log {frequency if logged['runs'] else 'has no run'} from near there"
    return listed("From", answers)


def _almost_sure_facts(result: ResultRecord) -> _Facts:
    if not (share := result.width.get("almost_sure")):
        return []
    heading = "Proven" if result.guarantee == SOUND else "Found"
    return [(heading, f"the probability is exactly 1 on at least {math.floor(1000 * share) / 10:g}% of the domain")]


def _history_facts(history: JsonObject | None) -> _Facts:
    if not history:
        return []
    meaning = "the bounds are given the present reading, averaged over the pasts that the log shows"
    return [("Memory", f"{meaning}. No interval MDP of these axes holds the memory")]


def _shares(width: Width, rest: str) -> str:
    if "lattice" not in width:
        other = "the grid and the choice of actions" if width["spans_strategies"] else "the grid"
        return f"{width['sampling']:.2g} from sampling and {width['grid']:.2g} from {other}"
    shares = {
        "the truth's own variation over a cell": width["variation"],
        "sampling": width["sampling"],
        "the choice of actions" if width["spans_strategies"] else "one action for each cell": width["actions"],
        "runs that leave the domain": width.get("outside", 0),
        rest: width["lattice"],
    }
    return ", ".join(f"{share:.2g} from {source}" for source, share in shares.items() if share > 1e-12) or "nothing"


def _leaving_facts(result: ResultRecord) -> _Facts:
    """The chance of leaving, if the model knows it well enough. With no step bound, every run may leave at last."""
    low, high = float(np.median(result.leave_lower)), float(np.median(result.leave_upper))
    if not high - low < _WIDEST_CHANCE_OF_LEAVING or result.leave_lower.min() > 0.999:
        return []
    return [("Leaving", f"the median chance of leaving the domain within the horizon is in {interval(low, high, 2)}")]


def _sharpening_facts(how: Sharpening | None) -> _Facts:
    if not how or "boxes" not in how:
        return [("Sharpened", f"no: {how['reason']}")] if how else []
    boxes = " x ".join(map(str, how["boxes"]))
    if how.get("by") == "runs":
        counts = f"{how.get('runs'):,} whole runs of {how.get('steps'):,} steps in all"
        return [("Sharpened", f"by {counts}, from the centres of {boxes} boxes")]
    if how.get("by") == "simulation":
        return [("Sharpened", f"by {how.get('runs'):,} simulated runs of the log's fit, onto {boxes} boxes")]
    if factors := how.get("factors"):
        return [("Sharpened", f"by small problems, on {'; '.join(', '.join(axes) for axes in factors)}")]
    ways = {"planes": "by planes, ", "axes": "one axis at a time, ", "tails": "with relative errors, "}
    way = ways.get(how.get("by", ""), "")
    return [("Sharpened", f"{way}on a lattice of {boxes} boxes, refined until {_STOPS[how['stopped']]}")]


def _staging_facts(advice: JsonObject | None) -> _Facts:
    if not advice:
        return []
    entries = float(f"{advice['entries']:.2g}")
    how = f'with abstraction.form = "staged" and abstraction.entries = {entries:.0f}'
    return [("Export", f"Storm and PRISM would confirm much more by imdpbridge confirm, or {how}")]


def _log_facts(reading: JsonObject | None) -> _Facts:
    if not reading:
        return []
    verdicts = {
        word: ", ".join(_TESTS[test] for test, passed in reading["tests"].items() if passed is outcome)
        for word, outcome in (("failed", False), ("passed", True))
    }
    tested = "; ".join(f"{word}: {tests}" for word, tests in verdicts.items() if tests)
    return [("Log", describe(reading)), ("Tested", tested or "nothing, as the log is too short")]


def _simulation_facts(test: JsonObject | None) -> _Facts:
    if not test:
        return []
    outcome = "passed" if test["passed"] else "failed"
    return [("Tested", f"{outcome}: {test['runs']:,} fresh runs from across the domain")]


def _guarantee_fact(result: ResultRecord) -> tuple[str, str]:
    details, guarantee = result.details, result.guarantee
    level = f" at {details['confidence']:g}" if "confidence" in details and guarantee != "estimate" else ""
    return "Guarantee", f"{guarantee}{level}: {GUARANTEES[guarantee]}"


def _advice_facts(result: ResultRecord) -> _Facts:
    """What the samples that were tried gave, and what would narrow the bounds."""
    facts, width = [], result.width
    if search := result.details.get("sample_sizes"):
        tried = ", ".join(f"{one['width']:.2g} from {one['samples']:,}" for one in search["tried"])
        facts.append(("Samples", f"for a width of {search['width']:g} at the starts, it found {tried}"))
    if width.get("leaving", width["advice"]) != width["advice"]:
        facts.append(("Outside", width["leaving"]))
    return [*facts, ("Refine", width["advice"])]


def _model_fact(result: ResultRecord) -> tuple[str, str]:
    assert result.grid is not None
    details, model = result.details, result.model
    source = f"{details['samples']:,} samples of the {details['source']}" if "samples" in details else "known dynamics"
    size = f"; {model.entries:,} entries" + f" in {model.stages} stages" * (model.stages > 1) if model else ""
    return "Model", f"method {result.method} on {' x '.join(map(str, result.grid.shape))} cells, from {source}{size}"


def answer_facts(result: ResultRecord) -> _Facts:
    return [*_start_facts(result), *_almost_sure_facts(result), *_answer_facts(result, "cells")]


def supporting_facts(result: ResultRecord) -> _Facts:
    """The guarantee, what it rests on, and how the bounds were found."""
    width, details = result.width, result.details
    rest = "taking the axes apart" if "factors" in (result.sharpening or {}) else "the lattice"
    return [
        _guarantee_fact(result),
        *_history_facts(details.get("history")),
        *listed("Assumes", result.assumptions),
        *_log_facts(details.get("log")),
        *_simulation_facts(details.get("simulation")),
        ("Width", f"mean {width['mean']:.2g}, of which {_shares(width, rest)}; largest {width['largest']:.2g}"),
        *_advice_facts(result),
        *_leaving_facts(result),
        *_sharpening_facts(result.sharpening),
        _model_fact(result),
        *_staging_facts(details.get("staged")),
        _checker_fact(result),
    ]


def of_result(result: ResultRecord) -> str:
    return "\n\n".join(block(title(part), answer_facts(part) + supporting_facts(part)) for part in parts_of(result))


def at_a_glance(result: ResultRecord) -> str:
    """The answer, its guarantee, and any warning."""
    blocks = []
    for part in parts_of(result):
        facts = _start_facts(part, with_evidence=False) + _almost_sure_facts(part)
        facts += _answer_facts(part, "cells", with_spread=not part.starts, with_strategy=False)
        facts += [_guarantee_fact(part), *_history_facts(part.details.get("history"))]
        facts += listed("Warning", result.warnings if part is result else ())
        facts += listed("Assumes", part.assumptions if part.guarantee == "confidence" and part is result else ())
        blocks.append(block(title(part), [*facts, *_advice_facts(part), _model_fact(part)]))
    return "\n\n".join(blocks) + "\n--verbose adds the assumptions, and where the width comes from."


def of_lipschitz(
    estimate: float,
    whole_range: tuple[float, float],
    factors: Sequence[FactorRecord],
    variations: Sequence[tuple[str, float, float, float]],
    assumptions: Sequence[str],
) -> str:
    """A Lipschitz estimate as text. `variations` has each axis's name, estimate, and ends of the range."""
    rows: list[list[object]] = [["action", "density of", "along", "estimate", "range", "samples"]]
    for factor in factors:
        samples = f"{factor['samples']:,} x {factor['repeats']}"
        by_axis = zip(factor["inputs"], factor["per_axis"], factor["per_axis_range"], strict=True)
        for axis, value, (low, high) in by_axis:
            ends = interval(low or 0, math.inf if high is None else high)
            rows.append([factor["action"], ", ".join(factor["outputs"]), axis, f"{value:.4g}", ends, samples])
    heading = f"Lipschitz constant {estimate:.4g}, with the asymptotic range {interval(*whole_range)}"
    listing = table([row[rows[1][0] is None :] for row in rows])
    along = (f"along {axis}: {value:.3g}, in {interval(low, high)}" for axis, value, low, high in variations)
    return block(f"{heading}\n{listing}", [*listed("Variation", along), *listed("Assumes", assumptions)])


def comparison_verdict(comparison: ComparisonRecord) -> str:
    return "no guarantee is contradicted, and no checkers or lattices disagree" if comparison.ok else "FAILED"


def of_comparison(comparison: ComparisonRecord) -> str:
    rows: list[list[object]] = [
        ["method", "guarantee", "mean width", "largest", "from model", "contradicted", "other checkers"]
    ]
    notes = [("Skipped", f"{method}: {reason}") for method, reason in comparison.skipped.items()]
    for method, about in comparison.methods.items():
        checkers = ", ".join(
            f"{name} skipped"
            if "skipped" in c
            else f"{name} {c['disagreement']:.0e}{'' if c['agrees'] else ' DISAGREES'}"
            for name, c in about["checkers"].items()
        )
        numbers = [
            "" if value is None else f"{value:.2g}"
            for value in (about["mean_width"], about["largest_width"], about["distance_from_model"])
        ]
        wrong = about["contradictions"]
        rows.append(
            [method, about["guarantee"], *numbers, f"{len(wrong)} of {about['cells_tested']} cells", checkers or "none"]
        )
        cells = [
            f"state {c['state']}: {interval(c['lower'], c['upper'])}, observed {interval(c['low'], c['high'])}"
            for c in wrong
        ]
        unlisted = len(cells) - _MOST_STATES_LISTED
        more = [f"and {unlisted} more, which --json and --out list"] * (unlisted > 0)
        apart = about.get("cells_apart_from_imdp")
        more += [f"in {apart} cells its bounds DISAGREE with those of its interval MDP"] * bool(apart)
        notes += listed(method, cells[:_MOST_STATES_LISTED] + more)
    notes.append(("Result", f"against the {comparison.evidence}: {comparison_verdict(comparison)}"))
    return block(f"{comparison.property}\n{table(rows)}", notes)
