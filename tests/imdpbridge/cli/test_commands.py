import json
import subprocess
import sys

import numpy as np
import pytest
from conftest import SMALL_STUDY, slow_except
from support import names_in, rows_of

import imdpbridge
from imdpbridge import Result, example

NO_STORMPY = "import sys; sys.modules['stormpy'] = None"


def test_run_writes_what_the_contract_names(command, tmp_path):
    command("example", "switched", "here")
    printed = json.loads(
        command(
            "run",
            "here/study.toml",
            "--method",
            "model",
            "--out",
            "out",
            "--json",
            "--format",
            "svg",
            "--format",
            "pdf",
        ).stdout
    )
    out = tmp_path / "out"
    assert printed == json.loads((out / "result.json").read_text())
    assert {"guarantee", "assumptions", "checker", "settings", "seed", "versions", "timings"} <= printed.keys()
    figures = {"map.png", "map.svg", "map.pdf", "report.html"}
    assert {"model.umb", "model.grid.json", "strategy.json", *figures} <= names_in(out)
    rows = rows_of(out / "cells.csv")
    assert list(rows[0])[:9] == [
        "state",
        "x1_low",
        "x1_high",
        "x2_low",
        "x2_high",
        "lower",
        "upper",
        "imdp_lower",
        "imdp_upper",
    ]
    assert (len(rows), rows[21]["x1_low"], rows[21]["x2_high"]) == (400, "0.1", "0.2")
    assert [float(row["lower"]) for row in rows] == printed["lower"]
    strategy = Result.load(out).strategy
    assert strategy([1.95, 0.55], step=0) == rows[385]["action"]


@pytest.mark.slow
def test_build_export_check_and_map_fit_together(command, small_study, tmp_path):
    command("build", small_study, "-o", "m.umb")
    assert "prism -importmodel m.tra,lab,sta m.props" in command("export", "m.umb", "-o", "m.tra").stdout
    checked = json.loads(
        command("check", "m.tra", 'Pmax>=0.4 [ F<=2 "goal" ]', "--json", "--strategy", "s.json").stdout
    )
    assert len(checked["lower"]) == len(checked["verdict"]) == len(checked["strategy"]["actions"][0]) == 5
    np.savetxt(tmp_path / "values.txt", checked["lower"])
    command("map", "m.tra", "values.txt", "--out", "mapped")
    assert [float(row["value"]) for row in rows_of(tmp_path / "mapped" / "cells.csv")] == checked["lower"][:4]
    assert (tmp_path / "mapped" / "map.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "m.grid.json").unlink()
    command("map", "m.tra", "values.txt", "--out", "mapped")
    assert len(rows_of(tmp_path / "mapped" / "cells.csv")) == 5


@pytest.mark.slow
def test_lipschitz_prints_its_range_and_draws(command, tmp_path):
    printed = json.loads(
        command("lipschitz", example("lipschitz-1"), "--json", "--precision", "0.05", "--out", "out").stdout
    )
    assert printed["range"][0] < printed["estimate"] == printed["per_axis"][0] < printed["range"][1]
    assert printed["samples_needed"] > 60_000
    assert {"density.png", "range.png", "lipschitz.json"} <= names_in(tmp_path / "out")


@pytest.mark.slow
def test_without_stormpy_everything_runs_and_storm_is_not_swapped(command, small_study):
    assert "bundled (it is the fastest" in command("run", small_study, "--verbose", before=NO_STORMPY).stdout
    assert "needs stormpy" in command("run", small_study, "--checker", "storm", before=NO_STORMPY, status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    slow_except(
        [
            (["run", "absent.toml"], "absent.toml: no such file"),
            (["run", "small.toml", "--method", "npee"], "Did you mean 'npe'"),
            (["run", "small.toml", "--out", "small.toml"], "a folder is needed"),
            (["run", "logged.toml", "--json"], "log.csv:3: 'oops'"),
            (["build", "small.toml", "-o", "m.txt"], "names no model format"),
            (["check", "m.umb", 'P=? [ F "goal" '], "column 15"),
            (["example", "lineer"], "Did you mean 'linear'"),
        ],
        ["run", "logged.toml", "--json"],
        ["example", "lineer"],
    ),
)
def test_bad_input_gives_one_message_and_status_2(command, small_study, tmp_path, arguments, message):
    (tmp_path / "log.csv").write_text("x\n1\noops\n")
    (tmp_path / "logged.toml").write_text(
        SMALL_STUDY.replace("[system.model]", '[system]\ndata = "log.csv"\n[system.model]')
    )
    imdpbridge.build(small_study, output=tmp_path / "m.umb")
    done = command(*arguments, status=2)
    assert (done.stdout, done.stderr.count("Error: ")) == ("", 1)
    assert message in done.stderr


@pytest.mark.slow
def test_a_simulator_that_prints_does_not_spoil_the_json(command, small_study, tmp_path):
    (tmp_path / "p.py").write_text(
        "import os\ndef step(x, a, rng):\n    print('hi'); os.write(1, b'ho')\n"
        "    return x / 2 + rng.normal(size=x.shape)"
    )
    small_study.write_text(SMALL_STUDY.replace("[system.model]", '[system]\nsimulator = "p.py:step"\n[system.model]'))
    assert json.loads(command("run", small_study, "--json").stdout)["guarantee"] == "asymptotic"


def test_a_file_that_hides_one_of_our_packages_is_named(command, tmp_path):
    (tmp_path / "checkers.py").write_text("")
    assert "checkers.py hides imdpbridge's own package" in command("example", status=2).stderr
    script = subprocess.run(
        [sys.executable, "-c", "from imdpbridge import run"], cwd=tmp_path, capture_output=True, text=True
    )
    assert "checkers.py hides imdpbridge's own package" in script.stderr


def test_importing_loads_nothing_heavy():
    heavy = {"stormpy", "numba", "sklearn", "matplotlib"}
    program = f"import sys, imdpbridge; imdpbridge.Study; print({heavy} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout == "set()\n"
    )


def test_help_cuts_no_summary_short(command):
    listed = command("--help").stdout.partition("Commands:")[2]
    assert "paper-figures" in listed and "..." not in listed


def test_every_public_name_loads():
    assert all(getattr(imdpbridge, name).__doc__ for name in imdpbridge.__all__)
