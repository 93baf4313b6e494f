"""Explicit files, DRN and UMB as other tools write them."""

import gzip
import io
import json
import math
import tarfile
from fractions import Fraction

import numpy as np
import pytest
from conftest import PRISM, needs_prism, needs_storm
from hypothesis import given
from hypothesis import strategies as st
from programs import read_by_prism

from imdpbridge import InputError, check, load_model

LABELS = '0="init" 1="deadlock" 2="g"\n0: 0\n1: 2\n'
ROWLESS = "3 2 3\n0 0 1 [0.6,0.9] go\n0 0 2 [0.1,0.4] go\n2 0 2 [1.0,1.0]\n"
DRN = "@type: DTMC\n@nr_states\n2\n@model\nstate 0 init\naction 0\n1 : 0.5\n1 : 0.5\nstate 1 g\naction 0\n1 : 1\n"
PROGRAM = """dtmc module m x : [-2..5] init -1; b : bool; y : [3..9] init 4;
[] true -> 0.25:(x'=min(x+3,5)) + 0.75:(b'=!b); endmodule"""


def files(folder, **texts):
    for suffix, text in texts.items():
        (folder / f"m.{suffix}").write_text(text)
    return folder / f"m.{next(iter(texts))}"


def tar_of(members):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, content in members.items():
            header = tarfile.TarInfo(name)
            header.size = len(content)
            archive.addfile(header, io.BytesIO(content))
    return packed.getvalue()


def umb(folder, counts, kind, members, **more):
    system = dict(zip(("#states", "#choices", "#branches"), counts, strict=True))
    system |= {"time": "discrete", "#players": 1, "branch-probability-type": kind, **more.pop("system", {})}
    index = json.dumps({"format-version": 1, "transition-system": system, **more}).encode()
    members = {f"{name}.bin": np.asarray(values).tobytes() for name, values in members.items()}
    (folder / "m.umb").write_bytes(tar_of({"index.json": index, **members}))
    return folder / "m.umb"


def test_a_state_with_no_row_absorbs_and_is_a_deadlock(tmp_path):
    path = files(tmp_path, tra=ROWLESS, lab=LABELS)
    assert check(path, 'Pmaxmin=? [ F "g" ]').lower == pytest.approx([0.6, 1, 0])
    assert check(path, '"deadlock"').verdict.tolist() == ["no", "yes", "no"]
    with pytest.raises(InputError, match=r"m.tra:4: State 2, .*sum to 0.5"):
        load_model(files(tmp_path, tra=ROWLESS.replace("[1.0,1.0]", "0.5")))


def test_deadlock_is_a_label_of_every_model(tmp_path):
    assert check(files(tmp_path, drn=DRN), 'P=? [ F "deadlock" ]').upper.tolist() == [0, 0]


@given(shares=st.lists(st.integers(1, 50), min_size=2, max_size=8), seed=st.integers(0, 1000))
def test_repeated_targets_add_up_outward(shares, seed, tmp_path_factory):
    targets = np.random.default_rng(seed).integers(3, size=len(shares)).tolist()
    entries = [
        (target, 0.9 * share / sum(shares), share / sum(shares) * 1.01)
        for target, share in zip(targets, shares, strict=True)
    ]
    text = f"3 {len(entries)}\n" + "".join(f"0 {target} [{low!r},{high!r}]\n" for target, low, high in entries)
    lower, upper = load_model(files(tmp_path_factory.mktemp("twice"), tra=text, lab=LABELS)).row(0)
    for state in range(3):
        low, high = (sum(Fraction(entry[end]) for entry in entries if entry[0] == state) for end in (1, 2))
        assert lower[state] <= low <= math.nextafter(lower[state], 1)
        assert math.nextafter(upper[state], 0) <= min(high, 1) <= upper[state]


@pytest.mark.parametrize(
    "header", ["# Transitions (CTMC)\n2 2", "#transitions (ctmc)\n2 2", "ctmc", "ma", "# Transitions (POMDP)\n2 2 2 1"]
)
def test_rates_are_not_taken_for_probabilities(tmp_path, header):
    with pytest.raises(InputError, match=r"m\.tra:1: only MDPs and discrete-time chains"):
        load_model(files(tmp_path, tra=f"{header}\n0 1 1\n1 1 1\n", lab=LABELS))


def test_labels_may_be_missing_or_in_upper_case(tmp_path, caplog):
    path = files(tmp_path, TRA=ROWLESS)
    assert load_model(path).initial.tolist() == [True, False, False] and "no .lab file" in caplog.text
    files(tmp_path, LAB=LABELS)
    assert load_model(path).labels["g"].tolist() == [False, True, False]


def test_atoms_come_from_a_file_of_states(tmp_path):
    path = files(tmp_path, tra=ROWLESS, lab=LABELS, sta="# States\n(x,on)\n0:(-3,false)\n2:(2,false)\n1:(2,true)\n")
    assert check(path, "P=? [ X x>0 & !on ]", checker="bundled").upper == pytest.approx([0.4, 0, 1])
    with pytest.raises(InputError, match=r"m\.sta:3: there are 1 values for 2"):
        load_model(files(tmp_path, tra=ROWLESS, sta="(x,y)\n0:(1,2)\n1:(1)\n2:(1,2)"))


@pytest.mark.parametrize(
    ("transitions", "value"),
    [("dtmc\n0 1 0.3\n0 2 0.7\n1 1 1\n2 2 1\n", 0.3), ("mdp\n0 0 2 1\n0 1 1 0.4\n0 1 2 0.6\n1 0 1 1\n2 0 2 1\n", 0.4)],
)
def test_storms_explicit_files_load(tmp_path, transitions, value):
    path = files(tmp_path, tra=transitions, lab="#DECLARATION\ninit g\nrest\n#END\n0 init\n1 g rest\n2\trest\n")
    bounds = check(path, 'Pmax=? [ F "g" & "rest" ]')
    assert bounds.initial == (0,) and bounds.lower == pytest.approx([value, 1, 0])


@pytest.mark.parametrize(
    ("line", "count", "message"),
    [(b"0", 2**20, r"gz:2: this line has"), (b" " * 2**16 + b"\n", 2**10, "500 times")],
    ids=["endless line", "bomb"],
)
def test_text_that_unpacks_without_end_is_refused(tmp_path, line, count, message):
    (tmp_path / "m.tra.gz").write_bytes(gzip.compress(b"1 1 1\n") + gzip.compress(line * (count // 8)) * 8)
    with pytest.raises(InputError, match=message):
        load_model(tmp_path / "m.tra.gz")


def test_a_tarred_drn_loads_unless_it_is_damaged(tmp_path):
    path, whole = tmp_path / "m.drn.gz", tar_of({"m.drn": DRN.encode()})
    path.write_bytes(gzip.compress(whole))
    assert check(path, 'P=? [ F "g" ]').lower.tolist() == [1, 1]
    for damaged in (whole[:560], tar_of({"m.drn": DRN.encode(), "other.drn": DRN.encode()})):
        path.write_bytes(gzip.compress(damaged))
        with pytest.raises(InputError, match="cut short or damaged"):
            load_model(path)


@pytest.mark.parametrize("ends", [1, 2])
def test_rationals_are_rounded_outward(tmp_path, ends):
    thirds = [*ends * [1, 3], *ends * [2, 3], *ends * [1, 1]]
    kind = {"type": "rational" + "-interval" * (ends - 1), "size": 128 * ends}
    members = {"choice-to-branches": [0, 2, 3], "branch-to-target": [0, 1, 1], "branch-to-probability": thirds}
    model = load_model(umb(tmp_path, (2, 2, 3), kind, members))
    for low, high, exact in zip(*model.row(0), (Fraction(1, 3), Fraction(2, 3)), strict=True):
        assert low < exact < high == math.nextafter(low, 1)
    assert np.array_equal(model.row(1), [[0, 1], [0, 1]])


def test_absent_arrays_have_their_defaults_but_not_in_an_archive_that_is_cut_short(tmp_path):
    members = {
        "branch-to-probability": [1.0, 1.0],
        "actions/choices/string-mapping": [0, 2],
        "actions/choices/strings": b"go",
    }
    more = {"annotations": {"aps": {"g": {}}}, "system": {"#choice-actions": 1}}
    path = umb(tmp_path, (2, 2, 2), {"type": "double"}, members, **more)
    model = load_model(path)
    assert model.row(1, "go")[0].tolist() == [1, 0] and not model.labels["g"].any() and not model.initial.any()
    path.write_bytes(path.read_bytes()[: 8 * tarfile.BLOCKSIZE])
    with pytest.raises(InputError, match="cut short"):
        load_model(path)


def valuations(model):
    return sorted(zip(*(model._valuations.variables[name].tolist() for name in "xby"), strict=True))


@needs_storm
def test_storms_valuations_load(tmp_path):
    import stormpy

    path, options = files(tmp_path, prism=PROGRAM), stormpy.BuilderOptions(build_full=True)
    options.set_build_state_valuations(True)
    built = stormpy.build_model[stormpy.Interval](
        stormpy.parse_prism_program(str(path), simplify=False), options=options
    )
    stormpy.io.export_to_umb(built, str(tmp_path / "m.umb"))
    assert valuations(load_model(tmp_path / "m.umb")) == valuations(load_model(path))
    bounds = check(tmp_path / "m.umb", "P=? [ F<=2 x=5 & y=4 ]", checker="bundled")
    assert bounds.lower[bounds.initial[0]] == pytest.approx(1 / 16)


@needs_prism
def test_prisms_valuations_load(tmp_path):
    path = files(tmp_path, prism=PROGRAM)
    assert valuations(read_by_prism(PRISM, path, "umb")) == valuations(load_model(path))
