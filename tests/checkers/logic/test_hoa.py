"""Automata from HOA files, as properties name them."""

import shutil

import numpy as np
import pytest

from imdpbridge import IMDP, InputError, Result, Study, check, load_model, run

# From 0 a run goes to the goal 1, or to the trap 2.
FORK = IMDP.from_rows(
    [{"": {1: (0.3, 0.4), 2: (0.6, 0.7)}}, {"": {1: (1, 1)}}, {"": {2: (1, 1)}}], {"goal": [1], "trap": [2]}
)
REACH = """HOA: v1
name: "F a /* no comment */"
States: 2
Start: 0
AP: 1 "a"
acc-name: Buchi
Acceptance: 1 Inf(0)
properties: deterministic state-acc
--BODY--
State: 0 "waiting"
[!0] 0
[0] 1
State: 1 {0}
[t] 1
--END--
"""


def asked(tmp_path, text, atoms='"a" -> "goal"', operator="P"):
    (tmp_path / "task.hoa").write_text(text)
    (tmp_path / "p.props").write_text(f'{operator}=? [ HOA: {{ "task.hoa", {atoms} }} ]'.replace(",  }", " }"))
    return check(FORK, tmp_path / "p.props")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("", ""),
        ("\n", " "),
        ("[!0] 0\n[0] 1", "0 1"),
        ("[0] 1", "[0] 1 [0&t] 1"),
        ("State: 1 {0}\n[t] 1", "State: [t] 1 1 {0}"),
        ("--BODY--", "Alias: @a 0 Alias: @not-a !@a --BODY-- State: 2 [@not-a] 2"),
        ("--BODY--", '/* a /* nested " */ comment\n*/ --BODY--'),
        ("1 Inf(0)", "2 Fin(!0) & (Fin(1) | f)"),
    ],
)
def test_each_way_to_write_an_automaton_means_the_same(old, new, tmp_path):
    bounds = asked(tmp_path, REACH.replace("States: 2", "").replace(old, new))
    assert [bounds.lower[0], bounds.upper[0]] == pytest.approx([0.3, 0.4], abs=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[!0] 0", "[t] 0", "line 12, column 1: an earlier edge .* deterministic"),
        ("[0] 1", "[0] 0&1", "line 12, column 5: the automaton is alternating"),
        ("Start: 0", "Start: 0 Start: 1", "several initial states"),
        ("Start: 0", "", "needs one Start:"),
        ("[0] 1", "[0] 2", "line 12, column 5: there is no state 2"),
        ("[0] 1", "[1] 1", "there is no atom 1"),
        ("[0] 1", "[@a] 1", "no alias '@a'"),
        ("[0] 1", "1", "a label must stand"),
        ("[t] 1", "1", "needs 2 edges"),
        ("{0}", "{1}", "there is no acceptance set 1"),
        ("State: 1", "State: 0", "listed before"),
        ("AP: 1", "AP: 2", "line 5, column 1: this is none of the headers"),
        ("acc-name:", "Name:", "none of the headers"),
        ("v1", "v2", "only version v1"),
        ("--END--", "", "ends before its --END--"),
        ("--END--", "--END-- HOA: v1", "line 15, column 9: this is not one automaton"),
        ("--END--", "/* /* */ --END--", "line 15, column 1: this comment is not closed"),
        pytest.param("[t]", f"[{'!' * 5000}t]", "nested too deeply", id="deep"),
    ],
)
def test_a_bad_automaton_is_refused_with_its_place(old, new, message, tmp_path):
    with pytest.raises(InputError, match=f"task.hoa.*{message}"):
        asked(tmp_path, REACH.replace(old, new))


@pytest.mark.parametrize(
    ("atoms", "operator", "message"),
    [
        ("", "P", "column 14: the automaton's atom 'a' needs a meaning"),
        ('"b" -> "goal"', "P", "has no atom 'b'"),
        ('"a" -> "goal", "a" -> "trap"', "P", "has a meaning already"),
        ('"a" -> F "goal"', "P", "a path formula must stand within"),
        ('"a" = "goal"', "P", "stands alone in P, as in"),
        ('"a" -> "goal"', "T", "only P takes an automaton"),
    ],
)
def test_each_atom_needs_one_state_formula(atoms, operator, message, tmp_path):
    with pytest.raises(InputError, match=message):
        asked(tmp_path, REACH, atoms, operator)


def test_an_atom_may_be_a_threshold(tmp_path):
    bounds = asked(tmp_path, REACH, '"a" -> !"trap" & P>=0.5 [ X "goal" ]')
    assert [bounds.lower[0], bounds.upper[0]] == pytest.approx([0.3, 0.4], abs=1e-6)


@pytest.mark.slow
def test_a_result_keeps_its_automaton_when_the_file_is_gone(tmp_path):
    pytest.importorskip("stormpy")
    (home := tmp_path / "study").mkdir()
    (home / "task.hoa").write_text(REACH.replace('name: "F a', 'name: "F \\"a\\"'))
    (home / "study.toml").write_text(
        """property = ['P=? [ HOA: { "task.hoa", "a" -> far>1.1 } ]', 'P=? [ F far>1.1 ]']
        outside = "absorbing"
        definitions.far = "x + 0.5"
        state.x = [-1, 1]
        grid.cells = 16
        starts.origin.x = 0
        system.model = { A = 0.9, covariance = 0.25 }
        abstraction.sharpen = false"""
    )
    first = run(Study.load(home / "study.toml"), out=home / "out", workers=1)
    np.testing.assert_allclose([first.lower, first.upper], [first.further[0].lower, first.further[0].upper], atol=1e-5)
    shutil.move(home / "out", tmp_path / "moved")
    shutil.rmtree(home)
    result = Result.load(tmp_path / "moved")
    confirmation = result.confirm(entries=20_000, workers=1)
    assert confirmation.agrees and len(confirmation.properties) == 2
    again = result.ask(result.property, workers=1)
    by_model = check(load_model(tmp_path / "moved" / "model.umb"), result.model.properties[0])
    np.testing.assert_allclose([again.lower, by_model.lower[: len(first.lower)]], [first.lower] * 2, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("is_in_props", [False, True])
def test_ask_reads_a_file_that_is_there_and_else_the_saved_automaton(is_in_props, tmp_path, monkeypatch):
    """Every run keeps coming back above 0."""
    recurs = 'HOA: v1 Start: 0 AP: 1 "a" Acceptance: 1 Inf(0) --BODY-- State: 0 0 0 {0} --END--'
    text, file = 'P=? [ HOA: { "task.hoa", "a" -> x>0 } ]', tmp_path / "task.hoa"
    monkeypatch.chdir(tmp_path)
    file.write_text(recurs)
    (tmp_path / "task.props").write_text(text)
    study = Study(
        property="task.props" if is_in_props else text,
        state={"x": {"range": (-1, 1), "edge": "clip"}},
        grid={"cells": 4},
        system={"model": {"A": 0.5, "covariance": 1}},
    )
    result = run(study, workers=1)
    file.write_text(recurs.replace("Inf", "Fin"))
    changed = result.ask(text, workers=1)
    assert (changed.upper == 0).all() and not changed.warnings
    file.unlink()
    for saved, truth in ((result, 1), (changed, 0)):
        again = saved.ask(text.replace("x>0", "x<0"), workers=1)
        assert (again.lower == truth).all() and (again.upper == truth).all() and "task.hoa" in again.warnings[0]
    with pytest.raises(InputError, match=r"other\.hoa: no such file"):
        result.ask(text.replace("task", "other"))
