"""Reading what a user's own PRISM or Storm run produced: vectors, logs and strategies."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from abstraction.imdp.model import IMDP
from abstraction.imdp.partition import has_modes
from abstraction.runtime.arrays import Column, Floats
from abstraction.runtime.errors import InputError, clipped
from abstraction.runtime.files import JsonObject, blaming, parse_json
from abstraction.runtime.limits import MAX_HORIZON, require_memory
from exporters.names import STATE_VARIABLE, FileNames
from exporters.storm import VALUES_FORMAT

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|true|false|NaN|nan|-?Infinity|-?inf"
_INDEXED = re.compile(rf"(\d+)(?::\(.*\))?\s*[=:]\s*({_NUMBER})")
_STRATEGY = re.compile(r"(\d+)(?:,(\d+))?[=:](\w*|[-?*])")
_STORM_ROW = re.compile(r"(\d+)(?::\s*\[.*\])?\s+(\d+)(?:\s+\{.*\})?")
_PROPERTY = re.compile(r"Model checking(?::| property) (.*)")
# It ends the name of the last property by state, where an export repeats that after the starts.
AGAIN = "_again"
_NON_ZERO = "Results (non-zero only) for filter true"


@dataclass
class ToolOutput:
    """Titled vectors with a value for each state, and action names of shape (steps, states)."""

    vectors: list[tuple[str, Floats]] = field(default_factory=list)
    actions: Column | None = None


def _value(text: object) -> float:
    word = str(text).lower()
    return float({"true": "1", "false": "0"}.get(word, word))


def checked_vector(values: ArrayLike, states: int, place: str) -> Floats:
    try:
        vector = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{place}: expected numbers, one for each state.") from None
    if vector.shape not in ((states,), (states, 1), (1, states)):
        raise InputError(f"{place}: there are {vector.size} values, and the model has {states} states.")
    if np.isnan(vector).any():
        raise InputError(f"{place}: the value of state {np.argmax(np.isnan(vector))} is NaN.")
    return vector.ravel()


def _indexed(values: dict[int, float], states: int, place: str, zeros_left_out: bool = False) -> Floats:
    if zeros_left_out:
        values = dict.fromkeys(range(states), 0.0) | values
    if values and max(values) >= states:
        raise InputError(f"{place}: there is a value for state {max(values)}, and the model has {states} states.")
    return checked_vector([values[state] for state in sorted(values)], states, place)


def prism_vectors(lines: list[str], states: int, name: object) -> list[tuple[str, Floats]]:
    """The vectors of a PRISM log, from `-exportvector stdout` or `filter(print...)`, titled by property."""
    vectors: list[tuple[str, Floats]] = []
    title, at, stated = "", 0, None
    while at < len(lines):
        start, values = at, {}
        while at < len(lines) and (entry := _INDEXED.fullmatch(lines[at])):
            if int(entry[1]) in values:
                raise InputError(f"{name}:{at + 1}: state {entry[1]} has a second value.")
            values[int(entry[1])] = _value(entry[2])
            at += 1
        zeros_left_out = start > 0 and lines[start - 1].startswith(_NON_ZERO)
        if values or zeros_left_out:
            if stated not in (None, states):
                raise InputError(f"{name}:{start + 1}: the log is of {stated} states, and the model has {states}.")
            if zeros_left_out and not any(line.startswith("Result:") for line in lines[at:]):
                raise InputError(f"{name}:{at}: the log is cut short, so the states left out may not be 0.")
            vector = _indexed(values, states, f"{name}:{start + 1}", zeros_left_out)
            if not (title and vectors and vectors[-1][0] == title and np.array_equal(vectors[-1][1], vector)):
                vectors.append((title, vector))
        line = lines[at] if at < len(lines) else ""
        if heading := _PROPERTY.fullmatch(line):
            title = heading[1]
        elif count := re.match(r"States(?: satisfying filter true)?:\s+(\d+)", line):
            stated = int(count[1])
        at += 1
    return vectors


def _is_by_state(title: str, model: IMDP) -> bool:
    """Whether a property in PRISM's log is none of those that an export adds for the starts."""
    labels = FileNames.of(model).starts.values()
    return not (re.match(rf'"\w+{AGAIN}":', title) or any(title.endswith(f'"{label}")') for label in labels))


def _prism_strategy(lines: list[str], model: IMDP, name: object) -> Column:
    original = {safe: action for action, safe in FileNames.of(model).actions.items()}
    entries = [(number, entry) for number, line in enumerate(lines, 1) if (entry := _STRATEGY.fullmatch(line))]
    steps = 1 + max((int(entry[2] or 0) for _, entry in entries), default=0)
    require_memory(8 * min(steps, MAX_HORIZON**2) * model.states, f"{name}: a strategy of {steps} steps")
    actions = np.full((steps, model.states), "", dtype=object)
    for number, entry in entries:
        state, action = int(entry[1]), original.get(entry[3], entry[3].strip("-?*"))
        if state >= model.states or action not in ("", *model.actions_of(state)):
            raise InputError(f"{name}:{number}: the model has no state {state} with an action {action!r}.")
        actions[int(entry[2] or 0), state] = action
    return actions


def _storm_strategy(positions: dict[int, int], model: IMDP, name: object) -> Column:
    actions = np.full((1, model.states), "", dtype=object)
    for state, position in positions.items():
        if not 0 <= state < model.states or not 0 <= position < len(model.actions_of(state)):
            raise InputError(f"{name}: the model has no state {state} with a choice {position}.")
        actions[0, state] = model.actions_of(state)[position] or str(position)
    return actions


def _storm_json(entries: list[JsonObject], model: IMDP, name: object) -> ToolOutput:
    """The values or strategy that Storm exports for a model without intervals. A state is an index or a valuation."""
    with blaming(name):
        states = [entry["s"] for entry in entries]
        if has_modes(model.grid):  # Their variables follow from the number of the state.
            states = [state[STATE_VARIABLE] if isinstance(state, dict) else state for state in states]
        if any(isinstance(state, dict) and len(state) != 1 for state in states):
            raise InputError("states with several variables cannot be matched to this model.")
        states = [int(next(iter(state.values())) if isinstance(state, dict) else state) for state in states]
        if len(set(states)) < len(states) or min(states) < 0:
            raise InputError("a state is negative or listed twice.")
        if "v" in entries[0]:
            values = {state: _value(entry["v"]) for state, entry in zip(states, entries, strict=True)}
            return ToolOutput([("", _indexed(values, model.states, str(name)))])
        safe = FileNames.of(model).actions
        positions = {}
        for state, entry in zip(states, entries, strict=True):
            if isinstance(entry["c"], list):
                (choice,) = entry["c"]
                actions = [safe.get(action) for action in model.actions_of(state)]
                label = next(iter(choice.get("labels", [])), "")
                first = int(model._transitions.choice_offsets[state])
                positions[state] = actions.index(label) if actions.count(label) == 1 else choice["index"] - first
        return ToolOutput(actions=_storm_strategy(positions, model, name))


def _script_values(content: JsonObject, model: IMDP, name: object) -> ToolOutput:
    with blaming(name):
        if (content.get("format"), content.get("version")) != (VALUES_FORMAT, 1) or not content["values"]:
            raise InputError("this is not what the stormpy script of an export writes.")
        vectors = content["values"].items()
        return ToolOutput([(title, checked_vector(values, model.states, str(name))) for title, values in vectors])


def read_output(text: str, model: IMDP, name: Path) -> ToolOutput:
    """The vectors and the strategy in a tool's output, whose kind is told by its content."""
    if re.match(r"\s*\[\s*\{", text):
        return _storm_json(parse_json(text, name), model, name)
    if re.match(r'\s*\{\s*"', text):
        return _script_values(parse_json(text, name), model, name)
    lines = [line.strip() for line in text.split("\n")]
    content = [line for line in lines if line and not line.startswith(("#", "%", "//"))]
    words = re.split(r"[\s,;]+", " ".join(content).strip("[]{}() ,;"))
    if all(re.fullmatch(_NUMBER, word, re.IGNORECASE) for word in words):
        return ToolOutput([("", checked_vector([_value(word) for word in words], model.states, str(name)))])
    if any(re.match(r"model state:\s+choice", line) for line in content):
        rows = [row for line in content if (row := _STORM_ROW.fullmatch(line))]
        return ToolOutput(actions=_storm_strategy({int(row[1]): int(row[2]) for row in rows}, model, name))
    output = ToolOutput([one for one in prism_vectors(lines, model.states, name) if _is_by_state(one[0], model)])
    for number, line in enumerate(lines, 1):
        if printed := re.search(r"(?:^|: )\{(.*)\}$", line):
            parts = re.sub(r"\[.*?\]", "", printed[1]).split(", ")
            values = [_value(leading[0]) for part in parts if (leading := re.match(_NUMBER, part))]
            output.vectors.append(("", checked_vector(values, model.states, f"{name}:{number}")))
    in_logs = [line for line in content if line.startswith("Exporting strategy as actions below")]
    if len(in_logs) > 1:
        raise InputError(f"{name}: the log has {len(in_logs)} strategies. Map them one at a time.")
    if in_logs or (content and not output.vectors and all(map(_STRATEGY.fullmatch, content))):
        output.actions = _prism_strategy(lines, model, name)
    if not output.vectors and output.actions is None:
        failure = next((line for line in content if line.lower().startswith("error")), None)
        raise InputError(
            f"{name}: the run failed: {clipped(failure, 200)}"
            if failure
            else f"{name}: found no value for each state. Run PRISM with '-exportvector stdout', "
            "or the stormpy script that 'export' writes."
        )
    return output
