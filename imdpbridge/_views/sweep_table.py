"""The table of a sweep: as a data frame, and from that as text, JSON and LaTeX."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from abstraction.runtime.files import JsonObject, finite_json
from imdpbridge._views.text import interval, table

if TYPE_CHECKING:
    from pandas import DataFrame


_NUMBERS = ("lower", "upper", "width", "samples")
_COLUMNS = (
    "property",
    "start",
    "lower",
    "upper",
    "guarantee",
    "width",
    "verdict",
    "samples",
    "model",
    "warnings",
    "error",
)
_LARGEST_WHOLE = 2.0**53
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}"}
_LATEX |= {">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}", "[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {character: f"\\{character}" for character in "&%$#_{}"}


def _plain(value: Any) -> str | float:
    """A value of a key, as one cell."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, float) and value.is_integer() and abs(value) < _LARGEST_WHOLE:
        return int(value)
    if isinstance(value, str | int | float) and not isinstance(value, bool):
        return value
    return json.dumps(value, default=lambda one: getattr(one, "__name__", type(one).__name__), ensure_ascii=False)


def frame_of(values: Sequence[Mapping[str, object]], rows: Sequence[Sequence[JsonObject]]) -> "DataFrame":
    """The table of the values and the rows of each combination. A swept `property` has no second column."""
    from pandas import DataFrame

    keys, records = [key for key in values[0] if key != "property"], []
    for combination, results in zip(values, rows, strict=True):
        for row in results:
            lower, upper = row.get("lower", math.nan), row.get("upper", math.nan)
            cells = {key: _plain(value) for key, value in combination.items()} | row
            cells["width"] = 0.0 if lower == upper else upper - lower
            records.append(
                {name: math.nan if name in _NUMBERS else "" for name in _COLUMNS}
                | {name: cell for name, cell in cells.items() if cell is not None}
            )
    return DataFrame(records, columns=[*keys, *_COLUMNS])


def keys_of(frame: "DataFrame") -> list[str]:
    return list(frame.columns[: -len(_COLUMNS)])


def varying(frame: "DataFrame", columns: Sequence[str]) -> list[str]:
    return [column for column in columns if frame[column].nunique() > 1]


def file_stem(key: str) -> str:
    return "against-" + re.sub(r"[^\w.-]", "_", key)[:100]


def _records(frame: "DataFrame") -> list[JsonObject]:
    """The rows as dictionaries, with None for a number that is missing."""
    records = frame.astype(object).where(frame.notna(), None).to_dict("records")
    return [record | {"samples": record["samples"] and int(record["samples"])} for record in records]


def table_cells(frame: "DataFrame") -> list[list[Any]]:
    return [list(frame.columns), *([*record.values()] for record in _records(frame))]


def table_json(frame: "DataFrame") -> JsonObject:
    return {"keys": keys_of(frame), "rows": finite_json(_records(frame))}


def _setting(record: JsonObject, keys: Sequence[str]) -> str:
    return ", ".join(f"{key} = {record[key]}" for key in keys) or record["property"]


def failures_and_warnings(frame: "DataFrame") -> list[str]:
    """Each failure and each warning once, with the first combination that has it."""
    keys, by_message = varying(frame, keys_of(frame)), dict[str, dict[str, None]]()
    for record in _records(frame):
        if message := f"It failed. {record['error']}" if record["error"] else record["warnings"]:
            by_message.setdefault(message, {})[_setting(record, keys)] = None
    return [
        f"With {first}{f' and {len(others)} more' * bool(others)}: {message}"
        for message, (first, *others) in by_message.items()
    ]


def condensed_table(frame: "DataFrame") -> tuple[list[str], list[list[str]]]:
    """What all rows share, and a header and rows with the rest. The bounds are rounded outward."""
    done, keys = frame[frame["error"] == ""], keys_of(frame)
    names = [*varying(frame, keys), *varying(done if keys else frame, ["property"]), "start"]
    shared = [
        f"{'' if key == 'property' else f'{key} = '}{done[key].iloc[0]}"
        for key in ["property", *keys]
        if key not in names
    ]
    verdict, rows = ["verdict"] * bool(frame["verdict"].any()), []
    for record in _records(frame):
        numbers = ["", "", "failed"]
        if not record["error"]:
            numbers = [interval(record["lower"], record["upper"], 4), f"{record['width']:.2g}", record["guarantee"]]
        rows.append([*(str(record[name]) for name in names), *numbers, *(record[name] for name in verdict)])
    return shared, [[*names, "bounds", "width", "guarantee", *verdict], *rows]


def table_text(frame: "DataFrame") -> str:
    shared, rows = condensed_table(frame)
    return "\n".join([*shared, table(rows)])


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character if character.isprintable() else " ") for character in text)


def table_latex(frame: "DataFrame") -> str:
    """A tabular that needs no package."""
    shared, (header, *rows) = condensed_table(frame)
    bounds = header.index("bounds")

    def line(cells: Sequence[str], has_numbers: bool = False) -> str:
        texts = [_latex(cell) for cell in cells]
        for at in (bounds, bounds + 1) if has_numbers else ():
            number = re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", cells[at]).replace("inf", r"\infty")
            texts[at] = f"${number}$"
        return " & ".join(texts) + r" \\"

    body = [r"\hline", line(header), r"\hline", *map(line, rows, frame["error"] == ""), r"\hline"]
    comments = [f"% {line}" for text in shared for line in text.splitlines()]
    return "\n".join([*comments, rf"\begin{{tabular}}{{{'l' * len(header)}}}", *body, r"\end{tabular}", ""])
