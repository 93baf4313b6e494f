"""A program written against a release keeps working. New names, flags, keys and columns may be added."""

import json

import pytest
import surface
from conftest import DATA

from imdpbridge._cli.commands import app

RELEASED = json.loads((DATA / "version-1" / "interface.json").read_text())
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


def test_every_name_and_argument_is_still_there():
    now = surface.python_names()
    assert RELEASED["python"].keys() - now.keys() == set()
    assert [name for name, old in RELEASED["python"].items() if old and not accepts_old_calls(old, now[name])] == []


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_every_command_and_flag_is_still_there(name):
    old, new = RELEASED["commands"][name], surface.commands(app)[name]
    assert new["arguments"] == old["arguments"]
    assert {flag: new["flags"].get(flag) for flag in old["flags"]} == old["flags"]
    assert not any(about["required"] for flag, about in new["flags"].items() if flag not in old["flags"])


def test_every_file_key_and_column_is_still_written(tmp_path):
    now = surface.outputs(tmp_path)
    assert set(RELEASED["files"]) - set(now["files"]) == set()
    for name, keys in RELEASED["json"].items():
        assert set(keys) - set(now["json"][name]) == set(), name
    for name, columns in RELEASED["csv"].items():
        assert now["csv"][name][: len(columns)] == columns, name
