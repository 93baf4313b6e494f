import errno
import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from conftest import DATA
from support import names_in, rows_of

from imdpbridge import InputError, Result, Strategy, Study, check, map_values, run
from imdpbridge._results.files import Folder


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_a_failure_while_writing_leaves_earlier_results_whole(small_study, tmp_path, monkeypatch, failure):
    out, write = tmp_path / "out", Path.write_text
    run(small_study, out=out)
    before = snapshot(out)

    def failing(path, text, **options):
        write(path, text[:10], **options)
        if path.name.endswith("result.json"):
            raise failure

    monkeypatch.setattr(Path, "write_text", failing)
    with pytest.raises(type(failure)):
        run(Study.load(small_study).updated(grid={"cells": 8}), out=out)
    assert snapshot(out) == before


def test_an_interrupt_between_renames_waits_for_the_last(small_study, tmp_path, monkeypatch):
    out, rename = tmp_path / "out", Path.replace
    run(small_study, out=out)
    finer = run(Study.load(small_study).updated(grid={"cells": 8}))
    monkeypatch.setattr(Path, "replace", lambda draft, path: (rename(draft, path), signal.raise_signal(signal.SIGINT)))
    with pytest.raises(KeyboardInterrupt):
        finer.save(out)
    assert len(rows_of(out / "cells.csv")) == len(Result.load(out).lower) == Result.load(out).model.grid.size == 8


def test_only_our_own_files_are_replaced_or_removed(small_study, tmp_path):
    out, study = tmp_path / "out", Study.load(small_study)
    out.mkdir()
    (out / "notes.txt").write_text("mine")
    run(study.updated(property='Pmax>0.5 [ X "goal" ]'), out=out)
    assert {"verdict.png", "strategy.json"} <= names_in(out)
    run(study, out=out)
    assert not {"verdict.png", "strategy.json"} & names_in(out)
    with pytest.raises(InputError, match="was not written by 'imdpbridge map'"):
        map_values(out / "model.umb", np.zeros(5), out=out)
    (out / "cells.csv").write_text("edited")
    with pytest.raises(InputError, match=r"cells.csv .* has been changed"):
        run(study, out=out)
    assert [(out / name).read_text() for name in ("notes.txt", "cells.csv")] == ["mine", "edited"]


def test_an_emptied_file_goes_to_the_command_that_writes_it_next(tmp_path):
    def write(command):
        with Folder(tmp_path, command).writing() as staging:
            staging.write_text(tmp_path / "cells.csv", command)

    write("map")
    (tmp_path / "cells.csv").write_text("")
    write("run")
    assert [Folder(tmp_path, command).is_free("cells.csv") for command in ("run", "map")] == [True, False]


def test_a_manifest_cannot_point_out_of_its_folder(small_study, tmp_path):
    out = tmp_path / "out"
    run(small_study, out=out)
    manifest = json.loads((out / ".imdpbridge.json").read_text())
    shutil.copy(out / "cells.csv", tmp_path / "victim")
    manifest["files"]["../victim"] = manifest["files"]["cells.csv"]
    (out / ".imdpbridge.json").write_text(json.dumps(manifest))
    run(small_study, out=out)
    assert (tmp_path / "victim").exists()


def test_users_text_stays_text_in_csv(tmp_path):
    dynamics = {"A": {"=1+1": 0.1, "-1": 0.9}, "covariance": 0.1}
    study = Study(
        property='Pmax=? [ X "g" ]',
        state={"@x$": [0, 2]},
        grid={"cells": 8},
        regions={"g": {"@x$": [0.25, 0.5]}},
        system={"model": dynamics},
    )
    run(study, out=tmp_path)
    rows = rows_of(tmp_path / "cells.csv")
    assert "'@x$_low" in rows[0]
    assert {row["action"] for row in rows} == {"'=1+1", "-1"}


def test_several_properties_are_saved_and_loaded_whole(small_study, tmp_path):
    study = Study.load(small_study).updated(property=['P=? [ X "goal" ]', 'Pmin<0.5 [ F<=2 "goal" ]'])
    result = run(study, out=tmp_path / "out")
    assert Result.load(tmp_path / "out").to_dict() == result.to_dict()
    assert [row["verdict_2"] for row in rows_of(tmp_path / "out" / "cells.csv")] == result.further[0].verdict.tolist()


def test_what_format_version_1_stored_still_opens():
    folder = DATA / "version-1"
    study = Study.load(folder / "study.toml").updated(outside="absorbing")
    stored, fresh = Result.load(folder), run(study, checker="bundled", sharpen=False)
    assert np.allclose([stored.lower, stored.upper], [fresh.lower, fresh.upper], rtol=0, atol=1e-9)
    assert stored.verdict.tolist() == fresh.verdict.tolist()
    assert check(stored.model, stored.model.properties).lower[:-1] == pytest.approx(stored.imdp_lower, abs=1e-9)
    assert (stored.model.actions_of(0), list(stored.model.cut)) == (["go left", "max"], ["goal"])
    assert (
        Strategy.load(folder / "strategy.json").control([0.6, 1.9]).tolist()
        == fresh.strategy.control([0.6, 1.9]).tolist()
    )
