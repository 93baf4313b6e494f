"""PRISM's own regression tests, unedited: which models load, and which lines give their RESULT.

    python benchmarks/conformance/prism_suite.py FOLDER...

Each folder is one of prism-tests/functionality/verify in PRISM's repository, such as imdps or idtmcs.
"""

import logging
import re
import sys
import time
from collections import Counter
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

from abstraction.imdp.model import IMDP
from abstraction.imdp.valuations import checked_constants
from checkers.logic.arithmetic import Arithmetic
from exporters.model_files import read_model
from imdpbridge import Bounds, InputError, check

RELATIVE_TOLERANCE = 1e-5  # PRISM's own, for these tests.
MODEL_SUFFIXES = (".prism", ".nm", ".pm")


def values_of(text: str) -> list[str]:
    """One value, or those of first:step:last."""
    if ":" not in text:
        return [text]
    first, *step, last = map(float, text.split(":"))
    return [f"{value:.12g}" for value in np.arange(first, last + 1e-9, *step)]


def settings_for(properties: Path, model: Path) -> list[dict[str, str]]:
    files = [file for file in (Path(f"{properties}.args"), Path(f"{model}.args")) if file.exists()]
    lines = [line for line in files[0].read_text().splitlines() if line.startswith("-")] if files else []
    found = []
    for line in lines or [""]:
        pairs = dict(pair.split("=") for option in re.findall(r"-const (\S+)", line) for pair in option.split(","))
        found += [dict(zip(pairs, one, strict=True)) for one in product(*map(values_of, pairs.values()))]
    return [setting for number, setting in enumerate(found) if setting not in found[:number]]


def lines_of(text: str) -> Iterator[tuple[int, str, list[tuple[str, str]]]]:
    """The number and text of each line with a property, and the conditions and values of the RESULTs above it."""
    results: list[tuple[str, str]] = []
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        if stated := re.match(r"//\s*RESULT\s*(?:\((.*?)\))?\s*:\s*(.*?)\s*(?://.*)?$", line):
            results.append((stated[1] or "", stated[2]))
        elif line and not line.startswith(("//", "const", "label")):
            yield number, line, results
            results = []


def expected(results: list[tuple[str, str]], constants: dict[str, object]) -> str | None:
    for conditions, value in results:
        wanted = checked_constants(dict(pair.strip().split("=") for pair in conditions.split(",") if pair))
        if all(constants.get(name) == needed for name, needed in wanted.items()):
            return None if value == "?" else value
    return None


def outcome(bounds: Bounds, result: str, constants: dict[str, object], model: IMDP) -> str:
    state = bounds.initial[0]
    if result in ("true", "false"):
        verdict = bounds.verdict[state]
        return "unknown" if verdict == "unknown" else "right" if (verdict == "yes") == (result == "true") else "wrong"
    ends = [bounds.lower[state], bounds.upper[state]]
    if model.choices == model.states and (chain := re.match(r"[PR](?:\{.*?\})?(min|max)=", bounds.property)):
        ends = [ends[chain[1] == "max"]]  # On a chain, PRISM means that one end.
    if result == "Infinity":
        return "right" if np.isinf(ends).all() else "wrong"
    written = re.sub(
        r"\b[A-Za-z_]\w*", lambda name: f"({constants[name[0]]})" if name[0] in constants else name[0], result
    )
    reader = Arithmetic(written, "RESULT", ())
    value = reader.number(reader.parse("condition").children[0])
    return "right" if np.allclose(ends, value, rtol=RELATIVE_TOLERANCE, atol=1e-12) else "wrong"


def check_file(model: IMDP, properties: Path, setting: dict[str, str]) -> Iterator[tuple[int, str]]:
    """The outcome of each line that is left, or has a RESULT under this setting."""
    own = model._valuations.constants
    constants, lines = {**checked_constants(setting), **own}, list(lines_of(properties.read_text()))
    try:
        first = check(model, properties, precision=1e-11, constants={k: v for k, v in setting.items() if k not in own})
        answers, notes = [first, *first.further], first.left
        left = {int(note["place"].rpartition(":")[2]): note["reason"] for note in notes}
    except InputError as error:
        answers = []
        left = {int(number): reason for number, reason in re.findall(r":(\d+): .* is left: (.*)", str(error))}
        if not left:
            raise
    for number, reason in left.items():
        yield number, "left: " + reason
    for (number, _, results), bounds in zip([line for line in lines if line[0] not in left], answers, strict=True):
        if result := expected(results, constants):
            yield number, outcome(bounds, result, constants, model)


def report(folder: Path) -> bool:
    models = sorted(path for path in folder.iterdir() if path.suffix in MODEL_SUFFIXES)
    failed, results, by_line = set(), Counter[str](), {}
    for path in models:
        for properties in sorted(folder.glob(f"{path.name}*.props")):
            for setting in settings_for(properties, path):
                try:
                    found = list(check_file(read_model(path, checked_constants(setting)), properties, setting))
                except (InputError, ValueError) as error:
                    print(f"  {properties.name} {setting}: {error}")
                    failed.add(path)
                    continue
                for number, word in found:
                    by_line.setdefault((properties.name, number), set()).add(word)
                    results[word] += not word.startswith("left")
                    if word in ("wrong", "unknown"):
                        print(f"  {properties.name}:{number} {setting}: {word}")
    print(f"{folder.name}: {len(models) - len(failed)} of {len(models)} models load")
    print("  lines:", dict(Counter(" and ".join(sorted(words)) for words in by_line.values())))
    print("  results, over all constants:", dict(+results))
    return not failed and not results["wrong"]


if __name__ == "__main__":
    logging.getLogger("imdpbridge").setLevel(logging.ERROR)
    started, passed = time.perf_counter(), [report(Path(folder)) for folder in sys.argv[1:]]
    print(f"{time.perf_counter() - started:.0f} s")
    sys.exit(0 if passed and all(passed) else 1)
