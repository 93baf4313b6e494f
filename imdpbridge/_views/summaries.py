"""Results as short texts."""

import math
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

from abstraction.runtime.files import JsonObject
from abstraction.sources.logs.reading import describe
from imdpbridge._records import (
    GUARANTEES,
    BoundsRecord,
    ComparisonRecord,
    FactorRecord,
    ResultRecord,
    Sharpening,
    Width,
    columns_of,
    parts_of,
)
from imdpbridge._views.text import interval, table

_LISTED_STATES = 12
_LINE = 110
_TELLING_WIDTH = 0.25
_TESTS = {
    "memory": "no memory",
    "drift": "no drift",
    "input": "no ignored input",
    "frequencies": "the log's frequencies",
    "held-out frequencies": "held-out frequencies",
}

Facts = list[tuple[str, str]]


def _block(title: str, facts: Iterable[tuple[str, str]]) -> str:
    lines = (
        textwrap.fill(text, _LINE, initial_indent=f"  {name:<11}", subsequent_indent=" " * 13) for name, text in facts
    )
    return "\n".join([title, *lines])


def _listed(name: str, texts: Iterable[str]) -> Facts:
    return [("" if number else name, text) for number, text in enumerate(texts)]


def _answer_facts(bounds: BoundsRecord, unit: str) -> Facts:
    facts: Facts = []
    if bounds.verdict is not None:
        counts = ", ".join(f"{(bounds.verdict == word).sum():,} {word}" for word in ("yes", "no", "unknown"))
        facts.append(("Verdict", f"{counts}, of {len(bounds.verdict):,} {unit}"))
    undecided = bounds.upper > bounds.lower
    if undecided.any():
        rest = "" if undecided.all() else "; the rest are settled at 0 or 1"
        ranked = np.flatnonzero(undecided)[np.argsort(bounds.lower[undecided], kind="stable")]
        middle, lowest = ranked[len(ranked) // 2], ranked[np.argmin(bounds.upper[ranked])]
        typical = interval(bounds.lower[middle], bounds.upper[middle])
        facts.append(("Bounds", f"{typical} in the median one of {len(ranked):,} {unit}{rest}"))
        for name, state in (
            ("Highest", np.flatnonzero(undecided)[np.argmax(bounds.lower[undecided])]),
            ("Lowest", lowest),
        ):
            if (bounds.lower[state], bounds.upper[state]) != (0, 1):
                facts.append((name, f"{interval(bounds.lower[state], bounds.upper[state])}, {_place(bounds, state)}"))
    else:
        facts.append(("Bounds", f"1 in {int(bounds.lower.sum()):,} of {len(undecided):,} {unit}, and 0 in the rest"))
    if (strategy := bounds.strategy) is not None:
        facts.append(("Strategy", "stationary" if strategy.stationary else f"for each of {strategy.steps} steps"))
    return facts


def _place(bounds: BoundsRecord, state: int) -> str:
    grid = bounds.grid
    if grid is None or state >= grid.size:
        return f"in state {state}"
    spans = zip(grid.axes, grid.lows[state], grid.highs[state], strict=True)
    return "from " + ", ".join(f"{axis} in [{low:g}, {high:g}]" for axis, low, high in spans)


def _checker_fact(bounds: BoundsRecord) -> tuple[str, str]:
    status = "" if bounds.certified else ", uncertified"
    return "Checker", f"{bounds.checker}{status} ({bounds.checker_reason})"


def _title(bounds: BoundsRecord) -> str:
    return f"{bounds.name}: {bounds.property}" if bounds.name else bounds.property


def of_bounds(bounds: BoundsRecord) -> str:
    blocks = []
    for part in parts_of(bounds):
        blocks.append(_block(_title(part), [*_answer_facts(part, "states"), _checker_fact(part)]))
        if len(part.lower) <= _LISTED_STATES:
            words = {name: column for name, column in columns_of(part).items() if name in ("action", "verdict")}
            rows = [
                [state, interval(low, high, 8), *(column[state] for column in words.values())]
                for state, (low, high) in enumerate(zip(part.lower, part.upper, strict=True))
            ]
            blocks[-1] += "\n" + table([["state", "bounds", *words], *rows])
    return "\n\n".join(blocks)


def _start_facts(result: ResultRecord) -> Facts:
    answers = []
    for name, start in result.starts.items():
        verdict = f"{start['verdict']}, with " if "verdict" in start else ""
        answers.append(f"{name}: {verdict}{interval(start['lower'], start['upper'], 4)}")
    return _listed("From", answers)


def _shares(width: Width) -> str:
    if "lattice" not in width:
        other = "the grid and the choice of actions" if width["spans_strategies"] else "the grid"
        return f"{width['sampling']:.2g} from sampling and {width['grid']:.2g} from {other}"
    shares = {
        "the truth's own variation over a cell": width["variation"],
        "sampling": width["sampling"],
        "the choice of actions" if width["spans_strategies"] else "one action for each cell": width["actions"],
        "the lattice": width["lattice"],
    }
    return ", ".join(f"{share:.2g} from {source}" for source, share in shares.items() if share > 1e-12) or "nothing"


def _leaving_facts(result: ResultRecord) -> Facts:
    """Only where the model knows it well enough to say something. With no step bound, every run may leave at last."""
    low, high = float(np.median(result.leave_lower)), float(np.median(result.leave_upper))
    if not high - low < _TELLING_WIDTH or result.leave_lower.min() > 0.999:
        return []
    return [("Leaving", f"the median chance of leaving the domain within the horizon is in {interval(low, high, 2)}")]


def _sharpening_facts(how: Sharpening | None) -> Facts:
    if not how or "boxes" not in how:
        return [("Sharpened", f"no: {how['reason']}")] if how else []
    why = "its share of the width was small" if how["stopped"] == "precision" else "abstraction.budget was spent"
    way = "by planes, " * (how.get("by") == "planes")
    return [("Sharpened", f"{way}on a lattice of {' x '.join(map(str, how['boxes']))} boxes, refined until {why}")]


def _log_facts(reading: JsonObject | None) -> Facts:
    if not reading:
        return []
    verdicts = {
        word: ", ".join(_TESTS[test] for test, passed in reading["tests"].items() if passed is outcome)
        for word, outcome in (("failed", False), ("passed", True))
    }
    tested = "; ".join(f"{word}: {tests}" for word, tests in verdicts.items() if tests)
    return [("Log", describe(reading)), ("Tested", tested or "nothing, as the log is too short")]


def result_facts(result: ResultRecord) -> Facts:
    assert result.grid is not None
    width, details, guarantee = result.width, result.details, result.guarantee
    level = f" at {details['confidence']:g}" if "confidence" in details and guarantee != "estimate" else ""
    source = f"{details['samples']:,} samples of the {details['source']}" if "samples" in details else "known dynamics"
    cells, size = " x ".join(map(str, result.grid.shape)), f"; {result.model.entries:,} entries" if result.model else ""
    return [
        *_start_facts(result),
        *_answer_facts(result, "cells"),
        ("Guarantee", f"{guarantee}{level}: {GUARANTEES[guarantee]}"),
        *_listed("Assumes", result.assumptions),
        *_log_facts(details.get("log")),
        ("Width", f"mean {width['mean']:.2g}, of which {_shares(width)}; largest {width['largest']:.2g}"),
        ("Refine", width["advice"]),
        *_leaving_facts(result),
        *_sharpening_facts(result.sharpening),
        ("Model", f"method {result.method} on {cells} cells, from {source}{size}"),
        _checker_fact(result),
    ]


def of_result(result: ResultRecord) -> str:
    return "\n\n".join(_block(_title(part), result_facts(part)) for part in parts_of(result))


def of_lipschitz(
    estimate: float, whole_range: tuple[float, float], factors: Sequence[FactorRecord], assumptions: Sequence[str]
) -> str:
    rows: list[list[object]] = [["action", "density of", "along", "estimate", "range", "samples"]]
    for factor in factors:
        for axis, value, (low, high) in zip(
            factor["inputs"], factor["per_axis"], factor["per_axis_range"], strict=True
        ):
            ends, samples = (
                interval(low or 0, math.inf if high is None else high),
                f"{factor['samples']:,} x {factor['repeats']}",
            )
            rows.append([factor["action"], ", ".join(factor["outputs"]), axis, f"{value:.4g}", ends, samples])
    title = f"Lipschitz constant {estimate:.4g}, with the asymptotic range {interval(*whole_range)}"
    listing = table([row[rows[1][0] is None :] for row in rows])
    return _block(f"{title}\n{listing}", _listed("Assumes", assumptions))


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
        more = [f"and {len(cells) - _LISTED_STATES} more, which --json and --out list"] * (len(cells) > _LISTED_STATES)
        apart = about.get("cells_apart_from_imdp")
        more += [f"in {apart} cells its bounds DISAGREE with those of its interval MDP"] * bool(apart)
        notes += _listed(method, cells[:_LISTED_STATES] + more)
    verdict = "no guarantee is contradicted, and no checkers or lattices disagree" if comparison.ok else "FAILED"
    return _block(
        f"{comparison.property}\n{table(rows)}", [*notes, ("Result", f"against the {comparison.evidence}: {verdict}")]
    )
