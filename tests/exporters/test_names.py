"""The identifiers that stand for users' names."""

import json
import shutil
from dataclasses import replace

import pytest
from conftest import DATA

from exporters.names import safe_names
from imdpbridge import IMDP, export, load_model, map_values, save_model

SIGNED = IMDP.from_rows([{"u=-0.2": {0: (1, 1)}, "u=0.2": {0: (1, 1)}}], {"goal": [0]})


def test_signs_are_kept_and_hyphens_are_not_signs():
    wanted = {
        "u=-0.2": "u_minus_0_2",
        "u=0.2": "u_0_2",
        "u=1, v=\N{MINUS SIGN}1": "u_1_v_minus_1",
        "u=1e-05": "u_1e_minus_05",
        "-1": "minus_1",
        "1": "n_1",
        "up+": "up_plus",
        "up-": "up_minus",
        "x>=1": "x_ge_1",
        "x<1": "x_lt_1",
        "go-left": "go_left",
        "room-1": "room_1",
    }
    assert safe_names(wanted) == wanted


def test_a_stored_name_counts_only_if_it_is_a_free_identifier():
    assert safe_names(["a", "b", "c"], stored={"a": "x]", "b": "y", "c": "y"}) == {"a": "a", "b": "y", "c": "c"}


def test_a_program_shows_the_signs(tmp_path):
    export(SIGNED, tmp_path / "m.prism")
    assert "[u_minus_0_2] s=0" in (tmp_path / "m.prism").read_text()
    assert load_model(tmp_path / "m.prism").actions_of(0) == SIGNED.actions_of(0)


@pytest.fixture
def stored(tmp_path):
    """An export in which an earlier release dropped the signs."""
    shutil.copytree(DATA / "version-2" / "exports" / "inputs", tmp_path, dirs_exist_ok=True)
    names = json.loads((tmp_path / "model.grid.json").read_text())["names"]["actions"]
    assert any("-" in name and "minus" not in safe for name, safe in names.items())
    return names


def test_prisms_strategy_for_a_stored_export_keeps_its_meaning(stored, tmp_path):
    for name, safe in stored.items():
        (tmp_path / "strategy.txt").write_text(f"0={safe}\n")
        assert map_values(tmp_path / "model.prism", tmp_path / "strategy.txt").columns["action"][0] == name


@pytest.mark.parametrize("write", [export, save_model])
def test_a_new_model_among_stored_ones_spoils_none(stored, tmp_path, write, caplog):
    before = load_model(tmp_path / "model.umb")
    write(replace(before, _stored_names=None), tmp_path / "model.drn")
    assert "shares" not in caplog.text
    for suffix in ("umb", "drn", "tra"):
        assert load_model(tmp_path / f"model.{suffix}").actions_of(0) == before.actions_of(0)
