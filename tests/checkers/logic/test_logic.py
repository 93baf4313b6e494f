from dataclasses import replace

import numpy as np
import pytest
from conftest import EVERY_CHECKER
from oracles import random_model

from checkers.logic.parser import parse_properties
from imdpbridge import IMDP, InputError, Strategy, check

# From 0: to 1 ("a", "b") with [0.3, 0.5], to 2 (neither) with [0.1, 0.2], or stay ("a").
CHAIN = IMDP.from_rows(
    [{"": {0: (0.4, 0.5), 1: (0.3, 0.5), 2: (0.1, 0.2)}}, {"": {1: (1, 1)}}, {"": {2: (1, 1)}}], {"a": [0, 1], "b": [1]}
)
BY_HAND = {
    'X "b"': (0.3, 0.5),
    '"a" U<=0 "b"': (0, 0),
    '"a" U<=2 "b"': (0.3 + 0.5 * 0.3, 0.5 + 0.4 * 0.5),
    'F<3 "b"': (0.45, 0.7),
    'F[0,1] "b"': (0.3, 0.5),
    'G<=1 "a"': (0.8, 0.9),
    '"a" W<=1 "b"': (0.8, 0.9),
    '"b" R<=1 "a"': (0.8, 0.9),
    '!(F<=1 "b")': (0.5, 0.7),
    'X ("a" => "b")': (0.5, 0.6),
    'X ("a" <=> "b")': (0.5, 0.6),
    'X P>=0.4 [ X "b" ]': (0.3, 0.9),
    'F "b"': (0.6, 5 / 6),
    'G "a"': (0.6, 5 / 6),
    '"a" W "b"': (0.6, 5 / 6),
    '"b" R "a"': (0.6, 5 / 6),
}


@pytest.mark.parametrize("checker", EVERY_CHECKER)
def test_every_checker_gets_the_whole_logic(checker):
    first = check(CHAIN, [f"P=? [ {path} ]" for path in BY_HAND], checker=checker)
    for bounds, (path, ends) in zip([first, *first.further], BY_HAND.items(), strict=True):
        bounded = "<" in path or "X" in path or "[" in path
        assert (bounds.lower[0], bounds.upper[0]) == pytest.approx(ends, abs=1e-12 if bounded else 1e-6), path
        assert bounds.lower[0] <= ends[0] and ends[1] <= bounds.upper[0], path
        assert bounds.certified == (bounded or checker == "bundled")
        assert bounds.checker == checker


@pytest.mark.parametrize(
    ("formula", "verdicts"),
    [
        ('P>=0.2 [ X "b" ]', "yes yes no"),
        ('P>=0.4 [ X "b" ]', "unknown yes no"),
        ('P<0.6 [ X "b" ]', "yes no yes"),
        ('!P>=0.4 [ X "b" ]', "unknown no yes"),
        ('P>=0.4 [ X "b" ] | "a"', "yes yes no"),
        ('P>=0.4 [ X "b" ] & !"a"', "no no no"),
        ('(Pmaxmax=? [ X "b" ])>=0.4', "yes yes no"),
        ('P>=0.3 [ X "b" ]', "unknown yes no"),
        ('P>0.5 [ X "b" ]', "unknown yes no"),
        ('P>0 [ F<=2 "b" ]', "yes yes no"),
        ('P<=0 [ F "b" ]', "no no yes"),
        ('P>=1 [ G<=5 "a" ]', "no yes no"),
        ('P>=1 [ F ("b" | !"a") ]', "yes yes yes"),
        ('P>=0.5 [ X P>=0.4 [ X "b" ] ]', "unknown yes no"),
    ],
)
def test_three_valued_verdicts(formula, verdicts):
    assert check(CHAIN, formula, checker="bundled").verdict.tolist() == verdicts.split()


def test_a_verdict_holds_in_every_chain_within_the_intervals():
    formula = 'P>0.35 [ !P<0.25 [ X "goal" ] W<=3 ("bad" | P>=0.65 [ G !"goal" ]) ]'
    seen = set()
    for seed in range(40):
        rng = np.random.default_rng(seed)
        model = random_model(rng, inner=5)
        verdict, chain = check(model, formula).verdict, []
        for state in range(model.states):
            lower, upper = model.row(state, rng.integers(len(model.actions_of(state))))
            chain.append(lower + (upper - lower) * (1 - lower.sum()) / max((upper - lower).sum(), 1e-9))
        exact = check(IMDP.from_dense(chain, chain, model.labels), formula).verdict
        assert ((verdict == "unknown") | (verdict == exact)).all(), seed
        seen |= set(verdict[:5])
    assert seen == {"yes", "no", "unknown"}


def test_cut_and_unknown_states_count_against_and_for():
    cut = replace(CHAIN, cut={"b": np.array([False, False, True])})
    unknown = replace(CHAIN, unknown=np.array([False, False, True]))
    for model, path, ends in [(cut, 'X "b"', (0.3, 0.6)), (cut, 'X !"b"', (0.4, 0.7)), (unknown, 'G<=1 "a"', (0.8, 1))]:
        bounds = check(model, f"P=? [ {path} ]", checker="bundled")
        assert (bounds.lower[0], bounds.upper[0]) == pytest.approx(ends)


def test_a_properties_file_has_names_constants_labels_and_comments(tmp_path):
    text = '// Two\nconst int k = 2;\nlabel "both" = "a" & "b";\n"soon": P=? [ F<=k\n "both" ];\nP>0 [ X "b" ] // end\n'
    (tmp_path / "p.props").write_bytes(b"\xef\xbb\xbf" + text.replace("\n", "\r\n").encode())
    bounds = check(CHAIN, str(tmp_path / "p.props"), checker="bundled")
    assert (bounds.name, bounds.lower[0]) == ("soon", pytest.approx(0.45))
    assert bounds.further[0].verdict.tolist() == ["yes", "yes", "no"]


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ('P=? [ F "gaol" ]', 9, "Did you mean 'goal'"),
        ("P=? [ F goal ]", 9, "double quotes"),
        ('P=? [ F "goal"', 15, "ends too soon"),
        ('P=? [ "goal" ]', 7, "needs a path formula"),
        ('P>=1.5 [ F "goal" ]', 4, "lies in"),
        ('P=? [ F<=-1 "goal" ]', 10, "whole number"),
        ('P=? [ F<=1e9 "goal" ]', 10, "1,000,000"),
        ('P=? [ X<=2 "goal" ]', 8, "no step bound"),
        ('!P=? [ F "goal" ]', 2, "is a number"),
        ('"goal" "goal"', 8, "expected an operator"),
        ('P=? [ F "goal" ] $', 18, "no meaning"),
        ("!" * 5000 + '"goal"', 101, "nested more than 100"),
    ],
)
def test_errors_point_at_the_column(text, column, message):
    with pytest.raises(InputError, match=f"column {column}: .*{message}"):
        parse_properties(text, ["goal"])


def test_definitions_cannot_blow_a_formula_up():
    text = "".join(f'label "l{n + 1}" = "l{n}" & "l{n}";' for n in range(40)) + '"l40"'
    with pytest.raises(InputError, match="parts"):
        parse_properties(text)


@pytest.mark.parametrize("checker", EVERY_CHECKER[1:])
def test_a_lifted_zero_never_gives_a_wrong_unbounded_answer(checker):
    trap = IMDP.from_rows([{"": {0: (0.5, 1), 1: (0, 0.5)}}, {"": {1: (1, 1)}}], {"goal": [1]})
    with pytest.raises(InputError, match="lower bounds of 0"):
        check(trap, 'P=? [ F "goal" ]', checker=checker)
    leaky = IMDP.from_rows(
        [{"": {0: (0, 0.5), 1: (0, 0.5), 2: (0.1, 1)}}, {"": {1: (1, 1)}}, {"": {2: (1, 1)}}], {"goal": [1]}
    )
    bounds = check(leaky, 'P=? [ F "goal" ]', checker=checker)
    assert (bounds.lower[0], bounds.upper[0]) == pytest.approx((0, 5 / 6), abs=1e-6)


@pytest.mark.parametrize("formula", ['P=? [ F<=2 "b" ]', 'P=? [ F "b" ]', 'Pmax=? [ X "b" ]'])
def test_auto_takes_the_bundled_solver_even_where_storm_is_installed(formula):
    assert check(CHAIN, formula).checker == "bundled"


def test_a_bounded_strategy_depends_on_the_step_and_survives_saving(tmp_path):
    gamble, detour = {2: (0.5, 0.5), 3: (0.5, 0.5)}, {1: (1, 1)}
    rows = [{"gamble": gamble, "detour": detour}, {"": {2: (1, 1)}}, {"": {2: (1, 1)}}, {"": {3: (1, 1)}}]
    check(IMDP.from_rows(rows, {"goal": [2]}), 'Pmax=? [ F<=6 "goal" ]').strategy.save(tmp_path / "s.json")
    strategy = Strategy.load(tmp_path / "s.json")
    assert [strategy.actions(step)[0] for step in range(6)] == ["detour"] * 5 + ["gamble"]
    with pytest.raises(InputError, match="no step 6"):
        strategy.actions(6)
