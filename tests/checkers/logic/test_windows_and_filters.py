"""Lower step bounds, filters, and files with lines that are not supported."""

import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from conftest import EVERY_CHECKER, PRISM, needs_prism
from hypothesis import given
from hypothesis import strategies as st
from oracles import PAIRINGS, random_model

from imdpbridge import IMDP, InputError, Study, check, export

CHAIN = IMDP.from_rows(
    [{"": {0: (0.4, 0.5), 1: (0.3, 0.5), 2: (0.1, 0.2)}}, {"": {2: (1, 1)}}, {"": {2: (1, 1)}}], {"a": [0, 1], "b": [1]}
)


def unrolled(model, delay):
    """A copy of the model for each step up to the delay. The goal counts in the last alone."""
    states, rows = model.states, []
    for step in range(delay + 1):
        shift = min(step + 1, delay) * states
        for state in range(states):
            choices = [zip(*model.row(state, at), strict=True) for at in range(len(model.actions_of(state)))]
            rows.append({f"c{at}": dict(enumerate(pairs, shift)) for at, pairs in enumerate(choices)})
    labels = {
        "bad": np.tile(model.labels["bad"], delay + 1),
        "goal": np.flatnonzero(model.labels["goal"]) + delay * states,
    }
    return IMDP.from_rows(rows, labels)


@given(
    seed=st.integers(0, 10**6),
    delay=st.integers(1, 3),
    more=st.sampled_from([0, 2, None]),
    pair=st.sampled_from(PAIRINGS),
)
def test_a_lower_bound_is_a_plain_until_on_the_unrolled_model(seed, delay, more, pair):
    model, operator = random_model(np.random.default_rng(seed), inner=4), f"P{pair[0]}{pair[1]}"
    ours, theirs = (f">={delay}", "") if more is None else (f"[{delay},{delay + more}]", f"<={delay + more}")
    asked = [f'{operator}{question} [ !"bad" U{{}} "goal" ]' for question in ("=?", ">0", ">=1")]
    found = check(model, [text.format(ours) for text in asked], checker="bundled")
    truth = check(unrolled(model, delay), [text.format(theirs) for text in asked], checker="bundled")
    assert np.allclose(
        [found.lower, found.upper], truth.lower[: model.states], rtol=0, atol=2e-6 if more is None else 1e-12
    )
    for one, other in zip(found.further, truth.further, strict=True):
        assert np.array_equal(one.verdict, other.verdict[: model.states])


@pytest.mark.parametrize("checker", EVERY_CHECKER)
def test_every_checker_takes_a_lower_bound_and_says_who_helped(checker):
    first = check(CHAIN, ['P=? [ F=2 "b" ]', 'P=? [ F>1 "b" ]', 'P=? [ G[1,1] "a" ]'], checker=checker)
    ends = [(bounds.lower[0], bounds.upper[0]) for bounds in (first, *first.further)]
    assert np.allclose(ends, [(0.4 * 0.3, 0.5 * 0.5), (0.4 * 0.6, 0.5 * 5 / 6), (0.8, 0.9)], rtol=0, atol=1e-6)
    assert ("lower bound are the bundled solver's" in first.checker_reason) == (checker != "bundled")


def test_the_strategy_waits_for_the_window():
    model = IMDP.from_rows(
        [{"go": {1: (1, 1)}, "wait": {0: (1, 1)}}, {"": {2: (1, 1)}}, {"": {2: (1, 1)}}], {"goal": [1]}
    )
    bounds = check(model, 'Pmax=? [ F[3,3] "goal" ]')
    assert [bounds.strategy.actions(step)[0] for step in range(3)] == ["wait", "wait", "go"]
    assert bounds.lower[0] == pytest.approx(1) and check(model, 'Pmax=? [ F>=3 "goal" ]').strategy is None


@needs_prism
def test_windows_and_filters_agree_with_prism_on_a_chain(tmp_path):
    paths = [
        form.format(bound)
        for form in ("F{} s=4", "G{} s>=3", "s!=1 U{} s>=3", "s=3 R{} s!=2")
        for bound in ("[2,4]", ">=2", ">2", "=3")
    ]
    asked = [f"P=? [ {path} ]" for path in paths] + [
        f"filter({word}, P=? [ X s=3 ], s>0 & s<4)" for word in ("min", "max")
    ]
    (tmp_path / "m.props").write_text("\n".join(asked))
    (tmp_path / "m.pm").write_text(
        "dtmc module m s : [0..5];[] s<5 -> 0.3:(s'=mod(s+3,5)) + 0.6:(s'=mod(s+1,5)) + 0.1:(s'=s>2 ? 5 : 0); endmodule"
    )
    said = subprocess.run(
        [PRISM, "m.pm", "m.props", "-ex", "-e", "1e-12"], cwd=tmp_path, capture_output=True, text=True
    )
    first = check(tmp_path / "m.pm", tmp_path / "m.props", checker="bundled")
    theirs = [float(value) for value in re.findall(r"^Result: (\S+)", said.stdout, re.MULTILINE)]
    assert [bounds.lower[0] for bounds in (first, *first.further)] == pytest.approx(theirs, abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ('filter(max, P=? [ X "b" ])', (0.3, 0.5)),
        ('filter(min, P=? [ X !"b" ], "a")', (0.5, 0.7)),
        ('filter(state, P=? [ X "b" ], "a" & !"b")', (0.3, 0.5)),
        ('filter(max, P=? [ X "b" ], "b" | P>0.4 [ X "b" ])', (0, 0.5)),
        ('filter(min, P=? [ X !"b" ], "b" | P>0.4 [ X "b" ])', (0.5, 1)),
        ('filter(forall, P<0.6 [ X "b" ])', "yes"),
        ('filter(forall, P<0.4 [ X "b" ])', "unknown"),
        ('filter(forall, "b", "a")', "no"),
        ('filter(forall, "b", P>0.4 [ X "b" ])', "unknown"),
        ('filter(exists, "b", "a")', "yes"),
        ('filter(exists, "a", P>0.4 [ X "b" ])', "unknown"),
        ('filter(exists, P>0.6 [ X "b" ])', "no"),
        ('filter(state, P>0.2 [ X "b" ], "a" & !"b")', "yes"),
    ],
)
def test_a_filter_gives_every_state_its_one_answer(formula, expected):
    bounds = check(CHAIN, formula, checker="bundled")
    if isinstance(expected, str):
        assert bounds.verdict.tolist() == 3 * [expected]
    else:
        assert np.allclose(np.column_stack([bounds.lower, bounds.upper]), expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ('filter(state, "a", "a")', "must hold in one state"),
        ('filter(max, P=? [ X "b" ], false)', "no state satisfies"),
        ('filter(max, "a")', "min and max filter P=?"),
        ('filter(mx, "a")', "Did you mean 'max'"),
        ('P=? [ F[3,2] "a" ]', "are none"),
        ('R=? [ F "a" ]', "R needs the name of a reward"),
    ],
)
def test_what_has_no_answer_is_refused(formula, message):
    with pytest.raises(InputError, match=message):
        check(CHAIN, formula, checker="bundled")


def test_a_study_refuses_a_filter_and_an_export_leaves_it_out(small_study, tmp_path, caplog):
    formula = 'filter(min, P=? [ F "goal" ])'
    with pytest.raises(InputError, match=r"a study .*'check' takes"):
        Study.load(small_study).updated(property=formula)
    export(replace(CHAIN, labels={"goal": CHAIN.labels["b"]}), tmp_path / "m.umb", formula)
    assert caplog.text.count("is left out") == 2 and '":' not in (tmp_path / "m.props").read_text()


LEFT = {
    'Rminmax=? [ F "b" ]': "the name of a reward",
    'R{"time"}max=? [ C<=10 ]': "no reward is called 'time'",
    'P>0.5 [ F R{"a"}<=2.5 [ F P>0 [ X "b" ] ] ]': "no reward is called 'a'",
    'P=? [ "a" W>=1 "b" ]': "W with a lower",
    "2 + 1": "a number other than",
    'E [ F "b" ]': "CTL",
    'Pmax=? [ !HOA: { "task.hoa" } ]': "stands alone",
    'multi(Pmax=? [ F "b" ], P>=0.5 [ G "a" ])': "multi-objective",
    'filter(avg, P=? [ F "b" ])': "filter avg",
    'P=? [ F "b" {"init"}{max} ]': "braces",
    '1 - P=? [ F "b" ]': "no label, P or R",
}


def test_unsupported_lines_of_a_file_are_named_and_the_rest_answered(tmp_path):
    path = tmp_path / "p.props"
    path.write_text("\n".join([*LEFT, '"kept": P=? [ "b" R<=1 "a" ]']))
    bounds = check(CHAIN, path, checker="bundled")
    assert (bounds.name, bounds.further, bounds.lower[0]) == ("kept", (), pytest.approx(0.8))
    for number, (left, (text, reason)) in enumerate(zip(bounds.left, LEFT.items(), strict=True), 1):
        assert (left["place"], left["text"]) == (f"{path}:{number}", text) and reason in left["reason"]
    assert len(bounds.warnings) == len(LEFT)
    for text, message in [
        ("\n".join(LEFT), "None of the properties"),
        ('R=? [ S ]\nP=? [ F "c" ]', "no region or label"),
    ]:
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            check(CHAIN, path)
