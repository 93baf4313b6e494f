import numpy as np
import pytest
from conftest import SMALL_STUDY, slow_except

from abstraction.runtime import limits
from imdpbridge import InputError, Study, example, examples, lipschitz, run
from imdpbridge._study.study import spec_of


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed", "sead", "sead is not a key of a study. Did you mean 'seed'"),
        ("cells = 4", "cells = 4\nseed = 2", "grid.seed .* belongs under the top"),
        ("covariance", "covarience", "system.model.covarience .* Did you mean 'covariance'"),
        ("seed = 1", "seed = -1", "seed: expected greater than or equal to 0"),
        ("seed = 1", "seed = ", r"not valid TOML.*line 3"),
        ('"absorbing"', "\u201cunknown\u201d", "straight quotes"),
        ("absorbing", "unkown", "Did you mean 'unknown'"),
        ("seed = 1", "version = 2", "Upgrade"),
        ('"goal" ]', '"gaol" ]', "property, column 12: .*Did you mean 'goal'"),
        ("x = [0, 2]", "x = [2, 0]", "state.x: expected .low, high."),
        ("x = [0, 2]", "x = [0, nan]", "state.x"),
        ("x = [0, 0.5]", "y = [0, 0.5]", "regions.goal: there is no axis 'y'"),
        ("x = [0, 0.5]", "x = [nan, 0.5]", "regions.goal.x"),
        ("goal =", "outside =", "regions.outside"),
        ("cells = 4", "cells = [4, 4]", "grid.cells has 2 values"),
        ("cells = 4", "cells = 4\nwidth = 0.5", "exactly one of"),
        ("cells = 4", "cells = true", "grid.cells"),
        ("cells = 4", "cells = 1e11", "limit is 10,000,000"),
        ("cells = 4", "width = 1e-300", "limit is 10,000,000"),
        ("cells = 4", "cells = 5e6\n[abstraction]\nsharpen = false", "memory"),
        ("cells = 4", "edges.x = [0, 1]", "must begin and end"),
        ("[grid]\ncells = 4", "", "grid is missing"),
        ("A = 0.5", "A = [1, 2]", "system.model.A must be 1 x 1"),
        ("A = 0.5", "A.up = 0.5\nb.down = 1", "system.model.A.down is missing"),
        ("A = 0.5", 'mean = "plant.py:mean"', "mean and slope"),
        ("A = 0.5", 'mean = "absent.py:mean"\nslope = 1', "absent.py: no such file"),
        ("covariance = 0.25", "covariance = -1", "positive semidefinite"),
        ("covariance = 0.25", "covariance = 1\nweight = 0.5", "sum to 0.5"),
        ("[system.model]", '[system]\nactions = ["up"]\n[system.model]\nb.upp = 1', "Did you mean 'up'"),
        ("[system.model]", "[starts]\nhere = { y = 1 }\n[system.model]", "starts.here: there is no axis 'y'"),
        ("[system.model]", "[starts]\nhere = {}\n[system.model]", "starts.here.x is missing"),
        ("[system.model]", "[starts]\nhere = { x = 2.5 }\n[system.model]", "starts.here.x goes beyond"),
        ("[system.model]", "[starts]\nhere = { x = [1, 0] }\n[system.model]", "starts.here.x: expected .low, high."),
        ("[system.model]", '[starts]\nhere = { x = "1" }\n[system.model]', "starts.here.x: expected a valid number"),
        ("[system.model]", "[starts]\nhere = 1\n[system.model]", "starts.here: expected a table"),
        ("[system.model]", '[abstraction]\nsharpen = "no"\n[system.model]', "abstraction.sharpen"),
        ("A = 0.5", "A = 0.5\ncurvature = 1", "It has A, curvature"),
        ("[system.model]", '[abstraction]\nkernel = "gauss"\n[system.model]', "Did you mean 'gaussian'"),
    ],
)
def test_a_broken_study_names_the_file_the_key_and_the_cause(small_study, old, new, message):
    small_study.write_text(SMALL_STUDY.replace(old, new, 1))
    with pytest.raises(InputError, match=message) as caught:
        run(small_study)
    assert "small.toml" in str(caught.value) or "memory" in message


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_takes_a_byte_order_mark_and_crlf(small_study, encoding):
    clean = run(small_study)
    small_study.write_bytes(f"# Température\n{SMALL_STUDY}".replace("\n", "\r\n").encode(encoding))
    assert np.array_equal(run(small_study).lower, clean.lower)


def test_a_width_that_does_not_divide_leaves_a_narrower_last_cell(small_study):
    assert run(Study.load(small_study).updated(grid={"width": 0.6})).grid.edges[0].tolist() == [0, 0.6, 1.2, 1.8, 2]


@pytest.mark.slow
def test_a_simulator_is_found_beside_the_study_whatever_its_name(small_study):
    small_study.with_name("noise_level.py").write_text("LEVEL = 0.5")
    small_study.with_name("abstraction.py").write_text(
        "from noise_level import LEVEL\ndef step(x, action, rng):\n"
        "    return 0.5 * x + LEVEL * rng.standard_normal(x.shape)"
    )
    study = Study.load(small_study)
    sampled, known = run(study.updated(system={"simulator": "abstraction.py:step"})), run(study)
    assert (sampled.method, known.method) == ("npe", "model")
    assert np.abs(sampled.lower - known.lower).max() < 0.05
    with pytest.raises(InputError, match="Did you mean 'step'"):
        run(study.updated(system={"simulator": "abstraction.py:stp"}))
    small_study.with_name("plant.py").write_text("from abstraction import step")
    with pytest.raises(InputError, match="has the name of imdpbridge's own package"):
        run(study.updated(system={"simulator": "plant.py:step"}))


@pytest.mark.slow
def test_too_little_memory_is_refused_before_any_sampling(small_study, monkeypatch):
    calls = []
    study = Study.load(small_study).updated(
        grid={"cells": 3000}, system={"simulator": lambda x, a, rng: calls.append(len(x)) or x + rng.random(x.shape)}
    )
    monkeypatch.setattr(limits, "available_memory", lambda: 10**8)
    for method in ("npe", "empirical"):
        with pytest.raises(InputError, match=r"needs about .* of memory"):
            run(study.updated(lipschitz={"bound": 1}), method=method, sharpen=False)
    assert sum(calls) < 100_000  # The pilots alone, of 30 million.


@pytest.mark.parametrize("name", slow_except(examples(), "bimodal", "frost", "linear-paper", "lipschitz-1"))
def test_every_example_copies_out_and_runs(name, tmp_path):
    study = Study.load(example(name, tmp_path))
    if name.startswith("lipschitz"):
        found = lipschitz(study.updated(lipschitz={"samples": 2000, "repeats": 1}))
        assert 0 <= found.range[0] <= found.estimate <= found.range[1] < np.inf and found.estimate > 0
        return
    cells = 3 if len(spec_of(study).table.state) > 1 else 10
    result = run(study.updated(grid={"cells": cells, "edges": None}, abstraction={"budget": 0.3}), checker="bundled")
    assert (result.lower <= result.upper).all() and result.upper.max() > 0
    # Runs from the starts would withdraw the guarantee of wrong bounds. The paper claims none.
    assert (result.guarantee == "estimate") == name.endswith("-paper")


def test_an_example_does_not_overwrite_an_edited_copy(tmp_path):
    example("linear", tmp_path).write_text("edited")
    with pytest.raises(InputError, match="exists and differs"):
        example("linear", tmp_path)
