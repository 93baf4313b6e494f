"""Programs in the PRISM language. The values that are written out here are PRISM's."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
from conftest import PRISM, needs_prism
from hypothesis import given, settings
from hypothesis import strategies as st
from programs import Expressions, differences, labelled, random_program, read_by_prism

from imdpbridge import InputError, check, export, load_model

COIN = "module m\n n : [0..2] init 0;\n [] n=0 -> [lo,0.5]:(n'=1) + [0.5,1-lo]:(n'=2);\nendmodule\nlabel \"g\" = n=1;\n"
TRUTHS = [
    "false => false => false",
    "(true <=> false) <=> false",
    "!1 = 2",
    "7 / 2 = 3.5",
    "-2^2 = 4",
    "2^3^2 = 512",
    "pow(-3, 2) = 9",
    "mod(-1, 3) = 2",
    "round(0.5) = 1 & round(-0.5) = 0 & round(2.5) = 3",
    "floor(0.29 * 100) = 28",
    "0.1 + 0.2 > 0.3",
    "10 - 3 - 2 = 5 & 12 / 3 / 2 = 2",
    "(false ? 1 : true ? 2 : 3) = 2",
    "1 / 0 > 1e300 & !(0 / 0 < 1)",
    "x <= 0 | mod(6, x) = 0",
    "func(floor, log(8, 2) + 0.1) = 3",
    "pow(02, -1) = 0.5 & 010 = 10",
    "1 / (0 * -1) > 0 & 1 / ceil(-0.5) > 0",
]


@pytest.fixture
def written(tmp_path):
    def write(text, name="m.prism"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def at_start(path, formula, **options):
    bounds = check(path, formula, checker="bundled", **options)
    return bounds.lower[bounds.initial[0]], bounds.upper[bounds.initial[0]]


def test_expressions_mean_what_they_mean_in_prism(written):
    labels = load_model(written(labelled(TRUTHS))).labels
    assert [text for text, held in zip(TRUTHS, labels.values(), strict=True) if not held.all()] == []


@pytest.mark.slow
@needs_prism
def test_prism_reads_those_and_random_programs_alike(written):
    make = Expressions(np.random.default_rng(1))
    for text in (labelled([*TRUTHS, *(make.truth(4) for _ in range(200))]), *map(random_program, range(3))):
        path = written(text)
        assert differences(load_model(path), read_by_prism(PRISM, path)) == []


@settings(max_examples=12)
@given(seed=st.integers(0, 10**6))
def test_a_condition_means_the_same_in_a_property_as_in_a_program(seed, tmp_path_factory):
    """The two have separate parsers and separate arithmetic."""
    make, path = Expressions(np.random.default_rng(seed)), tmp_path_factory.mktemp("atoms") / "m.prism"
    texts = [text for text in (make.truth(3) for _ in range(25)) if "func" not in text and "^" not in text]
    path.write_text(labelled(texts))
    model = load_model(path)
    first = check(model, texts, checker="bundled")
    for text, bounds, held in zip(texts, (first, *first.further), model.labels.values(), strict=True):
        assert np.array_equal(bounds.verdict == "yes", held), text


@pytest.mark.parametrize(
    "opening",
    ["const double lo = 0.4;\nmdp\n", "mdp const double lo = mid - 0.1; const double mid = 1/2;", "prob lo = .4;"],
)
def test_declarations_come_in_any_order(written, opening):
    assert at_start(written(opening + COIN), 'P=? [ F "g" ]') == pytest.approx((0.4, 0.5))


def test_constants_of_a_program_and_of_its_properties_are_set_together(written):
    path = written("const double lo; const int unused; const int two = 2;\n" + COIN)
    properties = written(
        "const int k;\nconst int soon = later; const int later = k - 1;\nP=? [ F<=soon n=two ]", "p.props"
    )
    assert at_start(path, properties, constants={"lo": "0.4", "k": np.int8(2)}) == pytest.approx((0.5, 0.6))
    assert at_start(path, properties, constants={"lo": 0.4, "k": 1}) == (0, 0)
    for constants, message in [
        ({"k": 2}, "m.prism:1: the constant lo has no value. Set it with --const lo=VALUE"),
        ({"lo": 0.4}, "line 1, column 11: the constant k has no value"),
        ({"lo": 0.4, "k": 2, "K": 3}, "given for 'K'.*Did you mean 'k'"),
        ({"lo": 0.4, "k": 2, "two": 3}, "two has a value here"),
        ({"lo": 0.4, "k": 2, "soon": 3}, "soon has a value here"),
        ({"lo": True, "k": 2}, "lo is of type double"),
        ({"lo": 0.4, "k": 2, "unused": 0.5}, "unused is of type int"),
        ({"lo": "0:0.1:1"}, "must be one number"),
    ]:
        with pytest.raises(InputError, match=message):
            check(path, properties, constants=constants)
    with pytest.raises(InputError, match=r"lo got its value when the model was read"):
        check(load_model(path, constants={"lo": 0.4}), '"g"', constants={"lo": 0.3})
    with pytest.raises(InputError, match="given for 'low'"):
        load_model(path, constants={"lo": 0.4, "low": 1})


def test_an_atom_with_no_value_is_refused_unless_it_is_guarded(written):
    model = load_model(written(labelled([])))
    for guarded in ("x>0 & mod(6,x)=1", "!(x>0 => mod(6,x)=0)", "(x=0 ? 0 : floor(6/x)) > 6"):
        assert not check(model, guarded, checker="bundled").upper.any()
    for text in ("mod(6,x)=0", "x>=0 & mod(6,x)=0", "floor(6/x)>0"):
        with pytest.raises(InputError, match="has no value in state"):
            check(model, text)


def test_branches_that_meet_add_up(written):
    path = written("mdp module w z : [0..1]; [] true -> [0.2,0.3]:(z'=min(z+1,1)) + [0.7,0.8]:(z'=z); endmodule")
    assert at_start(path, "Pmaxmin=? [ F<=1 z=1 ]") == pytest.approx((0.2, 0.2))
    lower, upper = load_model(path).row(1)
    assert Fraction(lower[1]) <= Fraction(0.2) + Fraction(0.7) < lower[1] + 1e-15 and upper[1] == 1


def test_modules_synchronise_and_a_renaming_reaches_into_formulas(written):
    path = written("""formula low = a=0;
        module one a : [0..1]; [go] low -> [0.1,0.2]:(a'=1) + [0.8,0.9]:true; endmodule
        module two = one [a=b] endmodule""")
    model = load_model(path)
    assert np.allclose(model.row(0, "go"), [[0.64, 0.08, 0.08, 0.01], [0.81, 0.18, 0.18, 0.04]])
    assert Fraction(model.row(0)[0][3]) <= Fraction(0.1) ** 2
    assert model.labels["deadlock"].tolist() == [False, True, True, True]
    assert check(pickle.loads(pickle.dumps(model)), "low & b=1").verdict.tolist() == ["no", "yes", "no", "no"]


def test_a_chain_takes_its_enabled_commands_with_equal_chance(written):
    path = written("dtmc module m n : [0..2]; [] n=0 -> (n'=1); [a] n=0 -> 0.5:(n'=1) + 0.5:(n'=2); endmodule")
    assert at_start(path, "P=? [ X n=1 ]") == pytest.approx((0.75, 0.75))


def test_initial_states_are_found_without_listing_all_states(written):
    variables = "".join(f"v{number} : [0..9];" for number in range(30))
    start = " & ".join(f"v{number} = 3" for number in range(29))
    model = load_model(written(f"module m {variables} endmodule init {start} & v29 > 7 endinit"))
    assert model._valuations.variables["v29"].tolist() == [8, 9] and model.initial.all()


def test_the_number_of_a_state_in_an_export_is_not_taken_for_a_users_variable(written, tmp_path):
    path = written("dtmc module m s : [5..6]; [] true -> (s'=6); endmodule")
    export(path, tmp_path / "out.prism", "P=? [ X s=6 ]")
    assert check(tmp_path / "out.prism", '"s=6"').verdict.tolist() == ["no", "yes"]
    with pytest.raises(InputError, match="is called 's'"):
        check(tmp_path / "out.prism", "s=5")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (
            "[] true -> 0.5:(n'=n+1) + 0.5:true;",
            r"in the state \(n=3\), the update takes n to 4, which leaves its range",
        ),
        ("[] true -> (n'=n-1);", "takes n to -1"),
        ("[] true -> (n'=n/1);", "a whole number is needed"),
        ("[] n -> true;", "true or false is needed"),
        ("[] true -> 0.5:true + 0.4:true;", "sum to 0.9"),
        ("[] true -> -0.5:true + 1.5:true;", "-0.5 is not a probability"),
        ("[] true -> [0.6,0.5]:true + 0.5:true;", "is not a probability"),
        ("[] true -> 0/0:true;", "nan. is not a probability"),
        ("[] mod(1, n-3) = 0 -> true;", "positive divisor"),
        ("[] n * 1000000000 > 0 -> true;", "32 bits"),
        ("[] pow(n, -1) > 0 -> true;", "negative exponent"),
        ("[] (n-3) * -0.5 = 0 -> true;", "engines disagree"),
        ("[] true -> (n'=1) & (n'=2);", "two values"),
        ("[] true -> (k'=1);", "not a variable of the module"),
        ("[] true -> [0.5,1]:true; [] n=3 -> true;", "both enabled"),
        ("[] true -> (n'=1)", "did not expect 'endmodule'"),
        ("[] n ≤ 3 -> true;", "no meaning here"),
        (f"[] {'n+' * 3000}1 > 0 -> true;", "nested too deeply"),
    ],
    ids=lambda text: text[:30],
)
def test_a_command_that_has_no_meaning_is_refused_with_its_line(written, command, message):
    with pytest.raises(InputError, match=rf"m\.prism(:3)?: .*{message}"):
        load_model(written(f"dtmc\nmodule m n : [0..3] init 3;\n{command} endmodule"))


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ("ctmc", "continuous time"),
        ("stochastic", "continuous time"),
        ("pomdp", "partially observable"),
        ("mdp dtmc", "second model type"),
        ("system m endsystem", "is not read"),
        ("const a = b; const b = a; global g : [0..a];", "by way of itself"),
        ('formula f = !f; label "l" = f;', "by way of itself"),
        ("const n = 1;", "declared twice"),
        ("global g : [0..1] init 2;", "not in its range"),
        ("global g : [0..n];", "must be a constant"),
        ("global g : bool; module k [a] true -> (g'=true); endmodule", "cannot change the global"),
        ("module k [] true -> (n'=1); endmodule", "not a variable of the module k"),
        ("module k = m [a=b] endmodule", "declared twice"),
        ("init false endinit", "no state satisfies"),
        ("global g : bool init true; init true endinit", "no init of its own"),
        ('label "init" = true;', "already"),
    ],
)
def test_a_program_that_prism_would_not_build_is_refused(written, rest, message):
    with pytest.raises(InputError, match=rf"m\.prism:\d: .*{message}"):
        load_model(written(f"module m n : [0..3]; endmodule\n{rest}"))


@given(seed=st.integers(0, 10**6))
def test_a_damaged_program_loads_or_gets_a_message(seed, tmp_path_factory):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("damaged") / "m.prism"
    words = random_program(seed % 5, labels=1).split(" ")
    words[rng.integers(len(words))] = rng.choice([*words, "", "1e999", "9" * 400, "func(min)", "int"])
    path.write_text(" ".join(words))
    try:
        assert load_model(path).initial.any()
    except InputError as error:
        assert str(error).startswith(str(path))


@pytest.mark.parametrize("text", ["(n'=02)", "(n'=1+01)", "(n'=mod(n, 02))"])
def test_a_number_with_a_leading_zero_is_a_double(written, text):
    with pytest.raises(InputError, match="a whole number is needed here, and this is a double"):
        load_model(written(f"module m n : [0..2]; [] true -> {text}; endmodule"))


def test_a_model_outgrows_its_first_tables(written):
    """Twelve coins that are tossed together, once, so that one choice has more targets than there is room for."""
    copies = "".join(f"module m{number} = m [c=c{number}] endmodule\n" for number in range(11))
    model = load_model(written(f"dtmc module m c : [0..2]; [toss] c=0 -> 0.5:(c'=1) + 0.5:(c'=2); endmodule {copies}"))
    lower, upper = model.row(0)
    assert model.states == 2**12 + 1 and set(lower[1:]) == set(upper[1:]) == {2.0**-12}


def test_formulas_that_double_in_length_are_refused(written):
    formulas = "".join(f"formula f{number + 1} = f{number} | f{number};\n" for number in range(60))
    with pytest.raises(InputError, match="too long"):
        load_model(written(f"formula f0 = n=0;\n{formulas} module m n : [0..1]; [] f60 -> true; endmodule"))
