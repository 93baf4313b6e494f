"""Random programs as PRISM reads them and as we do, and random conditions as Storm reads them too.

python benchmarks/conformance/generated_programs.py [PROGRAMS [CONDITIONS]]
"""

import sys
import tempfile
from collections import Counter
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from abstraction.runtime.arrays import Floats
from abstraction.runtime.stoppable import run_apart
from checkers.prism import find_prism
from checkers.settings import Settings
from exporters.storm import import_stormpy
from imdpbridge import InputError, ToolError, load_model

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from programs import Expressions, differences, labelled, random_program, read_by_prism

SHOWN = 12


def against_prism(prism: str, path: Path, text: str) -> str:
    path.write_text(text)
    theirs = read_by_prism(prism, path)
    try:
        ours = load_model(path)
    except InputError as error:
        return "both refuse" if isinstance(theirs, str) else f"only we refuse: {error}"
    if isinstance(theirs, str):
        return f"only PRISM refuses: {theirs}"
    found = differences(ours, theirs)
    return f"differ in {found[:5]}" if found else "same"


def label_by_storm(path: Path) -> Floats:
    stormpy = import_stormpy("This benchmark")
    options = stormpy.BuilderOptions(build_full=True)
    options.set_build_state_valuations(True)
    program = stormpy.parse_prism_program(str(path), prism_compatibility=True, simplify=False)
    built = stormpy.build_model[stormpy.RationalInterval](program, options=options)
    variables = {variable.name: variable for variable in built.state_valuations.get_all_variables()}
    order = np.lexsort([built.state_valuations.get_values_states(variables[name]) for name in "byx"])
    return np.isin(order, list(built.labeling.get_states("l0"))).astype(np.float64)


def against_storm(path: Path, condition: str) -> str:
    path.write_text(labelled([condition]))
    try:
        theirs = run_apart(partial(label_by_storm, path), "Storm", 10)
    except ToolError:
        return "Storm refuses"
    return "same" if np.array_equal(theirs, load_model(path).labels["l0"]) else "Storm differs in silence"


def main(programs: int = 60, conditions: int = 1000) -> None:
    prism, make = find_prism(Settings()), Expressions(np.random.default_rng(0))
    if prism is None:
        sys.exit("PRISM was not found.")
    texts = [make.truth(2 + number % 3) for number in range(conditions)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.prism")
        print("Programs:", Counter(against_prism(prism, path, random_program(seed)) for seed in range(programs)))
        print(f"{conditions} conditions, by PRISM:", against_prism(prism, path, labelled(texts)))
        if find_spec("stormpy"):
            outcomes = {text: against_storm(path, text) for text in texts}
            print("The distinct ones, by Storm:", Counter(outcomes.values()))
            for kind in sorted(set(outcomes.values()) - {"same"}):
                print(kind, *sorted((text for text in outcomes if outcomes[text] == kind), key=len)[:SHOWN], sep="\n  ")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
