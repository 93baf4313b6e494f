"""An interrupted sweep goes on only if all that its runs read is as it was."""

import os
import sys
from importlib import import_module

import pytest

from imdpbridge import Study, sweep
from imdpbridge._jobs import sweep as sweeping

NESTED = "log/year=2024/unit=1/part.parquet"
FILES = {
    NESTED: "1",
    "runs/a/b/one.csv": "1",
    "two.csv": "1",
    "gains.npy": "1",
    "plant.py": "import numpy as np\ndef step(x, rng):\n    return np.load('gains.npy') * x",
    "swept_plant.py": "import swept_motor\ndef step(x, rng):\n    return x",
    "swept_motor.py": "gain = 1",
}


@pytest.fixture
def resumes(small_study, tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    made = []

    def interrupted(group, **options):
        made.append(group[0].spec.keys["seed"])
        if made[-1] == 2:
            raise KeyboardInterrupt
        return [sweeping.Answered({1: [{"lower": 0.0, "upper": 1.0}]})]

    def after(system, change):
        made.clear()
        for _ in range(2):
            with pytest.raises(KeyboardInterrupt):
                sweep(Study.load(small_study).updated(system=system), {"seed": [1, 2]}, out=tmp_path / "out", workers=1)
            if len(made) == 2:
                change()
        return made[-2:] != [1, 2]

    monkeypatch.setattr(sweeping, "outcomes_of", interrupted)
    return after


def edit_unseen(path):
    """Its size and its time stay, as after a copy that keeps times."""
    before = path.stat()
    path.write_text(path.read_text().replace("1", "2"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize(
    ("system", "edited"),
    [
        ({"data": "log"}, NESTED),
        ({"data": "runs/**/*.csv"}, "runs/a/b/one.csv"),
        ({"data": "runs/*/b/one.csv"}, "runs/a/b/one.csv"),
        ({"data": ("runs/a/b/one.csv", "two.csv")}, "two.csv"),
        ({"simulator": "plant.py:step"}, "gains.npy"),
    ],
)
def test_a_changed_file_is_read_again_and_an_unchanged_one_is_not(resumes, tmp_path, system, edited):
    assert resumes(system, (tmp_path / edited).touch)
    edit_unseen(tmp_path / edited)
    assert not resumes(system, lambda: (tmp_path / edited).write_text("3"))
    (tmp_path / edited).write_text("11")
    assert not resumes(system, lambda: edit_unseen(tmp_path / edited))


def test_a_renamed_partition_is_another_log(resumes, tmp_path):
    unit = (tmp_path / NESTED).parent
    assert not resumes({"data": "log"}, lambda: unit.rename(unit.with_name("unit=2")))


@pytest.mark.parametrize(("edited", "same"), [("swept_motor.py", False), ("two.csv", True)])
def test_a_function_from_python_is_followed_into_its_modules(resumes, tmp_path, monkeypatch, edited, same):
    monkeypatch.syspath_prepend(tmp_path)
    try:
        system = {"simulator": import_module("swept_plant").step}
        assert resumes(system, lambda: edit_unseen(tmp_path / edited)) == same
    finally:
        del sys.modules["swept_plant"], sys.modules["swept_motor"]
