"""The discrete-time PRISM programs of the Quantitative Verification Benchmark Set, beside Storm.

    python benchmarks/conformance/qvbs.py FOLDER [FAMILY ...] [--states N] [--intervals]

The folder is `benchmarks` in the repository ahartmanns/qcomp. Each family gives its largest instance that has reference
values and at most that many states. Storm runs in its sound mode, and both work to a relative 1e-6. With --intervals
every probability p below 1 becomes [0.99 p, 1.01 p], for which Storm has no sound mode, and the adversary opposes the
strategy.
"""

import argparse
import json
import logging
import multiprocessing
import re
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import imdpbridge
from abstraction.imdp.valuations import Valuations
from exporters.storm import import_stormpy

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import report, timed

SECONDS, WORTH_TIMING, WIDENED_BY, PRECISION = 60, 1, 0.01, 1e-6
# The set counts its states only up to the goal. Beyond it there are over 20 million.
TOO_LARGE = ("rabin.5",)
KINDS = ("prob-reach", "exp-reward", "exp-steps", "exp-reward-step-bounded", "prob-reach-step-bounded")
UNTIL = re.compile(r'(P|R(?:\{"\w+"\})?)(min|max)?\s*=\?\s*\[\s*(?:F(?!<)|(.+?)\bU\b)(.+)\]')


class Instance(NamedTuple):
    """`properties` has the formula and the reference value of each name."""

    states: float
    program: Path
    constants: dict[str, str]
    properties: dict[str, tuple[str, float | bool]]

    def __str__(self):
        return " ".join([self.program.stem, *(f"{name}={value}" for name, value in self.constants.items())])


def reference(value):
    if isinstance(value, dict):
        return value["approx"] if "approx" in value else (value["lower"] + value["upper"]) / 2
    return np.inf if value == "∞" else value


def instances(index):
    # Some exact values have thousands of digits.
    family = json.loads(index.read_text(encoding="utf-8-sig"), parse_int=float)
    wanted = {one["name"] for one in family["properties"] if one["type"] in KINDS}
    for file in family["files"] if family["original"] == "PRISM" else ():
        program, properties = (index.with_name(name) for name in file["original-file"])
        if not program.exists():
            continue
        text = re.sub(r"//.*", "", properties.read_text(encoding="utf-8-sig"))
        formulas = {name: formula.strip() for name, formula in re.findall(r'"(\w+)"\s*:([^;]+)', text)}
        for one in file.get("open-parameter-values", []):
            constants = {
                own["name"]: json.dumps(own["value"]).removesuffix(".0")
                for own in one.get("values", [])
                if re.search(rf"const\s+(\w+\s+)?{own['name']}\s*;", program.read_text(encoding="utf-8-sig"))
            }
            values = {own["property"]: reference(own["value"]) for own in one.get("results", [])}
            asked = {name: (formulas[name], values[name]) for name in formulas if name in wanted & values.keys()}
            if asked and one.get("states"):
                yield Instance(max(own["number"] for own in one["states"]), program, constants, asked)


def brief(function):
    """The best of two, unless it is slow."""
    seconds, result = timed(function, 1)
    return (seconds, result) if seconds > 3 else (min(seconds, timed(function, 1)[0]), result)


def by_storm(solve):
    """In a child, since it cannot be interrupted. It is None after an error, and infinite after the time limit."""
    ours, its = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=lambda: its.send(brief(solve)[0]))
    child.start()
    child.join(SECONDS)
    seconds = ours.recv() if ours.poll() else np.inf if child.is_alive() else None
    child.kill()
    return seconds


def is_right(bounds, value):
    """Some references are rounded, or were found to a relative 1e-6."""
    start = bounds.initial[int(np.argmax(bounds.upper[list(bounds.initial)]))]
    if isinstance(value, bool):
        return bounds.verdict[start] == ("yes" if value else "no")
    return bounds.lower[start] * (1 - 1e-6) <= value <= bounds.upper[start] * (1 + 1e-6)


def is_precise(bounds):
    """Whether the enclosure is within the precision in each initial state, as a part of the value."""
    lower, upper = bounds.lower[list(bounds.initial)], bounds.upper[list(bounds.initial)]
    return bool((upper <= lower * (1 + PRECISION)).all())


def without_filter(formula):
    return re.sub(r'filter\(max,(.*), "init"\)', r"\1", formula)


def checked(model, formula, precision=PRECISION):
    return brief(lambda: imdpbridge.check(model, formula, checker="bundled", precision=precision, timeout=SECONDS))


def at_equal_precision(model, formula):
    """The precision of a reward below 1 may be absolute. Then the time is that of a check with a finer one."""
    seconds, bounds = checked(model, formula)
    if bounds.reward is None or is_precise(bounds):
        return seconds, bounds
    return checked(model, formula, max(PRECISION * min(bounds.lower[list(bounds.initial)].min(), 1), 1e-12))


def line(instance, model, what, ours, storms, remark=""):
    """Storm's time over ours, and Storm's time. Past its limit the ratio is a lower bound."""
    ratio = None if storms is None else min(storms, SECONDS) / ours
    peer = "fails" if storms is None else f"over {SECONDS}" if storms == np.inf else f"{storms:.2g}"
    print(f"| {instance} | {model.states:,} | {what} | {ours:.2g} | {peer} | {ratio or 0:.2g} | {remark} |", flush=True)
    return [] if storms is None else [(ratio, storms)]


def as_it_is(instance):
    stormpy = import_stormpy("This benchmark")
    definitions = ",".join(f"{name}={value}" for name, value in instance.constants.items())

    def build():
        program = stormpy.parse_prism_program(instance.program, prism_compatibility=True)
        program, _ = stormpy.instantiate_constants(program, definitions)
        formulas = [without_filter(formula) for formula, _ in instance.properties.values()]
        # With a second goal Storm explores beyond the first, as we do.
        *asked, other = stormpy.parse_properties(";".join([*formulas, "Pmax=? [ F false ]"]), program)
        return stormpy.build_model(program, [*asked, other]), asked

    sound = stormpy.Environment()
    sound.solver().force_soundness = True
    for solver in (sound.solver().min_max(), sound.solver().native()):
        assert solver.relative_termination_criterion and float(solver.precision) == PRECISION
    seconds, model = brief(lambda: imdpbridge.load_model(instance.program, constants=instance.constants))
    storms, (built, asked) = brief(build)
    loading, solving = line(instance, model, "loading", seconds, storms), []
    for (name, (formula, value)), its in zip(instance.properties.items(), asked, strict=True):
        seconds, bounds = at_equal_precision(model, without_filter(formula))
        storms = by_storm(partial(stormpy.model_checking, built, its, environment=sound))
        is_done = bounds.converged and (bounds.verdict is not None or is_precise(bounds))
        remark = "WRONG" if not is_right(bounds, value) else "" if is_done else "stops short"
        solving += line(instance, model, name, seconds, storms, remark)
    return {"Loading": loading, "Solving": solving}


def with_intervals(instance):
    stormpy, solving = import_stormpy("This benchmark"), []
    model = imdpbridge.load_model(instance.program, constants=instance.constants)
    table = model._transitions
    lower = np.where(table.lower < 1, table.lower * (1 - WIDENED_BY), 1)
    table = table._replace(lower=lower, upper=np.minimum(table.upper * (1 + WIDENED_BY), 1))
    for name, (formula, _) in instance.properties.items():
        if not (parts := UNTIL.fullmatch(without_filter(formula).strip())):
            continue
        operator, direction, stay, goal = parts[1], parts[2] or "max", parts[3] or "true", parts[4]
        sets = {key: imdpbridge.check(model, text).verdict == "yes" for key, text in (("stay", stay), ("goal", goal))}
        widened = replace(model, _transitions=table, labels=sets, cut={}, _valuations=Valuations())
        path = '[ "stay" U "goal" ]' if operator == "P" else '[ F "goal" ]'
        seconds, bounds = checked(widened, f"{operator}{direction}{'min' if direction == 'max' else 'max'}=? {path}")
        with tempfile.TemporaryDirectory() as folder:
            imdpbridge.export(widened, Path(folder, "model.umb"), [])
            built = stormpy.build_model_from_umb(Path(folder, "model.umb"))
        its, mode = stormpy.parse_property(f"{operator}{direction}=? {path}"), stormpy.UncertaintyResolutionMode.ROBUST
        storms = by_storm(partial(stormpy.model_checking, built, its, uncertainty_resolution_mode=mode))
        solving += line(instance, model, name, seconds, storms, "" if bounds.converged else "stops short")
    return {"Solving with intervals": solving}


def summarise(what, ratios, least=None, mean=None):
    if ratios:
        report(f"{what}, Storm's time over ours in {len(ratios)} rows: the least", min(ratios), at_least=least)
        report("The same: the greatest", max(ratios))
        report("The same: how many are below 1", sum(ratio < 1 for ratio in ratios))
        report("The same: the geometric mean", np.exp(np.log(ratios).mean()), at_least=mean)


def main(folder, families, most_states, measure):
    print("| Instance | States | What | Bundled, s | Storm, s | Times | |\n" + "|---" * 7 + "|")
    ratios = {}
    for index in sorted(index for kind in ("dtmc", "mdp") for index in folder.glob(f"{kind}/*/index.json")):
        fitting = [one for one in instances(index) if one.states <= most_states and one.program.stem not in TOO_LARGE]
        if fitting and (not families or index.parent.name in families):
            for what, found in measure(max(fitting, key=lambda one: one.states)).items():
                ratios.setdefault(what, []).extend(found)
    for what, found in ratios.items():
        least = {"Loading": 0.5, "Solving": 1}.get(what)
        summarise(what, [ratio for ratio, _ in found], mean=2 if what == "Solving" else None)
        slow = [ratio for ratio, storms in found if storms > WORTH_TIMING]
        summarise(f"Where Storm takes over {WORTH_TIMING} s", slow, least, None if least else 10)
        if any(storms == np.inf for _, storms in found):
            summarise("And finishes", [ratio for ratio, storms in found if WORTH_TIMING < storms < np.inf])


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("families", nargs="*")
    parser.add_argument("--states", type=float, default=1e6)
    parser.add_argument("--intervals", action="store_true")
    given = parser.parse_args()
    main(given.folder, given.families, given.states, with_intervals if given.intervals else as_it_is)
