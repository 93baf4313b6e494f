"""A saved result answers as a new run of the same seed does, with nothing of the study left."""

import json
import pickle
import shutil

import numpy as np
import pytest
from conftest import DATA
from sklearn.linear_model import Ridge
from support import trajectory

from imdpbridge import InputError, Result, Study, run

PLANT = """
import numpy as np

def step(x, action, rng):
    push = action if isinstance(action, np.ndarray) else 0.3 * (action == "up")
    return 0.5 * x + push + 0.5 * rng.standard_normal(x.shape)

def mean(x, action):
    return np.sin(x)
"""
STUDY = """
property = 'P=? [ X "goal" ]'
seed = 3
state.x = [-2, 2]
grid.cells = 8
regions.goal = {{ x = [1, inf] }}
starts.s = {{ x = 0 }}
abstraction = {{ samples = 1500, bootstrap = 20, budget = 0.2, {abstraction} }}
lipschitz.variation = 0.5
[system]
{system}
"""
ASKED = ['Pmax=? [ x>-1.5 U<=3 "goal" ]', "P>=0.5 [ G<=2 x<=1 ]"]
SIMULATOR = 'simulator = "plant.py:step"\n'


def saved(folder, system, abstraction='form = "auto"'):
    """The result's folder and a new run, once the study's files are gone."""
    (home := folder / "study").mkdir()
    (home / "plant.py").write_text(PLANT)
    (home / "log.csv").write_text("x\n" + "\n".join(map(str, trajectory(1500, 0) / 2)))
    (home / "study.toml").write_text(STUDY.format(system=system, abstraction=abstraction))
    run(home, out=folder / "saved", seed=5)
    fresh = run(Study.load(home).updated(property=ASKED), seed=5)
    shutil.rmtree(home)
    return folder / "saved", fresh


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "abstraction"),
    [
        (SIMULATOR + 'actions = ["up", "stay"]', 'method = "npe"'),
        (SIMULATOR + "inputs.u = [0, 0.3]", 'form = "staged"'),
        ('data = "log.csv"', 'method = "npe"'),
        ('data = "log.csv"', 'method = "empirical"'),
        (SIMULATOR + "model = { A = 0.5, b = { up = 0.3, stay = 0 }, covariance = 0.25 }", 'method = "model"'),
    ],
)
def test_it_agrees_with_a_new_run(tmp_path, system, abstraction):
    folder, fresh = saved(tmp_path, system, abstraction)
    answer = Result.load(folder).ask(ASKED, out=tmp_path / "asked")
    again = Result.load(tmp_path / "asked").ask(ASKED[0])
    for one, other in [(answer, fresh), (answer.further[0], fresh.further[0])]:
        assert (one.guarantee, one.assumptions, one.sharpening) == (
            other.guarantee,
            other.assumptions,
            other.sharpening,
        )
        for column in ("lower", "upper", "imdp_lower", "imdp_upper"):
            assert getattr(one, column) == pytest.approx(getattr(other, column), abs=1e-9)
        assert np.ravel(one.at([0.1])) == pytest.approx(np.ravel(other.at([0.1])), abs=1e-9)
    # A result runs no code, so it cannot claim the test on the simulator.
    assert answer.details == {key: value for key, value in fresh.details.items() if key != "simulation"}
    assert answer.guarantee == again.guarantee != "estimate"


@pytest.mark.parametrize(
    ("system", "abstraction", "reason"),
    [
        (SIMULATOR, 'method = "empirical"', "fresh steps of the simulator"),
        ('model = { mean = "plant.py:mean", slope = 1, covariance = 0.25 }', 'method = "model"', "system.model.mean"),
    ],
)
def test_it_says_where_it_would_need_code_or_fresh_runs(tmp_path, system, abstraction, reason):
    folder, fresh = saved(tmp_path, system, abstraction)
    answer = Result.load(folder).ask(ASKED)
    assert reason in answer.sharpening["reason"] and reason in answer.warnings[0]
    assert answer.guarantee == fresh.guarantee
    assert (answer.lower <= fresh.upper).all() and (fresh.lower <= answer.upper).all()


def small(**abstraction):
    system = {"simulator": lambda x, action, rng: x / 2 + rng.standard_normal(x.shape)}
    keys = {"property": "P=? [ X x>=1 ]", "state": {"x": [-2, 2]}, "grid": {"cells": 4}, "system": system}
    return run(Study(**keys, abstraction={"samples": 500, "bootstrap": 20, "budget": 0.1} | abstraction))


def test_a_result_in_memory_or_in_a_pickle_answers_too():
    result = small()
    assert np.array_equal(pickle.loads(pickle.dumps(result)).ask(result.property).upper, result.upper)


def test_a_fit_that_needs_code_answers_from_its_model():
    answer = small(mean=Ridge()).ask("P=? [ X x<0 ]")
    assert answer.guarantee == "asymptotic" and any("saved interval MDP" in text for text in answer.warnings)
    assert answer.lower[2] <= 0.3085 and answer.upper[2] >= 0.5  # From x = 1 and x = 0.


def test_an_estimate_that_needs_code_or_has_no_kernel_is_refused():
    with pytest.raises(InputError, match=r"needs the code of abstraction\.mean"):
        small(mean=Ridge(), bootstrap=0).ask("P=? [ X x<0 ]")
    with pytest.raises(InputError, match=r"no kernel\.npz"):
        Result.load(DATA / "version-1" / "run").ask('P=? [ X "goal" ]')


def test_a_guarantee_that_was_withdrawn_stays_so():
    system = {"model": {"A": 0.5, "covariance": 1}, "simulator": lambda x, action, rng: 1 + rng.random(x.shape)}
    keys = {"state": {"x": [-2, 2]}, "grid": {"cells": 4}, "starts": {"s": {"x": 0}}, "system": system}
    answer = run(Study(property="P=? [ X x>=1 ]", **keys), method="model").ask("P=? [ X x<0 ]")
    assert answer.guarantee == answer.model.guarantee == "estimate"


def test_an_edited_result_runs_no_code_and_a_damaged_kernel_is_named(tmp_path):
    small().save(tmp_path)
    (tmp_path / "trap.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')\nmean = None")
    content = json.loads((tmp_path / "result.json").read_text())
    content["settings"]["abstraction"]["mean"] = f"{tmp_path / 'trap.py'}:mean"
    (tmp_path / "result.json").write_text(json.dumps(content))
    assert any("never runs code" in text for text in Result.load(tmp_path).ask("P=? [ X x<0 ]").warnings)
    assert not (tmp_path / "ran").exists()
    (tmp_path / "kernel.npz").write_bytes((tmp_path / "kernel.npz").read_bytes()[:-100])
    with pytest.raises(InputError, match=r"kernel\.npz"):
        Result.load(tmp_path)


@pytest.mark.slow
def test_the_command(command, small_study):
    command("run", small_study, "--out", "first")
    printed = json.loads(command("ask", "first", "P=? [ X x<1 ]", "P=? [ X x>=1 ]", "--json").stdout)
    assert printed["guarantee"] == "sound" and "boxes" in printed["further"][0]["sharpening"]
    assert "no region or label" in command("ask", "first", 'P=? [ X "gaol" ]', status=2).stderr
