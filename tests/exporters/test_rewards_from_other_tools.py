"""Rewards in files as PRISM and Storm write them. The values follow from the programs by hand."""

import pytest
from conftest import needs_prism, needs_storm
from support import run_prism

from imdpbridge import InputError, check, export, load_model

UNTIL_DONE = '=? [ F "done" ]'


def drn(folder, exporter, names, earned):
    """A run takes two steps on average."""
    (folder / "m.drn").write_text(
        f"// Exported by {exporter}\n@type: MDP\n@parameters\n\n@reward_models\n{names}\n"
        "@nr_states\n2\n@nr_choices\n2\n@model\n"
        f"state 0 {earned} init\n\taction a\n\t\t0 : 0.5\n\t\t1 : 0.5\nstate 1 done\n\taction a\n\t\t1 : 1\n"
    )
    return folder / "m.drn"


def value(path, operator):
    return pytest.approx(check(path, operator + UNTIL_DONE).lower[0], rel=1e-5)


@pytest.mark.parametrize(
    ("exporter", "listed", "earned", "names"),
    [
        ("prism", "cost time", "[10, 1]", ("time", "cost")),
        ("prism", "cost ", "[10, 1]", ("1", "cost")),
        ("prism", " time", "[10, 1]", ("time", "2")),
        ("prism", "cost  time", "[5, 10, 1]", ("time", "2", "cost")),
        ("prism", " ", "[10, 1]", ("1", "2")),
        ("prism", "", "[1]", ("1",)),
        ("storm", " ", "[1]", ("1",)),
        ("hand", "time  cost ", "[1, 10]", ("time", "cost")),
    ],
)
def test_a_drn_has_the_programs_rewards_in_the_programs_order(tmp_path, exporter, listed, earned, names):
    path = drn(tmp_path, exporter, listed, earned)
    assert load_model(path).rewards == names
    assert value(path, "Rmax") == 2
    assert len(names) == 1 or value(path, "R{2}max") == 20


@pytest.mark.parametrize(("listed", "earned"), [("cost", "[1, 2]"), ("cost time", "[1]"), ("cost ", "[1, 2, 3]")])
def test_a_wrong_count_of_rewards_is_an_error(tmp_path, listed, earned):
    with pytest.raises(InputError, match=r"m.drn:12: there are \d rewards"):
        load_model(drn(tmp_path, "prism", listed, earned))


@pytest.mark.parametrize("operator", ["Rmax", "R{1}max"])
def test_storms_order_means_nothing_also_after_an_export(tmp_path, operator):
    export(path := drn(tmp_path, "storm", "cost time ", "[10, 1]"), tmp_path / "other.prism")
    for own in (path, tmp_path / "other.prism"):
        assert value(own, 'R{"time"}max') == 2
        with pytest.raises(InputError, match="another order, so name one"):
            check(own, operator + UNTIL_DONE)


@needs_storm
@pytest.mark.parametrize("suffix", ["drn", "umb"])
def test_what_storm_really_writes_needs_the_name(tmp_path, suffix):
    import stormpy

    program, path = tmp_path / "p.prism", tmp_path / f"m.{suffix}"
    program.write_text("""mdp module m s : [0..1]; [] true -> (s'=1); endmodule label "done" = s=1;
        rewards "time" true : 1; endrewards rewards true : 5; endrewards rewards "cost" true : 10; endrewards""")
    getattr(stormpy.io, f"export_to_{suffix}")(stormpy.build_model(stormpy.parse_prism_program(program)), path)
    assert (value(path, 'R{"time"}max'), value(path, 'R{"cost"}max')) == (1, 10)
    with pytest.raises(InputError, match="another order"):
        check(path, "Rmax" + UNTIL_DONE)


def chain(folder, first, rewards):
    (folder / "x.tra").write_text(f"3 3\n1 2 {first} a\n1 2 {1 - first} b\n2 2 1\n")
    (folder / "x.lab").write_text('0="init" 1="done"\n1: 0\n2: 1\n')
    (folder / "x.trew").write_text(f"3 {len(rewards)}\n" + "".join(f"1 2 {one}\n" for one in rewards))
    return folder / "x.tra"


@pytest.mark.parametrize(("first", "rewards", "mean"), [(0.5, [10, 2], 6), (0.25, [10, 2], 4), (0.5, [10], 5)])
def test_transitions_of_a_chain_to_one_target_have_their_own_rewards(tmp_path, first, rewards, mean):
    assert check(chain(tmp_path, first, rewards), "R" + UNTIL_DONE).lower[1] == pytest.approx(mean)


@pytest.mark.parametrize(("first", "rewards"), [(0.25, [10]), (0.5, [1, 2, 3])])
def test_rewards_that_cannot_be_matched_are_refused(tmp_path, first, rewards, caplog):
    with pytest.raises(InputError, match="could not be read"):
        check(chain(tmp_path, first, rewards), "R" + UNTIL_DONE)
    assert "which is whose" in caplog.text


@needs_prism
@pytest.mark.slow
@pytest.mark.parametrize(("kind", "suffixes", "first"), [("dtmc", ["tra", "umb"], 112 / 3), ("mdp", ["drn"], 100)])
def test_what_prism_really_writes_gives_the_programs_values(tmp_path, kind, suffixes, first):
    (tmp_path / "p.prism").write_text(f"""{kind} module m s : [0..2];
        [z] s=0 -> 0.25:(s'=1) + 0.75:(s'=2); [a] s=0 -> 0.5:(s'=2) + 0.5:(s'=1); [b] s=0 -> (s'=1); [] s>0 -> true;
        endmodule label "done" = s>0;
        rewards "z" [a] true : 10; [b] true : 2; [z] true : 100; endrewards rewards true : 7; endrewards""")
    exports = " ".join(f"-exportmodel {tmp_path}/m.{suffix}" for suffix in ("all", "umb", "drn"))
    run_prism(f"prism {tmp_path}/p.prism -explicit {exports}", tmp_path)
    for path in (tmp_path / f"m.{suffix}" for suffix in suffixes):
        assert (value(path, "Rmax"), value(path, "R{2}max")) == (first, 7)
