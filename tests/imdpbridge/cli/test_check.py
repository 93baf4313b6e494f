"""`check` and `export` on other people's models, and Storm when it does not end well."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from conftest import needs_prism, needs_storm, slow_except
from support import MODEL, run_prism

from checkers import storm
from imdpbridge import IMDP, ToolError, check, export, map_values, save_model

PROGRAM = """mdp
const double lo;
module m
  n : [0..4] init 2;
  [] n=0 -> [0.1,0.2]:(n'=3) + [0.8,0.9]:(n'=4);
  [] n=1 -> [0.8,0.9]:(n'=3) + [0.1,0.2]:(n'=4);
  [] n=2 -> [0.5,0.6]:(n'=0) + [lo,0.5]:(n'=1);
endmodule
"""
RARE = (2.5e-10, 5e-10)
SLOW = IMDP.from_rows(
    [{"": {1: (1 - 1e-9, 1 - 5e-10), 2: RARE, 3: RARE}}, {"": {0: (1, 1)}}, {"": {2: (1, 1)}}, {"": {3: (1, 1)}}],
    {"goal": [2]},
)


@pytest.mark.slow
def test_the_initial_state_leads_and_a_line_that_is_left_shows_in_the_status(command, tmp_path):
    (tmp_path / "m.prism").write_text(PROGRAM)
    (tmp_path / "m.props").write_text("Pmaxmin=? [ F<=k n=3 ];\nRminmax=? [ F n=3 ];\n")
    arguments = ["check", "m.prism", "m.props", "--const", "lo=0.4, k=2"]
    done = command(*arguments, status=2)
    assert done.stdout.splitlines()[1].split() == ["Initial", "[0.37999999,", "0.38000001],", "in", "state", "2"]
    assert "m.props:2" in done.stderr and "1 of 2 properties were left" in done.stderr
    printed = json.loads(command(*arguments, "--json", status=2).stdout)
    assert printed["initial"] == [2] and "the name of a reward" in printed["left"][0]["reason"]
    assert "sets lo twice" in command(*arguments, "--const", "lo=1", status=2).stderr


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def soon(condition):
    deadline = time.monotonic() + 60
    while not (found := condition()) and time.monotonic() < deadline:
        time.sleep(0.02)
    return found


@needs_storm
def test_storm_stops_at_the_timeout():
    before = psutil.Process().children()
    with pytest.raises(ToolError, match="Storm gave no answer in 1 s"):
        check(SLOW, 'Pmax=? [ F "goal" ]', checker="storm", timeout=1)
    assert set(psutil.Process().children()) <= set(before)


@needs_storm
@pytest.mark.parametrize(
    "number", slow_except([signal.SIGINT, signal.SIGTERM, *[signal.SIGKILL] * (sys.platform == "linux")], signal.SIGINT)
)
def test_a_signal_ends_the_command_and_storm_with_it(number, tmp_path):
    save_model(SLOW, tmp_path / "m.drn")
    program = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    program += "from imdpbridge.__main__ import main; main()"
    arguments = [
        sys.executable,
        "-c",
        program,
        "check",
        "m.drn",
        'Pmax=? [ F "goal" ]',
        "--checker",
        "storm",
        "--timeout",
        "90",
    ]
    with psutil.Popen(arguments, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        (child,) = soon(
            lambda: [child for child in process.children() if not is_gone(child) and child.cpu_times().user > 0.1]
        )
        process.send_signal(number)
        said = process.communicate(timeout=60)[1]
    assert soon(lambda: is_gone(child))
    assert number == signal.SIGKILL or (process.returncode, said[:18]) == (1, "Error: Interrupted")


@needs_storm
@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (lambda: os.kill(os.getpid(), signal.SIGKILL), r"Storm crashed \(Killed"),
        (lambda: 1 / 0, "Storm failed: division"),
    ],
)
def test_storms_crash_is_our_error(monkeypatch, failure, message):
    monkeypatch.setattr(storm, "_values", lambda *_: failure())
    with pytest.raises(ToolError, match=message):
        check(MODEL, 'P=? [ X "goal" ]', checker="storm")


@needs_storm
@pytest.mark.parametrize("suffix", [".umb", ".DRN", ".prism"])
def test_the_exported_script_gives_storms_values_by_state(suffix, tmp_path):
    (tmp_path / "m.prism").write_text(PROGRAM)
    asked, path = ["Pmax=? [ F n=3 ]", "Pmin=? [ G<=1 n!=0 ]", "n>2"], tmp_path / f'it\'s $a "b" {{é}}{suffix}'
    lines = export(tmp_path / "m.prism", path, asked, constants={"lo": 0.4})
    assert not any("--export" in line for line in lines)
    subprocess.run(lines[-1], shell=True, check=True, capture_output=True)
    mapped = map_values(path, path.with_suffix(".storm.json"))
    first = check(tmp_path / "m.prism", asked, constants={"lo": 0.4}, checker="bundled")
    ours = [end for bounds in (first, *first.further) for end in (bounds.lower, bounds.upper)]
    assert np.allclose(list(mapped.columns.values()), ours, rtol=0, atol=1e-8)
    assert list(mapped.titles.values()) == ["lower_1", "upper_1", "lower_2", "upper_2", "surely_3", "possibly_3"]


def test_a_users_own_script_is_kept(tmp_path):
    (tmp_path / "m.storm.py").write_text("mine")
    assert "m.imdpbridge.storm.py" in export(MODEL, tmp_path / "m.drn", 'P=? [ X "goal" ]')[-1]
    assert (tmp_path / "m.storm.py").read_text() == "mine"


@needs_prism
@pytest.mark.parametrize("suffix", [".UMB", ".Tra"])
def test_prism_loads_an_export_with_a_suffix_in_upper_case(suffix, tmp_path):
    line = export(MODEL, tmp_path / f"M{suffix}", 'P=? [ X "goal" ]')[0]
    assert map_values(MODEL, run_prism(line, tmp_path)).columns["value"] == pytest.approx([0.25, 1, 0])
