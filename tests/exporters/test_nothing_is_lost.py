"""No command replaces or removes a file that the user wrote or edited, unless it is forced to."""

import shutil
from dataclasses import replace
from importlib import import_module

import pytest
from conftest import DATA
from support import MODEL
from typer.testing import CliRunner

from imdpbridge import InputError, build, check, export, load_model, paper_figures, run, save_model, sweep
from imdpbridge._cli.commands import app

EARNING = MODEL.with_reward("cost", [1, 0, 2])
ASKED = ['Pmax=? [ X "goal" ]', 'Pmax=? [ X X "goal" ]']
REFUSED = "has been changed since"
NEEDED = [
    *((suffix, f"m{suffix}") for suffix in (".umb", ".drn", ".prism", ".NM", ".tra")),
    *((".tra", f"m{suffix}") for suffix in (".lab", ".sta", ".srew", ".trew", ".grid.json")),
]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def edit(path):
    path.write_bytes(path.read_bytes() + b"\n// mine\n")


def no_work(monkeypatch, module, name):
    monkeypatch.setattr(import_module(module), name, lambda *_, **__: pytest.fail("The work began."))


@pytest.mark.parametrize("write", [export, save_model])
@pytest.mark.parametrize("was_ours", [False, True])
@pytest.mark.parametrize(("suffix", "name"), NEEDED)
def test_a_users_file_stays_until_it_is_forced(tmp_path, write, was_ours, suffix, name):
    path, mine = tmp_path / f"m{suffix}", tmp_path / name
    for _ in range(2 * was_ours):
        write(EARNING, path)
    mine.touch()
    edit(mine)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"{name} .*{REFUSED}.*--force"):
        write(EARNING, path)
    assert contents(tmp_path) == before
    write(EARNING, path, force=True)
    write(EARNING, path)
    assert load_model(path).rewards == ("cost",)


@pytest.mark.parametrize("was_ours", [False, True])
@pytest.mark.parametrize("suffix", [".props", ".storm.props", ".storm.py", ".storm.json", ".lower_2.product.umb"])
def test_a_file_beside_the_model_gives_way_and_is_never_removed(tmp_path, suffix, was_ours):
    path, mine = tmp_path / "m.umb", tmp_path / f"m{suffix}"
    if was_ours:
        export(MODEL, path, ASKED)
    else:
        shutil.copy(DATA / "models" / "walk.prism", mine)
    mine.touch()
    edit(mine)
    before = mine.read_bytes()
    said = "".join(export(MODEL, path, ASKED))
    assert f"m.imdpbridge{suffix}" in said or f"m.imdpbridge{suffix}" in (tmp_path / "m.storm.py").read_text()
    export(MODEL, path, [], force=True)
    assert mine.read_bytes() == before


def test_an_edited_reward_file_is_neither_removed_nor_left_to_the_next_model(tmp_path):
    save_model(EARNING, tmp_path / "m.tra")
    edit(tmp_path / "m.srew")
    with pytest.raises(InputError, match=f"m.srew .*{REFUSED}"):
        save_model(MODEL, tmp_path / "m.tra")


def test_a_copy_a_link_and_another_tools_file_are_the_users(tmp_path):
    export(MODEL, tmp_path / "m.prism")
    shutil.copy(tmp_path / "m.prism", tmp_path / "copy.prism")
    (tmp_path / "link.prism").symlink_to(tmp_path / "unmounted.prism")
    (tmp_path / "m.tra").write_text("3 3\n0 1 1\n1 1 1\n2 2 1\n")
    export(MODEL, tmp_path / "theirs.umb")
    (tmp_path / "other.umb").write_bytes((tmp_path / "theirs.umb").read_bytes().replace(b"imdpbridge", b"some other"))
    for name in ("copy.prism", "link.prism", "m.tra", "other.umb"):
        with pytest.raises(InputError, match=REFUSED):
            export(MODEL, tmp_path / name)


def test_a_program_keeps_its_variables_beside_an_export_of_it(tmp_path):
    program = tmp_path / "coin.prism"
    for top in (1, 2):
        program.write_text(f"dtmc module coin n : [0..{top}]; [] n<{top} -> (n'=n+1); endmodule")
        export(program, tmp_path / "coin.umb", "P=? [ X n=1 ]")
        assert check(program, f"P=? [ F n={top} ]").lower[0] == 1


STORED = [path for suffix in ("umb", "drn", "tra", "prism") for path in DATA.glob(f"version-*/{suffix}/model.{suffix}")]


@pytest.mark.parametrize("stored", STORED, ids=lambda path: f"{path.parts[-3]}{path.suffix}")
def test_what_an_earlier_release_wrote_is_replaced(tmp_path, stored):
    shutil.copytree(stored.parent, tmp_path, dirs_exist_ok=True)
    export(MODEL, tmp_path / stored.name, ASKED)
    assert load_model(tmp_path / stored.name).states == 3
    assert not list(tmp_path.glob("*.imdpbridge.*[!n]"))


def test_a_property_that_was_added_to_an_earlier_releases_file_stays(tmp_path):
    shutil.copytree(DATA / "version-1" / "umb", tmp_path, dirs_exist_ok=True)
    with (tmp_path / "model.props").open("a") as file:
        file.write('P=? [ X "goal" ]\n')
    assert "model.imdpbridge.props" in export(MODEL, tmp_path / "model.umb", ASKED)[0]


def test_force_replaces_a_grid_file_that_another_model_shares(tmp_path, caplog):
    export(MODEL, tmp_path / "m.umb")
    export(replace(MODEL, labels={}), tmp_path / "m.drn", force=True)
    assert "m.umb shares m.grid.json" in caplog.text


def test_a_strategy_replaces_only_an_unchanged_strategy(tmp_path):
    strategy, path = check(MODEL, ASKED[0]).strategy, tmp_path / "s.json"
    shutil.copy(DATA / "version-1" / "strategy.json", path)
    strategy.save(path)
    strategy.save(path)
    edit(path)
    save_model(MODEL, tmp_path / "m.umb")
    for taken in (path, tmp_path / "m.umb"):
        with pytest.raises(InputError, match=REFUSED):
            strategy.save(taken)


@pytest.mark.parametrize("name", ["export", "build", "check"])
def test_each_command_refuses_before_its_work_and_takes_force(tmp_path, small_study, monkeypatch, name):
    mine, model = tmp_path / "mine.prism", tmp_path / "m.umb"
    mine.write_text("mdp")
    save_model(MODEL, model)
    words, module, work = {
        "export": ([model, "-o"], "imdpbridge._jobs.export", "read_for_model"),
        "build": ([small_study, "-o"], "imdpbridge._jobs.build", "on_examined"),
        "check": ([model, ASKED[0], "--strategy"], "imdpbridge._jobs.check", "read_for_model"),
    }[name]
    words = list(map(str, [name, *words, mine]))
    with monkeypatch.context() as patch:
        no_work(patch, module, work)
        assert CliRunner().invoke(app, words).exit_code == 2
    assert mine.read_text() == "mdp"
    assert CliRunner().invoke(app, [*words, "--force"]).exit_code == 0
    assert "imdpbridge" in mine.read_text()


def test_long_jobs_refuse_before_their_work(tmp_path, small_study, monkeypatch):
    (tmp_path / "models").mkdir()
    for name in ("models/model_2.prism", "switched.png", "m2.srew"):
        (tmp_path / name).write_text("mine")
    small_study.write_text(small_study.read_text() + '[rewards]\ncost = "x"\n')
    no_work(monkeypatch, "imdpbridge._jobs.sweep", "outcomes_of")
    no_work(monkeypatch, "imdpbridge._jobs.paper", "_methods_figure")
    no_work(monkeypatch, "imdpbridge._jobs.build", "on_examined")
    for job in (
        lambda: sweep(small_study, {"seed": [1, 2]}, out=tmp_path, export=".prism", workers=1),
        lambda: paper_figures(out=tmp_path),
        lambda: build(small_study, output=tmp_path / "m.tra"),
    ):
        with pytest.raises(InputError, match=REFUSED):
            job()


@pytest.mark.slow
def test_a_result_can_be_made_again_after_an_export_into_its_folder(tmp_path, small_study):
    run(small_study, out=tmp_path, sharpen=False)
    export(tmp_path / "model.umb", tmp_path / "model.prism")
    run(small_study, out=tmp_path, sharpen=False)
    export(tmp_path / "model.umb", tmp_path / "model.prism")
    assert load_model(tmp_path / "model.prism").states == load_model(tmp_path / "model.umb").states
