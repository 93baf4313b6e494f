"""Rewards in files as PRISM and Storm write them. The values follow from the programs by hand."""

import pytest
from conftest import needs_prism
from support import run_prism

from imdpbridge import InputError, check, load_model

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
