import gzip
import io
import json
import lzma
import tarfile
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import MODEL
from xopen import xopen

from imdpbridge import IMDP, InputError, check, export, load_model, save_model

SUFFIXES = [".umb", ".tra", ".drn", ".prism"]
AWKWARD = [
    "o",
    "F",
    "max",
    "ma",
    "init",
    "deadlock",
    "s",
    "a b",
    "a_b",
    "é",
    "e",
    'q"uote',
    "1",
    "x\ny",
    "unknown",
    "a_cut",
    "a",
]
names = st.sampled_from(AWKWARD) | st.text(min_size=1, max_size=5)


@st.composite
def models(draw):
    rng, states = np.random.default_rng(draw(st.integers(0, 10**6))), draw(st.integers(1, 6))
    actions, rows = draw(st.lists(names, min_size=1, max_size=3, unique=True)), []
    for _ in range(states):
        rows.append({})
        for action in actions[: rng.integers(1, len(actions) + 1)]:
            targets = rng.permutation(states)[: rng.integers(1, states + 1)]
            centre = rng.dirichlet(np.ones(len(targets)))
            lower = centre * rng.choice([0, 1e-310, 1e-200, 0.3, 1], len(targets))
            upper = np.minimum(centre * rng.choice([1, 1.7, 99], len(targets)), 1)
            rows[-1][action] = dict(zip(targets.tolist(), zip(lower, upper, strict=True), strict=True))
    labels = {name: rng.random(states) < 0.4 for name in draw(st.lists(names, max_size=4, unique=True))}
    cut = {name: ~mask for name, mask in list(labels.items())[:1] if not mask.all()}
    return replace(IMDP.from_rows(rows, labels), cut=cut, unknown=rng.random(states) < 0.2)


def masks(named):
    return {name: mask.tolist() for name, mask in named.items()}


@pytest.mark.parametrize("suffix", SUFFIXES)
@given(model=models())
def test_no_format_narrows_an_interval_or_loses_a_name(suffix, model, tmp_path_factory):
    path = tmp_path_factory.mktemp("trip") / f"m{suffix}"
    export(model, path)
    back = load_model(path)
    assert (masks(back.labels), masks(back.cut)) == (masks(model.labels), masks(model.cut))
    assert (back.unknown == model.unknown).all()
    for state in range(model.states):
        assert sorted(back.actions_of(state)) == sorted(model.actions_of(state))
        for action in model.actions_of(state):
            (lower, upper), (low, high) = model.row(state, action), back.row(state, action)
            assert (low <= lower).all() and (upper <= high).all()
            assert np.allclose([low, high], [lower, upper], rtol=1e-15, atol=1e-299)


def saved(folder, suffix):
    save_model(MODEL, folder / f"m{suffix}")
    return folder / f"m{suffix}"


def test_a_stored_model_keeps_its_zeros_and_an_export_reports_lifting_them(tmp_path, caplog):
    assert "[0.0,0.5]" in saved(tmp_path, ".tra").read_text()
    export(MODEL, tmp_path / "out.tra")
    assert "[1e-300,0.5]" in (tmp_path / "out.tra").read_text()
    assert "3 lower bounds of 0" in caplog.text


def test_an_unbounded_property_that_lifting_would_change_is_not_exported(tmp_path, caplog):
    export(MODEL, tmp_path / "m.prism", ['P=? [ F "goal" ]', 'P=? [ F<=3 "goal" ]'])
    formulas = [line for line in (tmp_path / "m.props").read_text().splitlines() if line.startswith('"')]
    assert len(formulas) == 2 and all("U<=3" in line for line in formulas)
    assert "left out" in caplog.text


def test_an_independent_library_reads_our_umb(tmp_path):
    umbi = pytest.importorskip("umbi")
    system = umbi.ats.read(saved(tmp_path, ".umb"))
    assert (system.num_states, system.num_choices, system.num_branches) == (3, 4, 7)


@pytest.mark.parametrize("suffix", [".umb", ".tra", ".drn"])
@pytest.mark.parametrize(("packer", "ending"), [(gzip, ".gz"), (lzma, ".xz"), (gzip, "")])
def test_compressed_files_load_and_damaged_ones_do_not(tmp_path, suffix, packer, ending):
    packed, path = packer.compress(saved(tmp_path, suffix).read_bytes()), tmp_path / f"m{suffix}{ending}"
    path.write_bytes(packed)
    assert np.array_equal(load_model(path).row(0), MODEL.row(0))
    path.write_bytes(packed[:-9])
    with pytest.raises(InputError, match="cut short"):
        load_model(path)
    path.write_bytes(packed[:40] + bytes(20 * [255]) + packed[60:])
    with pytest.raises(InputError, match=path.name):
        load_model(path)


@pytest.mark.parametrize("suffix", [".umb", ".drn"])
def test_a_model_may_be_compressed_with_zstandard(tmp_path, suffix):
    with xopen(path := tmp_path / f"m{suffix}.zst", "wb", threads=0) as packed:
        packed.write(saved(tmp_path, suffix).read_bytes())
    assert np.array_equal(load_model(path).row(0), MODEL.row(0))


@pytest.mark.parametrize("suffix", SUFFIXES[1:])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_models_take_a_byte_order_mark_and_crlf(tmp_path, suffix, encoding):
    path = saved(tmp_path, suffix)
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_text().replace("\n", "\r\n").encode(encoding))
    assert np.allclose(load_model(path).row(0), MODEL.row(0))


@pytest.mark.parametrize("suffix", [".umb", ".tra", ".drn"])
def test_no_truncation_passes_for_another_model(tmp_path, suffix):
    path = saved(tmp_path, suffix)
    whole = path.read_bytes()
    for length in range(0, len(whole), 37 if suffix == ".umb" else 1):
        path.write_bytes(whole[:length])
        try:
            back = load_model(path)
        except InputError as error:
            assert path.name in str(error)
        else:
            assert np.array_equal(back.row(2), MODEL.row(2)) and back.actions_of(2) == ["a"]


@pytest.mark.parametrize(
    ("suffix", "old", "new", "message"),
    [
        (".tra", "[0.25,1.0]", "[0.25,0.2]", r"m.tra:3: .*\[0.25, 0.2\]"),
        (".tra", "[0.25,1.0]", "[NaN,1]", "m.tra:3: .*nan"),
        (".tra", "[0.25,1.0]", "[0.9,1]", "m.tra:2: .*sum to 1.025"),
        (".tra", "[0.25,1.0]", "[0.25;1]", "m.tra:3: .*not a line"),
        (".tra", "0 0 1 ", "0 0 7 ", "m.tra:3: .*target 7"),
        (".tra", "0 0 1 [0.25", "0 0 0 [-0.25", "m.tra:3: .*not an interval"),
        (".tra", "3 4 7", "3 5 7", "promises 5 choices"),
        (".tra", "3 4 7", "3 4 50000000000", "m.tra:1: .*memory"),
        (".tra", "3 4 7", "3000000000 4 7", "m.tra:1: .*limit"),
        (".drn", "[0.25, 1.0]", "[0.25, 1.5]", r"m.drn:17: .*\[0.25, 1.5\]"),
        (".drn", "state 1", "state 5", "m.drn:21: found state 5"),
        (".drn", "@type: MDP", "@type: CTMC", "CTMC"),
    ],
)
def test_errors_give_file_and_line(tmp_path, suffix, old, new, message):
    path = saved(tmp_path, suffix)
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        load_model(path)


def test_bounds_that_are_inverted_by_round_off_are_widened(tmp_path):
    path = saved(tmp_path, ".tra")
    path.write_text(path.read_text().replace("[0.25,1.0]", "[0.30000000000000004,0.3]"))
    assert [end[1] for end in load_model(path).row(0)] == [0.3, 0.30000000000000004]


def test_ordinary_chains_load(tmp_path):
    (tmp_path / "c.tra").write_text("# Transitions\n2 3\n0 0 0.75\n0 1 0.25\n1 1 1\n")
    (tmp_path / "c.lab").write_text('0="init" 1="deadlock" 2="goal"\n0: 0\n1: 2\n')
    (tmp_path / "c.drn").write_text(
        "@type: DTMC\n@placeholders\n$0 : 3/4\n@reward_models\nr\n@nr_states\n2\n@model\n"
        'state 0 [1] init\n\taction 0 [0]\n\t\t0 : $0\n\t\t1 : 1/4\nstate 1 [0] "goal"\n\taction 0 [0]\n\t\t1 : 1\n'
    )
    for name in ("c.tra", "c.drn"):
        assert check(tmp_path / name, 'P=? [ "init" U<=2 "goal" ]', checker="bundled").lower[0] == pytest.approx(7 / 16)


def test_a_program_is_read_in_prisms_order_and_its_errors_name_its_file(tmp_path):
    program = """dtmc
    module m
      z : [0..1] init 1; a : bool;
      [] true -> 0.25:(z'=1-z) + 0.75:(a'=!a);
    endmodule
    label "goal" = z=0 & a;"""
    (tmp_path / "m.pm").write_text(program)
    model = load_model(tmp_path / "m.pm")
    assert (model.labels["goal"].argmax(), model.initial.argmax()) == (1, 2)
    assert model.row(2)[0].tolist() == [0.25, 0, 0, 0.75]
    (tmp_path / "m.pm").write_text(program.replace("z=0 &", "y=0 &"))
    with pytest.raises(InputError, match=r"m\.pm:6: no variable, constant or formula is called 'y'"):
        load_model(tmp_path / "m.pm")


def test_variables_of_renamed_modules_keep_their_originals_order(tmp_path):
    program = """// x : [0..1];
    module m  b : bool; a : [0..2]; [] b -> [0.1,1]:(a'=1); endmodule
    module n = m [ a=c, b=d ] endmodule
    global g : [0..1];"""
    (tmp_path / "m.nm").write_text(program)
    assert load_model(tmp_path / "m.nm")._valuations.names == ["g", "b", "a", "d", "c"]


def repacked(path, change):
    with tarfile.open(path) as archive:
        members = {member.name: archive.extractfile(member).read() for member in archive}
    change(members)
    with tarfile.open(path, "w:gz", compresslevel=1) as archive:
        for name, content in members.items():
            header = tarfile.TarInfo(name)
            header.size = len(content)
            archive.addfile(header, io.BytesIO(content))
    return path


def with_branches(count):
    def change(members):
        index = json.loads(members["index.json"])
        index["transition-system"]["#branches"] = count
        members["index.json"] = json.dumps(index).encode()

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (with_branches(10**10), "memory"),
        (with_branches(8), "must rise from 0 to 8"),
        (lambda members: members.update(junk=bytes(70 << 20)), "far more than the model can need"),
        (lambda members: members.update({"branch-to-target.bin": bytes(8000)}), "has 8,000 bytes"),
        (lambda members: members.pop("index.json"), "no index.json"),
    ],
)
def test_an_archive_that_lies_is_refused(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        load_model(repacked(saved(tmp_path, ".umb"), change))


def test_reading_writes_nothing(tmp_path):
    path = repacked(saved(tmp_path / "inner", ".umb"), lambda members: members.update({"../escaped": b"x"}))
    before = set(tmp_path.rglob("*"))
    assert load_model(path).states == 3
    assert set(tmp_path.rglob("*")) == before


def test_a_grid_file_of_a_later_version_is_refused(tmp_path):
    path, beside = saved(tmp_path, ".umb"), tmp_path / "m.grid.json"
    beside.write_text(beside.read_text().replace('"version": 1', '"version": 99'))
    with pytest.raises(InputError, match="Upgrade"):
        load_model(path)


def test_a_label_file_that_is_cut_short_is_noticed(tmp_path):
    path, labels = saved(tmp_path, ".tra"), tmp_path / "m.lab"
    labels.write_text(labels.read_text().partition("1: ")[0])
    with pytest.raises(InputError, match="'goal' on 1 states, and the model has it on 0"):
        load_model(path)


def test_an_export_spares_what_is_not_its_own(tmp_path):
    path = saved(tmp_path, ".umb")
    (tmp_path / "m.props").write_text("mine")
    (line,) = export(path, tmp_path / "m.tra", 'P=? [ X "goal" ]')
    assert (tmp_path / "m.props").read_text() == "mine"
    assert "m.imdpbridge.props" in line
    with pytest.raises(InputError, match="the model itself"):
        export(path, path)
    with pytest.raises(InputError, match="another grid or other names"):
        export(replace(MODEL, labels={}), tmp_path / "m.drn")


@pytest.mark.slow
def test_a_large_text_export_names_a_better_format(tmp_path, caplog):
    uniform = np.full((1001, 1001), 1 / 1001)
    export(IMDP.from_dense(0.5 * uniform, 2 * uniform), tmp_path / "m.prism")
    assert "Export to .umb instead" in caplog.text
