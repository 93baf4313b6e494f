"""Limits on limits, folders that cannot be written, shells, and a cluster that fails."""

import os
import re
import shutil
import subprocess
import sys
import threading

import numpy as np
import pytest
from conftest import ROOT

from abstraction.runtime import limits, parallel
from abstraction.runtime.parallel import Workers
from imdpbridge import ToolError
from imdpbridge._views.text import command_line

AWKWARD = ["a b", "it's", 'q"', "$HOME", "`x`", "back\\", "a!b", "*", "m.tra,lab", "%PATH%", "é;", ""]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")


@on_linux
def test_a_model_too_large_for_ulimit_is_refused_before_it_is_read(command, tmp_path):
    (tmp_path / "m.tra").write_text("2 2 20000000\n")
    before = """import psutil, resource, imdpbridge._jobs.check
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 300 * 10**6, -1))"""
    said = command("check", "m.tra", "true", before=before, status=2).stderr
    assert "needs about 1.28 GB of memory" in said and "MB is free" in said


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step\n",
            {"job/step/memory.max": "max", "job/memory.max": "900", "job/memory.stat": "anon 200\nfile 500"},
        ),
        ("0::/not/mounted\n", {"memory.max": "700\n"}),
        (
            "3:cpu:/x\n2:memory:/job\n",
            {"memory/job/memory.limit_in_bytes": "800", "memory/job/memory.stat": "total_rss 100"},
        ),
    ],
)
def test_the_limit_of_any_group_above_the_process_counts(tmp_path, membership, files):
    for name, text in {"cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(limits.free_in_cgroups(tmp_path / "cgroup", tmp_path)) == [700]


def test_a_kernel_runs_where_its_cache_cannot_be_written(tmp_path):
    """A file where a folder must go stops even the superuser."""
    source = "from abstraction.runtime.compiled import njit\n@njit(cache=True)\ndef twice(x): return 2 * x\n"
    (tmp_path / "a_kernel.py").write_text(source)
    (tmp_path / "__pycache__").touch()
    settings = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    settings |= dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "__pycache__"))
    program = [sys.executable, "-c", "import a_kernel; print(a_kernel.twice(21))"]
    assert subprocess.run(program, cwd=tmp_path, env=settings, capture_output=True, text=True).stdout == "42\n"


@pytest.mark.slow
def test_a_cache_outlives_neither_a_changed_callee_nor_a_moved_class(tmp_path):
    decorator = "from abstraction.runtime.compiled import njit\n@njit(cache=True)\n"
    settings = os.environ | {"PYTHONDONTWRITEBYTECODE": "1", "NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def answer(factor, home):
        files = {
            home: "from collections import namedtuple\nPair = namedtuple('Pair', 'a b')\n",
            "callee": f"from {home} import Pair\n{decorator}def scaled(x): return {factor} * x\n",
            "caller": f"from callee import Pair, scaled\n{decorator}def total(pair): return scaled(pair.a) + pair.b\n",
        }
        for name, source in files.items():
            path = tmp_path / f"{name}.py"
            if not path.exists() or path.read_text() != source:
                path.write_text(source)
        program = "from caller import *; print(total(Pair(20, 1)), len(total.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=settings, text=True).split()

    assert [answer(2, "old"), answer(2, "old"), answer(3, "old")] == [["41", "0"], ["41", "1"], ["61", "0"]]
    (tmp_path / "old.py").unlink()
    assert answer(3, "new") == ["61", "0"]


def test_every_kernel_has_that_decorator():
    kernels = [
        path for package in ("abstraction", "exporters", "checkers") for path in (ROOT / package).rglob("*_jit.py")
    ]
    assert kernels
    for path in kernels:
        text = path.read_text()
        assert re.search(r"^from abstraction\.runtime\.compiled import .*\bnjit\b", text, re.MULTILINE), path.name
        assert not re.search(r"from numba import .*jit\b|numba\.n?jit\b", text), path.name


@pytest.mark.parametrize("name", ["sh", "bash", "zsh", "fish", "tcsh", "pwsh"])
def test_a_printed_command_reaches_its_program_word_for_word(name, tmp_path, monkeypatch):
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    monkeypatch.setattr("imdpbridge._views.text.current_shell", lambda: name)
    folder = tmp_path / "it's [here]"
    folder.mkdir()
    (folder / "echo.py").write_text("import sys; print(ascii(sys.argv[1:]))")
    line = command_line([sys.executable, "echo.py", *AWKWARD], str(folder))
    assert subprocess.run([name, "-c", line], capture_output=True, text=True).stdout.strip() == ascii(AWKWARD)


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("cmd", r'cd /d "my files" && "C:\a b\p.exe" "m.tra,lab" "it' + "'" + r's" "5"^%"\\" -x'),
        ("powershell", r"Set-Location -LiteralPath 'my files'; & 'C:\a b\p.exe' 'm.tra,lab' 'it''s' '5%\' -x"),
    ],
)
def test_windows_shells_get_their_own_quotes(name, line, monkeypatch):
    monkeypatch.setattr("imdpbridge._views.text.current_shell", lambda: name)
    assert command_line([r"C:\a b\p.exe", "m.tra,lab", "it's", "5%\\", "-x"], "my files") == line


def test_a_cluster_with_no_workers_says_so_and_one_that_goes_away_keeps_the_chunks(tmp_path, caplog, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(parallel, "_SECONDS_BETWEEN_LOOKS", 0.1)
    monkeypatch.setattr(parallel, "_SECONDS_TO_ANSWER", 3)
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path, "silence_logs": 50}
    with distributed.LocalCluster(
        protocol="tcp", n_workers=0, threads_per_worker=1, processes=False, **options
    ) as local:
        joining = threading.Timer(0.5, local.scale, [1])
        with (
            pytest.raises(ToolError, match="went away"),
            Workers.opened(1, local.scheduler_address, tmp_path) as workers,
        ):
            joining.start()
            for (chunk,) in workers.sample(lambda number: (np.array(number),), 1000, "Sampling", "job"):
                if chunk == 5:
                    local.close()
    assert caplog.text.count("has no workers") == 1
    computed = []
    with Workers.opened(1, None, tmp_path) as workers:
        chunks = workers.sample(lambda number: computed.append(number) or (np.array(number),), 1000, "Sampling", "job")
        assert [int(chunk) for (chunk,) in chunks] == list(range(1000))
    assert computed[1] > 5
