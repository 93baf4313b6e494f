"""`confirm` has another tool bound a saved result's properties, in a folder that stands alone."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from conftest import DATA, PRISM, ROOT, needs_prism, needs_storm, slow_except
from scipy.stats import norm

import imdpbridge
from imdpbridge import InputError, Result, ToolError

pytestmark = needs_storm

SMALL = 30_000
ODD = 'a "box" </pre>\n# `'
STEER = {"A": 0.5, "b": {"left": -0.3, "right": 0.3}, "covariance": 0.16}
SPREADING = {
    "A": 0.5,
    "b": {"left": -0.3, "right": 0.3},
    "noise": {"x": {"distribution": "norm", "scale": "0.3 + 0.1 * x * x"}},
}
NEXT = 'Pmax=? [ X "goal" ]'


def study(property=NEXT, **changes):
    keys = {
        "state": {"x": [-2, 2]},
        "outside": "absorbing",
        "grid": {"cells": 8},
        "regions": {"goal": {"x": [0.5, 1.5]}},
        "starts": {"here": {"x": 0.2}, ODD: {"x": [-1, -0.75]}},
        "system": {"model": STEER},
        "abstraction": {"budget": 0.01, "start_runs": 0},
    }
    return imdpbridge.Study(property=property, **keys | changes)


@cache
def result_of(property=NEXT):
    return imdpbridge.run(study(list(property) if isinstance(property, tuple) else property), workers=1)


def in_goal(mean, deviation=0.4):
    return norm.cdf(1.5, mean, deviation) - norm.cdf(0.5, mean, deviation)


def holds(start, truth, width=1):
    return start["lower"] <= truth <= start["upper"] <= start["lower"] + width


def section(folder, heading):
    """The lines of the code block under a heading of the README."""
    text = (folder / "README.md").read_text().partition(f"## {heading}\n")[2].partition("\n## ")[0]
    return re.findall(r"(?m)^    (.*)$", text)


def named_values(lines):
    return {name: float(value) for name, _, value in (line.partition(" = ") for line in lines) if value}


@pytest.fixture(scope="module")
def confirmed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("confirmed")
    return result_of().confirm(out=folder, entries=SMALL, workers=1), folder


def test_storms_bounds_hold_the_truth_and_beat_the_flat_model(confirmed):
    confirmation, result = confirmed[0], result_of()
    assert (confirmation.checker, confirmation.guarantee, confirmation.form) == ("storm", "sound", "staged")
    assert confirmation.agrees and confirmation.entries <= SMALL
    cell = result.grid.locate([[0.2]])[0]
    assert holds(confirmation.starts["here"], in_goal(0.4), (result.imdp_upper - result.imdp_lower)[cell] / 10)
    assert holds(confirmation.starts[ODD], in_goal(-0.2)) and holds(confirmation.starts[ODD], in_goal(-0.075))
    assert confirmation.starts["here"]["ours"] == [result.starts["here"][end] for end in ("lower", "upper")]


def test_the_folder_needs_no_imdpbridge_and_gives_the_expected_values(confirmed, tmp_path):
    confirmation, folder = confirmed[0], shutil.copytree(confirmed[1], tmp_path / "attached")
    program, script = section(folder, "Commands")[0].split()
    hidden = "dict.fromkeys(['imdpbridge', 'abstraction', 'exporters', 'checkers'])"
    code = f"import runpy, sys; sys.modules.update({hidden}); runpy.run_path({script!r})"
    said = subprocess.run([sys.executable, "-I", "-c", code], cwd=folder, capture_output=True, text=True, check=True)
    expected = named_values(section(folder, "Expected values"))
    assert program == "python" and named_values(said.stdout.splitlines()) == expected and len(expected) == 4
    assert expected["upper_start_here"] == confirmation.starts["here"]["upper"]


def test_the_folder_states_the_assumptions_and_no_path(confirmed):
    folder = confirmed[1]
    assert all(sentence in (folder / "README.md").read_text() for sentence in result_of().assumptions)
    assert not re.search(r"(?m)^# `", (folder / "README.md").read_text())
    for file in folder.iterdir():
        assert not [
            path for path in (ROOT, sys.prefix, tempfile.gettempdir()) if f"{path}/".encode() in file.read_bytes()
        ]


@pytest.mark.parametrize("name", ["README.md", "model.umb", "model.props"])
def test_a_file_of_the_users_is_never_replaced(name, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="was not written by 'imdpbridge confirm'"):
        result_of().confirm(out=tmp_path, entries=SMALL)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(name, "mine")]


def test_a_tool_that_fails_leaves_the_earlier_folder_whole(confirmed, tmp_path):
    folder = shutil.copytree(confirmed[1], tmp_path / "attached")
    before = {file.name: file.read_bytes() for file in folder.iterdir()}
    with pytest.raises(ToolError, match="Storm gave no answer"):
        result_of().confirm(out=folder, entries=SMALL / 2, timeout=0)
    assert {file.name: file.read_bytes() for file in folder.iterdir()} == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"checker": "bundled"}, "confirms nothing"),
        ({"checker": "strom"}, "Did you mean 'storm'"),
        ({"checker": "prism", "prism": "nowhere/prism"}, "not a program"),
        ({"entries": 0}, "at least 1"),
        ({"entries": float("nan")}, "at least 1"),
        ({"entries": 10}, "10 are allowed"),
    ],
)
def test_bad_options_are_told(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        result_of().confirm(out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_with_neither_tool_nothing_takes_their_place(monkeypatch):
    result = result_of()
    monkeypatch.setitem(sys.modules, "stormpy", None)
    monkeypatch.delenv("IMDPBRIDGE_PRISM", raising=False)
    monkeypatch.setenv("PATH", "")
    with pytest.raises(InputError, match=r"takes Storm or PRISM.*extra 'storm'.*PRISM was not found"):
        result.confirm()


def test_a_closed_loop_needs_a_strategy():
    with pytest.raises(InputError, match="needs a strategy"):
        replace(result_of(), strategy=None).confirm(closed_loop=True)


@pytest.mark.slow
def test_the_command_adds_to_the_report_and_fails_on_bounds_that_do_not_meet(command, tmp_path):
    result_of().save(tmp_path / "r")
    arguments = ["confirm", "r", "--out", "r/confirmed", "--entries", SMALL]
    printed = json.loads(command(*arguments, "--json").stdout)
    assert printed["agrees"] and (printed["checker"], printed["guarantee"]) == ("storm", "sound")
    assert holds(printed["starts"]["here"], in_goal(0.4)) and printed["entries"] <= SMALL
    Result.load(tmp_path / "r").confirm(out=tmp_path / "r" / "confirmed", entries=SMALL)
    report = (tmp_path / "r" / "report.html").read_text()
    assert report.count("<h2>Checked by Storm") == 1 and "here: Storm gives" in report and '"box" </pre>' not in report
    wrong = replace(result_of(), starts=result_of().starts | {"here": {"lower": 0.9, "upper": 0.91}})
    wrong.save(tmp_path / "r")  # The report is still ours to replace.
    assert "DO NOT MEET" in command(*arguments, status=1).stdout


@pytest.mark.slow
def test_the_report_of_another_result_is_left_alone(tmp_path):
    result_of('Pmin=? [ X "goal" ]').save(tmp_path)
    result_of().confirm(out=tmp_path / "confirmed", entries=SMALL)
    assert "Checked by" not in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_with_no_starts_the_cells_are_compared():
    result = imdpbridge.run(study(starts={}), workers=1)
    assert (confirmation := result.confirm(entries=SMALL)).agrees and confirmation.starts == {}
    ends = {end: np.where(np.arange(8) == 0, 0.9, getattr(result, end)) for end in ("lower", "upper")}
    wrong = replace(result, **ends).confirm(entries=SMALL)
    assert not wrong.agrees and "DO NOT MEET in 1 of 8" in repr(wrong)


MANY = (
    'Pmin>=0.5 [ G<=2 !"goal" ]',
    'R{"steps"}=? [ I=2 ]',
    'Pmax=? [ X (!"goal" & X x>=0.3) ]',
    'R{"steps"}min=? [ C<=2 ]',
    'Pmaxmin=? [ F<=1 "goal" ]',
)


@pytest.mark.slow
@pytest.mark.parametrize("checker", ["storm", pytest.param("prism", marks=needs_prism)])
def test_each_property_is_checked_or_left_with_its_reason(checker, tmp_path):
    confirmation = result_of(MANY).confirm(out=tmp_path, checker=checker, entries=SMALL)
    assert confirmation.agrees and [one["property"] for one in confirmation.left] == [MANY[1]]
    assert "not checked, since it takes no I=k" in repr(confirmation)
    assert [one["guarantee"] for one in confirmation.properties] == ["sound"] * 4
    _, _, reward, game = (one["starts"]["here"] for one in confirmation.properties)
    assert holds(game, in_goal(0.4), 0.05) and holds(reward, 2 - norm.sf(2, 0.4, 0.4) - norm.cdf(-2, 0.4, 0.4), 0.05)
    words = shlex.split(section(tmp_path, "Commands")[checker == "prism"])
    said = subprocess.run(
        [PRISM if checker == "prism" else sys.executable, *words[1:]], cwd=tmp_path, capture_output=True, text=True
    )
    lines = [
        " = ".join(pair) for pair in re.findall(r'(?s)Model checking: "(\w+)".*?\nResult: \[?([^,\s]+)', said.stdout)
    ]
    expected = named_values(section(tmp_path, "Expected values"))
    assert named_values(lines or said.stdout.splitlines()) == pytest.approx(expected, abs=1e-12) and len(expected) == 16


@pytest.mark.slow
def test_a_result_with_nothing_that_the_tool_takes_is_refused():
    with pytest.raises(InputError, match=r"(?s)Storm can confirm none.*no I=k"):
        result_of(MANY[1]).confirm(entries=SMALL)


@pytest.mark.slow
def test_the_closed_loop_bounds_what_the_strategy_achieves():
    result = result_of(('P=? [ X "goal" ]', 'Pmax=? [ F<=3 "goal" ]'))
    confirmation, strategy = result.confirm(closed_loop=True, entries=10 * SMALL), result.further[0].strategy
    rng, runs = np.random.default_rng(0), 200_000
    x, reached = np.full(runs, 0.2), np.zeros(runs, bool)
    for step in range(3):
        is_inside = np.abs(x) <= 2
        pushes = np.where(strategy.actions(step)[result.grid.locate(x.clip(-2, 2)[:, None])] == "right", 0.3, -0.3)
        x = np.where(is_inside, 0.5 * x + pushes + rng.normal(0, 0.4, runs), x)
        reached |= (x >= 0.5) & (x < 1.5)
    start, error = confirmation.starts["here"], 4 * 0.5 / runs**0.5
    assert start["lower"] - error <= reached.mean() <= start["upper"] + error <= start["lower"] + 0.05
    assert confirmation.agrees and [one["property"] for one in confirmation.properties] == [result.further[0].property]


@pytest.mark.slow
@pytest.mark.parametrize("closed_loop", [False, True])
def test_noise_that_changes_with_the_state_gets_a_finer_flat_model(closed_loop):
    result = imdpbridge.run(study(system={"model": SPREADING}), workers=1)
    confirmation = result.confirm(entries=SMALL, closed_loop=closed_loop)
    assert confirmation.agrees and "flat, since" in repr(confirmation) and SMALL / 4 < confirmation.entries <= SMALL
    assert holds(confirmation.starts["here"], in_goal(0.4, 0.304), 0.05)


@pytest.mark.slow
def test_it_reads_no_file_and_runs_no_code_of_the_study(tmp_path):
    (tmp_path / "plant.py").write_text("def mean(x, action):\n    return 0.5 * x\n")
    (tmp_path / "asked.props").write_text('const int k = 1;\nP=? [ F<=k "goal" ]')
    model = {"mean": f"{tmp_path / 'plant.py'}:mean", "slope": 0.5, "curvature": 0, "covariance": 0.16}
    imdpbridge.run(study(str(tmp_path / "asked.props"), system={"model": model}), out=tmp_path / "r", workers=1)
    for name in ("plant.py", "asked.props"):
        (tmp_path / name).unlink()
    confirmation = (result := Result.load(tmp_path / "r")).confirm()
    assert confirmation.agrees and "the saved one, since its kernel needs the code" in confirmation.form
    assert holds(confirmation.starts["here"], in_goal(0.1))
    with pytest.raises(InputError, match="it has no model, and its kernel needs the code"):
        replace(result, model=None, settings=result.settings | {"property": [NEXT]}).confirm()


@pytest.mark.slow
def test_a_model_is_no_surer_than_its_result():
    assert replace(result_of(), guarantee="estimate").confirm(entries=SMALL).guarantee == "estimate"


@pytest.mark.slow
def test_a_sample_size_that_was_searched_for_keeps_the_stated_confidence():
    sampling = {"method": "additive", "width": 0.2, "confidence": 0.9, "budget": 0.01, "start_runs": 0}
    system = {"simulator": lambda x, action, rng: 0.5 * x + rng.normal(0, 0.4, x.shape)}
    keys = {"system": system, "abstraction": sampling, "lipschitz": {"slope": 0.5, "curvature": 0}, "seed": 1}
    result = imdpbridge.run(study(starts={"here": {"x": 0.2}}, **keys), workers=1)
    printed = result.confirm(entries=SMALL).to_dict()
    assert (printed["guarantee"], printed["confidence"]) == ("confidence", 0.9) and printed["agrees"]
    assert result.details["sample_sizes"]["each"] > 0.9 and holds(printed["starts"]["here"], in_goal(0.1))


@pytest.mark.slow
def test_a_threshold_that_our_solver_decided_is_not_passed_off_as_the_tools():
    confirmation = result_of('Pmax=? [ X Pmax>=0.3 [ X "goal" ] ]').confirm(entries=SMALL)
    assert confirmation.agrees and "our own solver decided" in confirmation.properties[0]["assumptions"][-1]
    edges = np.linspace(-2, 2, 4001)
    is_met = np.maximum(in_goal(0.5 * edges[1:] + 0.3), in_goal(0.5 * edges[1:] - 0.3)) >= 0.3
    assert holds(confirmation.starts["here"], np.diff(norm.cdf(edges, 0.4, 0.4))[is_met].sum())


@pytest.mark.slow
def test_nor_is_one_that_another_property_nests():
    threshold = 'Pmax>=0.3 [ X "goal" ]'
    result = imdpbridge.run(study([f"Pmax=? [ X {threshold} ]", f'{threshold} & !"goal"']), checker="bundled")
    confirmation = result.confirm(checker="storm", entries=SMALL)
    assert len(confirmation.properties) == 1 and "Storm takes no nested P" in confirmation.left[0]["reason"]


LONG_RUN = "version-4/saved/long-run"
STORED = sorted(
    file.parent.relative_to(DATA).as_posix()
    for file in DATA.glob("version-*/**/result.json")
    if file.with_name("cells.csv").exists() and file.parent != DATA / LONG_RUN
)


@pytest.mark.parametrize("name", slow_except(STORED, "version-1/run"))
def test_results_of_every_release_are_confirmed(name):
    """A stored game had the value of the interval MDP, whose upper end is no bound on the system. Storm shows that."""
    confirmation = Result.load(DATA / name).confirm(entries=10 * SMALL, workers=1)
    assert all(one["agrees"] != one["property"].startswith("Pmaxmin") for one in confirmation.properties)


@pytest.mark.slow
def test_a_stored_result_about_the_long_run_is_refused_with_the_reasons():
    with pytest.raises(InputError, match=r"(?s)can confirm none.*takes no automaton.*take no average"):
        Result.load(DATA / LONG_RUN).confirm(checker="storm", entries=10 * SMALL, workers=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_closed_loop_of_a_strict_comparison_with_0_holds_the_closed_form():
    confirmation = result_of("Pmax=? [ X x>0 ]").confirm(entries=SMALL, closed_loop=True, workers=1)
    assert confirmation.agrees and holds(confirmation.starts["here"], norm.sf(0, 0.4, 0.4), 0.01)


@pytest.mark.slow
def test_a_strategy_of_no_steps_has_no_closed_loop():
    with pytest.raises(InputError, match="covers no step"):
        result_of('Pmax=? [ F<=0 "goal" ]').confirm(entries=SMALL, closed_loop=True, workers=1)
