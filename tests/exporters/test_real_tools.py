"""Exports load unedited in the real tools, and give our numbers cell for cell."""

import re
import shlex
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from conftest import EVERY_CHECKER, needs_prism, needs_storm
from oracles import PAIRINGS, row_value
from support import run_prism

from imdpbridge import IMDP, Study, build, check, example, export, load_model, map_values, to_stormpy

AWKWARD_PROPERTIES = [
    'Pmax=? [ !"max" & !"dé \\"jà" U<=3 "o" | "empty" ]',
    'Pmin=? [ G<=2 !"max" & !"outside" ]',
    'P=? [ X "F" | "ma" ]',
    'P=? [ !"empty" & true U<=1 "empty" ]',
]


@cache
def model_of(name):
    if name == "awkward":  # Cut cells, an empty region, unknown states and names that no target takes.
        regions = {"o": [0, 0.7], "max": [1.5, 2], 'dé "jà': [1.3, 1.4], "empty": [5, 6], "F": [0, 1], "ma": [1.9, 2]}
        dynamics = {"A": {"init": 0.5, "go left": -0.2, "s": 0.9}, "covariance": 0.2}
        study = Study(
            property=AWKWARD_PROPERTIES,
            outside="unknown",
            state={"x": [0, 2]},
            grid={"cells": 8},
            regions={key: {"x": span} for key, span in regions.items()},
            system={"model": dynamics},
        )
        return build(study)
    study = Study.load(example(name))
    if name == "frost":
        return build(study.updated(abstraction={"history": 0}))
    return build(study.updated(grid={"cells": [5, 7]}, abstraction={"samples": 3500}), method="empirical")


def our_vectors(model):
    first = check(model, model.properties, checker="bundled")
    return [end for bounds in (first, *first.further) for end in (bounds.lower, bounds.upper)]


STUDIES = ["linear", "switched", "frost", "awkward"]


def test_the_models_have_lower_bounds_of_zero():
    assert all(model_of(name)._transitions.lower.min() == 0 for name in STUDIES[:3])


@needs_storm
@pytest.mark.parametrize("suffix", [".umb", ".drn", ".prism"])
@pytest.mark.parametrize("name", STUDIES)
def test_storm_loads_and_agrees(name, suffix, tmp_path):
    import stormpy

    model, path = model_of(name), tmp_path / f"m{suffix}"
    lines = [shlex.split(line) for line in export(model, path) if line.startswith("storm")]
    if suffix == ".prism":
        program = stormpy.parse_prism_program(path)
        built = stormpy.build_model[stormpy.Interval](program, options=stormpy.BuilderOptions(build_full=True))
    else:
        built = (stormpy.build_model_from_umb if suffix == ".umb" else stormpy.build_model_from_drn[stormpy.Interval])(
            path
        )
    for words, ours in zip([words for words in lines if "_start_" not in words[-3]], our_vectors(model), strict=True):
        file, wanted, _, mode = words[words.index("--prop") + 1 :][:4]
        (asked,) = [one for one in stormpy.parse_properties((tmp_path / file).read_text()) if one.get_name() == wanted]
        result = stormpy.model_checking(
            built,
            asked.get_raw_formula(),
            uncertainty_resolution_mode=getattr(stormpy.UncertaintyResolutionMode, mode.upper()),
        )
        mapped = map_values(path, result, complement=wanted.startswith("one_minus"))
        assert np.abs(mapped.columns["value"] - ours).max() < 1e-9


@pytest.mark.slow
@needs_prism
@pytest.mark.parametrize("suffix", [".umb", ".tra", ".prism"])
@pytest.mark.parametrize("name", STUDIES)
def test_prism_loads_and_agrees(name, suffix, tmp_path):
    model, path = model_of(name), tmp_path / "a folder" / f"m{suffix}"
    mapped = map_values(path, run_prism(export(model, path)[0], tmp_path))
    assert np.abs(np.array(list(mapped.columns.values())) - our_vectors(model)).max() < 1e-9


@pytest.mark.slow
@needs_prism
def test_prism_takes_nested_formulas_long_labels_and_unreachable_states(tmp_path):
    states = 6001
    rows = [
        {"": {state: (0.3, 0.6), max(state - 1, 1): (0.4, 0.7)} if state > 1 else {state: (1, 1)}}
        for state in range(states)
    ]
    model = IMDP.from_rows(rows, {"odd": np.arange(1, states, 2)})
    model = replace(model, properties=('P=? [ X P>=0.35 [ X "odd" ] ]',))
    mapped = map_values(model, run_prism(export(model, tmp_path / "m.prism")[0], tmp_path))
    assert np.abs(np.array(list(mapped.columns.values())) - our_vectors(model)).max() < 1e-9


@needs_prism
@pytest.mark.parametrize("suffix", [".umb", ".tra,lab,sta", ".drn"])
def test_what_prism_writes_loads(suffix, tmp_path):
    model = replace(model_of("switched"), cut={})
    export(model, tmp_path / "m.prism")
    run_prism(f"prism {tmp_path}/m.prism -exportmodel {tmp_path}/theirs{suffix}", tmp_path)
    theirs = replace(load_model(tmp_path / f"theirs{suffix.split(',')[0]}"), properties=model.properties)
    assert np.abs(np.array(our_vectors(theirs)) - our_vectors(model)).max() < 1e-9


@needs_storm
@pytest.mark.parametrize("suffix", [".umb", ".drn"])
def test_what_storm_writes_from_our_live_model_loads(suffix, tmp_path):
    import stormpy

    model = replace(model_of("switched"), cut={})
    getattr(stormpy.io, f"export_to_{suffix[1:]}")(to_stormpy(model), tmp_path / f"theirs{suffix}")
    theirs = replace(load_model(tmp_path / f"theirs{suffix}"), properties=model.properties)
    assert np.abs(np.array(our_vectors(theirs)) - our_vectors(model)).max() < 1e-9


@pytest.mark.parametrize("checker", EVERY_CHECKER[1:])
@pytest.mark.parametrize("method", ["model", "npe"])
def test_checkers_agree_in_all_pairings_on_a_grid_that_is_not_square(checker, method):
    model = build(Study.load(example("switched")).updated(grid={"cells": [7, 4]}), method=method)
    paths = ['X "goal"', *(f'!"obstacle" U<={steps} "goal"' for steps in (0, 1, 2, 5))]
    formulas = [f"P{direction}{adversary}=? [ {path} ]" for direction, adversary in PAIRINGS for path in paths]
    ours, theirs = (check(model, formulas, checker=name) for name in ("bundled", checker))
    for one, other in zip((ours, *ours.further), (theirs, *theirs.further), strict=True):
        assert np.abs([one.lower - other.lower, one.upper - other.upper]).max() < 1e-9, one.property
        # The last digit may depend on what else is solved in the same pass, and that decides between tied actions.
        for step, state in np.argwhere(one.strategy.choices != other.strategy.choices):
            rest = re.sub(r"<=\d+", f"<={one.strategy.steps - step - 1}", one.property)
            values, adversary = check(model, rest, checker="bundled").lower, one.property[4:7]
            first, second = (row_value(*model.row(state, choice), values, adversary) for choice in (0, 1))
            assert first == pytest.approx(second, abs=1e-12)
