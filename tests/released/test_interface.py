"""A program written against a release keeps working. New names, flags, keys and columns may be added."""

import json

import pytest
import surface
from conftest import DATA

from imdpbridge import Study
from imdpbridge._cli.commands import app

RELEASES = {path.parent.name: json.loads(path.read_text()) for path in sorted(DATA.glob("version-*/interface.json"))}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def accepts_old_calls(old, new):
    positions = [one for one in old if one["kind"] in POSITIONAL]
    added = [one for one in new if one not in old]
    return (
        new[: len(positions)] == positions and all(one in new for one in old) and all("default" in one for one in added)
    )


def test_the_guard_notices_each_way_of_breaking_a_call():
    study, seed = {"name": "study", "kind": POSITIONAL[1]}, {"name": "seed", "kind": "KEYWORD_ONLY", "default": "0"}
    extra = {"name": "extra", "kind": POSITIONAL[1], "default": "1"}
    assert accepts_old_calls([study, seed], [study, extra, seed])
    for broken in (
        [study],
        [extra, study, seed],
        [study, seed | {"default": "1"}],
        [study, study | {"name": "b"}, seed],
    ):
        assert not accepts_old_calls([study, seed], broken)


@pytest.fixture(params=RELEASES)
def released(request):
    return RELEASES[request.param]


def test_every_name_and_argument_is_still_there(released):
    now = surface.python_names()
    assert released["python"].keys() - now.keys() == set()
    assert [name for name, old in released["python"].items() if old and not accepts_old_calls(old, now[name])] == []


@pytest.mark.parametrize(("release", "name"), [(key, name) for key in RELEASES for name in RELEASES[key]["commands"]])
def test_every_command_and_flag_is_still_there(release, name):
    old, new = RELEASES[release]["commands"][name], surface.commands(app)[name]
    assert new["arguments"] == old["arguments"]
    assert {flag: new["flags"].get(flag) for flag in old["flags"]} == old["flags"]
    assert not any(about["required"] for flag, about in new["flags"].items() if flag not in old["flags"])


@pytest.mark.parametrize("release", ["version-2", "version-4"])
def test_every_key_of_a_study_is_still_taken(release, monkeypatch):
    monkeypatch.chdir(DATA / release)
    studies = json.loads((DATA / release / "studies.json").read_text())
    for keys in (*studies["results"].values(), *studies["others"]):
        Study(**keys)


@pytest.fixture(scope="module")
def now(tmp_path_factory):
    return surface.outputs(tmp_path_factory.mktemp("outputs"))


@pytest.mark.slow
def test_every_file_key_and_column_is_still_written(released, now):
    assert set(released["files"]) - set(now["files"]) == set()
    for name, keys in released["json"].items():
        assert set(keys) - set(now["json"][name]) == set(), name
    for name, columns in released["csv"].items():
        assert now["csv"][name][: len(columns)] == columns, name
